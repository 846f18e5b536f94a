"""The figure of the uncertain parameters that matter most, before and after the data.

A result stores them as `parameters(member, parameter)` and `prior_parameters`. `parameter_log` is
true for those that vary on a logarithmic scale.
"""

import math
import re

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.analysis.assessment import variance_kept
from geoinv.analysis.data_worth import forecast_numbers, narrowing
from geoinv.analysis.scores import quantiles
from geoinv.core.site import facies_names
from geoinv.roles.drawing import POSTERIOR

_MAX_PARAMETERS = 12
_CHOSEN_FOR_FORECAST = 4  # How many of those are chosen for their bearing on the first forecast.
_PRIOR_COLOUR = "#a1a1aa"
# Units, by a regular expression for the parameter's name.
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
    """Return a parameter's name in words and with its unit, given the facies' names by code.

    For example, `facies1_conductivity` may become `gravel conductivity (m/s)`.
    """
    units = [unit for pattern, unit in _UNITS.items() if re.fullmatch(pattern, name)]
    if match := re.match(r"facies(\d+)_(.*)", name):
        code, property_name = match.groups()
        facies_name = facies.get(int(code), f"facies {code}")
        name = f"{facies_name} {property_name.replace('_', ' ')}"
    label = name.replace("[", "\n[", 1)
    return f"{label} ({units[0]})" if units else label


def most_important(posterior: xr.Dataset) -> tuple[str, np.ndarray]:
    """Choose the parameters to draw, and return the figure's caption and their indices.

    If there are too many to draw all, it takes the few that correlate best with the first
    forecast, and then those whose variance the data reduce most.
    """
    caption = "The median, the middle half and the 5–95% range of each."
    count = posterior.sizes["parameter"]
    if count <= _MAX_PARAMETERS:
        return caption, np.arange(count)
    most_narrowed = variance_kept(posterior, "parameters").argsort(kind="stable")
    weights = posterior["weight"].to_numpy()
    no_forecast = ("", np.array([np.nan]))
    forecast_description, forecast = next(iter(forecast_numbers(posterior).values()), no_forecast)
    too_few_members = weights @ weights > 0.1  # Fewer than ten effective members.
    if np.isnan(forecast).any() or too_few_members:
        caption += f" Of {count:,}, these are the ones that the data narrow most."
        return caption, most_narrowed[:_MAX_PARAMETERS]

    values = posterior["parameters"].to_numpy()
    is_log = posterior["parameter_log"].to_numpy().astype(bool)
    values = np.log(values, out=values.copy(), where=is_log)
    # How much knowing each parameter exactly would narrow the forecast.
    influence = narrowing(forecast[:, None], values, 0.0, weights)[0]
    most_influential = np.argsort(-influence, kind="stable")[:_CHOSEN_FOR_FORECAST]
    indices = list(dict.fromkeys([*most_influential, *most_narrowed]))
    caption += (
        f" Of {count:,}, the first {_CHOSEN_FOR_FORECAST} go most closely with "
        f"{forecast_description}. The others are those that the data narrow most."
    )
    return caption, np.array(indices[:_MAX_PARAMETERS])


def parameter_figure(posterior: xr.Dataset, indices: np.ndarray) -> Figure:
    """Draw a box plot of the prior and of the posterior for each parameter in `indices`."""
    posterior = posterior.isel(parameter=indices)
    names = posterior["parameter"].to_numpy().tolist()
    levels = [0.05, 0.25, 0.5, 0.75, 0.95]
    prior_quantiles = quantiles(posterior["prior_parameters"], levels).numpy()
    posterior_quantiles = quantiles(posterior["parameters"], levels, posterior["weight"]).numpy()
    boxes = ((posterior_quantiles, POSTERIOR), (prior_quantiles, _PRIOR_COLOUR))

    columns = min(len(indices), 3)
    rows = math.ceil(len(names) / columns)
    figure = Figure((3.6 * columns + 0.8, 1.45 * rows + 0.1), layout="constrained")
    for index, name in enumerate(names):
        axes = figure.add_subplot(rows, columns, index + 1)
        for y, (stage_quantiles, colour) in enumerate(boxes):
            p5, p25, median, p75, p95 = stage_quantiles[:, index]
            axes.hlines([y, y], [p5, p25], [p95, p75], color=colour, lw=[1.5, 7])
            axes.plot(median, y, "|", color="k", ms=11)
        low, high = axes.get_xlim()
        if posterior["parameter_log"][index] and (low <= 0 or high > 10 * low):
            axes.set_xscale("log")
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        else:
            axes.locator_params(axis="x", nbins=4)
        axes.set(ylim=(-0.7, 1.7), yticks=[0, 1], yticklabels=["after", "before"])
        title = parameter_label(name, facies_names(posterior))
        axes.set_title(title[:80], fontsize=9, parse_math=False)
    return figure
