import numpy as np
import pytest
import torch
from scipy import ndimage

import geoinv
from geoinv.training.small_images import bent_crops, euler_numbers, has_no_handedness, topology_loss


@pytest.mark.parametrize("seed", range(4))
def test_the_euler_number_is_bodies_less_holes(seed):
    noise = np.random.default_rng(seed).normal(size=(40, 40))
    inside = np.pad(ndimage.gaussian_filter(noise, 1.2) > -0.1 + 0.07 * seed, 1)
    bodies, holes = ndimage.label(inside)[1], ndimage.label(~inside, np.ones((3, 3)))[1] - 1
    found = euler_numbers(torch.tensor(inside).float()[None, None])
    assert found.item() == pytest.approx(bodies - holes, abs=1e-6)


@pytest.mark.parametrize("axes", [2, 3])
def test_the_topology_loss_closes_a_gap_and_makes_no_pinhole(axes):
    whole = torch.full((1, 1, *[15] * axes), -0.8)
    whole[:, :, 5:10] = 0.4
    fake, gap, pit = whole.clone(), (0, 0, slice(5, 10), 3), (0, 0, 7, *[10] * (axes - 1))
    fake[gap], fake[pit] = -0.15, 0.05
    loss, excess = topology_loss(fake.requires_grad_(), whole, torch.zeros(1), refine=False)
    (slopes,) = torch.autograd.grad(loss, fake)
    assert excess.item() > 0
    assert slopes[gap].sum() < 0
    assert slopes[pit] < 0


def test_slanted_bodies_are_not_mirrored():
    level = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(260, 260)), (2, 6))
    slanted = ndimage.rotate(level, 30, reshape=False)
    images = [torch.tensor(own[40:-40, 40:-40] > 0).float()[None] for own in (level, slanted)]
    assert [has_no_handedness(own, 1, 1) for own in images] == [True, False]


def test_crops_are_the_images_own_unless_they_are_bent():
    image, key = torch.arange(1600.0).view(1, 40, 40), geoinv.member_keys(0, 1, "cpu")[0]
    plain = bent_crops(image, 16, 2, 20, key, [False] * 2, [False, True], smooth=False)
    assert (plain.diff(dim=-2) == 80).all()
    assert set(plain.diff(dim=-1).unique().tolist()) == {-2, 2}
    bent = bent_crops(image, 16, 1, 20, key, [True] * 2, [False] * 2, smooth=True)
    steps = bent.diff(dim=-2) / 40
    assert 0.01 < steps.std() < 0.3
    assert steps.min() > 0
