from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from scipy import stats
from support import linear_problem

import geoinv
from geoinv import ProKSI, ProxySearch, invert, search_metrics
from geoinv.inversion.proksi.proxy_search import zero_skew_power

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
RNG = np.random.default_rng(0)
CURVES = torch.tensor(RNG.normal(size=(300, 3)) @ RNG.normal(size=(3, 20)))
PROXY = torch.tanh(CURVES / 4) + torch.tensor(RNG.normal(0, 0.02, (300, 20)))


def searched(responses, misfits, device="cpu"):
    search = ProxySearch(responses, references=len(misfits), initial=15, device=device)
    for _ in range(21):
        models = search.ask()
        search.tell(models, misfits.to(device).gather(1, models))
    return search.state["order"].cpu()


def test_the_power_removes_the_skew():
    misfits = torch.tensor(RNG.gamma([[0.5], [2], [9]], size=(3, 80)))
    np.testing.assert_allclose(
        stats.skew(misfits ** zero_skew_power(misfits), axis=1), 0, atol=1e-4
    )


def test_the_metrics_of_a_short_search_counted_out():
    metrics = search_metrics(torch.tensor([[5.0, 1, 4, 2, 3]]), torch.tensor([[2, 3, 0, 1]]), top=2)
    assert metrics.best_rank.tolist() == [[4, 2, 2, 1]]
    assert metrics.top_found.tolist() == [[0, 1, 1, 2]]
    np.testing.assert_allclose(metrics.chance, [[0.4, 0.1, 0.3, 0]], rtol=1e-6)


def test_a_good_proxy_finds_the_best_and_a_shuffled_one_is_as_good_as_chance(gpu):
    misfits = torch.cdist(CURVES[:30], CURVES).square()
    order = searched(PROXY, misfits, gpu)
    assert torch.equal(searched(PROXY, misfits[3:4])[0], order[3])
    metrics = search_metrics(misfits, order, top=10)
    assert metrics.best_rank[:, -1].median() == 1
    assert metrics.chance[:, -1].median() < 1e-4
    blind = search_metrics(misfits, searched(PROXY[RNG.permutation(300)], misfits), top=10)
    chance = stats.hypergeom(300, 10, 35)
    assert abs(blind.top_found[:, -1].double().mean() - chance.mean()) < 4 * chance.std() / 30**0.5


def test_the_method_keeps_the_best_despite_failures_says_so_and_resumes(tmp_path):
    plain, method = linear_problem(3, 8)[0], ProKSI(150, 12, 20, batch=4, keep=5)

    def fragile(fields):
        return plain.forward(fields).masked_fill(fields.flatten(1)[:, :1] > 1.2, torch.nan)

    problem = replace(plain, forward=fragile, proxy=lambda fields: plain.forward(fields)[:, ::2])
    whole = invert(problem, method)
    every = fragile(problem.prior.sample(geoinv.member_keys(0, 150)))
    least = problem.observations.error_model("cpu").misfit(every).nan_to_num(9e9).min()
    assert whole.scores["best_misfit"] == pytest.approx(float(least))
    assert whole.dataset.attrs["kind"] == "best-fitting models"
    assert (whole.summary["forward_runs"], whole.summary["failed_runs"] > 0) == (32, True)
    invert(problem, method, output=tmp_path, max_forward_runs=14)
    resumed = invert(problem, method, output=tmp_path, resume=True)
    xr.testing.assert_identical(resumed.dataset, whole.dataset)
