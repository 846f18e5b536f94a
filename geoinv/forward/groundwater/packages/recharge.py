"""Recharge over an area, as in MODFLOW's RCH package."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.forward.groundwater.grid_mesh import GridMesh
from geoinv.forward.groundwater.packages.base import Columns, Package, RateTerm, Scale


class RechargeTerm(RateTerm):
    """Each row brings `recharge`, in m/s, onto the area `multiplier`, in m²."""

    def coefficients(self, columns: Columns) -> Sequence[Tensor]:
        return [columns["recharge"] * columns["multiplier"]]


def recharge_package(
    mesh: GridMesh, rates: np.ndarray, uncertainty: float | None
) -> Package | None:
    """Return the package for rates `(z, y, x)` in m/s, or None if all are zero.

    The parameter `recharge_factor` multiplies them, and has that `uncertainty`.
    """
    cells = np.flatnonzero(rates)
    if not len(cells):
        if uncertainty:
            raise InputError("recharge_uncertainty needs a recharge. Give one, or remove it.")
        return None
    term = RechargeTerm(
        cells,
        {"recharge": rates.flat[cells], "multiplier": mesh.areas(cells)},
        scales={"recharge": Scale("recharge_factor", uncertainty)},
    )
    return Package("recharge", [term])
