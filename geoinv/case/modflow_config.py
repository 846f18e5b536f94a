"""Adjust the default settings when `experiment.modflow6` names a user's MODFLOW 6 model.

The default experiment is a demo with two facies, `matrix` and `channel`, and ranges for calibrating
them. A user's model brings its own properties, so those defaults must not be applied to it.
"""

import re
import warnings
from typing import Any

from geoinv.core.exceptions import GeoinvWarning

_DEMO_FACIES = ("matrix", "channel")


def drop_demo_settings(experiment: dict[str, Any], overrides: list[str]) -> None:
    """Remove the demo's facies and parameter ranges from `experiment`, in place.

    If an override names one of the demo's facies, everything stays, with a warning. Otherwise only
    the user's own facies stay, and the ranges that an override mentions.

    Args:
        experiment: the `experiment` section of the merged settings.
        overrides: the command line's `KEY=VALUE` words.
    """
    override_text = " ".join(
        override for override in overrides if "experiment." in override.partition("=")[0]
    )
    # This matches both `facies.channel...` and `facies={channel: ...}`.
    if re.search(rf"facies(\.|=\S*?\b)({'|'.join(_DEMO_FACIES)})\b", override_text):
        warnings.warn(
            "The demo's facies matrix and channel replace the model's conductivity and storage, "
            "since a setting names one. To give only your own, use a case file.",
            GeoinvWarning,
            stacklevel=2,
        )
        return
    facies = experiment["facies"] or {}
    user_facies = {name: keys for name, keys in facies.items() if name not in _DEMO_FACIES}
    experiment["facies"] = user_facies or None
    ranges = experiment["parameters"] or {}
    user_ranges = {name: bounds for name, bounds in ranges.items() if override_text.count(name)}
    experiment["parameters"] = user_ranges or None


def has_no_geology(config: dict[str, Any]) -> bool:
    """Return whether the settings give a MODFLOW model, but no geology to fill its cells with."""
    experiment = config.get("experiment") or {}
    geology_sources = [
        experiment.get(key) for key in ("facies", "continuous", "fill", "geology", "boreholes")
    ]
    geology_sources += [config.get(key) for key in ("training_image", "hard_data")]
    # An external program takes the fields as they are, and needs none of those settings.
    is_external = config.get("forward", {}).get("name") == "external"
    return bool(experiment.get("modflow6")) and not any(geology_sources) and not is_external
