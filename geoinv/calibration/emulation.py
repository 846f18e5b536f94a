"""Choose the model runs that an emulator is fitted to.

An emulator is a Gaussian process that predicts the model's outputs, with their uncertainty. The
runs are either one Latin hypercube, or are added by active learning: where the emulator's variance
is largest (ALM, after MacKay), or where they lower its mean variance most (ALC, after Cohn).
Points lie on the unit cube, with each parameter's range mapped to 0–1.
"""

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

MOST_SEPARATE_OUTPUTS = 4  # More outputs than this share one set of correlation lengths.
_CANDIDATES = 1000  # Random points, among which the next runs are chosen.
_REFERENCE_POINTS = 500  # Random points, over which ALC averages the variance.


def _best_spread_out(
    features: Tensor, worth: Tensor, run_features: Tensor, count: int
) -> list[int]:
    """Return the indices of up to `count` candidates of high `worth` that do not crowd together."""
    # A chosen point will explain its surroundings, as far out as the runs lie apart.
    reach = torch.cdist(features, run_features).amin(1).mean()
    chosen: list[int] = []
    while len(chosen) < count and worth.max() > 0:
        chosen.append(int(worth.argmax()))
        scaled_distances = (features - features[chosen[-1]]).norm(dim=1) / (2 * reach)
        unexplained_share = -torch.expm1(-scaled_distances.square())
        worth = worth * unexplained_share
    return chosen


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
        """Return a Latin hypercube: a small one for active learning, or else of all the runs."""
        if self.design in ("alm", "alc"):
            return super().first_design(space, seed)
        return latin_hypercube(self.runs, len(space), self.design, seed=seed)

    def targets(self, trials: Trials) -> Tensor:
        """Return the values to emulate, `(run, output)`.

        With `target="predictions"` they are still residuals, in units of the observations' errors.
        """
        if trials.fitted and self.target == "cost":
            return trials.costs.clamp_min(1e-300).log10()[:, None]
        return trials.outputs

    def propose(
        self, trials: Trials, memory: LastFit | None, count: int, rng: np.random.Generator
    ) -> Proposal:
        """Refit the emulator, and return the random candidates that would teach it most."""
        space = trials.space
        outputs = self.targets(trials)[trials.ran]
        emulator, memory = fit_emulator(
            self.emulator,
            self.kernel,
            trials.features[trials.ran],
            outputs,
            memory,
            seed=int(rng.integers(2**31)),
            shared=outputs.shape[1] > MOST_SEPARATE_OUTPUTS,
        )
        uniform = rng.random((_CANDIDATES + _REFERENCE_POINTS, len(space)))
        random_points = space.snap(outputs.new_tensor(uniform))
        candidates = trials.worth_running(random_points[:_CANDIDATES])
        if not len(candidates):
            return candidates, memory
        features = space.features(candidates)
        if self.design == "alc":
            reference = space.features(random_points[_CANDIDATES:])
            worth = emulator.variance_reduction(features, reference)
        else:
            relative_std = emulator.predict(features).std / outputs.std(0).clamp_min(1e-300)
            worth = relative_std.square().sum(1)
        return candidates[_best_spread_out(features, worth, trials.features, count)], memory
