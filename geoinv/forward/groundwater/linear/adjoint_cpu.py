"""The adjoint of linear flow, `M h' + A h = b(t)`, as Numba kernels for the CPU.

It gives derivatives of heads by *links*: the conductance of each face, and the storage of each
unknown. A *drop* is a field's difference between the two nodes of a link, and

    derivative = sum over k and v of couplings[k, v] * drop of adjoint k * drop of forward field v

The forward fields are vectors left by the solve for the heads. The adjoint fields are the *steps*
of Clenshaw's recurrence for a Chebyshev series, with sources at the observed places, or *sites*:

    u[k] = (A + σM)⁻¹ (4σM u[k-1] + source[k]) - 2 u[k-1] - u[k-2]

The kernels work on SIMD vectors of `MEMBERS` numbers, the *lanes*, which are the last axis of most
arrays. `load` and `store` move one such row. A gradient has one member of the ensemble in each
lane. A Jacobian takes one member at a time, whose factor then stays in the cache, and has one site
in each lane.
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
    group_by_factor,
    impulse_couplings,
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

# A Jacobian holds the adjoint fields of as many groups of sites as fit in this, and at least one.
_ADJOINT_BYTES = 2**28


@kernel(allocates=False)
def _recurrence(
    tree: tuple,
    factor: np.ndarray,
    mass: np.ndarray,
    probes: np.ndarray,
    sources: np.ndarray,
    x: np.ndarray,
    next_x: np.ndarray,
    adjoints: np.ndarray,
) -> None:
    """Run Clenshaw's recurrence, and write its terms to `adjoints`, `(step, node, lane)`.

    Each pass over the elimination tree ends one solve on its way down, by back substitution, and
    begins the next on its way up, by forward substitution. Pass -1 only begins the first solve.

    Args:
        tree: the arrays of the Cholesky factor's tree. The first two are each tree node's parent,
            and its range of unknowns.
        factor, mass: the factor of `A + σM`, `(entry, lane)`, and `4σM`, `(unknown, lane)`. Without
            the axis of lanes, all lanes share them.
        probes: the unknowns that have a source, in ascending order.
        sources: `(step, probe, lane)`.
        x, next_x: `(unknown, lane)`, work space for this step's solve and for the next one's.
    """
    parent, pivot_start = tree[0], tree[1]
    zero = like(load(x, 0), 0)
    steps = len(adjoints)
    for step in range(-1, steps):
        probe = len(probes) - 1
        source = sources[min(step + 1, steps - 1)]
        new = adjoints[max(step, 0)]
        latest = adjoints[max(step - 1, 0)]
        previous = adjoints[max(step - 2, 0)]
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
                        value = value - load(previous, k)
                    store(new, k, value)
                # The right-hand side of the next step.
                value = value * entry(mass, k)
                while probe >= 0 and probes[probe] == k:
                    value = value + load(source, probe)
                    probe -= 1
                store(next_x, k, value)
            # After a leaf, substitute forward in every subtree that the descent has completed.
            finished = node
            while step < steps - 1 and finished != (parent[node - 1] if node else -1):
                forward_node(tree, factor, next_x, finished)
                finished = parent[finished]
        x, next_x = next_x, x


@inline
def _weighted_sums(
    table: np.ndarray, stride: int, vectors: np.ndarray, shift: int, count: int, out: np.ndarray
) -> None:
    """Set `out[j]` to the sum over `i < count` of `table[j*stride + i] * vectors[j*shift + i]`.

    A `table` of one dimension is shared by all lanes. Four sums are formed at a time, in registers.
    """
    zero = like(load(out, 0), 0)
    j = 0
    while j + 4 <= len(out):
        sum_0 = sum_1 = sum_2 = sum_3 = zero
        for i in range(count):
            at, row = j * stride + i, j * shift + i
            sum_0 = multiply_add(entry(table, at), load(vectors, row), sum_0)
            sum_1 = multiply_add(entry(table, at + stride), load(vectors, row + shift), sum_1)
            sum_2 = multiply_add(
                entry(table, at + 2 * stride), load(vectors, row + 2 * shift), sum_2
            )
            sum_3 = multiply_add(
                entry(table, at + 3 * stride), load(vectors, row + 3 * shift), sum_3
            )
        store(out, j, sum_0)
        store(out, j + 1, sum_1)
        store(out, j + 2, sum_2)
        store(out, j + 3, sum_3)
        j += 4
    while j < len(out):
        sum_0 = zero
        for i in range(count):
            sum_0 = multiply_add(entry(table, j * stride + i), load(vectors, j * shift + i), sum_0)
        store(out, j, sum_0)
        j += 1


@inline
def _drops(fields: np.ndarray, first: int, second: int, out: np.ndarray) -> None:
    """Write to `out` the drop between two nodes of each of the `fields`, `(field, node, lane)`."""
    nodes = fields.shape[1]
    for k in range(len(out)):
        store(out, k, load(fields, k * nodes + first) - load(fields, k * nodes + second))


@kernel(allocates=False)
def _gradient(
    ends: np.ndarray,
    order: np.ndarray,
    face_count: int,
    fields: np.ndarray,
    couplings: np.ndarray,
    adjoints: np.ndarray,
    forward_drops: np.ndarray,
    adjoint_drops: np.ndarray,
    coupled_drops: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the derivative by each link to `out`, `(link, member)`.

    Args:
        ends, order: the links' nodes `(link, 2)`, and the order in which to visit the links.
        face_count: how many links are faces. The rest are storage.
        fields: the forward fields, `(vector, node, member)`.
        couplings: `(2, step × vector, member)`, for faces and for storage.
        adjoints: `(step, node, member)`.
        forward_drops: work space, `(vector, member)`.
        adjoint_drops, coupled_drops: work space, `(step, member)`.
    """
    for link in order:
        _drops(fields, ends[link, 0], ends[link, 1], forward_drops)
        _drops(adjoints, ends[link, 0], ends[link, 1], adjoint_drops)
        _weighted_sums(
            couplings[int(link >= face_count)],
            len(forward_drops),
            forward_drops,
            0,
            len(forward_drops),
            coupled_drops,
        )
        total = like(load(out, 0), 0)
        for k in range(len(coupled_drops)):
            total = multiply_add(load(coupled_drops, k), load(adjoint_drops, k), total)
        store(out, link, total)


@kernel(allocates=False)
def _jacobian(
    ends: np.ndarray,
    order: np.ndarray,
    face_count: int,
    fields: np.ndarray,
    couplings: np.ndarray,
    adjoints: np.ndarray,
    slots: np.ndarray,
    weights: np.ndarray,
    width: int,
    site_count: int,
    selection: np.ndarray,
    forward_drops: np.ndarray,
    adjoint_drops: np.ndarray,
    coupled_drops: np.ndarray,
    flat_coupled_drops: np.ndarray,
    derivatives: np.ndarray,
    selected: np.ndarray,
    out: np.ndarray,
) -> None:
    """Add one member's derivatives, for one block of rows, to its Jacobian.

    The block has a row for each of some functions of time, at each of `site_count` sites.

    Args:
        ends, order, face_count: the links, as for `_gradient`.
        fields: the forward fields, `(node, vector)`.
        couplings: `(2, chunk × vector, lane)`, for faces and for storage. The pairs of a function
            and a step are cut into chunks, with one pair in each lane.
        adjoints: `(group, step, node, lane)`, with one site of a group in each lane.
        slots, weights: `(link, k)`, the inputs that each link depends on, and its derivatives.
        width: how many rows the whole Jacobian has.
        selection: `(group, 2 + lane)`. For each group: how many of the block's sites come before
            it, how many of its lanes are wanted (-1 for all), and then which.
        forward_drops, adjoint_drops: work space, `(vector,)` and `(step, lane)`.
        coupled_drops, flat_coupled_drops: work space `(chunk, lane)`, and a flat view of it.
        derivatives, selected: work space, `(function, lane)`.
        out: the flattened Jacobian `(input, row)`, from the block's first row on. Whole vectors are
            added to it. Their spare lanes are zero, so they may overlap the next entries.
    """
    zero = like(load(derivatives, 0), 0)
    for link in order:
        wanted = False
        for k in range(slots.shape[1]):
            wanted |= weights[link, k] != 0
        if not wanted:
            continue
        first, second = ends[link, 0], ends[link, 1]
        for i in range(len(forward_drops)):
            forward_drops[i] = fields[first, i] - fields[second, i]
        # Sum over the forward fields, once for all sites.
        _weighted_sums(
            forward_drops,
            0,
            couplings[int(link >= face_count)],
            len(forward_drops),
            len(forward_drops),
            coupled_drops,
        )
        for group in range(len(selection)):
            lane_count = selection[group, 1]
            if lane_count == 0:
                continue
            # Sum over the steps, for each function and site.
            _drops(adjoints[group], first, second, adjoint_drops)
            _weighted_sums(
                flat_coupled_drops,
                len(adjoint_drops),
                adjoint_drops,
                0,
                len(adjoint_drops),
                derivatives,
            )
            # If only some lanes are wanted, move them to the front.
            for j in range(len(derivatives) if lane_count > 0 else 0):
                store(selected, j, zero)
                for i in range(lane_count):
                    selected[j, i] = derivatives[j, np.uint64(selection[group, 2 + i])]
            # The chain rule, from the link to its inputs.
            for k in range(slots.shape[1]):
                if weights[link, k] != 0:
                    weight = like(zero, weights[link, k])
                    for j in range(len(derivatives)):
                        row = out[slots[link, k] * width + j * site_count + selection[group, 0] :]
                        value = load(selected, j) if lane_count > 0 else load(derivatives, j)
                        store(row, 0, multiply_add(weight, value, load(row, 0)))


@kernel(allocates=False)
def _transpose(values: np.ndarray, out: np.ndarray) -> None:
    """Copy `values`, `(entry, lane)`, to `out`, `(member, entry)`, in blocks that fit the cache."""
    for start in range(0, len(values), 64):
        for member in range(len(out)):
            for k in range(start, min(start + 64, len(values))):
                out[member, np.uint64(k)] = values[np.uint64(k), member]


def _aligned_copy(values: Tensor, dtype: np.dtype) -> np.ndarray:
    """Return `values`, `(..., lane)`, as a contiguous array that starts on a cache line."""
    rows = aligned_rows(values.numel() // MEMBERS, dtype).reshape(values.shape)
    torch.from_numpy(rows).copy_(values)
    return rows


def _members_first(values: np.ndarray, members: int) -> np.ndarray:
    """Return the first so many lanes of `values`, `(..., lane)`, as `(member, entry)`."""
    out = np.empty((members, values.size // MEMBERS), values.dtype)
    _transpose(values.reshape(-1, MEMBERS), out)
    return out


def _impulses(
    sites: Sites, member: int, first_site: int, steps: int, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    """Return the probes and the sources `(step, probe, lane)` of one member's group of sites.

    Each lane has a unit source at one site, in step 0 only. The probes are the unknowns it enters.
    """
    weights = sites.weights[member, :, first_site : first_site + MEMBERS].numpy()
    is_used = weights.any(1)
    sources = np.zeros((steps, is_used.sum(), MEMBERS), dtype)
    sources[0, :, : weights.shape[1]] = weights[is_used]
    return sites.probes.numpy()[is_used], sources


class _BlockArrays:
    """The responses that add to one block of rows, laid out as `_jacobian` takes them.

    The forward fields of all the responses are joined along one axis of vectors.

    Attributes:
        couplings: `(member, 2, chunk × vector, lane)`.
        work: the kernel's six arrays of work space.
    """

    def __init__(
        self, block: RowBlock, responses: list[SourceResponse], members: int, steps: int
    ) -> None:
        dtype = responses[0].factor.values.dtype
        functions = block.functions.shape[1]
        self.block = block
        self._nodes = responses[0].fields.shape[1]
        self._fields = [_members_first(response.fields.numpy(), members) for response in responses]

        # From (member, 2, function × step, vector), the third axis is cut into chunks of lanes.
        couplings = torch.cat(
            [impulse_couplings(response, block.functions) for response in responses], 4
        ).flatten(2, 3)
        couplings = torch.nn.functional.pad(couplings, (0, 0, 0, -functions * steps % MEMBERS))
        in_chunks = couplings.unflatten(2, (-1, MEMBERS)).mT.flatten(2, 3)
        self.couplings = _aligned_copy(in_chunks, dtype)

        chunks = -(-functions * steps // MEMBERS)  # Rounded up.
        coupled_drops = aligned_rows(chunks, dtype)
        forward_drops = np.empty(sum(len(response.fields) for response in responses), dtype)
        adjoint_drops = aligned_rows(steps, dtype)
        derivatives = aligned_rows(functions, dtype)
        selected = aligned_rows(functions, dtype)
        self.work = (
            forward_drops,
            adjoint_drops,
            coupled_drops,
            coupled_drops.reshape(-1),
            derivatives,
            selected,
        )

    def selection(self, first_sites: range, site_count: int) -> np.ndarray:
        """Return which lanes the block wants of each group of sites, as `_jacobian` takes it.

        The groups begin at `first_sites`, among `site_count` sites in all.
        """
        table = np.zeros((len(first_sites), 2 + MEMBERS), np.int64)
        for row, first_site in zip(table, first_sites, strict=True):
            sites_before, lanes = self.block.sites_in_group(first_site, MEMBERS)
            wants_all = len(lanes) == min(MEMBERS, site_count - first_site)
            row[: 2 + len(lanes)] = sites_before, -1 if wants_all else len(lanes), *lanes.tolist()
        return table

    def forward_fields(self, member: int) -> np.ndarray:
        """Return one member's forward fields, `(node, vector)`."""
        vectors = np.concatenate([fields[member] for fields in self._fields])
        return np.ascontiguousarray(vectors.reshape(-1, self._nodes).T)


class KernelAdjoint(Adjoint):
    """The compiled `Adjoint`, for the factors of `KernelCholesky` and in their precision."""

    @cached_property
    def _links(self) -> tuple[np.ndarray, np.ndarray, int]:
        """Return the links' ends, an order that keeps a node's links together, and face count."""
        order = self.ends.amin(1).argsort(stable=True)
        return self.ends.numpy(), order.numpy(), len(self.faces)

    def _recurrence_arrays(self, response: SourceResponse, *groups: int) -> tuple[np.ndarray, ...]:
        """Allocate two work vectors for `_recurrence`, and its adjoints `(step, node, lane)`.

        Given a number of `groups` of lanes, the adjoints have a first axis of that length.
        """
        dtype = response.factor.values.dtype
        shape = *groups, response.series.shape[1], self.nodes
        adjoints = aligned_rows(math.prod(shape), dtype).reshape(*shape, MEMBERS)
        adjoints[..., self.unknowns :, :] = 0
        return aligned_rows(self.unknowns, dtype), aligned_rows(self.unknowns, dtype), adjoints

    def gradient(self, response: SourceResponse, probes: Tensor, sources: Tensor) -> Tensor:
        """Return the derivatives `(link, member)`, for adjoint sources `(step, probe, member)`."""
        factor = response.factor
        dtype = factor.values.dtype
        x, next_x, adjoints = self._recurrence_arrays(response)
        # Single precision has too narrow a range for any size of source.
        scale = sources.abs().amax((0, 1)).clamp_min(1e-300)
        couplings = _aligned_copy(response.couplings.permute(1, 2, 3, 0).flatten(1, 2), dtype)
        forward_drops = aligned_rows(len(response.fields), dtype)
        adjoint_drops = aligned_rows(len(sources), dtype)
        coupled_drops = aligned_rows(len(sources), dtype)
        by_link = aligned_rows(len(self.ends), dtype)
        with without_denormals():
            _recurrence(
                factor.tree,
                factor.values,
                response.mass.numpy(),
                probes.numpy(),
                _aligned_copy(sources / scale, dtype),
                x,
                next_x,
                adjoints,
            )
            _gradient(
                *self._links,
                response.fields.numpy(),
                couplings,
                adjoints,
                forward_drops,
                adjoint_drops,
                coupled_drops,
                by_link,
            )
        return torch.from_numpy(by_link) * scale

    def jacobian(
        self,
        responses: list[SourceResponse],
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        directions: Directions,
    ) -> Tensor:
        """Return the derivatives `(member, input, row)`, for as many members as have directions."""
        dtype = directions.weights.numpy().dtype
        # The kernel writes whole vectors, so each member has room for one more at its end.
        rows = np.zeros((len(directions.weights), directions.inputs * width + MEMBERS), dtype)
        runs_with_rows = {block.run for block in blocks}
        observed = [response for response in responses if response.run in runs_with_rows]
        for with_one_factor in group_by_factor(observed):
            factor_dtype = with_one_factor[0].factor.values.dtype
            target = rows if factor_dtype == dtype else np.zeros(rows.shape, factor_dtype)
            with without_denormals():
                self._add_rows(with_one_factor, sites, blocks, width, directions, target)
            if factor_dtype != dtype:
                rows += target
        return torch.from_numpy(rows)[:, :-MEMBERS].unflatten(1, (directions.inputs, width))

    def _add_rows(
        self,
        responses: list[SourceResponse],
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        directions: Directions,
        rows: np.ndarray,
    ) -> None:
        """Add the derivatives of responses that share a factor, and so their adjoint fields.

        `rows` holds each member's flattened Jacobian, in the precision of that factor.
        """
        factor = responses[0].factor
        dtype = factor.values.dtype
        site_count = sites.weights.shape[2]
        members = len(rows)
        steps = responses[0].series.shape[1]

        # The forward fields are summed once for all the sites whose adjoints are held together.
        groups_that_fit = _ADJOINT_BYTES // (steps * self.nodes * MEMBERS * dtype.itemsize)
        groups_needed = -(-site_count // MEMBERS)  # Rounded up.
        groups = max(1, min(groups_that_fit, groups_needed))
        x, next_x, adjoints = self._recurrence_arrays(responses[0], groups)
        factors = _members_first(factor.values, members)
        masses = _members_first(responses[0].mass.numpy(), members)
        block_arrays = []
        for block in blocks:
            of_run = [response for response in responses if response.run == block.run]
            if of_run:
                block_arrays.append(_BlockArrays(block, of_run, members, steps))
        input_weights = directions.weights.numpy().astype(dtype, copy=False)

        for start in range(0, site_count, MEMBERS * groups):
            first_sites = range(start, site_count, MEMBERS)[:groups]
            # By member and group. If all members have the same sites, there is only one.
            impulses = [
                [_impulses(sites, member, first_site, steps, dtype) for first_site in first_sites]
                for member in range(len(sites.weights))
            ]
            selections = [arrays.selection(first_sites, site_count) for arrays in block_arrays]
            for member in range(members):
                of_member = impulses[member % len(impulses)]
                for (probes, sources), out in zip(of_member, adjoints, strict=False):
                    _recurrence(
                        factor.tree,
                        factors[member],
                        masses[member],
                        probes,
                        sources,
                        x,
                        next_x,
                        out,
                    )
                for arrays, selection in zip(block_arrays, selections, strict=True):
                    _jacobian(
                        *self._links,
                        arrays.forward_fields(member),
                        arrays.couplings[member],
                        adjoints,
                        directions.slots.numpy(),
                        input_weights[member],
                        width,
                        len(arrays.block.sites),
                        selection,
                        *arrays.work,
                        rows[member, arrays.block.start :],
                    )
