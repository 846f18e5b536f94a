"""Samples and their statistics beside those of the training image."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from geoinv.analysis.geology import Summary, band

_SHOWN = 6


def draw_comparison(
    path: Path, windows: np.ndarray, reference: Summary, fields: np.ndarray, summary: Summary
) -> None:
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    maps, curves = figure.subfigures(2, 1, squeeze=False, height_ratios=[2, 1.1])[:, 0]
    rows = (("Image", windows, reference), ("Generator", fields, summary))
    for row, (label, members, statistics) in zip(maps.subplots(2, _SHOWN), rows, strict=True):
        for axes, member in zip(row, members, strict=False):
            plane = member[len(member) // 2] if min(member.shape) > 1 else member.squeeze()
            axes.imshow(
                plane, origin="lower", cmap="cividis", vmin=windows.min(), vmax=windows.max()
            )
            axes.set(xticks=[], yticks=[])
        name, mean = list(statistics.means.items())[-1]
        row[0].set_ylabel(f"{label}\n{name}: {mean:.3g}")
    names = list(reference.curves)[-_SHOWN:]
    for axes, name in zip(curves.subplots(1, len(names)), names, strict=True):
        lags, values = reference.curves[name]
        low, median, high = band(values)
        axes.fill_between(lags, low, high, color="0.85", label="image, 5–95%")
        axes.plot(lags, median, color="0.4", label="image")
        axes.plot(lags, band(summary.curves[name][1])[1], color="#c2410c", label="generator")
        axes.set(title=name, xlabel="lag (cells)")
    curves.axes[0].legend(fontsize=8)
    figure.savefig(path, dpi=80)
