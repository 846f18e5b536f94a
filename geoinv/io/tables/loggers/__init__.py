"""The exports of loggers and agencies, as tables with headings that any table may have."""

import csv
import io
import re
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.tables.loggers import diver, in_situ, solinst, usgs
from geoinv.io.tables.spreadsheets import is_workbook, read_sheets
from geoinv.io.tables.table import TextTable
from geoinv.io.text import read_text

_GLANCE = 2**18
# What a format has near its start, and its reader, which may still find that it is another.
_FORMATS: dict[str, Callable[[Path, str], TextTable | None]] = {
    r"<Body_xle": solinst.read_xle,
    r"isi-(?:report|group|data-)": in_situ.read_html,
    r"Data file for DataLogger|\[Logger settings\]": diver.read_mon,
    r"WinSitu\.exe|Log.Data:|(?:Location|Report).Properties": in_situ.read_log,
    r"Serial[_ ]number|\bUNIT:": solinst.read_csv,
    r"agency_cd|U\.?S\.? Geological Survey": usgs.read_rdb,
}


def _glance(path: Path) -> str:
    """Enough to tell a format by. Without its zero bytes, ASCII is the same in every encoding."""
    if not is_workbook(path):
        with path.open("rb") as file:
            return file.read(_GLANCE).replace(b"\0", b"").decode("latin-1")
    try:
        with zipfile.ZipFile(path) as archive:
            names = [n for n in archive.namelist() if re.match("xl/(shared|worksheets/)", n)]
            return "".join(archive.open(n).read(_GLANCE).decode("latin-1") for n in names[:200])
    except Exception:  # The workbook's reader names the damage.
        return ""


def _read(path: Path, text: str) -> TextTable | None:
    try:
        for mark, reader in _FORMATS.items():
            if re.search(mark, text[:_GLANCE], re.I) and (table := reader(path, text)):
                return table
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    return None


def read_export(path: Path, sheet: str | None = None) -> TextTable | None:
    """None for a file in none of the known formats."""
    start = _glance(path)
    if not any(re.search(mark, start, re.I) for mark in _FORMATS):
        return None
    if not is_workbook(path):
        return _read(path, read_text(path))
    tables = []
    for name, rows in read_sheets(path).items():
        if sheet is None or str(sheet) == name:
            width, text = max((len(cells) for _, cells in rows), default=0), io.StringIO()
            writer = csv.writer(text, delimiter="\t", lineterminator="\n")
            writer.writerows(cells + [""] * (width - len(cells)) for _, cells in rows)
            if table := _read(path, text.getvalue()):
                tables.append(replace(table, sheet=name))
    if len(tables) > 1:
        names = ", ".join(repr(table.sheet) for table in tables)
        raise InputError(f"{path} has an export on each of the sheets {names}. Give table.sheet.")
    return tables[0] if tables else None
