"""Find a stable steady state of a geothermal reservoir, for each member of an ensemble.

A "state" is `(2, cell, member)`: scaled pressure, and temperature in °C. The equations supply a
"correction", a function from a state to a step toward balance, which is zero at a steady state.
Three methods are combined:

- Marching takes many small steps. It resembles the passing of time, and is slow but sure.
- Anderson acceleration combines past steps, and converges quickly once a steady state is near.
- Arnoldi's method tests that state's stability. This is needed because acceleration also finds
  states that nature would leave, such as still water that is heated enough to convect.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.forward.geothermal.equations import Equations

Correction = Callable[[Tensor], Tensor]
"""A function from a state to a step toward the steady state, of the same shape."""

# A state is steady if its correction, and its relative imbalances, are no larger than this.
_TOLERANCE = 9e-7
# No step changes a temperature by more than this, in K.
_MAX_TEMPERATURE_STEP = 25.0
# The share of each correction that is applied.
_RELAXATION = 0.7
_MAX_ANDERSON_STEPS = 50
# In one round of marching, the matrices are factorised once and used for this many steps.
_STEPS_PER_ROUND = 8
# For each attempt at a steady state, the rounds of marching that come before the acceleration.
_ROUNDS_BY_ATTEMPT = (0, 0, 3, 0, 4, 0)
_ARNOLDI_VECTORS = 12
# A state is unstable if some disturbance grows by more than this share in one step.
_MAX_GROWTH_RATE = 2e-3
# The root mean square size of the disturbances by which derivatives are estimated.
_FINITE_DIFFERENCE = 1e-4
# An unstable state is disturbed by this share of its range of temperatures.
_DISTURBANCE_SHARE = 0.25


def _limited(step: Tensor) -> Tensor:
    """Scale each member's step down, if needed, so that no temperature changes too much."""
    return step * (_MAX_TEMPERATURE_STEP / step[1].abs().amax(0)).clamp_max(1)


def _as_vectors(state: Tensor) -> Tensor:
    """Return a state, or a step, as one vector for each member: `(member, 2 × cell)`."""
    return state.flatten(0, 1).T


def _error(equations: Equations, state: Tensor, step: Tensor) -> Tensor:
    """Return each member's largest correction or, once that is small, its largest imbalance."""
    largest_step = step.abs().amax((0, 1))
    is_near = largest_step <= _TOLERANCE
    if not is_near.any():
        return largest_step
    return torch.where(is_near, equations.imbalances(state).amax(0), largest_step)


def anderson_iteration(
    equations: Equations, correction: Correction, state: Tensor
) -> tuple[Tensor, Tensor]:
    """Iterate by Anderson's method, and return each member's best state and its error `(member,)`.

    Each move is the relaxed correction, less a combination of the earlier moves. That combination
    is the one whose changes of the correction best cancel the present correction.
    """
    member_count = state.shape[-1]
    vector_size = state[..., 0].numel()
    # The history `(member, iteration, vector)`: how the correction changed, and how the relaxed
    # update of the state changed. Both are divided by the norm of the former.
    step_changes, update_changes = state.new_empty(
        2, member_count, _MAX_ANDERSON_STEPS, vector_size, dtype=torch.float32
    )
    gram = state.new_zeros(member_count, _MAX_ANDERSON_STEPS, _MAX_ANDERSON_STEPS)
    step = correction(state)
    best_state = state
    best_error = _error(equations, state, step)
    proposed_move = _RELAXATION * step
    for count in range(1, _MAX_ANDERSON_STEPS + 1):
        unconverged = best_error > _TOLERANCE
        if not unconverged.any():
            break
        move = _limited(proposed_move) * unconverged
        state = state + move
        previous_step = step
        step = correction(state)
        error = _error(equations, state, step)
        step = step.nan_to_num(0.0)
        improved = unconverged & (error < best_error)
        best_state = torch.where(improved, state, best_state)
        best_error = torch.where(improved, error, best_error)

        newest = count - 1
        step_change = _as_vectors(step - previous_step)
        norm = step_change.norm(dim=1, keepdim=True).clamp_min(1e-30)
        step_changes[:, newest] = step_change / norm
        update_changes[:, newest] = (_as_vectors(move) + _RELAXATION * step_change) / norm

        # One product gives both the new row of the normal equations and their right-hand side.
        pair = torch.stack([step_changes[:, newest], (_as_vectors(step) / norm).float()], dim=1)
        gram_row, right_side = (pair @ step_changes[:, :count].mT).double().unbind(1)
        gram[:, newest, :count] = gram[:, :count, newest] = gram_row
        # Older steps saw another flow, so they are trusted less.
        ridge = 1e-6 * 1.25 ** torch.arange(count, 0, -1, device=state.device)
        normal_matrix = gram[:, :count, :count] + ridge.diag()
        weights = torch.linalg.solve_ex(normal_matrix, right_side).result * norm
        combination = (weights[:, None].float() @ update_changes[:, :count])[:, 0]
        proposed_move = _RELAXATION * step - combination.T.view(step.shape)
    return best_state, best_error


def growing_mode(correction: Correction, state: Tensor) -> tuple[Tensor, Tensor]:
    """Return the largest growth rate `(member,)` of a disturbance to a state, and its pattern.

    The rate is the share by which the disturbance grows in one step: an eigenvalue of the step's
    Jacobian, less 1, by Arnoldi's method. Only real eigenvalues count. The pattern has the shape
    of a state.
    """
    normalize = torch.nn.functional.normalize
    member_count = state.shape[-1]
    undisturbed_step = correction(state)

    def after_one_step(disturbances: Tensor) -> Tensor:
        """Return what unit disturbances `(member, vector)` become, by a finite difference."""
        size = _FINITE_DIFFERENCE * disturbances.shape[1] ** 0.5
        disturbed_step = correction(state + size * disturbances.T.view(state.shape))
        return disturbances + _as_vectors(disturbed_step - undisturbed_step) / size

    # Every member starts from the same noise, so that its result does not depend on its batch.
    noise = random.uniform(random.member_keys(0, 1, state.device), state[..., 0].numel()) - 0.5
    basis = state.new_zeros(member_count, _ARNOLDI_VECTORS + 1, noise.shape[1])
    basis[:, 0] = normalize(after_one_step(normalize(noise).expand(member_count, -1)))
    hessenberg = state.new_zeros(member_count, _ARNOLDI_VECTORS + 1, _ARNOLDI_VECTORS)
    for k in range(1, _ARNOLDI_VECTORS + 1):
        vector = after_one_step(basis[:, k - 1])[:, None]
        projections = vector @ basis[:, :k].mT
        vector = (vector - projections @ basis[:, :k])[:, 0]
        hessenberg[:, :k, k - 1] = projections[:, 0]
        hessenberg[:, k, k - 1] = vector.norm(dim=1)
        basis[:, k] = normalize(vector)
    eigenvalues, eigenvectors = torch.linalg.eig(hessenberg[:, :-1].nan_to_num())
    is_real = eigenvalues.imag.abs() < 1e-2
    rate, fastest = torch.where(is_real, eigenvalues.real - 1, -1.0).max(1)
    index = fastest.view(-1, 1, 1).expand(-1, 1, _ARNOLDI_VECTORS)
    mode = eigenvectors.real.mT.gather(1, index) @ basis[:, :-1]
    return rate, mode[:, 0].T.view(state.shape)


def _marched(equations: Equations, state: Tensor, rounds: int) -> Tensor:
    """Return the state after some rounds of small steps, each round with new factorisations."""
    for _ in range(rounds):
        correction = equations.corrector(state)
        for _ in range(_STEPS_PER_ROUND):
            state = state + _limited(_RELAXATION * correction(state))
    return state


def _pushed_off(equations: Equations, state: Tensor, mode: Tensor, is_unstable: Tensor) -> Tensor:
    """Disturb the unstable members along their growing mode and march them on. The rest stay."""
    temperature_range = state[1].amax(0) - state[1].amin(0)
    disturbed = state + _DISTURBANCE_SHARE * temperature_range * mode / mode[1].abs().amax(0)
    marched = _marched(equations, torch.where(is_unstable, disturbed, state), rounds=3)
    return torch.where(is_unstable, marched, state)


def steady_state(equations: Equations, state: Tensor, *, cold: bool) -> tuple[Tensor, Tensor]:
    """Return each member's final state, and bool `(member,)`: whether it is steady and stable.

    An unstable steady state, such as still water beyond the onset of convection, is disturbed and
    marched on.

    Args:
        state: where the iteration starts.
        cold: that start is far from steady, so it is first marched in time.
    """
    state = _marched(equations, state, rounds=2) if cold else state.clone()
    is_solved = torch.zeros_like(state[0, 0], dtype=torch.bool)
    for rounds in _ROUNDS_BY_ATTEMPT:
        unsolved = (~is_solved).nonzero()[:, 0]
        if not len(unsolved):
            break
        unsolved_equations = equations[unsolved]
        current = _marched(unsolved_equations, state[..., unsolved], rounds)
        correction = unsolved_equations.corrector(current)
        current, error = anderson_iteration(unsolved_equations, correction, current)
        is_steady = error <= _TOLERANCE
        if is_steady.any():
            growth_rate, mode = growing_mode(correction, current)
            is_solved[unsolved] = is_steady & (growth_rate <= _MAX_GROWTH_RATE)
            is_unstable = is_steady & (growth_rate > _MAX_GROWTH_RATE)
            if is_unstable.any():
                current = _pushed_off(unsolved_equations, current, mode, is_unstable)
        state[..., unsolved] = current
    return state, is_solved
