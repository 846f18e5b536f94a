"""Everything that a method of inversion may ask of a prior.

A prior draws fields, one for each member of an ensemble. Its "traits" are facts about it, such as
its grid, and all have defaults. Its "abilities" are optional functions, such as decoding a
"latent": the vector of Gaussian numbers from which it makes a field. A "declared" prior is one
that has this whole interface.

A user's prior needs only `sample`. `declared_prior` reads whatever else it has, once, and no other
code probes a prior for attributes.
"""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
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
from geoinv.roles.abilities import ABILITIES, call_ability
from geoinv.runtime.devices import as_tensor

BlockState = dict[str, Tensor]
"""The `field`, and whatever else a prior needs to redraw a box of it, with the members first."""


class _Trait:
    """An attribute that, unless set, has its default, or in a wrapper the inner prior's value."""

    def __init__(self, default: Any) -> None:
        self._default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, prior: Any, owner: type) -> Any:
        if isinstance(prior, PriorWrapper):
            return getattr(prior.inner, self._name)
        return self._default


def _trait(default: Any) -> Any:
    """Return a `_Trait` typed as `Any`, so that an attribute can declare its value's type."""
    return _Trait(default)


class Reference(NamedTuple):
    """A training image `(z, y, x)` at the grid's scale, and whether trends depart from it."""

    image: np.ndarray
    trends: bool = False


class DeclaredPrior:
    """The base class of priors: every trait with its default, and the abilities one may have.

    Attributes:
        grid: of the fields, if they lie on one.
        device: on which the fields are made.
        facies: the codes, or None if the fields are continuous.
        scale: `log10` if the values are logarithms. Results record it.
        value_range: the least and greatest of the usual values, to check properties against.
        hard_data: the table that the fields honour, as it was given.
        hard_cells: bool `(z, y, x)`, where that table sets the field. See `hard_cells_on`.
        independent_latent: whether the prior claims that the latent's entries are independent.
            Methods ask `has_independent_latent`.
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
        """Whether it has `sample_latent` and `decode`."""
        return isinstance(self, LatentPrior)

    @property
    def has_independent_latent(self) -> bool:
        """Whether it decodes a latent whose entries are independent and standard normal."""
        return self.has_latent and self.independent_latent

    @property
    def has_relaxed_decode(self) -> bool:
        """Whether it can decode fields with soft facies edges, which have a gradient."""
        return isinstance(self, RelaxedPrior)

    @property
    def conditions_on_points(self) -> bool:
        """Whether it can draw fields that honour values in any given cells."""
        return isinstance(self, ConditionalPrior)

    @property
    def resimulates_blocks(self) -> bool:
        """Whether it can redraw a box of a field and keep the rest."""
        return isinstance(self, BlockPrior)

    @property
    def class_name(self) -> str:
        """Its name in messages and checkpoints. A user's prior has that of the user's class."""
        return type(self).__name__

    @property
    def unfilled(self) -> "DeclaredPrior":
        """The prior of the facies under the `fills`; with no fills, this one."""
        return self

    def sample_variables(self, keys: Tensor) -> dict[str, Tensor]:
        """Draw every simulated variable, and return them by name with the main field first."""
        return {"field": self.sample(keys)}

    def reference(self) -> Reference | None:
        """Return the image that its fields should look like, or None if it has none."""
        return None

    def log_amplitudes(self, latent: Tensor) -> Tensor | None:
        """Return the log of how strongly each entry of the latent acts, `(member, latent)`.

        This is for priors in which some entries scale the others, as an uncertain variance does.
        Any other prior returns None.
        """
        return None

    def pull_back(self, latent: Tensor, derivatives: Tensor) -> Tensor | None:
        """Turn derivatives by the cells into derivatives by the latent, through the chain rule.

        They go from `(member, cell, row)` to `(member, latent, row)`, for any rows of a Jacobian.
        Returning None leaves this to autograd, which takes a pass for each row.
        """
        return None

    def within_bounds(self, latent: Tensor) -> Tensor:
        """Return a latent for the same members, with any entry beyond a bound moved back to it."""
        return latent

    def informed(self, before: Tensor, after: Tensor, time: float) -> Tensor:
        """Return the latent `after`, less any update that data up to `time` cannot constrain."""
        return after

    def fields_of(self, members: Tensor) -> Tensor:
        """Return the fields of sampled members, without any parameters that they carry."""
        return members

    def hard_cells_on(self, grid: Grid) -> np.ndarray:
        """Return `hard_cells`, or else false on all of `grid`, which may be the model's."""
        return np.zeros(grid.shape, bool) if self.hard_cells is None else self.hard_cells

    def _record_hard_data(
        self, table: Any, grid: Grid, name: str, active: np.ndarray
    ) -> np.ndarray:
        """Record the hard data, and return the variable's as `(z, y, x)` with NaN elsewhere."""
        values = hard_values(grid, table, name, self.facies, active, primary=True)
        self.hard_data = table
        self.hard_cells = ~np.isnan(values)
        return values


TRAITS = tuple(name for name, value in vars(DeclaredPrior).items() if isinstance(value, _Trait))
"""The names of all traits."""


class PriorWrapper(DeclaredPrior):
    """A prior made of another, `inner`, from which it takes every trait that it does not set.

    Its members are not those of `inner`, so it has only the abilities that it gives itself.
    """

    def __init__(self, prior: Any) -> None:
        self.inner = declared_prior(prior)

    @property
    def unfilled(self) -> DeclaredPrior:
        return self.inner.unfilled if self.fills else self


def _finite_numbers(collection: Any) -> tuple[Any, ...] | None:
    """Return a collection of finite numbers as a tuple, and None for anything else."""
    try:
        items = tuple(
            collection.tolist() if isinstance(collection, np.ndarray | Tensor) else collection
        )
    except TypeError:
        return None
    return items if all(isinstance(item, Real) and isfinite(item) for item in items) else None


class _UsersPrior(DeclaredPrior):
    """An adapter that gives a user's object the whole interface of a prior.

    An attribute that the manual names is refused if it is malformed. Any other counts only if it
    has the declared type, since the user may mean something else by `scale` or `fills`.
    """

    def __init__(self, prior: Any) -> None:
        self._user_prior = prior
        self._read_abilities()
        self._read_documented()
        self._read_undocumented()
        self._read_hard_data()

    def _malformed(self, name: str, wanted: str) -> InputError:
        """Return the error for an attribute that is not what is `wanted`."""
        shown = repr(getattr(self._user_prior, name))[:200]
        return InputError(
            f"The {name} of the prior {self.class_name} must be {wanted}, not {shown}."
        )

    def _read(self, name: str, kind: Any = object) -> Any:
        """Return an attribute of the user's prior, or None if it is absent or not a `kind`."""
        value = getattr(self._user_prior, name, None)
        return value if isinstance(value, kind) else None

    def _read_abilities(self) -> None:
        """Take over whichever of the optional functions the user's prior has."""
        for name in ABILITIES:
            if callable(ability := self._read(name)):
                setattr(self, name, partial(call_ability, self.class_name, name, ability))

    def _read_documented(self) -> None:
        """Take the traits that the manual names, and refuse any that is malformed."""
        self.grid = self._read("grid")
        if not isinstance(self.grid, Grid | None):
            raise self._malformed("grid", "a geoinv.Grid or None")
        try:
            device = self._read("device")
            self.device = torch.device("cpu" if device is None else device)
        except (TypeError, RuntimeError):
            raise self._malformed("device", "a torch.device or its name") from None
        facies = self._read("facies")
        if facies is not None and facies is not False:
            codes = _finite_numbers(facies)
            if codes is None:
                raise self._malformed("facies", "its codes, such as (0, 1), or None")
            self.facies = codes or None
        independent = self._read("independent_latent")
        if not isinstance(independent, Integral | np.bool_ | None):
            raise self._malformed("independent_latent", "True or False")
        self.independent_latent = bool(independent)

    def _read_undocumented(self) -> None:
        """Take the other traits, and ignore any that has an unexpected type."""
        self.scale = self._read("scale", str)
        self.pyramid_levels = self._read("pyramid_levels", int)
        self.latent_size = int(self._read("latent_size", Integral) or 0)
        self.relaxed_for_gradients = bool(self._read("relaxed_for_gradients", bool))
        if ends := _finite_numbers(self._read("value_range")):
            self.value_range = min(ends), max(ends)
        self._unfilled = self._read("unfilled", DeclaredPrior)
        if self._unfilled is not None:
            self.fills = self._read("fills", Mapping) or {}

    def _read_hard_data(self) -> None:
        """Take the table of hard data, and their cells as stated or else from the table."""
        table = self._read("hard_data")
        cells = self._read("hard_cells", np.ndarray | Tensor)
        columns = set(table.keys()) if hasattr(table, "keys") else set()
        self.hard_data = table if {"x", "y"} <= columns else None
        if cells is not None and cells.ndim == 3:
            self.hard_cells = as_tensor(cells).bool().cpu().numpy()
        elif self.grid and {"x", "y", "value"} <= columns:
            self._record_hard_data(table, self.grid, "value", np.ones(self.grid.shape, bool))

    @cached_property
    def latent_positions(self) -> Tensor | None:  # type: ignore[override]
        """The user's positions, read late since they may be costly or, with no latent, raise."""
        positions = self._read("latent_positions")
        if positions is None:
            return None
        if not isinstance(positions, np.ndarray | Tensor) or tuple(positions.shape[1:]) != (3,):
            raise self._malformed("latent_positions", "a tensor (latent, 3) or None")
        return as_tensor(positions, self.device)

    @property
    def class_name(self) -> str:
        return type(self._user_prior).__name__

    @property
    def unfilled(self) -> DeclaredPrior:
        return self._unfilled or self


def declared_prior(prior: Any) -> DeclaredPrior:
    """Return a declared prior as it is, and any other object checked and wrapped as one."""
    if isinstance(prior, DeclaredPrior):
        return prior
    if not callable(getattr(prior, "sample", None)):
        raise InputError("The prior needs a method sample(keys).")
    return _UsersPrior(prior)
