"""A case's own water table, uneven layers, rivers or barriers as a forward model."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from geoinv.case.builders.stresses import (
    KEY,
    Scale,
    Stresses,
    checked_path,
    factor_name,
    plan_values,
)
from geoinv.case.schema.experiment import FlowKeys
from geoinv.case.schema.sections import entries, needed
from geoinv.case.schema.water_table import NonlinearKeys
from geoinv.core.exceptions import InputError, naming
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.forward.groundwater.grid_mesh import Strata
from geoinv.forward.groundwater.newton.gauges import Flow, Gauges, boundary_flow, levels_of
from geoinv.forward.groundwater.newton.model import SystemModel
from geoinv.forward.groundwater.newton.solver import SystemSolver
from geoinv.forward.groundwater.packages.general_head import plan_areas
from geoinv.forward.groundwater.system import Barriers, Cells, Faces, Members, Storage, System
from geoinv.forward.properties import hydraulics
from geoinv.roles.parameters import Parameters
from geoinv.simulators.modflow.clock import between_steps

if TYPE_CHECKING:
    from geoinv.case.builders.experiment import Experiment

_SOLVER = "The solver for water tables and rivers"


def _strata(experiment: "Experiment", flow: FlowKeys) -> Strata:
    grid, key = experiment.grid, f"{KEY}.layers"
    active = grid.mask("active", experiment.active)
    if not flow.layers:
        return Strata(grid, active, grid.edges()[0][:, None, None] + np.zeros(grid.shape[1:]))
    given = [needed(key, flow.layers, "top"), *needed(key, flow.layers, "bottoms")]
    if len(given) != grid.nz + 1:
        raise InputError(
            f"{key}.bottoms has {len(given) - 1} entries, but the grid has {grid.nz} layer(s)."
        )
    with naming(key):
        levels = np.array([plan_values(grid, experiment.array, "A surface", own) for own in given])[
            ::-1
        ]
    with np.errstate(invalid="ignore"):
        thickness = np.diff(levels, axis=0)
    if (thin := active & ~(np.isfinite(thickness) & (thickness > 0))).any():
        (z, y, x), centres = np.argwhere(thin)[-1], grid.coordinates()
        raise InputError(
            f"{key}: layer {grid.nz - z} has no thickness in {thin[z].sum()} active cell(s), as at "
            f"x = {centres['x'][x]:g}, y = {centres['y'][y]:g}. Give the bottoms from the top "
            "down, or make those cells inactive."
        )
    return Strata(grid, active, np.nan_to_num(levels))


def plain_aquifer(experiment: "Experiment") -> Aquifer:
    """Its cells, wells and linear boundaries alone, on the grid's level layers."""
    flow, grid = experiment.section.flow, experiment.grid
    if experiment.simulation or not (flow and flow.nonlinear):
        return experiment.aquifer
    strata, wells = _strata(experiment, flow), {}
    for name, well in entries(flow.wells).items():
        key = f"{KEY}.wells.{name}"
        x, y, z = needed(key, well, "x"), needed(key, well, "y"), dict(well)["z"]
        if dict(well)["radius"] or isinstance(dict(well)["rate"], dict):
            raise InputError(
                f"{key}: {_SOLVER} takes no radius, and no rates by test. Remove them."
            )
        cell = strata.layers_at(x, y, [np.nan if z is None else z, *[np.nan] * 3], key)[0]
        middle = grid.coordinates()["z"][cell // (grid.nx * grid.ny)]
        wells[name] = well.model_copy(update={"z": float(middle)})
    plain = flow.model_copy(update={**dict.fromkeys(NonlinearKeys.model_fields), "wells": wells})
    return replace(
        experiment, section=experiment.section.model_copy(update={"flow": plain})
    ).aquifer


def _steps(experiment: "Experiment", aquifer: Aquifer, data: Observations) -> np.ndarray | None:
    timeless, labels, steps = np.isnan(data.time), data.labels(), experiment.steps
    if len(tests := sorted(set(data.test) - {""})) > 1:
        raise InputError(f"{_SOLVER} has one clock, not the tests {', '.join(tests)}. Join them.")
    if timeless.all():
        return None
    if timeless.any():
        raise InputError(
            f"{labels[timeless.argmax()]} has no time, but others have. Give every time, or none "
            "for steady flow."
        )
    if steps is None:
        raise InputError(f"{_SOLVER} steps through time. Give experiment.time_steps.")
    if (outside := (data.time < 0) | (data.time > steps.sum() * (1 + 1e-9))).any():
        raise InputError(
            f"{labels[outside.argmax()]} is at {data.time[outside.argmax()]:g} s, but the time "
            f"steps run from 0 to {steps.sum():g} s. Lengthen experiment.time_steps."
        )
    return steps if aquifer.initial_head is not None else np.append(0.0, steps)


def _cells(strata: Strata, aquifer: Aquifer, flow: FlowKeys, steady_start: bool) -> Cells:
    """A steady state is sought from above, where every cell conducts."""
    top, bottom, grid = strata.levels[1:].ravel(), strata.levels[:-1].ravel(), strata.grid
    start = np.full(grid.size, top[strata.active.ravel()].max())
    if not steady_start and aquifer.initial_head is not None:
        start = aquifer.initial_head.ravel()
    free, fixed = bool(flow.water_table), (aquifer.active & ~aquifer.free).ravel()
    if free and not (start > bottom)[aquifer.free.ravel()].any():
        raise InputError(
            f"{KEY}.initial_head lies at or below the aquifer's bottom everywhere. With a water "
            "table, heads are elevations: give those, or steady."
        )
    if free and fixed.any() and not (aquifer.fixed_head.ravel() > bottom)[fixed].any():
        raise InputError(
            f"{KEY}.fixed_head lies at or below the bottom of all its cells. With a water table, "
            "heads are elevations: give those, or set the grid's z0."
        )
    return Cells(
        strata.active.ravel(),
        top,
        top,
        bottom,
        np.tile(plan_areas(grid).ravel(), grid.nz),
        np.full(grid.size, free),
        np.zeros(grid.size, bool),
        np.full(grid.size, Storage.WET_PART if free else Storage.CONFINED),
        start,
    )


def _barriers(
    strata: Strata, faces: Faces, flow: FlowKeys
) -> tuple[Barriers, list[tuple[Scale, int]]]:
    """With each one's parameter and its count of faces."""
    found, scales = [Barriers()], []
    for name, own in entries(flow.barriers).items():
        key = f"{KEY}.barriers.{name}"
        if max(own.layers or [1]) > strata.grid.nz:
            raise InputError(f"{key}.layers: the grid has only {strata.grid.nz}.")
        if not len(cut := strata.crossed(faces, checked_path(key, own), own.layers)):
            raise InputError(f"{key} passes between no two active cells. Check its path.")
        leakance = needed(key, own, "leakance")
        if own.uncertainty and not leakance:
            raise InputError(f"{key} is tight, so no factor changes it. Give it a leakance.")
        found.append(Barriers(cut, np.full(len(cut), leakance)))
        scales.append((Scale(factor_name(name, "leakance"), own.uncertainty), len(cut)))
    return Barriers(*map(np.concatenate, zip(*found, strict=True))), scales


def _flows(
    solver: SystemSolver, names: list[str], data: Observations, steps: np.ndarray
) -> list[Flow]:
    system, flows, labels = solver.system, [], data.labels()
    for row in np.flatnonzero(np.equal(data.quantity, "flow")).tolist():
        named = [
            k for k, name in enumerate(names) if name.lower() == data.name[row].strip().lower()
        ]
        if not named:
            raise InputError(
                f"{labels[row]} is a flow, so its name must be that of a boundary: "
                f"{', '.join(dict.fromkeys(names))}."
            )
        for k in named:
            parts, faces = (
                np.arange(*system.stresses[k].spans[steps[row]]),
                range(len(system.faces.ends)),
            )
            flows.append(boundary_flow(solver, row, int(steps[row]), k, parts, faces))
    return flows


def _gauges(
    solver: SystemSolver, strata: Strata, wells: np.ndarray, names: list[str], data: Observations
) -> Gauges:
    system, quantity = solver.system, np.array(data.quantity)
    if others := sorted(set(data.quantity) - {"head", "drawdown", "flow"}):
        raise InputError(f"The built-in solver gives heads and flows, not {others[0]}.")
    if (drawn := quantity == "drawdown").any() and system.steady.all():
        raise InputError(f"{_SOLVER} gives steady heads, not steady drawdowns. Give heads.")
    # The state that a steady start leaves behind takes the place of the first guess.
    first, ends = int(system.steady[0]), np.append(0, system.steps.cumsum())
    times = np.nan_to_num(data.time).clip(0, ends[-1])
    before, after, share = between_steps(ends[first:], times, quantity == "flow")
    states = first + np.column_stack([before, after, 0 * after])
    shares = np.column_stack([1 - share, share, -1.0 * drawn]) * np.where(drawn, -1, 1)[:, None]
    barred = system.faces.ends[system.barriers.faces]
    probes = strata.probes(data, np.flatnonzero(quantity != "flow"), wells, barred)
    flows = _flows(solver, names, data, (states[:, 1] - 1).clip(0))
    return Gauges(solver, data.labels(), levels_of(probes, states, shares), flows)


class StatedFlow(SystemModel):
    """`options` are the solver's."""

    def __init__(
        self, experiment: "Experiment", observations: Observations, **options: Any
    ) -> None:
        flow: FlowKeys = needed("experiment", experiment.section, "flow")
        if flow.unconfined:
            raise InputError(f"{KEY}.unconfined is a correction for linear cases. Use water_table.")
        strata, aquifer = _strata(experiment, flow), plain_aquifer(experiment)
        steps, faces = _steps(experiment, aquifer, observations), strata.faces()
        stresses = Stresses(flow, aquifer, strata, steps, experiment.array)
        barriers, self._barriers = _barriers(strata, faces, flow)
        lengths = np.zeros(1) if steps is None else steps
        cells = _cells(strata, aquifer, flow, steady_start=not lengths[0])
        with naming(KEY):
            system = System(cells, faces, stresses.stresses, lengths, lengths == 0, barriers)
            solver = SystemSolver(system, device=experiment.device, **options)
        with naming("observations"):
            gauges = _gauges(solver, strata, aquifer.well_cells, stresses.names, observations)
        super().__init__(solver, gauges, strata.grid, strata.active, experiment.properties)
        self._scales, self._yield_scale = stresses.scales, Scale("", None)
        self._yield = solver.layout.tensor(
            self._specific_yield(experiment, flow, steps is None)[:, None]
        )
        scales = [own for _, own in self._scales.values()] + [own for own, _ in self._barriers]
        for name, factor, value in (own for own in (*scales, self._yield_scale) if own.name):
            if name in self.nominal:
                raise InputError(f"Two boundaries have a parameter called {name}. Rename one.")
            self.add_parameters({name: (value, float(factor))} if factor else {}, {name: value})

    def _specific_yield(self, experiment: "Experiment", flow: FlowKeys, steady: bool) -> np.ndarray:
        key, section = f"{KEY}.water_table", flow.water_table
        if not section or steady:
            return np.zeros(self.grid.size)
        given = experiment.array(needed(key, section, "specific_yield"))
        values = np.where(self.active, self.grid.array(f"{key}.specific_yield", given), 0)
        if not ((values > 0) & (values <= 1))[self.active].all():
            raise InputError(
                f"{key}.specific_yield must be above 0 and at most 1 in every active cell."
            )
        typical = np.exp(np.log(values[self.active]).mean()) if np.ndim(given) else given
        self._yield_scale = Scale("specific_yield", section.uncertainty, float(typical))
        return values.ravel()

    def members(self, fields: Tensor, parameters: Parameters) -> Members:
        def factor(scale: Scale) -> Tensor:
            one = fields.new_full((len(fields),), scale.nominal, dtype=torch.float64)
            return parameters.get(scale.name, one).double() / scale.nominal

        conductivity, storage, _ = hydraulics(self.properties, fields, parameters)
        along = conductivity.reshape(len(fields), -1, self.grid.size).permute(1, 2, 0).contiguous()
        columns = {
            k: {column: self.solver.columns[k][column] * factor(scale)}
            for k, (column, scale) in self._scales.items()
            if scale.name in parameters
        }
        barriers = [factor(scale).expand(count, -1) for scale, count in self._barriers]
        return Members(
            along.expand(3, -1, -1),
            storage.flatten(1).T,
            (self._yield * factor(self._yield_scale)).clamp_max(1),
            columns,
            self.solver.barriers * torch.cat(barriers) if barriers else None,
        )
