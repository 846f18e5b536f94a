from dataclasses import replace

import numpy as np
import pytest
import torch
from support import WhiteNoise, linear_problem

import geoinv
from geoinv.core.exceptions import PairingError
from geoinv.inversion.gradients import likelihood_gradient, require_derivatives, why_no_derivatives
from geoinv.roles.problem import Evaluator

KEYS, DATA = geoinv.member_keys(0, 6), geoinv.Observations([0.5], 0.1)
WEIGHT = torch.nn.Parameter(torch.ones(1))


def with_model(model, **options):
    return geoinv.Problem(WhiteNoise(1), model, DATA, **options)


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, fields):
        return torch.from_numpy(2 * fields.detach().numpy()[:, 0, 0])

    @staticmethod
    def backward(ctx, loads):
        return 2 * loads[:, None, None]


@pytest.mark.parametrize(
    "model",
    [Doubled.apply, lambda f: 2 * WEIGHT * f.flatten(1).float(), lambda f: f.mul_(2)[:, 0, 0]],
)
def test_a_model_that_autograd_passes_through_needs_nothing_declared(model):
    latent = geoinv.normal(KEYS, 1)
    with torch.no_grad():
        assert why_no_derivatives(with_model(model), latent=True) is None
        slope = likelihood_gradient(Evaluator(with_model(model)), latent, KEYS)
    np.testing.assert_allclose(slope.gradient, 200 * (0.5 - 2 * latent), rtol=1e-5)


@pytest.mark.parametrize(
    "model",
    [
        lambda f: f.numpy()[:, 0, 0],
        lambda f: f.detach().flatten(1),
        lambda f: WEIGHT * f.detach().flatten(1),
    ],
)
def test_a_model_without_derivatives_is_refused_after_one_member(model):
    sizes = []
    problem = with_model(lambda f: sizes.append(len(f)) or model(f))
    with pytest.raises(PairingError, match="X needs .* forward model has none.* Use method=ies"):
        require_derivatives(problem, "X", latent=False)
    assert sizes == [1]


def test_a_model_that_says_it_has_none_is_not_run():
    def model(fields):
        pytest.fail("It was run.")

    model.differentiable = False
    assert "has none" in why_no_derivatives(with_model(model), latent=False)


def test_derivatives_in_the_parameters_alone_are_not_enough():
    def model(fields, parameters):
        return fields.detach().flatten(1) * parameters["a"][:, None]

    model.uncertain, problem = {"a": (1.0, 2.0)}, with_model(model)
    problem.prior.grid = geoinv.Grid(1, 1)
    assert "has none" in why_no_derivatives(problem, latent=True)


def test_the_prior_is_examined_only_when_its_latent_is_to_move():
    problem = with_model(lambda f: f.flatten(1))
    problem.prior.decode = lambda latent, keys: (latent > 0).double()[:, None, None]
    assert why_no_derivatives(problem, latent=False) is None
    assert "decode of the prior WhiteNoise" in why_no_derivatives(problem, latent=True)


def test_the_gradient_with_correlated_errors(device):
    problem, mean, covariance = linear_problem(4, 7, correlated=True, device=device)
    evaluator, keys = Evaluator(problem), KEYS.to(device)
    latent = geoinv.normal(keys, 4)
    whole = (likelihood_gradient(evaluator, latent, keys).gradient - latent).cpu()
    np.testing.assert_allclose(whole, (mean - latent.cpu().numpy()) @ np.linalg.inv(covariance))
    assert evaluator.tally["runs"] == len(keys)


@pytest.mark.parametrize(
    "root", [lambda f: f.flatten(1).sqrt(), lambda f: torch.linalg.cholesky(f[:, 0])[:, 0]]
)
def test_failed_members_leave_the_others_alone_and_trials_do_not_stop_the_run(root):
    latent, problem = torch.tensor([[4.0], [-1], [-2], [1], [-3], [-4]]).double(), with_model(root)
    evaluator = Evaluator(problem)
    slope = likelihood_gradient(evaluator, latent, KEYS, tentative=True)
    assert slope.gradient[:, 0].tolist() == pytest.approx([-37.5, 0, 0, -25, 0, 0])
    assert (slope.fit == -torch.inf).tolist() == (latent[:, 0] < 0).tolist()
    assert evaluator.tally == {"runs": 6, "failed": 0, "failures": []}
    with pytest.raises(geoinv.RunError, match="4 of 6"):
        likelihood_gradient(Evaluator(replace(problem, max_failed_share=0.6)), latent, KEYS)
