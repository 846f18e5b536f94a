"""From a section of the settings to an object, with mistakes named by their key."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

from geoinv.core.errors import InputError

Built = TypeVar("Built")


@contextmanager
def naming(key: str) -> Iterator[None]:
    """Put the key before the message of any mistake found inside."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{key}: {error}") from None


def entries(section: Any) -> dict[Any, Any]:
    """A section's entries; null ones are switched off."""
    if not isinstance(section, Mapping | None):
        raise InputError(f"expected {{name: value, ...}}, not {section!r}.")
    return {name: value for name, value in (section or {}).items() if value is not None}


def build(
    make: Callable[..., Built], key: str, section: Any, *arguments: Any, **more: Any
) -> Built:
    """`make(*arguments, **section, **more)`, with unknown and missing keys named."""
    with naming(key):
        if not isinstance(section, Mapping):
            raise InputError(f"expected {{name: value, ...}}, not {section!r}.")
        parameters = list(inspect.signature(make).parameters.values())[len(arguments) :]
        accepted = [parameter.name for parameter in parameters if parameter.name not in more]
        for name in section:
            if name not in accepted:
                raise InputError(f"there is no key {name}; the keys are {', '.join(accepted)}.")
        for parameter in parameters:
            if parameter.default is parameter.empty and parameter.name not in {**section, **more}:
                raise InputError(f"the key {parameter.name} is missing.")
        return make(*arguments, **section, **more)
