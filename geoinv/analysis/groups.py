"""Report how well each group of observations is fitted.

A good overall fit can hide a small group that is fitted badly. A misfit is the root mean square
of the residuals in units of their errors. Where the groups were balanced, the errors of large
groups were widened by a factor for the inversion; the misfits here use the errors as stated.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
import xarray as xr

from geoinv.analysis.assessment import GOOD_MISFIT
from geoinv.analysis.scores import quantiles
from geoinv.data.balance import balance_in_words
from geoinv.data.observations import Observations

_MOST_NAMED = 8  # The groups that one sentence lists.


def group_summary(
    posterior: xr.Dataset, data: Observations, factors: Mapping[str, float]
) -> Iterator[dict[str, Any]]:
    """Yield an entry for each group, with the median member's misfit before and after inversion.

    `factors` are those by which balancing multiplied each group's errors in `data`, and they are
    undone here. A group's rows that are held out have a separate entry, with `fitted` false.
    """
    groups = np.array(data.groups())
    fitted = posterior["fitted"].to_numpy()
    cpu = torch.device("cpu")
    for name, is_fitted in dict.fromkeys(zip(groups.tolist(), fitted.tolist(), strict=True)):
        rows = (groups == name) & (fitted == is_fitted)
        factor = factors.get(name, 1.0) if is_fitted else 1.0
        stated_errors = data.take(rows).scaled(np.full(rows.sum(), 1 / factor)).error_model(cpu)
        entry = {
            "name": name,
            "fitted": is_fitted,
            "readings": int(rows.sum()),
            "std_factor": factor,
        }
        for prefix, weights in (("prior_", None), ("", posterior["weight"].to_numpy())):
            predicted = posterior[f"{prefix}predicted"].to_numpy()[:, rows]
            misfits = stated_errors.misfit(torch.tensor(predicted, device=cpu))
            entry[f"{prefix}misfit"] = float(quantiles(misfits, [0.5], weights))
        yield entry


def _is_badly_fitted(entry: Mapping[str, Any]) -> bool:
    """Return whether a group's misfit is too large. A small group may miss by more, by chance."""
    return bool(entry["misfit"] > max(GOOD_MISFIT, 1 + 2 / entry["readings"] ** 0.5))


def group_verdict(entries: Sequence[Mapping[str, Any]]) -> list[tuple[str, str]]:
    """Return `(grade, sentence)` pairs on the entries of `group_summary`; none for one group."""
    fitted = [entry for entry in entries if entry["fitted"]]
    if len(fitted) < 2:
        return []
    worst_first = sorted(fitted, key=lambda entry: -entry["misfit"])
    listed = ", ".join(
        f"{entry['name']} {entry['misfit']:,.1f} (before: {entry['prior_misfit']:,.1f})"
        for entry in worst_first[:_MOST_NAMED]
    )
    if len(fitted) > _MOST_NAMED:
        listed += ", …"
    factors = {entry["name"]: entry["std_factor"] for entry in fitted}
    balanced = any(factor != 1 for factor in factors.values())
    detail = (
        f"The misfits by group, in {'the stated' if balanced else 'their'} errors, are {listed}."
    )
    sentences = [("fair", balance_in_words(factors))] if balanced else []
    bad_names = [entry["name"] for entry in worst_first if _is_badly_fitted(entry)]
    if not bad_names:
        return [*sentences, ("good", f"Every group is fitted. {detail}")]
    if len(bad_names) > 1:
        subject = f"groups {', '.join(bad_names[:_MOST_NAMED])} are"
    else:
        subject = f"group {bad_names[0]} is"
    return [*sentences, ("poor", f"The {subject} badly fitted. {detail}")]
