"""The experiment's forecasts."""

from typing import Any

import numpy as np

from geoinv.case.config import load_config
from geoinv.case.experiment import Experiment
from geoinv.case.sections import build
from geoinv.core.errors import InputError, flag
from geoinv.core.observations import Observations
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.flow.later_heads import LaterHeads
from geoinv.forward.particles.capture import CaptureZone
from geoinv.forward.particles.random_walk import RandomWalk


def _capture_zone(experiment: Experiment, options: dict[str, Any]) -> CaptureZone:
    def zone(duration: float, fixed_head: Any, wells: Any, recharge: Any = 0) -> CaptureZone:
        aquifer = experiment.aquifer_with(fixed_head, recharge, wells)
        return CaptureZone(aquifer, experiment.member_properties, duration, **options)

    return build(zone, "experiment.capture_zone", experiment.section["capture_zone"])


def _breakthrough(experiment: Experiment, options: dict[str, Any]) -> RandomWalk:
    key, section = "experiment.breakthrough", experiment.section["breakthrough"]
    if isinstance(section, dict) and section.get("dispersion") is not None:
        section = section | {
            "dispersion": build(Dispersion, f"{key}.dispersion", section["dispersion"])
        }
    return build(
        RandomWalk, key, section, experiment.aquifer, experiment.member_properties, **options
    )


def build_forecasts(
    experiment: Experiment, observations: Observations, backend: str, *, built_in: bool
) -> dict[str, Any]:
    section, simulation, forecasts = experiment.section, experiment.simulation, dict[str, Any]()
    options: dict[str, Any] = {"device": experiment.device, "backend": backend}
    for name, make in (("capture_zone", _capture_zone), ("breakthrough", _breakthrough)):
        # The pumping test's own capture zone means nothing in another model.
        if section.get(name) is None or (
            (simulation or not built_in)
            and section[name] == load_config("invert", [])["experiment"].get(name)
        ):
            continue
        if simulation and not simulation.geometry.is_regular:
            raise InputError(f"experiment.{name} needs a regular grid. Set it to null.")
        forecasts[name] = make(experiment, options)
    if flag("experiment.head_forecast", section.get("head_forecast", False)):
        if experiment.steps is None:
            raise InputError("experiment.head_forecast needs time_steps that outlast the data.")
        ends = np.cumsum(experiment.steps)
        if len(later := ends[ends > observations.time.max() * (1 + 1e-6)]):
            parts = experiment.aquifer, experiment.member_properties, observations, later
            forecasts["head_forecast"] = LaterHeads(*parts, steps=experiment.steps, **options)
    return forecasts
