"""The cells on either side of the faces of a rectangular grid."""

from torch import Tensor


def sides(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """Return views of the cells before and after each inner face along an axis.

    Both are one shorter than `values` along that axis, and `before - after` is each face's drop.
    """
    count = values.shape[axis] - 1
    return values.narrow(axis, 0, count), values.narrow(axis, 1, count)
