"""A multi-Gaussian prior on any cells, whose mean, variance and length may be uncertain.

The covariance is written as a sum of bell-shaped covariances, one for each scale of a ladder. Each
bell is a product over the axes, so it has a square root along each axis alone: a `(cell, mode)`
matrix, here called a root. A scale's field is white noise multiplied by its three roots. Any nugget
and the uncertain mean are two further scales.

The sill and the correlation length change only how much of each scale the field has. So they can
be unknowns too, each as a standard normal score.
"""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.geostatistics.covariance import Covariance, check_covariance
from geoinv.geostatistics.scales import Ladder
from geoinv.priors.gaussian import GaussianPrior
from geoinv.roles.parameters import NORMAL_95

_MOST_KRIGING_BYTES = 2**30
# The scores of the sill and of the length are cut off at this many standard deviations.
_FARTHEST_SCORE = 3.5
# The step of the finite differences by those scores.
_SCORE_STEP = 1e-4

Uncertainty = Annotated[
    Mapping[Literal["mean", "sill", "length"], float | None] | None,
    Key(
        "How well the statistics are known. With `{mean: 0.5, sill: 4, length: 3}`, 95% of the "
        "prior has its mean within 0.5, its sill within a factor of 4, and its correlation length "
        "within a factor of 3.",
        least=0,
    ),
]


@checked
class MultiscaleGaussian(GaussianPrior):
    """A Gaussian prior for uneven cells, whose mean, variance and length may be uncertain.

    Each cell holds the field's mean over it, so that large cells vary less than small ones.

    The latent is white noise at each scale, and last the scores of the sill and of the length.
    Hard data are honoured exactly. They bear on the mean, but not on the sill or the length.
    Other arguments are as for `Gaussian`.
    """

    thread_safe = True

    def __init__(
        self,
        grid: Grid,
        covariance: Covariance,
        *,
        mean: Any = 0.0,
        uncertainty: Uncertainty = None,
        resolution: Annotated[
            float | None,
            Key(
                "Make the field smooth over shorter distances than this, which keeps its variance "
                "and leaves fewer unknowns. Null resolves every cell.",
                "m",
                above=0,
            ),
        ] = None,
        hard_data: Any = None,
        mask: Any = None,
        scale: str | None = None,
        device: torch.device | str = "auto",
    ) -> None:
        super().__init__(grid, mean, hard_data, mask, scale, device)
        stated = {name: value for name, value in (uncertainty or {}).items() if value is not None}
        sill_factor = stated.get("sill", 1)
        length_factor = stated.get("length", 1)
        if min(sill_factor, length_factor) < 1:
            raise InputError("The uncertainty of the sill or the length is a factor of at least 1.")
        # The standard deviations of the logarithms of the sill and of the length.
        self._log_stds = self._mean.new_tensor(
            [math.log(factor) / NORMAL_95 for factor in (sill_factor, length_factor)]
        )
        self._uncertain = max(sill_factor, length_factor) > 1
        self._mean_std = stated.get("mean", 0) / NORMAL_95

        largest_stretch = length_factor ** (_FARTHEST_SCORE / NORMAL_95)
        self._ladders = [
            Ladder.of(structure, grid, largest_stretch, resolution)
            for structure in check_covariance(covariance).structures
            if structure.sill
        ]
        self._nugget = covariance.nugget
        self._roots = self._roots_by_scale()
        self._noise_shapes = [tuple(root.shape[1] for root in roots) for roots in self._roots]
        self._noise_sizes = [math.prod(shape) for shape in self._noise_shapes]
        self.latent_size = sum(self._noise_sizes) + 2

        self._data_cells = (~self._hard.isnan()).flatten().nonzero()[:, 0]
        if 8 * len(self._roots) * grid.size * len(self._data_cells) > _MOST_KRIGING_BYTES:
            raise InputError(
                f"{len(self._data_cells):,} hard data are too many for a prior with uneven cells "
                "or uncertain statistics. Use fewer, or even cells with known statistics."
            )
        self._data_covariances = torch.stack(
            [self._covariance_with_data(roots) for roots in self._roots]
        )

    def _roots_by_scale(self) -> list[list[Tensor]]:
        """Return the z, y and x roots of every scale: the ladders', any nugget's, the mean's."""
        scales = [roots for ladder in self._ladders for roots in ladder.roots]
        if self._nugget:  # It is that of the smallest cell, and larger cells average it out.
            scales.append([np.diag((sizes.min() / sizes) ** 0.5) for sizes in self.grid.sizes()])
        scales.append([np.ones((count, 1)) for count in self.grid.shape])
        return [
            [torch.tensor(root.copy(), device=self.device) for root in roots] for roots in scales
        ]

    def _covariance_with_data(self, roots: list[Tensor]) -> Tensor:
        """Return one scale's covariance `(datum, cell)`, before its variance is applied."""
        data_indices = torch.unravel_index(self._data_cells, self.grid.shape)
        z, y, x = (root[index] @ root.T for root, index in zip(roots, data_indices, strict=True))
        return (z[:, :, None, None] * y[:, None, :, None] * x[:, None, None]).flatten(1)

    def _scale_stds(self, scores: Tensor) -> Tensor:
        """Return each scale's standard deviation, `(member, scale)`, for `(member, 2)` scores."""
        log_factors = scores.clamp(-_FARTHEST_SCORE, _FARTHEST_SCORE) * self._log_stds
        log_sill_factor, log_length_factor = log_factors.T
        log_sill_factor = log_sill_factor[:, None]
        log_variances = [ladder.log_variances(log_length_factor) for ladder in self._ladders]
        if self._nugget:
            log_variances.append(torch.full_like(log_sill_factor, math.log(self._nugget)))
        stds = ((torch.cat(log_variances, dim=1) + log_sill_factor) / 2).exp()
        return torch.cat([stds, torch.full_like(log_sill_factor, self._mean_std)], dim=1)

    def _log_scale_stds(self, scores: Tensor) -> Tensor:
        """Return the logarithms of `_scale_stds`, finite even for a scale without variance."""
        return self._scale_stds(scores).clamp_min(1e-100).log()

    def log_amplitudes(self, latent: Tensor) -> Tensor | None:
        """Return the logarithm of how strongly each entry acts, `(member, latent)`.

        That is its scale's standard deviation, and 1 for the two scores. The result is None if
        the sill and the length are certain.
        """
        if not self._uncertain:
            return None
        scores = latent[:, -2:]
        by_scale = self._log_scale_stds(scores).split(1, 1)
        by_entry = [
            log_std.expand(-1, size)
            for log_std, size in zip(by_scale, self._noise_sizes, strict=True)
        ]
        return torch.cat([*by_entry, torch.zeros_like(scores)], dim=1)

    def pull_back(self, latent: Tensor, derivatives: Tensor) -> Tensor | None:
        """Turn derivatives by the fields into derivatives by the latent, `(member, latent, row)`.

        It works in single precision, which is ample for a derivative. With hard data it returns
        None, which leaves the work to autograd.

        Args:
            derivatives: `(member, cell, row)`, the derivative of each row's quantity by each cell.
        """
        if len(self._data_cells):
            return None
        latent = latent.detach().to(self._mean)
        members, _, rows = derivatives.shape
        jacobians = torch.empty(
            members, rows, self.latent_size, dtype=torch.float32, device=self.device
        )
        roots_by_scale = [[root.float() for root in roots] for roots in self._roots]
        x_roots = torch.cat([x_root for _, _, x_root in roots_by_scale], dim=1)
        x_mode_counts = [shape[2] for shape in self._noise_shapes]
        stds = self._scale_stds(latent[:, -2:]).float()
        active = ~self._mean.isnan()
        for member, (by_cell, jacobian) in enumerate(zip(derivatives, jacobians, strict=True)):
            on_grid = by_cell.T.float().reshape(rows, *self.grid.shape) * active
            by_x_modes = (on_grid @ x_roots).split(x_mode_counts, dim=3)
            # These are views, so writing to them fills the Jacobian.
            *by_noises, by_scores = jacobian.split([*self._noise_sizes, 2], dim=1)
            for derivatives, by_noise, std, (z_root, y_root, _) in zip(
                by_x_modes, by_noises, stds[member], roots_by_scale, strict=True
            ):
                derivatives = (y_root.T * std) @ derivatives
                if len(z_root) > 1:
                    derivatives = torch.einsum("zk,mzyx->mkyx", z_root, derivatives)
                by_noise.copy_(derivatives.flatten(1))
            # The sill and the length act by scaling each scale's share of the field.
            noises = latent[member, :-2].float().split(self._noise_sizes)
            by_log_stds = torch.stack(
                [by_noise @ noise for by_noise, noise in zip(by_noises, noises, strict=True)], 1
            )
            by_scores.copy_(by_log_stds @ self._log_std_jacobian(latent[member, -2:]).float())
        return jacobians.mT

    def _log_std_jacobian(self, scores: Tensor) -> Tensor:
        """Return the derivatives of the scales' log deviations by the two scores, `(scale, 2)`."""
        steps = _SCORE_STEP * torch.eye(2, dtype=scores.dtype, device=scores.device)
        after = self._log_scale_stds(scores + steps)
        before = self._log_scale_stds(scores - steps)
        return (after - before).T / (2 * _SCORE_STEP)

    def _anomalies(self, latent: Tensor) -> Tensor:
        """Return the sum of the scales' fields, `(member, z, y, x)`, conditioned by kriging."""
        *noises, scores = latent.split([*self._noise_sizes, 2], dim=1)
        stds = self._scale_stds(scores)
        x_modes = []
        for noise, std, shape, (z_root, y_root, _) in zip(
            noises, stds.T, self._noise_shapes, self._roots, strict=True
        ):
            modes = y_root @ (noise * std[:, None]).view(-1, *shape)
            if len(z_root) > 1:
                modes = torch.einsum("zk,mkyx->mzyx", z_root, modes)
            x_modes.append(modes)
        # One product applies every scale's x root, and sums over the scales.
        x_roots = torch.cat([x_root for _, _, x_root in self._roots], dim=1)
        fields = torch.cat(x_modes, dim=3) @ x_roots.T
        if not len(self._data_cells):
            return fields
        return fields + self._kriged_residuals(fields, stds.square())

    def _kriged_residuals(self, fields: Tensor, variances: Tensor) -> Tensor:
        """Return what to add to the anomalies `fields`, so that they meet the hard data.

        Each member has its own covariance, by its `variances`, `(member, scale)`.
        """
        among_data = self._data_covariances[:, :, self._data_cells]
        covariance = torch.einsum("ms,sab->mab", variances, among_data)
        residuals = ((self._hard - self._mean) - fields).flatten(1)[:, self._data_cells]
        ridge = 1e-10 * covariance.diagonal(dim1=1, dim2=2)
        weights = torch.linalg.solve(covariance + ridge.diag_embed(), residuals)
        weights_by_scale = (variances[:, :, None] * weights[:, None]).flatten(1)
        return (weights_by_scale @ self._data_covariances.flatten(0, 1)).view_as(fields)
