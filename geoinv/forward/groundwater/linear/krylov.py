"""The response of `M u' + A u = q(t) s` at every time, from one factorisation.

With `A + σM = L Lᵀ`, Lanczos on `L⁻¹ M L⁻ᵀ` gives a few orthonormal vectors. The eigenvalues θ of
its tridiagonal matrix are decaying modes with rates `1/θ - σ`, each integrated on its own.
"""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from geoinv.forward.groundwater.linear.timeline import Timeline
from geoinv.linalg.factor import Factor

MOST_VECTORS = 400
_FIRST_CHECK = 8
# The tolerance is kept between these shares of the largest head change.
_TIGHTEST, _LOOSEST = 1e-10, 1e-4


@dataclass
class Basis:
    """The Lanczos process of one source, kept for derivatives.

    Attributes:
        vectors: each `(unknown, member)`, and still to be divided by its entry in `lengths`.
        sizes: how many of them each member needed.
    """

    vectors: list[Tensor] = field(default_factory=list)
    lengths: list[Tensor] = field(default_factory=list)
    steps: list[tuple[Tensor, ...]] = field(default_factory=list)
    sizes: Tensor | int = 0

    def projected(self) -> tuple[Tensor, Tensor]:
        """`(A + σM)⁻¹ M` in this basis, `(member, vector, vector)`, and the first length.

        A member's vectors beyond its own are cut off, so that it does not depend on its batch.
        """
        alphas, betas = (torch.stack([step[k] for step in self.steps], 1) for k in (0, 1))
        own = torch.arange(len(self.steps), device=alphas.device)[:, None] < self.sizes
        alphas, betas = (torch.where(own.T, each, 0.0) for each in (alphas, betas))
        beside = betas[:, 1:].diag_embed(-1)
        return alphas.diag_embed() + beside + beside.mT, betas[:, 0]


def _project(steps: list[tuple[Tensor, ...]], timeline: Timeline, rates: Tensor) -> Tensor:
    alphas, betas, basis = (torch.stack(values) for values in zip(*steps, strict=True))
    tridiagonal = alphas.T.diag_embed() + betas[1:].T.diag_embed(-1)
    theta, modes = torch.linalg.eigh(tridiagonal.nan_to_num())
    theta = theta.clamp_min(1e-30)
    amplitude = betas[0][:, None] * modes[:, 0] / theta
    histories = amplitude[..., None] * timeline.response(1 / theta - timeline.shift, rates)
    return histories.mT @ (modes.mT @ basis.permute(2, 0, 1))


@dataclass
class Response:
    """The head changes that one `source`, `(unknown, member)`, causes at the unknowns `probes`.

    Each member stops on its own, once more vectors have changed it by less than `tolerance`.

    Attributes:
        slow: whether convergence may be too slow to judge by two more vectors, as where storage
            differs vastly between unknowns. Then it is judged by a quarter more.
        changes: `(member, time, probe)`; NaN for a member that has not converged.
    """

    source: Tensor
    rates: Tensor
    timeline: Timeline
    probes: Tensor
    tolerance: float
    slow: bool
    kept: Basis | None = None

    def __post_init__(self) -> None:
        self._steps = self.kept.steps if self.kept else []
        self._done = torch.zeros_like(self.source[0], dtype=torch.bool)
        self.changes = self.source.new_full((), torch.nan)
        self._earlier: Any = None
        self._next_check, self.finished = _FIRST_CHECK * (1 + self.slow), False

    def _estimate(self) -> tuple[Tensor, ...]:
        """The changes so far, and each member's largest, and its largest move since the last."""
        estimate = _project(self._steps, self.timeline, self.rates)
        moved = estimate - (torch.nan if self._earlier is None else self._earlier)
        self._earlier = estimate
        return estimate, estimate.abs().amax((1, 2)), moved.abs_().amax((1, 2))

    def add(self, alpha: Tensor, beta: Tensor, vector: Tensor, length: Tensor) -> None:
        self._steps.append((alpha, beta, vector.index_select(0, self.probes) / length))
        if kept := self.kept:
            kept.vectors.append(vector.clone())
            kept.lengths.append(length)
            kept.sizes = kept.sizes + (~self._done).long()
        if (size := len(self._steps)) < self._next_check:
            return
        self._next_check += size // 4 if self.slow else 2 if size < 40 else 8
        estimate, largest, moved = self._estimate()
        allowed = (_LOOSEST * largest).clamp_max(self.tolerance).clamp_min(_TIGHTEST * largest)
        settled = moved <= allowed
        self.changes = torch.where((settled & ~self._done)[:, None, None], estimate, self.changes)
        self._done = self._done | settled | ~largest.isfinite()
        self.finished = bool(self._done.all())


def solve_responses(factor: Factor, mass: Tensor, responses: list[Response]) -> None:
    """`mass` is `(unknown, member)`."""
    while responses:
        # A joint pass has a fixed cost, which half of its sources would not repay.
        count = factor.sources_at_once if 2 * len(responses) > factor.sources_at_once else 1
        together, responses = responses[:count], responses[count:]
        process = factor.lanczos(mass, *(own.source for own in together))
        for steps in islice(process, MOST_VECTORS):
            for own, step in zip(together, steps, strict=True):
                if not own.finished:
                    own.add(*step)
            if all(own.finished for own in together):
                break
