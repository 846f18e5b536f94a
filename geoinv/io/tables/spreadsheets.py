"""Excel workbooks as rows of text, so that they read like any other table."""

import datetime as dt
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from geoinv.core.exceptions import InputError
from geoinv.io.text import read_signature

Rows = list[tuple[int, list[str]]]
"""Each row's line number and cells."""

# A small zip file can unpack to any size, so these limits protect the memory.
_MAX_UNPACKED_BYTES = 2**30
_MAX_CELLS = 20_000_000


def is_workbook(path: Path) -> bool:
    """Return whether a file is a zip archive, as .xlsx is. An old .xls file is refused."""
    start = read_signature(path)[:4]
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    return start == b"PK\x03\x04"


def _cell_text(value: Any) -> str:
    """Return a cell as unambiguous text, with dates in ISO form and durations as h:mm:ss."""
    if isinstance(value, dt.timedelta):
        minutes, seconds = divmod(round(value.total_seconds(), 3), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:06.3f}"
    if isinstance(value, dt.date | dt.time):
        return value.isoformat()
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # The point in 1.234 could be taken for a thousands mark, but not that in 1.234e0.
        return text + "e0" if re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", text) else text
    return "" if value is None else str(value).strip()


def read_sheets(path: Path) -> dict[str, Rows]:
    """Return the rows of each visible sheet by its name. Formulas give their last stored values."""
    import openpyxl

    sheets = {}
    cell_count = 0
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MAX_UNPACKED_BYTES:
                raise InputError(f"{path} unpacks to more than the limit of 1 GiB.")
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # The size that a file states may be wrong.
                rows = []
                for line, row in enumerate(sheet.iter_rows(values_only=True), start=1):
                    cell_count += max(len(row), 1)
                    if cell_count > _MAX_CELLS:
                        raise InputError(f"{path} has more than the limit of {_MAX_CELLS:,} cells.")
                    rows.append((line, [_cell_text(value) for value in row]))
                if sheet.sheet_state == "visible":
                    sheets[sheet.title] = rows
    except InputError:
        raise
    except Exception as error:  # The zip and XML readers raise their own types on damaged data.
        raise InputError(f"{path} is not a readable .xlsx workbook: {error}") from None
    return sheets
