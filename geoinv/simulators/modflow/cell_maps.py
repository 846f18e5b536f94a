"""An ensemble's properties on the model's own cells, for a result and its maps."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.site import mark_variables
from geoinv.data.observations import Observations
from geoinv.roles.parameters import Parameters
from geoinv.simulators.modflow.cell_arrays import ALONG_Y
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.simulation import Modflow6Simulation

_BOUNDARIES = {
    "fixed head": ("chd", "ghb"),
    "rivers and drains": ("riv", "drn", "sfr", "lak"),
    "wells": ("wel", "maw"),
}
_VALUES_PER_BATCH = 2**22


def boundary_marks(simulation: Modflow6Simulation) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """The x and y of each kind of boundary."""
    mesh = simulation.mesh
    outlines = {
        name: np.unique(mesh.plan[simulation.cells_of(*k)]) for name, k in _BOUNDARIES.items()
    }
    return {
        name: (mesh.centres[own, 0], mesh.centres[own, 1])
        for name, own in outlines.items()
        if len(own)
    }


def has_real_coordinates(simulation: Modflow6Simulation) -> bool:
    """Not so if the geology has the cells of an uneven or rotated model."""
    places = simulation.mesh.centres.T
    return simulation.mesh.is_placed and np.allclose(simulation.placement.on_map(*places), places)


class CellMaps:
    """Of the active cells, in MODFLOW's order."""

    def __init__(self, inputs: ModelInputs) -> None:
        self._inputs, self._simulation = inputs, inputs.simulation
        self._cells = np.flatnonzero(inputs.simulation.mesh.active)
        stated = {effect.unknown.input for effect in inputs.effects}
        stated |= {"conductivity", "specific_storage"} if inputs.properties else set()
        self.names = [name for name in inputs.changed if name in stated and name != ALONG_Y]
        self.real_coordinates = has_real_coordinates(inputs.simulation)
        self.fields = [e.name for e in inputs.effects if e.unknown.input in self.names]

    def layout(self, observations: Observations) -> dict[str, Any]:
        mesh, cells = self._simulation.mesh, self._cells
        outlines, own = np.unique(mesh.plan[cells], return_inverse=True)
        marks = boundary_marks(self._simulation)
        marks["observations"] = self._simulation.placement.on_map(observations.x, observations.y)
        return {
            "property": ("property", self.names),
            "cell_layer": ("cell", mesh.layer[cells]),
            "cell_outline": ("cell", own),
            "outline_x": (("outline", "corner"), mesh.corners[outlines, :, 0]),
            "outline_y": (("outline", "corner"), mesh.corners[outlines, :, 1]),
            "cell_top": ("cell", mesh.top[cells]),
            "cell_bottom": ("cell", mesh.bottom[cells]),
            **mark_variables(marks),
        }

    def moments(self, fields: Tensor, parameters: Parameters, weights: Tensor) -> Tensor:
        """The mean and the standard deviation of log10, `(2, property, cell)`."""
        total = torch.zeros(2, len(self.names), len(self._cells), dtype=torch.float64, device="cpu")
        size, weights = (
            max(1, _VALUES_PER_BATCH // len(self._cells)),
            weights.cpu() / weights.sum().cpu(),
        )
        for start in range(0, len(fields), size):
            part = slice(start, start + size)
            own = self._inputs.cells(fields[part], {n: v[part] for n, v in parameters.items()})
            logs = torch.stack([own[name].cpu()[:, self._cells] for name in self.names], 1).log10()
            total += torch.einsum(
                "m,kmpc->kpc", weights[part].double(), torch.stack([logs, logs**2])
            )
        return torch.stack([total[0], (total[1] - total[0] ** 2).clamp_min(0).sqrt()])


def cell_maps(inputs: ModelInputs) -> CellMaps | None:
    maps = CellMaps(inputs)
    return maps if maps.names and inputs.simulation.mesh.is_placed else None
