"""Rank priors by the Bayesian evidence that sequential Monte Carlo (SMC) estimates for them.

The evidence is the probability of the data under a prior. SMC raises the likelihood to a power,
the temperature, that climbs in stages to 1, and it stores the log evidence at every stage for
each of its independent repeats. Runs that stopped short of 1 can only be compared at a
temperature that all of them reached.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import logsumexp, softmax

_STANDARD_ERRORS = 2  # A smaller lead leaves the order uncertain.


def rank_by_evidence(posteriors: Mapping[str, xr.Dataset]) -> list[dict[str, Any]]:
    """Return a row for each named SMC result, best first, at the highest common temperature.

    `log_evidence` is the log of the repeats' mean evidence, and `log_evidence_spread` the standard
    deviation of their logs. `probability` assumes that the priors were equally likely beforehand.
    """
    temperature = min(
        float(posterior["stage_temperature"][-1]) for posterior in posteriors.values()
    )
    rows: list[dict[str, Any]] = []
    for name, posterior in posteriors.items():
        temperatures = posterior["stage_temperature"]
        repeats = posterior["log_evidence"].to_numpy().T
        estimates = np.array([np.interp(temperature, temperatures, repeat) for repeat in repeats])
        spread = float(estimates.std(ddof=1)) if len(estimates) > 1 else np.nan
        rows.append(
            {
                "name": name,
                "temperature": temperature,
                "log_evidence": float(logsumexp(estimates) - np.log(len(estimates))),
                "log_evidence_spread": spread,
                "repeats": len(estimates),
            }
        )
    probabilities = softmax([row["log_evidence"] for row in rows])
    for row, probability in zip(rows, probabilities, strict=True):
        row["probability"] = float(probability)
    return sorted(rows, key=lambda row: -row["log_evidence"])


def evidence_verdict(ranking: list[dict[str, Any]]) -> list[str]:
    """Say in sentences which prior leads the ranking, and whether its lead could be noise."""
    best, second = ranking[:2]
    lead = best["log_evidence"] - second["log_evidence"]
    lead_variance = sum(row["log_evidence_spread"] ** 2 / row["repeats"] for row in (best, second))
    sentence = f"The evidence favours {best['name']} over {second['name']}, by {lead:,.1f} in logs."
    is_clear = lead > _STANDARD_ERRORS * lead_variance**0.5  # False if the spread is unknown.
    if not is_clear:
        sentence += " That is within the spread of the repeats, so the order is uncertain."
    if best["temperature"] == 1:
        return [sentence]
    return [
        sentence,
        f"They are compared at temperature {best['temperature']:.2g}, the highest all reached.",
    ]
