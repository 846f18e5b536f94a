"""From members' properties and stresses to their heads. Tensors have the members last."""

from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.forward.groundwater.newton.adjoint import SteppedHeads
from geoinv.forward.groundwater.newton.lanes_cpu import LANES
from geoinv.forward.groundwater.newton.layout import Layout
from geoinv.forward.groundwater.newton.stepping import Stepper
from geoinv.forward.groundwater.newton.stresses import law_values
from geoinv.forward.groundwater.system import Members, System
from geoinv.runtime.batches import batch_size
from geoinv.runtime.devices import resolve_device, uses_kernel, wants_gradient

_CLOSURE = 0.03  # The error that one time step may leave, as a share of the tolerance.
_FEW = 3  # Members that are quicker one by one than in the lanes.


class Solution(NamedTuple):
    """
    Attributes:
        heads: `(step, unknown, member)`; NaN for a member that failed.
        failed: `(member,)`, 0 or a key of `newton.REASONS`.
        values: of each stress's law, `(value, row, member or 1)`.
        resistivity, barriers: as `FaceGroup.coefficients` takes them.
    """

    heads: Tensor
    failed: Tensor
    values: list[Tensor]
    resistivity: Tensor
    barriers: Tensor


class SystemSolver:
    """
    Attributes:
        batch: how many members at once suit it best. Each needs `bytes_each`.
        columns, barriers: the system's own, `(row, 1)`.
    """

    def __init__(
        self,
        system: System,
        *,
        tolerance: float = 2e-4,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        self.system, self.device = system, resolve_device(device)
        self.kernel, layout = uses_kernel(backend, self.device), Layout(system, self.device)
        self.layout, self.stepper = layout, Stepper(layout, _CLOSURE * tolerance, self.kernel)
        rows, links = sum(len(own.cells) for own in system.stresses), layout.links.shape[1]
        values = (len(system.steps) + 30) * len(layout.cells) + 30 * links + 8 * rows
        self.bytes_each = self.stepper.factors.bytes_each + 8 * values
        self.batch = batch_size(self.device, self.bytes_each)
        if self.kernel:
            self.batch = LANES if self.batch >= LANES else 1
        self.columns = [
            {name: layout.tensor(own[:, None].astype(float)) for name, own in each.columns.items()}
            for each in system.stresses
        ]
        self.barriers = layout.tensor(system.barriers.leakance[:, None])
        self._cells = layout.tensor(layout.cells)

    def _capacity(self, per_volume: Tensor) -> Tensor:
        own = per_volume[self._cells]
        return own.masked_fill(own < 0, torch.nan) * (self.layout.area * self.layout.thickness)

    def solve(self, members: Members, unknowns: Tensor, steps: int) -> Solution:
        """The heads of some `unknowns` in the first `steps`. Autograd passes through it."""
        layout, conductivity = self.layout, members.conductivity
        values = [
            law_values(stress.kind, {**self.columns[k], **members.columns.get(k, {})})
            for k, stress in enumerate(self.system.stresses)
        ]
        barriers = self.barriers if members.barriers is None else members.barriers
        resistivity = conductivity.masked_fill(conductivity <= 0, torch.nan).reciprocal()
        inputs = [self._capacity(members.specific_storage), self._capacity(members.specific_yield)]
        inputs += [group.coefficients(resistivity, barriers) for group in layout.groups]
        count = conductivity.shape[-1]
        inputs = [own.expand(*own.shape[:-1], count) for own in inputs]
        inputs += [own[:, kept] for own, (kept, _, _) in zip(values, layout.rows, strict=True)]
        width, parts = count if not self.kernel else 1 if count <= _FEW else self.batch, []
        for first in range(0, count, width):
            lanes = torch.arange(first, first + width, device=self.device).clamp_max(count - 1)
            own = [v if v.shape[-1] == 1 or width == count else v[..., lanes] for v in inputs]
            parts.append(
                SteppedHeads.apply(self.stepper, unknowns, steps, wants_gradient(*own), *own)
            )
        heads, failed = (torch.cat(own, dim=-1)[..., :count] for own in zip(*parts, strict=True))
        return Solution(heads, failed, values, resistivity, barriers)
