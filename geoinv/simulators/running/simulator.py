"""What the forward models that run a program share: folders, attempts and the ledger."""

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
from geoinv.roles.parameters import Parameters, Uncertain, medians, uncertain_fields
from geoinv.runtime.devices import as_tensor
from geoinv.simulators.running.executors import Executor, Returned, RunAll
from geoinv.simulators.running.ledger import Ledger
from geoinv.simulators.running.model_folder import ModelFolder
from geoinv.simulators.running.process import RunFailedError, end_of_log, run_command

Values = dict[str, Any]
"""One member: `field` and its properties as arrays `(z, y, x)`, and its parameters: numbers, and
arrays for further fields."""

PROPERTY_NAMES = ("k", "kx", "ky", "kz", "ss", "porosity")
_MANY_PARAMETERS = 1000  # Spelling out more would take as long as a small model runs.


class Program(Protocol):
    folder: ModelFolder
    commands: list[list[str]]

    def write(self, folder: Path, values: Values) -> None: ...

    def read(self, folder: Path, doubts: dict[str, str]) -> np.ndarray:
        """`(observation,)`. Raises `RunFailedError` if the outputs are missing or wrong.

        It adds any warnings to `doubts`, by their subject.
        """


def _digest(array: np.ndarray, text: str = "") -> str:
    values = np.nan_to_num(array.astype(float), nan=-np.inf)
    return hashlib.sha256(values.tobytes() + text.encode()).hexdigest()


@dataclass(frozen=True)
class Member:
    """Where there are very many numbers, they are not among `parameters`, but in `listed`."""

    field: np.ndarray
    parameters: dict[str, Any]
    listed: tuple[Sequence[str], np.ndarray] | None = None

    def digest(self) -> str:
        shown = {
            n: _digest(v) if isinstance(v, np.ndarray) else v for n, v in self.parameters.items()
        }
        more = _digest(self.listed[1], "\n".join(self.listed[0])) if self.listed else ""
        return _digest(self.field, repr(shown) + more)

    def values(self, properties: Properties | None) -> Values:
        values: Values = {"field": self.field, **self.parameters}
        if self.listed:
            values.update(zip(self.listed[0], self.listed[1].tolist(), strict=True))
        if properties is not None:
            declared = declared_properties(properties)
            given = {
                name: torch.tensor(own, dtype=torch.float64)[None]
                for name, own in values.items()
                if name in declared.nominal or name in declared.uncertain
            }
            rocks = hydraulics(declared, torch.tensor(self.field)[None], given)
            conductivity, storage, porosity = (each[0].numpy() for each in rocks)
            kz, ky, kx = np.broadcast_to(conductivity, (3, *self.field.shape))
            values |= dict(zip(PROPERTY_NAMES, (kx, kx, ky, kz, storage, porosity), strict=True))
        return values


@dataclass(frozen=True)
class _Task:
    program: Program
    properties: DeclaredProperties | None
    executor: Executor
    workspace: Path

    def _attempt(self, member: Member, folder: Path, stop: threading.Event | None) -> Returned:
        self.program.folder.copy_to(folder)
        self.program.write(folder, member.values(self.properties))
        deadline = time.monotonic() + (self.executor.timeout or math.inf)
        for command in self.program.commands:
            run_command(command, folder, deadline, stop)
        doubts: dict[str, str] = {}
        predicted = self.program.read(folder, doubts)
        if not np.isfinite(predicted).all():
            raise RunFailedError("it gave values that are not finite")
        return Returned(predicted, doubts)

    def __call__(self, member: Member, stop: threading.Event | None) -> Returned:
        name, attempts_left = member.digest()[:12], self.executor.retries
        while True:
            # A new folder each time: nothing stale is in it, and no earlier attempt writes to it.
            folder = Path(tempfile.mkdtemp(prefix=f"{name}-", dir=self.workspace / "running"))
            try:
                return self._attempt(member, folder, stop)
            except RunFailedError as error:
                if not attempts_left:
                    log, kept = end_of_log(folder), self.workspace / "failed" / folder.name
                    folder.rename(kept)
                    ending = f"; its log ends: {log}" if log else ""
                    return Returned(f"{error} (kept in {kept}{ending})", {})
                attempts_left -= 1
            finally:
                shutil.rmtree(folder, ignore_errors=True)


class Simulator(GriddedModel):
    """Fields to predictions `(member, observation)`."""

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
        # The program gets these with every member; the rest only matter to the properties.
        always = *(settable or {}), *medians(self.uncertain)
        self._always = {name: self.nominal[name] for name in always}
        self._listed = list(self._always) if len(self._always) > _MANY_PARAMETERS else []
        self._program, self._count = program, count
        self._scripts: list[Path] = []
        self.identity = program.folder.digest()
        self._session: tuple[Ledger, RunAll] | None = None
        self._warned: set[str] = set()

    def input_files(self) -> list[Path]:
        """The model's files, and a function's own."""
        return self._program.folder.files() + self._scripts

    def _members(self, fields: Any, parameters: Parameters | None) -> list[Member]:
        further, left = uncertain_fields(self.uncertain), dict(parameters or {})
        arrays, table = as_tensor(fields).detach().cpu().numpy(), None
        if self._listed:
            one = torch.ones(len(arrays), dtype=torch.float64, device="cpu")
            columns = [left.pop(n).cpu() if n in left else one * v for n, v in self._always.items()]
            table = torch.stack(columns, dim=1).detach().double().numpy()
        given = {
            name: values.detach().cpu().numpy() if name in further else values.tolist()
            for name, values in left.items()
            if name in self.nominal or name in further
        }
        members = []
        for row, field in enumerate(arrays):
            own = {name: values[row] for name, values in given.items()}
            if table is None:
                members.append(Member(field, self._always | own))
            else:
                members.append(Member(field, own, (self._listed, table[row])))
        return members

    def export(self, folder: Path, fields: Any, parameters: Parameters | None = None) -> None:
        """Write the folder in which the first of these members would run."""
        folder.mkdir(parents=True, exist_ok=True)
        self._program.folder.copy_to(folder)
        self._program.write(folder, self._members(fields, parameters)[0].values(self.properties))

    @contextmanager
    def working_in(self, workspace: Path | None) -> Iterator[None]:
        """Keep the ledger and the runs' folders there; by default in a temporary folder."""
        if self._session:
            yield
            return
        folder = (workspace or Path(tempfile.mkdtemp(prefix="geoinv-"))).absolute()
        shutil.rmtree(folder / "running", ignore_errors=True)
        for name in ("running", "failed"):
            (folder / name).mkdir(parents=True, exist_ok=True)
        ledger, task = (
            Ledger(folder / "ledger"),
            _Task(self._program, self.properties, self.executor, folder),
        )
        try:
            with self.executor.running(task) as run_all:
                self._session = ledger, run_all
                yield
        except RunError:
            # So many failures usually have one cause, which the user will mend before resuming.
            ledger.forget_failures()
            raise
        finally:
            self._session = None
            for name in ("running", "failed"):
                with suppress(OSError):
                    (folder / name).rmdir()
            if workspace is None and not (folder / "failed").exists():
                shutil.rmtree(folder, ignore_errors=True)

    def _record(self, ledger: Ledger, name: str, returned: Returned) -> None:
        ledger.add(name, returned.result)
        for subject in sorted(returned.doubts.keys() - self._warned):
            self._warned.add(subject)
            warnings.warn(returned.doubts[subject], GeoinvWarning, stacklevel=1)

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        members = self._members(fields, parameters)
        if members and members[0].field.shape != self.grid.shape:
            raise InputError(
                f"The fields must be (member, z, y, x) on a grid of {self.grid.shape}."
            )
        names = [f"{self.identity[:16]} {self._count} {member.digest()}" for member in members]
        with self.working_in(None):
            assert self._session is not None
            ledger, run_all = self._session
            known = ledger.find(names)
            run_all(
                {n: m for n, m in zip(names, members, strict=True) if n not in known},
                partial(self._record, ledger),
            )
            known = ledger.find(names)
        values, failures = np.full((len(names), self._count), np.nan), {}
        for row, result in enumerate(map(known.__getitem__, names)):
            if isinstance(result, str):
                failures[row] = result
            else:
                values[row] = result
        return Predictions(torch.from_numpy(values), failures)
