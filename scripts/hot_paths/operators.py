"""Counts of what would keep a GPU waiting, from PyTorch's profiler. They hold on any device."""

from collections.abc import Callable
from typing import Any, NamedTuple
from unittest import mock

import torch

# Reading a number or a list, and sending an array. The profiler shows the last two by these names.
_TRANSFERS = {"aten::item", "aten::is_nonzero", "aten::resolve_conj", "aten::lift_fresh"}
# Their result's size or status goes to the host, even inside another operator.
_WAITS = {"aten::nonzero", "aten::_unique2", "aten::bincount", "aten::_linalg_check_errors"}


def batches_as_on_a_gpu() -> Any:
    """The CPU keeps some batches small, to stay in its cache."""
    return mock.patch("geoinv.runtime.batches._room", return_value=2**32)


class Counts(NamedTuple):
    calls: int
    syncs: int


def count_operators(work: Callable[[], Any]) -> Counts:
    """The operators that Python calls, views included, and the host syncs that CUDA would make."""
    with torch.autograd.profiler.profile(use_kineto=True) as profile:
        work()
    # The raw events: the profiler's own tree of them takes minutes to build.
    events = [(e.start_ns(), -e.end_ns(), e.name()) for e in profile.kineto_results.events()]
    calls = syncs = busy_until = 0
    for start, minus_end, name in sorted(e for e in events if e[2].startswith("aten::")):
        syncs += name in _WAITS
        if start >= busy_until:
            calls, syncs, busy_until = calls + 1, syncs + (name in _TRANSFERS), -minus_end
    return Counts(calls, syncs)
