"""Derivatives of heads by the conductance of each face and the storage of each cell, in PyTorch.

Linear flow is `M h' + A h = b(t)`, with the storage in `M` and the conductances in `A`. Both are
treated as *links* between two nodes: a face joins two places, and storage joins an unknown to a
last node that is always zero. A *drop* is a field's difference between the ends of a link.

The derivative by a link is a weighted sum of products of two drops across it. One is of a *forward
field*, a vector that the solve for the heads has left. The other is of an *adjoint field*. The
system is symmetric, so the adjoint fields of an observed place are its own response to pumping.

The heads at every time are a Chebyshev series in `(A + σM)⁻¹ M`, where σ is a fixed shift. The
adjoint fields are the terms of Clenshaw's recurrence for that series, one solve each:

    u[k] = (A + σM)⁻¹ (4σM u[k-1] + source[k]) - 2 u[k-1] - u[k-2]

So a *step* here is a step of that recurrence, not of time. Steady flow has just one. A *member* is
one model of an ensemble, and a *run* is the heads that one set of sources causes.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.runtime.batches import batch_size

# A Jacobian holds the adjoint fields of this many observed places together.
SITES_AT_ONCE = 16


@dataclass(frozen=True)
class SourceResponse:
    """What one source adds to a batch's heads, in the form that derivatives need.

    Attributes:
        factor: the factorisation of `A + σM`, or of `A` for steady flow.
        mass: `4σM`, `(unknown, member)`; zero for steady flow.
        series: `(time, step)`, the Chebyshev coefficients. They are the strength, at each step of
            the recurrence, of the adjoint source for a head at that time.
        fields: the forward fields, `(vector, node, member)`.
        couplings: `(member, 2, step, vector)`, the weight on the product of an adjoint field's drop
            and a forward field's. The first table is for faces, and the second for storage.
        run: the index of the plan's run that it is part of.
    """

    factor: Any
    mass: Tensor
    series: Tensor
    fields: Tensor
    couplings: Tensor
    run: int


class Directions(NamedTuple):
    """The sparse derivatives of the links by the inputs of a Jacobian.

    Link `l` grows by `weights[member, l, k]` for each unit of the input numbered `slots[l, k]`.
    There are `inputs` inputs in all.
    """

    slots: Tensor
    weights: Tensor
    inputs: int


class Sites(NamedTuple):
    """The observed places, each as a weighted sum of the heads of a few unknowns.

    Attributes:
        probes: `(probe,)`, those unknowns in ascending order.
        weights: `(member or 1, probe, site)`.
    """

    probes: Tensor
    weights: Tensor


class RowBlock(NamedTuple):
    """The rows of a Jacobian that one run fills, ordered by function and then by site.

    A row is the heads at one site, summed over time with one function of time as the weights.

    Attributes:
        run: the index of the run in the plan.
        functions: `(time, function)`.
        sites: the indices of the sites, in ascending order.
        start: the index of the first row.
    """

    run: int
    functions: Tensor
    sites: Tensor
    start: int

    @property
    def columns(self) -> slice:
        """Return the block's range on the last axis of a Jacobian `(member, input, row)`."""
        return slice(self.start, self.start + self.functions.shape[1] * len(self.sites))

    def sites_in_group(self, first: int, count: int) -> tuple[int, Tensor]:
        """Locate the block's sites in the group of `count` sites that begins with site `first`.

        Return how many of them come before the group, and the group's indices of those within it.
        """
        shifted = self.sites - first
        return int((shifted < 0).sum()), shifted[(shifted >= 0) & (shifted < count)]


def group_by_factor(responses: list[SourceResponse]) -> list[list[SourceResponse]]:
    """Group the responses that share a factor, since they share their adjoint fields too."""
    groups: dict[int, list[SourceResponse]] = {}
    for response in responses:
        groups.setdefault(id(response.factor), []).append(response)
    return list(groups.values())


def impulse_couplings(response: SourceResponse, functions: Tensor) -> Tensor:
    """Return the couplings `(member, 2, function, step, vector)` to the adjoints of an impulse.

    The recurrence is linear and the same at every step. So the adjoint fields of any of the
    `functions`, `(time, function)`, are those of one unit source at step 0, convolved with that
    function's series. Moving the convolution into the couplings lets one recurrence serve them all.
    """
    series = functions.T @ response.series
    steps = torch.arange(series.shape[1], device=series.device)
    lags = steps - steps[:, None]
    convolution = series[:, lags.clamp_min(0)] * (lags >= 0)
    return convolution @ response.couplings[:, :, None]


class Adjoint:
    """The nodes and links of one model, and the derivatives of its heads by those links.

    The nodes are the unknowns, then the active places with a fixed head, then the zero node.

    Args:
        unknown: the number of each place in the matrix, and -1 if its head is not solved for.
        active: whether each place is part of the model.
        face_cells: `(face, 2)`, the places that each face, or connection to a borehole or a
            boundary, joins.

    Attributes:
        unknowns, nodes: how many there are.
        cells: the place of each node but the last.
        faces: the indices of the faces and connections that touch an unknown, which are the first
            links. One storage link for each unknown follows them.
        ends: `(link, 2)`, the nodes of each link.
    """

    def __init__(
        self, unknown: np.ndarray, active: np.ndarray, face_cells: np.ndarray, device: torch.device
    ) -> None:
        self.unknowns = int(unknown.max()) + 1
        cells = np.argsort(np.where(unknown < 0, self.unknowns, unknown), kind="stable")
        cells = cells[active.ravel()[cells]]
        node_of_place = np.full(len(unknown), -1)
        node_of_place[cells] = np.arange(len(cells))

        face_ends = node_of_place[face_cells]
        lower_end = face_ends.min(1)
        faces = np.flatnonzero((lower_end >= 0) & (lower_end < self.unknowns))
        faces = faces[lower_end[faces].argsort(kind="stable")]
        zero_node = len(cells)
        storage_ends = np.column_stack(
            [np.arange(self.unknowns), np.full(self.unknowns, zero_node)]
        )

        self.nodes = zero_node + 1
        self.cells = torch.tensor(cells, device=device)
        self.faces = torch.tensor(faces, device=device)
        self.ends = torch.tensor(np.concatenate([face_ends[faces], storage_ends]), device=device)

    def on_nodes(self, vectors: list[Tensor], heads: Tensor | None, like: Tensor) -> Tensor:
        """Return the forward fields `(vector + 1, node, member)`, in the dtype of `like`.

        The `vectors`, each `(unknown, member)` as `like` is, are zero at the other nodes. The last
        field holds the `heads` of all places, `(place, member or 1)`, or is zero without them.
        """
        fields = like.new_empty(len(vectors) + 1, self.nodes, like.shape[1])
        fields[:, self.unknowns :] = 0
        fields[-1] = 0
        for field, vector in zip(fields, vectors, strict=False):
            field[: self.unknowns] = vector
        if heads is not None:
            node_heads = heads[self.cells]
            # Only differences count, and single precision would lose them beside a high datum.
            fields[-1, :-1] = node_heads - node_heads[:1]
        return fields

    def steady_term(self, factor: Any, heads: Tensor, times: int, run: int) -> SourceResponse:
        """Return the response for steady `heads`, `(place, member)`, at all `times` of a run.

        The derivative by a face is minus the adjoint's drop times the heads' drop, and that by
        storage is zero.
        """
        mass = heads.new_zeros(self.unknowns, heads.shape[1])
        couplings = heads.new_zeros(heads.shape[1], 2, 1, 1)
        couplings[:, 0] = -1
        fields = self.on_nodes([], heads, mass)
        return SourceResponse(factor, mass, heads.new_ones(times, 1), fields, couplings, run)

    def _adjoint_fields(self, response: SourceResponse, probes: Tensor, sources: Tensor) -> Tensor:
        """Return Clenshaw's terms `(member, node, step)`, for `sources` `(step, probe, member)`."""
        mass = response.mass.double()
        latest = previous = torch.zeros_like(mass)
        adjoints = mass.new_zeros(mass.shape[1], self.nodes, len(sources))
        for step, source in enumerate(sources):
            solved = response.factor.solve((mass * latest).index_add_(0, probes, source))
            latest, previous = solved - 2 * latest - previous, latest
            adjoints[:, : self.unknowns, step] = latest.T
        return adjoints

    def _impulse_adjoints(self, response: SourceResponse, sites: Sites, group: slice) -> Tensor:
        """Return the adjoints `(member, node, step, site)` of impulses at a group of sites."""
        impulse = response.series.new_zeros(response.series.shape[1], 1, response.mass.shape[1])
        impulse[0] = 1
        by_site = [
            self._adjoint_fields(response, sites.probes, impulse * site_weights)
            for site_weights in sites.weights.permute(2, 1, 0)[group]
        ]
        return torch.stack(by_site, 3)

    def _link_derivatives(
        self, response: SourceResponse, couplings: Tensor, adjoints: Tensor
    ) -> Iterator[tuple[slice, Tensor]]:
        """Yield slices of the links, each with its derivatives `(member, link, function, site)`.

        Args:
            couplings: `(member, 2, function, step, vector)`.
            adjoints: `(member, node, step, site)`.
        """
        fields = response.fields.permute(2, 1, 0)
        members, _, functions, steps, _ = couplings.shape
        bytes_per_link = 8 * members * (functions + 3 * adjoints.shape[3]) * (steps + functions)
        links_at_once = batch_size(fields.device, bytes_per_link, on_cpu=2**25)
        face_links = (0, len(self.faces))
        storage_links = (len(self.faces), len(self.ends))
        for kind, (first_link, end_link) in enumerate([face_links, storage_links]):
            for start in range(first_link, end_link, links_at_once):
                links = slice(start, min(start + links_at_once, end_link))
                first, second = self.ends[links].T
                table = couplings[:, kind].flatten(1, 2).mT
                coupled_drops = (fields[:, first] - fields[:, second]).double() @ table
                coupled_drops = coupled_drops.unflatten(2, (functions, -1))
                yield links, coupled_drops @ (adjoints[:, first] - adjoints[:, second])

    def gradient(self, response: SourceResponse, probes: Tensor, sources: Tensor) -> Tensor:
        """Return the derivatives `(link, member)` of one weighted sum of a response's heads.

        Args:
            probes: the unknowns whose heads are in the sum, in ascending order.
            sources: `(step, probe, member)`, the weights on those heads times the response's
                series, summed over time.
        """
        adjoints = self._adjoint_fields(response, probes, sources)[..., None]
        by_slice = self._link_derivatives(response, response.couplings[:, :, None], adjoints)
        return torch.cat([derivatives[:, :, 0, 0].T for _, derivatives in by_slice])

    def jacobian(
        self,
        responses: list[SourceResponse],
        sites: Sites,
        blocks: list[RowBlock],
        width: int,
        directions: Directions,
    ) -> Tensor:
        """Return the derivatives `(member, input, row)`, for as many members as have directions.

        There are `width` rows, and those in none of the `blocks` are zero.
        """
        slots, weights, input_count = directions
        rows = sites.weights.new_zeros(len(weights), input_count, width)
        block_of_run = {block.run: block for block in blocks}
        observed = [response for response in responses if response.run in block_of_run]
        first_sites = range(0, sites.weights.shape[2], SITES_AT_ONCE)
        for first_site, with_one_factor in product(first_sites, group_by_factor(observed)):
            group = slice(first_site, first_site + SITES_AT_ONCE)
            adjoints = self._impulse_adjoints(with_one_factor[0], sites, group)
            for response in with_one_factor:
                block = block_of_run[response.run]
                sites_before, in_group = block.sites_in_group(first_site, SITES_AT_ONCE)
                if not len(in_group):
                    continue
                block_rows = rows[..., block.columns].unflatten(2, (-1, len(block.sites)))
                group_rows = block_rows[..., sites_before : sites_before + len(in_group)]
                couplings = impulse_couplings(response, block.functions)
                for links, derivatives in self._link_derivatives(
                    response, couplings, adjoints[..., in_group]
                ):
                    # The chain rule, from the links to the inputs.
                    for slot, weight in zip(
                        slots[links].T, weights[:, links].unbind(2), strict=True
                    ):
                        group_rows.index_add_(1, slot, weight[..., None, None] * derivatives)
        return rows
