"""The cells on either side of the faces of a rectangular grid."""

from torch import Tensor


def sides(values: Tensor, axis: int) -> tuple[Tensor, Tensor]:
    """The cells before and after each inner face along an axis."""
    count = values.shape[axis] - 1
    return values.narrow(axis, 0, count), values.narrow(axis, 1, count)
