"""An inverse problem, and what a method sees of it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor

from geoinv.core.exceptions import InputError, RunError, number
from geoinv.core.protocols import Forward, Predictions, Prior
from geoinv.core.site import Site
from geoinv.data.error_sizes import Errors
from geoinv.data.hold_out import fitted_rows
from geoinv.data.observations import Observations
from geoinv.roles.model import DeclaredModel, declared_model
from geoinv.roles.parameters import Parameters, WithParameters
from geoinv.roles.prior import DeclaredPrior, declared_prior
from geoinv.runtime.devices import as_tensor

State = dict[str, Any]
"""Tensors, numbers, text, and lists and dictionaries of them; nothing else can be stored."""


@dataclass(frozen=True)
class Problem:
    """What `invert` solves: a prior, a forward model, observations and any forecasts.

    The prior and the models stay the objects that were given; `declared` has their roles.

    Attributes:
        forward: from fields to predictions `(member, observation)`.
        forecasts: by name, models from fields to `(member, ...)` that the data do not constrain.
        truth: the true field `(z, y, x)` of a synthetic case, to score against.
        max_failed_share: the run stops once more than this share of forward runs has failed.
        proxy: a cheap model from fields to `(member, ...)`, for ProKSI.
        errors: what is unknown about the observations' errors.
        hold_out: names of tests, wells or groups, or true for each row, to predict but not fit.
        site: names, dates and landmarks for the report.
    """

    prior: Prior
    forward: Forward
    observations: Observations
    forecasts: Mapping[str, Forward] = field(default_factory=dict)
    truth: Any = None
    max_failed_share: float = 0.5
    proxy: Forward | None = None
    errors: Errors = field(default_factory=Errors)
    hold_out: Any = None
    site: Site = field(default_factory=Site)

    def __post_init__(self) -> None:
        if not all(
            map(callable, (self.forward, self.proxy or self.forward, *self.forecasts.values()))
        ):
            raise InputError("The forward model, the proxy and the forecasts must be callable.")
        if not isinstance(self.observations, Observations):
            raise InputError("Wrap the table of observations in Observations.from_table.")
        number("max_failed_share", self.max_failed_share, 0, 1)
        if not isinstance(self.errors, Errors):
            raise InputError(f"errors must be a geoinv.Errors, not {self.errors!r}.")
        if not isinstance(self.site, Site):
            raise InputError(f"site must be a geoinv.Site, not {self.site!r}.")
        self.errors.check(self.observations)
        fitted_rows(self.observations, self.hold_out)
        self.declared  # noqa: B018  Now, so that a mistake in a role shows on entry.

    @property
    def declared(self) -> "DeclaredProblem":
        """Made anew, since a user's prior or model may change after the problem is made."""
        return DeclaredProblem(**{name: vars(self)[name] for name in Problem.__match_args__})

    @property
    def device(self) -> torch.device:
        return torch.device(declared_prior(self.prior).device)


@dataclass(frozen=True)
class DeclaredProblem(Problem):
    """What everything below the entry points sees: `problem.declared`, which `Method.check` gets,
    and an evaluator's `given` and `problem`. `replace` declares whatever it puts in.
    """

    prior: DeclaredPrior
    forward: DeclaredModel
    forecasts: Mapping[str, DeclaredModel] = field(default_factory=dict)
    proxy: DeclaredModel | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(
            prior=declared_prior(self.prior),
            forward=declared_model(self.forward),
            forecasts={name: declared_model(model) for name, model in self.forecasts.items()},
            proxy=declared_model(self.proxy) if self.proxy else None,
        )

    @property
    def declared(self) -> "DeclaredProblem":
        return self


AnyProblem = TypeVar("AnyProblem", bound=Problem)


def with_parameters(given: AnyProblem) -> AnyProblem:
    """The problem that methods solve: any uncertain parameters are part of its prior."""
    problem = given.declared
    if not problem.forward.uncertain:
        return given
    prior = WithParameters(problem.prior, problem.forward.uncertain)

    def on_vectors(model: DeclaredModel) -> DeclaredModel:
        singly = bool(model.executor)
        return declared_model(lambda values: run_model(model, *prior.unpack(values, singly=singly)))

    proxy = on_vectors(problem.proxy) if problem.proxy else None
    return replace(given, prior=prior, forward=on_vectors(problem.forward), proxy=proxy)


def run_model(model: Any, fields: Tensor, parameters: Parameters | None = None) -> Predictions:
    """Call any forward model. A member with a value that is not finite has failed."""
    model = declared_model(model)
    result = model(fields, parameters) if parameters and model.uncertain else model(fields)
    return as_predictions(result, fields)


def as_predictions(result: Any, fields: Tensor) -> Predictions:
    """What a model gave for the fields, on their device and with every failure named."""
    result = result if isinstance(result, Predictions) else Predictions(result)
    values = as_tensor(result.values, fields.device)
    if values.shape[:1] != fields.shape[:1]:
        raise InputError(
            f"A forward model gave shape {(*values.shape,)} for {len(fields)} members."
        )
    values = values if values.is_floating_point() else values.float()
    broken = (~values.isfinite()).reshape(len(values), -1).any(1).nonzero()[:, 0].tolist()
    failures = dict.fromkeys(broken, "it gave values that are not finite") | dict(result.failures)
    if failures:
        values = values.index_fill(0, torch.tensor(list(failures), device=values.device), torch.nan)
    return Predictions(values, failures)


def workers_of(model: Any) -> int:
    """How many of a program's runs can go on at once; 1 for other models."""
    executor = declared_model(model).executor
    return executor.slots() if executor else 1


class Evaluator:
    """Runs the forward model for a method, counting runs and failures.

    Attributes:
        given: the declared problem, whose models take fields and any parameters apart.
        problem: the same as methods solve it, with any uncertain parameters in its prior.
    """

    _MOST_LISTED = 1000

    def __init__(self, problem: Problem) -> None:
        self.given = problem.declared
        self.problem = with_parameters(self.given)
        self.errors = problem.observations.error_model(problem.device)
        self.tally: State = {"runs": 0, "failed": 0, "failures": []}
        self.runs_here = 0  # Since this evaluator was made; the tally also counts earlier ones.

    def use(self, observations: Observations) -> None:
        """The same readings from now on, but with these errors."""
        self.given = replace(self.given, observations=observations, errors=Errors())
        self.problem = replace(self.problem, observations=observations, errors=Errors())
        self.errors = observations.error_model(self.problem.device)

    @cached_property
    def workers(self) -> int:
        return workers_of(self.given.forward)

    def predict(self, fields: Tensor, members: Tensor | None = None) -> Tensor:
        """Float64 `(member, observation)`, NaN for a failure. `members` number them in reports."""
        return self.record(run_model(self.problem.forward, fields), members)

    def check_shape(self, values: Tensor) -> None:
        expected = (len(values), len(self.problem.observations))
        if values.shape != expected:
            raise InputError(
                f"The forward model gave shape {(*values.shape,)}; it must give "
                f"(member, observation) = {expected}."
            )

    def record(self, given: Predictions | Tensor, members: Tensor | None = None) -> Tensor:
        """The same, for runs that a method has made by itself."""
        result, tally = given if isinstance(given, Predictions) else Predictions(given), self.tally
        self.check_shape(result.values)
        for row, reason in list(result.failures.items())[
            : self._MOST_LISTED - len(tally["failures"])
        ]:
            member = row if members is None else int(members[row])
            tally["failures"].append(
                {"run": tally["runs"] + row, "member": member, "reason": reason}
            )
        tally["runs"] += len(result.values)
        self.runs_here += len(result.values)
        tally["failed"] += len(result.failures)
        if tally["failed"] > self.problem.max_failed_share * tally["runs"]:
            raise RunError(
                f"{tally['failed']} of {tally['runs']} forward runs failed, more than "
                f"max_failed_share={self.problem.max_failed_share:g}. The first failed because "
                f"{tally['failures'][0]['reason']}."
            )
        return result.values.double()


@dataclass(frozen=True)
class Ensemble:
    """Fields `(member, z, y, x)` and their predictions `(member, observation)`."""

    fields: Tensor
    predicted: Tensor


@dataclass(frozen=True)
class Outcome:
    """
    Attributes:
        weights: of the posterior's members; equal if None.
        scores: the method's own figures, for the summary.
        warnings: in plain words, for the report.
        variables: further arrays to store, by name, each with its dimensions.
        labels: the names along any of those dimensions.
        kind: what the members are, if they are no posterior.
    """

    prior: Ensemble
    posterior: Ensemble
    weights: Tensor | None = None
    scores: dict[str, float] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    variables: dict[str, tuple[tuple[str, ...], Tensor]] = field(default_factory=dict)
    labels: dict[str, list[str]] = field(default_factory=dict)
    kind: str | None = None
