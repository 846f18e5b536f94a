"""How hydraulic properties change with a field's values and with uncertain parameters."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.forward.properties import Hydraulics, hydraulics
from geoinv.roles.parameters import Parameters

_RELATIVE_STEP = 1e-7


class Change(NamedTuple):
    """Derivatives by one input, or `by_cell` by each cell's own; None where there are none.

    Attributes:
        conductivity, storage: of their logarithms in every cell, with the members first.
        attached: `(member, link)`, of the conductances to wells and boundaries.
    """

    conductivity: Tensor | None
    storage: Tensor | None
    by_cell: bool
    attached: Tensor | None = None


def acts_cell_by_cell(properties: Any, fields: Tensor) -> bool:
    """Whether the properties of a random half of the cells leave the other half's values out."""
    chance = random.uniform(random.member_keys(0, 1, fields.device), fields[0].numel())
    half, values = chance.view(fields.shape[1:]) < 0.5, fields.double().clone().requires_grad_()
    with torch.enable_grad():
        conductivity, storage, _ = properties(values)
        total = conductivity[..., half].log().sum() + storage[..., half].log().sum()
    if not total.requires_grad:
        return True
    return not torch.autograd.grad(total, values)[0][:, ~half].nan_to_num().any()


def log_slopes(
    properties: Any, fields: Tensor, parameters: Parameters
) -> tuple[Hydraulics, list[Change]]:
    """The properties, and the derivatives of log conductivity and log storage in every cell.

    The first is by the cell's own value, and the others by each parameter, which may be a field.
    """
    parameters = {name: values.detach() for name, values in parameters.items()}
    with torch.enable_grad():
        values = fields.detach().double().requires_grad_()
        rocks = hydraulics(properties, values, parameters)

        def slope(output: Tensor) -> Tensor:
            if not output.requires_grad:
                return torch.zeros_like(output)
            if output.ndim == 5:
                return torch.stack([slope(along) for along in output.unbind(1)], dim=1)
            loads = output.detach().reciprocal()
            return torch.autograd.grad(output, values, loads, retain_graph=True)[0]

        changes = [Change(slope(rocks.conductivity), slope(rocks.specific_storage), True)]
    rocks = Hydraulics(*(each.detach() for each in rocks))
    # Reverse mode would need a pass for every cell. Properties are cheap, and nearly linear.
    for name, value in parameters.items():
        step = _RELATIVE_STEP * value.to(fields.device)
        moved = hydraulics(properties, values.detach(), parameters | {name: value.to(step) + step})
        own = step if step.ndim > 1 else step.view(-1, 1, 1, 1)
        conductivity, storage = (
            None
            if torch.equal(after, before)
            else (after / before - 1) / (own[:, None] if before.ndim == 5 else own)
            for after, before in zip(moved[:2], rocks[:2], strict=True)
        )
        changes.append(Change(conductivity, storage, step.ndim > 1))
    return rocks, changes
