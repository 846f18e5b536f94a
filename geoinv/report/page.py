"""The report of one inversion."""

from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Any

import xarray as xr

from geoinv.analysis.stored import forecast_names
from geoinv.report.answers import answers, trust
from geoinv.report.html import drawn, render
from geoinv.report.sections import Sections
from geoinv.roles.method import Method

_MEANINGS = {
    "crps": "Continuous ranked probability score against the data, in their unit; lower is better",
    "misfit": "The median member's root mean square residual, in errors; about 1 is a fit",
    "coverage": "Share of the data in the 90% band of prediction plus error",
    "facies_brier": "Brier score of the facies against the truth, 0 to 2; lower is better",
    "rmse": "Root mean square error of the mean field against the truth",
    "field_spread": "Root mean variance of the fields",
    "field_coverage": "Share of cells whose truth lies in the 90% band",
    "spread_kept": "Spread of the fields as a share of the prior's",
    "parameter_spread": "Spread of the parameters as a share of the prior's",
    "effective_members": "One over the sum of squared weights",
    "distinct_members": "Members that are not near copies of another",
    "held_out_rmse": "Root mean square error of the mean prediction for the readings held out",
    "held_out_misfit": "The same as multiples of their std, since their units differ",
    "held_out_crps": "Their continuous ranked probability score, with the errors added",
    "held_out_coverage": "Share of them in the 90% band of prediction plus error",
    "fit_rmse": "Root mean square error of the mean prediction for the readings fitted",
    "noise": "The estimated noise of a reading, as a root mean square",
    "model_error": "The estimated error that the readings of a series share",
    "signal": "Root mean square of the drawdowns, or of the changes in each series",
}
_OF_A_FORECAST = {
    "brier": "Brier score of this forecast against the truth",
    "rmse": "Root mean square error of this forecast's mean against the truth",
    "spread": "Its root mean variance",
    "coverage": "Share of its values whose truth lies in the 90% band",
}


def flattened(settings: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, Mapping) and any(
            isinstance(v, Mapping) or not prefix for v in value.values()
        ):
            yield from flattened(value, f"{prefix}{key}.")
        elif isinstance(value, Mapping):
            yield (
                f"{prefix}{key}",
                ", ".join(f"{k}: {v}" for k, v in value.items() if v is not None),
            )
        elif value is not None:
            yield f"{prefix}{key}", value


def render_report(posterior: xr.Dataset, summary: dict[str, Any], method: Method) -> str:
    scores, sections, rows = (
        summary["scores"],
        Sections(posterior, summary),
        [*answers(posterior, summary)],
    )
    meanings = {**_MEANINGS, **method.score_meanings} | {
        f"{name}_{kind}": text
        for name in forecast_names(posterior)
        for kind, text in _OF_A_FORECAST.items()
    }
    # The sentences about single forecasts have the table instead.
    verdict = [
        own for own in zip(summary["grades"], summary["verdict"], strict=True) if own[0] != "quiet"
    ]
    parts = {
        "The forecasts in pictures": (draw() for draw in sections.forecasts().values()),
        "Where to measure next": sections.worth(),
        "The fit": (draw() for draw in sections.fit().values()),
        "What is underground": (draw() for draw in sections.geology().values()),
        "How it was computed": chain(
            method.figures(posterior, sections.maps), (draw() for draw in sections.run().values())
        ),
    }
    return render(
        "inversion",
        (),
        parts={heading: drawn(own) for heading, own in parts.items()},
        summary=summary,
        kind=posterior.attrs.get("kind"),
        members=posterior.sizes["member"],
        observations=int(posterior["fitted"].sum()),
        answers=rows,
        thresholds=any(row[5] for row in rows),
        trust=trust(verdict, summary),
        verdict=verdict,
        scores=[
            (name, value, scores.get(f"prior_{name}"), meanings.get(name, ""))
            for name, value in scores.items()
            if not name.startswith("prior_")
        ],
        settings=list(flattened(summary["settings"])),
    )
