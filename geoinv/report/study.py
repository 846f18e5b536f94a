"""The report of a calibration or an emulation."""

from collections.abc import Iterator
from textwrap import fill
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.data.observations import Observations
from geoinv.report.charts import MOST_SERIES, axis_label, small_multiples
from geoinv.report.clock import Clock
from geoinv.report.html import render
from geoinv.report.page import flattened
from geoinv.report.parameters import parameter_label
from geoinv.report.reservoir import reservoir_sections
from geoinv.roles.drawing import DATA, POSTERIOR, PRIOR, Section
from geoinv.roles.objective import Objective
from geoinv.roles.space import Space

_MOST_PANELS, _MOST_BARS, _RANKED, _MOST_COLUMNS = 20, 25, 10, 17


def _convergence_figure(runs: xr.Dataset, scores: dict[str, float]) -> Figure:
    figure = Figure((9, 3.2), layout="constrained")
    axes, costs, ranks = figure.subplots(), runs["cost"].to_numpy(), runs["rank"].to_numpy()
    numbers, leaders = np.arange(1, len(costs) + 1), np.minimum.accumulate(ranks)
    axes.plot(numbers, costs, ".", color="#a1a1aa", ms=4, label="runs")
    axes.step(
        numbers,
        costs[ranks.argsort()][leaders - 1],
        color=POSTERIOR,
        where="post",
        label="best so far",
    )
    if "truth_cost" in scores:
        axes.axhline(scores["truth_cost"], color=DATA, ls="--", lw=1, label="the truth's")
    axes.set(xlabel="run", ylabel="cost", yscale="log" if np.nanmin(costs) > 0 else "linear")
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
    return figure


def _fit_figure(runs: xr.Dataset, data: Observations) -> Figure:
    ranks = runs["rank"].to_numpy()
    best, *others = runs["predicted"].to_numpy()[ranks.argsort()[:_RANKED]]
    series, kinds = data.series(), np.array(data.kinds())
    of_a_kind = [kinds == kind for kind in dict.fromkeys(kinds.tolist())]
    if np.isnan(data.time).all() and not np.isnan(data.z).any():
        places = np.unique(np.column_stack([data.x, data.y]), axis=0, return_inverse=True)[1]
        wells = [own & (places.ravel() == k) for own in of_a_kind for k in range(places.max() + 1)]
        series = [rows[data.z[rows].argsort()] for rows in map(np.flatnonzero, wells) if len(rows)]
    if max(map(len, series)) == 1:
        series = [np.flatnonzero(own) for own in of_a_kind]
        along, label = np.arange(1, len(data) + 1), "observation"
    else:
        clock = Clock(data.time)
        along, label = (
            (data.z, "z") if np.isnan(data.time).all() else (clock(data.time), clock.label)
        )
    figure, panels = small_multiples(min(len(series), MOST_SERIES), 5 if label == "z" else 4)
    for axes, rows in zip(panels, series, strict=False):
        curves = [
            *((v, "-", PRIOR) for v in others),
            (best, "-", POSTERIOR),
            (np.where(data.below_limit, np.nan, data.value), ".", DATA),
            (np.where(data.below_limit, data.value, np.nan), "<" if label == "z" else "v", DATA),
        ]
        for values, mark, colour in curves:
            pair = (values[rows], along[rows]) if label == "z" else (along[rows], values[rows])
            axes.plot(*pair, mark, color=colour, ms=4)
        axes.set_title(
            data.name[rows[0]][:40] * (label != "observation"), fontsize=10, parse_math=False
        )
        (axes.set_xlabel if label == "z" else axes.set_ylabel)(
            axis_label(kinds[rows[0]]), parse_math=False
        )
    figure.supylabel("z (m)", fontsize=10) if label == "z" else figure.supxlabel(label, fontsize=10)
    return figure


def _labels(space: Space, settings: dict[str, Any]) -> list[str]:
    """With their units, and the names that a case gives its facies or rocks."""
    site = settings.get("experiment")
    site = site if isinstance(site, dict) else {}
    rocks = (site.get("facies") or {}) | (site.get("rocks") or {})
    names = {own["code"]: str(name) for name, own in rocks.items() if own and "code" in own}
    return [parameter_label(name, names) for name in space.names]


def _label_parameter(axes: Any, runs: xr.Dataset, space: Space, k: int) -> None:
    axes.set_title(fill(runs["label"][k].item()[:48], 24), fontsize=10, parse_math=False)
    if (side := space.sides[k]).log:
        axes.set_xscale("log")
        ends = np.exp([side.low, side.high])
        axes.set_xticks(ends, [f"{end:.2g}" for end in ends])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    if choices := space.sides[k].choices:
        axes.set_xticks(range(len(choices)), [str(c)[:10] for c in choices], parse_math=False)


def _parameter_figure(runs: xr.Dataset, space: Space) -> Figure:
    figure, panels = small_multiples(min(len(space), _MOST_PANELS), 5)
    values, costs = runs["parameters"].to_numpy(), runs["cost"].to_numpy()
    for k, axes in enumerate(panels):
        axes.scatter(values[:, k], costs, 7, np.arange(len(costs)), cmap="viridis")
        axes.set_yscale("log" if np.nanmin(costs) > 0 else "linear")
        if "true_parameters" in runs:
            axes.axvline(float(runs["true_parameters"][k]), color=DATA, ls="--", lw=1)
        _label_parameter(axes, runs, space, k)
    figure.supylabel("cost", fontsize=10)
    return figure


def _effect_figure(runs: xr.Dataset) -> Figure:
    effects = (
        runs["local_effect"].swap_dims(parameter="label").to_series().sort_values().tail(_MOST_BARS)
    )
    figure = Figure((8, 0.25 * len(effects) + 0.8), layout="constrained")
    axes = figure.subplots()
    axes.barh(range(len(effects)), effects, color=POSTERIOR)
    axes.set_yticks(range(len(effects)), [name[:40] for name in effects.index], parse_math=False)
    return figure


def _check_figure(runs: xr.Dataset) -> Figure:
    figure = Figure((9, 3.6), layout="constrained")
    (left, right), own = figure.subplots(1, 2), runs.dropna("run", subset=["target"])
    true, mean, std = (
        own[n].to_numpy().ravel() for n in ("target", "left_out_mean", "left_out_std")
    )
    rows = slice(None, None, 1 + len(true) // 1000)
    left.errorbar(
        true[rows], mean[rows], 1.645 * std[rows], fmt=".", color=POSTERIOR, ecolor=PRIOR, ms=4
    )
    left.axline((true[0],) * 2, slope=1, color=DATA, lw=1)
    left.set(xlabel="model", ylabel="emulator, with that run left out")
    right.hist(
        ((mean - true) / std.clip(1e-300)).clip(-5, 5), np.linspace(-5, 5, 41), color=POSTERIOR
    )
    right.set(xlabel="error, in standard deviations")
    return figure


def _sensitivity_figures(runs: xr.Dataset, space: Space) -> tuple[Figure, Figure]:
    variances = runs["target"].var("run")
    first, total = (
        runs[n].weighted(variances + 1e-300).mean("output").to_numpy()
        for n in ("first_order", "total")
    )
    order = np.argsort(-total.mean(0))[:_MOST_BARS]
    bars = Figure((8, 0.35 * len(order) + 1.1), layout="constrained")
    axes, places = bars.subplots(), -np.arange(len(order))
    for values, shift, colour, label in (
        (first, 0.18, POSTERIOR, "first order"),
        (total, -0.18, "#a1a1aa", "total"),
    ):
        low, middle, high = np.quantile(values[:, order], [0.05, 0.5, 0.95], axis=0)
        axes.barh(
            places + shift,
            middle,
            0.36,
            xerr=[middle - low, high - middle],
            color=colour,
            label=label,
        )
    axes.set_yticks(places, [own[:40] for own in runs["label"].to_numpy()[order]], parse_math=False)
    axes.legend(frameon=False)
    curves, panels = small_multiples(min(len(order), _MOST_PANELS), 5)
    effects = runs["effects"].mean("output").quantile([0.05, 0.5, 0.95], "draw").to_numpy()
    for axes, k in zip(panels, order, strict=False):
        axes.fill_between(runs["levels"][k], effects[0, k], effects[2, k], color=PRIOR)
        axes.plot(runs["levels"][k], effects[1, k], color=POSTERIOR)
        axes.sharey(panels[0])
        _label_parameter(axes, runs, space, k)
    return bars, curves


def _sections(runs: xr.Dataset, summary: dict[str, Any], objective: Objective) -> Iterator[Section]:
    if "target" in runs:
        what = (
            "the model's outputs"
            if objective.observations is None or runs.sizes["output"] > 1
            else "log10 of the cost"
        )
        yield (
            "Leave-one-out check",
            f"The emulator is of {what}. Bars span 90%.",
            _check_figure(runs),
        )
        bars, curves = _sensitivity_figures(runs, objective.space)
        yield (
            "Sobol indices",
            "The share of the variance that a parameter causes alone, and with its interactions.",
            bars,
        )
        yield "Main effects", "The mean output as one parameter varies, with its 90% band.", curves
    else:
        yield (
            "Convergence",
            "Failed runs are left out.",
            _convergence_figure(runs, summary["scores"]),
        )
        text = f"Up to {_MOST_PANELS} of them. Later runs are yellower; a dashed line is the truth."
        yield "Parameters", text, _parameter_figure(runs, objective.space)
    if "local_effect" in runs:
        what = "the cost" if objective.observations is None else "the predictions, in errors,"
        text = f"How far a tenth of each range moves {what} about the best run, by a surrogate."
        yield "Sensitivity", text, _effect_figure(runs)
    if objective.observations is not None:
        text = "Orange dots are the data, blue is the best run, and grey the next best."
        text += " Triangles are detection limits." * bool(objective.observations.below_limit.any())
        yield "Fit to the data", text, _fit_figure(runs, objective.observations)
    yield from reservoir_sections(runs)


def render_study(
    runs: xr.Dataset, summary: dict[str, Any], verdict: list[tuple[str, str]], objective: Objective
) -> str:
    space, ranked = objective.space, runs.sortby("rank").isel(run=slice(_RANKED))
    runs = runs.assign_coords(label=("parameter", labels := _labels(space, summary["settings"])))
    order = runs["rank"].to_numpy().argsort()
    rows = [
        (int(run), float(cost), [*space.named(values).values()][:_MOST_COLUMNS])
        for run, cost, values in zip(
            order, ranked["cost"], ranked["parameters"].to_numpy(), strict=False
        )
    ]
    return render(
        "study",
        _sections(runs, summary, objective),
        summary=summary,
        kind="Emulation" if "target" in runs else "Calibration",
        verdict=verdict,
        names=labels,
        rows=rows,
        settings=list(flattened(summary["settings"])),
    )
