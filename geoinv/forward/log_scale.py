"""Fields of log10 conductivity, for a model whose properties were given in other terms.

Some priors and methods work on log conductivity itself, although the user gave properties by
facies or on another scale. `log_conductivity` converts the user's fields to that scale, and
`LogScale` gives a forward model the properties of the converted fields.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from geoinv.core.exceptions import PairingError
from geoinv.forward.properties import (
    ContinuousProperties,
    DeclaredProperties,
    Hydraulics,
    Properties,
    declared_properties,
)
from geoinv.roles.parameters import Parameters


def log_conductivity(properties: Any, fields: Tensor) -> Tensor:
    """Return log10 of the conductivity along x that `properties` give, in the shape of `fields`."""
    conductivity = properties(fields.reshape(1, 1, 1, -1)).conductivity
    is_anisotropic = conductivity.ndim == 5
    along_x = conductivity[:, -1] if is_anisotropic else conductivity
    return along_x.log10().view_as(fields)


class LogScale(DeclaredProperties):
    """The hydraulic properties of a field that is log10 conductivity along x.

    Storage, porosity and anisotropy are those of the facies with that conductivity, interpolated
    between facies and constant beyond them. The field takes the place of the facies' parameters,
    so these properties have no parameters.

    Args:
        properties: the user's properties, none of which may be uncertain.
    """

    def __init__(self, properties: Properties) -> None:
        properties = declared_properties(properties)
        if properties.uncertain:
            raise PairingError(
                "With this prior or method the field is the conductivity itself, so the facies' "
                "properties cannot be uncertain. Remove their uncertainty."
            )
        # Continuous properties count as a single facies, with the properties of the value 1.
        facies = (1,) if properties.facies is None else properties.facies
        codes = torch.tensor(facies, device="cpu").double()
        conductivity, storage, porosity = properties(codes.view(1, 1, 1, -1))
        conductivity_by_axis = conductivity.view(-1, len(codes))
        anisotropy = conductivity_by_axis / conductivity_by_axis[-1]
        self._facies_log_conductivities, order = log_conductivity(properties, codes).sort()
        # The rows are one or three ratios to Kx, then storage, then porosity. There is a column
        # for each facies, from the least conductive.
        self._table = torch.cat([anisotropy, storage.view(1, -1), porosity.view(1, -1)])[:, order]
        self._codes = codes[order]
        self._source = properties
        self.isotropic = properties.isotropic
        self.states_storage = properties.states_storage

    def stating_storage(self, fields: Tensor) -> Tensor:
        """Return True where the user stated the storage of the facies nearest in conductivity."""
        levels = self._facies_log_conductivities
        midpoints = ((levels[1:] + levels[:-1]) / 2).to(fields)
        nearest = torch.bucketize(fields.detach().contiguous(), midpoints)
        return self._source.stating_storage(self._codes.to(fields)[nearest])

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the properties of fields `(member, z, y, x)` of log10 conductivity."""
        values = fields.double()
        table = self._table.to(fields.device)
        # Start from the least conductive facies, and add a share of the step to each next one.
        interpolated = table[:, :1, None, None, None].expand(-1, *values.shape)
        for column, (low, high) in enumerate(pairwise(self._facies_log_conductivities.tolist())):
            share = ((values - low) / max(high - low, 1e-12)).clamp(0, 1)
            step = table[:, column + 1] - table[:, column]
            interpolated = interpolated + share * step.view(-1, 1, 1, 1, 1)
        by_axis = 10**values * interpolated[:-2]
        conductivity = by_axis.movedim(0, 1) if len(by_axis) > 1 else by_axis[0]
        return Hydraulics(
            conductivity, specific_storage=interpolated[-2], porosity=interpolated[-1]
        )

    def check(self, values: Tensor) -> None:
        """Refuse values, of any shape, that give no positive finite conductivity."""
        ContinuousProperties("log10").check(values)
