"""Ranking priors by the evidence that SMC gives for them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

_STANDARD_ERRORS = 2


def rank_by_evidence(posteriors: Mapping[str, xr.Dataset]) -> list[dict[str, Any]]:
    """A row for each, best first, at the highest temperature that all of them reached."""
    temperature = min(
        float(posterior["stage_temperature"][-1]) for posterior in posteriors.values()
    )
    rows: list[dict[str, Any]] = []
    for name, posterior in posteriors.items():
        paths = posterior["log_evidence"].to_numpy().T
        repeats = np.array(
            [np.interp(temperature, posterior["stage_temperature"], p) for p in paths]
        )
        rows.append(
            {
                "name": name,
                "temperature": temperature,
                "log_evidence": float(logsumexp(repeats) - np.log(len(repeats))),
                "log_evidence_spread": float(repeats.std(ddof=1)) if len(repeats) > 1 else np.nan,
                "repeats": len(repeats),
            }
        )
    for row, share in zip(rows, softmax([row["log_evidence"] for row in rows]), strict=True):
        row["probability"] = float(share)
    return sorted(rows, key=lambda row: -row["log_evidence"])


def evidence_verdict(ranking: list[dict[str, Any]]) -> list[str]:
    best, second = ranking[:2]
    lead = best["log_evidence"] - second["log_evidence"]
    noise = sum(row["log_evidence_spread"] ** 2 / row["repeats"] for row in (best, second)) ** 0.5
    sentence = f"The evidence favours {best['name']} over {second['name']}, by {lead:,.1f} in logs."
    if not lead > _STANDARD_ERRORS * noise:
        sentence += " That is within the spread of the repeats, so the order is uncertain."
    if best["temperature"] == 1:
        return [sentence]
    return [
        sentence,
        f"They are compared at temperature {best['temperature']:.2g}, the highest all reached.",
    ]
