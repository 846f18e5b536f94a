"""Seconds since the start, from elapsed times or from dates."""

import re
from datetime import datetime
from typing import Any

import numpy as np
from dateutil import parser

from geoinv.core.errors import InputError
from geoinv.io.columns import SECONDS, Columns, name_and_unit
from geoinv.io.tables import is_blank

_YEAR_LAST = re.compile(r"(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
_DATE_LIKE = re.compile(r"\d[./-]\d+[./-]\d|jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec", re.I)
_CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?( ?[ap]m)?", re.IGNORECASE)


def _day_comes_first(texts: list[str], where: str) -> bool:
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    by_day = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    by_month = any(int(date[3]) > 12 for date in dates)
    doubtful = [date[0] for date in dates if int(date[1]) != int(date[3])]
    if doubtful and by_day == by_month:
        raise InputError(
            f"{where}: {doubtful[0]!r} could have the day or the month first. Write dates as "
            "2024-03-21, or set day_first to true or false."
        )
    return by_day


def _date(text: str, day_first: bool, where: str) -> datetime:
    plain = text
    if match := _YEAR_LAST.match(text):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.strptime(match[4], "%y").year
        plain = f"{year}-{month:0>2}-{day:0>2}{text[match.end() :]}"
    try:
        # Whatever the text leaves out would come from the default.
        readings = {parser.parse(plain, default=datetime(2000 + k, k, k)) for k in (1, 3)}
    except (ValueError, OverflowError):
        readings = set()
    if len(readings) != 1 or re.fullmatch(r"[\d.,]{1,7}", text):
        raise InputError(f"{where}: {text!r} is not a date. Write it as 2024-03-21 14:30:00.")
    return readings.pop()


def _since(columns: Columns, texts: list[str], start: Any, day_first: bool | None) -> np.ndarray:
    path, seconds = columns.table.path, np.full(len(texts), np.nan)
    if day_first is None:
        day_first = _day_comes_first([*texts, str(start)], str(path))
    wheres = [f"{path}, line {line}" for line in columns.lines]
    dates = {k: _date(t, day_first, wheres[k]) for k, t in enumerate(texts) if not is_blank(t)}
    if start is None and dates:
        raise InputError(
            f"{path} has dates, from {next(iter(dates.values()))} on. Say when the simulation "
            "starts, as table.start='2024-03-21 14:30'."
        )
    began = _date(str(start), day_first, "start") if dates else None
    for row, date in dates.items():
        assert began is not None
        if (date.tzinfo is None) != (began.tzinfo is None):
            raise InputError(
                f"{wheres[row]}: give this date and the start a time zone, or neither."
            )
        if date < began:
            raise InputError(f"{wheres[row]}: {date} is before the start, {began}.")
        seconds[row] = (date - began).total_seconds()
    return seconds


def _duration(text: str, where: str) -> float:
    match = _CLOCK.fullmatch(text)
    if not match or not match[3] or match[4]:
        raise InputError(f"{where}: write {text!r} as hours:minutes:seconds.")
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))


def elapsed_seconds(columns: Columns, start: Any, day_first: bool | None) -> np.ndarray:
    """From the roles `time` and `date`. Elapsed times win over dates."""
    table, roles = columns.table, columns.roles
    dates, times = (table.text(roles[role]) if role in roles else [] for role in ("date", "time"))
    first = next((text for text in times if not is_blank(text)), "")
    if not first:
        return (
            _since(columns, dates, start, day_first) if dates else columns.numbers("time", SECONDS)
        )
    if not _CLOCK.fullmatch(first):
        is_date = _DATE_LIKE.search(first)
        return (
            _since(columns, times, start, day_first)
            if is_date
            else columns.numbers("time", SECONDS)
        )
    if name_and_unit(columns.heading("time"))[0].startswith("elapsed"):
        wheres = (f"{table.path}, line {line}" for line in columns.lines)
        pairs = zip(times, wheres, strict=True)
        return np.array([np.nan if is_blank(t) else _duration(t, where) for t, where in pairs])
    if not dates:
        raise InputError(
            f"{table.path}: {first!r} could be a time of day or an elapsed time. Add a date "
            "column, or name the column 'elapsed'."
        )
    days = (re.sub(r"[T ]00:00(:00)?$", "", date) for date in dates)
    both = [
        "" if is_blank(d) or is_blank(t) else f"{d} {t}" for d, t in zip(days, times, strict=True)
    ]
    return _since(columns, both, start, day_first)
