"""Where the work runs: the device and the implementation."""

import re
import warnings
from functools import cache
from typing import Any

import numpy as np
import torch

from geoinv.core.exceptions import GeoinvWarning, InputError, one_of

_CURE = "Free the card, install a build of PyTorch that supports it, or give device=cpu."


@cache
def _fault(name: str) -> str | None:
    """Why a GPU cannot compute. PyTorch also lists cards that its build has no kernels for."""
    try:
        (torch.ones(2, device=name) + 1).sum().item()
    except RuntimeError as error:
        return str(error).strip().partition("\n")[0].rstrip(".") or type(error).__name__
    return None


@cache
def _warn_of_fallback(fault: str) -> None:
    message = f"The GPU cannot run PyTorch ({fault}), so the CPU is used. {_CURE}"
    warnings.warn(message, GeoinvWarning, stacklevel=3)


def check_device_name(device: torch.device | str) -> None:
    """Whatever this machine has."""
    if not re.fullmatch(r"auto|(cpu|cuda)(:[0-9]+)?", str(device)):
        raise InputError(f"device must be auto, cpu, cuda or cuda:N, not {device!r}.")


def resolve_device(device: torch.device | str) -> torch.device:
    """`auto` is CUDA where that works, and the CPU otherwise."""
    check_device_name(device)
    if device == "auto":
        found = torch.cuda.is_available()
        if fault := found and _fault("cuda"):
            _warn_of_fallback(fault)
        return torch.device("cuda" if found and not fault else "cpu")
    kind, _, index = str(device).partition(":")
    if kind == "cuda" and int(index or 0) >= torch.cuda.device_count():
        raise InputError(f"device={device}: PyTorch finds no such GPU. Use device=cpu.")
    if fault := kind == "cuda" and _fault(str(device)):
        raise InputError(f"device={device} cannot run PyTorch ({fault}). {_CURE}")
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
