"""Vectors of members for the kernels: `LANES` of them, or one alone."""

from typing import Any

import numba
import numpy as np
from numba.extending import overload
from torch import Tensor

from geoinv.runtime.kernels import inline
from geoinv.runtime.simd import lanes, where_less

LANES = 16
_one, _many = (lanes(numba.float64, width).load_as_stored for width in (1, LANES))


def rows(values: Tensor) -> np.ndarray:
    """`(..., member)` as the kernels take it, sharing the memory if it can."""
    members = values.shape[-1]
    return values.detach().contiguous().view((-1, LANES) if members > 1 else (-1,)).numpy()


def load(array: np.ndarray, row: Any) -> Any:
    raise NotImplementedError("Only kernels can call this.")


@overload(load, inline="always")
def _load(array, row):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    # Numba requires this signature to match the lambda's, annotations included.
    read = _one if array.ndim == 1 else _many
    return lambda array, row: read(array, row)


@inline
def least(a: Any, b: Any) -> Any:
    return where_less(b, a, b, a)


@inline
def most(a: Any, b: Any) -> Any:
    return where_less(a, b, b, a)
