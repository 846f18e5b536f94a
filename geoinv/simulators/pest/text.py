"""What PEST's template and instruction files share."""

import re
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.text import existing_file, read_text

_FORTRAN = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.I | re.ASCII)


def read_pest_file(path: Path, tags: tuple[str, ...], forbidden: str) -> tuple[str, str]:
    """The delimiter that the first line names, and the text below that line."""
    first, _, body = read_text(existing_file(path)).partition("\n")
    words = first.split()
    if len(words) != 2 or words[0].lower() not in tags or len(words[1]) != 1:
        raise InputError(f"{path}, line 1 must be '{tags[0]}', a space and a delimiter.")
    if words[1].isalnum() or words[1] in forbidden:
        raise InputError(f"{path}, line 1: {words[1]!r} cannot be the delimiter. Use ~ or @.")
    return words[1], body


def fortran_number(text: str) -> float | None:
    """Also `1.5D-3`, and `1.5-103`, where three digits have pushed out the letter."""
    match = _FORTRAN.fullmatch(text.strip())
    return float(f"{match[1]}e{match[2] or match[3] or 0}") if match else None
