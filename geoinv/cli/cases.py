"""A case file: a site's settings in YAML, with file names relative to it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from geoinv.core.errors import InputError
from geoinv.io.text import existing_file, read_text

CASE_FILE = "case.yaml"
_NAMED_GROUPS = ("prior", "forward", "method")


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


def read_case(path: Path) -> tuple[dict[str, str], dict[str, Any]]:
    """The choice in each group that it names, and its settings."""
    try:
        settings: Any = OmegaConf.to_container(OmegaConf.create(read_text(path).expandtabs(2)))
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
    if isinstance(settings.get("output"), str):
        settings["output"] = str(path.parent / Path(settings["output"]).expanduser())
    return choices, _literal(settings)
