"""Find out whether a problem has derivatives, and compute the likelihood's gradient by autograd.

A prior *decodes* a latent vector of random numbers into a field, and the forward model turns the
field into predictions. Methods that follow a gradient need autograd to pass back through both.
Facies change in jumps, so a prior of facies may offer a *relaxed* decode, whose edges are soft.
`keys` are the members' random seeds, one int64 each.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from geoinv.core import random
from geoinv.core.exceptions import InputError, PairingError, RunError
from geoinv.core.memory import is_out_of_memory
from geoinv.core.protocols import Predictions
from geoinv.roles.prior import DeclaredPrior
from geoinv.roles.problem import Evaluator, Problem, run_model, with_parameters


class LikelihoodGradient(NamedTuple):
    """The log likelihood of a batch of latents, with its gradient and the runs behind it.

    A failed member has a `fit` of minus infinity, a `gradient` of zero and NaN `predicted`.

    Attributes:
        fit: `(member,)`, the log likelihood less that of a perfect fit (`log_peak`).
        gradient: `(member, latent)`, of `fit` with respect to the latent.
        predicted: `(member, observation)`.
        fields: `(member, z, y, x)`, as the forward model got them.
        violations: `(member,)`, how many hard data each field violates.
    """

    fit: Tensor
    gradient: Tensor
    predicted: Tensor
    fields: Tensor
    violations: Tensor


def smooth_decode(prior: DeclaredPrior, latent: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    """Return the fields, and how many hard data each violates, `(member,)`.

    The fields have soft edges if the prior offers them.
    """
    if prior.has_relaxed_decode:
        return prior.decode_relaxed(latent)
    return prior.decode(latent, keys), torch.zeros_like(keys)


def has_randomness_beyond_latent(prior: DeclaredPrior, latent: Tensor, keys: Tensor) -> bool:
    """Return whether the same latents decode to different fields under different keys."""
    fields = smooth_decode(prior, latent, keys)[0]
    rekeyed_fields = smooth_decode(prior, latent, random.derive(keys, "other"))[0]
    return not torch.equal(fields.nan_to_num(), rekeyed_fields.nan_to_num())


def _why_autograd_fails(function: Callable[[Tensor], Any], argument: Tensor) -> str | None:
    """Return why autograd cannot differentiate `function` at `argument`, or None if it can."""
    if not argument.is_floating_point():
        argument = argument.float()
    leaf = argument.detach().requires_grad_()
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
        if is_out_of_memory(error):
            raise
        first_line = str(error).partition("\n")[0].rstrip(".")
        return f"under autograd it raised {type(error).__name__}: {first_line}"
    return "autograd cannot pass through it, as happens after detach, NumPy or a table of codes"


def why_no_derivatives(problem: Problem, latent: bool) -> str | None:
    """Return why the predictions have no derivatives, as a clause, or None if they have them.

    The check makes at most one forward run, which is not counted against any budget.

    Args:
        latent: require derivatives with respect to the latent too, and not only to the field.
    """
    problem = problem.declared
    prior = problem.prior
    model = problem.forward
    keys = random.member_keys(0, 1, problem.device)
    if not model.differentiable:
        return f"the forward model {model.class_name} has none"

    if prior.constant:
        # The field is known, so the only derivatives needed are by the uncertain parameters.
        joint: Any = with_parameters(problem)
        cause = _why_autograd_fails(
            lambda values: run_model(joint.forward, joint.prior.decode(values, keys)).values,
            joint.prior.sample_latent(keys).double(),
        )
        return cause and f"the forward model has none: {cause}"

    if latent:
        if not prior.has_latent:
            return f"the prior {prior.class_name} has no latent"
        cause = _why_autograd_fails(
            lambda values: smooth_decode(prior, values, keys)[0], prior.sample_latent(keys).double()
        )
        if cause:
            return f"the decode of the prior {prior.class_name} has none: {cause}"

    # Autograd keeps the solution of every pumping test, and one of them shows as much as all.
    tests = problem.observations.test
    if len(set(tests)) > 1:
        model = model.for_rows(np.flatnonzero(np.equal(tests, tests[0]))) or model

    # The field is tested apart from the parameters, whose derivatives would hide that it has none.
    joint_prior: Any = with_parameters(problem).prior
    sample = joint_prior.sample(keys)
    field, parameters = (sample, None) if joint_prior is prior else joint_prior.unpack(sample)
    cause = _why_autograd_fails(lambda values: run_model(model, values, parameters).values, field)
    return cause and f"the forward model has none: {cause}"


def methods_without_derivatives(prior: DeclaredPrior) -> str:
    """Return the derivative-free methods that suit a prior, as in "method=ies or method=smc"."""
    names = []
    if prior.has_independent_latent or prior.constant:
        names.append("ies")
    elif prior.has_latent:
        names.append("esmda")
    if prior.resimulates_blocks or prior.has_independent_latent:
        names.append("smc")
    if not names:
        names.append("popex" if prior.conditions_on_points else "enkf")
    return " or ".join(f"method={name}" for name in names)


def require_derivatives(problem: Problem, method_name: str, latent: bool) -> None:
    """Raise a `PairingError` that suggests other methods if the problem has no derivatives."""
    if cause := why_no_derivatives(problem, latent):
        raise PairingError(
            f"{method_name} needs derivatives, and {cause}. "
            f"Use {methods_without_derivatives(problem.declared.prior)} instead."
        )


def run_trials(problem: Problem, fields: Tensor) -> Predictions:
    """Run the forward model on trial fields, counting a singular matrix as one member's failure.

    One singular matrix makes PyTorch refuse a whole batch, so such a batch is run again in halves.
    """
    try:
        return run_model(problem.forward, fields)
    except torch.linalg.LinAlgError:
        if len(fields) == 1:
            blank = fields.new_full((len(problem.observations),), torch.nan, dtype=torch.float64)
            return Predictions(blank[None], {0: "a matrix could not be factored"})
    first, second = (run_trials(problem, half) for half in fields.tensor_split(2))
    second_failures = {len(first.values) + row: reason for row, reason in second.failures.items()}
    return Predictions(
        torch.cat([first.values, second.values]), {**first.failures, **second_failures}
    )


def likelihood_gradient(
    evaluator: Evaluator,
    latent: Tensor,
    keys: Tensor,
    *,
    tentative: bool = False,
    noise: Tensor | None = None,
) -> LikelihoodGradient:
    """Return the log likelihood of `smooth_decode`'s fields and its gradient, in one run a member.

    Args:
        latent: `(member, latent)`.
        tentative: these are trial points, which may be absurd. A failure then counts as a run,
            but not toward `max_failed_share` or the report's list of failures.
        noise: standard normal, `(member, observation)`. With it, `gradient` holds random draws
            whose covariance is the Gauss–Newton Hessian.
    """
    errors = evaluator.errors
    leaf = latent.detach().requires_grad_()
    with torch.enable_grad():
        fields, violations = smooth_decode(evaluator.problem.prior, leaf.clone(), keys)
        result = run_trials(evaluator.problem, fields)
    values = result.values
    counted_failures = {} if tentative else result.failures
    predicted = evaluator.record(Predictions(values.detach(), counted_failures))
    log_likelihood = errors.log_fit(predicted)
    succeeded = log_likelihood.isfinite()[:, None]
    gradient = torch.zeros_like(latent)
    if values.requires_grad:
        cotangent = torch.where(
            succeeded, errors.log_likelihood_gradient(predicted, noise), 0.0
        ).to(values.dtype)
        (raw_gradient,) = torch.autograd.grad(values, leaf, cotangent, materialize_grads=True)
        usable = succeeded & raw_gradient.isfinite().all(1, keepdim=True)
        gradient = torch.where(usable, raw_gradient, gradient)
    return LikelihoodGradient(log_likelihood, gradient, predicted, fields.detach(), violations)
