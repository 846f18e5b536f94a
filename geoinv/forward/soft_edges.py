"""Hydraulic properties of cells that lie across the edge between any two facies.

A method that moves the edges of facies by gradients needs properties that change smoothly as an
edge crosses a cell. So each cell is a mixture of a first and a second facies, and one value of the
field encodes both of them and their proportion:

    value = 2 × pair + share,    pair = first × (number of facies) + second

`first` and `second` are indices into the list of facies codes, and `share`, from 0 to 1, is the
part of the cell that the second facies fills.
"""

import torch
from torch import Tensor

from geoinv.forward.properties import DerivedProperties, FaciesProperties, Hydraulics
from geoinv.roles.parameters import Parameters

# The exponent of the power mean of two conductivities.
_MEAN_EXPONENT = 0.5


def _pair_numbers(values: Tensor) -> Tensor:
    """Return the number of the pair of facies that each value encodes, and 0 for NaN."""
    # The quarter keeps a share that is slightly below 0 in its pair.
    return (values.detach().nan_to_num(0.0) / 2 + 0.25).long()


class SoftEdges(DerivedProperties):
    """The properties of a field whose values each encode a mixture of two facies.

    Conductivity is a power mean, which keeps a channel's conductance nearly in step with its
    width as an edge moves through the cells. Storage is a geometric mean, since a tight rock gives
    up its share only slowly. Porosity is an arithmetic mean.

    Args:
        properties: those of the pure facies.
        codes: the facies codes, in the order in which pairs are numbered.
    """

    def __init__(self, properties: FaciesProperties, codes: tuple[int, ...]) -> None:
        super().__init__(properties)
        self._codes = codes
        self.isotropic = properties.isotropic
        self.states_storage = properties.states_storage

    def stating_storage(self, fields: Tensor) -> Tensor:
        """Return True in the cells whose dominant facies has a storage that the user stated."""
        pair = _pair_numbers(fields)
        first, second = pair // len(self._codes), pair % len(self._codes)
        dominant = torch.where(fields - 2 * pair > 0.5, second, first)
        return self.source.stating_storage(fields.new_tensor(self._codes)[dominant])

    def ends(self, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        """Return the field values of cells that are wholly of the first facies, and of the second.

        `first` and `second` are indices into `codes`. Any value between the two is a mixture.
        """
        wholly_first = 2.0 * (first * len(self._codes) + second)
        return wholly_first, wholly_first + 1

    def __call__(self, fields: Tensor, parameters: Parameters | None = None) -> Hydraulics:
        """Return the mixed properties of encoded fields `(member, z, y, x)`."""
        codes = fields.new_tensor(self._codes)
        values = fields.flatten(1)
        pure = self.source(codes.expand(len(fields), 1, 1, -1), parameters)
        pair = _pair_numbers(values)
        share = (values - 2 * pair).double()[:, None]

        def mix_linearly(by_facies: Tensor) -> Tensor:
            """Return each cell's weighted mean of a property that is given for each facies."""
            table = by_facies.reshape(len(fields), -1, len(codes), 1)
            # Both are `(member, axis, pair)`, where only anisotropic conductivity has three axes.
            of_first, of_second = (
                by_pair.flatten(2) for by_pair in torch.broadcast_tensors(table, table.mT)
            )
            index = pair[:, None].expand(-1, table.shape[1], -1)
            mean = of_first.gather(2, index).lerp_(of_second.gather(2, index), share)
            return mean.unflatten(2, fields.shape[1:]).squeeze(1)

        conductivity = mix_linearly(pure.conductivity**_MEAN_EXPONENT) ** (1 / _MEAN_EXPONENT)
        specific_storage = mix_linearly(pure.specific_storage.log()).exp()
        return Hydraulics(conductivity, specific_storage, mix_linearly(pure.porosity))
