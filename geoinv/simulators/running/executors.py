"""Where runs take place: local processes, or the workers of a Dask cluster."""

import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Any, NamedTuple

from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
from geoinv.core.settings import Key, checked
from geoinv.runtime.cluster import working_on
from geoinv.simulators.running.ledger import Finished


class Returned(NamedTuple):
    """A run's result, and warnings by their subject, which a worker could not show the user."""

    result: Finished
    doubts: dict[str, str]


Task = Callable[[Any, threading.Event | None], Returned]
Record = Callable[[str, Returned], None]
RunAll = Callable[[Mapping[str, Any], Record], None]
"""Runs the task on each named member, and records every result as soon as it is there."""

_CONNECT_SECONDS = 15


def _run_locally(task: Task, workers: int, members: Mapping[str, Any], record: Record) -> None:
    """Each thread only watches over a process."""
    pool, stop = ThreadPoolExecutor(workers), threading.Event()
    waiting = {}
    try:
        for name, member in members.items():
            waiting[pool.submit(task, member, stop)] = name
        for future in as_completed(list(waiting)):
            record(waiting[future], future.result())
            del waiting[future]
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
        for future, name in waiting.items():
            if not future.cancelled() and not future.exception():
                record(name, future.result())


def _call(task: Task, member: Any) -> Returned:
    return task(member, None)


def _run_on_cluster(client: Any, task: Any, members: Mapping[str, Any], record: Record) -> None:
    import distributed

    waiting = {client.submit(_call, task, v, pure=False): name for name, v in members.items()}
    try:
        for future in distributed.as_completed(waiting, loop=client.loop):
            try:
                result = future.result()
            except distributed.KilledWorker:
                result = Returned("every worker that tried it died", {})
            except distributed.client.FutureCancelledError:
                raise RunError("The Dask cluster was lost. Start it again, and resume.") from None
            record(waiting[future], result)
    finally:
        if client.status == "running":
            client.cancel(list(waiting))


@checked
@dataclass(frozen=True)
class Executor:
    """How a program's runs are carried out, or where the built-in models work."""

    workers: Annotated[
        int | None,
        Key("The number of local runs at a time. Null gives one for each core.", least=1),
    ] = None
    address: Annotated[
        str | None,
        Key(
            "The address of a Dask scheduler, to run there; null runs locally. Its workers need "
            "geoinv, the program, and the model's folder and the output folder under the same "
            "paths.",
            written=str | None,
        ),
    ] = None
    timeout: Annotated[
        float | None,
        Key(
            "The time for one attempt, which then ends with every process that it started. Null "
            "sets no limit.",
            "s",
            above=0,
        ),
    ] = None
    retries: Annotated[int, Key("The number of further attempts after a failure.", least=0)] = 1

    def __post_init__(self) -> None:
        if self.workers is not None and self.address:
            raise InputError("Give workers or an address; a cluster has its own workers.")

    def _client(self) -> Any:
        if sys.modules.get("dask", True) is None:  # The command line hid it.
            del sys.modules["dask"]
        try:
            import distributed
        except ImportError:
            raise InputError("An address needs Dask: pip install 'dask[distributed]'.") from None
        try:
            return distributed.Client(
                str(self.address), timeout=_CONNECT_SECONDS, set_as_default=False
            )
        except (OSError, ValueError) as error:
            raise InputError(f"No Dask scheduler answers at {self.address}: {error}") from None

    def slots(self) -> int:
        """How many runs can go on at once."""
        if not self.address:
            usable = len(os.sched_getaffinity(0)) if sys.platform == "linux" else None
            return self.workers or usable or os.cpu_count() or 1
        with self._client() as client:
            slots = sum(client.nthreads().values())
        if not slots:
            message = f"The cluster at {self.address} has no workers yet; runs will wait for one."
            warnings.warn(message, GeoinvWarning, stacklevel=2)
        return max(slots, 1)

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """While this is open, the built-in models and RML work on the cluster at the address."""
        if not self.address:
            raise InputError("Give the executor an address. Locally, batches use threads anyway.")
        self.slots()
        from geoinv.simulators.running.dask_cluster import DaskCluster

        with self._client() as client, working_on(DaskCluster(client)):
            yield

    @contextmanager
    def running(self, task: Task) -> Iterator[RunAll]:
        if not self.address:
            yield partial(_run_locally, task, self.slots())
            return
        with self._client() as client:
            # As a result, the task is sent once, and made again if its worker dies.
            yield partial(_run_on_cluster, client, client.submit(partial, task, pure=False))
