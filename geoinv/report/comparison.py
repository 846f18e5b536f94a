"""The page that sets several inversions side by side."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

from geoinv.core.grid import AXES
from geoinv.report.html import render
from geoinv.report.maps import Maps
from geoinv.report.marks import add_key
from geoinv.roles.drawing import Section

_MOST_COLUMNS = 4
_RANKING_COLUMNS = {
    "log_evidence": "Log evidence",
    "log_evidence_spread": "Spread over repeats",
    "probability": "Probability",
    "borehole_score": "Borehole score",
    "borehole_standard_error": "Its standard error",
    "borehole_baseline": "Ignoring position",
}


def _score_names(runs: list[dict[str, Any]]) -> list[str]:
    """CRPS, then the scores against a truth."""
    names = dict.fromkeys(name for run in runs for name in run["scores"])
    against_truth = [n for n in names if n.endswith(("brier", "rmse")) and "prior_" not in n]
    return ["crps", *reversed(against_truth)]


def _curves(runs: list[dict[str, Any]]) -> Figure:
    """Figure 14 of Juda et al. (2023): a row for each method, a column for each score."""
    methods, variants = (list(dict.fromkeys(r[key] for r in runs)) for key in ("method", "variant"))
    names = _score_names(runs)
    figure = Figure((max(3.5 * len(names), 7), 2.2 * len(methods) + 0.9), layout="constrained")
    panels = figure.subplots(len(methods), len(names), squeeze=False, sharex=True, sharey="col")
    lines = {}
    for run in runs:
        points = [*run["snapshots"], run["scores"] | {"forward_runs": run["forward_runs"]}]
        for axes, name in zip(panels[methods.index(run["method"])], names, strict=True):
            along, values = np.array([(p["forward_runs"], p.get(name)) for p in points], float).T
            colour = f"C{variants.index(run['variant']) % 10}"
            lines[run["variant"]] = axes.plot(along, values, ".-", color=colour)[0]
            axes.set_xscale("log")
            axes.grid(color="0.9")
    for row, method in zip(panels, methods, strict=True):
        row[0].set_ylabel(method, parse_math=False)
        row[0].set_yscale("log")
    for axis in (panels[0, 0].xaxis, panels[0, 0].yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 3)))
        axis.set_major_formatter(lambda v, _: f"{v:g}" if v < 1000 else f"{v / 1000:g}k")
        axis.set_minor_formatter(NullFormatter())
    for axes, name in zip(panels[0], names, strict=True):
        axes.set_title(name, fontsize=10)
    figure.supxlabel("forward runs", fontsize=10)
    if len(lines) > 1:
        # A label that starts with an underscore would be dropped.
        labels = [f" {variant[:60]}" for variant in lines]
        legend = figure.legend(
            lines.values(), labels, loc="outside upper center", ncols=3, frameon=False
        )
        for text in legend.get_texts():
            text.set_parse_math(False)
    return figure


def _map_sections(titles: list[str], datasets: list[xr.Dataset], columns: int) -> Iterator[Section]:
    def mappable(name: Any) -> bool:
        return all(name in d and d[name].dims == ("member", *AXES) for d in datasets)

    for name in filter(mappable, datasets[0].data_vars):
        maps = [Maps(dataset) for dataset in datasets]
        figure, panels = maps[0].panels(-(-len(maps) // columns), columns)
        images = []
        for axes, own, title in zip(panels.flat, maps, titles, strict=False):
            image, label = own.draw_posterior(axes, str(name), title[:60])
            images.append(image)
        for axes in panels.flat[len(maps) :]:
            axes.remove()
        for each in images:
            each.set_clim(
                min(i.get_clim()[0] for i in images), max(i.get_clim()[1] for i in images)
            )
        bar = figure.colorbar(image, ax=panels.flat[: len(maps)], shrink=1 / len(panels))
        bar.set_label(label, parse_math=False)
        text = "After the data."
        text += (
            " The red line is the truth." * ("true_field" in datasets[0]) * ("mean" not in label)
        )
        heading = "Geology" if name == "field" else str(name).replace("_", " ").capitalize()
        yield heading, text + maps[0].caption, add_key(figure)


def _sections(runs: list[dict[str, Any]], datasets: list[xr.Dataset]) -> Iterator[Section]:
    if any(run["snapshots"] for run in runs):
        text = "Lower is better. A good fit to the data need not mean the right geology."
        yield "Scores against forward runs", text, _curves(runs)
    if not runs:
        return
    titles = [f"{run['method']}: {run['variant']}".strip(": ") for run in runs]
    columns = len({run["variant"] for run in runs})
    if len(datasets) > len(runs) or columns == 1 or len(runs) % columns:
        columns = len(datasets)
    yield from _map_sections(
        [*titles, "Weighted by evidence"], datasets, min(columns, _MOST_COLUMNS)
    )


def render_comparison(summary: dict[str, Any], datasets: list[xr.Dataset]) -> str:
    """`datasets` are those of the summary's runs, and then perhaps their weighted mixture."""
    runs, ranking = summary["runs"], summary["ranking"]
    return render(
        "comparison",
        _sections(runs, datasets),
        summary=summary,
        ranking_columns={
            k: text for k, text in _RANKING_COLUMNS.items() if ranking and k in ranking[0]
        },
        score_names=[*_score_names(runs), "misfit", "effective_members"],
    )
