"""Pollock's particle tracking in PyTorch, in which every particle crosses one cell in each round.

Within a cell, the velocity along each axis varies linearly between the two faces, so a particle's
path and its time of exit have closed forms. A position runs from 0 at the cell's lower face to 1 at
its upper face, and velocities are in cell widths per second. Both are `(particle, 3)`, along z, y
and x.
"""

import torch
from torch import Tensor

# Dropping the particles that have stopped makes the host wait for a GPU, so it is done seldom.
_ROUNDS_BETWEEN_SYNCS = 8


def _ratio_with_limit_one(function_values: Tensor, argument: Tensor) -> Tensor:
    """Return `f(x) / x` from the values of `f(x)`, and its limit of 1 where `x` is 0."""
    return torch.where(argument == 0, 1.0, function_values / argument)


def exit_times(
    lower_velocity: Tensor, upper_velocity: Tensor, position: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the time to the face ahead along each axis, and the velocity at `position`.

    The velocities given are those at the faces. The time is inf if the face is never reached.
    """
    gradient = upper_velocity - lower_velocity
    velocity = lower_velocity + gradient * position
    is_forward = velocity > 0
    reaches_face = torch.where(
        is_forward, upper_velocity > 0, (velocity < 0) & (lower_velocity < 0)
    )
    time_at_constant_speed = (is_forward.double() - position) / velocity
    # The relative change of the velocity on the way, kept above -1 for the logarithm.
    change = (gradient * time_at_constant_speed).clamp_min(-1 + 1e-16)
    times = time_at_constant_speed * _ratio_with_limit_one(change.log1p(), change)
    return torch.where(reaches_face, times, torch.inf), velocity


def advance(position: Tensor, velocity: Tensor, gradient: Tensor, duration: Tensor) -> Tensor:
    """Return the positions after `duration` `(particle, 1)`, kept within the cell.

    `gradient` is the velocity at the upper face less that at the lower.
    """
    exponent = (gradient * duration).clamp_max(700)  # Much more would overflow.
    distance = velocity * duration * _ratio_with_limit_one(exponent.expm1(), exponent)
    return (position + distance).clamp(0, 1)


def track_torch(
    flows: Tensor,
    pore_volumes: Tensor,
    is_target: Tensor,
    strides: tuple[int, ...],
    max_time: float,
) -> Tensor:
    """Return the travel time from each cell's centre into a target cell, `(member, cell)` in s.

    It is inf where no target is reached within `max_time`.

    Args:
        flows: through each cell's upper faces along z, y and x, `(member, 3, cell)` in m³/s.
        pore_volumes: `(member, cell)` in m³.
        is_target: bool `(cell,)`.
        strides: the step in a cell's flat index to its neighbour along z, y and x.
    """
    member_count, cell_count = pore_volumes.shape
    # Before the first cell of a line lies the last of another, whose face is closed.
    lower_flows = torch.stack([flows[:, axis].roll(strides[axis], 1) for axis in range(3)], dim=1)
    # From here on, the cells of all the members of the batch are numbered in one sequence.
    lower_velocities = (lower_flows / pore_volumes[:, None]).mT.flatten(0, 1)
    upper_velocities = (flows / pore_volumes[:, None]).mT.flatten(0, 1)
    is_target = is_target.repeat(member_count)
    axis_strides = torch.tensor(strides, device=flows.device)
    times = torch.where(is_target, 0.0, torch.inf).double()

    # One particle starts at the centre of every cell that is not a target.
    start_cell = cell = (~is_target).nonzero()[:, 0]
    position = lower_velocities.new_full((len(cell), 3), 0.5)
    elapsed = lower_velocities.new_zeros(len(cell))
    moving = torch.ones_like(cell, dtype=torch.bool)

    # Flow runs down the gradient of head, so no particle visits a cell twice.
    for _ in range(0, cell_count, _ROUNDS_BETWEEN_SYNCS):
        for _ in range(_ROUNDS_BETWEEN_SYNCS):
            lower_velocity, upper_velocity = lower_velocities[cell], upper_velocities[cell]
            times_to_faces, velocity = exit_times(lower_velocity, upper_velocity, position)
            time_in_cell, exit_axis = times_to_faces.min(dim=1, keepdim=True)
            elapsed = torch.where(moving, elapsed + time_in_cell[:, 0], elapsed)
            moving = moving & (elapsed <= max_time) & elapsed.isfinite()
            position = advance(position, velocity, upper_velocity - lower_velocity, time_in_cell)
            # A particle that leaves by an upper face enters the next cell at 0, and otherwise at 1.
            exits_upper_face = (velocity > 0).gather(1, exit_axis)
            position.scatter_(1, exit_axis, (~exits_upper_face).double())
            direction = 2 * exits_upper_face - 1
            cell = cell + (moving[:, None] * direction * axis_strides[exit_axis])[:, 0]
            moving = moving & ~is_target[cell]
        times[start_cell] = torch.where(is_target[cell], elapsed, torch.inf)
        still_moving = moving.nonzero()[:, 0]
        if not len(still_moving):
            break
        start_cell, cell, position, elapsed, moving = (
            values[still_moving] for values in (start_cell, cell, position, elapsed, moving)
        )
    return times.view(member_count, cell_count)
