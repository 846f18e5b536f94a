"""Build the forward model that a case's `forward` section describes.

It is a built-in model of flow, of transport or of a geothermal reservoir, or else a program that
is run for each member: MODFLOW 6 or any other. The `Experiment` supplies the site's grid, aquifer
and properties. `build(factory, key, section, ...)` calls `factory` with any remaining arguments
taken from the section, and puts `key` before its errors.
"""

import contextlib
from typing import Any

import torch

from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.reservoirs import natural_state
from geoinv.case.schema.parts import GeothermalKeys, ModflowKeys, ProgramKeys, TransportKeys
from geoinv.case.schema.sections import Choice, Section, build
from geoinv.core.exceptions import InputError, naming
from geoinv.data.observations import Observations
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.transport.concentrations import Transport
from geoinv.roles.space import Space
from geoinv.simulators.external.model import External
from geoinv.simulators.modflow.model import Modflow6
from geoinv.simulators.running.executors import Executor
from geoinv.simulators.running.simulator import Simulator


def _range_middles(experiment: Experiment) -> dict[str, float]:
    """Return the middle of each parameter's range, by name.

    A range that is stated as a factor is left out, since its middle is the nominal value.
    """
    ranges = {name: bounds for name, bounds in experiment.ranges.items() if "factor" not in bounds}
    if not ranges:
        return {}
    with naming("experiment.parameters"):
        space = Space(ranges)
    unit_centre = torch.full((len(space),), 0.5).double()
    return space.named(space.values(unit_centre))


def _build_program(
    section: ProgramKeys, experiment: Experiment, observations: Observations
) -> Simulator:
    """Return a model that runs MODFLOW 6 or another external program."""
    executor = build(Executor, "forward.executor", section.executor or Section())
    if isinstance(section, ModflowKeys):
        if not experiment.simulation:
            raise InputError(
                "forward=modflow6 needs a simulation. Give its folder as experiment.modflow6=DIR."
            )
        return build(
            Modflow6,
            "",
            section,
            experiment.simulation,
            experiment.geology,
            observations,
            executor=executor,
            unknowns=experiment.unknowns,
            device=experiment.device,
        )
    if experiment.unknowns:
        raise InputError("experiment.unknowns are for forward=modflow6. Use forward.parameters.")
    return build(
        External,
        "forward",
        section,
        experiment.grid,
        experiment.geology,
        observations,
        executor=executor,
        mask=experiment.active,
        # A name with `*` is a pattern for other names, and not a parameter itself.
        settable={
            name: middle for name, middle in _range_middles(experiment).items() if "*" not in name
        },
    )


def _build_transport(
    section: TransportKeys, experiment: Experiment, observations: Observations
) -> Transport:
    """Return the built-in model of solute concentrations."""
    dispersion = None
    if section.dispersion:
        dispersion = build(Dispersion, "forward.dispersion", section.dispersion)
    return build(
        Transport,
        "forward",
        section,
        experiment.aquifer,
        experiment.member_properties,
        observations,
        dispersion=dispersion,
        device=experiment.device,
        source=experiment.array(dict(section)["source"]),
    )


def build_forward(
    section: Choice, experiment: Experiment, observations: Observations, *, few_fields: bool = False
) -> Any:
    """Return the model that `section` describes, built to predict the `observations`.

    Args:
        few_fields: whether the runs share a few fields and differ in their parameters, as in a
            calibration. A geothermal model may then start every run from the steady state at the
            middle of the parameters' ranges.
    """
    if isinstance(section, GeothermalKeys):
        middles = _range_middles(experiment)
        warm_start = middles if few_fields and section.warm_start else None
        return natural_state(experiment, observations, warm_start)
    if isinstance(section, TransportKeys):
        return _build_transport(section, experiment, observations)
    if not isinstance(section, ProgramKeys):
        return experiment.heads(observations, section)
    with contextlib.chdir(experiment.inputs.base):  # Its paths are relative to the case's folder.
        model = _build_program(section, experiment, observations)
    for path in model.input_files():
        experiment.inputs.file(path)  # A resumed run must find the file unchanged.
    with naming("forward.executor"):
        model.executor.slots()  # Called only to refuse an unusable executor before any run.
    return model
