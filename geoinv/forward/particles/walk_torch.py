"""Random walks of solute particles in PyTorch, in which every particle meets one event a round.

A particle follows its advective path by Pollock's method, and jumps at random times, at a rate that
gives its cell's dispersion. A jump is accepted by the Metropolis rule, with porosity as the target
density. So a uniform concentration stays uniform across any contrast, and no gradient of the
dispersion is needed.

Time is divided into periods, in each of which the flow is constant. An event is whichever comes
first: the particle reaches a face of its cell, the period ends, or a jump is due.

Positions are in cell widths along `(z, y, x)`, and velocities in cell widths per second. A position
is held as the cell's whole `index` along each axis, and an `offset` from 0 to 1 within the cell.
Each particle has a key to a stream of random numbers, which is the same in every member (that is,
every field) of a batch.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.forward.particles.pollock_torch import advance, exit_times

# Dropping the particles that have stopped makes the host wait for a GPU, so it is done seldom.
_ROUNDS_BETWEEN_SYNCS = 8
# A jump draws four uniform numbers for its step, one to accept it, and one to time the next jump.
DRAWS_PER_JUMP = 6
# The floor of a divisor that may be 0, as a speed or a rate of jumps is in still water.
TINY = 1e-300

# The events 0, 1 and 2 are the crossing of a face along z, y and x. These are the others.
END_OF_PERIOD = 3
JUMP = 4

# The columns of `Medium.jumps`.
RATE = 0  # Of jumps, in 1/s.
STD_ALONG = 1  # The standard deviation of a jump along the flow, in the grid's unit of length.
STD_ACROSS = 2  # The same across the flow.
LOG_WEIGHT = 3  # The log of porosity × rate / the volume that the standard deviations span.
DIRECTION = 4  # The first of three, which hold the unit vector of the flow.


class Medium(NamedTuple):
    """All that a random walk needs to know of the aquifer and its flow.

    Attributes:
        lower_velocities, upper_velocities: at each cell's faces, `(member, period, cell, 3)`.
        jumps: the statistics of the jumps from each cell, `(member, period, cell, 7)`, in the
            columns named above.
        sinks: `(period, cell)`, true where particles leave the aquifer.
        period_ends: `(period,)` times in s.
        shape, spacing: of the grid, `(3,)`.
    """

    lower_velocities: Tensor
    upper_velocities: Tensor
    jumps: Tensor
    sinks: Tensor
    period_ends: Tensor
    shape: Tensor
    spacing: Tensor


def _flat_cell(index: Tensor, shape: Tensor) -> Tensor:
    """Return the flat numbers of the cells whose indices are `(particle, 3)`."""
    return (index[:, 0] * shape[1] + index[:, 1]) * shape[2] + index[:, 2]


def _try_jump(
    medium: Medium, first_row: Tensor, index: Tensor, offset: Tensor, uniforms: Tensor
) -> Tensor:
    """Return each particle's position after a jump, or NaN if the jump is rejected.

    Args:
        first_row: where the cells of the particle's member and period begin, in tables whose
            member, period and cell are flattened into one dimension.
        uniforms: `(particle, DRAWS_PER_JUMP)` random numbers.
    """
    table = medium.jumps.flatten(0, 2)
    here = table[first_row + _flat_cell(index, medium.shape)]

    # Standard normal numbers by the Box-Muller transform, and 0 along an axis of one cell.
    radii = (-2 * uniforms[:, [2, 0, 0]].log()).sqrt()
    angles = 2 * math.pi * uniforms
    phases = torch.stack([angles[:, 3].cos(), angles[:, 1].sin(), angles[:, 1].cos()], 1)
    noise = radii * phases * (medium.shape > 1)

    # Propose a step that is stretched along the flow.
    direction = here[:, DIRECTION:]
    std_along, std_across = here[:, STD_ALONG, None], here[:, STD_ACROSS, None]
    noise_along = (noise * direction).sum(1, keepdim=True)
    step = std_across * noise + (std_along - std_across) * noise_along * direction
    target = index + offset + step / medium.spacing
    on_grid = ((target >= 0) & (target < medium.shape)).all(1)

    # The Metropolis rule compares the step with the step back, under the target cell's statistics.
    there = table[first_row + _flat_cell(target.floor().long() * on_grid[:, None], medium.shape)]
    step_along = (step * there[:, DIRECTION:]).sum(1)
    across_squared = (step - step_along[:, None] * there[:, DIRECTION:]).square().sum(1)
    reverse_along = step_along / there[:, STD_ALONG]
    reverse_noise_squared = reverse_along.square() + across_squared / there[:, STD_ACROSS].square()
    noise_squared = noise.square().sum(1)
    log_acceptance = (
        there[:, LOG_WEIGHT] - here[:, LOG_WEIGHT] + (noise_squared - reverse_noise_squared) / 2
    )
    accepted = on_grid & (uniforms[:, 4].log() < log_acceptance)
    return torch.where(accepted[:, None], target, torch.nan)


def _plane_crossings(
    levels: Tensor, before: Tensor, advected: Tensor, after_jump: Tensor
) -> tuple[Tensor, Tensor]:
    """Return which planes each particle crossed in a round, and at what share of its duration.

    `levels` holds the planes' positions. The other arguments and the results are `(particle,
    plane)`: the position along each plane's axis at the start, after advection, and after any jump.
    """
    share = ((levels - before) / (advected - before)).nan_to_num(0.0)
    by_advection = (before - levels) * (advected - levels) <= 0
    by_jump = (advected - levels) * (after_jump - levels) <= 0
    return by_advection | by_jump, torch.where(by_advection, share, 1.0)


def walk_torch(
    medium: Medium, start: Tensor, keys: Tensor, planes: Tensor, *, to_the_end: bool
) -> tuple[Tensor, Tensor]:
    """Walk the same particles through every member, until they leave or the last period ends.

    Args:
        start: the positions at time 0, `(particle, 3)`.
        keys: of the particles' random numbers, `(particle,)`.
        planes: the axis and the position of each control plane, `(plane, 2)`.
        to_the_end: if False, a particle also stops once it has reached every plane.

    Returns:
        The last positions `(member, particle, 3)`, and the times of first arrival `(member,
        particle, plane)`, which are inf for a plane that was not reached.
    """
    member_count, period_count, cell_count, _ = medium.lower_velocities.shape
    particle_count = len(start)
    device = start.device
    lower_velocities = medium.lower_velocities.flatten(0, 2)
    upper_velocities = medium.upper_velocities.flatten(0, 2)
    jump_rates = medium.jumps[..., RATE].flatten(0, 2)
    plane_axes, plane_levels = planes[:, 0].long(), planes[:, 1]

    # A walker is one particle in one member. The results have a row for every walker.
    walker = torch.arange(member_count * particle_count, device=device)
    last_positions = start.repeat(member_count, 1)
    all_arrivals = last_positions.new_full((len(walker), len(planes)), torch.inf)

    # The state has a row only for each walker that has not yet been dropped.
    keys = keys.repeat(member_count)
    index = last_positions.floor().long().minimum(medium.shape - 1)
    offset = last_positions - index
    time = torch.zeros_like(last_positions[:, 0])
    period = torch.zeros_like(walker)
    # An exponential random number, which runs down at the cell's rate. At 0 a jump is due.
    jump_clock = -random.uniform(keys, 1)[:, 0].log()
    draws_used = torch.ones_like(walker)
    arrivals = all_arrivals.clone()
    moving = torch.ones_like(walker, dtype=torch.bool)

    while len(walker):
        for _ in range(_ROUNDS_BETWEEN_SYNCS):
            cell = _flat_cell(index, medium.shape)
            first_row = (walker // particle_count * period_count + period) * cell_count
            moving = moving & ~medium.sinks[period, cell]
            if not to_the_end:
                moving = moving & arrivals.isinf().any(1)

            # Find the next event. A walker that has stopped has none, and takes no time.
            lower_velocity = lower_velocities[first_row + cell]
            upper_velocity = upper_velocities[first_row + cell]
            rate = jump_rates[first_row + cell]
            times_to_faces, velocity = exit_times(lower_velocity, upper_velocity, offset)
            time_to_period_end = medium.period_ends[period] - time
            time_to_jump = jump_clock / rate.clamp_min(TINY)
            times_to_events = torch.cat(
                [times_to_faces, torch.stack([time_to_period_end, time_to_jump], 1)], dim=1
            )
            duration, event = times_to_events.min(1)
            duration = torch.where(moving, duration, 0.0)
            event = torch.where(moving, event, -1)

            # Move with the water until then, and into the next cell if a face is reached.
            before = (index + offset)[:, plane_axes]
            offset = advance(offset, velocity, upper_velocity - lower_velocity, duration[:, None])
            crossed_face = event[:, None] == torch.arange(3, device=device)
            index = index + crossed_face * velocity.sign().long()
            offset = torch.where(crossed_face, (velocity < 0).double(), offset)
            advected = (index + offset)[:, plane_axes]

            # A jump is worked out for every walker, and taken only where one is due.
            uniforms = random.uniform(random.skip(keys, draws_used), DRAWS_PER_JUMP)
            target = _try_jump(medium, first_row, index, offset, uniforms)
            jumped = (event == JUMP)[:, None] & ~target.isnan()
            index = torch.where(jumped, target.floor().long(), index)
            offset = torch.where(jumped, target - index, offset)

            # Record first arrivals at the planes.
            after_jump = (index + offset)[:, plane_axes]
            crossed_plane, share = _plane_crossings(plane_levels, before, advected, after_jump)
            crossing_time = time[:, None] + duration[:, None] * share
            is_first_arrival = crossed_plane & arrivals.isinf() & moving[:, None]
            arrivals = torch.where(is_first_arrival, crossing_time, arrivals)

            # Advance the clocks. A jump restarts its clock, even if it was rejected.
            jump_clock = torch.where(
                event == JUMP, -uniforms[:, 5].log(), (jump_clock - rate * duration).clamp_min(0)
            )
            time = time + duration
            draws_used = draws_used + DRAWS_PER_JUMP * (event == JUMP)
            moving = moving & ~((event == END_OF_PERIOD) & (period == period_count - 1))
            period = period + ((event == END_OF_PERIOD) & moving)

        last_positions[walker] = index + offset
        all_arrivals[walker] = arrivals
        still_moving = moving.nonzero()[:, 0]
        walker, keys, index, offset, arrivals = (
            values[still_moving] for values in (walker, keys, index, offset, arrivals)
        )
        time, period, jump_clock, draws_used, moving = (
            values[still_moving] for values in (time, period, jump_clock, draws_used, moving)
        )
    return (
        last_positions.view(member_count, -1, 3),
        all_arrivals.view(member_count, particle_count, -1),
    )
