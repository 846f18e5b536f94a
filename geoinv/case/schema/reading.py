"""Check a dictionary of plain values, and turn it into a command's typed settings.

Pydantic does the checking. Its errors are reworded here as one `InputError`, which names the key
and, if the value came from a case file, the file and the line.
"""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import ValidationError

from geoinv.case.case_file import locate_in_case
from geoinv.case.schema.commands import SETTINGS
from geoinv.case.schema.parts import section_class
from geoinv.case.schema.published import GROUPS, keys_under
from geoinv.case.schema.sections import Choice, Section
from geoinv.core.exceptions import InputError
from geoinv.core.settings import wrong_value_error

SectionType = TypeVar("SectionType", bound=Section)
# The types of error that make the best messages. `expected` is raised by geoinv's `Key`, and says
# what the value should be. `extra_forbidden` is pydantic's name for an unknown key.
_CLEAREST_ERRORS = ("expected", "extra_forbidden")


def _key_path(values: Any, location: Sequence[Any]) -> list[Any]:
    """Return the steps of a pydantic error's location that are keys or indices in `values`.

    The location also names the member of a union that pydantic tried, which is no key of a case.
    """
    keys = []
    for step in location:
        valid_steps = values if isinstance(values, Mapping) else range(len(values))
        if step in valid_steps:
            keys.append(step)
            values = values[step]
            if not isinstance(values, Mapping | list):
                break
    return keys


def _unknown_key_error(
    section: type[Section], keys: list[Any], prefix: Sequence[str]
) -> InputError:
    """Return the error for a path whose last key is unknown, suggesting a similar key."""
    known_keys = keys_under(section.model_json_schema(), keys[:-1])
    similar = difflib.get_close_matches(str(keys[-1]), known_keys, 1)
    advice = f"Did you mean {similar[0]}?" if similar else f"The keys are {', '.join(known_keys)}."
    parent = ".".join(map(str, [*prefix, *keys[:-1]]))
    return InputError(f"{parent}: there is no key {keys[-1]}. {advice}".removeprefix(": "))


def read_section(
    section: type[SectionType], values: Any, *prefix: str, case: str | None = None
) -> SectionType:
    """Return `values` as an instance of `section`, or raise an `InputError` for one mistake.

    Args:
        prefix: the keys that lead to this section in a case, for the message.
        case: the case file that the values may have come from, in which to find the line.
    """
    try:
        return section.model_validate(values)
    except ValidationError as failure:
        errors = failure.errors()
    error = next((error for error in errors if error["type"] in _CLEAREST_ERRORS), errors[0])
    keys = _key_path(values, error["loc"])
    if error["type"] in ("extra_forbidden", "invalid_key"):
        input_error = _unknown_key_error(section, keys, prefix)
    else:
        # Any other type of error means that a section was given as something else.
        expected = error["msg"] if error["type"] == "expected" else "{key: value, ...}"
        input_error = wrong_value_error(
            ".".join(map(str, [*prefix, *keys])), expected, error["input"]
        )
    file_and_line = case and locate_in_case(case, [*prefix, *keys], error["input"])
    if file_and_line:
        raise InputError(f"{file_and_line}: {input_error}")
    raise input_error


def read_choice(group: str, values: Any, case: str | None = None) -> Choice:
    """Read a `prior`, `forward` or `method` section, whose `name` decides which keys it has."""
    name = values.get("name") if isinstance(values, Mapping) else values
    return read_section(section_class(group, name), values, group, case=case)


def read_settings(command: str, config: Mapping[str, Any]) -> Any:
    """Return a command's whole config as an instance of that command's class in `SETTINGS`."""
    case = config.get("case")
    choices = {
        group: read_choice(group, config[group], case) for group in GROUPS if group in config
    }
    return read_section(SETTINGS[command], {**config, **choices}, case=case)
