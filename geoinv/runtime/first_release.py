"""Whether priors behave as they did in geoinv's first release, for the work in hand.

A checkpoint stores latents, and two priors turn a latent into another field than they did in the
first release: `Gaussian` with `modes`, and `DirectSampling`. Each has both variants, and asks
`uses_first_release_priors` at every use. So the choice also reaches a prior that lies inside a
user's own prior or model.

The choice is a context variable, which other threads and processes do not see. Code that passes
work to them wraps it in `with_current_priors`.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar

Result = TypeVar("Result")

_enabled: ContextVar[bool] = ContextVar("first_release_priors", default=False)


def uses_first_release_priors() -> bool:
    """Return whether the calling code works for a resumed run of the first release."""
    return _enabled.get()


@contextmanager
def first_release_priors(enabled: bool) -> Iterator[None]:
    """Turn the first release's priors on or off, for this thread and until the block ends."""
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def _call_with_priors(enabled: bool, work: Callable[..., Result], *arguments: Any) -> Result:
    """Call `work` with the first release's priors on or off."""
    with first_release_priors(enabled):
        return work(*arguments)


def with_current_priors(work: Callable[..., Result]) -> Callable[..., Result]:
    """Return `work` bound to the caller's choice of priors, to run on another thread or worker.

    No other context variable goes with it. In particular, an open cluster stays with the caller.
    """
    return partial(_call_with_priors, uses_first_release_priors(), work)
