"""Conjugate gradients preconditioned by a multigrid V-cycle, for grids too large to factor.

Each member of an ensemble has a symmetric matrix, given by the conductances between cells and by
its row sums, which come from storage and boundaries. A cycle smooths by solving each vertical
column of cells exactly, and coarsens only the plan view.

A GPU waits on each operator, so a cycle uses few. It is recorded once as a list of "steps", calls
on fixed views of work arrays; one view holds all four neighbours; and a column is solved by a
product with its inverse. Work arrays are `(y, x, member, z)`, padded with empty cells.
"""

import math
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from geoinv.linalg.factor import SolvingFactor
from geoinv.linalg.multigrid_levels import (
    DAMPING,
    MOST_ITERATIONS,
    PRECISION,
    USUAL_ITERATIONS,
    FreeCells,
    MultigridLevel,
)
from geoinv.linalg.stencil import sides

BYTES_PER_CELL = 600  # About what one member needs, to size batches by.
_DENSE_CELLS = 512  # A level of at most so many cells is solved by a dense inverse.
_LAYERS_AT_ONCE = 16  # A taller column is solved in blocks.
_ITERATIONS_BETWEEN_SYNCS = 2  # A test of convergence makes the CPU wait for a GPU.
_AXES = (3, 0, 1)  # Where z, y and x stand in a work array.
_RETAINED = 1 - DAMPING  # The share of the old value that a damped Jacobi step retains.


def _to_work_layout(values: Tensor, padding: tuple[int, ...]) -> Tensor:
    """Turn `(z, member, y, x)` into `(y, x, member, z)`, with `padding` as `pad` takes it."""
    return pad(values.permute(2, 3, 1, 0), padding).contiguous()


class _DenseLevel:
    """The coarsest level, which is solved by a product with the inverse of its matrix.

    As on any level, calling its `steps` in turn takes the array `right` to the array `result`.
    """

    def __init__(self, level: MultigridLevel, layers: int) -> None:
        padding = (0, layers - len(level.row_sums))
        row_sums = _to_work_layout(level.row_sums, padding)
        faces = [_to_work_layout(face, padding) for face in level.faces]
        ny, nx, members, _ = row_sums.shape
        row_sums = self._by_member(row_sums)
        size = row_sums.shape[1]
        cells = torch.arange(size, device=row_sums.device).view(ny, nx, 1, layers)
        matrix = row_sums.new_zeros(members, size, size, dtype=torch.float64)
        for axis, face in zip(_AXES, faces, strict=True):
            before, after = (side.flatten() for side in sides(cells, axis))
            matrix[:, before, after] = matrix[:, after, before] = -self._by_member(face).double()
        diagonal = row_sums - matrix.sum(2)
        # Empty cells get a 1, so that the matrix can be inverted.
        matrix.diagonal(dim1=1, dim2=2).copy_(diagonal.masked_fill(diagonal == 0, 1))
        inverse = torch.linalg.inv_ex(matrix).inverse.to(row_sums.dtype)
        vectors = row_sums.new_zeros(2, members, 1, size)
        self.right, self.result = vectors.view(2, members, ny, nx, layers).movedim(1, 3)
        self.steps = [partial(torch.bmm, vectors[0], inverse, out=vectors[1])]

    @staticmethod
    def _by_member(values: Tensor) -> Tensor:
        """Flatten a work array to `(member, entry)`."""
        return values.movedim(2, 0).flatten(1)


class _ColumnSolver:
    """Solves the tridiagonal equations of every vertical column, times `DAMPING / _RETAINED`.

    Each block of layers is solved by a product with its inverse. A column of several blocks is then
    corrected by a sweep up and a sweep down, across the faces between them.

    Args:
        vertical: the conductances between layers, as a work array.
    """

    def __init__(self, level: MultigridLevel, vertical: Tensor, padding: tuple[int, ...]) -> None:
        multipliers, inverse_pivots = level.factor_columns()
        nz = len(inverse_pivots)
        blocks = math.ceil(nz / _LAYERS_AT_ONCE)
        size = (nz + padding[1]) // blocks
        self._shape = blocks, size

        # Each inverse comes from substituting forward and back in an identity matrix.
        multipliers = pad(_to_work_layout(multipliers, padding), (0, 1)).view(-1, size, 1)
        identity = torch.eye(size, dtype=inverse_pivots.dtype, device=inverse_pivots.device)
        inverse = identity.repeat(len(multipliers), 1, 1)
        rows = inverse.unbind(1)
        layer_multipliers = multipliers.unbind(1)
        for z in range(size - 1):
            rows[z + 1].addcmul_(layer_multipliers[z], rows[z])
        inverse.mul_(_to_work_layout(inverse_pivots / _RETAINED, padding).view(-1, size, 1))
        for z in reversed(range(size - 1)):
            rows[z].addcmul_(layer_multipliers[z], rows[z + 1])
        self._inverse = inverse

        # How each block responds to the nearest value in the block below it, and above it.
        by_block = inverse.view(-1, blocks, size, size)
        between_blocks = vertical.flatten(0, 2)[:, size - 1 :: size, None] * (_RETAINED / DAMPING)
        self._from_below = by_block[:, 1:, 0] * between_blocks
        self._from_above = by_block[:, :-1, -1] * between_blocks

    def solve_steps(self, right: Tensor, out: Tensor) -> list[partial]:
        """Return the steps that put the scaled solution for `right` in `out`."""
        blocks, size = self._shape
        by_block = out.view(-1, blocks, size)
        product = torch.bmm if size > 1 else torch.mul
        shape = (-1, 1, size)
        steps = [partial(product, right.view(shape), self._inverse, out=out.view(shape))]
        for block in range(blocks - 1):
            lower, upper = by_block[:, block], by_block[:, block + 1]
            steps.append(partial(upper.addcmul_, self._from_below[:, block], lower[:, -1:]))
        for block in reversed(range(blocks - 1)):
            lower, upper = by_block[:, block], by_block[:, block + 1]
            steps.append(partial(lower.addcmul_, self._from_above[:, block], upper[:, :1]))
        return steps

    def relax_steps(self, right: Tensor, x: Tensor, scratch: Tensor) -> list[partial]:
        """Return the steps that make `x` into `_RETAINED² x` plus `DAMPING` times the solution."""
        blocks, size = self._shape
        if blocks > 1 or size == 1:
            return [
                *self.solve_steps(right, scratch),
                partial(x.mul_, _RETAINED**2),
                partial(x.add_, scratch, alpha=_RETAINED),
            ]
        x, right = x.view(-1, 1, size), right.view(-1, 1, size)
        return [partial(x.baddbmm_, right, self._inverse, beta=_RETAINED**2, alpha=_RETAINED)]


def _zeros_with_neighbours(like: Tensor) -> tuple[Tensor, Tensor]:
    """Return a work array of zeros, and a view of each cell's four lateral neighbours in it.

    The view's first two axes are `[[south, east], [west, north]]`. A spare row of cells at either
    end of y keeps it within the memory.
    """
    padded = like.new_zeros(len(like) + 2, *like.shape[1:])
    y_stride, x_stride, *_ = padded.stride()
    strides = y_stride - x_stride, y_stride + x_stride, *padded.stride()
    return padded[1:-1], padded.as_strided((2, 2, *like.shape), strides)


class _SmoothedLevel:
    """One level of the V-cycle: a damped Jacobi step of the columns around the coarser levels.

    The first step, from zero, leaves a residual of `_RETAINED` times the right-hand side plus the
    inflows from the neighbours. So until the last step, `x` is held divided by `_RETAINED`, which
    makes the residual a plain sum of the right-hand side and the four inflows.

    Attributes:
        steps: calling them in turn takes the array `right` to the array `result`.
        row_sums, vertical: the level's row sums, and its conductances between layers.
        lateral: the conductances to the four neighbours; zero at an edge, whatever the view of the
            neighbours has beyond it.
        flows: room for a product with them.
    """

    def __init__(self, level: MultigridLevel, layers: int) -> None:
        nz, members, ny, nx = level.row_sums.shape
        # Rows and columns are merged in pairs, so an odd number of them is made even.
        extra_x = nx % 2 if nx > 1 else 0
        extra_y = ny % 2 if ny > 1 else 0
        padding = (0, layers - nz, 0, 0, 0, extra_x, 0, extra_y)
        self.row_sums = _to_work_layout(level.row_sums, padding)
        self.vertical, along_y, along_x = (_to_work_layout(face, padding) for face in level.faces)

        x, neighbours = _zeros_with_neighbours(self.row_sums)
        terms = self.row_sums.new_zeros(5, *self.row_sums.shape)  # Four inflows, and `right`.
        self.flows = terms[:4].unflatten(0, (2, 2))
        self.right = terms[4]
        self.result = x
        self.lateral = lateral = torch.zeros_like(self.flows)
        lateral[0, 0, 1:] = lateral[1, 1, :-1] = along_y
        lateral[1, 0, :, 1:] = lateral[0, 1, :, :-1] = along_x

        coarse_ny, coarse_nx = (ny + 1) // 2, (nx + 1) // 2
        is_small = nz * coarse_ny * coarse_nx <= max(_DENSE_CELLS, nz)
        coarse = (_DenseLevel if is_small else _SmoothedLevel)(level.coarser(), layers)
        coarse_right = coarse.right[:coarse_ny, :coarse_nx]
        coarse_result = coarse.result[:coarse_ny, None, :coarse_nx, None]
        in_pairs = (coarse_ny, min(ny, 2), coarse_nx, min(nx, 2), members, layers)

        columns = _ColumnSolver(level, self.vertical, padding)
        column_right = torch.empty_like(x)
        zero = x.new_zeros(())
        self.steps: list[partial] = [
            # Smooth, starting from zero.
            *columns.solve_steps(self.right, x),
            # Sum the residual over each coarse cell, solve there, and add the correction.
            partial(torch.mul, lateral, neighbours, out=self.flows),
            partial(torch.sum, terms.view(5, *in_pairs), (0, 2, 4), out=coarse_right),
            *coarse.steps,
            partial(x.view(in_pairs).add_, coarse_result),
            # Smooth again.
            partial(torch.addcmul, zero, lateral, neighbours, value=_RETAINED, out=self.flows),
            partial(torch.sum, terms, 0, out=column_right),
            *columns.relax_steps(column_right, x, scratch=terms[0]),
        ]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    """Return each member's inner product of two work arrays, `(1, 1, member, 1)`."""
    return (first * second).sum(_AXES, keepdim=True)


class _ConjugateGradients:
    """The iteration for `A x = right` on the finest level, with its work arrays.

    The residual is kept in the level's `right`, so that a cycle can start from it at once.
    """

    def __init__(self, finest: _SmoothedLevel) -> None:
        self._finest = finest
        self._product = torch.empty_like(finest.row_sums)  # A times the direction.
        self._direction, self._neighbours = _zeros_with_neighbours(finest.row_sums)
        self._layer_views = *sides(self._direction, 3), *sides(self._product, 3)

    def _precondition(self) -> Tensor:
        """Run one cycle on the residual, and return its inner product with the result."""
        for step in self._finest.steps:
            step()
        return _dot(self._finest.right, self._finest.result)

    def _energy(self) -> Tensor:
        """Put `A d` in `_product` for the direction d, and return `d · A d`.

        It is summed as flows: a diagonal less its neighbours would lose the row sum in float32.
        """
        finest = self._finest
        below, above, product_below, product_above = self._layer_views
        flows = torch.sub(self._direction, self._neighbours, out=finest.flows).mul_(finest.lateral)
        torch.sum(flows, (0, 1), out=self._product).addcmul_(finest.row_sums, self._direction)
        drop = below - above
        product_below.addcmul_(finest.vertical, drop)
        product_above.addcmul_(finest.vertical, drop, value=-1)
        return _dot(self._direction, self._product)

    def solve(self, precision: float) -> Tensor:
        """Return the solution for the finest level's `right`, which is overwritten.

        Each member stops by itself, and one that does not converge is all NaN.
        """
        residual = self._finest.right
        preconditioned = self._finest.result
        direction = self._direction
        squared_norm = self._precondition()
        x = torch.zeros_like(direction)
        threshold = precision**2 * squared_norm
        direction.copy_(preconditioned)
        for iteration in range(1, MOST_ITERATIONS + 1):
            step_length = (squared_norm / self._energy()).nan_to_num_(0, 0)
            x.addcmul_(step_length, direction)
            if iteration > USUAL_ITERATIONS:
                threshold *= (1 - 1 / iteration) ** 4
            active = squared_norm > threshold
            if iteration % _ITERATIONS_BETWEEN_SYNCS == 0 and not active.any():
                break
            residual.addcmul_(step_length, self._product, value=-1)
            previous_norm = squared_norm
            squared_norm = self._precondition().mul_(active)  # Zero stops a member's steps.
            beta = (squared_norm / previous_norm).nan_to_num_(0, 0)
            torch.addcmul(preconditioned, beta, direction, out=direction)
        return x.masked_fill_(active | ~squared_norm.isfinite(), torch.nan)


class Multigrid(FreeCells):
    """An iterative solver in PyTorch, which is used just as the direct `TorchCholesky` is."""

    def factor(self, row_sums: Tensor, faces: Tensor) -> SolvingFactor:
        """Set up the levels, and return a solver that iterates in the precision of the arguments.

        Args:
            row_sums: `(unknown, member)`.
            faces: the conductances `(face, member)`, which are minus the off-diagonal entries.
        """
        nz, ny, nx = self.shape
        blocks = math.ceil(nz / _LAYERS_AT_ONCE)
        layers = blocks * math.ceil(nz / blocks)  # Padded, so that all blocks are equally tall.
        finest = _SmoothedLevel(self.finest(row_sums, faces), layers)
        iteration = _ConjugateGradients(finest)
        right_by_member = finest.right.movedim(2, 0)
        unknowns = slice(None), self.cells // nx % ny, self.cells % nx, self.cells // (ny * nx)

        def inverse(right: Tensor, slack: float) -> Tensor:
            right_by_member.zero_()[unknowns] = right
            return iteration.solve(slack * PRECISION[row_sums.dtype]).movedim(2, 0)[unknowns]

        return SolvingFactor(inverse, row_sums.dtype)
