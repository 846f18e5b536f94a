"""Read a case file: a site's settings in YAML, with file names relative to the file's folder.

Some top-level keys (`experiment`, `trainer`, `prior`, `forward` and `method`) are *groups*: they
choose one of several shipped sets of settings by name. A case writes the choice alone, as in
`method: rml`. For the last three it may instead write a section with a `name` and further keys.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from geoinv.core.exceptions import InputError, naming
from geoinv.io.text import existing_file, read_text

CASE_FILE = "case.yaml"
"""The name of the case file in a case's folder."""
# The groups whose section states its choice under `name`.
_NAMED_GROUPS = ("prior", "forward", "method")
_LOADER = yaml.CSafeLoader if yaml.__with_libyaml__ else yaml.SafeLoader
# Limits on the size of a case, with its YAML aliases written out.
_MAX_CHARACTERS = 2_000_000
_MAX_VALUES = 50_000
_MAX_DEPTH = 20


class _YamlSize(NamedTuple):
    """The size of a YAML value: how many values and characters it holds, and how deep it nests."""

    values: int
    characters: int
    depth: int


def case_path(name: str) -> Path:
    """Return the absolute path of an existing case file, given the file or its folder."""
    path = Path(name).expanduser().absolute()
    return existing_file(path / CASE_FILE if path.is_dir() else path)


def _escape_interpolations(value: Any) -> Any:
    """Escape every `${` in nested values, so that OmegaConf takes it as text."""
    if isinstance(value, Mapping):
        return {key: _escape_interpolations(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_escape_interpolations(item) for item in value]
    return value.replace("${", "\\${") if isinstance(value, str) else value


def _check_expanded_size(text: str) -> None:
    """Refuse YAML that is too large or too deep once its aliases are written out.

    An alias (`*name`) repeats the value that has the anchor `&name`, so a few lines can stand for
    billions of values. They are therefore counted from the parser's events, without being built.
    """
    values = characters = 0
    size_by_anchor: dict[str | None, _YamlSize] = {}
    # For each list or section that is still open: its anchor, and the two totals at its start.
    open_collections: list[tuple[str | None, int, int]] = []
    # The depth of the deepest finished entry in the document, and in each open list or section.
    deepest_entries = [0]
    for event in yaml.parse(text, _LOADER):
        depth = 0
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, values, characters))
            # An alias to a collection that is still open makes it hold itself, without end.
            size_by_anchor[event.anchor] = _YamlSize(_MAX_VALUES + 1, 0, 0)
            deepest_entries.append(0)
            values += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, values_before, characters_before = open_collections.pop()
            depth = deepest_entries.pop() + 1
            size_by_anchor[anchor] = _YamlSize(
                values - values_before, characters - characters_before, depth
            )
        elif isinstance(event, yaml.ScalarEvent | yaml.AliasEvent):
            if isinstance(event, yaml.ScalarEvent):
                size_by_anchor[event.anchor] = _YamlSize(1, len(event.value), 0)
            size = size_by_anchor.get(event.anchor, _YamlSize(0, 0, 0))
            values += size.values
            characters += size.characters
            depth = size.depth
        deepest_entries[-1] = max(deepest_entries[-1], depth)
        if len(open_collections) + depth > _MAX_DEPTH:
            raise InputError(f"it is nested more than {_MAX_DEPTH} deep. Check its brackets.")
        if values > _MAX_VALUES or characters > _MAX_CHARACTERS:
            raise InputError(
                f"with its aliases (*name) written out, it passes {_MAX_VALUES:,} values or "
                f"{_MAX_CHARACTERS:,} characters. Put long tables in files of their own."
            )


def _parse_yaml(path: Path) -> dict[str, Any]:
    """Return the file's contents as a dictionary, or raise an `InputError` that says why not."""
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    if path.stat().st_size > 4 * _MAX_CHARACTERS:  # A character takes up to 4 bytes.
        raise InputError(f"{path} is too large for a case file, which has settings and no data.")
    text = read_text(path).expandtabs(2)
    try:
        with naming(str(path)):
            _check_expanded_size(text)
        settings: Any = OmegaConf.to_container(OmegaConf.create(text))
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}.") from None
    except (yaml.YAMLError, OmegaConfBaseException, AssertionError) as error:
        raise InputError(f"{path} is not a case file: {str(error).splitlines()[:1]}") from None
    if not isinstance(settings, dict):
        raise InputError(f"{path} must hold lines of `key: value`. `geoinv init DIR` writes one.")
    return settings


def read_case(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """Read a case file.

    Returns:
        Its choices by group, such as `{"method": "rml"}`, and its other settings. A case that
        describes its own experiment chooses `site`, the experiment that has no demo data.
    """
    settings = _parse_yaml(path)
    choices = {"experiment": "site"} if "experiment" in settings else {}
    for group in ("experiment", "trainer", *_NAMED_GROUPS):
        value = settings.get(group)
        if not isinstance(value, dict):
            settings.pop(group, None)
            if value is not None:
                choices[group] = str(value)
        elif group in _NAMED_GROUPS and "name" in value:
            choices[group] = str(value["name"])
    if choices.get("prior") == "none":
        # Without a geology, the facies of the default (demo) experiment would mean nothing.
        choices.setdefault("experiment", "site")
    if isinstance(settings.get("output"), str):
        settings["output"] = str(path.parent / Path(settings["output"]).expanduser())
    return choices, _escape_interpolations(settings)


def locate_in_case(case_file: str, keys: Sequence[Any], value: Any) -> str | None:
    """Return "FILE, line N" for an error message, if the case file gives `value` to a key.

    The result is None if the value came from elsewhere, such as the command line.

    Args:
        keys: the nested keys that lead to the value, such as `["experiment", "grid", "nx"]`.
    """
    path = Path(case_file)
    try:
        value_in_file = read_case(path)[1]
        node = yaml.compose(read_text(path).expandtabs(2), _LOADER)
        for key in keys:
            value_in_file = value_in_file[key]
    except (InputError, OSError, LookupError, TypeError):
        return None
    line = 0
    for key in keys:
        children = node.value if isinstance(node, yaml.MappingNode) else []
        for key_node, value_node in children:
            if key_node.value == str(key):
                line = key_node.start_mark.line
                node = value_node
                break
    if repr(value_in_file) != repr(_escape_interpolations(value)):
        return None
    return f"{path}, line {line + 1}"
