"""Values below a detection limit, against SciPy's distributions and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from support import WhiteNoise, chain_problem, members, probabilities

import geoinv
from geoinv import InputError, Observations, Problem, invert
from geoinv.analysis.prior_check import beyond_the_prior
from geoinv.report.charts import fit_figure

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
MATRIX = np.array([[1.0, 1.0, 0.0], [1.0, 0.0, 1.0]])
DATA = Observations([0.4, -0.3, 2.0], [0.5, 0.2, 0.1], below_limit=[False, True, True])
PROBLEM = Problem(WhiteNoise(2), lambda f: f.flatten(1) @ torch.tensor(MATRIX).to(f), DATA)
CPU = torch.device("cpu")


def log_likelihood(data, predicted):
    given = data.value, predicted, data.std
    return np.where(data.below_limit, norm.logcdf(*given), norm.logpdf(*given)).sum(-1)


def moments(points):
    return np.concatenate([points, points**2], axis=-1)


def quadrature():
    """The posterior's `moments`, and the log evidence."""
    axis = np.linspace(-6, 6, 601)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    joint = norm.logpdf(points).sum(1) + log_likelihood(DATA, points @ MATRIX)
    return softmax(joint) @ moments(points), logsumexp(joint) + 2 * np.log(axis[1] - axis[0])


def assert_exact(groups):
    """The groups `(group, draw, 2)` are independent, so their scatter is the Monte Carlo error."""
    means = moments(groups).mean(1)
    error = means.std(0, ddof=1) / len(means) ** 0.5
    assert error.max() < 0.04
    assert (abs(means.mean(0) - quadrature()[0]) < 4.5 * error).all()


@pytest.mark.parametrize("gradients", [False, True])
def test_smc_gives_the_posterior_and_the_evidence(gradients):
    detached = replace(PROBLEM, forward=lambda fields: PROBLEM.forward(fields.detach()))
    method = geoinv.SMC(runs=10**6, particles=4096, repeats=16, moves=5)
    posterior = invert(PROBLEM if gradients else detached, method)
    assert_exact(members(posterior).reshape(method.draws, 16, -1, 2)[-1])
    error = posterior.scores["log_evidence_spread"] / 16**0.5
    assert abs(posterior.scores["log_evidence"] - quadrature()[1]) < 4 * error < 0.3


@pytest.mark.parametrize(
    "method",
    [
        geoinv.HMC(runs=300 * 64, chains=64, warm_up=0.3, max_steps=8),
        geoinv.DREAM(chains=64, iterations=500, burn_in=0.3),
    ],
)
def test_chains_give_the_posterior(method):
    assert_exact(invert(PROBLEM, method).dataset["latent_trace"].to_numpy())


def test_popex_gives_the_posterior():
    data = Observations([0.9, 0.6], 0.2, below_limit=[False, True])
    problem = replace(chain_problem()[0], observations=data)
    fields, prior = problem.prior.fields, problem.prior.probability.numpy()
    weights = softmax(np.log(prior) + log_likelihood(data, problem.forward(fields).numpy()))
    exact = weights @ fields.numpy()
    posterior = invert(problem, geoinv.PoPEx(runs=4096, batch=512, members=4096))
    error = np.sqrt(exact * (1 - exact) / posterior.scores["effective_members"])
    assert error.max() < 0.03 and (abs(probabilities(posterior) - exact) < 4 * error).all()


def test_a_search_finds_the_greatest_likelihood():
    data = Observations([0.4, -0.3, 0.2], [0.5, 0.2, 0.1], below_limit=[False, True, True])
    space = geoinv.Space({"a": (-3, 3), "b": (-3, 3)})
    search = geoinv.Search(space, geoinv.LevenbergMarquardt(150), data, device="cpu")
    while not search.done:
        search.tell(search.ask(), search.ask().numpy() @ MATRIX)
    exact = minimize(lambda point: -log_likelihood(data, point @ MATRIX), [0, 0])
    assert list(search.best[0].values()) == pytest.approx(exact.x, abs=0.01)
    assert search.best[1] == pytest.approx(2 * (exact.fun + norm.logpdf(0, 0, 0.5)), abs=1e-3)


def test_likelihood_slope_and_curvature_hold_far_into_both_tails():
    errors = DATA.error_model(CPU)
    predicted = np.linspace(-30, 30, 601)[:, None] * np.ones(3)
    given, steps = torch.tensor(predicted), 1e-4 * np.eye(3)
    exact = log_likelihood(DATA, predicted)
    np.testing.assert_allclose(errors.log_fit(given) + errors.log_peak, exact, rtol=1e-9)
    up, down = (log_likelihood(DATA, predicted[:, None] + sign * steps) for sign in (1, -1))
    np.testing.assert_allclose(
        errors.log_likelihood_gradient(given), (up - down) / 2e-4, rtol=1e-5, atol=1e-5
    )
    curvature = (2 * exact[:, None] - up - down) / 1e-8
    np.testing.assert_allclose(
        errors.log_likelihood_gradient(given, torch.ones_like(given)) ** 2, curvature, atol=0.02
    )
    assert errors.log_fit(given * torch.nan).isneginf().all()


def test_limits_that_are_met_do_not_hide_a_missed_reading():
    errors = Observations(np.zeros(100), 1, below_limit=np.arange(100) > 0).error_model(CPU)
    predicted = torch.full((2, 100), -9.0).double()
    predicted[:, 0], predicted[1, 1] = 4, 50
    assert errors.misfit(predicted).tolist() == pytest.approx([4, 50 / 2**0.5], rel=0.01)


@pytest.mark.parametrize(("limit", "met"), [(50, True), (-50, False)])
def test_scores_and_the_prior_check_ask_only_for_predictions_below(limit, met):
    data = Observations([limit] * 3, 1, below_limit=True)
    posterior = invert(replace(PROBLEM, observations=data), geoinv.DREAM(chains=32, iterations=4))
    scores = posterior.scores
    assert scores["prior_coverage"] == met
    assert [scores["prior_crps"], scores["prior_misfit"]] == pytest.approx(
        [0 if met else 50] * 2, rel=0.1, abs=1e-9
    )
    doubt = beyond_the_prior(torch.tensor(posterior.dataset["prior_predicted"].to_numpy()), data)
    assert doubt is None if met else "is <-50" in doubt


@pytest.mark.parametrize("time", [np.nan, [1, 2, 3]])
def test_results_show_the_limits_and_resume_only_with_the_same(tmp_path, time):
    table = {"value": DATA.value, "std": DATA.std, "below_limit": DATA.below_limit, "time": time}
    data, method = Observations.from_table(table), geoinv.DREAM(chains=8, iterations=4)
    invert(replace(PROBLEM, observations=data), method, output=tmp_path)
    dataset = geoinv.read_posterior(tmp_path).dataset
    assert dataset["below_limit"].to_numpy().tolist() == [False, True, True]
    lines = {line.get_label(): line.get_ydata() for line in fit_figure(dataset, data).axes[0].lines}
    assert [*lines["observed"]] == [0.4] and [*lines["below this limit"]] == [-0.3, 2]
    readings = replace(PROBLEM, observations=Observations(DATA.value, DATA.std))
    with pytest.raises(InputError, match="set of observations"):
        invert(readings, method, output=tmp_path, resume=True)


class UsersMethod:
    start = step = progress = result = None


@pytest.mark.parametrize("method", [geoinv.ESMDA(), geoinv.RML(), geoinv.ProKSI(), UsersMethod()])
def test_other_methods_refuse_before_any_run(method):
    problem = replace(PROBLEM, forward=lambda fields: pytest.fail("it ran"))
    with pytest.raises(InputError, match=f"{type(method).__name__} cannot.*Observation 2.*smc"):
        invert(problem, method)


def test_a_limit_cannot_have_a_correlated_error():
    covariance = np.array([[1, 0.5, 0], [0.5, 1, 0], [0, 0, 4]])
    for errors in (
        {"covariance": covariance},
        {"std": 1, "time": [1, 2, 3], "correlation_time": 1},
    ):
        with pytest.raises(InputError, match="Observation 2 is a detection limit"):
            Observations([0, 0, 0], below_limit=[0, 1, 0], **errors)
    errors = Observations([0, 0, 0], covariance=covariance, below_limit=[0, 0, 1]).error_model(CPU)
    fit = errors.log_fit(torch.tensor([[1.0, 1.0, 3.0]]).double())
    assert float(fit) == pytest.approx(-2 / 3 + norm.logcdf(-1.5))
