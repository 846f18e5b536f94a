"""Text conventions that PEST's files share: the header line, and numbers in Fortran's style.

The first line of a template or instruction file holds a tag and one character, as in `ptf ~`. That
character is the delimiter which encloses parameter names or markers in the rest of the file.
"""

import re
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.text import existing_file, read_text

# The groups are the mantissa, an exponent after E or D, and a three-digit exponent with no letter.
_FORTRAN_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[ed]([+-]?\d+)|([+-]\d{3}))?", re.I | re.ASCII
)


def read_pest_file(path: Path, tags: tuple[str, ...], forbidden: str) -> tuple[str, str]:
    """Return the delimiter that a PEST file's first line names, and the text below that line.

    Args:
        tags: the words with which the file may begin, such as `ptf`.
        forbidden: characters that cannot be the delimiter, besides letters and digits.
    """
    header, _, body = read_text(existing_file(path)).partition("\n")
    words = header.split()
    if len(words) != 2 or words[0].lower() not in tags or len(words[1]) != 1:
        raise InputError(f"{path}, line 1 must be '{tags[0]}', a space and a delimiter.")
    delimiter = words[1]
    if delimiter.isalnum() or delimiter in forbidden:
        raise InputError(f"{path}, line 1: {delimiter!r} cannot be the delimiter. Use ~ or @.")
    return delimiter, body


def fortran_number(text: str) -> float | None:
    """Return the number that the text holds, or None if it is not a number.

    Besides the usual forms, this reads Fortran's `1.5D-3`, and `1.5-103`, in which a three-digit
    exponent has pushed out the letter.
    """
    match = _FORTRAN_NUMBER.fullmatch(text.strip())
    if not match:
        return None
    mantissa = match[1]
    exponent = match[2] or match[3] or 0
    return float(f"{mantissa}e{exponent}")
