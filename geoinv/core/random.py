"""Counter-based random numbers.

A key is one int64. Every draw is a pure function of a key and a position, so a member's numbers
do not depend on batch size, thread count, device or restarts.
"""

import hashlib

import numpy as np
import torch
from torch import Tensor

_GOLDEN_STEP = 0x9E3779B97F4A7C15 - 2**64


def _scramble(state: Tensor) -> Tensor:
    """The SplitMix64 output function; the masks make torch's signed shifts logical."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)):
        state = (state ^ ((state >> shift) & (2 ** (64 - shift) - 1))) * factor
    return state ^ ((state >> 31) & (2**33 - 1))


def _digest(*words: str | int) -> int:
    text = "\0".join(str(word) for word in words).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little", signed=True)


def stream(keys: Tensor, count: int) -> Tensor:
    """Random int64 `(*keys.shape, count)`, which also serve as independent keys."""
    steps = torch.arange(1, count + 1, device=keys.device) * _GOLDEN_STEP
    return _scramble(keys[..., None] + steps)


def member_keys(seed: int, members: int, device: torch.device | str = "cpu") -> Tensor:
    """One key for each member, `(member,)`. More members extend the same sequence."""
    return stream(torch.tensor(_digest(seed), device=device), members)


def generator(seed: int, *purpose: str | int) -> np.random.Generator:
    """For draws that belong to no member, such as the candidates of a search."""
    return np.random.default_rng(_digest(seed, *purpose) % 2**64)


def derive(keys: Tensor, *purpose: str | int) -> Tensor:
    """Independent keys for one purpose, such as `("noise", step)`."""
    return _scramble(keys ^ _digest(*purpose))


def skip(keys: Tensor, count: Tensor) -> Tensor:
    """Keys whose numbers are those that follow the first `count`."""
    return keys + count * _GOLDEN_STEP


def integers(keys: Tensor, count: int) -> Tensor:
    """Uniform integers in [0, 2³¹), `(*keys.shape, count)`."""
    return stream(keys, count) & (2**31 - 1)


def uniform(keys: Tensor, count: int) -> Tensor:
    """Float64 strictly between 0 and 1, `(*keys.shape, count)`."""
    return ((stream(keys, count) & (2**52 - 1)).double() + 0.5) / 2**52


def normal(keys: Tensor, count: int) -> Tensor:
    """Standard normal float64, `(*keys.shape, count)`."""
    return torch.special.ndtri(uniform(keys, count))


def permutation(keys: Tensor, count: int) -> Tensor:
    """A random order of `range(count)` for each key."""
    return stream(keys, count).argsort(dim=-1)
