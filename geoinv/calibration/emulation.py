"""Choosing the runs that an emulator is fitted to."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.landscape import fit_emulator
from geoinv.calibration.trials import Proposal, SearchMethod, Trials
from geoinv.core.errors import InputError, one_of, whole_number
from geoinv.core.problem import State
from geoinv.core.space import Space
from geoinv.surrogates.designs import latin_hypercube
from geoinv.surrogates.emulator import check_kernel

MOST_SEPARATE_OUTPUTS = 4
_CANDIDATES, _REFERENCE = 1000, 500


@dataclass(frozen=True)
class Emulation(SearchMethod):
    """
    Attributes:
        design: `maximin` or `symmetric`, all at once. Or, after `initial` maximin runs, `alm` for
            the largest variance and `alc` for the largest fall in the mean variance.
        emulator, kernel: `gp` or `treed`; `gaussian` or `matern`.
        target: with observations, the `cost` (as its log10) or the `predictions`.
    """

    runs: int = 150
    design: str = "maximin"
    emulator: str = "gp"
    kernel: str = "gaussian"
    target: str = "cost"

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number("runs", self.runs, 8)
        one_of("design", self.design, ("maximin", "symmetric", "alm", "alc"))
        one_of("target", self.target, ("cost", "predictions"))
        check_kernel(self.kernel, 2.5)
        if one_of("emulator", self.emulator, ("gp", "treed")) == "treed" and self.target != "cost":
            raise InputError("A treed GP takes one output. Use target=cost, or emulator=gp.")

    def first_design(self, space: Space, seed: int) -> Tensor:
        if self.design in ("alm", "alc"):
            return super().first_design(space, seed)
        return latin_hypercube(self.runs, len(space), self.design, seed=seed)

    def targets(self, trials: Trials) -> Tensor:
        """`(run, output)`; predictions are still whitened residuals."""
        if trials.fitted and self.target == "cost":
            return trials.costs.clamp_min(1e-300).log10()[:, None]
        return trials.outputs

    def propose(
        self, trials: Trials, memory: State, count: int, rng: np.random.Generator
    ) -> Proposal:
        space, outputs = trials.space, self.targets(trials)[trials.ran]
        emulator, memory = fit_emulator(
            self.emulator, self.kernel, trials.features[trials.ran], outputs, memory,
            int(rng.integers(2**31)), shared=outputs.shape[1] > MOST_SEPARATE_OUTPUTS,
        )  # fmt: skip
        drawn = space.snap(outputs.new_tensor(rng.random((_CANDIDATES + _REFERENCE, len(space)))))
        points = trials.promising(drawn[:_CANDIDATES])
        if not len(points):
            return points, memory
        features = space.features(points)
        if self.design == "alc":
            worth = emulator.variance_reduction(features, space.features(drawn[_CANDIDATES:]))
        else:
            worth = (
                (emulator.predict(features).std / outputs.std(0).clamp_min(1e-300)).square().sum(1)
            )
        # A chosen point will explain its surroundings, as far out as the runs lie apart.
        reach, rows = torch.cdist(features, trials.features).amin(1).mean(), list[int]()
        while len(rows) < count and worth.max() > 0:
            rows.append(int(worth.argmax()))
            worth = (
                worth
                * -(-((features - features[rows[-1]]).norm(dim=1) / (2 * reach)).square()).expm1()
            )
        return points[rows], memory
