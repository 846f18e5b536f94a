"""A case file or a shipped experiment, for use from Python."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.methods import METHODS, build_method
from geoinv.case.builders.objectives import build_objective
from geoinv.case.builders.problems import build_problem
from geoinv.case.case_file import CASE_FILE, case_path, read_case
from geoinv.case.config import PATH_KEYS, choices_of, load_config
from geoinv.case.inputs import Inputs
from geoinv.case.schema.commands import Calibrate, Invert
from geoinv.case.schema.reading import read_settings
from geoinv.core.exceptions import InputError, one_of
from geoinv.roles.objective import Objective
from geoinv.roles.problem import Problem
from geoinv.runtime.devices import resolve_device


@dataclass(frozen=True)
class Case:
    """Settings that have been read. Each call reads the data files and builds its result anew.

    Attributes:
        seed: the case's own, which the commands give to `invert` and `calibrate`.
    """

    seed: int
    # By command, its settings or why these do not suit it.
    _settings: Mapping[str, Invert | Calibrate | str] = field(repr=False)
    _command: str = field(repr=False)
    _folder: Path

    def _of(self, command: str) -> Any:
        settings = self._settings[one_of("command", command, self._settings)]
        if isinstance(settings, str):
            raise InputError(settings)
        return settings

    def _parts(self, command: str) -> tuple[Any, Experiment]:
        settings = self._of(command)
        return settings, Experiment.of(
            settings, Inputs(self._folder), resolve_device(settings.device)
        )

    def problem(self) -> Problem:
        """What `geoinv invert` solves. Without observations, it has a synthetic truth."""
        return build_problem(*self._parts("invert"))

    def objective(self) -> Objective:
        """What `geoinv calibrate` minimises."""
        return build_objective(*self._parts("calibrate"))

    def method(self, command: str | None = None) -> Any:
        """That of `invert` or `calibrate`; by default, the one named, or else that of `invert`."""
        return build_method(self._of(command or self._command).method, command or self._command)


def _written(value: Any) -> str:
    """In Hydra's grammar."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return "{" + ",".join(f"{key}:{_written(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_written, value))}]"
    if isinstance(value, str | os.PathLike):
        text = str(value).replace("${", "\\${").replace("'", "\\'")
        return f"'{text}'"
    return "null" if value is None else str(value)


def _arguments(overrides: Mapping[str, Any] | Sequence[str]) -> list[str]:
    if not isinstance(overrides, Mapping):
        return [overrides] if isinstance(overrides, str) else list(map(str, overrides))
    return [
        f"{key}={value}"
        if isinstance(value, str | os.PathLike) and (key in PATH_KEYS or choices_of(key))
        else f"{key}={_written(value)}"
        for key, value in overrides.items()
    ]


def _source(name: str | Path) -> tuple[str, Path, str | None]:
    """Its argument, the folder that paths start from, and the method that it names."""
    path, shipped = Path(name).expanduser(), choices_of("experiment")
    if name in shipped and not (path.is_file() or (path / CASE_FILE).is_file()):
        return f"experiment={name}", Path.cwd(), None
    if not os.path.lexists(path):
        raise InputError(
            f"{path.absolute()} does not exist. Give a case file, its folder, or one of the "
            f"experiments {', '.join(shipped)}."
        )
    path = case_path(str(name))
    return f"case={path}", path.parent, read_case(path)[0].get("method")


def load_case(
    path_or_experiment: str | Path, overrides: Mapping[str, Any] | Sequence[str] = ()
) -> Case:
    """Read a case file, the `case.yaml` in a folder, or a shipped experiment by its name.

    Args:
        overrides: as on the command line, `["method=rml", "experiment.grid.nx=64"]`, or as a
            dictionary, `{"method": "rml", "experiment.grid.nx": 64}`.
    """
    (source, folder, method), arguments = _source(path_or_experiment), _arguments(overrides)
    method = dict(word.partition("=")[::2] for word in arguments).get("method", method)
    settings: dict[str, Any] = {}
    for command in METHODS:
        try:
            settings[command] = read_settings(command, load_config(command, [source, *arguments]))
        except InputError as error:
            settings[command] = str(error)
    command = "calibrate" if method in METHODS["calibrate"] else "invert"
    suited = {name: own for name, own in settings.items() if not isinstance(own, str)}
    if not suited:
        raise InputError(settings[command])
    command = command if command in suited else next(iter(suited))
    return Case(suited[command].seed, settings, command, folder)
