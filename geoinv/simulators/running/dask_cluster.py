"""Running batches of members on the workers of a Dask cluster.

The function to run, which often holds a whole model, travels as a `Parcel`: a pickle (`rest`) with
its large arrays set apart as `blocks`. A block is named by its digest and stays on the cluster for
a few calls, so an array that recurs is sent only once.
"""

import pickle
import warnings
from collections.abc import Callable, Sequence
from itertools import cycle
from typing import Any

import distributed
import torch

from geoinv.core.exceptions import GeoinvWarning, InputError, RunError
from geoinv.runtime.cache import source_digest
from geoinv.runtime.first_release import with_current_priors
from geoinv.simulators.running.parcels import Parcel, digest, packed, unpacked

# A block that this many calls in a row have not used is released.
_CALLS_A_BLOCK_IS_KEPT = 8
_MOST_CACHED_FUNCTIONS = 4

# In a worker: unpacked functions by their digest, the most recently used last.
_cached_functions: dict[str, Any] = {}


def _work_on(
    part: Parcel, sender_source: bytes, cache_key: str | None, rest: bytes, *blocks: bytes
) -> Parcel:
    """Run the function on one part in a worker, and return the result and geoinv's warnings.

    Args:
        sender_source: the digest of the sender's geoinv, which must be the worker's too.
        cache_key: under which to keep the unpacked function for later calls, or None not to.
        rest, blocks: the parcel of the function.
    """
    worker = distributed.get_worker()
    if sender_source != source_digest():
        raise RunError(f"The worker {worker.address} has another version of geoinv. Install this.")
    work = _cached_functions.pop(cache_key or "", None) or unpacked(Parcel(rest, blocks))
    if cache_key:
        _cached_functions[cache_key] = work
        for old_key in list(_cached_functions)[:-_MOST_CACHED_FUNCTIONS]:
            _cached_functions.pop(old_key, None)
    # Dask would leave PyTorch one thread, however many the worker has.
    torch.set_num_threads(worker.state.nthreads)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", GeoinvWarning)
        result = work(unpacked(part))
    messages = [
        str(warning.message) for warning in caught if issubclass(warning.category, GeoinvWarning)
    ]
    return packed((result, messages))


class DaskCluster:
    """The workers behind a Dask client, as a `geoinv.runtime.cluster.Cluster`.

    The work is packed anew for each call, so a worker never has a stale model.
    """

    def __init__(self, client: Any) -> None:
        self._client = client
        self._call_count = 0
        # By a block's digest: its future, and the number of the last call that used it.
        self._blocks: dict[str, tuple[Any, int]] = {}

    def _addresses(self) -> list[str]:
        """Return the workers' addresses in a fixed order. Raise if the cluster is gone."""
        try:
            if self._client.status == "running":
                return sorted(self._client.nthreads())
        except OSError:
            pass
        raise _cluster_lost()

    def workers(self) -> int:
        """Return the number of workers, or 1 while there are none yet."""
        return max(1, len(self._addresses()))

    def _send_blocks(self, blocks: Sequence[bytes]) -> list[Any]:
        """Return a future for every block, sending only those that the cluster lacks.

        They are sent as the results of tasks, which Dask makes again if their worker dies.
        """
        self._call_count += 1
        futures = []
        for block in blocks:
            name = digest(block)
            if name in self._blocks:
                future, _ = self._blocks[name]
            else:
                future = self._client.submit(bytes, block, key=f"block-{name}")
            self._blocks[name] = future, self._call_count
            futures.append(future)
        expired_call = self._call_count - _CALLS_A_BLOCK_IS_KEPT
        self._blocks = {
            name: (future, last_call)
            for name, (future, last_call) in self._blocks.items()
            if last_call > expired_call
        }
        return futures

    def _submit(self, work: Parcel, parts: list[Parcel], keep: bool) -> list[Any]:
        """Submit one task for each part, to the workers in turn, and return their futures."""
        preferred_workers: list[Any] = [[address] for address in self._addresses()] or [None]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            blocks = self._send_blocks(work.blocks)
            cache_key = None
            if keep:
                cache_key = digest(work.rest + repr([block.key for block in blocks]).encode())
            return [
                self._client.submit(
                    _work_on,
                    part,
                    source_digest(),
                    cache_key,
                    work.rest,
                    *blocks,
                    workers=preferred,
                    allow_other_workers=bool(preferred),
                    pure=False,
                )
                for part, preferred in zip(parts, cycle(preferred_workers))
            ]

    def map(self, work: Callable[..., Any], parts: Sequence[Any], *, keep: bool) -> list[Any]:
        """Return `work(part)` for every part, and repeat each of the workers' warnings once.

        The workers use the same priors as the caller. With `keep`, a worker uses its copy of
        `work` again when a later call sends an equal one.
        """
        try:
            packed_work = packed(with_current_priors(work))
            packed_parts = [packed(part) for part in parts]
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The problem cannot be sent to the cluster: {error}. Run it without an executor."
            ) from None
        futures = self._submit(packed_work, packed_parts, keep)
        try:
            replies = [unpacked(future.result()) for future in futures]
        except distributed.KilledWorker:
            raise RunError(
                "Every worker that tried a batch died. Give them more memory, and resume."
            ) from None
        except (distributed.client.FutureCancelledError, OSError):
            raise _cluster_lost() from None
        all_messages = [message for _, messages in replies for message in messages]
        for message in dict.fromkeys(all_messages):
            warnings.warn(message, GeoinvWarning, stacklevel=2)
        return [result for result, _ in replies]


def _cluster_lost() -> RunError:
    return RunError("The Dask cluster was lost. Start it again, and resume.")
