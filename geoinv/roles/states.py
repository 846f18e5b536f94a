"""Converting a method's state to and from the plain dictionaries that a checkpoint holds.

A state is a frozen dataclass with all that a method needs for its next step. A checkpoint file
cannot hold classes, so it has only the fields by name, and the type hints lead back.
"""

import functools
from dataclasses import MISSING, dataclass, fields, is_dataclass
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.roles.problem import Ensemble


@dataclass(frozen=True, kw_only=True)
class EnsembleState:
    """The base of most methods' states: the members drawn from the prior whose runs succeeded.

    Attributes:
        prior_fields: `(member, z, y, x)`.
        prior_predicted: `(member, observation)`.
    """

    prior_fields: Tensor
    prior_predicted: Tensor

    @property
    def prior(self) -> Ensemble:
        return Ensemble(self.prior_fields, self.prior_predicted)


def stored(state: Any) -> Any:
    """Return a state with every dataclass in it turned into a dictionary of its fields.

    A field is left out if both it and its default are None.
    """
    if is_dataclass(state):
        plain = {}
        for field in fields(state):
            value = getattr(state, field.name)
            if value is not None or field.default is not None:
                plain[field.name] = stored(value)
        return plain
    if isinstance(state, dict):
        return {name: stored(item) for name, item in state.items()}
    if isinstance(state, list):
        return [stored(item) for item in state]
    return state


@functools.cache
def _field_types(state_class: Any) -> tuple[dict[str, Any], set[str]]:
    """Return the type of each field of a dataclass, and the names of those with no default."""
    hints = get_type_hints(state_class)
    types = {field.name: hints[field.name] for field in fields(state_class)}
    required = {
        field.name
        for field in fields(state_class)
        if field.default is MISSING and field.default_factory is MISSING
    }
    return types, required


def restored(kind: Any, plain: Any) -> Any:
    """Undo `stored`: rebuild a state of the type `kind` from its `plain` form.

    If `kind` is a union, the result is the first of its dataclasses whose fields fit.
    """
    origin = get_origin(kind)
    type_arguments = get_args(kind)
    if origin is list:
        return [restored(type_arguments[0], item) for item in plain]
    if origin is dict:
        return {name: restored(type_arguments[1], item) for name, item in plain.items()}
    candidates = [kind]
    if origin in (Union, UnionType):
        if plain is None:
            return None
        candidates = [choice for choice in type_arguments if choice is not type(None)]
        if len(candidates) == 1:
            return restored(candidates[0], plain)
    state_classes: list[Any] = [candidate for candidate in candidates if is_dataclass(candidate)]
    for state_class in state_classes:
        types, required = _field_types(state_class)
        if isinstance(plain, dict) and required <= plain.keys() <= types.keys():
            values = {name: restored(types[name], item) for name, item in plain.items()}
            return state_class(**values)
    if len(state_classes) == len(candidates):  # Only a dataclass would do, and none fits.
        names = " or ".join(state_class.__name__ for state_class in state_classes)
        raise InputError(
            f"The checkpoint holds no {names}: it is damaged, or from a later geoinv. Upgrade "
            "geoinv, or start again in another folder."
        )
    return plain
