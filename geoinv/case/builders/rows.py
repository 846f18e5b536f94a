"""Build a case's forward model for all its rows: those observed, subtracted and forecast.

A *row* is one quantity at a place and time, and `Observations` is a table of rows. An observed row
may be a difference, whose `minus_` columns name a second reading to subtract. A forecast is a table
of rows with no measured values. There are three such forecasts: the user's table of `forecasts`,
the heads at the observed places after the data end, and the `candidates`, which are readings that
might yet be taken.
"""

import copy
from typing import Any

import numpy as np
import pandas as pd

from geoinv.case.builders.candidates import candidate_lattice
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.forwards import build_forward
from geoinv.case.builders.modflow import warn_of_other_start
from geoinv.case.schema.commands import Measured, TableKeys
from geoinv.case.schema.parts import HeadKeys, ModflowKeys, ProgramKeys
from geoinv.case.schema.reading import read_choice
from geoinv.case.schema.sections import Choice, build
from geoinv.core.exceptions import InputError, naming
from geoinv.data.observations import Observations
from geoinv.io.tables.columns import ACCOUNT, warn
from geoinv.io.tables.forecasts import read_forecasts
from geoinv.io.tables.observations import observation_files
from geoinv.io.tables.unused_settings import used_elsewhere
from geoinv.roles.forecasts import (
    CANDIDATES,
    FORECAST,
    RowForecast,
    forecast_rows,
    on_one_run,
    sharing_a_run,
)

HEAD_FORECAST = "head_forecast"  # The name of the forecast of heads after the data end.

_ForecastRows = dict[str, tuple[Observations, dict[str, Any]]]
"""By the name of each forecast, its rows and any further arguments of its `RowForecast`."""


def _located(table: Any, experiment: Experiment) -> Any:
    """Return the table with its places, and any that it subtracts, converted to the grid's."""
    minus_axes = [axis for axis in "xyz" if f"minus_{axis}" in table]
    if minus_axes:
        # A subtracted reading has its row's x and y, unless it states others.
        subtracted = table[["name", "x", "y"]].assign(z=table.get("minus_z", np.nan))
        if "x" in minus_axes:
            subtracted = subtracted.assign(
                x=table["minus_x"].fillna(table["x"]), y=table["minus_y"].fillna(table["y"])
            )
        subtracted = experiment.located(subtracted)
        converted = {}
        for axis in minus_axes:
            stated = table[f"minus_{axis}"]
            converted[f"minus_{axis}"] = stated.where(stated.isna(), subtracted[axis])
        table = table.assign(**converted)
    return experiment.located(table)


def read_table(
    read: Any, key: str, settings: Measured, experiment: Experiment, **options: Any
) -> Any:
    """Read the files that the case names under `key` into one table, with places on the grid.

    Args:
        read: the reader, such as `read_forecasts`. It is given the files, the `options`, and the
            keys of the case's `table` section.
    """
    section = settings.table or TableKeys()
    inputs = experiment.inputs
    with naming(key):
        file_names = dict(settings)[key]
        locations = dict(section)["locations"]
        if isinstance(locations, str):
            locations = inputs.file(locations)
        paths = observation_files(inputs.paths(file_names), locations)
        files = [inputs.file(path) for path in paths]
    simulation, start = experiment.simulation, dict(section)["start"]
    if simulation:
        warn_of_other_start(simulation, start, dict(section)["day_first"])
    # The report's dates count from the start, and observations and forecasts share these settings.
    shared = ["start", "day_first"]
    if key != "observations":
        shared += ["locations", "reference_elevation"]
    elif dict(settings).get("forecasts"):
        shared += ["locations"]
    with used_elsewhere(shared):
        try:
            table = build(read, key, section, files, locations=locations, **options)
        except InputError:
            # Only a table that needs a start takes the model's, which may be a mere token.
            if start is not None or not (simulation and simulation.start):
                raise
            dated = section.model_copy(update={"start": simulation.start})
            table = build(read, key, dated, files, locations=locations, **options)
    inputs.account += table.attrs[ACCOUNT]  # Sentences on how it was read, for `geoinv check`.
    if "model" in table and not experiment.simulation:
        warn(f"{key}: the column of models is not used, since there is no experiment.modflow6.")
    with naming(key):
        return _located(table, experiment)


def with_elevations(rows: Observations, experiment: Experiment) -> Observations:
    """Return the rows with `z` at the middle of their layer, where they name one and no screen.

    This holds only on a grid of level layers. MODFLOW's or other uneven layers are left alone.
    """
    flow = experiment.section.flow
    has_uneven_layers = experiment.simulation or (flow and flow.layers)
    if has_uneven_layers or np.isnan([rows.layer, rows.screen_top]).all():
        return rows
    places = Observations(rows.value, 1.0, **rows.columns())
    places.measured = rows.measured
    elevations = places.elevations(experiment.grid)
    keeps_z = np.isnan(rows.layer) | (rows.screen_top < np.inf)
    elevated = copy.copy(rows)
    elevated.z = np.where(keeps_z, rows.z, elevations)
    return elevated


def _listed_rows(
    settings: Measured, experiment: Experiment, observations: Observations
) -> _ForecastRows:
    """Return the rows of the user's table of `forecasts`, if any, with their thresholds."""
    if settings.forecasts is None:
        return {}
    table = read_table(read_forecasts, "forecasts", settings, experiment)
    with naming("forecasts"):
        rows, threshold = forecast_rows(table, observations)
        lacks_unit = ~np.isnan(threshold) & (table["quantity"] == "")
        unit = dict(settings.table or TableKeys())["unit"]
        if unit and lacks_unit.any():
            raise InputError(f"table.unit is {unit}, so give the thresholds their unit too.")
        return {FORECAST: (with_elevations(rows, experiment), {"threshold": threshold})}


def _candidate_rows(
    settings: Measured, experiment: Experiment, observations: Observations
) -> _ForecastRows:
    """Return any readings that might yet be taken: from a table, or a lattice for a number."""
    candidates = settings.candidates
    if candidates is None:
        return {}
    table = None
    if not isinstance(candidates, int):
        table = read_table(read_forecasts, CANDIDATES, settings, experiment)
    with naming(CANDIDATES):
        if table is not None:
            rows, _ = forecast_rows(table, observations)
        elif settings.forward.name == "external":
            raise InputError("a program reads no places of ours. Give a table of its outputs.")
        else:
            rows = candidate_lattice(experiment, observations, int(candidates))
            if experiment.simulation:
                on_map = pd.DataFrame({"x": rows.x, "y": rows.y})
                on_grid = experiment.simulation.placement.in_plan(on_map, rows.labels())
                rows.x = on_grid["x"].to_numpy()
                rows.y = on_grid["y"].to_numpy()
        return {CANDIDATES: (with_elevations(rows, experiment), {})}


def _later_head_rows(experiment: Experiment, observations: Observations) -> _ForecastRows:
    """Return rows of heads at the observed places, at the ends of the time steps after the data."""
    simulation = experiment.simulation
    steps = np.concatenate(simulation.steps) if simulation else experiment.steps
    if steps is None or np.isnan(observations.time).all():
        raise InputError("experiment.head_forecast needs time_steps that outlast the data.")
    step_ends = np.cumsum(steps)
    times = step_ends[step_ends > np.nanmax(observations.time) * (1 + 1e-6)]
    # A head can be forecast wherever one is observed, or anything but a flow has coordinates.
    quantities = np.array(observations.quantity)
    has_head = (quantities == "head") | ((quantities != "flow") & ~np.isnan(observations.x))
    first_rows = np.array(
        [series[0] for series in observations.series() if has_head[series[0]]], int
    )
    if not (len(times) and len(first_rows)):
        return {}

    repeated_rows = first_rows.repeat(len(times))
    columns = {key: values[repeated_rows] for key, values in observations.columns().items()}
    # Another quantity's MODFLOW model, such as one of transport, has no heads.
    columns["model"] = np.where(columns["quantity"] == "head", columns["model"], "")
    columns["quantity"] = np.where(columns["quantity"] == "drawdown", "drawdown", "head")
    columns["time"] = np.tile(times, len(first_rows))
    rows = Observations(0 * columns["time"], 1.0, **columns)
    has_pumping_tests = not simulation and experiment.aquifer.tests
    if has_pumping_tests:
        points = [f"{observations.name[row]} in {observations.test[row]}" for row in first_rows]
    else:
        points = [observations.name[row] for row in first_rows]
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
    """Return the forward model, and by name the models of the forecasts that are rows.

    An external program gives them all in one run. A built-in model is made anew for each forecast,
    so that the fit pays nothing for them.

    Args:
        section: the settings of a model to build in place of the case's `forward`.
        later_heads: whether to include the forecast that `experiment.head_forecast` asks for.
        few_fields: whether the runs differ mainly in their parameters, as in a calibration.
    """
    section = section or settings.forward
    forecasts = _listed_rows(settings, experiment, observations)
    if later_heads and experiment.section.head_forecast:
        forecasts |= _later_head_rows(experiment, observations)
    forecasts |= _candidate_rows(settings, experiment, observations)
    forecast_sections = dict.fromkeys(forecasts, section)
    if HEAD_FORECAST in forecasts and not isinstance(section, HeadKeys | ModflowKeys):
        # This forward model may give no heads, so the built-in flow model forecasts them.
        backend = dict(section).get("backend", "auto")
        flow = read_choice("forward", {"name": "flow", "backend": backend})
        forecast_sections[HEAD_FORECAST] = flow

    def builder(model_section: Choice) -> Any:
        """Return a function that builds that section's model for any rows."""
        return lambda rows: build_forward(model_section, experiment, rows, few_fields=few_fields)

    shared = [name for name in forecasts if isinstance(forecast_sections[name], ProgramKeys)]
    tables = [observations, *(forecasts[name][0] for name in shared)]
    # Marked rows count in the program's identity, which decides whether a run may resume. The later
    # heads alone need no mark: they follow from the rest, and stored runs without it still resume.
    needs_mark = FORECAST in shared or CANDIDATES in shared or observations.is_difference.any()
    marked = tables if needs_mark else []
    forward, *shared_models = sharing_a_run(builder(section), tables, marked)
    models = dict(zip(shared, shared_models, strict=True))
    for name, (rows, _) in forecasts.items():
        if name in shared:
            continue
        rows.measured = 0  # Messages then call every row a forecast.
        key = {FORECAST: "forecasts", CANDIDATES: CANDIDATES}.get(name, f"experiment.{name}")
        with naming(key):
            models[name] = on_one_run(builder(forecast_sections[name]), [rows], observations)[0]
    return forward, {
        name: RowForecast(models[name], rows, **options)
        for name, (rows, options) in forecasts.items()
    }
