"""The HTML report of one inversion, `report.html`.

It leads with the forecasts and the verdict: sentences about the result, each with a grade such as
`good`, `fair` or `poor`. Figures follow, and then tables of the scores and the settings.
"""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import xarray as xr

from geoinv.analysis.stored import forecast_names
from geoinv.report.answers import THRESHOLD_COLUMN, forecast_table, overall_trust
from geoinv.report.html import embed_figures, render
from geoinv.report.sections import Drawers, Sections
from geoinv.roles.drawing import Section
from geoinv.roles.method import Method

_SCORE_MEANINGS = {
    "crps": "Continuous ranked probability score against the data, in their unit; lower is better",
    "misfit": "The median member's root mean square residual, in errors; about 1 is a fit",
    "coverage": "Share of the data in the 90% band of prediction plus error",
    "facies_brier": "Brier score of the facies against the truth, 0 to 2; lower is better",
    "rmse": "Root mean square error of the mean field against the truth",
    "field_spread": "Root mean variance of the fields",
    "field_coverage": "Share of cells whose truth lies in the 90% band",
    "spread_kept": "Spread of the fields as a share of the prior's",
    "spread_kept_error": "Its Monte Carlo error, from the number of members",
    "parameter_spread": "Spread of the parameters as a share of the prior's",
    "effective_members": "One over the sum of squared weights",
    "distinct_members": "Members that are not near copies of another, nor of its family",
    "held_out_rmse": "Root mean square error of the mean prediction for the readings held out",
    "held_out_misfit": "The same as multiples of their std, since their units differ",
    "held_out_crps": "Their continuous ranked probability score, with the errors added",
    "held_out_coverage": "Share of them in the 90% band of prediction plus error",
    "fit_rmse": "Root mean square error of the mean prediction for the readings fitted",
    "noise": "The estimated noise of a reading, as a root mean square",
    "model_error": "The estimated error that the readings of a series share",
    "signal": "Root mean square of the drawdowns, or of the changes in each series",
}
# Each forecast can have these scores, named `<forecast>_<key>`.
_FORECAST_SCORE_MEANINGS = {
    "brier": "Brier score of this forecast against the truth",
    "rmse": "Root mean square error of this forecast's mean against the truth",
    "spread": "Its root mean variance",
    "coverage": "Share of its values whose truth lies in the 90% band",
}


def settings_rows(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield nested settings as rows of a dotted key and a value, leaving out those that are None.

    Below the top level, a mapping that holds no further mappings takes a single row.
    """
    for key, value in settings.items():
        if isinstance(value, Mapping):
            has_nested = any(isinstance(item, Mapping) for item in value.values())
            if value and (has_nested or not prefix):
                yield from settings_rows(value, f"{prefix}{key}.")
            else:
                pairs = (f"{name}: {item}" for name, item in value.items() if item is not None)
                yield f"{prefix}{key}", ", ".join(pairs)
        elif value is not None:
            yield f"{prefix}{key}", value


def _score_rows(
    posterior: xr.Dataset, scores: Mapping[str, float], method: Method
) -> list[tuple[str, float, float | None, str]]:
    """Return each score's name, its posterior value, any prior value, and what it means."""
    meanings = {**_SCORE_MEANINGS, **method.score_meanings}
    for forecast in forecast_names(posterior):
        for score, meaning in _FORECAST_SCORE_MEANINGS.items():
            meanings[f"{forecast}_{score}"] = meaning
    return [
        (name, value, scores.get(f"prior_{name}"), meanings.get(name, ""))
        for name, value in scores.items()
        if not name.startswith("prior_")
    ]


def _draw_in_turn(drawers: Drawers) -> Iterator[Section]:
    """Draw each section only when it is asked for, so that few figures are in memory at once."""
    return (draw() for draw in drawers.values())


def render_report(posterior: xr.Dataset, summary: dict[str, Any], method: Method) -> str:
    """Return the HTML of the report, from the contents of `posterior.nc` and `summary.json`.

    The method adds its figures and the meanings of its scores.
    """
    sections = Sections(posterior, summary)
    forecast_rows = list(forecast_table(posterior, summary))
    # Sentences graded `quiet` are about single forecasts, which the table shows instead.
    verdict = [
        (grade, sentence)
        for grade, sentence in zip(summary["grades"], summary["verdict"], strict=True)
        if grade != "quiet"
    ]
    chapters = {
        "The forecasts in pictures": _draw_in_turn(sections.forecasts()),
        "Where to measure next": sections.data_worth_sections(),
        "The fit": _draw_in_turn(sections.fit()),
        "What is underground": _draw_in_turn(sections.geology()),
        "How it was computed": chain(
            method.figures(posterior, sections.maps), _draw_in_turn(sections.convergence())
        ),
    }
    return render(
        "inversion",
        sections=(),
        parts={heading: embed_figures(chapter) for heading, chapter in chapters.items()},
        summary=summary,
        kind=posterior.attrs.get("kind"),
        members=posterior.sizes["member"],
        observations=int(posterior["fitted"].sum()),
        answers=forecast_rows,
        thresholds=any(row[THRESHOLD_COLUMN] for row in forecast_rows),
        trust=overall_trust(verdict, summary),
        verdict=verdict,
        scores=_score_rows(posterior, summary["scores"], method),
        settings=list(settings_rows(summary["settings"])),
    )
