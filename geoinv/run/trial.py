"""A trial before the long run: draw one model from the prior, run it, and time it.

`geoinv check` shows the model and its predictions, and says how long the inversion should take.
"""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from geoinv.analysis.prior_check import beyond_the_prior
from geoinv.core.exceptions import RunError
from geoinv.core.random import member_keys
from geoinv.roles.method import Method
from geoinv.roles.parameters import Parameters, WithParameters
from geoinv.roles.problem import Problem, run_model
from geoinv.run.folder import workspaces

_QUICK_SECONDS = 2.0  # A model that is drawn and run faster than this is also timed in a batch.
_BATCH_MEMBERS = 32


@dataclass(frozen=True)
class Trial:
    """One model from the prior, what it predicts, and what its timing implies.

    Attributes:
        field: `(z, y, x)`.
        parameters: the values of any uncertain parameters by name, as an ensemble of one.
        predicted: `(observation,)`.
        seconds: a rough time for the method's whole run.
        doubt: a warning, if a batch of models suggests that the prior cannot produce the data.
    """

    field: Tensor
    parameters: Parameters
    predicted: Tensor
    seconds: float
    doubt: str | None


class _TimedMembers(NamedTuple):
    """Members of the prior and their predictions, with the seconds that each took on average."""

    fields: Tensor
    parameters: Parameters
    predicted: Tensor
    draw_seconds: float
    run_seconds: float


def prior_members(problem: Problem, count: int, seed: int) -> tuple[Tensor, Parameters]:
    """Draw `count` fields `(member, z, y, x)`, and their values of any uncertain parameters."""
    problem = problem.declared
    random_keys = member_keys(seed, count, problem.device)
    if not problem.forward.uncertain:
        return problem.prior.sample(random_keys), {}
    joint_prior = WithParameters(problem.prior, problem.forward.uncertain)
    return joint_prior.unpack(joint_prior.sample(random_keys))


def _draw_and_run(problem: Problem, count: int, seed: int) -> _TimedMembers:
    """Draw `count` members and run the forward model on them. Raise if all of them fail."""
    start_time = time.perf_counter()
    fields, parameters = prior_members(problem, count, seed)
    drawn_time = time.perf_counter()
    result = run_model(problem.forward, fields, parameters)
    if len(result.failures) == count:
        raise RunError(f"The trial run failed because {result.failures[0]}.")
    return _TimedMembers(
        fields,
        parameters,
        result.values,
        draw_seconds=(drawn_time - start_time) / count,
        run_seconds=(time.perf_counter() - drawn_time) / count,
    )


def _seconds_to_draw(problem: Problem, seed: int) -> float:
    """Return the seconds that the prior takes for a field, when it draws one for each thread."""
    count = torch.get_num_threads()
    start_time = time.perf_counter()
    problem.prior.sample(member_keys(seed, count, problem.device))
    return (time.perf_counter() - start_time) / count


def try_one_model(problem: Problem, method: Method, seed: int, folder: Path) -> Trial:
    """Draw and run one model, and estimate the method's time. A program runs inside `folder`."""
    problem = problem.declared
    with workspaces(folder, [problem.forward]):
        first = _draw_and_run(problem, 1, seed)
    prior_warning = None
    executor = problem.forward.executor
    if executor:  # The model is a program, of which several runs go on at once.
        run_seconds = first.run_seconds / executor.slots()
        seconds_per_member = _seconds_to_draw(problem, seed) + run_seconds
    else:
        # The first call may have compiled kernels, and built-in models are faster in batches.
        second = _draw_and_run(problem, 1, seed)
        seconds_per_member = second.draw_seconds + second.run_seconds
        if seconds_per_member < _QUICK_SECONDS:
            batch = _draw_and_run(problem, _BATCH_MEMBERS, seed)
            seconds_per_member = batch.draw_seconds + batch.run_seconds
            predicted = batch.predicted[~batch.predicted[:, 0].isnan()]
            prior_warning = beyond_the_prior(predicted.double(), problem.observations)
    seconds = method.planned_runs() * seconds_per_member
    return Trial(
        field=first.fields[0].cpu(),
        parameters={name: values.cpu() for name, values in first.parameters.items()},
        predicted=first.predicted[0].cpu(),
        seconds=seconds,
        doubt=prior_warning,
    )
