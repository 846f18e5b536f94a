"""The exceptions and the warnings that geoinv raises, and checks of single input values.

Each check takes the `name` by which the user knows the value. It returns the value, or raises an
`InputError` that names it and says what would be right.
"""

import math
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A mistake in a file, setting or argument. The message names the cause and the cure."""


class PairingError(InputError):
    """A method cannot work with this prior or these data. A multirun skips such a job."""


class RunError(RuntimeError):
    """A run that began with valid input and cannot go on."""


class GeoinvWarning(UserWarning):
    """Something that does not stop the work but bears on how far to trust it.

    One that is raised while a case is read is a *doubt* about the input, unless it is a `Notice`.
    """


class Notice(GeoinvWarning):
    """Something that the user should know, but that casts no doubt on a result."""


@contextmanager
def recorded_warnings() -> Iterator[list[GeoinvWarning]]:
    """Yield a list that, after the `with` block, holds each of geoinv's warnings from it once.

    The list is the same whichever warnings the user has silenced. They are issued as the block
    ends, even if it raises, since a warning may explain the error.
    """
    recorded: list[GeoinvWarning] = []
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GeoinvWarning)
            yield recorded
    finally:
        for warning in {str(warning.message): warning for warning in caught}.values():
            if isinstance(warning.message, GeoinvWarning):
                recorded.append(warning.message)
            warnings.warn_explicit(
                warning.message, warning.category, warning.filename, warning.lineno
            )


def doubts_and_notices(input_warnings: Collection[Warning]) -> tuple[list[str], list[str]]:
    """Return the messages of the warnings that are doubts, and of those that are notices."""
    doubts = [str(warning) for warning in input_warnings if not isinstance(warning, Notice)]
    notices = [str(warning) for warning in input_warnings if isinstance(warning, Notice)]
    return doubts, notices


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Put `key: ` before the message of any `InputError` raised in the `with` block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}" if key else str(error)) from None


def whole_number(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return `value` as a float, if it is finite and from `low` to `high` inclusive."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, not {value!r}.")
    if not low <= float(value) <= high:
        bounds = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise InputError(f"{name} must be {bounds}, not {value!r}.")
    return float(value)


def positive(name: str, value: Any, high: float = math.inf) -> float:
    """Return `value` as a float, if it is finite, above 0 and at most `high`."""
    if number(name, value) <= 0:
        raise InputError(f"{name} must be positive, not {value!r}.")
    return number(name, value, 0, high)


def flag(name: str, value: Any) -> bool:
    """Return `value`, if it is True or False."""
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}.")
    return value


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value`, if it is one of the `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}; not {value!r}.")
    return value
