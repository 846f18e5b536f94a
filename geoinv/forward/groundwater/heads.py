"""The built-in groundwater model of an `Aquifer`, as a forward model."""

from typing import Annotated, Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.model import GroundwaterModel
from geoinv.forward.groundwater.observe.on_grid import observed_in_aquifer
from geoinv.forward.groundwater.solver_choice import solver_for
from geoinv.forward.groundwater.solving import Backend
from geoinv.forward.groundwater.system import MemberValues
from geoinv.forward.properties import Properties, hydraulics
from geoinv.roles.parameters import Parameters


def _wrong_shape(name: str, values: Tensor, grid: Grid) -> InputError:
    needed = ", ".join(map(str, grid.shape))
    return InputError(
        f"{name} has shape {(*values.shape,)}, but the grid needs (member, {needed})."
    )


def values_on_grid(
    grid: Grid, conductivity: Tensor, specific_storage: Tensor | None, parameters: Parameters
) -> MemberValues:
    """Return properties on a grid as a solver takes them, and refuse a wrong shape.

    The conductivity is `(member, z, y, x)`, or `(member, 3, z, y, x)` for Kz, Ky and Kx. Any
    specific storage broadcasts to the first of those shapes.
    """
    members = len(conductivity)
    if conductivity.shape[1:] not in (grid.shape, (3, *grid.shape)):
        raise _wrong_shape("conductivity", conductivity, grid)
    if not members:
        raise InputError("There are no members to solve for.")
    if specific_storage is not None:
        try:
            specific_storage = specific_storage.double().expand(members, *grid.shape).flatten(1)
        except RuntimeError:
            raise _wrong_shape("specific_storage", specific_storage, grid) from None
    return MemberValues(conductivity.reshape(members, -1, grid.size), specific_storage, parameters)


@checked
class Heads(GroundwaterModel):
    """The built-in flow as a forward model.

    It turns fields into heads, drawdowns and flows `(member, observation)`. The flow is steady if
    no observation has a time. Autograd passes through a call, to the fields and the parameters.

    Args:
        steps: time step lengths for backward Euler. Without them, linear flow is integrated
            exactly; any other transient flow needs them.
    """

    aquifer: Aquifer

    def __init__(
        self,
        aquifer: Aquifer,
        properties: Properties,
        observations: Observations,
        *,
        steps: Any = None,
        tolerance: Annotated[
            float,
            Key(
                "The error allowed in transient heads, in their own unit. It is tightened to 1e-4 "
                "of the largest head change.",
                "m",
                above=0,
            ),
        ] = 2e-4,
        device: torch.device | str = "auto",
        backend: Backend = "auto",
    ) -> None:
        is_steady = bool(np.isnan(observations.time).all())
        system = aquifer.system(None if is_steady else steps)
        rows = observed_in_aquifer(aquifer, system, observations)
        if not is_steady:
            aquifer.check_can_be_transient()
        elif rows.is_drawdown.any():
            aquifer.check_initial_heads()
        super().__init__(
            solver_for(system, tolerance, device, backend),
            rows,
            aquifer.grid,
            aquifer.active,
            properties,
            thickness=aquifer.grid.dz if aquifer.unconfined else None,
        )
        self.aquifer = aquifer
        # Steady flow says nothing about the specific yield, so there it is no unknown.
        idle = {"specific_yield"} if is_steady else set()
        self.add_parameters(
            {name: prior for name, prior in aquifer.uncertain.items() if name not in idle},
            {name: value for name, value in aquifer.nominal.items() if name not in idle},
        )

    def member_values(self, fields: Tensor, parameters: Parameters) -> MemberValues:
        conductivity, storage, _ = hydraulics(self.properties, fields, parameters)
        return values_on_grid(self.aquifer.grid, conductivity, storage, parameters)
