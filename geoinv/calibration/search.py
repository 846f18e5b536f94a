"""Ask and tell: any search, with the runs left to the caller."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from geoinv.calibration.levenberg import LevenbergMarquardt
from geoinv.calibration.trials import SearchMethod, Trials
from geoinv.core import random
from geoinv.core.exceptions import InputError, RunError, whole_number
from geoinv.data.observations import Observations
from geoinv.io.results.state import check_identity, read_state, write_state
from geoinv.roles.problem import State
from geoinv.roles.space import Space
from geoinv.roles.states import restored, stored
from geoinv.runtime.devices import as_tensor, resolve_device

FORMAT_VERSION = 1
_FEWEST_TO_FIT = 4


@dataclass(frozen=True, kw_only=True)
class SearchState:
    """
    Attributes:
        units, pending: the runs told, and those asked for, on the unit cube; `(run, parameter)`.
        memory, polish: what the method and the last Levenberg–Marquardt remember, as stored.
        outputs: `(run, output)`, once any have been told.
    """

    units: Tensor
    pending: Tensor
    memory: State
    polish: State
    outputs: Tensor | None = None


def _proposal(
    method: SearchMethod, trials: Trials, plain: State, *more: Any
) -> tuple[Tensor, State]:
    """`propose`, from and to a memory as it is stored."""
    memory = restored(method.memory_type, plain) if plain or method.memory_type is dict else None
    points, memory = method.propose(trials, memory, *more)
    return points, stored(memory) or {}


class Search:
    """`ask` for points, run them in any way, and `tell` their outputs, until `done`.

    Args:
        method: such as `DYCORS()`.
        observations, constraints: what the outputs are, as for `Objective`.
        workers: how many points to propose at once, unless the method has a `batch`.
    """

    def __init__(
        self,
        space: Space,
        method: SearchMethod,
        observations: Observations | None = None,
        *,
        constraints: int = 0,
        workers: int = 1,
        seed: int = 0,
        device: torch.device | str = "auto",
    ) -> None:
        if not isinstance(method, SearchMethod):
            raise InputError(
                f"{type(method).__name__} does not search parameters. Use geoinv.invert."
            )
        self.space, self.method, self.device = space, method, resolve_device(device)
        self._constraints, self._seed = (
            whole_number("constraints", constraints, 0),
            whole_number("seed", seed, 0),
        )
        method.check(space, fitted=observations is not None, constraints=constraints)
        self._errors = None if observations is None else observations.error_model(self.device)
        self._batch = method.batch or whole_number("workers", workers)
        self.identity = {
            "method": type(method).__name__,
            "space": repr([space.names, [(s.low, s.high, s.bins) for s in space.sides]]),
            "seed": seed,
            **asdict(method),
        }
        nothing = torch.zeros(0, len(space), dtype=torch.float64, device=self.device)
        self._state = SearchState(units=nothing, pending=nothing, memory={}, polish={})

    @property
    def state(self) -> State:
        """As it is stored."""
        return stored(self._state)

    @state.setter
    def state(self, plain: State) -> None:
        self._state = restored(SearchState, plain)

    @property
    def trials(self) -> Trials:
        if self._state.outputs is None:
            raise RunError("No run has succeeded.")
        return self._trials(self._state.units, self._state.outputs)

    def _trials(self, units: Tensor, outputs: Tensor) -> Trials:
        own, constraints = outputs.tensor_split([outputs.shape[1] - self._constraints], dim=1)
        own = own if self._errors is None else self._errors.residuals(own)
        return Trials(self.space, units, own, constraints, self._errors is not None)

    def _proposed(self) -> SearchState:
        state, method = self._state, self.method
        done = len(state.units)
        left, rng = method.runs - done, random.generator(self._seed, "proposal", done)
        if left <= 0:
            return state
        if not done:
            return replace(
                state, pending=self._distinct(method.first_design(self.space, self._seed))[:left]
            )
        trials, local = self.trials, method.local
        polish, points = method.polishing_runs(), state.pending
        if trials.ran.sum() >= (1 if local else _FEWEST_TO_FIT):
            if left <= polish:
                points, memory = _proposal(
                    LevenbergMarquardt(), trials, state.polish, self._batch, rng
                )
                return replace(state, polish=memory, pending=points[:left])
            points, memory = _proposal(method, trials, state.memory, self._batch, rng)
            state = replace(state, memory=memory)
            if local:
                return replace(state, pending=points[:left])
        if not len(points):
            points = trials.promising(
                self._distinct(points.new_tensor(rng.random((1000, len(self.space)))))
            )
            points = points[: self._batch]
        return replace(state, pending=points[: left - polish if left > polish else left])

    def _distinct(self, points: Tensor) -> Tensor:
        points = self.space.snap(points.to(self.device))
        first = {tuple(row): k for k, row in reversed(list(enumerate(points.tolist())))}
        return points[sorted(first.values())]

    def ask(self) -> Tensor:
        """Values `(member, parameter)` to run. They are given again until they have been told."""
        if not len(self._state.pending):
            self._state = self._proposed()
        return self.space.values(self._state.pending)

    @property
    def done(self) -> bool:
        """The budget is spent, or the method has nothing left to try."""
        return not len(self.ask())

    def tell(self, values: Any, outputs: Any) -> None:
        """Any of the asked points, or others. Outputs that are not finite mark a failed run."""
        units, state = self.space.units(values, self.device), self._state
        outputs = as_tensor(outputs, self.device).double()
        outputs = outputs[:, None] if outputs.ndim == 1 else outputs
        width = outputs.shape[-1] if outputs.ndim and self._errors is None else None
        width = width if state.outputs is None else state.outputs.shape[1]
        if self._errors is not None:
            width = len(self._errors.value) + self._constraints
        if outputs.shape != (len(units), width) or outputs.shape[1] <= self._constraints:
            raise InputError(
                f"The outputs have shape {(*outputs.shape,)}, for {len(units)} points. Each "
                "needs its cost or one prediction an observation, and then "
                f"{self._constraints} constraints."
            )
        outputs, pending = (
            outputs.masked_fill(~outputs.isfinite().all(1, keepdim=True), torch.nan),
            state.pending,
        )
        for unit in units:
            # Values that went through a text file have lost digits.
            gaps = (pending - unit).abs().amax(1)
            if len(gaps) and gaps.min() < 1e-4:
                row = int(gaps.argmin())
                unit.copy_(pending[row])
                pending = torch.cat([pending[:row], pending[row + 1 :]])
        outputs = outputs if state.outputs is None else torch.cat([state.outputs, outputs])
        self._state = replace(
            state, units=torch.cat([state.units, units]), outputs=outputs, pending=pending
        )

    def cost_of(self, outputs: Tensor) -> Tensor:
        return self._trials(outputs[:, :0], outputs.double().reshape(len(outputs), -1)).costs

    @property
    def best(self) -> tuple[dict[str, Any], float]:
        """The best run's parameters by name, and its cost."""
        if not (trials := self.trials).ran.any():
            raise RunError("No run has succeeded.")
        values = self.space.values(trials.units[trials.best])
        return self.space.named(values), float(trials.costs[trials.best])

    def save(self, path: str | Path) -> None:
        write_state(
            Path(path), "search", FORMAT_VERSION, {"identity": self.identity, "state": self.state}
        )

    def load(self, path: str | Path) -> None:
        """Continue from what a search with the same space, method and seed saved."""
        saved = read_state(Path(path), "search", FORMAT_VERSION, self.device)
        check_identity(f"The search in {path}", saved["identity"], self.identity)
        self.state = saved["state"]
