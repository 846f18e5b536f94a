"""The forward model on all of a case's rows: observed, subtracted and forecast."""

import copy
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.builders.candidates import candidate_lattice
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.forwards import build_forward
from geoinv.case.schema.commands import Measured, TableKeys
from geoinv.case.schema.parts import HeadKeys, ModflowKeys, ProgramKeys
from geoinv.case.schema.reading import read_choice
from geoinv.case.schema.sections import Choice, build
from geoinv.core.exceptions import InputError, naming
from geoinv.data.observations import Observations
from geoinv.io.tables.columns import ACCOUNT, warn
from geoinv.io.tables.forecasts import read_forecasts
from geoinv.io.tables.observations import observation_files
from geoinv.roles.forecasts import (
    CANDIDATES,
    FORECAST,
    RowForecast,
    forecast_rows,
    on_one_run,
    sharing_a_run,
)

HEAD_FORECAST = "head_forecast"


def _located(table: Any, experiment: Experiment) -> Any:
    """What a row subtracts moves as the row does."""
    if axes := [axis for axis in "xyz" if f"minus_{axis}" in table]:
        other = table[["name", "x", "y"]].assign(z=table.get("minus_z", np.nan))
        if "x" in axes:
            other = other.assign(**{a: table[f"minus_{a}"].fillna(table[a]) for a in "xy"})
        other = experiment.located(other)
        given = {axis: table[f"minus_{axis}"] for axis in axes}
        table = table.assign(
            **{f"minus_{a}": v.where(v.isna(), other[a]) for a, v in given.items()}
        )
    return experiment.located(table)


def read_table(read: Any, key: str, settings: Measured, experiment: Experiment, **more: Any) -> Any:
    """The files under that key, with their places in the model."""
    section, inputs = settings.table or TableKeys(), experiment.inputs
    with naming(key):
        given, places = dict(settings)[key], dict(section)["locations"]
        places = inputs.file(places) if isinstance(places, str) else places
        files = [inputs.file(path) for path in observation_files(inputs.paths(given), places)]
    table = build(read, key, section, files, locations=places, **more)
    inputs.account += table.attrs[ACCOUNT]
    if "model" in table and not experiment.simulation:
        warn(f"{key}: the column of models is not used, since there is no experiment.modflow6.")
    with naming(key):
        return _located(table, experiment)


def with_elevations(rows: Observations, experiment: Experiment) -> Observations:
    """On an ordinary grid, a layer is the elevation of its middle."""
    uneven = experiment.simulation or (experiment.section.flow and experiment.section.flow.layers)
    if uneven or np.isnan([rows.layer, rows.screen_top]).all():
        return rows
    levels = Observations(rows.value, 1.0, **rows.columns())
    levels.measured, rows = rows.measured, copy.copy(rows)
    z = levels.elevations(experiment.grid)
    rows.z = np.where(np.isnan(rows.layer) | (rows.screen_top < np.inf), rows.z, z)
    return rows


def _listed(
    settings: Measured, experiment: Experiment, observations: Observations
) -> dict[str, tuple[Observations, dict[str, Any]]]:
    if settings.forecasts is None:
        return {}
    table = read_table(read_forecasts, "forecasts", settings, experiment)
    with naming("forecasts"):
        rows, threshold = forecast_rows(table, observations)
        unitless = ~np.isnan(threshold) & (table["quantity"] == "")
        if (unit := dict(settings.table or TableKeys())["unit"]) and unitless.any():
            raise InputError(f"table.unit is {unit}, so give the thresholds their unit too.")
        return {FORECAST: (with_elevations(rows, experiment), {"threshold": threshold})}


def _candidates(
    settings: Measured, experiment: Experiment, observations: Observations
) -> dict[str, tuple[Observations, dict[str, Any]]]:
    if (given := settings.candidates) is None:
        return {}
    table = (
        None
        if isinstance(given, int)
        else read_table(read_forecasts, CANDIDATES, settings, experiment)
    )
    with naming(CANDIDATES):
        if table is not None:
            rows = forecast_rows(table, observations)[0]
        elif settings.forward.name == "external":
            raise InputError("a program reads no places of ours. Give a table of its outputs.")
        else:
            rows = candidate_lattice(experiment, observations, int(given))
            if experiment.simulation:
                places = experiment.simulation.placement.in_plan(
                    pd.DataFrame({"x": rows.x, "y": rows.y}), rows.labels()
                )
                rows.x, rows.y = (places[axis].to_numpy() for axis in "xy")
        return {CANDIDATES: (with_elevations(rows, experiment), {})}


def _later_heads(
    experiment: Experiment, data: Observations
) -> dict[str, tuple[Observations, dict[str, Any]]]:
    """The observed places, at the ends of the time steps after the data."""
    simulation = experiment.simulation
    steps = np.concatenate(simulation.steps) if simulation else experiment.steps
    if steps is None or np.isnan(data.time).all():
        raise InputError("experiment.head_forecast needs time_steps that outlast the data.")
    ends, kinds = np.cumsum(steps), np.array(data.quantity)
    times = ends[ends > np.nanmax(data.time) * (1 + 1e-6)]
    of_heads = (kinds == "head") | ((kinds != "flow") & ~np.isnan(data.x))
    first = np.array([rows[0] for rows in data.series() if of_heads[rows[0]]], int)
    if not (len(times) and len(first)):
        return {}
    own = {key: values[first.repeat(len(times))] for key, values in data.columns().items()}
    own["model"] = np.where(own["quantity"] == "head", own["model"], "")
    own["quantity"] = np.where(own["quantity"] == "drawdown", "drawdown", "head")
    own["time"] = np.tile(times, len(first))
    rows = Observations(0 * own["time"], 1.0, **own)
    tested = not simulation and experiment.aquifer.tests
    points = [data.name[row] + f" in {data.test[row]}" * bool(tested) for row in first]
    return {HEAD_FORECAST: (rows, {"axes": {"point": points, "time": times}})}


def build_on_rows(
    settings: Measured,
    experiment: Experiment,
    observations: Observations,
    section: Choice | None = None,
    *,
    later_heads: bool = False,
    few_fields: bool = False,
) -> tuple[Any, dict[str, Any]]:
    """The forward model, or `section` in its place, and the forecasts that are rows of it.

    A program gives them all in one run. A built-in model is made anew for each forecast, so that
    the fit pays nothing for them.
    """
    section, wanted = section or settings.forward, _listed(settings, experiment, observations)
    if later_heads and experiment.section.head_forecast:
        wanted |= _later_heads(experiment, observations)
    wanted |= _candidates(settings, experiment, observations)
    sections = dict.fromkeys(wanted, section)
    if HEAD_FORECAST in wanted and not isinstance(section, HeadKeys | ModflowKeys):
        backend = dict(section).get("backend", "auto")
        sections[HEAD_FORECAST] = read_choice("forward", {"name": "flow", "backend": backend})

    def on(own: Choice) -> Any:
        return lambda rows: build_forward(own, experiment, rows, few_fields=few_fields)

    shared = [name for name in wanted if isinstance(sections[name], ProgramKeys)]
    parts = [observations, *(wanted[name][0] for name in shared)]
    # The later heads follow from the rest, and runs from before they shared a run still resume.
    marked = parts if {FORECAST, CANDIDATES} & {*shared} or observations.is_difference.any() else []
    forward, *others = sharing_a_run(on(section), parts, marked)
    models = dict(zip(shared, others, strict=True))
    for name in (name for name in wanted if name not in shared):
        wanted[name][0].measured = 0
        with naming(
            {FORECAST: "forecasts", CANDIDATES: CANDIDATES}.get(name, f"experiment.{name}")
        ):
            models[name] = on_one_run(on(sections[name]), [wanted[name][0]], observations)[0]
    return forward, {n: RowForecast(models[n], rows, **more) for n, (rows, more) in wanted.items()}
