"""The base of the forward models that run a program, such as MODFLOW 6, once for each member.

A member is one realisation in an ensemble: a field on the grid, and values of any further
parameters. For each member, a `Simulator` copies the model's folder, writes the member's inputs,
runs the commands and reads the predictions. What to write, run and read is up to a `Program`.

The runs take place in a workspace folder, which holds:

    running/   a folder for each run in progress
    failed/    the folder of each member that failed its last attempt, for the user to inspect
    ledger     a database of finished runs, so that a resumed inversion repeats none
"""

import hashlib
import math
import shutil
import tempfile
import threading
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import torch

from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
from geoinv.core.grid import Grid
from geoinv.core.protocols import Predictions
from geoinv.forward.gridded import GriddedModel
from geoinv.forward.properties import (
    DeclaredProperties,
    Properties,
    declared_properties,
    hydraulics,
)
from geoinv.io.atomic import when_released
from geoinv.roles.parameters import Parameters, Uncertain, medians, uncertain_fields
from geoinv.runtime.devices import as_tensor
from geoinv.simulators.running.executors import Executor, RunAll, RunOutcome
from geoinv.simulators.running.ledger import Ledger
from geoinv.simulators.running.model_folder import ModelFolder
from geoinv.simulators.running.process import DRY_FORECAST, RunFailedError, end_of_log, run_command

Values = dict[str, Any]
"""One member's values by name: `field` and its hydraulic properties as arrays `(z, y, x)`, and its
parameters, which are numbers, or arrays for further fields."""

# Conductivity (`k` is `kx`) in m/s, specific storage in 1/m, and porosity.
PROPERTY_NAMES = ("k", "kx", "ky", "kz", "ss", "porosity")
# More parameters than this are kept as one array. Spelling each out, to hash it, would take as
# long as a small model runs.
_MAX_SEPARATE_PARAMETERS = 1000


class Program(Protocol):
    """What a `Simulator` needs to know about one program.

    Attributes:
        folder: the input files, which are copied for each run.
        commands: the argument lists that are run in turn in that copy.
    """

    folder: ModelFolder
    commands: list[list[str]]

    def write(self, folder: Path, values: Values) -> None:
        """Write one member's values into the input files in a run's folder."""

    def read(self, folder: Path, run_warnings: dict[str, str]) -> np.ndarray:
        """Return the predictions `(observation,)` from the output files in a run's folder.

        It adds any warnings to `run_warnings`, by their subject, and raises `RunFailedError` if
        the outputs are missing or wrong.
        """


def _array_digest(array: np.ndarray, text: str = "") -> str:
    """Return a SHA-256 hash of an array's values and some text. Every NaN hashes alike."""
    values = np.nan_to_num(array.astype(float), nan=-np.inf)
    return hashlib.sha256(values.tobytes() + text.encode()).hexdigest()


@dataclass(frozen=True)
class Member:
    """The inputs of one run.

    Attributes:
        field: `(z, y, x)`, such as facies codes or log conductivity.
        parameters: numbers and further fields, by name.
        listed: where there are very many numbers, their names and one array of their values. They
            are then not among `parameters`.
    """

    field: np.ndarray
    parameters: dict[str, Any]
    listed: tuple[Sequence[str], np.ndarray] | None = None

    def digest(self) -> str:
        """Return a hash of all the member's values, which identifies its run in the ledger."""
        parameters = {
            name: _array_digest(value) if isinstance(value, np.ndarray) else value
            for name, value in self.parameters.items()
        }
        listed_digest = ""
        if self.listed:
            names, numbers = self.listed
            listed_digest = _array_digest(numbers, "\n".join(names))
        return _array_digest(self.field, repr(parameters) + listed_digest)

    def values(self, properties: Properties | None) -> Values:
        """Return the values by name, with the hydraulic properties of the field if there are any.

        Args:
            properties: turns a field into conductivity, specific storage and porosity.
        """
        values: Values = {"field": self.field, **self.parameters}
        if self.listed:
            names, numbers = self.listed
            values.update(zip(names, numbers.tolist(), strict=True))
        if properties is not None:
            declared = declared_properties(properties)
            # `hydraulics` works on ensembles, so this member becomes an ensemble of one.
            property_parameters = {
                name: torch.tensor(value, dtype=torch.float64)[None]
                for name, value in values.items()
                if name in declared.nominal or name in declared.uncertain
            }
            tensors = hydraulics(declared, torch.tensor(self.field)[None], property_parameters)
            conductivity, storage, porosity = (tensor[0].numpy() for tensor in tensors)
            kz, ky, kx = np.broadcast_to(conductivity, (3, *self.field.shape))
            values |= dict(zip(PROPERTY_NAMES, (kx, kx, ky, kz, storage, porosity), strict=True))
        return values


@dataclass(frozen=True)
class _MemberRunner:
    """A callable that runs the program for one member. It can be sent to a cluster's workers."""

    program: Program
    properties: DeclaredProperties | None
    executor: Executor
    workspace: Path

    def _attempt(self, member: Member, folder: Path, stop: threading.Event | None) -> RunOutcome:
        """Write the inputs into an empty folder, run the commands, and read the predictions."""
        self.program.folder.copy_to(folder)
        self.program.write(folder, member.values(self.properties))
        deadline = time.monotonic() + (self.executor.timeout or math.inf)
        for command in self.program.commands:
            run_command(command, folder, deadline, stop)
        run_warnings: dict[str, str] = {}
        predicted = self.program.read(folder, run_warnings)
        if not np.isfinite(predicted).all() and DRY_FORECAST not in run_warnings:
            raise RunFailedError("it gave values that are not finite")
        return RunOutcome(predicted, run_warnings)

    def __call__(self, member: Member, stop: threading.Event | None) -> RunOutcome:
        """Return the predictions or, once the retries are used up, the reason for the failure."""
        short_digest = member.digest()[:12]
        retries_left = self.executor.retries
        running = self.workspace / "running"
        while True:
            # A new folder each time: nothing stale is in it, and no earlier attempt writes to it.
            folder = Path(tempfile.mkdtemp(prefix=f"{short_digest}-", dir=running))
            try:
                return self._attempt(member, folder, stop)
            except RunFailedError as error:
                if not retries_left:
                    log = end_of_log(folder)
                    failed_folder = self.workspace / "failed" / folder.name
                    when_released(folder.rename, failed_folder)
                    ending = f"; its log ends: {log}" if log else ""
                    return RunOutcome(f"{error} (kept in {failed_folder}{ending})", {})
                retries_left -= 1
            finally:
                shutil.rmtree(folder, ignore_errors=True)


class Simulator(GriddedModel):
    """A forward model that runs a program for each member of an ensemble.

    A call takes fields `(member, z, y, x)` and returns predictions `(member, observation)`.

    Args:
        count: the number of observations.
        active: bool `(z, y, x)`, the cells that are part of the model.
        uncertain: the priors of the program's further unknowns, by name.
        settable: further values that a calibration sets, each with its value otherwise.

    Attributes:
        identity: a hash of the model's input files. Recorded runs of other files are not reused.
    """

    executor: Executor
    identity: str

    def __init__(
        self,
        program: Program,
        count: int,
        grid: Grid,
        active: np.ndarray,
        properties: Properties | None,
        executor: Executor | None,
        uncertain: Uncertain,
        settable: Mapping[str, float] | None = None,
    ) -> None:
        super().__init__(grid, active, properties)
        self.executor = executor or Executor()
        self.add_parameters(uncertain, settable or {})
        # The program gets these with every member; the other parameters only matter to the
        # properties.
        always_passed = *(settable or {}), *medians(self.uncertain)
        self._defaults = {name: self.nominal[name] for name in always_passed}
        has_many = len(self._defaults) > _MAX_SEPARATE_PARAMETERS
        self._listed_names = list(self._defaults) if has_many else []
        self._program = program
        self._observation_count = count
        self._further_input_files: list[Path] = []
        self.identity = program.folder.digest()
        # While `working_in` is open: the ledger, and the function that runs a batch of members.
        self._session: tuple[Ledger, RunAll] | None = None
        self._warned_subjects: set[str] = set()

    def input_files(self) -> list[Path]:
        """Return the files in the model's folder, and any parameter table or function file."""
        return self._program.folder.files() + self._further_input_files

    def _members(self, fields: Any, parameters: Parameters | None) -> list[Member]:
        """Split an ensemble into members, with default values for the parameters not given."""
        further_fields = uncertain_fields(self.uncertain)
        unlisted = dict(parameters or {})
        field_arrays = as_tensor(fields).detach().cpu().numpy()
        listed_values = None  # `(member, listed parameter)`
        if self._listed_names:
            ones = torch.ones(len(field_arrays), dtype=torch.float64, device="cpu")
            columns = [
                unlisted.pop(name).cpu() if name in unlisted else ones * default
                for name, default in self._defaults.items()
            ]
            listed_values = torch.stack(columns, dim=1).detach().double().numpy()
        values_by_name = {
            name: values.detach().cpu().numpy() if name in further_fields else values.tolist()
            for name, values in unlisted.items()
            if name in self.nominal or name in further_fields
        }
        members = []
        for row, field in enumerate(field_arrays):
            member_parameters = {name: values[row] for name, values in values_by_name.items()}
            if listed_values is None:
                members.append(Member(field, self._defaults | member_parameters))
            else:
                listed = self._listed_names, listed_values[row]
                members.append(Member(field, member_parameters, listed))
        return members

    def export(self, folder: Path, fields: Any, parameters: Parameters | None = None) -> None:
        """Write the folder in which the first of these members would run."""
        folder.mkdir(parents=True, exist_ok=True)
        self._program.folder.copy_to(folder)
        first_member = self._members(fields, parameters)[0]
        self._program.write(folder, first_member.values(self.properties))

    @contextmanager
    def working_in(self, workspace: Path | None) -> Iterator[None]:
        """Keep the ledger and the runs' folders in a workspace while this context is open.

        With None it uses a temporary folder, which is removed afterwards unless a run failed. If a
        workspace is already open, that one stays in use.
        """
        if self._session:
            yield
            return
        folder = (workspace or Path(tempfile.mkdtemp(prefix="geoinv-"))).absolute()
        for killed_run in folder.glob(f"running/{'[0-9a-f]' * 12}-*"):
            shutil.rmtree(killed_run, ignore_errors=True)
        for name in ("running", "failed"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        ledger = Ledger(folder / "ledger")
        runner = _MemberRunner(self._program, self.properties, self.executor, folder)
        try:
            with self.executor.running(runner) as run_all:
                self._session = ledger, run_all
                yield
        except RunError:
            # Failures enough to stop an inversion usually have one cause, which the user will mend
            # before resuming.
            ledger.forget_failures()
            raise
        finally:
            self._session = None
            for name in ("running", "failed"):
                with suppress(OSError):  # A folder that is not empty stays.
                    (folder / name).rmdir()
            if workspace is None and not (folder / "failed").exists():
                shutil.rmtree(folder, ignore_errors=True)

    def _record(self, ledger: Ledger, key: str, outcome: RunOutcome) -> None:
        """Add a run to the ledger, and show its warnings, once for each subject."""
        ledger.add(key, outcome.result)
        for subject in sorted(outcome.run_warnings.keys() - self._warned_subjects):
            self._warned_subjects.add(subject)
            warnings.warn(outcome.run_warnings[subject], GeoinvWarning, stacklevel=1)

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        """Run the members that the ledger lacks. A failed member's predictions are NaN."""
        members = self._members(fields, parameters)
        if members and members[0].field.shape != self.grid.shape:
            raise InputError(
                f"The fields must be (member, z, y, x) on a grid of {self.grid.shape}."
            )
        count = self._observation_count
        keys = [f"{self.identity[:16]} {count} {member.digest()}" for member in members]
        with self.working_in(None):
            assert self._session is not None
            ledger, run_all = self._session
            results = ledger.find(keys)
            not_yet_run = {
                key: member for key, member in zip(keys, members, strict=True) if key not in results
            }
            run_all(not_yet_run, partial(self._record, ledger))
            results = ledger.find(keys)
        predicted = np.full((len(keys), count), np.nan)
        failures, dry = {}, {}
        for row, key in enumerate(keys):
            result = results[key]
            if isinstance(result, str):
                failures[row] = result
            elif not np.isfinite(result).all():
                failures[row] = "a cell that it reads fell dry"
                dry[row] = torch.from_numpy(result.copy())
            else:
                predicted[row] = result
        return Predictions(torch.from_numpy(predicted), failures, dry)
