"""A factored symmetric matrix, which solves equations and runs the Lanczos process."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Protocol

import torch
from torch import Tensor


class Factor(Protocol):
    sources_at_once: int

    def solve(self, right: Tensor) -> Tensor: ...

    def lanczos(self, mass: Tensor, *sources: Tensor) -> Iterator[list[tuple[Tensor, ...]]]:
        """For each source's next `y`: alpha, the beta that divided it, and `L⁻ᵀ y` times a length.

        That length comes fourth. The next step may overwrite the vector.
        """


@dataclass
class SolvingFactor:
    """A factor from any `inverse` of vectors `(member, unknown)` of this `dtype`.

    Attributes:
        inverse: its second argument is how many times its usual error it may make.
        slack: that number for each Lanczos vector; the last holds for all that follow.
    """

    inverse: Callable[[Tensor, float], Tensor]
    dtype: torch.dtype
    slack: Sequence[float] = (1.0,)
    sources_at_once: int = 1

    def _scaled(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Single precision has too narrow a range for any size of source."""
        scale = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        return (rows / scale).to(self.dtype).contiguous(), scale

    def solve(self, right: Tensor) -> Tensor:
        rows, scale = self._scaled(right.T)
        return (scale * self.inverse(rows, 1.0)).T

    def lanczos(self, mass: Tensor, *sources: Tensor) -> Iterator[list[tuple[Tensor, ...]]]:
        """It carries `L y` and `L⁻ᵀ y` in place of `y`, so that `L` itself is never needed."""
        (source,) = sources
        mass, (rest, scale) = mass.T.contiguous(), self._scaled(source.T)
        previous, one = torch.zeros_like(rest), source.new_ones(len(rest), dtype=torch.float64)
        for slack in chain(self.slack, repeat(self.slack[-1])):
            x = self.inverse(rest, slack)
            size = (x * rest).sum(1, keepdim=True).sqrt()
            length, beta = size.masked_fill(size == 0, 1), size * scale
            x, current = x / length, rest.div_(length)
            image = mass * x
            alpha = (image * x).sum(1, keepdim=True)
            yield [(alpha[:, 0].double(), beta[:, 0].double(), x.T, one)]
            image.addcmul_(alpha, current, value=-1)
            rest, scale = self._scaled(image.addcmul_(beta.to(self.dtype), previous, value=-1))
            previous = current
