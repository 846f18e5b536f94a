"""Define a section of a case's settings, and build an object from a section.

A *section* is one level of `key: value` lines in a case file, such as everything under
`experiment.grid`. It is held as a frozen pydantic model. Most keys are declared only once, as
arguments annotated with `Key(...)` on the class that uses them. `with_keys_of` copies those
declarations into a section, and `build` calls the class with the section's values.
"""

import inspect
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, create_model, model_serializer, model_validator

from geoinv.core.exceptions import InputError, naming
from geoinv.core.settings import Unstated, keys_of

Value = TypeVar("Value")
SectionType = TypeVar("SectionType", bound="Section")
# What `inspect` gives as the default of an argument that has none.
_NO_DEFAULT = inspect.Parameter.empty


class Section(BaseModel):
    """A set of keys with checked values, which refuses any key that it does not declare.

    A key that an object needs may still be None here, since each command builds only some of the
    objects. `build` names a missing key when it is needed.
    """

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _drop_unset_keys(cls, values: Any) -> Any:
        """Treat a null as absent where the default is None, since the key's type may refuse it."""
        if not isinstance(values, Mapping):
            return values
        optional = {name for name, field in cls.model_fields.items() if field.default is None}
        return {
            name: value
            for name, value in values.items()
            if value is not None or name not in optional
        }

    @model_serializer
    def plain(self) -> dict[str, Any]:
        """Return the section as nested dictionaries and lists, as a case file would hold it."""
        return {name: _plain(value) for name, value in self}


class Choice(Section):
    """A section whose `name` chooses one of the priors, forward models or methods."""

    name: str


def _plain(value: Any) -> Any:
    """Convert sections to dictionaries and tuples to lists, at every depth."""
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.plain() if isinstance(value, Section) else value


def _has_no_fixed_default(default: Any) -> bool:
    """Return whether an argument is required, or its default gives way to values from elsewhere."""
    return default is _NO_DEFAULT or isinstance(default, Unstated)


def with_keys_of(
    *factories: Callable[..., Any], unset: Collection[str] = ()
) -> Callable[[type[SectionType]], type[SectionType]]:
    """Return a class decorator that adds keys to a section.

    A key that the section declares itself stays as it is.

    Args:
        factories: classes or functions. Each argument that is annotated with `Key` becomes a key,
            with the same type and default, or with the default None if it has no fixed one.
        unset: keys whose default is None in a case, although they have a default in Python.
    """

    def add_keys(section: type[SectionType]) -> Any:
        fields: dict[str, Any] = {}
        for factory in factories:
            for name, (value_type, key, default) in keys_of(factory).items():
                if name in section.model_fields:
                    continue
                if _has_no_fixed_default(default) or name in unset:
                    default = None
                fields[name] = (Annotated[value_type, key], default)
        added_keys = create_model("Keys", __base__=Section, **fields)
        return create_model(section.__name__, __base__=(section, added_keys))

    return add_keys


def entries(named: Mapping[Any, Value | None] | None) -> dict[Any, Value]:
    """Return the entries that are not null. A case switches off a well, say, by setting it null."""
    return {name: value for name, value in (named or {}).items() if value is not None}


def needed(key: str, section: Section, name: str) -> Any:
    """Return the value of `name` in a section, or raise an `InputError` if it is null.

    Args:
        key: where the section is in a case, such as `experiment.grid`, for the message.
    """
    value = dict(section)[name]
    if value is None:
        raise InputError(f"{key}.{name} must be given. Add it, or check its spelling.")
    return value


def build(
    factory: Callable[..., Value], key: str, section: Section, *arguments: Any, **keywords: Any
) -> Value:
    """Call `factory(*arguments, **keywords)`, taking its remaining arguments from a section.

    Keys of the section that are not arguments of `factory` are ignored.

    Args:
        key: where the section is in a case, such as `prior`. It is put before any error message.
    """
    values = dict(section)
    parameters = list(inspect.signature(factory).parameters.values())
    for parameter in parameters[len(arguments) :]:
        name = parameter.name
        if name not in values or name in keywords:
            continue
        if values[name] is None and isinstance(parameter.default, Unstated):
            continue  # The factory's default marks the value as one that the case did not state.
        is_required = parameter.default is _NO_DEFAULT
        keywords[name] = needed(key, section, name) if is_required else values[name]
    with naming(key):
        return factory(*arguments, **keywords)
