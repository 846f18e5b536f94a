"""Splitting an ensemble's members into batches that fit the memory, on threads where that pays."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import torch

from geoinv.core.memory import is_out_of_memory, memory_limits
from geoinv.runtime.first_release import with_current_priors

Result = TypeVar("Result")

# The most that one batch may take of a GPU's memory, and of what the process may use of the host's.
_SHARE_OF_A_GPU = 1 / 4
_SHARE_OF_THE_HOST = 1 / 8


def total_memory(device: torch.device) -> int:
    """Return the bytes of the device's memory that this process may have, in use or free."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    return memory_limits()[0].size


def _room(device: torch.device, on_cpu: float) -> float:
    """Return how many bytes one batch may take. `on_cpu` is a further limit for the CPU."""
    if device.type == "cuda":
        return _SHARE_OF_A_GPU * total_memory(device)
    return min(on_cpu, _SHARE_OF_THE_HOST * total_memory(device))


def batch_size(device: torch.device, bytes_each: int, *, on_cpu: float = 2**31) -> int:
    """Return how many members to take at once, if each needs `bytes_each` bytes.

    On the CPU, a batch takes at most `on_cpu` bytes. The size goes by all the memory and not by
    what is free, so that a run splits the same way each time.
    """
    return max(1, int(_room(device, on_cpu) // bytes_each))


def _run_in_sequence(work: Callable[[slice], Result], count: int, size: int) -> list[Result]:
    """Run the batches one after another, and halve their size whenever the memory runs out."""
    results = []
    start = 0
    while start < count:
        stop = min(start + size, count)
        try:
            results.append(work(slice(start, stop)))
            start = stop
        except (RuntimeError, MemoryError) as error:
            if stop - start == 1 or not is_out_of_memory(error):
                raise
            size = (stop - start) // 2
    return results


def in_batches(
    work: Callable[[slice], Result], count: int, size: int, *, threaded: bool, bytes_each: int = 1
) -> list[Result]:
    """Call `work` on consecutive slices of `range(count)`, and return the results in order.

    A slice that runs out of memory is tried again in halves, and so are those after it.

    Args:
        size: the most members in one slice.
        threaded: whether slices may run side by side, on as many threads as PyTorch is set to
            use. The threads get the caller's choice of priors, but not its open cluster.
        bytes_each: the memory that one slice needs. Fewer threads work if that many slices would
            take more than a third of the memory that the process may use.
    """
    threads = torch.get_num_threads()
    if not threaded or threads == 1 or count <= size:
        return _run_in_sequence(work, count, size)
    # Each worker has a core to itself; torch's own threads would only fight them for it.
    torch.set_num_threads(1)
    batches_that_fit = max(1, memory_limits()[0].size // 3 // bytes_each)
    pool = ThreadPoolExecutor(min(threads, batches_that_fit))
    try:
        batches = (slice(start, min(start + size, count)) for start in range(0, count, size))
        return list(pool.map(with_current_priors(work), batches))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
