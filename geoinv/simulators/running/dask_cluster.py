"""Batches of members on the workers of a Dask cluster."""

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

_CALLS_A_BLOCK_IS_KEPT, _MOST_KEPT = 8, 4
_kept: dict[str, Any] = {}  # In a worker.


def _work_on(part: Parcel, source: bytes, name: str | None, rest: bytes, *blocks: bytes) -> Parcel:
    """In a worker. It returns the result and any warnings."""
    worker = distributed.get_worker()
    if source != source_digest():
        raise RunError(f"The worker {worker.address} has another version of geoinv. Install this.")
    work = _kept.pop(name or "", None) or unpacked(Parcel(rest, blocks))
    if name:
        _kept[name] = work
        for old in list(_kept)[:-_MOST_KEPT]:
            _kept.pop(old, None)
    # Dask would leave PyTorch one thread, however many the worker has.
    torch.set_num_threads(worker.state.nthreads)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always", GeoinvWarning)
        result = work(unpacked(part))
    return packed((result, [str(w.message) for w in said if w.category is GeoinvWarning]))


class DaskCluster:
    """The work is packed anew for each call, so a worker never has a stale model."""

    def __init__(self, client: Any) -> None:
        self._client, self._calls = client, 0
        self._blocks: dict[str, tuple[Any, int]] = {}

    def _addresses(self) -> list[str]:
        try:
            if self._client.status == "running":
                return sorted(self._client.nthreads())
        except OSError:
            pass
        raise _lost()

    def workers(self) -> int:
        return max(1, len(self._addresses()))

    def _sent(self, blocks: Sequence[bytes]) -> list[Any]:
        """As the results of tasks, which Dask makes again if their worker dies."""
        self._calls, futures = self._calls + 1, []
        for block in blocks:
            if known := self._blocks.get(name := digest(block)):
                future = known[0]
            else:
                future = self._client.submit(bytes, block, key=f"block-{name}")
            self._blocks[name] = future, self._calls
            futures.append(future)
        oldest = self._calls - _CALLS_A_BLOCK_IS_KEPT
        self._blocks = {name: own for name, own in self._blocks.items() if own[1] > oldest}
        return futures

    def _submitted(self, whole: Parcel, parts: list[Parcel], keep: bool) -> list[Any]:
        places = [[address] for address in self._addresses()] or [None]  # type: ignore[list-item]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            blocks = self._sent(whole.blocks)
            name = digest(whole.rest + repr([b.key for b in blocks]).encode()) if keep else None
            return [
                self._client.submit(
                    _work_on,
                    part,
                    source_digest(),
                    name,
                    whole.rest,
                    *blocks,
                    workers=place,
                    allow_other_workers=bool(place),
                    pure=False,
                )
                for part, place in zip(parts, cycle(places))
            ]

    def map(self, work: Callable[..., Any], parts: Sequence[Any], *, keep: bool) -> list[Any]:
        try:
            whole, own = packed(with_current_priors(work)), [packed(part) for part in parts]
        except (TypeError, pickle.PicklingError) as error:
            raise InputError(
                f"The problem cannot be sent to the cluster: {error}. Run it without an executor."
            ) from None
        futures = self._submitted(whole, own, keep)
        try:
            returned = [unpacked(future.result()) for future in futures]
        except distributed.KilledWorker:
            raise RunError(
                "Every worker that tried a batch died. Give them more memory, and resume."
            ) from None
        except (distributed.client.FutureCancelledError, OSError):
            raise _lost() from None
        for message in dict.fromkeys(message for _, said in returned for message in said):
            warnings.warn(message, GeoinvWarning, stacklevel=2)
        return [result for result, _ in returned]


def _lost() -> RunError:
    return RunError("The Dask cluster was lost. Start it again, and resume.")
