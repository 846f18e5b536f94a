"""Backward Euler for the transport equations `M dc/dt + A c = s`, in equal steps from `c = 0`.

M is the diagonal matrix of pore volumes, A holds advection and dispersion, and s is a constant
source. `step_directly` solves the whole system at every step. `step_in_subspace` takes the same
steps in a small Krylov subspace, so that its number of solves does not grow with that of the steps.

Both take two functions. `solve` applies the inverse of `A + shift × M`, and `read` turns
concentrations into the values that are wanted, `(member, reading)`. A member is one field of a
batch. Vectors are `(member, unknown)`, and results `(member, step + 1, reading)`, from time 0.
"""

from collections.abc import Callable

import torch
from torch import Tensor

LinearMap = Callable[[Tensor], Tensor]

# The largest subspace that is tried.
MAX_KRYLOV_VECTORS = 240
# The readings are first estimated with this many vectors, and then again at the interval below.
_VECTORS_AT_FIRST_CHECK = 16
_VECTORS_BETWEEN_CHECKS = 4


def step_directly(
    solve: LinearMap,
    read: LinearMap,
    pore_volumes: Tensor,
    source: Tensor,
    step_length: float,
    step_count: int,
) -> Tensor:
    """Return the readings from one solve a step. The shift of `solve` is `1 / step_length`."""
    concentrations = torch.zeros_like(source)
    readings = [read(concentrations)]
    for _ in range(step_count):
        concentrations = solve(pore_volumes * concentrations / step_length + source)
        readings.append(read(concentrations))
    return torch.stack(readings, dim=1)


def _subspace_history(
    hessenberg: Tensor, start_norm: Tensor, shift: float, step_length: float, step_count: int
) -> Tensor:
    """Return the coefficients `(member, vector, step + 1)` of the basis vectors at every step.

    With H for `hessenberg` and h for the step's length, a step takes the coefficients y to y' by

        (H + h (I − shift × H)) y' = H y + h × start_norm × e₁

    Args:
        hessenberg: `(member, vector, vector)`, the operator `(A + shift × M)⁻¹ M` in the basis.
        start_norm: `(member, 1)`, the norm that the first basis vector had before it was scaled.
    """
    identity = torch.ones_like(hessenberg[:, 0]).diag_embed()
    forcing = step_length * start_norm[..., None] * identity[..., :1]
    right_sides = torch.cat([hessenberg, forcing], dim=2)
    step_matrix = hessenberg + step_length * (identity - shift * hessenberg)
    solution = torch.linalg.solve_ex(step_matrix, right_sides).result
    propagator = solution[..., :-1]
    history = solution[..., -1:]
    # Each pass doubles the n steps that are known, since y(n + k) = Pⁿ y(k) + y(n), where P is the
    # propagator of one step.
    while history.shape[2] < step_count:
        history = torch.cat([history, propagator @ history + history[..., -1:]], dim=2)
        propagator = propagator @ propagator
    return torch.nn.functional.pad(history[..., :step_count], (1, 0))


def _extend_basis(basis: Tensor, hessenberg: Tensor, vector: Tensor, size: int) -> None:
    """Take one step of Arnoldi's process, writing into `basis` and `hessenberg`.

    `vector` `(member, 1, unknown)` is the operator applied to the last of the `size` basis vectors.
    It is made orthogonal to all of them, scaled to length 1, and stored as the next.
    """
    last = size - 1
    # Most of it lies along the last two vectors, and removing those first keeps the digits.
    for earlier in (slice(max(size - 2, 0), size), slice(size)):
        overlaps = vector @ basis[:, earlier].mT
        vector = torch.baddbmm(vector, overlaps, basis[:, earlier], alpha=-1)
        hessenberg[:, earlier, last] += overlaps[:, 0]
    remainder = vector[:, 0]
    norm = remainder.norm(dim=1)
    # Once the subspace is exhausted, the remainder is rounding error, and is set to 0.
    norm = norm * (norm > 1e-9 * hessenberg[:, :size, last].norm(dim=1))
    hessenberg[:, size, last] = norm
    basis[:, size] = torch.where(norm[:, None] > 0, remainder / norm[:, None], 0.0)


def step_in_subspace(
    solve: LinearMap,
    read: LinearMap,
    pore_volumes: Tensor,
    source: Tensor,
    shift: float,
    step_length: float,
    step_count: int,
    tolerance: float,
) -> Tensor:
    """Return the readings from steps in a Krylov subspace, or NaN where they do not converge.

    The subspace is that of `(A + shift × M)⁻¹ M`, and grows by one vector for each solve. A member
    has converged once four more vectors have changed its readings by no more than `tolerance`.
    """
    # Basis vectors are concentrations times this, which makes them orthogonal in the norm of M.
    root_volumes = pore_volumes.sqrt()
    member_count, unknown_count = source.shape
    basis = source.new_empty(member_count, MAX_KRYLOV_VECTORS + 1, unknown_count)
    hessenberg = source.new_zeros(member_count, MAX_KRYLOV_VECTORS + 1, MAX_KRYLOV_VECTORS)
    start = root_volumes * solve(source)
    start_norm = start.norm(dim=1, keepdim=True)
    basis[:, 0] = start / start_norm.clamp_min(1e-300)

    basis_readings = []
    readings = previous_estimate = source.new_full((), torch.nan)
    converged = torch.zeros_like(start_norm[:, 0], dtype=torch.bool)
    for size in range(1, MAX_KRYLOV_VECTORS + 1):
        newest = basis[:, size - 1]
        basis_readings.append(read(newest / root_volumes))
        next_vector = root_volumes * solve(root_volumes * newest)
        _extend_basis(basis, hessenberg, next_vector[:, None], size)
        if size < _VECTORS_AT_FIRST_CHECK or size % _VECTORS_BETWEEN_CHECKS:
            continue
        coefficients = _subspace_history(
            hessenberg[:, :size, :size], start_norm, shift, step_length, step_count
        )
        estimate = coefficients.mT @ torch.stack(basis_readings, 1)
        settled = (estimate - previous_estimate).abs().amax((1, 2)) <= tolerance
        # A member keeps its first settled estimate, so that the rest of the batch cannot change it.
        readings = torch.where((settled & ~converged)[:, None, None], estimate, readings)
        converged = converged | settled
        previous_estimate = estimate
        if converged.all():
            break
    return readings
