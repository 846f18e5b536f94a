"""The choice of a solver, which follows from a system's equations and never from what is read."""

import torch

from geoinv.core.exceptions import positive
from geoinv.forward.groundwater.linear.form import LinearForm, NotLinearError
from geoinv.forward.groundwater.linear.solver import LinearSolver
from geoinv.forward.groundwater.newton.solver import NewtonSolver
from geoinv.forward.groundwater.system import System
from geoinv.runtime.devices import check_backend, resolve_device


def solver_for(
    system: System, tolerance: float, device: torch.device | str, backend: str
) -> LinearSolver | NewtonSolver:
    """Return the linear solver if it applies, since it is much the faster, or else Newton's.

    The `tolerance` is on heads, in m. With the `backend` `torch`, no CPU kernel is used.
    """
    options = positive("tolerance", tolerance), resolve_device(device), check_backend(backend)
    if not system.lacks_storage:
        try:
            form = LinearForm(system)
        except NotLinearError:
            pass
        else:
            # MODFLOW lets cells that nothing holds stay as they are, and so does Newton's method.
            has_steady_periods = system.clock.steady is not None and system.clock.steady.any()
            if not has_steady_periods or form.has_steady_state:
                return LinearSolver(form, *options)
    return NewtonSolver(system, *options)
