"""Honouring hard data by moving each latent as little as it takes.

Every member starts from its own latent and stops as soon as it honours the data, and a spatial
generator's gradient is zero far from them. So the ensemble keeps its spread.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.priors.gan.model import GeologyModel

_STEPS_PER_ROUND = 10
_CULPABLE = 0.3
_FACIES_MARGIN = 0.1
_CONTINUOUS_TOLERANCE = 0.04  # In the generator's range of 2: within 2% of the image's range.
_LONGEST_STEP, _MOMENTUM = 0.7, 0.5


class HardData:
    """`values` is `(z, y, x)` with NaN where there is no datum."""

    def __init__(self, model: GeologyModel, values: np.ndarray, device: torch.device) -> None:
        self.model, self.shape, codec = model, values.shape, model.codec
        cells = np.flatnonzero(~np.isnan(values))
        if codec.facies:
            wanted = np.searchsorted(codec.facies, values.flat[cells])
        else:
            wanted = 2 * (values.flat[cells] - codec.low) / (codec.high - codec.low) - 1
        self.cells, self.wanted = (torch.tensor(v, device=device) for v in (cells, wanted))

    def slack(self, refined: Tensor) -> Tensor:
        """`(member, datum)`, positive where the datum is honoured."""
        at_data = refined.flatten(2)[..., self.cells]
        if not self.model.codec.facies:
            return _CONTINUOUS_TOLERANCE - (at_data[:, 0] - self.wanted).abs()
        # Undoing the tanh keeps a gradient deep inside the wrong facies.
        margins = self.model.codec.margins(at_data.clamp(-0.99999, 0.99999).atanh())
        own = self.wanted.expand(len(margins), 1, -1)
        return margins.gather(1, own)[:, 0] - margins.scatter(1, own, -torch.inf).amax(1)

    def violations(self, refined: Tensor) -> Tensor:
        return (self.slack(refined) <= 0).sum(1)

    def _descent(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each member's loss and whether it violates a datum, `(member, 1)`, and the gradient."""
        margin = _FACIES_MARGIN if self.model.codec.facies else _CONTINUOUS_TOLERANCE / 2
        with torch.enable_grad():
            latent = latent.detach().requires_grad_()
            slack = self.slack(self.model.refined(latent, self.shape))
            loss = (margin - slack).clamp_min(0).sum(1, keepdim=True)
            (gradient,) = torch.autograd.grad(loss.sum(), latent)
        return loss.detach(), (slack <= 0).any(1, keepdim=True), gradient

    def improve(self, latent: Tensor) -> Tensor:
        """One round of descent. Members that honour the data stay where they are."""
        step = torch.zeros_like(latent)
        for _ in range(_STEPS_PER_ROUND):
            loss, violating, gradient = self._descent(latent)
            # Polyak's step: as far as would bring a linear loss to zero.
            slope = gradient.norm(dim=1, keepdim=True).clamp_min(1e-12)
            length = (loss / slope).clamp_max(_LONGEST_STEP)
            step = (_MOMENTUM * step - length * gradient / slope) * violating
            latent = latent + step
        return latent

    def culprits(self, latent: Tensor) -> Tensor:
        """Which entries bear on the data that are not yet honoured, `(member, latent)`."""
        influence = self._descent(latent)[2].abs()
        return influence >= _CULPABLE * influence.amax(1, keepdim=True)
