"""What `geoinv check` says and draws of a case."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from geoinv.analysis.type_curves import best_uniform
from geoinv.analysis.well_functions import Pump
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.priors import primary_hard_data
from geoinv.case.check.modflow import model_layout, model_lines
from geoinv.case.check.solvers import against_the_other
from geoinv.case.schema.commands import Invert
from geoinv.core.exceptions import InputError
from geoinv.core.site import aquifer_marks
from geoinv.data.observations import Observations
from geoinv.forward.groundwater.aquifer import Aquifer
from geoinv.roles.problem import Problem
from geoinv.run.trial import try_one_model


def _duration(seconds: float) -> str:
    for unit, length in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(10, round(seconds, -1)):.0f} seconds"


def _pumps(aquifer: Aquifer, data: Observations) -> list[Pump]:
    return [
        Pump(
            well.name or f"well{k + 1}",
            well.x,
            well.y,
            well.radius,
            {
                test: [(start, -rate) for start, rate in well.schedule(test).tolist()]
                for test in well.tests or dict.fromkeys(data.test)
            },
        )
        for k, well in enumerate(aquifer.wells)
    ]


def _draw_drawdowns(aquifer: Aquifer | None, data: Observations, folder: Path) -> list[str]:
    """Nothing, unless the case is of drawdowns over time around wells."""
    from geoinv.report.drawdown import drawdown_figure

    rows = np.flatnonzero(np.equal(data.quantity, "drawdown") & (data.time > 0))
    if not (aquifer and aquifer.wells and len(rows)):
        return []
    data = data.take(rows)
    pumps = _pumps(aquifer, data)
    try:
        fit = best_uniform(pumps, data, aquifer.grid.dz if aquifer.unconfined else None)
        line = fit.summary
    except InputError as error:
        fit, line = None, f"Warning: no type curve fits. {error}"
    drawdown_figure(pumps, data, fit).savefig(folder / "drawdown.png", dpi=100)
    return [line, f"Drawdowns: {folder / 'drawdown.png'}"]


def inspection(
    settings: Invert, experiment: Experiment, problem: Problem, method: Any
) -> Callable[[Path], list[str]]:
    """What runs one model, draws into a folder, and returns the lines to print."""
    grid, data, forward = experiment.grid, problem.observations, problem.declared.forward
    inputs = experiment.model_inputs
    marks, lines = {} if inputs else dict(problem.site.marks), []
    if forward.aquifer and not inputs:
        marks |= aquifer_marks(forward.aquifer, grid)
    if not problem.declared.prior.constant:
        sizes = f", of {np.mean(grid.dx):.4g} × {np.mean(grid.dy):.4g} m" * bool(inputs)
        lines.append(
            f"{'Geology' if inputs else 'Grid'}: {grid.nx} × {grid.ny} × {grid.nz} cells{sizes}."
        )
    lines += [
        f"Observations: {len(data)}, in {len(data.series())} series, "
        f"from {data.value.min():g} to {data.value.max():g}.",
    ]
    if not np.isnan(data.time).all():
        lines.append(f"Times: {np.nanmin(data.time):g} to {np.nanmax(data.time):g} s.")
    if settings.hard_data is not None:
        logs = primary_hard_data(settings, experiment, problem.declared.prior)
        marks["boreholes"] = logs["x"], logs["y"]
        lines.append(f"Hard data: {len(logs)} points.")

    def work(folder: Path) -> list[str]:
        from geoinv.report.layout import layout_figure

        # Now, since they may explain why a run fails.
        more = model_lines(settings, experiment, inputs, problem, folder) if inputs else []
        print(*lines, *more, sep="\n", flush=True)
        trial = try_one_model(problem, method, settings.seed, folder)
        if inputs and inputs.simulation.mesh.is_placed:
            figure = model_layout(inputs, trial, data, marks.get("boreholes"))
        else:
            figure = layout_figure(grid, trial.field.numpy(), marks, data, trial.predicted.numpy())
        figure.savefig(folder / "layout.png", dpi=100)
        return [
            f"One model ran. {type(method).__name__} makes about {method.planned_runs():,} runs, "
            f"which should take roughly {_duration(trial.seconds)} here.",
            *([f"Warning: {trial.doubt}"] if trial.doubt else []),
            *(against_the_other(settings, experiment, problem, folder) if inputs else []),
            *_draw_drawdowns(forward.aquifer, data, folder),
            f"Layout: {folder / 'layout.png'}",
        ]

    return work
