"""The sections that the comparison model method adds to a report."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.roles.drawing import DATA, POSTERIOR, MapDrawer, Section

_HYBRID_MAPS = {
    "image": "Training image",
    "image_estimate": "Its CMM estimate",
    "estimate": "The site's CMM estimate",
    "stack": "Mean of all simulations",
}


def _heads_figure(maps: MapDrawer) -> Figure:
    figure, (row,) = maps.panels(1, 3)
    reference, modelled = maps.plane("reference_head"), maps.plane("mean_head")
    limits = {"vmin": np.nanmin(reference), "vmax": np.nanmax(reference)}
    maps.draw(row[0], reference, "Reference heads", **limits)
    figure.colorbar(maps.draw(row[1], modelled, "Modelled heads", **limits), ax=row[:2], shrink=0.8)
    most = np.nanmax(np.abs(reference - modelled))
    image = maps.draw(
        row[2], reference - modelled, "Difference", cmap="RdBu", vmin=-most, vmax=most
    )
    figure.colorbar(image, ax=row[2], shrink=0.8)
    return figure


def _hybrid_figure(maps: MapDrawer) -> Figure:
    figure, rows = maps.panels(2, 2)
    for axes, (name, title) in zip(rows.flat, _HYBRID_MAPS.items(), strict=True):
        figure.colorbar(
            maps.draw(axes, maps.plane(name), title, cmap="cividis"), ax=axes, shrink=0.8
        )
    return figure


def _criteria_figure(posterior: xr.Dataset) -> Figure:
    names = posterior["criterion"].to_numpy()
    columns = len(names) // (1 + (len(names) > 5))
    figure = Figure((12, 2.5 * len(names) / columns + 0.6), layout="constrained")
    grid = figure.subplots(len(names) // columns, columns)
    for axes, name in zip(grid.flat, names, strict=True):
        for domain, colour, shift in (("full", POSTERIOR, -0.17), ("inner", DATA, 0.17)):
            own = posterior[[n for n in posterior if str(n).endswith("criteria")]].sel(
                criterion=name, domain=domain
            )
            groups = [own["prior_criteria"].to_numpy(), *own["criteria"].to_numpy()[1:]]
            style = {
                f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")
            }
            axes.boxplot(
                groups,
                positions=np.arange(len(groups)) + shift,
                widths=0.28,
                manage_ticks=False,
                flierprops={"markeredgecolor": colour, "markersize": 3},
                **style,
            )
            if "true_criteria" in own and name in names[:4]:
                axes.axhline(float(own["true_criteria"]), color=colour, ls="--", lw=1)
        axes.set_xticks(range(len(groups)), ["prior", *map(str, range(1, len(groups)))])
        axes.set_title(name.replace("_", " "), fontsize=10)
    figure.supxlabel("iteration", fontsize=10)
    return figure


def head_map_sections(
    posterior: xr.Dataset, maps: MapDrawer, *, hybrid: bool = False
) -> Iterator[Section]:
    text = "The map made of the observations, and the mean heads of the result."
    yield "Heads", text + maps.caption, _heads_figure(maps)
    if hybrid:
        text = (
            "Log10 conductivity. Geology is copied from places in the training image whose "
            "estimate resembles the site's."
        )
        yield "The hybrid's variables", text + maps.caption, _hybrid_figure(maps)
    text = "Blue is the whole domain, orange its inner part, and a dashed line the truth's value."
    yield "Criteria", text, _criteria_figure(posterior)
