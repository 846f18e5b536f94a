"""How a solute spreads about the flow, and the planes at which it is watched."""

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
    """Mechanical dispersion and diffusion."""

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
    """From `{name: {"x": 15}}` to `(plane, 2)`: the axis in `(z, y, x)`, and cells along it."""
    if not isinstance(planes, Mapping) or not planes:
        raise InputError(f"planes must be as {{name: {{x: 15}}, ...}}, not {planes!r}.")
    rows = []
    for name, plane in planes.items():
        if not isinstance(plane, Mapping) or len(plane) != 1:
            raise InputError(f"The plane {name} must be as {{x: 15}}, not {plane!r}.")
        ((letter, level),) = plane.items()
        axis = AXES.index(one_of(f"The axis of the plane {name}", letter, AXES))
        first, size = grid.origin[axis], grid.spacing[axis]
        level = number(
            f"{letter} of the plane {name}", level, first, first + size * grid.shape[axis]
        )
        rows.append((axis, (level - first) / size))
    return np.array(rows)
