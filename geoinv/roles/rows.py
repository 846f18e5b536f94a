"""A model or a problem on some rows of its observations."""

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
    """It runs the `whole` model. A member that fails at any row has failed."""

    def __init__(self, model: DeclaredModel, rows: np.ndarray, count: int) -> None:
        self._model, self._rows, self._count = model, rows, count
        self.add_parameters(model.uncertain, model.nominal)
        self.grid, self.properties, self.aquifer = model.grid, model.properties, model.aquifer
        self.identity, self.executor = model.identity, model.executor
        self.cell_maps = model.cell_maps
        self.differentiable, self.swaps_properties = model.differentiable, model.swaps_properties

    @property
    def class_name(self) -> str:
        return self._model.class_name

    @property
    def whole(self) -> DeclaredModel:
        return self._model.whole if isinstance(self._model, _SomeRows) else self._model

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        whole = self._model(fields, parameters) if parameters else self._model(fields)
        return self._chosen(as_predictions(whole, fields))

    def _chosen(self, whole: Predictions) -> Predictions:
        if whole.values.shape[1:] != (self._count,):
            raise InputError(
                f"The forward model gave shape {(*whole.values.shape,)}; it must give every one of "
                f"the {self._count} rows, also those that are held out, forecast or subtracted."
            )
        rows = torch.tensor(self._rows, device=whole.values.device)
        return Predictions(whole.values[:, rows], whole.failures)

    def check_prior(self, prior: Any) -> None:
        self._model.check_prior(prior)

    def check_fields(self, fields: Tensor) -> None:
        self._model.check_fields(fields)

    def working_in(self, workspace: Path | None) -> AbstractContextManager[Any]:
        return self._model.working_in(workspace)

    def with_properties(self, properties: Any) -> Self:
        model = copy.copy(self)
        model._model = inner = self._model.with_properties(properties)
        model.properties, model.uncertain = inner.properties, inner.uncertain
        model.nominal = inner.nominal
        return model


class MixedRows(_SomeRows):
    """Each of `rows` less its row in `minus`, unless that is -1. It keeps the model's Jacobian."""

    def __init__(
        self, model: DeclaredModel, rows: np.ndarray, minus: np.ndarray, count: int
    ) -> None:
        super().__init__(model, rows, count)
        self._minus = minus
        # An unconfined aquifer's slopes differ by member and row, and so cannot be mixed.
        self._mixes = not (getattr(model.aquifer, "unconfined", False) and (minus >= 0).any())
        self.thread_safe, self.combines_rows = model.thread_safe, model.combines_rows
        self.sees_only_properties = model.sees_only_properties

    def _mixed(self, values: Tensor) -> Tensor:
        """Along the last axis."""
        rows, minus = (torch.tensor(own, device=values.device) for own in (self._rows, self._minus))
        return values[..., rows] - values[..., minus] * (minus >= 0)

    def _chosen(self, whole: Predictions) -> Predictions:
        super()._chosen(whole)
        return Predictions(self._mixed(whole.values), whole.failures)

    def for_rows(self, rows: np.ndarray) -> DeclaredModel:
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
        rows, minus = (
            torch.tensor(each, device=weights.device) for each in (self._rows, self._minus)
        )
        on_whole = weights.new_zeros(self._count, weights.shape[1]).index_add_(0, rows, weights)
        on_whole.index_add_(0, minus.clamp_min(0), -weights * (minus >= 0)[:, None])
        whole = self._model.combined_jacobian(fields, parameters, on_whole, cells=cells)
        return Jacobian(self._chosen(whole.predictions), whole.rows)

    def has_jacobian(self, fields: Tensor) -> bool:
        return self._mixes and self._model.has_jacobian(fields)

    def jacobian_rows(self, accuracy: float) -> int | None:
        return self._model.jacobian_rows(accuracy) if self._mixes else None

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        found = self._model.jacobian(fields, parameters, cells=cells, accuracy=accuracy)
        chosen = self._chosen(found.predictions)
        if found.mixing is None or (found.scale is not None and (self._minus >= 0).any()):
            mixing = torch.eye(len(self._rows), dtype=torch.float64, device=found.rows.device)
            return Jacobian(chosen, self._mixed(found.dense().mT), mixing)
        scale = None if found.scale is None else self._mixed(found.scale)
        return Jacobian(chosen, found.rows, self._mixed(found.mixing.T).T, scale)


def mixed_rows(
    model: DeclaredModel, rows: np.ndarray, minus: np.ndarray, count: int
) -> DeclaredModel:
    """On as few of its `count` rows as the model can be built on."""
    if (minus < 0).all():
        return model.for_rows(rows) or MixedRows(model, rows, minus, count)
    used = np.union1d(rows, minus[minus >= 0])
    if len(used) < count and (fewer := model.for_rows(used)):
        minus = np.where(minus < 0, -1, used.searchsorted(minus))
        return MixedRows(fewer, used.searchsorted(rows), minus, len(used))
    return MixedRows(model, rows, minus, count)


def on_rows(problem: DeclaredProblem, wanted: np.ndarray) -> DeclaredProblem:
    """With only the observations that are true in `wanted`, so that no method sees the others."""
    if wanted.all():
        return replace(problem, hold_out=None)
    rows, model = np.flatnonzero(wanted), problem.forward
    own = model.for_rows(rows) or _SomeRows(model, rows, len(wanted))
    return replace(
        problem, forward=own, observations=problem.observations.take(rows), hold_out=None
    )
