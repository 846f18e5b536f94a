from dataclasses import replace

import numpy as np
import pytest
import torch
from support import chain_problem, linear_problem, probabilities

import geoinv
from geoinv import InputError, PoPEx, invert
from geoinv.inversion.sampling.facies_store import FaciesBits
from geoinv.inversion.sampling.popex_guidance import log_prior

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")


@pytest.mark.parametrize(("facies", "cells"), [((0, 1), 8), ((2, 7, 40), 6)])
def test_weights_give_the_exact_posterior_of_a_markov_chain(facies, cells, device):
    problem, exact, _ = chain_problem(facies, cells, device=device)
    posterior = invert(problem, PoPEx(runs=6000, batch=512, members=6000))
    assert posterior.scores["tempering_factor"] == 1
    error = np.sqrt(exact * (1 - exact) / posterior.scores["effective_members"])
    assert error.max() < 0.03
    assert (abs(probabilities(posterior, facies[-1]) - exact) < 4 * error).all()
    misfits = [row["misfit"] for row in posterior.summary["history"]]
    assert misfits[-1] < 0.6 * misfits[0]


def test_direct_sampling_comes_near_rejection_sampling(rejection):
    problem, accepted, _ = rejection
    posterior = invert(problem, PoPEx(runs=4000, batch=256, members=2000))
    assert abs(probabilities(posterior) - accepted.mean(0)).mean() < 0.05


@pytest.mark.parametrize("weights", ["tempered", "corrected"])
def test_flattening_stops_at_the_wanted_effective_size(weights):
    problem = chain_problem()[0]
    ruler = 1.3 ** torch.arange(8.0, dtype=torch.float64)[:, None]
    data = geoinv.Observations([9.0], 1e-3)
    problem = replace(problem, forward=lambda f: f.flatten(1).double() @ ruler, observations=data)
    method = PoPEx(runs=512, members=512, weights=weights, effective_members=100)
    posterior = invert(problem, method)
    assert posterior.scores["effective_members"] == pytest.approx(100, rel=1e-4)
    assert "Too few models fit" in posterior.summary["warnings"][0]
    assert invert(problem, replace(method, weights="exact")).scores["effective_members"] < 90
    if weights == "tempered":
        limited = invert(problem, replace(method, max_tempering=2))
        assert limited.scores["tempering_factor"] == 2 < posterior.scores["tempering_factor"]


def test_points_that_always_agree_count_once():
    draws = (torch.arange(1000) < 200).to(torch.uint8)[:, None].expand(-1, 3)
    prior, places = torch.tensor([[0.8, 0.2]] * 3).double(), torch.eye(3).long()
    cells, ranks = torch.tensor([[2, -1, 0], [-1, -1, -1], [1, -1, -1]]), torch.ones(3, 3).byte()
    chances = log_prior(cells, ranks, prior, draws, places).exp()
    np.testing.assert_allclose(chances, [0.2, 1, 0.2], rtol=0.02)


@pytest.mark.parametrize(("count", "bits"), [(2, 1), (3, 2), (9, 4), (126, 7)])
def test_fields_survive_packing(count, bits):
    rng, codes = np.random.default_rng(count), tuple(range(-3, 2 * count - 3, 2))
    active = torch.tensor(rng.random((2, 5, 7)) < 0.8)
    fields = torch.tensor(rng.choice(codes, (4, 2, 5, 7))).float().masked_fill(~active, torch.nan)
    store = FaciesBits(codes, active)
    packed = store.pack(store.ranks(fields))
    assert packed.nbytes == 4 * bits * -(-int(active.sum()) // 8)
    np.testing.assert_array_equal(store.fields(store.unpack(packed)), fields)


def test_hard_data_and_masks_hold(channels):
    logs, mask = {"x": [3.5, 9.5], "y": [2.5, 9.5], "value": [1, 0]}, np.tri(12, 16, 10)
    prior = geoinv.DirectSampling(
        channels, geoinv.Grid(16, 12), hard_data=logs, mask=mask, proportions="free"
    )
    data = geoinv.Observations([0.6], 0.05)
    problem = geoinv.Problem(prior, lambda f: f.nanmean((2, 3)), data)
    fields = invert(problem, PoPEx(runs=256, prior_runs=32)).dataset["field"][:, 0]
    assert (fields[:, 2, 3] == 1).all() and (fields[:, 9, 9] == 0).all()
    assert (fields.isnull() == (mask == 0)).all()


def test_a_prior_without_facies_is_refused():
    with pytest.raises(InputError, match="needs a prior of facies"):
        invert(linear_problem(2, 2)[0], PoPEx())
