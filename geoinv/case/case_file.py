"""A case file: a site's settings in YAML, with file names relative to it."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import yaml

from geoinv.core.exceptions import InputError, naming
from geoinv.io.text import existing_file, read_text

CASE_FILE = "case.yaml"
_NAMED_GROUPS = ("prior", "forward", "method")
_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
_MOST_CHARACTERS, _MOST_VALUES, _DEEPEST = 2_000_000, 50_000, 20


def case_path(name: str) -> Path:
    path = Path(name).expanduser().absolute()
    return existing_file(path / CASE_FILE if path.is_dir() else path)


def _literal(value: Any) -> Any:
    """A user's `${` is text, not an interpolation."""
    if isinstance(value, Mapping):
        return {key: _literal(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_literal(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


def _check_extent(text: str) -> None:
    """Counts what the aliases stand for without building it; a few lines can hold billions."""
    values = characters = 0
    anchored: dict[str | None, tuple[int, int, int]] = {}
    opened: list[tuple[str | None, int, int]] = []
    depths = [0]  # Of the deepest finished entry in each open list or section.
    for event in yaml.parse(text, _LOADER):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values, characters))
            anchored[event.anchor] = _MOST_VALUES + 1, 0, 0  # If it holds itself, it has no end.
            depths.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            (anchor, *before), depth = opened.pop(), depths.pop() + 1
            anchored[anchor] = values - before[0], characters - before[1], depth
        elif isinstance(event, yaml.ScalarEvent | yaml.AliasEvent):
            if isinstance(event, yaml.ScalarEvent):
                anchored[event.anchor] = 1, len(event.value), 0
            count, length, depth = anchored.get(event.anchor, (0, 0, 0))
            values, characters = values + count, characters + length
        depths[-1] = max(depths[-1], depth)
        if len(opened) + depth > _DEEPEST:
            raise InputError(f"it is nested more than {_DEEPEST} deep. Check its brackets.")
        if values > _MOST_VALUES or characters > _MOST_CHARACTERS:
            raise InputError(
                f"with its aliases (*name) written out, it passes {_MOST_VALUES:,} values or "
                f"{_MOST_CHARACTERS:,} characters. Put long tables in files of their own."
            )


def read_case(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """The choice in each group that it names, and its settings."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    if path.stat().st_size > 4 * _MOST_CHARACTERS:
        raise InputError(f"{path} is too large for a case file, which has settings and no data.")
    text = read_text(path).expandtabs(2)
    try:
        with naming(str(path)):
            _check_extent(text)
        settings: Any = OmegaConf.to_container(OmegaConf.create(text))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{path} is not a case file: {str(error).splitlines()[:1]}") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold lines of `key: value`. `geoinv init DIR` writes one.")
    choices = {"experiment": "site"} if "experiment" in settings else {}
    for group in ("experiment", "trainer", *_NAMED_GROUPS):
        given = settings.get(group)
        if not isinstance(given, dict):
            if settings.pop(group, None) is not None:
                choices[group] = str(given)
        elif group in _NAMED_GROUPS and "name" in given:
            choices[group] = str(given["name"])
    if choices.get("prior") == "none":  # The demo's facies would mean nothing.
        choices.setdefault("experiment", "site")
    if isinstance(settings.get("output"), str):
        settings["output"] = str(path.parent / Path(settings["output"]).expanduser())
    return choices, _literal(settings)


def place_in_case(name: str, keys: Sequence[Any], value: Any) -> str | None:
    """The file and line, if that is where these nested keys got this value."""
    path = Path(name)
    try:
        written, node = read_case(path)[1], yaml.compose(read_text(path).expandtabs(2), _LOADER)
        for key in keys:
            written = written[key]
    except (InputError, OSError, LookupError, TypeError):
        return None
    line = 0
    for key in keys:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        if found := [pair for pair in pairs if pair[0].value == str(key)]:
            line, node = found[0][0].start_mark.line, found[0][1]
    return f"{path}, line {line + 1}" if repr(written) == repr(_literal(value)) else None
