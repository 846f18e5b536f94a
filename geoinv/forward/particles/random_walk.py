"""The forecast of an inert solute's breakthrough, by random-walk particle tracking.

Particles start on a line, move with the water, and make random Gaussian jumps that stand for
dispersion. The forecast is the share of them that has reached each control plane by each time.
Transient flow is held constant within each of a few periods.

This module solves the flow for each field of a batch (a member), and works out the velocities and
the rate and size of the jumps in every cell. `walk_torch` or `walk_cpu` then moves the particles.
"""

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
from geoinv.forward.particles.walk_torch import TINY, Medium, walk_torch
from geoinv.forward.properties import Hydraulics, Properties
from geoinv.runtime.batches import batch_size, in_batches
from geoinv.runtime.devices import uses_kernel

# The largest standard deviation of a jump, as a share of the narrowest width of a cell.
_MAX_JUMP_IN_CELLS = 0.3
# Wherever there is dispersion, jumps come at least this often over the whole duration.
_MIN_JUMPS = 30
# The least ratio of transverse to longitudinal dispersion, so that a jump's density is finite.
_MIN_TRANSVERSE_RATIO = 1e-6
# The forecast has this many times, evenly spaced in their logarithm.
_TIME_COUNT = 61
# The first of those times, as a share of the duration.
_FIRST_TIME_SHARE = 1e-3
# Transient flow has one period up to the first time, and this many after it.
_LATER_PERIODS = 12
# The working memory of one member, by which batches are sized.
_BYTES_PER_CELL_AND_PERIOD = 512


def _jump_table(
    grid: Grid, velocity: Tensor, porosity: Tensor, dispersion: Dispersion, duration: Tensor
) -> Tensor:
    """Return the statistics of the jumps from each cell, `(member, period, cell, 7)`.

    The columns are the rate; the standard deviations along and across the flow; the log of the
    cell's weight in the Metropolis rule that accepts jumps; and the unit vector of the flow. Jumps
    of variance σ² at a rate r give the dispersion coefficient D = r σ² / 2.

    Args:
        velocity: in the pores at the cells' centres, `(member, period, cell, 3)` in m/s.
        porosity: `(member, cell)`.
        duration: of the whole walk, in s.
    """
    speed = velocity.norm(dim=-1)
    longitudinal = dispersion.longitudinal * speed + dispersion.diffusion
    transverse = dispersion.transverse * speed + dispersion.diffusion
    transverse = transverse.maximum(_MIN_TRANSVERSE_RATIO * longitudinal)
    # Particles jump only along the axes that have more than one cell.
    widths = [width for width, count in zip(grid.spacing, grid.shape, strict=True) if count > 1]
    narrowest = min(widths)

    # Jumps are frequent enough to be short, and to come about once or more in each cell crossed.
    rate = (2 * longitudinal / (_MAX_JUMP_IN_CELLS * narrowest) ** 2).maximum(speed / narrowest)
    rate = rate.clamp_min(_MIN_JUMPS / duration) * (longitudinal > 0)
    std_along = (2 * longitudinal / rate.clamp_min(TINY)).sqrt()
    std_across = (2 * transverse / rate.clamp_min(TINY)).sqrt()

    log_weight = (porosity[:, None] * rate / std_along / std_across ** (len(widths) - 1)).log()
    # No jump may land in a cell that has no porosity or no dispersion.
    log_weight = log_weight.nan_to_num(-torch.inf, neginf=-torch.inf)
    direction = velocity / speed[..., None].clamp_min(TINY)
    return torch.cat([torch.stack([rate, std_along, std_across, log_weight], -1), direction], -1)


def build_medium(
    grid: Grid,
    flows: Tensor,
    porosity: Tensor,
    dispersion: Dispersion,
    sinks: Tensor,
    period_ends: Tensor,
) -> Medium:
    """Return the velocities and the statistics of jumps by which particles walk.

    Args:
        flows: through each cell's upper faces, `(member, period, 3, cell)` in m³/s.
        porosity: `(member, cell)`. A cell without porosity cannot be entered.
        sinks: `(period, cell)`, true where particles leave the aquifer.
        period_ends: `(period,)` times in s.
    """
    shape = torch.tensor(grid.shape, device=flows.device)
    spacing = flows.new_tensor(grid.spacing)
    strides = (grid.ny * grid.nx, grid.nx, 1)
    pore_volumes = porosity[:, None, :, None] * spacing.prod()
    # Before the first cell of a line lies the last of another, whose face is closed.
    lower_flows = torch.stack(
        [flows[:, :, axis].roll(strides[axis], -1) for axis in range(3)], dim=-1
    )
    # These two are in cell widths per second.
    lower_velocities = lower_flows / pore_volumes.clamp_min(TINY)
    upper_velocities = flows.mT / pore_volumes.clamp_min(TINY)
    centre_velocity = (lower_velocities + upper_velocities) / 2 * spacing
    jumps = _jump_table(grid, centre_velocity, porosity, dispersion, duration=period_ends[-1])
    return Medium(lower_velocities, upper_velocities, jumps, sinks, period_ends, shape, spacing)


def _period_ends(times: np.ndarray, schedules: list[np.ndarray], duration: float) -> np.ndarray:
    """Return when the periods of constant flow end: at some `times`, and when a rate changes.

    Each well's schedule is `(change, 2)` start times and rates.
    """
    rate_changes = [
        time for schedule in schedules for time in schedule[:, 0] if 0 < time < duration
    ]
    times_per_period = (_TIME_COUNT - 1) // _LATER_PERIODS
    return np.unique([*times[::times_per_period], *rate_changes])


@checked
class RandomWalk(HydraulicModel):
    """A forecast of a solute's arrival, by random walks.

    It turns fields into `(member, plane, time)`: the share of the solute that has reached each
    control plane by each time.

    The solute is released at time 0, and leaves at pumping wells and fixed heads.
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
        device = self._solver.device
        self._dispersion = dispersion or Dispersion()
        self._uses_kernel = uses_kernel(backend, device)
        self._steady = steady
        times = float(duration) * np.geomspace(_FIRST_TIME_SHARE, 1, _TIME_COUNT)
        start_positions = self._start_positions(release, particles)
        plane_positions = control_planes(self.grid, planes)
        self.axes = {"plane": [str(name) for name in planes], "time": times}

        schedules = [well.schedule() for well in aquifer.wells]
        if steady or aquifer.initial_head is None:
            aquifer.check_has_steady_state()
        period_ends = _period_ends(times, schedules, duration)
        if steady:
            aquifer.steady_rates()  # Called only to refuse a well whose rate changes.
            period_ends = period_ends[-1:]
        period_bounds = np.append(0.0, period_ends)
        self._period_midpoints = (period_bounds[:-1] + period_ends) / 2

        # Particles leave at fixed heads, and at a well in the periods in which it pumps.
        sinks = np.tile(~aquifer.free.ravel(), (len(period_ends), 1))
        for cell, schedule in zip(aquifer.well_cells, schedules, strict=True):
            sinks[:, cell] |= step_rates(period_bounds, schedule) < 0

        self._start = torch.tensor(start_positions, device=device)
        self._planes = torch.tensor(plane_positions, device=device)
        self._times = torch.tensor(times, device=device)
        self._sinks = torch.tensor(sinks, device=device)
        self._period_ends = torch.tensor(period_ends, device=device)
        self._active = torch.tensor(aquifer.active.ravel(), device=device)
        # Every member and every call uses the same random numbers, so a field has one forecast.
        self._keys = random.derive(random.member_keys(0, particles, device), "particles")

    def _start_positions(self, release: Any, particles: int) -> np.ndarray:
        """Return positions `(particle, 3)` in cells, evenly spaced along the line of release."""
        try:
            ends = np.array(release, dtype=float)
        except (TypeError, ValueError):
            ends = np.empty(0)
        if ends.shape not in ((2, 2), (2, 3)):
            raise InputError(f"release must be two points, [[x, y], [x, y]]; not {release!r}.")
        x, y = ends.T[:2]
        z = ends[:, 2] if ends.shape[1] == 3 else None
        first, last = self.grid.positions(x, y, z, ["The release's start", "The release's end"])
        share = (np.arange(particles)[:, None] + 0.5) / particles
        # A point on the grid's far edge is moved just inside the last cell.
        positions = (first + share * (last - first)).clip(0, np.array(self.grid.shape) - 1e-9)
        if not self.aquifer.free[tuple(positions.astype(int).T)].all():
            raise InputError(
                "The release crosses inactive or fixed-head cells. Shorten or move it."
            )
        return positions

    def _arrived_shares(self, rocks: Hydraulics) -> Tensor:
        """Solve the flow, walk the particles, and return the shares `(member, plane, time)`."""
        conductivity, storage, porosity = rocks
        if self._steady:
            flows = self._solver.steady_flows(conductivity)[:, None]
        else:
            flows = self._solver.transient_flows(conductivity, storage, self._period_midpoints)
        flows = flows.flatten(3)
        porosity = porosity.flatten(1)
        # A member fails if an active cell has no flow solution or no positive porosity. It is
        # walked in still water, and its result is replaced by NaN.
        is_invalid = flows[:, 0, 0].isnan() | ~(porosity > 0)
        failed = (is_invalid & self._active).any(1)
        porosity = torch.where(self._active & ~failed[:, None], porosity, 0.0)
        flows = flows.nan_to_num(0.0) * ~failed.view(-1, 1, 1, 1)

        walk = walk_torch
        if self._uses_kernel:
            from geoinv.forward.particles.walk_cpu import walk_cpu as walk
        medium = build_medium(
            self.grid, flows, porosity, self._dispersion, self._sinks, self._period_ends
        )
        _, arrivals = walk(medium, self._start, self._keys, self._planes, to_the_end=False)
        shares = (arrivals[..., None] <= self._times).sum(1) / len(self._start)
        return shares.masked_fill(failed[:, None, None], torch.nan)

    def _predict(self, rocks: Hydraulics) -> Tensor:
        """Return the shares that have arrived, working in batches that fit in memory."""

        def predict_batch(members: slice) -> Tensor:
            return self._arrived_shares(Hydraulics(*(values[members] for values in rocks)))

        bytes_per_member = _BYTES_PER_CELL_AND_PERIOD * self.grid.size * len(self._period_ends)
        size = batch_size(self._solver.device, bytes_per_member, on_cpu=2**28)
        return torch.cat(in_batches(predict_batch, len(rocks.porosity), size, threaded=False))
