"""Advection and diffusion through the faces between cells, for finite-volume balances.

Each face lies between a cell before it and a cell after it, and a positive flow runs from the
first to the second. Tensors have the members of the batch as their last dimension.
"""

from torch import Tensor


def exchanges(flows: Tensor, conductances: Tensor) -> tuple[Tensor, Tensor]:
    """Return the coefficients `(forward, backward)` of the flux through each face.

    The flux is `forward × the value before the face − backward × the value after it`.

    This is the hybrid scheme. Differences are central up to a cell Péclet number of 2, where
    diffusion keeps them free of oscillations, and upwind beyond it.

    Args:
        flows: the advective flows `(face, member)`.
        conductances: the diffusive conductances, in the same shape and unit.
    """
    # Upwinding itself diffuses as much as a conductance of half the flow.
    remaining_diffusion = (conductances - flows.abs() / 2).clamp_min(0)
    forward = remaining_diffusion + flows.clamp_min(0)
    backward = remaining_diffusion + (-flows).clamp_min(0)
    return forward, backward


def sum_into_cells(cells: Tensor, face_values: Tensor, cell_count: int) -> Tensor:
    """Return the sums `(cell, member)` of values `(face, member)`.

    `cells` is `(face,)`, and names the one cell to which each face's value is added.
    """
    sums = face_values.new_zeros(cell_count, face_values.shape[1])
    return sums.index_add_(0, cells, face_values)
