"""Facies fields as bits, so that tens of thousands fit in memory."""

import torch
from torch import Tensor
from torch.nn.functional import pad


class FaciesBits:
    """Two facies take one bit a cell, up to four take two, and so on.

    Args:
        active: bool `(z, y, x)`; the other cells are NaN in every field, and are not stored.
    """

    def __init__(self, codes: tuple[int, ...], active: Tensor) -> None:
        self.active, self.cells = active, int(active.sum())
        self.codes = torch.tensor(sorted(codes), dtype=torch.float32, device=active.device)
        self._bits = torch.arange(8, dtype=torch.uint8, device=active.device)
        self._planes = self._bits[: max(1, (len(codes) - 1).bit_length()), None]

    def ranks(self, fields: Tensor) -> Tensor:
        """Each active cell's place among the codes, uint8 `(member, cell)`."""
        return torch.bucketize(fields[:, self.active].float(), self.codes).to(torch.uint8)

    def fields(self, ranks: Tensor) -> Tensor:
        fields = self.codes.new_full((len(ranks), *self.active.shape), torch.nan)
        fields[:, self.active] = self.codes[ranks.long()]
        return fields

    def pack(self, ranks: Tensor) -> Tensor:
        bits = pad(ranks[:, None] >> self._planes & 1, (0, -self.cells % 8))
        return (bits.unflatten(2, (-1, 8)) << self._bits).sum(3, dtype=torch.uint8)

    def unpack(self, packed: Tensor) -> Tensor:
        bits = (packed[..., None] >> self._bits & 1).flatten(2)[..., : self.cells]
        return (bits << self._planes).sum(1, dtype=torch.uint8)

    def frequencies(self, ranks: Tensor, weights: Tensor) -> Tensor:
        """Summed weight of each facies, float64 `(cell, facies)`."""
        totals = [weights.float() @ (ranks == k).float() for k in range(len(self.codes))]
        return torch.stack(totals, dim=1).double()
