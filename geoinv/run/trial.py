"""One model of a problem, timed, before the long run."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from geoinv.analysis.prior_check import beyond_the_prior
from geoinv.core.exceptions import RunError
from geoinv.core.random import member_keys
from geoinv.roles.method import Method
from geoinv.roles.parameters import Parameters, WithParameters
from geoinv.roles.problem import Problem, run_model
from geoinv.run.folder import workspaces

_BATCH, _QUICK_SECONDS = 32, 2.0


@dataclass(frozen=True)
class Trial:
    """`seconds` is a rough time for the method's whole run."""

    field: Tensor
    parameters: Parameters
    predicted: Tensor
    seconds: float
    doubt: str | None


def prior_members(problem: Problem, count: int, seed: int) -> tuple[Tensor, Parameters]:
    """Fields, and the values of any uncertain parameters."""
    problem, keys = problem.declared, member_keys(seed, count, problem.device)
    if not problem.forward.uncertain:
        return problem.prior.sample(keys), {}
    prior = WithParameters(problem.prior, problem.forward.uncertain)
    return prior.unpack(prior.sample(keys))


def _timed(problem: Problem, count: int, seed: int) -> tuple[Any, Tensor, float, float]:
    began = time.perf_counter()
    members = prior_members(problem, count, seed)
    drawn = time.perf_counter()
    result = run_model(problem.forward, *members)
    if len(result.failures) == count:
        raise RunError(f"The trial run failed because {result.failures[0]}.")
    return members, result.values, (drawn - began) / count, (time.perf_counter() - drawn) / count


def try_one_model(problem: Problem, method: Method, seed: int, folder: Path) -> Trial:
    problem = problem.declared
    with workspaces(folder, [problem.forward]):
        (fields, parameters), predicted, drawing, running = _timed(problem, 1, seed)
    doubt = None
    if executor := problem.forward.executor:
        running /= executor.slots()
        drawing = _timed_prior(problem, seed)
    else:
        # The first call may have compiled kernels, and built-in models are faster in batches.
        drawing, running = _timed(problem, 1, seed)[2:]
        if drawing + running < _QUICK_SECONDS:
            _, batch, drawing, running = _timed(problem, _BATCH, seed)
            doubt = beyond_the_prior(batch[~batch[:, 0].isnan()].double(), problem.observations)
    seconds = method.planned_runs() * (drawing + running)
    return Trial(
        fields[0].cpu(),
        {n: v.cpu() for n, v in parameters.items()},
        predicted[0].cpu(),
        seconds,
        doubt,
    )


def _timed_prior(problem: Problem, seed: int) -> float:
    count, began = torch.get_num_threads(), time.perf_counter()
    problem.prior.sample(member_keys(seed, count, problem.device))
    return (time.perf_counter() - began) / count
