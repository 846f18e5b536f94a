"""Refusing a run that cannot fit in memory, before it starts."""

from geoinv.core.exceptions import InputError
from geoinv.roles.method import Method
from geoinv.roles.problem import DeclaredProblem
from geoinv.runtime.batches import total_memory

# A field is at least float32, and a prediction float64.
_BYTES_PER_CELL, _BYTES_PER_OBSERVATION = 4, 8


def check_memory(problem: DeclaredProblem, method: Method) -> None:
    """By the least that the ensembles need, so that no run that would fit is refused."""
    grid, members = problem.prior.grid, method.held_members()
    cells, observations = grid.size if grid else 1, len(problem.observations)
    needed = members * (_BYTES_PER_CELL * cells + _BYTES_PER_OBSERVATION * observations)
    if needed > (memory := total_memory(problem.device)):
        raise InputError(
            f"{method.class_name} would hold {members:,} models of {cells:,} cells and "
            f"{observations:,} observations, which takes at least {needed / 1e9:,.0f} GB. The "
            f"device {problem.device} has {memory / 1e9:,.0f} GB. Ask for a smaller ensemble under "
            "method, or coarsen the grid."
        )
