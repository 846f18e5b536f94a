"""Maps and cross-sections of ensembles, with the site's wells and boundaries.

A stored result holds the posterior's fields as `field(member, z, y, x)`, with z upwards, and their
`weight`. A prefix on a variable's name gives its counterparts: `prior_field` for the prior, and
`true_field` for the truth of a synthetic case. Gridded forecasts follow the same rule.

Facies and zones (fields of 0 and 1) are mapped as probabilities, and continuous values by their
mean and standard deviation.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from geoinv.analysis.assessment import is_indicator
from geoinv.analysis.failures import STAGES, Members, zone_chance
from geoinv.core.grid import AXES
from geoinv.core.site import facies_names, marks_of, quantity_of
from geoinv.report.marks import add_map_legend, draw_marks, label_map_axes

_PANEL_INCHES = 3.3
_SAMPLE_MEMBERS = 4  # How many members of each ensemble are shown singly.
_MAX_OBSERVATION_DOTS = 500  # More would hide the map, so none is drawn then.
_MAX_FACIES = 4  # The most facies that get a map of their probability.
_ZOOM_MARGIN = 0.3  # Around the wells of an uneven grid, as a share of their extent.
_TRUTH_COLOUR = "#e11d48"
_GOLDEN_RATIO = (5**0.5 + 1) / 2
# Titles by the prefix of the variables. Sequential methods also store an `early` stage.
_STAGE_TITLES = {
    "prior_": "Before the data",
    "early": "After a fifth of them",
    "": "After the data",
}


def field_colours(
    values: np.ndarray, facies: Mapping[int, str], quantity: str
) -> tuple[Callable[[np.ndarray], np.ndarray], dict[str, Any], Callable[[Any], None]]:
    """Return how to colour fields, so that several panels can share one colour bar.

    Args:
        values: what the colours must cover, if the field is continuous.
        facies: their names by code; empty if the field is continuous.
        quantity: the label of a continuous field's colour bar.

    Returns:
        A function from a field to the values to draw, the keyword arguments to draw them with,
        and a function that labels the colour bar.
    """
    if not facies:
        limits = {"vmin": np.nanmin(values), "vmax": np.nanmax(values), "cmap": "cividis"}
        return np.asarray, limits, lambda bar: bar.set_label(quantity, parse_math=False)
    codes = sorted(facies)
    count = len(facies)
    colours = colormaps["cividis" if count < 5 else "turbo"](np.linspace(0, 1, count))

    def colour_indices(field: np.ndarray) -> np.ndarray:
        # Adding 0 * field puts the NaN of inactive cells back.
        return np.searchsorted(codes, np.nan_to_num(field, nan=codes[0])) + 0 * field

    def label_colour_bar(bar: Any) -> None:
        bar.set_ticks(range(count), labels=[facies[code][:20] for code in codes], parse_math=False)

    style = {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": count - 0.5}
    return colour_indices, style, label_colour_bar


class Maps:
    """Draws one plane of a stored result: a layer, or a vertical cross-section.

    Args:
        posterior: the stored result.
        across: the axis that the plane cuts. By default it is the first axis that has a single
            cell, or else `z`.
        index: the plane's index on that axis. By default it is the plane that holds the most
            observations, or else the middle one.

    Attributes:
        facies: their names by code; empty if the field is continuous.
        horizontal, vertical: the names of the axes of the picture.
        extent: the left, right, bottom and top of the picture, in m.
        place: where the plane lies, such as `layer 2` or `y = 150 m`.
        caption: sentences that say what part of the grid is shown, to append to a figure's text.
    """

    def __init__(
        self, posterior: xr.Dataset, across: str | None = None, index: int | None = None
    ) -> None:
        self.posterior = posterior
        self.facies = facies_names(posterior)
        self.across = across or next((axis for axis in AXES if posterior.sizes[axis] == 1), "z")
        self.vertical, self.horizontal = (axis for axis in AXES if axis != self.across)
        self.index = self._most_observed_plane() if index is None else index
        self.place, self.caption = self._place_and_caption()

        self._observed_places = self._observed_places_in_view()
        self._marks = self._marks_in_view()
        self._edges = [self._cell_edges(axis) for axis in (self.horizontal, self.vertical)]
        self.extent = [float(end) for edges in self._edges for end in edges[[0, -1]]]
        self._is_even = "dx" not in posterior.coords or not any(
            np.ptp(np.diff(edges)) > 1e-6 * np.ptp(edges) for edges in self._edges
        )
        if not self._is_even and self.across == "z" and self._observed_places.size:
            self._zoom_to_wells()

    def _observation_coordinates(self, axis: str) -> np.ndarray:
        """Return each observation's coordinate on an axis in m, or NaN if it has none."""
        return np.asarray(self.posterior.coords.get(f"observation_{axis}", []), float)

    def _nearest_planes(self) -> np.ndarray:
        """Return, for each observation, the index of the plane that is nearest to it."""
        centres = self.posterior[self.across].to_numpy()
        return np.abs(self._observation_coordinates(self.across)[:, None] - centres).argmin(axis=1)

    def _most_observed_plane(self) -> int:
        """Return the index of the plane with the most observations, or else of the middle one."""
        has_coordinate = ~np.isnan(self._observation_coordinates(self.across))
        planes = self._nearest_planes()[has_coordinate]
        if len(planes):
            return int(np.bincount(planes).argmax())
        return self.posterior.sizes[self.across] // 2

    def _place_and_caption(self) -> tuple[str, str]:
        """Say where the plane lies. The caption is empty if the grid has no other plane."""
        count = self.posterior.sizes[self.across]
        if self.across == "z":
            place = f"layer {count - self.index}"
            caption = f" Shown in {place} of {count}, counted from the top."
        else:
            centre = self.posterior[self.across].to_numpy()[self.index]
            place = f"{self.across} = {centre:,.6g} m"
            caption = f" Shown at {place}."
        return place, caption if count > 1 else ""

    def _observed_places_in_view(self) -> np.ndarray:
        """Return the distinct places of the observations in the picture, `(2, place)`.

        A map shows those of every layer, but a cross-section only those nearest to it.
        """
        rows = slice(None) if self.across == "z" else self._nearest_planes() == self.index
        places = np.stack(
            [self._observation_coordinates(axis)[rows] for axis in (self.horizontal, self.vertical)]
        )
        return np.unique(places[:, np.isfinite(places).all(0)], axis=1)

    def _marks_in_view(self) -> dict[str, Any]:
        """Return the coordinates of the wells, boundaries and observations to draw, by kind."""
        marks = {}
        # Landmarks have only x and y, and those may be in other coordinates than the grid's.
        if self.across == "z" and "marks_off_grid" not in self.posterior.attrs:
            marks = dict(marks_of(self.posterior))
            marks.pop("observations", None)
        if 0 < self._observed_places.shape[1] <= _MAX_OBSERVATION_DOTS:
            marks["observations"] = self._observed_places
        return marks

    def _cell_edges(self, axis: str) -> np.ndarray:
        """Return the coordinates of the cells' edges along an axis, in m."""
        centres = self.posterior[axis].to_numpy()
        even_sizes = self.posterior.attrs.get("cell_size", (1, 1, 1))
        sizes = np.asarray(self.posterior.coords.get(f"d{axis}", even_sizes[AXES.index(axis)]))
        return np.append((centres - sizes / 2)[0], centres + sizes / 2)

    def _zoom_to_wells(self) -> None:
        """Narrow the extent to the wells and the finest cells, which outer cells would dwarf."""
        spans = []
        for edges, wells in zip(self._edges, self._observed_places, strict=True):
            sizes = np.diff(edges)
            fine_cells = np.flatnonzero(sizes < 1.2 * sizes.min())
            low = min(wells.min(), edges[fine_cells[0]])
            high = max(wells.max(), edges[fine_cells[-1] + 1])
            spans.append((low, high))
        margin = _ZOOM_MARGIN * max(high - low for low, high in spans)
        self.extent = [
            float(end)
            for (low, high), edges in zip(spans, self._edges, strict=True)
            for end in np.clip([low - margin, high + margin], edges[0], edges[-1])
        ]
        self.caption += " The grid reaches further out."

    def plane(self, name: str) -> np.ndarray:
        """Return a variable in this plane: `(vertical, horizontal)`, after any axis of members."""
        return self.posterior[name].isel({self.across: self.index}).to_numpy()

    def _ensemble_mean(self, values: np.ndarray, prefix: str) -> np.ndarray:
        """Return the mean over members, ignoring NaN. The posterior (no `prefix`) is weighted."""
        is_weighted = not prefix and "weight" in self.posterior
        weights = self.posterior["weight"].to_numpy() if is_weighted else np.ones(len(values))
        with np.errstate(invalid="ignore"):
            total = np.tensordot(weights, np.nan_to_num(values), 1)
            return total / np.tensordot(weights, ~np.isnan(values), 1)

    def panels(self, rows: int, columns: int) -> tuple[Figure, Any]:
        """Return a figure and its array of empty panels `(rows, columns)`, shaped for the plane."""
        left, right, bottom, top = self.extent
        widest = _PANEL_INCHES * (1.35 if columns < 3 else 1)
        width = min(widest, 11 / columns)
        height = width * np.clip((top - bottom) / (right - left), 0.35, 1.3) + 0.35
        figure = Figure((width * columns + 1.5, height * rows + 0.6), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)

    def draw(self, axes: Any, values: np.ndarray, title: str, **style: Any) -> Any:
        """Draw `values` `(vertical, horizontal)` under the site's marks, and return the image."""
        left, right, bottom, top = self.extent
        aspect = "equal" if 0.2 < (top - bottom) / (right - left) < 5 else "auto"
        if self._is_even:
            style |= {"origin": "lower", "extent": self.extent, "interpolation": "nearest"}
            image = axes.imshow(values, **style)
        else:
            image = axes.pcolormesh(*self._edges, values, **style)
        draw_marks(axes, self._marks)
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect=aspect)
        label_map_axes(axes, self.horizontal, self.vertical)
        axes.set_title(title, fontsize=10, parse_math=False)
        return image

    def _outline_truth(self, axes: Any, inside: np.ndarray) -> None:
        """Draw a red line around the cells that are `inside`, if they have a border."""
        if min(inside.shape) > 1 and inside.any() and not inside.all():
            centres = (self.posterior[axis] for axis in (self.horizontal, self.vertical))
            axes.contour(*centres, inside, [0.5], colors=_TRUTH_COLOUR, linewidths=1)

    def _draw_probability(self, axes: Any, name: str, code: float, prefix: str, title: str) -> Any:
        """Draw the probability that the variable `prefix + name` is `code`; return the image."""
        values = self.plane(prefix + name)
        has_code = np.where(np.isnan(values), np.nan, values == code)
        probability = self._ensemble_mean(has_code, prefix)
        image = self.draw(axes, probability, title, cmap="Blues", vmin=0, vmax=1)
        if f"true_{name}" in self.posterior:
            self._outline_truth(axes, self.plane(f"true_{name}") == code)
        return image

    def _quantity(self, name: str) -> str:
        """Return what a variable holds, in words for its colour bar."""
        if name == "field":
            return quantity_of(self.posterior)
        return str(self.posterior[name].attrs.get("quantity", name.replace("_", " ")))

    def draw_posterior(self, axes: Any, name: str, title: str) -> tuple[Any, str]:
        """Sum up the posterior of the field or a forecast in one map.

        It shows the probability of the last facies, the probability of a zone, or else the mean.
        Returns the image, and a label that says which.
        """
        if name == "field" and self.facies:
            code, facies_name = list(self.facies.items())[-1]
            image = self._draw_probability(axes, name, code, prefix="", title=title)
            return image, f"probability of {facies_name}"
        if is_indicator(self.posterior[name]):
            image = self._draw_probability(axes, name, code=1, prefix="", title=title)
            return image, "probability"
        image = self.draw(axes, self._ensemble_mean(self.plane(name), prefix=""), title)
        return image, f"mean {self._quantity(name)}"

    def _probabilities_figure(self, name: str, labels: Mapping[int, str]) -> Figure:
        """Draw the prior and the posterior probability of each code in `labels`, a row for each."""
        figure, rows = self.panels(len(labels), 2)
        for row, (code, label) in zip(rows, labels.items(), strict=True):
            for axes, prefix in zip(row, ("prior_", ""), strict=True):
                image = self._draw_probability(axes, name, code, prefix, _STAGE_TITLES[prefix])
            colour_bar = figure.colorbar(image, ax=row, shrink=0.85)
            colour_bar.set_label(f"probability of {label[:30]}", parse_math=False)
        return add_map_legend(figure)

    def _mean_and_std(self, name: str, prefix: str) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and the standard deviation over the members of `prefix + name`."""
        values = self.plane(prefix + name)
        mean = self._ensemble_mean(values, prefix)
        return mean, self._ensemble_mean((values - mean) ** 2, prefix) ** 0.5

    def _mean_and_std_figure(self, name: str) -> Figure:
        """Draw a row of means over a row of standard deviations, with a column for each stage."""
        means: dict[str, np.ndarray] = {}
        stds: dict[str, np.ndarray] = {}
        means["prior_"], stds["prior_"] = self._mean_and_std(name, "prior_")
        if name == "field" and "early_mean" in self.posterior:
            means["early"] = self.plane("early_mean")
            stds["early"] = self.plane("early_std")
        means[""], stds[""] = self._mean_and_std(name, "")

        figure, rows = self.panels(2, len(means))
        statistics = {"mean": means, "standard deviation": stds}
        for row, (statistic, by_stage) in zip(rows, statistics.items(), strict=True):
            all_stages = np.stack(list(by_stage.values()))
            low, high = np.nanmin(all_stages), np.nanmax(all_stages)
            for axes, (stage, values) in zip(row, by_stage.items(), strict=True):
                title = f"{_STAGE_TITLES[stage]}: {statistic}"
                image = self.draw(axes, values, title, vmin=low, vmax=high)
            colour_bar = figure.colorbar(image, ax=row, shrink=0.85)
            colour_bar.set_label(self._quantity(name), parse_math=False)
        return add_map_legend(figure)

    def _probability_change(self, code: float) -> float:
        """Return the mean absolute change that the data make to the probability of a facies."""
        after = self._ensemble_mean(self.plane("field") == code, "")
        before = self._ensemble_mean(self.plane("prior_field") == code, "prior_")
        return float(np.nanmean(np.abs(after - before)))

    def geology_figure(self) -> Figure:
        """Draw the field before and after the data.

        If there are many facies, only those whose probability the data change most are drawn.
        """
        if not self.facies:
            return self._mean_and_std_figure("field")
        codes = list(self.facies)
        if len(codes) == 2:  # The map of one is the complement of the other's.
            codes = codes[1:]
        most_changed = sorted(codes, key=self._probability_change)[-_MAX_FACIES:]
        labels = {code: self.facies[code] for code in sorted(most_changed)}
        return self._probabilities_figure("field", labels)

    def variable_figure(self, name: str) -> Figure:
        """Draw a gridded forecast, or a field of a property, before and after the data."""
        if not is_indicator(self.posterior[name]):
            return self._mean_and_std_figure(name)
        label = f"lying in the {name.replace('_', ' ')}"
        stages = {prefix: Members.of(self.posterior, prefix, name) for prefix in STAGES.values()}
        if not any(members.missing for members in stages.values()):
            return self._probabilities_figure(name, {1: label})
        # A member that failed may or may not have a cell in its zone, so both ends are drawn.
        figure, rows = self.panels(2, 2)
        for column, (prefix, members) in zip(rows.T, stages.items(), strict=True):
            chances = zone_chance(members).take(self.index, axis=1 + AXES.index(self.across))
            for axes, chance, end in zip(column, chances, ("at least", "at most"), strict=True):
                title = f"{_STAGE_TITLES[prefix]}: {end}"
                image = self.draw(axes, chance, title, cmap="Blues", vmin=0, vmax=1)
                if f"true_{name}" in self.posterior:
                    self._outline_truth(axes, self.plane(f"true_{name}") == 1)
        colour_bar = figure.colorbar(image, ax=rows, shrink=0.85)
        colour_bar.set_label(f"probability of {label[:30]}", parse_math=False)
        return add_map_legend(figure)

    def _draw_members(self, panels: Any, members: list[tuple[str, np.ndarray]]) -> None:
        """Draw pairs of a title and a field in the panels, with one colour bar for all."""
        fields = np.stack([field for _, field in members])
        to_drawn, style, label_bar = field_colours(fields, self.facies, self._quantity("field"))
        for axes, (title, field) in zip(panels.flat, members, strict=False):
            image = self.draw(axes, to_drawn(field), title, **style)
        for axes in panels.flat[len(members) :]:
            axes.set_axis_off()
        label_bar(axes.figure.colorbar(image, ax=panels, shrink=0.7))

    def samples_figure(self) -> Figure:
        """Draw a few members of the prior and of the posterior, and any truth.

        They lie at fixed points of the cumulative weight, so none is hand-picked.
        """
        prior_fields = self.plane("prior_field")
        posterior_fields = self.plane("field")
        # Even steps would meet the same Markov chain again wherever it gave several draws.
        levels = np.sort((0.1 + _GOLDEN_RATIO * np.arange(_SAMPLE_MEMBERS)) % 1)
        prior_indices = (levels * len(prior_fields)).astype(int)
        cumulative_weight = self.posterior["weight"].to_numpy().cumsum()
        posterior_indices = np.unique(cumulative_weight.searchsorted(levels))
        members = [(f"Before: member {index}", prior_fields[index]) for index in prior_indices]
        members += [
            (f"After: member {index}", posterior_fields[index]) for index in posterior_indices
        ]
        if "true_field" in self.posterior:
            members[0] = "Truth", self.plane("true_field")
        figure, panels = self.panels(2, _SAMPLE_MEMBERS)
        self._draw_members(panels, members)
        return add_map_legend(figure)

    def realisations_figure(self) -> Figure:
        """Draw two members and the mean of all, for simulated fields that have no `prior_field`."""
        figure, (row,) = self.panels(1, 3)
        first_fields = self.plane("field")[:2]
        members = [(f"Member {index}", field) for index, field in enumerate(first_fields)]
        self._draw_members(row[:2], members)
        image, label = self.draw_posterior(row[2], "field", "All members")
        figure.colorbar(image, ax=row[2], shrink=0.7).set_label(label, parse_math=False)
        return add_map_legend(figure)


def planes_figure(name: str, planes: list[Maps], columns: int) -> Figure:
    """Draw the posterior of the variable `name` in each of several planes, on one colour scale."""
    count = len(planes)
    figure, panels = planes[0].panels(math.ceil(count / columns), min(columns, count))
    if len({plane.across for plane in planes}) > 1:
        # Planes that face different ways cannot share their axes.
        figure.clear()
        panels = figure.subplots(count, 1, squeeze=False)
        figure.set_size_inches(10, 2.3 * count + 0.5)
    images = []
    for axes, plane in zip(panels.flat, planes, strict=False):
        title = plane.place.capitalize() if plane.across == "z" else f"At {plane.place}"
        image, label = plane.draw_posterior(axes, name, title)
        images.append(image)
    limits = np.array([image.get_clim() for image in images])
    for image in images:
        image.set_clim(limits.min(), limits.max())
    for axes in panels.flat[count:]:
        axes.set_axis_off()
    colour_bar = figure.colorbar(images[0], ax=panels, shrink=min(0.85, 2 / len(panels)))
    colour_bar.set_label(label, parse_math=False)
    return add_map_legend(figure)
