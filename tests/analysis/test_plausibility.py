"""The checks of fitted values, on problems whose exact posteriors are known."""

import re

import numpy as np
import pytest
import torch
from support import WhiteNoise

import geoinv

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
GRID = geoinv.Grid(6, 5, dz=10)
STD_OF_LOG = np.log(1.2) / 1.96  # Of a number that is known within a factor of 1.2.


def log_recharge(fields, parameters):
    """RML asks for a model whose derivatives reach the fields too."""
    return parameters["recharge"].log()[:, None] + 1e-9 * fields.flatten(1)[:, :1]


log_recharge.uncertain = {"recharge": (1.0, 1.2)}


def gaussian(mean=0.0):
    return geoinv.Gaussian(GRID, geoinv.Covariance("exponential", 0.25, 0.3), mean=mean)


def warnings_about(words, result):
    return [warning for warning in result.summary["warnings"] if words in warning]


@pytest.mark.parametrize("method", [geoinv.RML(8), geoinv.ESMDA(32, 4), geoinv.IES(32)])
@pytest.mark.parametrize("deviations", [2, -6])
def test_a_number_far_from_its_prior_is_named_by_every_method(method, deviations):
    # The reading is so precise that the posterior lies at its value.
    data = geoinv.Observations([deviations * STD_OF_LOG], STD_OF_LOG / 1000)
    problem = geoinv.Problem(gaussian(), log_recharge, data)
    result = geoinv.invert(problem, method)
    named = re.findall(r"recharge is \S+ which is (\S+) standard", str(result.summary["warnings"]))
    assert list(map(float, named)) == pytest.approx([6] if deviations == -6 else [], abs=0.5)
    assert any("far outside" in text for text in result.summary["verdict"]) == bool(named)


@pytest.mark.parametrize(
    ("cells", "deviations", "words"),
    [(30, 3, "above the prior's on average"), (1, 8, "3.3% of its cells"), (1, 3, None)],
)
def test_a_field_is_far_from_its_prior_on_average_or_in_some_cells(cells, deviations, words):
    data = geoinv.Observations(np.full(cells, 0.5 * deviations), 0.001)
    problem = geoinv.Problem(gaussian(), lambda fields: fields.flatten(1)[:, :cells], data)
    named = warnings_about("far outside", geoinv.invert(problem, geoinv.RML(32)))
    assert [words in warning for warning in named] == ([True] if words else [])


@pytest.mark.parametrize(
    ("log_conductivity", "log_storage", "words"),
    [(-4, -4, None), (2, -4, "a conductivity of"), (-4, -0.3, "a storativity of")],
)
def test_impossible_properties_are_red_though_the_prior_asks_for_them(
    log_conductivity, log_storage, words
):
    def model(fields, parameters):
        return fields.flatten(1)[:, :1]

    model.grid = GRID
    model.properties = geoinv.ContinuousProperties(storage_field=gaussian(log_storage))
    model.uncertain = model.properties.uncertain
    data = geoinv.Observations([log_conductivity], 0.5)
    result = geoinv.invert(geoinv.Problem(gaussian(log_conductivity), model, data), geoinv.RML(16))
    named = warnings_about("No aquifer has", result)
    assert [words in warning for warning in named] == ([True] if words else [])
    assert ("poor" in result.summary["grades"]) == bool(words)


def verdict_on_misses(misses, **columns):
    """The graded findings on readings that every member misses by so many errors."""
    data = geoinv.Observations(misses, 1.0, **columns)
    problem = geoinv.Problem(WhiteNoise(4), lambda f: 1e-6 * f.flatten(1)[:, [0] * len(data)], data)
    summary = geoinv.invert(problem, geoinv.ESMDA(16, 1)).summary
    return dict(zip(summary["verdict"], summary["grades"], strict=True))


# One reading is missed by 2.4, 2.7 and 2.9 errors with chances of 1.6%, 0.69% and 0.37%. Either
# of two groups may be the one.
@pytest.mark.parametrize(("miss", "grade"), [(2.4, "good"), (2.7, "fair"), (2.9, "poor")])
def test_a_small_group_is_judged_by_the_chance_of_its_miss(miss, grade):
    findings = verdict_on_misses([0.5] * 9 + [miss], group=["heads"] * 9 + ["gauge"])
    (text,) = (text for text in findings if "by group" in text)
    assert findings[text] == grade and ("group gauge is" in text) == (grade != "good")


# Among 40 readings, one passes 3 errors with a chance of 10%, and 5 with one of 0.002%.
@pytest.mark.parametrize("miss", [3, 5])
def test_one_missed_well_does_not_hide_in_a_group_that_fits(miss):
    findings = verdict_on_misses([0.5] * 39 + [miss], name=[f"W{n}" for n in range(40)])
    named = [text for text, grade in findings.items() if grade != "good"]
    assert ["W39 by 5.0." in text for text in named] == ([True] if miss == 5 else [])


def test_the_error_of_the_spread_is_that_of_a_ratio_of_two_sample_deviations():
    data = geoinv.Observations([0.0], 1e6)
    problem = geoinv.Problem(WhiteNoise(25), lambda fields: torch.zeros(len(fields), 1), data)
    scores = geoinv.invert(problem, geoinv.ESMDA(400, 1)).scores
    # Each deviation, from 400 × 25 independent values, has a relative error of 1 / √20,000.
    assert scores["spread_kept_error"] == pytest.approx(0.01, rel=0.15)
