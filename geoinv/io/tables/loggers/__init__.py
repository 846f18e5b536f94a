"""Readers for the files that water-level loggers and agencies export.

The formats are those of Solinst, In-Situ, Van Essen Divers, the US Geological Survey and
DINOloket. Each reader returns a `TextTable` with ordinary headings, such as `Level (m above
sensor)`, which is then interpreted like any table that a user wrote. A format is recognised by
content, not by file name.
"""

import csv
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.tables.loggers import dino, diver, in_situ, solinst, usgs
from geoinv.io.tables.spreadsheets import is_workbook, read_sheets
from geoinv.io.tables.table import Row, TextTable
from geoinv.io.text import read_text

_START_LENGTH = 2**18  # The bytes or characters in which a format must show itself.
# A pattern that a format has near its start, and its reader. A reader returns None if the file
# turns out not to be in its format.
_READERS: dict[str, Callable[[Path, str], TextTable | None]] = {
    r"<Body_xle": solinst.read_xle,
    r"isi-(?:report|group|data-)": in_situ.read_html,
    r"Data file for DataLogger|\[Logger settings\]": diver.read_mon,
    r"WinSitu\.exe|Log.Data:|(?:Location|Report).Properties": in_situ.read_log,
    r"Serial[_ ]number|\bUNIT:|\b100 ms\b": solinst.read_csv,
    r"agency_cd|U\.?S\.? Geological Survey": usgs.read_rdb,
    r"Peildatum": dino.read_csv,
}


def _file_start(path: Path) -> str:
    """Return enough of a file's text to recognise its format, without decoding it properly."""
    if not is_workbook(path):
        with path.open("rb") as file:
            # Without its zero bytes, ASCII text is the same in UTF-8, UTF-16 and UTF-32.
            return file.read(_START_LENGTH).replace(b"\0", b"").decode("latin-1")
    try:
        with zipfile.ZipFile(path) as archive:
            # These members of the archive hold the cells' texts.
            names = [
                name for name in archive.namelist() if re.match("xl/(shared|worksheets/)", name)
            ]
            return "".join(
                archive.open(name).read(_START_LENGTH).decode("latin-1") for name in names[:200]
            )
    except Exception:  # The workbook's reader reports the damage later.
        return ""


def _read_export_text(path: Path, text: str) -> TextTable | None:
    """Return the table from the first reader that recognises the text, or None."""
    try:
        for pattern, reader in _READERS.items():
            if re.search(pattern, text[:_START_LENGTH], re.I) and (table := reader(path, text)):
                return table
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    return None


def _sheet_as_text(rows: list[Row]) -> str:
    """Return a worksheet as tab-separated text, for an export that was saved in a workbook."""
    width = max((len(cells) for _, cells in rows), default=0)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(cells + [""] * (width - len(cells)) for _, cells in rows)
    return text.getvalue()


def read_export(path: Path, sheet: str | None = None) -> TextTable | None:
    """Read a logger's or an agency's export, or return None if the format is not a known one.

    `sheet` chooses among the sheets of a workbook.
    """
    start = _file_start(path)
    if not any(re.search(pattern, start, re.I) for pattern in _READERS):
        return None
    if not is_workbook(path):
        return _read_export_text(path, read_text(path))
    tables = []
    for name, rows in read_sheets(path).items():
        if sheet is not None and str(sheet) != name:
            continue
        if table := _read_export_text(path, _sheet_as_text(rows)):
            tables.append(replace(table, sheet=name))
    if len(tables) > 1:
        names = ", ".join(repr(table.sheet) for table in tables)
        raise InputError(f"{path} has an export on each of the sheets {names}. Give table.sheet.")
    return tables[0] if tables else None
