"""The `forward` section as a model."""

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


def _middles(experiment: Experiment) -> dict[str, float]:
    """Of the parameters with ranges of their own; a factor's middle is the nominal value."""
    sides = {name: own for name, own in experiment.ranges.items() if "factor" not in own}
    if not sides:
        return {}
    with naming("experiment.parameters"):
        space = Space(sides)
    return space.named(space.values(torch.full((len(space),), 0.5).double()))


def _program(section: ProgramKeys, experiment: Experiment, observations: Observations) -> Simulator:
    executor = build(Executor, "forward.executor", section.executor or Section())
    if isinstance(section, ModflowKeys):
        if not experiment.simulation:
            raise InputError(
                "forward=modflow6 needs a simulation. Give its folder as experiment.modflow6=DIR."
            )
        parts = experiment.simulation, experiment.geology, observations
        more = {"executor": executor, "unknowns": experiment.unknowns, "device": experiment.device}
        return build(Modflow6, "", section, *parts, **more)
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
        settable={n: v for n, v in _middles(experiment).items() if "*" not in n},
    )


def build_forward(
    section: Choice, experiment: Experiment, observations: Observations, *, few_fields: bool = False
) -> Any:
    if isinstance(section, GeothermalKeys):
        middles = _middles(experiment)
        return natural_state(
            experiment, observations, middles if few_fields and section.warm_start else None
        )
    if isinstance(section, TransportKeys):
        spread = section.dispersion and build(Dispersion, "forward.dispersion", section.dispersion)
        return build(
            Transport,
            "forward",
            section,
            experiment.aquifer,
            experiment.member_properties,
            observations,
            dispersion=spread,
            device=experiment.device,
            source=experiment.array(dict(section)["source"]),
        )
    if not isinstance(section, ProgramKeys):
        return experiment.heads(observations, section)
    with contextlib.chdir(experiment.inputs.base):
        model = _program(section, experiment, observations)
    for path in model.input_files():
        experiment.inputs.file(path)
    with naming("forward.executor"):
        model.executor.slots()
    return model
