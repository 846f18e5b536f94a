"""Pollock tracking as a CPU kernel; `pollock_torch` is the definition."""

import math

import numpy as np
import torch
from torch import Tensor

from geoinv.runtime.batches import in_batches
from geoinv.runtime.kernels import kernel


@kernel()
def exit_time(start: float, end: float, position: float, speed: float) -> float:
    if not ((speed > 0 and end > 0) or (speed < 0 and start < 0)):
        return np.inf
    linear = ((speed > 0) - position) / speed
    curve = max((end - start) * linear, -1 + 1e-16)
    return linear * (math.log1p(curve) / curve if curve else 1.0)


@kernel()
def advance(position: float, speed: float, gradient: float, wait: float) -> float:
    growth = min(gradient * wait, 700.0)
    moved = speed * wait * (math.expm1(growth) / growth if growth else 1.0)
    return min(max(position + moved, 0.0), 1.0)


@kernel()
def _track(
    flows: np.ndarray,
    pores: np.ndarray,
    target: np.ndarray,
    strides: tuple[int, int, int],
    horizon: float,
) -> np.ndarray:
    times = np.full(len(pores), np.inf)
    position, velocity, gradient = np.empty(3), np.empty(3), np.empty(3)
    for origin in range(len(pores)):
        cell, elapsed = origin, 0.0
        position[:] = 0.5
        for _ in range(len(pores)):
            if target[cell]:
                times[origin] = elapsed
                break
            wait, exit_axis = np.inf, -1
            for axis in range(3):
                # Before the first cell of a line lies the last of another, whose face is closed.
                start = flows[axis, cell - strides[axis]] / pores[cell]
                end = flows[axis, cell] / pores[cell]
                gradient[axis] = end - start
                velocity[axis] = start + gradient[axis] * position[axis]
                crossing = exit_time(start, end, position[axis], velocity[axis])
                if crossing < wait:
                    wait, exit_axis = crossing, axis
            elapsed += wait
            if exit_axis < 0 or elapsed > horizon:
                break
            for axis in range(3):
                if axis != exit_axis and velocity[axis]:
                    position[axis] = advance(position[axis], velocity[axis], gradient[axis], wait)
            ahead = velocity[exit_axis] > 0
            position[exit_axis] = 0.0 if ahead else 1.0
            cell += strides[exit_axis] if ahead else -strides[exit_axis]
    return times


def track_cpu(
    flows: Tensor, pores: Tensor, target: Tensor, strides: tuple[int, ...], horizon: float
) -> Tensor:
    def work(part: slice) -> Tensor:
        arrays = (t.contiguous().numpy() for t in (flows[part.start], pores[part.start], target))
        return torch.from_numpy(_track(*arrays, strides, float(horizon)))

    return torch.stack(in_batches(work, len(flows), 1, threaded=True))
