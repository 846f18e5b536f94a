"""Atomic writes: after a crash or a full disk, a file is either complete or untouched."""

import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a scratch path to write to, and move it onto `path` once it is safely on disk.

    If the block raises, the scratch file is removed and `path` stays as it was.
    """
    scratch = path.with_name(f".{path.name}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)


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
