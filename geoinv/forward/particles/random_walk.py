"""Breakthrough of an inert solute, by random-walk particle tracking."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.settings import Key, checked
from geoinv.forward.dispersion import Dispersion, control_planes
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.clock import step_rates
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.hydraulic_model import HydraulicModel
from geoinv.forward.particles.walk_torch import STILL, Medium, walk_torch
from geoinv.forward.properties import Hydraulics, Properties
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import uses_kernel

_LONGEST_JUMP, _FEWEST_JUMPS, _THINNEST = 0.3, 30, 1e-6
_TIMES, _PERIODS, _FIRST_SHARE = 61, 12, 1e-3
_BYTES_PER_CELL_AND_PERIOD = 512


def medium(
    grid: Grid, flows: Tensor, porosity: Tensor, dispersion: Dispersion, sinks: Tensor, ends: Tensor
) -> Medium:
    """From flows through upper faces `(member, period, 3, cell)` and porosity `(member, cell)`.

    A cell without porosity cannot be entered.
    """
    shape, spacing = torch.tensor(grid.shape, device=flows.device), flows.new_tensor(grid.spacing)
    strides, pores = (grid.ny * grid.nx, grid.nx, 1), porosity[:, None, :, None] * spacing.prod()
    # Before the first cell of a line lies the last of another, whose face is closed.
    lower = torch.stack([flows[:, :, k].roll(strides[k], -1) for k in range(3)], dim=-1)
    low, high = (faces / pores.clamp_min(STILL) for faces in (lower, flows.mT))
    velocity = (low + high) / 2 * spacing
    speed = velocity.norm(dim=-1)
    along = dispersion.longitudinal * speed + dispersion.diffusion
    across = (dispersion.transverse * speed + dispersion.diffusion).maximum(_THINNEST * along)
    spans = [size for size, count in zip(grid.spacing, grid.shape, strict=True) if count > 1]
    rate = (2 * along / (_LONGEST_JUMP * min(spans)) ** 2).maximum(speed / min(spans))
    rate = rate.clamp_min(_FEWEST_JUMPS / ends[-1]) * (along > 0)
    along, across = ((2 * each / rate.clamp_min(STILL)).sqrt() for each in (along, across))
    weight = (porosity[:, None] * rate / along / across ** (len(spans) - 1)).log()
    columns = [rate, along, across, weight.nan_to_num(-torch.inf, neginf=-torch.inf)]
    jumps = torch.cat([torch.stack(columns, -1), velocity / speed[..., None].clamp_min(STILL)], -1)
    return Medium(low, high, jumps, sinks, ends, shape, spacing)


@checked
class RandomWalk(HydraulicModel):
    """A forecast of a solute's arrival, by random walks.

    Fields to `(member, plane, time)`: the share of a solute that has reached each plane.

    It is released at time 0, and leaves at pumping wells and fixed heads.
    """

    def __init__(
        self,
        aquifer: Aquifer,
        properties: Properties,
        release: Annotated[
            Sequence[Sequence[float]],
            Key(
                "The two ends of a line on which the particles start at time 0, each as `[x, y]` "
                "or `[x, y, z]`.",
                "m",
                written=list[list[float]],
            ),
        ],
        planes: Annotated[
            Mapping[str, Mapping[str, float]],
            Key(
                "The control planes by name, as `{near: {x: 15}}`.",
                "m",
                written=dict[str, dict[Literal["x", "y", "z"], float]],
            ),
        ],
        duration: Annotated[
            float,
            Key(
                "How long the particles are followed. The times of the forecast are spaced evenly "
                "in their logarithm, from a thousandth of it.",
                "s",
                above=0,
            ),
        ],
        *,
        dispersion: Dispersion | None = None,
        particles: Annotated[int, Key("The number of particles.", least=1)] = 1000,
        steady: Annotated[
            bool,
            Key(
                "Whether to follow the steady flow. Otherwise the flow is transient from the "
                "initial head, and held fixed over 13 periods of growing length.",
                written=bool | Literal[0, 1] | None,
            ),
        ] = False,
        device: torch.device | str = "auto",
        backend: str = "auto",
    ) -> None:
        aquifer.require_plain("A random walk")
        super().__init__(FlowSolver(aquifer, device=device, backend=backend), properties)
        device, self._dispersion = self._solver.device, dispersion or Dispersion()
        self._kernel, self._steady = uses_kernel(backend, device), steady
        times = float(duration) * np.geomspace(_FIRST_SHARE, 1, _TIMES)
        start, crossings = self._line(release, particles), control_planes(self.grid, planes)
        self.axes = {"plane": [str(name) for name in planes], "time": times}
        schedules = [well.schedule() for well in aquifer.wells]
        if steady or aquifer.initial_head is None:
            aquifer.check_has_steady_state()
        if steady:
            aquifer.steady_rates()
        changes = [time for schedule in schedules for time in schedule[:, 0] if 0 < time < duration]
        ends = np.unique([*times[:: (_TIMES - 1) // _PERIODS], *changes])[-1 if steady else 0 :]
        nodes = np.append(0.0, ends)
        sinks = np.tile(~aquifer.free.ravel(), (len(ends), 1))
        for cell, schedule in zip(aquifer.well_cells, schedules, strict=True):
            sinks[:, cell] |= step_rates(nodes, schedule) < 0
        self._middles = (nodes[:-1] + ends) / 2
        self._start, self._planes, self._times, self._sinks, self._ends, self._open = (
            torch.tensor(each, device=device)
            for each in (start, crossings, times, sinks, ends, aquifer.active.ravel())
        )
        self._keys = random.derive(random.member_keys(0, particles, device), "particles")

    def _line(self, release: Any, particles: int) -> np.ndarray:
        try:
            ends = np.array(release, dtype=float)
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.shape not in ((2, 2), (2, 3)):
            raise InputError(f"release must be two points, [[x, y], [x, y]]; not {release!r}.")
        x, y, z = *ends.T[:2], ends[:, 2] if ends.shape[1] == 3 else None
        first, last = self.grid.positions(x, y, z, ["The release's start", "The release's end"])
        share = (np.arange(particles)[:, None] + 0.5) / particles
        start = (first + share * (last - first)).clip(0, np.array(self.grid.shape) - 1e-9)
        if not self.aquifer.free[tuple(start.astype(int).T)].all():
            raise InputError(
                "The release crosses inactive or fixed-head cells. Shorten or move it."
            )
        return start

    def _shares(self, rocks: Hydraulics) -> Tensor:
        conductivity, storage, porosity = rocks
        if self._steady:
            flows = self._solver.steady_flows(conductivity)[:, None]
        else:
            flows = self._solver.transient_flows(conductivity, storage, self._middles)
        flows, porosity = flows.flatten(3), porosity.flatten(1)
        failed = ((flows[:, 0, 0].isnan() | ~(porosity > 0)) & self._open).any(1)
        porosity = torch.where(self._open & ~failed[:, None], porosity, 0.0)
        flows = flows.nan_to_num(0.0) * ~failed.view(-1, 1, 1, 1)
        walk = walk_torch
        if self._kernel:
            from geoinv.forward.particles.walk_cpu import walk_cpu as walk
        ground = medium(self.grid, flows, porosity, self._dispersion, self._sinks, self._ends)
        arrivals = walk(ground, self._start, self._keys, self._planes, to_the_end=False)[1]
        shares = (arrivals[..., None] <= self._times).sum(1) / len(self._start)
        return shares.masked_fill(failed[:, None, None], torch.nan)

    def _predict(self, rocks: Hydraulics) -> Tensor:
        def work(part: slice) -> Tensor:
            return self._shares(Hydraulics(*(values[part] for values in rocks)))

        each = _BYTES_PER_CELL_AND_PERIOD * self.grid.size * len(self._ends)
        size = batch_size(self._solver.device, each, on_cpu=2**28)
        return torch.cat(in_batches(work, len(rocks.porosity), size, threaded=False))
