"""A Lanczos process's modes and their responses in time as CPU kernels, a member in each lane."""

import numba
import numpy as np
import torch

from geoinv.forward.groundwater.linear.krylov import Response
from geoinv.linalg.lanczos_cpu import MEMBERS
from geoinv.runtime.kernels import inline, kernel
from geoinv.runtime.simd import any_less, lanes, multiply_add, square_root, store, where_less

_MOST_SWEEPS = 60
load, _, fill = lanes(numba.float64, MEMBERS)


@inline
def _at_least(value: float, least: float) -> float:
    """NaN stays NaN."""
    return where_less(value, least, least, value)


@kernel(allocates=False)
def _diagonalise(diagonal: np.ndarray, beside: np.ndarray, modes: np.ndarray) -> None:
    """QL sweeps with Wilkinson's shift. `beside[i]` joins `i` to `i + 1`, and is used up.

    The rows of `modes`, at first the identity, become eigenvectors. A lane that has settled is
    not turned, so it does not depend on the others.
    """
    size, zero, one = len(diagonal), fill(0), fill(1)
    small = zero
    for i in range(size):
        small = _at_least(small, load(diagonal, i))
    small = small * small * fill(1e-32)
    for top in range(size - 1):
        for sweep in range(_MOST_SWEEPS + 1):
            left = load(beside, top) * load(beside, top)
            if not any_less(small, left):
                break
            if sweep == _MOST_SWEEPS:
                store(diagonal, top, where_less(small, left, fill(np.nan), load(diagonal, top)))
                break
            half = (load(diagonal, top + 1) - load(diagonal, top)) * fill(0.5)
            root = square_root(half * half + left)
            shift = load(diagonal, top) - left / where_less(half, zero, half - root, half + root)
            shift = where_less(small, left, shift, zero)
            pivot, cosine, sine = load(diagonal, size - 1) - shift, one, zero
            for i in range(size - 2, top - 1, -1):
                link, own = load(beside, i), load(diagonal, i) - shift
                turned, kept = cosine * link, cosine * pivot
                length = where_less(small, left, square_root(pivot * pivot + link * link), zero)
                store(beside, i + 1, where_less(small, left, sine * length, load(beside, i + 1)))
                cosine = where_less(zero, length, pivot / length, one)
                sine = where_less(zero, length, link / length, zero)
                pivot = cosine * own - sine * turned
                store(diagonal, i + 1, kept + sine * (cosine * turned + sine * own) + shift)
                for k in range(i * size, (i + 1) * size):
                    a, b = load(modes, k), load(modes, k + size)
                    store(modes, k, multiply_add(cosine, a, (zero - sine) * b))
                    store(modes, k + size, multiply_add(cosine, b, sine * a))
            store(beside, top, where_less(small, left, sine * pivot, load(beside, top)))
            store(diagonal, top, cosine * pivot + shift)


@inline
def _decayed(x: float) -> float:
    """`1 - exp(-x)`: a series for a 256th of `x`, doubled eight times."""
    x, one = where_less(fill(40), x, fill(40), x) * fill(1 / 256), fill(1)
    lost = one
    for order in range(11, 1, -1):
        lost = one - lost * (x * fill(1 / order))
    lost = lost * x
    for _ in range(8):
        lost = lost * (fill(2) - lost)
    return lost


@kernel(allocates=False)
def _histories(
    theta: np.ndarray,
    shift: float,
    stepped: bool,
    lengths: np.ndarray,
    step: np.ndarray,
    share: np.ndarray,
    rates: np.ndarray,
    at_nodes: np.ndarray,
    out: np.ndarray,
) -> None:
    """As `Timeline.response`, over θ, into `(time, mode, lane)`."""
    least, one = fill(1e-30), fill(1)
    for mode in range(len(theta)):
        inverse = one / _at_least(load(theta, mode), least)
        value = kept = gained = fill(0)
        store(at_nodes, 0, value)
        for n in range(len(lengths)):
            if n == 0 or lengths[n] != lengths[n - 1]:
                scaled = _at_least((inverse - fill(shift)) * fill(lengths[n]), least)
                if stepped:
                    kept = gained = one / (one + scaled)
                else:
                    lost = _decayed(scaled)
                    kept, gained = one - lost, lost / scaled
            value = multiply_add(kept, value, gained * fill(rates[n] * lengths[n]))
            store(at_nodes, n + 1, value)
        for t in range(len(step)):
            before, after = load(at_nodes, step[t]), load(at_nodes, step[t] + 1)
            value = multiply_add(fill(share[t]), after - before, before)
            store(out, t * len(theta) + mode, value * inverse)


@kernel(allocates=False)
def _product(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """Of a matrix in each lane, by columns in blocks that stay in the cache."""
    inner, columns = right.shape[:2]
    for start in range(0, columns, 16):
        for i in range(len(left)):
            for j in range(start, min(start + 16, columns)):
                total = fill(0)
                for k in range(inner):
                    own = load(left, i * inner + k)
                    total = multiply_add(own, load(right, k * columns + j), total)
                store(out, i * columns + j, total)


@kernel(allocates=False)
def _largest(estimate: np.ndarray, earlier: np.ndarray, out: np.ndarray) -> None:
    """The greatest size of a value, and of its change; NaN if any is not finite."""
    size = change = zero = faults = fill(0)
    for k in range(estimate.size // MEMBERS):
        value = load(estimate, k)
        moved = value - load(earlier, k)
        size, change = _at_least(size, value * value), _at_least(change, moved * moved)
        faults = multiply_add(value, zero, faults)
    store(out, 0, square_root(size) + faults)
    store(out, 1, square_root(change) + faults)


class KernelResponse(Response):
    """For exactly `MEMBERS` members."""

    def _estimate(self) -> tuple[torch.Tensor, ...]:
        theta, betas, basis = (torch.stack(own).numpy() for own in zip(*self._steps, strict=True))
        line, size = self.timeline, len(theta)
        modes = np.zeros((size, size, MEMBERS))
        modes.reshape(-1, MEMBERS)[:: size + 1] = 1
        _diagonalise(theta, np.concatenate([betas[1:], betas[:1]]), modes)
        lengths, step, share = (own.numpy() for own in (line.lengths, line.step, line.share))
        rates, room = self.rates.numpy(), np.empty((len(lengths) + 1, MEMBERS))
        histories = np.empty((len(step), size, MEMBERS))
        _histories(theta, line.shift, line.stepped, lengths, step, share, rates, room, histories)
        at_probes, estimate = np.empty_like(basis), np.empty((len(step), *basis.shape[1:]))
        _product(modes * modes[:, :1] * betas[0], basis, at_probes)
        _product(histories, at_probes, estimate)
        sizes, first = np.empty((2, MEMBERS)), self._earlier is None
        _largest(estimate, estimate if first else self._earlier, sizes)
        if first:
            sizes[1] = np.nan
        self._earlier = estimate
        return torch.from_numpy(estimate.transpose(2, 0, 1)), *map(torch.from_numpy, sizes)
