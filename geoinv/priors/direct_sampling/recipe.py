"""From a prior's checked arguments to the parts that simulate."""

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


class Parts(NamedTuple):
    simulator: PyramidSimulator
    latent: PyramidLatent
    blocks: Blocks


@dataclass(frozen=True)
class Recipe:
    """Most attributes are arguments of `PyramidSimulator`.

    Attributes:
        target: what `facies_target` gives.
        histogram: whether a continuous variable is stretched to the image's.
        first_layout: what the first releases made of the same arguments.
    """

    simulated: list[Coding]
    auxiliary: list[tuple[Coding, Tensor]]
    hard: list[Tensor | None]
    active: np.ndarray
    zones: np.ndarray | None
    layout: PyramidLayout
    first_layout: PyramidLayout
    neighbours: int
    backend: str
    latent_fraction: float
    target: np.ndarray | None
    histogram: bool

    def as_first_released(self) -> "Recipe":
        return replace(self, layout=self.first_layout, histogram=False)

    def _ingredients(self) -> list[Any]:
        codings = [*self.simulated, *(coding for coding, _ in self.auxiliary)]
        tensors = [*(own.image for own in codings), *(values for _, values in self.auxiliary)]
        return [
            *(own.cpu().numpy() for own in tensors),
            self.active,
            self.zones,
            self.layout,
            [(own.codes, own.threshold, own.weight) for own in codings],
            self.neighbours,
            torch.__version__,
            tensors[0].device.type,
        ]

    def parts(self) -> Parts:
        like = self.simulated[0].image
        simulator = PyramidSimulator(
            [copy.copy(coding) for coding in self.simulated],
            self.auxiliary,
            torch.tensor(self.active, device=like.device),
            None if self.zones is None else like.new_tensor(self.zones),
            self.layout,
            self.neighbours,
            self.backend,
        )
        if self.histogram:
            match_histogram(simulator, self._ingredients())
        elif self.target is not None:
            pilot = Pilot(simulator, self._ingredients())
            (pilot.reach if self.target.ndim == 1 else pilot.follow)(like.new_tensor(self.target))
        latent = PyramidLatent(simulator, self.latent_fraction)
        return Parts(simulator, latent, Blocks(simulator, self.hard))
