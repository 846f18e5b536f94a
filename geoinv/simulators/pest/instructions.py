"""PEST instruction files, as section 2.4 of the PEST++ manual defines them."""

import re
from itertools import islice, takewhile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from geoinv.core.exceptions import InputError
from geoinv.simulators.pest.text import fortran_number, read_pest_file
from geoinv.simulators.pest.windows import whole_if_cut
from geoinv.simulators.running.process import RunFailedError

_BLANKS = " \t,"
_FORMS = {
    "line": r"l()(\d+)()",
    "blank": r"w()()()",
    "tab": r"t()(\d+)()",
    "fixed": r"\[(.+)\](\d+):(\d+)",
    "semi-fixed": r"\((.+)\)(\d+):(\d+)",
    "free": r"!([^!]+)!()()",
}
_WORD, _GAP = re.compile(f"[^{_BLANKS}]+"), re.compile(f"[{_BLANKS}]+(?=[^{_BLANKS}])")
_PLAIN_NUMBERS = re.compile(r"(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+ )*+", re.ASCII)


class _Item(NamedTuple):
    """`text` is a marker, or an observation's name in lower case. Columns count from 1."""

    kind: str
    text: str
    first: int = 0
    last: int = 0


def _item(word: str, where: str) -> _Item:
    for kind, form in _FORMS.items():
        if match := re.fullmatch(form, word):
            first, last = int(match[2] or 1), int(match[3] or match[2] or 1)
            if not 1 <= first <= last:
                raise InputError(f"{where}: the numbers in {word!r} must start at 1 and ascend.")
            return _Item(kind, match[1], first, last)
    raise InputError(f"{where}: {word!r} is not an instruction.")


def _span(item: _Item, following: _Item | None, line: str, cursor: int) -> tuple[int, int] | None:
    """The characters that an item passes over or reads; the cursor moves to their end."""
    if item.kind == "marker":
        at = line.find(item.text, cursor)
        return (at, at + len(item.text)) if at >= 0 else None
    if item.kind == "tab":
        return (cursor, item.first) if cursor <= item.first <= len(line) else None
    if item.kind == "fixed":
        return (item.first - 1, item.last) if item.first > cursor else None
    start = max(cursor, item.first - 1)
    if not (match := (_GAP if item.kind == "blank" else _WORD).search(line, start)):
        return None
    start, end = match.span()
    if item.kind == "semi-fixed":
        if start >= item.last:
            return None
        while start > cursor and line[start - 1] not in _BLANKS:
            start -= 1
    elif item.kind == "free" and following and following.kind == "marker":
        at = line.find(following.text, start + 1)
        end = min(end, at) if at >= 0 else end
    return start, end


def _at_once(items: list[_Item]) -> tuple[re.Pattern[str], list[str]] | None:
    """What `_span` does for a whole line without columns, and the names that it reads."""
    parts, names = [], []
    for item, following in zip(items, [*items[1:], None], strict=False):
        if item.kind == "marker":
            parts.append(f"(?>.*?{re.escape(item.text)})")
        elif item.kind == "blank":
            parts.append(f"[^{_BLANKS}]*+[{_BLANKS}]++(?=.)")
        elif item.kind == "free":
            stop = (
                f"(?!{re.escape(following.text)})"
                if following and following.kind == "marker"
                else ""
            )
            word = f"[^{_BLANKS}](?:{stop}[^{_BLANKS}])*+"
            parts.append(f"[{_BLANKS}]*+({'?:' * (item.text == 'dum')}{word})")
            names += [item.text] * (item.text != "dum")
        elif item.kind != "line":
            return None
    return re.compile("".join(parts), re.S), names


def _holds(markers: list[_Item], line: str) -> bool:
    span: tuple[int, int] | None = 0, 0
    for item in markers:
        span = span and _span(item, None, line, span[1])
    return span is not None


def _case_hint(markers: list[_Item], line: str) -> str:
    """For markers that the line does not hold as they are written."""
    if not _holds([item._replace(text=item.text.lower()) for item in markers], line.lower()):
        return ""
    return f"; markers must match in letter case, and {line.strip()[:80]!r} differs only in that"


class Instructions:
    """Names match in any letter case, and markers only as written."""

    def __init__(self, path: Path) -> None:
        delimiter, body = read_pest_file(path, ("pif", "jif"), "![]():&")
        self._name, self._lines = path.name, list[tuple[int, list[_Item]]]()
        for number, line in enumerate(body.split("\n"), start=2):
            where, continued = f"{path}, line {number}", line.split()[:1] == ["&"]
            parts, items = line.replace("&", "", continued).split(delimiter), []
            if len(parts) % 2 == 0 or not all(parts[1::2]):
                raise InputError(f"{where} has an unpaired {delimiter} or an empty marker.")
            for k, part in enumerate(parts):
                items += (
                    [_Item("marker", part)]
                    if k % 2
                    else [_item(w, where) for w in part.lower().split()]
                )
            if any(item.kind == "line" for item in items[not continued :]):
                raise InputError(f"{where}: a line advance must come first.")
            if continued and self._lines:
                self._lines[-1][1].extend(items)
            elif items and (continued or items[0].kind not in ("line", "marker")):
                raise InputError(f"{where} must start with a marker or a line advance.")
            elif items:
                self._lines.append((number, items))
        read = (item for _, items in self._lines for item in items if item.kind != "marker")
        self.names = [item.text for item in read if item.text not in ("", "dum")]
        self._quick = [_at_once(items) for _, items in self._lines]

    @staticmethod
    def _find_line(items: list[_Item], file: BinaryIO, failure: str) -> str:
        """A primary marker's line must also hold the markers straight after it."""
        if items[0].kind == "line":
            for raw in islice(file, items[0].first - 1, None):
                return _decoded(raw)
            raise RunFailedError(failure)
        markers, start = list(takewhile(lambda item: item.kind == "marker", items)), file.tell()
        sign = markers[0].text.encode() if markers[0].text.isascii() else b""
        for raw in file:
            if sign in raw and _holds(markers, line := _decoded(raw)):
                return line
        file.seek(start)
        hints = (_case_hint(markers, _decoded(raw)) for raw in file)
        raise RunFailedError(failure + next(filter(None, hints), ""))

    def read(self, path: Path, doubts: dict[str, str] | None = None) -> dict[str, float]:
        """`doubts` gets a warning, under this file's name, if any window cuts a number."""
        values, cuts, output = dict[str, float](), [], path.name
        with path.open("rb") as file:
            for (number, items), quick in zip(self._lines, self._quick, strict=True):
                where = f"line {number} of {self._name}"
                ended = f"{output} ends before what {where} looks for"
                line = self._find_line(items, file, ended)
                found = quick and quick[0].match(line)
                if quick and found and _PLAIN_NUMBERS.fullmatch(" ".join([*found.groups(), ""])):
                    values.update(zip(quick[1], map(float, found.groups()), strict=True))
                    continue
                cursor, own = 0, items[items[0].kind == "line" :]
                windows = [(item.first - 1, item.last) for item in own if item.kind == "fixed"]
                unmarked = line  # What a marker has matched is no part of a number.
                for item, following in zip(own, [*own[1:], None], strict=False):
                    if (span := _span(item, following, line, cursor)) is None:
                        hint = _case_hint([item], line[cursor:]) if item.kind == "marker" else ""
                        raise RunFailedError(
                            f"{where} does not fit {line[:80]!r} in {path.name}{hint}"
                        )
                    cursor, text = span[1], line[span[0] : span[1]]
                    if item.kind == "marker":
                        unmarked = " " * cursor + line[cursor:]
                    elif item.text not in ("", "dum"):
                        if (value := fortran_number(text)) is None:
                            raise RunFailedError(f"{item.text} in {path.name} is {text[:40]!r}")
                        values[item.text] = value
                        if item.kind != "free" and (
                            whole := whole_if_cut(unmarked, *span, windows)
                        ):
                            cuts.append(
                                f"Columns {span[0] + 1} to {span[1]} cut through a number: {where} "
                                f"reads {item.text} as {text.strip()}, but {path.name} has {whole}."
                            )
        if cuts and doubts is not None:
            more = f" {len(cuts) - 1} more of its windows cut one too." * (len(cuts) > 1)
            doubts[self._name] = (
                f"{cuts[0]}{more} Widen the window or, if these are two fields, read the other "
                "as [dum]."
            )
        return values


def _decoded(raw: bytes) -> str:
    try:
        line = raw.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        line = raw.decode("cp1252", errors="replace")
    return line.rstrip("\r\n")
