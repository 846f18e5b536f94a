"""The ensemble Kalman update in the subspace of the predictions.

Residuals are whitened, so the error covariance is the identity, and their anomalies are `U S Vᵀ`.
The gain is then `Xᵀ U S (S² + α)⁻¹ Vᵀ`, with `X` the parameters' anomalies. Parameters go through
in blocks, so nothing of size parameters × observations is ever held whole.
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
_OUTLIER = 4.0  # In median absolute residuals; about 2.7 standard deviations.


@dataclass(frozen=True)
class DistanceTaper:
    """Positions are `(count, 3)`; a NaN coordinate is ignored. Nothing reaches beyond `radius`."""

    parameters: Tensor
    observations: Tensor
    radius: float

    def block(self, part: slice) -> Tensor:
        """Gaspari and Cohn's function, `(observation, parameter)`."""
        offsets = (self.observations[:, None] - self.parameters[part]).nan_to_num(0.0)
        return gaspari_cohn(offsets.norm(dim=2) / self.radius)


def check_latent(method_name: str, problem: DeclaredProblem, radius: float | None) -> None:
    if not problem.prior.has_latent:
        raise PairingError(
            f"{method_name} needs a prior that decodes a latent, and {problem.prior.class_name} "
            "does not. Use prior=ds or prior=gan, or give it sample_latent and decode."
        )
    # Reading it also makes a prior say if its settings leave it without a latent.
    positions = with_parameters(problem).prior.latent_positions
    placed = positions is not None and not positions.isnan().all()
    if radius and (not placed or np.isnan(problem.observations.x).all()):
        raise InputError(
            "localisation=distance needs a latent and observations that have positions. "
            "Use localisation=adaptive."
        )


def distance_taper(problem: DeclaredProblem, radius: float | None) -> DistanceTaper | None:
    if not radius:
        return None
    data, positions = problem.observations, problem.prior.latent_positions
    assert positions is not None
    places = torch.tensor(np.column_stack([data.z, data.y, data.x]), device=positions.device)
    return DistanceTaper(positions, places, radius)


def tame_outliers(residuals: Tensor) -> Tensor:
    """Grow only logarithmically beyond the bulk, so a few wild members do not set the gain."""
    size = residuals.abs()
    limit = _OUTLIER * size.sort(dim=0).values[len(size) // 2].clamp_min(1)
    return torch.where(
        size <= limit, residuals, residuals.sign() * limit * (1 + (size / limit).log())
    )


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
    """Updated parameters `(member, parameter)`.

    Args:
        residuals: whitened predictions minus observations, `(member, observation)`.
        noise: standard normal, of the same shape.
        inflation: α, the factor on the error covariance.
        rank: how many singular values to keep.
        adaptive: damp each parameter's correlation with each singular vector by how likely it is
            to be chance, and leave each member out of its own gain.
    """
    members, norm = len(parameters), math.sqrt(len(parameters) - 1)
    u, s, v = torch.linalg.svd((residuals - residuals.mean(0)) / norm, full_matrices=False)
    u, s, v = u[:, :rank], s[:rank], v[:rank]
    innovations = math.sqrt(inflation) * (noise - noise.mean(0)) - residuals
    pushes = (s / (s.square() + inflation))[:, None] * v
    weights = innovations @ pushes.T
    if taper is not None:
        # Tapering applies to observations as measured, not to their whitened mixtures.
        innovations, pushes = errors.colour(innovations), errors.whiten_transposed(pushes)

    if taper is None and not adaptive and 2 * len(s) > members:
        # At a high rank, one product with a matrix of members × members is cheaper.
        transform = weights @ (u - u.mean(0)).T / norm
        transform.diagonal().add_(1)
        return transform @ parameters
    updated, own_shares = torch.empty_like(parameters), weights * u / norm
    # The adaptive step takes the loadings out of the values, and this puts them back.
    moves = u * adaptive + weights * (taper is None) / norm
    each = 64 * max(members, 0 if taper is None else residuals.shape[1])
    size = max(256, batch_size(parameters.device, each, on_cpu=2**22))
    for block, result, start in zip(
        parameters.split(size, 1), updated.split(size, 1), count(0, size), strict=False
    ):
        # The block is read once and written once; all between happens in the cache.
        mean = (values := block.clone(memory_format=torch.contiguous_format)).mean(0)
        loadings = u.T @ values.sub_(mean)
        if adaptive:
            chance = (values * values).sum(0).clamp_min_(1e-300) * (_CHANCE_VARIANCES / members)
            kept = (chance / (loadings * loadings)).square_().add_(1).reciprocal_()
            loadings *= kept
            # To first order, a member's own share in the gain. Left in, it shrinks the spread of
            # parameters that the data say nothing about.
            values.addmm_(u, loadings, alpha=-1)
            values.addcmul_(values, own_shares @ (kept * (5 - 4 * kept)), value=-1)
        if taper is not None:
            gain = taper.block(slice(start, start + size)) * (pushes.T @ loadings)
            values.addmm_(innovations, gain, alpha=1 / norm)
        torch.add(values.addmm_(moves, loadings), mean, out=result)
    return updated
