"""A factored symmetric matrix `L Lᵀ`, which solves equations and runs the Lanczos process.

Each member of an ensemble has its matrix. With a diagonal mass matrix M, which in groundwater flow
is the storage, the Lanczos process on `L⁻¹ M L⁻ᵀ` starts from `L⁻¹ source`. It gives orthonormal
vectors `y`, and a tridiagonal matrix with "alpha" on its diagonal and "beta" beside it. A few of
these describe the transient response to that source, such as a pumped well, at all times.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Protocol

import torch
from torch import Tensor


class Factor(Protocol):
    """The factor `L` of each member's matrix. Vectors are `(unknown, member)`.

    Attributes:
        sources_at_once: how many sources one call of `lanczos` can take.
    """

    sources_at_once: int

    def solve(self, right: Tensor) -> Tensor:
        """Return the `x` for which `L Lᵀ x = right`."""

    def lanczos(self, mass: Tensor, *sources: Tensor) -> Iterator[list[tuple[Tensor, ...]]]:
        """Run the Lanczos process from each source without end, where `mass` is the diagonal of M.

        Each step yields, for each source's next Lanczos vector `y`: its alpha, the beta by which it
        was divided, the vector `L⁻ᵀ y` times some length, and that length. The three numbers are
        `(member,)`. The next step may overwrite the vector.
        """


@dataclass
class SolvingFactor:
    """A `Factor` made from any function that solves the equations, directly or by iteration.

    Attributes:
        inverse: the solver. It takes right-hand sides `(member, unknown)` and a "slack", which is
            how many times its usual error it may make.
        dtype: in which the solver works.
        slack: for each Lanczos vector in turn; the last holds for all that follow.
    """

    inverse: Callable[[Tensor, float], Tensor]
    dtype: torch.dtype
    slack: Sequence[float] = (1.0,)
    sources_at_once: int = 1

    def _scaled(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row over its largest entry, in the solver's dtype, and those divisors.

        Single precision has too narrow a range to hold a source of any size unscaled.
        """
        scale = rows.abs().amax(1, keepdim=True).clamp_min(torch.finfo(rows.dtype).tiny)
        return (rows / scale).to(self.dtype).contiguous(), scale

    def solve(self, right: Tensor) -> Tensor:
        """Return the solution for the right-hand sides `(unknown, member)`."""
        rows, scale = self._scaled(right.T)
        return (scale * self.inverse(rows, 1.0)).T

    def lanczos(self, mass: Tensor, *sources: Tensor) -> Iterator[list[tuple[Tensor, ...]]]:
        """Yield the steps of `Factor.lanczos` for one source. The length is always 1.

        In place of `y` it carries `current = L y` and `x = L⁻ᵀ y`, so `L` itself is never needed.
        """
        (source,) = sources
        mass = mass.T.contiguous()
        residual, scale = self._scaled(source.T)
        previous = torch.zeros_like(residual)
        unit_length = source.new_ones(len(residual), dtype=torch.float64)
        for slack in chain(self.slack, repeat(self.slack[-1])):
            x = self.inverse(residual, slack)
            norm = (x * residual).sum(1, keepdim=True).sqrt()
            divisor = norm.masked_fill(norm == 0, 1)
            beta = norm * scale
            x = x / divisor
            current = residual.div_(divisor)
            product = mass * x
            alpha = (product * x).sum(1, keepdim=True)
            yield [(alpha[:, 0].double(), beta[:, 0].double(), x.T, unit_length)]
            product.addcmul_(alpha, current, value=-1)
            product.addcmul_(beta.to(self.dtype), previous, value=-1)
            residual, scale = self._scaled(product)
            previous = current
