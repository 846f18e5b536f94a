"""Compute a forward model's Jacobian, in units of the observations' errors.

*Whitened* values are divided by the errors, with the errors' correlations taken out. The Jacobian
comes from the model itself if it offers one, and otherwise from autograd, at one backward pass for
each row. Rows are costly, so a long time series is reduced to a few *shapes*: orthonormal functions
of time that span the ways in which the series varies.

The model's *inputs* are a field's cells, followed by the *scores* of any uncertain parameters: the
standard normal numbers from which their values are made. The *unknowns* are whatever a method
adjusts to change those inputs. To *pull back* is to apply the chain rule, as from derivatives by
the inputs to derivatives by the unknowns.
"""

import math
import threading
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.protocols import Predictions
from geoinv.data.observations import Observations
from geoinv.inversion.gradients import run_trials
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.model import DeclaredModel
from geoinv.roles.numbers import Numbers
from geoinv.roles.parameters import (
    NORMAL_95,
    Uncertain,
    WithParameters,
    parameter_values,
    score_counts,
)
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import Evaluator, with_parameters
from geoinv.runtime.batches import Result, batch_size

ROUGH = 1e-2
"""An accuracy for errors that correlate within a series, and so hide its finer shapes."""
_SOLVER_BATCH = 16  # The flow solver works best on multiples of so many members.
_LONG_SERIES = 16  # A series with more readings may be reduced to shapes.
_SHAPE_ACCURACY = 1e-3  # A shape is dropped if its singular value is below this share of the first.


class WhitenedJacobian(NamedTuple):
    """An ensemble's predictions and whitened Jacobians, each `basis @ triangle @ rows.mT`.

    Attributes:
        predicted: the predictions, not whitened, `(member, observation)`.
        rows: the derivatives, `(member, input, row)`; zero for a member that failed.
        basis: orthonormal, `(observation, at most row)`; None if the rows are the observations.
        triangle: the triangular factor that goes with `basis` in a QR decomposition; None if the
            rows are whitened and in the basis already.
        single: whether the derivatives are rough enough for single precision.
    """

    predicted: Tensor
    rows: Tensor
    basis: Tensor | None
    triangle: Tensor | None
    single: bool = False

    def slopes(self, pull_back: Callable[[Tensor], Tensor], unknowns: int) -> Tensor:
        """Return the whitened Jacobian by the unknowns, `(member, column of the basis, unknown)`.

        Args:
            pull_back: turns derivatives `(member, input, row)` into `(member, unknown, row)`.
            unknowns: their number. Single precision is used only if it exceeds the basis's columns.
        """
        if self.single and self.triangle is not None and unknowns > len(self.triangle):
            whitened_rows = (self.triangle.float() @ self.rows.mT.float()).mT
            return pull_back(whitened_rows).mT.float()
        return self.whitened(pull_back(self.rows))

    def whitened(self, rows: Tensor) -> Tensor:
        """Whiten `(member, unknown, row)` into float64 `(member, column of the basis, unknown)`."""
        rows = rows.double().mT
        return rows if self.triangle is None else self.triangle @ rows


def in_basis(whitened: Tensor, basis: Tensor | None) -> Tensor:
    """Project whitened values `(..., observation)` on a basis. None leaves them as they are."""
    return whitened if basis is None else whitened @ basis


def pulled_back(output: Tensor, leaf: Tensor, cotangents: Tensor) -> Tensor:
    """Turn derivatives by `output` into derivatives by `leaf`, with one backward pass a row.

    Args:
        output: a tensor that was computed from `leaf`. Both have the members first.
        cotangents: the derivatives by the output, `(member, entry of the output, row)`.

    Returns:
        The derivatives `(member, entry of the leaf, row)`.
    """
    gradients = leaf.new_empty(cotangents.shape[2], *leaf.shape)
    for gradient, cotangent in zip(gradients, cotangents.unbind(2), strict=True):
        weights = cotangent.reshape(output.shape).to(output.dtype)
        gradient.copy_(torch.autograd.grad(output, leaf, weights, retain_graph=True)[0])
    return gradients.flatten(2).permute(1, 2, 0)


def _derivatives_by_scores(parameter: Uncertain, scores: Tensor, by_values: Tensor) -> Tensor:
    """Turn derivatives by one parameter's values into derivatives by its scores.

    Args:
        parameter: a mapping from that one parameter's name to its prior.
        scores: `(member, score)`.
        by_values: `(member, value, row)`. The result is `(member, score, row)`.
    """
    (prior,) = parameter.values()
    leaf = scores.detach().requires_grad_()
    with torch.enable_grad():
        values = torch.stack([*parameter_values(parameter, leaf).values()], dim=1)
    if isinstance(prior, Numbers):
        return pulled_back(values, leaf, by_values)
    flat_values = values.detach().reshape(len(scores), -1, 1).to(by_values)
    if isinstance(prior, DeclaredPrior):
        # The parameter is a field, and its prior draws the log10 of its values.
        by_scores = prior.pull_back(scores, by_values * (flat_values * math.log(10)))
        return pulled_back(values, leaf, by_values) if by_scores is None else by_scores
    factor = prior[1]  # The parameter is one lognormal number, stated as `(median, factor)`.
    return by_values * flat_values * (math.log(factor) / NORMAL_95)


def _shapes_of(changes: Tensor) -> Tensor | None:
    """Return orthonormal `(reading, shape)` that span `changes` `(example, reading)`.

    It is None unless the examples are so many that they leave little doubt of those shapes.
    """
    _, singular_values, shapes = torch.linalg.svd(changes, full_matrices=False)
    count = int((singular_values > _SHAPE_ACCURACY * singular_values[:1]).sum())
    return shapes[:count].T if 0 < count <= len(changes) // 4 else None


def series_shapes(observations: Observations, examples: Tensor) -> Tensor | None:
    """Return orthonormal `(observation, shape)` that span how each series differs between examples.

    The `examples` are whitened predictions. Where they are too few for a series, the series with
    the same times and quantity stand in as further ones. A short series, or one as varied as all
    those, keeps every reading. The result is None if all do.
    """
    all_series = observations.series()
    changes = {}  # For each long series, the differences between successive examples.
    similar_series: dict[tuple[str, str, bytes], list[int]] = defaultdict(list)
    for index, rows in enumerate(all_series):
        times = observations.time[rows]
        if len(rows) > _LONG_SERIES and not np.isnan(times).any():
            # Each counts alike, since the posterior may resemble only the faintest of them.
            changes[index] = torch.nn.functional.normalize(
                examples[:, rows].diff(dim=0), dim=1, eps=1e-2
            )
            kind = (observations.quantity[rows[0]], observations.test[rows[0]], times.tobytes())
            similar_series[kind].append(index)

    shapes = {index: _shapes_of(series_changes) for index, series_changes in changes.items()}
    for indices in similar_series.values():
        undecided = [index for index in indices if shapes[index] is None]
        if undecided:
            pooled_changes = torch.cat([changes[index] for index in indices])
            shapes |= dict.fromkeys(undecided, _shapes_of(pooled_changes))
    if all(series_basis is None for series_basis in shapes.values()):
        return None

    blocks = []
    for index, rows in enumerate(all_series):
        series_basis = shapes.get(index)
        if series_basis is None:
            series_basis = torch.eye(len(rows), dtype=examples.dtype, device=examples.device)
        block = examples.new_zeros(len(observations), series_basis.shape[1])
        block[rows] = series_basis
        blocks.append(block)
    basis = torch.cat(blocks, dim=1)
    return basis if basis.shape[1] < len(observations) else None


def jacobian_rows(model: DeclaredModel, observations: Observations, accuracy: float) -> int:
    """Return the number of rows in the model's own Jacobian, or else that of the observations."""
    return model.jacobian_rows(accuracy) or len(observations)


class DifferentiatedModel:
    """A forward model that gives predictions and whitened Jacobians, and counts its runs.

    Inputs are what `evaluator.problem.forward` takes. Every run is a trial, which may be absurd, so
    its failure does not count toward `max_failed_share`.

    Args:
        evaluator: holds the problem and the count of runs.
        forward: a model to use in place of the problem's.
        examples: predictions of the prior, `(member, observation)`. They let autograd take a long
            series by its few shapes in time.

    Attributes:
        errors: the observations' error model.
        threaded: whether several threads may use the model at once.
        single: whether rough derivatives may be held in single precision.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        forward: DeclaredModel | None = None,
        examples: Tensor | None = None,
    ) -> None:
        self._evaluator = evaluator
        self.errors = evaluator.errors
        self._examples = examples
        # The model takes fields and parameters apart, while the problem takes them as one tensor.
        self._forward = forward or evaluator.given.forward
        self._problem = with_parameters(replace(evaluator.given, forward=self._forward))
        self.threaded = self._forward.thread_safe and evaluator.problem.device.type == "cpu"
        self.single = False
        self._count_lock = threading.Lock()
        self._offers_jacobian: bool | None = None

    def _record_runs(self, values: Tensor) -> Tensor:
        """Count one run for each member of the predicted `values`, and return them detached."""
        with self._count_lock:
            return self._evaluator.record(Predictions(values.detach()))

    def with_runs(self, work: Callable[[Any], Result], argument: Any) -> tuple[Result, int]:
        """Return `work(argument)` and the number of forward runs that it made.

        A worker counts on its own copy of this model, so it must hand that number back.
        """
        runs_before = self._evaluator.runs_here
        result = work(argument)
        return result, self._evaluator.runs_here - runs_before

    def add_runs(self, count: int) -> None:
        """Count the runs that workers made with their copies of this model."""
        self._evaluator.tally["runs"] += count
        self._evaluator.runs_here += count

    def predict(self, inputs: Tensor) -> Tensor:
        """Return the predictions `(member, observation)`, with NaN for a run that failed."""
        return self._record_runs(run_trials(self._problem, inputs).values)

    def _split(self, inputs: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Return the fields, and the values of any parameters by name."""
        prior = self._problem.prior
        if not isinstance(prior, WithParameters):
            return inputs, {}
        fields, parameters = prior.unpack(inputs)
        return fields, dict(parameters)

    def _has_jacobian(self, inputs: Tensor) -> bool:
        """Return whether the model offers a Jacobian. Asking probes its properties, so ask once."""
        if self._offers_jacobian is None:
            fields, _ = self._split(inputs)
            self._offers_jacobian = self._forward.has_jacobian(fields)
        return self._offers_jacobian

    def rows(self, inputs: Tensor, accuracy: float) -> int:
        """Return how many rows a Jacobian of that relative accuracy has."""
        if self._has_jacobian(inputs) and not self._forward.combines_rows:
            return jacobian_rows(self._forward, self._problem.observations, accuracy)
        return len(self.errors.value) if self._shapes is None else self._shapes.shape[1]

    @cached_property
    def _shapes(self) -> Tensor | None:
        """The basis `(observation, shape)` that the examples give, or None if there is none."""
        if self._examples is None:
            return None
        return series_shapes(self._problem.observations, self.errors.whiten(self._examples))

    def at_once(self, inputs: Tensor, unknowns: int, accuracy: float) -> int:
        """Return how many members' Jacobians fit in memory together, for so many `unknowns`."""
        member_bytes = self.rows(inputs, accuracy) * (8 * inputs[0].numel() + 24 * unknowns)
        cpu_bytes = 2**29
        if self.single and accuracy >= ROUGH:
            # Single precision needs half the room, and a whole batch of the solver is worth more.
            member_bytes //= 2
            cpu_bytes *= 2
        count = batch_size(inputs.device, member_bytes, on_cpu=cpu_bytes)
        if self.threaded:
            return min(count, _SOLVER_BATCH)
        in_whole_batches = count // _SOLVER_BATCH * _SOLVER_BATCH
        return in_whole_batches or count

    def _whitening(self) -> Tensor:
        """Return the weights `(observation, row)` whose sums are whitened shapes or readings."""
        if self._shapes is not None:
            return self.errors.whiten_transposed(self._shapes.T).T
        identity = torch.eye(
            len(self.errors.value), dtype=torch.float64, device=self.errors.value.device
        )
        return self.errors.whiten_transposed(identity).T

    def _jacobian_from_model(
        self, inputs: Tensor, cells: Tensor | None, accuracy: float
    ) -> Jacobian:
        """Return the model's own Jacobian, by the cells and then by the parameters' scores."""
        with torch.enable_grad():
            leaf = inputs.detach().requires_grad_()
            fields, parameters = self._split(leaf)
            parameter_sum = sum(values.sum() for values in parameters.values())
        if self._forward.combines_rows:
            jacobian = self._forward.combined_jacobian(
                fields, parameters, self._whitening(), cells=cells
            )
        else:
            jacobian = self._forward.jacobian(fields, parameters, cells=cells, accuracy=accuracy)
        if not torch.is_tensor(parameter_sum):  # There are no parameters.
            return jacobian

        # The model differentiates by the parameters' values, but the inputs are their scores.
        cell_count = fields[0].numel()
        uncertain = self._forward.uncertain
        if not any(isinstance(prior, DeclaredPrior | Numbers) for prior in uncertain.values()):
            # Each value depends on one score, so the gradient of their sum holds every derivative.
            gradient = torch.autograd.grad(parameter_sum, leaf)[0]
            jacobian.rows[:, cell_count:] *= gradient[:, cell_count:, None]
            return jacobian
        value_counts = [
            len(prior) if isinstance(prior, Numbers) else parameters[name][0].numel()
            for name, prior in uncertain.items()
        ]
        all_scores = inputs[:, cell_count:].detach().double().split(score_counts(uncertain), dim=1)
        by_cells, *by_values = jacobian.rows.split([cell_count, *value_counts], dim=1)
        by_scores = [
            _derivatives_by_scores({name: uncertain[name]}, scores, derivatives)
            for name, scores, derivatives in zip(uncertain, all_scores, by_values, strict=True)
        ]
        # Derivatives need no more than single precision, and these are many.
        blocks = [block.mT.float() for block in (by_cells, *by_scores)]
        return replace(jacobian, rows=torch.cat(blocks, 2).mT)

    def _jacobian_by_autograd(self, inputs: Tensor) -> Jacobian:
        """Return a Jacobian whose rows are whitened already, one for each shape or reading."""
        leaf = inputs.detach().requires_grad_()
        with torch.enable_grad():
            predictions = run_trials(self._problem, leaf.clone())
        cotangents = self._whitening().expand(len(inputs), -1, -1)
        self._evaluator.check_shape(predictions.values)
        return Jacobian(predictions, pulled_back(predictions.values, leaf, cotangents))

    def sensitivity(
        self, inputs: Tensor, cells: Tensor | None, accuracy: float
    ) -> WhitenedJacobian:
        """Run the model, and return its predictions and their whitened derivatives by the inputs.

        Args:
            cells: a mask of the only cells whose derivatives are needed; None for all.
            accuracy: the relative accuracy that is needed.
        """
        if self._has_jacobian(inputs):
            jacobian = self._jacobian_from_model(inputs, cells, accuracy)
        else:
            jacobian = self._jacobian_by_autograd(inputs)
        if jacobian.mixing is None:  # The rows are whitened already.
            basis = self._shapes
            triangle = None
        else:
            whitened_mixing = self.errors.whiten(jacobian.mixing.T.double()).T
            basis, triangle = torch.linalg.qr(whitened_mixing)
        predicted = self._record_runs(jacobian.predictions.values)
        rows = jacobian.rows.nan_to_num_(0.0, 0.0, 0.0)
        single = self.single and accuracy >= ROUGH
        return WhitenedJacobian(predicted, rows, basis, triangle, single)
