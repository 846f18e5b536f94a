"""The water balance of every unknown in one time step, in PyTorch.

The balance is the net inflow, in m³/s, which Newton's method brings to zero. Its Jacobian is held
in two parts, as water is conserved: how the flow out of each end of a link grows with
that end's head, and the `diagonal`, which is how much else an unknown loses as its head rises.
Tensors have the members last.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.packages.base import RateTerm, Term


class Coefficients(NamedTuple):
    """All that a batch's equations need beside the heads.

    Attributes:
        elastic: `(unknown, member)`, the water that a full cell gains as its head rises, in m³/m.
        drainable: `(unknown, member)`, the water that its pores can yield, in m³.
        faces: of each group of faces, `(coefficient, face, member)`.
        terms: of each term, `(coefficient, row, member or 1)`, for its rows in all time steps.
    """

    elastic: Tensor
    drainable: Tensor
    faces: Sequence[Tensor]
    terms: Sequence[Tensor]

    def flat(self) -> list[Tensor]:
        return [self.elastic, self.drainable, *self.faces, *self.terms]

    @classmethod
    def from_flat(cls, tensors: Sequence[Tensor], layout: Layout) -> "Coefficients":
        first_term = 2 + len(layout.groups)
        return cls(tensors[0], tensors[1], tensors[2:first_term], tensors[first_term:])


class StepRows(NamedTuple):
    """The rows of one term that hold in a time step.

    Attributes:
        number, span: the term's index in the system, and these rows among those of all steps.
        ends: `(end, row)`, the unknowns that the water enters and, if any, those that it leaves.
        links: `(row,)`, the link of each row that has two ends.
        coefficients: `(coefficient, row, member or 1)`.
    """

    term: Term
    number: int
    span: slice
    ends: Tensor
    links: Tensor | None
    coefficients: Tensor


class Imbalance(NamedTuple):
    """The state of the balance at some heads, each `(unknown, member)`.

    Attributes:
        inflow: the net inflow, in m³/s.
        diagonal: by how much that falls for each metre of the unknown's head, its links apart.
        wetness: the share of the cell that conducts.
    """

    inflow: Tensor
    diagonal: Tensor
    wetness: Tensor


class Balance:
    """The balance of one batch. Call `begin` for each step, and then `at` for any heads."""

    def __init__(self, layout: Layout, coefficients: Coefficients) -> None:
        self.layout, self.coefficients = layout, coefficients
        self._groups = list(zip(layout.groups, coefficients.faces, strict=True))

    def begin(self, before: Tensor, per_second: float, rows: list[StepRows]) -> None:
        """Start a step from the heads `before`. `per_second` is 1 / its length; 0 if steady."""
        self._per_second = per_second
        self._rows = [each for each in rows if not isinstance(each.term, RateTerm)]
        self._known = self._given_flows(rows)
        if per_second:
            self._known += self._storage_rate(before)

    def _given_flows(self, rows: list[StepRows]) -> Tensor:
        """Return the inflow of wells, recharge and whatever else does not depend on the heads."""
        total = self.coefficients.elastic.new_zeros(self.coefficients.elastic.shape)
        for each in rows:
            if isinstance(each.term, RateTerm):
                total.index_add_(0, each.ends[0], each.coefficients[0].expand(-1, total.shape[1]))
        return total

    def _storage_rate(self, heads: Tensor) -> Tensor:
        """Return the stored water over the length of the step."""
        elastic, drainable = self.coefficients[:2]
        return self.layout.shapes.stored(elastic, drainable, heads) * self._per_second

    def _add_terms(self, state: Imbalance, heads: Tensor) -> None:
        """Add the flows that depend on the heads, with the derivatives of those from outside."""
        for rows in self._rows:
            if rows.links is not None:
                flows = rows.term.flow(rows.coefficients, heads[rows.ends])
                state.inflow.index_add_(0, rows.ends[0], flows).index_add_(0, rows.ends[1], -flows)
                continue
            flows, derivatives = flows_and_derivatives(rows, heads)
            state.inflow.index_add_(0, rows.ends[0], flows)
            state.diagonal.index_add_(0, rows.ends[0], -derivatives[0].to(state.diagonal))

    @staticmethod
    def _add_faces(inflow: Tensor, heads: Tensor, groups: list) -> None:
        for group, coefficients in groups:
            flows = group.flows_at(coefficients, heads)
            inflow.index_add_(0, group.ends[0], -flows).index_add_(0, group.ends[1], flows)

    def at(self, heads: Tensor) -> Imbalance:
        """Return the state of the balance at heads `(unknown, member)`."""
        inflow, diagonal = self._known.clone(), torch.zeros_like(heads)
        if self._per_second:
            leaf = heads.detach().requires_grad_()
            with torch.enable_grad():
                stored = self._storage_rate(leaf)
                diagonal = torch.autograd.grad(stored.sum(), leaf)[0].contiguous()
            inflow -= stored.detach()
        state = Imbalance(inflow, diagonal, self.layout.shapes.wetness(heads))
        self._add_terms(state, heads)
        self._add_faces(inflow, heads, self._groups)
        return state

    def _add_connections(self, derivatives: Tensor, heads: Tensor, exact: bool) -> Tensor:
        """Add those of the packages' connections to the `outflow_derivatives` of all links."""
        for rows in self._rows:
            if rows.links is not None:
                by_receiver, by_giver = flows_and_derivatives(rows, heads)[1]
                of_rows = torch.stack([by_giver, -by_receiver])
                derivatives.index_add_(1, rows.links, of_rows if exact else of_rows.clamp_min(0))
        return derivatives

    def outflow_derivatives(self, heads: Tensor, exact: bool = False) -> Tensor:
        """Return how the flow out of each end of a link grows with its head, `(2, link, member)`.

        Unless `exact`, negative ones are taken as zero, which keeps the iterations stable.
        """
        derivatives = heads.new_zeros(2, self.layout.links.shape[1], heads.shape[1])
        first = 0
        for group, coefficients in self._groups:
            of_group = group.outflow_derivatives(coefficients, heads, exact)
            derivatives[:, first : first + of_group.shape[1]] = of_group
            first += of_group.shape[1]
        return self._add_connections(derivatives, heads, exact)

    @staticmethod
    def has_drifted(now: Imbalance, then: Imbalance, ratio: float) -> Tensor:
        """Return bool `(member,)`, whether any diagonal or wetness changed by over that ratio."""
        pairs = zip(now[1:], then[1:], strict=True)
        return torch.stack([(a.maximum(b) > ratio * a.minimum(b)).any(0) for a, b in pairs]).any(0)

    @staticmethod
    def advance(heads: Tensor, change: Tensor, running: Tensor) -> Tensor:
        """Change the `running` members' heads in place, and return each member's largest change."""
        heads += change.masked_fill(~running, 0)
        return change.abs().amax(0)


def flows_and_derivatives(rows: StepRows, heads: Tensor) -> tuple[Tensor, Tensor]:
    """Return some rows' flows `(row, member)`, and their derivatives by the head at each end."""
    leaf = heads[rows.ends].detach().requires_grad_()
    with torch.enable_grad():
        # A law that ignores the heads is recorded all the same.
        flows = rows.term.flow(rows.coefficients, leaf) + 0 * leaf[0]
        return flows.detach(), torch.autograd.grad(flows.sum(), leaf)[0]
