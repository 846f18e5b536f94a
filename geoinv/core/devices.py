"""Where the work runs: the device, the implementation, and CPU threads."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import torch

from geoinv.core.errors import InputError, one_of

Result = TypeVar("Result")


def resolve_device(device: torch.device | str) -> torch.device:
    """`auto` is CUDA when present, and the CPU otherwise."""
    if device == "auto":
        return torch.device("cuda" if torch.cuda.is_available() else "cpu")
    kind, _, index = str(device).partition(":")
    if kind not in ("cpu", "cuda") or (index and not index.isdigit()):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={device}: PyTorch finds no such GPU. Use device=cpu.")
    return torch.device(device)


def as_tensor(values: Any, device: torch.device | None = None) -> torch.Tensor:
    """Also from what torch refuses: xarray objects, and flipped or read-only arrays."""
    if not torch.is_tensor(values):
        values = torch.from_numpy(np.require(np.asarray(values), requirements=["C", "W"]))
    return values if device is None else values.to(device)


def check_backend(backend: str) -> str:
    return one_of("backend", backend, ("auto", "torch"))


def uses_kernel(backend: str, device: torch.device) -> bool:
    """Whether the tuned CPU kernel stands in for the PyTorch implementation."""
    return backend == "auto" and device.type == "cpu"


def in_batches(
    work: Callable[[slice], Result], count: int, size: int, *, threaded: bool
) -> list[Result]:
    """`work` on consecutive slices of `range(count)`, on torch's count of threads if `threaded`."""
    batches = [slice(start, min(start + size, count)) for start in range(0, count, size)]
    threads = torch.get_num_threads()
    if not threaded or threads == 1 or len(batches) == 1:
        return [work(batch) for batch in batches]
    # Each worker has a core to itself; torch's own threads would only fight them for it.
    torch.set_num_threads(1)
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(work, batches))
    finally:
        pool.shutdown(cancel_futures=True)
        torch.set_num_threads(threads)
