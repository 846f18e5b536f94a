"""Random walks of solute particles as a compiled CPU kernel, which follows one at a time.

`walk_torch` is the definition, and this module must give the same walks from the same keys.

A particle moves with the water by Pollock's method, from one event to the next: it reaches a face
of its cell, a period of constant flow ends, or a random jump is due. The jumps give the dispersion.
Each is accepted by the Metropolis rule, so that a uniform concentration stays uniform.

Positions are in cell widths along `(z, y, x)`. A position is held as the cell's whole `index` along
each axis, and an `offset` from 0 to 1 within the cell.
"""

import math

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.particles.pollock_cpu import advance, exit_time
from geoinv.forward.particles.walk_torch import (
    DIRECTION,
    DRAWS_PER_JUMP,
    END_OF_PERIOD,
    JUMP,
    LOG_WEIGHT,
    RATE,
    STD_ACROSS,
    STD_ALONG,
    TINY,
    Medium,
)
from geoinv.runtime.batches import in_batches
from geoinv.runtime.kernels import inline, kernel

Array = np.ndarray


@inline
def _uniform(key: int, position: int) -> float:
    """Return the uniform random number at a position in a key's stream, by SplitMix64.

    These are the same numbers as those of `core.random.uniform`.
    """
    state = np.uint64(key) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((state ^ (state >> np.uint64(31))) & np.uint64(2**52 - 1)) + 0.5) / 2.0**52


@kernel()
def _walk_member(
    medium: tuple[Array, ...], start: Array, keys: Array, planes: Array, to_the_end: bool
) -> tuple[Array, Array]:
    """Return the last positions `(particle, 3)` and arrivals `(particle, plane)` in one member.

    `medium` holds the fields of a `Medium`, without the dimension of the members. Its table `jumps`
    is `(period, cell, column)`. The other arguments are as in `walk_cpu`.
    """
    lower_velocities, upper_velocities, jumps, sinks, period_ends, shape, spacing = medium
    last_positions = np.empty_like(start)
    arrivals = np.full((len(start), len(planes)), np.inf)
    index = np.empty(3, np.int64)
    offset = np.empty(3)
    before = np.empty(3)  # The position after the last event.
    advected = np.empty(3)  # The position at this event, before any jump.
    velocity = np.empty(3)
    noise = np.zeros(3)
    step = np.empty(3)
    for particle, key in enumerate(keys):
        for axis in range(3):
            index[axis] = min(int(start[particle, axis]), shape[axis] - 1)
            offset[axis] = start[particle, axis] - index[axis]
        time = 0.0
        period = 0
        # An exponential random number, which runs down at the cell's rate. At 0 a jump is due.
        jump_clock = -math.log(_uniform(key, 0))
        draws_used = 1
        planes_left = len(planes)
        while period < len(period_ends) and (planes_left or to_the_end):
            cell = (index[0] * shape[1] + index[1]) * shape[2] + index[2]
            if sinks[period, cell]:
                break

            # Find the next event. That of reaching a face is numbered by its axis.
            rate = jumps[period, cell, RATE]
            duration, event = period_ends[period] - time, END_OF_PERIOD
            if jump_clock / max(rate, TINY) < duration:
                duration, event = jump_clock / max(rate, TINY), JUMP
            for axis in range(3):
                lower = lower_velocities[period, cell, axis]
                upper = upper_velocities[period, cell, axis]
                velocity[axis] = lower + (upper - lower) * offset[axis]
                # The logarithm is slow, and most faces are out of reach at any speed in the cell.
                distance_to_face = abs((velocity[axis] > 0) - offset[axis])
                if distance_to_face <= duration * max(abs(lower), abs(upper)):
                    time_to_face = exit_time(lower, upper, offset[axis], velocity[axis])
                    if time_to_face < duration:
                        duration, event = time_to_face, axis

            # Move with the water until then, and into the next cell if a face is reached.
            for axis in range(3):
                before[axis] = index[axis] + offset[axis]
                if axis == event:
                    index[axis] += 1 if velocity[axis] > 0 else -1
                    offset[axis] = velocity[axis] < 0
                elif velocity[axis]:
                    gradient = (
                        upper_velocities[period, cell, axis] - lower_velocities[period, cell, axis]
                    )
                    offset[axis] = advance(offset[axis], velocity[axis], gradient, duration)
                advected[axis] = index[axis] + offset[axis]
            jump_clock = max(jump_clock - rate * duration, 0.0)

            if event == JUMP:
                # Standard normal numbers by the Box-Muller transform.
                radius = math.sqrt(-2 * math.log(_uniform(key, draws_used)))
                angle = 2 * math.pi * _uniform(key, draws_used + 1)
                noise[2], noise[1] = radius * math.cos(angle), radius * math.sin(angle)
                if shape[0] > 1:
                    radius = math.sqrt(-2 * math.log(_uniform(key, draws_used + 2)))
                    noise[0] = radius * math.cos(2 * math.pi * _uniform(key, draws_used + 3))
                noise_along = 0.0
                noise_squared = 0.0
                for axis in range(3):
                    noise[axis] *= shape[axis] > 1  # Nothing jumps along an axis of one cell.
                    noise_along += noise[axis] * jumps[period, cell, DIRECTION + axis]
                    noise_squared += noise[axis] ** 2

                # Propose a step that is stretched along the flow. One off the grid is rejected.
                std_along = jumps[period, cell, STD_ALONG]
                std_across = jumps[period, cell, STD_ACROSS]
                target_cell = 0
                accepted = True
                for axis in range(3):
                    direction = jumps[period, cell, DIRECTION + axis]
                    step[axis] = (
                        std_across * noise[axis]
                        + (std_along - std_across) * noise_along * direction
                    )
                    target = advected[axis] + step[axis] / spacing[axis]
                    accepted &= 0 <= target < shape[axis]
                    target_cell = target_cell * shape[axis] + int(target)

                # The Metropolis rule compares the step with the step back, under the target
                # cell's statistics. Within one cell the two are equally likely.
                if accepted and target_cell != cell:
                    step_along = 0.0
                    across_squared = 0.0
                    for axis in range(3):
                        step_along += step[axis] * jumps[period, target_cell, DIRECTION + axis]
                    for axis in range(3):
                        direction = jumps[period, target_cell, DIRECTION + axis]
                        across_squared += (step[axis] - step_along * direction) ** 2
                    reverse_along = step_along / jumps[period, target_cell, STD_ALONG]
                    target_std_across = jumps[period, target_cell, STD_ACROSS]
                    reverse_noise_squared = reverse_along**2 + across_squared / target_std_across**2
                    log_acceptance = (
                        jumps[period, target_cell, LOG_WEIGHT]
                        - jumps[period, cell, LOG_WEIGHT]
                        + (noise_squared - reverse_noise_squared) / 2
                    )
                    accepted = (
                        log_acceptance >= 0
                        or math.log(_uniform(key, draws_used + 4)) < log_acceptance
                    )
                if accepted:
                    for axis in range(3):
                        target = advected[axis] + step[axis] / spacing[axis]
                        index[axis] = int(target)
                        offset[axis] = target - index[axis]
                jump_clock = -math.log(_uniform(key, draws_used + 5))
                draws_used += DRAWS_PER_JUMP

            # Record first arrivals at the planes.
            for plane in range(len(planes)):
                if arrivals[particle, plane] == np.inf:
                    axis, level = int(planes[plane, 0]), planes[plane, 1]
                    to_plane = level - before[axis]
                    past_plane = advected[axis] - level
                    if to_plane * past_plane >= 0:  # The water carried it across.
                        share = to_plane / (to_plane + past_plane) if to_plane else 0.0
                        arrivals[particle, plane] = time + duration * share
                    elif past_plane * (index[axis] + offset[axis] - level) <= 0:  # It jumped.
                        arrivals[particle, plane] = time + duration
                    if arrivals[particle, plane] < np.inf:
                        planes_left -= 1
            time += duration
            if event == END_OF_PERIOD:
                period += 1
        for axis in range(3):
            last_positions[particle, axis] = index[axis] + offset[axis]
    return last_positions, arrivals


def _as_array(tensor: Tensor) -> Array:
    return tensor.contiguous().numpy()


def walk_cpu(
    medium: Medium, start: Tensor, keys: Tensor, planes: Tensor, *, to_the_end: bool
) -> tuple[Tensor, Tensor]:
    """Walk the same particles through every member of a batch, with the members on threads.

    A particle stops when it leaves the aquifer, or when the last period ends.

    Args:
        medium: the velocities, the statistics of the jumps and the sinks, by period and cell.
        start: the positions at time 0, `(particle, 3)`.
        keys: of the particles' random numbers, `(particle,)`.
        planes: the axis and the position of each control plane, `(plane, 2)`.
        to_the_end: if False, a particle also stops once it has reached every plane.

    Returns:
        The last positions `(member, particle, 3)`, and the times of first arrival `(member,
        particle, plane)`, which are inf for a plane that was not reached.
    """

    def walk_one(members: slice) -> tuple[Array, Array]:
        member = members.start
        member_medium = medium._replace(
            lower_velocities=medium.lower_velocities[member],
            upper_velocities=medium.upper_velocities[member],
            jumps=medium.jumps[member],
        )
        arrays = tuple(_as_array(tensor) for tensor in member_medium)
        return _walk_member(
            arrays, _as_array(start), _as_array(keys), _as_array(planes), to_the_end
        )

    by_member = in_batches(walk_one, len(medium.jumps), 1, threaded=True)
    last_positions, arrivals = zip(*by_member, strict=True)
    return torch.from_numpy(np.stack(last_positions)), torch.from_numpy(np.stack(arrivals))
