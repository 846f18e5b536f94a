"""From settings to an objective, for calibration and emulation."""

import math
import warnings
from contextlib import AbstractContextManager
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.analysis.well_functions import UniformAquifer
from geoinv.case.builders.experiment import Experiment
from geoinv.case.builders.geologies import choose_geologies
from geoinv.case.builders.priors import build_prior
from geoinv.case.builders.problems import given_truth, load_observations
from geoinv.case.builders.reservoirs import zoned_field
from geoinv.case.builders.rows import build_on_rows
from geoinv.case.builders.synthetic import draw_truth, observe, recipe_of
from geoinv.case.config import is_uniform
from geoinv.case.schema.commands import StudyKeys
from geoinv.core.exceptions import GeoinvWarning, InputError, naming
from geoinv.core.grid import AXES
from geoinv.core.random import generator, member_keys
from geoinv.data.balance import balance_in_words, balanced, balancing_factors
from geoinv.data.observations import Observations
from geoinv.forward.geothermal.natural_state import NaturalState
from geoinv.forward.uniform import on_uniform_aquifer
from geoinv.io.tables.columns import warn
from geoinv.roles.model import DeclaredModel
from geoinv.roles.numbers import Numbers
from geoinv.roles.objective import Objective
from geoinv.roles.parameters import NORMAL_95, Parameters, uncertain_fields, uncertain_numbers
from geoinv.roles.space import Space

GEOLOGY = "geology"


class OnFields(DeclaredModel):
    """A forward model as a function of its named parameters, and of which of `fields` it gets."""

    def __init__(
        self, forward: DeclaredModel, space: Space, fields: Tensor, shown: dict[str, Any]
    ) -> None:
        self.forward, self.space, self.fields, self.shown = forward, space, fields, shown
        self.grid, self.executor, self.identity = forward.grid, forward.executor, forward.identity

    def working_in(self, workspace: Path | None) -> AbstractContextManager[Any]:
        return self.forward.working_in(workspace)

    def arguments(self, values: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        named = dict(zip(self.space.names, values.T, strict=True))
        rows = named.pop(GEOLOGY, torch.zeros_like(values[:, 0])).long()
        for name, choices in self.space.choices.items():
            if name != GEOLOGY:
                named[name] = values.new_tensor(choices)[named[name].long()]
        return self.fields.to(values.device)[rows], named

    def __call__(self, values: Any, parameters: Parameters | None = None) -> Any:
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


class OnUniformAquifer(OnFields):
    """Its field is of no account."""

    def __init__(
        self, forward: DeclaredModel, space: Space, data: Observations, *, std_is_noise: bool
    ) -> None:
        super().__init__(forward, space, torch.zeros(1, *forward.aquifer.grid.shape), {})
        self._data, self._std_is_noise = data, std_is_noise

    def describe(self, values: Tensor) -> dict[str, Any]:
        return {}

    def in_words(self, values: Tensor, outputs: Tensor) -> list[str]:
        named, aquifer = {**self.forward.nominal, **self.space.named(values)}, self.forward.aquifer
        found = UniformAquifer(
            named["transmissivity"], named["storativity"], named.get("leakance", 0)
        )
        data = self._data
        error = np.sqrt(np.mean((outputs.cpu().numpy() - data.value) ** 2))
        unit = " m" * (set(data.quantity) <= {"head", "drawdown"})
        skins = [
            f"{math.log(well.radius / named[name]):.2f} at {well.name}"
            for k, well in enumerate(aquifer.wells)
            if (name := aquifer.radius_name(k)) in self.space.names
        ]
        pumped = {(well.name, test) for well in aquifer.wells for test in well.tests or data.test}
        alone = bool(skins) and pumped.issuperset(zip(data.name, data.test, strict=True))
        return [
            f"The best uniform aquifer has {found}. It misses the readings by {error:.2g}{unit} "
            "rms."
            + f" The skin is {', '.join(skins)}." * bool(skins)
            + " Only pumped wells were read, and they cannot tell S from skin." * alone
            + " Below, their error is their noise alone, which few uniform aquifers can match."
            * self._std_is_noise
        ]


def _sides_of(block: Numbers) -> dict[str, Any]:
    """The middle 95% of each prior, within its bounds."""
    alone = Numbers(block.names, block.centre, block.spread, block.log, block.low, block.high)
    ends = alone.values(torch.tensor([[-NORMAL_95], [NORMAL_95]], dtype=torch.float64))
    return {
        name: {"low": low, "high": high, "log": log}
        for name, low, high, log in zip(
            block.names, *ends.tolist(), block.log.tolist(), strict=True
        )
        if low < high
    }


def _space(experiment: Experiment, forward: Any, geologies: int) -> Space:
    """The forward model's uncertain values within their factors, and the experiment's own."""
    sides: dict[str, Any] = {}
    if fields := ", ".join(uncertain_fields(forward.uncertain)):
        message = f"A search has only numbers, so the field {fields} stays at its median."
        warnings.warn(f"{message} `geoinv invert` estimates it.", GeoinvWarning, stacklevel=1)
    for name, own in uncertain_numbers(forward.uncertain).items():
        if isinstance(own, Numbers):
            sides |= _sides_of(own)
        elif own[1] > 1:
            sides[name] = {"factor": own[1]}
    for pattern, side in experiment.ranges.items():
        names = [name for name in forward.nominal if fnmatchcase(name, pattern)]
        if not names:
            raise InputError(
                f"{pattern} is no parameter of this model. Its first are "
                f"{', '.join([*forward.nominal][:12]) or 'none'}."
            )
        sides |= dict.fromkeys(names, side)
    for name, side in sides.items():
        if isinstance(side, dict) and side.keys() == {"factor"}:
            middle, factor = forward.nominal[name], side["factor"]
            sides[name] = {"low": middle / factor, "high": middle * factor, "log": True}
    return Space(sides | ({GEOLOGY: {"choices": range(geologies)}} if geologies > 1 else {}))


def _geology(
    settings: StudyKeys, experiment: Experiment, forward: Any, data: Observations
) -> tuple[Any, Any, dict[str, Any]]:
    """The fields to choose from; the true one, if there is any; and what the report shows."""
    section, truth = experiment.section, given_truth(settings, experiment)
    kept = experiment.inputs.kept
    fields: Any
    if settings.fields is not None:
        with naming("fields"):
            fields = experiment.fields(experiment.inputs.file(settings.fields))
    elif recipe := section.geologies:
        with naming("experiment.geologies"):
            fields, own, shown = kept(
                "geologies", lambda: choose_geologies(recipe, settings, experiment, forward, data)
            )
        shown = {name: (axes, values.numpy()) for name, (axes, values) in shown.items()}
        return fields, own if truth is None else truth, shown
    elif section.zones:
        fields = zoned_field(experiment.grid, section.zones)[None]
    elif truth is not None:
        fields = truth[None]
    elif settings.observations is None:
        fields = draw_truth(settings, experiment)[0][None]
    elif forward.properties is None:
        fields = np.zeros((1, *experiment.grid.shape))
    elif settings.training_image is not None:
        keys = member_keys(settings.seed, 1, experiment.device)
        fields = kept("geology", lambda: build_prior(settings, experiment).sample(keys).cpu())
    else:
        raise InputError("Give the geology as fields=FILE, or a training_image to draw one from.")
    return fields, fields[0] if truth is None else truth, {}


def _synthetic(
    experiment: Experiment, model: OnFields, network: Observations, truth: Any
) -> tuple[Observations, Any]:
    """The observations, and the true parameters if they lie in the space."""
    space, forward, recipe = model.space, model.forward, recipe_of(experiment)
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


def _uniform(
    settings: StudyKeys, experiment: Experiment, forward: Any, data: Observations
) -> Objective:
    """About the prior's mean."""
    mean = experiment.array(dict(settings.prior)["mean"])
    if mean is None:
        raise InputError(
            "Give prior.mean, about which a uniform aquifer is sought, or fields=FILE."
        )
    forward = on_uniform_aquifer(forward, float(np.nanmean(mean)))
    with naming("experiment.parameters"):
        model = OnUniformAquifer(
            forward,
            _space(experiment, forward, 1),
            data,
            std_is_noise=dict(settings.errors)["estimate"],
        )
    return Objective(model, model.space, data, max_failed_share=settings.max_failed_share)


def build_objective(settings: StudyKeys, experiment: Experiment) -> Objective:
    observations, known = load_observations(settings, experiment), None
    forward, forecasts = build_on_rows(settings, experiment, observations, few_fields=True)
    if forecasts:
        warn("forecasts: a calibration has no ensemble to forecast with. Use invert or forward.")
    every = np.ones(len(observations), bool)
    if factors := balancing_factors(observations, every, dict(settings.errors)["balance"]):
        observations = balanced(observations, every, factors)
        warn(balance_in_words(factors))
    if forward.swaps_properties and is_uniform(settings.plain()):
        return _uniform(settings, experiment, forward, observations)
    fields, truth, shown = _geology(settings, experiment, forward, observations)
    with naming("fields"):
        forward.check_fields(fields := torch.as_tensor(fields))
    with naming("experiment.parameters"):
        model = OnFields(forward, _space(experiment, forward, len(fields)), fields, shown)
    if settings.observations is None:
        with naming("The synthetic truth"):
            observations, known = _synthetic(experiment, model, observations, truth)
    return Objective(model, model.space, observations, 0, known, settings.max_failed_share)
