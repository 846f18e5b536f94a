import numpy as np
import pytest
import torch
from scipy.special import softmax
from support import WhiteNoise, linear_problem

import geoinv
from geoinv import DREAM, GeoinvWarning, Observations, Problem, invert
from geoinv.analysis.chains import effective_sample_size


def trace_of(problem, **options):
    posterior = invert(problem, DREAM(**{"chains": 96, "burn_in": 0.3} | options))
    return torch.tensor(posterior.dataset["latent_trace"].to_numpy()).double(), posterior


def assert_means(values, expected):
    """Within 4.5 Monte Carlo standard errors, which must themselves be small."""
    size = effective_sample_size(values)
    assert size.min() > 300
    error = values.flatten(0, 1).std(dim=0) / size.sqrt()
    assert ((values.mean((0, 1)) - expected).abs() / error).max() < 4.5


def assert_standard_normal(white):
    size = white.shape[2]
    products = (white[..., None] * white[..., None, :]).flatten(2)
    assert_means(white, 0)
    assert_means(products, torch.eye(size).flatten())
    # The radius is the sharpest test of a wrong prior ratio or Jacobian.
    assert_means(white.square().sum(2, keepdim=True), size)


@pytest.mark.parametrize("tries", [1, 3])
@pytest.mark.slow
def test_correlated_gaussian_in_twenty_dimensions(tries):
    problem, mean, covariance = linear_problem(20, 15, correlated=True)
    trace, posterior = trace_of(problem, iterations=2500 if tries == 1 else 1200, tries=tries)
    assert_standard_normal(
        (trace - torch.tensor(mean)) @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    )
    assert posterior.scores["rhat"] < 1.2
    assert posterior.summary["warnings"] == []


@pytest.mark.parametrize("options", [{}, {"snooker": 1}, {"snooker": 1, "tries": 2}])
def test_a_flat_likelihood_gives_the_prior(options):
    flat = Problem(WhiteNoise(6), lambda f: 0 * f[:, 0, 0, :1], Observations([0.0], 1))
    assert_standard_normal(trace_of(flat, iterations=600, **options)[0])


@pytest.mark.slow
def test_weights_of_two_modes():
    centres = torch.tensor([[-1.0] * 4, [1.2] * 4], dtype=torch.float64)

    def distance_to_nearest(fields):
        return torch.cdist(fields.flatten(1), centres).amin(1, keepdim=True)

    problem = Problem(WhiteNoise(4), distance_to_nearest, Observations([0.0], 0.2))
    trace, _ = trace_of(problem, iterations=2400)
    weights = softmax(-centres.square().sum(1).numpy() / (2 * (1 + 0.2**2)))
    assert_means((trace.sum(2, keepdim=True) > 0).double(), weights[1])


def test_each_iteration_is_one_batched_call(device):
    problem, _, _ = linear_problem(3, 3, device=device)
    sizes = []
    counted = Problem(
        problem.prior, lambda f: sizes.append(len(f)) or problem.forward(f), problem.observations
    )
    with pytest.warns(GeoinvWarning, match="not converged"):
        posterior = invert(counted, DREAM(chains=8, iterations=25, draws=1))
    assert sizes == [128] + [8] * 27
    assert posterior.summary["forward_runs"] == sum(sizes)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_stuck_chains_are_announced_and_arviz_agrees(tmp_path):
    arviz = pytest.importorskip("arviz")
    problem, _, _ = linear_problem(30, 30, noise=0.01)
    with pytest.warns(GeoinvWarning, match="have not converged: split R-hat"):
        invert(problem, DREAM(chains=4, iterations=200, burn_in=0.2), output=tmp_path)
    assert "have not converged" in (tmp_path / "report.html").read_text()
    posterior = geoinv.read_posterior(tmp_path)
    data = posterior.to_arviz()
    rhats = [arviz.rhat(group, method="split") for group in (data.posterior, data.sample_stats)]
    largest = max(float(values.max()) for rhat in rhats for values in rhat.values())
    assert largest == pytest.approx(posterior.scores["rhat"], rel=1e-3)


def test_direct_sampling_is_refused_with_the_pairings_that_work(channels):
    prior = geoinv.DirectSampling(channels, geoinv.Grid(16, 16), proportions="free")
    with pytest.raises(geoinv.InputError, match="prior=gan .* method=smc"):
        invert(Problem(prior, torch.sum, Observations([0.0], 1)), DREAM())
