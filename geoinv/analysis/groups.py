"""How well each group of observations is fitted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.analysis.scores import quantiles
from geoinv.data.balance import balance_in_words
from geoinv.data.observations import Observations

_MOST_TOLD = 8


def group_summary(
    posterior: xr.Dataset, data: Observations, factors: Mapping[str, float]
) -> Iterator[dict[str, Any]]:
    """The median member's misfit in each group, with the errors as they were before `factors`
    balanced them. A group's rows that are held out have an entry of their own.
    """
    groups, fitted, cpu = (
        np.array(data.groups()),
        posterior["fitted"].to_numpy(),
        torch.device("cpu"),
    )
    for name, used in dict.fromkeys(zip(groups.tolist(), fitted.tolist(), strict=True)):
        rows, factor = (groups == name) & (fitted == used), factors.get(name, 1.0) if used else 1.0
        errors = data.take(rows).scaled(np.full(rows.sum(), 1 / factor)).error_model(cpu)
        entry = {"name": name, "fitted": used, "readings": int(rows.sum()), "std_factor": factor}
        for prefix, weights in (("prior_", None), ("", posterior["weight"].to_numpy())):
            predicted = posterior[f"{prefix}predicted"].to_numpy()[:, rows]
            misfits = errors.misfit(torch.tensor(predicted, device=cpu))
            entry[f"{prefix}misfit"] = float(quantiles(misfits, [0.5], weights))
        yield entry


def _is_bad(entry: Mapping[str, Any]) -> bool:
    """A few readings may miss by more, by chance alone."""
    return bool(entry["misfit"] > max(GOOD_MISFIT, 1 + 2 / entry["readings"] ** 0.5))


def group_verdict(entries: Sequence[Mapping[str, Any]]) -> list[tuple[str, str]]:
    fitted = sorted((own for own in entries if own["fitted"]), key=lambda own: -own["misfit"])
    if len(fitted) < 2:
        return []
    listed = ", ".join(
        f"{own['name']} {own['misfit']:,.1f} (before: {own['prior_misfit']:,.1f})"
        for own in fitted[:_MOST_TOLD]
    )
    factors = {own["name"]: own["std_factor"] for own in entries if own["fitted"]}
    changed = any(factor != 1 for factor in factors.values())
    detail = (
        f"The misfits by group, in {'the stated' if changed else 'their'} errors, are "
        f"{listed}{', …' * (len(fitted) > _MOST_TOLD)}."
    )
    sentences = [("fair", balance_in_words(factors))] * changed
    if bad := [own["name"] for own in fitted if _is_bad(own)]:
        names = f"groups {', '.join(bad[:_MOST_TOLD])} are" if bad[1:] else f"group {bad[0]} is"
        return [*sentences, ("poor", f"The {names} badly fitted. {detail}")]
    return [*sentences, ("good", f"Every group is fitted. {detail}")]
