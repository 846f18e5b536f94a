"""Building the objects that do Direct Sampling's work, from the prior's checked arguments.

The prior keeps its recipe, because it may have to build them a second time: a run that the first
release began must be resumed with that release's pyramid.
"""

import copy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.priors.direct_sampling.blocks import Blocks
from geoinv.priors.direct_sampling.latent import PyramidLatent
from geoinv.priors.direct_sampling.layout import PyramidLayout
from geoinv.priors.direct_sampling.proportions import Pilot, match_histogram
from geoinv.priors.direct_sampling.simulator import PyramidSimulator
from geoinv.priors.direct_sampling.variables import Coding


class SamplingParts(NamedTuple):
    """The objects that do the work of a `DirectSampling` prior.

    Attributes:
        simulator: draws whole fields, from the pyramid's coarsest level to its finest.
        latent: converts between the coarsest level and the vector that smoothers adjust.
        blocks: draws one block of a field again, given the rest.
    """

    simulator: PyramidSimulator
    latent: PyramidLatent
    blocks: Blocks


@dataclass(frozen=True)
class Recipe:
    """All that is needed to build a prior's `SamplingParts`.

    Attributes:
        simulated: the variables to simulate, the primary one first.
        auxiliary: the variables known everywhere, each with its values on the grid.
        hard: each simulated variable's hard data, `(1, 1, z, y, x)` with NaN elsewhere, or None.
        active: bool `(z, y, x)`, the cells to simulate.
        zones: `(z, y, x)`, which image each cell copies from, or None if there is only one.
        layout: the pyramid's levels, and how each one searches.
        first_release_layout: what the first release made of the same arguments.
        neighbours, backend, latent_fraction: as for `DirectSampling`.
        target_shares: of the facies: `(facies,)`, or `(facies, z, y, x)`. None leaves them free.
        histogram: whether a continuous variable is stretched to the image's histogram.
    """

    simulated: list[Coding]
    auxiliary: list[tuple[Coding, Tensor]]
    hard: list[Tensor | None]
    active: np.ndarray
    zones: np.ndarray | None
    layout: PyramidLayout
    first_release_layout: PyramidLayout
    neighbours: int
    backend: str
    latent_fraction: float
    target_shares: np.ndarray | None
    histogram: bool

    def as_first_released(self) -> "Recipe":
        """Return the recipe with the first release's pyramid, and no matching of the histogram."""
        return replace(self, layout=self.first_release_layout, histogram=False)

    def _cache_ingredients(self) -> list[Any]:
        """Return all that pilot simulations depend on, to cache their results under."""
        codings = self.simulated + [coding for coding, _ in self.auxiliary]
        tensors = [coding.image for coding in codings] + [values for _, values in self.auxiliary]
        return [
            *(tensor.cpu().numpy() for tensor in tensors),
            self.active,
            self.zones,
            self.layout,
            [(coding.codes, coding.threshold, coding.weight) for coding in codings],
            self.neighbours,
            torch.__version__,
            tensors[0].device.type,
        ]

    def build(self) -> SamplingParts:
        """Build the parts, and tune the simulator to any target by pilot simulations."""
        image = self.simulated[0].image
        simulator = PyramidSimulator(
            # Copies, since matching the histogram changes a coding.
            simulated=[copy.copy(coding) for coding in self.simulated],
            auxiliary=self.auxiliary,
            active=torch.tensor(self.active, device=image.device),
            zones=None if self.zones is None else image.new_tensor(self.zones),
            layout=self.layout,
            neighbours=self.neighbours,
            backend=self.backend,
        )
        if self.histogram:
            match_histogram(simulator, self._cache_ingredients())
        elif self.target_shares is not None:
            pilot = Pilot(simulator, self._cache_ingredients())
            target = image.new_tensor(self.target_shares)
            if target.ndim == 1:
                pilot.match_proportions(target)
            else:
                pilot.match_probability_maps(target)
        latent = PyramidLatent(simulator, self.latent_fraction)
        return SamplingParts(simulator, latent, Blocks(simulator, self.hard))
