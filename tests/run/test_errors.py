"""Estimated and heavy-tailed errors, on a linear problem whose posterior is known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from support import WhiteNoise

import geoinv
from geoinv import Errors, Observations, Problem
from geoinv.data.error_sizes import reading_noise
from geoinv.roles.jacobian import Jacobian
from geoinv.roles.model import DeclaredModel

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
WELLS, NOISE, SHARED = 60, 0.03, 0.05
TIMES = np.geomspace(10, 1e4, 48)


def campaign(every=1, seed=0, noise=NOISE, shared=SHARED, wild=0):
    """Three unknowns, and errors that drift in each well. `every` thins the same readings."""
    rng = np.random.default_rng(seed)
    slopes = rng.normal(size=(WELLS, 1, 3)) * (np.log(TIMES) / 9)[:, None]
    ticks = np.log(TIMES) + 2 * TIMES / TIMES[-1]
    drift = np.linalg.cholesky(np.exp(-abs(ticks[:, None] - ticks) / 4))
    errors = rng.normal(size=(2, WELLS, len(TIMES)))
    values = slopes @ [1.0, -0.5, 0.3] + noise * errors[0] + shared * errors[1] @ drift.T
    values[:wild, -1] += 30
    slopes, values = torch.tensor(slopes[:, ::-every].reshape(-1, 3).copy()), values[:, ::-every]
    names, times = np.meshgrid(np.arange(WELLS), TIMES[::-every], indexing="ij")
    data = Observations(values.ravel(), 0.1, name=names.ravel(), time=times.ravel())
    return Problem(WhiteNoise(3), WithJacobian(slopes), data)


def spread(posterior):
    return posterior.dataset["field"].std("member").to_numpy().ravel()


class WithJacobian(DeclaredModel):
    """Autograd would take a pass for each of the many readings."""

    def __init__(self, slopes):
        self.slopes = slopes

    def __call__(self, fields):
        return fields.flatten(1).double() @ self.slopes.T.to(fields.device)

    def has_jacobian(self, fields):
        return True

    def jacobian(self, fields, parameters, **options):
        rows = torch.eye(3).to(fields).expand(len(fields), 3, 3).clone()
        return Jacobian(geoinv.Predictions(self(fields)), rows, self.slopes.to(fields.device))


@pytest.mark.parametrize("derivatives", [True, False])
def test_the_noise_and_the_shared_error_are_recovered(derivatives):
    problem = replace(campaign(), errors=Errors(estimate=True))
    problem.forward.differentiable = derivatives
    posterior = geoinv.invert(problem, geoinv.ESMDA(members=32, assimilations=1))
    # About 200 independent drifts tell their size within 5%; the noise hides behind their steps.
    assert posterior.scores["model_error"] == pytest.approx(SHARED, rel=0.15)
    assert posterior.scores["noise"] == pytest.approx(NOISE, rel=0.3)
    assert "estimated from the data" in posterior.summary["verdict"][1]
    errors = (posterior.dataset["replicated"] - posterior.dataset["predicted"]).to_numpy()
    assert errors.std() == pytest.approx(np.hypot(NOISE, SHARED), rel=0.15)
    assert np.corrcoef(errors[:, 0::48].ravel(), errors[:, 1::48].ravel())[0, 1] > 0.5


def test_thinning_the_series_hardly_changes_the_spread_unless_errors_count_as_independent():
    def ratio(errors):
        dense, thin = (
            spread(geoinv.invert(replace(campaign(every), errors=errors), geoinv.RML(members=200)))
            for every in (1, 4)
        )
        return np.mean(thin / dense)

    # Each spread is known to 5%, so the mean of three ratios to 4%.
    assert ratio(Errors(estimate=True)) == pytest.approx(1, abs=0.15)
    assert ratio(Errors()) == pytest.approx(2, rel=0.15)


def test_an_estimate_is_kept_for_resuming(tmp_path, monkeypatch):
    problem, method = (
        replace(campaign(4), errors=Errors(True, 4)),
        geoinv.ESMDA(members=8, assimilations=3),
    )
    whole = geoinv.invert(problem, method)
    geoinv.invert(problem, method, output=tmp_path, max_forward_runs=1)
    with pytest.raises(geoinv.InputError, match="error model"):
        geoinv.invert(replace(problem, errors=Errors(True)), method, output=tmp_path, resume=True)
    monkeypatch.delattr("geoinv.run.errors.fit_errors")
    assert geoinv.invert(problem, method, output=tmp_path, resume=True).dataset.equals(
        whole.dataset
    )


def test_wild_readings_do_not_pull_a_gaussian_method():
    def miss(errors):
        problem = replace(campaign(8, noise=0.1, shared=0, wild=6), errors=errors)
        mean = geoinv.invert(problem, geoinv.RML(members=16)).dataset["field"].mean("member")
        return abs(mean.to_numpy().ravel() - [1.0, -0.5, 0.3]).max()

    assert miss(Errors(degrees_of_freedom=4)) < 0.04 and miss(Errors()) > 0.2


@pytest.mark.parametrize(
    "method", [geoinv.SMC(runs=20000, particles=480, repeats=6), geoinv.HMC(runs=16000, chains=32)]
)
def test_students_likelihood_gives_the_posterior_of_quadrature(method):
    values, grid = np.array([0.2, 0.5, 0.4, 6.0]), np.linspace(-6, 8, 4001)
    density = stats.norm.pdf(grid) * stats.t.pdf(values, 3, grid[:, None], 0.5).prod(1)
    mean, evidence = np.average(grid, weights=density), np.log(np.trapezoid(density, grid))
    std = np.average((grid - mean) ** 2, weights=density) ** 0.5
    problem = Problem(
        WhiteNoise(1), lambda f: f.flatten(1).expand(-1, 4), Observations(values, 0.5),
        errors=Errors(degrees_of_freedom=3),
    )  # fmt: skip
    posterior = geoinv.invert(problem, method)
    field = posterior.dataset["field"].squeeze().weighted(posterior.dataset["weight"])
    # At least 400 effective draws, and four standard errors.
    assert float(field.mean()) == pytest.approx(mean, abs=0.2 * std)
    assert float(field.std()) == pytest.approx(std, rel=0.15)
    assert posterior.scores.get("log_evidence", evidence) == pytest.approx(evidence, abs=0.25)
    errors = (posterior.dataset["replicated"] - posterior.dataset["predicted"]).to_numpy() / 0.5
    assert stats.kstest(errors.ravel(), stats.t(3).cdf).pvalue > 1e-3


def test_the_scatter_about_a_smooth_curve_is_the_noise():
    data = campaign(shared=0).observations
    assert reading_noise(data, data.value) == pytest.approx(NOISE, rel=0.1)
    twice = data.take(np.arange(len(data)).repeat(2))
    assert reading_noise(twice, twice.value) == reading_noise(data, data.value)
    assert reading_noise(Observations([1, 2], 1), np.array([1.0, 2.0])) is None


def test_what_cannot_be_estimated_is_refused():
    data = Observations([1, 2], 1, time=[1, 2], correlation_time=5)
    with pytest.raises(geoinv.InputError, match="correlation_time"):
        Problem(WhiteNoise(2), torch.flatten, data, errors=Errors(True))
    with pytest.raises(geoinv.InputError, match="table.thin"):
        long = Observations(np.ones(3000), 1, name="A", time=np.arange(3000))
        Problem(WhiteNoise(2), torch.flatten, long, errors=Errors(True))
