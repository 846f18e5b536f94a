"""The HTML report of a calibration or of an emulation.

A calibration searches for the parameters with the least cost. An emulation fits a cheap
statistical stand-in to a design of runs, and finds from it which parameters matter.

`runs` is the dataset in `evaluations.nc`. For each run of the model it has the `parameters`, the
`cost`, and the `rank`, which is 1 for the best. That of an emulation also has the `target`: the
values that the emulator was fitted to. A `Space` holds the parameters' names and ranges.
"""

from collections.abc import Iterator
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.data.observations import Observations
from geoinv.report.charts import MAX_SERIES, axis_label, small_multiples
from geoinv.report.clock import ReportClock
from geoinv.report.html import render
from geoinv.report.page import settings_rows
from geoinv.report.parameters import parameter_label
from geoinv.report.reservoir import reservoir_sections
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section
from geoinv.roles.objective import Objective
from geoinv.roles.space import Space

_MAX_PARAMETER_PANELS = 20
_MAX_PARAMETER_BARS = 25
_MAX_TABLE_PARAMETERS = 17  # Columns in the table of the best runs.
_BEST_RUNS_SHOWN = 10
_GREY = "#a1a1aa"
_STDS_FOR_90_PERCENT = 1.645  # The half-width of a Gaussian's 90% interval.


def _convergence_figure(runs: xr.Dataset, scores: dict[str, float]) -> Figure:
    """Draw the cost of each run in turn, the best so far, and the cost of any known truth."""
    costs = runs["cost"].to_numpy()
    ranks = runs["rank"].to_numpy()
    run_numbers = np.arange(1, len(costs) + 1)
    # The best is found by rank and not by cost, since ranks also heed the constraints.
    best_rank_so_far = np.minimum.accumulate(ranks)
    best_cost_so_far = costs[ranks.argsort()][best_rank_so_far - 1]

    figure = Figure((9, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.plot(run_numbers, costs, ".", color=_GREY, ms=4, label="runs")
    axes.step(run_numbers, best_cost_so_far, color=POSTERIOR, where="post", label="best so far")
    if "truth_cost" in scores:
        axes.axhline(scores["truth_cost"], color=DATA, ls="--", lw=1, label="the truth's")
    axes.set(xlabel="run", ylabel="cost", yscale="log" if np.nanmin(costs) > 0 else "linear")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _depth_profiles(data: Observations, kind_masks: list[np.ndarray]) -> list[np.ndarray]:
    """Return the rows of each kind of reading in each well, from the bottom up."""
    _, well_of_row = np.unique(np.column_stack([data.x, data.y]), axis=0, return_inverse=True)
    profiles = []
    for of_kind in kind_masks:
        for well in range(well_of_row.max() + 1):
            rows = np.flatnonzero(of_kind & (well_of_row.ravel() == well))
            if len(rows):
                profiles.append(rows[data.z[rows].argsort()])
    return profiles


def _fit_layout(data: Observations) -> tuple[list[np.ndarray], np.ndarray, str]:
    """Decide whether to draw the readings against time, against elevation, or by their number.

    Returns the rows of each panel, each row's position on the axis, and the name of that axis:
    a label of time, `z` or `observation`.
    """
    kinds = np.array(data.kinds())
    kind_masks = [kinds == kind for kind in dict.fromkeys(kinds.tolist())]
    has_no_times = np.isnan(data.time).all()
    if has_no_times and not np.isnan(data.z).any():
        series = _depth_profiles(data, kind_masks)
    else:
        series = data.series()
    if max(map(len, series)) == 1:
        rows_by_kind = [np.flatnonzero(of_kind) for of_kind in kind_masks]
        return rows_by_kind, np.arange(1, len(data) + 1), "observation"
    if has_no_times:
        return series, data.z, "z"
    clock = ReportClock(data.time)
    return series, clock(data.time), clock.label


def _fit_figure(runs: xr.Dataset, data: Observations) -> Figure:
    """Draw the observations over the predictions of the best run and of the next best."""
    best_runs = runs["rank"].to_numpy().argsort()[:_BEST_RUNS_SHOWN]
    best, *runners_up = runs["predicted"].to_numpy()[best_runs]
    kinds = np.array(data.kinds())
    series, positions, axis_name = _fit_layout(data)
    is_profile = axis_name == "z"  # Then the position goes on the vertical axis.
    readings = np.where(data.below_limit, np.nan, data.value)
    detection_limits = np.where(data.below_limit, data.value, np.nan)
    curves = [
        *((predicted, "-", PRIOR) for predicted in runners_up),
        (best, "-", POSTERIOR),
        (readings, ".", DATA),
        (detection_limits, "<" if is_profile else "v", DATA),
    ]

    figure, panels = small_multiples(min(len(series), MAX_SERIES), columns=5 if is_profile else 4)
    for axes, rows in zip(panels, series, strict=False):
        for values, line_format, colour in curves:
            if is_profile:
                axes.plot(values[rows], positions[rows], line_format, color=colour, ms=4)
            else:
                axes.plot(positions[rows], values[rows], line_format, color=colour, ms=4)
        title = "" if axis_name == "observation" else data.name[rows[0]][:40]
        axes.set_title(title, fontsize=10, parse_math=False)
        set_value_label = axes.set_xlabel if is_profile else axes.set_ylabel
        set_value_label(axis_label(kinds[rows[0]]), parse_math=False)
    if is_profile:
        figure.supylabel("z (m)", fontsize=10)
    else:
        figure.supxlabel(axis_name, fontsize=10)
    return figure


def _parameter_labels(space: Space, settings: dict[str, Any]) -> list[str]:
    """Return the parameters' labels, with units and the case's names of its facies or rocks."""
    experiment = settings.get("experiment")
    if not isinstance(experiment, dict):
        experiment = {}
    rocks = (experiment.get("facies") or {}) | (experiment.get("rocks") or {})
    name_by_code = {
        rock["code"]: str(name) for name, rock in rocks.items() if rock and "code" in rock
    }
    return [parameter_label(name, name_by_code) for name in space.names]


def _label_parameter_axis(axes: Any, runs: xr.Dataset, space: Space, index: int) -> None:
    """Give a panel the title of a parameter, and an x axis that suits that parameter's range."""
    axes.set_title(fill(runs["label"][index].item()[:48], 24), fontsize=10, parse_math=False)
    bounds = space.sides[index]
    if bounds.log:
        axes.set_xscale("log")
        ends = np.exp([bounds.low, bounds.high])
        axes.set_xticks(ends, [f"{end:.2g}" for end in ends])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    if bounds.choices:
        labels = [str(choice)[:10] for choice in bounds.choices]
        axes.set_xticks(range(len(labels)), labels, parse_math=False)


def _parameter_figure(runs: xr.Dataset, space: Space) -> Figure:
    """Draw the cost of every run against each parameter, coloured by the order of the runs."""
    values = runs["parameters"].to_numpy()
    costs = runs["cost"].to_numpy()
    figure, panels = small_multiples(min(len(space), _MAX_PARAMETER_PANELS), columns=5)
    for index, axes in enumerate(panels):
        axes.scatter(values[:, index], costs, s=7, c=np.arange(len(costs)), cmap="viridis")
        axes.set_yscale("log" if np.nanmin(costs) > 0 else "linear")
        if "true_parameters" in runs:
            axes.axvline(float(runs["true_parameters"][index]), color=DATA, ls="--", lw=1)
        _label_parameter_axis(axes, runs, space, index)
    figure.supylabel("cost", fontsize=10)
    return figure


def _local_sensitivity_figure(runs: xr.Dataset) -> Figure:
    """Draw bars for the parameters that have the largest effects around the best run."""
    effects = runs["local_effect"].swap_dims(parameter="label").to_series()
    effects = effects.sort_values().tail(_MAX_PARAMETER_BARS)
    figure = Figure((8, 0.25 * len(effects) + 0.8), layout="constrained")
    axes = figure.subplots()
    axes.barh(range(len(effects)), effects, color=POSTERIOR)
    axes.set_yticks(range(len(effects)), [name[:40] for name in effects.index], parse_math=False)
    return figure


def _leave_one_out_figure(runs: xr.Dataset) -> Figure:
    """Draw how well the emulator predicts each run when it is fitted without that run."""
    successful_runs = runs.dropna("run", subset=["target"])
    target = successful_runs["target"].to_numpy().ravel()
    mean = successful_runs["left_out_mean"].to_numpy().ravel()
    std = successful_runs["left_out_std"].to_numpy().ravel()

    figure = Figure((9, 3.6), layout="constrained")
    scatter, histogram = figure.subplots(1, 2)
    thinned = slice(None, None, 1 + len(target) // 1000)
    scatter.errorbar(
        target[thinned],
        mean[thinned],
        yerr=_STDS_FOR_90_PERCENT * std[thinned],
        fmt=".",
        color=POSTERIOR,
        ecolor=PRIOR,
        ms=4,
    )
    scatter.axline((target[0], target[0]), slope=1, color=DATA, lw=1)
    scatter.set(xlabel="model", ylabel="emulator, with that run left out")
    standardised_errors = (mean - target) / std.clip(1e-300)
    histogram.hist(standardised_errors.clip(-5, 5), np.linspace(-5, 5, 41), color=POSTERIOR)
    histogram.set(xlabel="error, in standard deviations")
    return figure


def _sobol_indices(runs: xr.Dataset, name: str) -> np.ndarray:
    """Return the `first_order` or `total` indices `(draw, parameter)`.

    A draw is one random function from the emulator. Outputs are weighted by their variances.
    """
    variances = runs["target"].var("run")
    return runs[name].weighted(variances + 1e-300).mean("output").to_numpy()


def _sobol_figure(runs: xr.Dataset, parameter_order: np.ndarray) -> Figure:
    """Draw the Sobol indices of these parameters: the median and 5–95% range over the draws."""
    figure = Figure((8, 0.35 * len(parameter_order) + 1.1), layout="constrained")
    axes = figure.subplots()
    positions = -np.arange(len(parameter_order))
    for name, offset, colour, label in (
        ("first_order", 0.18, POSTERIOR, "first order"),
        ("total", -0.18, _GREY, "total"),
    ):
        indices = _sobol_indices(runs, name)[:, parameter_order]
        low, median, high = np.quantile(indices, [0.05, 0.5, 0.95], axis=0)
        error_bars = [median - low, high - median]
        axes.barh(positions + offset, median, 0.36, xerr=error_bars, color=colour, label=label)
    labels = [label[:40] for label in runs["label"].to_numpy()[parameter_order]]
    axes.set_yticks(positions, labels, parse_math=False)
    axes.legend(frameon=False)
    return figure


def _main_effects_figure(runs: xr.Dataset, space: Space, parameter_order: np.ndarray) -> Figure:
    """Draw the mean output against each of these parameters, with its 5–95% band."""
    figure, panels = small_multiples(min(len(parameter_order), _MAX_PARAMETER_PANELS), columns=5)
    effects = runs["effects"].mean("output")
    low, median, high = effects.quantile([0.05, 0.5, 0.95], "draw").to_numpy()
    for axes, index in zip(panels, parameter_order, strict=False):
        parameter_values = runs["levels"][index]
        axes.fill_between(parameter_values, low[index], high[index], color=PRIOR)
        axes.plot(parameter_values, median[index], color=POSTERIOR)
        axes.sharey(panels[0])
        _label_parameter_axis(axes, runs, space, index)
    return figure


def _emulation_sections(runs: xr.Dataset, objective: Objective) -> Iterator[Section]:
    """Yield the check of the emulator, and what it says of the parameters' importance."""
    if objective.observations is None or runs.sizes["output"] > 1:
        emulated = "the model's outputs"
    else:
        emulated = "log10 of the cost"
    text = f"The emulator is of {emulated}. Bars span 90%."
    yield "Leave-one-out check", text, _leave_one_out_figure(runs)
    most_important = np.argsort(-_sobol_indices(runs, "total").mean(0))[:_MAX_PARAMETER_BARS]
    text = "The share of the variance that a parameter causes alone, and with its interactions."
    yield "Sobol indices", text, _sobol_figure(runs, most_important)
    text = "The mean output as one parameter varies, with its 90% band."
    yield "Main effects", text, _main_effects_figure(runs, objective.space, most_important)


def _sections(runs: xr.Dataset, summary: dict[str, Any], objective: Objective) -> Iterator[Section]:
    """Yield the title, the text and the figure of each section of the report."""
    data = objective.observations
    if "target" in runs:
        yield from _emulation_sections(runs, objective)
    else:
        text = "Failed runs are left out."
        yield "Convergence", text, _convergence_figure(runs, summary["scores"])
        text = (
            f"Up to {_MAX_PARAMETER_PANELS} of them. Later runs are yellower; a dashed line is the "
            "truth."
        )
        yield "Parameters", text, _parameter_figure(runs, objective.space)
    if "local_effect" in runs:
        response = "the cost" if data is None else "the predictions, in errors,"
        text = f"How far a tenth of each range moves {response} about the best run, by a surrogate."
        yield "Sensitivity", text, _local_sensitivity_figure(runs)
    if data is not None:
        text = "Orange dots are the data, blue is the best run, and grey the next best."
        if data.below_limit.any():
            text += " Triangles are detection limits."
        yield "Fit to the data", text, _fit_figure(runs, data)
    yield from reservoir_sections(runs)


def _best_runs_table(runs: xr.Dataset, space: Space) -> list[tuple[int, float, list[Any]]]:
    """Return the index, the cost and the parameter values of each of the best runs."""
    costs = runs["cost"].to_numpy()
    parameters = runs["parameters"].to_numpy()
    rows = []
    for run in runs["rank"].to_numpy().argsort()[:_BEST_RUNS_SHOWN]:
        values = list(space.named(parameters[run]).values())
        rows.append((int(run), float(costs[run]), values[:_MAX_TABLE_PARAMETERS]))
    return rows


def render_study(
    runs: xr.Dataset, summary: dict[str, Any], verdict: list[tuple[str, str]], objective: Objective
) -> str:
    """Return the HTML of the report. `verdict` holds the findings, each a grade and a sentence."""
    labels = _parameter_labels(objective.space, summary["settings"])
    runs = runs.assign_coords(label=("parameter", labels))
    return render(
        "study",
        _sections(runs, summary, objective),
        summary=summary,
        kind="Emulation" if "target" in runs else "Calibration",
        verdict=verdict,
        names=labels,
        rows=_best_runs_table(runs, objective.space),
        settings=list(settings_rows(summary["settings"])),
    )
