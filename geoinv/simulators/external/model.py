"""`External`: any program, or a Python function, as a forward model.

For each member of an ensemble, the model's folder is copied, the member's values are written into
the copy, the commands are run there, and the predictions are read back. As in PEST, template files
say where values go in the inputs, and instruction files say where they stand in the outputs. Plain
arrays and lists of numbers work too. A Python function is run in the same way, by a small script.
"""

import ast
import hashlib
import importlib.util
import os
import shutil
import sys
from collections.abc import Collection, Mapping, Sequence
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
from geoinv.simulators.running.command_line import is_batch_file, is_cmd, on_windows
from geoinv.simulators.running.executors import Executor
from geoinv.simulators.running.model_folder import ModelFolder, inside_name
from geoinv.simulators.running.simulator import PROPERTY_NAMES, Simulator, Values

_Command = list[str | float | bool]
"""A program and its arguments, as a case file gives them."""


@dataclass
class _ExternalProgram:
    """How one run of an external program is written, started and read."""

    folder: ModelFolder
    commands: list[list[str]]
    inputs: InputFiles
    outputs: ListedOutput | InstructedOutputs
    is_function: bool
    table: ParameterTable | None

    def write(self, folder: Path, values: Values) -> None:
        """Write a member's input files into a run's folder, and the arguments of a function."""
        table_values = self.table.for_program(values) if self.table else np.empty(0)
        self.inputs.write(folder, values, table_values)
        if self.is_function:
            if self.table:
                values = values | dict(zip(self.table.names, table_values, strict=True))
            np.savez(folder / call_function.INPUT_FILE, **values)

    def read(self, folder: Path, run_warnings: dict[str, str]) -> np.ndarray:
        """Return a run's predictions `(observation,)`, and add to its warnings."""
        return self.outputs.read(folder, run_warnings)


def find_program(name: str, folder: Path) -> str | None:
    """Return the absolute path of an executable, or None if there is none of that name.

    It is sought in the folder. A bare name is then also sought on the PATH and beside Python.
    """
    search_path = os.pathsep.join([os.environ.get("PATH", ""), str(Path(sys.executable).parent)])
    program = shutil.which(folder / Path(name).expanduser())
    if not program and Path(name).name == name:
        program = shutil.which(name, path=search_path)
    return str(Path(program).absolute()) if program else None


def _program_path(name: str, folder: ModelFolder) -> str:
    """Return the path by which a run starts a program, or raise `InputError` if there is none."""
    program = sys.executable if name == "python" else find_program(name, folder.path)
    if program is None:
        if not on_windows() and (is_batch_file(name) or is_cmd(name)):
            raise InputError(f"{name} runs only on Windows. Give a script or a list of commands.")
        raise InputError(
            f"The program {name} is not on the PATH, nor an executable file in {folder.path}."
        )
    if on_windows() and is_batch_file(program) and Path(program) in folder.files():
        # Batch files often change to their own folder, so a run must start its own copy.
        return f"./{Path(program).relative_to(folder.path).as_posix()}"
    return program


def _checked_commands(command: Any, folder: ModelFolder) -> list[list[str]]:
    """Return one command, or a list of them, as argument lists that start with a program's path."""
    if not isinstance(command, list | tuple) or not command:
        raise InputError(
            f"command must be a list of arguments, as [program, input.dat]: {command!r}."
        )
    has_several = isinstance(command[0], list | tuple)
    commands = []
    for words in command if has_several else [command]:
        if not isinstance(words, list | tuple) or not words:
            raise InputError(f"Each of several commands must be a list, and {words!r} is not.")
        name, *arguments = map(str, words)
        if operators := {"<", ">", ">>", "|", "&&", ";"} & set(arguments):
            raise InputError(
                f"No shell reads the command, so {operators.pop()} has no effect. Use a script."
            )
        commands.append([_program_path(name, folder), *arguments])
    return commands


def _function_command(function: str, folder: Path) -> list[str]:
    """Return the command that calls `FILE.py:NAME` or `MODULE:NAME` in a new Python process.

    The file or module is checked as far as is possible without running it.
    """
    source, _, name = str(function).rpartition(":")
    if not source or not name.isidentifier():
        raise InputError(f"function must be FILE.py:NAME or MODULE:NAME, not {function!r}.")
    if source.endswith(".py"):
        source = str(existing_file(folder / Path(source).expanduser()))
        try:
            syntax_tree = ast.dump(ast.parse(Path(source).read_bytes()))
        except (SyntaxError, ValueError) as error:
            raise InputError(f"{source} is not valid Python: {error}.") from None
        # Any mention will do, since the name may be defined, assigned or imported.
        if repr(name) not in syntax_tree:
            raise InputError(f"{source} has no function {name}.")
    else:
        top_package = source.split(".")[0]
        if not (folder / f"{source}.py").exists() and not importlib.util.find_spec(top_package):
            raise InputError(f"There is no module {source}. Install it, or give FILE.py:{name}.")
    return [sys.executable, call_function.__file__, f"{source}:{name}"]


def _checked_pairs(argument_name: str, pairs: Any) -> dict[str, str]:
    """Return a mapping argument with its keys and values as text. None gives an empty one."""
    if not isinstance(pairs, Mapping | None):
        raise InputError(f"{argument_name} must be pairs, as {{first: second}}; not {pairs!r}.")
    return {str(key): str(value) for key, value in (pairs or {}).items()}


def _check_table_names(
    table: ParameterTable, reserved_names: set[str], settable: Collection[str]
) -> None:
    """Refuse a table that uses a reserved name, or that fixes or ties a calibrated parameter."""
    if clashes := reserved_names.intersection(map(str.lower, table.names)):
        raise InputError(f"A parameter cannot be called {clashes.pop()!r}. Rename it.")
    adjustable = set(table.unknowns.names if table.unknowns else ())
    if not_adjustable := set(settable).intersection(table.names) - adjustable:
        raise InputError(f"{not_adjustable.pop()} is fixed or tied, so it cannot be calibrated.")


@checked
class External(Simulator):
    """Runs a program in a fresh copy of `folder` for each member.

    A member's arrays are `field` and, with `properties`, `k`, `kx`, `ky`, `kz`, `ss`, `porosity`.
    File names are relative to `folder`.

    Args:
        properties: turns a field into hydraulic properties. With None, the program gets only the
            field and the parameters.
        settable: further values that a calibration sets, each with its value otherwise.
        mask: the grid's active cells; by default all of them.
        executor: where the runs take place; by default in local processes.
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
        delimiters: Annotated[
            str | None,
            Key(
                "Characters that instructions take for blanks, like PEST++'s "
                "`additional_ins_delimiters`. A comma always ends a number, but `w` stops at one "
                "only if it is listed. Null is a comma, with a warning where that matters.",
                written=str | None,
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
        templates = _checked_pairs("templates", templates)
        instructions = _checked_pairs("instructions", instructions)
        arrays = {
            inside_name(file): name for file, name in _checked_pairs("arrays", arrays).items()
        }
        if bool(instructions) + bool(predictions) + bool(function) != 1:
            raise InputError(
                "A command needs either instructions or predictions; a function neither."
            )
        if command and not (templates or arrays):
            raise InputError("Give templates or arrays, or every member would run the same model.")

        # Old output files are not copied, or a run that wrote nothing would seem to succeed.
        predictions_file = call_function.OUTPUT_FILE if function else predictions
        output_files = [predictions_file] if predictions_file else instructions.values()
        output_names = {inside_name(name) for name in output_files}
        model_folder = ModelFolder.scan(folder, stale=output_names.__contains__)
        if folder is None and (templates or instructions):
            raise InputError("Give the folder that holds the templates and instructions.")
        if folder is None and command and any(map(os.path.isfile, map(str, command[1:]))):
            raise InputError("The command names a file, so give the folder that holds it.")

        # The names of the arrays and parameters that a member has.
        array_names = ("field", *(PROPERTY_NAMES if properties else ()))
        table = ParameterTable(parameters) if isinstance(parameters, str | Path) else None
        table_names = table.names if table else []
        uncertain: Uncertain = {} if table else checked_uncertain(parameters or {}, array_names)
        declared = DeclaredProperties() if properties is None else declared_properties(properties)
        settable = {
            name: value for name, value in (settable or {}).items() if name not in declared.nominal
        }
        # This call only checks the names, so any median and factor will do.
        checked_uncertain(
            {name: (1, 1) for name in settable if name not in table_names}, array_names
        )
        property_parameters = medians(declared.uncertain)
        parameter_names = [*property_parameters, *uncertain, *settable]
        if table:
            reserved_names = {*array_names, *map(str.lower, property_parameters)}
            if function:
                reserved_names.add("file")  # `np.savez` has an argument of that name.
            _check_table_names(table, reserved_names, settable)
            uncertain = {table.path.name: table.unknowns} if table.unknowns else {}

        template_by_input = {
            inside_name(input_file): model_folder.path / inside_name(template)
            for template, input_file in templates.items()
        }
        inputs = InputFiles(
            template_by_input,
            arrays,
            grid,
            array_names,
            parameter_names,
            table_names,
            top_down=order == "top_down",
        )
        if table and not function and (unused := table.without_effect(inputs.names)):
            raise InputError(
                f"No template has the parameter {unused[0]}, so it would have no effect. Add it to "
                f"one, or make it fixed in {table.path.name}."
            )
        output_by_instructions = {
            model_folder.path / inside_name(instruction_file): inside_name(output_file)
            for instruction_file, output_file in instructions.items()
        }
        if function:
            commands = [_function_command(function, model_folder.path)]
        else:
            commands = _checked_commands(command, model_folder)
        outputs: ListedOutput | InstructedOutputs
        if predictions_file:
            outputs = ListedOutput(inside_name(predictions_file), len(observations))
        else:
            outputs = InstructedOutputs(output_by_instructions, observations, delimiters)
        program = _ExternalProgram(
            folder=replace(model_folder, rewritten=frozenset([*template_by_input, *arrays])),
            commands=commands,
            inputs=inputs,
            outputs=outputs,
            is_function=bool(function),
            table=table,
        )
        super().__init__(
            program,
            count=len(observations),
            grid=grid,
            active=grid.mask("mask", mask),
            properties=None if properties is None else declared,
            executor=executor,
            uncertain=uncertain,
            settable=settable,
        )
        if table:
            self._further_input_files.append(table.path)
            self.identity = hashlib.sha256((self.identity + table.digest()).encode()).hexdigest()
        if function:
            source = function.rpartition(":")[0]
            if source.endswith(".py"):
                self._further_input_files.append(model_folder.path / Path(source).expanduser())
