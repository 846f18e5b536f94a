"""How the cells' hydraulic properties change with a field's values and with parameters.

This holds where each cell's properties depend on that cell's values alone, as those of facies do.
Then one pass gives every cell's derivative by its own value.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.roles.parameters import Parameters

CellProperties = Callable[[Tensor, Parameters], tuple[Tensor, Tensor]]
"""Turns fields and parameters into the conductivity `(member, 1 or 3, z, y, x)` and the specific
storage `(member, z, y, x)`."""

# Of a parameter, for a forward difference of the properties.
_RELATIVE_STEP = 1e-7


class Change(NamedTuple):
    """Derivatives by one input or, if `by_cell`, by each cell's own. They are None where all are 0.

    Attributes:
        conductivity, storage: of their logarithms in every cell, with the members first.
        connections: `(member, connection)`, of the conductances to boreholes and boundaries.
    """

    conductivity: Tensor | None
    storage: Tensor | None
    by_cell: bool
    connections: Tensor | None = None

    def only_in(self, cells: Tensor) -> "Change":
        """Return the change by each cell's value, with zero outside bool `(member, z, y, x)`."""
        assert self.conductivity is not None and self.storage is not None
        return self._replace(
            conductivity=self.conductivity * cells[:, None], storage=self.storage * cells
        )


def acts_cell_by_cell(properties: CellProperties, fields: Tensor) -> bool:
    """Return whether the properties of a random half of the cells ignore the other half."""
    chance = random.uniform(random.member_keys(0, 1, fields.device), fields[0].numel())
    half = chance.view(fields.shape[1:]) < 0.5
    values = fields.double().clone().requires_grad_()
    with torch.enable_grad():
        conductivity, storage = properties(values, {})
        total = conductivity[..., half].log().sum() + storage[..., half].log().sum()
    if not total.requires_grad:
        return True
    gradient = torch.autograd.grad(total, values, materialize_grads=True)[0]
    return not gradient[:, ~half].nan_to_num().any()


def log_derivatives(
    properties: CellProperties,
    leaf: Tensor,
    parameters: Parameters,
    recorded: tuple[Tensor, Tensor],
) -> list[Change]:
    """Return the derivatives of log conductivity and log storage in every cell.

    The first is by the cell's own value, and the others by each parameter, which may be a field.
    `recorded` is what `properties` gave, under autograd, for the float64 fields `leaf`.
    """
    parameters = {name: values.detach() for name, values in parameters.items()}
    conductivity, storage = recorded

    def by_cell_value(output: Tensor) -> Tensor:
        if not output.requires_grad:
            return torch.zeros_like(output)
        weights = output.detach().reciprocal()
        return torch.autograd.grad(
            output, leaf, weights, retain_graph=True, materialize_grads=True
        )[0]

    with torch.enable_grad():
        along_axes = conductivity.unbind(1)
    by_axis = torch.stack([by_cell_value(along) for along in along_axes], dim=1)
    changes = [Change(by_axis, by_cell_value(storage), True)]

    # Reverse mode would need a pass for every cell. Properties are cheap, and nearly linear.
    for name, value in parameters.items():
        step = _RELATIVE_STEP * torch.where(value == 0, 1.0, value)
        moved = properties(leaf.detach(), parameters | {name: value + step})
        in_cells = step if step.ndim > 1 else step.view(-1, 1, 1, 1)
        of_conductivity, of_storage = (
            None if torch.equal(after, before) else (after / before.detach() - 1) / size
            for after, before, size in zip(
                moved, (conductivity, storage), (in_cells[:, None], in_cells), strict=True
            )
        )
        changes.append(Change(of_conductivity, of_storage, step.ndim > 1))
    return changes
