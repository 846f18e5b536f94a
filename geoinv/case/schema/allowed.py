"""Tell from the stored JSON Schema where in a case a name or a path is expected.

YAML and Hydra guess a value's type from its looks, so the well `007` would become 7, `1.10` would
become 1.1, and `NO` would become false. The readers of case files and of the command line ask here
first, and keep the text that was typed.
"""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any

from geoinv.case.schema.published import published

Schema = Mapping[str, Any]
_NUMBER_TYPES = ("integer", "number")


def _alternatives(schemas: Iterable[Any]) -> Iterator[Schema]:
    """Yield the schemas with every union taken apart and every reference looked up."""
    for schema in schemas:
        if not isinstance(schema, Mapping):
            continue
        if "anyOf" in schema:
            yield from _alternatives(schema["anyOf"])
        elif "$ref" in schema:
            yield published()["$defs"][schema["$ref"].rpartition("/")[2]]
        else:
            yield schema


class Allowed:
    """The values that one place in a case allows. Nothing is known of a place that no key has."""

    def __init__(self, schemas: Iterable[Any]) -> None:
        self._options = list(_alternatives(schemas))

    def under(self, name: str) -> "Allowed":
        """Return what is allowed for a key of this section, or for an entry of that name."""
        return Allowed(
            option.get("properties", {}).get(name, option.get("additionalProperties"))
            for option in self._options
        )

    def in_list(self) -> "Allowed":
        """Return what is allowed for the items of a list in this place."""
        return Allowed(option.get("items") for option in self._options)

    def _single_types(self) -> list[str]:
        """Return the allowed types of single values in order of preference, without fixed words."""
        return [
            option["type"]
            for option in self._options
            if option.get("type") in ("string", *_NUMBER_TYPES)
            and not option.keys() & {"enum", "const"}
        ]

    @property
    def takes_text(self) -> bool:
        """Whether any text is allowed, if only as the name of a file in place of a number."""
        return "string" in self._single_types()

    @property
    def takes_file(self) -> bool:
        """Whether the name of a file is allowed."""
        return any(option.get("title") == "a file's name" for option in self._options)

    def read(self, typed: str, guess: Any) -> Any:
        """Return the value of an unquoted word: the parser's `guess`, or else the `typed` text.

        A key that takes a name or else a number, as `crs` does, gets a number only if that is
        written just as it was typed.
        """
        types = self._single_types()
        if guess is None or isinstance(guess, str) or types[:1] != ["string"]:
            return guess
        takes_number = any(kind in _NUMBER_TYPES for kind in types)
        is_same_number = typed[-1:].isdigit() and str(guess) == typed
        return guess if takes_number and is_same_number else typed


@cache
def whole_case() -> Allowed:
    """Return what is allowed at the top level of a case, by any of the commands."""
    schema = published()
    commands = [name for key, name in schema["sections"].items() if "=" not in key]
    return Allowed([schema, *(schema["$defs"][name] for name in commands)])
