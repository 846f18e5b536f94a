"""The ensemble Kalman update in the subspace of the predictions.

*Anomalies* are the members' departures from the ensemble's mean. Residuals are whitened, so the
error covariance is the identity, and their anomalies have the singular value decomposition
`U S Vᵀ`. The gain is then `Xᵀ U S (S² + α)⁻¹ Vᵀ`, with `X` the parameters' anomalies and α the
inflation of the errors. Parameters go through in blocks, so nothing of size parameters ×
observations is ever held whole.

A small ensemble shows correlations by chance. *Localisation* damps them, either by the distance
between parameter and observation or adaptively, by how weak each correlation is.
"""

import math
from dataclasses import dataclass
from itertools import count

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, PairingError
from geoinv.data.error_model import ErrorModel
from geoinv.geostatistics.covariance import gaspari_cohn
from geoinv.roles.problem import DeclaredProblem, with_parameters
from geoinv.runtime.batches import batch_size

_CHANCE_VARIANCES = 4.0  # A correlation of two standard errors keeps half its effect.
_OUTLIER_LIMIT = 4.0  # In median absolute residuals; about 2.7 standard deviations.


@dataclass(frozen=True)
class DistanceTaper:
    """Weights that fade an observation's effect on a parameter with the distance between them.

    Attributes:
        parameters, observations: their positions, `(count, 3)`. A NaN coordinate is ignored.
        radius: the distance at which the weight reaches zero, in the positions' unit.
    """

    parameters: Tensor
    observations: Tensor
    radius: float

    def block(self, columns: slice) -> Tensor:
        """Return Gaspari–Cohn weights `(observation, parameter)` for a slice of the parameters."""
        offsets = (self.observations[:, None] - self.parameters[columns]).nan_to_num(0.0)
        return gaspari_cohn(offsets.norm(dim=2) / self.radius)


def check_latent(method_name: str, problem: DeclaredProblem, radius: float | None) -> None:
    """Refuse a prior without a latent vector to update, or a `radius` without positions."""
    if not problem.prior.has_latent:
        raise PairingError(
            f"{method_name} needs a prior that decodes a latent, and {problem.prior.class_name} "
            "does not. Use prior=ds or prior=gan, or give it sample_latent and decode."
        )
    # Reading the positions also makes a prior say if its settings leave it without a latent.
    positions = with_parameters(problem).prior.latent_positions
    has_positions = positions is not None and not positions.isnan().all()
    if radius and (not has_positions or np.isnan(problem.observations.x).all()):
        raise InputError(
            "localisation=distance needs a latent and observations that have positions. "
            "Use localisation=adaptive."
        )


def distance_taper(problem: DeclaredProblem, radius: float | None) -> DistanceTaper | None:
    """Return the taper between the prior's latent and the observations; None without a radius."""
    if not radius:
        return None
    observations = problem.observations
    latent_positions = problem.prior.latent_positions
    assert latent_positions is not None
    observation_positions = torch.tensor(
        np.column_stack([observations.z, observations.y, observations.x]),
        device=latent_positions.device,
    )
    return DistanceTaper(latent_positions, observation_positions, radius)


def tame_outliers(residuals: Tensor) -> Tensor:
    """Compress outliers among whitened residuals `(member, observation)`.

    Beyond a few times an observation's median size they grow only logarithmically, so that a few
    wild members do not set the gain.
    """
    magnitudes = residuals.abs()
    limit = _OUTLIER_LIMIT * magnitudes.sort(dim=0).values[len(magnitudes) // 2].clamp_min(1)
    return torch.where(
        magnitudes <= limit, residuals, residuals.sign() * limit * (1 + (magnitudes / limit).log())
    )


def _localise_adaptively(
    anomalies: Tensor, loadings: Tensor, u: Tensor, self_influence: Tensor
) -> None:
    """Damp the `loadings` that chance could explain, and take them out of the `anomalies`.

    Both are changed in place.

    Args:
        anomalies: of a block of parameters, `(member, parameter)`.
        loadings: `Uᵀ anomalies`, `(singular vector, parameter)`.
        u: the left singular vectors, `(member, singular vector)`.
        self_influence: `(member, singular vector)`, each member's share in its own gain.
    """
    chance_variance = (anomalies * anomalies).sum(0).clamp_min_(1e-300)
    chance_variance = chance_variance * (_CHANCE_VARIANCES / len(anomalies))
    damping = (chance_variance / (loadings * loadings)).square_().add_(1).reciprocal_()
    loadings *= damping
    anomalies.addmm_(u, loadings, alpha=-1)
    # Remove, to first order, a member's share in its own gain. Left in, it shrinks the spread of
    # parameters that the data say nothing about. `d (5 - 4 d)` is the damped loading's derivative.
    anomalies.addcmul_(anomalies, self_influence @ (damping * (5 - 4 * damping)), value=-1)


def update(
    parameters: Tensor,
    residuals: Tensor,
    noise: Tensor,
    inflation: float,
    errors: ErrorModel,
    *,
    rank: int,
    adaptive: bool,
    taper: DistanceTaper | None = None,
) -> Tensor:
    """Return the parameters `(member, parameter)` after one Kalman update with perturbed data.

    Args:
        residuals: whitened predictions minus observations, `(member, observation)`.
        noise: standard normal, of the same shape, which perturbs each member's data.
        inflation: α, the factor on the error covariance.
        errors: the error model that whitened the residuals. Only a taper needs it.
        rank: how many singular values to keep.
        adaptive: damp each parameter's correlation with each singular vector by how likely it is
            to be chance, and leave each member out of its own gain.
        taper: localise by distance.
    """
    member_count = len(parameters)
    norm = math.sqrt(member_count - 1)
    u, s, vt = torch.linalg.svd((residuals - residuals.mean(0)) / norm, full_matrices=False)
    u, s, vt = u[:, :rank], s[:rank], vt[:rank]
    # Each member's perturbed data minus its predictions.
    innovations = math.sqrt(inflation) * (noise - noise.mean(0)) - residuals
    subspace_gain = (s / (s.square() + inflation))[:, None] * vt
    weights = innovations @ subspace_gain.T  # `(member, singular vector)`.
    if taper is not None:
        # Tapering applies to observations as measured, not to their whitened mixtures.
        innovations = errors.colour(innovations)
        subspace_gain = errors.whiten_transposed(subspace_gain)

    if taper is None and not adaptive and 2 * len(s) > member_count:
        # At a high rank, one product with a matrix of members × members is cheaper.
        transform = weights @ (u - u.mean(0)).T / norm
        transform.diagonal().add_(1)
        return transform @ parameters

    updated = torch.empty_like(parameters)
    self_influence = weights * u / norm
    # One product with the loadings does two jobs: it puts back what adaptive localisation takes
    # out of the anomalies, and it makes the update unless a taper does.
    restored_share = 1 if adaptive else 0
    update_share = 1 if taper is None else 0
    loading_weights = u * restored_share + weights * update_share / norm
    bytes_per_parameter = 64 * max(member_count, 0 if taper is None else residuals.shape[1])
    block_size = max(256, batch_size(parameters.device, bytes_per_parameter, on_cpu=2**22))
    blocks = parameters.split(block_size, 1)
    updated_blocks = updated.split(block_size, 1)
    starts = count(0, block_size)
    for block, updated_block, start in zip(blocks, updated_blocks, starts, strict=False):
        # The block is read once and written once; all between happens in the cache.
        anomalies = block.clone(memory_format=torch.contiguous_format)
        mean = anomalies.mean(0)
        anomalies.sub_(mean)
        loadings = u.T @ anomalies
        if adaptive:
            _localise_adaptively(anomalies, loadings, u, self_influence)
        if taper is not None:
            gain = taper.block(slice(start, start + block_size)) * (subspace_gain.T @ loadings)
            anomalies.addmm_(innovations, gain, alpha=1 / norm)
        torch.add(anomalies.addmm_(loading_weights, loadings), mean, out=updated_block)
    return updated
