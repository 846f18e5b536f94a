from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from support import ROCKS

import geoinv
from geoinv import CMM, CMMDS, Aquifer, Grid, invert
from geoinv.analysis.criteria import criteria
from geoinv.case.builders.monitoring import map_readings
from geoinv.forward.log_scale import LogScale

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")


def head_problem(prior, properties, truth, kept=None, wells=(), sides=(10, 9)):
    grid = prior.grid
    fixed = np.full(grid.shape, np.nan)
    fixed[..., 0], fixed[..., -1] = sides
    aquifer = Aquifer(grid, fixed_head=fixed, wells=wells)
    heads = geoinv.FlowSolver(aquifer).steady(properties(truth).conductivity)[0].cpu().numpy()
    data = map_readings(grid, heads if kept is None else np.where(kept, heads, np.nan), 1e-4)
    forward = geoinv.Heads(aquifer, properties, data, device=prior.device)
    return geoinv.Problem(prior, forward, data, truth=truth[0])


@pytest.mark.parametrize(("every", "allowed"), [(1, 0.01), (4, 0.05)])
def test_a_known_flux_in_one_dimension_gives_the_conductivity(device, every, allowed):
    prior = geoinv.Gaussian(Grid(81, 1), geoinv.Covariance(), mean=-3.0, device=device)
    truth = (-4 + 0.5 * torch.sin(torch.arange(81.0) / 9)).view(1, 1, 1, -1)
    problem = head_problem(
        prior, geoinv.ContinuousProperties(), truth, np.arange(81) % every == 0,
        [geoinv.Well(80.5, 0.5, -1e-5)], (10, np.nan),
    )  # fmt: skip
    field = invert(problem, CMM(floor=1e-6)).dataset["field"]
    np.testing.assert_allclose(field[..., 4:-4], truth[..., 4:-4], atol=allowed)


def test_the_criteria_of_a_small_field_counted_out():
    field = np.array([[[[1, 1, 0, 1], [0, 0, 0, 1], [1, 0, 0, 1]]]], float)
    truth = np.array([[[1, 1, 1, 1], [0, 0, 0, 0], [0, 0, 0, 0]]], float)
    expected = [6 / 12, 14 / 36, 14 / 144, 3, 3 / 7, 3 / 6, 3 / 6, -2 / 12, 4 / 12, 4 / 12]
    np.testing.assert_allclose(criteria(field, truth, 0.5, 1)[0], [expected, [0] * 10])


def test_the_log_scale_gives_each_facies_its_own_properties():
    rocks = geoinv.FaciesProperties(
        {0: geoinv.Rock([1e-2, 1e-2, 1e-3], 1e-5, 0.2), 4: geoinv.Rock(1e-6)}
    )
    logs, codes = (torch.tensor(v).view(1, 1, 1, 2) for v in ([-2.0, -6.0], [0, 4]))
    torch.testing.assert_close(LogScale(rocks)(logs), rocks(codes), rtol=1e-12, atol=0)


def test_the_hybrid_finds_channels_honours_boreholes_and_resumes(channels, tmp_path):
    image, hard = channels[:, ::2, ::2], {"x": [30.5], "y": [20.5], "value": [1]}
    prior = geoinv.DirectSampling(
        image, Grid(72, 48), hard_data=hard, pyramid_levels=1, proportions="free"
    )
    problem = head_problem(prior, ROCKS, prior.sample(geoinv.member_keys(5, 1)))
    method = CMMDS(iterations=2, members=8, boundary=True)
    result = invert(problem, method)
    before, after = (
        result.dataset[n].sel(domain="full", criterion="jaccard")
        for n in ("prior_criteria", "criteria")
    )
    assert after[-1].mean() - before.mean() > 3 * before.std() / 8**0.5
    assert (result.dataset["field"][:, 0, 20, 30] == 1).all()
    for budget in (1, 1, None):
        resumed = invert(problem, method, output=tmp_path, resume=True, max_forward_runs=budget)
    xr.testing.assert_identical(resumed.dataset, result.dataset)
    with pytest.raises(geoinv.InputError, match="forward=flow"):
        invert(replace(problem, forward=lambda fields: fields), CMM())


def test_the_hybrid_names_the_cure_for_uniform_images(channels):
    class NearlyUniform(geoinv.DirectSampling):
        def sample(self, keys):
            return super().sample(keys) * (len(keys) != 2)

    prior = NearlyUniform(channels[:, ::2, ::2], Grid(72, 48), proportions="free")
    problem = head_problem(prior, ROCKS, prior.sample(geoinv.member_keys(5, 1)))
    with pytest.raises(geoinv.RunError, match="have one conductivity.*Raise method.images"):
        invert(problem, CMMDS(members=4, images=2))
