"""Draw a generator's samples and their statistics beside those of the training image."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, SubFigure

from geoinv.analysis.geology import Summary, band

_PANELS_PER_ROW = 6


def _draw_maps(
    figure: SubFigure, windows: np.ndarray, reference: Summary, fields: np.ndarray, summary: Summary
) -> None:
    """Draw a row of the image's windows above a row of samples, in 3-D by their middle layers."""
    rows = (("Image", windows, reference), ("Generator", fields, summary))
    panels = figure.subplots(2, _PANELS_PER_ROW)
    for row, (label, members, statistics) in zip(panels, rows, strict=True):
        for axes, member in zip(row, members, strict=False):
            plane = member[len(member) // 2] if min(member.shape) > 1 else member.squeeze()
            axes.imshow(
                plane, origin="lower", cmap="cividis", vmin=windows.min(), vmax=windows.max()
            )
            axes.set(xticks=[], yticks=[])
        name, mean = list(statistics.means.items())[-1]
        row[0].set_ylabel(f"{label}\n{name}: {mean:.3g}")


def _draw_curves(figure: SubFigure, reference: Summary, summary: Summary) -> None:
    """Draw the samples' median variograms and connectivity over the bands of the image's."""
    names = list(reference.curves)[-_PANELS_PER_ROW:]
    for axes, name in zip(figure.subplots(1, len(names)), names, strict=True):
        lags, image_curves = reference.curves[name]
        _, sample_curves = summary.curves[name]
        low, image_median, high = band(image_curves)
        _, sample_median, _ = band(sample_curves)
        axes.fill_between(lags, low, high, color="0.85", label="image, 5–95%")
        axes.plot(lags, image_median, color="0.4", label="image")
        axes.plot(lags, sample_median, color="#c2410c", label="generator")
        axes.set(title=name, xlabel="lag (cells)")
    figure.axes[0].legend(fontsize=8)


def draw_comparison(
    path: Path, windows: np.ndarray, reference: Summary, fields: np.ndarray, summary: Summary
) -> None:
    """Save a picture that compares a generator with its training image.

    Args:
        windows: cut-outs of the image, `(member, z, y, x)`, whose statistics are `reference`.
        fields: the generator's samples in the same shape, whose statistics are `summary`.
    """
    figure = Figure(figsize=(12, 6.4), layout="constrained")
    maps, curves = figure.subfigures(2, 1, squeeze=False, height_ratios=[2, 1.1])[:, 0]
    _draw_maps(maps, windows, reference, fields, summary)
    _draw_curves(curves, reference, summary)
    figure.savefig(path, dpi=80)
