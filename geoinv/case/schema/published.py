"""Look up a case's keys and their defaults in the JSON Schema that is stored with the package.

The classes that declare the keys import PyTorch, which is slow. The stored schema holds the same
facts, so the help and the merging of settings can do without them. A *section* is one level of keys
in a case, such as those under `experiment.grid`; the schema defines each one under `$defs`.
"""

import copy
import json
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from geoinv.core.shipped import shipped_folder

SCHEMA_FILE = "case.schema.json"
GROUPS = ("prior", "forward", "method")
"""The sections whose keys depend on the choice that their `name` makes."""
Keys = dict[str, dict[str, Any]]
"""The schema of each key of a section, by name: its `description`, `default`, `unit` and type."""


@cache
def published() -> dict[str, Any]:
    """Return the stored JSON Schema."""
    return json.loads((shipped_folder("conf") / SCHEMA_FILE).read_bytes())


def inner_keys(key_schema: Mapping[str, Any], schema: Mapping[str, Any]) -> tuple[Keys, bool]:
    """Return the keys of the section that a key may hold. They are empty if it holds none.

    The second result is true if the key holds one such section for each of several names that the
    user chooses, as `wells` does.

    Args:
        key_schema: the schema of the one key.
        schema: the whole schema, in which references are looked up.
    """
    for option in key_schema.get("anyOf", [key_schema]):
        if "$ref" in option:
            definition = option["$ref"].rpartition("/")[2]
            return schema["$defs"][definition]["properties"], False
        entry_schema = option.get("additionalProperties")
        if isinstance(entry_schema, Mapping):
            entry_keys, _ = inner_keys(entry_schema, schema)
            if entry_keys:
                return entry_keys, True
    return {}, False


def keys_under(schema: Mapping[str, Any], path: Sequence[Any]) -> list[str]:
    """Return the names of the keys in the section at a path, such as `["flow", "wells", "P1"]`."""
    keys = schema["properties"]
    step_is_entry_name = False
    for step in path:
        if step_is_entry_name or isinstance(step, int):
            # A user's name or a list index picks one entry, and all entries have the same keys.
            step_is_entry_name = False
        else:
            keys, step_is_entry_name = inner_keys(keys[step], schema)
    return list(keys)


def section_keys(name: str) -> Keys:
    """Return the keys of a command such as `invert`, or of a choice such as `method=smc`."""
    schema = published()
    if name in schema["sections"]:
        return schema["$defs"][schema["sections"][name]]["properties"]
    # This is a method that was added after the schema was stored.
    from geoinv.case.schema.parts import section_class

    group, _, choice = name.partition("=")
    return section_class(group, choice).model_json_schema()["properties"]


def _missing_in_section(
    keys: Keys, values: Mapping[str, Any], parent_defaults: Mapping[str, Any]
) -> dict[str, Any]:
    """Return the defaults of the keys that `values` leaves out, in this section and those inside.

    Args:
        parent_defaults: the default of the key that holds this section. It wins over the defaults
            of the section's own keys.
    """
    missing = {}
    for name, key_schema in keys.items():
        default = parent_defaults.get(name, key_schema.get("default"))
        if name not in values:
            missing[name] = copy.deepcopy(default)
            continue
        section = values[name]
        if not isinstance(section, Mapping):
            continue
        child_keys, has_named_entries = inner_keys(key_schema, published())
        if name in GROUPS and "name" in section:
            child_keys = section_keys(f"{name}={section['name']}")
        if has_named_entries:
            missing[name] = {
                entry_name: _missing_in_section(child_keys, entry, {})
                for entry_name, entry in section.items()
                if isinstance(entry, Mapping)
            }
        elif child_keys:
            missing[name] = _missing_in_section(child_keys, section, default or {})
    return missing


def missing_defaults(command: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that a config leaves out, with their defaults, nested as in the config."""
    return _missing_in_section(section_keys(command), config, {})
