"""PEST template files, as section 2.3 of the PEST++ manual defines them."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.simulators.pest.text import read_pest_file
from geoinv.simulators.running.process import RunFailedError

_AROUND_DIGITS, _ENOUGH_DIGITS, _MOST_DIGITS, _MANY = 6, 9, 15, 8


def fitted(value: float, width: int, *, whole: bool = False) -> str:
    """As many digits as fit. A real keeps its point, without which Fortran may rescale it."""
    if whole and math.isfinite(value) and len(text := str(int(value))) <= width:
        return text
    for digits in range(min(width, 17) if math.isfinite(value) else 0, 0, -1):
        mantissa, exponent = f"{value:#.{digits - 1}e}".split("e")
        plain = f"{value:#.{max(digits - 1 - int(exponent), 0)}f}"
        for text in (
            plain,
            re.sub(r"^(-?)0\.(?=\d)", r"\1.", plain),
            f"{mantissa}e{int(exponent)}",
        ):
            if len(text) <= width:
                return text
    raise RunFailedError(f"the value {value:g} cannot be written in a space of {width} characters")


def written(values: np.ndarray, width: int, *, whole: bool = False) -> np.ndarray:
    """Their characters, uint8 `(value, width or less)`.

    A wide space needs no search for the shortest form, so its digits are worked out for all values
    at once. One by one, thousands would take as long as a small model runs.
    """
    digits, sizes = min(width - _AROUND_DIGITS, _MOST_DIGITS), np.abs(values)
    usual = ((sizes == 0) | ((sizes > 1e-98) & (sizes < 1e98))).all()
    if whole or digits < _ENOUGH_DIGITS or len(values) < _MANY or not usual:
        texts = (fitted(own, width, whole=whole).rjust(width) for own in values.tolist())
        return np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, width)
    powers = np.floor(np.log10(np.where(sizes > 0, sizes, 1)))
    powers += np.rint(sizes * 10 ** (digits - 1 - powers)) >= 10**digits
    mantissas = np.rint(sizes * 10 ** (digits - 1 - powers)).astype(np.int64)
    text = np.tile(np.frombuffer(f" {0:.{digits - 1}e}".encode(), np.uint8), (len(values), 1))
    text[values < 0, 0], text[powers < 0, -3] = b"-"[0], b"-"[0]
    for rest, columns in (
        (mantissas, (*range(digits + 1, 2, -1), 1)),
        (np.abs(powers).astype(np.int64), (-1, -2)),
    ):
        left = rest
        for column in columns:
            left, digit = np.divmod(left, 10)
            text[:, column] += digit.astype(np.uint8)
    return text


class Template:
    """
    Attributes:
        spaces: the name, in lower case, and the width of each.
        blank: the file's bytes with every space empty.
        ends: where each space ends in those.
    """

    def __init__(self, path: Path) -> None:
        delimiter, body = read_pest_file(path, ("ptf", "jtf"), "")
        for number, line in enumerate(body.split("\n"), start=2):
            parts = line.split(delimiter)
            if len(parts) % 2 == 0:
                raise InputError(f"{path}, line {number} has an unpaired {delimiter}.")
            if any(len(space.split()) != 1 for space in parts[1::2]):
                raise InputError(f"{path}, line {number}: a parameter space must hold one name.")
        parts = body.split(delimiter)
        self.spaces = [(space.strip().lower(), len(space) + 2) for space in parts[1::2]]
        # A legacy code page stays one, or columns after an accent would shift.
        encoding = "utf-8"
        if not body.isascii() and path.read_bytes().decode(errors="replace").count("\ufffd"):
            encoding = "utf-8" if b"\0" in path.read_bytes() else "cp1252"
        pieces = [
            b" " * (len(part) + 2) if k % 2 else part.encode(encoding, errors="replace")
            for k, part in enumerate(parts)
        ]
        self.blank, self.ends = b"".join(pieces), np.cumsum([*map(len, pieces)])[1::2]


def narrowest_spaces(templates: Sequence[Template]) -> dict[str, int]:
    """A parameter is written alike everywhere, so its narrowest space decides."""
    widths: dict[str, int] = {}
    for name, width in (space for template in templates for space in template.spaces):
        widths[name] = min(width, widths.get(name, width))
    return widths
