from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.stats import multivariate_normal
from support import WhiteNoise, chain_problem, linear_problem, members, probabilities

import geoinv
from geoinv import SMC, InputError, invert

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
REPEATS = 16
WIDE = SMC(runs=10**6, particles=1024, repeats=REPEATS)


def evidence_error(posterior):
    return posterior.scores["log_evidence_spread"] / REPEATS**0.5


def detached(problem):
    return replace(problem, forward=lambda fields: problem.forward(fields.detach()))


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("correlated", [False, True])
def test_linear_gaussian_evidence_and_moments(correlated, gradients, device):
    problem, mean, covariance = linear_problem(5, 8, correlated=correlated, device=device)
    problem = problem if gradients else detached(problem)
    operator = problem.forward(torch.eye(5, dtype=torch.float64, device=device)).cpu().numpy()
    lags = np.abs(np.subtract.outer(range(8), range(8)))
    marginal = operator.T @ operator + 0.7**2 * (0.7**lags if correlated else np.eye(8))
    exact = multivariate_normal(cov=marginal).logpdf(problem.observations.value)
    posterior = invert(problem, replace(WIDE, moves=10))
    assert posterior.scores["temperature"] == 1
    assert evidence_error(posterior) < 0.15
    assert abs(posterior.scores["log_evidence"] - exact) < 4 * evidence_error(posterior)
    by_repeat = members(posterior).reshape(WIDE.draws, REPEATS, -1, 5) - mean
    for values, expected in ((by_repeat, 0), (by_repeat**2, covariance.diagonal())):
        means = values.mean((0, 2))
        assert (abs(means.mean(0) - expected) < 4.5 * means.std(0, ddof=1) / REPEATS**0.5).all()


@pytest.mark.parametrize("gradients", [False, True])
def test_moves_learn_a_narrow_ridge(gradients):
    """Steps as short as the ridge is narrow would leave the particles as copies of a few."""
    problem = geoinv.Problem(WhiteNoise(2), lambda f: f.sum((2, 3)), geoinv.Observations([0], 1e-3))
    method = SMC(runs=10**6, particles=256, repeats=2, conditional_ess=0.5)
    posterior = invert(problem if gradients else detached(problem), method)
    before, after = (members(posterior) @ [1, -1] / 2**0.5).reshape(2, -1)
    assert np.mean((after - before) ** 2) > 0.1
    assert after.var() == pytest.approx(1, abs=4 * (2 / 128) ** 0.5)


@pytest.mark.parametrize("gradients", [False, True])
def test_learnt_moves_resume_and_keep_the_budget(gradients, tmp_path):
    inner, sizes = linear_problem(3, 3, noise=0.01)[0], []
    problem = replace(inner, forward=lambda f: sizes.append(len(f)) or inner.forward(f))
    problem = problem if gradients else detached(problem)
    method = SMC(runs=16 * 21, particles=16, repeats=2, moves=2)
    whole = invert(problem, method).dataset
    assert sum(sizes) <= method.runs
    assert not invert(problem, method, output=tmp_path, max_forward_runs=100).summary["finished"]
    xr.testing.assert_identical(
        invert(problem, method, output=tmp_path, resume=True).dataset, whole
    )


def test_block_moves_give_the_exact_posterior_of_a_markov_chain(device):
    problem, exact, evidence = chain_problem((2, 7, 40), cells=6, device=device)
    posterior = invert(problem, WIDE)
    error = np.sqrt(exact * (1 - exact) / WIDE.particles)
    assert (abs(probabilities(posterior, 40) - exact) < 4 * error).all()
    assert abs(posterior.scores["log_evidence"] - evidence) < 4 * evidence_error(posterior)


def test_direct_sampling_agrees_with_rejection_sampling(rejection):
    problem, accepted, evidence = rejection
    posterior, exact = invert(problem, replace(WIDE, particles=512, moves=3)), accepted.mean(0)
    variance = (exact * (1 - exact) + 1e-3) * (1 / len(accepted) + 1 / 512)
    # Neighbouring cells err together, so the mean square has about ten degrees of freedom.
    assert ((probabilities(posterior) - exact) ** 2 / variance).mean() < 3
    prior_share = posterior.dataset["prior_field"].mean("prior_member").to_numpy().ravel()
    assert ((prior_share - exact) ** 2 / variance).mean() > 30
    error = np.hypot(evidence_error(posterior), len(accepted) ** -0.5)
    assert abs(posterior.scores["log_evidence"] - evidence) < 4 * error


def test_a_short_budget_is_kept_and_gives_the_tempered_posterior():
    problem = geoinv.Problem(
        WhiteNoise(1), lambda f: f.flatten(1), geoinv.Observations([1.0], 1e-6)
    )
    posterior = invert(problem, SMC(runs=40_000, particles=1024, repeats=2))
    temperature = posterior.scores["temperature"]
    assert 0 < temperature < 1e-6
    assert posterior.summary["finished"] and posterior.summary["forward_runs"] <= 40_000
    assert f"ended at temperature {temperature:.2g}" in posterior.summary["warnings"][0]
    variance = 1 / (1 + temperature / 1e-12)
    assert members(posterior).var() / variance == pytest.approx(1, abs=4 * (2 / 1024) ** 0.5)


def test_failed_runs_count_as_impossible():
    def negative_fails(fields):
        return fields.flatten(1).masked_fill(fields.flatten(1) < 0, torch.nan) * 0

    data = geoinv.Observations([0.0], (2 * np.pi) ** -0.5)
    posterior = invert(
        geoinv.Problem(WhiteNoise(1), negative_fails, data, max_failed_share=1), WIDE
    )
    assert members(posterior).min() > 0
    assert posterior.scores["log_evidence"] == pytest.approx(np.log(0.5), abs=4 / 1024**0.5)


def test_the_result_does_not_depend_on_how_runs_are_batched(monkeypatch):
    problem, method = chain_problem()[0], SMC(particles=48, repeats=2)
    whole = invert(problem, method).dataset
    monkeypatch.setattr("geoinv.inversion.sampling.smc_moves._BATCH", 5)
    xr.testing.assert_identical(invert(problem, method).dataset, whole)


def test_a_generator_keeps_its_hard_data():
    grid, logs = geoinv.Grid(32, 32), {"x": [8.5, 24.5], "y": [8.5, 24.5], "value": [1, 0]}
    prior = geoinv.GAN(geoinv.read_generator("ellipses"), grid, hard_data=logs)
    problem = geoinv.Problem(prior, lambda f: f.mean((2, 3)), geoinv.Observations([0.5], 0.05))
    posterior = invert(problem, SMC(particles=16, repeats=2, runs=600))
    assert (posterior.dataset["field"][:, 0, 8, 8] == 1).all()
    assert (posterior.dataset["field"][:, 0, 24, 24] == 0).all()
    assert posterior.scores["crps"] < posterior.scores["prior_crps"]


def test_refusals():
    problem = linear_problem(2, 2)[0]
    problem.prior.independent_latent = False
    with pytest.raises(InputError, match="Use prior=ds or prior=gan"):
        invert(problem, SMC())
    with pytest.raises(InputError, match="multiple of repeats"):
        SMC(particles=100, repeats=12)
