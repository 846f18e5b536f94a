"""Account for the members that gave no forecast, so that none is dropped from a chance.

A member lacks a value in one of three ways. The forecast's cell fell *dry*, so its head lies below
any threshold and its drawdown above any. Its forecast *failed* otherwise, and could lie anywhere.
Or it was *lost* to a failed run during the inversion, and is not in the result at all. A chance is
therefore a range: from the members that are known to pass, to those that are not known not to.

A result has NaN for a missing value. Beside a forecast `name` that has any, `name_failure` holds
each member's reason, and `name_dry` is -1 or 1 where a dry cell puts a value below or above any
threshold. The attributes `lost_share` and `lost_because` tell of the lost members. Each of these
has a counterpart for the prior, with the prefix `prior_`.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from geoinv.analysis.stored import forecast_names
from geoinv.roles.forecasts import DRY_SUFFIX, FAILURE_SUFFIX, with_dry_as_infinite

STAGES = {"prior": "prior_", "posterior": ""}  # The prefix of each ensemble's variables.
_STAGE_WORDS = {"posterior": "after the data", "prior": "before the data"}
_MOST_MISSING = 0.03  # With a larger share of its members missing, a forecast is graded poor.


def cause_of(reason: str) -> str:
    """Return the reason for a failure, less the folder and the log of that one run."""
    return reason.partition(" (kept in ")[0]


def format_share(share: float) -> str:
    """Format a share as a percentage, without rounding a few members to none or most to all."""
    if 1e-12 < share < 0.01:
        return "under 1%"
    return "over 99%" if 0.99 < share < 1 - 1e-9 else f"{share:.0%}"


@dataclass(frozen=True)
class Members:
    """One forecast in all the members of the prior or of the posterior.

    Attributes:
        values: `(member, ...)`; infinite where a cell is dry, and NaN where nothing is known.
        weights: `(member,)`, which with `lost` sum to 1.
        reasons: `(member,)`, why each lacks a value, or nothing.
        lost, lost_because: the share of the ensemble that is not among these members, and why.
    """

    values: np.ndarray
    weights: np.ndarray
    reasons: np.ndarray
    lost: float
    lost_because: str

    @classmethod
    def of(cls, result: xr.Dataset, prefix: str, name: str) -> Self:
        """Read the forecast `name` from a result. `prefix` is one of those in `STAGES`."""
        values = with_dry_as_infinite(result, prefix + name)
        is_weighted = not prefix and "weight" in result
        weights = result["weight"].to_numpy() if is_weighted else np.ones(len(values))
        reasons = result.get(prefix + name + FAILURE_SUFFIX, np.full(len(values), ""))
        lost = float(result.attrs.get(f"{prefix}lost_share", 0))
        lost_because = str(result.attrs.get(f"{prefix}lost_because", ""))
        weights = (1 - lost) * weights / weights.sum()
        return cls(values, weights, np.asarray(reasons), lost, lost_because)

    def at(self, *index: Any) -> Self:
        """Return the same members with only the values at an index, such as some rows."""
        return replace(self, values=self.values[(slice(None), *index)])

    def share(self, members: np.ndarray) -> np.ndarray:
        """Return the share `(...)` of the ensemble that is true in a mask `(member, ...)`."""
        return np.tensordot(self.weights, members, 1).clip(0, 1)

    def chance(self, happens: np.ndarray, unknown: np.ndarray) -> np.ndarray:
        """Return the least and the most `(2, ...)` that the chance of an event can be.

        Both masks are `(member, ...)`: where it is known to happen, and where a value is unknown.
        """
        least = self.share(happens)
        return np.stack([least, (least + self.share(unknown & ~happens) + self.lost).clip(0, 1)])

    def _anywhere(self, mask: np.ndarray) -> np.ndarray:
        return np.asarray(mask.reshape(len(mask), -1).any(1))

    @property
    def dry(self) -> float:
        """The share of the ensemble that is dry at one or more of the values."""
        return float(self.share(self._anywhere(np.isinf(self.values))))

    @property
    def missing(self) -> float:
        """The share of the ensemble that lacks one or more of the values, for any cause."""
        return min(1.0, float(self.share(self._anywhere(~np.isfinite(self.values)))) + self.lost)

    @property
    def cause(self) -> str:
        """The reason with most weight among the members that failed or were lost, or nothing."""
        weights: Counter[str] = Counter()
        failed = self._anywhere(np.isnan(self.values)) & ~self._anywhere(np.isinf(self.values))
        for reason, weight in zip(self.reasons[failed], self.weights[failed], strict=True):
            weights[cause_of(str(reason)) or "of a cause that this result does not hold"] += weight
        weights[self.lost_because] += self.lost  # type: ignore[assignment]
        return max(+weights, key=weights.__getitem__, default="")


def zone_chance(members: Members, *, in_plan: bool = False) -> np.ndarray:
    """Return the least and the most chance `(2, z, y, x)` that each cell lies in a zone.

    With `in_plan` they are `(2, y, x)`, and a place is in the zone if any layer under it is.
    """
    inside, unknown = members.values == 1, np.isnan(members.values)
    if in_plan:
        inside, unknown = inside.any(1), unknown.any(1)
    return members.chance(inside, unknown)


def _missing_in_words(members: Members) -> str:
    """Say what share of an ensemble fell dry, and what share failed and why."""
    parts = []
    if members.dry:
        parts.append(f"a cell that it reads fell dry in {format_share(members.dry)} of the members")
    if members.cause:
        failed = format_share(members.missing - members.dry)
        parts.append(f"{failed} of the members failed, most often because {members.cause}")
    return ", and ".join(parts)


def missing_note(result: xr.Dataset, name: str) -> str:
    """Return sentences on the members that lack a value of a forecast; nothing if all have one."""
    stages = {stage: Members.of(result, STAGES[stage], name) for stage in _STAGE_WORDS}
    sentences = [
        f"{_STAGE_WORDS[stage].capitalize()}, {_missing_in_words(members)}."
        for stage, members in stages.items()
        if members.missing
    ]
    if not sentences:
        return ""
    sentences.append("Bands and means rest on the other members alone.")
    if any(members.dry for members in stages.values()):
        sentences.append("A dry cell counts as a head below any threshold.")
    if any(members.cause for members in stages.values()):
        sentences.append("A chance is a range where the failed members could change it.")
    return " ".join(sentences)


def failure_verdict(result: xr.Dataset) -> list[tuple[str, str]]:
    """Return a grade and a finding for each forecast that some members lack."""
    findings = []
    for name in forecast_names(result):
        missing = max(Members.of(result, prefix, name).missing for prefix in STAGES.values())
        if missing:
            opening = f"Some members give no value for the {name.replace('_', ' ')}."
            grade = "poor" if missing > _MOST_MISSING else "fair"
            findings.append((grade, f"{opening} {missing_note(result, name)}"))
    return findings


def with_common_failures(
    results: Mapping[str, xr.Dataset], probabilities: Mapping[str, float]
) -> dict[str, xr.Dataset]:
    """Prepare results for pooling with those probabilities, so that the pool hides no failure.

    Each gets any variable on failures that another has, and the pool's share of lost members.
    Its `weight` is scaled to its part of the pool.
    """
    attributes: dict[str, Any] = {}
    kept = {}
    for prefix in STAGES.values():
        lost = {key: result.attrs.get(f"{prefix}lost_share", 0) for key, result in results.items()}
        shares = dict.fromkeys(results, 1 / len(results)) if prefix else probabilities
        if pooled := sum(shares[key] * lost[key] for key in results):
            worst = results[max(results, key=lambda key: shares[key] * lost[key])]
            attributes[f"{prefix}lost_share"] = pooled
            attributes[f"{prefix}lost_because"] = worst.attrs[f"{prefix}lost_because"]
        if not prefix:
            kept = {key: shares[key] * (1 - lost[key]) / (1 - pooled) for key in results}
    records = {
        str(name): variable
        for result in results.values()
        for name, variable in result.items()
        if str(name).endswith((DRY_SUFFIX, FAILURE_SUFFIX))
    }
    prepared = {}
    for key, result in results.items():
        variables: dict[str, Any] = {"weight": result["weight"] * kept[key]}
        for name in records.keys() - set(result):
            dimensions, dtype = records[name].dims, records[name].dtype
            shape = [result.sizes[dimension] for dimension in dimensions]
            variables[name] = dimensions, np.full(shape, 0 if dtype.kind == "i" else "", dtype)
        prepared[key] = result.assign(variables).assign_attrs(attributes)
    return prepared
