"""The conductance of the faces between cells, and the flow through them, by MODFLOW 6's laws.

Faces are taken in groups that share one law, so that a group is a few tensor operations. Tensors
have the members last. Flow runs from a face's first end to its second, in m³/s.
"""

import numpy as np
import torch
from torch import Tensor

from geoinv.forward.groundwater.mesh import Mean, Wetting
from geoinv.forward.groundwater.storage import saturation
from geoinv.forward.groundwater.system import MemberValues, System

# These keep a ratio or a reciprocal finite between dry cells, and change nothing else.
_TINY = 1e-200
_LEAST_RESISTANCE = 1e-100


def _logarithmic_mean(first: Tensor, second: Tensor) -> Tensor:
    """Return the logarithmic mean, or as in MODFLOW the arithmetic one within half a per cent."""
    ratio = (second + _TINY) / (first + _TINY)
    near = (ratio > 0.995) & (ratio < 1.005)
    mean = (second - first) / torch.where(near, 2.0, ratio).log()
    return torch.where(near, (first + second) / 2, mean)


def _wetting(system: System, faces: np.ndarray) -> np.ndarray:
    """Return the `Wetting` of some faces. Between cells that are always full, it is neither."""
    mesh = system.mesh
    can_dry = mesh.cells.convertible[mesh.faces.ends[faces]].any(1)
    return np.where(can_dry, mesh.faces.wetting[faces], Wetting.NEITHER)


class FaceGroup:
    """Faces with the same mean and the same wetting.

    `numbering` gives each cell its place among the heads that the caller holds.

    Attributes:
        faces: which of the mesh's faces these are.
        ends: `(2, face)`, the places of their cells.
        ghost_ends: `(2, ghost)`, the places of the end that a ghost node corrects, and of the
            third cell that it leans toward.
        base, least, most: `(2, face, 1)`. An end's wet thickness is its head less the base, within
            those bounds.
        is_plain: whether no face is perched, has a ghost node, or a barrier whose effect changes
            with the heads.
    """

    def __init__(
        self, system: System, faces: np.ndarray, numbering: np.ndarray, device: torch.device
    ) -> None:
        def tensor(values: np.ndarray) -> Tensor:
            return torch.tensor(np.ascontiguousarray(values), device=device)

        mesh = system.mesh
        table = mesh.faces.take(faces)
        ends = table.ends.T
        self.faces = faces
        self.mean = Mean(table.mean[0])
        self.wetting = Wetting(_wetting(system, faces[:1])[0])
        self.ends = tensor(numbering[ends])
        self._cells = tensor(ends)
        self._perched = bool(table.perched[0])
        self._follows_thickness = self.wetting in (Wetting.BOTH, Wetting.UPPER)

        # Staggered cells conduct only between the higher bottom and the lower top.
        top, bottom = mesh.cells.top[ends], mesh.cells.bottom[ends]
        sill = np.where(table.staggered, bottom.max(0), bottom)
        lintel = np.where(table.staggered, top.min(0), top)
        full = (np.minimum(mesh.cells.wet_top[ends], lintel) - sill).clip(0)
        base, most = (bottom, top - bottom) if self.wetting == Wetting.UPSTREAM else (sill, full)
        can_dry = mesh.cells.convertible[ends]
        if self.wetting == Wetting.UPPER:
            can_dry = can_dry & [[True], [False]]
        self.base = tensor(base[..., None])
        self.least = tensor(np.where(can_dry, 0, most)[..., None])
        self.most = tensor(most[..., None])
        self._full = tensor(full[..., None])
        self._opening = tensor((lintel - sill)[..., None])
        self._lengths = tensor(table.lengths.T[..., None])
        self._width = tensor(table.width[:, None])
        self._staggered = tensor(table.staggered[:, None])
        self._upper_bottom = tensor(bottom[0, :, None])
        self._lower_top = tensor(top[1, :, None])
        self._axis_shares = {
            axis: tensor(shares[..., None])
            for axis, shares in enumerate(table.shares.T)
            if shares.any()
        }

        in_group = np.full(len(mesh.faces.ends), -1)
        in_group[faces] = np.arange(len(faces))
        barred = in_group[system.barred_faces]
        self._barriers = tensor(np.flatnonzero(barred >= 0))
        self._barred = tensor(barred[barred >= 0])
        corrected = in_group[mesh.ghosts.faces]
        _, side, third_cells, share = (values[corrected >= 0] for values in mesh.ghosts)
        corrected = corrected[corrected >= 0]
        self._corrected = tensor(corrected)
        self._ghost_share = tensor((share * (1 - 2 * side))[:, None])
        self.ghost_ends = tensor(numbering[np.stack([ends[side, corrected], third_cells])])
        changing_barrier = self._follows_thickness and len(self._barred)
        self.is_plain = not (self._perched or len(corrected) or changing_barrier)

    def coefficients(self, values: MemberValues, leakances: Tensor) -> Tensor:
        """Return all that the flows need beside the heads, `(coefficient, face, member)`.

        That is the saturated conductance alone, unless it follows both wet thicknesses. Then it is
        one number for each end and, with barriers, their resistance and their factor less 1.
        `leakances` are those of all the system's barriers.
        """
        conductivity = values.conductivity_at(self._cells)
        resistivity = conductivity.masked_fill(conductivity <= 0, torch.nan).reciprocal()
        across = sum(
            resistivity[axis % len(resistivity)] * share
            for axis, share in self._axis_shares.items()
        )
        assert torch.is_tensor(across)
        length_over_width = self._lengths.sum(0) / self._width
        if self.mean == Mean.VERTICAL:
            by_end = across / (2 * self._width)
        elif self.mean == Mean.LOGARITHMIC:
            by_end = 1 / (across * length_over_width)
        elif self.mean == Mean.LOGARITHMIC_CONDUCTIVITY:
            by_end = (_logarithmic_mean(*across.reciprocal()) / length_over_width).expand(2, -1, -1)
        else:
            by_end = across * (self._lengths / self._width)
            if self.mean == Mean.HARMONIC_CONDUCTIVITY:
                by_end = by_end.sum(0).reciprocal().expand(2, -1, -1)
        if len(self._barred):
            leakance = leakances[self._barriers]
            resists = leakance > 0
            resistance = resists / torch.where(resists, leakance, 1.0)
            factor_less_one = torch.where(resists, 0.0, -leakance - 1)
            zero = torch.zeros_like(by_end[0])
            barriers = [zero.index_add(0, self._barred, v) for v in (resistance, factor_less_one)]
            by_end = torch.cat([by_end, torch.stack(barriers)])
        if self._follows_thickness:
            return by_end
        return self._conductance(by_end, self._full, self._opening)[None]

    def _conductance(self, coefficients: Tensor, thickness: Tensor, opening: Tensor) -> Tensor:
        """Return the conductance at the ends' wet `thickness`; barriers fill the `opening`."""
        first, second = coefficients[:2]
        first_thickness, second_thickness = thickness
        if self.mean == Mean.VERTICAL:
            conductance = 1 / (
                first * first_thickness + second * second_thickness + _LEAST_RESISTANCE
            )
        elif self.mean == Mean.HARMONIC:
            resistance = first * second_thickness + second * first_thickness + _LEAST_RESISTANCE
            conductance = first_thickness * second_thickness / resistance
        elif self.mean == Mean.LOGARITHMIC:
            conductance = _logarithmic_mean(first * first_thickness, second * second_thickness)
            conductance = conductance * (first_thickness * second_thickness > 0)
        else:
            conductance = first * (first_thickness + second_thickness) / 2
        if len(coefficients) == 2:
            return conductance
        resistance, factor_less_one = coefficients[2:]
        area = self._width * torch.where(self._staggered, opening.amin(0), opening.mean(0))
        in_series = 1 + conductance * resistance / area.clamp_min(1e-30)
        return conductance * (1 + factor_less_one) / in_series

    def conductances(self, coefficients: Tensor, end_heads: Tensor) -> Tensor:
        """Return the conductances `(face, member)` in m²/s, at heads `(2, face, member)`."""
        if self.wetting == Wetting.NEITHER:
            return coefficients[0]
        thickness = (end_heads - self.base).clamp(self.least, self.most)
        if self.wetting == Wetting.UPSTREAM:
            first, second = thickness / self.most
            upstream = torch.where(end_heads[0] > end_heads[1], first, second)
            return coefficients[0] * saturation(upstream)
        opening = torch.where(self.least < self.most, thickness, self._opening)
        return self._conductance(coefficients, thickness, opening)

    def flows(self, coefficients: Tensor, end_heads: Tensor, ghost_heads: Tensor) -> Tensor:
        """Return the flows `(face, member)`, from the heads at `ends` and at `ghost_ends`."""
        drop = end_heads[0] - end_heads[1]
        if self._perched:
            free_fall = end_heads[0] - self._upper_bottom
            drop = torch.where(end_heads[1] < self._lower_top, free_fall, drop)
        if len(self._corrected):
            near, third = ghost_heads
            drop = drop.index_add(0, self._corrected, self._ghost_share * (third - near))
        return self.conductances(coefficients, end_heads) * drop

    def flows_at(self, coefficients: Tensor, heads: Tensor) -> Tensor:
        """Return the flows `(face, member)`, from the heads `(place, member)` at all places."""
        return self.flows(coefficients, heads[self.ends], heads[self.ghost_ends])

    @property
    def links(self) -> Tensor:
        """Return the pairs of places `(2, link)` that the matrix of derivatives couples.

        They are the faces, and then four for each ghost node: the flow that a third cell's head
        drives is taken as passing through that cell.
        """
        first, second = self.ends[:, self._corrected].repeat(1, 2)
        third = self.ghost_ends.flatten()
        return torch.cat([self.ends, torch.stack([third, second]), torch.stack([third, first])], 1)

    def outflow_derivatives(self, coefficients: Tensor, heads: Tensor, exact: bool) -> Tensor:
        """Return how the flow out of each end of `links` grows with its head, `(2, link, member)`.

        A cell that is nearly dry may draw less as its head falls. Unless `exact`, that is left out,
        so that iterations go where MODFLOW's do.
        """
        end_heads = heads[self.ends].requires_grad_()
        with torch.enable_grad():
            total = self.flows(coefficients, end_heads, heads[self.ghost_ends]).sum()
        derivatives = torch.autograd.grad(total, end_heads)[0]
        derivatives[1].neg_()
        if not exact:
            derivatives.clamp_min_(0)
        if not len(self._corrected):
            return derivatives
        conductance = self.conductances(coefficients, end_heads.detach())[self._corrected]
        pull = conductance * self._ghost_share
        detours = torch.cat([-pull, pull, pull, -pull])
        return torch.cat([derivatives, torch.stack([detours, torch.zeros_like(detours)])], dim=1)


def face_groups(
    system: System, faces: np.ndarray, numbering: np.ndarray, device: torch.device
) -> list[FaceGroup]:
    """Sort some faces into groups that share a law, each in the order of `numbering`."""
    table = system.mesh.faces
    faces = faces[np.argsort(numbering[table.ends[faces]].min(1), kind="stable")]
    # The few faces with a barrier or a ghost node stay apart, so that the rest can use a kernel.
    is_rare = np.isin(faces, np.append(system.mesh.ghosts.faces, system.barred_faces))
    laws = table.mean[faces] * len(Wetting) + _wetting(system, faces)
    laws = (laws * 2 + table.perched[faces]) * 2 + is_rare
    return [FaceGroup(system, faces[laws == law], numbering, device) for law in np.unique(laws)]
