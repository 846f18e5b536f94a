import html
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.special import softmax
from support import chain_problem, probabilities

import geoinv
from geoinv import SMC, InputError

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")


def test_the_weighted_posterior_is_that_of_the_mixed_prior(tmp_path):
    names = ["<b>rough</b> $x$", "_smooth"]
    problems, exact, evidence = zip(*(chain_problem(stay=s) for s in (0.3, 0.8)), strict=True)
    method = SMC(runs=10**6, particles=1024, repeats=16, moves=2)
    weighted = geoinv.rank(dict(zip(names, problems, strict=True)), method, output=tmp_path)
    ranking = weighted.summary["ranking"]
    assert [row["name"] for row in ranking] == [names[k] for k in np.argsort(evidence)[::-1]]
    for row in ranking:
        miss = row["log_evidence"] - evidence[names.index(row["name"])]
        assert abs(miss) < 4 * row["log_evidence_spread"] / 16**0.5
        own = weighted.dataset["weight"][weighted.dataset["geology"] == row["name"]]
        assert float(own.sum()) == pytest.approx(row["probability"])
    assert abs(probabilities(weighted) - softmax(evidence) @ exact).max() < 4 * 0.5 / 1024**0.5
    xr.testing.assert_equal(geoinv.read_posterior(tmp_path).dataset, weighted.dataset)
    page = (tmp_path / "report.html").read_text()
    assert html.escape(names[0]) in page and names[0] not in page


def test_different_data_are_not_ranked():
    problem = chain_problem()[0]
    other = replace(problem, observations=geoinv.Observations([0.1, 0.3], 0.2))
    with pytest.raises(InputError, match="b has other observations"):
        geoinv.rank({"a": problem, "b": other})


@pytest.mark.parametrize("method", [SMC(particles=32, repeats=2, runs=400), geoinv.PoPEx(runs=512)])
def test_snapshots_leave_the_run_as_it_is(method):
    problem = replace(chain_problem(std=0.02)[0], truth=np.array([[1, 1, 1, 1, 0, 0, 0, 0]]))
    plain, watched = (geoinv.invert(problem, method, snapshots=count) for count in (0, 6))
    xr.testing.assert_identical(plain.dataset, watched.dataset)
    assert plain.summary["forward_runs"] == watched.summary["forward_runs"]
    curve = watched.summary["snapshots"]
    assert 2 <= len(curve) <= 6 and not plain.summary["snapshots"]
    assert (np.diff([point["forward_runs"] for point in curve]) > 0).all()
    assert {"crps", "facies_brier"} <= set(curve[0])
