from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
import xarray as xr
from support import ROCKS, WhiteNoise, linear_problem, members, ring, three_facies

import geoinv
from geoinv import RML, Observations, Problem, invert
from geoinv.core import random
from geoinv.core.exceptions import PairingError
from geoinv.inversion.rml.bending import survey
from geoinv.inversion.rml.displacement import Displacements
from geoinv.inversion.rml.facies import BentFacies
from geoinv.inversion.rml.fit import perturbed
from geoinv.inversion.rml.search import choose_parents
from geoinv.roles.problem import Evaluator

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
SMALL = RML(members=16, stages=5, moves=3, steps=6)
GRID = geoinv.Grid(32, 24, dx=10, dy=10, dz=10)
PLACES = {"W": (165, 125), "A": (95, 135), "B": (235, 105), "C": (155, 185), "D": (175, 55)}
BOREHOLES = {"x": [165, 95, 255], "y": [125, 55, 195], "value": [1, 0, 1]}


@cache
def channels(masked=False):
    mask = np.tri(24, 32, 26) if masked else None
    image = geoinv.training_image(shape=(1, 200, 200), width=6)
    return geoinv.DirectSampling(
        image, GRID, hard_data=BOREHOLES, mask=mask, pyramid_levels=1, proportions="free",
        device="cpu",
    )  # fmt: skip


def synthetic(prior, aquifer, rocks, places, times=(np.nan,), std=0.01):
    rows = [(name, *place, time) for name, place in places.items() for time in times]
    name, *where, time = zip(*rows, strict=True)
    data = Observations([0.0] * len(rows), std, name=name, time=time, **dict(zip("xyz", where)))  # noqa: B905
    heads, truth = geoinv.Heads(aquifer, rocks, data, device="cpu"), prior.sample(keys(1, 77))
    data.value = heads(truth).values[0].numpy() + np.random.default_rng(0).normal(0, std, len(rows))
    return Problem(prior, heads, data, truth=truth[0])


def keys(count, seed=0):
    return geoinv.member_keys(seed, count)


def pumping_test(prior, rocks=ROCKS, active=None, **options):
    fixed = ring((24, 32)) if active is None else np.where(active, ring((24, 32)), np.nan)
    wells = [geoinv.Well(165, 125, -0.02)]
    aquifer = geoinv.Aquifer(GRID, active=active, fixed_head=fixed, wells=wells)
    return synthetic(prior, aquifer, rocks, PLACES, (300, 900, 2700, 8100), **options)


def rerun(problem, posterior):
    """The median misfit of the stored members, by a fresh run."""
    data = posterior.dataset
    names = getattr(problem.forward, "uncertain", {})
    given = {
        name: torch.tensor(data["parameters"].sel(parameter=name).to_numpy()) for name in names
    }
    predicted = problem.forward(data["field"].to_numpy(), given).values.numpy()
    np.testing.assert_allclose(predicted, data["predicted"], atol=1e-5)
    misses = (predicted - problem.observations.value) / problem.observations.std
    return np.median(np.sqrt((misses**2).mean(1)))


@pytest.mark.parametrize("size, count, noise", [(12, 5, 0.7), (6, 40, 0.01)])
def test_each_member_solves_its_own_linear_problem_exactly(size, count, noise, device):
    problem, mean, covariance = linear_problem(
        size, count, correlated=True, noise=noise, device=device
    )
    found = members(invert(problem, RML(members=2000)))
    own, errors = geoinv.member_keys(0, 2000, device), problem.observations.error_model(device)
    units = torch.eye(size, dtype=torch.float64, device=device)[:, None, None]
    pull = errors.whiten(perturbed(errors, own)) @ errors.whiten(problem.forward(units)).T
    exact = (problem.prior.sample_latent(own) + pull).cpu().numpy() @ covariance
    np.testing.assert_allclose(found, exact, atol=1e-6)
    scores = np.linalg.solve(np.linalg.cholesky(covariance), (found - mean).T)
    assert abs(scores.mean(1)).max() < 4.5 / 2000**0.5
    assert abs(np.cov(scores) - np.eye(size)).max() < 4.5 * (2 / 2000) ** 0.5


def test_a_gaussian_field_fits_alike_by_reciprocity_and_by_autograd():
    points = {"x": [165], "y": [125], "value": [-2.5]}
    covariance = geoinv.Covariance("exponential", 0.3, 80)
    prior = geoinv.Gaussian(GRID, covariance, mean=-3, hard_data=points, device="cpu")
    problem = pumping_test(prior, geoinv.ContinuousProperties(specific_storage=1e-4), std=0.003)
    wrapped = replace(problem, forward=lambda fields: problem.forward(fields).values)
    first, second = (invert(each, RML(members=4)) for each in (problem, wrapped))
    assert rerun(problem, first) < 1.5 < 5 < first.scores["prior_misfit"]
    np.testing.assert_allclose(first.dataset["field"][:, 0, 12, 16], -2.5, atol=1e-4)
    change = members(first) - first.dataset["prior_field"].to_numpy().reshape(4, -1)
    assert (members(first) - members(second)).std() < 0.05 * change.std()


def test_facies_reach_the_noise_as_whole_codes_and_keep_their_boreholes():
    active = np.tri(24, 32, 26) > 0
    problem = pumping_test(channels(masked=True), active=active, std=0.005)
    posterior = invert(problem, SMALL)
    fields, scores = posterior.dataset["field"].to_numpy()[:, 0], posterior.scores
    assert np.isin(fields[:, active], (0, 1)).all() and np.isnan(fields[:, ~active]).all()
    assert (fields[:, [12, 5, 19], [16, 9, 25]] == BOREHOLES["value"]).all()
    assert rerun(problem, posterior) < 1.5 < 5 < scores["prior_misfit"]
    assert len(np.unique(fields[:, active], axis=0)) >= 12
    assert scores["facies_brier"] < scores["prior_facies_brier"]


def three_facies_in_3d():
    grid, rock = geoinv.Grid(14, 12, 4, dx=10, dy=10, dz=3), geoinv.Rock
    prior = geoinv.DirectSampling(
        three_facies((8, 32, 32)), grid, radius=(4, 4, 1), proportions="free", device="cpu"
    )
    rocks = geoinv.FaciesProperties(
        {
            2: rock(1e-5),
            7: rock((2e-3, 2e-3, 2e-4), uncertainty={"conductivity": 3}),
            40: rock(2e-4),
        }
    )
    aquifer = geoinv.Aquifer(
        grid,
        fixed_head=ring((12, 14), np.linspace(3, 0, 14)),
        wells=[geoinv.Well(75, 65, -2e-4, z=4)],
    )
    places = {
        f"P{k}": (25 + 30 * (k % 4), 35 + 25 * (k // 4), 1.5 + 3 * (k % 3)) for k in range(12)
    }
    return synthetic(prior, aquifer, rocks, places, std=0.02)


def filled():
    covariance = geoinv.Covariance("exponential", 0.05, 60)
    fills = {c: geoinv.Gaussian(GRID, covariance, mean=2 * c - 4, device="cpu") for c in (0, 1)}
    rocks = geoinv.ContinuousProperties(specific_storage=1e-4)
    return pumping_test(geoinv.FilledFacies(channels(), fills), rocks)


def test_three_facies_in_3d_with_an_uncertain_conductivity():
    problem = three_facies_in_3d()
    posterior = invert(problem, replace(SMALL, steps=12))
    assert set(np.unique(posterior.dataset["field"])) == {2, 7, 40}
    assert rerun(problem, posterior) < 1.5 < 5 < posterior.scores["prior_misfit"]
    assert posterior.dataset["parameters"].std() > 0


def test_filled_facies_keep_their_two_populations():
    problem = filled()
    posterior = invert(problem, replace(SMALL, members=8))
    assert rerun(problem, posterior) < 1.5 < 5 < posterior.scores["prior_misfit"]
    # Half-way between the fills' means is 4.5 of their standard deviations from each.
    assert (abs(members(posterior) + 3) < 0.15).mean() < 1e-3


@pytest.mark.parametrize("case", [three_facies_in_3d, filled])
def test_the_derivatives_of_bent_facies_match_finite_differences(case):
    evaluator = Evaluator(problem := case())
    prior = getattr(problem.prior, "unfilled", problem.prior)
    fields = prior.sample(keys(32))
    facies = BentFacies(evaluator, survey(fields, prior.facies), 2.0)
    own = {"field": fields[:4], "centre": facies.centres(keys(4))}
    offsets, direction = (random.normal(keys(4, seed), facies.size) for seed in (1, 2))
    inputs, cells, pull_back, _ = facies.linearisation(own, offsets)
    found = facies.model.sensitivity(inputs, cells, 1e-4)
    slopes = (found.whitened(pull_back(found.rows)) @ direction[..., None])[..., 0] @ found.basis.T
    up, down = (facies.inputs(own, offsets + step * direction) for step in (2e-3, -2e-3))
    expected = evaluator.errors.whiten(facies.model.predict(up) - facies.model.predict(down)) / 4e-3
    # Linear interpolation has kinks, and where three facies meet a cell may change its pair.
    assert ((slopes - expected).norm(dim=1) / expected.norm(dim=1)).median() < 0.05


def test_a_users_model_and_a_prior_that_can_only_be_sampled():
    class Lens:
        facies = (0, 1)

        def sample(self, keys):
            centre = 20 + 4 * geoinv.normal(keys, 1)
            return ((torch.arange(40) - centre).abs() < 6).float()[:, None, None]

    def moments(fields):
        weights = torch.stack([torch.ones(40), torch.arange(40.0) - 20]).double()
        return fields.flatten(1).double() @ weights.T

    # Cells 18 to 29 are the only lens of that length and moment.
    posterior = invert(Problem(Lens(), moments, Observations([12, 42], [0.1, 1.0])), SMALL)
    assert (np.median(members(posterior), 0) == (abs(np.arange(40) - 23.5) < 6)).all()
    assert not any("distorted" in warning for warning in posterior.summary["warnings"])
    swollen = invert(Problem(Lens(), moments, Observations([24, 0], [0.1, 1.0])), SMALL)
    assert any("distorted" in warning for warning in swollen.summary["warnings"])


def test_a_users_model_of_long_series_takes_few_backward_passes():
    aquifer = geoinv.Aquifer(GRID, fixed_head=ring((24, 32)), wells=[geoinv.Well(165, 125, -0.02)])
    places = {name: PLACES[name] for name in "WA"}
    problem, passes = (
        synthetic(channels(), aquifer, ROCKS, places, range(100, 8100, 100), 0.005),
        [],
    )

    class Drawdowns(geoinv.Heads):
        def __call__(self, fields):
            values = -super().__call__(fields).values
            if values.requires_grad:
                passes.append(0)
                values.register_hook(lambda _: passes.append(passes.pop() + 1))
            return values

    problem.observations.value *= -1
    own = Drawdowns(aquifer, ROCKS, problem.observations, device="cpu")
    posterior = invert(replace(problem, forward=own), replace(SMALL, members=32, stages=3))
    assert posterior.scores["misfit"] < 1.5 < 3 < posterior.scores["prior_misfit"]
    assert max(passes) < len(problem.observations) / 4


def test_weak_data_give_about_the_probabilities_of_rejection_sampling(rejection):
    problem, exact, _ = rejection
    posterior = invert(problem, RML(members=96, stages=5, moves=4))
    prior = posterior.dataset["prior_field"].to_numpy().reshape(-1, exact.shape[1]).mean(0)
    wanted = exact.mean(0)
    chance = (wanted * (1 - wanted)).mean() * (1 / posterior.scores["families"] + 1 / len(exact))
    assert np.mean((members(posterior).mean(0) - wanted) ** 2) < 3 * chance
    assert np.mean((prior - wanted) ** 2) > 3 * chance


@pytest.mark.parametrize("facies", [True, False])
def test_data_that_cannot_be_fitted_stop_it_early_and_are_named(facies):
    gaussian = geoinv.Gaussian(
        GRID, geoinv.Covariance("exponential", 0.3, 80), mean=-3, device="cpu"
    )
    problem = pumping_test(
        *((channels(),) if facies else (gaussian, geoinv.ContinuousProperties()))
    )
    problem.observations.value[np.array(problem.observations.name) == "C"] = 0.3  # A rise.
    method = RML(members=8, stages=40, moves=1, steps=40)
    posterior = invert(problem, method)
    assert len(posterior.summary["history"]) < 36
    if facies:
        assert posterior.scores["distinct_members"] <= posterior.scores["families"]
    assert any("stopped early" in w and "error: C by" in w for w in posterior.summary["warnings"])


def test_one_bad_series_among_many_good_ones_is_named():
    names = np.repeat(list("ABCDEFGHIJ"), 20)
    data = Observations(np.where(names == "D", np.tile([3.0, -3.0], 100), 0), 1.0, name=names)
    posterior = invert(Problem(WhiteNoise(1), lambda f: f.flatten(1).expand(-1, 200), data), RML())
    (warning,) = posterior.summary["warnings"][-1:]
    assert posterior.scores["misfit"] < 1 and "as a whole" in warning
    assert "error: D by 3.0. Check" in warning


def test_a_model_without_derivatives_is_refused_after_one_look():
    problem, calls = pumping_test(channels()), []

    def opaque(fields):
        calls.append(len(fields))
        return problem.forward(fields.detach()).values

    with pytest.raises(
        PairingError, match=r"RML needs derivatives.* Use method=esmda or method=smc"
    ):
        invert(replace(problem, forward=opaque), RML())
    assert calls == [1]


def test_a_run_resumed_at_every_step_ends_the_same(tmp_path):
    problem, method = pumping_test(channels()), RML(members=4, stages=2, moves=2, steps=2)
    whole, part = invert(problem, method), None
    for _ in whole.summary["history"]:
        part = invert(problem, method, output=tmp_path, resume=True, max_forward_runs=1)
        assert np.isin(part.dataset["field"], (0, 1)).all()
    xr.testing.assert_equal(part.dataset, whole.dataset)


@pytest.mark.parametrize("shape", [(40,), (48, 64), (12, 20, 24)])
def test_displacements_have_their_adjoint_and_spare_the_pins(shape):
    pins, axes = torch.tensor([[count // 3 for count in shape]]), len(shape)
    free, moves = (Displacements(shape, [n / 2 for n in shape], own) for own in (pins[:0], pins))
    coefficients = random.normal(keys(200), moves.size)
    moved = moves(coefficients)
    assert moved[(..., *pins[0])].std(0).max() < 0.6 < 1.2 < free(coefficients)[:, -1].std()
    slopes = random.normal(keys(3, 1), moved[0].numel()).view(3, axes, *shape).float()
    rows = random.normal(keys(3, 2), 2 * moved[0, 0].numel()).view(3, -1, 2)
    forward = ((slopes * moved[:3]).sum(1).flatten(1)[:, None].double() @ rows)[:, 0]
    backward = (coefficients[:3, None] @ moves.pull_back(rows, slopes).double())[:, 0]
    torch.testing.assert_close(backward, forward, rtol=1e-3, atol=1e-2)


def test_a_member_that_needs_far_more_bending_is_replaced_from_a_small_family():
    costs = torch.tensor([10.0, 10, 10, 10, 10, 10, 11, 12, 13, 14, 15, 16, 17, 18, 90, torch.inf])
    families = torch.tensor([0, 0, 0, 0, 0, 0, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15])
    chosen = choose_parents(costs, families).tolist()
    assert chosen[6:14] == list(range(6, 14)) and set(chosen[14:]) == {6, 7}
