from dataclasses import replace

import numpy as np
import pytest
import torch
from support import WhiteNoise, linear_problem, members
from torch.utils._python_dispatch import TorchDispatchMode

import geoinv
from geoinv import ESMDA, GeoinvWarning, Observations, Problem, invert
from geoinv.inversion.ensemble.kalman_update import DistanceTaper, update


@pytest.mark.parametrize(
    ("options", "correlated"),
    [({}, False), ({}, True), ({"localisation": "none", "inflation_ratio": 2}, True)],
)
def test_linear_gaussian_posterior(options, correlated, device):
    count = 20_000
    problem, mean, covariance = linear_problem(5, 8, correlated=correlated, device=device)
    draws = members(invert(problem, ESMDA(count, 4, **options)))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    # The gain is estimated too, which about doubles the plain Monte Carlo error; allow 4 of that.
    assert np.abs(white.mean(1)).max() < 4 * 2 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(5)).max() < 4 * np.sqrt(2 * 2 / count)


@pytest.mark.parametrize(("members", "tapered"), [(30, False), (30, True), (8, False)])
def test_update_is_the_textbook_formula(members, tapered):
    rng = np.random.default_rng(0)
    x, y, noise = (torch.tensor(rng.normal(size=(members, n))) for n in (7, 5, 5))
    noise -= noise.mean(0)
    covariance = torch.tensor(0.5 ** np.abs(np.subtract.outer(range(5), range(5))) * 0.3)
    errors = Observations(np.arange(5), covariance=covariance.numpy()).error_model(x.device)
    taper = DistanceTaper(*(torch.tensor(rng.random((n, 3))) for n in (7, 5)), 1.5)
    joint = torch.cat([x, y], dim=1).T.cov()
    gain = joint[:7, 7:] @ torch.linalg.inv(joint[7:, 7:] + 3 * covariance)
    gain = gain * taper.block(slice(None)).T if tapered else gain
    expected = x + (errors.value + 3**0.5 * errors.colour(noise) - y) @ gain.T
    actual = update(
        x, errors.whiten(y - errors.value), noise, 3, errors, rank=30, adaptive=False,
        taper=taper if tapered else None,
    )  # fmt: skip
    torch.testing.assert_close(actual, expected)


def test_taper_has_gaspari_and_cohns_values():
    points = torch.tensor([0, 0.5, 1, 1.5, 2, 3])[:, None] * torch.tensor([0, 0, 1.0])
    values = DistanceTaper(points, torch.zeros(1, 3), 2).block(slice(None))[0]
    np.testing.assert_allclose(values, [1, 0.684896, 5 / 24, 0.016493, 0, 0], atol=1e-6)


def first_twenty(size=200):
    places = Observations(np.ones(20), 0.1, x=np.arange(20), y=0)
    return Problem(WhiteNoise(size), lambda fields: fields.flatten(1)[:, :20], places)


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
def test_localisation_keeps_the_spread_of_unobserved_parameters():
    def spread(**options):
        draws = members(invert(first_twenty(), ESMDA(40, 8, rank=39, **options)))
        assert abs(draws[:, :20].mean() - 1) < 0.3
        return draws[:, 30:].std(0, ddof=1).mean()

    assert spread(localisation="none") < 0.75
    assert spread(localisation="adaptive") > 0.9
    assert spread(localisation="distance", radius=5) == pytest.approx(1, abs=4 / np.sqrt(80 * 170))


def test_a_latent_that_outgrows_the_prior_is_announced():
    def rugged(fields):
        return (40 * fields.flatten(1)[:, :30]).sin()

    problem = Problem(WhiteNoise(200), rugged, Observations(np.full(30, 0.5), 1e-3))
    with pytest.warns(GeoinvWarning, match="times its prior width"):
        assert members(invert(problem, ESMDA(40, 60, guard=False))).std(0).mean() > 1.5


@pytest.mark.parametrize("scale", [0.05, 3])
def test_the_spread_is_a_share_of_the_priors_own(scale):
    class Scaled(WhiteNoise):
        def sample_latent(self, keys):
            return scale * super().sample_latent(keys)

    problem = Problem(Scaled(200), lambda fields: fields.flatten(1)[:, :1], Observations([0], 100))
    posterior = invert(problem, ESMDA(40, 2))
    assert posterior.scores["latent_spread"] == pytest.approx(1, abs=0.01)
    assert not posterior.summary["warnings"]


def test_collapse_is_announced():
    with pytest.warns(GeoinvWarning, match="collapsed"):
        posterior = invert(first_twenty(), ESMDA(10, 4, localisation="none", rank=9))
    assert "has collapsed" in posterior.summary["verdict"][1]


def test_failed_members_are_dropped_and_reported():
    problem, _, _ = linear_problem(4, 6)

    def fragile(fields):
        failed = (fields[:, 0, 0, 0] > 1.5).nonzero()[:, 0].tolist()
        return geoinv.Predictions(problem.forward(fields), dict.fromkeys(failed, "too big"))

    with pytest.warns(GeoinvWarning):
        posterior = invert(replace(problem, forward=fragile), ESMDA(100, 3))
    summary = posterior.summary
    assert 0 < summary["failed_runs"] == 100 - posterior.dataset.sizes["member"]
    assert {failure["reason"] for failure in summary["failures"]} == {"too big"}
    assert np.isfinite(posterior.dataset["predicted"]).all()
    with pytest.raises(geoinv.RunError, match="100 of 100 forward runs failed"):
        invert(replace(problem, forward=lambda f: problem.forward(f) / 0), ESMDA(100, 3))


@pytest.mark.parametrize("tapered", [False, True])
def test_no_array_is_parameters_by_observations(tapered):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    keys, count = geoinv.member_keys(0, 10), 40_000
    x, y = geoinv.normal(keys, count), geoinv.normal(keys + 1, 300)
    taper = DistanceTaper(x[:3].T, y[:3].T, 1.0) if tapered else None
    errors = Observations(np.zeros(300), 1).error_model(x.device)
    with Largest() as largest:
        update(x, y, y, 2, errors, rank=9, adaptive=True, taper=taper)
    assert x.numel() <= largest.size < count * 300 / 1.5
