import numpy as np
import pytest
from scipy import ndimage

from geoinv import InputError, training_image
from geoinv.priors.objects import BUILT_IN_IMAGES


@pytest.mark.parametrize("kind", BUILT_IN_IMAGES)
@pytest.mark.parametrize("shape", [(1, 500, 400), (8, 300, 200)])
def test_share_is_met_within_half_an_object(kind, shape):
    image = training_image(kind, shape, seed=2)
    assert image.shape == shape
    assert abs(image.mean() - 0.26) < 6 / shape[1]
    np.testing.assert_array_equal(image, training_image(kind, shape, seed=2))


def crossings(kind):
    """How often each column enters a body, with y wrapped."""
    image = training_image(kind, (1, 600, 600))[0].astype(int)
    return image, (image - np.roll(image, 1, axis=0) == 1).sum(0)


def test_disjoint_channels_never_meet_and_branching_ones_do():
    image, entries = crossings("disjoint_channels")
    assert np.ptp(entries) == 0
    assert 9.5 < image.sum() / entries.sum() < 11.5
    image, entries = crossings("branching_channels")
    assert np.ptp(entries) > 2
    assert ndimage.label(image)[1] < entries.mean() / 2


def test_an_impossible_share_is_named():
    with pytest.raises(InputError, match="jam"):
        training_image("disjoint_channels", (1, 60, 40), share=0.9)
