"""The declared role of a prior: all that a method may ask of one.

A user's prior needs only `sample`. `declared_prior` reads whatever else it has, once, and no other
code probes a prior for attributes.
"""

from collections.abc import Callable, Mapping
from functools import cached_property
from math import isfinite
from numbers import Integral, Real
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.points import hard_values
from geoinv.core.protocols import BlockPrior, ConditionalPrior, LatentPrior, RelaxedPrior
from geoinv.runtime.devices import as_tensor

BlockState = dict[str, Tensor]


class _Trait:
    """Unless a prior sets it, it is the default, or for a wrapper that of the prior inside."""

    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, prior: Any, owner: type) -> Any:
        inside = isinstance(prior, PriorWrapper)
        return getattr(prior.inner, self._name) if inside else self._default


def _trait(default: Any) -> Any:
    return _Trait(default)


class Reference(NamedTuple):
    """The training image `(z, y, x)` at the grid's scale, and whether trends depart from it."""

    image: np.ndarray
    trends: bool = False


class DeclaredPrior:
    """
    Attributes:
        grid: of the fields, if they lie on one.
        facies: the codes, or None if the fields are continuous.
        scale: `log10` if the values are logarithms. Results record it.
        value_range: the least and greatest of the usual values, to check properties against.
        hard_data: the table that the fields honour, as it was given.
        hard_cells: bool `(z, y, x)`, where that table sets the field. See `hard_cells_on`.
        independent_latent: what the prior claims. Methods ask `has_independent_latent`.
        latent_size: the length of the latent, or 0 if it is not stated.
        latent_positions: `(latent, 3)` in `(z, y, x)`, for localisation; NaN is everywhere.
        relaxed_for_gradients: `decode_relaxed` is only for methods that need its gradient.
        pyramid_levels: as asked of Direct Sampling, for methods that simulate in its manner.
        constant: every member has the same field, so only parameters can be unknown.
        thread_safe: its `decode` may run on several threads at once.
        fills: by facies code, the priors of the values that fill `unfilled`.
    """

    grid: Grid | None = _trait(None)
    device: torch.device = _trait(torch.device("cpu"))
    facies: tuple[int, ...] | None = _trait(None)
    scale: str | None = _trait(None)
    value_range: tuple[float, float] | None = _trait(None)
    hard_data: Any = _trait(None)
    hard_cells: np.ndarray | None = _trait(None)
    independent_latent: bool = _trait(False)
    latent_size: int = _trait(0)
    latent_positions: Tensor | None = _trait(None)
    relaxed_for_gradients: bool = _trait(False)
    pyramid_levels: int | None = _trait(None)
    constant: bool = _trait(False)
    thread_safe: bool = _trait(False)
    fills: Mapping[int, "DeclaredPrior"] = _trait(MappingProxyType({}))

    # The abilities, with shapes in `core.protocols`. One that a prior lacks is absent, so that
    # `isinstance` with a protocol is right. Ask the property named beside it before a call.
    sample: Callable[[Tensor], Tensor]
    sample_latent: Callable[[Tensor], Tensor]  # has_latent
    decode: Callable[[Tensor, Tensor], Tensor]  # has_latent
    decode_relaxed: Callable[[Tensor], tuple[Tensor, Tensor]]  # has_relaxed_decode
    sample_given: Callable[[Tensor, Tensor], Tensor]  # conditions_on_points
    sample_state: Callable[[Tensor], BlockState]  # resimulates_blocks
    resimulate: Callable[[BlockState, Tensor, Tensor, Tensor], BlockState]  # resimulates_blocks

    @property
    def has_latent(self) -> bool:
        return isinstance(self, LatentPrior)

    @property
    def has_independent_latent(self) -> bool:
        """Whether it decodes a latent whose entries are independent and standard normal."""
        return self.has_latent and self.independent_latent

    @property
    def has_relaxed_decode(self) -> bool:
        return isinstance(self, RelaxedPrior)

    @property
    def conditions_on_points(self) -> bool:
        return isinstance(self, ConditionalPrior)

    @property
    def resimulates_blocks(self) -> bool:
        return isinstance(self, BlockPrior)

    @property
    def class_name(self) -> str:
        """For messages and checkpoints. A user's prior keeps the name of the user's class."""
        return type(self).__name__

    @property
    def unfilled(self) -> "DeclaredPrior":
        """The prior of the facies under the `fills`; with no fills, this one."""
        return self

    def sample_variables(self, keys: Tensor) -> dict[str, Tensor]:
        """Every simulated variable by name, the field first."""
        return {"field": self.sample(keys)}

    def reference(self) -> Reference | None:
        """What its fields should look like, if it knows."""
        return None

    def log_amplitudes(self, latent: Tensor) -> Tensor | None:
        """Where some entries of the latent set how strongly the others act, as an uncertain
        variance does: the logarithm of each one's strength, `(member, latent)`. Else None."""
        return None

    def pull_back(self, latent: Tensor, loads: Tensor) -> Tensor | None:
        """Derivatives by the fields, `(member, cell, row)`, as those by the latent, `(member,
        latent, row)`. None leaves it to autograd, which takes a pass for each row."""
        return None

    def within_bounds(self, latent: Tensor) -> Tensor:
        """The same members, with any entry that has passed a bound back at it."""
        return latent

    def informed(self, before: Tensor, after: Tensor, time: float) -> Tensor:
        """The latent `after`, without any part of its move that no data up to `time` can feel."""
        return after

    def fields_of(self, members: Tensor) -> Tensor:
        """The fields of sampled members, without any uncertain parameters that they carry."""
        return members

    def hard_cells_on(self, grid: Grid) -> np.ndarray:
        """`hard_cells`, or false everywhere. The grid may be the forward model's."""
        return np.zeros(grid.shape, bool) if self.hard_cells is None else self.hard_cells

    def _honour(self, table: Any, grid: Grid, name: str, active: np.ndarray) -> np.ndarray:
        """Declare the hard data, and give the variable's as `(z, y, x)` with NaN elsewhere."""
        values = hard_values(grid, table, name, self.facies, active, primary=True)
        self.hard_data, self.hard_cells = table, ~np.isnan(values)
        return values


TRAITS = tuple(name for name, value in vars(DeclaredPrior).items() if isinstance(value, _Trait))


class PriorWrapper(DeclaredPrior):
    """A prior made of another, `inner`, whose every trait it has unless it sets its own.

    Its members are not those of `inner`, so it has only the abilities that it gives itself.
    """

    def __init__(self, prior: Any) -> None:
        self.inner = declared_prior(prior)

    @property
    def unfilled(self) -> DeclaredPrior:
        return self.inner.unfilled if self.fills else self


def _numbers(given: Any) -> tuple[Any, ...] | None:
    """None for anything but a collection of finite numbers."""
    try:
        items = tuple(given.tolist() if isinstance(given, np.ndarray | Tensor) else given)
    except TypeError:
        return None
    return items if all(isinstance(item, Real) and isfinite(item) for item in items) else None


class _UsersPrior(DeclaredPrior):
    """An attribute that the manual names is refused if it is malformed. Any other counts only if
    it has the declared type, since the user may mean something else by `scale` or `fills`."""

    def __init__(self, given: Any) -> None:
        self._given = given
        self._read_abilities()
        self._read_documented()
        self._read_others()

    def _malformed(self, name: str, wanted: str) -> InputError:
        shown = repr(getattr(self._given, name))[:200]
        return InputError(
            f"The {name} of the prior {self.class_name} must be {wanted}, not {shown}."
        )

    def _own(self, name: str, kind: Any = object) -> Any:
        value = getattr(self._given, name, None)
        return value if isinstance(value, kind) else None

    def _read_abilities(self) -> None:
        for name in (
            "sample",
            "sample_variables",
            "sample_latent",
            "decode",
            "decode_relaxed",
            "sample_given",
            "sample_state",
            "resimulate",
        ):
            if callable(ability := self._own(name)):
                setattr(self, name, ability)

    def _read_documented(self) -> None:
        self.grid = self._own("grid")
        if not isinstance(self.grid, Grid | None):
            raise self._malformed("grid", "a geoinv.Grid or None")
        try:
            self.device = torch.device("cpu" if (own := self._own("device")) is None else own)
        except (TypeError, RuntimeError):
            raise self._malformed("device", "a torch.device or its name") from None
        if (facies := self._own("facies")) is not None and facies is not False:
            if (codes := _numbers(facies)) is None:
                raise self._malformed("facies", "its codes, such as (0, 1), or None")
            self.facies = codes or None
        independent = self._own("independent_latent")
        if not isinstance(independent, Integral | np.bool_ | None):
            raise self._malformed("independent_latent", "True or False")
        self.independent_latent = bool(independent)

    def _read_others(self) -> None:
        self.scale, self.pyramid_levels = self._own("scale", str), self._own("pyramid_levels", int)
        self.latent_size = int(self._own("latent_size", Integral) or 0)
        self.relaxed_for_gradients = bool(self._own("relaxed_for_gradients", bool))
        if ends := _numbers(self._own("value_range")):
            self.value_range = min(ends), max(ends)
        self._unfilled = self._own("unfilled", DeclaredPrior)
        if self._unfilled is not None:
            self.fills = self._own("fills", Mapping) or {}
        table, cells = self._own("hard_data"), self._own("hard_cells", np.ndarray | Tensor)
        columns = set(table.keys()) if hasattr(table, "keys") else set()
        self.hard_data = table if {"x", "y"} <= columns else None
        if cells is not None and cells.ndim == 3:
            self.hard_cells = as_tensor(cells).bool().cpu().numpy()
        elif self.grid and {"x", "y", "value"} <= columns:
            self._honour(table, self.grid, "value", np.ones(self.grid.shape, bool))

    @cached_property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """Read when first needed, since it may be costly or, with no latent, an error."""
        if (given := self._own("latent_positions")) is None:
            return None
        if not isinstance(given, np.ndarray | Tensor) or tuple(given.shape[1:]) != (3,):
            raise self._malformed("latent_positions", "a tensor (latent, 3) or None")
        return as_tensor(given, self.device)

    @property
    def class_name(self) -> str:
        return type(self._given).__name__

    @property
    def unfilled(self) -> DeclaredPrior:
        return self._unfilled or self


def declared_prior(prior: Any) -> DeclaredPrior:
    """A declared prior as it is, and any other checked and wrapped."""
    if isinstance(prior, DeclaredPrior):
        return prior
    if not callable(getattr(prior, "sample", None)):
        raise InputError("The prior needs a method sample(keys).")
    return _UsersPrior(prior)
