"""Several forward models that see the same geology, combined into one for a joint inversion.

Each model of a stack predicts some rows of the table of observations: a flow model the heads, say,
and a transport model the concentrations. The stack runs them in turn on the same batch of fields,
whose entries are called members, and puts their predictions in the order of the table.
"""

import copy
import hashlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.protocols import Predictions
from geoinv.data.observations import Observations
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.model import DeclaredModel, Workers, declared_model
from geoinv.roles.parameters import Parameters
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import as_predictions
from geoinv.runtime.devices import as_tensor, wants_gradient

# Stands for the field's cells among the names of a Jacobian's inputs. No parameter is so named.
_FIELD = ""


@dataclass(frozen=True)
class _StackedModel:
    """One model of a stack, and the observations that it predicts.

    Attributes:
        rows: the numbers of those observations, in the order of the model's predictions.
        label: what messages call the model.
    """

    model: DeclaredModel
    rows: np.ndarray
    label: str

    def select_parameters(self, parameters: Parameters | None) -> Parameters:
        """Return those of the stack's parameters that this model declares."""
        declared = self.model.nominal.keys() | self.model.uncertain.keys()
        return {name: values for name, values in (parameters or {}).items() if name in declared}

    def _check_shape(self, predictions: Predictions) -> None:
        """Refuse predictions that do not have one value for each of the model's rows."""
        if predictions.values.shape[1:] != self.rows.shape:
            raise InputError(
                f"In the stack, {self.label} gave shape {(*predictions.values.shape,)}, but it has "
                f"{len(self.rows)} rows. Build it on those rows of the observations alone."
            )

    def run(self, fields: Tensor, parameters: Parameters) -> Predictions:
        """Return the model's predictions `(member, row)`."""
        fields = fields.clone()  # A model may change them in place.
        output = self.model(fields, parameters) if parameters else self.model(fields)
        predictions = as_predictions(output, fields)
        self._check_shape(predictions)
        return predictions

    def jacobian(self, fields: Tensor, parameters: Parameters, **options: Any) -> Jacobian:
        """Return the Jacobian that the model offers, or else one from autograd."""
        if not self.model.has_jacobian(fields):
            return self._jacobian_by_autograd(fields, parameters)
        jacobian = self.model.jacobian(fields, parameters, **options)
        self._check_shape(jacobian.predictions)
        return jacobian

    def _jacobian_by_autograd(self, fields: Tensor, parameters: Parameters) -> Jacobian:
        """Return the Jacobian from one backward pass for each of the model's rows."""
        member_count = len(fields)
        fields = fields if fields.is_floating_point() else fields.double()
        inputs = [tensor.detach().requires_grad_() for tensor in (fields, *parameters.values())]
        with torch.enable_grad():
            predictions = self.run(inputs[0], dict(zip(parameters, inputs[1:], strict=True)))
            # Members are independent, so the gradient of their sum holds that of each one.
            totals = predictions.values.sum(0).unbind()
        if not predictions.values.requires_grad:
            raise InputError(f"In the stack, {self.label} has no derivatives.")
        input_count = sum(tensor[0].numel() for tensor in inputs)
        derivatives = fields.new_empty(member_count, input_count, len(totals))
        for row, total in enumerate(totals):
            gradients = torch.autograd.grad(
                total, inputs, retain_graph=True, materialize_grads=True
            )
            derivatives[..., row] = torch.cat(
                [gradient.reshape(member_count, -1).to(derivatives) for gradient in gradients], 1
            )
        return Jacobian(Predictions(predictions.values.detach(), predictions.failures), derivatives)


@dataclass(frozen=True)
class _MostWorkers:
    """The workers of those models of a stack that run external programs."""

    executors: list[Workers]

    def slots(self) -> int:
        """Return how many members at once keep every model's workers busy.

        The models run in turn, so this is the largest of their numbers and not the sum.
        """
        return max(executor.slots() for executor in self.executors)


def _row_numbers(selection: Any, observation_count: int, label: str) -> np.ndarray:
    """Return the row numbers that a list, a slice or a mask selects, and refuse anything else."""
    rows: np.ndarray
    try:
        if isinstance(selection, slice):
            rows = np.arange(observation_count)[selection]
        else:
            rows = np.asarray(selection)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.dtype == bool and rows.shape == (observation_count,):
        rows = rows.nonzero()[0]
    is_list_of_integers = rows.ndim == 1 and len(rows) and rows.dtype.kind in "iu"
    if not (is_list_of_integers and 0 <= rows.min() <= rows.max() < observation_count):
        raise InputError(
            f"The rows of {label} must be one or more of the observations: numbers from 0 to "
            f"{observation_count - 1}, a slice, or a mask of length {observation_count}."
        )
    return rows.astype(np.int64)


def _read_pairs(pairs: Any, observation_count: int) -> list[_StackedModel]:
    """Check the user's pairs of a model and its rows, and return them as stacked models."""
    pairs = list(pairs) if isinstance(pairs, list | tuple) else []
    if not pairs or not all(isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs):
        raise InputError("A stack takes a list of pairs, as [(model, rows), (model, rows)].")
    stacked_models = []
    for number, (model, selection) in enumerate(pairs, start=1):
        model = declared_model(model)
        label = f"model {number} ({model.class_name})"
        rows = _row_numbers(selection, observation_count, label)
        if type(model) is Stack and len(model._table_order) == len(rows):
            # A stack within a stack is flattened, so that its models keep their Jacobians.
            stacked_models += [
                _StackedModel(inner.model, rows[inner.rows], f"{inner.label} of {label}")
                for inner in model._stacked_models
            ]
        else:
            stacked_models.append(_StackedModel(model, rows, label))
    return stacked_models


def _check_each_row_listed_once(rows: np.ndarray, observations: Observations) -> None:
    """Refuse the rows of all the models unless they hold every observation exactly once."""
    for row, times in enumerate(np.bincount(rows, minlength=len(observations))):
        if times != 1:
            cause = f"is listed {times} times" if times else "belongs to no model"
            raise InputError(
                f"{observations.labels()[row]}, which is row {row}, {cause} in the stack. "
                "Give every row to exactly one model."
            )


def _merge_by_name(
    stacked_models: Sequence[_StackedModel], noun: str, by_model: list[Mapping[str, Any]]
) -> dict[str, Any]:
    """Merge the models' priors or values of parameters, and refuse two that disagree.

    `by_model` has a mapping for each model, and `noun` is what the message calls its entries.
    """
    first_seen: dict[str, tuple[Any, str]] = {}
    for stacked, values in zip(stacked_models, by_model, strict=True):
        for name, value in values.items():
            earlier, label = first_seen.setdefault(name, (value, stacked.label))
            if not np.array_equal(earlier, value):
                raise InputError(
                    f"The {noun} of {name} is {earlier} in {label}, but {value} in "
                    f"{stacked.label}. A stack shares parameters by name, so give both the same."
                )
    return {name: value for name, (value, _) in first_seen.items()}


def _common_object(values: list[Any]) -> Any:
    """Return the one object that all the entries are, or None if they are not the same."""
    return values[0] if all(value is values[0] for value in values) else None


def _input_indices(fields: Tensor, parameters: Parameters | None) -> dict[str, Tensor]:
    """Return where the cells, and then each parameter, lie among the inputs of a Jacobian."""
    sizes = {_FIELD: fields[0].numel()}
    sizes |= {name: values[0].numel() for name, values in (parameters or {}).items()}
    indices = torch.arange(sum(sizes.values()), device=fields.device)
    return dict(zip(sizes, indices.split([*sizes.values()]), strict=True))


class Stack(DeclaredModel):
    """A forward model that combines several others on one geology.

    It turns fields into predictions `(member, observation)`, of which each model gives some rows.

    A member fails if it fails in any model. Parameters of the same name are one parameter.

    Args:
        parts: pairs of a model and its rows: their numbers from 0 in the order of the model's
            predictions, a slice, or a mask. Every observation belongs to exactly one.
    """

    def __init__(self, parts: Sequence[tuple[Any, Any]], observations: Observations) -> None:
        if not isinstance(observations, Observations):
            raise InputError("Wrap the table of observations in Observations.from_table.")
        self._stacked_models = _read_pairs(parts, len(observations))
        rows = np.concatenate([stacked.rows for stacked in self._stacked_models])
        _check_each_row_listed_once(rows, observations)
        # For each observation, its place among the models' predictions laid end to end.
        self._table_order = torch.tensor(rows.argsort(), device="cpu")
        models = [stacked.model for stacked in self._stacked_models]
        self.add_parameters(
            _merge_by_name(self._stacked_models, "prior", [model.uncertain for model in models]),
            _merge_by_name(self._stacked_models, "value", [model.nominal for model in models]),
        )
        grids = [model.grid for model in models if model.grid is not None]
        if any(grid != grids[0] for grid in grids):
            raise InputError("The models of the stack have different grids. Give all the same.")
        self.grid = grids[0] if grids else None
        self.properties = _common_object([model.properties for model in models])
        self.aquifer = _common_object([model.aquifer for model in models])
        self.differentiable = all(model.differentiable for model in models)
        self.swaps_properties = self.properties is not None and all(
            model.swaps_properties for model in models
        )
        # A subclass's call may do anything with the fields.
        is_plain_stack = type(self).__call__ is Stack.__call__
        self.thread_safe = is_plain_stack and all(model.thread_safe for model in models)
        self.sees_only_properties = is_plain_stack and all(
            model.sees_only_properties for model in models
        )
        self._keeps_jacobians = is_plain_stack and self.differentiable
        executors = [model.executor for model in models if model.executor]
        if executors:
            self.executor = _MostWorkers(executors)
        # A run refuses to resume if this has changed.
        layout = [
            (stacked.model.identity, stacked.rows.tolist()) for stacked in self._stacked_models
        ]
        self.identity = hashlib.sha256(repr(layout).encode()).hexdigest()

    def _join(self, by_model: list[Predictions]) -> Predictions:
        """Return the models' predictions in the table's order, with every reason for a failure."""
        reasons: dict[int, list[str]] = {}
        for stacked, predictions in zip(self._stacked_models, by_model, strict=True):
            for member, reason in predictions.failures.items():
                reasons.setdefault(member, []).append(f"in {stacked.label}, {reason}")
        failures = {member: "; and ".join(reasons[member]) for member in sorted(reasons)}
        values = torch.cat([predictions.values for predictions in by_model], dim=1)
        in_table_order = values[:, self._table_order.to(values.device)]
        return as_predictions(Predictions(in_table_order, failures), values)

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        """Return the predictions `(member, observation)` for fields `(member, z, y, x)`."""
        fields = as_tensor(fields)
        by_model = []
        lacks_derivatives = False
        for stacked in self._stacked_models:
            model_parameters = stacked.select_parameters(parameters)
            predictions = stacked.run(fields, model_parameters)
            by_model.append(predictions)
            has_derivatives = predictions.values.requires_grad
            if not has_derivatives and wants_gradient(fields, *model_parameters.values()):
                lacks_derivatives = True
        joined = self._join(by_model)
        if lacks_derivatives:
            # No derivatives at all, rather than zeros in the rows of a model that has none.
            return Predictions(joined.values.detach(), joined.failures)
        return joined

    def check_prior(self, prior: DeclaredPrior) -> None:
        """Refuse a prior that any of the models refuses."""
        for stacked in self._stacked_models:
            stacked.model.check_prior(prior)

    def check_fields(self, fields: Tensor) -> None:
        """Refuse fields that any of the models refuses."""
        for stacked in self._stacked_models:
            stacked.model.check_fields(fields)

    @contextmanager
    def working_in(self, workspace: Path | None) -> Iterator[None]:
        """Let each model work in a numbered folder of `workspace` while the context lasts."""
        with ExitStack() as contexts:
            for number, stacked in enumerate(self._stacked_models, start=1):
                folder = None if workspace is None else workspace / str(number)
                contexts.enter_context(stacked.model.working_in(folder))
            yield

    def with_properties(self, properties: Any) -> Self:
        """Return a copy of the stack in which every model has these properties."""
        stack = copy.copy(self)
        stack._stacked_models = [
            _StackedModel(stacked.model.with_properties(properties), stacked.rows, stacked.label)
            for stacked in self._stacked_models
        ]
        stack.properties = stack._stacked_models[0].model.properties
        return stack

    def has_jacobian(self, fields: Tensor) -> bool:
        """Return whether all the models are differentiable, and any of them offers a Jacobian."""
        return self._keeps_jacobians and any(
            stacked.model.has_jacobian(fields) for stacked in self._stacked_models
        )

    def jacobian_rows(self, accuracy: float) -> int | None:
        """Return how many rows the Jacobian holds at this accuracy, or None if no model says.

        A model that does not say counts one row for each of its observations.
        """
        counts = [stacked.model.jacobian_rows(accuracy) for stacked in self._stacked_models]
        if not (self._keeps_jacobians and any(counts)):
            return None
        return sum(
            count or len(stacked.rows)
            for count, stacked in zip(counts, self._stacked_models, strict=True)
        )

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """Return the predictions, with their derivatives by the cells and the parameters.

        A model that offers a Jacobian, as `Heads` does, is given `cells` and `accuracy`. Any other
        model takes a pass of autograd for each of its rows.

        A Jacobian is held in factors: a few rows `(member, input, row)`, a matrix `mixing`
        `(observation, row)` that combines them, and an optional `scale` `(member, observation)`.
        The stack sets the models' rows side by side, and their mixing matrices along a diagonal.
        """
        fields = as_tensor(fields)
        input_indices = _input_indices(fields, parameters)
        input_count = sum(len(indices) for indices in input_indices.values())
        predictions, row_blocks, mixings, scales = [], [], [], []
        for stacked in self._stacked_models:
            model_parameters = stacked.select_parameters(parameters)
            jacobian = stacked.jacobian(fields, model_parameters, cells=cells, accuracy=accuracy)
            rows = jacobian.rows.to(fields.device)
            if rows.shape[1] < input_count:
                # The derivatives by the parameters of other models are 0.
                model_inputs = [input_indices[name] for name in (_FIELD, *model_parameters)]
                padded = rows.new_zeros(len(rows), input_count, rows.shape[2])
                padded[:, torch.cat(model_inputs)] = rows
                rows = padded
            scales.append(jacobian.scale)
            row_blocks.append(rows)
            predictions.append(as_predictions(jacobian.predictions, fields))
            mixing = torch.eye(len(stacked.rows)) if jacobian.mixing is None else jacobian.mixing
            mixings.append(mixing.to(fields.device, torch.float64))
        mixing = torch.block_diag(*mixings)[self._table_order.to(fields.device)]
        scale = None
        if any(model_scale is not None for model_scale in scales):
            scale = mixing.new_ones(len(fields), len(mixing))
            for stacked, model_scale in zip(self._stacked_models, scales, strict=True):
                scale[:, stacked.rows] = 1.0 if model_scale is None else model_scale.to(scale)
        return Jacobian(self._join(predictions), torch.cat(row_blocks, dim=2), mixing, scale)
