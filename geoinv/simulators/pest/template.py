"""PEST template files, as section 2.3 of the PEST++ manual defines them.

A template is a copy of a model's input file in which some values are replaced by "parameter
spaces", such as `~ k1    ~`. For each run, the parameter's value is written into exactly the
characters that its space takes up, delimiters included. This module reads templates, and formats
numbers to fit those widths.
"""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.pest.text import read_pest_file
from geoinv.simulators.running.process import RunFailedError

# The sign, the point and the exponent take this many of the characters in `-1.234e+05`.
_NON_DIGIT_CHARACTERS = 6
# Values are formatted all at once only if their space holds this many significant digits.
_MIN_BULK_DIGITS = 9
_MAX_BULK_DIGITS = 15
# Fewer values than this are formatted one by one.
_MIN_BULK_VALUES = 8


def format_number(value: float, width: int, *, whole: bool = False) -> str:
    """Return the value as text of at most `width` characters, with as many digits as fit.

    A real number keeps its decimal point, without which Fortran may rescale it. With `whole`, the
    value is written as an integer if that fits. Raises `RunFailedError` if no form fits.
    """
    if math.isfinite(value):
        if whole and len(integer := str(int(value))) <= width:
            return integer
        for digits in range(min(width, 17), 0, -1):
            mantissa, exponent = f"{value:#.{digits - 1}e}".split("e")
            decimals = max(digits - 1 - int(exponent), 0)
            fixed_point = f"{value:#.{decimals}f}"
            without_leading_zero = re.sub(r"^(-?)0\.(?=\d)", r"\1.", fixed_point)
            scientific = f"{mantissa}e{int(exponent)}"
            for text in (fixed_point, without_leading_zero, scientific):
                if len(text) <= width:
                    return text
    raise RunFailedError(f"the value {value:g} cannot be written in a space of {width} characters")


def format_numbers(values: np.ndarray, width: int, *, whole: bool = False) -> np.ndarray:
    """Return the values as ASCII characters, uint8 `(value, width or less)`.

    A wide space needs no search for the shortest form, so its digits are worked out for all values
    at once. One by one, thousands would take as long as a small model runs.
    """
    digits = min(width - _NON_DIGIT_CHARACTERS, _MAX_BULK_DIGITS)
    magnitudes = np.abs(values)
    exponents_fit = ((magnitudes == 0) | ((magnitudes > 1e-98) & (magnitudes < 1e98))).all()
    if whole or digits < _MIN_BULK_DIGITS or len(values) < _MIN_BULK_VALUES or not exponents_fit:
        texts = (format_number(value, width, whole=whole).rjust(width) for value in values.tolist())
        return np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, width)

    exponents = np.floor(np.log10(np.where(magnitudes > 0, magnitudes, 1)))
    # Rounding may carry into a further digit, as when 9.99 becomes 10.0.
    exponents += np.rint(magnitudes * 10 ** (digits - 1 - exponents)) >= 10**digits
    mantissas = np.rint(magnitudes * 10 ** (digits - 1 - exponents)).astype(np.int64)

    # Every row starts as " 0.000e+00". The signs are set, and each digit is added to its "0".
    zero = np.frombuffer(f" {0:.{digits - 1}e}".encode(), np.uint8)
    characters = np.tile(zero, (len(values), 1))
    characters[values < 0, 0] = ord("-")
    characters[exponents < 0, -3] = ord("-")
    # These columns run from the last digit to the first, and skip the decimal point.
    mantissa_columns = (*range(digits + 1, 2, -1), 1)
    exponent_columns = (-1, -2)
    for integers, columns in (
        (mantissas, mantissa_columns),
        (np.abs(exponents).astype(np.int64), exponent_columns),
    ):
        remaining = integers
        for column in columns:
            remaining, digit = np.divmod(remaining, 10)
            characters[:, column] += digit.astype(np.uint8)
    return characters


def _encoded_segments(path: Path, segments: list[str]) -> list[bytes]:
    """Return the bytes of a template's text between its delimiters, given that text.

    They are the file's own bytes, whatever its code page, or the columns after an accent would
    shift. Only UTF-16 and UTF-32, which models do not read, become UTF-8.
    """
    content = path.read_bytes()
    if b"\0" not in content:
        header, _, body = re.sub(rb"\r+\n|\r", b"\n", content).partition(b"\n")
        encoded = body.rstrip(b"\x1a").split(header.split()[-1])
        if len(encoded) == len(segments):
            return encoded
    return [segment.encode() for segment in segments]


class Template:
    """A template file, split into its fixed text and its parameter spaces.

    Attributes:
        spaces: for each space in order, its parameter's name in lower case, and its width in
            bytes.
        blank: the bytes of the model's input file, with blanks in every space.
        ends: for each space, the position in `blank` just after it.
    """

    def __init__(self, path: Path) -> None:
        delimiter, body = read_pest_file(path, ("ptf", "jtf"), forbidden="")
        # Splitting at the delimiter gives fixed text at even places, and spaces at odd ones.
        for line_number, line in enumerate(body.split("\n"), start=2):
            segments = line.split(delimiter)
            where = f"{path}, line {line_number}"
            if len(segments) % 2 == 0:
                raise InputError(f"{where} has an unpaired {delimiter}.")
            if any(len(space.split()) != 1 for space in segments[1::2]):
                raise InputError(f"{where}: a parameter space must hold one name.")
        segments = body.split(delimiter)
        encoded = _encoded_segments(path, segments)
        # A space's width includes its two delimiters.
        encoded[1::2] = [b" " * (len(space) + 2) for space in encoded[1::2]]
        self.spaces = [
            (space.strip().lower(), len(blanks))
            for space, blanks in zip(segments[1::2], encoded[1::2], strict=True)
        ]
        if body and not body.endswith("\n"):
            encoded[-1] += b"\n"  # As in PEST++. Fortran may not read a line that has no end.
        self.blank = b"".join(encoded)
        self.ends = np.cumsum([len(segment) for segment in encoded])[1::2]


def narrowest_spaces(templates: Sequence[Template]) -> dict[str, int]:
    """Return the width of each parameter's narrowest space, by the parameter's name.

    A parameter is written alike everywhere, so that width decides how many digits it gets.
    """
    widths: dict[str, int] = {}
    for template in templates:
        for name, width in template.spaces:
            widths[name] = min(width, widths.get(name, width))
    return widths
