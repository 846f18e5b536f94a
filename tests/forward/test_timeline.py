import numpy as np
import pytest
import torch

from geoinv.forward.groundwater.linear.timeline import Timeline


@pytest.mark.parametrize("count", [20, 500], ids=["by recurrence", "by a sum over the changes"])
def test_modes_follow_steps_and_recovery_exactly(count):
    times, decay = np.geomspace(1, 1e4, count), np.array([1e-5, 1e-3, 0.5])
    schedule = np.array([[5.0, 2], [300, -1], [4000, 0], [2e4, 7]])
    timeline = Timeline(times, None, schedule[:, 0], torch.device("cpu"))
    found = timeline.response(torch.tensor(decay[None]), torch.tensor(timeline.rates(schedule)))
    exact = 0
    for (start, rate), end in zip(schedule, schedule[1:, 0], strict=False):
        pumped, since = times.clip(start, end) - start, (times - end).clip(0)
        exact += rate * -np.expm1(-np.outer(decay, pumped)) * np.exp(-np.outer(decay, since))
    np.testing.assert_allclose(found[0], exact / decay[:, None], rtol=1e-9, atol=1e-8)
