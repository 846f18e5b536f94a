"""From settings to an objective, for calibration and emulation."""

from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.case.config import Config
from geoinv.case.experiment import Experiment
from geoinv.case.forwards import build_forward
from geoinv.case.geologies import Geologies
from geoinv.case.priors import build_prior
from geoinv.case.problems import given_truth, load_observations
from geoinv.case.reservoirs import zoned_field
from geoinv.case.sections import build, naming
from geoinv.case.synthetic import Synthetic, observe
from geoinv.core.errors import InputError, number
from geoinv.core.grid import AXES
from geoinv.core.objective import Objective
from geoinv.core.observations import Observations
from geoinv.core.random import generator, member_keys
from geoinv.core.space import Space
from geoinv.forward.geothermal.natural_state import NaturalState
from geoinv.io.grids import read_fields

GEOLOGY = "geology"


@dataclass
class OnFields:
    """A forward model as a function of its named parameters, and of which of `fields` it gets."""

    forward: Any
    space: Space
    fields: Tensor
    shown: dict[str, Any]
    true_predictions: Tensor | None = None

    def __post_init__(self) -> None:
        for name in ("executor", "working_in", "identity", "grid"):
            if hasattr(self.forward, name):
                setattr(self, name, getattr(self.forward, name))

    def arguments(self, values: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        named = dict(zip(self.space.names, values.T, strict=True))
        rows = named.pop(GEOLOGY, torch.zeros_like(values[:, 0])).long()
        for name, choices in self.space.choices.items():
            if name != GEOLOGY:
                named[name] = values.new_tensor(choices)[named[name].long()]
        return self.fields.to(values.device)[rows], named

    def __call__(self, values: Tensor) -> Any:
        return self.forward(*self.arguments(values))

    def describe(self, values: Tensor) -> dict[str, Any]:
        """Further variables to store, given the best run's values."""
        fields, named = self.arguments(values[None])
        variables = self.shown | {"best_field": (AXES, fields[0].cpu().numpy())}
        if len(self.fields) > 1:
            variables["geologies"] = (GEOLOGY, *AXES), self.fields.cpu().numpy()
        if isinstance(self.forward, NaturalState):
            state = self.forward.solve(fields, named)
            variables["best_temperature"] = AXES, state.temperature[0].cpu().numpy()
        return variables


def _space(experiment: Experiment, forward: Any, geologies: int) -> Space:
    """The forward model's uncertain values within their factors, and the experiment's own."""
    sides: dict[str, Any] = {
        name: {"factor": f} for name, (_, f) in forward.uncertain.items() if f > 1
    }
    for pattern, side in experiment.parameters.items():
        names = [name for name in forward.nominal if fnmatchcase(name, str(pattern))]
        if not names:
            raise InputError(
                f"{pattern} is no parameter of this model. Its first are "
                f"{', '.join([*forward.nominal][:12]) or 'none'}."
            )
        sides |= dict.fromkeys(names, side)
    for name, side in sides.items():
        if isinstance(side, dict) and side.keys() == {"factor"}:
            middle, factor = (
                forward.nominal[name],
                number(f"The factor of {name}", side["factor"], 1),
            )
            sides[name] = {"low": middle / factor, "high": middle * factor, "log": True}
    space = Space(sides | ({GEOLOGY: {"choices": range(geologies)}} if geologies > 1 else {}))
    if any(not isinstance(each, int | float) for own in space.choices.values() for each in own):
        raise InputError("choices must be numbers, since they go to the forward model.")
    return space


def _geology(
    config: Config, experiment: Experiment, forward: Any, data: Observations
) -> tuple[Any, Any, Config]:
    """The fields to choose from; the true one, if there is any; and what the report shows."""
    section, truth = experiment.section, given_truth(config, experiment)
    kept = experiment.inputs.kept
    fields: Any
    if config["fields"] is not None:
        with naming("fields"):
            fields = read_fields(experiment.inputs.file(config["fields"]))
    elif section.get("geologies") is not None:
        recipe = build(Geologies, "experiment.geologies", section["geologies"])
        with naming("experiment.geologies"):
            fields, own, shown = kept(
                "geologies", lambda: recipe.choose(config, experiment, forward, data)
            )
        shown = {name: (axes, values.numpy()) for name, (axes, values) in shown.items()}
        return fields, own if truth is None else truth, shown
    elif section.get("zones") is not None:
        fields = zoned_field(experiment)[None]
    elif truth is not None:
        fields = truth[None]
    elif config["observations"] is None:
        fields = Synthetic.of(experiment).draw(config, experiment)[0][None]
    elif forward.properties is None:
        fields = np.zeros((1, *experiment.grid.shape))
    elif config["training_image"] is not None:
        keys = member_keys(config["seed"], 1, experiment.device)
        fields = kept("geology", lambda: build_prior(config, experiment).sample(keys).cpu())
    else:
        raise InputError("Give the geology as fields=FILE, or a training_image to draw one from.")
    return fields, fields[0] if truth is None else truth, {}


def _synthetic(
    experiment: Experiment, model: OnFields, network: Observations, truth: Any
) -> tuple[Observations, Any]:
    """The observations, and the true parameters if they lie in the space."""
    space, forward, recipe = model.space, model.forward, Synthetic.of(experiment)
    if truth is None:
        raise InputError("there is none apart from your own geologies. Give observations=FILE.")
    truth, named = torch.as_tensor(truth).cpu()[None], {}
    same = (
        (model.fields.cpu().double().nan_to_num() == truth.double().nan_to_num()).flatten(1).all(1)
    )
    values = torch.tensor(
        [[forward.nominal.get(name, 0) for name in space.names]], dtype=torch.float64
    )
    if recipe.parameters == "random":
        values = space.values(
            torch.from_numpy(generator(recipe.seed, "truth").uniform(0.1, 0.9, values.shape))
        )
        named = model.arguments(values)[1]
    if GEOLOGY in space.names:
        values[0, -1] = same.byte().argmax()
    observations = observe(
        forward,
        network,
        truth[0],
        experiment.inputs,
        recipe.seed,
        noisy=recipe.noise,
        parameters=named,
    )
    if same.any() and (named or space.choices.keys() <= {GEOLOGY}) and space.holds(values):
        return observations, values[0]
    model.true_predictions = forward(truth, named).values
    return observations, None


def build_objective(config: Config, experiment: Experiment) -> Objective:
    observations, known = load_observations(config, experiment), None
    forward = build_forward(config, experiment, observations, few_fields=True)
    fields, truth, shown = _geology(config, experiment, forward, observations)
    with naming("fields"):
        forward.check_fields(fields := torch.as_tensor(fields))
    with naming("experiment.parameters"):
        model = OnFields(forward, _space(experiment, forward, len(fields)), fields, shown)
    if config["observations"] is None:
        with naming("The synthetic truth"):
            observations, known = _synthetic(experiment, model, observations, truth)
    return Objective(model, model.space, observations, 0, known, config["max_failed_share"])
