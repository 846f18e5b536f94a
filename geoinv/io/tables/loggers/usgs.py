"""Reader for the US Geological Survey's RDB tables of field measurements and of time series.

An RDB file is tab-separated. It has comments that start with `#` and explain its codes, a row of
column names, a row of formats such as `5s 15s 20d`, and the data. That block may repeat for each
site, with other columns. Field measurements are in `lev_va` (depth to water) or `sl_lev_va` (level
above a datum). A continuous or daily series is in a column named by numeric codes.
"""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.loggers.header import Header, delimiter_of, find_line
from geoinv.io.tables.table import Row, TextCells, TextTable, is_blank
from geoinv.io.tables.table_files import split_rows

_DEPTH_IN_FEET = "Depth to water", "ft bgs"
# The name and unit of each USGS parameter code for a water level, the preferred first.
_LEVEL_PARAMETERS = {
    "62611": ("Level NAVD88", "ft amsl"),
    "62613": ("Level NAVD88", "m amsl"),
    "62610": ("Level NGVD29", "ft amsl"),
    "72020": ("Level NGVD29", "ft amsl"),
    "62612": ("Level NGVD29", "m amsl"),
    "72150": ("Level LMSL", "ft amsl"),
    "72019": _DEPTH_IN_FEET,
    "30210": ("Depth to water", "m bgs"),
    "61055": ("Depth to water", "ft bmp"),
}
_PARAMETERS = _LEVEL_PARAMETERS | {
    "00010": ("Temperature", "°C"),
    "00011": ("Temperature", "°F"),
    "00065": ("Gage height", "ft"),
}
_STATISTICS = {"00001": "daily maximum", "00002": "daily minimum", "00003": "daily mean"}
# A column such as 12345_72019_00003. Groups: series number, parameter code, any statistic code.
_SERIES_COLUMN = re.compile(r"(\d+)_(\d{5})(?:_(\d{5}))?")
_COLUMN_FORMAT = re.compile(r"\d*[sdn]")
_NUMBER = re.compile(r"[+−-]?[.,]?\d[\d.,' e+-]*", re.I)
# The columns that are read or need no mention. Any others are reported as left out.
_KNOWN_COLUMNS = (
    r"agency_cd|site_no|datetime|(?:lev_)?tz_cd|lev_(?:dt|tm|va|status_cd)|sl_lev_va|sl_datum_cd|"
    r"parameter_cd|\d+_\d{5}.*|"
)
# A code, or its explanation, that says that the value is no true water level.
_NO_LEVEL = re.compile(r"\bdry\b|obstruct|true value is|^[DO<>]$|^[<>] ", re.I)


def _series_headings(column_names: list[str]) -> dict[str, str]:
    """Return a readable heading, such as `Depth to water, daily mean (ft bgs)`, for each series.

    The series number differs by site, so it is only included where it tells two columns apart.
    """
    matches = [match for name in column_names if (match := _SERIES_COLUMN.fullmatch(name))]
    counts = Counter(match.groups()[1:] for match in matches)
    headings = {}
    for match in matches:
        series_number, parameter, statistic = match.groups()
        name, unit = _PARAMETERS.get(parameter, (f"Parameter {parameter}", "unit unknown"))
        if statistic:
            name += ", " + _STATISTICS.get(statistic, f"daily statistic {statistic}")
        if counts[parameter, statistic] > 1:
            name += f", series {series_number}"
        headings[match[0]] = f"{name} ({unit})"
    return headings


class _RdbParser:
    """Parses an RDB file into one row for each value, and counts what is unusual in it.

    Attributes:
        header: the comment lines.
        remark_counts: the number of values to which each remark for the user applies.
        ignored_columns: the names of the columns that are not read, as an ordered set.
    """

    def __init__(self, path: Path) -> None:
        self.header = Header(path, [])
        self.remark_counts: Counter[str] = Counter()
        self.ignored_columns: dict[str, None] = {}
        # What the comments say each code means, by its type ("status" or "qualifier") and itself.
        self._legend: dict[tuple[str, str], str] = {}
        self._legend_type = ""  # The type of the codes that the comments are now listing.

    def _read_comment(self, cells: list[str]) -> None:
        """Add a comment to the header, and to the legend if it explains a code."""
        line = " ".join(filter(None, cells)).lstrip("# ")
        self.header.lines.append(" ".join(line.split()))
        if re.search(r"codes\b.*included", line):
            if "lev_status_cd" in line:
                self._legend_type = "status"
            else:
                self._legend_type = "qualifier" if "qualif" in line else ""
        elif entry := re.match(r"(\S{1,3})\s+(\S.*)", line):
            self._legend[self._legend_type, entry[1]] = entry[2]

    def _usable_value(self, text: str, code_type: str, codes: str) -> str:
        """Return a value's text, or "" if it is no usable reading, and count any remarks on it."""
        # "A" is approved and "1" is a static level, which need no remark.
        for code in re.split(r"[:, ]+", codes) if codes not in ("", "A", "1") else ():
            meaning = self._legend.get((code_type, code), "").rstrip(".")
            description = f"the {code_type} {code!r}"
            if meaning:
                description += f" ({meaning})"
            if _NO_LEVEL.search(meaning or code) or code in ("<", ">"):
                self.remark_counts[f"with {description} are skipped"] += 1
                return ""
            if code != "A" or code_type == "status":
                self.remark_counts[f"have {description}"] += 1
        if is_blank(text) or _NUMBER.fullmatch(text):
            return text
        self.remark_counts[f"that read {text!r} are skipped"] += 1
        return ""

    def _values_in(
        self, row: dict[str, str], series_headings: dict[str, str]
    ) -> Iterator[tuple[str, str]]:
        """Yield the heading and the text of each value in a row of the file."""
        for name, heading in series_headings.items():
            yield heading, self._usable_value(row[name], "qualifier", row.get(f"{name}_cd", ""))
        if "lev_dt" in row:
            level_heading = f"Level {row.get('sl_datum_cd') or 'above sea'} (ft amsl)"
            depth_heading = "{} ({})".format(*_DEPTH_IN_FEET)
            cells = {level_heading: row.get("sl_lev_va"), depth_heading: row.get("lev_va")}
            # A visit without a value still gives a blank, so that its status is counted.
            values = {heading: text for heading, text in cells.items() if text} or {"": ""}
            for heading, text in values.items():
                yield heading, self._usable_value(text, "status", row.get("lev_status_cd", ""))

    def _timestamp(self, row: dict[str, str]) -> str | None:
        """Return a row's date with any time of day, or None if only its year or month is known."""
        date = row.get("datetime") or row.get("lev_dt", "")
        if re.fullmatch(r"\d{4}(-\d\d)?", date):
            self.remark_counts["whose date has no day are skipped"] += 1
            return None
        if clock := row.get("lev_tm"):
            return f"{date.removesuffix('T00:00:00')} {clock:0>4}"
        if ":" not in date or "lev_tm" in row:
            self.remark_counts["have no time of day, and are put at midnight"] += 1
        return date

    def rows(self, file_rows: Iterator[Row]) -> Iterator[Row]:
        """Yield a row of site, timestamp, time zone, heading and value for each value."""
        column_names: list[str] = []
        series_headings: dict[str, str] = {}
        for line, cells in file_rows:
            cells = [cell.strip() for cell in cells]
            if not any(cells):
                continue
            names_columns = "site_no" in map(str.lower, cells)
            if cells[0].startswith("#") or not (column_names or names_columns):
                self._read_comment(cells)
            elif names_columns:
                column_names = [cell.lower() for cell in cells]
                series_headings = _series_headings(column_names)
                self.ignored_columns |= dict.fromkeys(
                    name for name in column_names if not re.fullmatch(_KNOWN_COLUMNS, name)
                )
            elif not all(map(_COLUMN_FORMAT.fullmatch, cells[:3])):
                if any(cells[len(column_names) :]):
                    raise InputError(f"{self.header.path}, line {line} has too many cells.")
                padded_cells = itertools.chain(cells, itertools.repeat(""))
                row = dict(zip(column_names, padded_cells, strict=False))
                timestamp = self._timestamp(row)
                if timestamp is None:
                    continue
                zone = row.get("tz_cd") or row.get("lev_tz_cd", "")
                for heading, value in self._values_in(row, series_headings):
                    yield line, [row["site_no"], timestamp, zone, heading, value]


def _level_rank(heading: str) -> tuple[int, bool]:
    """Return a key that sorts the preferred water level first, and daily extremes after means."""
    parameters = list(_LEVEL_PARAMETERS.values())
    # Listed parameters have even ranks. A level above any other datum comes just before the depths.
    ranks = (
        2 * index
        for index, (name, unit) in enumerate(parameters)
        if heading.startswith(name) and heading.endswith(f"({unit})")
    )
    rank = next(ranks, 2 * parameters.index(_DEPTH_IN_FEET) - 1)
    return rank, "daily" in heading and "mean" not in heading


def _pivot_by_heading(long_table: TextTable) -> TextTable:
    """Turn a table with a row for each value into one with a column for each heading.

    Neighbouring values of one site and time share a row. If that would put two values into one
    cell anywhere, every value keeps a row of its own.
    """
    sites, timestamps, zones, headings, values = long_table.columns
    keys = np.column_stack([sites.codes, timestamps.codes, zones.codes])
    starts_row = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    target_cells = np.cumsum(starts_row) * len(headings.texts) + headings.codes
    if len(np.unique(target_cells)) < len(long_table):
        starts_row[:] = True
    target_rows = np.cumsum(starts_row) - 1
    table = long_table.take(starts_row)
    first_zone = next(zones.nonblank_texts(), "")
    columns = {
        "site_no": table.columns[0],
        "datetime": table.columns[1],
        "tz_cd": table.columns[2].map_texts(lambda zone: zone or first_zone),
    }
    blank_code = len(values.texts)
    for heading_code, heading in enumerate(headings.texts):
        has_heading = headings.codes == heading_code
        codes = np.full(len(table), blank_code, np.int32)
        codes[target_rows[has_heading]] = values.codes[has_heading]
        # `take` drops the texts of other columns, and `map_texts` merges the blanks.
        cells = TextCells([*values.texts, ""], codes).take(np.arange(len(table))).map_texts(str)
        if any(cells.nonblank_texts()):
            columns[heading] = cells
    return replace(table, headings=list(columns), columns=list(columns.values()))


def read_rdb(path: Path, text: str) -> TextTable | None:
    """Read an RDB file, or return None if the text is not one."""
    heading_row = find_line(text, r'(?!"?#)(?=.*\bsite_no\b).*\b(?:datetime|lev_dt)\b')
    if not heading_row:
        return None
    _, heading_line = heading_row
    has_usgs_values = re.search(r"lev_va|\d_\d{5}", heading_line, re.I)
    if not has_usgs_values or re.search(r"\b[xy]\b", heading_line, re.I):
        return None  # It is an ordinary table that a user made from an RDB file.
    parser = _RdbParser(path)
    header = parser.header
    rows = parser.rows(split_rows(text, delimiter_of(heading_line)))
    table = _pivot_by_heading(TextTable.from_rows(path, [""] * 5, rows))
    sites = table.columns[0]
    for site in sites.texts:
        if re.search(r"\de\+?\d", site, re.I):
            raise InputError(
                f"{table.where_text(sites, site)}: a spreadsheet has rounded the site number to "
                f"{site}. Use the file as it was downloaded."
            )
    header.warnings += [
        f"{count} value(s) {remark}." for remark, count in parser.remark_counts.items()
    ]
    if parser.ignored_columns:
        header.warnings.append(f"Left out, the codes in {', '.join(parser.ignored_columns)}.")
    all_levels = [heading for heading in table.headings if heading.startswith(("Level", "Depth"))]
    best_rank = min(map(_level_rank, all_levels), default=None)
    levels = [heading for heading in all_levels if _level_rank(heading) == best_rank]
    if len(levels) == 1:
        has_level = ~table.columns[table.headings.index(levels[0])].map_rows(is_blank, bool)
        sites_without = sorted(set(sites.texts) - set(sites.take(has_level).texts))
        if sites_without:
            header.warnings.append(f"No {levels[0]!r} is given for {', '.join(sites_without)}.")
    return header.attach_to(table, "a USGS table", wells=[], levels=levels)
