"""The water balance of every cell in a time step, in PyTorch. Tensors have the members last."""

from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.forward.groundwater.conductance import saturation
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.newton.stresses import RATE, row_flows
from geoinv.forward.groundwater.system import Storage


class Rows(NamedTuple):
    """Those of one law that hold in a step: their unknowns, and values `(value, row, member)`."""

    law: int
    cells: Tensor
    values: Tensor


class Coefficients(NamedTuple):
    """What a batch's properties come to.

    Attributes:
        elastic: the water that a full cell gains as its head rises, m³/m.
        drainable: the water in its pores, m³.
        faces: of each group.
    """

    elastic: Tensor
    drainable: Tensor
    faces: list[Tensor]


class Imbalance(NamedTuple):
    """Each `(unknown, member)`.

    Attributes:
        inflow: what is left over, m³/s.
        leak: how much less that is for each metre of the cell's head, its faces apart.
        wetness: the share of the cell that conducts.
    """

    inflow: Tensor
    leak: Tensor
    wetness: Tensor


def stored(layout: Layout, own: Coefficients, heads: Tensor) -> Tensor:
    """Each cell's water in m³, from a level of its own."""
    height = heads - layout.bottom
    wet = saturation(height / layout.thickness)
    pressure = torch.where(
        layout.storage == Storage.WET_PART,
        wet * (height - layout.thickness * wet / 2),
        (height - layout.thickness).clamp_min(0),
    )
    return torch.where(
        layout.yields, own.elastic * pressure + own.drainable * wet, own.elastic * height
    )


class Balance:
    """`begin` each step, and then ask at any heads."""

    def __init__(self, layout: Layout, coefficients: Coefficients) -> None:
        self.layout, self.coefficients = layout, coefficients
        self._groups = list(zip(layout.groups, coefficients.faces, strict=True))

    def begin(self, before: Tensor, per_second: float, rows: list[Rows]) -> None:
        """`per_second` is one over the step's length, or 0 if it is steady."""
        self._per_second, self._rows = per_second, [own for own in rows if own.law != RATE]
        self._known = self._sources(rows) + (self._held(before) if per_second else 0)

    def _sources(self, rows: list[Rows]) -> Tensor:
        total = self.coefficients.elastic.new_zeros(self.coefficients.elastic.shape)
        for _, cells, values in (own for own in rows if own.law == RATE):
            total.index_add_(0, cells, values[0].expand(-1, total.shape[1]))
        return total

    def _held(self, heads: Tensor) -> Tensor:
        return stored(self.layout, self.coefficients, heads) * self._per_second

    def _local(self, heads: Tensor) -> Tensor:
        total = self._known - (self._held(heads) if self._per_second else 0 * heads)
        for law, cells, values in self._rows:
            total = total.index_add(0, cells, row_flows(law, values, heads[cells]))
        return total

    def _add_faces(self, total: Tensor, heads: Tensor, groups: list) -> Tensor:
        for group, own in groups:
            flows = group.flows(own, heads[group.ends], heads)
            total.index_add_(0, group.ends[0], -flows).index_add_(0, group.ends[1], flows)
        return total

    def inflow(self, heads: Tensor) -> Tensor:
        """Autograd passes through it."""
        return self._add_faces(self._local(heads), heads, self._groups)

    def at(self, heads: Tensor) -> Imbalance:
        leaf, layout = heads.detach().requires_grad_(), self.layout
        with torch.enable_grad():
            local = self._local(leaf)
            leak = -torch.autograd.grad(local.sum(), leaf)[0]
        wet = saturation((heads - layout.bottom) / layout.thickness)
        inflow = self._add_faces(local.detach(), heads, self._groups)
        return Imbalance(inflow, leak, torch.where(layout.convertible, wet, 1.0))

    def slopes(self, heads: Tensor, exact: bool = False) -> Tensor:
        """`(2, link, member)`, as `FaceGroup.slopes` gives them."""
        none = heads.new_empty(2, 0, heads.shape[1])
        return torch.cat(
            [none, *(group.slopes(own, heads, exact) for group, own in self._groups)], 1
        )

    @staticmethod
    def apart(now: Imbalance, then: Imbalance, ratio: float) -> Tensor:
        """`(member,)`: whether any leak or wetness has changed by more than that ratio."""
        pairs = zip(now[1:], then[1:], strict=True)
        return torch.stack([(a.maximum(b) > ratio * a.minimum(b)).any(0) for a, b in pairs]).any(0)

    @staticmethod
    def advance(heads: Tensor, change: Tensor, running: Tensor) -> Tensor:
        """Changes the `running` members' heads, and gives each member's largest change."""
        heads += change.masked_fill(~running, 0)
        return change.abs().amax(0)
