"""Where each observation is read, in which test, and how the solver's heads become its value."""

from collections.abc import Collection
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.flow_solver import FlowSolver
from geoinv.forward.groundwater.linear.adjoint import RowBlock, Sites
from geoinv.forward.groundwater.linear.plan import Request
from geoinv.forward.interpolation import interpolation
from geoinv.roles.parameters import Parameters


def _tests(aquifer: Aquifer, observations: Observations) -> np.ndarray:
    """Each row's test. If the wells name none, all tests are the same one."""
    named = list(dict.fromkeys(observations.test))
    if not aquifer.tests:
        if len(named) > 1 and len(aquifer.wells) > 1:
            raise InputError(
                f"The observations are of the tests {', '.join(named)}, but every well would pump "
                f"in all of them. Give the wells' rates by test, as rate: {{{named[-1]}: -0.01}}."
            )
        return np.full(len(observations), "")
    for test in (test for test in named if test not in aquifer.tests):
        cause = f"is of the test {test}, in which no well has a rate" if test else "has no test"
        raise InputError(
            f"{observations.labels()[observations.test.index(test)]} {cause}. "
            f"Give it one of {', '.join(aquifer.tests)}."
        )
    return np.array(observations.test)


def _boreholes(aquifer: Aquifer, observations: Observations) -> np.ndarray:
    """The well with a radius that each row is read in, or -1. A name goes before a place."""
    grid, found = aquifer.grid, np.full(len(observations), -1)
    bores = [(k, well) for k, well in enumerate(aquifer.wells) if well.radius]
    for k, well in bores:
        found[np.array([name == well.name for name in observations.name])] = k
    unnamed, levels, z = found < 0, grid.edges()[0], observations.elevations(grid)
    for k, well in bores:
        layers = aquifer.screens[k][0] // (grid.nx * grid.ny)
        inside = np.hypot(observations.x - well.x, observations.y - well.y) <= well.radius
        inside &= unnamed & ~((z < levels[layers[0]]) | (z > levels[layers[-1] + 1]))
        if (twice := inside & (found >= 0)).any():
            raise InputError(
                f"{observations.labels()[twice.argmax()]} lies in two wells. Give it the name of "
                "one, or its elevation."
            )
        found[inside] = k
    return found


def _jacob(confined: Tensor, thickness: float) -> tuple[Tensor, Tensor]:
    """The drawdown `s` with `s - s²/2b = confined`, and its slope; straight beyond `s = b/2`."""
    curved = confined.clamp_max(3 / 8 * thickness)
    left = (1 - 2 * curved / thickness).sqrt()
    return 2 * curved / (1 + left) + 2 * (confined - curved), 1 / left


class Gauges:
    """
    Attributes:
        places, weights: `(observation, corner)`, what each observation mixes.
        changes_only: the rows that leave out each member's own steady start.
    """

    def __init__(self, solver: FlowSolver, observations: Observations) -> None:
        aquifer, joined, labels = solver.aquifer, solver.joined, observations.labels()
        if others := set(observations.quantity) - {"head", "drawdown"}:
            raise InputError(f"The built-in solver gives heads, not {others.pop()}. Use MODFLOW 6.")
        self.solver, self.tests, self.time = (
            solver,
            _tests(aquifer, observations),
            observations.time,
        )
        timeless = np.isnan(self.time)
        if timeless.any() and not timeless.all():
            raise InputError(
                f"{labels[timeless.argmax()]} has no time, but others have. "
                "Give every time, or none for steady flow."
            )
        self.steady, wells = bool(timeless.all()), _boreholes(aquifer, observations)
        places, weights = np.zeros((len(wells), 8), np.int64), np.eye(1, 8).repeat(len(wells), 0)
        places[wells >= 0] = joined.well_places[wells[wells >= 0], None]
        if len(rows := np.flatnonzero(wells < 0)):
            named, pumped = [labels[k] for k in rows], [cells for cells, _ in aquifer.screens]
            places[rows], weights[rows] = interpolation(
                aquifer.grid,
                aquifer.active,
                np.concatenate([rows[:0], *pumped]),
                observations.positions(aquifer.grid, rows),
                named,
            )
        used = (weights > 1e-12).any(0)
        self.places, self.weights = places[:, used], weights[:, used]

        drawn, initial = np.array(observations.quantity) == "drawdown", np.zeros(len(wells))
        self.changes_only = drawn & (aquifer.initial_head is None)
        if aquifer.initial_head is not None:
            initial = (joined.at_places(aquifer.initial_head)[self.places] * self.weights).sum(1)
        elif aquifer.unconfined and not drawn.all():
            raise InputError(
                "With unconfined and initial_head steady, only drawdowns can be predicted. Give "
                "the initial head, or observations of drawdown."
            )
        self._thickness = aquifer.grid.dz if aquifer.unconfined else None
        self.plain = not (drawn.any() or aquifer.unconfined)
        self._drawn, self._initial = solver.tensor(drawn), solver.tensor(initial)
        seen = np.where(drawn, observations.value, initial - observations.value)
        left = 1 - (seen / aquifer.grid.dz).clip(max=0.5) * aquifer.unconfined
        self.observed_slopes = solver.tensor(np.where(drawn, -1, 1) / left)

    def predictions(self, heads: Tensor) -> Tensor:
        """From the confined heads at the observations."""
        if self.plain:
            return heads
        drawdown = self._initial - heads
        if self._thickness is None:
            return torch.where(self._drawn, drawdown, heads)
        drawdown = _jacob(drawdown, self._thickness)[0]
        return torch.where(self._drawn, drawdown, self._initial - drawdown)

    def slope_ratios(self, heads: Tensor) -> Tensor | None:
        """The slopes of `predictions` over `observed_slopes`; None if they are the same."""
        if self._thickness is None:
            return None
        return _jacob(self._initial - heads, self._thickness)[1] / self.observed_slopes.abs()

    @cached_property
    def sites(self) -> tuple[Sites, np.ndarray]:
        """The distinct places, and each observation's."""
        table = np.column_stack([self.places, self.weights])
        _, first, site = np.unique(table, axis=0, return_index=True, return_inverse=True)
        probes, rows = np.unique(self.solver.unknown[self.places[first]], return_inverse=True)
        weights, own = np.zeros((len(probes), len(first))), np.arange(len(first))[:, None]
        np.add.at(weights, (rows.reshape(len(first), -1), own), self.weights[first])
        tensor = self.solver.tensor
        return Sites(tensor(probes[probes >= 0]), tensor(weights[probes >= 0])), site.ravel()


class _Share(NamedTuple):
    """What a run adds to some `rows`, times the parameter `factor` if there is one."""

    rows: Tensor
    when: Tensor
    corners: Tensor
    weights: Tensor
    factor: str | None


class Campaign:
    """A run for each test, and one more for each well whose factor is among the `scaled`."""

    def __init__(self, gauges: Gauges, steps: Any, scaled: Collection[str]) -> None:
        aquifer, self._gauges = gauges.solver.aquifer, gauges
        self._requests: list[Request] = []
        self._shares: list[_Share] = []
        together = not gauges.changes_only.any()
        for test in dict.fromkeys(gauges.tests.tolist()):
            rows, wells = np.flatnonzero(gauges.tests == test), aquifer.wells_in(test)
            apart = {k: name for k in wells if (name := aquifer.rate_name(k, test)) in scaled}
            self._add(
                rows, Request(test, [k for k in wells if k not in apart], with_start=together)
            )
            for k, name in apart.items():
                self._add(rows, Request(test, [k], with_start=False), factor=name)
        if not (together or gauges.changes_only.all()):
            self._add(np.flatnonzero(~gauges.changes_only), Request("", []), timeless=True)
        self.plan = gauges.solver.plan(self._requests, steps)

    def _add(
        self, rows: np.ndarray, request: Request, factor: str | None = None, timeless: bool = False
    ) -> None:
        gauges, times, when = self._gauges, None, 0 * rows
        if not (timeless or gauges.steady):
            times, when = np.unique(gauges.time[rows], return_inverse=True)
        places, corners = np.unique(gauges.places[rows], return_inverse=True)
        self._requests.append(request._replace(times=times, places=places))
        # The order in memory decides how a sum is rounded, which stored runs depend on.
        corners = np.array(corners.reshape(len(rows), -1), order="F" if gauges.steady else "C")
        arrays = rows, when, corners, np.asfortranarray(gauges.weights[rows])
        rows_, when_, corners_, weights = map(gauges.solver.tensor, arrays)
        self._shares.append(_Share(rows_, when_, corners_, weights, factor))

    def read(self, heads: Tensor, parameters: Parameters) -> Tensor:
        """The confined heads `(member, observation)`, from the solver's result."""
        values = heads.new_zeros(len(heads), len(self._gauges.time))
        for share, own in zip(self._shares, self.plan.split(heads), strict=True):
            flat = share.when[:, None] * own.shape[2] + share.corners
            mixed = (own.flatten(1)[:, flat] * share.weights).sum(-1)
            if share.factor:
                mixed = mixed * parameters[share.factor].to(mixed)[:, None]
            values = values.index_add(1, share.rows, mixed)
        return values

    def blocks(self, accuracy: float) -> list[RowBlock]:
        """The rows of a Jacobian: each run's functions of time, at the sites read in it."""
        site, blocks, start = self._gauges.solver.tensor(self._gauges.sites[1]), [], 0
        for run, functions in enumerate(self.plan.functions(accuracy)):
            if functions.shape[1]:
                blocks.append(
                    RowBlock(run, functions, site[self._shares[run].rows].unique(), start)
                )
                start = blocks[-1].columns.stop
        return blocks

    def _sites_in(self, block: RowBlock) -> Tensor:
        """Which of the block's sites each of its run's rows is read at."""
        site = self._gauges.solver.tensor(self._gauges.sites[1])
        return torch.searchsorted(block.sites, site[self._shares[block.run].rows])

    def mixing(self, blocks: list[RowBlock]) -> Tensor:
        """`(observation, row)`."""
        slopes = self._gauges.observed_slopes
        mixing = slopes.new_zeros(len(slopes), blocks[-1].columns.stop)
        for block in blocks:
            share = self._shares[block.run]
            at_site = torch.nn.functional.one_hot(self._sites_in(block), len(block.sites))
            own = block.functions[share.when, :, None] * at_site[:, None]
            mixing[share.rows, block.columns] = own.flatten(1)
        return mixing * slopes[:, None]

    def scale_rows(
        self,
        rows: Tensor,
        blocks: list[RowBlock],
        heads: Tensor,
        parameters: Parameters,
        inputs: dict[str, int],
    ) -> None:
        """Put the rates' factors into a Jacobian's `rows`, where each has its place in `inputs`."""
        for block in blocks:
            if not (share := self._shares[block.run]).factor:
                continue
            site, own = self._sites_in(block), self.plan.split(heads)[block.run]
            first = torch.zeros_like(block.sites).scatter_(
                0, site, torch.arange(len(site)).to(site)
            )
            series = (own[..., share.corners[first]] * share.weights[first]).sum(-1)
            rows[..., block.columns] *= parameters[share.factor].to(rows)[:, None, None]
            by_factor = (block.functions.T @ series).flatten(1)
            rows[:, inputs[share.factor], block.columns] += by_factor.to(rows)
