"""Random walks as a CPU kernel; `walk_torch` is the definition."""

import math

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.particles.pollock_cpu import advance, exit_time
from geoinv.forward.particles.walk_torch import NUMBERS_PER_JUMP, STILL, Medium
from geoinv.runtime.batches import in_batches
from geoinv.runtime.kernels import inline, kernel

Array = np.ndarray


@inline
def _uniform(key: int, position: int) -> float:
    """The same numbers as `core.random.uniform`."""
    state = np.uint64(key) + np.uint64(position + 1) * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (float((state ^ (state >> np.uint64(31))) & np.uint64(2**52 - 1)) + 0.5) / 2.0**52


@kernel()
def _walk(
    medium: tuple[Array, ...], start: Array, keys: Array, planes: Array, to_the_end: bool
) -> tuple[Array, Array]:
    low, high, jumps, sinks, ends, shape, spacing = medium
    last, arrivals = np.empty_like(start), np.full((len(start), len(planes)), np.inf)
    index, before, carried = np.empty(3, np.int64), np.empty(3), np.empty(3)
    inside, velocity, noise, step = np.empty(3), np.empty(3), np.zeros(3), np.empty(3)
    for row, key in enumerate(keys):
        for axis in range(3):
            index[axis] = min(int(start[row, axis]), shape[axis] - 1)
            inside[axis] = start[row, axis] - index[axis]
        now, period, count, clock, waiting = 0.0, 0, 1, -math.log(_uniform(key, 0)), len(planes)
        while period < len(ends) and (waiting or to_the_end):
            cell = (index[0] * shape[1] + index[1]) * shape[2] + index[2]
            if sinks[period, cell]:
                break
            rate = jumps[period, cell, 0]
            wait, event = ends[period] - now, 3
            if clock / max(rate, STILL) < wait:
                wait, event = clock / max(rate, STILL), 4
            for axis in range(3):
                faces = low[period, cell, axis], high[period, cell, axis]
                velocity[axis] = faces[0] + (faces[1] - faces[0]) * inside[axis]
                # The logarithm is slow, and most faces are out of reach at any speed in the cell.
                gap = abs((velocity[axis] > 0) - inside[axis])
                if gap <= wait * max(abs(faces[0]), abs(faces[1])):
                    crossing = exit_time(*faces, inside[axis], velocity[axis])
                    if crossing < wait:
                        wait, event = crossing, axis
            for axis in range(3):
                before[axis] = index[axis] + inside[axis]
                if axis == event:
                    index[axis] += 1 if velocity[axis] > 0 else -1
                    inside[axis] = velocity[axis] < 0
                elif velocity[axis]:
                    gradient = high[period, cell, axis] - low[period, cell, axis]
                    inside[axis] = advance(inside[axis], velocity[axis], gradient, wait)
                carried[axis] = index[axis] + inside[axis]
            clock = max(clock - rate * wait, 0.0)
            if event == 4:
                size = math.sqrt(-2 * math.log(_uniform(key, count)))
                turn = 2 * math.pi * _uniform(key, count + 1)
                noise[2], noise[1] = size * math.cos(turn), size * math.sin(turn)
                if shape[0] > 1:
                    size = math.sqrt(-2 * math.log(_uniform(key, count + 2)))
                    noise[0] = size * math.cos(2 * math.pi * _uniform(key, count + 3))
                along, forth, other, on_grid = 0.0, 0.0, 0, True
                for axis in range(3):
                    noise[axis] *= shape[axis] > 1
                    along += noise[axis] * jumps[period, cell, 4 + axis]
                    forth += noise[axis] ** 2
                long, short = jumps[period, cell, 1], jumps[period, cell, 2]
                for axis in range(3):
                    step[axis] = (
                        short * noise[axis] + (long - short) * along * jumps[period, cell, 4 + axis]
                    )
                    target = carried[axis] + step[axis] / spacing[axis]
                    on_grid &= 0 <= target < shape[axis]
                    other = other * shape[axis] + int(target)
                if on_grid and other != cell:
                    along, across = 0.0, 0.0
                    for axis in range(3):
                        along += step[axis] * jumps[period, other, 4 + axis]
                    for axis in range(3):
                        across += (step[axis] - along * jumps[period, other, 4 + axis]) ** 2
                    back = (along / jumps[period, other, 1]) ** 2 + across / jumps[
                        period, other, 2
                    ] ** 2
                    ratio = jumps[period, other, 3] - jumps[period, cell, 3] + (forth - back) / 2
                    on_grid = ratio >= 0 or math.log(_uniform(key, count + 4)) < ratio
                for axis in range(3 * on_grid):
                    target = carried[axis] + step[axis] / spacing[axis]
                    index[axis] = int(target)
                    inside[axis] = target - index[axis]
                clock, count = -math.log(_uniform(key, count + 5)), count + NUMBERS_PER_JUMP
            for plane in range(len(planes)):
                if arrivals[row, plane] == np.inf:
                    axis, level = int(planes[plane, 0]), planes[plane, 1]
                    behind, ahead = level - before[axis], carried[axis] - level
                    if behind * ahead >= 0:
                        arrivals[row, plane] = now + wait * (behind and behind / (behind + ahead))
                    elif ahead * (index[axis] + inside[axis] - level) <= 0:
                        arrivals[row, plane] = now + wait
                    waiting -= arrivals[row, plane] < np.inf
            now, period = now + wait, period + (event == 3)
        for axis in range(3):
            last[row, axis] = index[axis] + inside[axis]
    return last, arrivals


def walk_cpu(
    medium: Medium, start: Tensor, keys: Tensor, planes: Tensor, *, to_the_end: bool
) -> tuple[Tensor, Tensor]:
    def work(part: slice) -> tuple[Array, Array]:
        own = [*(each[part.start] for each in medium[:3]), *medium[3:], start, keys, planes]
        *arrays, first, key, crossings = (each.contiguous().numpy() for each in own)
        return _walk(tuple(arrays), first, key, crossings, to_the_end)

    last, arrivals = zip(*in_batches(work, len(medium.low), 1, threaded=True), strict=True)
    return torch.from_numpy(np.stack(last)), torch.from_numpy(np.stack(arrivals))
