"""Draw the sections that the comparison model method (CMM) adds to a report.

CMM corrects conductivity until the modelled heads match a *reference* map of heads, interpolated
from the observations. Its *hybrid* then simulates geology to suit that estimate, from a training
image. The *criteria* are measures of the channels, such as their proportion and connectivity.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from geoinv.roles.drawing import DATA, POSTERIOR, MapDrawer, Section

# The hybrid's variables in the result, and the titles of their maps.
_HYBRID_MAPS = {
    "image": "Training image",
    "image_estimate": "Its CMM estimate",
    "estimate": "The site's CMM estimate",
    "stack": "Mean of all simulations",
}


def _heads_figure(maps: MapDrawer) -> Figure:
    """Return maps of the reference heads, the modelled heads and their difference."""
    figure, (row,) = maps.panels(1, 3)
    reference = maps.plane("reference_head")
    modelled = maps.plane("mean_head")
    limits = {"vmin": np.nanmin(reference), "vmax": np.nanmax(reference)}
    maps.draw(row[0], reference, "Reference heads", **limits)
    heads_image = maps.draw(row[1], modelled, "Modelled heads", **limits)
    figure.colorbar(heads_image, ax=row[:2], shrink=0.8)

    difference = reference - modelled
    largest = np.nanmax(np.abs(difference))
    difference_image = maps.draw(
        row[2], difference, "Difference", cmap="RdBu", vmin=-largest, vmax=largest
    )
    figure.colorbar(difference_image, ax=row[2], shrink=0.8)
    return figure


def _hybrid_figure(maps: MapDrawer) -> Figure:
    """Return the hybrid's four maps of log10 conductivity."""
    figure, panels = maps.panels(2, 2)
    for axes, (name, title) in zip(panels.flat, _HYBRID_MAPS.items(), strict=True):
        image = maps.draw(axes, maps.plane(name), title, cmap="cividis")
        figure.colorbar(image, ax=axes, shrink=0.8)
    return figure


def _criteria_figure(posterior: xr.Dataset) -> Figure:
    """Return one panel for each criterion, with box plots for the prior and each iteration."""
    names = posterior["criterion"].to_numpy()
    tables = posterior[[variable for variable in posterior if str(variable).endswith("criteria")]]
    # The first four describe a field alone. Any others compare it with a known truth.
    field_criteria = names[:4]
    columns = len(names) // 2 if len(names) > 5 else len(names)
    figure = Figure((12, 2.5 * len(names) / columns + 0.6), layout="constrained")
    panels = figure.subplots(len(names) // columns, columns)
    for axes, name in zip(panels.flat, names, strict=True):
        for domain, colour, shift in (("full", POSTERIOR, -0.17), ("inner", DATA, 0.17)):
            values = tables.sel(criterion=name, domain=domain)
            # The prior's members take the place of iteration 0, which is a uniform model.
            boxes = [values["prior_criteria"].to_numpy(), *values["criteria"].to_numpy()[1:]]
            line_styles = {
                f"{part}props": {"color": colour} for part in ("box", "whisker", "cap", "median")
            }
            axes.boxplot(
                boxes,
                positions=np.arange(len(boxes)) + shift,
                widths=0.28,
                manage_ticks=False,
                flierprops={"markeredgecolor": colour, "markersize": 3},
                **line_styles,
            )
            if "true_criteria" in values and name in field_criteria:
                axes.axhline(float(values["true_criteria"]), color=colour, ls="--", lw=1)
        axes.set_xticks(range(len(boxes)), ["prior", *map(str, range(1, len(boxes)))])
        axes.set_title(name.replace("_", " "), fontsize=10)
    figure.supxlabel("iteration", fontsize=10)
    return figure


def head_map_sections(
    posterior: xr.Dataset, maps: MapDrawer, *, hybrid: bool = False
) -> Iterator[Section]:
    """Yield the title, caption and figure of each section, with one more for the `hybrid`."""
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
