"""Parsing of dates, times of day and time zones, as people and loggers write them.

`moments` is the entry point. It splits each timestamp into a date and a time of day, so that a
long series needs the slow date parser only once for each day.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np
from dateutil import parser

from geoinv.core.exceptions import InputError
from geoinv.io.tables.table import is_blank

SECONDS_PER_DAY = 86400
DATE_LIKE = re.compile(r"\d[./-]\d+[./-]\d|jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec", re.I)
# A time of day. Groups: hours, minutes, seconds, and the "a" or "p" of am or pm.
CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s?([ap])\.?m\b\.?)?", re.I)
# An am or pm that comes before the time, as in "PM 2:30".
_LEADING_AM_PM = re.compile(r"\b([ap])m $", re.I)
# A date such as 21/03/2024. Groups: first number, separator, second number, year.
_YEAR_LAST = re.compile(r"(?:[^\W\d]+\W+)?(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
# A time without colons, after a date in figures: 1435, 143500, 14.35 or 14h35.
_BARE_CLOCK = re.compile(
    r"(\d{8}|\d+[./-]\d+[./-]\d+[ T]|\d{8}[ T])(\d\d?)[.h]?(\d\d)\.?(\d\d)?(?!\d)"
)
# An offset from UTC. Groups: sign, hours, minutes.
_OFFSET = r"([+−–-])\s?(\d\d?)(?::?(\d\d))?"
# What may follow a time: a zone's name (but no month's), an offset, both or neither.
_ZONE = re.compile(
    rf"\s*\(?(?:(?!JAN|FEB|MAR|APR|MAY|JU|AUG|SEP|OCT|NOV|DEC)([A-Z]{{1,5}}|utc|gmt|z)\b)?\s*(?:{_OFFSET})?\)?"
)
# Hours ahead of UTC. CST and BST are the North American and British ones.
_ZONE_HOURS = {
    "Z": 0,
    "UT": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "BST": 1,
    "CET": 1,
    "MEZ": 1,
    "CEST": 2,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "JST": 9,
    "AWST": 8,
    "ACST": 9.5,
    "ACDT": 10.5,
    "AEST": 10,
    "AEDT": 11,
    "NZST": 12,
    "NZDT": 13,
    "AST": -4,
    "ADT": -3,
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AKST": -9,
    "AKDT": -8,
    "HST": -10,
}
# A zone within free text, where a lone "Z" is more likely an elevation.
_NAMED_ZONE = re.compile(
    rf"\b(?:{'|'.join(_ZONE_HOURS)}|utc|gmt)\b(?:\s*{_OFFSET})?".replace("Z|", "", 1)
)


class UnreadableError(InputError):
    """A cell cannot be read as a date, a time or a zone.

    It keeps the cell's `text`, so that the caller can find the line and add it to the message.
    """

    def __init__(self, text: str, cause: str) -> None:
        super().__init__(f"{text!r} {cause}")
        self.text = text


@lru_cache(maxsize=1024)
def _split_zone(after_clock: str) -> tuple[float, str]:
    """Return the offset of the zone that starts a text, and the rest of the text.

    The offset is in seconds ahead of UTC. It is NaN for no zone, and infinite for an unknown one.
    """
    match = _ZONE.match(after_clock)
    assert match
    name, sign, hours, minutes = match.groups()
    offset = np.nan if name is None else 3600 * _ZONE_HOURS.get(name.upper(), np.inf)
    if sign:  # UTC+1 is ahead of UTC, although POSIX reads the sign the other way.
        offset = (1 if sign == "+" else -1) * (3600 * int(hours) + 60 * int(minutes or 0))
    return offset, after_clock[match.end() :].strip()


def zone_offset(text: str) -> float:
    """Return the seconds by which `PDT`, `UTC+01:00` or the like is ahead of UTC; NaN if blank."""
    offset, rest = (np.nan, "") if is_blank(text) else _split_zone(text)
    if rest or np.isinf(offset):
        raise UnreadableError(text, "is no known time zone. Write it as UTC+01:00.")
    return offset


def zone_in(text: str) -> str | None:
    """Return the time zone that a heading or a line of text mentions, if any."""
    match = _NAMED_ZONE.search(text.replace("_", " "))
    return match[0] if match else None


def _split_timestamp(text: str) -> tuple[str, float, float, float]:
    """Return a timestamp's date as text, and its time of day, UTC offset and resolution in s."""
    if is_blank(text):
        return "", np.nan, np.nan, np.nan
    clock = CLOCK.search(text)
    # After a plus sign, 01:00 is a zone's offset and no time of day.
    if clock and text[clock.start() - 1 : clock.start()] != "+":
        date = text[: clock.start()]
        hours, minutes, seconds, am_pm = clock.groups()
    elif clock := _BARE_CLOCK.match(text):
        date, hours, minutes, seconds = clock.groups()
        am_pm = None
    else:
        return text, 0.0, np.nan, SECONDS_PER_DAY
    if not am_pm and date[-2:-1] in "Mm" and (leading := _LEADING_AM_PM.search(date)):
        date = date[: leading.start()]
        am_pm = leading[1]
    offset, rest = _split_zone(text[clock.end() :])
    if offset == np.inf:
        raise UnreadableError(text, "has an unknown time zone. Write the zone as UTC+01:00.")
    hour, minute = int(hours), int(minutes)
    second = float(seconds.replace(",", ".")) if seconds else 0.0
    hour_of_day = hour
    if am_pm:
        hour_of_day = hour % 12 + (12 if am_pm in "pP" else 0)
    time_of_day = 3600 * hour_of_day + 60 * minute + second
    if minute > 59 or second >= 61 or time_of_day > SECONDS_PER_DAY or (am_pm and hour > 12):
        raise UnreadableError(text, "has no valid time of day. Write it as 14:30:00.")
    return date + rest, time_of_day, offset, 1 if seconds else 60


def _day_comes_first(texts: list[str]) -> bool:
    """Infer the order of day and month from all the dates, or raise InputError if it is unclear.

    A number above 12 must be the day, and dotted dates are taken to have the day first.
    """
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    day_is_first = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    month_is_first = any(int(date[3]) > 12 for date in dates)
    order_matters = [date[0] for date in dates if int(date[1]) != int(date[3])]
    if order_matters and day_is_first == month_is_first:
        raise InputError(
            f"{order_matters[0]!r} could have the day or the month first. Write dates as "
            "2024-03-21, or set table.day_first to true or false."
        )
    return day_is_first


def _day_number(text: str, day_first: bool) -> float:
    """Return a date as a count of days from the year 1, or NaN if it is not a complete date."""
    cleaned = re.sub(r"(?<=\d)T$|\bat$", "", text.strip(" ,_@-").replace("_", "-")).strip()
    if match := _YEAR_LAST.match(cleaned):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.strptime(match[4], "%y").year
        cleaned = f"{year}-{month:0>2}-{day:0>2}{cleaned[match.end() :]}"
    try:
        # The parser fills gaps from its default, so an incomplete date gives two results.
        results = {parser.parse(cleaned, default=datetime(2000 + n, n, n)) for n in (1, 3)}
    except (ValueError, OverflowError):
        return np.nan
    if len(results) > 1:
        return np.nan
    date = results.pop()
    if date.tzinfo or re.fullmatch(r"[\d.,]{1,7}", cleaned):
        return np.nan
    return date.toordinal() + (date.hour * 3600 + date.minute * 60) / SECONDS_PER_DAY


@dataclass(frozen=True)
class Timestamps:
    """Parsed timestamps, as arrays of equal length with NaN for blank cells.

    Attributes:
        days: the date, counted as by `date.toordinal`.
        seconds: the local time of day, in s.
        offset: the seconds ahead of UTC, or NaN without a zone.
        resolution: the precision as written, in s: 1, 60, or a whole day for a date alone.
    """

    days: np.ndarray
    seconds: np.ndarray
    offset: np.ndarray
    resolution: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Timestamps":
        """Return the timestamps of the selected rows."""
        return Timestamps(*(values[rows] for values in vars(self).values()))


def moments(texts: list[str], day_first: bool | None) -> Timestamps:
    """Parse timestamps, raising UnreadableError for a text that is not one.

    `day_first` says whether 01/02/2024 is in February. If None, all the texts together settle it.
    """
    date_codes: dict[str, int] = {}  # The index of each distinct date.
    records = (
        (date_codes.setdefault(date, len(date_codes)), *numbers)
        for date, *numbers in map(_split_timestamp, texts)
    )
    codes, seconds, offset, resolution = np.fromiter(records, (float, 4), len(texts)).T
    if day_first is None:
        day_first = _day_comes_first(list(date_codes))
    days = np.array([_day_number(date, day_first) for date in date_codes])[codes.astype(int)]
    unreadable = np.isnan(days) & ~np.isnan(seconds)
    if unreadable.any():
        raise UnreadableError(
            texts[unreadable.argmax()], "is not a date. Write it as 2024-03-21 14:30:00."
        )
    return Timestamps(days, seconds, offset, resolution)
