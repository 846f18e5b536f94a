import pytest
import torch
from hot_paths.operators import batches_as_on_a_gpu, count_operators
from hot_paths.workloads import WORKLOADS


def test_the_counter_sees_calls_and_each_kind_of_sync():
    x = torch.ones(3)
    assert count_operators(lambda: x * x + x) == (2, 0)
    for sync in (x.tolist, x.nonzero, lambda: float(x[0]), lambda: x[x > 0], lambda: bool(x[0])):
        assert count_operators(sync).syncs >= 1


@pytest.mark.parametrize("workload", WORKLOADS, ids=lambda each: each.__name__)
def test_operator_calls_and_host_syncs_do_not_grow_with_the_batch(workload, device):
    with batches_as_on_a_gpu():
        prepared = workload(32, device)
        few, many = prepared(2), prepared(12)
        few()
        small, large = count_operators(few), count_operators(many)
    assert 0 < large.calls <= small.calls and large.syncs <= small.syncs
