"""Several forward models on one geology, as one."""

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


@dataclass(frozen=True)
class _StackedModel:
    """`rows` are the observations that the model's predictions stand for, in their order."""

    model: DeclaredModel
    rows: np.ndarray
    label: str

    def own(self, parameters: Parameters | None) -> Parameters:
        known = self.model.nominal.keys() | self.model.uncertain.keys()
        return {name: values for name, values in (parameters or {}).items() if name in known}

    def _fitting(self, result: Predictions) -> Predictions:
        if result.values.shape[1:] != self.rows.shape:
            raise InputError(
                f"In the stack, {self.label} gave shape {(*result.values.shape,)}, but it has "
                f"{len(self.rows)} rows. Build it on those rows of the observations alone."
            )
        return result

    def run(self, fields: Tensor, parameters: Parameters) -> Predictions:
        fields = fields.clone()  # A model may change them in place.
        result = self.model(fields, parameters) if parameters else self.model(fields)
        return self._fitting(as_predictions(result, fields))

    def jacobian(self, fields: Tensor, parameters: Parameters, **options: Any) -> Jacobian:
        if self.model.has_jacobian(fields):
            found = self.model.jacobian(fields, parameters, **options)
            self._fitting(found.predictions)
            return found
        fields = fields if fields.is_floating_point() else fields.double()
        leaves = [each.detach().requires_grad_() for each in (fields, *parameters.values())]
        with torch.enable_grad():
            result = self.run(leaves[0], dict(zip(parameters, leaves[1:], strict=True)))
            totals = result.values.sum(0).unbind()
        if not result.values.requires_grad:
            raise InputError(f"In the stack, {self.label} has no derivatives.")
        rows = fields.new_empty(len(fields), sum(own[0].numel() for own in leaves), len(totals))
        for row, total in enumerate(totals):
            slopes = torch.autograd.grad(total, leaves, retain_graph=True, materialize_grads=True)
            rows[..., row] = torch.cat([s.reshape(len(fields), -1).to(rows) for s in slopes], 1)
        return Jacobian(Predictions(result.values.detach(), result.failures), rows)


@dataclass(frozen=True)
class _MostWorkers:
    """The models run in turn, so this many members at once keep each one's workers busy."""

    executors: list[Workers]

    def slots(self) -> int:
        return max(executor.slots() for executor in self.executors)


def _rows(given: Any, count: int, label: str) -> np.ndarray:
    try:
        rows = np.arange(count)[given] if isinstance(given, slice) else np.asarray(given)
    except (TypeError, ValueError):
        rows = np.empty(0)
    if rows.dtype == bool and rows.shape == (count,):
        rows = rows.nonzero()[0]
    listed = rows.ndim == 1 and len(rows) and rows.dtype.kind in "iu"
    if not (listed and 0 <= rows.min() <= rows.max() < count):
        raise InputError(
            f"The rows of {label} must be one or more of the observations: numbers from 0 to "
            f"{count - 1}, a slice, or a mask of length {count}."
        )
    return rows.astype(np.int64)


def _agreed(
    parts: Sequence[_StackedModel], what: str, each: list[Mapping[str, Any]]
) -> dict[str, Any]:
    first: dict[str, tuple[Any, str]] = {}
    for part, values in zip(parts, each, strict=True):
        for name, value in values.items():
            earlier, label = first.setdefault(name, (value, part.label))
            if not np.array_equal(earlier, value):
                raise InputError(
                    f"The {what} of {name} is {earlier} in {label}, but {value} in {part.label}. "
                    "A stack shares parameters by name, so give both the same."
                )
    return {name: value for name, (value, _) in first.items()}


def _shared(values: list[Any]) -> Any:
    return values[0] if all(value is values[0] for value in values) else None


class Stack(DeclaredModel):
    """Several forward models on one geology, as one.

    Fields to `(member, observation)`, of which each model predicts its own rows.

    A member fails if it fails in any model. Parameters of the same name are one parameter.

    Args:
        parts: pairs of a model and its rows: their numbers from 0 in the order of the model's
            predictions, a slice, or a mask. Every observation belongs to exactly one.
    """

    def __init__(self, parts: Sequence[tuple[Any, Any]], observations: Observations) -> None:
        if not isinstance(observations, Observations):
            raise InputError("Wrap the table of observations in Observations.from_table.")
        self._parts = self._read(parts, len(observations))
        rows = np.concatenate([part.rows for part in self._parts])
        for row, times in enumerate(np.bincount(rows, minlength=len(observations))):
            if times != 1:
                cause = f"is listed {times} times" if times else "belongs to no model"
                raise InputError(
                    f"{observations.labels()[row]}, which is row {row}, {cause} in the stack. "
                    "Give every row to exactly one model."
                )
        self._order = torch.tensor(rows.argsort(), device="cpu")
        models = [part.model for part in self._parts]
        self.add_parameters(
            _agreed(self._parts, "prior", [model.uncertain for model in models]),
            _agreed(self._parts, "value", [model.nominal for model in models]),
        )
        grids = [model.grid for model in models if model.grid is not None]
        if any(grid != grids[0] for grid in grids):
            raise InputError("The models of the stack have different grids. Give all the same.")
        self.grid = grids[0] if grids else None
        self.properties = _shared([model.properties for model in models])
        self.aquifer = _shared([model.aquifer for model in models])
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
        if executors := [model.executor for model in models if model.executor]:
            self.executor = _MostWorkers(executors)
        layout = [(part.model.identity, part.rows.tolist()) for part in self._parts]
        self.identity = hashlib.sha256(repr(layout).encode()).hexdigest()

    @staticmethod
    def _read(given: Any, count: int) -> list[_StackedModel]:
        pairs = list(given) if isinstance(given, list | tuple) else []
        if not pairs or not all(isinstance(p, list | tuple) and len(p) == 2 for p in pairs):
            raise InputError("A stack takes a list of pairs, as [(model, rows), (model, rows)].")
        parts = []
        for number, (model, rows) in enumerate(pairs, start=1):
            model = declared_model(model)
            label = f"model {number} ({model.class_name})"
            rows = _rows(rows, count, label)
            if type(model) is Stack and len(model._order) == len(rows):
                # Opened, so that its own models keep their Jacobians.
                parts += [
                    _StackedModel(p.model, rows[p.rows], f"{p.label} of {label}")
                    for p in model._parts
                ]
            else:
                parts.append(_StackedModel(model, rows, label))
        return parts

    def _joined(self, results: list[Predictions]) -> Predictions:
        reasons: dict[int, list[str]] = {}
        for part, result in zip(self._parts, results, strict=True):
            for member, reason in result.failures.items():
                reasons.setdefault(member, []).append(f"in {part.label}, {reason}")
        values = torch.cat([result.values for result in results], dim=1)
        failures = {member: "; and ".join(reasons[member]) for member in sorted(reasons)}
        return as_predictions(
            Predictions(values[:, self._order.to(values.device)], failures), values
        )

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Predictions:
        fields, results, complete = as_tensor(fields), [], True
        for part in self._parts:
            own = part.own(parameters)
            results.append(part.run(fields, own))
            complete &= results[-1].values.requires_grad or not wants_gradient(
                fields, *own.values()
            )
        whole = self._joined(results)
        # No derivatives at all, rather than zeros in the rows of a model that has none.
        return whole if complete else Predictions(whole.values.detach(), whole.failures)

    def check_prior(self, prior: DeclaredPrior) -> None:
        for part in self._parts:
            part.model.check_prior(prior)

    def check_fields(self, fields: Tensor) -> None:
        for part in self._parts:
            part.model.check_fields(fields)

    @contextmanager
    def working_in(self, workspace: Path | None) -> Iterator[None]:
        with ExitStack() as stack:
            for number, part in enumerate(self._parts, start=1):
                stack.enter_context(part.model.working_in(workspace and workspace / str(number)))
            yield

    def with_properties(self, properties: Any) -> Self:
        stack = copy.copy(self)
        stack._parts = [
            _StackedModel(part.model.with_properties(properties), part.rows, part.label)
            for part in self._parts
        ]
        stack.properties = stack._parts[0].model.properties
        return stack

    def has_jacobian(self, fields: Tensor) -> bool:
        return self._keeps_jacobians and any(p.model.has_jacobian(fields) for p in self._parts)

    def jacobian_rows(self, accuracy: float) -> int | None:
        counts = [part.model.jacobian_rows(accuracy) for part in self._parts]
        if not (self._keeps_jacobians and any(counts)):
            return None
        return sum(count or len(part.rows) for count, part in zip(counts, self._parts, strict=True))

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """As that of `Heads`. Any other model takes a pass of autograd for each of its rows."""
        fields, results, blocks, mixings, scales = as_tensor(fields), [], [], [], []
        sizes = {"": fields[0].numel()} | {n: v[0].numel() for n, v in (parameters or {}).items()}
        numbers = torch.arange(sum(sizes.values()), device=fields.device)
        inputs = dict(zip(sizes, numbers.split([*sizes.values()]), strict=True))
        for part in self._parts:
            own = part.own(parameters)
            found = part.jacobian(fields, own, cells=cells, accuracy=accuracy)
            rows = found.rows.to(fields.device)
            if rows.shape[1] < len(numbers):
                given, rows = rows, rows.new_zeros(len(rows), len(numbers), rows.shape[2])
                rows[:, torch.cat([inputs[name] for name in ("", *own)])] = given
            scales.append(found.scale)
            blocks.append(rows)
            results.append(as_predictions(found.predictions, fields))
            mixing = torch.eye(len(part.rows)) if found.mixing is None else found.mixing
            mixings.append(mixing.to(fields.device, torch.float64))
        mixing = torch.block_diag(*mixings)[self._order.to(fields.device)]
        scale = None
        if any(own is not None for own in scales):
            scale = mixing.new_ones(len(fields), len(mixing))
            for part, ratios in zip(self._parts, scales, strict=True):
                scale[:, part.rows] = 1.0 if ratios is None else ratios.to(scale)
        return Jacobian(self._joined(results), torch.cat(blocks, dim=2), mixing, scale)
