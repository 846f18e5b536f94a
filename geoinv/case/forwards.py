"""The `forward` section as a model."""

import contextlib
from typing import Any

import torch

from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.reservoirs import natural_state
from geoinv.case.sections import build, naming
from geoinv.core.errors import InputError, one_of
from geoinv.core.observations import Observations
from geoinv.core.space import Space
from geoinv.forward.dispersion import Dispersion
from geoinv.forward.transport.concentrations import Transport
from geoinv.simulators.executors import Executor
from geoinv.simulators.external import External
from geoinv.simulators.modflow.model import Modflow6

BUILT_IN = ("flow", "transport", "geothermal")


def _middles(experiment: Experiment) -> dict[str, float]:
    """Of the parameters with ranges of their own; a factor's middle is the nominal value."""
    sides = {
        n: s
        for n, s in experiment.parameters.items()
        if not (isinstance(s, dict) and "factor" in s)
    }
    if not sides:
        return {}
    with naming("experiment.parameters"):
        space = Space(sides)
    return space.named(space.values(torch.full((len(space),), 0.5).double()))


def build_forward(
    config: Config, experiment: Experiment, observations: Observations, *, few_fields: bool = False
) -> Any:
    options = dict(config["forward"])
    name = one_of("forward.name", options.pop("name", None), (*BUILT_IN, "modflow6", "external"))
    if name == "flow":
        return experiment.heads(observations, options)
    if name == "geothermal":
        options["warm_start"] = few_fields and options.get("warm_start")
        return natural_state(experiment, observations, options, _middles(experiment))
    if name == "transport":
        if options.get("dispersion") is not None:
            options["dispersion"] = build(Dispersion, "forward.dispersion", options["dispersion"])
        options["source"] = experiment.inputs.array(options.get("source", 1.0))
        parts: Any = experiment.aquifer, experiment.member_properties, observations
        return build(Transport, "forward", options, *parts, device=experiment.device)
    options["executor"] = build(Executor, "forward.executor", options.get("executor") or {})
    if name == "modflow6" and not experiment.simulation:
        raise InputError(
            "forward=modflow6 needs a simulation. Give its folder as experiment.modflow6=DIR."
        )
    with contextlib.chdir(experiment.inputs.base):
        if name == "modflow6":
            parts = experiment.simulation, experiment.properties, observations
            model: Any = build(Modflow6, "forward", options, *parts)
        else:
            given = any(experiment.section.get(key) for key in ("facies", "continuous"))
            properties = experiment.properties if given else None
            model = build(
                External,
                "forward",
                options,
                experiment.grid,
                properties,
                observations,
                mask=experiment.active,
                settable={n: v for n, v in _middles(experiment).items() if "*" not in n},
            )
    for path in model.input_files():
        experiment.inputs.file(path)
    with naming("forward.executor"):
        model.executor.slots()
    return model
