"""Draw the report's figure of a ProKSI search.

ProKSI runs a cheap proxy model on many candidate geologies, and uses its responses to choose the
few that get a run of the accurate model.
"""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.roles.drawing import POSTERIOR, PRIOR


def search_figure(posterior: xr.Dataset) -> Figure:
    """Return a figure of which candidates were run, and of the misfit of each run in turn.

    Args:
        posterior: ProKSI's result. `run_misfit` has one value for each accurate run. `proxy_map`
            places candidates in a plane, near each other if their proxy responses are alike. Its
            first rows are the accurate runs, and the rest are a background of candidates.
    """
    figure = Figure((11, 3.8), layout="constrained")
    map_axes, history_axes = figure.subplots(1, 2)
    misfits = posterior["run_misfit"].to_numpy()
    run_points, background_points = np.split(posterior["proxy_map"].to_numpy(), [len(misfits)])

    map_axes.scatter(*background_points.T, s=6, c=PRIOR)
    dots = map_axes.scatter(*run_points.T, s=18, c=np.log10(misfits.clip(1e-300)), cmap="viridis_r")
    figure.colorbar(dots, ax=map_axes, label="log10 misfit")
    map_axes.set(title="Candidates by their proxy responses", xticks=[], yticks=[])

    history_axes.plot(np.arange(len(misfits)) + 1, misfits, ".", color=POSTERIOR)
    history_axes.set(xlabel="accurate run", ylabel="misfit", yscale="log")
    return figure
