"""Which of a table's columns tell the time, and what kind of time each holds."""

import re
from typing import Literal

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.dates import CLOCK, DATE_LIKE
from geoinv.io.tables.headings import likeness, name_of, without_unit
from geoinv.io.units import Unit, unit_of

Kind = Literal[
    "date", "clock", "elapsed", "ms", "zone", "year", "month", "day", "hour", "minute", "second"
]

_DATES = r"(?:.*_)?(?:date|datetime|date_?time|time_?stamp|datum|fecha)(?:_.*)? .*_dt"
_ELAPSED = r"(?:.*_)?(?:elapsed|et|duration|since|after|dauer)(?:_.*)?"
# Of several columns that hold the same kind of time, the one with the earlier pattern counts.
_TIMES = (
    r"time|t|date|date_?(?:and_)?time|time_?stamp|datum|elapsed|elapsed_time "
    r"(?:.*_)?(?:time|date|datetime|timestamp|elapsed|et|clock|duration|dauer|\w*zeit|temps|"
    r"tiempo|tempo|tijd|hora|heure|fecha|datum)(?:_.*)? .*_(?:dt|tm)"
)
_ZONE = r"(?:.*_)?(?:tz|time_?zone|utc_offset|zeitzone)(?:_cd)?"
_OTHER_TIMES = (
    r"(?:.*_)?(?:minus|subtract|relative_to|travel|residence|"
    r"interval|step|lag|stop\w*|ceased|recovery|shut\w*|analys\w+|"
    r"modified|install\w*|drill\w*|age|vertical)(?:_.*)?"
)
_PARTS: dict[Kind, str] = {
    "year": "year yr yyyy jahr",
    "month": "month mon mo monat",
    "day": "day dd tag",
    "hour": "hour hr hh stunde",
    "minute": "minute min",
    "second": "second sec ss",
}


def has_word(heading: str, names: str) -> bool:
    return likeness(heading, names) is not None


def unit_in(heading: str) -> Unit:
    """That of `Zeit (min)`, or of `Minutes`. Alone, `s` and `h` are drawdown and head."""
    named = unit_of(name_of(heading))
    return named if len(named.text) > 1 and named.dimension == "time" else without_unit(heading)[1]


def says_elapsed(heading: str) -> bool:
    return has_word(heading, _ELAPSED)


def _rank(heading: str) -> int | None:
    """Lower for a heading that more surely names the time of the readings."""
    unit = unit_in(heading)
    if has_word(heading, _OTHER_TIMES) or unit.dimension in ("length", "temperature"):
        return None
    if (rank := likeness(heading, _TIMES)) is None and unit.dimension == "time":
        return 3 if without_unit(heading)[1].text else 1
    return rank


def tells_time(heading: str) -> bool:
    return _rank(heading) is not None or has_word(heading, f"{_ZONE} month")


def looks_like_time(cell: str) -> bool:
    return bool(
        re.match(r"[+-]?[.,]?\d", cell) or (DATE_LIKE.search(cell) and re.search(r"\d", cell))
    )


def _kind(heading: str, first: str) -> Kind | None:
    """`first` is the column's first entry."""
    if has_word(heading, _ZONE):
        return "zone"
    if not first or _rank(heading) is None:
        return None
    if name_of(heading) == "datum" and not (DATE_LIKE.search(first) or re.match(r"\d{8}", first)):
        return None  # The English word, for what elevations count from.
    if DATE_LIKE.search(first) or has_word(heading, _DATES):
        return "date"
    if CLOCK.match(first):
        return "elapsed" if says_elapsed(heading) else "clock"
    return "ms" if name_of(heading) == "ms" else "elapsed"


def find_clocks(columns: Columns) -> dict[Kind, int]:
    """The column of each kind. A date may come in parts, from `year` to `second`."""
    table, candidates = columns.table, dict[Kind, list[int]]()
    parts = {
        part: k
        for k in columns.spare
        for part, names in _PARTS.items()
        if has_word(table.headings[k], names)
    }
    if "month" not in parts:
        parts = {}
    for column in (k for k in columns.spare if k not in parts.values()):
        if kind := _kind(table.headings[column], next(table.columns[column].filled(), "")):
            candidates.setdefault(kind, []).append(column)
    found = {}
    for kind, own in candidates.items():
        first, *others = sorted(own, key=lambda k: _rank(table.headings[k]) or 0)
        pair = [table.headings[k] for k in (first, *others[:1])]
        # The same elapsed time is often given in two units.
        units = {unit_in(heading).factor for heading in pair if unit_in(heading).known}
        if others and _rank(pair[0]) == _rank(pair[1]) and (kind != "elapsed" or len(units) < 2):
            raise InputError(
                f"{table.path}: both {pair[0]!r} and {pair[1]!r} could be the time column. Remove "
                "or rename one."
            )
        found[kind] = first
    if parts and "date" not in found:
        if missing := [part for part in ("year", "day") if part not in parts]:
            raise InputError(f"{table.path} has a month, but no {missing[0]}. Add a date column.")
        found |= parts
    if "ms" in found and not found.keys() & {"date", "year", "elapsed"}:
        found["elapsed"] = found.pop("ms")
    return found
