"""The experiment's forecasts that have a model of their own."""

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
    key = "experiment.capture_zone"
    parts = experiment.aquifer_of(key, section), experiment.member_properties
    return build(CaptureZone, key, section, *parts, **options)


def _breakthrough(experiment: Experiment, section: BreakthroughKeys, **options: Any) -> RandomWalk:
    key, parts = "experiment.breakthrough", (experiment.aquifer, experiment.member_properties)
    spread = section.dispersion and build(Dispersion, f"{key}.dispersion", section.dispersion)
    return build(RandomWalk, key, section, *parts, dispersion=spread, **options)


def _is_the_demos(section: CaptureKeys) -> bool:
    demo = load_config("invert", [])["experiment"]["capture_zone"]
    return section == read_section(CaptureKeys, demo)


def build_forecasts(experiment: Experiment, backend: str, *, built_in: bool) -> dict[str, Any]:
    section, simulation, forecasts = experiment.section, experiment.simulation, dict[str, Any]()
    options: dict[str, Any] = {"device": experiment.device, "backend": backend}
    zone = section.capture_zone
    if zone and (simulation or not built_in) and _is_the_demos(zone):
        zone = None  # It means nothing in another model.
    if simulation and not simulation.is_regular and (zone or section.breakthrough):
        name = "capture_zone" if zone else "breakthrough"
        raise InputError(
            f"experiment.{name} needs a regular grid that a geology fills whole. Set it to null."
        )
    features = section.flow.basin_features if section.flow and not simulation else []
    if features and (zone or section.breakthrough):
        raise InputError(
            f"With experiment.flow.{features[0]}, only heads and flows can be predicted: no "
            "capture_zone or breakthrough. Set one or the other to null."
        )
    if zone:
        forecasts["capture_zone"] = _capture_zone(experiment, zone, **options)
    if section.breakthrough:
        forecasts["breakthrough"] = _breakthrough(experiment, section.breakthrough, **options)
    return forecasts
