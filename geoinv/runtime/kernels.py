"""Decorators that compile the CPU kernels with Numba, and keep them between runs.

A kernel is a compiled loop that stands in for PyTorch code on the CPU. It releases Python's global
lock, so several can run on threads, and it divides by zero as NumPy does, without raising.
"""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from geoinv.core.exceptions import Notice

# Decorates a helper of a kernel, whose body is compiled into each of its callers.
inline = numba.njit(inline="always", error_model="numpy")


@cache
def _warn_of_no_cache() -> None:
    """Warn, once in a process, that the compiled kernels cannot be stored."""
    warnings.warn(
        "Neither geoinv's folder nor your cache folder can be written, so every run compiles the "
        "CPU kernels again. Set NUMBA_CACHE_DIR to a folder that can.",
        Notice,
        stacklevel=1,
    )


def kernel(*, allocates: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that compiles a function as a kernel.

    Numba caches the machine code beside the source or, if that is read-only, in the user's cache
    folder.

    Args:
        allocates: whether the kernel creates arrays. One that does not is spared their reference
            counting.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates}

    def compile_kernel(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:
            _warn_of_no_cache()
            return numba.njit(function, **options)

    return compile_kernel
