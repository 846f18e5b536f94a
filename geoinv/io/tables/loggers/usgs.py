"""The US Geological Survey's RDB tables: field measurements, and continuous and daily series."""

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

_DEPTH = "Depth to water", "ft bgs"
# By parameter code, with the likeliest readings first.
_LEVELS = {
    "62611": ("Level NAVD88", "ft amsl"),
    "62613": ("Level NAVD88", "m amsl"),
    "62610": ("Level NGVD29", "ft amsl"),
    "72020": ("Level NGVD29", "ft amsl"),
    "62612": ("Level NGVD29", "m amsl"),
    "72150": ("Level LMSL", "ft amsl"),
    "72019": _DEPTH,
    "30210": ("Depth to water", "m bgs"),
    "61055": ("Depth to water", "ft bmp"),
}
_PARAMETERS = _LEVELS | {
    "00010": ("Temperature", "°C"),
    "00011": ("Temperature", "°F"),
    "00065": ("Gage height", "ft"),
}
_STATISTICS = {"00001": "daily maximum", "00002": "daily minimum", "00003": "daily mean"}
_SERIES = re.compile(r"(\d+)_(\d{5})(?:_(\d{5}))?")
_FORMAT, _NUMBER = re.compile(r"\d*[sdn]"), re.compile(r"[+−-]?[.,]?\d[\d.,' e+-]*", re.I)
_USED = (
    r"agency_cd|site_no|datetime|(?:lev_)?tz_cd|lev_(?:dt|tm|va|status_cd)|sl_lev_va|sl_datum_cd|"
    r"parameter_cd|\d+_\d{5}.*|"
)
_NO_LEVEL = re.compile(r"\bdry\b|obstruct|true value is|^[DO<>]$|^[<>] ", re.I)


def _series(names: list[str]) -> dict[str, str]:
    """The heading of each column. Its series number differs by site, so it is mostly left out."""
    found = [own for name in names if (own := _SERIES.fullmatch(name))]
    repeats, headings = Counter(own.groups()[1:] for own in found), {}
    for own in found:
        name, unit = _PARAMETERS.get(own[2], (f"Parameter {own[2]}", "unit unknown"))
        statistic = own[3] and _STATISTICS.get(own[3], f"daily statistic {own[3]}")
        number = f"series {own[1]}" * (repeats[own.groups()[1:]] > 1)
        headings[own[0]] = f"{', '.join(filter(None, [name, statistic, number]))} ({unit})"
    return headings


class _Rdb:
    def __init__(self, path: Path) -> None:
        self.header, self.counts, self.unused = Header(path, []), Counter[str](), dict[str, None]()
        self._legend, self._topic = dict[tuple[str, str], str](), ""

    def _comment(self, cells: list[str]) -> None:
        line = " ".join(filter(None, cells)).lstrip("# ")
        self.header.lines.append(" ".join(line.split()))
        if re.search(r"codes\b.*included", line):
            self._topic = "status" if "lev_status_cd" in line else "qualifier" * ("qualif" in line)
        elif entry := re.match(r"(\S{1,3})\s+(\S.*)", line):
            self._legend[self._topic, entry[1]] = entry[2]

    def _value(self, text: str, topic: str, codes: str) -> str:
        """Blank unless it is a reading. Whatever is unusual about it is counted."""
        for code in re.split(r"[:, ]+", codes) if codes not in ("", "A", "1") else ():
            meaning = self._legend.get((topic, code), "").rstrip(".")
            said = f"the {topic} {code!r}" + f" ({meaning})" * bool(meaning)
            if _NO_LEVEL.search(meaning or code) or code in ("<", ">"):
                self.counts[f"with {said} are skipped"] += 1
                return ""
            if code != "A" or topic == "status":
                self.counts[f"have {said}"] += 1
        if is_blank(text) or _NUMBER.fullmatch(text):
            return text
        self.counts[f"that read {text!r} are skipped"] += 1
        return ""

    def _readings(self, row: dict[str, str], series: dict[str, str]) -> Iterator[tuple[str, str]]:
        for name, heading in series.items():
            yield heading, self._value(row[name], "qualifier", row.get(f"{name}_cd", ""))
        if "lev_dt" in row:
            level = f"Level {row.get('sl_datum_cd') or 'above sea'} (ft amsl)"
            own = {level: row.get("sl_lev_va"), "{} ({})".format(*_DEPTH): row.get("lev_va")}
            given = {heading: text for heading, text in own.items() if text} or {"": ""}
            for heading, text in given.items():
                yield heading, self._value(text, "status", row.get("lev_status_cd", ""))

    def rows(self, lines: Iterator[Row]) -> Iterator[Row]:
        """Site, date, zone, heading and value, with a row for each value."""
        names, series = list[str](), dict[str, str]()
        for line, cells in lines:
            cells = [cell.strip() for cell in cells]
            if not any(cells):
                continue
            is_header = "site_no" in map(str.lower, cells)
            if cells[0].startswith("#") or not (names or is_header):
                self._comment(cells)
            elif is_header:
                names = [cell.lower() for cell in cells]
                series = _series(names)
                self.unused |= {name: None for name in names if not re.fullmatch(_USED, name)}
            elif not all(map(_FORMAT.fullmatch, cells[:3])):
                if any(cells[len(names) :]):
                    raise InputError(f"{self.header.path}, line {line} has too many cells.")
                row = dict(zip(names, itertools.chain(cells, itertools.repeat("")), strict=False))
                day = row.get("datetime") or row.get("lev_dt", "")
                if re.fullmatch(r"\d{4}(-\d\d)?", day):
                    self.counts["whose date has no day are skipped"] += 1
                    continue
                if clock := row.get("lev_tm"):
                    day = f"{day.removesuffix('T00:00:00')} {clock:0>4}"
                elif ":" not in day or "lev_tm" in row:
                    self.counts["have no time of day, and are put at midnight"] += 1
                zone = row.get("tz_cd") or row.get("lev_tz_cd", "")
                for heading, value in self._readings(row, series):
                    yield line, [row["site_no"], day, zone, heading, value]


def _rank(heading: str) -> tuple[int, bool]:
    """A level above a datum that is not listed comes before the depths."""
    own = list(_LEVELS.values())
    places = (
        2 * k
        for k, (name, unit) in enumerate(own)
        if heading.startswith(name) and heading.endswith(f"({unit})")
    )
    return next(places, 2 * own.index(_DEPTH) - 1), "daily" in heading and "mean" not in heading


def _side_by_side(long: TextTable) -> TextTable:
    """A column for each heading. Values of one site and time share a row, unless they repeat."""
    site, date, zone, kind, value = long.columns
    keys = np.column_stack([site.codes, date.codes, zone.codes])
    new = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    if len(np.unique(np.cumsum(new) * len(kind.texts) + kind.codes)) < len(long):
        new[:] = True
    rows, table = np.cumsum(new) - 1, long.take(new)
    zone = table.columns[2].changed(lambda text: text or next(long.columns[2].filled(), ""))
    columns = {"site_no": table.columns[0], "datetime": table.columns[1], "tz_cd": zone}
    for code, heading in enumerate(kind.texts):
        codes, own = np.full(len(table), len(value.texts), np.int32), kind.codes == code
        codes[rows[own]] = value.codes[own]
        cells = TextCells([*value.texts, ""], codes).take(np.arange(len(table))).changed(str)
        columns |= {heading: cells} if any(cells.filled()) else {}
    return replace(table, headings=list(columns), columns=list(columns.values()))


def read_rdb(path: Path, text: str) -> TextTable | None:
    if not (found := find_line(text, r'(?!"?#)(?=.*\bsite_no\b).*\b(?:datetime|lev_dt)\b')):
        return None
    if not re.search(r"lev_va|\d_\d{5}", found[1], re.I) or re.search(r"\b[xy]\b", found[1], re.I):
        return None  # It is a user's own table, made from one.
    rdb = _Rdb(path)
    rows = rdb.rows(split_rows(text, delimiter_of(found[1])))
    table, header = _side_by_side(TextTable.of_rows(path, [""] * 5, rows)), rdb.header
    sites = table.columns[0]
    for site in (site for site in sites.texts if re.search(r"\de\+?\d", site, re.I)):
        raise InputError(
            f"{table.where_is(sites, site)}: a spreadsheet has rounded the site number to {site}. "
            "Use the file as it was downloaded."
        )
    header.warnings += [f"{count} value(s) {what}." for what, count in rdb.counts.items()]
    if rdb.unused:
        header.warnings.append(f"Left out, the codes in {', '.join(rdb.unused)}.")
    levels = [own for own in table.headings if own.startswith(("Level", "Depth"))]
    levels = [own for own in levels if _rank(own) == min(map(_rank, levels))]
    if len(levels) == 1:
        filled = ~table.columns[table.headings.index(levels[0])].each(is_blank, bool)
        if lacking := sorted(set(sites.texts) - set(sites.take(filled).texts)):
            header.warnings.append(f"No {levels[0]!r} is given for {', '.join(lacking)}.")
    return header.export(table, "a USGS table", [], levels)
