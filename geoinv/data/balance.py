"""Giving each group of observations its share of the fit."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations


def balancing_factors(data: Observations, fitted: np.ndarray, balance: Any) -> dict[str, float]:
    """On each group's std, so that misses of the stated size give it its share of the sum of
    squares. The smallest is 1: no error becomes smaller than stated.
    """
    if balance is None:
        return {}
    counts, known = Counter(np.array(data.groups())[fitted].tolist()), dict.fromkeys(data.groups())
    shares = dict.fromkeys(known, 1.0)
    if isinstance(balance, Mapping):
        shares = {str(name): share for name, share in balance.items()}
    if odd := sorted(shares.keys() ^ known.keys()):
        cause = "has no share" if odd[0] in known else "is no group"
        raise InputError(
            f"errors.balance: {odd[0]!r} {cause}. Give a share to each of {', '.join(known)}."
        )
    if not all(0 < share < np.inf for share in shares.values()):
        raise InputError("errors.balance: shares must be above 0. For none, use hold_out.")
    loads = {name: count / shares[name] for name, count in counts.items()}
    return {name: (load / min(loads.values())) ** 0.5 for name, load in loads.items()}


def balanced(data: Observations, fitted: np.ndarray, factors: Mapping[str, float]) -> Observations:
    """Rows that are held out keep their errors."""
    own = [factors.get(name, 1.0) for name in data.groups()]
    return data.scaled(np.where(fitted, own, 1.0)) if factors else data


def balance_in_words(factors: Mapping[str, float]) -> str:
    changes = ", ".join(f"of {name} by {factor:.3g}" for name, factor in factors.items())
    return f"To balance the groups, the stated std was multiplied: {changes}."
