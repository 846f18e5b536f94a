"""Adjust the default settings when `experiment.modflow6` names a user's MODFLOW 6 model.

The default experiment is a demo with two facies, `matrix` and `channel`, and ranges for calibrating
them. A user's model brings its own properties, so those defaults are applied to it only if a
command cannot do without them, and never silently.
"""

import re
import warnings
from typing import Any

from geoinv.core.exceptions import GeoinvWarning

_DEMO_FACIES = ("matrix", "channel")
# The commands that have nothing to do on an untouched model.
_COMMANDS_WITH_UNKNOWNS = ("invert", "validate", "rank", "calibrate", "emulate")
# The keys of an experiment by which users say themselves what is to change in their model.
_OWN_DESCRIPTION_KEYS = ("facies", "continuous", "fill", "geology", "boreholes", "unknowns")


def _needs_demo_facies(command: str, config: dict[str, Any], prior_is_stated: bool) -> bool:
    """Return whether a command asks for a geology, with nothing else to say what its values mean.

    `config` holds only the user's facies and ranges.
    """
    experiment = config["experiment"]
    ranges = [name for name in experiment["parameters"] or {} if not name.startswith("facies")]
    if ranges or any(experiment.get(key) for key in _OWN_DESCRIPTION_KEYS):
        return False
    is_external = config.get("forward", {}).get("name") == "external"
    writes_only_fields = command == "simulate" or config.get("format", "modflow6") != "modflow6"
    if is_external or writes_only_fields or config["prior"]["name"] == "none" or config.get("run"):
        return False
    names_geology = any(config.get(key) for key in ("training_image", "hard_data", "fields"))
    return command in _COMMANDS_WITH_UNKNOWNS or prior_is_stated or names_geology


def drop_demo_settings(
    command: str, config: dict[str, Any], overrides: list[str], prior_is_stated: bool
) -> None:
    """Remove the demo's facies and parameter ranges from the experiment, in place.

    Only the user's own facies stay, and the ranges that an override mentions. Everything stays,
    with a warning, if an override names one of the demo's facies, or if the command would have no
    facies and no unknowns to work with.

    Args:
        config: the merged settings.
        overrides: the command line's `KEY=VALUE` words.
        prior_is_stated: whether the user chose a prior, or set one of its keys.
    """
    experiment = config["experiment"]
    override_text = " ".join(
        override for override in overrides if "experiment." in override.partition("=")[0]
    )
    facies = experiment["facies"] or {}
    user_facies = {name: keys for name, keys in facies.items() if name not in _DEMO_FACIES}
    ranges = experiment["parameters"] or {}
    user_ranges = {name: bounds for name, bounds in ranges.items() if override_text.count(name)}
    without_demo = experiment | {"facies": user_facies or None, "parameters": user_ranges or None}

    # This matches both `facies.channel...` and `facies={channel: ...}`.
    if re.search(rf"facies(\.|=\S*?\b)({'|'.join(_DEMO_FACIES)})\b", override_text):
        reason = "a setting names one"
    elif facies and _needs_demo_facies(
        command, config | {"experiment": without_demo}, prior_is_stated
    ):
        reason = "no other facies or unknowns are given"
    else:
        experiment.update(without_demo)
        return
    warnings.warn(
        "The demo's facies matrix and channel replace the model's conductivity and storage, "
        f"since {reason}. To give only your own, use a case file.",
        GeoinvWarning,
        stacklevel=2,
    )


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
