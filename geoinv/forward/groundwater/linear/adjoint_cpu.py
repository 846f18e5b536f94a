"""The adjoint's recurrence and products as CPU kernels.

A gradient has one member in each vector lane. A Jacobian takes one member at a time, whose factor
then stays in the cache, and has one observed place in each lane.
"""

import math
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.linear.adjoint import (
    Adjoint,
    Directions,
    RowBlock,
    Sites,
    SourceResponse,
    by_factor,
    convolved,
)
from geoinv.linalg.cholesky_cpu import (
    MEMBERS,
    aligned_rows,
    backward_node,
    entry,
    forward_node,
    load,
    without_denormals,
)
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import like, multiply_add, store

_ADJOINT_BYTES = 2**28


@kernel(allocates=False)
def _recurrence(
    tree: tuple,
    factor: np.ndarray,
    mass: np.ndarray,
    probes: np.ndarray,
    sources: np.ndarray,
    x: np.ndarray,
    image: np.ndarray,
    terms: np.ndarray,
) -> None:
    """Each pass ends one solve on its way down the tree, and begins the next on its way up."""
    parent, pivot_start = tree[0], tree[1]
    zero, steps = like(load(x, 0), 0), len(terms)
    for step in range(-1, steps):
        probe, source = len(probes) - 1, sources[min(step + 1, steps - 1)]
        new, latest, before = terms[max(step, 0)], terms[max(step - 1, 0)], terms[max(step - 2, 0)]
        for node in range(len(parent) - 1, -1, -1):
            if step >= 0:
                backward_node(tree, factor, x, node)
            for k in range(pivot_start[node + 1] - 1, pivot_start[node] - 1, -1):
                value = zero
                if step >= 0:
                    value = load(x, k)
                    if step >= 1:
                        value = value - load(latest, k) - load(latest, k)
                    if step >= 2:
                        value = value - load(before, k)
                    store(new, k, value)
                value = value * entry(mass, k)
                while probe >= 0 and probes[probe] == k:
                    value = value + load(source, probe)
                    probe -= 1
                store(image, k, value)
            finished = node
            while step < steps - 1 and finished != (parent[node - 1] if node else -1):
                forward_node(tree, factor, image, finished)
                finished = parent[finished]
        x, image = image, x


@inline
def _mix(
    table: np.ndarray, stride: int, vectors: np.ndarray, shift: int, count: int, out: np.ndarray
) -> None:
    """`out[j]` is the sum over `i < count` of `table[j * stride + i] * vectors[j * shift + i]`."""
    zero, j = like(load(out, 0), 0), 0
    while j + 4 <= len(out):
        a = b = c = d = zero
        for i in range(count):
            at, row = j * stride + i, j * shift + i
            a = multiply_add(entry(table, at), load(vectors, row), a)
            b = multiply_add(entry(table, at + stride), load(vectors, row + shift), b)
            c = multiply_add(entry(table, at + 2 * stride), load(vectors, row + 2 * shift), c)
            d = multiply_add(entry(table, at + 3 * stride), load(vectors, row + 3 * shift), d)
        store(out, j, a)
        store(out, j + 1, b)
        store(out, j + 2, c)
        store(out, j + 3, d)
        j += 4
    while j < len(out):
        a = zero
        for i in range(count):
            a = multiply_add(entry(table, j * stride + i), load(vectors, j * shift + i), a)
        store(out, j, a)
        j += 1


@inline
def _drops(fields: np.ndarray, a: int, b: int, out: np.ndarray) -> None:
    nodes = fields.shape[1]
    for k in range(len(out)):
        store(out, k, load(fields, k * nodes + a) - load(fields, k * nodes + b))


@kernel(allocates=False)
def _gradient(
    ends: np.ndarray,
    order: np.ndarray,
    faces: int,
    fields: np.ndarray,
    tables: np.ndarray,
    adjoints: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    mixed: np.ndarray,
    out: np.ndarray,
) -> None:
    for link in order:
        _drops(fields, ends[link, 0], ends[link, 1], forward)
        _drops(adjoints, ends[link, 0], ends[link, 1], backward)
        _mix(tables[int(link >= faces)], len(forward), forward, 0, len(forward), mixed)
        total = like(load(out, 0), 0)
        for k in range(len(mixed)):
            total = multiply_add(load(mixed, k), load(backward, k), total)
        store(out, link, total)


@kernel(allocates=False)
def _jacobian(
    ends: np.ndarray,
    order: np.ndarray,
    faces: int,
    fields: np.ndarray,
    tables: np.ndarray,
    adjoints: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    width: int,
    sites: int,
    shares: np.ndarray,
    forward: np.ndarray,
    backward: np.ndarray,
    mixed: np.ndarray,
    flat: np.ndarray,
    products: np.ndarray,
    picked: np.ndarray,
    out: np.ndarray,
) -> None:
    """`flat` is `mixed` in one dimension. Spare lanes are zero, so rows of `out` may overlap.

    For each group of `adjoints`, `shares` has its first column, how many lanes are wanted (-1 for
    all), and then which.
    """
    zero = like(load(products, 0), 0)
    for link in order:
        wanted = False
        for k in range(slots.shape[1]):
            wanted |= weights[link, k] != 0
        if not wanted:
            continue
        a, b = ends[link, 0], ends[link, 1]
        for i in range(len(forward)):
            forward[i] = fields[a, i] - fields[b, i]
        _mix(forward, 0, tables[int(link >= faces)], len(forward), len(forward), mixed)
        for group in range(len(shares)):
            count = shares[group, 1]
            if count == 0:
                continue
            _drops(adjoints[group], a, b, backward)
            _mix(flat, len(backward), backward, 0, len(backward), products)
            for j in range(len(products) if count > 0 else 0):
                store(picked, j, zero)
                for i in range(count):
                    picked[j, i] = products[j, np.uint64(shares[group, 2 + i])]
            for k in range(slots.shape[1]):
                if weights[link, k] != 0:
                    weight = like(zero, weights[link, k])
                    for j in range(len(products)):
                        row = out[slots[link, k] * width + j * sites + shares[group, 0] :]
                        value = load(picked, j) if count > 0 else load(products, j)
                        store(row, 0, multiply_add(weight, value, load(row, 0)))


@kernel(allocates=False)
def _by_member(values: np.ndarray, out: np.ndarray) -> None:
    for start in range(0, len(values), 64):
        for member in range(len(out)):
            for k in range(start, min(start + 64, len(values))):
                out[member, np.uint64(k)] = values[np.uint64(k), member]


def _rows_like(values: Tensor, dtype: np.dtype) -> np.ndarray:
    rows = aligned_rows(values.numel() // MEMBERS, dtype).reshape(values.shape)
    torch.from_numpy(rows).copy_(values)
    return rows


def _apart(values: np.ndarray, members: int) -> np.ndarray:
    """From `(..., lane)` to `(member, entry)`."""
    out = np.empty((members, values.size // MEMBERS), values.dtype)
    _by_member(values.reshape(-1, MEMBERS), out)
    return out


def _impulses(
    sites: Sites, member: int, first: int, steps: int, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes of a member's sites from `first` on, and sources `(step, probe, lane)`."""
    weights = sites.weights[member, :, first : first + MEMBERS].numpy()
    used = weights.any(1)
    sources = np.zeros((steps, used.sum(), MEMBERS), dtype)
    sources[0, :, : weights.shape[1]] = weights[used]
    return sites.probes.numpy()[used], sources


class _Products:
    """The terms of one block, and room to work, as `_jacobian` takes them."""

    def __init__(
        self, block: RowBlock, terms: list[SourceResponse], members: int, steps: int
    ) -> None:
        dtype, count = terms[0].factor.values.dtype, block.functions.shape[1]
        self.block, self._nodes = block, terms[0].fields.shape[1]
        self._fields = [_apart(term.fields.numpy(), members) for term in terms]
        joined = torch.cat([convolved(term, block.functions) for term in terms], 4).flatten(2, 3)
        joined = torch.nn.functional.pad(joined, (0, 0, 0, -count * steps % MEMBERS))
        self.tables = _rows_like(joined.unflatten(2, (-1, MEMBERS)).mT.flatten(2, 3), dtype)
        mixed = aligned_rows(-(-count * steps // MEMBERS), dtype)
        self.work = (
            np.empty(sum(len(term.fields) for term in terms), dtype),
            aligned_rows(steps, dtype),
            mixed,
            mixed.reshape(-1),
            aligned_rows(count, dtype),
            aligned_rows(count, dtype),
        )

    def shares(self, starts: range, total: int) -> np.ndarray:
        """Of the groups of sites that begin at `starts`, among `total` sites."""
        table = np.zeros((len(starts), 2 + MEMBERS), np.int64)
        for row, start in zip(table, starts, strict=True):
            before, lanes = self.block.among(start, MEMBERS)
            whole = len(lanes) == min(MEMBERS, total - start)
            row[: 2 + len(lanes)] = before, -1 if whole else len(lanes), *lanes.tolist()
        return table

    def by_node(self, member: int) -> np.ndarray:
        vectors = np.concatenate([own[member] for own in self._fields])
        return np.ascontiguousarray(vectors.reshape(-1, self._nodes).T)


class KernelAdjoint(Adjoint):
    """For the factors of `KernelCholesky`, in their precision."""

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, int]:
        """With an order that keeps a node's links together."""
        return self.ends.numpy(), self.ends.amin(1).argsort(stable=True).numpy(), len(self.faces)

    def _room(self, term: SourceResponse, *groups: int) -> tuple[np.ndarray, ...]:
        """Two work vectors, and the recurrence's terms, perhaps for several `groups` of lanes."""
        dtype, steps = term.factor.values.dtype, term.series.shape[1]
        shape = *groups, steps, self.nodes
        terms = aligned_rows(math.prod(shape), dtype).reshape(*shape, MEMBERS)
        terms[..., self.unknowns :, :] = 0
        return aligned_rows(self.unknowns, dtype), aligned_rows(self.unknowns, dtype), terms

    def gradient(self, term: SourceResponse, probes: Tensor, sources: Tensor) -> Tensor:
        factor, room, (vectors, _, _) = term.factor, self._room(term), term.fields.shape
        dtype, steps = factor.values.dtype, len(sources)
        # Single precision has too narrow a range for any size of source.
        scale = sources.abs().amax((0, 1)).clamp_min(1e-300)
        tables = _rows_like(term.couplings.permute(1, 2, 3, 0).flatten(1, 2), dtype)
        counts = vectors, steps, steps, len(self.ends)
        *work, out = (aligned_rows(count, dtype) for count in counts)
        with without_denormals():
            _recurrence(
                factor.tree,
                factor.values,
                term.mass.numpy(),
                probes.numpy(),
                _rows_like(sources / scale, dtype),
                *room,
            )
            _gradient(*self._links, term.fields.numpy(), tables, room[2], *work, out)
        return torch.from_numpy(out) * scale

    def jacobian(
        self,
        terms: list[SourceResponse],
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        directions: Directions,
    ) -> Tensor:
        members, dtype = len(directions.weights), directions.weights.numpy().dtype
        rows = np.zeros((members, directions.inputs * width + MEMBERS), dtype)
        with_rows = {block.run for block in blocks}
        for shared in by_factor([term for term in terms if term.run in with_rows]):
            own = shared[0].factor.values.dtype
            target = rows if own == dtype else np.zeros(rows.shape, own)
            with without_denormals():
                self._add_rows(shared, sites, blocks, width, directions, target)
            if own != dtype:
                rows += target
        return torch.from_numpy(rows)[:, :-MEMBERS].unflatten(1, (directions.inputs, width))

    def _add_rows(
        self,
        terms: list[SourceResponse],
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        directions: Directions,
        rows: np.ndarray,
    ) -> None:
        """For terms that share a factor, and so their adjoint fields."""
        factor, total, members = terms[0].factor, sites.weights.shape[2], len(rows)
        dtype, steps = factor.values.dtype, terms[0].series.shape[1]
        # The forward fields are mixed once for all the sites whose adjoints are held together.
        fitting = _ADJOINT_BYTES // (steps * self.nodes * MEMBERS * dtype.itemsize)
        *work, adjoints = self._room(terms[0], max(1, min(fitting, -(-total // MEMBERS))))
        values, mass = _apart(factor.values, members), _apart(terms[0].mass.numpy(), members)
        runs = [
            _Products(block, own, members, steps)
            for block in blocks
            if (own := [term for term in terms if term.run == block.run])
        ]
        by_input = directions.weights.numpy().astype(dtype, copy=False)
        for first in range(0, total, MEMBERS * len(adjoints)):
            starts = range(first, total, MEMBERS)[: len(adjoints)]
            sources = [
                [_impulses(sites, member, start, steps, dtype) for start in starts]
                for member in range(len(sites.weights))
            ]
            shares = [run.shares(starts, total) for run in runs]
            for member in range(members):
                for given, out in zip(sources[member % len(sources)], adjoints, strict=False):
                    _recurrence(factor.tree, values[member], mass[member], *given, *work, out)
                for run, share in zip(runs, shares, strict=True):
                    _jacobian(
                        *self._links,
                        run.by_node(member),
                        run.tables[member],
                        adjoints,
                        directions.slots.numpy(),
                        by_input[member],
                        width,
                        len(run.block.sites),
                        share,
                        *run.work,
                        rows[member, run.block.start :],
                    )
