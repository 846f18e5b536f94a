"""Finding the columns of a table that tell the time, and the kind of time that each holds.

The kinds are a `date` (perhaps with a time of day), a `clock` time alone, an `elapsed` time,
milliseconds (`ms`) to add to a timestamp, a time `zone`, and the parts of a date that is spread
over several columns. They are recognised from the heading and the column's first entry.
"""

import re
from typing import Literal

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.dates import CLOCK, DATE_LIKE
from geoinv.io.tables.headings import heading_matches, match_rank, name_of, split_unit
from geoinv.io.units import Unit, unit_of

TimeKind = Literal[
    "date", "clock", "elapsed", "ms", "zone", "year", "month", "day", "hour", "minute", "second"
]

# Patterns, separated by spaces, for a heading's name in lower case with `_` between its words.
_DATES = r"(?:.*_)?(?:date|datetime|date_?time|time_?stamp|datum|fecha)(?:_.*)? .*_dt"
_ELAPSED = r"(?:.*_)?(?:elapsed|et|duration|since|after|dauer)(?:_.*)?"
# Of several columns that hold the same kind of time, the one with the earlier pattern counts.
_TIMES = (
    r"time|t|date|date_?(?:and_)?time|time_?stamp|datum|elapsed|elapsed_time "
    r"(?:.*_)?(?:time|date|datetime|timestamp|elapsed|et|clock|duration|dauer|\w*zeit|temps|"
    r"tiempo|tempo|tijd|hora|heure|fecha|datum)(?:_.*)? .*_(?:dt|tm)"
)
_ZONE = r"(?:.*_)?(?:tz|time_?zone|utc_offset|zeitzone)(?:_cd)?"
# Times other than that of the reading, such as a travel time or the date of drilling.
_OTHER_TIMES = (
    r"(?:.*_)?(?:minus|subtract|relative_to|travel|residence|"
    r"interval|step|lag|stop\w*|ceased|recovery|shut\w*|analys\w+|"
    r"modified|install\w*|drill\w*|age|vertical)(?:_.*)?"
)
_DATE_PARTS: dict[TimeKind, str] = {
    "year": "year yr yyyy jahr",
    "month": "month mon mo monat",
    "day": "day dd tag",
    "hour": "hour hr hh stunde",
    "minute": "minute min",
    "second": "second sec ss",
}


def time_unit_in(heading: str) -> Unit:
    """Return the unit of a time heading, which may be the whole heading: `Zeit (min)`, `Minutes`.

    A lone `s` or `h` is no unit, because those are the symbols for drawdown and head.
    """
    name_as_unit = unit_of(name_of(heading))
    if len(name_as_unit.text) > 1 and name_as_unit.dimension == "time":
        return name_as_unit
    return split_unit(heading)[1]


def says_elapsed(heading: str) -> bool:
    """Return whether a heading has a word such as "elapsed", "since" or "duration"."""
    return heading_matches(heading, _ELAPSED)


def _time_rank(heading: str) -> int | None:
    """Return how surely a heading names the readings' time: lower is surer, and None is not."""
    unit = time_unit_in(heading)
    if heading_matches(heading, _OTHER_TIMES) or unit.dimension in ("length", "temperature"):
        return None
    rank = match_rank(heading, _TIMES)
    if rank is None and unit.dimension == "time":
        # "Minutes" is a surer sign than an unknown name with "(min)" after it.
        return 3 if split_unit(heading)[1].text else 1
    return rank


def tells_time(heading: str) -> bool:
    """Return whether a heading names the readings' time, their time zone or their month."""
    return _time_rank(heading) is not None or heading_matches(heading, f"{_ZONE} month")


def looks_like_time(cell: str) -> bool:
    """Return whether a cell starts with a number, or could be a date such as `Mar 21`."""
    return bool(
        re.match(r"[+-]?[.,]?\d", cell) or (DATE_LIKE.search(cell) and re.search(r"\d", cell))
    )


def _time_kind(heading: str, first_entry: str) -> TimeKind | None:
    """Return the kind of time that a column holds, or None if it holds none."""
    if heading_matches(heading, _ZONE):
        return "zone"
    if not first_entry or _time_rank(heading) is None:
        return None
    is_date = DATE_LIKE.search(first_entry)
    if name_of(heading) == "datum" and not (is_date or re.match(r"\d{8}", first_entry)):
        return None  # It is the English word for a reference level, not the German for a date.
    if is_date or heading_matches(heading, _DATES):
        return "date"
    if CLOCK.match(first_entry):
        return "elapsed" if says_elapsed(heading) else "clock"
    return "ms" if name_of(heading) == "ms" else "elapsed"


def _date_part_columns(columns: Columns) -> dict[TimeKind, int]:
    """Return the columns of a date in parts. Without a month, "day" or "hour" is no such part."""
    part_columns = {
        part: column
        for column in columns.unassigned
        for part, patterns in _DATE_PARTS.items()
        if heading_matches(columns.table.headings[column], patterns)
    }
    return part_columns if "month" in part_columns else {}


def _likeliest_column(columns: Columns, kind: TimeKind, candidates: list[int]) -> int:
    """Choose among columns that hold the same kind of time, or raise InputError for a tie."""
    headings = columns.table.headings
    ranked = sorted(candidates, key=lambda column: _time_rank(headings[column]) or 0)
    if len(ranked) > 1:
        best, runner_up = headings[ranked[0]], headings[ranked[1]]
        # The same elapsed time is often given in two units, and then either column will do.
        factors = {unit.factor for unit in map(time_unit_in, (best, runner_up)) if unit.known}
        in_two_units = kind == "elapsed" and len(factors) == 2
        if _time_rank(best) == _time_rank(runner_up) and not in_two_units:
            raise InputError(
                f"{columns.table.path}: both {best!r} and {runner_up!r} could be the time column. "
                "Remove or rename one."
            )
    return ranked[0]


def find_time_columns(columns: Columns) -> dict[TimeKind, int]:
    """Return the index of the column for each kind of time that the table has."""
    table = columns.table
    part_columns = _date_part_columns(columns)
    candidates: dict[TimeKind, list[int]] = {}
    for column in columns.unassigned:
        if column in part_columns.values():
            continue
        first_entry = next(table.columns[column].nonblank_texts(), "")
        if kind := _time_kind(table.headings[column], first_entry):
            candidates.setdefault(kind, []).append(column)
    time_columns = {
        kind: _likeliest_column(columns, kind, indices) for kind, indices in candidates.items()
    }
    if part_columns and "date" not in time_columns:
        missing = [part for part in ("year", "day") if part not in part_columns]
        if missing:
            raise InputError(f"{table.path} has a month, but no {missing[0]}. Add a date column.")
        time_columns |= part_columns
    # With no other time to add them to, milliseconds are the elapsed time.
    if "ms" in time_columns and not time_columns.keys() & {"date", "year", "elapsed"}:
        time_columns["elapsed"] = time_columns.pop("ms")
    return time_columns
