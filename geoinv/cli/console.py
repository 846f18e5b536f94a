"""Printing to a stream whose encoding lacks some characters, as a pipe or file on Windows does."""

import codecs
import io
import sys
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager, suppress

_ERROR_HANDLER = "geoinv.spell_out"
_PLAIN_SIGNS = {
    "≤": "<=",
    "≥": ">=",
    "≈": "~",
    "±": "+/-",
    "×": "x",
    "·": "*",
    "−": "-",
    "–": "-",
    "—": "-",
    "…": "...",
    "→": "->",
    "√": "sqrt",
    "°": "deg",
    "µ": "u",
    "⁻": "^-",
}


def _spelled_out(character: str) -> str:
    """Return ASCII for a character: `alpha` for α, `^2` for ², and at worst its escape code."""
    name = unicodedata.name(character, "")
    if character in _PLAIN_SIGNS:
        return _PLAIN_SIGNS[character]
    if name.startswith(("GREEK SMALL LETTER", "GREEK CAPITAL LETTER")) and "WITH" not in name:
        return name.split()[-1].lower().replace("lamda", "lambda")
    if name.startswith("SUPERSCRIPT") and character.isdigit():
        return f"^{unicodedata.digit(character)}"
    return character.encode("ascii", "backslashreplace").decode("ascii")


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Return the text to print in place of what could not be encoded, and where to go on."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    spelled = "".join(map(_spelled_out, error.object[error.start : error.end]))
    return spelled.replace("^-^", "^-"), error.end


@contextmanager
def printing_any_character() -> Iterator[None]:
    """Make the standard streams spell out what their encoding lacks, while this is open."""
    codecs.register_error(_ERROR_HANDLER, _spell_out)
    streams = [each for each in (sys.stdout, sys.stderr) if isinstance(each, io.TextIOWrapper)]
    earlier_handlers = [stream.errors for stream in streams]
    for stream in streams:
        stream.reconfigure(errors=_ERROR_HANDLER)
    try:
        yield
    finally:
        for stream, handler in zip(streams, earlier_handlers, strict=True):
            # Reconfiguring writes what is buffered, which fails if a pipe's reader has left.
            with suppress(OSError):
                stream.reconfigure(errors=handler)
