"""The roles in an inversion. `keys` is int64 `(member,)`; see `geoinv.core.random`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, runtime_checkable

from torch import Tensor


@runtime_checkable
class Prior(Protocol):
    """`geoinv.roles.prior` declares what else a prior may have, such as `grid` and `facies`."""

    def sample(self, keys: Tensor) -> Tensor:
        """One field for each key, `(member, z, y, x)`."""


@runtime_checkable
class LatentPrior(Prior, Protocol):
    """It may also have `latent_positions`, `(latent, 3)` in `(z, y, x)`, for localisation."""

    def sample_latent(self, keys: Tensor) -> Tensor:
        """Float64 `(member, latent)`; each entry is standard normal, but they may correlate."""

    def decode(self, latent: Tensor, keys: Tensor) -> Tensor:
        """Fields `(member, z, y, x)`; the keys supply any randomness beyond the latent."""


@runtime_checkable
class RelaxedPrior(Prior, Protocol):
    def decode_relaxed(self, latent: Tensor) -> tuple[Tensor, Tensor]:
        """Fields with soft facies edges, and how many hard data each violates, `(member,)`."""


@runtime_checkable
class ConditionalPrior(Prior, Protocol):
    def sample_given(self, keys: Tensor, known: Tensor) -> Tensor:
        """Fields that honour `known`, `(member, z, y, x)` with NaN where unknown."""


@runtime_checkable
class BlockPrior(Prior, Protocol):
    """It has a `grid`. A state is `field` and any further tensors, with the members first."""

    def sample_state(self, keys: Tensor) -> dict[str, Tensor]: ...

    def resimulate(
        self, state: dict[str, Tensor], keys: Tensor, low: Tensor, high: Tensor
    ) -> dict[str, Tensor]:
        """A new state, with the cells from `low` up to `high`, `(member, 3)`, drawn again."""


@dataclass(frozen=True)
class Predictions:
    """What a forward model returns if it has reasons for failures.

    `values` is `(member, ...)`. A failed member is all NaN, with its reason in `failures`.
    """

    values: Tensor
    failures: Mapping[int, str] = field(default_factory=dict)


Forward = Callable[[Tensor], Any]
"""Fields to `Predictions`, or to a plain tensor or array with the members first."""
