"""From derivatives by a solver's inputs to those by a member's field and parameters.

A solver gives the derivatives of many sums of observations at once, one in each *column*. What lies
between the fields and its inputs, such as the properties of facies or the averaging onto a MODFLOW
model's cells, is left to autograd, which takes all the columns in one vectorised pass.
"""

from collections.abc import Callable, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from geoinv.forward.groundwater.system import MemberValues
from geoinv.roles.parameters import Parameters
from geoinv.runtime.batches import batch_size

ToValues = Callable[[Tensor, Parameters], MemberValues]
"""Turns fields `(member, z, y, x)` and parameters into what a solver takes."""


class RecordedInputs:
    """A batch's fields and parameters, and the members' values that autograd records from them.

    The *inputs* of a Jacobian are a field's cells, and then the numbers of each parameter.

    Attributes:
        first_input: by the name of a parameter, the index of its first input.
        count: the number of inputs.
    """

    def __init__(self, to_values: ToValues, fields: Tensor, parameters: Parameters) -> None:
        given = fields, *parameters.values()
        self._leaves = [each.detach().double().requires_grad_() for each in given]
        self.fields = self._leaves[0]
        self.parameters = dict(zip(parameters, self._leaves[1:], strict=True))
        with torch.enable_grad():
            self.values = to_values(self.fields, self.parameters)
        *starts, self.count = accumulate(each[0].numel() for each in given)
        self.first_input = dict(zip(parameters, starts, strict=True))

    def pull_back(self, outputs: Sequence[Tensor], derivatives: Sequence[Tensor]) -> Tensor:
        """Return derivatives `(member, input, column)` by the inputs, from those by some `outputs`.

        Each of the `derivatives` has the shape of its output, and then the columns. At least one
        is given.
        """
        members, columns = len(self._leaves[0]), derivatives[0].shape[-1]
        jacobian = self._leaves[0].new_zeros(members, self.count, columns).detach()
        recorded = [k for k, output in enumerate(outputs) if output.requires_grad]
        if not recorded:
            return jacobian

        def one_column(*cotangents: Tensor) -> Tensor:
            gradients = torch.autograd.grad(
                [outputs[k] for k in recorded],
                self._leaves,
                cotangents,
                retain_graph=True,
                materialize_grads=True,
            )
            return torch.cat([gradient.reshape(members, -1) for gradient in gradients], dim=1)

        largest = max(jacobian[..., 0].numel(), *(outputs[k].numel() for k in recorded))
        # Autograd makes several copies of each output, which are quickest if they fit the cache.
        size = batch_size(jacobian.device, 64 * largest, on_cpu=2**23)
        for start in range(0, columns, size):
            part = slice(start, start + size)
            cotangents = [derivatives[k][..., part].movedim(-1, 0).to(outputs[k]) for k in recorded]
            try:
                gradients = torch.vmap(one_column)(*cotangents)
            except RuntimeError:
                # A user's properties may have a backward pass that cannot be vectorised.
                gradients = torch.stack([one_column(*c) for c in zip(*cotangents, strict=True)])
            jacobian[..., part] = gradients.permute(1, 2, 0)
        return jacobian
