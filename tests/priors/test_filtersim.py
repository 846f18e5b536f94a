import numpy as np
import pytest
import torch
from scipy.spatial.distance import directed_hausdorff, pdist
from support import smooth, three_facies

import geoinv
from geoinv import Filtersim, Grid, member_keys
from geoinv.analysis.geology import isolated_share, variogram
from geoinv.priors.basins import basin

QUICK = {"classes": 40, "grids": 2}
CASES = {
    "facies": (three_facies((1, 60, 64)), Grid(31, 26), {"template": 7}),
    "continuous": (smooth((1, 60, 60)), Grid(25, 20), {"classifier": "cross", "template": 7}),
    "3-D": (three_facies((12, 20, 20)), Grid(13, 11, 6), {"template": 5}),
}


@pytest.mark.parametrize("case", CASES)
def test_fields_honour_data_resemble_the_image_and_ignore_the_batch(device, case):
    (image, grid, options), keys = CASES[case], member_keys(0, 12, device)
    values = image.flat[[0, 500, 1500]].astype(np.float32)
    hard = {"x": [2.5, 9.5, 10.5], "y": [3.5, 8.5, 8.5], "z": [0.5] * 3, "value": values}
    prior = Filtersim(image, grid, hard_data=hard, **QUICK, **options, device=device)
    fields, alone = prior.sample(keys).cpu().numpy(), prior.sample(keys[5:6]).cpu().numpy()
    np.testing.assert_array_equal(fields[5:6], alone)
    np.testing.assert_array_equal(fields[:, 0, [3, 8, 8], [2, 9, 10]], np.tile(values, (12, 1)))
    lags = np.array([1, 3])
    ratio = variogram(fields, 2, lags).mean(0) / variogram(image[None], 2, lags)[0]
    assert ((ratio > 0.5) & (ratio < 2.5)).all()
    assert abs(fields.mean() - image.mean()) < 0.2 * image.std()


@pytest.mark.parametrize(("template", "patch"), [(3, 1), (7, 1), (7, 5), (11, 5)])
def test_every_cell_is_visited_once_and_tiles_visited_together_never_touch(template, patch):
    options = {"template": template, "patch": patch, "classes": 2, "grids": 1, "device": "cpu"}
    paster = Filtersim(three_facies((1, 60, 64)), Grid(9, 9), **options)._pasters[0]
    for ny, nx in np.random.default_rng(template).integers(2, 90, (8, 2)).tolist():
        for path in paster._path(member_keys(0, 3), *paster.blocks((1, ny, nx))).unbind(1):
            assert all((pdist(visit, "chebyshev") >= template).all() for visit in path)
            y, x = (path.view(-1, 1, 3) + paster.offsets[paster._in_patch]).view(-1, 3).T[1:]
            cells = (y * nx + x)[(y >= 0) & (y < ny) & (x >= 0) & (x < nx)]
            assert sorted(cells.tolist()) == list(range(ny * nx))


def test_flat_layers_stay_at_their_height():
    image = np.broadcast_to((np.arange(12) // 3 % 2)[:, None, None], (12, 20, 20))
    fields = Filtersim(image, Grid(9, 9, 12), layering="elevation", template=5, **QUICK).sample(
        member_keys(0, 2)
    )
    assert (fields.numpy() == image[:, :9, :9]).mean() > 0.97


def test_cleaning_removes_noise_meets_proportions_and_keeps_hard_data(gpu):
    truth, rng = basin("basin", (14, 24, 24)), np.random.default_rng(0)
    noisy = np.where(rng.random(truth.shape) < 0.1, rng.integers(8, size=truth.shape), truth)[None]
    keep, shares = (
        rng.random(truth.shape) < 0.01,
        dict(enumerate(np.bincount(truth.ravel()) / truth.size)),
    )
    given = torch.tensor(noisy, device=gpu)
    cleaned = geoinv.clean_facies(given, shares, keep=keep).cpu().numpy()
    assert (cleaned[0, keep] == noisy[0, keep]).all()
    np.testing.assert_allclose(
        np.bincount(cleaned.astype(int).ravel()) / truth.size, [*shares.values()], atol=0.005
    )
    assert isolated_share(cleaned) < 0.2 * isolated_share(noisy)
    assert (cleaned != truth).mean() < (noisy != truth).mean()


def test_hausdorff_distances_match_scipy():
    fields, spacing = np.stack([smooth((3, 9, 8), k) > 0 for k in range(4)]).astype(int), (2, 3, 5)
    fields[:, 0, 0, :2] = 0, 1
    found = geoinv.hausdorff_distances(fields, spacing)
    for i, j in ((0, 1), (3, 2)):
        sets = [[np.argwhere(fields[k] == code) * spacing for k in (i, j)] for code in (0, 1)]
        expected = np.mean(
            [max(directed_hausdorff(a, b)[0], directed_hausdorff(b, a)[0]) for a, b in sets]
        )
        assert found[i, j] == pytest.approx(expected)


def test_one_model_is_chosen_from_each_family():
    rng = np.random.default_rng(0)
    responses = rng.normal(size=(5, 1, 4)) * 10 + rng.normal(size=(5, 30, 4))
    chosen = geoinv.select_models(geoinv.proxy_distances(responses.reshape(150, 4)), 5)
    assert sorted((chosen.models // 30).tolist()) == [0, 1, 2, 3, 4]
    np.testing.assert_allclose(
        pdist(chosen.scaled), pdist(responses.reshape(150, 4)) / 2, atol=1e-6
    )
