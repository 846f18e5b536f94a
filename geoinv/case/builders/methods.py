"""The `method` section as an object."""

from importlib import import_module
from typing import Any

from geoinv.case.schema.sections import Choice, build
from geoinv.core.exceptions import PairingError

# They load on use, since reading the settings must not import PyTorch.
METHODS: dict[str, dict[str, str]] = {
    "invert": {
        "esmda": "inversion.ensemble.esmda.ESMDA",
        "ies": "inversion.ensemble.ies.IES",
        "dream": "inversion.sampling.dream.DREAM",
        "popex": "inversion.sampling.popex.PoPEx",
        "smc": "inversion.sampling.smc.SMC",
        "iss": "inversion.ensemble.iss.ISS",
        "enkf": "inversion.ensemble.enkf.EnKF",
        "cmm": "inversion.cmm.method.CMM",
        "cmm_ds": "inversion.cmm.with_direct_sampling.CMMDS",
        "proksi": "inversion.proksi.method.ProKSI",
        "hmc": "inversion.sampling.hmc.HMC",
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


def _command_of(name: str) -> str:
    return next(command for command, own in METHODS.items() if name in own)


def method_class(name: str) -> Any:
    module, _, own = METHODS[_command_of(name)][name].rpartition(".")
    return vars(import_module(f"geoinv.{module}"))[own]


def build_method(section: Choice, command: str = "invert") -> Any:
    if (home := _command_of(section.name)) != command:
        raise PairingError(
            f"method={section.name} belongs to `geoinv {home}`. Use that command, or one of "
            f"{', '.join(METHODS[command])}."
        )
    return build(method_class(section.name), "method", section)
