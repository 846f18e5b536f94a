"""From Hydra overrides to plain settings, and from settings to objects."""

import difflib
import inspect
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import yaml
from hydra import compose, initialize_config_dir
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from geoinv.core.errors import InputError
from geoinv.core.shipped import shipped_folder

Built = TypeVar("Built")
Config = dict[str, Any]

# Hydra's grammar rejects, or interprets, many characters that are ordinary in a path.
PATH_KEYS = (
    "output", "training_image", "observations", "fields", "hard_data", "truth", "warm_start",
    "prior.generator", "experiment.active",
)  # fmt: skip


def _keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _keys(value, f"{prefix}{key}.")


def _unknown_key(command: str, key: str, config: Config) -> InputError:
    known = list(_keys(config))
    near = [k for k in known if k.endswith(f".{key}")] or difflib.get_close_matches(key, known, 1)
    cure = f"Did you mean {near[0]}?" if near else f"`geoinv {command} --help` lists the keys."
    return InputError(f"`geoinv {command}` has no key {key}. {cure}")


def _compose(command: str, overrides: list[str]) -> Config:
    with initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
        config: Any = OmegaConf.to_container(
            compose(command, overrides), resolve=True, throw_on_missing=True
        )
    return config


def load_config(command: str, arguments: list[str]) -> Config:
    paths, overrides, groups = {}, [], []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals and not key.startswith("~"):
            raise InputError(f"Settings are written KEY=VALUE, and {argument!r} is not.")
        if key.lstrip("+~").startswith("hydra"):
            raise InputError(f"{key} has no effect here. To choose the folder, use output=DIR.")
        if key in PATH_KEYS:
            if not value:
                raise InputError(f"{key} is empty. Give a path, or leave the key out.")
            paths[key] = None if value == "null" else value
        elif key.isidentifier() and (folder := shipped_folder("conf") / key).is_dir():
            choices = sorted(path.stem for path in folder.glob("*.yaml"))
            if value not in choices:
                several = " To run several, add --multirun." * ("," in value)
                raise InputError(
                    f"There is no {key} {value!r}. Choose from {', '.join(choices)}.{several}"
                )
            groups.append(argument)
        else:
            overrides.append(argument)

    defaults = _compose(command, [])
    for key, _, _ in (group.partition("=") for group in groups):
        if key not in defaults:
            raise _unknown_key(command, key, defaults)
    try:
        config = _compose(command, groups + overrides)
    except (HydraException, OmegaConfBaseException) as error:
        if unknown := re.match(r"Could not override '(.*)'", str(error)):
            mistake = _unknown_key(command, unknown[1], _compose(command, groups))
            raise InputError(f"{mistake} To add a well, facies or variable, put + first.") from None
        lines = f"{error} {error.__cause__ or ''}".split("See https")[0].split("full_key")[0]
        raise InputError(f"The settings cannot be read: {' '.join(lines.split())}") from None
    for key in [*(set(config) ^ set(defaults)), *(set(paths) - set(_keys(config)))]:
        raise (
            InputError(f"{key} cannot be removed.")
            if key in defaults
            else _unknown_key(command, key, defaults)
        )
    for key, path in paths.items():
        section, _, name = key.rpartition(".")
        (config[section] if section else config)[name] = path
    return config


def describe(command: str, config: Config) -> str:
    lines = [f"usage: geoinv {command} [KEY=VALUE ...]", ""]
    for folder in sorted(shipped_folder("conf").iterdir()):
        if folder.is_dir() and folder.name in config:
            lines.append(
                f"  {folder.name}={'|'.join(sorted(p.stem for p in folder.glob('*.yaml')))}"
            )
    body = yaml.safe_dump(config, sort_keys=False, default_flow_style=None, allow_unicode=True)
    return "\n".join([*lines, "", "Nested keys are joined by dots. Their values:", "", body])


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Put the key before the message of any mistake found inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def entries(section: Any) -> dict[Any, Any]:
    """A section's entries; null ones are switched off."""
    if not isinstance(section, Mapping | None):
        raise InputError(f"expected {{name: value, ...}}, not {section!r}.")
    return {name: value for name, value in (section or {}).items() if value is not None}


def build(
    make: Callable[..., Built], key: str, section: Any, *arguments: Any, **more: Any
) -> Built:
    """`make(*arguments, **section, **more)`, with unknown and missing keys named."""
    with naming(key):
        if not isinstance(section, Mapping):
            raise InputError(f"expected {{name: value, ...}}, not {section!r}.")
        parameters = list(inspect.signature(make).parameters.values())[len(arguments) :]
        accepted = [parameter.name for parameter in parameters if parameter.name not in more]
        for name in section:
            if name not in accepted:
                raise InputError(f"there is no key {name}; the keys are {', '.join(accepted)}.")
        for parameter in parameters:
            if parameter.default is parameter.empty and parameter.name not in {**section, **more}:
                raise InputError(f"the key {parameter.name} is missing.")
        return make(*arguments, **section, **more)
