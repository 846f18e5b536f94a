"""A section of the settings, and the object that is built from it."""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, create_model, model_serializer, model_validator

from geoinv.core.exceptions import InputError, naming
from geoinv.core.settings import Unstated, keys_of

Built = TypeVar("Built")
_REQUIRED = inspect.Parameter.empty
Kind = TypeVar("Kind", bound="Section")


class Section(BaseModel):
    """No key is required here, since a command needs only some: `build` names a missing one."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _without_unset(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        unset = {name for name, field in cls.model_fields.items() if field.default is None}
        return {name: v for name, v in given.items() if v is not None or name not in unset}

    @model_serializer
    def plain(self) -> dict[str, Any]:
        """As a case file would hold it."""
        return {name: _plain(value) for name, value in self}


class Choice(Section):
    """One of the priors, forward models or methods."""

    name: str


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.plain() if isinstance(value, Section) else value


def _is_unset(default: Any) -> bool:
    return default is _REQUIRED or isinstance(default, Unstated)


def with_keys_of(
    *makers: Callable[..., Any], unset: Collection[str] = ()
) -> Callable[[type[Kind]], type[Kind]]:
    """Add the keys that these classes or functions declare, the `unset` ones without a default."""

    def extend(section: type[Kind]) -> Any:
        fields: dict[str, Any] = {
            name: (Annotated[kind, key], None if _is_unset(default) or name in unset else default)
            for make in makers
            for name, (kind, key, default) in keys_of(make).items()
            if name not in section.model_fields
        }
        keys = create_model("Keys", __base__=Section, **fields)
        return create_model(section.__name__, __base__=(section, keys))

    return extend


def entries(named: Mapping[Any, Built | None] | None) -> dict[Any, Built]:
    """Null ones are switched off."""
    return {name: value for name, value in (named or {}).items() if value is not None}


def needed(key: str, section: Section, name: str) -> Any:
    if (value := dict(section)[name]) is None:
        raise InputError(f"{key}.{name} must be given. Add it, or check its spelling.")
    return value


def build(
    make: Callable[..., Built], key: str, section: Section, *arguments: Any, **more: Any
) -> Built:
    """`make(*arguments, **more)`, with the section's values for its other arguments."""
    values = dict(section)
    for parameter in list(inspect.signature(make).parameters.values())[len(arguments) :]:
        if (name := parameter.name) in values and name not in more:
            required = parameter.default is _REQUIRED
            if values[name] is not None or not isinstance(parameter.default, Unstated):
                more[name] = needed(key, section, name) if required else values[name]
    with naming(key):
        return make(*arguments, **more)
