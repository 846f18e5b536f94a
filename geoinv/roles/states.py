"""Typed states, and the plain dictionaries in which checkpoints hold them."""

import functools
from dataclasses import MISSING, dataclass, fields, is_dataclass
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.roles.problem import Ensemble


@dataclass(frozen=True, kw_only=True)
class EnsembleState:
    """What most methods keep of the prior: those of its members that ran.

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
    """With each dataclass as a dictionary of its fields, less those that are None by default."""
    if is_dataclass(state):
        pairs = ((field, getattr(state, field.name)) for field in fields(state))
        return {f.name: stored(v) for f, v in pairs if not (v is None and f.default is None)}
    if isinstance(state, dict):
        return {name: stored(item) for name, item in state.items()}
    return [stored(item) for item in state] if isinstance(state, list) else state


@functools.cache
def _layout(kind: Any) -> tuple[dict[str, Any], set[str]]:
    """The type of each field, and the fields that have no default."""
    hints, own = get_type_hints(kind), fields(kind)
    needed = {f.name for f in own if f.default is MISSING and f.default_factory is MISSING}
    return {f.name: hints[f.name] for f in own}, needed


def restored(kind: Any, plain: Any) -> Any:
    """What `stored` was given, by its type. Of a union, it is the dataclass whose fields fit."""
    origin, parts = get_origin(kind), get_args(kind)
    if origin in (Union, UnionType):
        if plain is None:
            return None
        own = [part for part in parts if part is not type(None)]
        if len(own) == 1:
            return restored(own[0], plain)
    elif origin is list:
        return [restored(parts[0], item) for item in plain]
    elif origin is dict:
        return {name: restored(parts[1], item) for name, item in plain.items()}
    else:
        own = [kind]
    classes: list[Any] = [each for each in own if is_dataclass(each)]
    for each in classes:
        types, needed = _layout(each)
        if isinstance(plain, dict) and needed <= plain.keys() <= types.keys():
            return each(**{name: restored(types[name], item) for name, item in plain.items()})
    if len(classes) == len(own):
        names = " or ".join(each.__name__ for each in classes)
        raise InputError(
            f"The checkpoint holds no {names}: it is damaged, or from a later geoinv. Upgrade "
            "geoinv, or start again in another folder."
        )
    return plain
