"""The parameters that matter most, before and after the data."""

import re

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.assessment import variance_kept
from geoinv.analysis.data_worth import forecast_numbers, narrowing
from geoinv.analysis.scores import quantiles
from geoinv.core.site import facies_names
from geoinv.roles.drawing import POSTERIOR

MOST_PARAMETERS, _FOR_THE_FORECAST = 12, 4
_UNITS = {
    r"facies\d+_conductivity": "m/s",
    r"(facies\d+_)?specific_storage": "1/m",
    "leakance": "1/s",
    r"facies\d+_(permeability|k[xyz])": "m²",
    "transmissivity": "m²/s",
    r".*_apparent_radius": "m",
    r".*_shift(\[.*)?": "m",
}


def parameter_label(name: str, facies: dict[int, str]) -> str:
    """Such as `gravel conductivity (m/s)`."""
    unit = next((f" ({own})" for pattern, own in _UNITS.items() if re.fullmatch(pattern, name)), "")
    if own := re.match(r"facies(\d+)_(.*)", name):
        name = f"{facies.get(int(own[1]), f'facies {own[1]}')} {own[2].replace('_', ' ')}"
    return name.replace("[", "\n[", 1) + unit


def most_important(posterior: xr.Dataset) -> tuple[str, np.ndarray]:
    """What the figure shows in words, and the numbers of its parameters."""
    text, count = (
        "The median, the middle half and the 5–95% range of each.",
        posterior.sizes["parameter"],
    )
    if count <= MOST_PARAMETERS:
        return text, np.arange(count)
    order, weights = (
        variance_kept(posterior, "parameters").argsort(kind="stable"),
        posterior["weight"].to_numpy(),
    )
    words, forecast = next(iter(forecast_numbers(posterior).values()), ("", np.array([np.nan])))
    if np.isnan(forecast).any() or weights @ weights > 0.1:
        return f"{text} Of {count:,}, these are the ones that the data narrow most.", order[
            :MOST_PARAMETERS
        ]
    values = posterior["parameters"].to_numpy()
    values = np.log(
        values, out=values.copy(), where=posterior["parameter_log"].to_numpy().astype(bool)
    )
    ties = narrowing(forecast[:, None], values, 0.0, weights)[0]
    chosen = dict.fromkeys([*np.argsort(-ties, kind="stable")[:_FOR_THE_FORECAST], *order])
    return (
        f"{text} Of {count:,}, the first {_FOR_THE_FORECAST} go most closely with {words}. The "
        "others are those that the data narrow most."
    ), np.array([*chosen][:MOST_PARAMETERS])


def parameter_figure(posterior: xr.Dataset, chosen: np.ndarray) -> Figure:
    posterior, levels = posterior.isel(parameter=chosen), [0.05, 0.25, 0.5, 0.75, 0.95]
    names, columns = posterior["parameter"].to_numpy().tolist(), min(len(chosen), 3)
    lines = -(-len(names) // columns)
    figure = Figure((3.6 * columns + 0.8, 1.45 * lines + 0.1), layout="constrained")
    before = quantiles(posterior["prior_parameters"], levels).numpy()
    after = quantiles(posterior["parameters"], levels, posterior["weight"]).numpy()
    for k, name in enumerate(names):
        axes = figure.add_subplot(lines, columns, k + 1)
        for row, (values, colour) in enumerate(((after, POSTERIOR), (before, "#a1a1aa"))):
            axes.hlines([row, row], values[:2, k], values[:2:-1, k], color=colour, lw=[1.5, 7])
            axes.plot(values[2, k], row, "|", color="k", ms=11)
        low, high = axes.get_xlim()
        if posterior["parameter_log"][k] and (low <= 0 or high > 10 * low):
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            axes.locator_params(axis="x", nbins=4)
        axes.set(ylim=(-0.7, 1.7), yticks=[0, 1], yticklabels=["after", "before"])
        axes.set_title(
            parameter_label(name, facies_names(posterior))[:80], fontsize=9, parse_math=False
        )
    return figure
