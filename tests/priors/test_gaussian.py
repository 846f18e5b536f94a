from contextlib import nullcontext

import numpy as np
import pytest
import torch
from support import MarkovChain

import geoinv
from geoinv import Covariance, Gaussian, Grid, SequentialGaussian, member_keys
from geoinv.inversion.rml.sensitivity import pulled_back

GRID = Grid(7, 5, 2, dx=2, dy=3, dz=1)
MODEL = Covariance("matern", 2, [4, 2, 1], angles=30) + Covariance("spherical", 0.5, 6, nugget=0.1)
HARD = {"x": [3, 9, 11], "y": [4.5, 7.5, 13.5], "z": [0.5, 1.5, 0.5], "value": [3.0, -1.0, 0.5]}
CELLS = GRID.cells(HARD["x"], HARD["y"], HARD["z"], "abc")


def exact_conditional():
    places = torch.cartesian_prod(*map(torch.tensor, GRID.coordinates().values())).flip(1)
    joint = MODEL.between(places, places).numpy()
    gain = np.linalg.solve(joint[CELLS][:, CELLS], joint[CELLS])
    return 1 + (np.array(HARD["value"]) - 1) @ gain, joint - joint[:, CELLS] @ gain


@pytest.mark.parametrize(
    ("kind", "options"), [(Gaussian, {}), (SequentialGaussian, {"neighbours": 70})]
)
def test_conditional_fields_have_the_exact_mean_and_covariance(gpu, kind, options):
    count, (mean, covariance) = 3000, exact_conditional()
    prior = kind(GRID, MODEL, mean=1.0, hard_data=HARD, device=gpu, **options)
    fields = prior.sample(member_keys(0, count, gpu)).flatten(1).cpu().numpy()
    variance = covariance.diagonal().clip(0)
    assert (np.abs(fields.mean(0) - mean) <= 4.5 * np.sqrt(variance / count) + 1e-9).all()
    error = np.sqrt((np.outer(variance, variance) + covariance**2) / count)
    assert (np.abs(np.cov(fields.T) - covariance) <= 5 * error + 1e-9).all()
    # The decoder is linear, so its columns give the covariance with no sampling error.
    unit = torch.eye(prior.latent_size + 1, prior.latent_size, device=gpu)
    columns = prior.decode(unit, None).flatten(1).cpu().numpy()
    np.testing.assert_allclose(columns[-1], mean, atol=1e-3)
    columns = columns[:-1] - columns[-1]
    np.testing.assert_allclose(columns.T @ columns, covariance, atol=1e-3)


def test_a_short_neighbourhood_keeps_the_covariance_across_blocks_of_the_path():
    grid, model = Grid(24, 20), Covariance("exponential", 1, 4)
    columns = SequentialGaussian(grid, model).decode(torch.eye(480), None).flatten(1)
    places = torch.cartesian_prod(torch.arange(20.0), torch.arange(24.0)).double()
    assert (columns.T @ columns - model.between(places, places)).abs().max() < 0.02


def test_each_member_takes_its_own_points_as_if_they_were_hard_data():
    known, keys = torch.full((2, GRID.size), torch.nan), member_keys(0, 2)
    known[1, CELLS] = torch.tensor(HARD["value"])
    free = Gaussian(GRID, MODEL)
    fields = free.sample_given(keys, known.view(2, *GRID.shape))
    torch.testing.assert_close(fields[0], free.sample(keys[:1])[0])
    torch.testing.assert_close(fields[1], Gaussian(GRID, MODEL, hard_data=HARD).sample(keys[1:])[0])


def test_few_modes_keep_a_smooth_covariance_and_the_mask():
    prior = Gaussian(Grid(30, 1), Covariance("gaussian", 1, 6), modes=17, mask=[np.arange(30) > 0])
    columns = prior.decode(torch.eye(17), None).flatten(1)
    assert columns[:, 0].isnan().all()
    np.testing.assert_allclose(
        columns[:, 1] @ columns[:, 1:], np.exp(-((np.arange(29) / 6) ** 2)), atol=0.01
    )


def with_modes():
    return Gaussian(Grid(20, 20), Covariance("exponential", 1, 4), modes=40, device="cpu")


def test_modes_are_the_strongest_whatever_the_fft_rounds(monkeypatch):
    ours, keys = with_modes(), member_keys(0, 2)
    fields, spectrum = ours.sample(keys), ours._embedding.spectrum.flatten()
    torch.testing.assert_close(spectrum[ours._modes], spectrum.topk(40).values)

    def by_matrices(values, **options):
        for _ in range(3):
            size = values.shape[0]
            values = np.tensordot(values, np.fft.fft(np.eye(size)), (0, 0))
        return torch.tensor(values)

    with monkeypatch.context() as patch:
        patch.setattr(torch.fft, "fftn", by_matrices)
        theirs = with_modes()
    assert not torch.equal(theirs._embedding.spectrum, ours._embedding.spectrum)
    torch.testing.assert_close(theirs.sample(keys), fields)


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
@pytest.mark.parametrize("earlier", [False, True])
def test_a_run_resumes_with_the_modes_that_it_began_with(tmp_path, monkeypatch, earlier):
    def invert(prior, **options):
        data = geoinv.Observations([1.0, -1.0], 0.3)
        problem = geoinv.Problem(prior, lambda fields: fields[:, 0, 3, [2, 15]], data)
        return geoinv.invert(problem, geoinv.RML(members=4), **options).dataset["field"]

    with monkeypatch.context() as patch:
        if earlier:
            patch.setattr("geoinv.run.inversion.with_original_priors", nullcontext)
            patch.setattr(
                "geoinv.geostatistics.circulant.Embedding.strongest",
                lambda own, n: own.spectrum.flatten().argsort(descending=True, stable=True)[:n],
            )
        whole = invert(with_modes())
        invert(with_modes(), output=tmp_path, max_forward_runs=1)
    prior = with_modes()
    invert(prior, output=tmp_path, resume=True, max_forward_runs=1)
    np.testing.assert_allclose(invert(prior, output=tmp_path, resume=True), whole)
    assert np.allclose(invert(prior), whole) != earlier


def test_filled_facies_keep_their_statistics_under_block_moves():
    facies, count = MarkovChain(6), 2000
    fills = {
        c: Gaussian(facies.grid, Covariance(sill=1 + 3 * c, length=2), mean=20 * c) for c in (0, 1)
    }
    prior, keys = geoinv.FilledFacies(facies, fills), member_keys(0, count)
    state = prior.sample_state(keys)
    assert torch.equal(state["field"], prior.sample(keys))
    low, high = (torch.tensor(end).expand(count, 3) for end in ([0, 0, 1], [1, 1, 4]))
    moved = prior.resimulate(state, member_keys(1, count), low, high)
    assert (moved["field"] != state["field"])[..., 2].all()
    for code in (0, 1):
        values, std = moved["field"][..., 2][moved["unfilled"][..., 2] == code], 1 + code
        assert values.mean() == pytest.approx(20 * code, abs=4 * std / len(values) ** 0.5)
        assert values.std() == pytest.approx(std, abs=4 * std / (2 * len(values)) ** 0.5)


def test_derivatives_by_the_latent_are_autograds():
    prior = Gaussian(GRID, MODEL, mask=np.arange(GRID.size).reshape(GRID.shape) > 3)
    keys = member_keys(0, 2)
    latent = prior.sample_latent(keys).double().requires_grad_()
    by_cells = geoinv.normal(member_keys(1, 2), 3 * GRID.size).view(2, -1, 3).to(latent)
    expected = pulled_back(prior.decode(latent, keys), latent, by_cells)
    torch.testing.assert_close(prior.pull_back(latent, by_cells), expected)
    assert Gaussian(GRID, MODEL, hard_data=HARD).pull_back(latent, by_cells) is None
