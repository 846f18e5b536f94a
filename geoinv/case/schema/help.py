"""Write the text of `geoinv COMMAND --help`: every key with its value, unit and meaning.

The facts come from the stored JSON Schema, in which each key has a `description` and may have a
`unit`. A *group* is a top-level key that chooses among shipped options, as in `method=smc`.
"""

import json
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from geoinv.case.config import Config, choices_of
from geoinv.case.schema.published import GROUPS, Keys, inner_keys, published, section_keys

_LINE_WIDTH = 100


def written(value: Any) -> str:
    """Return a value as one line of a case file would write it, without a section's null keys."""
    if isinstance(value, Mapping):
        pairs = (f"{name}: {written(item)}" for name, item in value.items() if item is not None)
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(written, value))}]"
    return value if isinstance(value, str) else json.dumps(value)


def meaning(key_schema: Mapping[str, Any]) -> str:
    """Return a key's description, followed by its allowed values unless it names them all."""
    description = key_schema["description"]
    options = key_schema.get("anyOf", [key_schema])
    choices = [f"`{choice}`" for option in options for choice in option.get("enum", ())]
    if all(choice in description for choice in choices):
        return description
    return f"{description} One of {', '.join(choices)}."


def _key_help(heading: str, key_schema: Mapping[str, Any], note: str = "") -> Iterator[str]:
    """Yield two wrapped paragraphs: the heading with the key's unit, and its meaning and `note`."""
    unit = f" ({key_schema['unit']})" if "unit" in key_schema else ""
    yield textwrap.fill(heading + unit, _LINE_WIDTH, subsequent_indent=" " * 8)
    text = f"{meaning(key_schema)} {note}".replace("`", "")
    yield textwrap.fill(text, _LINE_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 4)


def _section_help(keys: Keys, values: Mapping[str, Any], prefix: str) -> Iterator[str]:
    """Yield the help for each key of a section, and for the sections inside it.

    Args:
        values: the section's current values, which the help shows.
        prefix: the section's place, such as `experiment.grid.`. It is empty at the top level.
    """
    for name, key_schema in keys.items():
        if "description" not in key_schema:
            continue
        value = values[name]
        child_keys, has_named_entries = inner_keys(key_schema, published())
        group_choices = [] if prefix else choices_of(name)
        if group_choices:
            heading = name
            if name in GROUPS:  # Its keys depend on the choice.
                child_keys = section_keys(f"{name}={value['name']}")
                heading = f"{name}: {value['name']}"
            yield ""
            yield from _key_help(heading, key_schema, f"One of {', '.join(group_choices)}.")
            yield from _section_help(child_keys, value, f"{prefix}{name}.")
        elif child_keys and isinstance(value, Mapping) and not has_named_entries:
            yield from _key_help(prefix + name, key_schema)
            yield from _section_help(child_keys, value, f"{prefix}{name}.")
        else:
            # A section that is unset, or repeated by name, has its keys only listed.
            note = ""
            if child_keys:
                note = f"{'Each has' if has_named_entries else 'It has'} {', '.join(child_keys)}."
            yield from _key_help(f"{prefix}{name}: {written(value)}", key_schema, note)


def describe(command: str, config: Config) -> str:
    """Return a command's help, with the values in `config`. The groups come last."""
    keys = section_keys(command)
    names = sorted(keys, key=lambda name: bool(choices_of(name)))
    lines = _section_help({name: keys[name] for name in names}, config, "")
    return "\n".join([f"usage: geoinv {command} [KEY=VALUE ...]", "", *lines, ""])
