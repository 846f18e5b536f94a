"""The water balance as CPU kernels, with one member in each vector lane.

They take the common laws. The few faces and rows with others are left to PyTorch.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.conductance import FaceGroup
from geoinv.forward.groundwater.mesh import Mean, Storage, Wetting
from geoinv.forward.groundwater.newton.balance import Balance, Coefficients, Imbalance, StepRows
from geoinv.forward.groundwater.newton.lanes_cpu import least, load, most, rows
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.packages.base import RateTerm
from geoinv.forward.groundwater.packages.head_dependent import HeadDependentTerm
from geoinv.forward.groundwater.storage import SMOOTHING
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import like, store, where_less, widen


@inline
def _saturation(share: Any) -> tuple[Any, Any]:
    """With its slope by the share."""
    zero, edge, scale = like(share, 0), like(share, SMOOTHING), like(share, 1 / (1 - SMOOTHING))
    share = least(most(share, zero), like(share, 1))
    low, high = least(share, edge), most(share - like(share, 1 - SMOOTHING), zero)
    bend = (low - high) * like(share, 1 / SMOOTHING)
    return (share - low + bend * (low + high) * like(share, 0.5)) * scale, most(bend, zero) * scale


@kernel(allocates=False)
def _cells(
    shape: np.ndarray,
    elastic: np.ndarray,
    drainable: np.ndarray,
    per_second: float,
    heads: np.ndarray,
    known: np.ndarray,
    inflow: np.ndarray,
    leak: np.ndarray,
    wetness: np.ndarray,
) -> None:
    for cell in range(len(shape)):
        bottom, thickness, storage, convertible = shape[cell]
        head = load(heads, cell)
        height, inverse = head - like(head, bottom), like(head, 1 / thickness)
        zero, one, full = like(head, 0), like(head, 1), like(head, thickness)
        (wet, rise), capacity = _saturation(height * inverse), load(elastic, cell)
        if int(storage) == Storage.CONFINED:
            water, slope = capacity * height, capacity
        else:
            if int(storage) == Storage.WET_PART:
                pressure = wet * (height - full * wet * like(head, 0.5))
                slope = wet + rise * (height * inverse - wet)
            else:
                pressure, slope = most(height - full, zero), where_less(height, full, zero, one)
            water = capacity * pressure + load(drainable, cell) * wet
            slope = capacity * slope + load(drainable, cell) * rise * inverse
        store(inflow, cell, load(known, cell) - water * like(head, per_second))
        store(leak, cell, slope * like(head, per_second))
        store(wetness, cell, wet if convertible else one)


@kernel(allocates=False)
def _leaky(
    cells: np.ndarray, values: np.ndarray, heads: np.ndarray, inflow: np.ndarray, leak: np.ndarray
) -> None:
    count = len(cells)
    for row in range(count):
        cell = cells[row]
        head, conductance, level = load(heads, cell), load(values, row), load(values, count + row)
        low, high, zero = (
            load(values, 2 * count + row),
            load(values, 3 * count + row),
            like(head, 0),
        )
        flow = conductance * (level - least(most(head, low), high))
        store(inflow, cell, load(inflow, cell) + flow)
        slope = where_less(head, low, zero, where_less(high, head, zero, conductance))
        before = load(leak, cell)
        store(leak, cell, before + widen(slope, before))


@kernel(allocates=False)
def _faces(
    wetting: int,
    ends: np.ndarray,
    shape: np.ndarray,
    coefficients: np.ndarray,
    heads: np.ndarray,
    out: np.ndarray,
    second: int,
) -> None:
    """Adds the flows to `out`; or writes the slopes, those of the second ends from row `second`."""
    count = len(ends)
    for face in range(count):
        n, m = ends[face, 0], ends[face, 1]
        a, b, conductance = load(heads, n), load(heads, m), load(coefficients, face)
        drop, zero = a - b, like(a, 0)
        by_a = by_b = zero
        if wetting != Wetting.NEITHER:
            full_a, full_b = like(a, shape[face, 4]), like(a, shape[face, 5])
            free_a, free_b = a - like(a, shape[face, 0]), b - like(a, shape[face, 1])
            s = least(most(free_a, like(a, shape[face, 2])), full_a)
            t = least(most(free_b, like(a, shape[face, 3])), full_b)
            if wetting == Wetting.UPSTREAM:
                inverse = where_less(b, a, like(a, shape[face, 6]), like(a, shape[face, 7]))
                wet, rise = _saturation(where_less(b, a, s, t) * inverse)
                rise, conductance = rise * inverse * conductance, wet * conductance
                by_a, by_b = where_less(b, a, rise, zero), where_less(b, a, zero, rise)
            else:
                r, q = conductance, load(coefficients, count + face)
                inverse = like(a, 1) / (r * t + q * s + like(a, 1e-100))
                conductance = s * t * inverse
                if second:
                    by_a = where_less(s, full_a, r * (t * inverse) * (t * inverse), zero)
                    by_b = where_less(t, full_b, q * (s * inverse) * (s * inverse), zero)
                    by_a = where_less(free_a, zero, zero, by_a)
                    by_b = where_less(free_b, zero, zero, by_b)
        if second:
            store(out, face, most(conductance + by_a * drop, zero))
            store(out, second + face, most(conductance - by_b * drop, zero))
        else:
            store(out, n, load(out, n) - conductance * drop)
            store(out, m, load(out, m) + conductance * drop)


@kernel(allocates=False)
def _excess(now: np.ndarray, then: np.ndarray, ratio: float, found: np.ndarray) -> None:
    worst = load(found, 0)
    for row in range(len(now)):
        a, b = load(now, row), load(then, row)
        worst = most(worst, most(a, b) - like(a, ratio) * least(a, b))
    store(found, 0, worst)


@kernel(allocates=False)
def _advance(heads: np.ndarray, change: np.ndarray, running: np.ndarray, sizes: np.ndarray) -> None:
    largest = zero = load(sizes, 0)
    for row in range(len(heads)):
        step = widen(load(change, row), zero)
        store(heads, row, load(heads, row) + where_less(zero, load(running, 0), step, zero))
        largest = most(largest, most(step, zero - step)) + step * zero  # So that a NaN stays.
    store(sizes, 0, largest)


def _has_kernel(group: FaceGroup) -> bool:
    simple = group.wetting in (Wetting.NEITHER, Wetting.UPSTREAM)
    return group.is_plain and (simple or group.mean == Mean.HARMONIC)


class KernelShapes:
    """A layout's geometry as the kernels read it."""

    def __init__(self, layout: Layout) -> None:
        shapes = layout.shapes
        columns = shapes.bottom, shapes.thickness, shapes.storage, shapes.convertible
        self.cells = torch.cat([own.double() for own in columns], dim=1).numpy()
        self.faces = {
            group: (
                int(group.wetting),
                group.ends.T.contiguous().numpy().astype(np.uint32),
                torch.cat([group.base, group.least, group.most, 1 / group.most])[..., 0]
                .T.contiguous()
                .numpy(),
            )
            for group in filter(_has_kernel, layout.groups)
        }


class KernelBalance(Balance):
    """For one member or for `LANES`, and without autograd."""

    def __init__(self, layout: Layout, coefficients: Coefficients, shapes: KernelShapes) -> None:
        super().__init__(layout, coefficients)
        self._shape = shapes.cells, rows(coefficients.elastic), rows(coefficients.drainable)
        self._faces = {
            group: (*shapes.faces[group], rows(own))
            for group, own in self._groups
            if group in shapes.faces
        }
        self._others = [pair for pair in self._groups if pair[0] not in self._faces]
        self._known = coefficients.elastic.new_empty(coefficients.elastic.shape)
        single = (torch.empty_like(self._known, dtype=torch.float32) for _ in range(2))
        self._found = Imbalance(torch.empty_like(self._known), *single)
        self._last_spans: dict[type, list[tuple[int, slice]]] = {}

    def _if_changed(self, law: type, listed: list[StepRows]) -> list[StepRows] | None:
        """Return the rows of the terms with that law, or None if the step before had the same."""
        of_law = [each for each in listed if isinstance(each.term, law)]
        spans = [(each.number, each.span) for each in of_law]
        before, self._last_spans[law] = self._last_spans.get(law), spans
        return None if spans == before else of_law

    def begin(self, before: Tensor, per_second: float, listed: list[StepRows]) -> None:
        self._per_second = per_second
        self._rows = [r for r in listed if not isinstance(r.term, RateTerm | HeadDependentTerm)]
        if (rates := self._if_changed(RateTerm, listed)) is not None:
            self._rates = self._given_flows(rates)
        if (head_dependent := self._if_changed(HeadDependentTerm, listed)) is not None:
            self._head_dependent = [
                (each.ends[0].numpy(), rows(each.coefficients.expand(-1, -1, before.shape[1])))
                for each in head_dependent
            ]
        arrays = before, self._rates, self._known, *self._found[1:]
        _cells(*self._shape, -per_second, *map(rows, arrays))

    def at(self, heads: Tensor) -> Imbalance:
        """Return the state of the balance at those heads. The next call overwrites it."""
        state = self._found
        _cells(*self._shape, self._per_second, *map(rows, (heads, self._known, *state)))
        given, inflow, diagonal = rows(heads), rows(state.inflow), rows(state.diagonal)
        for cells, coefficients in self._head_dependent:
            _leaky(cells, coefficients, given, inflow, diagonal)
        for faces in self._faces.values():
            _faces(*faces, given, inflow, 0)
        self._add_terms(state, heads)
        self._add_faces(state.inflow, heads, self._others)
        return state

    def outflow_derivatives(self, heads: Tensor, exact: bool = False) -> Tensor:
        if exact:
            return super().outflow_derivatives(heads, exact)
        count, first = self.layout.links.shape[1], 0
        derivatives = heads.new_empty(2, count, heads.shape[1])
        for group, coefficients in self._groups:
            if group in self._faces:
                _faces(*self._faces[group], rows(heads), rows(derivatives)[first:], count)
                first += len(group.faces)
            else:
                of_group = group.outflow_derivatives(coefficients, heads, exact)
                derivatives[:, first : first + of_group.shape[1]] = of_group
                first += of_group.shape[1]
        derivatives[:, first:] = 0
        return self._add_connections(derivatives, heads, exact)

    @staticmethod
    def has_drifted(now: Imbalance, then: Imbalance, ratio: float) -> Tensor:
        found = now.diagonal.new_zeros(now.diagonal.shape[1])
        for a, b in zip(now[1:], then[1:], strict=True):
            _excess(rows(a), rows(b), ratio, rows(found))
        return found > 0

    @staticmethod
    def advance(heads: Tensor, change: Tensor, running: Tensor) -> Tensor:
        sizes = heads.new_zeros(heads.shape[1])
        _advance(*map(rows, (heads, change, running.double(), sizes)))
        return sizes
