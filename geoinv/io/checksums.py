"""The checksum by which a run's record and a folder's manifest know a file again."""

import hashlib
from pathlib import Path


def file_checksum(path: Path) -> str:
    """Return the SHA-256 checksum of a file's content, in hexadecimal digits."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
