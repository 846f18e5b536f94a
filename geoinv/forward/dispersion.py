"""The dispersion of a solute, and the control planes at which its arrival is recorded.

The dispersion coefficient along or across the flow is that direction's dispersivity times the
speed of the water in the pores, plus the coefficient of diffusion. A control plane cuts through the
whole grid at right angles to x, y or z.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from geoinv.core.exceptions import InputError, number, one_of
from geoinv.core.grid import AXES, Grid
from geoinv.core.settings import Key, checked


@checked
@dataclass(frozen=True)
class Dispersion:
    """The coefficients of mechanical dispersion and diffusion, the same in every cell."""

    longitudinal: Annotated[float, Key("The dispersivity along the flow.", "m", least=0)] = 0.0
    transverse: Annotated[
        float,
        Key(
            "The dispersivity across the flow, which is at most the longitudinal one.", "m", least=0
        ),
    ] = 0.0
    diffusion: Annotated[
        float, Key("The coefficient of diffusion in the pores.", "m²/s", least=0)
    ] = 0.0

    def __post_init__(self) -> None:
        number("transverse", self.transverse, 0, self.longitudinal)


def control_planes(grid: Grid, planes: Any) -> np.ndarray:
    """Check control planes given as `{name: {"x": 15}}`, in m, and return them as `(plane, 2)`.

    Each row holds the index of the plane's axis in `(z, y, x)`, and the plane's distance along
    that axis from the grid's origin, in cells.
    """
    if not isinstance(planes, Mapping) or not planes:
        raise InputError(f"planes must be as {{name: {{x: 15}}, ...}}, not {planes!r}.")
    rows = []
    for name, plane in planes.items():
        if not isinstance(plane, Mapping) or len(plane) != 1:
            raise InputError(f"The plane {name} must be as {{x: 15}}, not {plane!r}.")
        ((axis_name, coordinate),) = plane.items()
        axis = AXES.index(one_of(f"The axis of the plane {name}", axis_name, AXES))
        origin = grid.origin[axis]
        cell_width = grid.spacing[axis]
        far_edge = origin + cell_width * grid.shape[axis]
        coordinate = number(f"{axis_name} of the plane {name}", coordinate, origin, far_edge)
        rows.append((axis, (coordinate - origin) / cell_width))
    return np.array(rows)
