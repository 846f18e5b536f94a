"""Pollock's particle tracking as a compiled CPU kernel, which follows one particle at a time.

Within a cell, the velocity along each axis varies linearly between the two faces, so a particle's
path and its time of exit have closed forms. A position runs from 0 at the cell's lower face to 1 at
its upper face, and velocities are in cell widths per second.

`pollock_torch` is the definition, and this module must give the same travel times.
"""

import math

import numpy as np
import torch
from torch import Tensor

from geoinv.runtime.batches import in_batches
from geoinv.runtime.kernels import kernel


@kernel()
def exit_time(
    lower_velocity: float, upper_velocity: float, position: float, velocity: float
) -> float:
    """Return the time in which a particle reaches a face along one axis, or inf if it never does.

    The first two velocities are those at the faces, and `velocity` is that at `position`.
    """
    if not ((velocity > 0 and upper_velocity > 0) or (velocity < 0 and lower_velocity < 0)):
        return np.inf
    # The face ahead is at 1 if the velocity is positive, and otherwise at 0.
    time_at_constant_speed = ((velocity > 0) - position) / velocity
    # The relative change of the velocity on the way, kept above -1 for the logarithm.
    change = max((upper_velocity - lower_velocity) * time_at_constant_speed, -1 + 1e-16)
    return time_at_constant_speed * (math.log1p(change) / change if change else 1.0)


@kernel()
def advance(position: float, velocity: float, gradient: float, duration: float) -> float:
    """Return the position along one axis after `duration`, kept within the cell.

    `gradient` is the velocity at the upper face less that at the lower.
    """
    exponent = min(gradient * duration, 700.0)  # Much more would overflow.
    distance = velocity * duration * (math.expm1(exponent) / exponent if exponent else 1.0)
    return min(max(position + distance, 0.0), 1.0)


@kernel()
def _track_member(
    flows: np.ndarray,
    pore_volumes: np.ndarray,
    is_target: np.ndarray,
    strides: tuple[int, int, int],
    max_time: float,
) -> np.ndarray:
    """Return the travel times `(cell,)` in one flow field. The arguments are as in `track_cpu`."""
    times = np.full(len(pore_volumes), np.inf)
    position, velocity, gradient = np.empty(3), np.empty(3), np.empty(3)
    for start_cell in range(len(pore_volumes)):
        cell = start_cell
        elapsed = 0.0
        position[:] = 0.5
        # Flow runs down the gradient of head, so no particle visits a cell twice.
        for _ in range(len(pore_volumes)):
            if is_target[cell]:
                times[start_cell] = elapsed
                break

            # Find the face that the particle reaches first.
            time_in_cell = np.inf
            exit_axis = -1
            for axis in range(3):
                # Before the first cell of a line lies the last of another, whose face is closed.
                lower_velocity = flows[axis, cell - strides[axis]] / pore_volumes[cell]
                upper_velocity = flows[axis, cell] / pore_volumes[cell]
                gradient[axis] = upper_velocity - lower_velocity
                velocity[axis] = lower_velocity + gradient[axis] * position[axis]
                time_to_face = exit_time(
                    lower_velocity, upper_velocity, position[axis], velocity[axis]
                )
                if time_to_face < time_in_cell:
                    time_in_cell, exit_axis = time_to_face, axis
            elapsed += time_in_cell
            if exit_axis < 0 or elapsed > max_time:
                break

            # Move it to that face, and into the next cell.
            for axis in range(3):
                if axis != exit_axis and velocity[axis]:
                    position[axis] = advance(
                        position[axis], velocity[axis], gradient[axis], time_in_cell
                    )
            exits_upper_face = velocity[exit_axis] > 0
            position[exit_axis] = 0.0 if exits_upper_face else 1.0
            cell += strides[exit_axis] if exits_upper_face else -strides[exit_axis]
    return times


def track_cpu(
    flows: Tensor,
    pore_volumes: Tensor,
    is_target: Tensor,
    strides: tuple[int, ...],
    max_time: float,
) -> Tensor:
    """Return the travel time from each cell's centre into a target cell, `(member, cell)` in s.

    It is inf where no target is reached within `max_time`. The members of the batch run on threads.

    Args:
        flows: through each cell's upper faces along z, y and x, `(member, 3, cell)` in m³/s.
        pore_volumes: `(member, cell)` in m³.
        is_target: bool `(cell,)`.
        strides: the step in a cell's flat index to its neighbour along z, y and x.
    """

    def track_one(members: slice) -> Tensor:
        member = members.start
        tensors = (flows[member], pore_volumes[member], is_target)
        arrays = (tensor.contiguous().numpy() for tensor in tensors)
        return torch.from_numpy(_track_member(*arrays, strides, float(max_time)))

    return torch.stack(in_batches(track_one, len(flows), 1, threaded=True))
