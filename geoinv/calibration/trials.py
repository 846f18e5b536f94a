"""The runs so far, and the settings that every search has."""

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
    """Each array has the runs first, and is NaN for a failed one.

    Attributes:
        outputs: whitened residuals if `fitted`, and otherwise the model's own.
        constraints: each must be 0 or less.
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
        return ~self.outputs[:, 0].isnan()

    @cached_property
    def costs(self) -> Tensor:
        return self.outputs.square().sum(1) if self.fitted else self.outputs[:, 0]

    @cached_property
    def violations(self) -> Tensor:
        return torch.where(self.ran, self.constraints.clamp_min(0).sum(1), torch.inf)

    @cached_property
    def order(self) -> Tensor:
        """Best first: by violation of the constraints, and then by cost."""
        order = self.costs.nan_to_num(torch.inf).argsort(stable=True)
        return order[self.violations[order].argsort(stable=True)]

    @property
    def best(self) -> int:
        return int(self.order[0])

    @cached_property
    def features(self) -> Tensor:
        return self.space.features(self.units)

    def residual_components(self, most: int) -> Tensor:
        """Of the runs that did not fail. The last column is the size of what the others leave."""
        residuals = self.outputs[self.ran]
        if residuals.shape[1] <= most:
            return residuals
        # Runs count alike in choosing the directions, so that the bad ones do not set them all.
        directions = torch.linalg.svd(
            torch.nn.functional.normalize(residuals), full_matrices=False
        ).Vh
        components = residuals @ directions[: most - 1].T
        rest = (residuals.square().sum(1) - components.square().sum(1)).clamp_min(0).sqrt()
        return torch.cat([components, rest[:, None]], dim=1)

    def promising(self, units: Tensor, least: float = 1e-5) -> Tensor:
        """Those that repeat no run and, if any such remain, are not nearest to a failed one."""
        nearest, run = squared_distances(self.space.features(units), self.features).min(1)
        fresh = nearest > least**2
        safe = fresh & self.ran[run]
        return units[safe if safe.any() else fresh]


@checked
@dataclass(frozen=True)
class SearchMethod:
    """The role of a search: `first_design` and `propose`.

    Attributes:
        memory_type: of what it remembers: a frozen dataclass, which is None at first, or a
            dictionary, which is empty at first.
        local: it needs only one run to start from, and ends once it proposes nothing.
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
        """How many of the runs it leaves to Levenberg–Marquardt."""
        return 0

    def check(self, space: Space, *, fitted: bool, constraints: int) -> None:
        if constraints and not self.takes_constraints:
            raise PairingError(f"{type(self).__name__} takes no constraints. Use SO-MI or DYCORS.")

    def first_design(self, space: Space, seed: int) -> Tensor:
        count = self.initial or max(4, min(10 * len(space), self.runs // 3))
        return latin_hypercube(count, len(space), seed=seed)

    def propose(
        self, trials: Trials, memory: Any, count: int, rng: np.random.Generator
    ) -> Proposal:
        """About `count` points; `memory` must be left unchanged."""
        raise NotImplementedError


@dataclass(frozen=True)
class SurrogateMethod(SearchMethod):
    """A search that runs what a cheap imitation of the model favours."""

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
        super().check(space, fitted=fitted, constraints=constraints)
        if self.polish and (constraints or not fitted or space.size < np.inf):
            raise PairingError(
                "polish needs observations, a continuous parameter and no constraints."
            )
