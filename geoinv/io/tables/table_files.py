"""Finding the table in a delimited text file or a workbook."""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from geoinv.core.exceptions import InputError, one_of
from geoinv.io.tables.headings import without_unit
from geoinv.io.tables.spreadsheets import is_workbook, read_sheets
from geoinv.io.tables.table import Row, TextTable
from geoinv.io.text import existing_file, read_text
from geoinv.io.units import unit_of

IsHeader = Callable[[list[str], list[list[str]]], bool]
"""Given a row, and the next few that are not empty."""

_HEADER_SEARCH_ROWS, _ROWS_SHOWN = 500, 8
_WORDS = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
_FORMAT = re.compile(r"([dmyhs]{1,4}[ ./:-]){1,5}[dmyhs]{1,4}|hhmm|utc|gmt", re.I)


def lines_of(text: str) -> Iterator[str]:
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def split_rows(text: str, delimiter: str | None, skip: int = 0) -> Iterator[Row]:
    """After the first `skip` lines. Without a delimiter, spaces separate."""
    lines = itertools.islice(lines_of(text), skip, None)
    if delimiter is None:
        for number, line in enumerate(lines, start=skip + 1):
            yield number, [word.strip('"') for word in _WORDS.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    yield from ((skip + reader.line_num, cells) for cells in reader)


def _gslib_points(text: str) -> Iterator[Row]:
    """A GSLIB point set as a header row and data rows; nothing if the text is not one."""
    rows = (row for row in itertools.islice(split_rows(text, None), 1, None) if row[1])
    line, count = next(rows, (0, []))
    if len(count) == 1 and count[0].isdecimal() and len(count[0]) < 6:
        yield line, [" ".join(cells) for _, cells in itertools.islice(rows, int(count[0]))]
        yield from rows


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return (row for row in stripped if any(row[1]))


def _width(headings: list[str]) -> int:
    return max(k for k, heading in enumerate(headings, start=1) if heading)


def _headers(rows: list[Row], is_header: IsHeader) -> Iterator[tuple[int, bool]]:
    """The line of each row that could be the header, and whether the rows below are as wide."""
    for at, (line, cells) in enumerate(rows):
        below = [own for _, own in rows[at + 1 : at + 1 + _ROWS_SHOWN] if not _is_comment(own, 3)]
        if is_header(headings := cells[cells[0] == "#" :], below):
            fitting = sum(_width(own) <= _width(headings) <= len(own) for own in below)
            yield line, 2 * fitting > len(below)


def _is_comment(cells: list[str], width: int) -> bool:
    """A name may start with '#', so only a line that is no full row counts as a comment."""
    return cells[0].startswith("#") and sum(map(bool, cells)) < width - 1


def _data_rows(
    path: Path, headings: list[str], rows: Iterator[Row], notes: list[str]
) -> Iterator[Row]:
    width, unusual = len(headings), ("", "#", " ", "\t")
    for row in rows:
        line, cells = row
        if len(cells) == width and cells[0][:1] not in unusual and cells[0] != headings[0]:
            yield row
            continue
        cells = [cell.strip() for cell in cells]
        if not any(cells) or cells[:width] == headings:
            continue
        if _is_comment(cells, max(width, 3)):
            notes.append(" ".join(filter(None, cells)))
        elif any(cells[width:]) or len(cells) < width:
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {width}. Look for "
                "a missing value, a stray note, or a separator inside a name or number."
            )
        else:
            yield line, cells[:width]


def is_row_of_units(cells: Sequence[str]) -> bool:
    units = [text for cell in cells if (text := cell.strip("([-]) "))]
    return bool(units) and all(unit_of(text).known or _FORMAT.fullmatch(text) for text in units)


def table_under(path: Path, rows: Iterable[Row], header_line: int) -> TextTable:
    """The table whose header is on that line. A row of units under it joins the headings."""
    rows, preamble, headings = iter(rows), list[str](), list[str]()
    for line, headings in _filled(rows):
        if line >= header_line:
            break
        preamble.append(", ".join(filter(None, headings)))
    headings = headings[headings[0] == "#" : _width(headings)]
    data = _data_rows(path, headings, rows, preamble)
    first = list(itertools.islice(data, 1))
    if first and is_row_of_units(first[0][1]):
        pairs = zip(headings, (cell.strip("([-]) ") for cell in first.pop()[1]), strict=True)
        headings = [f"{h} ({u})" if u and not without_unit(h)[1].text else h for h, u in pairs]
    return replace(
        TextTable.of_rows(path, headings, itertools.chain(first, data)), preamble=preamble
    )


def table_in_text(path: Path, text: str, tests: Sequence[IsHeader]) -> TextTable | None:
    """Under the first header that passes the earliest test, and fits the rows below it."""
    start = "".join(itertools.islice(lines_of(text), _HEADER_SEARCH_ROWS))
    splitters: list[Callable[[str], Iterator[Row]]] = [
        *(partial(split_rows, delimiter=d) for d in (*",;\t|", None)),
        _gslib_points,
    ]
    try:
        starts = [(split, list(_filled(split(start)))) for split in splitters]
        headers = (
            (fits, split, line)
            for is_header, (split, rows) in itertools.product(tests, starts)
            for line, fits in _headers(rows, is_header)
        )
        if not (first := next(headers, None)):
            return None
        _, split, line = first if first[0] else next((h for h in headers if h[0]), first)
        table = table_under(path, split(text), line)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    # As they were written, and not as the delimiter cut them.
    above = [own.strip(" ,;|\t\n") for own in itertools.islice(lines_of(text), line - 1)]
    above = [own for own in above if own.strip('",; ')]
    among = table.preamble[sum(n < line for n, _ in _filled(split(start))) :]
    return replace(table, preamble=[*(above if split is not _gslib_points else []), *among])


def find_tables(path: str | Path, *tests: IsHeader, sheet: str | None = None) -> list[TextTable]:
    """In a text file or in each sheet, the table under a header that passes the earliest test."""
    path, tables = existing_file(path), []
    if not is_workbook(path):
        return [table] if (table := table_in_text(path, read_text(path), tests)) else []
    sheets = read_sheets(path)
    for name in sheets if sheet is None else [one_of(f"The sheet of {path}", str(sheet), sheets)]:
        width = max((len(cells) for _, cells in sheets[name]), default=0)
        rows = [(line, cells + [""] * (width - len(cells))) for line, cells in sheets[name]]
        start = list(itertools.islice(_filled(rows), _HEADER_SEARCH_ROWS))
        lines = (line for test in tests for line, _ in _headers(start, test))
        if (line := next(lines, None)) is not None:
            tables.append(replace(table_under(path, rows, line), sheet=name))
    return tables


def only_table(
    path: str | Path,
    tests: Sequence[IsHeader],
    wanted: str,
    sheet: str | None = None,
    readings: Callable[[TextTable], bool] = lambda _: True,
) -> TextTable:
    """Of several sheets' tables, those that hold `readings` come first."""
    tables = find_tables(path, *tests, sheet=sheet)
    tables = list(filter(readings, tables)) or tables
    if not tables:
        raise InputError(f"{path} has no header row with the columns {wanted}. Add or rename them.")
    if len(tables) > 1:
        names = ", ".join(repr(table.sheet) for table in tables)
        raise InputError(
            f"{path} has such a table on each of the sheets {names}. "
            "Say which sheet, or save it alone."
        )
    return tables[0]
