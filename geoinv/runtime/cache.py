"""Small results that are slow to find, kept between runs in the user's cache folder.

An entry is a Python literal after its checksum, so reading one can run no code. Its name is a
digest of what it was found from, and of geoinv's own source. Nothing here imports PyTorch.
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

Plain = TypeVar("Plain")
_SUFFIX, _MOST_ENTRIES = ".geoinv", 500


def _folder() -> Path | None:
    if (given := os.environ.get("GEOINV_CACHE_DIR")) is not None:
        return Path(given).expanduser() if given else None
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "geoinv")


@cache
def source_digest() -> bytes:
    """The number of a release would not change with a user's edit of the code or the settings."""
    files = [*Path(__file__).parents[1].rglob("*.py"), *shipped_folder("conf").rglob("*.yaml")]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files))).digest()


def _name(ingredients: Sequence[Any]) -> str:
    digest = hashlib.sha256(source_digest())
    for each in ingredients:
        is_array = hasattr(each, "tobytes")
        digest.update(f"{(each.dtype, each.shape) if is_array else each!r}\n".encode())
        digest.update(each.tobytes() if is_array else b"")
    return digest.hexdigest() + _SUFFIX


def _checksum(path: Path, text: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + text).hexdigest().encode()


def _write(path: Path, text: bytes) -> None:
    path.parent.mkdir(0o700, parents=True, exist_ok=True)
    handle, scratch = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    with os.fdopen(handle, "wb") as file:
        file.write(_checksum(path, text) + b"\n" + text)
    Path(scratch).replace(path)
    if len(entries := list(path.parent.glob(f"*{_SUFFIX}"))) > _MOST_ENTRIES:
        for old in sorted(entries, key=os.path.getmtime)[: _MOST_ENTRIES // 5]:
            old.unlink()


def remembered(ingredients: Sequence[Any], find: Callable[[], Plain]) -> Plain:
    """What `find` gives, or gave before. A cache that is damaged or read-only only costs time.

    Args:
        ingredients: all that the result depends on; arrays, and values that their `repr` tells
            apart. An array must stand by itself, since its `repr` is cut short.
        find: gives numbers, text, bytes, and containers of them.
    """
    path = None
    with suppress(OSError, RuntimeError, ValueError, SyntaxError):
        if folder := _folder():
            path = folder / _name(ingredients)
            checksum, _, text = path.read_bytes().partition(b"\n")
            if checksum == _checksum(path, text):
                return ast.literal_eval(text.decode())
    found = find()
    if path:
        with suppress(OSError, ValueError):
            _write(path, repr(found).encode())
    return found
