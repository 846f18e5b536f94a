import numpy as np
import torch
from scipy import stats

from geoinv.core import random


def test_stream_is_splitmix64():
    # The generator's published first outputs for a state of zero.
    expected = [0xE220A8397B1DCDAF, 0x6E789E6AA1B965F4, 0x06C45D188009454F]
    assert random.integers(torch.tensor(0), 3).tolist() == [word % 2**31 for word in expected]


def test_more_members_extend_the_same_keys(device):
    assert torch.equal(random.member_keys(3, 50, device)[:7].cpu(), random.member_keys(3, 7))


def test_normal_draws_are_normal_and_unrelated_across_members_purposes_and_seeds():
    keys, count = random.member_keys(0, 2), 50_000
    others = [random.derive(keys, "a"), random.derive(keys, "a", 1), random.member_keys(1, 2)]
    draws = random.normal(torch.cat([keys, *others]), count).numpy()
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert np.abs(np.corrcoef(draws) - np.eye(8)).max() < 4 / np.sqrt(count)
