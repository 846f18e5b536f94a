"""Calling the functions of a user's prior, and checking what they return.

A wrong result would otherwise fail deep inside a method, with a message that names nothing of the
user's. `core.protocols` has the shapes.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import torch
from torch import Tensor

from geoinv.core.exceptions import InputError
from geoinv.core.protocols import Predictions
from geoinv.runtime.devices import as_tensor, wants_gradient

_FIELDS = "a tensor of fields (member, z, y, x)"
_STATE = "a dictionary of tensors with the members first, among them the fields as 'field'"
ABILITIES = {
    "sample": _FIELDS,
    "sample_variables": "a dictionary of tensors (member, z, y, x)",
    "sample_latent": "a tensor (member, latent)",
    "decode": _FIELDS,
    "decode_relaxed": (
        "a pair (fields, violations): the soft-edged fields (member, z, y, x), and how many hard "
        "data each member violates, (member,), which is zeros without hard data"
    ),
    "sample_given": _FIELDS,
    "sample_state": _STATE,
    "resimulate": _STATE,
}
"""What each function of a prior must return, by its name."""


def _detached(value: Any) -> Any:
    """Return a result with every tensor in it cut off from autograd."""
    if isinstance(value, Predictions):
        return Predictions(_detached(value.values), value.failures)
    if isinstance(value, dict):
        return {name: _detached(item) for name, item in value.items()}
    if type(value) is tuple:
        return tuple(map(_detached, value))
    return value.detach() if torch.is_tensor(value) and value.requires_grad else value


def without_stray_gradient(result: Any, *arguments: Any) -> Any:
    """Return a user's result, cut off from autograd unless an argument asks for a gradient.

    The weights of a trained network still require gradients, and so does all that it computes.
    The call itself is not made under `no_grad`, since a user's function may use autograd inside.
    """
    inputs: list[Any] = []
    for argument in arguments:
        inputs += argument.values() if isinstance(argument, Mapping) else [argument]
    return result if wants_gradient(*inputs) else _detached(result)


def _per_member(value: Any, members: Tensor) -> Tensor | None:
    """Return an array with an entry for each of `members` as a tensor; None for anything else."""
    if not isinstance(value, Tensor | np.ndarray) or value.shape[:1] != members.shape[:1]:
        return None
    return value if isinstance(value, Tensor) else as_tensor(value, members.device)


def _relaxed_pair(result: Any, members: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the result of `decode_relaxed` as two tensors, or None if it is no such pair."""
    if not isinstance(result, tuple | list) or len(result) != 2:
        return None
    fields, violations = _per_member(result[0], members), result[1]
    if isinstance(violations, Real | None):
        violations = np.array(violations or 0)
    if fields is None or not isinstance(violations, Tensor | np.ndarray | list):
        return None
    violations = as_tensor(violations, fields.device)
    if violations.numel() not in (1, len(members)):
        return None
    return fields, violations.flatten().expand(len(members)).contiguous()


def _well_formed(name: str, result: Any, members: Tensor) -> Any:
    """Return an ability's result with its arrays as tensors, or None if it has another form."""
    if name == "decode_relaxed":
        return _relaxed_pair(result, members)
    if name == "sample_variables":
        return result if isinstance(result, Mapping) and result else None
    if ABILITIES[name] == _STATE:
        has_fields = isinstance(result, Mapping) and torch.is_tensor(result.get("field"))
        return result if has_fields else None
    tensor = _per_member(result, members)
    return None if tensor is None or (name == "sample_latent" and tensor.ndim < 2) else tensor


def _described(value: Any) -> str:
    """Return a few words on what a function returned."""
    if isinstance(value, Tensor | np.ndarray):
        return f"one array of shape {tuple(value.shape)}"
    if isinstance(value, tuple | list) and len(value) <= 3:
        return f"({', '.join(map(_described, value))})"
    return "None" if value is None else f"a {type(value).__name__}"


def call_ability(
    prior_name: str, name: str, function: Callable[..., Any], *arguments: Any, **keywords: Any
) -> Any:
    """Call one of a user's prior's `ABILITIES`, and refuse a result of the wrong form."""
    result = function(*arguments, **keywords)
    inputs = [*arguments, *keywords.values()]
    # The first tensor is the keys or the latent, and has the members first.
    members = next(filter(torch.is_tensor, inputs))
    checked_result = _well_formed(name, result, members)
    if checked_result is None:
        raise InputError(
            f"{name} of the prior {prior_name} must return {ABILITIES[name]}. For {len(members)} "
            f"member(s) it returned {_described(result)}."
        )
    return without_stray_gradient(checked_result, *inputs)
