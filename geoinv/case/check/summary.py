"""Describe a case and try it out, for `geoinv check`.

The check prints the sizes of the grid and the data, runs one member of the prior, estimates how
long the inversion will take, and draws the layout. A pumping test also gets a fit of type curves,
and a user's MODFLOW model gets the further checks in `check.modflow` and `check.solvers`.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.analysis.type_curves import best_uniform
from geoinv.analysis.well_functions import Pump
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.priors import primary_hard_data
from geoinv.case.check.modflow import describe_model, model_layout_figure
from geoinv.case.check.solvers import compare_solvers
from geoinv.case.schema.commands import Invert
from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.core.site import aquifer_marks
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.roles.problem import Problem
from geoinv.run.trial import try_one_model


def _rough_duration(seconds: float) -> str:
    """Return a duration in words, in the largest unit of which it is at least two."""
    for unit, unit_seconds in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_seconds:
            return f"{seconds / unit_seconds:,.0f} {unit}"
    return f"{max(10, round(seconds, -1)):.0f} seconds"


def _wells_as_pumps(aquifer: Aquifer, data: Observations) -> list[Pump]:
    """Return the aquifer's wells in the form that the analytical well functions take.

    Extraction is negative for a well and positive for a `Pump`, so the rates change sign.
    """
    pumps = []
    for index, well in enumerate(aquifer.wells):
        rates_by_test = {}
        for test in well.tests or dict.fromkeys(data.test):
            rates_by_test[test] = [(start, -rate) for start, rate in well.schedule(test).tolist()]
        name = well.name or f"well{index + 1}"
        pumps.append(Pump(name, well.x, well.y, well.radius, rates_by_test))
    return pumps


def _draw_drawdowns(aquifer: Aquifer | None, data: Observations, folder: Path) -> list[str]:
    """Fit a uniform aquifer to the drawdowns, save `drawdown.png`, and return the lines to print.

    This does nothing unless the case has wells, and drawdowns over time.
    """
    from geoinv.report.drawdown import drawdown_figure

    rows = np.flatnonzero(np.equal(data.quantity, "drawdown") & (data.time > 0))
    if not (aquifer and aquifer.wells and len(rows)):
        return []
    data = data.take(rows)
    pumps = _wells_as_pumps(aquifer, data)
    try:
        saturated_thickness = aquifer.grid.dz if aquifer.unconfined else None
        fit = best_uniform(pumps, data, saturated_thickness)
        fit_summary = fit.summary
    except InputError as error:
        fit = None
        fit_summary = f"Warning: no type curve fits. {error}"
    drawdown_figure(pumps, data, fit).savefig(folder / "drawdown.png", dpi=100)
    return [fit_summary, f"Drawdowns: {folder / 'drawdown.png'}"]


def _describe_grid(grid: Grid, *, in_modflow_model: bool) -> str:
    """Return a line on the grid's size. In a MODFLOW model, this is the grid of the geology."""
    cells = f"{grid.nx} × {grid.ny} × {grid.nz} cells"
    if in_modflow_model:
        return f"Geology: {cells}, of {np.mean(grid.dx):.4g} × {np.mean(grid.dy):.4g} m."
    return f"Grid: {cells}."


def _describe_observations(data: Observations) -> list[str]:
    """Return lines on the number of observations, and the range of their values and times."""
    lines = [
        f"Observations: {len(data)}, in {len(data.series())} series, "
        f"from {data.value.min():g} to {data.value.max():g}."
    ]
    if not np.isnan(data.time).all():
        lines.append(f"Times: {np.nanmin(data.time):g} to {np.nanmax(data.time):g} s.")
    return lines


def inspection(
    settings: Invert, experiment: Experiment, problem: Problem, method: Any
) -> Callable[[Path], list[str]]:
    """Read what the check needs, and return the function that carries it out.

    That function takes the output folder. It prints a description of the case, runs one model,
    saves the figures, and returns the remaining lines to print.
    """
    grid = experiment.grid
    data = problem.observations
    forward = problem.declared.forward
    modflow_inputs = experiment.model_inputs  # None unless the case has a MODFLOW model.

    # The landmarks to draw on the layout, such as wells and boundaries, by their label.
    marks = {}
    if not modflow_inputs:
        marks = dict(problem.site.marks)
        if forward.aquifer:
            marks |= aquifer_marks(forward.aquifer, grid)
    description = []
    if not problem.declared.prior.constant:
        description.append(_describe_grid(grid, in_modflow_model=bool(modflow_inputs)))
    description += _describe_observations(data)
    if settings.hard_data is not None:
        hard_data = primary_hard_data(settings, experiment, problem.declared.prior)
        marks["boreholes"] = hard_data["x"], hard_data["y"]
        description.append(f"Hard data: {len(hard_data)} points.")

    def run_check(folder: Path) -> list[str]:
        from geoinv.report.layout import layout_figure

        model_description = []
        if modflow_inputs:
            model_description = describe_model(
                settings, experiment, modflow_inputs, problem, folder
            )
        # These are printed before the trial run, since they may explain why it fails.
        print(*description, *model_description, sep="\n", flush=True)

        trial = try_one_model(problem, method, settings.seed, folder)
        if modflow_inputs and modflow_inputs.simulation.mesh.is_placed:
            figure = model_layout_figure(modflow_inputs, trial, data, marks.get("boreholes"))
        else:
            figure = layout_figure(grid, trial.field.numpy(), marks, data, trial.predicted.numpy())
        figure.savefig(folder / "layout.png", dpi=100)

        lines = [
            f"One model ran. {type(method).__name__} makes about {method.planned_runs():,} runs, "
            f"which should take roughly {_rough_duration(trial.seconds)} here."
        ]
        if trial.doubt:
            lines.append(f"Warning: {trial.doubt}")
        if modflow_inputs:
            lines += compare_solvers(settings, experiment, problem, folder)
        lines += _draw_drawdowns(forward.aquifer, data, folder)
        lines.append(f"Layout: {folder / 'layout.png'}")
        return lines

    return run_check
