"""The law that general heads, rivers, drains and evapotranspiration share."""

import torch
from torch import Tensor

from geoinv.forward.groundwater.packages.base import Term

# No head comes near this, in m, so it stands for a range without an end.
_UNBOUNDED = 1e30


class HeadDependentTerm(Term):
    """A conductance times the fall from a level outside to the cell's head.

    The flow stops changing once the head leaves a range. A subclass gives four coefficients: the
    conductance in m²/s, the level, and the lowest and the highest head of that range.
    """

    @staticmethod
    def unbounded(like: Tensor) -> Tensor:
        """Return the highest head of a range that has no upper end."""
        return like.new_full((1, 1), _UNBOUNDED)

    def flow(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        conductance, level, lowest, highest = coefficients
        head = heads[0]
        # At its lowest head a row keeps its derivative, so that a drain can hold the first guess.
        return conductance * (level - torch.where(head < lowest, lowest, head.minimum(highest)))
