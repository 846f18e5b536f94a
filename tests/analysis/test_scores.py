import numpy as np
import pytest
import torch
from scipy import signal, stats

from geoinv import InputError, brier, crps
from geoinv.analysis import geology
from geoinv.analysis.chains import effective_sample_size, split_rhat


@pytest.mark.parametrize("seed", range(3))
def test_weighted_crps_equals_the_energy_form(seed):
    rng = np.random.default_rng(seed)
    ensemble, observed = rng.normal(size=(15, 4)).round(1), rng.normal(size=4)
    weights = rng.dirichlet(np.ones(15))
    spread = np.einsum("i,j,ijk->k", weights, weights, np.abs(ensemble[:, None] - ensemble))
    expected = (weights @ np.abs(ensemble - observed) - spread / 2).mean()
    assert crps(ensemble, observed, 3 * weights) == pytest.approx(expected)


def test_crps_of_a_normal_distribution():
    ensemble = stats.norm.ppf((np.arange(5000) + 0.5) / 5000)[:, None]
    expected = 0.7 * (2 * stats.norm.cdf(0.7) - 1) + 2 * stats.norm.pdf(0.7) - np.pi**-0.5
    assert crps(ensemble, [0.7]) == pytest.approx(expected, abs=1e-5)


def test_brier_sums_over_categories_and_skips_masked_cells():
    ensemble = np.array([[0, 5, np.nan], [5, 5, np.nan]])
    assert brier(ensemble, [0, 9, 0], [3, 1]) == pytest.approx((2 * 0.25**2 + 2) / 2)
    with pytest.raises(InputError, match="weight"):
        brier(ensemble, [0, 9, 0], [1, -1])


def test_chain_diagnostics_of_an_autoregression():
    noise = np.random.default_rng(0).normal(size=(8, 20_000, 1))
    trace = torch.tensor(signal.lfilter([1], [1, -0.8], noise, axis=1))
    # Its relative error is about sqrt(2 × window / draws) = 0.025.
    assert float(effective_sample_size(trace)) == pytest.approx(160_000 * 0.2 / 1.8, rel=0.1)
    assert split_rhat(trace) < 1.01
    trace[:, 10_000:] += 3
    assert split_rhat(trace) > 1.2


def test_geological_statistics_of_stripes():
    fields = np.tile(np.array([1, 1, 0, 0])[:, None], (1, 1, 4, 9))
    lags, labels = np.array([2, 4]), geology.label_bodies(fields)
    assert geology.variogram(fields, 1, lags).tolist() == [[0.5, 0]]
    assert geology.connectivity(labels, 2, lags).tolist() == [[1, 1]]
    assert geology.connectivity(labels, 1, lags[1:]).tolist() == [[0]]
    fields[0, 0, 2, 0], fields[0, 0, 15, 4] = 1, 1
    assert geology.isolated_share(fields) == pytest.approx(1 / fields.size)


def test_a_copied_window_is_found(channels):
    assert geology.best_agreement(channels[:, 50:150, 30:130], channels) == pytest.approx(1, 1e-4)
