"""Declare what geoinv may ask of a model, and wrap a user's callable so that it answers too.

A model turns fields `(member, z, y, x)`, and perhaps named parameters, into predictions for each
member of an ensemble. It may serve as a forward model, a forecast, a proxy or an objective's model.
A user's model need only be callable. `DeclaredModel` lists everything else that a model may offer,
each with a default, so that other code never has to test whether an attribute exists.
"""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.roles.abilities import without_stray_gradient
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.parameters import Parameters, Uncertain, medians
from geoinv.roles.prior import DeclaredPrior

_EMPTY: Mapping[str, Any] = MappingProxyType({})


class Workers(Protocol):
    """Whatever runs an external program for a model, perhaps several copies at a time."""

    def slots(self) -> int:
        """Return how many runs can go on at once."""


class Parameterised:
    """A base for callables that take named parameters beside the fields.

    Attributes:
        nominal: every parameter that a call may set, with the value that it has otherwise.
        uncertain: those of them that have a prior, and any fields that a call may set.
    """

    nominal: Mapping[str, float] = _EMPTY
    uncertain: Uncertain = _EMPTY

    def add_parameters(self, uncertain: Uncertain, nominal: Mapping[str, float]) -> None:
        """Declare further parameters, replacing any earlier ones of the same name.

        The nominal value of an uncertain parameter is always the median of its prior.
        """
        self.uncertain = {**self.uncertain, **uncertain}
        self.nominal = {**self.nominal, **nominal, **medians(self.uncertain)}


class Adopted(Parameterised):
    """A base for wrappers that give a user's callable the full interface of a role.

    Attributes:
        given: the user's callable. Any attribute that the wrapper lacks is looked up on it.
    """

    def __init__(self, given: Any) -> None:
        self.given = given
        uncertain = getattr(given, "uncertain", None) or {}
        nominal = getattr(given, "nominal", None) or {}
        try:
            self.add_parameters(uncertain, dict(nominal))
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(
                f"In {type(given).__name__}, uncertain must be {{name: (median, factor)}} and "
                f"nominal {{name: value}}; they are {uncertain!r} and {nominal!r}."
            ) from None

    def _adopt(self, *names: str) -> None:
        """Copy the named attributes from the callable. Those that it lacks keep their defaults."""
        for name in names:
            value = getattr(self.given, name, None)
            if value is not None:
                setattr(self, name, value)

    if not TYPE_CHECKING:  # A type checker that saw this would accept any misspelt attribute.

        def __getattr__(self, name: str) -> Any:
            """Look on the callable, since a user's method may read what only that object has."""
            if name == "given" or name.startswith("__"):
                raise AttributeError(name)
            return getattr(self.given, name)


class DeclaredModel(Parameterised):
    """The full interface of a model, with defaults for one that is only callable.

    Attributes:
        grid: the grid of the fields that it takes.
        properties: what turns a field into hydraulic properties, as `DeclaredProperties`.
        aquifer: the `Aquifer` of a built-in model.
        axes: for a forecast, the labels along each of its dimensions after the member.
        identity: text that changes with a program's files, so that a run does not resume on others.
        executor: what starts the runs, if the model is an external program.
        differentiable: False if autograd is known not to pass through it, so that nothing tries.
        swaps_properties: whether `with_properties` works.
        sees_only_properties: whether a field acts on it through `properties` and nothing else.
        thread_safe: whether several threads may call it at once.
        combines_rows: whether `combined_jacobian` works, and costs less with fewer sums.
        cell_maps: for a MODFLOW model, the `CellMaps` of the properties in its own cells.
        true_predictions: the outputs `(1, output)` of an objective's synthetic truth, if that
            truth lies outside the space that is searched.
    """

    grid: Grid | None = None
    properties: Any = None
    aquifer: Any = None
    axes: Mapping[str, Any] = _EMPTY
    identity: str | None = None
    executor: Workers | None = None
    differentiable: bool = True
    swaps_properties: bool = False
    sees_only_properties: bool = False
    thread_safe: bool = False
    combines_rows: bool = False
    cell_maps: Any = None
    true_predictions: Tensor | None = None

    @property
    def class_name(self) -> str:
        """The name by which messages refer to the model."""
        return type(self).__name__

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Any:
        """Return `Predictions`, or a tensor or array with the members first.

        Call a model through `run_model`, which turns any of these into `Predictions`.
        """
        raise NotImplementedError

    def check_prior(self, prior: DeclaredPrior) -> None:
        """Raise an error if the model cannot take the prior's fields."""

    def check_fields(self, fields: Tensor) -> None:
        """Raise an error if the model cannot take these fields, `(member, z, y, x)`."""

    def working_in(self, workspace: Path | None) -> AbstractContextManager[Any]:
        """Return a context that keeps a program's files in `workspace`, or a temporary folder."""
        return nullcontext()

    def with_properties(self, properties: Any) -> Self:
        """Return a copy of the model that turns fields into hydraulics by other `properties`."""
        raise NotImplementedError

    def for_rows(self, rows: np.ndarray) -> "DeclaredModel | None":
        """Return the model rebuilt for only those `rows` of its observations, or None if unable."""
        return None

    def describe(self, values: Tensor) -> dict[str, Any]:
        """Return more variables for a calibration to store, from its best values `(parameter,)`."""
        return {}

    def underlying_call(self, values: Tensor) -> "tuple[DeclaredModel, Tensor, Parameters] | None":
        """Return the forward model that an objective's values run, and its arguments, if any."""
        return None

    def in_words(self, values: Tensor, outputs: Tensor) -> list[str]:
        """Return sentences for a calibration's verdict, given its best values and their outputs."""
        return []

    def has_jacobian(self, fields: Tensor) -> bool:
        """Return whether `jacobian` gives the derivatives of this very model at such fields."""
        return False

    def jacobian_rows(self, accuracy: float) -> int | None:
        """Return how many rows `jacobian` gives at that accuracy, or None if it has no Jacobian."""
        return None

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """Return the predictions and their derivatives by each cell, then by each parameter.

        The result has a `mixing`, the matrix that expands its rows to the observations.

        Args:
            cells: a mask of the only cells whose derivatives are needed; None for all.
            accuracy: the relative accuracy that is needed. A rougher Jacobian has fewer rows.
        """
        raise NotImplementedError

    def combined_jacobian(
        self,
        fields: Any,
        parameters: Parameters | None,
        weights: Tensor,
        *,
        cells: Tensor | None = None,
    ) -> Jacobian:
        """Return the derivatives of sums of the predictions, with weights `(observation, sum)`.

        The Jacobian has one row for each sum, and no `mixing`.
        """
        raise NotImplementedError


class _UsersModel(Adopted, DeclaredModel):
    """A user's callable, wrapped as a `DeclaredModel`.

    Its Jacobian is deliberately not adopted. The callable may itself wrap a built-in model and
    change its predictions, yet pass on that model's Jacobian, which would then be wrong.
    """

    def __init__(self, given: Any) -> None:
        super().__init__(given)
        self._adopt(
            "grid",
            "properties",
            "aquifer",
            "axes",
            "identity",
            "executor",
            "differentiable",
            "true_predictions",
            "check_prior",
            "check_fields",
            "working_in",
            "describe",
        )

    @property
    def class_name(self) -> str:
        return type(self.given).__name__

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Any:
        result = self.given(fields) if parameters is None else self.given(fields, parameters)
        return without_stray_gradient(result, fields, parameters)


def declared_model(model: Any) -> DeclaredModel:
    """Return a `DeclaredModel` as it is, and wrap any other callable as one."""
    if isinstance(model, DeclaredModel):
        return model
    if not callable(model):
        raise InputError(f"A model must be callable, and {type(model).__name__} is not.")
    return _UsersModel(model)
