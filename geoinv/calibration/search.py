"""Drive any search method by ask and tell, which leaves the model's runs to the caller.

The caller sees parameters in their real values. Inside, they are `units`: points on the unit cube,
with each parameter's range mapped to 0–1. A search runs the method's first design, then its
proposals, and at the end perhaps a polish by Levenberg–Marquardt. Its whole state can be saved.
"""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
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

FORMAT_VERSION = 1  # Of a saved search.
_FEWEST_TO_FIT = 4  # With fewer successful runs, random points stand in for a surrogate's.
_RANDOM_CANDIDATES = 1000
_SAME_POINT = 1e-4  # A told point this close to an asked one, along every axis, is that point.


@dataclass(frozen=True, kw_only=True)
class SearchState:
    """Everything that a search needs in order to go on.

    Attributes:
        units: the points that have been told, `(run, parameter)`.
        pending: the points that have been asked for and not yet told, `(point, parameter)`.
        memory: what the method remembers, in its stored form.
        polish: the same for the last descent by Levenberg–Marquardt.
        outputs: the model's outputs and constraints, `(run, output)`, once any have been told.
    """

    units: Tensor
    pending: Tensor
    memory: State
    polish: State
    outputs: Tensor | None = None


def _propose(
    method: SearchMethod, trials: Trials, stored_memory: State, count: int, rng: np.random.Generator
) -> tuple[Tensor, State]:
    """Call the method's `propose`, converting its memory from and to the stored form."""
    memory = None
    if stored_memory or method.memory_type is dict:
        memory = restored(method.memory_type, stored_memory)
    points, memory = method.propose(trials, memory, count, rng)
    return points, stored(memory) or {}


class Search:
    """`ask` for points, run them in any way, and `tell` their outputs, until `done`.

    Args:
        space: the parameters and their ranges.
        method: such as `DYCORS()`.
        observations: if given, a run's outputs are one prediction for each, and its cost is the
            sum of their squared, whitened residuals. Otherwise its output is the cost itself.
        constraints: how many further outputs follow, each of which must be 0 or less.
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
        self.space = space
        self.method = method
        self.device = resolve_device(device)
        self._constraints = whole_number("constraints", constraints, 0)
        self._seed = whole_number("seed", seed, 0)
        method.check(space, fitted=observations is not None, constraints=constraints)
        self._errors = None if observations is None else observations.error_model(self.device)
        self._batch = method.batch or whole_number("workers", workers)
        bounds = [(side.low, side.high, side.bins) for side in space.sides]
        # A saved search can only be loaded into one with the same identity.
        self.identity = {
            "method": type(method).__name__,
            "space": repr([space.names, bounds]),
            "seed": seed,
            **asdict(method),
        }
        no_points = torch.zeros(0, len(space), dtype=torch.float64, device=self.device)
        self._state = SearchState(units=no_points, pending=no_points, memory={}, polish={})

    @property
    def state(self) -> State:
        """The `SearchState` as a plain dictionary, which is how it is stored."""
        return stored(self._state)

    @state.setter
    def state(self, stored_state: State) -> None:
        self._state = restored(SearchState, stored_state)

    @property
    def trials(self) -> Trials:
        """The runs that have been told, with their costs."""
        if self._state.outputs is None:
            raise RunError("No run has succeeded.")
        return self._as_trials(self._state.units, self._state.outputs)

    def _as_trials(self, units: Tensor, outputs: Tensor) -> Trials:
        """Split the constraints off the outputs, and turn any predictions into residuals."""
        values, constraints = outputs.tensor_split([outputs.shape[1] - self._constraints], dim=1)
        if self._errors is not None:
            values = self._errors.residuals(values)
        return Trials(self.space, units, values, constraints, fitted=self._errors is not None)

    def _with_next_batch(self) -> SearchState:
        """Return the state with new pending points, or with none if the search is over."""
        state = self._state
        method = self.method
        runs_done = len(state.units)
        runs_left = method.runs - runs_done
        if runs_left <= 0:
            return state
        if not runs_done:
            design = self._distinct(method.first_design(self.space, self._seed))
            return replace(state, pending=design[:runs_left])
        rng = random.generator(self._seed, "proposal", runs_done)
        trials = self.trials
        polishing_runs = method.polishing_runs()
        points = state.pending
        if trials.ran.sum() >= (1 if method.local else _FEWEST_TO_FIT):
            if runs_left <= polishing_runs:
                points, memory = _propose(
                    LevenbergMarquardt(), trials, state.polish, self._batch, rng
                )
                return replace(state, polish=memory, pending=points[:runs_left])
            points, memory = _propose(method, trials, state.memory, self._batch, rng)
            state = replace(state, memory=memory)
            if method.local:
                return replace(state, pending=points[:runs_left])
        if not len(points):
            anywhere = points.new_tensor(rng.random((_RANDOM_CANDIDATES, len(self.space))))
            points = trials.worth_running(self._distinct(anywhere))[: self._batch]
        if runs_left > polishing_runs:
            runs_left -= polishing_runs
        return replace(state, pending=points[:runs_left])

    def _distinct(self, points: Tensor) -> Tensor:
        """Move the points to the middles of any discrete bins, and drop those that then repeat."""
        points = self.space.snap(points.to(self.device))
        first_row: dict[tuple[float, ...], int] = {}
        for row, point in enumerate(points.tolist()):
            first_row.setdefault(tuple(point), row)
        return points[list(first_row.values())]

    def ask(self) -> Tensor:
        """Return the values `(member, parameter)` to run. They come again until they are told."""
        if not len(self._state.pending):
            self._state = self._with_next_batch()
        return self.space.values(self._state.pending)

    @property
    def done(self) -> bool:
        """Whether the budget is spent, or the method has nothing left to try."""
        return not len(self.ask())

    def _checked_outputs(self, outputs: Any, point_count: int) -> Tensor:
        """Return the outputs as float64 `(point, output)`, with all those of a failed run NaN."""
        outputs = as_tensor(outputs, self.device).double()
        if outputs.ndim == 1:
            outputs = outputs[:, None]
        width: int | None
        if self._errors is not None:
            width = len(self._errors.value) + self._constraints
        elif self._state.outputs is not None:
            width = self._state.outputs.shape[1]
        else:
            width = outputs.shape[-1] if outputs.ndim else None
        if outputs.shape != (point_count, width) or outputs.shape[1] <= self._constraints:
            raise InputError(
                f"The outputs have shape {(*outputs.shape,)}, for {point_count} points. Each "
                "needs its cost or one prediction an observation, and then "
                f"{self._constraints} constraints."
            )
        failed = ~outputs.isfinite().all(1, keepdim=True)
        return outputs.masked_fill(failed, torch.nan)

    def tell(self, values: Any, outputs: Any) -> None:
        """Record the `outputs` `(member, output)` of runs at the `values` `(member, parameter)`.

        These may be any of the asked points, or others. Outputs that are not finite mark a failed
        run.
        """
        state = self._state
        units = self.space.units(values, self.device)
        outputs = self._checked_outputs(outputs, len(units))
        pending = state.pending
        for point in units:
            # Values that went through a text file have lost digits, which are put back here.
            distances = (pending - point).abs().amax(1)
            if len(distances) and distances.min() < _SAME_POINT:
                row = int(distances.argmin())
                point.copy_(pending[row])
                pending = torch.cat([pending[:row], pending[row + 1 :]])
        if state.outputs is not None:
            outputs = torch.cat([state.outputs, outputs])
        self._state = replace(
            state, units=torch.cat([state.units, units]), outputs=outputs, pending=pending
        )

    def cost_of(self, outputs: Tensor) -> Tensor:
        """Return the costs `(run,)` that these outputs would have, without recording them."""
        no_units = outputs[:, :0]
        return self._as_trials(no_units, outputs.double().reshape(len(outputs), -1)).costs

    @property
    def best(self) -> tuple[dict[str, Any], float]:
        """The best run's parameters by name, and its cost."""
        trials = self.trials
        if not trials.ran.any():
            raise RunError("No run has succeeded.")
        values = self.space.values(trials.units[trials.best])
        return self.space.named(values), float(trials.costs[trials.best])

    def save(self, path: str | Path) -> None:
        """Write the search's state to a file, from which `load` continues."""
        contents = {"identity": self.identity, "state": self.state}
        write_state(Path(path), "search", FORMAT_VERSION, contents)

    def load(self, path: str | Path) -> None:
        """Continue from what a search with the same space, method and seed saved."""
        saved = read_state(Path(path), "search", FORMAT_VERSION, self.device)
        check_identity(f"The search in {path}", saved["identity"], self.identity)
        self.state = saved["state"]
