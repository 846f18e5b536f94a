"""Choosing where the work runs: the device (CPU or GPU) and the backend.

Every computation has a PyTorch implementation, which runs on any device. With the backend `auto`,
a compiled kernel stands in for it on the CPU where there is one; `torch` turns the kernels off.
"""

import re
import warnings
from functools import cache
from typing import Any

import numpy as np
import torch

from geoinv.core.exceptions import InputError, Notice, one_of

_CURE = "Free the card, install a build of PyTorch that supports it, or give device=cpu."


@cache
def _gpu_fault(name: str) -> str | None:
    """Return why the named GPU cannot compute, or None if it can.

    It tries a small sum, because PyTorch also lists cards that its build has no kernels for.
    """
    try:
        (torch.ones(2, device=name) + 1).sum().item()
    except RuntimeError as error:
        first_line = str(error).strip().partition("\n")[0]
        return first_line.rstrip(".") or type(error).__name__
    return None


@cache
def _warn_of_fallback(fault: str) -> None:
    """Warn, once for each fault, that the CPU is used in place of the GPU."""
    message = f"The GPU cannot run PyTorch ({fault}), so the CPU is used. {_CURE}"
    warnings.warn(message, Notice, stacklevel=3)


def check_device_name(device: torch.device | str) -> None:
    """Refuse a malformed device name, without asking whether this machine has the device."""
    if not re.fullmatch(r"auto|(cpu|cuda)(:[0-9]+)?", str(device)):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.")


def resolve_device(device: torch.device | str) -> torch.device:
    """Return the device to compute on, and refuse a GPU that is absent or does not work.

    `auto` is CUDA where that works, and the CPU otherwise.
    """
    check_device_name(device)
    if device == "auto":
        if not torch.cuda.is_available():
            return torch.device("cpu")
        if fault := _gpu_fault("cuda"):
            _warn_of_fallback(fault)
            return torch.device("cpu")
        return torch.device("cuda")
    kind, _, index = str(device).partition(":")
    if kind == "cuda":
        if int(index or 0) >= torch.cuda.device_count():
            raise InputError(f"device={device}: PyTorch finds no such GPU. Use device=cpu.")
        if fault := _gpu_fault(str(device)):
            raise InputError(f"device={device} cannot run PyTorch ({fault}). {_CURE}")
    return torch.device(device)


def as_tensor(values: Any, device: torch.device | None = None) -> torch.Tensor:
    """Return the values as a tensor, on `device` if one is given.

    It also takes what PyTorch refuses: xarray objects, and flipped or read-only arrays.
    """
    if not torch.is_tensor(values):
        values = torch.from_numpy(np.require(np.asarray(values), requirements=["C", "W"]))
    return values if device is None else values.to(device)


def wants_gradient(*values: Any) -> bool:
    """Return whether autograd would record a computation on any of the values."""
    return torch.is_grad_enabled() and any(
        torch.is_tensor(value) and value.requires_grad for value in values
    )


def check_backend(backend: str) -> str:
    """Return the backend's name, and refuse an unknown one."""
    return one_of("backend", backend, ("auto", "torch"))


def uses_kernel(backend: str, device: torch.device) -> bool:
    """Return whether the compiled CPU kernel stands in for the PyTorch implementation."""
    return backend == "auto" and device.type == "cpu"
