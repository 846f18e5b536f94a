"""Arguments that are keys of a case too. Each one's type, default, unit and meaning stand once:

    @checked
    @dataclass(frozen=True)
    class Smoother:
        members: Annotated[int, Key("The size of the ensemble.", least=2)] = 128

Pydantic checks them, and `geoinv.case.schema` makes the help, the manual's tables and a JSON
Schema from them. Nothing here imports PyTorch.
"""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, get_args, get_origin

from pydantic import (
    BaseModel,
    BeforeValidator,
    Field,
    GetCoreSchemaHandler,
    GetJsonSchemaHandler,
    TypeAdapter,
    ValidationError,
    ValidatorFunctionWrapHandler,
    WrapValidator,
)
from pydantic_core import PydanticCustomError

from geoinv.core.exceptions import InputError
from geoinv.core.expectations import expectation

Made = TypeVar("Made", bound=Callable[..., Any])
File = Annotated[str, Field(title="a file's name")]
Map = float | File | list[Any]
"""In a case: one number for every cell, a grid file, or the cells' values as nested lists."""


class Unstated(float):
    """A default that gives way to a value from elsewhere, such as a MODFLOW model's own."""


@dataclass(frozen=True)
class Key:
    """
    Attributes:
        meaning: whole sentences, which say what null does. Markdown code is allowed, links are not.
        least, above, most, below: bounds on every number in the value.
        written: the type in a case, where Python takes another, such as an array for a file's
            name. Then only a case's value is checked against the key.
    """

    meaning: str
    unit: str | None = None
    _: KW_ONLY
    least: float | None = None
    above: float | None = None
    most: float | None = None
    below: float | None = None
    written: Any = None

    def __get_pydantic_core_schema__(self, kind: Any, handler: GetCoreSchemaHandler) -> Any:
        return handler.generate_schema(_validated(kind, self))

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        unit = {"unit": self.unit} if self.unit else {}
        return handler(schema) | {"description": self.meaning} | unit


def _plain(value: Any) -> Any:
    """Without arrays and tuples."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value


def _unquoted(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("true and false are no numbers")
    if isinstance(value, str):
        return int(value) if value.strip().lstrip("+-").isdecimal() else float(value)
    return value


def _real(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """A whole number stays one, so that a run's record reads as it was written."""
    number = handler(value := _unquoted(value))
    return value if isinstance(value, int) else number


def _flag(value: Any) -> Any:
    if not isinstance(value, bool | str):
        raise ValueError("a number is not true or false")
    return value


def _narrowed(kind: Any, key: Key, *, alone: bool = True) -> Any:
    """`kind` with finite, bounded numbers. Unions go in order, so "0.5" is a number, not a file."""
    bounds: dict[str, Any] = {"ge": key.least, "gt": key.above, "le": key.most, "lt": key.below}
    origin, parts = get_origin(kind), get_args(kind)
    if kind is int:
        return Annotated[int, Field(**bounds), BeforeValidator(_unquoted)]
    if kind is float:
        return Annotated[float, Field(allow_inf_nan=False, **bounds), WrapValidator(_real)]
    if kind is bool:
        return Annotated[bool, BeforeValidator(_flag)]
    if kind is str:
        return Annotated[str, Field(coerce_numbers_to_str=alone)]
    if origin in (Union, UnionType):
        others = [part for part in parts if part is not type(None)]
        alone = len(others) == 1
        union = functools.reduce(operator.or_, (_narrowed(p, key, alone=alone) for p in others))
        if not alone:
            union = Annotated[union, Field(union_mode="left_to_right")]
        return union | None if len(others) < len(parts) else union
    if origin is Annotated:
        return Annotated[(_narrowed(parts[0], key, alone=alone), *parts[1:])]
    if origin in (dict, Mapping):  # Bounds are not for the names.
        return dict[_narrowed(parts[0], Key("")), _narrowed(parts[1], key)]  # type: ignore[misc]
    if origin is None or origin is Literal:
        return kind
    return origin[tuple(part if part is ... else _narrowed(part, key) for part in parts)]


def _holds_sections(kind: Any) -> bool:
    is_section = get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
    return is_section or any(map(_holds_sections, get_args(kind)))


def _validated(kind: Any, key: Key) -> Any:
    """The type for pydantic. A wrong value gives one error, which says what would be right."""
    narrowed = _narrowed(kind if key.written is None else key.written, key)

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError as error:
            if _holds_sections(narrowed) and isinstance(value, Mapping | list):
                inner = [e for e in error.errors() if e["type"] in ("expected", "extra_forbidden")]
                if inner:
                    raise
            wanted = expectation(TypeAdapter(narrowed).json_schema())
            raise PydanticCustomError("expected", "{wanted}", {"wanted": wanted}) from None

    return Annotated[narrowed, WrapValidator(check)]


def _key_of(annotation: Any) -> tuple[Any, Key] | None:
    """The type and its key, if the annotation has one."""
    kind, *marks = get_args(annotation) if get_origin(annotation) is Annotated else (None,)
    return next(((kind, mark) for mark in marks if isinstance(mark, Key)), None)


def keys_of(make: Callable[..., Any]) -> dict[str, tuple[Any, Key, Any]]:
    """The type, key and default of each argument of a class or function that is a key."""
    return {
        name: (*found, argument.default)
        for name, argument in inspect.signature(make).parameters.items()
        if (found := _key_of(argument.annotation))
    }


def mistake(name: str, wanted: str, value: Any) -> InputError:
    shown = repr(_plain(value))
    shown = shown if len(shown) < 200 else f"{shown[:200]}…"
    return InputError(f"{name} must be {wanted}, not {shown}.")


def checked(make: Made) -> Made:
    """Check the keys among the arguments of a function, or of a class's own `__init__`."""
    function = make.__init__ if isinstance(make, type) else make  # type: ignore[misc]
    signature = inspect.signature(function)
    kinds = {name: own[:2] for name, own in keys_of(function).items() if own[1].written is None}

    @functools.cache
    def adapter(name: str) -> TypeAdapter[Any]:
        return TypeAdapter(_validated(*kinds[name]))

    def read(name: str, given: Any) -> Any:
        try:
            value = adapter(name).validate_python(plain := _plain(given))
        except ValidationError as error:
            raise mistake(name, error.errors()[0]["msg"], given) from None
        return given if repr(_plain(value)) == repr(plain) else value

    @functools.wraps(function)
    def checking(*arguments: Any, **named: Any) -> Any:
        bound = signature.bind(*arguments, **named)
        for name in [name for name in bound.arguments if name in kinds]:
            bound.arguments[name] = read(name, bound.arguments[name])
        return function(*bound.args, **bound.kwargs)

    if not isinstance(make, type):
        return checking  # type: ignore[return-value]
    make.__init__ = checking  # type: ignore[misc]
    return make
