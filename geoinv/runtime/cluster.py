"""Members shared out among the workers of a cluster, while one is open."""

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
    def workers(self) -> int:
        """At least 1."""

    def map(self, work: Callable[..., Any], parts: Sequence[Any], *, keep: bool) -> list[Any]:
        """`work` on each part, each on a copy in its own worker.

        With `keep`, a worker uses its copy again, and so keeps whatever that has cached.
        """


_open: ContextVar[Cluster | None] = ContextVar("cluster", default=None)


def open_cluster() -> Cluster | None:
    """That of this thread, so work on a worker or in a pool of threads stays where it is."""
    return _open.get()


@contextmanager
def working_on(cluster: Cluster) -> Iterator[None]:
    token = _open.set(cluster)
    try:
        yield
    finally:
        _open.reset(token)


def share_of(count: int, size: int = 1) -> int:
    """How many members each worker gets, in whole batches of `size`."""
    cluster = open_cluster()
    return size * math.ceil(count / size / (cluster.workers() if cluster else 1))


def _predicted(call: Any, model: Any, recording: bool, part: tuple[Any, ...]) -> Predictions:
    with torch.set_grad_enabled(recording):
        return call(model, *part)


def shared_out(call: Call) -> Call:
    """For a model's `__call__`. One that autograd records stays on this machine."""

    @functools.wraps(call)
    def calling(model: Any, fields: Any, parameters: Any = None) -> Predictions:
        cluster = open_cluster()
        if not cluster or not len(fields) or wants_gradient(fields, *(parameters or {}).values()):
            return call(model, fields, parameters)
        fields, size = as_tensor(fields), share_of(len(fields))
        given = {name: as_tensor(values) for name, values in (parameters or {}).items()}
        starts = range(0, len(fields), size)

        def cut(values: torch.Tensor, start: int) -> torch.Tensor:
            """A parameter may have one value for all."""
            return values[start : start + size] if values.shape[:1] == fields.shape[:1] else values

        parts = [(cut(fields, k), {n: cut(v, k) for n, v in given.items()} or None) for k in starts]
        work = functools.partial(_predicted, calling, model, torch.is_grad_enabled())
        found = cluster.map(work, parts, keep=True)
        if any(each.values.requires_grad for each in found):  # Its properties are being learnt.
            return call(model, fields, parameters)
        failures = {
            start + row: reason
            for start, each in zip(starts, found, strict=True)
            for row, reason in each.failures.items()
        }
        return Predictions(torch.cat([each.values for each in found]), failures)

    return calling  # type: ignore[return-value]
