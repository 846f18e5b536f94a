"""Detect when a PEST instruction reads only part of a number.

An instruction such as `[h1]5:12` reads a fixed range of columns, here called a window. If the
window is too narrow, it may read `2.5` out of `12.5E-03`, and give a wrong value without any error.
But Fortran programs also write fields with no blank between them, as in `1.5-2.5`, so text that
touches a window is not always part of its number. The functions here tell the two cases apart.
"""

import re
from collections.abc import Collection

from geoinv.simulators.pest.text import fortran_number

_NUMBER_CHARACTERS = re.compile(r"[\d.ed+-]{0,40}", re.I)
_ENDS_INSIDE_EXPONENT = re.compile(r"[\d.][ed][+-]?$", re.I)


def _is_number(text: str) -> bool:
    return fortran_number(text) is not None


def _cut_off_start(before: str, text: str) -> str:
    """Return the longest end of `before` that forms one number with `text`, or "" if none does.

    An end that is itself the continuation of an earlier number does not count.
    """
    if text[0] in "+-" and not _ENDS_INSIDE_EXPONENT.search(before):
        return ""  # The sign begins a new number.
    longest = len(_NUMBER_CHARACTERS.findall(before[::-1])[0])
    for split in range(len(before) - longest, len(before)):
        earlier, prefix = before[:split], before[split:]
        continues_earlier_number = _ENDS_INSIDE_EXPONENT.search(earlier) or (
            prefix[0] not in "+-" and re.search(r"[\d.]$", earlier)
        )
        if not continues_earlier_number and _is_number(prefix + text):
            return prefix
    return ""


def _cut_off_end(text: str, after: str) -> str:
    """Return the longest start of `after` that forms one number with `text`, or "" if none does.

    A start that runs on into further digits belongs to the next number, and does not count.
    """
    longest = len(_NUMBER_CHARACTERS.findall(after)[0])
    for split in range(longest, 0, -1):
        suffix, later = after[:split], after[split:]
        if not re.match(r"[\d.]", later) and _is_number(text + suffix):
            return suffix
    return ""


def whole_number_if_cut(
    line: str, start: int, end: int, windows: Collection[tuple[int, int]]
) -> str | None:
    """Return the text of the number of which `line[start:end]` is only a part, or else None.

    Args:
        windows: the start and end of every fixed window on the line. Digits that lie in an
            adjoining window belong to that window's field, and so are not cut off from this one.
    """
    text = line[start:end]
    prefix = _cut_off_start(line[:start], text)
    suffix = _cut_off_end(text, line[end:])
    follows_window = any(window_end == start for _, window_end in windows)
    precedes_window = any(window_start == end for window_start, _ in windows)
    if _is_number(prefix) and follows_window:
        prefix = ""
    if suffix == "." or (_is_number(suffix) and precedes_window):
        suffix = ""
    return (prefix + text + suffix).strip() if prefix or suffix else None
