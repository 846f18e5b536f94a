"""Small results that are slow to compute, kept between runs in the user's cache folder.

An entry is a file that holds a checksum and then a Python literal, so reading one can run no code.
Its name is a digest of its ingredients, meaning all that the result was computed from, and of
geoinv's own source. Nothing here imports PyTorch.
"""

import ast
import hashlib
import os
import tempfile
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from geoinv.core.shipped import shipped_folder

# A value that `ast.literal_eval` can read back from its `repr`.
Plain = TypeVar("Plain")

_SUFFIX = ".geoinv"
_MOST_ENTRIES = 500


def _cache_folder() -> Path | None:
    """Return the cache's folder, or None if an empty GEOINV_CACHE_DIR turns the cache off."""
    chosen_folder = os.environ.get("GEOINV_CACHE_DIR")
    if chosen_folder is not None:
        return Path(chosen_folder).expanduser() if chosen_folder else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "geoinv")


@cache
def source_digest() -> bytes:
    """Return a digest of geoinv's Python source and of its shipped settings.

    The number of a release would not do, since a user's edit of either leaves it the same.
    """
    files = [*Path(__file__).parents[1].rglob("*.py"), *shipped_folder("conf").rglob("*.yaml")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).digest()


def _entry_name(ingredients: Sequence[Any]) -> str:
    """Return the name of the file for the result of these ingredients."""
    digest = hashlib.sha256(source_digest())
    for ingredient in ingredients:
        if hasattr(ingredient, "tobytes"):
            digest.update(f"{(ingredient.dtype, ingredient.shape)!r}\n".encode())
            digest.update(ingredient.tobytes())
        else:
            digest.update(f"{ingredient!r}\n".encode())
    return digest.hexdigest() + _SUFFIX


def _checksum(path: Path, text: bytes) -> bytes:
    """Return a checksum of an entry's text and of its name, so that a renamed file fails too."""
    return hashlib.sha256(path.name.encode() + text).hexdigest().encode()


def _write_entry(path: Path, text: bytes) -> None:
    """Write an entry atomically, and delete the oldest fifth of a cache that is full."""
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    handle, temporary_name = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(_checksum(path, text) + b"\n" + text)
    Path(temporary_name).replace(path)
    entries = list(path.parent.glob(f"*{_SUFFIX}"))
    if len(entries) > _MOST_ENTRIES:
        for old_entry in sorted(entries, key=os.path.getmtime)[: _MOST_ENTRIES // 5]:
            old_entry.unlink()


def cached_result(ingredients: Sequence[Any], find: Callable[[], Plain]) -> Plain:
    """Return the cached result for these ingredients, or call `find` and cache its result.

    A cache that is damaged or read-only only costs time.

    Args:
        ingredients: all that the result depends on; arrays, and values that their `repr` tells
            apart. An array must be an ingredient by itself, since its `repr` is cut short.
        find: computes the result, as numbers, text, bytes, and containers of them.
    """
    path = None
    with suppress(OSError, RuntimeError, ValueError, SyntaxError):
        if folder := _cache_folder():
            path = folder / _entry_name(ingredients)
            checksum, _, text = path.read_bytes().partition(b"\n")
            if checksum == _checksum(path, text):
                return ast.literal_eval(text.decode())
    result = find()
    if path:
        with suppress(OSError, ValueError):
            _write_entry(path, repr(result).encode())
    return result
