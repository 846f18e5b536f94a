import pytest
import torch

from geoinv.runtime.batches import in_batches


def fitting(most):
    def work(part):
        if part.stop - part.start > most:
            raise torch.OutOfMemoryError
        return list(range(part.start, part.stop))

    return work


def test_a_batch_that_runs_out_of_memory_is_split_and_loses_no_member():
    batches = in_batches(fitting(5), 23, 16, threaded=False)
    assert [member for batch in batches for member in batch] == list(range(23))
    assert max(map(len, batches)) == 4


def test_one_member_that_does_not_fit_is_an_error():
    with pytest.raises(torch.OutOfMemoryError):
        in_batches(fitting(0), 4, 4, threaded=False)
