"""The one loop: progress, budget, checkpoints and resuming."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import torch

from geoinv.core.exceptions import positive, whole_number
from geoinv.io.results.state import CHECKPOINT, check_identity, read_state, write_state
from geoinv.roles.problem import State
from geoinv.roles.states import stored
from geoinv.run.progress import ProgressDisplay

FORMAT_VERSION = 1
_SECONDS_BETWEEN_CHECKPOINTS, _WORK_PER_SAVING = 2.0, 50

Step = tuple[State, dict[str, float]]


@dataclass(frozen=True)
class Job:
    """
    Attributes:
        identity: plain values that must be the same for a checkpoint to belong to this job.
        step: must leave the state that it is given unchanged if it raises.
        progress: the share done; 1 ends the loop.
        restore: gives a state its types again, from the plain values of a checkpoint.
    """

    title: str
    identity: State
    device: torch.device
    start: Callable[[], Step]
    step: Callable[[State], Step]
    progress: Callable[[State], float]
    restore: Callable[[State], State] = dict


class Budget:
    """Of one call, from now on. The caller adds up the `runs`."""

    def __init__(self, max_minutes: float | None, max_forward_runs: int | None) -> None:
        minutes = math.inf if max_minutes is None else positive("max_minutes", max_minutes)
        most = (
            math.inf
            if max_forward_runs is None
            else whole_number("max_forward_runs", max_forward_runs)
        )
        self._end, self._most, self.runs = time.monotonic() + 60 * minutes, most, 0

    def spent(self) -> bool:
        return time.monotonic() >= self._end or self.runs >= self._most


def _restore(job: Job, path: Path) -> State:
    run = read_state(path, "checkpoint", FORMAT_VERSION, job.device)
    check_identity(f"The checkpoint in {path.parent}", run["identity"], job.identity)
    return run | {"state": job.restore(run["state"])}


def drive(
    job: Job,
    folder: Path | None,
    *,
    show_progress: bool,
    over_budget: Callable[[], bool] = lambda: False,
) -> State:
    """Run, from the folder's checkpoint if it has one. Returns `state`, `history` and `seconds`."""
    path = folder / CHECKPOINT if folder else None
    run = _restore(job, path) if path and path.exists() else None
    began = time.monotonic() - (run["seconds"] if run else 0.0)
    saved, next_save = run, 0.0

    def save() -> None:
        nonlocal saved, next_save
        if path and run and run is not saved:
            before = time.monotonic()
            write_state(path, "checkpoint", FORMAT_VERSION, stored(run))
            pause = _WORK_PER_SAVING * (time.monotonic() - before)
            saved, next_save = run, time.monotonic() + max(_SECONDS_BETWEEN_CHECKPOINTS, pause)

    with ProgressDisplay(job.title, enabled=show_progress) as display:
        try:
            while run is None or job.progress(run["state"]) < 1:
                state, diagnostics = job.step(run["state"]) if run else job.start()
                run = {
                    "identity": job.identity,
                    "state": state,
                    "history": [*(run["history"] if run else []), diagnostics],
                    "seconds": time.monotonic() - began,
                }
                display(job.progress(state), diagnostics)
                if time.monotonic() >= next_save:
                    save()
                if over_budget():
                    break
        finally:
            save()
    return run
