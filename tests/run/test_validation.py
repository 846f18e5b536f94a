import copy
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from pairings import METHODS, problem
from support import WhiteNoise

import geoinv
from geoinv import Observations, Problem
from geoinv.data.hold_out import fitted_rows, folds_of

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")


def linear(truth, std=0.1, stated=0.1):
    """Three tests read in 40 wells, in shuffled rows."""
    rng = np.random.default_rng(0)
    slopes, rows = rng.normal(size=(120, len(truth))), rng.permutation(120)
    values = slopes @ truth + std * rng.normal(size=120)
    data = Observations(
        values, stated, name=[f"W{k % 40}" for k in rows], test=[f"T{k // 40}" for k in rows]
    )
    weights = torch.tensor(slopes.T)
    return Problem(
        WhiteNoise(len(truth)), lambda f: f.flatten(1).double() @ weights.to(f.device), data
    ), slopes


def test_a_name_is_a_test_before_it_is_a_well():
    data = Observations([0] * 4, 1, name=["a", "b", "a", "c"], test=["a", "a", "7", "7"])
    for given, held in (("a", [0, 1]), ("well:a", [0, 2]), (7, [2, 3]), (["b", "c"], [1, 3])):
        assert np.flatnonzero(~fitted_rows(data, given)).tolist() == held
    with pytest.raises(geoinv.InputError, match="The tests are a, 7. The wells are a, b, c"):
        fitted_rows(data, "d")
    with pytest.raises(geoinv.InputError, match="no observation to fit"):
        fitted_rows(data, ["a", "7"])
    assert list(folds_of(data, 12)) == ["a", "7"]
    one_test = Observations([0] * 4, 1, name=["a", "b", "a", "c"])
    assert {n: r.sum() for n, r in folds_of(one_test, 2).items()} == {"a, c": 3, "b": 1}


def test_held_out_rows_are_predicted_as_the_exact_posterior_of_the_others():
    case, slopes = linear(np.array([1.0, -1, 0.5, 2]))
    result = geoinv.invert(replace(case, hold_out="T1"), geoinv.RML(members=1000)).dataset
    data, fitted = case.observations, np.array(case.observations.test) != "T1"
    assert result["fitted"].values.tolist() == fitted.tolist()
    assert result["observed"].values.tolist() == data.value.tolist()
    covariance = np.linalg.inv(np.eye(4) + slopes[fitted].T @ slopes[fitted] / 0.01)
    mean = slopes @ covariance @ slopes[fitted].T @ data.value[fitted] / 0.01
    std = np.sqrt(np.diag(slopes @ covariance @ slopes.T) + 0.01)
    assert result["replicated"].dims == ("member", "observation")
    assert (abs(result["replicated"].mean("member") - mean) < 4.5 * std / 1000**0.5).all()
    np.testing.assert_allclose(result["replicated"].std("member"), std, rtol=4.5 / 2000**0.5)


@pytest.mark.parametrize("name", METHODS)
def test_no_method_sees_what_is_held_out(name):
    case = problem("`gaussian`" if name in ("dream", "hmc", "cmm") else "`ds`")
    held = np.arange(len(case.observations)) == 1
    wrong = copy.copy(case.observations)
    wrong.value = np.where(held, 50, wrong.value)
    first, second = (
        geoinv.invert(replace(case, observations=data, hold_out=held), METHODS[name]).dataset
        for data in (case.observations, wrong)
    )
    xr.testing.assert_equal(first[["field", "replicated"]], second[["field", "replicated"]])
    assert np.isfinite(first["predicted"]).all() and second["observed"][1] == 50


@pytest.mark.parametrize(
    ("truth", "stated", "words"),
    [
        ([1.0, -1, 0.5, 2], 0.1, ["predicts better than a uniform", "bands are honest"]),
        ([1.0, 1, 1, 1], 0.02, ["about as well as a uniform", "too narrow"]),
    ],
)
def test_the_verdict_says_what_the_geology_and_the_bands_are_worth(truth, stated, words):
    case, slopes = linear(np.array(truth), stated=stated)
    result = geoinv.validate(case, geoinv.RML(members=64))
    assert all(own in said for own, said in zip(words, result.summary["verdict"], strict=True))
    low, observed, high = (result.dataset[name] for name in ("low", "observed", "high"))
    assert result.dataset["covered"].equals((low < observed) & (observed < high))
    held, sums = result.dataset["fold"].to_numpy() == "T2", slopes.sum(1)
    level = sums[~held] @ case.observations.value[~held] / (sums[~held] @ sums[~held])
    np.testing.assert_allclose(result.dataset["uniform"][held], level * sums[held], atol=2e-3)


@pytest.mark.draws
@pytest.mark.slow
def test_a_built_in_model_is_compared_with_one_conductivity_and_one_storage(tmp_path):
    grid = geoinv.Grid(12, 12, dx=10, dy=10)
    aquifer = geoinv.Aquifer(grid, wells=[geoinv.Well(55, 55, -1e-3)])
    places = {
        "name": np.repeat(["A", "<b>", "C"], 4),
        "x": np.repeat([25, 75, 95], 4),
        "y": 55,
        "time": [60, 300, 900, 3000] * 3,
    }
    uniform = geoinv.Heads(
        aquifer,
        geoinv.ContinuousProperties(specific_storage=3e-4),
        Observations([0] * 12, 1, **places),
    )
    data = Observations(uniform(torch.full((1, 1, 12, 12), -2.7)).values[0].cpu(), 0.005, **places)
    rocks = geoinv.FaciesProperties({0: geoinv.Rock(1e-4, 1e-3), 1: geoinv.Rock(1e-2, 1e-4)})
    case = Problem(
        geoinv.GAN(geoinv.read_generator("ellipses"), grid),
        geoinv.Heads(aquifer, rocks, data),
        data,
    )
    result = geoinv.validate(case, geoinv.ESMDA(members=8, assimilations=1), output=tmp_path)
    assert (
        result.scores["uniform_rmse"] < 1e-3
        and "worse than a uniform" in result.summary["verdict"][0]
    )
    page = (tmp_path / "report.html").read_text()
    assert "runs/3/report.html" in page and "<b>" not in page
    assert xr.load_dataset(tmp_path / "validation.nc").equals(result.dataset)
