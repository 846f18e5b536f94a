"""The declared role of a forward model, a forecast, a proxy or an objective's model."""

from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, Protocol, Self

import numpy as np
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.parameters import Parameters, Uncertain, medians
from geoinv.roles.prior import DeclaredPrior

_NONE: Mapping[str, Any] = MappingProxyType({})


class Workers(Protocol):
    def slots(self) -> int:
        """How many runs can go on at once."""


class Parameterised:
    """Something whose call takes named numbers beside the fields.

    Attributes:
        nominal: every parameter that a call may set, with the value that it has otherwise.
        uncertain: those of them that have a prior, and any fields that a call may set.
    """

    nominal: Mapping[str, float] = _NONE
    uncertain: Uncertain = _NONE

    def add_parameters(self, uncertain: Uncertain, nominal: Mapping[str, float]) -> None:
        """An uncertain parameter's nominal value is its median. Later values replace earlier."""
        self.uncertain = {**self.uncertain, **uncertain}
        self.nominal = {**self.nominal, **nominal, **medians(self.uncertain)}


class Adopted(Parameterised):
    """A user's callable in a declared role. `given` is the callable itself."""

    def __init__(self, given: Any) -> None:
        self.given = given
        uncertain, nominal = (getattr(given, name, None) or {} for name in ("uncertain", "nominal"))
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
        """The role's defaults stand for those that it lacks."""
        for name in names:
            if (own := getattr(self.given, name, None)) is not None:
                setattr(self, name, own)

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            """A user's method may read what only the user's own object has."""
            if name == "given" or name.startswith("__"):
                raise AttributeError(name)
            return getattr(self.given, name)


class DeclaredModel(Parameterised):
    """All that a model may offer, with defaults for one that is only callable.

    Attributes:
        grid: of the fields that it takes.
        properties: what turns a field into hydraulic properties, as `DeclaredProperties`.
        aquifer: the `Aquifer` of a built-in model.
        axes: of a forecast; the labels along each of its dimensions after the member.
        identity: text that changes with a program's files, so that a run does not resume on others.
        executor: of a model that runs a program.
        differentiable: False if autograd is known not to pass through it, so that nothing tries.
        swaps_properties: whether `with_properties` works.
        sees_only_properties: whether a field acts on it through `properties` and nothing else.
        thread_safe: whether several threads may call it at once.
        combines_rows: whether `combined_jacobian` works, and costs less with fewer sums.
        cell_maps: of a MODFLOW model, the `CellMaps` of the properties in its own cells.
        true_predictions: of an objective's synthetic truth outside its space, `(1, output)`.
    """

    grid: Grid | None = None
    properties: Any = None
    aquifer: Any = None
    axes: Mapping[str, Any] = _NONE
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
        """For messages."""
        return type(self).__name__

    def __call__(self, fields: Any, parameters: Parameters | None = None) -> Any:
        """`Predictions`, or a tensor or array with the members first. Call it by `run_model`."""
        raise NotImplementedError

    def check_prior(self, prior: DeclaredPrior) -> None:
        """Refuse a prior whose fields it cannot take."""

    def check_fields(self, fields: Tensor) -> None:
        """Refuse fields `(member, z, y, x)` that it cannot take."""

    def working_in(self, workspace: Path | None) -> AbstractContextManager[Any]:
        """Keep a program's files in that folder, or in a temporary one, while this is open."""
        return nullcontext()

    def with_properties(self, properties: Any) -> Self:
        """The same model with other `properties`."""
        raise NotImplementedError

    def for_rows(self, rows: np.ndarray) -> "DeclaredModel | None":
        """The same model built on those rows of its observations; None if it cannot be."""
        return None

    def describe(self, values: Tensor) -> dict[str, Any]:
        """Further variables for a calibration to store, given its best values `(parameter,)`."""
        return {}

    def in_words(self, values: Tensor, outputs: Tensor) -> list[str]:
        """Sentences for a calibration's verdict, given its best values and their outputs."""
        return []

    def has_jacobian(self, fields: Tensor) -> bool:
        """Whether `jacobian` gives the derivatives of this very model's call at such fields."""
        return False

    def jacobian_rows(self, accuracy: float) -> int | None:
        """How many rows its own Jacobian has; None if it has none."""
        return None

    def jacobian(
        self,
        fields: Any,
        parameters: Parameters | None = None,
        *,
        cells: Tensor | None = None,
        accuracy: float | None = None,
    ) -> Jacobian:
        """By each cell, then each of `parameters`, with a `mixing`. Only `cells` are needed."""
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
    """Its Jacobian is not taken over: a wrapper may pass on that of the model that it changes."""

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
        return self.given(fields) if parameters is None else self.given(fields, parameters)


def declared_model(model: Any) -> DeclaredModel:
    """A declared model as it is, and any other callable wrapped."""
    if isinstance(model, DeclaredModel):
        return model
    if not callable(model):
        raise InputError(f"A model must be callable, and {type(model).__name__} is not.")
    return _UsersModel(model)
