"""Settings that follow from `experiment.modflow6`."""

import re
import warnings
from typing import Any

from geoinv.core.exceptions import GeoinvWarning

_DEMOS_FACIES = ("matrix", "channel")


def without_the_demo(experiment: dict[str, Any], overrides: list[str]) -> None:
    """Drop the default experiment's facies and ranges, unless an override changes one of them."""
    stated = " ".join(word for word in overrides if "experiment." in word.partition("=")[0])
    if re.search(rf"facies(\.|=\S*?\b)({'|'.join(_DEMOS_FACIES)})\b", stated):
        warnings.warn(
            "The demo's facies matrix and channel replace the model's conductivity and storage, "
            "since a setting names one. To give only your own, use a case file.",
            GeoinvWarning,
            stacklevel=2,
        )
        return
    for key, kept in (("facies", lambda n: n not in _DEMOS_FACIES), ("parameters", stated.count)):
        own = {name: value for name, value in (experiment[key] or {}).items() if kept(name)}
        experiment[key] = own or None


def has_no_geology(config: dict[str, Any]) -> bool:
    """Whether a MODFLOW model is given, and nothing that would fill its cells."""
    experiment = config.get("experiment") or {}
    geology = [
        experiment.get(key) for key in ("facies", "continuous", "fill", "geology", "boreholes")
    ]
    geology += [config.get(key) for key in ("training_image", "hard_data")]
    reads_fields = config.get("forward", {}).get("name") == "external"
    return bool(experiment.get("modflow6")) and not any(geology) and not reads_fields
