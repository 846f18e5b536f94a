"""Which cells give the head at a place, and with which weights."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.observe.sites import Probes
from geoinv.forward.interpolation import neighbour_weights
from geoinv.simulators.modflow.mesh import turned
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.simulation import Modflow6Simulation


class Locator:
    """Interpolates in metres within a layer, and never across a barrier or an inactive cell."""

    def __init__(self, simulation: Modflow6Simulation) -> None:
        self._simulation, self._mesh = simulation, simulation.mesh
        self._wells = set(simulation.cells_of("wel").tolist())

    @cached_property
    def _barriers(self) -> set[frozenset[int]]:
        return {
            frozenset((table.model.cell(row), table.model.cell(row[len(table.model.shape) :])))
            for table in self._simulation.tables("hfb")
            for rows in table.given.values()
            for row in rows.words
        }

    def _joined(self, first: int, second: int) -> bool:
        active = self._mesh.active
        return active[first] and active[second] and frozenset((first, second)) not in self._barriers

    def places(self, data: Observations) -> list[tuple[float, ...]]:
        """The real x, y, z, layer, screen bottom and screen top of each row."""
        simulation, z, layer = self._simulation, data.z, data.layer
        x, y = (
            simulation.placement.on_map(data.x, data.y)
            if self._mesh.is_placed
            else (data.x, data.y)
        )
        if simulation.geology is None and (own := simulation.geometry) and not own.is_regular:
            # `located` has moved them to the middles of the regular grid's layers.
            from_top = own.grid.nz - (z - own.grid.z0) // own.grid.dz
            layer, z = np.where(np.isnan(layer), from_top, layer), z * np.nan
        columns = x, y, z, layer, data.screen_bottom, data.screen_top
        return list(zip(*(own.tolist() for own in columns), strict=True))

    def cells(self, place: Sequence[float], models: Sequence[Model], label: str) -> np.ndarray:
        """The active cell that holds a point, or those that its screen crosses."""
        (x, y, z, layer, low, high), mesh, flows = place, self._mesh, self._simulation.flows
        if np.isnan(x) or np.isnan(y):
            raise InputError(f"{label} needs both x and y.")
        cells = column = mesh.column(x, y, label)
        cells = cells[np.isin(mesh.model[cells], [flows.index(model) for model in models])]
        if not len(cells):
            raise InputError(f"{label} is outside its model. Correct the point or the model.")
        if layer == layer and not len(cells := cells[mesh.layer[cells] == layer]):
            most = mesh.layer[column].max()
            raise InputError(f"{label} is in layer {layer:g}, but the model has {most} there.")
        if z == z:
            cells = mesh.at(cells, z, label + f", in layer {layer:g}," * (layer == layer))
        elif low < high:
            cells = cells[(mesh.top[cells] > low) & (mesh.bottom[cells] < high)]
            if not len(cells):
                raise InputError(f"The screen of {label} is above or below its cells. Correct it.")
        elif low == high:
            cells = mesh.at(cells, low, label)
        if not len(cells := cells[mesh.active[cells]]):
            raise InputError(f"{label} lies in an inactive cell. Move or remove it.")
        overlap = mesh.top[cells].min() - mesh.bottom[cells].max() > 1e-6
        if len(owners := np.unique(mesh.model[cells])) > 1 and (overlap or layer == layer):
            if not self._side_by_side(cells, x, y):
                names = " and ".join(flows[k].name for k in owners)
                raise InputError(f"{label} could be in the models {names}. Add a model column.")
            cells = cells[mesh.model[cells] == owners[0]]
        if len(cells) > 1 and not (z == z or low <= high):
            raise InputError(
                f"{label} has no z, but the model has {len(cells)} layers there. Give its layer, "
                "its elevation z, or its screen_top and screen_bottom."
            )
        return cells if low < high and z != z else cells[:1]

    def _side_by_side(self, cells: np.ndarray, x: float, y: float) -> bool:
        """Whether the point is on the line between two models."""
        mesh = self._mesh
        own = mesh.plan[cells]
        offsets = turned(np.array([x, y]) - mesh.centres[own], -mesh.angle[own])
        on_edge = sum(np.isclose(offsets, ends[own], 0, 1e-6).any(1) for ends in mesh.boxes)
        return bool(np.all(on_edge)) and len(np.unique(mesh.centres[own], axis=0)) > 1

    def _bilinear(
        self, model: Model, cell: int, offset: np.ndarray
    ) -> tuple[list[int], list[float]]:
        """Return four DIS cells and their weights, for a point `offset` from a centre."""
        layers, rows, columns = model.shape
        widths = [
            model.dis.array(name, count) for name, count in (("delc", rows), ("delr", columns))
        ]
        east, north = offset / self._simulation.metres
        barred = {frozenset(end - model.first for end in pair) for pair in self._barriers}
        cells, weights = neighbour_weights(
            [np.ones(layers), *widths],
            self._mesh.active[model.cells],
            np.array([cell - model.first]),
            np.array([[0.0, -north, east]]),
            barred,
        )
        cells, weights = model.first + cells[0, :4], weights[0, :4]
        # The cell diagonally across is reached only through one of the two beside.
        weights[3] *= weights[1:3].any()
        return cells.tolist(), weights.tolist()

    def _barycentric(self, cell: int, point: np.ndarray) -> tuple[list[int], list[float]]:
        """Exact for a plane inside the neighbours' centres, and never beyond their heads."""
        from scipy.optimize import nnls

        mesh = self._mesh
        others = np.unique(mesh.sides[(mesh.sides == cell).any(1)]).tolist()
        cells = [cell, *(other for other in others if other != cell and self._joined(cell, other))]
        offsets = mesh.centres[mesh.plan[cells]] - point
        offsets /= np.abs(offsets).max() or 1
        # Of the weights that reach the point, the last rows choose those of the nearest cells.
        matrix = np.vstack([offsets.T, np.full(len(cells), 100), 1e-4 * (offsets**2).sum(1)])
        return cells, nnls(matrix, np.array([0, 0, 100.0, 0]))[0].tolist()

    def weights(self, cell: int, x: float, y: float) -> tuple[list[int], np.ndarray]:
        mesh, point = self._mesh, np.array([x, y])
        model, outline = self._simulation.flows[mesh.model[cell]], mesh.plan[cell]
        offset = turned(point - mesh.centres[outline], -mesh.angle[outline])
        # The head has a cusp at a well, so a reading in its cell takes that cell alone.
        if cell in self._wells or np.abs(offset).max() < 1e-6:
            return [cell], np.ones(1)
        cells, weights = (
            self._bilinear(model, cell, offset) if model.width else self._barycentric(cell, point)
        )
        own = np.array(weights) + 1e-12 * np.equal(cells, cell)
        return cells, own / own.sum()

    def probes(self, data: Observations, models: dict[int, Sequence[Model]]) -> Probes:
        """Of the rows in `models`, each of which may lie in those flow models."""
        mesh, places, labels = self._mesh, self.places(data), data.labels()
        known: dict[str, list[tuple[list[int], np.ndarray, tuple[float, float]]]] = {}
        found = []
        for row, allowed in models.items():
            x, y, z, _, low, high = place = places[row]
            if (key := repr((place, [model.name for model in allowed]))) not in known:
                known[key] = [
                    (
                        *self.weights(cell, x, y),
                        (max(low, mesh.bottom[cell]), min(high, mesh.top[cell]))
                        if low < high and z != z
                        else (np.nan, np.nan),
                    )
                    for cell in self.cells(place, allowed, labels[row]).tolist()
                ]
            found += [(row, *own) for own in known[key]]
        most = max([4, *(len(cells) for _, cells, _, _ in found)])
        cells = np.array([own + own[:1] * (most - len(own)) for _, own, _, _ in found])
        weights = np.array([np.pad(own, (0, most - len(own))) for _, _, own, _ in found])
        structured = np.array([bool(model.width) for model in self._simulation.flows])
        rows, screens = (np.array([own[k] for own in found]) for k in (0, 3))
        return Probes(rows, cells, weights, screens, structured[mesh.model[cells[:, 0]]])
