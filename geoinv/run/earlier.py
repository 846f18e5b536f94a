"""Resuming an inversion that the first release began.

A checkpoint stores each member's latent, the vector that a prior turns into a field. Some priors
of the first release made another field of the same latent, so its runs must go on with those
priors. Every later run puts a mark in its state, by which its checkpoints are told apart.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from geoinv.roles.problem import State
from geoinv.run.driver import Job, Step
from geoinv.runtime.first_release import first_release_priors

# The key of the state that a checkpoint of the first release lacks.
_MARK = "priors_revised"


@contextmanager
def with_original_priors(job: Job) -> Iterator[Job]:
    """Yield the job, changed so that it runs with the priors that it began with.

    A new run marks its state, and uses the current priors. Restoring a state without the mark
    turns on the first release's priors, for this run alone and until the block ends.
    """
    # This run may itself have been started inside a resumed run of the first release.
    with first_release_priors(False), ExitStack() as stack:

        def start() -> Step:
            state, diagnostics = job.start()
            return state | {_MARK: True}, diagnostics

        def restore(state: State) -> State:
            if _MARK not in state:
                stack.enter_context(first_release_priors(True))
            return job.restore(state)

        yield replace(job, start=start, restore=restore)
