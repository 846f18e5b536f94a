"""Which figures an inversion has, by name. All are drawn from the stored result alone.

A `Section` of the report is a title, a text and a figure. Drawing is slow, so sections are mostly
handed out as "drawers": functions without arguments that return the section when they are called.
The HTML report calls them all, and `Posterior.figure` calls one by its name.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import xarray as xr

from geoinv.analysis.data_worth import data_worth, forecast_numbers
from geoinv.analysis.failures import failure_verdict, missing_note
from geoinv.analysis.stored import forecast_names, observations_of
from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.data.observations import Observations
from geoinv.io.results.netcdf import log10_field_posterior
from geoinv.report import cells, charts, forecasts, parameters, residuals, worth
from geoinv.report.charts import deferred_section
from geoinv.report.maps import Maps, planes_figure
from geoinv.roles.drawing import Section
from geoinv.roles.parameters import parameter_fields

Drawers = dict[str, Callable[[], Section]]
"""Functions that each draw one section, by the name of its figure."""

_LAYERS_PER_FIGURE = 20
_MAX_DATA_WORTH_SECTIONS = 2


def _as_title(name: str) -> str:
    return name.replace("_", " ").capitalize()


class Sections:
    """The sections of an inversion's report, with a method for each of its chapters.

    `posterior` is what `posterior.nc` holds, and `summary` what `summary.json` holds.
    """

    def __init__(self, posterior: xr.Dataset, summary: Mapping[str, Any]) -> None:
        self._posterior = posterior
        self._summary = summary
        self._truth_note = " The red line is the truth." if "true_field" in posterior else ""

    @cached_property
    def maps(self) -> Maps | None:
        """The drawer of the default map layer, or None if the result has no geology on a grid."""
        is_gridded = self._posterior["field"].dims[1:] == AXES
        if is_gridded and self._posterior.attrs.get("geology") != "none":
            return Maps(self._posterior)
        return None

    def forecasts(self) -> Drawers:
        """Return a drawer for each forecast, unless it failed for a whole ensemble."""
        posterior = self._posterior
        drawers: Drawers = {}
        for name in forecast_names(posterior):
            if posterior[name].isnull().all() or posterior[f"prior_{name}"].isnull().all():
                continue
            title = _as_title(name)
            text = f"It was not fitted to any data. {missing_note(posterior, name)}".strip()
            if f"{name}_quantity" in posterior.coords:  # Rows, each with its place and time.
                drawers[name] = partial(forecasts.row_section, posterior, name)
            elif self.maps and posterior[name].dims[1:] == AXES:
                map_text = text + self._truth_note + self.maps.caption
                drawers[name] = deferred_section(title, map_text, self.maps.variable_figure, name)
            elif posterior[name].dims[2:] == (f"{name}_time",):
                drawers[name] = deferred_section(
                    title, text, forecasts.curves_figure, posterior, name
                )
        return drawers

    def data_worth_section(self, forecast: str | None) -> Section:
        """Draw where one more reading would narrow a forecast most. None is the first forecast."""
        table = data_worth(self._posterior, forecast)
        caveat = (
            " Members that gave no value are left out." if failure_verdict(self._posterior) else ""
        )
        return (
            f"For {table.attrs['forecast']}",
            worth.worth_in_words(table) + caveat,
            worth.worth_figure(self._posterior, table),
        )

    def data_worth_sections(self) -> Iterator[Section]:
        """Draw and yield the section on where to measure next for each of the first forecasts."""
        for name in list(forecast_numbers(self._posterior))[:_MAX_DATA_WORTH_SECTIONS]:
            try:
                yield self.data_worth_section(name)
            except InputError:  # The result has too few members, or no places to choose from.
                return

    def fit(self) -> Drawers:
        """Return the drawers of the figures that compare the predictions with the observations."""
        posterior = self._posterior
        data = observations_of(posterior)
        drawers: Drawers = {}
        text = "Points on the line are fitted exactly."
        drawers["scatter"] = deferred_section(
            "Simulated against observed", text, residuals.scatter_figure, posterior, data
        )
        if residuals.mapped_kinds(data):
            text = "The mean at each place. Neighbours of one colour point to a fault in the model."
            drawers["residuals"] = deferred_section(
                "Residuals", text, residuals.residual_figure, posterior, data
            )
        groups = self._summary.get("groups", ())
        if len(groups) > 1:
            text = "The dashed line is a fit within the errors. Brackets count the readings."
            drawers["groups"] = deferred_section(
                "Misfit by group", text, residuals.group_figure, groups
            )
        if charts.has_time_series(data) or len(data) <= charts.MAX_BARS:
            drawers["fit"] = self._prediction_bands(data)
        return drawers

    def _prediction_bands(self, data: Observations) -> Callable[[], Section]:
        """Return the drawer of the readings over the prior's and the posterior's 5–95% bands."""
        text = "The data should lie in the blue band. The grey one may run off the scale."
        limit_count = data.below_limit.sum()
        if limit_count:
            text += (
                f" Triangles are detection limits ({limit_count}): the band should reach below "
                "them."
            )
        if charts.MAX_SERIES < len(data.series()) < len(data):
            text += f" Of time series, the {charts.MAX_SERIES} that fit worst are shown."
        band_variable = "predicted"
        if "errors" in self._summary:
            # An estimated model error is too large to leave out of the band, as noise can be.
            band_variable = "replicated"
            text += " The blue band includes the estimated errors."
        return deferred_section(
            "Fit to the data", text, charts.fit_figure, self._posterior, data, band_variable
        )

    def _layers_and_cross_sections(self, result: xr.Dataset, name: str) -> Drawers:
        """Return drawers of every layer and two cross-sections of a variable, if it is 3-D."""
        drawers: Drawers = {}
        if min(result.sizes[axis] for axis in AXES) == 1:
            return drawers
        key_prefix = "" if name == "field" else f"{name}_"
        title_suffix = "" if name == "field" else f" of {name.replace('_', ' ')}"

        layers = [Maps(result, "z", index) for index in reversed(range(result.sizes["z"]))]
        text = "After the data. Layer 1 is the top."
        for number, start in enumerate(range(0, len(layers), _LAYERS_PER_FIGURE), start=1):
            key = f"{key_prefix}layers" if number == 1 else f"{key_prefix}layers_{number}"
            planes = layers[start : start + _LAYERS_PER_FIGURE]
            draw = partial(planes_figure, name, planes, columns=4)
            drawers[key] = deferred_section(f"Every layer{title_suffix}", text, draw)

        # A MODFLOW model's sections are drawn on its cells instead, which have true elevations.
        if "cell_top" not in self._posterior:
            text = "After the data, through the places read most. Heights may be stretched."
            draw = partial(planes_figure, name, [Maps(result, "y"), Maps(result, "x")], columns=1)
            drawers[f"{key_prefix}sections"] = deferred_section(
                f"Sections{title_suffix}", text, draw
            )
        return drawers

    def _main_field(self, maps: Maps) -> Drawers:
        """Return the drawers for the field that the prior describes: facies, or a property."""
        drawers: Drawers = {}
        if maps.facies:
            text = "How likely each facies is." + self._truth_note
        else:
            text = "Its mean and spread."
        drawers["geology"] = deferred_section("Geology", text + maps.caption, maps.geology_figure)
        drawers |= self._layers_and_cross_sections(self._posterior, "field")
        text = "Single models. Each should look like the geology that you expect."
        drawers["members"] = deferred_section(
            "Sample realisations", text + maps.caption, maps.samples_figure
        )
        if not maps.facies:
            text = "Of all cells of all models."
            drawers["histogram"] = deferred_section(
                "Histogram", text, forecasts.histogram_figure, self._posterior
            )
        return drawers

    def geology(self) -> Drawers:
        """Return the drawers for all that was estimated: the fields, and the parameters."""
        posterior = self._posterior
        drawers = self._main_field(self.maps) if self.maps else {}
        drawers |= cells.cell_sections(posterior)
        shown_on_modflow_cells = posterior.attrs.get("on_cells", "").split()
        for name in parameter_fields(posterior):
            if name not in shown_on_modflow_cells:
                maps = Maps(log10_field_posterior(posterior, name))
                text = "Its mean and spread." + maps.caption
                drawers[name] = deferred_section(_as_title(name), text, maps.variable_figure, name)
                drawers |= self._layers_and_cross_sections(maps.posterior, name)
        if "parameters" in posterior:
            text, indices = parameters.most_important(posterior)
            drawers["parameters"] = deferred_section(
                "Parameters", text, parameters.parameter_figure, posterior, indices
            )
        return drawers

    def convergence(self) -> Drawers:
        """Return the drawer of the method's convergence, if its steps recorded a misfit."""
        history = [step for step in self._summary.get("history", ()) if "misfit" in step]
        if not history:
            return {}
        text = "A misfit on the dashed line is a fit within the errors."
        drawer = deferred_section("Convergence", text, charts.convergence_figure, history)
        return {"convergence": drawer}

    def all(self) -> Drawers:
        """Return the drawers of every chapter."""
        return (
            self.fit()
            | self.geology()
            | self.convergence()
            | {"data_worth": partial(self.data_worth_section, None)}
            | self.forecasts()
        )
