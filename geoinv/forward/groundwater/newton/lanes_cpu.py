"""SIMD vectors of ensemble members, for the Numba kernels of the Newton solver.

A kernel works on one *row* of an array at a time. A row holds one number for each member, in the
*lanes* of a vector, so that one instruction serves them all. A batch has either `LANES` members,
and then its arrays are `(row, LANES)`, or one member alone, and then they are `(row,)`. Numba
compiles the same kernel for both.
"""

from typing import Any

import numba
import numpy as np
from numba.extending import overload
from torch import Tensor

from geoinv.runtime.kernels import inline
from geoinv.runtime.simd import lanes, where_less

LANES = 16  # The members of a full batch.
_load_one_lane = lanes(numba.float64, 1).load_as_stored
_load_all_lanes = lanes(numba.float64, LANES).load_as_stored


def as_rows(values: Tensor) -> np.ndarray:
    """Return a tensor `(..., member)` as rows for a kernel, sharing its memory if contiguous."""
    members = values.shape[-1]
    return values.detach().contiguous().view((-1, LANES) if members > 1 else (-1,)).numpy()


def load(array: np.ndarray, row: Any) -> Any:
    """Return one row of an array as a vector, in the array's precision. Only kernels call it."""
    raise NotImplementedError("Only kernels can call this.")


@overload(load, inline="always")
def _load(array, row):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """Give Numba the body of `load`, chosen at compile time by the array's dimensions."""
    # Numba requires this signature to match the lambda's, annotations included.
    read = _load_one_lane if array.ndim == 1 else _load_all_lanes
    return lambda array, row: read(array, row)


@inline
def minimum(a: Any, b: Any) -> Any:
    """Return the lesser of two vectors in each lane, and `a` where either is NaN."""
    return where_less(b, a, b, a)


@inline
def maximum(a: Any, b: Any) -> Any:
    """Return the greater of two vectors in each lane, and `a` where either is NaN."""
    return where_less(a, b, b, a)
