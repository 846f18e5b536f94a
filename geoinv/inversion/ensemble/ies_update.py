"""The Gauss–Newton step of the iterative ensemble smoother, in which no member informs its gain.

Member i is its prior draw plus `Σ w_ij a_j`. The `w_ij` are its *weights*, and the `a_j` are the
prior's *anomalies*: the members' departures from their mean. Whitened predictions change by about
`Σ w_ij s_j`, where the `s_j` are the *sensitivities*, an ensemble estimate of the Jacobian with
respect to the weights. The step minimises the predictions' distance from the member's noisy copy
of the data plus `α (N − 1) |w_i|²`, for N members and an inflation α of the error covariance.

The step keeps `w_ii = 0`. So a member stands to the others as the truth does, and its distance from
their mean includes the error of a gain estimated from few members.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from geoinv.data.error_model import ErrorModel
from geoinv.inversion.ensemble.kalman_update import DistanceTaper, tame_outliers
from geoinv.runtime.batches import batch_size

_SHORTEST_SECANT = 0.25  # A shorter step in the weights says less about the sensitivities.
_MAX_STRETCH = 2.0


def centred(values: Tensor) -> Tensor:
    """Return `(member, ...)` less its mean over the members."""
    return values - values.mean(0)


def damp_chance_correlations(anomalies: Tensor, sensitivities: Tensor) -> Tensor:
    """Return the anomalies `(member, latent)` with weak correlations to the predictions damped.

    Each entry's correlation with each singular vector of the sensitivities is multiplied by
    `z⁴ / (z⁴ + 1)`, where `z` is that correlation in standard errors. A higher bar would lose the
    many weak correlations that carry a field.
    """
    singular_vectors = torch.linalg.svd(sensitivities, full_matrices=False)[0]
    loadings = singular_vectors.T @ anomalies
    chance_variance = anomalies.square().mean(0).clamp_min(1e-300)
    return singular_vectors @ (loadings / (1 + (chance_variance / loadings.square()).square()))


def secant_update(sensitivities: Tensor, steps: Tensor, changes: Tensor) -> Tensor:
    """Return the sensitivities, corrected toward what the latest steps did to the predictions.

    Args:
        sensitivities: `(member, observation)`.
        steps: `(member, member)`, each member's change of weights.
        changes: `(member, observation)`, in whitened predictions; NaN for a member that failed.
    """
    succeeded = ~changes.isnan().any(1)
    if not succeeded.any():
        return sensitivities
    lengths = steps[succeeded].norm(dim=1, keepdim=True).clamp_min(_SHORTEST_SECANT)
    steps = steps[succeeded] / lengths
    changes = changes[succeeded] / lengths
    # A ridge regression of the changes that the sensitivities did not foresee.
    normal_matrix = steps.T @ steps
    normal_matrix.diagonal().add_(1)
    unforeseen = tame_outliers(changes - steps @ sensitivities)
    return sensitivities + torch.linalg.solve(normal_matrix, steps.T @ unforeseen)


def stretch_innovation(sensitivities: Tensor, innovation: Tensor, inflation: float) -> Tensor:
    """Enlarge an innovation `(observation,)`, so that the step toward it goes up to twice as far.

    Beyond its prior a model responds less than the ensemble's sensitivities promise, as parameters
    meet their bounds, and a plain step falls short.
    """
    _, singular_values, directions = torch.linalg.svd(sensitivities, full_matrices=False)
    variances = singular_values.square()
    # The share of the innovation that a plain step removes, along each direction.
    filter_factors = variances / (variances + inflation * (len(sensitivities) - 1))
    return ((1 / filter_factors).clamp_max(_MAX_STRETCH) * (directions @ innovation)) @ directions


@dataclass(frozen=True)
class EnsembleStep:
    """One Gauss–Newton step of all members, which is cheap to evaluate for several inflations.

    Attributes:
        sensitivities: `s`, `(member, observation)`.
        innovations: `(member, observation)`, what each member's weights should add to its
            whitened prior predictions.
        shared_innovation: a further one, `(observation,)`, for which all take the same step.
        errors: the error model that whitened the predictions.
    """

    sensitivities: Tensor
    innovations: Tensor
    shared_innovation: Tensor
    errors: ErrorModel

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        """Return the eigenvalues and eigenvectors of `s sᵀ`, which no inflation changes."""
        eigenvalues, eigenvectors = torch.linalg.eigh(self.sensitivities @ self.sensitivities.T)
        return eigenvalues.clamp_min(0), eigenvectors

    def _gain_and_leave_one_out(self, inflation: float) -> tuple[Tensor, Tensor]:
        """Return the gain, and the correction that takes each member out of its own weights.

        The gain, `(member, observation)`, holds the weights per unit of innovation. Row i of the
        correction, `(member, member)`, is subtracted from member i's weights, times `w_ii`.
        """
        eigenvalues, eigenvectors = self._spectrum
        ridge = inflation * (len(eigenvalues) - 1)
        inverse = (eigenvectors / (eigenvalues + ridge)) @ eigenvectors.T
        centred_inverse = centred(inverse)
        return inverse @ self.sensitivities, centred_inverse / centred_inverse.diagonal()[:, None]

    def weights(self, inflation: float) -> Tensor:
        """Return the weights `w` after a full step, `(member, member)`."""
        gain, leave_one_out = self._gain_and_leave_one_out(inflation)
        weights = self.innovations @ gain.T
        return weights - leave_one_out * weights.diagonal()[:, None] + gain @ self.shared_innovation

    def displacements(
        self, inflation: float, anomalies: Tensor, taper: DistanceTaper | None
    ) -> Tensor:
        """Return each member's offset from its prior draw after a full step, `(member, latent)`.

        A `taper` fades each observation's effect on an entry of the latent with their distance.
        """
        if taper is None:
            return self.weights(inflation) @ anomalies
        gain, leave_one_out = self._gain_and_leave_one_out(inflation)
        # Tapering applies to observations as measured, not to their whitened mixtures.
        gain = self.errors.whiten_transposed(gain)
        innovations = self.errors.colour(self.innovations)
        shared = self.errors.colour(self.shared_innovation[None])
        block_size = max(256, batch_size(gain.device, 64 * max(gain.shape), on_cpu=2**22))
        offsets = torch.empty_like(anomalies)
        for start in range(0, anomalies.shape[1], block_size):
            columns = slice(start, start + block_size)
            taper_weights = taper.block(columns)
            block = anomalies[:, columns]
            offsets[:, columns] = (innovations + shared) @ (taper_weights * (gain.T @ block))
            offsets[:, columns] -= (leave_one_out @ block) * ((innovations * gain) @ taper_weights)
        return offsets
