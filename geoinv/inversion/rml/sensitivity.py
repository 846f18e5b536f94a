"""A forward model's derivatives, in units of the observations' errors."""

import threading
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core.batches import batch_size
from geoinv.core.jacobian import Jacobian
from geoinv.core.parameters import WithParameters
from geoinv.core.problem import Evaluator, run_model, with_parameters
from geoinv.core.protocols import Predictions
from geoinv.forward.flow.heads import Heads

_WHOLE_BATCHES = 16


class Sensitivity(NamedTuple):
    """The whitened Jacobian is `basis @ triangle @ rows.mT`.

    Attributes:
        rows: `(member, input, row)`; zero for a member that failed.
        basis: orthonormal, `(observation, at most row)`; None if the rows are the observations.
    """

    predicted: Tensor
    rows: Tensor
    basis: Tensor | None
    triangle: Tensor | None

    def whitened(self, rows: Tensor) -> Tensor:
        """From `(member, unknown, row)` to float64 `(member, column of the basis, unknown)`."""
        rows = rows.double().mT
        return rows if self.triangle is None else self.triangle @ rows


def in_basis(white: Tensor, basis: Tensor | None) -> Tensor:
    return white if basis is None else white @ basis


def pulled_back(output: Tensor, leaf: Tensor, loads: Tensor) -> Tensor:
    """`(member, entry of the leaf, row)`, for loads `(member, entry of the output, row)`."""
    rows = leaf.new_empty(loads.shape[2], *leaf.shape)
    for row, load in zip(rows, loads.unbind(2), strict=True):
        weights = load.reshape(output.shape).to(output.dtype)
        row.copy_(torch.autograd.grad(output, leaf, weights, retain_graph=True)[0])
    return rows.flatten(2).permute(1, 2, 0)


class Model:
    """The problem's forward model, or a stand-in for it, with runs counted as trials.

    Inputs are what `evaluator.problem.forward` takes. A trial may be absurd, so its failure does
    not count toward `max_failed_share`.
    """

    def __init__(self, evaluator: Evaluator, forward: Any = None) -> None:
        self._evaluator, self.errors = evaluator, evaluator.errors
        self._given: Any = forward or evaluator.given.forward
        self._joined = with_parameters(replace(evaluator.given, forward=self._given))
        # Only the built-in model is known to be safe on several threads.
        self.threaded = type(self._given) is Heads and evaluator.problem.device.type == "cpu"
        self._counting = threading.Lock()

    def _counted(self, values: Tensor) -> Tensor:
        with self._counting:
            return self._evaluator.record(Predictions(values.detach()))

    def predict(self, inputs: Tensor) -> Tensor:
        return self._counted(run_model(self._joined.forward, inputs).values)

    def _split(self, inputs: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        prior = self._joined.prior
        if not isinstance(prior, WithParameters):
            return inputs, {}
        fields, parameters = prior.unpack(inputs)
        return fields, dict(parameters)

    def _has_jacobian(self, inputs: Tensor) -> bool:
        asks = getattr(self._given, "has_jacobian", None)
        return asks is not None and asks(self._split(inputs)[0])

    def rows(self, inputs: Tensor, accuracy: float) -> int:
        """How many a Jacobian has."""
        own = self._has_jacobian(inputs)
        return self._given.jacobian_rows(accuracy) if own else len(self.errors.value)

    def at_once(self, inputs: Tensor, unknowns: int, accuracy: float) -> int:
        """How many members' derivatives fit in memory together."""
        rows = self.rows(inputs, accuracy)
        each = rows * (8 * inputs[0].numel() + 24 * unknowns)
        count = batch_size(inputs.device, each, on_cpu=2**29)
        if self.threaded:
            return min(count, _WHOLE_BATCHES)
        return count // _WHOLE_BATCHES * _WHOLE_BATCHES or count

    def _by_reciprocity(self, inputs: Tensor, cells: Tensor | None, accuracy: float) -> Jacobian:
        with torch.enable_grad():
            leaf = inputs.detach().requires_grad_()
            fields, parameters = self._split(leaf)
            total = sum(values.sum() for values in parameters.values())
        found: Jacobian = self._given.jacobian(fields, parameters, cells=cells, accuracy=accuracy)
        if torch.is_tensor(total):
            last = slice(-len(parameters), None)
            found.rows[:, last] *= torch.autograd.grad(total, leaf)[0][:, last, None]
        return found

    def _by_autograd(self, inputs: Tensor) -> Jacobian:
        leaf = inputs.detach().requires_grad_()
        with torch.enable_grad():
            result = run_model(self._joined.forward, leaf.clone())
        count = len(self.errors.value)
        units = torch.eye(count, dtype=torch.float64, device=inputs.device)
        loads = self.errors.whiten_transposed(units).T.expand(len(inputs), -1, -1)
        self._evaluator.check_shape(result.values)
        return Jacobian(result, pulled_back(result.values, leaf, loads))

    def sensitivity(self, inputs: Tensor, cells: Tensor | None, accuracy: float) -> Sensitivity:
        """Derivatives by the fields are wanted only in `cells`, if those are given."""
        basis = triangle = None
        if self._has_jacobian(inputs):
            found = self._by_reciprocity(inputs, cells, accuracy)
            assert found.mixing is not None
            basis, triangle = torch.linalg.qr(self.errors.whiten(found.mixing.T.double()).T)
        else:
            found = self._by_autograd(inputs)
        predicted = self._counted(found.predictions.values)
        return Sensitivity(predicted, found.rows.nan_to_num_(0.0, 0.0, 0.0), basis, triangle)
