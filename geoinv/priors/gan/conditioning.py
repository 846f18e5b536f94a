"""Making a GAN's fields honour hard data, by moving each latent as little as it takes.

The latent is the generator's input, and it is moved by gradient descent. Every member starts from
its own latent and stops as soon as it honours the data, and a spatial (fully convolutional)
generator's gradient is zero far from them. So the ensemble keeps its spread.

`refined` is the generator's output on the grid, `(member, channel, z, y, x)` between -1 and 1.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.priors.gan.model import GeologyModel

_STEPS_PER_ROUND = 10
# An entry of the latent is influential if its gradient is at least this share of the largest.
_INFLUENTIAL_SHARE = 0.3
# The descent aims for the measured facies to lead every other by this much.
_FACIES_MARGIN = 0.1
# In the generator's range of 2, this is within 2% of the image's range.
_CONTINUOUS_TOLERANCE = 0.04
# The longest move down the gradient in one step, as a distance between latents.
_LONGEST_STEP = 0.7
_MOMENTUM = 0.5


class HardData:
    """Measured values in some cells, with the means to move latents until they are honoured.

    Args:
        values: `(z, y, x)`, with NaN where there is no datum.

    Attributes:
        cells: `(datum,)`, the data's flat indices in the grid.
        targets: `(datum,)`, each facies' rank among the codes, or the value scaled to -1 to 1.
    """

    def __init__(self, model: GeologyModel, values: np.ndarray, device: torch.device) -> None:
        self.model = model
        self.shape = values.shape
        codec = model.codec
        cells = np.flatnonzero(~np.isnan(values))
        if codec.facies:
            targets = np.searchsorted(codec.facies, values.flat[cells])
        else:
            targets = 2 * (values.flat[cells] - codec.low) / (codec.high - codec.low) - 1
        self.cells = torch.tensor(cells, device=device)
        self.targets = torch.tensor(targets, device=device)

    def slack(self, refined: Tensor) -> Tensor:
        """Return by how much each datum is honoured, `(member, datum)`; negative if it is not."""
        at_data = refined.flatten(2)[..., self.cells]
        if not self.model.codec.facies:
            return _CONTINUOUS_TOLERANCE - (at_data[:, 0] - self.targets).abs()
        # Undoing the tanh keeps a gradient deep inside the wrong facies.
        scores = self.model.codec.facies_scores(at_data.clamp(-0.99999, 0.99999).atanh())
        measured = self.targets.expand(len(scores), 1, -1)
        measured_score = scores.gather(1, measured)[:, 0]
        best_rival_score = scores.scatter(1, measured, -torch.inf).amax(1)
        return measured_score - best_rival_score

    def violations(self, refined: Tensor) -> Tensor:
        """Return how many of the data each member fails to honour, `(member,)`."""
        return (self.slack(refined) <= 0).sum(1)

    def _loss_and_gradient(self, latent: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each member's hinge loss, its gradient, and whether any datum is violated.

        The gradient is `(member, latent)`, and the other two are `(member, 1)`.
        """
        margin = _FACIES_MARGIN if self.model.codec.facies else _CONTINUOUS_TOLERANCE / 2
        with torch.enable_grad():
            latent = latent.detach().requires_grad_()
            slack = self.slack(self.model.refined(latent, self.shape))
            loss = (margin - slack).clamp_min(0).sum(1, keepdim=True)
            (gradient,) = torch.autograd.grad(loss.sum(), latent)
        return loss.detach(), gradient, (slack <= 0).any(1, keepdim=True)

    def improve(self, latent: Tensor) -> Tensor:
        """Return the latents after one round of descent. Those that honour the data stay put."""
        step = torch.zeros_like(latent)
        for _ in range(_STEPS_PER_ROUND):
            loss, gradient, violating = self._loss_and_gradient(latent)
            # Polyak's step: as far as would bring a linear loss to zero.
            gradient_norm = gradient.norm(dim=1, keepdim=True).clamp_min(1e-12)
            length = (loss / gradient_norm).clamp_max(_LONGEST_STEP)
            step = (_MOMENTUM * step - length * gradient / gradient_norm) * violating
            latent = latent + step
        return latent

    def influential_entries(self, latent: Tensor) -> Tensor:
        """Return which entries bear on the data that are not yet honoured, `(member, latent)`."""
        _, gradient, _ = self._loss_and_gradient(latent)
        influence = gradient.abs()
        return influence >= _INFLUENTIAL_SHARE * influence.amax(1, keepdim=True)
