"""Fields that are the logarithm of conductivity, in a model that was given other properties."""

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
    """Log10 of the conductivity along x, of the shape of `fields`."""
    conductivity = properties(fields.reshape(1, 1, 1, -1)).conductivity
    return (conductivity[:, -1] if conductivity.ndim == 5 else conductivity).log10().view_as(fields)


class LogScale(DeclaredProperties):
    """The field is log10 conductivity along x.

    Storage, porosity and anisotropy are those of the facies with that conductivity, interpolated
    between facies and constant beyond them. The field takes the place of the facies' parameters,
    so it has none.
    """

    def __init__(self, properties: Properties) -> None:
        properties = declared_properties(properties)
        if properties.uncertain:
            raise PairingError(
                "With this prior or method the field is the conductivity itself, so the facies' "
                "properties cannot be uncertain. Remove their uncertainty."
            )
        facies = (1,) if properties.facies is None else properties.facies
        codes = torch.tensor(facies, device="cpu").double()
        conductivity, storage, porosity = properties(codes.view(1, 1, 1, -1))
        along_axes = conductivity.view(-1, len(codes))
        self._knots, order = log_conductivity(properties, codes).sort()
        rows = [along_axes / along_axes[-1], storage.view(1, -1), porosity.view(1, -1)]
        self._table = torch.cat(rows)[:, order]
        self.isotropic, self._source, self._codes = properties.isotropic, properties, codes[order]
        self.states_storage = properties.states_storage

    def stating_storage(self, fields: Tensor) -> Tensor:
        middles = ((self._knots[1:] + self._knots[:-1]) / 2).to(fields)
        nearest = torch.bucketize(fields.detach().contiguous(), middles)
        return self._source.stating_storage(self._codes.to(fields)[nearest])

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        values, table = fields.double(), self._table.to(fields.device)
        columns = table[:, :1, None, None, None].expand(-1, *values.shape)
        for k, (low, high) in enumerate(pairwise(self._knots.tolist())):
            share = ((values - low) / max(high - low, 1e-12)).clamp(0, 1)
            columns = columns + share * (table[:, k + 1] - table[:, k]).view(-1, 1, 1, 1, 1)
        conductivity = 10**values * columns[:-2]
        along_axes = conductivity.movedim(0, 1) if len(conductivity) > 1 else conductivity[0]
        return Hydraulics(along_axes, columns[-2], columns[-1])

    def check(self, values: Tensor) -> None:
        ContinuousProperties("log10").check(values)
