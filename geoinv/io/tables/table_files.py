"""Finding the table in a delimited text file or an Excel workbook.

Field data rarely start on the first line, and the delimiter is not known beforehand. The caller
therefore supplies header tests: functions that recognise the row of headings that it expects.
Every delimiter is tried until a row passes. The lines above that row become the table's preamble,
which may state units or a time zone.
"""

import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from geoinv.core.exceptions import InputError, one_of
from geoinv.io.tables.clocks import tells_time
from geoinv.io.tables.dates import DATE_LIKE
from geoinv.io.tables.headings import split_unit
from geoinv.io.tables.spreadsheets import is_workbook, read_sheets
from geoinv.io.tables.table import Row, TextTable
from geoinv.io.text import existing_file, read_text
from geoinv.io.units import unit_of

IsHeader = Callable[[list[str], list[list[str]]], bool]
"""A header test. It is given a row's cells, and those of the next few rows that are not empty."""

_Splitter = Callable[[str], Iterator[Row]]

_HEADER_SEARCH_ROWS = 500  # The header must lie within so many rows of the start.
_ROWS_BELOW_HEADER = 8  # So many rows are shown to a header test.
# A cell of a space-separated line: a quoted text, or a word with any unit in brackets after it.
_SPACED_CELL = re.compile(r'"[^"]*"|\S+(?: [(\[][^)\]]*[)\]])?')
# What a row of units holds under a date or a time, such as dd/mm/yyyy.
_TIME_FORMAT = re.compile(r"([dmyhs]{1,4}[ ./:-]){1,5}[dmyhs]{1,4}|hhmm|utc|gmt", re.I)

# What pandas and R write over a table's index.
_NO_HEADING = re.compile(r"|unnamed: 0|index", re.I)
# How a date starts, unlike a well's name such as "Marsh 12".
_DATE_START = re.compile(r"\s*(?:\d|[a-z]+\W+\d+\W+\d)", re.I)
# What a spreadsheet writes for a formula that fails, such as #DIV/0! or #N/A.
_FORMULA_ERROR = re.compile(r"#(?:[A-Z/0]+[!?]|N/A|NV)")


def lines_of(text: str) -> Iterator[str]:
    """Yield the lines of a text with their line ends, without copying it all at once."""
    return (line[0] for line in re.finditer(r".*\n|.+", text))


def split_rows(text: str, delimiter: str | None, skip: int = 0) -> Iterator[Row]:
    """Yield the line number and cells of each row after the first `skip` lines.

    If `delimiter` is None, spaces separate the cells.
    """
    lines = itertools.islice(lines_of(text), skip, None)
    if delimiter is None:
        for number, line in enumerate(lines, start=skip + 1):
            yield number, [word.strip('"') for word in _SPACED_CELL.findall(line)]
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    yield from ((skip + reader.line_num, cells) for cells in reader)


def _split_gslib_points(text: str) -> Iterator[Row]:
    """Yield a GSLIB point set as a header row and data rows, or nothing if the text is not one.

    Such a file has a title, the number of variables, a line with each one's name, and the data.
    """
    after_title = itertools.islice(split_rows(text, None), 1, None)
    rows = ((line, cells) for line, cells in after_title if cells)
    line, count = next(rows, (0, []))
    if len(count) == 1 and count[0].isdecimal() and len(count[0]) < 6:
        yield line, [" ".join(cells) for _, cells in itertools.islice(rows, int(count[0]))]
        yield from rows


def _nonempty_rows(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows that hold anything, with their cells stripped of spaces."""
    stripped = ((line, [cell.strip() for cell in cells]) for line, cells in rows)
    return ((line, cells) for line, cells in stripped if any(cells))


def _width(cells: list[str]) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return max(position for position, cell in enumerate(cells, start=1) if cell)


def _with_date_heading(headings: list[str], rows_below: list[list[str]]) -> list[str]:
    """Return the headings with `date` over a first column of dates that has no heading."""
    is_index = len(headings) > 1 and _NO_HEADING.fullmatch(headings[0])
    has_dates = is_index and any(
        DATE_LIKE.search(row[0]) and _DATE_START.match(row[0]) for row in rows_below[:2]
    )
    return ["date", *headings[1:]] if has_dates and not any(map(tells_time, headings)) else headings


def _header_candidates(rows: list[Row], is_header: IsHeader) -> Iterator[tuple[int, bool]]:
    """Yield the line of each row that passes the test, and whether most rows below are as wide."""
    for index, (line, cells) in enumerate(rows):
        following = rows[index + 1 : index + 1 + _ROWS_BELOW_HEADER]
        below = [row for _, row in following if not _is_comment(row, 3)]
        headings = _with_date_heading(cells[1:] if cells[0] == "#" else cells, below)
        if is_header(headings, below):
            fitting = sum(_width(row) <= _width(headings) <= len(row) for row in below)
            yield line, 2 * fitting > len(below)


def _is_comment(cells: list[str], width: int) -> bool:
    """Return whether a row starts with '#' and is too short to be data of a table this wide.

    The sign alone is not enough, because a well's name may start with it.
    """
    is_marked = cells[0].startswith("#") and not _FORMULA_ERROR.fullmatch(cells[0])
    return is_marked and sum(map(bool, cells)) < width - 1


def _data_rows(
    path: Path, headings: list[str], rows: Iterator[Row], comments: list[str]
) -> Iterator[Row]:
    """Yield the rows of data, with one cell for each heading.

    Empty rows and repeats of the header are dropped, and comment lines are appended to `comments`.
    """
    width = len(headings)
    unusual_starts = ("", "#", " ", "\t")
    for row in rows:
        line, cells = row
        # Nearly every row is ordinary, and is passed on without a closer look.
        if len(cells) == width and cells[0][:1] not in unusual_starts and cells[0] != headings[0]:
            yield row
            continue
        cells = [cell.strip() for cell in cells]
        if not any(cells) or cells[:width] == headings:
            continue
        if _is_comment(cells, max(width, 3)):
            comments.append(" ".join(filter(None, cells)))
        elif any(cells[width:]) or len(cells) < width:
            raise InputError(
                f"{path}, line {line} has {len(cells)} cells, but the header has {width}. Look for "
                "a missing value, a stray note, or a separator inside a name or number."
            )
        else:
            yield line, cells[:width]


def is_row_of_units(cells: Sequence[str]) -> bool:
    """Return whether a row holds only units and date formats, such as `(m)` or `dd/mm/yyyy`."""
    units = [text for cell in cells if (text := cell.strip("([-]) "))]
    return bool(units) and all(
        unit_of(text).known or _TIME_FORMAT.fullmatch(text) for text in units
    )


def _with_unit(heading: str, unit_cell: str) -> str:
    """Return a heading with the unit from the cell below it, unless it already has one."""
    unit = unit_cell.strip("([-]) ")
    return f"{heading} ({unit})" if unit and not split_unit(heading)[1].text else heading


def table_under(path: Path, rows: Iterable[Row], header_line: int) -> TextTable:
    """Return the table whose header is on that line. A row of units below joins the headings."""
    rows = iter(rows)
    preamble: list[str] = []
    cells: list[str] = []
    for line, cells in _nonempty_rows(rows):
        if line >= header_line:
            break
        preamble.append(", ".join(filter(None, cells)))
    first_column = 1 if cells[0] == "#" else 0
    headings = cells[first_column : _width(cells)]
    data_rows = _data_rows(path, headings, rows, comments=preamble)
    first_rows = list(itertools.islice(data_rows, 2))
    headings = _with_date_heading(headings, [cells for _, cells in first_rows])
    if first_rows and is_row_of_units(first_rows[0][1]):
        _, units = first_rows.pop(0)
        headings = [_with_unit(*pair) for pair in zip(headings, units, strict=True)]
    table = TextTable.from_rows(path, headings, itertools.chain(first_rows, data_rows))
    return replace(table, preamble=preamble)


def _find_header(start: str, tests: Sequence[IsHeader]) -> tuple[_Splitter, int] | None:
    """Return how to split a text into cells and its header's line, given the text's start.

    Earlier tests take precedence. The first header that is as wide as the rows below it is chosen,
    or else the first header of all.
    """
    splitters: list[_Splitter] = [
        *(partial(split_rows, delimiter=delimiter) for delimiter in (*",;\t|", None)),
        _split_gslib_points,
    ]
    attempts = [(split, list(_nonempty_rows(split(start)))) for split in splitters]
    fallback = None
    for is_header, (split, rows) in itertools.product(tests, attempts):
        for line, fits in _header_candidates(rows, is_header):
            if fits:
                return split, line
            fallback = fallback or (split, line)
    return fallback


def table_in_text(path: Path, text: str, tests: Sequence[IsHeader]) -> TextTable | None:
    """Return the table in the text of a delimited file, or None if no row passes a header test."""
    start = "".join(itertools.islice(lines_of(text), _HEADER_SEARCH_ROWS))
    try:
        header = _find_header(start, tests)
        if header is None:
            return None
        split, header_line = header
        table = table_under(path, split(text), header_line)
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    # The preamble gets the lines above as they were written, and not as the delimiter cut them.
    above = []
    if split is not _split_gslib_points:
        above = [
            line.strip(" ,;|\t\n") for line in itertools.islice(lines_of(text), header_line - 1)
        ]
        above = [line for line in above if line.strip('",; ')]
    rows_above = sum(number < header_line for number, _ in _nonempty_rows(split(start)))
    comments = table.preamble[rows_above:]
    return replace(table, preamble=[*above, *comments])


def find_tables(path: str | Path, *tests: IsHeader, sheet: str | None = None) -> list[TextTable]:
    """Return the table of a text file, or one for each sheet of a workbook that has one.

    Earlier header tests take precedence. `sheet` restricts a workbook to the sheet of that name.
    """
    path = existing_file(path)
    if not is_workbook(path):
        table = table_in_text(path, read_text(path), tests)
        return [table] if table else []
    sheets = read_sheets(path)
    names = list(sheets) if sheet is None else [one_of(f"The sheet of {path}", str(sheet), sheets)]
    tables = []
    for name in names:
        width = max((len(cells) for _, cells in sheets[name]), default=0)
        rows = [(line, cells + [""] * (width - len(cells))) for line, cells in sheets[name]]
        start = list(itertools.islice(_nonempty_rows(rows), _HEADER_SEARCH_ROWS))
        header_lines = (line for test in tests for line, _ in _header_candidates(start, test))
        header_line = next(header_lines, None)
        if header_line is not None:
            tables.append(replace(table_under(path, rows, header_line), sheet=name))
    return tables


def only_table(
    path: str | Path,
    tests: Sequence[IsHeader],
    wanted: str,
    sheet: str | None = None,
    prefer: Callable[[TextTable], bool] = lambda _: True,
    last_resort: IsHeader | None = None,
) -> TextTable:
    """Return the file's one table that passes a header test, or raise InputError.

    Args:
        wanted: the expected columns in words, for the error message.
        sheet: the only sheet of a workbook to search.
        prefer: if it accepts the table of any sheet, those that it rejects are ignored.
        last_resort: a looser test, for a file in which no sheet passes the others.
    """
    tables = find_tables(path, *tests, sheet=sheet)
    if last_resort and not any(map(prefer, tables)):
        tables += filter(prefer, find_tables(path, last_resort, sheet=sheet))
    tables = list(filter(prefer, tables)) or tables
    if not tables:
        raise InputError(f"{path} has no header row with the columns {wanted}. Add or rename them.")
    if len(tables) > 1:
        names = ", ".join(repr(table.sheet) for table in tables)
        raise InputError(
            f"{path} has such a table on each of the sheets {names}. "
            "Say which sheet, or save it alone."
        )
    return tables[0]
