"""Weighting groups of observations so that each has a chosen share of the fit.

A group with many readings, such as logged heads, would otherwise outweigh one with few, such as
gauged flows. The standard deviation (std) of the larger group's errors is widened to prevent that.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations


def balancing_factors(data: Observations, fitted: np.ndarray, balance: Any) -> dict[str, float]:
    """Return the factor on the std of each group, or no factors if `balance` is None.

    With them, residuals of the stated size give each group its share of the sum of squares. The
    smallest factor is 1, so no error becomes smaller than stated.

    Args:
        fitted: bool `(observation,)`, false for rows that are held out.
        balance: None, `equal`, or the share of each group by name.
    """
    if balance is None:
        return {}
    fitted_counts = Counter(np.array(data.groups())[fitted].tolist())
    groups = dict.fromkeys(data.groups())
    if isinstance(balance, Mapping):
        shares = {str(name): share for name, share in balance.items()}
    else:
        shares = dict.fromkeys(groups, 1.0)
    if unmatched := sorted(shares.keys() ^ groups.keys()):
        cause = "has no share" if unmatched[0] in groups else "is no group"
        raise InputError(
            f"errors.balance: {unmatched[0]!r} {cause}. "
            f"Give a share to each of {', '.join(groups)}."
        )
    if not all(0 < share < np.inf for share in shares.values()):
        raise InputError("errors.balance: shares must be above 0. For none, use hold_out.")
    rows_per_share = {name: count / shares[name] for name, count in fitted_counts.items()}
    return {
        name: (ratio / min(rows_per_share.values())) ** 0.5
        for name, ratio in rows_per_share.items()
    }


def balanced(data: Observations, fitted: np.ndarray, factors: Mapping[str, float]) -> Observations:
    """Return the observations with each group's std widened. Held-out rows keep their errors."""
    row_factors = [factors.get(name, 1.0) for name in data.groups()]
    return data.scaled(np.where(fitted, row_factors, 1.0)) if factors else data


def balance_in_words(factors: Mapping[str, float]) -> str:
    """Return a sentence for the report that lists the factors."""
    changes = ", ".join(f"of {name} by {factor:.3g}" for name, factor in factors.items())
    return f"To balance the groups, the stated std was multiplied: {changes}."
