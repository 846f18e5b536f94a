"""Refusing an ensemble that cannot fit in memory, before it is made.

Each estimate is the least that the run needs, so no run that would fit is refused.
"""

from geoinv.core.exceptions import InputError
from geoinv.core.memory import gigabytes, require_memory
from geoinv.roles.method import Method
from geoinv.roles.problem import DeclaredProblem
from geoinv.runtime.batches import total_memory

_BYTES_PER_CELL = 4  # A field is at least float32.
_BYTES_PER_NUMBER = 8  # Predictions, latents and the matrices of an update are float64.


def check_memory(problem: DeclaredProblem, method: Method) -> None:
    """Refuse a method whose fields, predictions and working arrays exceed the device's memory."""
    grid = problem.prior.grid
    members = method.held_members()
    cells = grid.size if grid else 1
    observations = len(problem.observations)
    latent_size = problem.prior.latent_size
    numbers = members * observations + method.working_numbers(latent_size, observations)
    needed_bytes = _BYTES_PER_CELL * members * cells + _BYTES_PER_NUMBER * numbers
    what = (
        f"{method.class_name} would hold {members:,} models of {cells:,} cells and "
        f"{observations:,} observations, which"
    )
    cure = "Ask for a smaller ensemble under method, or coarsen the grid."
    if problem.device.type == "cpu":
        require_memory(needed_bytes, what, cure)
    elif needed_bytes > (device_bytes := total_memory(problem.device)):
        raise InputError(
            f"{what} would take at least {gigabytes(needed_bytes)}. The device {problem.device} "
            f"has {gigabytes(device_bytes)}. {cure}"
        )


def check_realisations_fit(members: int, cells: int) -> None:
    """Refuse fields that cannot be held twice: in their batches, and joined into one array."""
    require_memory(
        2 * _BYTES_PER_CELL * members * cells,
        f"{members:,} members of {cells:,} cells",
        "Simulate them in parts, with different seeds.",
    )
