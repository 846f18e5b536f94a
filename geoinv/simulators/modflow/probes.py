"""Find which cells of a MODFLOW 6 model give the head at an observation, and with which weights.

A "probe" interpolates horizontally, between the cell that holds a point and its neighbours in the
same layer. An observation at a point has one probe, and a well screen has one for each layer that
it crosses.

The "place" of an observation is six numbers: x, y, z, layer, screen bottom and screen top. They are
in metres and map coordinates, layers count from 1 at the top, and what is not given is NaN. Cells
are numbered through all flow models, and a cell's "outline" is its polygon in plan view.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.observe.sites import Probes
from geoinv.forward.interpolation import neighbour_weights
from geoinv.simulators.modflow.mesh import rotated
from geoinv.simulators.modflow.packages import Model
from geoinv.simulators.modflow.parsed import ParsedSimulation


class _LayerProbe(NamedTuple):
    """The interpolation at one place in one layer.

    Attributes:
        cells, weights: the cells whose heads are mixed. The first holds the point.
        screen: the bottom and top of the part of a screen in that cell; NaN for a point.
    """

    cells: list[int]
    weights: np.ndarray
    screen: tuple[float, float]


def _is_screen(place: Sequence[float]) -> bool:
    """Return whether a place is a screen of some length. An elevation z overrides a screen."""
    _, _, z, _, screen_bottom, screen_top = place
    return bool(screen_bottom < screen_top and np.isnan(z))


class Locator:
    """Finds the cells and the interpolation weights of observations in a simulation.

    It interpolates in metres within a layer, and never across a barrier or an inactive cell.
    """

    def __init__(self, simulation: ParsedSimulation) -> None:
        self._simulation = simulation
        self._mesh = simulation.mesh
        self._well_cells = set(simulation.cells_of("wel").tolist())

    @cached_property
    def _barriers(self) -> set[frozenset[int]]:
        """Return the pairs of cells that a barrier (HFB) separates in any stress period."""
        pairs = set()
        for table in self._simulation.tables("hfb"):
            model = table.model
            for rows in table.rows_by_period.values():
                for row in rows.words:  # It begins with the identifiers of two cells.
                    pairs.add(frozenset((model.cell(row), model.cell(row[len(model.shape) :]))))
        return pairs

    def _are_connected(self, cell: int, neighbour: int) -> bool:
        """Return whether two neighbouring cells are both active, with no barrier between them."""
        active = self._mesh.active
        both_active = active[cell] and active[neighbour]
        return both_active and frozenset((cell, neighbour)) not in self._barriers

    def places(self, data: Observations) -> list[tuple[float, ...]]:
        """Return the real x, y, z, layer, screen bottom and screen top of each observation."""
        simulation = self._simulation
        x, y, z = data.x, data.y, data.z
        layer = data.layer
        if self._mesh.is_placed:
            x, y = simulation.placement.on_map(x, y)
        geometry = simulation.geometry
        if simulation.geology is None and geometry and not geometry.is_regular:
            # `simulation.located` has moved z to the middle of a layer of the regular grid, so z
            # tells the layer, and is no real elevation.
            grid = geometry.grid
            layer_from_top = grid.nz - (z - grid.z0) // grid.dz
            layer = np.where(np.isnan(layer), layer_from_top, layer)
            z = z * np.nan
        columns = x, y, z, layer, data.screen_bottom, data.screen_top
        return list(zip(*(column.tolist() for column in columns), strict=True))

    def cells(self, place: Sequence[float], models: Sequence[Model], label: str) -> np.ndarray:
        """Return the active cell that holds a point, or the active cells that a screen crosses.

        Args:
            models: the flow models in which the place may lie.
            label: names the observation in an error message.
        """
        x, y, z, layer, screen_bottom, screen_top = place
        mesh = self._mesh
        if np.isnan(x) or np.isnan(y):
            raise InputError(f"{label} needs both x and y.")
        column = mesh.column(x, y, label)
        model_indices = [self._simulation.flows.index(model) for model in models]
        cells = column[np.isin(mesh.model[column], model_indices)]
        if not len(cells):
            raise InputError(f"{label} is outside its model. Correct the point or the model.")
        if not np.isnan(layer):
            cells = cells[mesh.layer[cells] == layer]
            if not len(cells):
                deepest = mesh.layer[column].max()
                raise InputError(
                    f"{label} is in layer {layer:g}, but the model has {deepest} there."
                )
        cells = self._at_elevation(cells, place, label)
        cells = cells[mesh.active[cells]]
        if not len(cells):
            raise InputError(f"{label} lies in an inactive cell. Move or remove it.")
        cells = self._without_overlapping_models(cells, place, label)
        has_elevation = not np.isnan(z) or screen_bottom <= screen_top
        if len(cells) > 1 and not has_elevation:
            raise InputError(
                f"{label} has no z, but the model has {len(cells)} layers there. Give its layer, "
                "its elevation z, or its screen_top and screen_bottom."
            )
        return cells if _is_screen(place) else cells[:1]

    def _at_elevation(self, cells: np.ndarray, place: Sequence[float], label: str) -> np.ndarray:
        """Return those cells of a column at a place's z or screen, or all if it has neither."""
        _, _, z, layer, screen_bottom, screen_top = place
        mesh = self._mesh
        if not np.isnan(z):
            if not np.isnan(layer):
                label += f", in layer {layer:g},"
            return mesh.at(cells, z, label)
        if screen_bottom < screen_top:
            crossed = cells[(mesh.top[cells] > screen_bottom) & (mesh.bottom[cells] < screen_top)]
            if not len(crossed):
                raise InputError(f"The screen of {label} is above or below its cells. Correct it.")
            return crossed
        if screen_bottom == screen_top:
            return mesh.at(cells, screen_bottom, label)
        return cells

    def _without_overlapping_models(
        self, cells: np.ndarray, place: Sequence[float], label: str
    ) -> np.ndarray:
        """Resolve or refuse a place whose cells could be those of either of two flow models.

        A point on the line between models goes to the first of them. Models that lie above one
        another all keep their cells, unless the place is given by a layer's number.
        """
        x, y, _, layer, _, _ = place
        mesh = self._mesh
        model_indices = np.unique(mesh.model[cells])
        overlap_in_height = mesh.top[cells].min() - mesh.bottom[cells].max() > 1e-6
        is_ambiguous = len(model_indices) > 1 and (overlap_in_height or not np.isnan(layer))
        if not is_ambiguous:
            return cells
        if not self._is_between_models(cells, x, y):
            names = " and ".join(self._simulation.flows[index].name for index in model_indices)
            raise InputError(f"{label} could be in the models {names}. Add a model column.")
        return cells[mesh.model[cells] == model_indices[0]]

    def _is_between_models(self, cells: np.ndarray, x: float, y: float) -> bool:
        """Return whether a point is on the edge of all these cells, which lie side by side."""
        mesh = self._mesh
        outlines = mesh.plan[cells]
        centres = mesh.centres[outlines]
        offsets = rotated(np.array([x, y]) - centres, -mesh.angle[outlines])
        on_low_edge, on_high_edge = (
            np.isclose(offsets, box_corner[outlines], rtol=0, atol=1e-6).any(1)
            for box_corner in mesh.boxes
        )
        return bool(np.all(on_low_edge | on_high_edge)) and len(np.unique(centres, axis=0)) > 1

    def _bilinear(
        self, model: Model, cell: int, offset: np.ndarray
    ) -> tuple[list[int], list[float]]:
        """Return the four DIS cells around a point, and their bilinear weights.

        Args:
            offset: `(2,)`, from the centre of `cell` to the point, in m along the model's x and y.
        """
        layer_count, row_count, column_count = model.shape
        row_widths = model.dis.array("delc", row_count)
        column_widths = model.dis.array("delr", column_count)
        east, north = offset / self._simulation.metres
        barred = {frozenset(end - model.first_cell for end in pair) for pair in self._barriers}
        cells, weights = neighbour_weights(
            widths=[np.ones(layer_count), row_widths, column_widths],
            active=self._mesh.active[model.cells],
            cells=np.array([cell - model.first_cell]),
            offsets=np.array([[0.0, -north, east]]),  # Rows are numbered from the north.
            barred=barred,
        )
        # Of the eight cells around the point, the first four are in its layer.
        cells = model.first_cell + cells[0, :4]
        weights = weights[0, :4]
        # The cell diagonally across is reached only through one of the two beside.
        weights[3] *= weights[1:3].any()
        return cells.tolist(), weights.tolist()

    def _barycentric(self, cell: int, point: np.ndarray) -> tuple[list[int], list[float]]:
        """Return a DISV or DISU cell and its neighbours, and their weights for a point `(2,)`.

        The weights are exact for a plane if the point is among the cells' centres. None is
        negative, so the result is never beyond the cells' heads.
        """
        from scipy.optimize import nnls

        mesh = self._mesh
        pairs = mesh.neighbours[(mesh.neighbours == cell).any(1)]
        cells = [cell]
        for neighbour in np.unique(pairs).tolist():
            if neighbour != cell and self._are_connected(cell, neighbour):
                cells.append(neighbour)
        offsets = mesh.centres[mesh.plan[cells]] - point
        offsets /= np.abs(offsets).max() or 1
        # The first two equations put the weighted mean of the centres at the point, and the third
        # makes the weights sum to 1. Among such weights, the last weakly prefers the nearest cells.
        matrix = np.vstack([offsets.T, np.full(len(cells), 100), 1e-4 * (offsets**2).sum(1)])
        weights, _ = nnls(matrix, np.array([0, 0, 100.0, 0]))
        return cells, weights.tolist()

    def weights(self, cell: int, x: float, y: float) -> tuple[list[int], np.ndarray]:
        """Return the cells that give the head at a point in `cell`, and weights that sum to 1."""
        mesh = self._mesh
        point = np.array([x, y])
        model = self._simulation.flows[mesh.model[cell]]
        outline = mesh.plan[cell]
        offset = rotated(point - mesh.centres[outline], -mesh.angle[outline])
        # The head has a cusp at a well, so a reading in its cell takes that cell alone.
        if cell in self._well_cells or np.abs(offset).max() < 1e-6:
            return [cell], np.ones(1)
        if model.width:  # Only a DIS grid has one.
            cells, raw_weights = self._bilinear(model, cell, offset)
        else:
            cells, raw_weights = self._barycentric(cell, point)
        # The point's cell always has some weight, so that the sum is never zero.
        weights = np.array(raw_weights) + 1e-12 * np.equal(cells, cell)
        return cells, weights / weights.sum()

    def _probes_at(
        self, place: Sequence[float], models: Sequence[Model], label: str
    ) -> list[_LayerProbe]:
        """Return the probe of a point, or one for each cell that a screen crosses."""
        x, y, _, _, screen_bottom, screen_top = place
        mesh = self._mesh
        probes = []
        for cell in self.cells(place, models, label).tolist():
            cells, weights = self.weights(cell, x, y)
            screen = (np.nan, np.nan)
            if _is_screen(place):
                screen = (max(screen_bottom, mesh.bottom[cell]), min(screen_top, mesh.top[cell]))
            probes.append(_LayerProbe(cells, weights, screen))
        return probes

    def probes(self, data: Observations, models: dict[int, Sequence[Model]]) -> Probes:
        """Return the probes of some observations.

        Args:
            models: by the index of each wanted row of `data`, the flow models that it may lie in.
        """
        places = self.places(data)
        labels = data.labels()
        probes_by_place: dict[str, list[_LayerProbe]] = {}
        probes: list[_LayerProbe] = []
        row_of_probe = []
        for row, allowed_models in models.items():
            # The key is a text because a place has NaNs, which never compare equal.
            key = repr((places[row], [model.name for model in allowed_models]))
            if key not in probes_by_place:
                probes_by_place[key] = self._probes_at(places[row], allowed_models, labels[row])
            for probe in probes_by_place[key]:
                probes.append(probe)
                row_of_probe.append(row)

        # To give all probes equally many cells, each repeats its first cell with no weight.
        cell_count = max([4, *(len(probe.cells) for probe in probes)])
        padded_cells = []
        padded_weights = []
        for probe in probes:
            padding = cell_count - len(probe.cells)
            padded_cells.append(probe.cells + probe.cells[:1] * padding)
            padded_weights.append(np.pad(probe.weights, (0, padding)))
        cells = np.array(padded_cells)
        model_is_dis = np.array([bool(model.width) for model in self._simulation.flows])
        return Probes(
            rows=np.array(row_of_probe),
            cells=cells,
            weights=np.array(padded_weights),
            screens=np.array([probe.screen for probe in probes]),
            diagonal=model_is_dis[self._mesh.model[cells[:, 0]]],
        )
