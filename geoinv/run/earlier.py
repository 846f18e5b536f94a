"""Resuming an inversion that the first release began.

A checkpoint stores each member's latent, the vector that a prior turns into a field. Some priors
of the first release made another field of the same latent, so its runs must go on with those
priors. Every later run puts a mark in its state, by which its checkpoints are told apart.
"""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from geoinv.core.exceptions import GeoinvWarning
from geoinv.roles.model import DeclaredModel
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


def warning_of_storage(job: Job, model: DeclaredModel) -> Job:
    """Return the job, changed to warn if it resumes with another storage than it began with.

    The first release replaced a MODFLOW model's specific storage even if the properties stated
    none. A command's record gets that value back when it is read, but a user's program has built
    its model before the checkpoint is opened.
    """

    def restore(state: State) -> State:
        has_modflow_geology = model.cell_maps and model.properties
        if _MARK not in state and has_modflow_geology and model.properties.states_storage != "all":
            warnings.warn(
                "This run began in a release that gave a MODFLOW model a specific storage of 1e-5 "
                "wherever the properties stated none. Now the model's stays, so a transient run "
                "mixes the two. State specific_storage=1e-5 to go on as it began.",
                GeoinvWarning,
                stacklevel=2,
            )
        return job.restore(state)

    return replace(job, restore=restore)
