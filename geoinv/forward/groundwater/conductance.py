"""Flow through faces, in groups that share a law. Tensors have the members last."""

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.system import Mean, System, Wetting

SMOOTHING = 1e-6
"""The share of a cell's thickness over which its saturation rounds off, as in MODFLOW."""
_TINY = 1e-200


def saturation(share: Tensor) -> Tensor:
    """From the head's place between a cell's bottom, 0, and its top, 1."""
    share = share.clamp(0, 1)
    low, high = share.clamp_max(SMOOTHING), (share - (1 - SMOOTHING)).clamp_min(0)
    return (share - low + (low * low - high * high) / (2 * SMOOTHING)) / (1 - SMOOTHING)


def _log_mean(first: Tensor, second: Tensor) -> Tensor:
    ratio = (second + _TINY) / (first + _TINY)
    near = (ratio > 0.995) & (ratio < 1.005)
    apart = (second - first) / torch.where(near, 2.0, ratio).log()
    return torch.where(near, (first + second) / 2, apart)


class FaceGroup:
    """`place` numbers the cells as the heads that it is given do.

    Attributes:
        faces: which of the system's it has.
        ends: `(2, face)` places. Flow runs from the first to the second.
        base, least, most: `(2, face, 1)`. An end's wet thickness is its head less the base,
            within those bounds.
        plain: no barrier changes with the heads, and no face is perched or has ghost nodes.
    """

    def __init__(
        self, system: System, faces: np.ndarray, place: np.ndarray, device: torch.device
    ) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(np.ascontiguousarray(values), device=device)

        own, cells = system.faces.take(faces), system.cells
        self.faces, self.mean, ends = faces, Mean(own.mean[0]), own.ends.T
        self.wetting, self._perched = Wetting(wetting_of(system)[faces[0]]), bool(own.perched[0])
        self.ends, self._cells = tensor(place[ends]), tensor(ends)
        top, bottom, varies = cells.top[ends], cells.bottom[ends], cells.convertible[ends]
        sill = np.where(own.staggered, bottom.max(0), bottom)
        lintel = np.where(own.staggered, top.min(0), top)
        full = (np.minimum(cells.wet_top[ends], lintel) - sill).clip(0)
        base, most = (bottom, top - bottom) if self.wetting == Wetting.UPSTREAM else (sill, full)
        if self.wetting == Wetting.UPPER:
            varies = varies & [[True], [False]]
        shape = base, np.where(varies, 0, most), most, full, lintel - sill, own.lengths.T
        self.base, self.least, self.most, self._full, self._opening, self._lengths = (
            tensor(values[..., None]) for values in shape
        )
        self._width, self._top = tensor(own.width[:, None]), tensor(top[1, :, None])
        self._floor, self._staggered = tensor(bottom[0, :, None]), tensor(own.staggered[:, None])
        self._shares = {
            axis: tensor(shares[..., None])
            for axis, shares in enumerate(own.shares.T)
            if shares.any()
        }
        local = np.full(len(system.faces.ends), -1)
        local[faces] = np.arange(len(faces))
        barriers, ghosts = local[system.barriers.faces], local[system.ghosts.faces]
        self._barriers, self._barred = (
            tensor(np.flatnonzero(barriers >= 0)),
            tensor(barriers[barriers >= 0]),
        )
        _, side, others, share = (values[ghosts >= 0] for values in system.ghosts)
        ghosts = ghosts[ghosts >= 0]
        self._ghosts, self._ghost_share = tensor(ghosts), tensor((share * (1 - 2 * side))[:, None])
        self.ghost_ends = tensor(place[np.stack([ends[side, ghosts], others])])
        self._follows = self.wetting in (Wetting.BOTH, Wetting.UPPER)
        self.plain = not (self._perched or len(ghosts) or (self._follows and len(self._barred)))

    def coefficients(self, resistivity: Tensor, barriers: Tensor) -> Tensor:
        """`(k, face, member)`, from `(3, cell, member)` and the leakances `(barrier, member)`.

        That is the saturated conductance alone, unless it follows the wet thicknesses.
        """
        along = sum(resistivity[axis][self._cells] * own for axis, own in self._shares.items())
        assert torch.is_tensor(along)
        span = self._lengths.sum(0) / self._width
        if self.mean == Mean.VERTICAL:
            ends = along / (2 * self._width)
        elif self.mean == Mean.LOGARITHMIC:
            ends = 1 / (along * span)
        elif self.mean == Mean.LOGARITHMIC_CONDUCTIVITY:
            ends = (_log_mean(*along.reciprocal()) / span).expand(2, -1, -1)
        else:
            ends = along * (self._lengths / self._width)
            if self.mean == Mean.HARMONIC_CONDUCTIVITY:
                ends = ends.sum(0).reciprocal().expand(2, -1, -1)
        if len(self._barred):
            leakance = barriers[self._barriers].expand(-1, ends.shape[2])
            resists, zero = leakance > 0, torch.zeros_like(ends[0])
            resistance = resists / torch.where(resists, leakance, 1.0)
            factor = torch.where(resists, 0.0, -leakance - 1)
            barred = [zero.index_add(0, self._barred, own) for own in (resistance, factor)]
            ends = torch.cat([ends, torch.stack(barred)])
        return ends if self._follows else self._conductance(ends, self._full, self._opening)[None]

    def _conductance(self, coefficients: Tensor, thickness: Tensor, opening: Tensor) -> Tensor:
        (a, b), (s, t) = coefficients[:2], thickness
        if self.mean == Mean.VERTICAL:
            found = 1 / (a * s + b * t + _TINY**0.5)
        elif self.mean == Mean.HARMONIC:
            found = s * t / (a * t + b * s + _TINY**0.5)
        elif self.mean == Mean.LOGARITHMIC:
            found = _log_mean(a * s, b * t) * (s * t > 0)
        else:
            found = a * (s + t) / 2
        if len(coefficients) == 2:
            return found
        area = self._width * torch.where(self._staggered, opening.amin(0), opening.mean(0))
        return found * (1 + coefficients[3]) / (1 + found * coefficients[2] / area.clamp_min(1e-30))

    def conductances(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        """From the heads at the ends, `(2, face, member)`."""
        if self.wetting == Wetting.NEITHER:
            return coefficients[0]
        thickness = (heads - self.base).clamp(self.least, self.most)
        if self.wetting == Wetting.UPSTREAM:
            first, second = thickness / self.most
            return coefficients[0] * saturation(torch.where(heads[0] > heads[1], first, second))
        opening = torch.where(self.least < self.most, thickness, self._opening)
        return self._conductance(coefficients, thickness, opening)

    def flows(self, coefficients: Tensor, ends: Tensor, heads: Tensor) -> Tensor:
        """`(face, member)`, from the heads at the `ends`; ghost nodes take theirs from `heads`."""
        drop = ends[0] - ends[1]
        if self._perched:
            drop = torch.where(ends[1] < self._top, ends[0] - self._floor, drop)
        if len(self._ghosts):
            near, other = heads[self.ghost_ends]
            drop = drop.index_add(0, self._ghosts, self._ghost_share * (other - near))
        return self.conductances(coefficients, ends) * drop

    @property
    def links(self) -> Tensor:
        """`(2, link)`, the pairs of places that `slopes` couples: the faces, and then detours.

        Flow that a third cell's head drives is taken as passing through that cell.
        """
        first, second = self.ends[:, self._ghosts].repeat(1, 2)
        third = self.ghost_ends.flatten()
        return torch.cat([self.ends, torch.stack([third, second]), torch.stack([third, first])], 1)

    def slopes(self, coefficients: Tensor, heads: Tensor, exact: bool) -> Tensor:
        """`(2, link, member)`: how the flow out of each end grows with that end's own head.

        A cell that is nearly dry may draw less as its head falls. Unless `exact`, that is left out,
        so that iterations go where MODFLOW's do.
        """
        ends = heads[self.ends].requires_grad_()
        with torch.enable_grad():
            found = torch.autograd.grad(self.flows(coefficients, ends, heads).sum(), ends)[0]
        found[1].neg_()
        found = found if exact else found.clamp_min_(0)
        if not len(self._ghosts):
            return found
        pull = self.conductances(coefficients, ends.detach())[self._ghosts] * self._ghost_share
        detours = torch.cat([-pull, pull, pull, -pull])
        return torch.cat([found, torch.stack([detours, torch.zeros_like(detours)])], dim=1)


def wetting_of(system: System) -> np.ndarray:
    """Between two cells that are always full, nothing changes."""
    faces, convertible = system.faces, system.cells.convertible
    return np.where(convertible[faces.ends].any(1), faces.wetting, Wetting.NEITHER)


def face_groups(
    system: System, faces: np.ndarray, place: np.ndarray, device: torch.device
) -> list[FaceGroup]:
    """Those faces, each group in the order of its places."""
    own, wetting = system.faces, wetting_of(system)
    faces = faces[np.argsort(place[own.ends[faces]].min(1), kind="stable")]
    rare = np.isin(faces, np.append(system.ghosts.faces, system.barriers.faces))
    laws = ((own.mean[faces] * 4 + wetting[faces]) * 2 + own.perched[faces]) * 2 + rare
    return [FaceGroup(system, faces[laws == law], place, device) for law in np.unique(laws)]
