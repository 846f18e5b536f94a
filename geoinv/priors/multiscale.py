"""A multi-Gaussian prior on any cells, whose mean, variance and length may be uncertain."""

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

_MOST_KRIGING_BYTES, _FARTHEST_SCORE, _SCORE_STEP = 2**30, 3.5, 1e-4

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
        given = {name: value for name, value in (uncertainty or {}).items() if value is not None}
        factors = [given.get("sill", 1), given.get("length", 1)]
        if min(factors) < 1:
            raise InputError("The uncertainty of the sill or the length is a factor of at least 1.")
        self._log_spreads = self._mean.new_tensor([math.log(f) / NORMAL_95 for f in factors])
        self._uncertain = max(factors) > 1
        structures = [each for each in check_covariance(covariance).structures if each.sill]
        stretch = factors[1] ** (_FARTHEST_SCORE / NORMAL_95)
        self._ladders = [Ladder.of(each, grid, stretch, resolution) for each in structures]
        roots = [own for ladder in self._ladders for own in ladder.roots]
        self._nugget, self._mean_std = covariance.nugget, given.get("mean", 0) / NORMAL_95
        if self._nugget:  # It is that of the smallest cell.
            roots.append([np.diag((sizes.min() / sizes) ** 0.5) for sizes in grid.sizes()])
        roots.append([np.ones((count, 1)) for count in grid.shape])
        self._roots = [[torch.tensor(r.copy(), device=self.device) for r in own] for own in roots]
        self._shapes = [tuple(root.shape[1] for root in own) for own in roots]
        self.latent_size = sum(map(math.prod, self._shapes)) + 2
        self._known = (~self._hard.isnan()).flatten().nonzero()[:, 0]
        if 8 * len(roots) * grid.size * len(self._known) > _MOST_KRIGING_BYTES:
            raise InputError(
                f"{len(self._known):,} hard data are too many for a prior with uneven cells or "
                "uncertain statistics. Use fewer, or even cells with known statistics."
            )
        self._with_known = torch.stack([self._covariances(own) for own in self._roots])

    def _covariances(self, roots: list[Tensor]) -> Tensor:
        """Of one scale, `(known cell, cell)`."""
        places = torch.unravel_index(self._known, self.grid.shape)
        z, y, x = (root[place] @ root.T for root, place in zip(roots, places, strict=True))
        return (z[:, :, None, None] * y[:, None, :, None] * x[:, None, None]).flatten(1)

    def _deviations(self, scores: Tensor) -> Tensor:
        """The standard deviation of each scale, `(member, scale)`."""
        sill, stretch = (scores.clamp(-_FARTHEST_SCORE, _FARTHEST_SCORE) * self._log_spreads).T
        logs = [ladder.log_variances(stretch) for ladder in self._ladders]
        logs += [torch.full_like(sill[:, None], math.log(self._nugget))] if self._nugget else []
        varying = ((torch.cat(logs, dim=1) + sill[:, None]) / 2).exp()
        return torch.cat([varying, torch.full_like(sill[:, None], self._mean_std)], dim=1)

    def log_amplitudes(self, latent: Tensor) -> Tensor | None:
        if not self._uncertain:
            return None
        logs = self._deviations(latent[:, -2:]).clamp_min(1e-100).log()
        parts = [
            own.expand(-1, math.prod(s))
            for own, s in zip(logs.split(1, 1), self._shapes, strict=True)
        ]
        return torch.cat([*parts, torch.zeros_like(latent[:, -2:])], dim=1)

    def pull_back(self, latent: Tensor, loads: Tensor) -> Tensor | None:
        """In single precision, which is ample for a derivative."""
        if len(self._known):
            return None
        latent, (members, _, rows) = latent.detach().to(self._mean), loads.shape
        slopes = torch.empty(
            members, rows, self.latent_size, dtype=torch.float32, device=self.device
        )
        roots = [[root.float() for root in own] for own in self._roots]
        along_x, sizes = torch.cat([x for _, _, x in roots], dim=1), [*map(math.prod, self._shapes)]
        deviations, inside = self._deviations(latent[:, -2:]).float(), ~self._mean.isnan()
        for member, (load, out) in enumerate(zip(loads, slopes, strict=True)):
            cells = load.T.float().reshape(rows, *self.grid.shape) * inside
            parts = (cells @ along_x).split([shape[2] for shape in self._shapes], dim=3)
            *outs, scores = out.split([*sizes, 2], dim=1)
            for part, own, deviation, (z, y, _) in zip(
                parts, outs, deviations[member], roots, strict=True
            ):
                part = (y.T * deviation) @ part
                own.copy_(
                    (torch.einsum("zk,mzyx->mkyx", z, part) if len(z) > 1 else part).flatten(1)
                )
            # The sill and the length act by scaling each scale's share of the field.
            noises = latent[member, :-2].float().split(sizes)
            shares = torch.stack([own @ noise for own, noise in zip(outs, noises, strict=True)], 1)
            scores.copy_(shares @ self._log_slopes(latent[member, -2:]).float())
        return slopes.mT

    def _log_slopes(self, scores: Tensor) -> Tensor:
        """Of each scale's deviation by the two scores, `(scale, 2)`."""
        steps = _SCORE_STEP * torch.eye(2, dtype=scores.dtype, device=scores.device)
        after, before = (
            self._deviations(scores + s).clamp_min(1e-100).log() for s in (steps, -steps)
        )
        return (after - before).T / (2 * _SCORE_STEP)

    def _anomalies(self, latent: Tensor) -> Tensor:
        *noises, scores = latent.split([*map(math.prod, self._shapes), 2], dim=1)
        deviations, parts = self._deviations(scores), []
        for noise, deviation, shape, (z, y, _) in zip(
            noises, deviations.T, self._shapes, self._roots, strict=True
        ):
            part = y @ (noise * deviation[:, None]).view(-1, *shape)
            parts.append(torch.einsum("zk,mkyx->mzyx", z, part) if len(z) > 1 else part)
        fields = torch.cat(parts, dim=3) @ torch.cat([x for _, _, x in self._roots], dim=1).T
        if not len(self._known):
            return fields
        variances = deviations.square()
        among = torch.einsum("ms,sab->mab", variances, self._with_known[:, :, self._known])
        misses = ((self._hard - self._mean) - fields).flatten(1)[:, self._known]
        ridge = 1e-10 * among.diagonal(dim1=1, dim2=2)
        loads = torch.linalg.solve(among + ridge.diag_embed(), misses)
        weights = (variances[:, :, None] * loads[:, None]).flatten(1)
        return fields + (weights @ self._with_known.flatten(0, 1)).view_as(fields)
