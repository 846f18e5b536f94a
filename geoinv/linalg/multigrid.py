"""Conjugate gradients with a multigrid cycle, for grids too large to factor.

A GPU waits on each operator, so a cycle uses few: its views are made once, one view holds all four
neighbours, and a column is solved by a product with its inverse. Work arrays are
`(y, x, member, z)`, padded with empty cells.
"""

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

BYTES_PER_CELL = 600
_DENSE_CELLS, _LAYERS_AT_ONCE = 512, 16
_ITERATIONS_BETWEEN_SYNCS = 2
_AXES = (3, 0, 1)  # Where z, y and x stand.
_KEPT = 1 - DAMPING


def _laid_out(values: Tensor, margins: tuple[int, ...]) -> Tensor:
    return pad(values.permute(2, 3, 1, 0), margins).contiguous()


class _Dense:
    """The coarsest level. As on any, its `steps` take `right` to `result`."""

    def __init__(self, level: MultigridLevel, layers: int) -> None:
        margins = (0, layers - len(level.leak))
        leak, *faces = (_laid_out(each, margins) for each in (level.leak, *level.faces))
        leak, (ny, nx, members, _) = self._rows(leak), leak.shape
        size = leak.shape[1]
        cells = torch.arange(size, device=leak.device).view(ny, nx, 1, layers)
        matrix = leak.new_zeros(members, size, size, dtype=torch.float64)
        for axis, face in zip(_AXES, faces, strict=True):
            before, after = (each.flatten() for each in sides(cells, axis))
            matrix[:, before, after] = matrix[:, after, before] = -self._rows(face).double()
        diagonal = leak - matrix.sum(2)
        matrix.diagonal(dim1=1, dim2=2).copy_(diagonal.masked_fill(diagonal == 0, 1))
        inverse = torch.linalg.inv_ex(matrix).inverse.to(leak.dtype)
        rows = leak.new_zeros(2, members, 1, size)
        self.right, self.result = rows.view(2, members, ny, nx, layers).movedim(1, 3)
        self.steps = [partial(torch.bmm, rows[0], inverse, out=rows[1])]

    @staticmethod
    def _rows(values: Tensor) -> Tensor:
        return values.movedim(2, 0).flatten(1)


class _Columns:
    """Damped solves of whole columns, over `_KEPT`. A tall one is eliminated in blocks."""

    def __init__(self, level: MultigridLevel, vertical: Tensor, margins: tuple[int, ...]) -> None:
        shares, steps = level.columns()
        blocks = -(-len(steps) // _LAYERS_AT_ONCE)
        self._shape = blocks, size = blocks, (len(steps) + margins[1]) // blocks
        shares = pad(_laid_out(shares, margins), (0, 1)).view(-1, size, 1)
        identity = torch.eye(size, dtype=steps.dtype, device=steps.device)
        inverse = identity.repeat(len(shares), 1, 1)
        rows, by_layer = inverse.unbind(1), shares.unbind(1)
        for z in range(size - 1):
            rows[z + 1].addcmul_(by_layer[z], rows[z])
        inverse.mul_(_laid_out(steps / _KEPT, margins).view(-1, size, 1))
        for z in reversed(range(size - 1)):
            rows[z].addcmul_(by_layer[z], rows[z + 1])
        self._inverse, by_block = inverse, inverse.view(-1, blocks, size, size)
        joints = vertical.flatten(0, 2)[:, size - 1 :: size, None] * (_KEPT / DAMPING)
        self._upward, self._downward = by_block[:, 1:, 0] * joints, by_block[:, :-1, -1] * joints

    def solving(self, right: Tensor, out: Tensor) -> list[partial]:
        (blocks, size), parts = self._shape, out.view(-1, *self._shape)
        product, shape = torch.bmm if size > 1 else torch.mul, (-1, 1, size)
        steps = [partial(product, right.view(shape), self._inverse, out=out.view(shape))]
        for k in range(blocks - 1):
            steps.append(partial(parts[:, k + 1].addcmul_, self._upward[:, k], parts[:, k, -1:]))
        for k in reversed(range(blocks - 1)):
            steps.append(partial(parts[:, k].addcmul_, self._downward[:, k], parts[:, k + 1, :1]))
        return steps

    def mixing(self, right: Tensor, x: Tensor, spare: Tensor) -> list[partial]:
        """Steps that make `x` into `_KEPT² x` plus a damped solve."""
        blocks, size = self._shape
        if blocks > 1 or size == 1:
            return [
                *self.solving(right, spare),
                partial(x.mul_, _KEPT**2),
                partial(x.add_, spare, alpha=_KEPT),
            ]
        x, right = x.view(-1, 1, size), right.view(-1, 1, size)
        return [partial(x.baddbmm_, right, self._inverse, beta=_KEPT**2, alpha=_KEPT)]


def _guarded(like: Tensor) -> tuple[Tensor, Tensor]:
    """Zeros, and a view of each cell's neighbours, `[[south, east], [west, north]]`."""
    guarded = like.new_zeros(len(like) + 2, *like.shape[1:])
    slab, column, *_ = guarded.stride()
    strides = slab - column, slab + column, *guarded.stride()
    return guarded[1:-1], guarded.as_strided((2, 2, *like.shape), strides)


class _Smoothed:
    """A damped Jacobi step of the columns on either side of a coarser level's cycle.

    The first step leaves `_KEPT` of the right-hand side. So until the last, `x` is held over
    `_KEPT`, and what is left is a plain sum of the terms.

    Attributes:
        lateral: the faces to the neighbours; zero at an edge, whatever the view has beyond it.
        flows: room for a product with them.
    """

    def __init__(self, level: MultigridLevel, layers: int) -> None:
        nz, members, ny, nx = level.leak.shape
        margins = (0, layers - nz, 0, 0, 0, nx % 2 * (nx > 1), 0, ny % 2 * (ny > 1))
        self.leak, self.vertical, along_y, along_x = (
            _laid_out(each, margins) for each in (level.leak, *level.faces)
        )
        (x, around), terms = _guarded(self.leak), self.leak.new_zeros(5, *self.leak.shape)
        self.right, self.result, self.flows = terms[4], x, terms[:4].unflatten(0, (2, 2))
        self.lateral = faces = torch.zeros_like(self.flows)
        faces[0, 0, 1:] = faces[1, 1, :-1] = along_y
        faces[1, 0, :, 1:] = faces[0, 1, :, :-1] = along_x
        rows, lines = (ny + 1) // 2, (nx + 1) // 2
        small = nz * rows * lines <= max(_DENSE_CELLS, nz)
        coarse = (_Dense if small else _Smoothed)(level.coarser(), layers)
        columns, work = _Columns(level, self.vertical, margins), torch.empty_like(x)
        pairs, zero = (rows, min(ny, 2), lines, min(nx, 2), members, layers), x.new_zeros(())
        self.steps: list[partial] = [
            *columns.solving(self.right, x),
            partial(torch.mul, faces, around, out=self.flows),
            partial(torch.sum, terms.view(5, *pairs), (0, 2, 4), out=coarse.right[:rows, :lines]),
            *coarse.steps,
            partial(x.view(pairs).add_, coarse.result[:rows, None, :lines, None]),
            partial(torch.addcmul, zero, faces, around, value=_KEPT, out=self.flows),
            partial(torch.sum, terms, 0, out=work),
            *columns.mixing(work, x, terms[0]),
        ]


def _dot(first: Tensor, second: Tensor) -> Tensor:
    return (first * second).sum(_AXES, keepdim=True)


class _ConjugateGradients:
    def __init__(self, finest: _Smoothed) -> None:
        self._finest, self._image = finest, torch.empty_like(finest.leak)
        self._direction, self._around = _guarded(finest.leak)
        self._layers = *sides(self._direction, 3), *sides(self._image, 3)

    def _precondition(self) -> Tensor:
        for step in self._finest.steps:
            step()
        return _dot(self._finest.right, self._finest.result)

    def _energy(self) -> Tensor:
        """As flows: a diagonal less its neighbours would lose the leak in single precision."""
        finest, (below, above, outflow, inflow) = self._finest, self._layers
        flows = torch.sub(self._direction, self._around, out=finest.flows).mul_(finest.lateral)
        torch.sum(flows, (0, 1), out=self._image).addcmul_(finest.leak, self._direction)
        drop = below - above
        outflow.addcmul_(finest.vertical, drop)
        inflow.addcmul_(finest.vertical, drop, value=-1)
        return _dot(self._direction, self._image)

    def solve(self, precision: float) -> Tensor:
        """Each member stops on its own; NaN for one that does not converge. `right` is used up."""
        rest, smoothed, direction = self._finest.right, self._finest.result, self._direction
        size, x = self._precondition(), torch.zeros_like(direction)
        enough = precision**2 * size
        direction.copy_(smoothed)
        for iteration in range(1, MOST_ITERATIONS + 1):
            length = (size / self._energy()).nan_to_num_(0, 0)
            x.addcmul_(length, direction)
            if iteration > USUAL_ITERATIONS:
                enough *= (1 - 1 / iteration) ** 4
            active = size > enough
            if not iteration % _ITERATIONS_BETWEEN_SYNCS and not active.any():
                break
            rest.addcmul_(length, self._image, value=-1)
            earlier, size = size, self._precondition().mul_(active)
            torch.addcmul(smoothed, (size / earlier).nan_to_num_(0, 0), direction, out=direction)
        return x.masked_fill_(active | ~size.isfinite(), torch.nan)


class Multigrid(FreeCells):
    """Like `TorchCholesky`."""

    def factor(self, leak: Tensor, faces: Tensor) -> SolvingFactor:
        """It iterates in the precision of its arguments."""
        (nz, ny, nx), cells = self.shape, self.cells
        finest = _Smoothed(self.finest(leak, faces), nz + -nz % -(-nz // _LAYERS_AT_ONCE))
        iteration, given = _ConjugateGradients(finest), finest.right.movedim(2, 0)
        places = slice(None), cells // nx % ny, cells % nx, cells // (ny * nx)

        def inverse(right: Tensor, slack: float) -> Tensor:
            given.zero_()[places] = right
            return iteration.solve(slack * PRECISION[leak.dtype]).movedim(2, 0)[places]

        return SolvingFactor(inverse, leak.dtype)
