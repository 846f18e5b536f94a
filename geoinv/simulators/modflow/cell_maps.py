"""An ensemble's hydraulic properties on a MODFLOW model's cells, for a result file and its maps.

An inversion adjusts a geology on a regular grid, and unknowns such as multipliers. What a modeller
wants to see is the conductivity or storage that these give in each cell of the model. This module
works out the ensemble's mean and spread of those, and gives the cells' outlines (their polygons in
plan view) and the positions of boundaries, from which maps are drawn.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.site import mark_variables
from geoinv.data.observations import Observations
from geoinv.roles.parameters import Parameters
from geoinv.simulators.modflow.cell_arrays import ALONG_Y
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.parsed import ParsedSimulation

# The packages whose cells are marked on a map, by the label of their marks.
_PACKAGES_BY_LABEL = {
    "fixed head": ("chd", "ghb"),
    "rivers and drains": ("riv", "drn", "sfr", "lak"),
    "wells": ("wel", "maw"),
}
# Members are taken in batches of about this many cell values, to limit the memory used.
_VALUES_PER_BATCH = 2**22


def boundary_marks(simulation: ParsedSimulation) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return the x and y of the centres of boundary cells, for each kind that the model has."""
    mesh = simulation.mesh
    marks = {}
    for label, package_kinds in _PACKAGES_BY_LABEL.items():
        outlines = np.unique(mesh.plan[simulation.cells_of(*package_kinds)])
        if len(outlines):
            marks[label] = mesh.centres[outlines, 0], mesh.centres[outlines, 1]
    return marks


def has_real_coordinates(simulation: ParsedSimulation) -> bool:
    """Return whether the geology's grid is in the model's map coordinates.

    It is not if it stands in, cell for cell, for an uneven or rotated model.
    """
    centres = simulation.mesh.centres.T
    return simulation.mesh.is_placed and np.allclose(simulation.placement.on_map(*centres), centres)


class CellMaps:
    """The properties that vary across an ensemble, in the model's active cells in MODFLOW's order.

    Attributes:
        names: the properties to map, which are those that the geology or an unknown sets.
        fields: the parameter names of the unknowns that act on those properties.
        thickness: of each active cell, in m.
        real_coordinates: whether the geology's grid is in the model's map coordinates.
    """

    def __init__(self, inputs: ModelInputs) -> None:
        self._inputs = inputs
        self._simulation = inputs.simulation
        self._cells = np.flatnonzero(inputs.simulation.mesh.active)
        self.thickness = (inputs.simulation.mesh.top - inputs.simulation.mesh.bottom)[self._cells]
        stated = {effect.unknown.input for effect in inputs.effects}
        if inputs.properties:
            stated |= {"conductivity", "specific_storage"}
        self.names = [name for name in inputs.changed if name in stated and name != ALONG_Y]
        self.real_coordinates = has_real_coordinates(inputs.simulation)
        self.fields = [
            effect.name for effect in inputs.effects if effect.unknown.input in self.names
        ]

    def layout(self, observations: Observations) -> dict[str, Any]:
        """Return the cells' geometry and the marks of boundaries and observations, in metres.

        Each is a variable for an xarray dataset: its dimensions and its values.
        """
        mesh, cells = self._simulation.mesh, self._cells
        outlines, outline_of_cell = np.unique(mesh.plan[cells], return_inverse=True)
        marks = boundary_marks(self._simulation)
        marks["observations"] = self._simulation.placement.on_map(observations.x, observations.y)
        return {
            "property": ("property", self.names),
            "cell_layer": ("cell", mesh.layer[cells]),
            "cell_outline": ("cell", outline_of_cell),
            "outline_x": (("outline", "corner"), mesh.corners[outlines, :, 0]),
            "outline_y": (("outline", "corner"), mesh.corners[outlines, :, 1]),
            "cell_top": ("cell", mesh.top[cells]),
            "cell_bottom": ("cell", mesh.bottom[cells]),
            **mark_variables(marks),
        }

    def moments(self, fields: Tensor, parameters: Parameters, weights: Tensor) -> Tensor:
        """Return the mean and standard deviation of each property's log10, `(2, property, cell)`.

        Args:
            fields: the members' geology, `(member, z, y, x)`.
            weights: `(member,)`, which need not add up to 1.
        """
        sums = torch.zeros(2, len(self.names), len(self._cells), dtype=torch.float64, device="cpu")
        batch_size = max(1, _VALUES_PER_BATCH // len(self._cells))
        weights = weights.cpu() / weights.sum().cpu()
        for start in range(0, len(fields), batch_size):
            batch = slice(start, start + batch_size)
            batch_parameters = {name: values[batch] for name, values in parameters.items()}
            properties = self._inputs.cells(fields[batch], batch_parameters)
            in_active_cells = [properties[name].cpu()[:, self._cells] for name in self.names]
            logs = torch.stack(in_active_cells, 1).log10()
            # The axes are m: member, k: first or second power, p: property, c: cell.
            sums += torch.einsum(
                "m,kmpc->kpc", weights[batch].double(), torch.stack([logs, logs**2])
            )
        mean, mean_square = sums
        return torch.stack([mean, (mean_square - mean**2).clamp_min(0).sqrt()])


def cell_maps(inputs: ModelInputs) -> CellMaps | None:
    """Return the maps, or None if no property of cells varies or the cells have no coordinates."""
    maps = CellMaps(inputs)
    return maps if maps.names and inputs.simulation.mesh.is_placed else None
