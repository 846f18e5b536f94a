"""The figures of an inversion, by name. All are drawn from the stored result alone."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import xarray as xr

from geoinv.analysis.data_worth import data_worth, forecast_numbers
from geoinv.analysis.stored import forecast_names, observations_of
from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.io.results.netcdf import further_field
from geoinv.report import cells, charts, forecasts, parameters, residuals, worth
from geoinv.report.charts import deferred
from geoinv.report.maps import Maps
from geoinv.roles.drawing import Section
from geoinv.roles.parameters import parameter_fields

Drawers = dict[str, Callable[[], Section]]
_LAYERS_IN_A_FIGURE, _MOST_WORTHS = 20, 2


def _title(name: str) -> str:
    return name.replace("_", " ").capitalize()


class Sections:
    """Each part gives what draws its sections, by their names."""

    def __init__(self, posterior: xr.Dataset, summary: Mapping[str, Any]) -> None:
        self._posterior, self._summary = posterior, summary
        self._truth = " The red line is the truth." * ("true_field" in posterior)

    @cached_property
    def maps(self) -> Maps | None:
        own = self._posterior
        return (
            Maps(own)
            if own["field"].dims[1:] == AXES and own.attrs.get("geology") != "none"
            else None
        )

    def forecasts(self) -> Drawers:
        posterior, found = self._posterior, Drawers()
        for name in forecast_names(posterior):
            title, text = _title(name), "It was not fitted to any data."
            if posterior[name].isnull().all() or posterior[f"prior_{name}"].isnull().all():
                continue
            if f"{name}_quantity" in posterior.coords:
                found[name] = partial(forecasts.row_section, posterior, name)
            elif self.maps and posterior[name].dims[1:] == AXES:
                found[name] = deferred(
                    title, text + self._truth + self.maps.caption, self.maps.forecast, name
                )
            elif posterior[name].dims[2:] == (f"{name}_time",):
                found[name] = deferred(title, text, forecasts.curves_figure, posterior, name)
        return found

    def worth_of(self, forecast: str | None) -> Section:
        table = data_worth(self._posterior, forecast)
        return (
            f"For {table.attrs['forecast']}",
            worth.worth_in_words(table),
            worth.worth_figure(self._posterior, table),
        )

    def worth(self) -> Iterator[Section]:
        for name in [*forecast_numbers(self._posterior)][:_MOST_WORTHS]:
            try:
                yield self.worth_of(name)
            except InputError:  # It has too few members, or no places.
                return

    def fit(self) -> Drawers:
        posterior, data, estimated = (
            self._posterior,
            observations_of(self._posterior),
            "errors" in self._summary,
        )
        text = "Points on the line are fitted exactly."
        found = {
            "scatter": deferred(
                "Simulated against observed", text, residuals.scatter_figure, posterior, data
            )
        }
        if residuals.mapped_kinds(data):
            text = "The mean at each place. Neighbours of one colour point to a fault in the model."
            found["residuals"] = deferred(
                "Residuals", text, residuals.residual_figure, posterior, data
            )
        if len(groups := self._summary.get("groups", ())) > 1:
            text = "The dashed line is a fit within the errors. Brackets count the readings."
            found["groups"] = deferred("Misfit by group", text, residuals.group_figure, groups)
        if charts.is_timed(data) or len(data) <= charts.MOST_BARS:
            text = "The data should lie in the blue band. The grey one may run off the scale."
            if limits := data.below_limit.sum():
                text += (
                    f" Triangles are detection limits ({limits}): the band should reach below them."
                )
            if charts.MOST_SERIES < len(data.series()) < len(data):
                text += f" Of time series, the {charts.MOST_SERIES} that fit worst are shown."
            # A model error is too large to leave out of the band, as noise can be.
            text += " The blue band includes the estimated errors." * estimated
            shown = "replicated" if estimated else "predicted"
            found["fit"] = deferred(
                "Fit to the data", text, charts.fit_figure, posterior, data, shown
            )
        return found

    def _in_depth(self, maps: Maps, name: str) -> Drawers:
        """Every layer and two sections of a field that is three-dimensional."""
        own, found = maps.posterior, Drawers()
        if min(own.sizes[axis] for axis in AXES) == 1:
            return found
        prefix, of = ("", "") if name == "field" else (f"{name}_", f" of {name.replace('_', ' ')}")
        layers = [Maps(own, "z", k) for k in reversed(range(own.sizes["z"]))]
        for number, first in enumerate(range(0, len(layers), _LAYERS_IN_A_FIGURE)):
            some = layers[first : first + _LAYERS_IN_A_FIGURE]
            key, title = f"{prefix}layers" + f"_{number + 1}" * bool(number), f"Every layer{of}"
            found[key] = deferred(
                title, "After the data. Layer 1 is the top.", maps.gallery, name, some, 4
            )
        text = "After the data, through the places read most. Heights may be stretched."
        cuts = [Maps(own, "y"), Maps(own, "x")]
        # A MODFLOW model's sections are drawn on its own cells, which have true elevations.
        if "cell_top" not in self._posterior:
            found[f"{prefix}sections"] = deferred(
                f"Sections{of}", text, maps.gallery, name, cuts, 1
            )
        return found

    def geology(self) -> Drawers:
        posterior, found = self._posterior, Drawers()
        if maps := self.maps:
            text = (
                "How likely each facies is." + self._truth if maps.names else "Its mean and spread."
            )
            found["geology"] = deferred("Geology", text + maps.caption, maps.geology)
            found |= self._in_depth(maps, "field")
            text = "Single models. Each should look like the geology that you expect."
            found["members"] = deferred("Sample realisations", text + maps.caption, maps.samples)
            if not maps.names:
                found["histogram"] = deferred(
                    "Histogram",
                    "Of all cells of all models.",
                    forecasts.histogram_figure,
                    posterior,
                )
        found |= cells.cell_sections(posterior)
        for name in parameter_fields(posterior):
            if name not in posterior.attrs.get("on_cells", "").split():
                own = Maps(further_field(posterior, name))
                found[name] = deferred(
                    _title(name), "Its mean and spread." + own.caption, own.forecast, name
                )
                found |= self._in_depth(own, name)
        if "parameters" in posterior:
            text, chosen = parameters.most_important(posterior)
            found["parameters"] = deferred(
                "Parameters", text, parameters.parameter_figure, posterior, chosen
            )
        return found

    def run(self) -> Drawers:
        history = [row for row in self._summary.get("history", ()) if "misfit" in row]
        text = "A misfit on the dashed line is a fit within the errors."
        return (
            {"convergence": deferred("Convergence", text, charts.convergence_figure, history)}
            if history
            else {}
        )

    def all(self) -> Drawers:
        return (
            self.fit()
            | self.geology()
            | self.run()
            | {"data_worth": partial(self.worth_of, None)}
            | self.forecasts()
        )
