"""The Aristoff–Bangerth benchmark (SIAM Review 65, 2023), as a user would state it.

`-div(a grad u) = 10` in the unit square, with `u = 0` on its edge and `a` constant on each of
8 × 8 blocks. The forward model is defined as bilinear finite elements on 32 × 32 squares.
"""

from pathlib import Path
from typing import Any

import numba
import numpy as np
import torch
from torch import Tensor

import geoinv

BLOCKS, SQUARES, SOURCE = 8, 32, 10.0
_INNER = SQUARES - 1
_NODES, _WIDTH = _INNER**2, _INNER + 1
# Of one square, by how many of the two nodes' coordinates differ.
_STIFFNESS = 2 / 3, -1 / 6, -1 / 3
_CORNERS = (0, 0), (0, 1), (1, 0), (1, 1)


def read_table(path: Path) -> np.ndarray:
    return np.genfromtxt(path, delimiter=",", names=True)


class LogNormalBlocks:
    """The field is `ln a`, independently normal with mean 4 and standard deviation 2."""

    independent_latent = True

    def sample_latent(self, keys: Tensor) -> Tensor:
        return geoinv.normal(keys, BLOCKS**2)

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        return (4 + 2 * latent).reshape(-1, 1, BLOCKS, BLOCKS)

    def sample(self, keys: Tensor) -> Tensor:
        return self.decode(self.sample_latent(keys), keys)


def _node(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The number of an inner node; -1 on the edge."""
    inside = (np.minimum(y, x) > 0) & (np.maximum(y, x) < SQUARES)
    return np.where(inside, (y - 1) * _INNER + x - 1, -1)


def _entries() -> tuple[np.ndarray, np.ndarray]:
    """The matrix's upper half: each entry's row, column and block, and its value for `a = 1`."""
    y, x = np.indices((SQUARES, SQUARES)).reshape(2, -1)
    block = y * BLOCKS // SQUARES * BLOCKS + x * BLOCKS // SQUARES
    places, values = [], []
    for k, (y1, x1) in enumerate(_CORNERS):
        for y2, x2 in _CORNERS[k:]:
            own = np.stack([_node(y + y1, x + x1), _node(y + y2, x + x2), block], axis=1)
            places.append(own[own.min(1) >= 0])
            values += [_STIFFNESS[(y1 != y2) + (x1 != x2)]] * len(places[-1])
    distinct, which = np.unique(np.concatenate(places), axis=0, return_inverse=True)
    return distinct.astype(np.uint32), np.bincount(which.ravel(), values)


# The inner loops are vectorised only if their indices are unsigned and `width` is no constant.
@numba.njit(fastmath={"contract"})
def _factor(blocks: np.ndarray, places: np.ndarray, values: np.ndarray, width: int) -> np.ndarray:
    """`Uᵀ D U`, as `(node, band)` with `1 / D` in the first band."""
    bands, row = np.zeros((_NODES + width, width + 1)), np.zeros(2 * width + 1)
    for k in range(len(values)):
        bands[places[k, 0], places[k, 1] - places[k, 0]] += values[k] * blocks[places[k, 2]]
    for node in range(_NODES):
        inverse = 1 / bands[node, 0] if bands[node, 0] > 0 else np.nan
        for k in range(width + 1):
            row[k] = bands[node, k]
            bands[node, k] *= inverse
        bands[node, 0] = inverse
        for k in range(1, width + 1):
            share, later, skipped = row[k] * inverse, np.uint64(node + k), np.uint64(k)
            for band in range(np.uint64(width if 2 * k <= width else width // 2)):
                bands[later, band] -= share * row[skipped + band]
    return bands


@numba.njit(fastmath={"contract", "reassoc"})
def _solve(bands: np.ndarray, load: np.ndarray) -> np.ndarray:
    count = np.uint64(bands.shape[1] - 1)
    heads, shares = np.concatenate((load, np.zeros(count))), bands[:, 1:]
    for node in range(_NODES):
        own, after = heads[node], np.uint64(node + 1)
        for k in range(count):
            heads[after + k] -= shares[node, k] * own
    for node in range(_NODES - 1, -1, -1):
        own, after = heads[node] * bands[node, 0], np.uint64(node + 1)
        for k in range(count):
            own -= shares[node, k] * heads[after + k]
        heads[node] = own
    return heads[:_NODES]


@numba.njit
def _gradient(u: np.ndarray, v: np.ndarray, places: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Of `-vᵀ A u`, in the blocks."""
    gradient = np.zeros(BLOCKS**2)
    for k in range(len(values)):
        i, j = places[k, 0], places[k, 1]
        gradient[places[k, 2]] -= values[k] * (u[i] * v[j] + (u[j] * v[i] if i != j else 0.0))
    return gradient


class _Solve(torch.autograd.Function):
    """From `a`, `(member, block)`, to the inner nodes' `u`, by a banded factor and its adjoint."""

    entries = _entries()

    @staticmethod
    def forward(ctx: Any, blocks: Tensor) -> Tensor:
        load = np.full(_NODES, SOURCE / SQUARES**2)
        ctx.factors = [_factor(each, *_Solve.entries, _WIDTH) for each in blocks.detach().numpy()]
        ctx.heads = np.stack([_solve(bands, load) for bands in ctx.factors])
        return torch.tensor(ctx.heads)

    @staticmethod
    def backward(ctx: Any, loads: Tensor) -> Tensor:
        members = zip(ctx.heads, ctx.factors, loads.numpy(), strict=True)
        rows = [_gradient(u, _solve(bands, load), *_Solve.entries) for u, bands, load in members]
        return torch.from_numpy(np.stack(rows))


class FiniteElements:
    """From fields of `ln a` to `u` at the points."""

    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        nodes = np.arange(1, SQUARES)
        along_x, along_y = ((1 - abs(v[:, None] * SQUARES - nodes)).clip(0) for v in (x, y))
        weights = torch.tensor(along_y[:, :, None] * along_x[:, None]).flatten(1)
        self._weights, self._nodes = weights.topk(4)

    def __call__(self, fields: Tensor) -> Tensor:
        heads = _Solve.apply(fields.flatten(1).double().exp())
        return (heads[:, self._nodes] * self._weights).sum(2)


def benchmark_problem(folder: Path) -> geoinv.Problem:
    data = read_table(folder / "measurements.csv")
    model = FiniteElements(data["x"], data["y"])
    return geoinv.Problem(LogNormalBlocks(), model, geoinv.Observations(data["value"], data["std"]))


def largest_check_error(folder: Path) -> float:
    """Against the published outputs for ten given fields."""
    blocks, outputs = (read_table(folder / f"{name}.csv") for name in ("blocks", "check_outputs"))
    names = outputs.dtype.names[1:]
    fields = torch.tensor(np.log([blocks[name] for name in names]))
    found = benchmark_problem(folder).forward(fields).numpy()
    return float(abs(found - [outputs[name] for name in names]).max())
