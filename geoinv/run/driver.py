"""The loop that runs a long job step by step, with progress, a budget and checkpoints.

Inversions, calibrations and simulations each describe their work as a `Job`, and `drive` runs it.
All that a job must remember between steps is in its `State`, a dictionary that can be stored, so
that a run that was interrupted can go on from its last checkpoint.
"""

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

FORMAT_VERSION = 1  # Of the checkpoint file.
_MIN_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_WORK_TO_SAVING_RATIO = 50  # A checkpoint is followed by this many times its duration in work.

Step = tuple[State, dict[str, float]]
"""What a step returns: the new state, and diagnostics by name for the display and the history."""


@dataclass(frozen=True)
class Job:
    """A long computation, cut into steps between which it can be stopped and resumed.

    Attributes:
        title: its name in the progress display.
        identity: plain values that must be the same for a checkpoint to belong to this job.
        device: where a checkpoint's tensors are loaded.
        start: takes the first step.
        step: takes a further step. It must leave the state that it is given unchanged if it raises.
        progress: gives the share of the work that a state has done; 1 ends the loop.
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
    """Limits on the time and the forward runs of one call. A resumed run gets a new budget.

    The time counts from when the budget is made. The caller keeps `runs` up to date.
    """

    def __init__(self, max_minutes: float | None, max_forward_runs: int | None) -> None:
        minutes = math.inf if max_minutes is None else positive("max_minutes", max_minutes)
        self._max_runs = math.inf
        if max_forward_runs is not None:
            self._max_runs = whole_number("max_forward_runs", max_forward_runs)
        self._deadline = time.monotonic() + 60 * minutes
        self.runs = 0

    def is_spent(self) -> bool:
        return time.monotonic() >= self._deadline or self.runs >= self._max_runs


def _read_checkpoint(job: Job, path: Path) -> State:
    """Return the run stored at `path`, refusing one that another job wrote."""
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
    """Run the job until it is done or `over_budget()`, from the folder's checkpoint if it has one.

    Without a folder, nothing is saved. With one, the last whole step is saved even if the next
    one raises or is interrupted.

    Returns:
        The run: the job's last `state`, the `history` of each step's diagnostics, and the
        `seconds` that all steps took, with those before any resuming.
    """
    path = folder / CHECKPOINT if folder else None
    run = _read_checkpoint(job, path) if path and path.exists() else None
    start_time = time.monotonic() - (run["seconds"] if run else 0.0)
    saved_run = run
    next_save_time = 0.0

    def save() -> None:
        nonlocal saved_run, next_save_time
        if path and run and run is not saved_run:
            save_start = time.monotonic()
            write_state(path, "checkpoint", FORMAT_VERSION, stored(run))
            pause = _WORK_TO_SAVING_RATIO * (time.monotonic() - save_start)
            saved_run = run
            next_save_time = time.monotonic() + max(_MIN_SECONDS_BETWEEN_CHECKPOINTS, pause)

    with ProgressDisplay(job.title, enabled=show_progress) as display:
        try:
            while run is None or job.progress(run["state"]) < 1:
                state, diagnostics = job.step(run["state"]) if run else job.start()
                run = {
                    "identity": job.identity,
                    "state": state,
                    "history": [*(run["history"] if run else []), diagnostics],
                    "seconds": time.monotonic() - start_time,
                }
                display(job.progress(state), diagnostics)
                if time.monotonic() >= next_save_time:
                    save()
                if over_budget():
                    break
        finally:
            save()
    return run
