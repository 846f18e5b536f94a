"""Compiling the CPU kernels, and keeping them between runs."""

import warnings
from collections.abc import Callable
from functools import cache
from typing import Any

import numba

from geoinv.core.exceptions import GeoinvWarning

inline = numba.njit(inline="always", error_model="numpy")


@cache
def _warn_of_no_cache() -> None:
    warnings.warn(
        "Neither geoinv's folder nor your cache folder can be written, so every run compiles the "
        "CPU kernels again. Set NUMBA_CACHE_DIR to a folder that can.",
        GeoinvWarning,
        stacklevel=1,
    )


def kernel(*, allocates: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Numba caches it beside its source or, if that is read-only, in the user's cache folder.

    One that `allocates` no arrays is spared their reference counting.
    """
    options = {"nogil": True, "error_model": "numpy", "_nrt": allocates}

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:
            _warn_of_no_cache()
            return numba.njit(function, **options)

    return compiled
