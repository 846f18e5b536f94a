"""List the inversion and calibration methods, and build the one that a case's `method` names."""

from importlib import import_module
from typing import Any

from geoinv.case.schema.sections import Choice, build
from geoinv.core.exceptions import PairingError

# For each command, its methods by name, as the path of a class inside the package `geoinv`. The
# classes are imported on use, since reading the settings must not import PyTorch.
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
    """Return the command, `invert` or `calibrate`, that a method belongs to."""
    return next(command for command, methods in METHODS.items() if name in methods)


def method_class(name: str) -> Any:
    """Import and return the class of the method that a case calls `name`."""
    module_name, _, class_name = METHODS[_command_of(name)][name].rpartition(".")
    return vars(import_module(f"geoinv.{module_name}"))[class_name]


def build_method(section: Choice, command: str = "invert") -> Any:
    """Build the method that a `method` section describes. It must belong to `command`."""
    method_command = _command_of(section.name)
    if method_command != command:
        raise PairingError(
            f"method={section.name} belongs to `geoinv {method_command}`. Use that command, or one "
            f"of {', '.join(METHODS[command])}."
        )
    return build(method_class(section.name), "method", section)
