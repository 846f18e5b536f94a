"""Any program, or a Python function, as a forward model."""

import ast
import hashlib
import importlib.util
import os
import shutil
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import File, Key, checked
from geoinv.data.observations import Observations
from geoinv.forward.properties import DeclaredProperties, Properties, declared_properties
from geoinv.io.text import existing_file
from geoinv.roles.parameters import Uncertain, checked_uncertain, medians
from geoinv.simulators.external import call_function
from geoinv.simulators.external.inputs import InputFiles
from geoinv.simulators.external.outputs import InstructedOutputs, ListedOutput
from geoinv.simulators.external.parameters import ParameterTable
from geoinv.simulators.running.executors import Executor
from geoinv.simulators.running.model_folder import ModelFolder, inside_name
from geoinv.simulators.running.simulator import PROPERTY_NAMES, Simulator, Values

_Command = list[str | float | bool]


@dataclass
class _Program:
    folder: ModelFolder
    commands: list[list[str]]
    inputs: InputFiles
    outputs: ListedOutput | InstructedOutputs
    is_function: bool
    table: ParameterTable | None

    def write(self, folder: Path, values: Values) -> None:
        listed = self.table.for_program(values) if self.table else np.empty(0)
        self.inputs.write(folder, values, listed)
        if self.is_function:
            values = values | dict(zip(self.table.names if self.table else (), listed, strict=True))
            np.savez(folder / call_function.INPUTS, **values)

    def read(self, folder: Path, doubts: dict[str, str]) -> np.ndarray:
        return self.outputs.read(folder, doubts)


def find_program(name: str, folder: Path) -> str | None:
    """In the folder, or else on the PATH or beside Python."""
    places = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
    path = folder / Path(name).expanduser()
    found = shutil.which(path) or (
        None if Path(name).name != name else shutil.which(name, path=places)
    )
    return str(Path(found).absolute()) if found else None


def _commands(command: Any, folder: Path) -> list[list[str]]:
    if not isinstance(command, list | tuple) or not command:
        raise InputError(
            f"command must be a list of arguments, as [program, input.dat]: {command!r}."
        )
    commands = []
    for each in command if isinstance(command[0], list | tuple) else [command]:
        if not isinstance(each, list | tuple) or not each:
            raise InputError(f"Each of several commands must be a list, and {each!r} is not.")
        name, *arguments = map(str, each)
        if operators := {"<", ">", ">>", "|", "&&", ";"} & set(arguments):
            raise InputError(
                f"No shell reads the command, so {operators.pop()} has no effect. Use a script."
            )
        program = sys.executable if name == "python" else find_program(name, folder)
        if program is None:
            raise InputError(
                f"The program {name} is not on the PATH, nor an executable file in {folder}."
            )
        commands.append([program, *arguments])
    return commands


def _function_command(function: str, folder: Path) -> list[str]:
    source, _, name = str(function).rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"function must be FILE.py:NAME or MODULE:NAME, not {function!r}.")
    if source.endswith(".py"):
        source = str(existing_file(folder / Path(source).expanduser()))
        try:
            code = ast.dump(ast.parse(Path(source).read_bytes()))
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{source} is not valid Python: {error}.") from None
        if repr(name) not in code:
            raise InputError(f"{source} has no function {name}.")
    elif not (folder / f"{source}.py").exists() and not importlib.util.find_spec(
        source.split(".")[0]
    ):
        raise InputError(f"There is no module {source}. Install it, or give FILE.py:{name}.")
    return [sys.executable, call_function.__file__, f"{source}:{name}"]


def _pairs(name: str, given: Any) -> dict[str, str]:
    if not isinstance(given, Mapping | None):
        raise InputError(f"{name} must be pairs, as {{first: second}}; not {given!r}.")
    return {str(key): str(value) for key, value in (given or {}).items()}


@checked
class External(Simulator):
    """Runs a program in a fresh copy of `folder` for each member.

    A member's arrays are `field` and, with `properties`, `k`, `kx`, `ky`, `kz`, `ss`, `porosity`.
    File names are relative to `folder`.

    Args:
        settable: further values that a calibration sets, each with its value otherwise.
    """

    def __init__(
        self,
        grid: Grid,
        properties: Properties | None,
        observations: Observations,
        *,
        folder: Annotated[
            str | Path | None,
            Key(
                "The folder of the model's input files, to which the other names are relative. It "
                "may hold up to 20,000 files and 20 GiB; hidden folders and geoinv's results are "
                "left out. With null, each run starts in an empty folder.",
                written=File | None,
            ),
        ] = None,
        command: Annotated[
            Sequence[Any] | None,
            Key(
                "A list of arguments, or a list of such lists to run in turn. No shell reads it, "
                "and `python` is geoinv's own Python. It is null if `function` is given.",
                written=_Command | list[_Command] | None,
            ),
        ] = None,
        function: Annotated[
            str | None,
            Key(
                "Instead of a command, `FILE.py:NAME` or `MODULE:NAME`. It gets a dictionary of "
                "the arrays `(z, y, x)` and parameters, and returns the predictions. Each call is "
                "a new process.",
                written=str | None,
            ),
        ] = None,
        templates: Annotated[
            Mapping[str, str] | None,
            Key(
                "For each PEST template file, the input file to write.",
                written=dict[str, str] | None,
            ),
        ] = None,
        arrays: Annotated[
            Mapping[str, str] | None,
            Key(
                "For each input file to write, its array, as `{k.txt: k}`. Text has one row of "
                "cells on each line, and `.npy` is binary.",
                written=dict[str, str] | None,
            ),
        ] = None,
        order: Annotated[
            Literal["ascending", "top_down"],
            Key(
                "The order of cells in templates and arrays. `top_down` puts the top layer and "
                "the largest y first; x always runs fastest."
            ),
        ] = "ascending",
        instructions: Annotated[
            Mapping[str, str] | None,
            Key(
                "For each PEST instruction file, the output file to read.",
                written=dict[str, str] | None,
            ),
        ] = None,
        predictions: Annotated[
            str | None,
            Key(
                "Instead of instructions, one output file, text or `.npy`, with a number for each "
                "observation in their order.",
                written=File | None,
            ),
        ] = None,
        parameters: Annotated[
            Mapping[str, Sequence[float]] | str | Path | None,
            Key(
                "Further log-normal unknowns, as `{name: [median, factor]}`, with 95% of the "
                "prior within the factor. Or a table of them, named relative to the case.",
                written=dict[str, tuple[float, float]] | File | None,
            ),
        ] = None,
        settable: Mapping[str, float] | None = None,
        mask: Any = None,
        executor: Executor | None = None,
    ) -> None:
        if (command is None) == (function is None):
            raise InputError("Give either a command or a function to run.")
        templates, instructions = (
            _pairs("templates", templates),
            _pairs("instructions", instructions),
        )
        arrays = {inside_name(file): name for file, name in _pairs("arrays", arrays).items()}
        if bool(instructions) + bool(predictions) + bool(function) != 1:
            raise InputError(
                "A command needs either instructions or predictions; a function neither."
            )
        if command and not (templates or arrays):
            raise InputError("Give templates or arrays, or every member would run the same model.")
        listed = call_function.OUTPUT if function else predictions
        stale = {inside_name(name) for name in ([listed] if listed else instructions.values())}
        model = ModelFolder.scan(folder, stale.__contains__)
        if folder is None and (templates or instructions):
            raise InputError("Give the folder that holds the templates and instructions.")
        if folder is None and command and any(map(os.path.isfile, map(str, command[1:]))):
            raise InputError("The command names a file, so give the folder that holds it.")
        array_names = ("field", *(PROPERTY_NAMES if properties else ()))
        table = ParameterTable(parameters) if isinstance(parameters, str | Path) else None
        uncertain: Uncertain = {} if table else checked_uncertain(parameters or {}, array_names)
        rocks = DeclaredProperties() if properties is None else declared_properties(properties)
        settable = {n: v for n, v in (settable or {}).items() if n not in rocks.nominal}
        checked_uncertain(
            {n: (1, 1) for n in settable if not table or n not in table.names}, array_names
        )
        names = [*medians(rocks.uncertain), *uncertain, *settable]
        if table:
            taken = {
                *array_names,
                *map(str.lower, medians(rocks.uncertain)),
                *["file"] * bool(function),
            }
            if clash := taken.intersection(map(str.lower, table.names)):
                raise InputError(f"A parameter cannot be called {clash.pop()!r}. Rename it.")
            if fixed := set(settable).intersection(table.names) - set(
                table.unknowns.names if table.unknowns else ()
            ):
                raise InputError(f"{fixed.pop()} is fixed or tied, so it cannot be calibrated.")
            uncertain = {table.path.name: table.unknowns} if table.unknowns else {}
        filled = {inside_name(to): model.path / inside_name(name) for name, to in templates.items()}
        inputs = InputFiles(
            filled,
            arrays,
            grid,
            array_names,
            names,
            table.names if table else (),
            top_down=order == "top_down",
        )
        if table and not function and (idle := table.without_effect(inputs.names)):
            raise InputError(
                f"No template has the parameter {idle[0]}, so it would have no effect. Add it to "
                f"one, or make it fixed in {table.path.name}."
            )
        read = {
            model.path / inside_name(n): inside_name(output) for n, output in instructions.items()
        }
        program = _Program(
            replace(model, rewritten=frozenset([*filled, *arrays])),
            [_function_command(function, model.path)]
            if function
            else _commands(command, model.path),
            inputs,
            ListedOutput(inside_name(listed), len(observations))
            if listed
            else InstructedOutputs(read, observations),
            bool(function),
            table,
        )
        super().__init__(
            program,
            len(observations),
            grid,
            grid.mask("mask", mask),
            None if properties is None else rocks,
            executor,
            uncertain,
            settable,
        )
        if table:
            self._scripts.append(table.path)
            self.identity = hashlib.sha256((self.identity + table.digest()).encode()).hexdigest()
        if function and (source := function.rpartition(":")[0]).endswith(".py"):
            self._scripts.append(model.path / Path(source).expanduser())
