"""From Hydra overrides to plain values for every key. `schema.reading` checks them."""

import difflib
import os
import re
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from geoinv.case.builders.methods import METHODS
from geoinv.case.case_file import case_path, read_case
from geoinv.case.modflow_config import has_no_geology, without_the_demo
from geoinv.case.schema.published import missing_defaults
from geoinv.core.exceptions import InputError, naming
from geoinv.core.shipped import shipped_folder
from geoinv.runtime.cache import remembered

Config = dict[str, Any]

# Hydra's grammar rejects, or interprets, many characters that are ordinary in a path.
PATH_KEYS = (
    "output",
    "training_image",
    "observations",
    "fields",
    "hard_data",
    "truth",
    "warm_start",
    "prior.generator",
    "experiment.active",
    "experiment.modflow6",
    "forward.folder",
    "forward.program",
    "table.locations",
    "case",
    "run",
    "head_map",
    "forecasts",
    "candidates",
)
_SAME_CONFIG = {"check": "invert", "validate": "invert"}
_added: dict[str, tuple[str, Config]] = {}


def split_paths(text: str) -> list[str]:
    """Names between commas, unless the whole text names a file."""
    if os.path.lexists(Path(text).expanduser()):
        return [text]
    return [name.strip() for name in text.removeprefix("[").removesuffix("]").split(",")]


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


class _Unreadable(InputError):
    """Hydra's refusal, as its `__cause__`."""


def _adding(group: str, settings: Config) -> str:
    """The override that adds settings which are in no shipped file."""
    _added[f"+{group}=file"] = group, settings
    return f"+{group}=file"


def _composed(command: str, overrides: list[str]) -> Config:
    from hydra import compose, initialize_config_dir
    from hydra.core.config_store import ConfigStore
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    try:
        for group, settings in (_added[word] for word in overrides if word in _added):
            ConfigStore.instance().store("file", settings, group=group, package="_global_")
        with initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
            config: Any = OmegaConf.to_container(
                compose(command, overrides), resolve=True, throw_on_missing=True
            )
    except (HydraException, OmegaConfBaseException) as error:
        lines = f"{error} {error.__cause__ or ''}".split("See https")[0].split("full_key")[0]
        raise _Unreadable(f"The settings cannot be read: {' '.join(lines.split())}") from error
    return config


def _compose(command: str, overrides: list[str]) -> Config:
    """Hydra takes a quarter of a second, so its result is kept unless it may read a variable."""
    command = _SAME_CONFIG.get(command, command)
    given = repr((command, [_added.get(word, word) for word in overrides]))
    compose = partial(_composed, command, overrides)
    return compose() if "${" in given else remembered(["config", given], compose)


def _merged(below: Any, above: Any) -> Any:
    if not (isinstance(below, dict) and isinstance(above, dict)):
        return above
    return below | {key: _merged(below.get(key), value) for key, value in above.items()}


def _complete(command: str, overrides: list[str]) -> Config:
    config = _compose(command, overrides)
    config.pop("prefers", None)
    return _merged(missing_defaults(command, config), config)


def choices_of(group: str) -> list[str]:
    """Empty for a key that is no group."""
    paths = (shipped_folder("conf") / group).glob("*.yaml") if group.isidentifier() else ()
    return sorted(path.stem for path in paths)


def _check_choice(group: str, value: str) -> None:
    if value not in (choices := choices_of(group)):
        several = " To run several, add --multirun." * ("," in value)
        raise InputError(
            f"There is no {group} {value!r}. Choose from {', '.join(choices)}.{several}"
        )


def _sorted_out(arguments: list[str]) -> tuple[dict[str, Any], dict[str, str], list[str]]:
    """Paths, the choices in groups, and other overrides."""
    paths, groups, overrides = {}, {}, []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals and not key.startswith("~"):
            raise InputError(f"Settings are written KEY=VALUE, and {argument!r} is not.")
        if key.lstrip("+~").startswith("hydra"):
            raise InputError(f"{key} has no effect here. To choose the folder, use output=DIR.")
        inline = {"table.locations": value.startswith("{"), "candidates": value.isdecimal()}
        if key in PATH_KEYS and not inline.get(key):
            if not value:
                raise InputError(f"{key} is empty. Give a path, or leave the key out.")
            paths[key] = None if value == "null" else value
        elif choices_of(key):
            _check_choice(key, value)
            groups[key] = value
        else:
            # A key that has only its default may be added as well as set.
            overrides.append(re.sub(r"^\+(?!\+)", "++", argument))
    return paths, groups, overrides


def _with_case(command: str, path: Path, groups: dict[str, str], defaults: Config) -> list[str]:
    """The overrides that choose the groups and add the case. The command line's choices win."""
    choices, settings = read_case(path)
    with naming(str(path)):
        for group, value in choices.items():
            _check_choice(group, value)
        for key in settings.keys() - defaults.keys():
            if not any(
                key in _complete(other, [])
                for other in ("invert", "validate", "rank", "forward", "train", "export", "emulate")
            ):
                raise _unknown_key("invert", str(key), _complete("invert", []))
    # Any other command that has a method works with that one alone.
    belonging = METHODS.get(_SAME_CONFIG.get(command, command)) or [
        defaults.get("method", {}).get("name")
    ]
    if "method" in choices and choices["method"] not in belonging:
        del choices["method"]
        settings.pop("method", None)
    for group, value in groups.items():
        if choices.get(group, value) != value:
            settings.pop(group, None)
    if command != "invert":
        settings.pop("output", None)
    own = {key: value for key, value in settings.items() if key in defaults}
    chosen = [
        f"{group}={value}" for group, value in (choices | groups).items() if group in defaults
    ]
    return [*chosen, _adding("user_case", own)]


def _from_working_directory(key: str, path: str) -> str:
    """Beside a case, whose own paths start from its folder. Built-in names stay as they are."""
    names = split_paths(path) if key in ("training_image", "observations") else [path]
    may_be_a_name = key in ("training_image", "prior.generator", "forward.program")
    # An output folder may well be called after a built-in image.
    is_there = Path.exists if key == "prior.generator" else Path.is_file
    return ",".join(
        name
        if may_be_a_name and not is_there(Path(name))
        else str(Path(name).expanduser().absolute())
        for name in names
    )


def _with_defaults(command: str, groups: list[str]) -> list[str]:
    """`groups`, after the schema's defaults and what the experiment or the command `prefers`.

    A preferred setting holds for whichever method, prior or forward model has that key, or for
    `only` those listed. A method's settings `for_patterns` hold unless the prior is Gaussian.
    """
    config = _compose(command, groups)
    wanted = ((config.get("experiment") or {}).get("prefers") or {}) | config.get("prefers", {})
    # The key `method` is for invert, and `search` is the method for calibrate.
    search, for_patterns = wanted.pop("search", {}), wanted.pop("for_patterns", {})
    wanted |= {"method": search} if command == "calibrate" else {}
    chosen = {word.partition("=")[0] for word in groups}
    names = [
        f"{group}={own['name']}"
        for group, own in wanted.items()
        if group in config.keys() - chosen
        and own.get("name", config[group]["name"]) != config[group]["name"]
    ]
    config = _compose(command, names + groups) if names else config
    defaults = missing_defaults(command, config)
    if for_patterns and config["prior"]["name"] != "gaussian":
        defaults["method"] |= for_patterns
    for group, own in wanted.items():
        if group in config and config[group]["name"] in own.get("only", [config[group]["name"]]):
            keys = (defaults[group].keys() | config[group].keys()) - {"name"}
            defaults[group] = _merged(defaults[group], {k: v for k, v in own.items() if k in keys})
    return [*names, _adding("usual", defaults), *groups]


def is_uniform(config: Mapping[str, Any]) -> bool:
    """Whether a calibration is of a uniform aquifer: it has data, and nothing gives a geology."""
    experiment = config["experiment"]
    geology = [config.get(key) for key in ("fields", "truth", "training_image")]
    geology += [experiment.get(key) for key in ("zones", "geologies")]
    given = config["observations"] and experiment.get("continuous") and not any(geology)
    return bool(given) and config["prior"]["name"] == "gaussian"


def load_config(command: str, arguments: list[str]) -> Config:
    (paths, choices, overrides), defaults = _sorted_out(arguments), _complete(command, [])
    for key in choices.keys() - defaults.keys():
        raise _unknown_key(command, key, defaults)
    groups = [f"{group}={value}" for group, value in choices.items()]
    if paths.get("case") and "case" in defaults:
        paths["case"] = str(case_path(paths["case"]))
        groups = _with_case(command, Path(paths["case"]), choices, defaults)
        paths = {key: path and _from_working_directory(key, path) for key, path in paths.items()}
    try:
        groups = _with_defaults(command, groups)
        config = _compose(command, groups + overrides)
        for section in (config, config.get("experiment") or {}):
            section.pop("prefers", None)
    except _Unreadable as error:
        if unknown := re.match(r"Could not override '(.*)'", str(error.__cause__)):
            mistake = _unknown_key(command, unknown[1], _complete(command, groups))
            raise InputError(f"{mistake} To add a well, facies or variable, put + first.") from None
        raise InputError(str(error)) from None
    for key in [*(set(config) ^ set(defaults)), *(set(paths) - set(_keys(config)))]:
        raise (
            InputError(f"{key} cannot be removed.")
            if key in defaults
            else _unknown_key(command, key, defaults)
        )
    for key, path in paths.items():
        section, _, name = key.rpartition(".")
        (config[section] if section else config)[name] = path
    chosen = {word.partition("=")[0] for word in groups}
    if config.get("experiment", {}).get("modflow6") and "experiment" not in chosen:
        without_the_demo(config["experiment"], overrides)
    stated = "prior" in chosen or any(word.lstrip("+").startswith("prior.") for word in arguments)
    if command != "simulate" and not stated and has_no_geology(config):
        return load_config(command, [*arguments, "prior=none"])
    if command == "calibrate" and "method" not in chosen and is_uniform(config):
        return load_config(command, [*arguments, "method=lm"])  # The problem is small and smooth.
    return config
