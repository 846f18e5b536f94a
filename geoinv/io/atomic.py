"""Atomic writes: after a crash or a full disk, a file is either complete or untouched.

On Windows, a file cannot be replaced or deleted while a virus scanner or a search indexer has it
open. They let go within moments, so those steps are tried again before they count as failed.
"""

import json
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")
_RETRY_PAUSES = (0.01, 0.03, 0.1, 0.3, 0.5, 1.0, 1.0, 2.0)  # In seconds.


def when_released(action: Callable[..., Result], *arguments: Any) -> Result:
    """Return `action(*arguments)`, trying for five seconds while another program holds the file."""
    for pause in _RETRY_PAUSES:
        try:
            return action(*arguments)
        except PermissionError:
            time.sleep(pause)
    return action(*arguments)


def delete_file(path: Path) -> None:
    """Delete a file if it exists, waiting for any program that holds it for a moment."""
    when_released(lambda: path.unlink(missing_ok=True))


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, and move it onto `path` once it is safely on disk.

    If the block raises, the scratch file is removed and `path` stays as it was.
    """
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with when_released(scratch.open, "rb+") as file:
            os.fsync(file.fileno())
        when_released(scratch.replace, path)
    finally:
        delete_file(scratch)


def write_text(path: Path, text: str) -> None:
    """Write a UTF-8 text file atomically."""
    with atomic_write(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def _replace_non_finite(value: Any) -> Any:
    """Return nested data with None in place of NaN and infinity, which JSON cannot hold."""
    if isinstance(value, dict):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_replace_non_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any]) -> None:
    """Write indented JSON atomically, with `null` for NaN and infinity."""
    write_text(path, json.dumps(_replace_non_finite(content), indent=2, ensure_ascii=False) + "\n")
