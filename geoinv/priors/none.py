"""A stand-in for the geology, in a problem whose only unknowns are parameters.

Every problem needs a prior that draws fields. This one always draws the same field, and its latent,
the vector of unknowns that inversion methods adjust, has no entries.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import number
from geoinv.core.grid import Grid
from geoinv.roles.prior import DeclaredPrior
from geoinv.runtime.devices import resolve_device


class NoGeology(DeclaredPrior):
    """The prior of a problem whose only unknowns are parameters.

    Every member is the same field: `value`, and NaN outside `mask`. Its latent is empty.
    """

    grid: Grid
    constant = True
    independent_latent = True
    thread_safe = True

    def __init__(
        self, grid: Grid, mask: Any = None, device: torch.device | str = "auto", value: float = 0.0
    ) -> None:
        self.grid = grid
        self.device = resolve_device(device)
        field = np.where(grid.mask("mask", mask), number("value", value), np.nan)
        self._field = torch.tensor(field, device=self.device)
        self.latent_positions = self._field.new_empty(0, 3)

    def sample(self, keys: Tensor) -> Tensor:
        """Return a copy of the field for each key, `(member, z, y, x)`."""
        return self._field.repeat(len(keys), 1, 1, 1)

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Return an empty latent for each key, `(member, 0)`."""
        return self._field.new_empty(len(keys), 0)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Return the same fields as `sample`, since the latent is empty."""
        return self.sample(keys)
