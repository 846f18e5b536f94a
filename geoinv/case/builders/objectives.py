"""Build the objective that `geoinv calibrate` minimises and `geoinv emulate` studies.

An inversion varies whole fields, but these commands vary only a few named numbers, such as each
facies' conductivity. An objective joins the ranges of those numbers (a `Space`), a model that takes
them, and the observations. The geology stays fixed. If there are several candidate geologies, the
choice among them is one more parameter. A model's `nominal` values are those that the case states.
"""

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
from geoinv.case.builders.problems import load_observations, load_truth
from geoinv.case.builders.reservoirs import zoned_field
from geoinv.case.builders.rows import build_on_rows
from geoinv.case.builders.synthetic import draw_truth, observe, recipe_of
from geoinv.case.config import is_uniform
from geoinv.case.schema.commands import StudyKeys
from geoinv.core.exceptions import InputError, Notice, naming
from geoinv.core.grid import AXES
from geoinv.core.random import generator, member_keys
from geoinv.data.balance import balance_in_words, balanced, balancing_factors
from geoinv.data.observations import Observations
from geoinv.forward.geothermal.natural_state import NaturalState
from geoinv.forward.uniform import has_uniform_form, on_uniform_aquifer
from geoinv.io.tables.columns import warn
from geoinv.roles.model import DeclaredModel
from geoinv.roles.numbers import Numbers
from geoinv.roles.objective import Objective
from geoinv.roles.parameters import NORMAL_95, Parameters, uncertain_fields, uncertain_numbers
from geoinv.roles.space import Space

GEOLOGY = "geology"
"""The name of the parameter that chooses among several geologies. It comes last in the space."""


class OnFields(DeclaredModel):
    """A forward model on fixed geologies, as a function of a vector of parameters.

    Attributes:
        forward: the underlying model, which takes fields and named parameters.
        space: the parameters, in the order of the vector.
        fields: the geologies `(geology, z, y, x)`. The parameter `GEOLOGY` is an index into them.
        report_variables: arrays to store with the result, as `(dimensions, values)` by name.
    """

    def __init__(
        self, forward: DeclaredModel, space: Space, fields: Tensor, report_variables: dict[str, Any]
    ) -> None:
        self.forward = forward
        self.space = space
        self.fields = fields
        self.report_variables = report_variables
        self.grid = forward.grid
        self.executor = forward.executor
        self.identity = forward.identity

    def working_in(self, workspace: Path | None) -> AbstractContextManager[Any]:
        """Return a context in which the underlying model keeps its files in `workspace`."""
        return self.forward.working_in(workspace)

    def arguments(self, values: Tensor) -> tuple[Tensor, dict[str, Tensor]]:
        """Convert values `(member, parameter)` to the underlying model's arguments.

        Returns:
            The fields `(member, z, y, x)`, and each parameter `(member,)` by name.
        """
        parameters = dict(zip(self.space.names, values.T, strict=True))
        geology_indices = parameters.pop(GEOLOGY, torch.zeros_like(values[:, 0])).long()
        # A parameter with a list of choices is searched as an index into that list.
        for name, choices in self.space.choices.items():
            if name != GEOLOGY:
                parameters[name] = values.new_tensor(choices)[parameters[name].long()]
        return self.fields.to(values.device)[geology_indices], parameters

    def __call__(self, values: Any, parameters: Parameters | None = None) -> Any:
        """Return the predictions for values `(member, parameter)`. `parameters` is not used."""
        return self.forward(*self.arguments(values))

    def underlying_call(self, values: Tensor) -> tuple[DeclaredModel, Tensor, Parameters]:
        """Return the underlying model, and its arguments for values `(member, parameter)`."""
        return self.forward, *self.arguments(values)

    def describe(self, values: Tensor) -> dict[str, Any]:
        """Return further variables to store, given the best run's values `(parameter,)`."""
        fields, parameters = self.arguments(values[None])
        variables = self.report_variables | {"best_field": (AXES, fields[0].cpu().numpy())}
        if len(self.fields) > 1:
            variables["geologies"] = (GEOLOGY, *AXES), self.fields.cpu().numpy()
        if isinstance(self.forward, NaturalState):
            state = self.forward.solve(fields, parameters)
            variables["best_temperature"] = AXES, state.temperature[0].cpu().numpy()
        return variables


class OnUniformAquifer(OnFields):
    """The model of a uniform aquifer, whose transmissivity and storativity are parameters.

    Its one field is a placeholder of zeros, which has no effect.

    Args:
        std_is_noise: whether the observations' std is an estimate of their noise alone, and so
            leaves no room for the error of assuming a uniform aquifer.
    """

    def __init__(
        self, forward: DeclaredModel, space: Space, data: Observations, *, std_is_noise: bool
    ) -> None:
        super().__init__(forward, space, torch.zeros(1, *forward.aquifer.grid.shape), {})
        self._data = data
        self._std_is_noise = std_is_noise

    def describe(self, values: Tensor) -> dict[str, Any]:
        """Return no variables, since there is no field worth storing."""
        return {}

    def _skin_descriptions(self, parameters: dict[str, Any]) -> list[str]:
        """Return "SKIN at WELL" for each well whose effective radius was calibrated."""
        aquifer = self.forward.aquifer
        descriptions = []
        for index, well in enumerate(aquifer.wells):
            radius_name = aquifer.radius_name(index)
            if radius_name in self.space.names:
                skin = math.log(well.radius / parameters[radius_name])
                descriptions.append(f"{skin:.2f} at {well.name}")
        return descriptions

    def _only_pumped_wells_are_read(self) -> bool:
        """Return whether every reading is from a well that is pumped in that reading's test."""
        data = self._data
        wells = self.forward.aquifer.wells
        pumped = {(well.name, test) for well in wells for test in well.tests or data.test}
        return pumped.issuperset(zip(data.name, data.test, strict=True))

    def in_words(self, values: Tensor, outputs: Tensor) -> list[str]:
        """Summarise the best run, from its values `(parameter,)` and outputs `(observation,)`."""
        parameters = {**self.forward.nominal, **self.space.named(values)}
        best_aquifer = UniformAquifer(
            parameters["transmissivity"], parameters["storativity"], parameters.get("leakance", 0)
        )
        rms_error = np.sqrt(np.mean((outputs.cpu().numpy() - self._data.value) ** 2))
        unit = " m" if set(self._data.quantity) <= {"head", "drawdown"} else ""
        text = (
            f"The best uniform aquifer has {best_aquifer}. It misses the readings by "
            f"{rms_error:.2g}{unit} rms."
        )
        if skins := self._skin_descriptions(parameters):
            text += f" The skin is {', '.join(skins)}."
            if self._only_pumped_wells_are_read():
                text += " Only pumped wells were read, and they cannot tell S from skin."
        if self._std_is_noise:
            text += (
                " Below, their error is their noise alone, which few uniform aquifers can match."
            )
        return [text]


def _ranges_from_prior(prior: Numbers) -> dict[str, Any]:
    """Return a search range for each number: the middle 95% of its prior, within its bounds."""
    uncorrelated = Numbers(
        prior.names, prior.centre, prior.spread, prior.log, prior.low, prior.high
    )
    normal_scores = torch.tensor([[-NORMAL_95], [NORMAL_95]], dtype=torch.float64)
    lows, highs = uncorrelated.values(normal_scores).tolist()
    return {
        name: {"low": low, "high": high, "log": log}
        for name, low, high, log in zip(prior.names, lows, highs, prior.log.tolist(), strict=True)
        if low < high
    }


def _search_space(experiment: Experiment, forward: Any, geology_count: int) -> Space:
    """Return the parameters to search, with their ranges.

    They are the forward model's uncertain numbers; the entries of `experiment.parameters`, whose
    ranges win over those; and the choice of a geology, if there are several.
    """
    if field_names := ", ".join(uncertain_fields(forward.uncertain)):
        message = f"A search has only numbers, so the field {field_names} stays at its median."
        warnings.warn(f"{message} `geoinv invert` estimates it.", Notice, stacklevel=1)

    ranges: dict[str, Any] = {}
    for name, prior in uncertain_numbers(forward.uncertain).items():
        if isinstance(prior, Numbers):
            ranges |= _ranges_from_prior(prior)
        else:
            factor = prior[1]  # The prior is a median, and a factor that holds 95% around it.
            if factor > 1:
                ranges[name] = {"factor": factor}
    for pattern, bounds in experiment.ranges.items():
        names = [name for name in forward.nominal if fnmatchcase(name, pattern)]
        if not names:
            raise InputError(
                f"{pattern} is no parameter of this model. Its first are "
                f"{', '.join([*forward.nominal][:12]) or 'none'}."
            )
        ranges |= dict.fromkeys(names, bounds)
    for name, bounds in ranges.items():
        if isinstance(bounds, dict) and bounds.keys() == {"factor"}:
            nominal = forward.nominal[name]
            factor = bounds["factor"]
            ranges[name] = {"low": nominal / factor, "high": nominal * factor, "log": True}
    if geology_count > 1:
        ranges[GEOLOGY] = {"choices": range(geology_count)}
    return Space(ranges)


def _candidate_geologies(
    settings: StudyKeys, experiment: Experiment, forward: Any, data: Observations
) -> tuple[Any, Any, dict[str, Any]]:
    """Return the geologies to calibrate on, from the first source that the case gives.

    Returns:
        The fields `(geology, z, y, x)`; the true field `(z, y, x)` for synthetic data, if there is
        one; and variables for the report, as `(dimensions, values)` by name.
    """
    section = experiment.section
    inputs = experiment.inputs  # It records the random draws, so that a resumed run has the same.
    truth = load_truth(settings, experiment)
    fields: Any
    if settings.fields is not None:
        with naming("fields"):
            fields = experiment.fields(inputs.file(settings.fields))
    elif options := section.geologies:
        with naming("experiment.geologies"):
            fields, chosen_truth, report_tensors = inputs.kept(
                "geologies", lambda: choose_geologies(options, settings, experiment, forward, data)
            )
        report_variables = {
            name: (axes, values.numpy()) for name, (axes, values) in report_tensors.items()
        }
        return fields, chosen_truth if truth is None else truth, report_variables
    elif section.zones:
        fields = zoned_field(experiment.grid, section.zones)[None]
    elif truth is not None:
        fields = truth[None]
    elif settings.observations is None:
        drawn_truth, _ = draw_truth(settings, experiment)
        fields = drawn_truth[None]
    elif forward.properties is None:  # The model takes no properties from a geology.
        fields = np.zeros((1, *experiment.grid.shape))
    elif settings.training_image is not None:
        keys = member_keys(settings.seed, 1, experiment.device)
        fields = inputs.kept(
            "geology", lambda: build_prior(settings, experiment).sample(keys).cpu()
        )
    else:
        raise InputError("Give the geology as fields=FILE, or a training_image to draw one from.")
    return fields, fields[0] if truth is None else truth, {}


def _synthetic_observations(
    experiment: Experiment, model: OnFields, network: Observations, truth: Any
) -> tuple[Observations, Any]:
    """Simulate the readings of a monitoring network in the true field `(z, y, x)`.

    Returns:
        The observations, and the true values `(parameter,)`. If the search cannot reach the truth,
        the values are None, and `model.true_predictions` is set to score against instead.
    """
    space = model.space
    forward = model.forward
    options = recipe_of(experiment)  # The section `experiment.synthetic`.
    if truth is None:
        raise InputError("there is none apart from your own geologies. Give observations=FILE.")
    true_fields: Any = torch.as_tensor(truth).cpu()[None]
    cells_match = model.fields.cpu().double().nan_to_num() == true_fields.double().nan_to_num()
    is_true_geology = cells_match.flatten(1).all(1)

    true_values = torch.tensor(
        [[forward.nominal.get(name, 0) for name in space.names]], dtype=torch.float64
    )
    true_parameters: dict[str, Tensor] = {}  # Empty means the nominal values.
    if options.parameters == "random":
        unit_point = generator(options.seed, "truth").uniform(0.1, 0.9, true_values.shape)
        true_values = space.values(torch.from_numpy(unit_point))
        _, true_parameters = model.arguments(true_values)
    if GEOLOGY in space.names:
        true_values[0, -1] = is_true_geology.byte().argmax()

    observations = observe(
        forward,
        network,
        true_fields[0],
        experiment.inputs,
        options.seed,
        noisy=options.noise,
        parameters=true_parameters,
    )
    # A nominal value is not an index into a list of choices, so it is no point of such a space.
    values_are_coordinates = true_parameters or space.choices.keys() <= {GEOLOGY}
    if is_true_geology.any() and values_are_coordinates and space.contains(true_values):
        return observations, true_values[0]
    model.true_predictions = forward(true_fields, true_parameters).values
    return observations, None


def _uniform_aquifer_objective(
    settings: StudyKeys, experiment: Experiment, forward: Any, data: Observations
) -> Objective:
    """Return the objective of a uniform aquifer, whose search is centred on the prior's mean."""
    mean = experiment.array(dict(settings.prior)["mean"])
    if mean is None:
        raise InputError(
            "Give prior.mean, about which a uniform aquifer is sought, or fields=FILE."
        )
    forward = on_uniform_aquifer(forward, float(np.nanmean(mean)))
    with naming("experiment.parameters"):
        space = _search_space(experiment, forward, geology_count=1)
        std_is_noise = dict(settings.errors)["estimate"]
        model = OnUniformAquifer(forward, space, data, std_is_noise=std_is_noise)
    return Objective(model, model.space, data, max_failed_share=settings.max_failed_share)


def build_objective(settings: StudyKeys, experiment: Experiment) -> Objective:
    """Build a case's objective. Without a file of observations, synthetic ones are made."""
    observations = load_observations(settings, experiment)
    forward, forecasts = build_on_rows(settings, experiment, observations, few_fields=True)
    if forecasts:
        message = "forecasts: a calibration has no ensemble to forecast with."
        warn(f"{message} Use invert or forward.", doubt=False)

    # `errors.balance` rescales the errors, to give each group of readings its share of the fit.
    all_rows = np.ones(len(observations), bool)
    if factors := balancing_factors(observations, all_rows, dict(settings.errors)["balance"]):
        observations = balanced(observations, all_rows, factors)
        warn(balance_in_words(factors), doubt=False)
    if has_uniform_form(forward) and is_uniform(settings.plain()):
        return _uniform_aquifer_objective(settings, experiment, forward, observations)

    fields, true_field, report_variables = _candidate_geologies(
        settings, experiment, forward, observations
    )
    with naming("fields"):
        fields = torch.as_tensor(fields)
        forward.check_fields(fields)
    with naming("experiment.parameters"):
        space = _search_space(experiment, forward, len(fields))
        model = OnFields(forward, space, fields, report_variables)
    true_values = None
    if settings.observations is None:
        with naming("The synthetic truth"):
            observations, true_values = _synthetic_observations(
                experiment, model, observations, true_field
            )
    return Objective(
        model,
        model.space,
        observations,
        constraints=0,
        truth=true_values,
        max_failed_share=settings.max_failed_share,
    )
