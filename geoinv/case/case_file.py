"""Read a case file: a site's settings in YAML, with file names relative to the file's folder.

Some top-level keys (`experiment`, `trainer`, `prior`, `forward` and `method`) are *groups*: they
choose one of several shipped sets of settings by name. A case writes the choice alone, as in
`method: rml`. For the last three it may instead write a section with a `name` and further keys.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from geoinv.case.schema.allowed import Allowed, whole_case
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
_TAG = "tag:yaml.org,2002:"  # How the name of each of YAML's types begins.
_BACKSLASH_ADVICE = (
    "Between double quotes, a backslash starts an escape code. Write a path with /, or in single "
    "quotes."
)


class _YamlSize(NamedTuple):
    """The size of a YAML value: how many values and characters it holds, and how deep it nests."""

    values: int
    characters: int
    depth: int


def case_path(name: str) -> Path:
    """Return the absolute path of an existing case file, given the file or its folder."""
    path = Path(name).expanduser().absolute()
    return existing_file(path / CASE_FILE if path.is_dir() else path)


def escape_interpolations(value: Any) -> Any:
    """Escape every `${` in nested values, so that OmegaConf takes it as text."""
    if isinstance(value, Mapping):
        return {key: escape_interpolations(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escape_interpolations(item) for item in value]
    # Backslashes just before it, as in a Windows path, must be doubled to stay what they are.
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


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


def _as_text(node: yaml.ScalarNode) -> yaml.ScalarNode:
    """Return a node that reads as text. It is a copy, since an alias may use it as a number."""
    return yaml.ScalarNode(f"{_TAG}str", node.value, node.start_mark, node.end_mark)


def _with_names_as_text(node: Any, allowed: Allowed, loader: Any) -> Any:
    """Return a YAML node in which every key, name and path reads as the text that was typed."""
    if isinstance(node, yaml.SequenceNode):
        items = [_with_names_as_text(item, allowed.in_list(), loader) for item in node.value]
        return yaml.SequenceNode(node.tag, items, node.start_mark, node.end_mark)
    if isinstance(node, yaml.MappingNode):
        pairs = []
        for key, value in node.value:
            if key.tag == f"{_TAG}merge":  # `<<` brings the keys of one section, or of several.
                is_list = isinstance(value, yaml.SequenceNode)
                sections = value.value if is_list else [value]
                sections = [_with_names_as_text(each, allowed, loader) for each in sections]
                pairs.append((key, yaml.SequenceNode(f"{_TAG}seq", sections)))
            elif isinstance(key, yaml.ScalarNode):
                value = _with_names_as_text(value, allowed.under(key.value), loader)
                pairs.append((_as_text(key), value))
            else:
                pairs.append((key, value))
        return yaml.MappingNode(node.tag, pairs, node.start_mark, node.end_mark)
    if node.style == '"' and allowed.takes_file and re.search(r"[\0-\x1f\x85\u2029]", node.value):
        raise InputError(f"line {node.start_mark.line + 1}: {_BACKSLASH_ADVICE}")
    if node.tag == f"{_TAG}int" and re.fullmatch(r"[-+]?0\d+", node.value):
        guess = int(node.value)  # YAML would read 010 as an octal number, 8.
        number = yaml.ScalarNode(node.tag, str(guess), node.start_mark, node.end_mark)
        return number if allowed.read(node.value, guess) is guess else _as_text(node)
    is_text = isinstance(allowed.read(node.value, loader.construct_object(node)), str)
    return _as_text(node) if is_text else node


def _load_yaml(text: str) -> Any:
    """Return the values in a case's text, read with OmegaConf's rules for numbers such as 1e-4."""
    from omegaconf._utils import get_yaml_loader

    loader = get_yaml_loader()(text)
    document = loader.get_single_node()
    if document is None:
        return {}
    return loader.construct_document(_with_names_as_text(document, whole_case(), loader))


def _parse_yaml(path: Path) -> dict[str, Any]:
    """Return the file's contents as a dictionary, or raise an `InputError` that says why not."""
    if path.stat().st_size > 4 * _MAX_CHARACTERS:  # A character takes up to 4 bytes.
        raise InputError(f"{path} is too large for a case file, which has settings and no data.")
    text = read_text(path).expandtabs(2)
    try:
        with naming(str(path)):
            _check_expanded_size(text)
            settings = _load_yaml(text)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        is_escape = re.search("escape|hex", error.problem or "")
        advice = f" {_BACKSLASH_ADVICE}" if is_escape else ""
        raise InputError(f"{path}{line} is not valid YAML: {error.problem}.{advice}") from None
    except InputError:
        raise
    except (yaml.YAMLError, ValueError) as error:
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
    return choices, escape_interpolations(settings)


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
    if repr(value_in_file) != repr(escape_interpolations(value)):
        return None
    return f"{path}, line {line + 1}"
