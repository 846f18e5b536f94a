"""Build the forecasts that need a model of their own: a capture zone and a breakthrough curve.

Both track particles through the built-in flow solver, and are stated in a case's `experiment`
section. `build(factory, key, section, ...)` calls `factory` with any remaining arguments taken from
the section, and puts `key` before its errors.
"""

from typing import Any

from geoinv.case.builders.experiment import Experiment
from geoinv.case.config import load_config
from geoinv.case.schema.experiment import BreakthroughKeys, CaptureKeys
from geoinv.case.schema.reading import read_section
from geoinv.case.schema.sections import build
from geoinv.core.exceptions import InputError
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.particles.capture import CaptureZone
from geoinv.forward.particles.random_walk import RandomWalk


def _capture_zone(experiment: Experiment, section: CaptureKeys, **options: Any) -> CaptureZone:
    """Return the model of a capture zone, under the wells and boundaries of its own section."""
    key = "experiment.capture_zone"
    aquifer = experiment.aquifer_of(key, section)
    return build(CaptureZone, key, section, aquifer, experiment.member_properties, **options)


def _breakthrough(experiment: Experiment, section: BreakthroughKeys, **options: Any) -> RandomWalk:
    """Return the random-walk model of a breakthrough curve, in the experiment's own flow."""
    key = "experiment.breakthrough"
    aquifer = experiment.aquifer
    properties = experiment.member_properties
    dispersion = None
    if section.dispersion:
        dispersion = build(Dispersion, f"{key}.dispersion", section.dispersion)
    return build(RandomWalk, key, section, aquifer, properties, dispersion=dispersion, **options)


def _is_default_zone(section: CaptureKeys) -> bool:
    """Return whether this is the capture zone of the demonstration, which a case may inherit."""
    default = load_config("invert", [])["experiment"]["capture_zone"]
    return section == read_section(CaptureKeys, default)


def build_forecasts(experiment: Experiment, backend: str, *, built_in: bool) -> dict[str, Any]:
    """Return the models of whichever of `capture_zone` and `breakthrough` the case asks for.

    Args:
        backend: the flow solver's backend.
        built_in: whether the case's forward model is the built-in model of flow.
    """
    section = experiment.section
    simulation = experiment.simulation
    zone = section.capture_zone
    if zone and (simulation or not built_in) and _is_default_zone(zone):
        zone = None  # The demonstration's zone means nothing in another model.
    if simulation and not simulation.is_regular and (zone or section.breakthrough):
        name = "capture_zone" if zone else "breakthrough"
        raise InputError(
            f"experiment.{name} needs a regular grid that a geology fills whole. Set it to null."
        )
    # These are the keys of the flow, such as rivers, that particles cannot be tracked with.
    features = section.flow.basin_features if section.flow and not simulation else []
    if features and (zone or section.breakthrough):
        raise InputError(
            f"With experiment.flow.{features[0]}, only heads and flows can be predicted: no "
            "capture_zone or breakthrough. Set one or the other to null."
        )
    options: dict[str, Any] = {"device": experiment.device, "backend": backend}
    forecasts: dict[str, Any] = {}
    if zone:
        forecasts["capture_zone"] = _capture_zone(experiment, zone, **options)
    if section.breakthrough:
        forecasts["breakthrough"] = _breakthrough(experiment, section.breakthrough, **options)
    return forecasts
