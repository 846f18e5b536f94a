"""Derivatives by autograd: whether a problem has them, and the likelihood's in the latent."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, PairingError, RunError
from geoinv.core.protocols import Predictions
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import Evaluator, Problem, run_model, with_parameters


class Slope(NamedTuple):
    """A failed member has a `fit` of minus infinity, a `gradient` of zero and NaN `predicted`.

    Attributes:
        fit: `(member,)`, the log likelihood less `log_peak`.
        gradient: of that, `(member, latent)`.
        violations: of hard data, `(member,)`.
    """

    fit: Tensor
    gradient: Tensor
    predicted: Tensor
    fields: Tensor
    violations: Tensor


def smooth_decode(prior: DeclaredPrior, latent: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Fields, with soft edges if the prior has them, and how many hard data each violates."""
    if prior.has_relaxed_decode:
        return prior.decode_relaxed(latent)
    return prior.decode(latent, keys), torch.zeros_like(keys)


def uses_keys(prior: DeclaredPrior, latent: Tensor, keys: Tensor) -> bool:
    """Whether these members' fields have randomness beyond their latent."""
    first, second = (
        smooth_decode(prior, latent, k)[0] for k in (keys, random.derive(keys, "other"))
    )
    return not torch.equal(first.nan_to_num(), second.nan_to_num())


def _obstacle(function: Callable[[Tensor], Any], given: Tensor) -> str | None:
    """What keeps autograd from passing from the function's result back to its argument."""
    leaf = (given if given.is_floating_point() else given.float()).detach().requires_grad_()
    try:
        with torch.enable_grad():
            result = function(leaf.clone())  # A copy, which the function may change in place.
            if torch.is_tensor(result) and result.requires_grad:
                ones = torch.ones_like(result)
                if torch.autograd.grad(result, leaf, ones, allow_unused=True)[0] is not None:
                    return None
    except (InputError, RunError):
        raise
    except Exception as error:  # Libraries refuse a tensor that needs a gradient in many ways.
        said = str(error).partition("\n")[0].rstrip(".")
        return f"under autograd it raised {type(error).__name__}: {said}"
    return "autograd cannot pass through it, as happens after detach, NumPy or a table of codes"


def why_no_derivatives(problem: Problem, latent: bool) -> str | None:
    """None if predictions have derivatives in the field and, with `latent`, in the latent too.

    It makes at most one forward run, which no tally counts.
    """
    problem = problem.declared
    prior = problem.prior
    model, keys = problem.forward, random.member_keys(0, 1, problem.device)
    if not model.differentiable:
        return f"the forward model {model.class_name} has none"
    if prior.constant:
        solved: Any = with_parameters(problem)
        start = solved.prior.sample_latent(keys).double()
        cause = _obstacle(
            lambda values: run_model(solved.forward, solved.prior.decode(values, keys)).values,
            start,
        )
        return cause and f"the forward model has none: {cause}"
    if latent:
        name = prior.class_name
        if not prior.has_latent:
            return f"the prior {name} has no latent"
        start = prior.sample_latent(keys).double()
        if cause := _obstacle(lambda values: smooth_decode(prior, values, keys)[0], start):
            return f"the decode of the prior {name} has none: {cause}"
    # Apart from the parameters, whose derivatives would hide that the field has none.
    joined: Any = with_parameters(problem).prior
    sample = joined.sample(keys)
    field, parameters = (sample, None) if joined is prior else joined.unpack(sample)
    cause = _obstacle(lambda values: run_model(model, values, parameters).values, field)
    return cause and f"the forward model has none: {cause}"


def methods_without_derivatives(prior: DeclaredPrior) -> str:
    """Those that suit this prior, as words to follow "Use"."""
    moves = prior.resimulates_blocks or prior.has_independent_latent
    names = ["ies" if prior.has_independent_latent or prior.constant else "esmda"] * (
        prior.has_latent or prior.constant
    ) + ["smc"] * moves
    fallback = "popex" if prior.conditions_on_points else "enkf"
    return " or ".join(f"method={name}" for name in names or [fallback])


def require_derivatives(problem: Problem, method_name: str, latent: bool) -> None:
    if cause := why_no_derivatives(problem, latent):
        raise PairingError(
            f"{method_name} needs derivatives, and {cause}. "
            f"Use {methods_without_derivatives(problem.declared.prior)} instead."
        )


def run_trials(problem: Problem, fields: Tensor) -> Predictions:
    """One singular matrix makes PyTorch refuse a whole batch, so that is run again in halves."""
    try:
        return run_model(problem.forward, fields)
    except torch.linalg.LinAlgError:
        if len(fields) == 1:
            blank = fields.new_full((len(problem.observations),), torch.nan, dtype=torch.float64)
            return Predictions(blank[None], {0: "a matrix could not be factored"})
    first, second = (run_trials(problem, half) for half in fields.tensor_split(2))
    later = {len(first.values) + row: reason for row, reason in second.failures.items()}
    return Predictions(torch.cat([first.values, second.values]), {**first.failures, **later})


def likelihood_slope(
    evaluator: Evaluator,
    latent: Tensor,
    keys: Tensor,
    *,
    tentative: bool = False,
    noise: Tensor | None = None,
) -> Slope:
    """The likelihood of `smooth_decode`'s fields and its gradient, for one run of each member.

    Args:
        tentative: these are trial points, which may be absurd. A failure then counts as a run,
            but not toward `max_failed_share` or the report's list.
        noise: standard normal, `(member, observation)`. In place of gradients it gives draws
            whose covariance is the Gauss–Newton Hessian.
    """
    errors, leaf = evaluator.errors, latent.detach().requires_grad_()
    with torch.enable_grad():
        fields, violations = smooth_decode(evaluator.problem.prior, leaf.clone(), keys)
        result = run_trials(evaluator.problem, fields)
    values = result.values
    predicted = evaluator.record(Predictions(values.detach(), {} if tentative else result.failures))
    fit, gradient = errors.log_fit(predicted), torch.zeros_like(latent)
    ran = fit.isfinite()[:, None]
    if values.requires_grad:
        loads = torch.where(ran, errors.slope(predicted, noise), 0.0)
        (found,) = torch.autograd.grad(values, leaf, loads.to(values.dtype), materialize_grads=True)
        gradient = torch.where(ran & found.isfinite().all(1, keepdim=True), found, gradient)
    return Slope(fit, gradient, predicted, fields.detach(), violations)
