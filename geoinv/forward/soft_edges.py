"""Properties of cells that lie across the edge between any two facies."""

import torch
from torch import Tensor

from geoinv.forward.properties import DerivedProperties, FaciesProperties, Hydraulics
from geoinv.roles.parameters import Parameters

_POWER = 0.5


class SoftEdges(DerivedProperties):
    """A field's value names a pair of facies by its even whole part; the rest is a share.

    Conductivity is a power mean, which keeps a channel's conductance nearly in step with its
    width as an edge moves through the cells. Storage is a geometric mean, since a tight rock gives
    up its share only slowly.
    """

    def __init__(self, properties: FaciesProperties, codes: tuple[int, ...]) -> None:
        super().__init__(properties)
        self._codes = codes
        self.isotropic, self.states_storage = properties.isotropic, properties.states_storage

    def stating_storage(self, fields: Tensor) -> Tensor:
        pair = (fields.detach().nan_to_num(0.0) / 2 + 0.25).long()
        first, second = pair // len(self._codes), pair % len(self._codes)
        larger_share = torch.where(fields - 2 * pair > 0.5, second, first)
        return self.source.stating_storage(fields.new_tensor(self._codes)[larger_share])

    def ends(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """The values for shares of 0 and 1 of the `second` facies; both are places in `codes`."""
        low = 2.0 * (first * len(self._codes) + second)
        return low, low + 1

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        codes, values = fields.new_tensor(self._codes), fields.flatten(1)
        rocks = self.source(codes.expand(len(fields), 1, 1, -1), parameters)
        pair = (values.detach().nan_to_num(0.0) / 2 + 0.25).long()
        share = (values - 2 * pair).double()[:, None]

        def mixed(table: Tensor) -> Tensor:
            table = table.reshape(len(fields), -1, len(codes), 1)
            low, high = (each.flatten(2) for each in torch.broadcast_tensors(table, table.mT))
            index = pair[:, None].expand(-1, table.shape[1], -1)
            between = low.gather(2, index).lerp_(high.gather(2, index), share)
            return between.unflatten(2, fields.shape[1:]).squeeze(1)

        conductivity = mixed(rocks.conductivity**_POWER) ** (1 / _POWER)
        return Hydraulics(
            conductivity, mixed(rocks.specific_storage.log()).exp(), mixed(rocks.porosity)
        )
