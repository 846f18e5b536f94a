import warnings

import numpy as np
import pytest
import torch
import xarray as xr
from support import MarkovChain, WhiteNoise

import geoinv
from geoinv.analysis.evidence import evidence_verdict, rank_by_evidence
from geoinv.analysis.prior_check import beyond_the_prior
from geoinv.analysis.validation import borehole_folds


def test_evidence_is_compared_at_a_temperature_that_all_reached():
    def path(temperatures, slopes):
        evidence = ("stage", "repeat"), np.outer(temperatures, slopes)
        return xr.Dataset({"stage_temperature": ("stage", temperatures), "log_evidence": evidence})

    ranking = rank_by_evidence(
        {"early": path([0, 0.1], [-30, -30]), "late": path([0, 1], [-9, -11])}
    )
    assert [row["name"] for row in ranking] == ["late", "early"]
    assert ranking[0]["log_evidence"] == pytest.approx(-1 + np.log(np.cosh(0.1)))
    assert ranking[0]["probability"] == pytest.approx(1 / (1 + np.exp(-2) / np.cosh(0.1)))
    assert "uncertain" not in evidence_verdict(ranking)[0]
    ranking[1]["log_evidence_spread"] = 5
    assert "uncertain" in evidence_verdict(ranking)[0]


def test_leave_one_out_scores_match_the_markov_chain():
    log = np.array([0, 0, 0, 0, 1, 1, 1, 1])
    boreholes, scores = {"x": np.arange(8) + 0.5, "y": np.full(8, 0.5), "value": log}, []
    for stay in (0.85, 0.3):
        # The odds of the true facies are a factor for each neighbour.
        factors = np.where(np.diff(log) == 0, stay / (1 - stay), (1 - stay) / stay)
        miss = 1 / (1 + np.append(factors, 1) * np.append(1, factors))
        result = geoinv.cross_validate(MarkovChain(8, stay=stay), boreholes, folds=8, members=2000)
        error = np.sqrt((16 * miss**3 * (1 - miss) / 2000).sum()) / 8
        assert result["borehole_score"] == pytest.approx(2 * np.mean(miss**2), abs=4 * error)
        assert result["borehole_baseline"] == pytest.approx(2 * (4 / 7) ** 2)
        scores.append(result["borehole_score"])
    assert scores[0] < scores[1]


def test_a_borehole_is_held_out_whole():
    prior = MarkovChain(2)
    prior.grid = geoinv.Grid(4, 1, 3)
    x, z = np.meshgrid(np.arange(4) + 0.5, np.arange(3) + 0.5)
    logs = {"x": x.ravel(), "y": np.full(12, 0.5), "z": z.ravel(), "value": np.arange(12) % 2}
    fold = borehole_folds(prior, logs, 2, 0)[1]
    assert (fold == fold[0]).all() and sorted(fold[0, 0]) == [0, 0, 1, 1]
    with pytest.raises(geoinv.InputError, match="facies 2"):
        geoinv.cross_validate(prior, logs | {"value": np.arange(12) % 3})


@pytest.mark.parametrize("draw", ["normal", "lognormal", "uniform"])
@pytest.mark.parametrize("members", [16, 96])
def test_what_the_prior_can_produce_is_rarely_flagged(draw, members):
    values = getattr(np.random.default_rng(0), draw)(size=(members + 1, 2000))
    flags = [
        beyond_the_prior(torch.tensor(each[1:, None]), geoinv.Observations(each[:1], 1e-6))
        for each in values.T
    ]
    assert sum(map(bool, flags)) <= 4


def test_an_impossible_observation_is_flagged_before_the_first_step():
    calls = []

    def drawdown(fields):
        calls.append(len(fields))
        return -fields.flatten(1).exp()

    data = geoinv.Observations([-1.0, 2.0], 0.01, name=["A", "B"])
    with pytest.warns(geoinv.GeoinvWarning) as caught:
        posterior = geoinv.invert(
            geoinv.Problem(WhiteNoise(2), drawdown, data), geoinv.ESMDA(64, 2)
        )
    assert "cannot produce 1 of the 2 observations, at B" in str(caught[0].message)
    assert posterior.summary["warnings"][0] == str(caught[0].message)
    calls.clear()
    with warnings.catch_warnings(action="error"), pytest.raises(geoinv.GeoinvWarning):
        geoinv.invert(geoinv.Problem(WhiteNoise(2), drawdown, data), geoinv.ESMDA(64, 2))
    assert calls == [64]
