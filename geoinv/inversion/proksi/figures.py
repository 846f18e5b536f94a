"""The search of ProKSI."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.roles.drawing import POSTERIOR, PRIOR


def search_figure(posterior: xr.Dataset) -> Figure:
    figure = Figure((11, 3.8), layout="constrained")
    (plane, course), misfits = figure.subplots(1, 2), posterior["run_misfit"].to_numpy()
    run, others = np.split(posterior["proxy_map"].to_numpy(), [len(misfits)])
    plane.scatter(*others.T, 6, PRIOR)
    dots = plane.scatter(*run.T, 18, np.log10(misfits.clip(1e-300)), cmap="viridis_r")
    figure.colorbar(dots, ax=plane, label="log10 misfit")
    plane.set(title="Candidates by their proxy responses", xticks=[], yticks=[])
    course.plot(np.arange(len(misfits)) + 1, misfits, ".", color=POSTERIOR)
    course.set(xlabel="accurate run", ylabel="misfit", yscale="log")
    return figure
