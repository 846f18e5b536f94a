"""The smoother's Gauss–Newton step, in which no member informs its own gain.

Member i is its prior draw plus `Σ w_ij a_j`, with `a_j` the prior's anomalies. Whitened predictions
change by about `Σ w_ij s_j`, and the step minimises their distance from the member's own noisy data
plus `α (N − 1) |w_i|²`, with `w_ii = 0`. So a member stands to the others as the truth does, and
its distance from their mean includes the error of a gain estimated from few members.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geoinv.data.error_model import ErrorModel
from geoinv.inversion.ensemble.kalman_update import DistanceTaper, tame_outliers
from geoinv.runtime.batches import batch_size

_SHORTEST_SECANT, _MOST_STRETCH = 0.25, 2.0


def centred(values: Tensor) -> Tensor:
    return values - values.mean(0)


def without_chance(anomalies: Tensor, slopes: Tensor) -> Tensor:
    """Damp each entry's correlation with each pattern of the predictions, by `z⁴ / (z⁴ + 1)` for
    `z` standard errors. A higher bar would lose the many weak correlations that carry a field."""
    patterns = torch.linalg.svd(slopes, full_matrices=False)[0]
    loadings = patterns.T @ anomalies
    chance = anomalies.square().mean(0).clamp_min(1e-300)
    return patterns @ (loadings / (1 + (chance / loadings.square()).square()))


def with_secants(slopes: Tensor, steps: Tensor, changes: Tensor) -> Tensor:
    """The slopes, moved toward what the members' `steps` in weights did to their predictions.

    A failed member's `changes` are NaN.
    """
    ran = ~changes.isnan().any(1)
    if not ran.any():
        return slopes
    lengths = steps[ran].norm(dim=1, keepdim=True).clamp_min(_SHORTEST_SECANT)
    steps, changes = steps[ran] / lengths, changes[ran] / lengths
    normal = steps.T @ steps
    normal.diagonal().add_(1)
    return slopes + torch.linalg.solve(normal, steps.T @ tame_outliers(changes - steps @ slopes))


def stretched(slopes: Tensor, miss: Tensor, inflation: float) -> Tensor:
    """A miss `(observation,)`, enlarged so that the step against it goes up to twice as far.

    Beyond its prior a model responds less than the ensemble's slopes promise, as parameters meet
    their bounds, and a plain step falls short.
    """
    _, sizes, patterns = torch.linalg.svd(slopes, full_matrices=False)
    reach = sizes.square() / (sizes.square() + inflation * (len(slopes) - 1))
    return ((1 / reach).clamp_max(_MOST_STRETCH) * (patterns @ miss)) @ patterns


@dataclass(frozen=True)
class Update:
    """
    Attributes:
        slopes: `s`, `(member, observation)`.
        innovations: what each member's weights should add to its whitened prior predictions.
        shared: a further innovation `(observation,)`, for which all take the same step.
    """

    slopes: Tensor
    innovations: Tensor
    shared: Tensor
    errors: ErrorModel

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        values, vectors = torch.linalg.eigh(self.slopes @ self.slopes.T)
        return values.clamp_min(0), vectors

    def _solved(self, inflation: float) -> tuple[Tensor, Tensor]:
        """The weights per unit of innovation, and in row i how to take member i out of them."""
        values, vectors = self._spectrum
        inverse = (vectors / (values + inflation * (len(values) - 1))) @ vectors.T
        own = centred(inverse)
        return inverse @ self.slopes, own / own.diagonal()[:, None]

    def weights(self, inflation: float) -> Tensor:
        gain, own = self._solved(inflation)
        weights = self.innovations @ gain.T
        return weights - own * weights.diagonal()[:, None] + gain @ self.shared

    def moves(self, inflation: float, anomalies: Tensor, taper: DistanceTaper | None) -> Tensor:
        """From the prior draws, `(member, latent)`."""
        if taper is None:
            return self.weights(inflation) @ anomalies
        gain, own = self._solved(inflation)
        # Tapering applies to observations as measured, not to their whitened mixtures.
        gain, innovations = (
            self.errors.whiten_transposed(gain),
            self.errors.colour(self.innovations),
        )
        shared = self.errors.colour(self.shared[None])
        size = max(256, batch_size(gain.device, 64 * max(gain.shape), on_cpu=2**22))
        moves = torch.empty_like(anomalies)
        for start in range(0, anomalies.shape[1], size):
            part = slice(start, start + size)
            reach, block = taper.block(part), anomalies[:, part]
            moves[:, part] = (innovations + shared) @ (reach * (gain.T @ block))
            moves[:, part] -= (own @ block) * ((innovations * gain) @ reach)
        return moves
