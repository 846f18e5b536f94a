"""The HTML page that sets several inversions side by side.

A "run" is one inversion's entry in the comparison's summary. It has the `method`, the `variant`
(the settings that tell it from the other runs, as text), the final `scores`, and `snapshots`: the
scores at earlier moments, each with the number of `forward_runs` made until then.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from geoinv.core.grid import AXES
from geoinv.report.html import render
from geoinv.report.maps import Maps
from geoinv.report.marks import add_map_legend
from geoinv.roles.drawing import Section

_MAX_MAP_COLUMNS = 4
# The headings of the table that ranks the priors, by the keys of the summary's `ranking`.
_RANKING_HEADINGS = {
    "log_evidence": "Log evidence",
    "log_evidence_spread": "Spread over repeats",
    "probability": "Probability",
    "borehole_score": "Borehole score",
    "borehole_standard_error": "Its standard error",
    "borehole_baseline": "Ignoring position",
}


def _score_names(runs: list[dict[str, Any]]) -> list[str]:
    """Return the scores to compare: the CRPS of the data, then any scores against a truth."""
    names = dict.fromkeys(name for run in runs for name in run["scores"])
    against_truth = [
        name for name in names if name.endswith(("brier", "rmse")) and "prior_" not in name
    ]
    return ["crps", *reversed(against_truth)]


def _short_tick_label(value: float, _position: int) -> str:
    return f"{value:g}" if value < 1000 else f"{value / 1000:g}k"


def _score_curves_figure(runs: list[dict[str, Any]]) -> Figure:
    """Draw scores against forward runs, as in Figure 14 of Juda et al. (2023).

    There is a row of panels for each method, a column for each score, and a line for each variant.
    """
    methods = list(dict.fromkeys(run["method"] for run in runs))
    variants = list(dict.fromkeys(run["variant"] for run in runs))
    names = _score_names(runs)
    figure = Figure((max(3.5 * len(names), 7), 2.2 * len(methods) + 0.9), layout="constrained")
    panels = figure.subplots(len(methods), len(names), squeeze=False, sharex=True, sharey="col")
    line_by_variant = {}
    for run in runs:
        final_scores = run["scores"] | {"forward_runs": run["forward_runs"]}
        snapshots = [*run["snapshots"], final_scores]
        colour = f"C{variants.index(run['variant']) % 10}"
        for axes, name in zip(panels[methods.index(run["method"])], names, strict=True):
            points = [(snapshot["forward_runs"], snapshot.get(name)) for snapshot in snapshots]
            forward_runs, scores = np.array(points, float).T
            line_by_variant[run["variant"]] = axes.plot(forward_runs, scores, ".-", color=colour)[0]
            axes.set_xscale("log")
            axes.grid(color="0.9")

    for row, method in zip(panels, methods, strict=True):
        row[0].set_ylabel(method, parse_math=False)
        row[0].set_yscale("log")
    for axis in (panels[0, 0].xaxis, panels[0, 0].yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter(_short_tick_label)
        axis.set_minor_formatter(NullFormatter())
    for axes, name in zip(panels[0], names, strict=True):
        axes.set_title(name, fontsize=10)
    figure.supxlabel("forward runs", fontsize=10)
    if len(line_by_variant) > 1:
        # Without the space, Matplotlib would drop a label that starts with an underscore.
        labels = [f" {variant[:60]}" for variant in line_by_variant]
        legend = figure.legend(
            line_by_variant.values(), labels, loc="outside upper center", ncols=3, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _map_section(name: str, titles: list[str], datasets: list[xr.Dataset], columns: int) -> Section:
    """Return a section with each dataset's posterior map of the variable `name`, on one scale."""
    all_maps = [Maps(dataset) for dataset in datasets]
    count = len(all_maps)
    figure, panels = all_maps[0].panels(math.ceil(count / columns), columns)
    images = []
    for axes, maps, title in zip(panels.flat, all_maps, titles, strict=False):
        image, label = maps.draw_posterior(axes, name, title[:60])
        images.append(image)
    for axes in panels.flat[count:]:
        axes.remove()
    lows, highs = zip(*(image.get_clim() for image in images), strict=True)
    for image in images:
        image.set_clim(min(lows), max(highs))
    colour_bar = figure.colorbar(images[-1], ax=panels.flat[:count], shrink=1 / len(panels))
    colour_bar.set_label(label, parse_math=False)

    text = "After the data."
    # The truth is outlined on maps of a probability, but not on maps of a mean.
    if "true_field" in datasets[0] and "mean" not in label:
        text += " The red line is the truth."
    heading = "Geology" if name == "field" else name.replace("_", " ").capitalize()
    return heading, text + all_maps[0].caption, add_map_legend(figure)


def _sections(runs: list[dict[str, Any]], datasets: list[xr.Dataset]) -> Iterator[Section]:
    """Yield the curves of scores, then maps of every gridded variable that all runs have."""
    if any(run["snapshots"] for run in runs):
        text = "Lower is better. A good fit to the data need not mean the right geology."
        yield "Scores against forward runs", text, _score_curves_figure(runs)
    if not runs:
        return
    titles = [f"{run['method']}: {run['variant']}".strip(": ") for run in runs]
    titles.append("Weighted by evidence")  # Used only if the datasets end with a mixture.
    # Each variant gets a column, if the runs then fill whole rows.
    columns = len({run["variant"] for run in runs})
    has_mixture = len(datasets) > len(runs)
    if has_mixture or columns == 1 or len(runs) % columns:
        columns = len(datasets)
    columns = min(columns, _MAX_MAP_COLUMNS)
    gridded = ("member", *AXES)
    for name in datasets[0].data_vars:
        if all(name in dataset and dataset[name].dims == gridded for dataset in datasets):
            yield _map_section(str(name), titles, datasets, columns)


def render_comparison(summary: dict[str, Any], datasets: list[xr.Dataset]) -> str:
    """Return the HTML of a comparison.

    `datasets` are the posteriors of `summary["runs"]`, in that order. One more may follow: their
    mixture, weighted by evidence.
    """
    runs = summary["runs"]
    ranking = summary["ranking"]
    ranking_columns = {
        key: heading for key, heading in _RANKING_HEADINGS.items() if ranking and key in ranking[0]
    }
    return render(
        "comparison",
        _sections(runs, datasets),
        summary=summary,
        ranking_columns=ranking_columns,
        score_names=[*_score_names(runs), "misfit", "effective_members"],
    )
