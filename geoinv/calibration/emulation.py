"""Choosing the runs that an emulator is fitted to."""

from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.calibration.landscape import LastFit, fit_emulator
from geoinv.calibration.trials import Proposal, SearchMethod, Trials
from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.roles.space import Space
from geoinv.surrogates.designs import latin_hypercube

MOST_SEPARATE_OUTPUTS = 4
_CANDIDATES, _REFERENCE = 1000, 500


@checked
@dataclass(frozen=True)
class Emulation(SearchMethod):
    """A design of runs, and the kind of emulator that is fitted to them."""

    runs: Annotated[int, Key("The runs of the model, in all.", least=8)] = 150
    batch: Annotated[
        int | None,
        Key(
            "For `alm` and `alc`, how many runs are added at once. Null adds one for each of the "
            "executor's workers.",
            least=1,
        ),
    ] = None
    initial: Annotated[
        int | None,
        Key(
            "For `alm` and `alc`, the runs in the first Latin hypercube. Null means 10 for each "
            "parameter, within the budget.",
            least=1,
        ),
    ] = None
    design: Annotated[
        Literal["maximin", "symmetric", "alm", "alc"],
        Key(
            "`maximin` and `symmetric` are Latin hypercubes of all the runs. After a first "
            "design, `alm` adds runs where the variance is largest, and `alc` where they lower "
            "its mean most."
        ),
    ] = "maximin"
    emulator: Annotated[
        Literal["gp", "treed"],
        Key("A Gaussian process, or a treed one, which needs `target=cost`."),
    ] = "gp"
    kernel: Annotated[
        Literal["gaussian", "matern"], Key("The emulator's correlation function.")
    ] = "gaussian"
    target: Annotated[
        Literal["cost", "predictions"],
        Key("With observations, what is emulated: the log10 of the cost, or all the predictions."),
    ] = "cost"

    memory_type = LastFit

    def __post_init__(self) -> None:
        if self.emulator == "treed" and self.target != "cost":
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
        self, trials: Trials, memory: LastFit | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        space, outputs = trials.space, self.targets(trials)[trials.ran]
        emulator, memory = fit_emulator(
            self.emulator,
            self.kernel,
            trials.features[trials.ran],
            outputs,
            memory,
            int(rng.integers(2**31)),
            shared=outputs.shape[1] > MOST_SEPARATE_OUTPUTS,
        )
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
