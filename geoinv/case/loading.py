"""Load a case file or a shipped experiment from Python, as the command line would.

`load_case` reads the settings for both `geoinv invert` and `geoinv calibrate`. The `Case` that it
returns builds the problem, the objective or the method when asked. The commands share
`read_problem` and `read_objective`, which keep the warnings from reading a case for its report.
"""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.methods import METHODS, build_method
from geoinv.case.builders.objectives import build_objective
from geoinv.case.builders.problems import build_problem
from geoinv.case.case_file import CASE_FILE, case_path, read_case
from geoinv.case.config import PATH_KEYS, choices_of, load_config
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Calibrate, Conditioning, Fitting, Invert, StudyKeys
from geoinv.case.schema.reading import read_settings
from geoinv.core.exceptions import GeoinvWarning, InputError, Notice, one_of, recorded_warnings
from geoinv.roles.objective import Objective
from geoinv.roles.problem import Problem
from geoinv.runtime.devices import resolve_device


def warn_of_stated_remarks(settings: Fitting) -> None:
    """Issue the `doubts` and the `notices` that a case itself lists."""
    for doubt in settings.doubts or ():
        warnings.warn(f"The case lists a doubt: {doubt}", GeoinvWarning, stacklevel=2)
    for notice in settings.notices or ():
        warnings.warn(notice, Notice, stacklevel=2)


def read_problem(settings: Conditioning, inputs: Inputs, device: torch.device) -> Problem:
    """Read a case's files, and return its inverse problem with the warnings that they raised."""
    with recorded_warnings() as input_warnings:
        warn_of_stated_remarks(settings)
        problem = build_problem(settings, Experiment.of(settings, inputs, device))
    return replace(problem, input_warnings=tuple(input_warnings))


def read_objective(settings: StudyKeys, inputs: Inputs, device: torch.device) -> Objective:
    """Read a case's files, and return its objective with the warnings that they raised."""
    with recorded_warnings() as input_warnings:
        warn_of_stated_remarks(settings)
        objective = build_objective(settings, Experiment.of(settings, inputs, device))
    return replace(objective, input_warnings=tuple(input_warnings))


@dataclass(frozen=True)
class Case:
    """The settings of a case, from which its problem, objective and method can be built.

    Each call reads the data files and builds its result anew.

    Attributes:
        seed: the case's random seed, which the commands pass to `invert` and `calibrate`.
    """

    seed: int
    # For each command, its settings, or the error message if the case does not suit it.
    _settings: Mapping[str, Invert | Calibrate | str] = field(repr=False)
    # The command whose method `method()` returns by default.
    _command: str = field(repr=False)
    # The folder that relative paths start from.
    _folder: Path

    def _settings_for(self, command: str) -> Any:
        """Return a command's settings, or raise the error that reading them gave."""
        settings = self._settings[one_of("command", command, self._settings)]
        if isinstance(settings, str):
            raise InputError(settings)
        return settings

    def problem(self) -> Problem:
        """Build what `geoinv invert` solves. Without observations, it has a synthetic truth."""
        settings = self._settings_for("invert")
        return read_problem(settings, Inputs(self._folder), resolve_device(settings.device))

    def objective(self) -> Objective:
        """Build the objective that `geoinv calibrate` minimises."""
        settings = self._settings_for("calibrate")
        return read_objective(settings, Inputs(self._folder), resolve_device(settings.device))

    def method(self, command: str | None = None) -> Any:
        """Build the method of the command `invert` or `calibrate`.

        By default it is the method that the case or the overrides name, or else that of `invert`.
        """
        command = command or self._command
        return build_method(self._settings_for(command).method, command)


def _hydra_value(value: Any) -> str:
    """Write a Python value in the grammar of Hydra's overrides."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        pairs = (f"{key}:{_hydra_value(item)}" for key, item in value.items())
        return "{" + ",".join(pairs) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_hydra_value, value))}]"
    if isinstance(value, str | os.PathLike):
        text = str(value).replace("${", "\\${").replace("'", "\\'")
        return f"'{text}'"
    return "null" if value is None else str(value)


def _command_line_arguments(overrides: Mapping[str, Any] | Sequence[str]) -> list[str]:
    """Return the overrides as `KEY=VALUE` words."""
    if isinstance(overrides, str):
        return [overrides]
    if not isinstance(overrides, Mapping):
        return list(map(str, overrides))
    arguments = []
    for key, value in overrides.items():
        # Paths and the names of choices are read literally, so they must not be quoted.
        if isinstance(value, str | os.PathLike) and (key in PATH_KEYS or choices_of(key)):
            arguments.append(f"{key}={value}")
        else:
            arguments.append(f"{key}={_hydra_value(value)}")
    return arguments


def _find_case(name: str | Path) -> tuple[str, Path, str | None]:
    """Find a case file or a shipped experiment. A case on disk wins if both have the name.

    Returns:
        The `KEY=VALUE` word that selects it, the folder that its paths start from, and the method
        that a case file names, if any.
    """
    path = Path(name).expanduser()
    experiments = choices_of("experiment")
    if name in experiments and not (path.is_file() or (path / CASE_FILE).is_file()):
        return f"experiment={name}", Path.cwd(), None
    if not os.path.lexists(path):
        raise InputError(
            f"{path.absolute()} does not exist. Give a case file, its folder, or one of the "
            f"experiments {', '.join(experiments)}."
        )
    path = case_path(str(name))
    choices, _ = read_case(path)
    return f"case={path}", path.parent, choices.get("method")


def load_case(
    path_or_experiment: str | Path, overrides: Mapping[str, Any] | Sequence[str] = ()
) -> Case:
    """Read a case file, the `case.yaml` in a folder, or a shipped experiment by its name.

    Args:
        overrides: as on the command line, `["method=rml", "experiment.grid.nx=64"]`, or as a
            dictionary, `{"method": "rml", "experiment.grid.nx": 64}`.
    """
    case_argument, folder, method_name = _find_case(path_or_experiment)
    arguments = _command_line_arguments(overrides)
    for argument in arguments:
        key, _, value = argument.partition("=")
        if key == "method":
            method_name = value

    # A case may suit only one of the commands. The other's error waits until it is asked for.
    settings: dict[str, Any] = {}
    usable_commands = []
    for command in METHODS:
        try:
            config = load_config(command, [case_argument, *arguments])
            settings[command] = read_settings(command, config)
            usable_commands.append(command)
        except InputError as error:
            settings[command] = str(error)

    default_command = "calibrate" if method_name in METHODS["calibrate"] else "invert"
    if not usable_commands:
        raise InputError(settings[default_command])
    if default_command not in usable_commands:
        default_command = usable_commands[0]
    return Case(settings[default_command].seed, settings, default_command, folder)
