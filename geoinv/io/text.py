"""Decoding of text files and numbers, whatever program or locale saved them."""

import codecs
import re
import unicodedata
import warnings
from pathlib import Path

from geoinv.core.exceptions import GeoinvWarning, InputError

MAX_TEXT_BYTES = 2**30
# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
# Typographic minus signs, spaces and apostrophes, and Fortran's exponent as in 1d-5.
_TO_PLAIN_NUMBER = str.maketrans(
    {"−": "-", "–": "-", "d": "e", "\u00a0": " ", "\u202f": " ", "’": "'"}
)


def existing_file(path: str | Path) -> Path:
    """Return the path with `~` expanded, or raise InputError if it is not a file."""
    path = Path(path).expanduser()
    if not path.is_file():
        cause = "is a folder, not a file" if path.is_dir() else "does not exist"
        raise InputError(f"{path} {cause}. Check the path.")
    return path


def read_signature(path: Path) -> bytes:
    """Return a file's first eight bytes, which identify a binary format."""
    try:
        with path.open("rb") as file:
            return file.read(8)
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _detect_encoding(raw: bytes) -> str:
    """Return the Unicode encoding that the bytes suggest, which is UTF-8 by default."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a byte order mark, UTF-16 shows in that every second byte of Latin text is zero.
    even, odd = raw[0:2000:2], raw[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else "utf-8"


def _decode_legacy(path: Path, raw: bytes) -> str:
    """Decode as UTF-8 where that is valid, and as Windows-1252 elsewhere: a file may mix them."""
    # "surrogateescape" turns each invalid byte into the code point 0xDC00 + byte.
    to_windows_1252 = {
        0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
    }
    text = raw.decode(errors="surrogateescape").translate(to_windows_1252)
    # Several non-ASCII letters in a row suggest another code page.
    if "\0" not in text and (word := re.search(r"[^\0-\x7f]{3,}", text)):
        message = f"{path} is not Unicode. If {word[0][:20]!r} is garbled, save it as UTF-8."
        warnings.warn(message, GeoinvWarning, stacklevel=3)
    return text


def normalize_text(text: str) -> str:
    """Return the text with accents in composed form, and no-break spaces as ordinary ones."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ")


def match_key(name: object) -> str:
    """Return the key under which names are compared, so that `MW-1` matches `mw-1`."""
    return normalize_text(str(name)).casefold()


def read_text(path: Path) -> str:
    """Return a file's text with `\\n` line ends, reading what is not Unicode as Windows-1252.

    An empty, binary or unreadable file raises InputError, as does one of more than 1 GiB.
    """
    try:
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise InputError(f"{path} is over the limit of 1 GiB for text. Use NetCDF or NumPy.")
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
    try:
        text = raw.decode(_detect_encoding(raw))
    except UnicodeDecodeError:
        text = _decode_legacy(path, raw)
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or plain text.")
    text = re.sub("\r+\n|\r", "\n", text)
    # Drop stray byte order marks, and the end-of-file character of DOS.
    text = text.replace("\ufeff", "").rstrip("\x1a")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    return text


def parse_number(cell: str, decimal: str = ".") -> float | None:
    """Return the number in a table cell, or None if it is not one.

    `decimal` is the decimal mark, "." or ",". Thousands may be grouped by the other of the two,
    by spaces or by apostrophes.
    """
    cell = cell.strip().lower().translate(_TO_PLAIN_NUMBER)
    thousands_mark = "[ '" + ("," if decimal == "." else ".") + "]"
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}({thousands_mark}\d{{3}})+(\{decimal}\d*)?", cell):
        cell = re.sub(thousands_mark, "", cell)
    if decimal == "," and "." in cell:
        return None
    cell = cell.replace(decimal, ".")
    return float(cell) if _NUMBER.fullmatch(cell) else None
