"""Read and write the arrays in MODFLOW 6 input files.

An array begins with a line that names it. A control record follows, or one for each layer if that
line says LAYERED. The record is one of:

    CONSTANT value
    INTERNAL [FACTOR f]                       with the values on the lines below
    OPEN/CLOSE file [FACTOR f] [(BINARY)]     with the values in another file
"""

import re
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from geoinv.simulators.modflow.blocks import Words, number, words_of
from geoinv.simulators.modflow.names import folded, read_input

_CONTROL_WORDS = ("constant", "internal", "open/close")
_BINARY_HEADER_BYTES = 52
# A line that begins with a letter names an array or is a control record, unless that is a number.
_SECTION_START = re.compile(r"""(?im)^(?=[ \t,'"]*(?!(?:nan|inf|infinity)\b)[^\W\d])""")
# At a slash Fortran stops reading, and between two commas it skips a value.
_GAP = re.compile(r"/|,[ \t]*,")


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


def entries_of(body: str, *, once: bool = False) -> dict[str, Entry]:
    """Split the body of a block into its arrays, by their names in lower case.

    Args:
        once: raise `ValueError` if an array is given twice with different text. Otherwise the last
            one counts, as it does in a PERIOD block.
    """
    entries: list[Entry] = []
    for section in _SECTION_START.split(body):
        first_line, _, text_below = section.partition("\n")
        words = words_of(first_line)
        if not words:
            continue
        if words[0].lower() in _CONTROL_WORDS and entries:
            heading, records, text = entries[-1]
            entries[-1] = Entry(heading, [*records, (words, text_below)], text + section)
        else:
            entries.append(Entry(words, [], section))
    by_name: dict[str, Entry] = {}
    for entry in entries:
        name = folded(entry.heading[0])
        if once and name in by_name and by_name[name].text.split() != entry.text.split():
            raise ValueError(f"{name.upper()} is given twice")
        by_name[name] = entry
    return by_name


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
    # Usually the text is just the plain numbers, which is quick to read.
    if len(words) == size and not ("," in text and _GAP.search(text)):
        try:
            return np.array(words, dtype=float)
        except ValueError:
            pass
    row_length = width or size
    values: list[float] = []
    row: list[float] = []
    for line in text.split("\n"):
        before_gap, *after_gap = _GAP.split(line, maxsplit=1)
        row += _leading_numbers(before_gap.replace(",", " ").split())
        if after_gap and 0 < len(row) < row_length:
            raise ValueError("a slash or a second comma stands in place of a value")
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
        expected_bytes = _BINARY_HEADER_BYTES + size * np.dtype(binary_dtype).itemsize
        if len(content) != expected_bytes:
            raise ValueError(
                f"{record[1]} has {len(content):,} bytes, but one header and {size:,} values take "
                f"{expected_bytes:,}. A saved head file has a header for each layer and time, so "
                "give each layer a file of its own, with LAYERED"
            )
        values = np.frombuffer(content, binary_dtype, count=size, offset=_BINARY_HEADER_BYTES)
    else:
        values = _values_from_text(read_input(path_of(record[1])), size, width)
    factors = [value for keyword, value in pairwise(words) if keyword == "factor"]
    factor = number(factors[-1]) if factors else 1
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
    is_layered = "layered" in map(str.lower, entry.heading[1:2])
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
