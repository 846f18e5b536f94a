import numpy as np
import pytest
import torch

from geoinv.inversion.sampling.weights import (
    effective_size,
    largest_power,
    systematic_resample,
    thin,
)


@pytest.mark.parametrize("seed", range(5))
def test_resampling_is_unbiased(seed):
    rng = np.random.default_rng(seed)
    weights = torch.tensor(rng.lognormal(0, 2, 30) * (rng.random(30) < 0.8))
    weights /= weights.sum()
    offsets = (torch.arange(400, dtype=torch.float64) + 0.5) / 400
    copies = (
        systematic_resample(weights.log().expand(400, -1), offsets[:, None])
        .flatten()
        .bincount(None, 30)
    )
    np.testing.assert_allclose(copies / 400, 30 * weights, atol=1 / 400)
    total = torch.zeros_like(weights)
    for offset in offsets.tolist():
        rows, shares = thin(weights, 8, offset)
        assert len(set(rows.tolist())) == 8
        total[rows] += shares / 400
    np.testing.assert_allclose(total, weights, atol=1 / 8 / 400)


def test_effective_size_and_the_power_that_gives_it():
    assert float(effective_size(torch.tensor([-1e6, -1e6, -torch.inf]).double())) == pytest.approx(
        2
    )
    assert largest_power(lambda power: power < 3e-9, 1e-30, 1) == pytest.approx(3e-9, rel=1e-6)
    assert largest_power(lambda power: True, 1e-30, 0.3) == 0.3
    assert largest_power(lambda power: False, 0.01, 1) == 0.01
