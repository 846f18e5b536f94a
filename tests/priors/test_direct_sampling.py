import numpy as np
import pytest
import torch
from scipy.spatial import KDTree
from support import DIRECT_SAMPLING_CASES as CASES
from support import smooth, three_facies

import geoinv
from geoinv import DirectSampling, Grid, InputError, member_keys
from geoinv.analysis import geology
from geoinv.priors.direct_sampling import pyramid


@pytest.mark.parametrize("case", CASES)
def test_kernel_and_pytorch_give_the_same_fields(case, gpu):
    image, grid, options = CASES[case]()
    options |= {"proportions": "free", "scan_fraction": 0.3}
    keys = member_keys(0, 3)
    expected = DirectSampling(image, grid, device="cpu", **options).sample_variables(keys)
    prior = DirectSampling(image, grid, device=gpu, backend="torch", **options)
    actual = prior.sample_variables(keys)
    torch.testing.assert_close(actual, expected, rtol=0, atol=0, equal_nan=True, check_device=False)


def test_latent_and_proportions_agree_between_implementations(channels):
    keys, results = member_keys(0, 2), []
    for backend in ("auto", "torch"):
        prior = DirectSampling(
            channels[:, :100, :100], Grid(12, 12), backend=backend, device="cpu", radius=4,
            scan_fraction=0.01, pyramid_levels=1,
        )  # fmt: skip
        results.append(prior.decode(prior.sample_latent(keys), keys))
    assert torch.equal(*results)


def test_a_member_depends_on_neither_batch_nor_threads(channels, request):
    prior, keys = DirectSampling(channels, Grid(48, 40), proportions="free"), member_keys(4, 9)
    together = prior.sample(keys)
    request.getfixturevalue("other_thread_count")
    assert torch.equal(prior.sample(keys[5:7]), together[5:7])
    assert not torch.equal(together[0], together[1])


def test_a_periodic_image_is_reproduced_exactly():
    stripes = np.tile(np.arange(60) % 3, (60, 1))
    point = {"x": [3.5], "y": [3.5], "value": [1]}
    prior = DirectSampling(
        stripes, Grid(7, 7), pyramid_levels=0, hard_data=point, proportions="free"
    )
    np.testing.assert_array_equal(
        prior.sample(member_keys(0, 4)).cpu(), np.tile((np.arange(7) + 1) % 3, (4, 1, 7, 1))
    )


@pytest.mark.parametrize("name", ["strebelle.sgems", "zahner_channels.png"])
def test_default_fields_look_like_the_image(reference, name):
    (image,) = (v.to_numpy() for v in geoinv.read_grid(reference / "images" / name).values())
    fields = DirectSampling(image, Grid(128, 128)).sample(member_keys(0, 48)).cpu().numpy()
    assert abs(fields.mean() - image.mean()) <= 0.03
    assert geology.isolated_share(fields) <= 0.001
    assert geology.label_bodies(fields).max((1, 2, 3)).mean() <= 10
    assert geology.best_agreement(fields[0, :, 32:96, 32:96], image) < 0.98


def test_hard_data_are_honoured_and_shape_their_surroundings(channels):
    y, x = np.random.default_rng(0).integers(1, 63, (2, 40))
    truth = channels[0, 100:164, 200:264]
    data = {"x": x + 0.5, "y": y + 0.5, "value": truth[y, x]}
    fields = DirectSampling(channels, Grid(64, 64), hard_data=data).sample(member_keys(0, 16))
    fields = fields[:, 0].cpu().numpy()
    assert (fields[:, y, x] == truth[y, x]).all()
    assert (fields[:, y, x + 1] == truth[y, x]).mean() > 0.95


def test_each_member_honours_its_own_known_cells(channels):
    known = torch.full((2, 1, 32, 32), torch.nan)
    known[:, 0, 10, 12] = torch.tensor([0.0, 1.0])
    prior = DirectSampling(channels, Grid(32, 32), proportions="free")
    fields = prior.sample_given(member_keys(0, 2), known).cpu()
    assert fields[:, 0, 10, 11:14].tolist() == [[0, 0, 0], [1, 1, 1]]


def test_continuous_values_come_from_the_image_and_data_are_exact():
    image = smooth((1, 64, 64)).astype(np.float32)
    data = {"x": [3.5], "y": [4.5], "value": [9.25]}
    fields = DirectSampling(image, Grid(32, 32), hard_data=data).sample(member_keys(0, 3))
    fields = fields.cpu().numpy()
    assert (fields[:, 0, 4, 3] == 9.25).all()
    assert np.isin(fields, image).sum() == fields.size - 3


def test_the_joints_between_blocks_stay_connected():
    centres = np.random.default_rng(1).uniform(-20, 260, (110, 2))
    nearest, second = KDTree(centres).query(np.indices((240, 240)).reshape(2, -1).T, 2)[0].T
    image = np.tanh((second - nearest) / 6).reshape(1, 240, 240)

    def pieces(fields):
        return geology.label_bodies(fields <= np.quantile(image, 0.2)).max((1, 2, 3))

    ours, frayed = (
        pieces(DirectSampling(image, Grid(96, 96), **own).sample(member_keys(0, 24)).cpu().numpy())
        for own in ({}, {"coherence": 0})
    )
    most = np.quantile(pieces(geology.windows(image, (1, 96, 96), 200)), 0.95)
    assert ours.mean() <= most < frayed.mean()


def test_masked_cells_are_nan_and_no_data_in_the_image_is_never_copied(channels):
    image, mask = channels.astype(float), np.tri(40, dtype=bool)
    image[:, 100:300, 100:300] = np.nan
    fields = DirectSampling(image, Grid(40, 40), mask=mask).sample(member_keys(0, 4))[:, 0]
    assert (fields.isnan().cpu().numpy() == ~mask).all()


def test_an_auxiliary_trend_places_the_facies():
    trend = np.tile(np.linspace(0, 1, 96), (96, 1))
    facies = smooth((96, 96)) + 0.6 * (trend - 0.5) > 0
    prior = DirectSampling(
        {"facies": facies, "trend": trend}, Grid(48, 48), auxiliary={"trend": trend[:48, ::2]}
    )
    fields = prior.sample(member_keys(0, 8))
    assert fields[..., -8:].mean() > 0.85
    assert fields[..., :8].mean() < 0.15


def test_two_variables_keep_their_relation():
    values = smooth((80, 80))
    prior = DirectSampling({"facies": values > 0, "value": values}, Grid(32, 32))
    fields = prior.sample_variables(member_keys(0, 2))
    assert torch.equal(fields["facies"] > 0, fields["value"] > 0)


@pytest.mark.parametrize("levels", [0, 1])
def test_proportions_reach_their_target(levels):
    target = {2: 0.2, 7: 0.55, 40: 0.25}
    prior = DirectSampling(
        three_facies((1, 128, 128)), Grid(40, 40), proportions=target, pyramid_levels=levels,
        scan_fraction=0.04, neighbours=16,
    )  # fmt: skip
    fields = prior.sample(member_keys(0, 64))
    for code, share in target.items():
        shares = (fields == code).double().mean((1, 2, 3))
        # The pilot stops within 0.01, and has a sampling error of its own.
        assert abs(shares.mean() - share) < 0.01 + 4 * shares.std() * (2 / 64) ** 0.5


def test_pyramid_values_steer_three_facies():
    image = three_facies((1, 128, 128))
    truth = torch.tensor(image[:, 40:88, 40:88])
    planes = torch.stack([truth == code for code in (2, 7, 40)])[None].float()
    prior = DirectSampling(image, Grid(48, 48), pyramid_levels=1, proportions="free")
    field = prior.sample_given_pyramid(member_keys(0, 1), pyramid.reduce(planes, (-2, -1)))
    assert (field.cpu() == truth).double().mean() > 0.9


def test_latent_is_near_standard_normal_and_decodes_steadily(channels):
    prior, keys = DirectSampling(channels, Grid(64, 64)), member_keys(0, 64)
    latent = prior.sample_latent(keys)
    assert abs(latent.mean()) < 0.2
    assert abs(latent.std() - 1) < 0.15
    fields = prior.decode(latent, keys)
    nudged = prior.decode(latent + 0.02 * geoinv.normal(keys, latent.shape[1]).to(latent), keys)
    assert (fields != nudged).double().mean() < 0.2 * (fields != fields.roll(1, 0)).double().mean()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"training_image": np.eye(8)}, "too small"),
        ({"training_image": np.ones((40, 40))}, "uniform"),
        ({"grid": Grid(32, 32, 4)}, "at least 3 cells along z"),
        ({"pyramid_levels": 5}, "too small for pyramid_levels=5"),
        ({"hard_data": {"x": [1], "y": [1], "value": [3]}}, "facies 3"),
        ({"hard_data": {"x": [1, 1.5], "y": [1, 1], "value": [0, 1]}}, "1, 2 lie in one cell"),
        ({"hard_data": {"x": [99], "y": [1], "value": [0]}}, "off the grid"),
        ({"proportions": {0: 0.5, 1: 0.2}}, "sum to 1"),
        ({"auxiliary": {"depth": 1.0}}, "depth"),
        ({"scan_fraction": 0}, "positive"),
    ],
)
def test_bad_input_is_named(channels, options, cause):
    with pytest.raises(InputError, match=cause):
        DirectSampling(**{"training_image": channels, "grid": Grid(32, 32)} | options)
