"""Head changes from the modes of a Lanczos process, as Numba kernels for the CPU.

The Lanczos process reduces linear flow to a small symmetric tridiagonal matrix. Each eigenvalue θ
of that matrix is a mode that decays at the rate `1/θ - σ`, where σ is the shift of the factored
system. The kernels find the modes, integrate each in time, and sum them at the *probes*, which are
the unknowns whose heads are wanted.

They work on SIMD vectors with one member of the ensemble in each *lane*, which is the last axis of
an array. `load` and `store` move one such row, counted through all the other axes, and `fill`
repeats a number. Lanes cannot branch, so `where_less(a, b, x, y)` picks `x` where `a < b`, and `y`
elsewhere.
"""

import numba
import numpy as np
import torch

from geoinv.forward.groundwater.linear.krylov import Response
from geoinv.linalg.lanczos_cpu import MEMBERS
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import any_less, lanes, multiply_add, square_root, store, where_less

# An eigenvalue that has not converged after this many QL sweeps becomes NaN.
_MOST_SWEEPS = 60
load, _, fill = lanes(numba.float64, MEMBERS)


@inline
def _at_least(value: float, least: float) -> float:
    """Return the greater of the two in each lane. A `value` that is NaN stays NaN."""
    return where_less(value, least, least, value)


@kernel(allocates=False)
def _diagonalise(diagonal: np.ndarray, off_diagonal: np.ndarray, modes: np.ndarray) -> None:
    """Diagonalise each lane's tridiagonal matrix in place, by QL sweeps with Wilkinson's shift.

    A lane that has converged is not rotated, so it does not depend on the others.

    Args:
        diagonal: `(size, lane)`; it becomes the eigenvalues.
        off_diagonal: `(size, lane)`; entry `i` joins `i` to `i + 1`. It is used up.
        modes: `(size, size, lane)`, at first the identity. Its rows become the eigenvectors.
    """
    size = len(diagonal)
    zero, one = fill(0), fill(1)
    # An off-diagonal entry is negligible once its square is no more than this.
    tiny = zero
    for i in range(size):
        tiny = _at_least(tiny, load(diagonal, i))
    tiny = tiny * tiny * fill(1e-32)
    for top in range(size - 1):
        for sweep in range(_MOST_SWEEPS + 1):
            residual = load(off_diagonal, top) * load(off_diagonal, top)
            if not any_less(tiny, residual):
                break
            if sweep == _MOST_SWEEPS:
                store(diagonal, top, where_less(tiny, residual, fill(np.nan), load(diagonal, top)))
                break
            # The shift is the eigenvalue of the top 2 × 2 block that is nearer its first entry.
            half_gap = (load(diagonal, top + 1) - load(diagonal, top)) * fill(0.5)
            root = square_root(half_gap * half_gap + residual)
            shift = load(diagonal, top) - residual / where_less(
                half_gap, zero, half_gap - root, half_gap + root
            )
            shift = where_less(tiny, residual, shift, zero)
            # One sweep of Givens rotations, from the bottom up.
            pivot = load(diagonal, size - 1) - shift
            cosine, sine = one, zero
            for i in range(size - 2, top - 1, -1):
                coupling = load(off_diagonal, i)
                shifted = load(diagonal, i) - shift
                rotated_coupling, rotated_pivot = cosine * coupling, cosine * pivot
                radius = where_less(
                    tiny, residual, square_root(pivot * pivot + coupling * coupling), zero
                )
                store(
                    off_diagonal,
                    i + 1,
                    where_less(tiny, residual, sine * radius, load(off_diagonal, i + 1)),
                )
                cosine = where_less(zero, radius, pivot / radius, one)
                sine = where_less(zero, radius, coupling / radius, zero)
                pivot = cosine * shifted - sine * rotated_coupling
                store(
                    diagonal,
                    i + 1,
                    rotated_pivot + sine * (cosine * rotated_coupling + sine * shifted) + shift,
                )
                for k in range(i * size, (i + 1) * size):
                    upper, lower = load(modes, k), load(modes, k + size)
                    store(modes, k, multiply_add(cosine, upper, (zero - sine) * lower))
                    store(modes, k + size, multiply_add(cosine, lower, sine * upper))
            store(
                off_diagonal, top, where_less(tiny, residual, sine * pivot, load(off_diagonal, top))
            )
            store(diagonal, top, cosine * pivot + shift)


@inline
def _decayed_share(x: float) -> float:
    """Return `1 - exp(-x)` for `x ≥ 0`, from a Taylor series for a 256th of `x`."""
    # Beyond 40, the result is 1 to double precision.
    x, one = where_less(fill(40), x, fill(40), x) * fill(1 / 256), fill(1)
    lost = one
    for order in range(11, 1, -1):
        lost = one - lost * (x * fill(1 / order))
    lost = lost * x
    # Each round doubles x, since 1 - exp(-2x) = lost * (2 - lost).
    for _ in range(8):
        lost = lost * (fill(2) - lost)
    return lost


@kernel(allocates=False)
def _histories(
    theta: np.ndarray,
    shift: float,
    stepped: bool,
    lengths: np.ndarray,
    step_of_time: np.ndarray,
    share_of_step: np.ndarray,
    rates: np.ndarray,
    at_step_ends: np.ndarray,
    out: np.ndarray,
) -> None:
    """Integrate `c' + (1/θ - σ) c = q(t)` from zero for each mode, as `Timeline.response` does.

    Args:
        theta, shift: the eigenvalues θ, `(mode, lane)`, and σ.
        stepped: whether to take backward Euler steps, rather than exact ones.
        lengths, rates: `(step,)`, the length of each step and the rate `q` in it.
        step_of_time, share_of_step: `(time,)`, in which step each time lies and how far along it.
        at_step_ends: work space, `(step + 1, lane)`.
        out: receives `c / θ`, `(time, mode, lane)`.
    """
    tiny, one = fill(1e-30), fill(1)
    for mode in range(len(theta)):
        inverse_theta = one / _at_least(load(theta, mode), tiny)
        # A step retains one share of the value before it, and gains another of its own inflow.
        value = retained = gained = fill(0)
        store(at_step_ends, 0, value)
        for n in range(len(lengths)):
            if n == 0 or lengths[n] != lengths[n - 1]:
                exponent = _at_least((inverse_theta - fill(shift)) * fill(lengths[n]), tiny)
                if stepped:
                    retained = gained = one / (one + exponent)
                else:
                    lost = _decayed_share(exponent)
                    retained, gained = one - lost, lost / exponent
            value = multiply_add(retained, value, gained * fill(rates[n] * lengths[n]))
            store(at_step_ends, n + 1, value)
        for time in range(len(step_of_time)):
            before = load(at_step_ends, step_of_time[time])
            after = load(at_step_ends, step_of_time[time] + 1)
            value = multiply_add(fill(share_of_step[time]), after - before, before)
            store(out, time * len(theta) + mode, value * inverse_theta)


@kernel(allocates=False)
def _matrix_product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Multiply `(row, inner, lane)` by `(inner, column, lane)` into `out`, lane by lane.

    It takes the columns in blocks that stay in the cache.
    """
    inner, columns = right.shape[:2]
    for start in range(0, columns, 16):
        for i in range(len(left)):
            for j in range(start, min(start + 16, columns)):
                total = fill(0)
                for k in range(inner):
                    left_entry = load(left, i * inner + k)
                    total = multiply_add(left_entry, load(right, k * columns + j), total)
                store(out, i * columns + j, total)


@kernel(allocates=False)
def _largest(estimate: np.ndarray, last_estimate: np.ndarray, out: np.ndarray) -> None:
    """Write the estimate's largest magnitude, and that of its change, to `out`, `(2, lane)`.

    Both are NaN in a lane where any value of the estimate is not finite.
    """
    value_squared = change_squared = zero = nan_if_failed = fill(0)
    for k in range(estimate.size // MEMBERS):
        value = load(estimate, k)
        change = value - load(last_estimate, k)
        value_squared = _at_least(value_squared, value * value)
        change_squared = _at_least(change_squared, change * change)
        nan_if_failed = multiply_add(value, zero, nan_if_failed)
    store(out, 0, square_root(value_squared) + nan_if_failed)
    store(out, 1, square_root(change_squared) + nan_if_failed)


class KernelResponse(Response):
    """A `Response` whose modes are summed by the kernels, for exactly `MEMBERS` members."""

    def _mode_histories(self, theta: np.ndarray) -> np.ndarray:
        """Return the response `(time, mode, member)` to the source's rates, divided by θ."""
        timeline = self.timeline
        at_step_ends = np.empty((len(timeline.lengths) + 1, MEMBERS))
        histories = np.empty((len(timeline.step_of_time), len(theta), MEMBERS))
        _histories(
            theta,
            timeline.shift,
            timeline.stepped,
            timeline.lengths.numpy(),
            timeline.step_of_time.numpy(),
            timeline.share_of_step.numpy(),
            self.rates.numpy(),
            at_step_ends,
            histories,
        )
        return histories

    def _estimate(self) -> tuple[torch.Tensor, ...]:
        """Return the head changes `(member, time, probe)` so far, and two measures of them.

        Those are each member's largest change, and its largest difference from the last estimate,
        which is NaN the first time.
        """
        # `theta` holds the diagonal of the tridiagonal matrix until that is diagonalised.
        theta, betas, vectors_at_probes = (
            torch.stack(values).numpy() for values in zip(*self._steps, strict=True)
        )
        size = len(theta)
        modes = np.zeros((size, size, MEMBERS))
        modes.reshape(-1, MEMBERS)[:: size + 1] = 1
        # The first beta is no entry of the matrix, and only fills the spare last place.
        _diagonalise(theta, np.concatenate([betas[1:], betas[:1]]), modes)
        histories = self._mode_histories(theta)

        # The source drives each mode by the first beta times that mode's first entry.
        modes_at_probes = np.empty_like(vectors_at_probes)
        estimate = np.empty((len(histories), *vectors_at_probes.shape[1:]))
        _matrix_product(modes * modes[:, :1] * betas[0], vectors_at_probes, modes_at_probes)
        _matrix_product(histories, modes_at_probes, estimate)

        measures = np.empty((2, MEMBERS))
        is_first = self._last_estimate is None
        _largest(estimate, estimate if is_first else self._last_estimate, measures)
        if is_first:
            measures[1] = np.nan
        self._last_estimate = estimate
        return torch.from_numpy(estimate.transpose(2, 0, 1)), *map(torch.from_numpy, measures)
