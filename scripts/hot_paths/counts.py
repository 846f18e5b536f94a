"""Operator calls and host syncs of each PyTorch path, for a whole batch."""

from collections.abc import Iterator

import torch

from hot_paths.operators import batches_as_on_a_gpu, count_operators
from hot_paths.workloads import WORKLOADS

SIDE, BATCHES = 128, (2, 16)


def measure(device: torch.device) -> Iterator[str]:
    few, many = BATCHES
    yield f"| PyTorch path | Calls, {few} members | {many} | Syncs, {few} members | {many} |"
    yield "| --- | --- | --- | --- | --- |"
    for workload in WORKLOADS:
        with batches_as_on_a_gpu():
            prepared = workload(SIDE, device)
            prepared(few)()
            calls, syncs = zip(*(count_operators(prepared(n)) for n in BATCHES), strict=True)
        name = workload.__name__.replace("_", " ").capitalize()
        yield f"| {name} | {' | '.join(f'{count:,}' for count in calls + syncs)} |"
