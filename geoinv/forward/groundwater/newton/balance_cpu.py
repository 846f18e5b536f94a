"""The water balance of one time step, as Numba kernels for the CPU.

The balance is each unknown's net inflow, in m³/s, which Newton's method brings to zero. Its
Jacobian is held in two parts: how the flow out of each end of a face grows with that end's head,
and the `diagonal`, which is how much else an unknown loses as its head rises. The kernels take the
common laws of storage, faces and boundaries. The few with other laws are left to PyTorch.

The kernels work on SIMD vectors with one member of the ensemble in each lane. `load` and `store`
move one such row of an array, and `like` repeats a number in every lane. Lanes cannot branch, so
`where_less(a, b, x, y)` picks `x` where `a < b`, and `y` elsewhere. A batch of one member has no
axis of members.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.conductance import FaceGroup
from geoinv.forward.groundwater.mesh import Mean, Storage, Wetting
from geoinv.forward.groundwater.newton.balance import Balance, Coefficients, Imbalance, StepRows
from geoinv.forward.groundwater.newton.lanes_cpu import as_rows, load, maximum, minimum
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.packages.base import RateTerm
from geoinv.forward.groundwater.packages.head_dependent import HeadDependentTerm
from geoinv.forward.groundwater.storage import SMOOTHING
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import like, store, where_less, widen


@inline
def _saturation(share: Any) -> tuple[Any, Any]:
    """Return the wet share of a cell, and its derivative by `share`.

    `share` is the head's place between the cell's bottom, 0, and its top, 1. As in MODFLOW, the two
    corners are rounded off by parabolas, each `SMOOTHING` wide.
    """
    zero, edge, scale = like(share, 0), like(share, SMOOTHING), like(share, 1 / (1 - SMOOTHING))
    share = minimum(maximum(share, zero), like(share, 1))
    # How far the head is into the lower corner, and into the upper one.
    low, high = minimum(share, edge), maximum(share - like(share, 1 - SMOOTHING), zero)
    slope = (low - high) * like(share, 1 / SMOOTHING)
    wet = (share - low + slope * (low + high) * like(share, 0.5)) * scale
    return wet, maximum(slope, zero) * scale


@kernel(allocates=False)
def _storage_balance(
    geometry: np.ndarray,
    elastic: np.ndarray,
    drainable: np.ndarray,
    per_second: float,
    heads: np.ndarray,
    known: np.ndarray,
    inflow: np.ndarray,
    diagonal: np.ndarray,
    wetness: np.ndarray,
) -> None:
    """Start the balance from each cell's storage. All arrays but the first are `(cell, member)`.

    Args:
        geometry: `(cell, 4)`, the bottom, thickness, kind of `Storage`, and whether it can dry.
        elastic: the water that a full cell gains as its head rises, in m³/m.
        drainable: the water that its pores can yield, in m³.
        per_second: 1 over the length of the step.
        known: the inflow that does not depend on the `heads`, in m³/s.
        inflow: receives `known`, less the stored water times `per_second`.
        diagonal: receives how much that falls for each metre of head.
        wetness: receives the share of the cell that conducts.
    """
    for cell in range(len(geometry)):
        bottom, thickness, storage, convertible = geometry[cell]
        head = load(heads, cell)
        height, per_thickness = head - like(head, bottom), like(head, 1 / thickness)
        zero, one, full = like(head, 0), like(head, 1), like(head, thickness)
        wet, wet_derivative = _saturation(height * per_thickness)
        capacity = load(elastic, cell)
        if int(storage) == Storage.CONFINED:
            water, derivative = capacity * height, capacity
        else:
            # The pressure head that acts on the elastic storage, and its derivative by the head.
            if int(storage) == Storage.WET_PART:
                pressure = wet * (height - full * wet * like(head, 0.5))
                derivative = wet + wet_derivative * (height * per_thickness - wet)
            else:
                pressure = maximum(height - full, zero)
                derivative = where_less(height, full, zero, one)
            water = capacity * pressure + load(drainable, cell) * wet
            derivative = (
                capacity * derivative + load(drainable, cell) * wet_derivative * per_thickness
            )
        store(inflow, cell, load(known, cell) - water * like(head, per_second))
        store(diagonal, cell, derivative * like(head, per_second))
        store(wetness, cell, wet if convertible else one)


@kernel(allocates=False)
def _add_head_dependent(
    cells: np.ndarray,
    coefficients: np.ndarray,
    heads: np.ndarray,
    inflow: np.ndarray,
    diagonal: np.ndarray,
) -> None:
    """Add head-dependent boundaries, such as rivers and drains, to `inflow` and `diagonal`.

    A boundary's flow is its conductance times the fall from its level to the cell's head, and stops
    changing once the head leaves a range.

    Args:
        cells: `(boundary,)`, the unknown that each enters.
        coefficients: `(4 × boundary, member)`: the conductances, the levels, and the lowest and
            the highest heads of the ranges.
    """
    count = len(cells)
    for row in range(count):
        cell = cells[row]
        head = load(heads, cell)
        conductance = load(coefficients, row)
        level = load(coefficients, count + row)
        lowest = load(coefficients, 2 * count + row)
        highest = load(coefficients, 3 * count + row)
        zero = like(head, 0)
        flow = conductance * (level - minimum(maximum(head, lowest), highest))
        store(inflow, cell, load(inflow, cell) + flow)
        derivative = where_less(head, lowest, zero, where_less(highest, head, zero, conductance))
        before = load(diagonal, cell)
        store(diagonal, cell, before + widen(derivative, before))


@kernel(allocates=False)
def _face_flows(
    wetting: int,
    ends: np.ndarray,
    geometry: np.ndarray,
    coefficients: np.ndarray,
    heads: np.ndarray,
    out: np.ndarray,
    derivative_stride: int,
) -> None:
    """Add the flows through a group of faces to the inflows, or else write their derivatives.

    Water flows from end a to end b, at the conductance times the drop in head.

    Args:
        wetting: the group's `Wetting`. The conductance is constant, or follows the saturation of
            the upstream end, or else is the harmonic mean over the ends' wet thicknesses.
        ends: `(face, 2)`, the unknowns a and b.
        geometry: `(face, 8)`, four pairs for a and b: the base from which the wet thickness is
            measured, its least and its greatest value, and 1 over the greatest.
        coefficients: `(face, member)`, the saturated conductance. For the harmonic mean it is
            `(2 × face, member)`, the resistance at unit thickness of the ends a, and then of b.
        heads: `(unknown, member)`.
        out, derivative_stride: with a stride of 0, `out` is the net inflow `(unknown, member)`.
            Otherwise it receives how the flow out of each end grows with that end's head, at least
            0: for the ends a from row 0, and for the ends b from row `derivative_stride`.
    """
    count = len(ends)
    for face in range(count):
        cell_a, cell_b = ends[face, 0], ends[face, 1]
        head_a, head_b = load(heads, cell_a), load(heads, cell_b)
        conductance = load(coefficients, face)
        drop = head_a - head_b
        zero = like(head_a, 0)
        # The derivatives of the conductance by the two heads.
        by_a = by_b = zero
        if wetting != Wetting.NEITHER:
            full_a, full_b = like(head_a, geometry[face, 4]), like(head_a, geometry[face, 5])
            height_a = head_a - like(head_a, geometry[face, 0])
            height_b = head_b - like(head_a, geometry[face, 1])
            wet_a = minimum(maximum(height_a, like(head_a, geometry[face, 2])), full_a)
            wet_b = minimum(maximum(height_b, like(head_a, geometry[face, 3])), full_b)
            if wetting == Wetting.UPSTREAM:
                per_thickness = where_less(
                    head_b, head_a, like(head_a, geometry[face, 6]), like(head_a, geometry[face, 7])
                )
                saturation, derivative = _saturation(
                    where_less(head_b, head_a, wet_a, wet_b) * per_thickness
                )
                derivative = derivative * per_thickness * conductance
                conductance = saturation * conductance
                by_a = where_less(head_b, head_a, derivative, zero)
                by_b = where_less(head_b, head_a, zero, derivative)
            else:
                # The two ends in series. The tiny number keeps it finite between dry cells.
                resistance_a, resistance_b = conductance, load(coefficients, count + face)
                inverse = like(head_a, 1) / (
                    resistance_a * wet_b + resistance_b * wet_a + like(head_a, 1e-100)
                )
                conductance = wet_a * wet_b * inverse
                if derivative_stride:
                    # The thickness of an end that is full or dry does not follow its head.
                    by_a = where_less(
                        wet_a, full_a, resistance_a * (wet_b * inverse) * (wet_b * inverse), zero
                    )
                    by_b = where_less(
                        wet_b, full_b, resistance_b * (wet_a * inverse) * (wet_a * inverse), zero
                    )
                    by_a = where_less(height_a, zero, zero, by_a)
                    by_b = where_less(height_b, zero, zero, by_b)
        if derivative_stride:
            store(out, face, maximum(conductance + by_a * drop, zero))
            store(out, derivative_stride + face, maximum(conductance - by_b * drop, zero))
        else:
            store(out, cell_a, load(out, cell_a) - conductance * drop)
            store(out, cell_b, load(out, cell_b) + conductance * drop)


@kernel(allocates=False)
def _largest_excess(now: np.ndarray, then: np.ndarray, ratio: float, excess: np.ndarray) -> None:
    """Raise `excess`, `(member,)`, above zero where any value has changed by over that ratio.

    `now` and `then` are `(unknown, member)`. A pair's excess is the greater of the two, less
    `ratio` times the lesser.
    """
    worst = load(excess, 0)
    for row in range(len(now)):
        new, old = load(now, row), load(then, row)
        worst = maximum(worst, maximum(new, old) - like(new, ratio) * minimum(new, old))
    store(excess, 0, worst)


@kernel(allocates=False)
def _advance(heads: np.ndarray, change: np.ndarray, running: np.ndarray, sizes: np.ndarray) -> None:
    """Add `change` to `heads`, both `(unknown, member)`, for the members whose `running` is 1.

    `sizes`, `(member,)`, must be zero, and receives each member's largest change.
    """
    largest = zero = load(sizes, 0)
    for row in range(len(heads)):
        step = widen(load(change, row), zero)
        store(heads, row, load(heads, row) + where_less(zero, load(running, 0), step, zero))
        largest = maximum(largest, maximum(step, zero - step)) + step * zero  # So that a NaN stays.
    store(sizes, 0, largest)


def _has_kernel(group: FaceGroup) -> bool:
    """Return whether `_face_flows` has the law of a group of faces."""
    ignores_mean = group.wetting in (Wetting.NEITHER, Wetting.UPSTREAM)
    return group.is_plain and (ignores_mean or group.mean == Mean.HARMONIC)


def _face_arrays(group: FaceGroup) -> tuple[int, np.ndarray, np.ndarray]:
    """Return a group's wetting, ends and geometry, as `_face_flows` takes them."""
    ends = group.ends.T.contiguous().numpy().astype(np.uint32)
    geometry = torch.cat([group.base, group.least, group.most, 1 / group.most])[..., 0]
    return int(group.wetting), ends, geometry.T.contiguous().numpy()


class KernelShapes:
    """The geometry of a model's cells and faces as the kernels read it, which all batches share.

    Attributes:
        cells: `(unknown, 4)`, the bottom, thickness, kind of `Storage`, and whether it can dry.
        faces: the wetting, ends and geometry of each group of faces that has a kernel.
    """

    def __init__(self, layout: Layout) -> None:
        shapes = layout.shapes
        columns = shapes.bottom, shapes.thickness, shapes.storage, shapes.convertible
        self.cells = torch.cat([column.double() for column in columns], dim=1).numpy()
        self.faces = {group: _face_arrays(group) for group in layout.groups if _has_kernel(group)}


class KernelBalance(Balance):
    """The compiled `Balance` of one batch. Call `begin` for each step, and then `at` for any heads.

    The batch has one member or `LANES` of them. Autograd does not pass through it.
    """

    def __init__(self, layout: Layout, coefficients: Coefficients, shapes: KernelShapes) -> None:
        super().__init__(layout, coefficients)
        self._cells = shapes.cells, as_rows(coefficients.elastic), as_rows(coefficients.drainable)
        self._kernel_groups = {}
        self._torch_groups = []
        for group, face_coefficients in self._groups:
            if group in shapes.faces:
                self._kernel_groups[group] = (*shapes.faces[group], as_rows(face_coefficients))
            else:
                self._torch_groups.append((group, face_coefficients))
        self._known = coefficients.elastic.new_empty(coefficients.elastic.shape)
        self._state = Imbalance(
            inflow=torch.empty_like(self._known),
            diagonal=torch.empty_like(self._known, dtype=torch.float32),
            wetness=torch.empty_like(self._known, dtype=torch.float32),
        )
        self._last_spans: dict[type, list[tuple[int, slice]]] = {}

    def _if_changed(self, law: type, step_rows: list[StepRows]) -> list[StepRows] | None:
        """Return the rows of the terms with that law, or None if the step before had the same."""
        of_law = [rows for rows in step_rows if isinstance(rows.term, law)]
        spans = [(rows.number, rows.span) for rows in of_law]
        last_spans = self._last_spans.get(law)
        self._last_spans[law] = spans
        return None if spans == last_spans else of_law

    def begin(self, before: Tensor, per_second: float, step_rows: list[StepRows]) -> None:
        """Start a step from the heads `before`. `per_second` is 1 / its length; 0 if steady.

        `step_rows` are the wells and boundaries of each package that act in this step.
        """
        self._per_second = per_second
        # These are left to PyTorch.
        self._rows = [
            rows for rows in step_rows if not isinstance(rows.term, RateTerm | HeadDependentTerm)
        ]
        rate_rows = self._if_changed(RateTerm, step_rows)
        if rate_rows is not None:
            self._rates = self._given_flows(rate_rows)
        head_dependent_rows = self._if_changed(HeadDependentTerm, step_rows)
        if head_dependent_rows is not None:
            members = before.shape[1]
            self._head_dependent = [
                (rows.ends[0].numpy(), as_rows(rows.coefficients.expand(-1, -1, members)))
                for rows in head_dependent_rows
            ]
        # With the sign turned, the kernel adds the water stored at the start to the given flows.
        arrays = before, self._rates, self._known, self._state.diagonal, self._state.wetness
        _storage_balance(*self._cells, -per_second, *map(as_rows, arrays))

    def at(self, heads: Tensor) -> Imbalance:
        """Return the state of the balance at those heads. The next call overwrites it."""
        state = self._state
        head_rows = as_rows(heads)
        inflow, diagonal, wetness = map(as_rows, state)
        known = as_rows(self._known)
        _storage_balance(
            *self._cells, self._per_second, head_rows, known, inflow, diagonal, wetness
        )
        for cells, coefficients in self._head_dependent:
            _add_head_dependent(cells, coefficients, head_rows, inflow, diagonal)
        for faces in self._kernel_groups.values():
            _face_flows(*faces, head_rows, inflow, 0)
        self._add_terms(state, heads)
        self._add_faces(state.inflow, heads, self._torch_groups)
        return state

    def outflow_derivatives(self, heads: Tensor, exact: bool = False) -> Tensor:
        """Return how the flow out of each end of a link grows with its head, `(2, link, member)`.

        The links are the faces, and then the packages' connections. Unless `exact`, negative
        derivatives are taken as zero. The kernel gives only those, so exact ones come from PyTorch.
        """
        if exact:
            return super().outflow_derivatives(heads, exact)
        link_count = self.layout.links.shape[1]
        derivatives = heads.new_empty(2, link_count, heads.shape[1])
        first = 0
        for group, coefficients in self._groups:
            if group in self._kernel_groups:
                out = as_rows(derivatives)[first:]
                _face_flows(*self._kernel_groups[group], as_rows(heads), out, link_count)
                first += len(group.faces)
            else:
                of_group = group.outflow_derivatives(coefficients, heads, exact)
                derivatives[:, first : first + of_group.shape[1]] = of_group
                first += of_group.shape[1]
        derivatives[:, first:] = 0
        return self._add_connections(derivatives, heads, exact)

    @staticmethod
    def has_drifted(now: Imbalance, then: Imbalance, ratio: float) -> Tensor:
        """Return bool `(member,)`, whether any diagonal or wetness changed by over that ratio."""
        excess = now.diagonal.new_zeros(now.diagonal.shape[1])
        for new, old in ((now.diagonal, then.diagonal), (now.wetness, then.wetness)):
            _largest_excess(as_rows(new), as_rows(old), ratio, as_rows(excess))
        return excess > 0

    @staticmethod
    def advance(heads: Tensor, change: Tensor, running: Tensor) -> Tensor:
        """Change the `running` members' heads in place, and return each member's largest change."""
        sizes = heads.new_zeros(heads.shape[1])
        _advance(*map(as_rows, (heads, change, running.double(), sizes)))
        return sizes
