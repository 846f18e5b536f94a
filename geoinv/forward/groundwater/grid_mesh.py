"""A grid whose layers have tops and bottoms of their own, as cells and faces."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.system import Faces, Mean, Wetting


@dataclass(frozen=True)
class Strata:
    """Cells are numbered as the grid's. `levels` `(z + 1, y, x)` ascend, as its layers do."""

    grid: Grid
    active: np.ndarray
    levels: np.ndarray

    def faces(self) -> Faces:
        """A water table's conductance follows the upstream cell, as under MODFLOW's NEWTON."""
        index, parts = np.arange(self.grid.size).reshape(self.grid.shape), []
        sizes = [np.broadcast_to(own, index.shape).ravel() for own in np.ix_(*self.grid.sizes())]
        for axis in range(3):
            along = np.moveaxis(index, axis, 0)
            ends = np.column_stack([along[1:].ravel(), along[:-1].ravel()])
            width = (sizes[1] * sizes[2], sizes[2], sizes[1])[axis][ends[:, 0]]
            laws = (Mean.HARMONIC, Wetting.UPSTREAM) if axis else (Mean.VERTICAL, Wetting.NEITHER)
            parts.append(Faces.of(ends, sizes[axis][ends] / 2, width, np.eye(3)[axis], *laws))
        return Faces.joined(parts)

    def in_columns(
        self, columns: np.ndarray, elevations: np.ndarray, layer: int | None
    ) -> np.ndarray:
        """The active cell in that layer, or else nearest to each elevation; -1 if there is none."""
        active, levels = (
            own.reshape(len(own), -1)[:, columns] for own in (self.active, self.levels)
        )
        if layer is not None:
            active = active & (np.arange(len(active), 0, -1) == layer)[:, None]
        away = np.where(
            active, np.maximum(levels[:-1] - elevations, elevations - levels[1:]), np.inf
        )
        return np.where(active.any(0), away.argmin(0) * self.active[0].size + columns, -1)

    def along(self, path: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The pieces of a path `(point, 2)`: their columns, lengths and middles' distances."""
        _, ys, xs = self.grid.edges()
        reached = np.append(0, np.hypot(*np.diff(path, axis=0).T).cumsum())
        cuts = [reached]
        for k in range(len(path) - 1):
            for edges, (start, end) in zip((xs, ys), path[k : k + 2].T, strict=True):
                crossed = edges[(edges - start) * (edges - end) < 0]
                cuts.append(
                    reached[k] + (crossed - start) / (end - start) * (reached[k + 1] - reached[k])
                )
        stops = np.unique(np.concatenate(cuts))
        lengths, middles = np.diff(stops), (stops[1:] + stops[:-1]) / 2
        x, y = (np.interp(middles, reached, own) for own in path.T)
        kept = (
            (xs[0] <= x)
            & (x <= xs[-1])
            & (ys[0] <= y)
            & (y <= ys[-1])
            & (lengths > 1e-9 * reached[-1])
        )
        row, column = ys[1:-1].searchsorted(y, "right"), xs[1:-1].searchsorted(x, "right")
        return (row * self.grid.nx + column)[kept], lengths[kept], middles[kept]

    def crossed(self, faces: Faces, path: np.ndarray, layers: Sequence[int] | None) -> np.ndarray:
        """The faces whose cells have their centres on either side of a path."""
        z, y, x = np.unravel_index(faces.ends, self.grid.shape)
        centres = self.grid.coordinates()
        # A nudge, so that a path through a centre or a corner leaves no gap.
        ends = centres["x"][x] + 1j * centres["y"][y] + 1e-6 * self.grid.dx * (1 + 0.618j)
        found, points = np.zeros(len(ends), bool), path @ [1, 1j]
        for segment in np.column_stack([points[:-1], points[1:]]):
            sides = ((ends - segment[0]) * np.diff(segment).conj()).imag > 0
            spans = ((segment - ends[:, :1]) * np.diff(ends).conj()).imag > 0
            found ^= (sides[:, 0] != sides[:, 1]) & (spans[:, 0] != spans[:, 1])
        chosen = np.isin(self.grid.nz - z[:, 0], layers) if layers else True
        return np.flatnonzero(found & chosen & self.active.flat[faces.ends].all(1))

    def layers_at(self, x: float, y: float, level: Sequence[float], label: str) -> np.ndarray:
        """The active cells that a `level` names: z, a layer, and a screen's bottom and top."""
        (z, layer, low, high), grid = level, self.grid
        cells = grid.cells([x], [y], grid.z0, [label]) + grid.nx * grid.ny * np.arange(grid.nz)
        bottom, top, kept = (
            self.levels[:-1].flat[cells],
            self.levels[1:].flat[cells],
            self.active.flat[cells],
        )
        if layer == layer:
            kept &= np.arange(grid.nz, 0, -1) == layer
        if low == high:
            z = low
        if grid.nz > 1 and z == z:
            kept &= (bottom <= z) & (z <= top)
        elif low < high:
            kept &= (bottom < high) & (low < top)
        elif grid.nz > 1 and layer != layer:
            raise InputError(
                f"{label} needs a layer or an elevation, since the grid has {grid.nz}."
            )
        if not kept.any():
            raise InputError(
                f"{label} lies in no active cell. The layers there reach from {bottom[0]:g} to "
                f"{top[-1]:g} m, and layer 1 is the top. Move or remove it."
            )
        return cells[kept] if low < high and z != z else cells[kept][-1:]

    def _around(
        self, cell: int, x: float, y: float, barred: set[frozenset[int]]
    ) -> tuple[list[int], np.ndarray]:
        """Bilinear in the layer, but never across a barrier or from an inactive cell."""
        centres, (_, *place) = self.grid.coordinates(), np.unravel_index(cell, self.grid.shape)
        steps, shares = [], []
        for point, own, k, stride in zip(
            (y, x), (centres["y"], centres["x"]), place, (self.grid.nx, 1), strict=True
        ):
            other = np.clip(k + (1 if point > own[k] else -1), 0, len(own) - 1)
            steps.append(int(other - k) * stride)
            shares.append((point - own[k]) / (own[other] - own[k]) if other != k else 0.0)
        cells, (u, v) = [cell, cell + steps[0], cell + steps[1], cell + sum(steps)], shares
        clear = [
            frozenset((cells[a], cells[b])) not in barred
            for a, b in ((0, 1), (0, 2), (1, 3), (2, 3))
        ]
        weights = np.array(
            [(1 - u) * (1 - v), u * (1 - v) * clear[0], (1 - u) * v * clear[1], u * v * all(clear)]
        )
        return cells, weights * self.active.flat[cells]

    def probes(
        self, data: Observations, rows: np.ndarray, wells: np.ndarray, barred: np.ndarray
    ) -> list[np.ndarray]:
        """As `levels_of` takes them. A reading in the cell of one of the `wells` takes it alone."""
        places = np.column_stack(
            [data.x, data.y, data.z, data.layer, data.screen_bottom, data.screen_top]
        )
        labels, pairs, found = data.labels(), set(map(frozenset, barred.tolist())), []
        known: dict[bytes, list[tuple]] = {}
        for row in rows.tolist():
            if (key := places[row].tobytes()) not in known:
                (x, y, *level), known[key] = places[row].tolist(), []
                cells = self.layers_at(x, y, level, labels[row]).tolist()
                for cell in cells:
                    around, weights = self._around(cell, x, y, pairs)
                    screen = np.clip(level[2:], self.levels.flat[cell], self.levels[1:].flat[cell])
                    screen = screen if len(cells) > 1 else [np.nan, np.nan]
                    known[key].append((around, np.eye(4)[0] if cell in wells else weights, screen))
            found += [(row, *own, True) for own in known[key]]
        kinds = (int, ()), (int, (4,)), (float, (4,)), (float, (2,)), (bool, ())
        return [
            np.array([own[k] for own in found], kind).reshape(len(found), *shape)
            for k, (kind, shape) in enumerate(kinds)
        ]
