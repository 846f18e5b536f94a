"""From plain values to typed settings, with a mistake named by its file, line and key."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from pydantic import ValidationError

from geoinv.case.case_file import place_in_case
from geoinv.case.schema.commands import SETTINGS
from geoinv.case.schema.parts import section_of
from geoinv.case.schema.published import GROUPS, keys_under
from geoinv.case.schema.sections import Choice, Section
from geoinv.core.exceptions import InputError
from geoinv.core.settings import mistake

Read = TypeVar("Read", bound=Section)


def _keys_along(given: Any, location: Sequence[Any]) -> list[Any]:
    """Pydantic's location also names the member of a union that it tried."""
    keys = []
    for step in location:
        if step in (given if isinstance(given, Mapping) else range(len(given))):
            keys.append(step)
            if not isinstance(given := given[step], Mapping | list):
                break
    return keys


def _unknown(section: type[Section], keys: list[Any], prefix: Sequence[str]) -> InputError:
    known = keys_under(section.model_json_schema(), keys[:-1])
    near = difflib.get_close_matches(str(keys[-1]), known, 1)
    cure = f"Did you mean {near[0]}?" if near else f"The keys are {', '.join(known)}."
    parent = ".".join(map(str, [*prefix, *keys[:-1]]))
    return InputError(f"{parent}: there is no key {keys[-1]}. {cure}".removeprefix(": "))


def read_section(section: type[Read], given: Any, *prefix: str, case: str | None = None) -> Read:
    """`prefix` are the keys that lead to it, and `case` the file that it may have come from."""
    try:
        return section.model_validate(given)
    except ValidationError as failure:
        errors = failure.errors()
        error = next((e for e in errors if e["type"] in ("expected", "extra_forbidden")), errors[0])
    keys = _keys_along(given, error["loc"])
    if error["type"] in ("extra_forbidden", "invalid_key"):
        cause = _unknown(section, keys, prefix)
    else:
        wanted = error["msg"] if error["type"] == "expected" else "{key: value, ...}"
        cause = mistake(".".join(map(str, [*prefix, *keys])), wanted, error["input"])
    place = case and place_in_case(case, [*prefix, *keys], error["input"])
    raise InputError(f"{place}: {cause}") if place else cause


def read_choice(group: str, given: Any, case: str | None = None) -> Choice:
    name = given.get("name") if isinstance(given, Mapping) else given
    return read_section(section_of(group, name), given, group, case=case)


def read_settings(command: str, config: Mapping[str, Any]) -> Any:
    """The command's own class in `SETTINGS`."""
    case = config.get("case")
    chosen = {group: read_choice(group, config[group], case) for group in GROUPS if group in config}
    return read_section(SETTINGS[command], {**config, **chosen}, case=case)
