"""Rotation, scale, zones, soft data and images from sections, measured on the fields."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from scipy import ndimage
from support import smooth

import geoinv
from geoinv import DirectSampling, Grid, InputError, member_keys
from geoinv.analysis import geology
from geoinv.runtime.first_release import first_release_priors

IMAGE = geoinv.training_image(shape=(1, 200, 200), width=4)


def fields_of(grid, count=8, image=IMAGE, **options):
    return DirectSampling(image, grid, **options).sample(member_keys(0, count)).cpu().numpy()


def direction(fields):
    """Of the bodies' length, in degrees anticlockwise from x, by the structure tensor."""
    dy, dx = np.gradient(ndimage.gaussian_filter(fields[:, 0], (0, 1, 1)), axis=(1, 2))
    return np.degrees(np.arctan2(-2 * (dx * dy).sum(), (dy**2 - dx**2).sum())) / 2


def edges(fields, axis):
    return np.mean(np.diff(fields, axis=axis) != 0)


def test_channels_follow_a_rotation_map_and_keep_their_hard_data():
    rotation = np.where(np.arange(80) < 40, 40, -25) * np.ones((48, 1))
    points = {"x": [10.5, 60.5], "y": [20.5, 5.5], "value": [1, 0]}
    fields = fields_of(Grid(80, 48), rotation=rotation, hard_data=points, proportions="free")
    assert direction(fields[..., :36]) == pytest.approx(40, abs=10)
    assert direction(fields[..., 44:]) == pytest.approx(-25, abs=10)
    assert (fields[:, 0, [20, 5], [10, 60]] == [1, 0]).all()


def test_an_angle_is_measured_in_metres_and_not_in_cells():
    fields = fields_of(Grid(32, 64, dx=2), rotation=45, image_cell=1, proportions="free")
    assert direction(fields.repeat(2, -1)) == pytest.approx(45, abs=10)


def test_twice_the_scale_halves_the_edges_as_do_cells_of_half_the_size():
    scaled = fields_of(Grid(64, 64), scale=2)
    np.testing.assert_array_equal(scaled, fields_of(Grid(64, 64, dx=5, dy=5), image_cell=10))
    assert edges(scaled, -2) == pytest.approx(edges(IMAGE, -2) / 2, rel=0.2)


def test_each_zone_has_the_facies_and_the_grain_of_its_own_image():
    zones = (np.arange(64) >= 32) * np.ones((48, 1))
    other = 2 * IMAGE.transpose(0, 2, 1)
    fields = fields_of(Grid(64, 48), zones=zones, zone_images={1: other})
    west, east = fields[..., :32], fields[..., 32:]
    assert (set(np.unique(west)), set(np.unique(east))) == ({0, 1}, {0, 2})
    assert edges(west, -2) > 1.5 * edges(west, -1)
    assert edges(east, -1) > 1.5 * edges(east, -2)


def test_the_mean_follows_a_probability_map():
    wanted = np.linspace(0.1, 0.6, 48)[:, None] * np.ones(48)
    fields = fields_of(Grid(48, 48), 48, probabilities={1: wanted})
    bands = (fields.mean((0, 1)) - wanted).reshape(4, -1).mean(1)
    assert np.abs(bands).max() < 0.07


@pytest.mark.slow
def test_layers_follow_a_vertical_proportion_curve():
    image = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(16, 40, 40)), (1, 2, 2))
    curve = {1: [[108, 0.2], [100, 0.7]]}
    fields = fields_of(Grid(12, 12, 8, z0=100), 24, image > 0, vertical_proportions=curve)
    wanted = np.interp(np.arange(8) + 0.5, [0, 8], [0.7, 0.2])
    shares = fields.mean((2, 3))
    assert (np.abs(shares.mean(0) - wanted) < 3.5 * shares.std(0) / len(shares) ** 0.5).all()
    assert np.polyfit(wanted, shares.mean(0), 1)[0] > 0.5


def test_both_implementations_follow_a_map_alike(gpu, monkeypatch):
    for name, value in (("_MAP_ROUNDS", 2), ("_PILOT_CELLS", 1)):
        monkeypatch.setattr(f"geoinv.priors.direct_sampling.proportions.{name}", value)
    monkeypatch.setattr("geoinv.priors.direct_sampling.proportions._MAP_WARNING", 1)
    options = {"image": IMAGE[:, :64, :64], "count": 2, "scan_fraction": 0.3}
    maps = {"probabilities": {1: np.tile(np.linspace(0.1, 0.8, 12), (10, 1))}}
    kernel = fields_of(Grid(12, 10), device="cpu", **options, **maps)
    tensors = fields_of(Grid(12, 10), device=gpu, backend="torch", **options, **maps)
    np.testing.assert_array_equal(tensors, kernel)
    assert not np.array_equal(kernel, fields_of(Grid(12, 10), proportions="free", **options))


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"zones": 1}, "give both or neither"),
        ({"zones": 1, "zone_images": {2: IMAGE}}, "No active cell is in zone 2"),
        ({"rotation": np.full((8, 8), np.nan)}, "rotation has no value in 64"),
        ({"scale": 0}, "within a factor"),
        ({"scale": {"w": 2}}, "axis of scale"),
        ({"probabilities": {1: 30}}, "not percentages"),
        ({"probabilities": {0: 0.3, 1: 0.3}}, "sum to 1"),
        ({"probabilities": {5: 0.3}}, "facies 5"),
        ({"vertical_proportions": {1: [[20, 0.3], [30, 0.5]]}}, "elevations, not depths"),
    ],
)
def test_bad_trends_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        DirectSampling(IMAGE, Grid(8, 8), **options)


def test_an_image_from_sections_has_their_shares_and_their_layering():
    noise = np.random.default_rng(0).normal(size=(2, 32, 64))
    xz, yz = (3 * (ndimage.gaussian_filter(own, (1.2, 4)) > 0.02) for own in noise)
    image = geoinv.image_from_sections(xz, yz, shape=(24, 32, 32))
    assert image.shape == (24, 32, 32)
    assert image.mean() == pytest.approx((xz.mean() + yz.mean()) / 2, abs=0.03)
    assert edges(image, 0) == pytest.approx(edges(xz, 0), rel=0.3)
    assert edges(image, 0) > 1.25 * max(edges(image, 1), edges(image, 2))
    with pytest.raises(InputError, match="vertical section"):
        geoinv.image_from_sections(xy=xz)


@pytest.mark.parametrize("prior", [DirectSampling, geoinv.Filtersim])
def test_continuous_fields_have_the_histogram_of_a_skewed_image(prior):
    image = np.exp(6 * smooth((1, 120, 120)))
    fields = prior(image, Grid(48, 48)).sample(member_keys(1, 32)).cpu().numpy()
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    found = [(fields <= value).mean() for value in np.quantile(image, shares)]
    # A field holds some 30 independent values, and the pilot has an error of its own.
    assert (np.abs(found - shares) < 4 * np.sqrt(shares * (1 - shares) / (30 * 32))).all()


def test_channels_in_three_dimensions_stay_whole():
    image = geoinv.training_image(shape=(24, 120, 160))
    fields = fields_of(Grid(48, 48, 12), 6, image)
    windows = geology.windows(image, (12, 48, 48), 48)
    ours, theirs = (geology.label_bodies(own).max((1, 2, 3)) for own in (fields, windows))
    assert ours.mean() <= np.quantile(theirs, 0.95)


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
def test_a_run_of_the_first_release_resumes_with_its_own_pyramid(tmp_path, monkeypatch):
    prior = DirectSampling(smooth((1, 70, 70)), Grid(20, 20))
    data = geoinv.Observations([0.1, -0.1], 0.05)
    problem = geoinv.Problem(prior, lambda fields: fields[:, 0, 3, [2, 15]], data)

    def invert(**options):
        found = geoinv.invert(problem, geoinv.ESMDA(6, 2), **options)
        return torch.tensor(found.dataset["field"].to_numpy())

    with monkeypatch.context() as patch, first_release_priors(True):
        patch.setattr("geoinv.run.inversion.with_original_priors", nullcontext)
        whole = invert()
        invert(output=tmp_path, max_forward_runs=1)
    assert torch.equal(invert(output=tmp_path, resume=True), whole)
    assert not torch.equal(invert(), whole)
