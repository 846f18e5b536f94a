"""A forward model's derivatives, in units of the observations' errors."""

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
_WHOLE_BATCHES, _LONG_SERIES, _SHAPE_ACCURACY = 16, 16, 1e-3


class WhitenedJacobian(NamedTuple):
    """The whitened Jacobian is `basis @ triangle @ rows.mT`.

    Attributes:
        rows: `(member, input, row)`; zero for a member that failed.
        basis: orthonormal, `(observation, at most row)`; None if the rows are the observations.
        single: whether the derivatives are rough enough for single precision.
    """

    predicted: Tensor
    rows: Tensor
    basis: Tensor | None
    triangle: Tensor | None
    single: bool = False

    def slopes(self, pull_back: Callable[[Tensor], Tensor], unknowns: int) -> Tensor:
        """The whitened Jacobian in the basis, `(member, column of the basis, unknown)`."""
        if self.single and self.triangle is not None and unknowns > len(self.triangle):
            return pull_back((self.triangle.float() @ self.rows.mT.float()).mT).mT.float()
        return self.whitened(pull_back(self.rows))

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


def _by_scores(one: Uncertain, scores: Tensor, rows: Tensor) -> Tensor:
    """Derivatives by a parameter's values, as those by its scores."""
    (prior,), leaf = one.values(), scores.detach().requires_grad_()
    with torch.enable_grad():
        values = torch.stack([*parameter_values(one, leaf).values()], dim=1)
    if isinstance(prior, Numbers):
        return pulled_back(values, leaf, rows)
    flat = values.detach().reshape(len(scores), -1, 1).to(rows)
    if isinstance(prior, DeclaredPrior):
        if (own := prior.pull_back(scores, rows * (flat * math.log(10)))) is not None:
            return own
        return pulled_back(values, leaf, rows)
    return rows * flat * (math.log(prior[1]) / NORMAL_95)


def _shapes_of(changes: Tensor) -> Tensor | None:
    """Return orthonormal `(reading, shape)` that span `changes` `(example, reading)`.

    It is None unless the examples are so many that they leave little doubt of those shapes.
    """
    _, sizes, shapes = torch.linalg.svd(changes, full_matrices=False)
    count = int((sizes > _SHAPE_ACCURACY * sizes[:1]).sum())
    return shapes[:count].T if 0 < count <= len(changes) // 4 else None


def series_shapes(observations: Observations, examples: Tensor) -> Tensor | None:
    """Return orthonormal `(observation, shape)` that span how each series differs between examples.

    The `examples` are whitened predictions. Where they are too few for a series, the series with
    the same times and quantity stand in as further ones. A short series, or one as varied as all
    those, keeps every reading. The result is None if all do.
    """
    all_series, changes = observations.series(), {}
    alike: dict[tuple[str, str, bytes], list[int]] = defaultdict(list)
    for index, rows in enumerate(all_series):
        times = observations.time[rows]
        if len(rows) > _LONG_SERIES and not np.isnan(times).any():
            # Each counts alike, since the posterior may resemble only the faintest of them.
            changes[index] = torch.nn.functional.normalize(
                examples[:, rows].diff(dim=0), dim=1, eps=1e-2
            )
            alike[
                observations.quantity[rows[0]], observations.test[rows[0]], times.tobytes()
            ].append(index)
    shapes = {index: _shapes_of(of_series) for index, of_series in changes.items()}
    for indices in alike.values():
        if undecided := [index for index in indices if shapes[index] is None]:
            shapes |= dict.fromkeys(undecided, _shapes_of(torch.cat([changes[k] for k in indices])))
    if all(each is None for each in shapes.values()):
        return None
    blocks = []
    for index, rows in enumerate(all_series):
        of_series = shapes.get(index)
        if of_series is None:
            of_series = torch.eye(len(rows), dtype=examples.dtype, device=examples.device)
        blocks.append(examples.new_zeros(len(observations), of_series.shape[1]))
        blocks[-1][rows] = of_series
    basis = torch.cat(blocks, dim=1)
    return basis if basis.shape[1] < len(observations) else None


def jacobian_rows(model: DeclaredModel, observations: Observations, accuracy: float) -> int:
    """Those of the model's own Jacobian, or else one for each observation."""
    return model.jacobian_rows(accuracy) or len(observations)


class DifferentiatedModel:
    """The problem's forward model, or a stand-in for it, with runs counted as trials.

    Inputs are what `evaluator.problem.forward` takes. A trial may be absurd, so its failure does
    not count toward `max_failed_share`. Predictions of the prior, as `examples`, let autograd take
    a long series by its few shapes in time.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        forward: DeclaredModel | None = None,
        examples: Tensor | None = None,
    ) -> None:
        self._evaluator, self.errors, self._examples = evaluator, evaluator.errors, examples
        self._given = forward or evaluator.given.forward
        self._joined = with_parameters(replace(evaluator.given, forward=self._given))
        self.threaded = self._given.thread_safe and evaluator.problem.device.type == "cpu"
        self.single = False  # Whether rough derivatives may be held in single precision.
        self._counting = threading.Lock()
        self._own_jacobian: bool | None = None

    def _counted(self, values: Tensor) -> Tensor:
        with self._counting:
            return self._evaluator.record(Predictions(values.detach()))

    def with_runs(self, work: Callable[[Any], Result], given: Any) -> tuple[Result, int]:
        """And how many runs the work made, which a worker's copy of this model must hand back."""
        before = self._evaluator.runs_here
        return work(given), self._evaluator.runs_here - before

    def add_runs(self, count: int) -> None:
        self._evaluator.tally["runs"] += count
        self._evaluator.runs_here += count

    def predict(self, inputs: Tensor) -> Tensor:
        return self._counted(run_trials(self._joined, inputs).values)

    def _split(self, inputs: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        prior = self._joined.prior
        if not isinstance(prior, WithParameters):
            return inputs, {}
        fields, parameters = prior.unpack(inputs)
        return fields, dict(parameters)

    def _has_jacobian(self, inputs: Tensor) -> bool:
        """Asked once, since it probes the model's properties."""
        if self._own_jacobian is None:
            self._own_jacobian = self._given.has_jacobian(self._split(inputs)[0])
        return self._own_jacobian

    def rows(self, inputs: Tensor, accuracy: float) -> int:
        """How many a Jacobian has."""
        if self._has_jacobian(inputs) and not self._given.combines_rows:
            return jacobian_rows(self._given, self._joined.observations, accuracy)
        return len(self.errors.value) if self._shapes is None else self._shapes.shape[1]

    @cached_property
    def _shapes(self) -> Tensor | None:
        if self._examples is None:
            return None
        return series_shapes(self._joined.observations, self.errors.whiten(self._examples))

    def at_once(self, inputs: Tensor, unknowns: int, accuracy: float) -> int:
        """How many members' derivatives fit in memory together."""
        rows = self.rows(inputs, accuracy)
        each = rows * (8 * inputs[0].numel() + 24 * unknowns)
        # Single precision needs half the room, and a whole batch of the solver is worth more.
        single = self.single and accuracy >= ROUGH
        count = batch_size(inputs.device, each // (1 + single), on_cpu=2 ** (29 + single))
        if self.threaded:
            return min(count, _WHOLE_BATCHES)
        return count // _WHOLE_BATCHES * _WHOLE_BATCHES or count

    def _whitening(self) -> Tensor:
        """Return the weights `(observation, row)` whose sums are whitened shapes or readings."""
        if self._shapes is not None:
            return self.errors.whiten_transposed(self._shapes.T).T
        units = torch.eye(
            len(self.errors.value), dtype=torch.float64, device=self.errors.value.device
        )
        return self.errors.whiten_transposed(units).T

    def _by_reciprocity(self, inputs: Tensor, cells: Tensor | None, accuracy: float) -> Jacobian:
        with torch.enable_grad():
            leaf = inputs.detach().requires_grad_()
            fields, parameters = self._split(leaf)
            total = sum(values.sum() for values in parameters.values())
        if self._given.combines_rows:
            found = self._given.combined_jacobian(
                fields, parameters, self._whitening(), cells=cells
            )
        else:
            found = self._given.jacobian(fields, parameters, cells=cells, accuracy=accuracy)
        if not torch.is_tensor(total):
            return found
        size = fields[0].numel()
        uncertain = self._given.uncertain
        if not any(isinstance(own, DeclaredPrior | Numbers) for own in uncertain.values()):
            found.rows[:, size:] *= torch.autograd.grad(total, leaf)[0][:, size:, None]
            return found
        sizes = [
            len(own) if isinstance(own, Numbers) else parameters[name][0].numel()
            for name, own in uncertain.items()
        ]
        scores = inputs[:, size:].detach().double().split(score_counts(uncertain), dim=1)
        by_cells, *by_values = found.rows.split([size, *sizes], dim=1)
        parts = [
            _by_scores({name: uncertain[name]}, own, rows)
            for name, own, rows in zip(uncertain, scores, by_values, strict=True)
        ]
        # A derivative needs no more digits, and these are many.
        return replace(
            found, rows=torch.cat([each.mT.float() for each in (by_cells, *parts)], 2).mT
        )

    def _by_autograd(self, inputs: Tensor) -> Jacobian:
        leaf = inputs.detach().requires_grad_()
        with torch.enable_grad():
            result = run_trials(self._joined, leaf.clone())
        loads = self._whitening().expand(len(inputs), -1, -1)
        self._evaluator.check_shape(result.values)
        return Jacobian(result, pulled_back(result.values, leaf, loads))

    def sensitivity(
        self, inputs: Tensor, cells: Tensor | None, accuracy: float
    ) -> WhitenedJacobian:
        """Derivatives by the fields are wanted only in `cells`, if those are given."""
        if self._has_jacobian(inputs):
            found = self._by_reciprocity(inputs, cells, accuracy)
        else:
            found = self._by_autograd(inputs)
        if found.mixing is None:
            basis, triangle = self._shapes, None
        else:
            basis, triangle = torch.linalg.qr(self.errors.whiten(found.mixing.T.double()).T)
        predicted = self._counted(found.predictions.values)
        rows = found.rows.nan_to_num_(0.0, 0.0, 0.0)
        return WhitenedJacobian(predicted, rows, basis, triangle, self.single and accuracy >= ROUGH)
