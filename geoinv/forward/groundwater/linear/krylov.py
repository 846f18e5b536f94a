"""The head changes that one source causes at every time, from one factorisation.

They solve `M u' + A u = q(t) s`, with the storage in `M`, the conductances in `A`, and a source `s`
whose rate is `q`. For a shift σ, factor `A + σM = L Lᵀ`. The Lanczos process on `L⁻¹ M L⁻ᵀ` then
gives a few orthonormal vectors, and a tridiagonal matrix with *alpha* on its diagonal and *beta*
beside it. Each eigenvalue θ of that matrix is a mode that decays at the rate `1/θ - σ`. The modes
are integrated in time one by one, and vectors are added until their sum stops changing.

A *member* is one model of an ensemble, and the *probes* are the unknowns whose heads are wanted.
"""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from geoinv.forward.groundwater.linear.timeline import Timeline
from geoinv.linalg.factor import Factor

# A member that needs more Lanczos vectors than this has failed.
MOST_VECTORS = 400
# The first estimate is made with this many vectors, or twice as many if convergence is slow.
_FIRST_CHECK = 8
# The tolerance is kept between these shares of the largest head change.
_TIGHTEST = 1e-10
_LOOSEST = 1e-4


@dataclass
class Basis:
    """The Lanczos process of one source, kept for derivatives.

    Attributes:
        vectors: each `(unknown, member)`, and still to be divided by its entry in `lengths`.
        lengths: each `(member,)`.
        steps: for each vector, its alpha and beta `(member,)`, and its values `(probe, member)`.
        sizes: how many of the vectors each member needed.
    """

    vectors: list[Tensor] = field(default_factory=list)
    lengths: list[Tensor] = field(default_factory=list)
    steps: list[tuple[Tensor, ...]] = field(default_factory=list)
    sizes: Tensor | int = 0

    def projected(self) -> tuple[Tensor, Tensor]:
        """Return `(A + σM)⁻¹ M` in this basis, `(member, vector, vector)`, and the first beta.

        That beta, `(member,)`, is the length of `L⁻¹ s`. Vectors beyond those that a member needed
        are cut off, so that it does not depend on its batch.
        """
        alphas = torch.stack([alpha for alpha, _, _ in self.steps], 1)
        betas = torch.stack([beta for _, beta, _ in self.steps], 1)
        is_needed = torch.arange(len(self.steps), device=alphas.device)[:, None] < self.sizes
        alphas = torch.where(is_needed.T, alphas, 0.0)
        betas = torch.where(is_needed.T, betas, 0.0)
        subdiagonal = betas[:, 1:].diag_embed(-1)
        return alphas.diag_embed() + subdiagonal + subdiagonal.mT, betas[:, 0]


def _sum_of_modes(steps: list[tuple[Tensor, ...]], timeline: Timeline, rates: Tensor) -> Tensor:
    """Return the head changes `(member, time, probe)` that the Lanczos `steps` so far give."""
    alphas, betas, at_probes = (torch.stack(values) for values in zip(*steps, strict=True))
    # Only the lower triangle is read.
    tridiagonal = alphas.T.diag_embed() + betas[1:].T.diag_embed(-1)
    theta, modes = torch.linalg.eigh(tridiagonal.nan_to_num())
    theta = theta.clamp_min(1e-30)
    # The source lies along the first vector, so it drives each mode by that mode's first entry.
    amplitude = betas[0][:, None] * modes[:, 0] / theta
    histories = amplitude[..., None] * timeline.response(1 / theta - timeline.shift, rates)
    return histories.mT @ (modes.mT @ at_probes.permute(2, 0, 1))


@dataclass
class Response:
    """The head changes that one source causes at some unknowns, built up vector by vector.

    Each member stops on its own, once more vectors have changed it by less than the tolerance.

    Attributes:
        source: the inflow `(unknown, member)`, in m³/s.
        rates: `(step,)`, the factor on that inflow in each step of the `timeline`.
        probes: the unknowns whose heads are wanted.
        tolerance: in m.
        slow: whether convergence may be too slow to judge by two more vectors, as where storage
            differs vastly between unknowns. Then it is judged by a quarter more.
        kept: an empty basis to fill, if derivatives will be needed.
        changes: `(member, time, probe)`, in m; NaN for a member that has not converged.
        finished: whether every member has converged or failed.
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
        self._last_estimate: Any = None
        self._next_check = 2 * _FIRST_CHECK if self.slow else _FIRST_CHECK
        self.finished = False

    def _estimate(self) -> tuple[Tensor, ...]:
        """Return the head changes from the vectors so far, and two measures `(member,)` of them.

        Those are the largest change, and the largest difference from the last estimate, which is
        NaN the first time.
        """
        estimate = _sum_of_modes(self._steps, self.timeline, self.rates)
        difference = estimate - (torch.nan if self._last_estimate is None else self._last_estimate)
        self._last_estimate = estimate
        return estimate, estimate.abs().amax((1, 2)), difference.abs_().amax((1, 2))

    def add(self, alpha: Tensor, beta: Tensor, vector: Tensor, length: Tensor) -> None:
        """Take one more step of the Lanczos process, and check for convergence if that is due.

        The `vector` is `(unknown, member)` and still to be divided by its `length`. The other
        arguments are `(member,)`.
        """
        self._steps.append((alpha, beta, vector.index_select(0, self.probes) / length))
        if basis := self.kept:
            basis.vectors.append(vector.clone())
            basis.lengths.append(length)
            basis.sizes = basis.sizes + (~self._done).long()
        vector_count = len(self._steps)
        if vector_count < self._next_check:
            return
        if self.slow:
            self._next_check += vector_count // 4
        else:
            self._next_check += 2 if vector_count < 40 else 8
        self._accept_converged()

    def _accept_converged(self) -> None:
        """Fix the changes of the members that have just converged, and give up on failed ones."""
        estimate, largest, difference = self._estimate()
        allowed = (_LOOSEST * largest).clamp_max(self.tolerance).clamp_min(_TIGHTEST * largest)
        converged = difference <= allowed
        self.changes = torch.where((converged & ~self._done)[:, None, None], estimate, self.changes)
        self._done = self._done | converged | ~largest.isfinite()
        self.finished = bool(self._done.all())


def solve_responses(factor: Factor, mass: Tensor, responses: list[Response]) -> None:
    """Run the Lanczos process of each response until it has finished or has `MOST_VECTORS`.

    `factor` is that of `A + σM`, and `mass` is the diagonal of `M`, `(unknown, member)`.
    """
    while responses:
        # A joint pass has a fixed cost, which half of its sources would not repay.
        count = factor.sources_at_once if 2 * len(responses) > factor.sources_at_once else 1
        together, responses = responses[:count], responses[count:]
        process = factor.lanczos(mass, *(response.source for response in together))
        for steps in islice(process, MOST_VECTORS):
            for response, step in zip(together, steps, strict=True):
                if not response.finished:
                    response.add(*step)
            if all(response.finished for response in together):
                break
