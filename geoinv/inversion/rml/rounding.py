"""From soft edges to whole cells, without losing the fit.

The cells that matter most to the data are made whole first. After each group a forward run shows
what that cost. Cells that are still soft make up for it, and whole ones are switched where those
cannot.
"""

import torch
from torch import Tensor

from geoinv.inversion.rml.bending import Edges
from geoinv.inversion.rml.facies import BentFacies
from geoinv.inversion.rml.gauss_newton import Ridge, in_parts, ridge_factor, times
from geoinv.inversion.rml.sensitivity import in_basis
from geoinv.inversion.sampling.prior_moves import Particles

_GROUPS, _GROUPS_PER_JACOBIAN, _FIRST_GROUP, _POLISHES = 16, 6, 3, 7
_WIDE_SHARPNESS, _NEAR_AN_EDGE = 2.0, 0.1
_SWITCHES, _INFLATION, _FIRSTS = 5, 8.0, 16
# What keeps an edge in its place and smooth, on the scale of the objective.
_BY_DISTANCE, _BY_NEIGHBOUR = 0.3, 1.0


class _Band:
    """The cells along some members' edges. Shares are `(member, cell of the band)`.

    Attributes:
        near: false for the spare cells that give every member's band one length.
        slopes: of the whitened predictions by the shares, `(member, row, cell of the band)`.
    """

    def __init__(self, facies: BentFacies, members: Particles) -> None:
        self._facies, self._members, offsets = facies, members, members["offsets"]
        self._edges = facies.edges(members, offsets)
        wide = facies.edges(members, offsets, _WIDE_SHARPNESS).share.flatten(1)
        near = (wide - wide.round()).abs() > _NEAR_AN_EDGE
        self._cells = (~near).byte().argsort(dim=1, stable=True)[:, : int(near.sum(1).max()) + 1]
        self.near, shares = self._cut(near), self._cut(self._edges.share).double()
        self.start = shares.where(self.near, shares.round())
        self._leaning = _BY_DISTANCE * self._cut(wide).logit(1e-3)
        # Roughness that the arrangement had is geology, and no reason to switch a cell.
        plain = self._pull(self.start.round())
        self._leaning -= plain.where((plain > 0) != (self.start > 0.5), 0.0) * (1 + 1e-3)
        self._ridge = shares.new_full((len(shares),), _INFLATION)
        self.slopes = shares.new_zeros(())

    def _cut(self, values: Tensor) -> Tensor:
        return values.flatten(1).gather(1, self._cells)

    def _spread(self, values: Tensor, onto: Tensor) -> Tensor:
        return onto.flatten(1).scatter(1, self._cells, values.to(onto.dtype)).view_as(onto)

    def _with(self, shares: Tensor) -> Edges:
        return self._edges._replace(share=self._spread(shares, self._edges.share.round()))

    def _mixed(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        return self._facies.mixed(self._members, self._members["offsets"], self._with(shares))

    def fields(self, shares: Tensor) -> Tensor:
        return self._facies.whole(self._members, self._members["offsets"], self._with(shares))

    def linearise(self, shares: Tensor, soft: Tensor, accuracy: float) -> None:
        """A whole cell keeps its slopes from when it was soft, which suit a switch better."""
        inputs, span = self._mixed(shares)
        wanted = self._spread(soft, torch.zeros_like(span, dtype=torch.bool))
        found = self._facies.model.sensitivity(inputs, wanted, accuracy)
        rows = torch.stack([each[at] for each, at in zip(found.rows, self._cells, strict=True)])
        fresh = found.whitened(rows * self._cut(span).nan_to_num()[..., None])
        self.slopes = fresh.where(soft[:, None], self.slopes)
        self._basis = found.basis

    def residual(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Of a forward run: what the slopes can reach of it, and its whole sum of squares."""
        model = self._facies.model
        white = model.errors.whiten(self._members["target"] - model.predict(self._mixed(shares)[0]))
        squares = white.square().sum(1).nan_to_num(torch.inf, torch.inf)
        return in_basis(white, self._basis).nan_to_num(0.0), squares

    def _pull(self, shares: Tensor) -> Tensor:
        """What geology gains if a cell takes its second facies instead of its first."""
        first, second, spread = self._with(shares)
        whole, votes = second.where(spread > 0.5, first), torch.zeros_like(spread)
        for axis, count in enumerate(whole.shape[1:], start=1):
            for here, there in ((0, 1), (1, 0)):
                beside = whole.narrow(axis, there, count - 1)
                one, other, total = (
                    v.narrow(axis, here, count - 1) for v in (first, second, votes)
                )
                total += (beside == other).float() - (beside == one).float()
        return self._leaning + _BY_NEIGHBOUR * self._cut(votes)

    def switched(self, shares: Tensor, left: Tensor, allowed: Tensor) -> Tensor:
        """Greedily, counting only the residual `left` that the soft cells could not make up."""
        room = self.slopes * (shares * (1 - shares)).sqrt()[:, None]
        factor, pull = ridge_factor(room @ room.mT, self._ridge), self._pull(shares)
        inverse = torch.linalg.inv_ex(factor)[0]
        effects, left = (self.slopes.mT @ inverse.mT).float(), times(inverse, left).float()
        sizes, every = effects.square().sum(2), torch.arange(len(left), device=left.device)
        for _ in range(_SWITCHES):
            sign, along = 1 - 2 * shares.float(), times(effects, left)
            alone = (sizes - sign * (2 * along + pull)).where(allowed, torch.inf)
            # Two switches that each overshoot can be right together.
            aim = (along.abs() / (sizes + 1).sqrt()).where(allowed, -1.0)
            firsts = aim.topk(min(_FIRSTS, aim.shape[1]), dim=1).indices
            cross = effects[every[:, None], firsts] @ effects.mT
            pairs = 2 * cross * sign[:, None] * sign.gather(1, firsts)[..., None]
            pairs += alone[:, None] + alone.gather(1, firsts)[..., None]
            pairs.scatter_(2, firsts[..., None], torch.inf)
            least, at = torch.cat([alone[:, None], pairs], dim=1).flatten(1).min(1)
            first, second = at // alone.shape[1] - 1, at % alone.shape[1]
            for cell, taken in (
                (second, least < 0),
                (firsts[every, first], (least < 0) & (first >= 0)),
            ):
                move = sign[every, cell] * taken
                shares = shares.index_put((every, cell), move.double(), accumulate=True)
                left = left - effects[every, cell] * move[:, None]
        return shares

    def made_up(self, shares: Tensor, left: Tensor) -> Tensor:
        """With the soft cells changed to take up the residual `left`."""
        for _ in range(2):  # Shares that reach their limits leave the rest to others.
            room = (shares * (1 - shares)).sqrt()
            change = room * Ridge(self.slopes * room[:, None])(left, self._ridge)
            change = (shares + change).clamp(0, 1) - shares
            shares, left = (shares + change).clamp(0, 1), left - times(self.slopes, change)
        return shares


def _made_whole(band: _Band, accuracy: float) -> Tensor:
    shares, soft, counts = band.start, band.near, band.near.sum(1, keepdim=True)
    band.linearise(shares, soft, accuracy)
    effects = band.slopes.norm(dim=1).where(soft, -1.0)
    ranks = effects.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    for group in range(1, _GROUPS + 1):
        if not group % _GROUPS_PER_JACOBIAN:
            band.linearise(shares, soft, accuracy)
        done = _FIRST_GROUP * (counts / _FIRST_GROUP) ** ((group - 1) / (_GROUPS - 1))
        soft = soft & (ranks >= done) & (group < _GROUPS)
        left, cut = band.residual(shares)[0], shares.where(soft, shares.round())
        # The linearisation is rough for the most telling cells, so late groups leave them alone.
        allowed = band.near & ~soft & (ranks >= done / 4)
        cut = band.switched(cut, left - times(band.slopes, cut - shares), allowed)
        shares = band.made_up(cut, left - times(band.slopes, cut - shares))
    return shares


def _polished(band: _Band, shares: Tensor) -> Tensor:
    """Switches that a forward run does not bear out are undone, and not tried again."""
    (left, least), allowed = band.residual(shares), band.near
    for _ in range(_POLISHES):
        trial = band.switched(shares, left, allowed)
        new, squares = band.residual(trial)
        better = (squares < least + _INFLATION)[:, None]
        allowed = allowed & ((trial == shares) | better)
        shares, left = trial.where(better, shares), new.where(better, left)
        least = least.minimum(squares)
    return shares


def rounded(facies: BentFacies, members: Particles, accuracy: float) -> Tensor:
    """Fields of whole facies, as the problem's forward model takes them."""

    def work(part: Particles) -> Tensor:
        band = _Band(facies, part)
        return band.fields(_polished(band, _made_whole(band, accuracy)))

    return torch.cat(in_parts(work, facies, members, accuracy))
