"""Maps and sections of ensembles, with the site's wells and boundaries."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from geoinv.analysis.assessment import is_indicator
from geoinv.core.grid import AXES
from geoinv.core.site import facies_names, marks_of, quantity_of
from geoinv.report.marks import add_key, draw_marks, plain_axes

_PANEL_INCHES, _SAMPLES, _MOST_DOTS, _MOST_FACIES = 3.3, 4, 500, 4
_STAGES = {"prior_": "Before the data", "early": "After a fifth of them", "": "After the data"}
_MARK, _GOLDEN_RATIO, _MARGIN = "#e11d48", (5**0.5 + 1) / 2, 0.3


def field_colours(
    values: np.ndarray, names: Mapping[int, str], quantity: str
) -> tuple[Callable[[np.ndarray], np.ndarray], dict[str, Any], Callable[[Any], None]]:
    """What to draw for a field, in which style, and what labels its colour bar."""
    if not names:
        limits = {"vmin": np.nanmin(values), "vmax": np.nanmax(values), "cmap": "cividis"}
        return np.asarray, limits, lambda bar: bar.set_label(quantity, parse_math=False)
    codes, count = sorted(names), len(names)
    colours = colormaps["cividis" if count < 5 else "turbo"](np.linspace(0, 1, count))
    return (
        lambda own: np.searchsorted(codes, np.nan_to_num(own, nan=codes[0])) + 0 * own,
        {"cmap": ListedColormap(colours), "vmin": -0.5, "vmax": count - 0.5},
        lambda bar: bar.set_ticks(
            range(count), labels=[names[c][:20] for c in codes], parse_math=False
        ),
    )


class Maps:
    """One slice of a result: by default the layer that holds the most observations.

    Args:
        across, index: the axis that is cut, and where.
    """

    def __init__(
        self, posterior: xr.Dataset, across: str | None = None, index: int | None = None
    ) -> None:
        self.posterior, self.names = posterior, facies_names(posterior)
        self.across = across or next((axis for axis in AXES if posterior.sizes[axis] == 1), "z")
        self.vertical, self.horizontal = (axis for axis in AXES if axis != self.across)
        seen = {a: np.asarray(posterior.coords.get(f"observation_{a}", []), float) for a in AXES}
        centres, count = posterior[self.across].to_numpy(), posterior.sizes[self.across]
        slices = np.abs(seen[self.across][:, None] - centres).argmin(axis=1)
        known = slices[~np.isnan(seen[self.across])]
        self.layer = (
            index
            if index is not None
            else int(np.bincount(known).argmax())
            if len(known)
            else count // 2
        )
        self.place = f"{self.across} = {centres[self.layer]:,.6g} m"
        if self.across == "z":
            self.place = f"layer {count - self.layer}"
        self.caption = f" Shown at {self.place}." if count > 1 else ""
        if self.across == "z" and count > 1:
            self.caption = f" Shown in {self.place} of {count}, counted from the top."
        near = slice(None) if self.across == "z" else slices == self.layer
        places = np.stack([seen[axis][near] for axis in (self.horizontal, self.vertical)])
        self._wells = np.unique(places[:, np.isfinite(places).all(0)], axis=1)
        self.dotted = 0 < self._wells.shape[1] <= _MOST_DOTS
        on_grid = self.across == "z" and "marks_off_grid" not in posterior.attrs
        self._marks = {
            k: own for k, own in marks_of(posterior).items() if on_grid and k != "observations"
        }
        self._marks |= {"observations": self._wells} if self.dotted else {}
        self._edges = [self._edges_along(axis) for axis in (self.horizontal, self.vertical)]
        self.extent = [float(end) for edges in self._edges for end in edges[[0, -1]]]
        self._even = "dx" not in posterior.coords or not any(
            np.ptp(np.diff(e)) > 1e-6 * np.ptp(e) for e in self._edges
        )
        if not self._even and self.across == "z" and self._wells.size:
            self._zoom()

    def _edges_along(self, axis: str) -> np.ndarray:
        centres, usual = (
            self.posterior[axis].to_numpy(),
            self.posterior.attrs.get("cell_size", (1, 1, 1)),
        )
        sizes = np.asarray(self.posterior.coords.get(f"d{axis}", usual[AXES.index(axis)]))
        return np.append((centres - sizes / 2)[0], centres + sizes / 2)

    def _zoom(self) -> None:
        """To the wells and the finest cells, which the outer cells would dwarf."""
        spans = []
        for edges, wells in zip(self._edges, self._wells, strict=True):
            fine = np.flatnonzero((sizes := np.diff(edges)) < 1.2 * sizes.min())
            spans.append((min(wells.min(), edges[fine[0]]), max(wells.max(), edges[fine[-1] + 1])))
        margin = _MARGIN * max(high - low for low, high in spans)
        self.extent = [
            float(end)
            for (low, high), edges in zip(spans, self._edges, strict=True)
            for end in np.clip([low - margin, high + margin], edges[0], edges[-1])
        ]
        self.caption += " The grid reaches further out."

    def plane(self, name: str) -> np.ndarray:
        return self.posterior[name].isel({self.across: self.layer}).to_numpy()

    def _mean(self, values: np.ndarray, prefix: str) -> np.ndarray:
        weighted = not prefix and "weight" in self.posterior
        weights = self.posterior["weight"].to_numpy() if weighted else np.ones(len(values))
        with np.errstate(invalid="ignore"):
            total = np.tensordot(weights, np.nan_to_num(values), 1)
            return total / np.tensordot(weights, ~np.isnan(values), 1)

    def panels(self, rows: int, columns: int) -> tuple[Figure, Any]:
        left, right, bottom, top = self.extent
        width = min(_PANEL_INCHES * (1 + 0.35 * (columns < 3)), 11 / columns)
        height = width * np.clip((top - bottom) / (right - left), 0.35, 1.3) + 0.35
        figure = Figure((width * columns + 1.5, height * rows + 0.6), layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, sharex=True, sharey=True)

    def draw(self, axes: Any, values: np.ndarray, title: str, **style: Any) -> Any:
        left, right, bottom, top = self.extent
        aspect = "equal" if 0.2 < (top - bottom) / (right - left) < 5 else "auto"
        if self._even:
            style |= {"origin": "lower", "extent": self.extent, "interpolation": "nearest"}
            image = axes.imshow(values, **style)
        else:
            image = axes.pcolormesh(*self._edges, values, **style)
        draw_marks(axes, self._marks)
        axes.set(xlim=(left, right), ylim=(bottom, top), aspect=aspect)
        plain_axes(axes, self.horizontal, self.vertical)
        axes.set_title(title, fontsize=10, parse_math=False)
        return image

    def _outline(self, axes: Any, inside: np.ndarray) -> None:
        if min(inside.shape) > 1 and inside.any() and not inside.all():
            centres = (self.posterior[axis] for axis in (self.horizontal, self.vertical))
            axes.contour(*centres, inside, [0.5], colors=_MARK, linewidths=1)

    def _draw_probability(self, axes: Any, name: str, code: float, prefix: str, title: str) -> Any:
        values = self.plane(prefix + name)
        share = self._mean(np.where(np.isnan(values), np.nan, values == code), prefix)
        image = self.draw(axes, share, title, cmap="Blues", vmin=0, vmax=1)
        if f"true_{name}" in self.posterior:
            self._outline(axes, self.plane(f"true_{name}") == code)
        return image

    def quantity(self, name: str) -> str:
        if name == "field":
            return quantity_of(self.posterior)
        return str(self.posterior[name].attrs.get("quantity", name.replace("_", " ")))

    def draw_posterior(self, axes: Any, name: str, title: str) -> tuple[Any, str]:
        """One map of the field or a forecast; returns the image and what it shows."""
        if name == "field" and self.names:
            code, facies = [*self.names.items()][-1]
            return self._draw_probability(axes, name, code, "", title), f"probability of {facies}"
        if is_indicator(self.posterior[name]):
            return self._draw_probability(axes, name, 1, "", title), "probability"
        return self.draw(
            axes, self._mean(self.plane(name), ""), title
        ), f"mean {self.quantity(name)}"

    def _probabilities(self, name: str, labels: Mapping[int, str]) -> Figure:
        figure, rows = self.panels(len(labels), 2)
        for row, (code, label) in zip(rows, labels.items(), strict=True):
            for axes, prefix in zip(row, ("prior_", ""), strict=True):
                image = self._draw_probability(axes, name, code, prefix, _STAGES[prefix])
            bar = figure.colorbar(image, ax=row, shrink=0.85)
            bar.set_label(f"probability of {label[:30]}", parse_math=False)
        return add_key(figure)

    def _moments(self, name: str) -> Figure:
        means = {p: self._mean(self.plane(p + name), p) for p in ("prior_", "")}
        spreads = {
            p: self._mean((self.plane(p + name) - m) ** 2, p) ** 0.5 for p, m in means.items()
        }
        if name == "field" and "early_mean" in self.posterior:
            means, spreads = (
                {"prior_": own["prior_"], "early": self.plane(f"early_{kind}"), "": own[""]}
                for own, kind in ((means, "mean"), (spreads, "std"))
            )
        figure, rows = self.panels(2, len(means))
        for row, label, maps in zip(
            rows, ("mean", "standard deviation"), (means, spreads), strict=True
        ):
            both = np.stack(list(maps.values()))
            for axes, (prefix, values) in zip(row, maps.items(), strict=True):
                title = f"{_STAGES[prefix]}: {label}"
                image = self.draw(axes, values, title, vmin=np.nanmin(both), vmax=np.nanmax(both))
            figure.colorbar(image, ax=row, shrink=0.85).set_label(
                self.quantity(name), parse_math=False
            )
        return add_key(figure)

    def _change(self, code: float) -> float:
        after, before = (self._mean(self.plane(f"{p}field") == code, p) for p in ("", "prior_"))
        return float(np.nanmean(np.abs(after - before)))

    def geology(self) -> Figure:
        if not self.names:
            return self._moments("field")
        codes = sorted([*self.names][len(self.names) == 2 :], key=self._change)[-_MOST_FACIES:]
        return self._probabilities("field", {code: self.names[code] for code in sorted(codes)})

    def forecast(self, name: str) -> Figure:
        if not is_indicator(self.posterior[name]):
            return self._moments(name)
        return self._probabilities(name, {1: f"lying in the {name.replace('_', ' ')}"})

    def gallery(self, name: str, slices: list["Maps"], columns: int) -> Figure:
        """Each of those after the data, on one scale."""
        figure, panels = slices[0].panels(-(-len(slices) // columns), min(columns, len(slices)))
        if len({own.across for own in slices}) > 1:
            figure.clear()
            panels = figure.subplots(len(slices), 1, squeeze=False)
            figure.set_size_inches(10, 2.3 * len(slices) + 0.5)
        drawn = [
            own.draw_posterior(
                axes, name, own.place.capitalize() if own.across == "z" else f"At {own.place}"
            )
            for axes, own in zip(panels.flat, slices, strict=False)
        ]
        limits = np.array([image.get_clim() for image, _ in drawn])
        for image, _ in drawn:
            image.set_clim(limits.min(), limits.max())
        for axes in panels.flat[len(slices) :]:
            axes.set_axis_off()
        bar = figure.colorbar(drawn[0][0], ax=panels, shrink=min(0.85, 2 / len(panels)))
        bar.set_label(drawn[0][1], parse_math=False)
        return add_key(figure)

    def _members(self, panels: Any, members: list[tuple[str, np.ndarray]]) -> None:
        """With one colour bar."""
        values = np.stack([own for _, own in members])
        ranks, style, key = field_colours(values, self.names, self.quantity("field"))
        for axes, (title, own) in zip(panels.flat, members, strict=False):
            image = self.draw(axes, ranks(own), title, **style)
        for axes in panels.flat[len(members) :]:
            axes.set_axis_off()
        key(axes.figure.colorbar(image, ax=panels, shrink=0.7))

    def samples(self) -> Figure:
        """Members at fixed points of the cumulative weight, so none is hand-picked."""
        prior, posterior = self.plane("prior_field"), self.plane("field")
        # Even steps would meet the same chain again wherever it gave several draws.
        levels = np.sort((0.1 + _GOLDEN_RATIO * np.arange(_SAMPLES)) % 1)
        chosen = self.posterior["weight"].to_numpy().cumsum().searchsorted(levels)
        members = [(f"Before: member {k}", prior[k]) for k in (levels * len(prior)).astype(int)]
        members += [(f"After: member {k}", posterior[k]) for k in np.unique(chosen)]
        if "true_field" in self.posterior:
            members[0] = "Truth", self.plane("true_field")
        figure, rows = self.panels(2, _SAMPLES)
        self._members(rows, members)
        return add_key(figure)

    def ensemble(self) -> Figure:
        """Of realisations that have no prior beside them."""
        figure, (row,) = self.panels(1, 3)
        self._members(
            row[:2], [(f"Member {k}", own) for k, own in enumerate(self.plane("field")[:2])]
        )
        image, label = self.draw_posterior(row[2], "field", "All members")
        figure.colorbar(image, ax=row[2], shrink=0.7).set_label(label, parse_math=False)
        return add_key(figure)
