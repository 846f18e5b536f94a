"""Read and write the arrays in MODFLOW 6 input files.

An array begins with a line that names it. A control record follows, or one for each layer if that
line says LAYERED. The record is one of:

    CONSTANT value
    INTERNAL [FACTOR f]                       with the values on the lines below
    OPEN/CLOSE file [FACTOR f] [(BINARY)]     with the values in another file
"""

import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geoinv.simulators.modflow.blocks import Words, number, words_of

_CONTROL_WORDS = ("constant", "internal", "open/close")
_BINARY_HEADER_BYTES = 52


class Entry(NamedTuple):
    """The text of one array in a block, with its values not yet read.

    Attributes:
        heading: the words of the line that names the array.
        records: the words of each control record, and the text below that record.
        text: all of it, as written.
    """

    heading: Words
    records: list[tuple[Words, str]]
    text: str


def entries_of(body: str) -> dict[str, Entry]:
    """Split the body of a block into its arrays, by their names in lower case."""
    entries: dict[str, Entry] = {}
    name = ""
    # A line that begins with a letter either names an array or is a control record.
    for section in re.split(r"(?m)^(?=[ \t,]*[A-Za-z_])", body):
        first_line, _, text_below = section.partition("\n")
        words = words_of(first_line)
        if not words:
            continue
        if words[0].lower() in _CONTROL_WORDS and name:
            heading, records, text = entries[name]
            entries[name] = Entry(heading, [*records, (words, text_below)], text + section)
        else:
            name = words[0].lower()
            entries[name] = Entry(words, [], section)
    return entries


def _leading_numbers(words: Words) -> list[float]:
    """Return the numbers before the first word that is not one. `3*1.5` is 1.5 three times."""
    values: list[float] = []
    for word in words:
        repeats, _, value = word.rpartition("*")
        try:
            values += [number(value)] * int(repeats or 1)
        except ValueError:
            break
    return values


def _values_from_text(text: str, size: int, width: int | None = None) -> np.ndarray:
    """Return `size` values from a text, read as Fortran reads them.

    Each row of `width` values begins on a new line, and the rest of its last line is skipped.
    Without a width, all the values are one row.
    """
    words = text.replace(",", " ").split()
    if len(words) == size:  # Usually the text is just the plain numbers, which is quick to read.
        try:
            return np.array(words, dtype=float)
        except ValueError:
            pass
    row_length = width or size
    values: list[float] = []
    row: list[float] = []
    for line in text.split("\n"):
        row += _leading_numbers(line.replace(",", " ").split())
        if len(row) >= row_length:
            values += row[:row_length]
            row = []
        if len(values) >= size:
            return np.array(values[:size])
    raise ValueError(f"it has {len(values) + len(row):,} of its {size:,} values")


def _read_record(
    record: Words,
    text_below: str,
    size: int,
    width: int | None,
    binary_dtype: str,
    path_of: Callable[[str], Path],
) -> np.ndarray:
    """Return the `size` values that one control record gives, times its FACTOR."""
    words = [word.lower() for word in record]
    if words[0] == "constant":
        return np.full(size, number(words[1]))
    if words[0] == "internal":
        values = _values_from_text(text_below, size, width)
    elif "(binary)" in words:
        content = path_of(record[1]).read_bytes()
        values = np.frombuffer(content, binary_dtype, count=size, offset=_BINARY_HEADER_BYTES)
    else:
        values = _values_from_text(path_of(record[1]).read_text(encoding="latin-1"), size, width)
    factor = number(words[words.index("factor") + 1]) if "factor" in words[1:-1] else 1
    return values * float(factor or 1)  # MODFLOW takes a factor of 0 for none.


def read_array(
    entry: Entry,
    size: int,
    width: int | None,
    path_of: Callable[[str], Path],
    *,
    whole: bool = False,
) -> np.ndarray:
    """Return an array's values as floats `(size,)`, in MODFLOW's order.

    Raises `ValueError` or `OSError` if they cannot be read.

    Args:
        width: the number of columns of a structured grid; None for any other grid.
        path_of: gives the path of a file that a control record names.
        whole: the values are integers, which matters in a binary file.
    """
    if not entry.records:
        raise ValueError(f"it is given as {' '.join(entry.heading[1:2]).upper() or 'nothing'}")
    binary_dtype = "<i4" if whole else "<f8"
    size_per_record = size // len(entry.records)
    # MODFLOW reads a single layer row by row, and a whole grid as one stream of values.
    is_layered = "layered" in map(str.lower, entry.heading)
    row_width = width if is_layered or entry.heading[0].lower() == "top" else None
    values = np.concatenate(
        [
            _read_record(record, text_below, size_per_record, row_width, binary_dtype, path_of)
            for record, text_below in entry.records
        ]
    )
    if len(values) != size:
        raise ValueError(f"its {len(entry.records)} layers do not fill the grid")
    return values


def array_text(name: str, values: np.ndarray, width: int) -> str:
    """Return flat values as the text of an INTERNAL array, with `width` of them on each line."""
    row_format = " ".join(["%.12g"] * width) + "\n"
    array_format = row_format * (len(values) // width)
    return f"  {name}\n    INTERNAL\n" + array_format % tuple(values.tolist())
