"""Read the command line's `KEY=VALUE` words, so that names and paths stay as they were typed.

Values follow Hydra's grammar: `[a,b]` is a list, `{a:1,b:2}` a section, and quotes make text. But
that grammar has no letters beyond ASCII, and reads the name `1.10` as a number. So lists and
sections are taken apart here, and Hydra reads only their single values.
"""

import re
from collections.abc import Mapping
from functools import cache
from typing import Any

from geoinv.case.case_file import escape_interpolations
from geoinv.case.schema.allowed import Allowed, whole_case
from geoinv.core.exceptions import InputError

# A quote opens a text only at the start of a value, so that O'Brien is an ordinary name.
_QUOTED = r"""(?<![^\s,:\[{(])(?:'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*")"""
_TOKEN = re.compile(rf"{_QUOTED}|\\[,:]|.", re.DOTALL)


def split_outside_brackets(text: str, separator: str = ",") -> list[str]:
    """Split text at each separator that is not in brackets or quotes, or after a backslash."""
    parts = [""]
    depth = 0
    for token in _TOKEN.findall(text):
        if token == separator and depth == 0:
            parts.append("")
            continue
        if token in ("(", "[", "{"):
            depth += 1
        elif token in (")", "]", "}"):
            depth = max(0, depth - 1)
        parts[-1] += token
    return parts


def without_quotes(text: str) -> str:
    """Return the text inside a pair of single or double quotes, and any other text as it is."""
    is_quoted = len(text) > 1 and text[0] == text[-1] and text[0] in "'\""
    return text[1:-1] if is_quoted else text


@cache
def _hydra_parser() -> Any:
    from hydra.core.override_parser.overrides_parser import OverridesParser

    return OverridesParser.create()


def parsed_by_hydra(text: str) -> Any:
    """Return Hydra's `Override` for a value, or None if the value is not in its grammar."""
    from hydra.errors import HydraException

    try:
        return _hydra_parser().parse_override(f"key={text}")
    except HydraException:
        return None


def _unreadable(key: str, text: str) -> InputError:
    return InputError(
        f"{key}: {text} cannot be read. Write a number or a word, a list as [A,B], or a section as "
        "{KEY:VALUE,KEY:VALUE}."
    )


def _read_single_value(key: str, text: str, allowed: Allowed) -> Any:
    """Return a value that is no list or section."""
    override = parsed_by_hydra(text)
    if len(split_outside_brackets(text)) > 1 or (override and override.is_sweep_override()):
        raise InputError(
            f"{key}={text} gives several values. To run each, add --multirun. A list is written "
            "[A,B], and text with a comma goes in quotes."
        )
    # Hydra would halve the two backslashes that begin a path on a Windows network.
    if override and not (allowed.takes_text and text.startswith("\\\\")):
        return allowed.read(text, override.value())
    if not allowed.takes_text:
        raise _unreadable(key, text)
    return escape_interpolations(without_quotes(text))


def _read_value(key: str, text: str, allowed: Allowed) -> Any:
    """Return the value that `text` stands for. `key` is for messages."""
    text = text.strip()
    brackets = text[:1] + text[-1:]
    if brackets not in ("[]", "{}") or len(split_outside_brackets(text)) > 1:
        return _read_single_value(key, text, allowed)
    items = split_outside_brackets(text[1:-1]) if text[1:-1].strip() else []
    if not all(map(str.strip, items)):
        raise _unreadable(key, text)
    if brackets == "[]":
        return [_read_value(key, item, allowed.in_list()) for item in items]
    section = {}
    for item in items:
        typed_name, *value_parts = split_outside_brackets(item, ":")
        if not value_parts:
            raise _unreadable(key, text)
        name = re.sub(r"\\([][(){}:=, ])", r"\1", without_quotes(typed_name.strip()))
        section[name] = _read_value(key, ":".join(value_parts), allowed.under(name))
    return section


def _key_steps(key: str, config: Any) -> list[str]:
    """Split a key at its dots, except at those within a name, as in `wells.B1.10.rate`."""
    parts = key.split(".")
    steps = []
    while parts:
        names = config.keys() if isinstance(config, Mapping) else ()
        lengths = (n for n in range(len(parts), 0, -1) if ".".join(parts[:n]) in names)
        length = next(lengths, 0)
        if not length:
            length = 1
            # No key begins with a digit, so such a part belongs to a name that is being added.
            while not isinstance(config, list) and "".join(parts[length:])[:1].isdigit():
                length += 1
        steps.append(".".join(parts[:length]))
        parts = parts[length:]
        if isinstance(config, list) and steps[-1].isdecimal() and int(steps[-1]) < len(config):
            config = config[int(steps[-1])]
        else:
            config = config[steps[-1]] if steps[-1] in names else None
    return steps


def read_override(key: str, text: str, config: Mapping[str, Any]) -> tuple[list[str], Any]:
    """Return the nested keys that `KEY=TEXT` sets, and the value. `config` is the case so far."""
    steps = _key_steps(key, config)
    allowed = whole_case()
    holder: Any = config
    for step in steps:
        allowed = allowed.in_list() if isinstance(holder, list) else allowed.under(step)
        holder = holder.get(step) if isinstance(holder, Mapping) else None
    return steps, _read_value(key, text, allowed)
