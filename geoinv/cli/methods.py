"""The `method` section as an object."""

from typing import Any

import geoinv
from geoinv.cli.sections import build
from geoinv.core.errors import PairingError, one_of

# By their public names, which load on use: reading the settings must not import PyTorch.
METHODS: dict[str, dict[str, str]] = {
    "invert": {
        "esmda": "ESMDA", "dream": "DREAM", "popex": "PoPEx", "smc": "SMC", "iss": "ISS",
        "enkf": "EnKF", "cmm": "CMM", "cmm_ds": "CMMDS", "proksi": "ProKSI", "hmc": "HMC",
        "rml": "RML",
    },
    "calibrate": {
        "dycors": "DYCORS", "somi": "SOMI", "ego": "EGO", "pattern": "PatternSearch",
        "surrogate": "SurrogateSearch", "lm": "LevenbergMarquardt",
    },
}  # fmt: skip


def build_method(config: dict[str, Any], command: str = "invert") -> Any:
    options, homes = dict(config["method"]), {n: c for c, own in METHODS.items() for n in own}
    name = one_of("method.name", options.pop("name", None), homes)
    if homes[name] != command:
        raise PairingError(
            f"method={name} belongs to `geoinv {homes[name]}`. Use that command, or one of "
            f"{', '.join(METHODS[command])}."
        )
    return build(getattr(geoinv, METHODS[command][name]), "method", options)
