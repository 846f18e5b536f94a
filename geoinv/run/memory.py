"""Refusing an inversion that cannot fit in memory, before it starts."""

from geoinv.core.exceptions import InputError
from geoinv.roles.method import Method
from geoinv.roles.problem import DeclaredProblem
from geoinv.runtime.batches import total_memory

_BYTES_PER_CELL = 4  # A field is at least float32.
_BYTES_PER_OBSERVATION = 8  # A prediction is float64.


def check_memory(problem: DeclaredProblem, method: Method) -> None:
    """Refuse a method whose fields and predictions alone exceed the device's memory.

    That is the least that the run needs, so no run that would fit is refused.
    """
    grid = problem.prior.grid
    members = method.held_members()
    cells = grid.size if grid else 1
    observations = len(problem.observations)
    needed_bytes = members * (_BYTES_PER_CELL * cells + _BYTES_PER_OBSERVATION * observations)
    device_bytes = total_memory(problem.device)
    if needed_bytes > device_bytes:
        raise InputError(
            f"{method.class_name} would hold {members:,} models of {cells:,} cells and "
            f"{observations:,} observations, which takes at least {needed_bytes / 1e9:,.0f} GB. "
            f"The device {problem.device} has {device_bytes / 1e9:,.0f} GB. Ask for a smaller "
            "ensemble under method, or coarsen the grid."
        )
