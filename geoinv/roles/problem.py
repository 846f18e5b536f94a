"""An inverse problem, the evaluator through which a method runs it, and the method's outcome.

Fields and predictions come in batches, whose first axis is the member of the ensemble. A user's
prior and models may be almost any objects. The "declared" form of a problem has them wrapped so
that they offer a full, known interface, and all code below the entry points works on that form.
"""

from collections.abc import Mapping, Sequence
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
"""What a checkpoint can store: tensors, numbers, text, and lists and dictionaries of them."""


@dataclass(frozen=True)
class Problem:
    """What `invert` solves: a prior, a forward model, observations and any forecasts.

    The prior and the models stay the objects that were given; `declared` has them wrapped.

    Attributes:
        prior: draws the fields.
        forward: maps fields to predictions `(member, observation)`.
        forecasts: by name, models from fields to `(member, ...)` that the data do not constrain.
        truth: the true field `(z, y, x)` of a synthetic case, to score against.
        max_failed_share: the run stops once more than this share of forward runs has failed.
        proxy: a cheap model from fields to `(member, ...)`, for ProKSI.
        errors: what is unknown about the observations' errors.
        hold_out: names of tests, wells or groups, or true for each row, to predict but not fit.
        site: names, dates and landmarks for the report.
        input_warnings: those from reading the input, for the report. `load_case` fills them in.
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
    input_warnings: Sequence[Warning] = ()

    def __post_init__(self) -> None:
        models = self.forward, self.proxy or self.forward, *self.forecasts.values()
        if not all(map(callable, models)):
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
        self.declared  # noqa: B018  Built here, so that a faulty prior or model shows at once.

    @property
    def declared(self) -> "DeclaredProblem":
        """The same problem with its prior and models wrapped in their full interfaces.

        It is made anew each time, since a user's prior or model may change afterwards.
        """
        return DeclaredProblem(**{name: vars(self)[name] for name in Problem.__match_args__})

    @property
    def device(self) -> torch.device:
        return torch.device(declared_prior(self.prior).device)


@dataclass(frozen=True)
class DeclaredProblem(Problem):
    """A problem whose prior and models all have their full interfaces.

    `Method.check` gets one, and an evaluator's `given` and `problem` are such. Whatever
    `dataclasses.replace` puts into one is wrapped too.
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


def with_parameters(problem: AnyProblem) -> AnyProblem:
    """Return the problem that methods solve, in which uncertain parameters are part of the prior.

    A member is then one flat vector of cells and parameter scores, which the forward model and the
    proxy take apart. A problem with no uncertain parameters is returned as it is.
    """
    declared = problem.declared
    if not declared.forward.uncertain:
        return problem
    prior = WithParameters(declared.prior, declared.forward.uncertain)

    def on_vectors(model: DeclaredModel) -> DeclaredModel:
        # An external program's runs are recognised by their exact values, so rounding must not
        # depend on the batch.
        singly = bool(model.executor)
        return declared_model(
            lambda vectors: run_model(model, *prior.unpack(vectors, singly=singly))
        )

    proxy = on_vectors(declared.proxy) if declared.proxy else None
    return replace(problem, prior=prior, forward=on_vectors(declared.forward), proxy=proxy)


def run_model(model: Any, fields: Tensor, parameters: Parameters | None = None) -> Predictions:
    """Run any forward model on the fields. A member with a value that is not finite has failed."""
    model = declared_model(model)
    result = model(fields, parameters) if parameters and model.uncertain else model(fields)
    return as_predictions(result, fields)


def as_predictions(result: Any, fields: Tensor) -> Predictions:
    """Return a model's output on the fields' device, with each failure NaN and given a reason."""
    result = result if isinstance(result, Predictions) else Predictions(result)
    values = as_tensor(result.values, fields.device)
    if values.shape[:1] != fields.shape[:1]:
        raise InputError(
            f"A forward model gave shape {(*values.shape,)} for {len(fields)} members."
        )
    values = values if values.is_floating_point() else values.float()
    not_finite = (~values.isfinite()).reshape(len(values), -1).any(1)
    failures = dict.fromkeys(
        not_finite.nonzero()[:, 0].tolist(), "it gave values that are not finite"
    )
    failures |= dict(result.failures)
    if failures:
        values = values.index_fill(0, torch.tensor(list(failures), device=values.device), torch.nan)
    return Predictions(values, failures, result.dry)


def workers_of(model: Any) -> int:
    """Return how many runs of an external program can go on at once; 1 for other models."""
    executor = declared_model(model).executor
    return executor.slots() if executor else 1


class Evaluator:
    """Runs the forward model for a method, counting runs and failures.

    Attributes:
        given: the declared problem, whose models take fields and any parameters apart.
        problem: the same as methods solve it, with any uncertain parameters in its prior.
        errors: the likelihood of the observations.
        tally: the numbers of `runs` and of `failed` runs, also those before a resumption, and the
            first `failures` with their reasons.
        runs_here: the number of runs since this evaluator was made.
    """

    _MAX_LISTED_FAILURES = 1000

    def __init__(self, problem: Problem) -> None:
        self.given = problem.declared
        self.problem = with_parameters(self.given)
        self.errors = problem.observations.error_model(problem.device)
        self.tally: State = {"runs": 0, "failed": 0, "failures": []}
        self.runs_here = 0

    def use(self, observations: Observations) -> None:
        """Switch to `observations`, which have the same readings but other errors."""
        self.given = replace(self.given, observations=observations, errors=Errors())
        self.problem = replace(self.problem, observations=observations, errors=Errors())
        self.errors = observations.error_model(self.problem.device)

    @cached_property
    def workers(self) -> int:
        """How many forward runs can go on at once."""
        return workers_of(self.given.forward)

    def predict(self, fields: Tensor, members: Tensor | None = None) -> Tensor:
        """Run the forward model, and return float64 `(member, observation)`, NaN for a failure.

        `members` are the numbers by which to report failures; by default, the places in the batch.
        """
        return self.record(run_model(self.problem.forward, fields), members)

    def check_shape(self, values: Tensor) -> None:
        """Refuse predictions that are not `(member, observation)`."""
        expected = (len(values), len(self.problem.observations))
        if values.shape != expected:
            raise InputError(
                f"The forward model gave shape {(*values.shape,)}; it must give "
                f"(member, observation) = {expected}."
            )

    def record(self, predictions: Predictions | Tensor, members: Tensor | None = None) -> Tensor:
        """Count runs that a method has made by itself, and return their values as `predict` does.

        Raises a `RunError` once more than the allowed share of all runs has failed.
        """
        result = predictions if isinstance(predictions, Predictions) else Predictions(predictions)
        tally = self.tally
        self.check_shape(result.values)
        room = self._MAX_LISTED_FAILURES - len(tally["failures"])
        for row, reason in list(result.failures.items())[:room]:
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
    """What a method returns at the end: its prior and posterior ensembles, and its findings.

    Attributes:
        weights: of the posterior's members; equal if None.
        scores: figures that only this method gives, for the summary.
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
