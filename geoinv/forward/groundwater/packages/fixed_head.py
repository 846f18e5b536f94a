"""Heads that are held at a given level, as by MODFLOW's CHD package."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from geoinv.forward.groundwater.packages.base import Columns, Package, Term


class FixedHeadTerm(Term):
    """Each row holds its node at `stage` times `multiplier`, in m.

    It has no law of flow: it gives whatever leaves its cells through their faces. Other boundaries
    in those cells do nothing.
    """

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        return [columns["stage"] * columns["multiplier"]]


def fixed_head_package(heads: np.ndarray) -> Package | None:
    """Return the package for heads `(z, y, x)` that are NaN where free, or None if all are."""
    cells = np.flatnonzero(~np.isnan(heads))
    if not len(cells):
        return None
    term = FixedHeadTerm(cells, {"stage": heads.flat[cells], "multiplier": 1.0})
    return Package("fixed_head", [term])
