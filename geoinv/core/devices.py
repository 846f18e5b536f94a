"""Where the work runs: the device and the implementation."""

from typing import Any

import numpy as np
import torch

from geoinv.core.errors import InputError, one_of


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


def wants_gradient(*values: Any) -> bool:
    return torch.is_grad_enabled() and any(torch.is_tensor(v) and v.requires_grad for v in values)


def check_backend(backend: str) -> str:
    return one_of("backend", backend, ("auto", "torch"))


def uses_kernel(backend: str, device: torch.device) -> bool:
    """Whether the tuned CPU kernel stands in for the PyTorch implementation."""
    return backend == "auto" and device.type == "cpu"
