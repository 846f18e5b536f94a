"""Where a program's runs take place: in local processes, or on the workers of a Dask cluster.

A task is a function that runs the program for one member of an ensemble. An `Executor` carries out
many such runs at once, and reports each as soon as it ends, so that an interruption loses no
finished run.
"""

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

from geoinv.core.exceptions import InputError, Notice, RunError
from geoinv.core.settings import Key, checked
from geoinv.runtime.cluster import working_on
from geoinv.simulators.running.ledger import RunResult


class RunOutcome(NamedTuple):
    """What one member's run hands back.

    Attributes:
        result: its predictions, or the reason why it failed.
        run_warnings: messages by their subject, which a worker could not show to the user itself.
    """

    result: RunResult
    run_warnings: dict[str, str]


Task = Callable[[Any, threading.Event | None], RunOutcome]
"""A function that runs one member, and stops early if the event is set."""
Record = Callable[[str, RunOutcome], None]
"""A function that stores the outcome of the member with that name."""
RunAll = Callable[[Mapping[str, Any], Record], None]
"""A function that runs a task on each named member, and records every outcome as it arrives."""

# How long to wait for a Dask scheduler to answer.
_CONNECT_SECONDS = 15


def _run_locally(task: Task, workers: int, members: Mapping[str, Any], record: Record) -> None:
    """Run the members on this machine. Threads suffice, since each only watches over a process."""
    pool = ThreadPoolExecutor(workers)
    stop = threading.Event()
    unrecorded = {}
    try:
        for name, member in members.items():
            unrecorded[pool.submit(task, member, stop)] = name
        for future in as_completed(list(unrecorded)):
            record(unrecorded[future], future.result())
            del unrecorded[future]
    finally:
        # After an error or an interruption, stop the runs in progress but keep those that finished.
        stop.set()
        pool.shutdown(cancel_futures=True)
        for future, name in unrecorded.items():
            if not future.cancelled() and not future.exception():
                record(name, future.result())


def _run_on_worker(task: Task, member: Any) -> RunOutcome:
    return task(member, None)


def _run_on_cluster(
    client: Any, task_future: Any, members: Mapping[str, Any], record: Record
) -> None:
    """Run the members on a Dask cluster, which holds the task as the result of `task_future`."""
    import distributed

    name_by_future = {
        client.submit(_run_on_worker, task_future, member, pure=False): name
        for name, member in members.items()
    }
    try:
        for future in distributed.as_completed(name_by_future, loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = RunOutcome("every worker that tried it died", {})
            except distributed.client.FutureCancelledError:
                raise RunError("The Dask cluster was lost. Start it again, and resume.") from None
            record(name_by_future[future], outcome)
    finally:
        if client.status == "running":
            client.cancel(list(name_by_future))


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
        """Connect to the Dask scheduler at `address`, and return the client."""
        # The command line hides Dask from other libraries, by an entry of None.
        if sys.modules.get("dask", True) is None:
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
        """Return how many runs can go on at once."""
        if not self.address:
            usable_cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else None
            return self.workers or usable_cores or os.cpu_count() or 1
        with self._client() as client:
            slots = sum(client.nthreads().values())
        if not slots:
            message = f"The cluster at {self.address} has no workers yet; runs will wait for one."
            warnings.warn(message, Notice, stacklevel=2)
        return max(slots, 1)

    @contextmanager
    def sharing(self) -> Iterator[None]:
        """Share work out to the cluster at the address while this context is open.

        It applies to the built-in models, and to randomised maximum likelihood (RML).
        """
        if not self.address:
            raise InputError("Give the executor an address. Locally, batches use threads anyway.")
        self.slots()
        from geoinv.simulators.running.dask_cluster import DaskCluster

        with self._client() as client, working_on(DaskCluster(client)):
            yield

    @contextmanager
    def running(self, task: Task) -> Iterator[RunAll]:
        """Yield a function that runs the task on a batch of members, locally or on the cluster."""
        if not self.address:
            yield partial(_run_locally, task, self.slots())
            return
        with self._client() as client:
            # The task is held as the result of a Dask job, so that it is sent only once, and is
            # made again if its worker dies.
            task_future = client.submit(partial, task, pure=False)
            yield partial(_run_on_cluster, client, task_future)
