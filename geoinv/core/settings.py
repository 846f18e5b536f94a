"""Declaring and checking the settings that Python arguments and case files share.

A case is a study described in YAML, and a "key" is one of its settings. Most keys are also
arguments of a class or function, where the type, default, unit and meaning are declared once:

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

Decorated = TypeVar("Decorated", bound=Callable[..., Any])
File = Annotated[str, Field(title="a file's name")]
Map = float | File | list[Any]
"""In a case: one number for every cell, a grid file, or the cells' values as nested lists."""

_LONGEST_SHOWN_VALUE = 200  # Characters of a wrong value that an error message quotes.


class Unstated(float):
    """A default that gives way to a value from elsewhere, such as a MODFLOW model's own."""


@dataclass(frozen=True)
class Key:
    """The meaning, unit and bounds of one setting, given in the `Annotated` type of its argument.

    Attributes:
        meaning: whole sentences, which say what null does. Markdown code is allowed, links are not.
        unit: of the value, such as `m`.
        least, above, most, below: the bounds ≥, >, ≤ and < on every number in the value.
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
        return handler.generate_schema(_pydantic_type(kind, self))

    def __get_pydantic_json_schema__(self, schema: Any, handler: GetJsonSchemaHandler) -> Any:
        unit = {"unit": self.unit} if self.unit else {}
        return handler(schema) | {"description": self.meaning} | unit


def _to_builtins(value: Any) -> Any:
    """Return the value with every array, tensor and tuple in it turned into a list."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {name: _to_builtins(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_to_builtins(item) for item in value]
    return value


def _parse_number(value: Any) -> Any:
    """Read text such as "3" or "0.5" as a number, and refuse true and false."""
    if isinstance(value, bool):
        raise ValueError("true and false are no numbers")
    if isinstance(value, str):
        return int(value) if value.strip().lstrip("+-").isdecimal() else float(value)
    return value


def _validate_float(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
    """Check a float. A whole number stays one, so that a run's record reads as it was written."""
    value = _parse_number(value)
    as_float = handler(value)
    return value if isinstance(value, int) else as_float


def _refuse_number_as_flag(value: Any) -> Any:
    """Let only booleans and text through, since pydantic would take 0 and 1 for booleans."""
    if not isinstance(value, bool | str):
        raise ValueError("a number is not true or false")
    return value


def _constrained_type(kind: Any, key: Key, *, only_choice: bool = True) -> Any:
    """Return the type `kind` with every number in it finite and within the key's bounds.

    `only_choice` is false for one of several types in a union. A number then does not pass as text.
    """
    bounds: dict[str, Any] = {"ge": key.least, "gt": key.above, "le": key.most, "lt": key.below}
    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind is int:
        return Annotated[int, Field(**bounds), BeforeValidator(_parse_number)]
    if kind is float:
        finite = Field(allow_inf_nan=False, **bounds)
        return Annotated[float, finite, WrapValidator(_validate_float)]
    if kind is bool:
        return Annotated[bool, BeforeValidator(_refuse_number_as_flag)]
    if kind is str:
        return Annotated[str, Field(coerce_numbers_to_str=only_choice)]
    if origin in (Union, UnionType):
        return _constrained_union(arguments, key)
    if origin is Annotated:
        inner = _constrained_type(arguments[0], key, only_choice=only_choice)
        return Annotated[(inner, *arguments[1:])]
    if origin in (dict, Mapping):
        name_type = _constrained_type(arguments[0], Key(""))  # Bounds are not for the names.
        value_type = _constrained_type(arguments[1], key)
        return dict[name_type, value_type]  # type: ignore[valid-type]
    if origin is None or origin is Literal:
        return kind
    item_types = (item if item is ... else _constrained_type(item, key) for item in arguments)
    return origin[tuple(item_types)]


def _constrained_union(choices: tuple[Any, ...], key: Key) -> Any:
    """Return a union whose types are tried in order, so that "0.5" is a number, not a file."""
    not_null = [choice for choice in choices if choice is not type(None)]
    only_choice = len(not_null) == 1
    constrained = (_constrained_type(choice, key, only_choice=only_choice) for choice in not_null)
    union = functools.reduce(operator.or_, constrained)
    if not only_choice:
        union = Annotated[union, Field(union_mode="left_to_right")]
    return union | None if len(not_null) < len(choices) else union


def _holds_sections(kind: Any) -> bool:
    """Return whether the type is or contains a section: a pydantic model with further keys."""
    is_section = get_origin(kind) is None and isinstance(kind, type) and issubclass(kind, BaseModel)
    return is_section or any(map(_holds_sections, get_args(kind)))


def _pydantic_type(kind: Any, key: Key) -> Any:
    """Return the type to validate with. A wrong value gives one error, which says what is right."""
    constrained = _constrained_type(kind if key.written is None else key.written, key)

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError as error:
            if _holds_sections(constrained) and isinstance(value, Mapping | list):
                # An error about one key inside a section is more precise, so it is passed on.
                error_types = [detail["type"] for detail in error.errors()]
                if "expected" in error_types or "extra_forbidden" in error_types:
                    raise
            wanted = expectation(TypeAdapter(constrained).json_schema())
            raise PydanticCustomError("expected", "{wanted}", {"wanted": wanted}) from None

    return Annotated[constrained, WrapValidator(check)]


def _type_and_key(annotation: Any) -> tuple[Any, Key] | None:
    """Split `Annotated[type, Key(...)]` into the two; return None for any other annotation."""
    if get_origin(annotation) is not Annotated:
        return None
    kind, *metadata = get_args(annotation)
    return next(((kind, item) for item in metadata if isinstance(item, Key)), None)


def keys_of(make: Callable[..., Any]) -> dict[str, tuple[Any, Key, Any]]:
    """Return the type, `Key` and default of each argument of a class or function that has a key."""
    keys = {}
    for name, argument in inspect.signature(make).parameters.items():
        if type_and_key := _type_and_key(argument.annotation):
            keys[name] = (*type_and_key, argument.default)
    return keys


def wrong_value_error(name: str, wanted: str, value: Any) -> InputError:
    """Return the error "`name` must be `wanted`, not `value`", with a long value cut short."""
    shown = repr(_to_builtins(value))
    if len(shown) >= _LONGEST_SHOWN_VALUE:
        shown = f"{shown[:_LONGEST_SHOWN_VALUE]}…"
    return InputError(f"{name} must be {wanted}, not {shown}.")


def checked(make: Decorated) -> Decorated:
    """Decorate a function or class so that each call checks the arguments that have a `Key`.

    For a class, these are the arguments of its `__init__`.
    """
    function = make.__init__ if isinstance(make, type) else make  # type: ignore[misc]
    signature = inspect.signature(function)
    types_and_keys = {
        name: (kind, key)
        for name, (kind, key, _) in keys_of(function).items()
        if key.written is None
    }

    @functools.cache
    def adapter(name: str) -> TypeAdapter[Any]:
        return TypeAdapter(_pydantic_type(*types_and_keys[name]))

    def validate(name: str, argument: Any) -> Any:
        try:
            builtin = _to_builtins(argument)
            validated = adapter(name).validate_python(builtin)
        except ValidationError as error:
            raise wrong_value_error(name, error.errors()[0]["msg"], argument) from None
        # The caller's object, such as an array, is kept unless validation changed a value in it.
        return argument if repr(_to_builtins(validated)) == repr(builtin) else validated

    @functools.wraps(function)
    def with_checks(*arguments: Any, **keywords: Any) -> Any:
        bound = signature.bind(*arguments, **keywords)
        for name in list(bound.arguments):
            if name in types_and_keys:
                bound.arguments[name] = validate(name, bound.arguments[name])
        return function(*bound.args, **bound.kwargs)

    if not isinstance(make, type):
        return with_checks  # type: ignore[return-value]
    make.__init__ = with_checks  # type: ignore[misc]
    return make
