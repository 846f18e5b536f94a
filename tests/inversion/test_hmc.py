from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from scipy.stats import norm, truncnorm
from support import WhiteNoise, linear_problem, members

import geoinv
from geoinv import HMC, Observations, Problem, invert
from geoinv.core.exceptions import PairingError
from geoinv.inversion.gradients import likelihood_gradient
from geoinv.inversion.sampling.hamiltonian import Mass, integrate_trajectory
from geoinv.roles.problem import Evaluator

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
CHAINS = 64
WIDE = HMC(runs=400 * CHAINS, chains=CHAINS, warm_up=0.3, max_steps=8)


def assert_moments(values, mean, variance):
    """After the warm-up the chains are independent, so their scatter is the Monte Carlo error."""
    scores = (values.reshape(CHAINS, -1, np.size(mean)) - mean) / np.sqrt(variance)
    for found, expected in ((scores.mean(1), 0), ((scores**2).mean(1), 1)):
        error = found.std(0, ddof=1) / CHAINS**0.5
        assert (error < 0.06).all()
        assert (abs(found.mean(0) - expected) < 4.5 * error).all()


def flat(fields):
    return fields.flatten(1)


def test_a_narrow_correlated_gaussian_posterior(device):
    problem, mean, covariance = linear_problem(12, 6, correlated=True, noise=0.01, device=device)
    posterior = invert(problem, WIDE)
    variances, axes = np.linalg.eigh(covariance)
    assert variances[-1] / variances[0] > 1e4
    assert_moments(members(posterior) @ axes, mean @ axes, variances)
    scores = posterior.scores
    assert scores["rhat"] < 1.1 and scores["divergences"] == 0 and not posterior.summary["warnings"]
    assert posterior.summary["forward_runs"] <= WIDE.runs


def test_a_curved_posterior_against_quadrature():
    def bent(fields):
        return fields[:, 0, :, 0] + fields[:, 0, :, 1] ** 2 / 2

    points = torch.cartesian_prod(*[torch.linspace(-6, 6, 401).double()] * 2)
    density = norm.pdf(points).prod(1) * norm.pdf(1, bent(points[:, None, None])[:, 0], 0.3)
    mean = np.average(points, 0, density)
    posterior = invert(Problem(WhiteNoise(2), bent, Observations([1.0], 0.3)), WIDE)
    assert_moments(members(posterior), mean, np.average((points.numpy() - mean) ** 2, 0, density))


def test_a_gaussian_field_with_hard_data_and_an_uncertain_parameter():
    def shifted(fields, parameters):
        return fields[:, 0, 0, 2:] + parameters["a"].log()[:, None]

    shifted.uncertain = {"a": (1.0, np.exp(1.959964))}
    hard = {"x": [0.5], "y": [0.5], "value": [1.0]}
    prior = geoinv.SequentialGaussian(
        geoinv.Grid(4, 1), geoinv.Covariance("exponential", 1, 2), mean=0, hard_data=hard
    )
    posterior = invert(Problem(prior, shifted, Observations([2.0, 1.0], 0.3)), WIDE)
    joint = np.eye(5)
    joint[:4, :4] = np.exp(-abs(np.subtract.outer(range(4), range(4))) / 2)
    seen = np.array([[1, 0, 0, 0, 0], [0, 0, 1, 0, 1], [0, 0, 0, 1, 1]])
    gain = joint @ seen.T @ np.linalg.inv(seen @ joint @ seen.T + np.diag([0, 0.09, 0.09]))
    values = np.c_[members(posterior), np.log(posterior.dataset["parameters"])]
    assert (values[:, 0] == 1).all()
    mean, variance = gain @ [1, 2, 1], (joint - gain @ seen @ joint).diagonal()
    assert_moments(values[:, 1:], mean[1:], variance[1:])


def test_randomness_beyond_the_latent_is_sampled_too():
    prior = WhiteNoise(1)
    prior.decode = lambda z, keys: (z + geoinv.normal(keys, 2)[:, 1:])[:, None, None]
    posterior = invert(Problem(prior, flat, Observations([3.0], 1)), WIDE)
    assert_moments(members(posterior), 2, 2 / 3)
    assert_moments(posterior.dataset["latent_trace"].to_numpy(), 1, 2 / 3)


@pytest.mark.parametrize("wall", ["hard data", "failed runs"])
def test_walls_truncate_the_posterior(wall):
    problem = Problem(WhiteNoise(1), flat, Observations([0.0], 1))
    if wall == "hard data":
        problem.prior.decode_relaxed = lambda z: (z[:, None, None], (z[:, 0] < -1).long())
    else:
        problem = replace(problem, forward=lambda f: flat(f.masked_fill(f < -1, torch.nan)))
    posterior = invert(problem, replace(WIDE, max_steps=2))
    assert members(posterior).min() >= -1
    assert_moments(members(posterior), *truncnorm.stats(-(2**0.5), np.inf, scale=0.5**0.5))
    assert ("run that failed" in str(posterior.summary["warnings"])) == (wall == "failed runs")


def test_trajectories_are_reversible_and_of_second_order(monkeypatch):
    problem, keys = linear_problem(3, 3)[0], geoinv.member_keys(0, 8)
    evaluator = Evaluator(replace(problem, forward=lambda f: problem.forward(f).tanh()))
    mass, latent = Mass.from_rows(geoinv.normal(keys[:2], 3), 2), geoinv.normal(keys, 3)

    def slope(values, rows):
        return likelihood_gradient(evaluator, values, keys[rows])

    def flown(start, step, steps):
        return integrate_trajectory(
            slope, start, keys, mass, torch.full((8, 1), step).double(), steps
        )

    start = slope(latent, slice(None))._asdict() | {"latent": latent}
    coarse, fine = flown(start, 1 / 32, 16), flown(start, 1 / 64, 32)
    assert float(coarse.energy_error.norm() / fine.energy_error.norm()) == pytest.approx(
        4, rel=0.05
    )
    monkeypatch.setattr("geoinv.core.random.normal", lambda *_: -coarse.momentum)
    back = flown(coarse.end, 1 / 32, 16)
    assert (coarse.end["latent"] - latent).norm(dim=1).min() > 0.1
    np.testing.assert_allclose(back.end["latent"], latent, atol=1e-10)
    np.testing.assert_allclose(back.energy_error, -coarse.energy_error, atol=1e-10)


def test_a_cliff_gives_divergences():
    cliff = Problem(WhiteNoise(1), lambda f: flat(1e3 * (f > 1) + 0 * f), Observations([0.0], 1))
    posterior = invert(cliff, HMC(runs=2000, chains=16, acceptance=0.7, max_steps=4))
    assert posterior.scores["divergences"] > 0 and members(posterior).max() <= 1
    assert "trajectories diverged" in str(posterior.summary["warnings"])


def test_chains_in_separate_modes_are_not_called_converged():
    problem = Problem(WhiteNoise(1), lambda f: flat(f) ** 2, Observations([1.0], 0.01))
    posterior = invert(problem, HMC(runs=2000, chains=16, max_steps=4))
    assert posterior.scores["rhat"] > 5
    assert "have not converged" in str(posterior.summary["warnings"])


def test_resuming_gives_the_uninterrupted_result(tmp_path):
    problem, method = linear_problem(4, 3, noise=0.1)[0], HMC(runs=600, chains=4, warm_up=0.5)
    for runs in (20, 100, 280):  # Before, in and after the warm-up.
        part = invert(problem, method, output=tmp_path, resume=True, max_forward_runs=runs)
        assert not part.summary["finished"]
    rest = invert(problem, method, output=tmp_path, resume=True)
    xr.testing.assert_identical(rest.dataset, invert(problem, method).dataset)


def test_the_trace_is_thinned_to_fit_in_memory(monkeypatch):
    monkeypatch.setattr("geoinv.inversion.sampling.hmc_tuning.MOST_NUMBERS", 1000)
    posterior = invert(linear_problem(25, 3)[0], HMC(runs=600, chains=4, max_steps=2))
    assert posterior.dataset["latent_trace"].shape == (4, 10, 25)
    assert posterior.dataset["log_likelihood_trace"].dims == ("chain", "draw")


def test_a_model_without_derivatives_is_refused():
    problem = Problem(WhiteNoise(1), lambda f: flat(f).numpy(), Observations([0.0], 1))
    with pytest.raises(PairingError, match="HMC needs derivatives.* Use method=ies or method=smc"):
        invert(problem, HMC())
