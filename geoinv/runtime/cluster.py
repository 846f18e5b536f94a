"""Sharing an ensemble's members among the workers of a cluster.

A cluster is "open" inside a `working_on` block, and only for the thread that entered the block.
A forward model takes part by putting `@shared_out` on its `__call__`.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

import torch

from geoinv.core.protocols import Predictions
from geoinv.runtime.devices import as_tensor, wants_gradient

Call = TypeVar("Call", bound=Callable[..., Predictions])


class Cluster(Protocol):
    """A group of worker processes that can run a function on several inputs at once."""

    def workers(self) -> int:
        """Return the number of workers, which is at least 1."""

    def map(self, work: Callable[..., Any], parts: Sequence[Any], *, keep: bool) -> list[Any]:
        """Return `work(part)` for every part, each computed by a worker on its copy of `work`.

        With `keep`, a worker uses its copy again, and so keeps whatever that has cached.
        """


_current_cluster: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


def current_cluster() -> Cluster | None:
    """Return the cluster that is open on this thread, or None.

    A worker or a thread of a pool has none, so work that is already there stays where it is.
    """
    return _current_cluster.get()


@contextmanager
def working_on(cluster: Cluster) -> Iterator[None]:
    """Make `cluster` the open one on this thread, until the block ends."""
    token = _current_cluster.set(cluster)
    try:
        yield
    finally:
        _current_cluster.reset(token)


def members_per_worker(count: int, size: int = 1) -> int:
    """Return how many of `count` members each worker gets, in whole batches of `size`."""
    cluster = current_cluster()
    workers = cluster.workers() if cluster else 1
    return size * math.ceil(count / size / workers)


def _predict_on_worker(
    call: Any, model: Any, grad_enabled: bool, batch: tuple[Any, ...]
) -> Predictions:
    """Run the model on one batch of fields and parameters, in the sender's autograd mode."""
    with torch.set_grad_enabled(grad_enabled):
        return call(model, *batch)


def _split_inputs(
    fields: torch.Tensor, parameters: dict[str, torch.Tensor], starts: range
) -> list[tuple[Any, ...]]:
    """Return the fields and the parameters (or None) of the batch that begins at each start."""

    def cut(values: torch.Tensor, start: int) -> torch.Tensor:
        # A parameter may have one value for all members.
        is_per_member = values.shape[:1] == fields.shape[:1]
        return values[start : start + starts.step] if is_per_member else values

    batches = []
    for start in starts:
        batch_parameters = {name: cut(values, start) for name, values in parameters.items()}
        batches.append((cut(fields, start), batch_parameters or None))
    return batches


def _join_predictions(predictions: list[Predictions], starts: range) -> Predictions:
    """Join the batches' predictions, and number their failures by member of the ensemble."""
    failures = {
        start + row: reason
        for start, batch in zip(starts, predictions, strict=True)
        for row, reason in batch.failures.items()
    }
    dry = {
        start + row: known
        for start, batch in zip(starts, predictions, strict=True)
        for row, known in batch.dry.items()
    }
    return Predictions(torch.cat([batch.values for batch in predictions]), failures, dry)


def shared_out(call: Call) -> Call:
    """Decorate a model's `__call__`, so that it shares its members among an open cluster.

    A call that autograd records stays on this machine.
    """

    @functools.wraps(call)
    def shared_call(model: Any, fields: Any, parameters: Any = None) -> Predictions:
        cluster = current_cluster()
        if not cluster or not len(fields) or wants_gradient(fields, *(parameters or {}).values()):
            return call(model, fields, parameters)
        fields = as_tensor(fields)
        starts = range(0, len(fields), members_per_worker(len(fields)))
        tensors = {name: as_tensor(values) for name, values in (parameters or {}).items()}
        work = functools.partial(_predict_on_worker, shared_call, model, torch.is_grad_enabled())
        predictions = cluster.map(work, _split_inputs(fields, tensors, starts), keep=True)
        if any(batch.values.requires_grad for batch in predictions):
            # The model's properties are being learnt, and their graph cannot cross processes.
            return call(model, fields, parameters)
        return _join_predictions(predictions, starts)

    return shared_call  # type: ignore[return-value]
