"""The interfaces that a prior and a forward model offer to a method of inversion.

A prior draws fields, such as facies or log conductivity on a grid, and a forward model predicts
data from them. Both work on many members (realisations) at once, along the first axis. `keys` is
int64 `(member,)`: one random seed for each member, from which `geoinv.core.random` draws numbers.
A "latent" is a vector of Gaussian numbers that a prior turns into a field.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class Prior(Protocol):
    """The least that a prior must do: draw fields.

    `geoinv.roles.prior` declares what else a prior may have, such as `grid` and `facies`.
    """

    def sample(self, keys: Tensor) -> Tensor:
        """Return one field for each key, `(member, z, y, x)`."""


@runtime_checkable
class LatentPrior(Prior, Protocol):
    """A prior whose fields are a function of a latent, which a method can then update.

    It may also have `latent_positions`, `(latent, 3)` in `(z, y, x)`, for localisation.
    """

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Draw float64 `(member, latent)`. Each entry is standard normal; they may correlate."""

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Return fields `(member, z, y, x)`. The keys supply any randomness beyond the latent."""


@runtime_checkable
class RelaxedPrior(Prior, Protocol):
    """A prior that can blur the edges between facies, so that fields have a gradient."""

    def decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Return fields with soft edges, and how many hard data each violates, `(member,)`."""


@runtime_checkable
class ConditionalPrior(Prior, Protocol):
    """A prior that can be conditioned on values in any cells, different for each member."""

    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Return fields that honour `known`, which is `(member, z, y, x)`, NaN where unknown."""


@runtime_checkable
class BlockPrior(Prior, Protocol):
    """A prior that can redraw a box of cells and keep the rest, as a Markov chain's proposal.

    It has a `grid`. A state is a dictionary of `field` and any further tensors, members first.
    """

    def sample_state(self, keys: Tensor) -> dict[str, Tensor]:
        """Return the state of one new realisation for each key."""

    def resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """Return a new state, with the cells from `low` up to `high`, `(member, 3)`, redrawn."""


@dataclass(frozen=True)
class Predictions:
    """What a forward model returns if it has reasons for failures.

    `values` is `(member, ...)`. A failed member is all NaN, with its reason in `failures`.

    If it failed because cells fell dry, `dry` may hold what is still known of its values, on the
    CPU: -inf for a head in a dry cell, inf for a drawdown there, and NaN where nothing is known.
    """

    values: Tensor
    failures: Mapping[int, str] = field(default_factory=dict)
    dry: Mapping[int, Tensor] = field(default_factory=dict)


Forward = Callable[[Tensor], Any]
"""A forward model: it maps fields to `Predictions`, or to a tensor or array `(member, ...)`."""
