"""Resuming an inversion whose latents an earlier release gave another meaning."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from geoinv.priors.direct_sampling.prior import pyramids_as_first_released
from geoinv.priors.gaussian import modes_tied_by_rounding
from geoinv.roles.problem import State
from geoinv.run.driver import Job, Step

_MARK = "priors_revised"


@contextmanager
def as_it_began(job: Job) -> Iterator[Job]:
    """The job, whose new states are marked. One without the mark gets its own priors back."""
    with ExitStack() as stack:

        def start() -> Step:
            state, diagnostics = job.start()
            return state | {_MARK: True}, diagnostics

        def restore(state: State) -> State:
            if _MARK not in state:
                stack.enter_context(modes_tied_by_rounding())
                stack.enter_context(pyramids_as_first_released())
            return job.restore(state)

        yield replace(job, start=start, restore=restore)
