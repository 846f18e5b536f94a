"""Merge the defaults, a case file and the command line into one dictionary of plain values.

Hydra does the merging, from the YAML files that are shipped in `conf/`. In its terms:

- A *group* is a key whose value is chosen by name from a folder of such files, as in `method=smc`
  or `experiment=head_map`.
- An *override* is a `KEY=VALUE` word, which chooses in a group or sets one key. `+KEY=VALUE` adds
  a key, `++KEY=VALUE` adds or sets it, and `~KEY` removes it.

Later sources win over earlier ones: the schema's defaults, the shipped files with the settings that
they list under `prefers`, the case file, and the command line. The values are not checked here;
`geoinv.case.schema.reading` does that.
"""

import difflib
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from geoinv.case.builders.methods import METHODS
from geoinv.case.case_file import case_path, read_case
from geoinv.case.modflow_config import drop_demo_settings, has_no_geology
from geoinv.case.overrides import read_override, without_quotes
from geoinv.case.schema.published import missing_defaults
from geoinv.core.exceptions import InputError, naming
from geoinv.core.shipped import shipped_folder
from geoinv.runtime.cache import cached_result

Config = dict[str, Any]
"""Every key of a command with its value, nested as in a case file."""

# Keys whose values are paths. They bypass Hydra, whose grammar rejects, or interprets, many
# characters that are ordinary in a path.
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
# Commands that have no file of their own in `conf/`, and the command whose file they use.
_USES_CONFIG_OF = {"check": "invert", "validate": "invert"}
# One case file serves all of these commands, so it may hold the keys of any of them.
_CASE_COMMANDS = ("invert", "validate", "rank", "forward", "train", "export", "emulate")
# Settings that are in no shipped file, as (group, settings), by the override that adds them.
_registered_settings: dict[str, tuple[str, Config]] = {}


def split_paths(text: str) -> list[str]:
    """Split `a,b` or `[a,b]` into file names, unless the whole text names a file."""
    if os.path.lexists(Path(text).expanduser()):
        return [text]
    names = _unquoted_path(text).removeprefix("[").removesuffix("]").split(",")
    return [_unquoted_path(name.strip()) for name in names]


def _unquoted_path(text: str) -> str:
    """Return a path without the quotes that a shell left around it, unless a file has them too."""
    return text if os.path.lexists(text) else without_quotes(text)


def _dotted_keys(config: Mapping[str, Any], prefix: str = "") -> Iterator[str]:
    """Yield the full name of every key at every depth, such as `experiment.grid.nx`."""
    for key, value in config.items():
        yield f"{prefix}{key}"
        if isinstance(value, Mapping):
            yield from _dotted_keys(value, f"{prefix}{key}.")


def _overridden_keys(overrides: Iterable[str]) -> set[str]:
    """Return the `KEY` of each `KEY=VALUE`."""
    return {override.partition("=")[0] for override in overrides}


class UnknownKeyError(InputError):
    """The command has no such `key`, at least with the prior, model and method that are chosen."""

    key: str


def _unknown_key_error(command: str, key: str, config: Config, hint: str = "") -> InputError:
    """Return the error for a key that the command lacks, suggesting a similar key of `config`."""
    known_keys = list(_dotted_keys(config))
    similar = [known for known in known_keys if known.endswith(f".{key}")]
    if not similar:
        similar = difflib.get_close_matches(key, known_keys, 1)
    if similar:
        advice = f"Did you mean {similar[0]}?"
    else:
        advice = f"`geoinv {command} --help` lists the keys."
    error = UnknownKeyError(f"`geoinv {command}` has no key {key}. {advice} {hint}".strip())
    error.key = key
    return error


class _NoSuchKey(Exception):
    """An override sets a key that the settings lack. The key is the exception's argument."""


def _register_settings(group: str, settings: Config) -> str:
    """Make settings that are in no shipped file available, and return the override that adds them.

    Args:
        group: a name for them, which replaces any settings registered earlier under that name.
    """
    override = f"+{group}=file"
    _registered_settings[override] = group, settings
    return override


def _sets_one_key(override: str) -> bool:
    """Return whether an override sets or adds a key, and does not choose in a group or remove."""
    key = override.partition("=")[0].lstrip("+")
    return not (key.startswith("~") or choices_of(key) or override in _registered_settings)


def _set_key(config: Any, override: str) -> None:
    """Apply `KEY=VALUE` or `++KEY=VALUE` to an OmegaConf config, in place."""
    from omegaconf import OmegaConf
    from omegaconf.errors import ConfigAttributeError, ConfigKeyError

    key, _, text = override.lstrip("+").partition("=")
    plain_config: Any = OmegaConf.to_container(config)
    (first_step, *steps), value = read_override(key, text, plain_config)
    path = first_step + "".join(f"[{step}]" for step in steps)  # A name may have dots in it.
    try:
        OmegaConf.update(config, path, value, merge=True, force_add=override.startswith("+"))
    except (ConfigAttributeError, ConfigKeyError):
        raise _NoSuchKey(key) from None
    except (TypeError, ValueError, IndexError):
        raise InputError(
            f"{override} cannot be read: it does not suit the list or section that is there. Set "
            "the whole of that to null first."
        ) from None


def _run_hydra(command: str, overrides: list[str]) -> Config:
    """Apply the overrides to the command's shipped file, and resolve any `${...}` in the result."""
    from hydra import compose, initialize_config_dir
    from hydra.core.config_store import ConfigStore
    from hydra.errors import HydraException
    from omegaconf import OmegaConf
    from omegaconf.errors import OmegaConfBaseException

    try:
        for override in overrides:
            if override in _registered_settings:
                group, settings = _registered_settings[override]
                ConfigStore.instance().store("file", settings, group=group, package="_global_")
        with initialize_config_dir(str(shipped_folder("conf")), version_base="1.3"):
            merged = compose(command, [each for each in overrides if not _sets_one_key(each)])
        for override in filter(_sets_one_key, overrides):
            _set_key(merged, override)
        config: Any = OmegaConf.to_container(merged, resolve=True, throw_on_missing=True)
    except (HydraException, OmegaConfBaseException) as error:
        # Hydra's links and internal details would not help the user.
        reason = f"{error} {error.__cause__ or ''}".split("See https")[0].split("full_key")[0]
        raise InputError(f"The settings cannot be read: {' '.join(reason.split())}") from None
    return config


def _compose(command: str, overrides: list[str]) -> Config:
    """Return what Hydra makes of the overrides, from the disk cache if possible.

    Hydra takes a quarter of a second, so its result is cached. Settings with `${` are not, since
    they may read an environment variable.
    """
    command = _USES_CONFIG_OF.get(command, command)
    expanded = [_registered_settings.get(override, override) for override in overrides]
    cache_key = repr((command, expanded))
    if "${" in cache_key:
        return _run_hydra(command, overrides)
    return cached_result(["config", cache_key], partial(_run_hydra, command, overrides))


def _deep_merge(base: Any, update: Any) -> Any:
    """Merge nested dictionaries. Where both have a value that is no dictionary, `update` wins."""
    if not (isinstance(base, dict) and isinstance(update, dict)):
        return update
    return base | {key: _deep_merge(base.get(key), value) for key, value in update.items()}


def _compose_with_defaults(command: str, overrides: list[str]) -> Config:
    """Return Hydra's result, with the schema's default for every key that it leaves out."""
    config = _compose(command, overrides)
    config.pop("prefers", None)
    return _deep_merge(missing_defaults(command, config), config)


def choices_of(group: str) -> list[str]:
    """Return the names that can be chosen in a group, or an empty list if the key is no group."""
    if not group.isidentifier():
        return []
    return sorted(path.stem for path in (shipped_folder("conf") / group).glob("*.yaml"))


def _check_choice(group: str, value: str) -> None:
    """Raise an `InputError` unless `value` is one of the group's choices."""
    choices = choices_of(group)
    if value not in choices:
        hint = " To run several, add --multirun." if "," in value else ""
        raise InputError(f"There is no {group} {value!r}. Choose from {', '.join(choices)}.{hint}")


def is_path(key: str, value: str) -> bool:
    """Return whether a value is a path. Two of the `PATH_KEYS` also take a value written inline."""
    if key == "table.locations":
        return not value.startswith("{")
    if key == "candidates":
        return not value.isdecimal()
    return key in PATH_KEYS


def _split_arguments(arguments: list[str]) -> tuple[dict[str, Any], dict[str, str], list[str]]:
    """Sort the command line's `KEY=VALUE` words into three kinds.

    Returns:
        The paths by key (None for `null`), the choices by group, and the remaining overrides.
    """
    paths: dict[str, Any] = {}
    choices = {}
    overrides = []
    for argument in arguments:
        key, equals, value = argument.partition("=")
        if not equals and not key.startswith("~"):
            raise InputError(f"Settings are written KEY=VALUE, and {argument!r} is not.")
        if key.lstrip("+~").startswith("hydra"):
            raise InputError(f"{key} has no effect here. To choose the folder, use output=DIR.")
        if is_path(key, value):
            if not value:
                raise InputError(f"{key} is empty. Give a path, or leave the key out.")
            paths[key] = None if value == "null" else _unquoted_path(value)
        elif choices_of(key):
            _check_choice(key, value)
            choices[key] = value
        else:
            # `+` becomes `++`, so that a key that has only its default may be added as well as set.
            overrides.append(re.sub(r"^\+(?!\+)", "++", argument))
    return paths, choices, overrides


def _check_case_keys(settings: Config, defaults: Config) -> None:
    """Refuse a top-level key of a case file that neither this command nor any other has."""
    for key in settings.keys() - defaults.keys():
        if not any(key in _compose_with_defaults(command, []) for command in _CASE_COMMANDS):
            raise _unknown_key_error("invert", str(key), _compose_with_defaults("invert", []))


def _case_overrides(
    command: str, path: Path, command_line_choices: dict[str, str], defaults: Config
) -> list[str]:
    """Return the overrides that choose in each group and then add the case file's settings.

    Where the command line chooses otherwise than the case, it wins, and the case's settings for
    that group are dropped. So are settings that belong to other commands.
    """
    case_choices, settings = read_case(path)
    with naming(str(path)):
        for group, value in case_choices.items():
            _check_choice(group, value)
        _check_case_keys(settings, defaults)

    usable_methods: Any = METHODS.get(_USES_CONFIG_OF.get(command, command))
    if not usable_methods:
        # Any other command that has a method works with its default one alone.
        usable_methods = [defaults.get("method", {}).get("name")]
    if "method" in case_choices and case_choices["method"] not in usable_methods:
        del case_choices["method"]
        settings.pop("method", None)
    for group, value in command_line_choices.items():
        if case_choices.get(group, value) != value:
            settings.pop(group, None)
    if command != "invert":
        settings.pop("output", None)

    command_settings = {key: value for key, value in settings.items() if key in defaults}
    choices = case_choices | command_line_choices
    overrides = [f"{group}={value}" for group, value in choices.items() if group in defaults]
    return [*overrides, _register_settings("user_case", command_settings)]


def _absolute_path(key: str, path: str) -> str:
    """Make a path from the command line absolute, leaving built-in names as they are.

    With a case file, relative paths start from the case's folder, but one typed on the command
    line must still start from the working directory.
    """
    names = split_paths(path) if key in ("training_image", "observations", "hard_data") else [path]
    may_be_built_in = key in ("training_image", "prior.generator", "forward.program")
    # An output folder may well be called after a built-in image, so only a generator can be one.
    is_on_disk = Path.exists if key == "prior.generator" else Path.is_file
    resolved = []
    for name in names:
        if may_be_built_in and not is_on_disk(Path(name)):
            resolved.append(name)
        else:
            resolved.append(str(Path(name).expanduser().absolute()))
    return ",".join(resolved)


def _prepend_defaults(command: str, group_overrides: list[str]) -> list[str]:
    """Return `group_overrides`, preceded by overrides for the defaults and preferred settings.

    The shipped file of an experiment, a command or a method may list settings under `prefers`:

    - Under `prior`, `forward` or `method`, a `name` is chosen unless the user has chosen. Any other
      setting holds for whichever choice has that key, or only for the choices listed in `only`.
    - `search` stands for `method` in `calibrate`, while `method` itself is meant for `invert`.
    - `for_patterns` holds settings of the method that apply unless the prior is Gaussian.
    """
    config = _compose(command, group_overrides)
    experiment = config.get("experiment") or {}
    preferred = (experiment.get("prefers") or {}) | config.get("prefers", {})
    calibration_method = preferred.pop("search", {})
    for_patterns = preferred.pop("for_patterns", {})
    if command == "calibrate":
        preferred["method"] = calibration_method

    open_groups = config.keys() - _overridden_keys(group_overrides)
    preferred_choices = []
    for group, settings in preferred.items():
        if group in open_groups and "name" in settings:
            name = settings["name"]
            if name != config[group]["name"]:
                preferred_choices.append(f"{group}={name}")
    if preferred_choices:
        config = _compose(command, preferred_choices + group_overrides)

    defaults = missing_defaults(command, config)
    if for_patterns and config["prior"]["name"] != "gaussian":
        defaults["method"] |= for_patterns
    for group, settings in preferred.items():
        if group not in config:
            continue
        choice = config[group]["name"]
        if choice in settings.get("only", [choice]):
            keys = (defaults[group].keys() | config[group].keys()) - {"name"}
            applicable = {key: value for key, value in settings.items() if key in keys}
            defaults[group] = _deep_merge(defaults[group], applicable)
    return [*preferred_choices, _register_settings("usual", defaults), *group_overrides]


def _compose_all(
    command: str, group_overrides: list[str], key_overrides: list[str]
) -> tuple[Config, set[str]]:
    """Merge the defaults, the groups with any case file, and the overrides of single keys.

    Returns:
        The config, and the groups in which the user or a `prefers` section made a choice.
    """
    try:
        group_overrides = _prepend_defaults(command, group_overrides)
        config = _compose(command, group_overrides + key_overrides)
        for section in (config, config.get("experiment") or {}):
            section.pop("prefers", None)
    except _NoSuchKey as error:
        valid_config = _compose_with_defaults(command, group_overrides)
        hint = "To add a well, facies or variable, put + first."
        raise _unknown_key_error(command, error.args[0], valid_config, hint) from None
    return config, _overridden_keys(group_overrides)


def _check_keys(command: str, config: Config, defaults: Config, path_keys: Iterable[str]) -> None:
    """Refuse a top-level key that was added or removed, and a path for a key that is absent."""
    added_or_removed = set(config) ^ set(defaults)
    unknown_path_keys = set(path_keys) - set(_dotted_keys(config))
    for key in [*added_or_removed, *unknown_path_keys]:
        if key in defaults:
            raise InputError(f"{key} cannot be removed.")
        raise _unknown_key_error(command, key, defaults)


def is_uniform(config: Mapping[str, Any]) -> bool:
    """Return whether a calibration is of a uniform aquifer.

    That is so if it has observations, a continuous conductivity with a Gaussian prior, and no
    setting that gives a geology.
    """
    experiment = config["experiment"]
    geology_sources = [config.get(key) for key in ("fields", "truth", "training_image")]
    geology_sources += [experiment.get(key) for key in ("zones", "geologies")]
    if not config["observations"] or not experiment.get("continuous") or any(geology_sources):
        return False
    return config["prior"]["name"] == "gaussian"


def load_config(command: str, arguments: list[str]) -> Config:
    """Return the value of every key of a command.

    Args:
        command: such as `invert` or `calibrate`.
        arguments: the command line's `KEY=VALUE` words. `case=FILE` among them adds a case file.
    """
    paths, choices, key_overrides = _split_arguments(arguments)
    defaults = _compose_with_defaults(command, [])
    if unknown_groups := choices.keys() - defaults.keys():
        raise _unknown_key_error(command, next(iter(unknown_groups)), defaults)

    group_overrides = [f"{group}={value}" for group, value in choices.items()]
    if paths.get("case") and "case" in defaults:
        paths["case"] = str(case_path(paths["case"]))
        group_overrides = _case_overrides(command, Path(paths["case"]), choices, defaults)
        paths = {key: path and _absolute_path(key, path) for key, path in paths.items()}
    config, chosen_groups = _compose_all(command, group_overrides, key_overrides)
    _check_keys(command, config, defaults, paths)
    for key, path in paths.items():
        section_name, _, name = key.rpartition(".")
        section = config[section_name] if section_name else config
        section[name] = path

    # Some defaults depend on the merged settings.
    sets_prior_key = any(argument.lstrip("+").startswith("prior.") for argument in arguments)
    prior_is_stated = "prior" in chosen_groups or sets_prior_key
    if config.get("experiment", {}).get("modflow6") and "experiment" not in chosen_groups:
        drop_demo_settings(command, config, key_overrides, prior_is_stated)
    if command != "simulate" and not prior_is_stated and has_no_geology(config):
        return load_config(command, [*arguments, "prior=none"])
    if command == "calibrate" and "method" not in chosen_groups and is_uniform(config):
        # The problem is small and smooth, which suits Levenberg-Marquardt.
        return load_config(command, [*arguments, "method=lm"])
    return config
