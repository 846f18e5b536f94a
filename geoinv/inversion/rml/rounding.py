"""Round soft facies edges to whole cells, without losing the fit to the data.

After bending, a cell on an edge holds a mixture of two facies, and its share is that of the
second. Rounding every share at once would spoil a close fit. So the cells that matter most to the
data are made whole first, in groups that grow. After each group a forward run shows what that
cost. Cells that are still soft make up for it, and whole ones are switched to their other facies
where those cannot.

Residuals and Jacobians are whitened, which means in units of the observations' errors.
"""

import torch
from torch import Tensor

from geoinv.inversion.rml.bending import Edges
from geoinv.inversion.rml.facies import BentFacies
from geoinv.inversion.rml.gauss_newton import Ridge, map_within_memory, matvec, ridge_factor
from geoinv.inversion.rml.sensitivity import in_basis
from geoinv.inversion.sampling.prior_moves import Particles

_GROUPS = 16
_GROUPS_PER_JACOBIAN = 6
_FIRST_GROUP_CELLS = 3  # The number of whole cells grows geometrically from this.
_POLISHING_RUNS = 7
_WIDE_SHARPNESS = 2.0  # Edges as soft as this show which cells lie near one:
_NEAR_AN_EDGE = 0.1  # those whose share is then farther than this from 0 and from 1.
_SWITCHES_PER_ROUND = 5  # Each is of one cell or of a pair.
_PAIR_LEADERS = 16  # The cells that are tried as the first of a pair.
_INFLATION = 8.0  # The factor on the errors' variance in the objective.
# What keeps an edge in its place and smooth, on the scale of the objective.
_DISTANCE_WEIGHT = 0.3
_NEIGHBOUR_WEIGHT = 1.0


class _EdgeBand:
    """The cells along some members' edges. Shares and masks are `(member, cell of the band)`.

    Attributes:
        near_edge: false for the spare cells that give every member's band the same length.
        start_shares: the soft shares that the bending left.
        jacobian: of the predictions by the shares, `(member, row, cell of the band)`. `linearise`
            fills it in.
    """

    def __init__(self, facies: BentFacies, members: Particles) -> None:
        self._facies = facies
        self._members = members
        self._edges = facies.edges(members, members["offsets"])
        wide_shares = facies.edges(members, members["offsets"], _WIDE_SHARPNESS).share.flatten(1)
        near_edge = (wide_shares - wide_shares.round()).abs() > _NEAR_AN_EDGE
        band_length = int(near_edge.sum(1).max()) + 1
        self._cells = (~near_edge).byte().argsort(dim=1, stable=True)[:, :band_length]
        self.near_edge = self._gather(near_edge)
        shares = self._gather(self._edges.share).double()
        self.start_shares = shares.where(self.near_edge, shares.round())
        # The logit of a wide share is about proportional to the signed distance from the edge.
        self._leaning = _DISTANCE_WEIGHT * self._gather(wide_shares).logit(1e-3)
        # Roughness that the arrangement had is geology, and no reason to switch a cell.
        preference = self._preference(self.start_shares.round())
        opposes_start = (preference > 0) != (self.start_shares > 0.5)
        self._leaning -= preference.where(opposes_start, 0.0) * (1 + 1e-3)
        self._ridge = shares.new_full((len(shares),), _INFLATION)
        self.jacobian = shares.new_zeros(())

    def _gather(self, grid_values: Tensor) -> Tensor:
        """Pick the band's cells out of values on the whole grid."""
        return grid_values.flatten(1).gather(1, self._cells)

    def _scatter(self, band_values: Tensor, onto: Tensor) -> Tensor:
        """Return a copy of `onto`, which covers the whole grid, with the band's values put in."""
        return onto.flatten(1).scatter(1, self._cells, band_values.to(onto.dtype)).view_as(onto)

    def _edges_with(self, shares: Tensor) -> Edges:
        """Return edges with these shares in the band, and whole cells everywhere else."""
        return self._edges._replace(share=self._scatter(shares, self._edges.share.round()))

    def _model_inputs(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Return the forward model's inputs, and their derivatives by the shares."""
        return self._facies.mixed(self._members, self._members["offsets"], self._edges_with(shares))

    def fields(self, shares: Tensor) -> Tensor:
        """Return the members' fields, with one facies in each cell."""
        return self._facies.whole(self._members, self._members["offsets"], self._edges_with(shares))

    def linearise(self, shares: Tensor, soft: Tensor, accuracy: float) -> None:
        """Renew the Jacobian's columns for the cells that are still `soft`.

        A whole cell keeps its column from when it was soft, which suits a switch better.
        """
        inputs, inputs_by_share = self._model_inputs(shares)
        wanted_cells = self._scatter(soft, torch.zeros_like(inputs_by_share, dtype=torch.bool))
        sensitivity = self._facies.model.sensitivity(inputs, wanted_cells, accuracy)
        by_inputs = torch.stack(
            [rows[cells] for rows, cells in zip(sensitivity.rows, self._cells, strict=True)]
        )
        by_shares = by_inputs * self._gather(inputs_by_share).nan_to_num()[..., None]
        self.jacobian = sensitivity.whitened(by_shares).where(soft[:, None], self.jacobian)
        self._basis = sensitivity.basis

    def run(self, shares: Tensor) -> tuple[Tensor, Tensor]:
        """Run the model, and return the residual in the Jacobian's rows and its sum of squares.

        The sum also counts any part of the residual that those rows do not span.
        """
        model = self._facies.model
        inputs, _ = self._model_inputs(shares)
        residual = model.errors.whiten(self._members["target"] - model.predict(inputs))
        squares = residual.square().sum(1).nan_to_num(torch.inf, torch.inf)
        return in_basis(residual, self._basis).nan_to_num(0.0), squares

    def _preference(self, shares: Tensor) -> Tensor:
        """Return how much the geology favours each cell's second facies over its first.

        It goes by the cell's distance from the bent edge, and by the votes of its neighbours.
        """
        first, second, grid_shares = self._edges_with(shares)
        facies = second.where(grid_shares > 0.5, first)
        votes = torch.zeros_like(grid_shares)
        for axis, length in enumerate(facies.shape[1:], start=1):
            for cell_start, neighbour_start in ((0, 1), (1, 0)):
                neighbour = facies.narrow(axis, neighbour_start, length - 1)
                for_first = neighbour == first.narrow(axis, cell_start, length - 1)
                for_second = neighbour == second.narrow(axis, cell_start, length - 1)
                votes.narrow(axis, cell_start, length - 1).add_(
                    for_second.float() - for_first.float()
                )
        return self._leaning + _NEIGHBOUR_WEIGHT * self._gather(votes)

    def switch_cells(self, shares: Tensor, residual: Tensor, allowed: Tensor) -> Tensor:
        """Return the shares after greedy switches of `allowed` whole cells, singly or in pairs.

        A switch must lower the sum of the squared residual and the geology's objection. Only the
        part of the `residual` counts that the soft cells could not make up.
        """
        # A soft cell may still vary by about the standard deviation of a coin with its share.
        soft_jacobian = self.jacobian * (shares * (1 - shares)).sqrt()[:, None]
        factor = ridge_factor(soft_jacobian @ soft_jacobian.mT, self._ridge)
        discount = torch.linalg.inv_ex(factor)[0]
        effects = (self.jacobian.mT @ discount.mT).float()  # `(member, cell, row)`
        residual = matvec(discount, residual).float()
        squared_effects = effects.square().sum(2)
        preference = self._preference(shares)
        members = torch.arange(len(residual), device=residual.device)
        band_length = shares.shape[1]
        for _ in range(_SWITCHES_PER_ROUND):
            direction = 1 - 2 * shares.float()  # The change in a whole share if it is switched.
            alignment = matvec(effects, residual)
            # The change in the objective for each single switch.
            singles = squared_effects - direction * (2 * alignment + preference)
            singles = singles.where(allowed, torch.inf)

            # Two switches that each overshoot can be right together. The cells that line up best
            # with the residual lead, and are paired with every other: `(member, leader, cell)`.
            promise = (alignment.abs() / (squared_effects + 1).sqrt()).where(allowed, -1.0)
            leaders = promise.topk(min(_PAIR_LEADERS, band_length), dim=1).indices
            overlaps = effects[members[:, None], leaders] @ effects.mT
            pairs = 2 * overlaps * direction[:, None] * direction.gather(1, leaders)[..., None]
            pairs += singles[:, None] + singles.gather(1, leaders)[..., None]
            pairs.scatter_(2, leaders[..., None], torch.inf)

            best_change, best_option = torch.cat([singles[:, None], pairs], dim=1).flatten(1).min(1)
            helps = best_change < 0
            leader_rank = best_option // band_length - 1  # It is -1 for a single switch.
            switches = (
                (best_option % band_length, helps),
                (leaders[members, leader_rank], helps & (leader_rank >= 0)),
            )
            for cell, is_switched in switches:
                change = direction[members, cell] * is_switched
                shares = shares.index_put((members, cell), change.double(), accumulate=True)
                residual = residual - effects[members, cell] * change[:, None]
        return shares

    def compensate(self, shares: Tensor, residual: Tensor) -> Tensor:
        """Return the shares with the soft cells changed so as to take up the `residual`."""
        for _ in range(2):  # Shares that reach their limits leave the rest to others.
            freedom = (shares * (1 - shares)).sqrt()
            change = freedom * Ridge(self.jacobian * freedom[:, None]).solve(residual, self._ridge)
            change = (shares + change).clamp(0, 1) - shares
            shares = (shares + change).clamp(0, 1)
            residual = residual - matvec(self.jacobian, change)
        return shares


def _round_in_groups(band: _EdgeBand, accuracy: float) -> Tensor:
    """Return whole shares, rounding the cells in order of their effect on the data."""
    shares = band.start_shares
    soft = band.near_edge
    edge_cells = band.near_edge.sum(1, keepdim=True)
    band.linearise(shares, soft, accuracy)
    effects = band.jacobian.norm(dim=1).where(soft, -1.0)
    ranks = effects.argsort(dim=1, descending=True, stable=True).argsort(dim=1)
    for group in range(1, _GROUPS + 1):
        if group % _GROUPS_PER_JACOBIAN == 0:
            band.linearise(shares, soft, accuracy)
        progress = (group - 1) / (_GROUPS - 1)
        whole_cells = _FIRST_GROUP_CELLS * (edge_cells / _FIRST_GROUP_CELLS) ** progress
        soft = soft & (ranks >= whole_cells) & (group < _GROUPS)
        residual, _ = band.run(shares)
        trial = shares.where(soft, shares.round())
        # The linearisation is rough for the most telling cells, so late groups leave them alone.
        allowed = band.near_edge & ~soft & (ranks >= whole_cells / 4)
        trial = band.switch_cells(trial, residual - matvec(band.jacobian, trial - shares), allowed)
        shares = band.compensate(trial, residual - matvec(band.jacobian, trial - shares))
    return shares


def _polish(band: _EdgeBand, shares: Tensor) -> Tensor:
    """Switch more cells. Switches that a forward run does not bear out are undone for good."""
    residual, least_squares = band.run(shares)
    allowed = band.near_edge
    for _ in range(_POLISHING_RUNS):
        trial = band.switch_cells(shares, residual, allowed)
        trial_residual, squares = band.run(trial)
        # A switch that smooths an edge may cost a little of the fit.
        accepted = (squares < least_squares + _INFLATION)[:, None]
        allowed = allowed & ((trial == shares) | accepted)
        shares = trial.where(accepted, shares)
        residual = trial_residual.where(accepted, residual)
        least_squares = least_squares.minimum(squares)
    return shares


def round_edges(facies: BentFacies, members: Particles, accuracy: float) -> Tensor:
    """Return the members as fields of whole facies, as the problem's forward model takes them.

    `accuracy` is the relative accuracy that is asked of the Jacobians.
    """

    def round_batch(batch: Particles) -> Tensor:
        band = _EdgeBand(facies, batch)
        return band.fields(_polish(band, _round_in_groups(band, accuracy)))

    return torch.cat(map_within_memory(round_batch, facies, members, accuracy))
