"""Conjugate gradients preconditioned by a multigrid V-cycle, as a Numba kernel for the CPU.

The matrix is given by the conductances between cells, and by its row sums, which come from storage
and boundaries. A cycle smooths by damped Jacobi steps that solve each vertical column of cells
exactly, and coarsens only the plan view. Members of an ensemble are solved one at a time.

The kernels work on SIMD vectors whose "lanes" are neighbouring cells along x, and indices count
whole vectors. A level is stored as `(y, z, x)`, so that all the work on one y, a "slab", stays in
the cache. Four numbers describe it: its `first` vector, its number of slabs, and the lengths of a
`row` along x and of a `slab`. So the cell below vector k is `k - row`, and the one to the south is
`k - slab`. Empty slabs lie between the levels. A cell holds the faces before it, which are zero at
the grid's edge, so no loop needs to know where a row ends.
"""

import math

import numba
import numpy as np
import torch
from torch import Tensor

from geoinv.linalg.cholesky_cpu import MEMBERS, aligned_rows, without_denormals
from geoinv.linalg.factor import SolvingFactor
from geoinv.linalg.multigrid_levels import (
    DAMPING,
    MOST_ITERATIONS,
    PRECISION,
    USUAL_ITERATIONS,
    FreeCells,
    MultigridLevel,
)
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import (
    each_twice,
    lane_sum,
    lanes,
    like,
    multiply_add,
    pair_sums,
    store,
    widen,
)

_LANES = MEMBERS  # The width of `aligned_rows`.

# The arrays in one member's workspace. Each has room for all levels.
ROW_SUM = 0
BELOW = 1  # The conductance to the cell below,
SOUTH = 2  # to the cell before along y,
WEST = 3  # and to the cell before along x.
MULTIPLIER = 4  # The share that the cell below passes up, when a column is eliminated.
INVERSE_PIVOT = 5  # `DAMPING` over the pivot of that elimination.
RIGHT = 6  # The right-hand side, which on the finest level is the residual.
WORK = 7  # The first smoothing's result; between cycles, the matrix times the direction.
RESULT = 8  # The result of the cycle.
SLAB = 9  # Room for the column solves of one slab.
DIRECTION = 10  # The search direction of conjugate gradients.
X = 11  # The solution.
_FIELDS = 12

# `load(array, k)` reads vector k of an array, and `load_half` counts in half vectors.
_, load, fill = lanes(numba.float64, _LANES)
load_half = lanes(numba.float64, _LANES // 2).load_as_stored


@inline
def _load_west(values: np.ndarray, k: int) -> float:
    """Return the values one cell before those of vector `k` along x."""
    return load(values[_LANES - 1 :], k - 1)


@inline
def _load_east(values: np.ndarray, k: int) -> float:
    """Return the values one cell after those of vector `k` along x."""
    return load(values[1:], k)


@inline
def _add_inflows(workspace: np.ndarray, k: int, slab: int, total: float) -> float:
    """Return `total` plus, for the four lateral neighbours, conductance times `WORK` value."""
    south = workspace[SOUTH]
    west = workspace[WEST]
    x = workspace[WORK]
    total = multiply_add(load(south, k), load(x, k - slab), total)
    total = multiply_add(load(south, k + slab), load(x, k + slab), total)
    total = multiply_add(load(west, k), _load_west(x, k), total)
    return multiply_add(_load_east(west, k), _load_east(x, k), total)


@kernel(allocates=False)
def _descend(
    workspace: np.ndarray, level: np.ndarray, coarse: np.ndarray, is_coarsest: bool
) -> None:
    """Smooth from zero into `WORK`, and pass the residual to the `coarse` level's `RIGHT`."""
    first, ny, row, slab = level
    right = workspace[RIGHT]
    x = workspace[WORK]
    multiplier = workspace[MULTIPLIER]
    inverse_pivot = workspace[INVERSE_PIVOT]
    retained = like(load(x, 0), 1 - DAMPING)
    for y in range(ny + 1):
        start = first + y * slab
        if y < ny:  # Solve the columns of slab y: eliminate upwards, and substitute downwards.
            for k in range(start, start + slab):
                store(x, k, multiply_add(load(multiplier, k), load(x, k - row), load(right, k)))
            for k in range(start + slab - 1, start - 1, -1):
                scaled = load(x, k) * load(inverse_pivot, k)
                store(x, k, multiply_add(load(multiplier, k + row), load(x, k + row), scaled))
        if y == 0 or is_coarsest:
            continue
        # The slab before has both its neighbours by now, so its residual can be summed in pairs.
        target = 2 * (coarse[0] + (y - 1) // 2 * coarse[3])
        for layer in range(start - slab, start, row):
            for j in range(row):
                residual = _add_inflows(
                    workspace, layer + j, slab, retained * load(right, layer + j)
                )
                coarse_residual = pair_sums(residual)
                if y % 2 == 0:
                    coarse_residual = coarse_residual + load_half(right, target + j)
                store(right, target + j, coarse_residual)
            target += 2 * coarse[2]


@kernel(allocates=False)
def _ascend(
    workspace: np.ndarray, level: np.ndarray, coarse: np.ndarray, is_coarsest: bool
) -> float:
    """Add the `coarse` level's correction, and smooth again into `RESULT`.

    Return the inner product of the result and the right-hand side.
    """
    first, ny, row, slab = level
    right = workspace[RIGHT]
    x = workspace[WORK]
    multiplier = workspace[MULTIPLIER]
    inverse_pivot = workspace[INVERSE_PIVOT]
    result = workspace[RESULT]
    solved = workspace[SLAB]
    retained = like(load(x, 0), 1 - DAMPING)
    total = fill(0)
    for y in range(ny + 1):
        start = first + y * slab
        if y < ny and not is_coarsest:  # Add each coarse cell's correction to its fine cells.
            source = 2 * (coarse[0] + y // 2 * coarse[3])
            for layer in range(start, start + slab, row):
                for j in range(row):
                    correction = each_twice(load_half(result, source + j))
                    store(x, layer + j, load(x, layer + j) + correction)
                source += 2 * coarse[2]
        if y == 0:
            continue
        # The slab before has both its neighbours corrected, so its columns can be solved.
        shift = start - slab - row
        slab_total = like(retained, 0)
        for k in range(start - slab, start):
            value = _add_inflows(workspace, k, slab, load(right, k))
            store(
                solved,
                k - shift,
                multiply_add(load(multiplier, k), load(solved, k - shift - row), value),
            )
        for k in range(start - 1, start - slab - 1, -1):
            value = load(solved, k - shift) * load(inverse_pivot, k)
            value = multiply_add(load(multiplier, k + row), load(solved, k - shift + row), value)
            store(solved, k - shift, value)
            value = multiply_add(retained, load(x, k), value)
            store(result, k, value)
            slab_total = multiply_add(value, load(right, k), slab_total)
        total = total + widen(slab_total, total)
    return lane_sum(total)


@kernel(allocates=False)
def _next_direction(
    workspace: np.ndarray, level: np.ndarray, step_length: float, beta: float
) -> float:
    """Step along the search direction, and then make `RESULT + beta × direction` the next one.

    Put `A d` in `WORK` for that new direction d, and return `d · A d`.
    """
    first, ny, row, slab = level
    x = workspace[X]
    direction = workspace[DIRECTION]
    result = workspace[RESULT]
    product = workspace[WORK]
    row_sums = workspace[ROW_SUM]
    below = workspace[BELOW]
    south = workspace[SOUTH]
    west = workspace[WEST]
    step_lanes = like(load(x, 0), step_length)
    beta_lanes = like(load(x, 0), beta)
    total = fill(0)
    for y in range(ny + 1):
        start = first + y * slab
        slab_total = like(step_lanes, 0)
        # Update slab y, if there is one, and then multiply the slab before it by the matrix.
        for k in range(start, start + slab * (y < ny)):
            store(x, k, multiply_add(step_lanes, load(direction, k), load(x, k)))
            store(direction, k, multiply_add(beta_lanes, load(direction, k), load(result, k)))
        for k in range(start - slab * (y > 0), start):
            value = load(direction, k)
            outflow = load(row_sums, k) * value
            outflow = multiply_add(load(below, k), value - load(direction, k - row), outflow)
            outflow = multiply_add(load(below, k + row), value - load(direction, k + row), outflow)
            outflow = multiply_add(load(south, k), value - load(direction, k - slab), outflow)
            outflow = multiply_add(
                load(south, k + slab), value - load(direction, k + slab), outflow
            )
            outflow = multiply_add(load(west, k), value - _load_west(direction, k), outflow)
            outflow = multiply_add(_load_east(west, k), value - _load_east(direction, k), outflow)
            store(product, k, outflow)
            slab_total = multiply_add(value, outflow, slab_total)
        total = total + widen(slab_total, total)
    return lane_sum(total)


@kernel(allocates=False)
def _conjugate_gradients(
    workspace: np.ndarray,
    levels: np.ndarray,
    places: np.ndarray,
    right: np.ndarray,
    precision: float,
    out: np.ndarray,
) -> None:
    """Solve one member's equations into `out`, which is all NaN if they do not converge.

    `right` and `out` are `(unknown,)`, and `places` are the unknowns' indices in a workspace field.
    """
    residual = workspace[RIGHT]
    x = workspace[X]
    direction = workspace[DIRECTION]
    coarsest = len(levels) - 1
    first = levels[0, 0]
    end = levels[0, 0] + levels[0, 1] * levels[0, 3]
    zero = like(load(x, 0), 0)
    for k in range(first, end):
        store(x, k, zero)
        store(direction, k, zero)
    for k in range(len(places)):
        residual[places[k]] = right[k]
    squared_norm = np.inf
    threshold = 0.0
    step_length = 0.0
    for iteration in range(1, MOST_ITERATIONS + 1):
        previous_norm = squared_norm
        # One V-cycle turns the residual into `RESULT`.
        for depth in range(coarsest + 1):
            _descend(workspace, levels[depth], levels[min(depth + 1, coarsest)], depth == coarsest)
        for depth in range(coarsest, -1, -1):
            squared_norm = _ascend(
                workspace, levels[depth], levels[min(depth + 1, coarsest)], depth == coarsest
            )
        if iteration == 1:
            threshold = precision**2 * squared_norm
        if iteration > USUAL_ITERATIONS:
            threshold *= (1 - 1 / iteration) ** 4
        if not squared_norm > 0:
            break
        step_length = squared_norm / _next_direction(
            workspace, levels[0], step_length, squared_norm / previous_norm
        )
        if squared_norm <= threshold:
            break
        for k in range(first, end):
            store(
                residual,
                k,
                multiply_add(like(zero, -step_length), load(workspace[WORK], k), load(residual, k)),
            )
    if not squared_norm <= threshold < np.inf:
        step_length = np.nan
    # The last step has not been added to `x` yet.
    for k in range(len(places)):
        out[k] = x[places[k]] + step_length * direction[places[k]]


class KernelMultigrid(FreeCells):
    """The compiled counterpart of `Multigrid`, which coarsens down to a single column.

    The grid's longer side is laid along x, to fill the lanes.
    """

    def __init__(self, free: np.ndarray, face_cells: np.ndarray, device: torch.device) -> None:
        super().__init__(free, face_cells, device)
        nz, ny, nx = free.shape
        z, y, x = np.nonzero(free)
        self._swap_x_and_y = ny > nx
        if self._swap_x_and_y:
            ny, nx, y, x = nx, ny, x, y
        levels = []
        end = 0
        for depth in range((nx - 1).bit_length() + 1):
            slab_count = math.ceil(ny / 2**depth)
            row = math.ceil(nx / (_LANES * 2**depth))
            slab = nz * row
            levels.append((end + slab, slab_count, row, slab))
            end += (slab_count + 2) * slab  # An empty slab lies on either side.
        self._levels = np.array(levels)
        self._field_length = end | 1  # Odd, to spread the fields over the cache.
        first, _, row, slab = levels[0]
        self._places = ((first + y * slab + z * row) * _LANES + x).astype(np.uint32)

    def _workspaces(self, level: MultigridLevel) -> np.ndarray:
        """Return `(member, field, entry)`, filled with the matrices of all levels from this one."""
        if self._swap_x_and_y:
            level = MultigridLevel(level.row_sums.mT, [level.faces[axis].mT for axis in (0, 2, 1)])
        nz, members, _, _ = level.row_sums.shape
        dtype = level.row_sums.numpy().dtype
        workspaces = aligned_rows(members * _FIELDS * self._field_length, dtype)
        workspaces = workspaces.reshape(members, _FIELDS, -1)
        workspaces.fill(0)
        for first, ny, _, slab in self._levels:
            nx = level.row_sums.shape[3]
            entries = workspaces[..., first * _LANES : (first + ny * slab) * _LANES]
            fields = torch.from_numpy(entries).unflatten(2, (ny, nz, -1))[..., :nx]
            fields = fields.permute(1, 3, 0, 2, 4)  # A view as `(field, z, member, y, x)`.
            fields[ROW_SUM] = level.row_sums
            fields[BELOW, 1:] = level.faces[0]
            fields[SOUTH, :, :, 1:] = level.faces[1]
            fields[WEST, ..., 1:] = level.faces[2]
            fields[MULTIPLIER, 1:], fields[INVERSE_PIVOT] = level.factor_columns()
            level = level.coarser()
        return workspaces

    def factor(self, row_sums: Tensor, faces: Tensor) -> SolvingFactor:
        """Return a solver, given row sums `(unknown, member)` and conductances `(face, member)`."""
        workspaces = self._workspaces(self.finest(row_sums, faces))

        def inverse(right: Tensor, slack: float) -> Tensor:
            solution = torch.empty_like(right)
            precision = slack * PRECISION[row_sums.dtype]
            members = zip(workspaces, right.numpy(), solution.numpy(), strict=True)
            with without_denormals():
                for workspace, member_right, out in members:
                    _conjugate_gradients(
                        workspace, self._levels, self._places, member_right, precision, out
                    )
            return solution

        return SolvingFactor(inverse, row_sums.dtype)
