"""Faults and walls, as in MODFLOW's HFB package.

A barrier brings no water. It adds a resistance to the faces that it cuts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.settings import Key, checked
from geoinv.forward.groundwater.grid_mesh import GridMesh, checked_path
from geoinv.forward.groundwater.packages.base import Scale, parameter_name
from geoinv.forward.groundwater.packages.bed import Course


class BarredFaces(NamedTuple):
    """The faces that one barrier cuts.

    Attributes:
        leakance: on each face, in 1/s. One that is not positive is minus a factor on the face's
            conductance, as in MODFLOW.
        scale: the parameter that multiplies them, if there is one.
    """

    faces: np.ndarray
    leakance: np.ndarray
    scale: Scale | None = None


@checked
@dataclass(frozen=True)
class Barrier:
    """A thin fault or wall along a path, which hinders the flow across it."""

    path: Course
    leakance: Annotated[
        float, Key("Its conductivity over its thickness; 0 is tight.", "1/s", least=0)
    ]
    layers: Annotated[
        Sequence[int] | None, Key("Those that it cuts, with 1 at the top. Null is all.", least=1)
    ] = None
    uncertainty: Annotated[
        float | None, Key("95% of the prior is within this factor of the leakance.", least=1)
    ] = None

    def barred_faces(self, name: str, mesh: GridMesh) -> BarredFaces:
        """Return the faces of a mesh that the barrier cuts."""
        key = f"barriers.{name}"
        layers = None if self.layers is None else list(self.layers)
        if max(layers or [1]) > mesh.grid.nz:
            raise InputError(f"{key}.layers: the grid has only {mesh.grid.nz}.")
        faces = mesh.faces_across(checked_path(key, self.path), layers)
        if not len(faces):
            raise InputError(f"{key} passes between no two active cells. Check its path.")
        if self.uncertainty and not self.leakance:
            raise InputError(f"{key} is tight, so no factor changes it. Give it a leakance.")
        scale = Scale(parameter_name("boundary", name, "leakance"), self.uncertainty)
        return BarredFaces(faces, np.full(len(faces), float(self.leakance)), scale)
