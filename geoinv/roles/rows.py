"""Restrict a model or a problem to some of its observations, or to differences between them.

A forward model predicts a table of rows, each a quantity at a place and time. Often only some rows
are wanted, because the others are held out or are forecasts. An observation may also be one row
minus another, such as a head difference between two wells. The wrappers here run the model on all
its rows and then select or subtract.
"""

import copy
from contextlib import AbstractContextManager
from dataclasses import replace
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.protocols import Predictions
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.model import DeclaredModel
from geoinv.roles.parameters import Parameters
from geoinv.roles.problem import DeclaredProblem, as_predictions


class _SomeRows(DeclaredModel):
    """A model that runs another and returns only some rows of its predictions.

    A member that fails at any row, selected or not, has failed. The exception is one whose cells
    fell dry only at other rows, if the model still gives the selected ones.

    Args:
        rows: the indices of the rows to return.
        count: how many rows the wrapped `model` predicts.
    """

    def __init__(self, model: DeclaredModel, rows: np.ndarray, count: int) -> None:
        self._model = model
        self._rows = rows
        self._count = count
        self.add_parameters(model.uncertain, model.nominal)
        self.grid = model.grid
        self.properties = model.properties
        self.aquifer = model.aquifer
        self.identity = model.identity
        self.executor = model.executor
        self.cell_maps = model.cell_maps
        self.differentiable = model.differentiable
        self.swaps_properties = model.swaps_properties

    @property
    def class_name(self) -> str:
        return self._model.class_name

    @property
    def whole(self) -> DeclaredModel:
        """The innermost model, which predicts all the rows."""
        return self._model.whole if isinstance(self._model, _SomeRows) else self._model

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        output = self._model(fields, parameters) if parameters else self._model(fields)
        return self._select(as_predictions(output, fields))

    def _select(self, all_rows: Predictions) -> Predictions:
        """Return the wanted rows, after checking that the wrapped model gave every row."""
        if all_rows.values.shape[1:] != (self._count,):
            raise InputError(
                f"The forward model gave shape {(*all_rows.values.shape,)}; it must give every one "
                f"of the {self._count} rows, also those that are held out, forecast or subtracted."
            )
        values = self._outputs(all_rows.values)
        failures = dict(all_rows.failures)
        dry = {member: self._outputs(known) for member, known in all_rows.dry.items()}
        if whole := [member for member, known in dry.items() if known.isfinite().all()]:
            known_values = torch.stack([dry.pop(member) for member in whole]).to(values)
            values = values.index_copy(0, torch.tensor(whole, device=values.device), known_values)
            for member in whole:
                del failures[member]
        return Predictions(values, failures, dry)

    def _outputs(self, values: Tensor) -> Tensor:
        """Turn values `(..., row of the wrapped model)` into `(..., output)`."""
        return values[..., torch.tensor(self._rows, device=values.device)]

    def check_prior(self, prior: Any) -> None:
        self._model.check_prior(prior)

    def check_fields(self, fields: Tensor) -> None:
        self._model.check_fields(fields)

    def working_in(self, workspace: Path | None) -> AbstractContextManager[Any]:
        return self._model.working_in(workspace)

    def with_properties(self, properties: Any) -> Self:
        """Return a copy whose wrapped model turns fields into hydraulics by other `properties`."""
        wrapper = copy.copy(self)
        wrapped = self._model.with_properties(properties)
        wrapper._model = wrapped
        wrapper.properties = wrapped.properties
        wrapper.uncertain = wrapped.uncertain
        wrapper.nominal = wrapped.nominal
        return wrapper


class MixedRows(_SomeRows):
    """A model whose outputs are rows of another model, or differences between two of its rows.

    The wrapped model's Jacobian is passed on, selected and subtracted in the same way.

    Args:
        rows: for each output, the index of its row in the wrapped `model`.
        minus: for each output, the index of the row to subtract, or -1 for none.
        count: how many rows the wrapped `model` predicts.
    """

    def __init__(
        self, model: DeclaredModel, rows: np.ndarray, minus: np.ndarray, count: int
    ) -> None:
        super().__init__(model, rows, count)
        self._minus = minus
        # An unconfined aquifer's derivatives are scaled differently for each member and row, so
        # one matrix of weights cannot express their differences.
        is_unconfined = getattr(model.aquifer, "unconfined", False)
        self._keeps_jacobian = not (is_unconfined and (minus >= 0).any())
        self.thread_safe = model.thread_safe
        self.combines_rows = model.combines_rows
        self.sees_only_properties = model.sees_only_properties

    def _outputs(self, values: Tensor) -> Tensor:
        minus = torch.tensor(self._minus, device=values.device)
        return super()._outputs(values) - values[..., minus].masked_fill(minus < 0, 0)

    def for_rows(self, rows: np.ndarray) -> DeclaredModel:
        """Return a model of only those `rows` among this model's outputs."""
        model = mixed_rows(self._model, self._rows[rows], self._minus[rows], self._count)
        if isinstance(model, MixedRows):
            model.identity = self.identity
        return model

    def combined_jacobian(
        self,
        fields: Any,
        parameters: Parameters | None,
        weights: Tensor,
        *,
        cells: Tensor | None = None,
    ) -> Jacobian:
        """Return the derivatives of sums of the outputs, with `weights` `(output, sum)`."""
        rows = torch.tensor(self._rows, device=weights.device)
        minus = torch.tensor(self._minus, device=weights.device)
        # An output's weight goes to its row, and with the opposite sign to the row it subtracts.
        row_weights = weights.new_zeros(self._count, weights.shape[1]).index_add_(0, rows, weights)
        row_weights.index_add_(0, minus.clamp_min(0), -weights * (minus >= 0)[:, None])
        jacobian = self._model.combined_jacobian(fields, parameters, row_weights, cells=cells)
        return Jacobian(self._select(jacobian.predictions), jacobian.rows)

    def has_jacobian(self, fields: Tensor) -> bool:
        return self._keeps_jacobian and self._model.has_jacobian(fields)

    def jacobian_rows(self, accuracy: float) -> int | None:
        return self._model.jacobian_rows(accuracy) if self._keeps_jacobian else None

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """Return the outputs and their derivatives.

        A `Jacobian` holds a few rows, and a `mixing` matrix that expands them to the observations.
        Where possible only that matrix is changed. Otherwise the derivatives are expanded first.
        """
        full = self._model.jacobian(fields, parameters, cells=cells, accuracy=accuracy)
        predictions = self._select(full.predictions)
        if full.mixing is None or (full.scale is not None and (self._minus >= 0).any()):
            identity = torch.eye(len(self._rows), dtype=torch.float64, device=full.rows.device)
            return Jacobian(predictions, self._outputs(full.dense().mT), identity)
        scale = None if full.scale is None else self._outputs(full.scale)
        mixing = self._outputs(full.mixing.T).T
        return Jacobian(predictions, full.rows, mixing, scale)


def mixed_rows(
    model: DeclaredModel, rows: np.ndarray, minus: np.ndarray, count: int
) -> DeclaredModel:
    """Return a model of `rows`, each less its row in `minus` unless that is -1.

    If `model` can be rebuilt for fewer than its `count` rows, only the rows in use are computed.
    """
    if (minus < 0).all():
        return model.for_rows(rows) or MixedRows(model, rows, minus, count)
    used_rows = np.union1d(rows, minus[minus >= 0])
    smaller_model = model.for_rows(used_rows) if len(used_rows) < count else None
    if smaller_model:
        renumbered_rows = used_rows.searchsorted(rows)
        renumbered_minus = np.where(minus < 0, -1, used_rows.searchsorted(minus))
        return MixedRows(smaller_model, renumbered_rows, renumbered_minus, len(used_rows))
    return MixedRows(model, rows, minus, count)


def on_rows(problem: DeclaredProblem, wanted: np.ndarray) -> DeclaredProblem:
    """Return the problem with only the observations that are true in the mask `wanted`.

    No method can then see the others, so the result has nothing left to hold out.
    """
    if wanted.all():
        return replace(problem, hold_out=None)
    rows = np.flatnonzero(wanted)
    forward = problem.forward.for_rows(rows) or _SomeRows(problem.forward, rows, len(wanted))
    return replace(
        problem, forward=forward, observations=problem.observations.take(rows), hold_out=None
    )
