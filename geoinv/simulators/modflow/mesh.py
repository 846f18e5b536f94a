"""The cells of a simulation's flow models in real space, whether DIS, DISV or DISU."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.modflow.blocks import number
from geoinv.simulators.modflow.packages import Model

_SLACK = 1e-6


def inside(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Whether each polygon `(..., corner, 2)` holds its point `(..., 2)`, edges included."""
    start = corners - points[..., None, :]
    end = np.roll(start, -1, axis=-2)
    cross = start[..., 0] * end[..., 1] - start[..., 1] * end[..., 0]
    dot, length = (start * end).sum(-1), np.linalg.norm(end - start, axis=-1)
    on_edge = ((np.abs(cross) <= _SLACK * length) & (dot <= _SLACK * length)).any(-1)
    return on_edge | (np.abs(np.arctan2(cross, dot).sum(-1)) > math.pi)


def turned(points: np.ndarray, angle: np.ndarray | float) -> np.ndarray:
    """`(..., 2)` anticlockwise about the origin, by radians."""
    x, y, cos, sin = points[..., 0], points[..., 1], np.cos(angle), np.sin(angle)
    return np.stack([x * cos - y * sin, x * sin + y * cos], axis=-1)


@dataclass(frozen=True)
class Mesh:
    """In metres and on the map. Cells are in MODFLOW's order, one flow model after another.

    Attributes:
        top, bottom, idomain, model: `(cell,)`.
        layer: `(cell,)`, 1 at the top. In DISU it counts the cells above.
        plan: `(cell,)`, its outline among `corners`. The layers of a column share one.
        corners: `(outline, corner, 2)`, with the last repeated as needed; NaN if DISU has none.
        centres: `(outline, 2)`.
        angle: `(outline,)`, of its model's x axis, in radians.
        sides: `(pair, 2)`, the active cells of one model that lie side by side.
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
    sides: np.ndarray

    @property
    def active(self) -> np.ndarray:
        return self.idomain > 0

    @property
    def is_placed(self) -> bool:
        return bool(np.isfinite(self.centres).all())

    def require_places(self, user: str) -> None:
        if not self.is_placed:
            raise InputError(
                f"{user} needs the cells' places, but DISU has no VERTICES and CELL2D. Add them."
            )

    @cached_property
    def boxes(self) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and highest corner of each outline, from its centre and along its own axes."""
        own = turned(self.corners - self.centres[:, None], -self.angle[:, None])
        return own.min(1), own.max(1)

    @cached_property
    def _bounds(self) -> tuple[np.ndarray, np.ndarray]:
        return self.corners.min(1) - _SLACK, self.corners.max(1) + _SLACK

    def under(self, x: float, y: float, label: str) -> np.ndarray:
        """The cells at a place, active or not; on an edge, those east or north of it first."""
        self.require_places(label)
        (low, high), point = self._bounds, np.array([x, y])
        near = np.flatnonzero(((low <= point) & (point <= high)).all(1))
        near = near[inside(self.corners[near], point)]
        if not len(near):
            (west, south), (east, north) = low.min(0), high.max(0)
            raise InputError(
                f"{label} is off the MODFLOW grid, which reaches from x = {west:.8g} to "
                f"{east:.8g} m and y = {south:.8g} to {north:.8g} m. Correct the point."
            )
        cells = np.flatnonzero(np.isin(self.plan, near))
        own = self.plan[cells]
        ahead = turned(self.centres[own] - point, -self.angle[own]).sum(1)
        return cells[np.argsort(-ahead, kind="stable")]

    def levels(self, x: Sequence[float], y: Sequence[float], labels: Sequence[str]) -> np.ndarray:
        """`(point, bound)` elevations between the layers, ascending, with the top repeated."""
        found: dict[tuple[float, float], np.ndarray] = {}
        for place, label in zip(zip(x, y, strict=True), labels, strict=True):
            if place not in found:
                cells = self.column(*place, label)
                found[place] = np.unique([self.bottom[cells], self.top[cells]])
        most = max(map(len, found.values()))
        bounds = (found[place] for place in zip(x, y, strict=True))
        return np.array([np.pad(own, (0, most - len(own)), "edge") for own in bounds])

    def column(self, x: float, y: float, label: str) -> np.ndarray:
        """One cell of each layer of each model at a place, and an active one if there is any."""
        cells = self.under(x, y, label)
        cells = cells[np.argsort(~self.active[cells], kind="stable")]
        keys = self.model[cells] * (self.layer.max() + 1) + self.layer[cells]
        return cells[np.unique(keys, return_index=True)[1]]

    def at(self, column: np.ndarray, z: float, label: str) -> np.ndarray:
        """The cells of a column that hold an elevation, the active and the higher first."""
        top, bottom = self.top[column], self.bottom[column]
        cells = column[(bottom - _SLACK <= z) & (z <= top + _SLACK)]
        if not len(cells):
            raise InputError(
                f"{label} is off the MODFLOW grid: z = {z:g} is outside {bottom.min():g} to "
                f"{top.max():g} m. Correct the point."
            )
        return cells[np.lexsort((-self.top[cells], ~self.active[cells]))]


def _rectangles(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    _, rows, columns = model.shape
    x = np.append(0, model.dis.array("delr", columns).cumsum())
    y = np.append(model.dis.array("delc", rows)[::-1].cumsum()[::-1], 0)
    nodes = np.stack(np.meshgrid(x, y), axis=-1)
    corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, 1:], nodes[1:, :-1]], axis=2)
    index = np.arange(rows * columns).reshape(rows, columns)
    pairs = [(index[:, :-1], index[:, 1:]), (index[:-1], index[1:])]
    sides = np.concatenate([np.column_stack([a.ravel(), b.ravel()]) for a, b in pairs])
    return corners.reshape(-1, 4, 2), corners.mean(2).reshape(-1, 2), sides


def _polygons(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    dis, count = model.dis, model.shape[-1]
    if not (rows := dis.rows("cell2d")):
        return np.full((count, 1, 2), np.nan), np.full((count, 2), np.nan), np.empty((0, 2), int)
    with dis.reading("CELL2D"):
        vertices = {int(k): (number(x), number(y)) for k, x, y, *_ in dis.rows("vertices")}
        rows.sort(key=lambda row: int(row[0]))
        rings = [[int(k) for k in row[4 : 4 + int(row[3])]] for row in rows]
        most = max(map(len, rings))
        corners = [[vertices[k] for k in ring + ring[-1:] * (most - len(ring))] for ring in rings]
        centres = np.array([(number(row[1]), number(row[2])) for row in rows]).reshape(count, 2)
    edges = defaultdict(list)
    for cell, ring in enumerate(rings):
        for edge in {frozenset(pair) for pair in zip(ring, ring[1:] + ring[:1], strict=True)}:
            edges[edge].append(cell)
    shared = {tuple(cells) for edge, cells in edges.items() if len(edge) == len(cells) == 2}
    return np.array(corners), centres, np.array(sorted(shared), int).reshape(-1, 2)


def _connections(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The layers of DISU, and its cells that lie side by side."""
    dis, links = model.dis, model.dis.dimension("nja")
    counts = dis.array("iac", model.size, whole=True).astype(int)
    other, across = (dis.array(name, links, whole=True).astype(int) for name in ("ja", "ihc"))
    with dis.reading("IAC"):
        pairs = np.column_stack([np.arange(model.size).repeat(counts), np.abs(other) - 1])
    once, layer = pairs[:, 0] < pairs[:, 1], np.ones(model.size, int)
    # MODFLOW takes the lower number to lie above.
    for above, below in pairs[once & (across == 0)].tolist():
        layer[below] = max(layer[below], layer[above] + 1)
    return layer, pairs[once & (across != 0)]


def _mesh_of(model: Model, index: int, outlines: int, metres: float) -> Mesh:
    dis = model.dis
    corners, centres, sides = (_rectangles if dis.kind == "dis" else _polygons)(model)
    count, cells = len(centres), np.arange(model.size)
    if dis.kind == "disu":
        top, bottom = model.array(dis, "top"), model.array(dis, "bot")
        layer, sides = _connections(model)
    else:
        bottom, layer = model.array(dis, "botm"), cells // count + 1
        top = np.concatenate([dis.array("top", count, model.width), bottom[:-count]])
        sides = (sides + cells[::count, None, None]).reshape(-1, 2)
    idomain = np.ones(model.size)
    if "idomain" in dis.entries:
        idomain = model.array(dis, "idomain", whole=True)
    with dis.reading("The origin"):
        *origin, angle = (
            number(dis.options.get(name, ["0"])[0]) for name in ("xorigin", "yorigin", "angrot")
        )
    corners, centres = (
        metres * (turned(points, math.radians(angle)) + origin) for points in (corners, centres)
    )
    return Mesh(
        metres * top,
        metres * bottom,
        idomain.astype(int),
        np.full(model.size, index),
        layer,
        outlines + cells % count,
        corners,
        centres,
        np.full(count, math.radians(angle)),
        model.first + sides[(idomain[sides] > 0).all(1)],
    )


def read_mesh(flows: Sequence[Model], metres: float) -> Mesh:
    parts: list[Mesh] = []
    for index, model in enumerate(flows):
        parts.append(_mesh_of(model, index, sum(len(own.centres) for own in parts), metres))
    joined = {own.name: [vars(part)[own.name] for part in parts] for own in fields(Mesh)}
    most = max(own.shape[1] for own in joined["corners"])
    joined["corners"] = [
        np.pad(own, [(0, 0), (0, most - own.shape[1]), (0, 0)], "edge") for own in joined["corners"]
    ]
    mesh = Mesh(**{name: np.concatenate(arrays) for name, arrays in joined.items()})
    if not mesh.active.any():
        raise InputError("The MODFLOW model has no active cell.")
    return mesh
