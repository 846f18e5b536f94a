"""The `method` section as an object."""

from importlib import import_module
from typing import Any

from geoinv.case.sections import build
from geoinv.core.errors import PairingError, one_of

# They load on use, since reading the settings must not import PyTorch.
METHODS: dict[str, dict[str, str]] = {
    "invert": {
        "esmda": "inversion.esmda.ESMDA",
        "dream": "inversion.dream.DREAM",
        "popex": "inversion.popex.PoPEx",
        "smc": "inversion.smc.SMC",
        "iss": "inversion.iss.ISS",
        "enkf": "inversion.enkf.EnKF",
        "cmm": "inversion.cmm.CMM",
        "cmm_ds": "inversion.cmm_ds.CMMDS",
        "proksi": "inversion.proksi.ProKSI",
        "hmc": "inversion.hmc.HMC",
        "rml": "inversion.rml.method.RML",
    },
    "calibrate": {
        "dycors": "calibration.dycors.DYCORS",
        "somi": "calibration.somi.SOMI",
        "ego": "calibration.ego.EGO",
        "pattern": "calibration.surrogate_search.PatternSearch",
        "surrogate": "calibration.surrogate_search.SurrogateSearch",
        "lm": "calibration.levenberg.LevenbergMarquardt",
    },
}


def method_class(command: str, name: str) -> Any:
    module, _, own = METHODS[command][name].rpartition(".")
    return getattr(import_module(f"geoinv.{module}"), own)


def build_method(config: dict[str, Any], command: str = "invert") -> Any:
    options, homes = dict(config["method"]), {n: c for c, own in METHODS.items() for n in own}
    name = one_of("method.name", options.pop("name", None), homes)
    if homes[name] != command:
        raise PairingError(
            f"method={name} belongs to `geoinv {homes[name]}`. Use that command, or one of "
            f"{', '.join(METHODS[command])}."
        )
    return build(method_class(command, name), "method", options)
