"""Store facies fields as bits, so that tens of thousands fit in memory.

A field takes three forms here. As a *field* it is `(z, y, x)` and holds facies codes. As *ranks* it
is a row of the active cells, each with its code's index among the sorted codes. *Packed*, it has
one row for each binary digit of those ranks, with eight cells to a byte.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad


class FaciesBits:
    """Converts facies fields to packed bits and back.

    Two facies take one bit a cell, up to four take two, and so on.

    Args:
        codes: the facies codes, at most 256.
        active: bool `(z, y, x)`; the other cells are NaN in every field, and are not stored.
    """

    def __init__(self, codes: tuple[int, ...], active: Tensor) -> None:
        self.active = active
        self.cell_count = int(active.sum())
        self.codes = torch.tensor(sorted(codes), dtype=torch.float32, device=active.device)
        bits_per_cell = max(1, (len(codes) - 1).bit_length())
        # The bit shifts to each cell within a byte, and to each binary digit of a rank.
        self._cell_shifts = torch.arange(8, dtype=torch.uint8, device=active.device)
        self._digit_shifts = self._cell_shifts[:bits_per_cell, None]

    def ranks(self, fields: Tensor) -> Tensor:
        """Return each active cell's index among the sorted codes, uint8 `(member, cell)`."""
        return torch.bucketize(fields[:, self.active].float(), self.codes).to(torch.uint8)

    def fields(self, ranks: Tensor) -> Tensor:
        """Return the fields `(member, z, y, x)` of facies codes, with NaN in inactive cells."""
        fields = self.codes.new_full((len(ranks), *self.active.shape), torch.nan)
        fields[:, self.active] = self.codes[ranks.long()]
        return fields

    def pack(self, ranks: Tensor) -> Tensor:
        """Pack ranks `(member, cell)` into uint8 `(member, binary digit, byte)`."""
        bits = (ranks[:, None] >> self._digit_shifts) & 1
        bits = pad(bits, (0, -self.cell_count % 8))  # To whole bytes.
        return (bits.unflatten(2, (-1, 8)) << self._cell_shifts).sum(3, dtype=torch.uint8)

    def unpack(self, packed: Tensor) -> Tensor:
        """Return the ranks `(member, cell)` that `pack` was given."""
        bits = ((packed[..., None] >> self._cell_shifts) & 1).flatten(2)[..., : self.cell_count]
        return (bits << self._digit_shifts).sum(1, dtype=torch.uint8)

    def frequencies(self, ranks: Tensor, weights: Tensor) -> Tensor:
        """Sum the members' `weights` by the facies that they have, as float64 `(cell, facies)`."""
        totals = [weights.float() @ (ranks == rank).float() for rank in range(len(self.codes))]
        return torch.stack(totals, dim=1).double()
