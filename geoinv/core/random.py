"""Counter-based random numbers.

A key is one int64. Every draw is a pure function of a key and a position, so a member's numbers
do not depend on batch size, thread count, device or restarts. A member is one realisation in an
ensemble, and has one key.

Drawing does not advance a key: the same key gives the same numbers again. For fresh numbers,
`derive` a key for each purpose, as in `normal(derive(keys, "noise", step), count)`.
"""

import hashlib

import numpy as np
import torch
from torch import Tensor

# SplitMix64's increment, 2⁶⁴ over the golden ratio, as a signed integer.
_GOLDEN_STEP = 0x9E3779B97F4A7C15 - 2**64


def _scramble(state: Tensor) -> Tensor:
    """Apply the SplitMix64 output function. The masks make torch's signed shifts logical."""
    for shift, factor in ((30, 0xBF58476D1CE4E5B9 - 2**64), (27, 0x94D049BB133111EB - 2**64)):
        state = (state ^ ((state >> shift) & (2 ** (64 - shift) - 1))) * factor
    return state ^ ((state >> 31) & (2**33 - 1))


def _hash_to_int64(*words: str | int) -> int:
    """Return a signed 64-bit hash of the words, which is the same in every process."""
    text = "\0".join(str(word) for word in words).encode()
    return int.from_bytes(hashlib.blake2b(text, digest_size=8).digest(), "little", signed=True)


def stream(keys: Tensor, count: int) -> Tensor:
    """Return random int64 `(*keys.shape, count)`, which also serve as independent keys."""
    steps = torch.arange(1, count + 1, device=keys.device) * _GOLDEN_STEP
    return _scramble(keys[..., None] + steps)


def member_keys(seed: int, members: int, device: torch.device | str = "cpu") -> Tensor:
    """Return one key for each member, `(member,)`. More members extend the same sequence."""
    return stream(torch.tensor(_hash_to_int64(seed), device=device), members)


def generator(seed: int, *purpose: str | int) -> np.random.Generator:
    """Return a NumPy generator for draws that belong to no member, such as a search's."""
    return np.random.default_rng(_hash_to_int64(seed, *purpose) % 2**64)


def derive(keys: Tensor, *purpose: str | int) -> Tensor:
    """Return independent keys of the same shape for one purpose, such as `"noise", step`."""
    return _scramble(keys ^ _hash_to_int64(*purpose))


def skip(keys: Tensor, count: Tensor) -> Tensor:
    """Return keys whose numbers are those that follow the first `count` numbers of `keys`."""
    return keys + count * _GOLDEN_STEP


def integers(keys: Tensor, count: int) -> Tensor:
    """Return uniform integers in [0, 2³¹), `(*keys.shape, count)`."""
    return stream(keys, count) & (2**31 - 1)


def uniform(keys: Tensor, count: int) -> Tensor:
    """Return uniform float64 numbers strictly between 0 and 1, `(*keys.shape, count)`."""
    return ((stream(keys, count) & (2**52 - 1)).double() + 0.5) / 2**52


def normal(keys: Tensor, count: int) -> Tensor:
    """Return standard normal float64 numbers, `(*keys.shape, count)`."""
    return torch.special.ndtri(uniform(keys, count))


def permutation(keys: Tensor, count: int) -> Tensor:
    """Return a random order of `range(count)` for each key, `(*keys.shape, count)`."""
    return stream(keys, count).argsort(dim=-1)
