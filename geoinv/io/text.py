"""Decoding text files and numbers as people and their programs save them."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

from geoinv.core.exceptions import GeoinvWarning, InputError

MAX_TEXT_BYTES = 2**30
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "\u00a0": " ", "\u202f": " ", "’": "'"})


def existing_file(path: str | Path) -> Path:
    path = Path(path).expanduser()
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")
    return path


def signature(path: Path) -> bytes:
    """The first bytes, which tell a binary format."""
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8"


def _legacy(path: Path, raw: bytes) -> str:
    """Bytes that are not UTF-8 are Windows-1252; a file may mix the two."""
    table = {0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)}
    text = raw.decode(errors="surrogateescape").translate(table)
    if "\0" not in text and (word := re.search(r"[^\0-\x7f]{3,}", text)):
        message = f"{path} is not Unicode. If {word[0][:20]!r} is garbled, save it as UTF-8."
        warnings.warn(message, GeoinvWarning, stacklevel=3)
    return text


def plain(text: str) -> str:
    """With one form for accents and for spaces."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def match_key(name: object) -> str:
    return plain(str(name)).casefold()


def read_text(path: Path) -> str:
    """The file with `\\n` line ends. Text that is not Unicode is read as Windows-1252."""
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over the limit of 1 GiB for text. Use NetCDF or NumPy.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        text = raw.decode(_encoding(raw))
    except UnicodeDecodeError:
        text = _legacy(path, raw)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or plain text.")
    text = re.sub("\r+\n|\r", "\n", text).replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """The number in a cell, or None. Thousands may be grouped by anything but `decimal`."""
    cell = cell.strip().lower().translate(_PLAIN)
    group = "[ '" + ("," if decimal == "." else ".") + "]"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({group}\d{{3}})+(\{decimal}\d*)?", cell):
        cell = re.sub(group, "", cell)
    if decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None
