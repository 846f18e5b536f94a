"""The cells of a MODFLOW 6 simulation's flow models in real space, whether DIS, DISV or DISU.

A `Mesh` describes all three kinds of grid in one way, so that other code can find the cell at a
point without knowing the kind. Each cell is a vertical prism with a top, a bottom and an "outline":
its polygon in plan view. In DIS and DISV, the cells above one another share one outline.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.packages import Model

# A point that is this many metres outside a cell still counts as on its edge.
_TOLERANCE = 1e-6


def inside(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Return whether each polygon `(..., corner, 2)` holds its point `(..., 2)`, edges included."""
    # The vectors from the point to the two ends of each edge.
    start = corners - points[..., None, :]
    end = np.roll(start, -1, axis=-2)
    cross = start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]
    dot = (start * end).sum(-1)
    edge_length = np.linalg.norm(end - start, axis=-1)
    tolerance = _TOLERANCE * edge_length
    on_edge = ((np.abs(cross) <= tolerance) & (dot <= tolerance)).any(-1)
    # The angles that the edges subtend add up to ±2π from inside, and to 0 from outside.
    winding_angle = np.arctan2(cross, dot).sum(-1)
    return on_edge | (np.abs(winding_angle) > math.pi)


def rotated(points: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    """Rotate points `(..., 2)` anticlockwise about the origin, by an angle in radians."""
    x, y = points[..., 0], points[..., 1]
    cos, sin = np.cos(angle), np.sin(angle)
    return np.stack([x * cos - y * sin, x * sin + y * cos], axis=-1)


@dataclass(frozen=True)
class Mesh:
    """The cells of all flow models, in metres and in map coordinates.

    Cells are in MODFLOW's order, one flow model after another. In the methods, a `label` names the
    point in an error message.

    Attributes:
        top, bottom: `(cell,)` elevations.
        idomain: `(cell,)`, MODFLOW's IDOMAIN, which is positive in an active cell.
        model: `(cell,)`, the index of its flow model.
        layer: `(cell,)`, 1 at the top. In DISU it counts the cells above.
        plan: `(cell,)`, the index of its outline. The layers of a column share one.
        corners: `(outline, corner, 2)`, with the last repeated as needed; NaN if DISU has none.
        centres: `(outline, 2)`.
        angle: `(outline,)`, of its model's x axis, in radians anticlockwise from east.
        neighbours: `(pair, 2)`, the active cells of one model that lie side by side.
    """

    top: np.ndarray
    bottom: np.ndarray
    idomain: np.ndarray
    model: np.ndarray
    layer: np.ndarray
    plan: np.ndarray
    corners: np.ndarray
    centres: np.ndarray
    angle: np.ndarray
    neighbours: np.ndarray

    @property
    def active(self) -> np.ndarray:
        return self.idomain > 0

    @property
    def is_placed(self) -> bool:
        """Return whether every cell has map coordinates, which DISU need not give."""
        return bool(np.isfinite(self.centres).all())

    def require_places(self, user: str) -> None:
        """Raise `InputError` unless the cells have coordinates. `user` says what needs them."""
        if not self.is_placed:
            raise InputError(
                f"{user} needs the cells' places, but DISU has no VERTICES and CELL2D. Add them."
            )

    @cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the lowest and highest corner `(outline, 2)` of each outline's bounding box.

        They are measured from the outline's centre, along its model's axes.
        """
        local_corners = rotated(self.corners - self.centres[:, None], -self.angle[:, None])
        return local_corners.min(1), local_corners.max(1)

    @cached_property
    def _map_boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each outline's bounding box in map coordinates, widened by the tolerance."""
        return self.corners.min(1) - _TOLERANCE, self.corners.max(1) + _TOLERANCE

    def under(self, x: float, y: float, label: str) -> np.ndarray:
        """Return all cells at a map position, active or not.

        For a point on an edge, the cells east or north of it come first.
        """
        self.require_places(label)
        low, high = self._map_boxes
        point = np.array([x, y])
        candidates = np.flatnonzero(((low <= point) & (point <= high)).all(1))
        outlines = candidates[inside(self.corners[candidates], point)]
        if not len(outlines):
            west, south = low.min(0)
            east, north = high.max(0)
            raise InputError(
                f"{label} is off the MODFLOW grid, which reaches from x = {west:.8g} to "
                f"{east:.8g} m and y = {south:.8g} to {north:.8g} m. Correct the point."
            )
        cells = np.flatnonzero(np.isin(self.plan, outlines))
        cell_outlines = self.plan[cells]
        to_centres = rotated(self.centres[cell_outlines] - point, -self.angle[cell_outlines])
        return cells[np.argsort(-to_centres.sum(1), kind="stable")]

    def levels(self, x: Sequence[float], y: Sequence[float], labels: Sequence[str]) -> np.ndarray:
        """Return the elevations between the layers at each point, `(point, bound)` and ascending.

        Where a point has fewer layers than others, its top is repeated.
        """
        levels_at: dict[tuple[float, float], np.ndarray] = {}
        for point, label in zip(zip(x, y, strict=True), labels, strict=True):
            if point not in levels_at:
                cells = self.column(*point, label)
                levels_at[point] = np.unique([self.bottom[cells], self.top[cells]])
        max_count = max(map(len, levels_at.values()))
        by_point = (levels_at[point] for point in zip(x, y, strict=True))
        return np.array(
            [np.pad(levels, (0, max_count - len(levels)), "edge") for levels in by_point]
        )

    def column(self, x: float, y: float, label: str) -> np.ndarray:
        """Return one cell of each layer of each model at a map position, active if possible."""
        cells = self.under(x, y, label)
        active_first = cells[np.argsort(~self.active[cells], kind="stable")]
        model_and_layer = (
            self.model[active_first] * (self.layer.max() + 1) + self.layer[active_first]
        )
        _, first_in_layer = np.unique(model_and_layer, return_index=True)
        return active_first[first_in_layer]

    def at(self, column: np.ndarray, z: float, label: str) -> np.ndarray:
        """Return the cells of a column that hold an elevation, the active and the higher first."""
        top, bottom = self.top[column], self.bottom[column]
        cells = column[(bottom - _TOLERANCE <= z) & (z <= top + _TOLERANCE)]
        if not len(cells):
            raise InputError(
                f"{label} is off the MODFLOW grid: z = {z:g} is outside {bottom.min():g} to "
                f"{top.max():g} m. Correct the point."
            )
        return cells[np.lexsort((-self.top[cells], ~self.active[cells]))]


def _rectangles(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the corners, the centres and the neighbouring pairs of a DIS grid's outlines.

    They are in the model's units and axes. Corners run clockwise from the upper left.
    """
    _, row_count, column_count = model.shape
    x_edges = np.append(0, model.dis.array("delr", column_count).cumsum())
    y_edges = np.append(model.dis.array("delc", row_count)[::-1].cumsum()[::-1], 0)
    nodes = np.stack(np.meshgrid(x_edges, y_edges), axis=-1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    index = np.arange(row_count * column_count).reshape(row_count, column_count)
    along_rows = np.column_stack([index[:, :-1].ravel(), index[:, 1:].ravel()])
    along_columns = np.column_stack([index[:-1].ravel(), index[1:].ravel()])
    neighbours = np.concatenate([along_rows, along_columns])
    return corners.reshape(-1, 4, 2), corners.mean(2).reshape(-1, 2), neighbours


def _polygons(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the corners, the centres and the neighbouring pairs of DISV's or DISU's outlines.

    They are in the model's units and axes, and NaN if there is no CELL2D block.
    """
    dis = model.dis
    count = model.shape[-1]
    # Each row has a cell's number, its centre's x and y, its count of vertices, and their numbers.
    rows = dis.rows("cell2d")
    if not rows:
        return np.full((count, 1, 2), np.nan), np.full((count, 2), np.nan), np.empty((0, 2), int)
    with dis.reading("CELL2D"):
        vertices = {
            int(vertex): (number(x), number(y)) for vertex, x, y, *_ in dis.rows("vertices")
        }
        rows.sort(key=lambda row: int(row[0]))
        rings = [[int(vertex) for vertex in row[4 : 4 + int(row[3])]] for row in rows]
        max_corners = max(map(len, rings))
        padded_rings = [ring + ring[-1:] * (max_corners - len(ring)) for ring in rings]
        corners = [[vertices[vertex] for vertex in ring] for ring in padded_rings]
        centres = np.array([(number(row[1]), number(row[2])) for row in rows]).reshape(count, 2)
    cells_by_edge = defaultdict(list)
    for cell, ring in enumerate(rings):
        for edge in {frozenset(ends) for ends in zip(ring, ring[1:] + ring[:1], strict=True)}:
            cells_by_edge[edge].append(cell)
    # A ring that repeats a vertex has an edge with a single end, which joins nothing.
    neighbours = {
        tuple(cells) for edge, cells in cells_by_edge.items() if len(edge) == len(cells) == 2
    }
    return np.array(corners), centres, np.array(sorted(neighbours), int).reshape(-1, 2)


def _disu_layers_and_neighbours(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """Return each DISU cell's layer from 1, and the pairs of cells that lie side by side."""
    dis = model.dis
    connection_count = dis.dimension("nja")
    connections_per_cell = dis.array("iac", model.size, whole=True).astype(int)
    connected_nodes = dis.array("ja", connection_count, whole=True).astype(int)
    is_vertical = dis.array("ihc", connection_count, whole=True).astype(int) == 0
    with dis.reading("IAC"):
        from_cells = np.arange(model.size).repeat(connections_per_cell)
        pairs = np.column_stack([from_cells, np.abs(connected_nodes) - 1])
    # JA lists every connection from both ends, and every cell with itself.
    is_forward = pairs[:, 0] < pairs[:, 1]
    layer = np.ones(model.size, int)
    # MODFLOW takes the lower number to lie above.
    for above, below in pairs[is_forward & is_vertical].tolist():
        layer[below] = max(layer[below], layer[above] + 1)
    return layer, pairs[is_forward & ~is_vertical]


def _model_mesh(model: Model, model_index: int, first_outline: int, metres: float) -> Mesh:
    """Return one flow model's mesh, with cells and outlines numbered after the earlier models'."""
    dis = model.dis
    corners, centres, neighbours = _rectangles(model) if dis.kind == "dis" else _polygons(model)
    outline_count = len(centres)
    cells = np.arange(model.size)
    if dis.kind == "disu":
        top, bottom = model.array(dis, "top"), model.array(dis, "bot")
        layer, neighbours = _disu_layers_and_neighbours(model)
    else:
        bottom = model.array(dis, "botm")
        top = np.concatenate(
            [dis.array("top", outline_count, model.width), bottom[:-outline_count]]
        )
        layer = cells // outline_count + 1
        first_cell_of_layer = cells[::outline_count, None, None]
        neighbours = (neighbours + first_cell_of_layer).reshape(-1, 2)
    idomain = np.ones(model.size)
    if "idomain" in dis.entries:
        idomain = model.array(dis, "idomain", whole=True)
    with dis.reading("The origin"):
        *origin, degrees = (
            number(dis.options.get(name, ["0"])[0]) for name in ("xorigin", "yorigin", "angrot")
        )
    angle = math.radians(degrees)
    both_active = (idomain[neighbours] > 0).all(1)
    return Mesh(
        top=metres * top,
        bottom=metres * bottom,
        idomain=idomain.astype(int),
        model=np.full(model.size, model_index),
        layer=layer,
        plan=first_outline + cells % outline_count,
        corners=metres * (rotated(corners, angle) + origin),
        centres=metres * (rotated(centres, angle) + origin),
        angle=np.full(outline_count, angle),
        neighbours=model.first_cell + neighbours[both_active],
    )


def read_mesh(flows: Sequence[Model], metres: float) -> Mesh:
    """Return one mesh of all the flow models. `metres` is the length of their unit, in metres."""
    meshes: list[Mesh] = []
    for index, model in enumerate(flows):
        first_outline = sum(len(earlier.centres) for earlier in meshes)
        meshes.append(_model_mesh(model, index, first_outline, metres))
    by_field = {
        field.name: [getattr(model_mesh, field.name) for model_mesh in meshes]
        for field in fields(Mesh)
    }
    max_corners = max(corners.shape[1] for corners in by_field["corners"])
    by_field["corners"] = [
        np.pad(corners, [(0, 0), (0, max_corners - corners.shape[1]), (0, 0)], "edge")
        for corners in by_field["corners"]
    ]
    mesh = Mesh(**{name: np.concatenate(arrays) for name, arrays in by_field.items()})
    if not mesh.active.any():
        raise InputError("The MODFLOW model has no active cell.")
    return mesh
