"""Members in batches that fit the memory, on several threads where that pays."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import psutil
import torch

from geoinv.runtime.first_release import with_current_priors

Result = TypeVar("Result")
_SHARE_OF_A_GPU, _SHARE_OF_THE_HOST = 1 / 4, 1 / 8
_HOST_BYTES = psutil.virtual_memory().total


def total_memory(device: torch.device) -> int:
    """In bytes."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return _HOST_BYTES


def _room(device: torch.device, on_cpu: float) -> float:
    if device.type == "cuda":
        return _SHARE_OF_A_GPU * total_memory(device)
    return min(on_cpu, _SHARE_OF_THE_HOST * _HOST_BYTES)


def batch_size(device: torch.device, bytes_each: int, *, on_cpu: float = 2**31) -> int:
    """How many members to take at once; on the CPU, at most `on_cpu` bytes of them.

    It goes by all the memory and not by what is free, so that a run splits the same way each time.
    """
    return max(1, int(_room(device, on_cpu) // bytes_each))


def _halving(work: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    results, start = [], 0
    while start < count:
        stop = min(start + size, count)
        try:
            results.append(work(slice(start, stop)))
            start = stop
        except torch.OutOfMemoryError:
            if stop - start == 1:
                raise
            size = (stop - start) // 2
    return results


def in_batches(
    work: Callable[[slice], Result], count: int, size: int, *, threaded: bool, bytes_each: int = 1
) -> list[Result]:
    """`work` on consecutive slices of `range(count)`, on torch's count of threads if `threaded`.

    Fewer threads work if that many slices of `bytes_each` would crowd the memory.
    A slice that runs a GPU out of memory is tried again in halves, and so are those after it.
    """
    threads = torch.get_num_threads()
    if not threaded or threads == 1 or count <= size:
        return _halving(work, count, size)
    # Each worker has a core to itself; torch's own threads would only fight them for it.
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(min(threads, max(1, _HOST_BYTES // 3 // bytes_each)))
    try:
        batches = (slice(start, min(start + size, count)) for start in range(0, count, size))
        return list(pool.map(with_current_priors(work), batches))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
