"""Hold the model runs of a calibration, and define what every search method must provide.

A search works on the unit cube: each parameter's range is mapped to 0–1, and points in those
coordinates are called `units`. A discrete parameter divides its side into equal bins. Distances
are measured between `features`, which are the units except that all the choices of a categorical
parameter lie equally far apart.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import PairingError
from geoinv.core.settings import Key, checked
from geoinv.roles.space import Space
from geoinv.surrogates.designs import latin_hypercube
from geoinv.surrogates.process import squared_distances

Proposal = tuple[Tensor, Any]
"""Points on the unit cube, and what the method remembers until it proposes again."""


@dataclass(frozen=True)
class Trials:
    """The runs of the model so far. A failed run has NaN for its outputs and constraints.

    Attributes:
        space: the parameters and their ranges.
        units: the points that were run, `(run, parameter)`.
        outputs: `(run, output)`. If `fitted`, the residuals in units of the observations' errors
            (whitened); otherwise the model's outputs, of which the first is the cost.
        constraints: `(run, constraint)`; each must be 0 or less.
        fitted: whether the model is being fitted to observations.
    """

    space: Space
    units: Tensor
    outputs: Tensor
    constraints: Tensor
    fitted: bool

    def __len__(self) -> int:
        return len(self.units)

    @cached_property
    def ran(self) -> Tensor:
        """Whether each run succeeded, `(run,)`."""
        return ~self.outputs[:, 0].isnan()

    @cached_property
    def costs(self) -> Tensor:
        """The value to minimise, `(run,)`: the residuals' sum of squares, or the model's cost."""
        return self.outputs.square().sum(1) if self.fitted else self.outputs[:, 0]

    @cached_property
    def violations(self) -> Tensor:
        """The total by which each run exceeds its constraints, `(run,)`; infinite if it failed."""
        return torch.where(self.ran, self.constraints.clamp_min(0).sum(1), torch.inf)

    @cached_property
    def order(self) -> Tensor:
        """The runs' indices, best first: by violation of the constraints, and then by cost."""
        by_cost = self.costs.nan_to_num(torch.inf).argsort(stable=True)
        return by_cost[self.violations[by_cost].argsort(stable=True)]

    @property
    def best(self) -> int:
        """The index of the best run."""
        return int(self.order[0])

    @cached_property
    def features(self) -> Tensor:
        """The runs' coordinates for distances and surrogates, `(run, feature)`."""
        return self.space.features(self.units)

    def residual_components(self, most: int) -> Tensor:
        """Return the successful runs' residuals, compressed to at `most` so many columns.

        The columns are principal components, and the last is the norm of what those leave, so that
        each run keeps its sum of squares. Residuals that are few enough are returned as they are.
        """
        residuals = self.outputs[self.ran]
        if residuals.shape[1] <= most:
            return residuals
        # Runs count alike in choosing the directions, so that the bad ones do not set them all.
        normalised = torch.nn.functional.normalize(residuals)
        directions = torch.linalg.svd(normalised, full_matrices=False).Vh
        components = residuals @ directions[: most - 1].T
        remainder = (residuals.square().sum(1) - components.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([components, remainder[:, None]], dim=1)

    def worth_running(self, units: Tensor, least_distance: float = 1e-5) -> Tensor:
        """Return those of the points that do not repeat a run.

        Points whose nearest run failed are dropped too, unless that would leave none.
        """
        squared, nearest_run = squared_distances(self.space.features(units), self.features).min(1)
        is_new = squared > least_distance**2
        is_safe = is_new & self.ran[nearest_run]
        return units[is_safe if is_safe.any() else is_new]


@checked
@dataclass(frozen=True)
class SearchMethod:
    """The base of all search methods, which give a `first_design` and then `propose` more points.

    A method holds only settings. What it must remember between proposals is its memory, which the
    caller stores and hands back, so that a search can be saved and resumed.

    Attributes:
        takes_constraints: whether it can honour constraints.
        local: whether it needs only one run to start from, and ends once it proposes nothing.
        memory_type: the type of its memory: a frozen dataclass, for which the memory is None at
            first, or `dict`, for which it is empty at first.
    """

    runs: Annotated[int, Key("The runs of the model, in all.", least=2)] = 300
    batch: Annotated[
        int | None,
        Key(
            "How many runs are proposed at once. Null proposes one for each of the executor's "
            "workers. SO-MI proposes at least 4, and pattern search 2.",
            least=1,
        ),
    ] = None
    initial: Annotated[
        int | None,
        Key(
            "The runs in the first Latin hypercube. For d parameters, null means 2 (d + 1) for "
            "DYCORS and SO-MI and 10 d for the emulators, within the budget; Levenberg–Marquardt "
            "then starts from the middle.",
            least=1,
        ),
    ] = None

    takes_constraints: ClassVar[bool] = False
    local: ClassVar[bool] = False
    memory_type: ClassVar[Any] = dict

    def polishing_runs(self) -> int:
        """Return how many of the runs are left for a last descent by Levenberg–Marquardt."""
        return 0

    def check(self, space: Space, *, fitted: bool, constraints: int) -> None:
        """Raise `PairingError` if the method does not suit the problem.

        `fitted` says whether there are observations, and `constraints` counts the constraints.
        """
        if constraints and not self.takes_constraints:
            raise PairingError(f"{type(self).__name__} takes no constraints. Use SO-MI or DYCORS.")

    def first_design(self, space: Space, seed: int) -> Tensor:
        """Return the first points to run, `(run, parameter)`: by default a Latin hypercube."""
        count = self.initial or max(4, min(10 * len(space), self.runs // 3))
        return latin_hypercube(count, len(space), seed=seed)

    def propose(
        self, trials: Trials, memory: Any, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Return about `count` new points, and a new memory. The old one must be left unchanged."""
        raise NotImplementedError


@dataclass(frozen=True)
class SurrogateMethod(SearchMethod):
    """A search that runs the points favoured by a surrogate: a cheap imitation of the model."""

    residuals: Annotated[
        bool,
        Key("Where there are observations, emulate each residual and not their sum of squares."),
    ] = True
    polish: Annotated[
        int,
        Key(
            "How many of the runs are kept for a last Levenberg–Marquardt from the best point.",
            least=0,
        ),
    ] = 0

    def __post_init__(self) -> None:
        if self.polish >= self.runs:
            raise PairingError(f"polish={self.polish} leaves none of the {self.runs} runs.")

    def polishing_runs(self) -> int:
        return self.polish

    def check(self, space: Space, *, fitted: bool, constraints: int) -> None:
        """Also refuse a `polish` for a problem that Levenberg–Marquardt cannot take."""
        super().check(space, fitted=fitted, constraints=constraints)
        all_discrete = space.size < np.inf
        if self.polish and (constraints or not fitted or all_discrete):
            raise PairingError(
                "polish needs observations, a continuous parameter and no constraints."
            )
