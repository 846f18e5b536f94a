"""Whether a window of columns cuts through a number, or only touches the next field."""

import re
from collections.abc import Collection

from geoinv.simulators.pest.text import fortran_number

_PART = re.compile(r"[\d.ed+-]{0,40}", re.I)
_IN_AN_EXPONENT = re.compile(r"[\d.][ed][+-]?$", re.I)


def _is_number(text: str) -> bool:
    return fortran_number(text) is not None


def _lost_start(before: str, text: str) -> str:
    """The end of `before` with which `text` makes one number, unless it ends another."""
    if text[0] in "+-" and not _IN_AN_EXPONENT.search(before):
        return ""
    reach = len(_PART.findall(before[::-1])[0])
    for at in range(len(before) - reach, len(before)):
        rest, lost = before[:at], before[at:]
        inside = _IN_AN_EXPONENT.search(rest) or (
            lost[0] not in "+-" and re.search(r"[\d.]$", rest)
        )
        if not inside and _is_number(lost + text):
            return lost
    return ""


def _lost_end(text: str, after: str) -> str:
    """The start of `after` with which `text` makes one number, unless it starts another."""
    for at in range(len(_PART.findall(after)[0]), 0, -1):
        if not re.match(r"[\d.]", after[at:]) and _is_number(text + after[:at]):
            return after[:at]
    return ""


def whole_if_cut(
    line: str, start: int, end: int, others: Collection[tuple[int, int]]
) -> str | None:
    """The number of which `line[start:end]` is only a part.

    Args:
        others: the spans of the line's fixed windows. Digits that run on into one are its own.
    """
    text = line[start:end]
    head, tail = _lost_start(line[:start], text), _lost_end(text, line[end:])
    if _is_number(head) and any(last == start for _, last in others):
        head = ""
    if tail == "." or (_is_number(tail) and any(first == end for first, _ in others)):
        tail = ""
    return (head + text + tail).strip() if head or tail else None
