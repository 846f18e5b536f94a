"""Priors that have changed since the first release, and checkpoints as that release wrote them."""

from contextlib import contextmanager, nullcontext

import pytest
from pairings import COVARIANCE, GRID
from support import smooth

import geoinv
from geoinv.runtime.first_release import first_release_priors

PRIORS = {
    "modes": lambda: geoinv.Gaussian(GRID, COVARIANCE, mean=-3.0, modes=120, device="cpu"),
    "pyramid": lambda: geoinv.DirectSampling(5 * smooth((1, 70, 70)) - 3, GRID, device="cpu"),
}


@contextmanager
def in_first_release():
    """Runs use the first release's priors, and leave their checkpoints unmarked."""
    with pytest.MonkeyPatch.context() as patch, first_release_priors(True):
        patch.setattr("geoinv.run.inversion.with_original_priors", nullcontext)
        yield


def begin_in_first_release(problem, method, folder):
    with in_first_release():
        begun = geoinv.invert(problem, method, output=folder, max_forward_runs=1)
    assert not begun.summary["finished"]
