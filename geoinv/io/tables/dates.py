"""Dates, times of day and time zones, as people and loggers write them."""

import re
from dataclasses import dataclass
from datetime import datetime
from functools import lru_cache

import numpy as np
from dateutil import parser

from geoinv.core.exceptions import InputError
from geoinv.io.tables.table import is_blank

DAY = 86400
DATE_LIKE = re.compile(r"\d[./-]\d+[./-]\d|jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec", re.I)
CLOCK = re.compile(r"(\d+):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?:\s?([ap])\.?m\b\.?)?", re.I)
_HALF_FIRST = re.compile(r"\b([ap])m $", re.I)
_YEAR_LAST = re.compile(r"(?:[^\W\d]+\W+)?(\d\d?)([./-])(\d\d?)\2(\d{4}|\d\d)(?!\d)")
# A time without colons, after a date in figures: 1435, 143500, 14.35 or 14h35.
_BARE_CLOCK = re.compile(
    r"(\d{8}|\d+[./-]\d+[./-]\d+[ T]|\d{8}[ T])(\d\d?)[.h]?(\d\d)\.?(\d\d)?(?!\d)"
)
_OFFSET = r"([+−–-])\s?(\d\d?)(?::?(\d\d))?"
_ZONE = re.compile(
    rf"\s*\(?(?:(?!JAN|FEB|MAR|APR|MAY|JU|AUG|SEP|OCT|NOV|DEC)([A-Z]{{1,5}}|utc|gmt|z)\b)?\s*(?:{_OFFSET})?\)?"
)
# Hours ahead of UTC. CST and BST are the North American and British ones.
_ZONES = {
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
_NAMED_ZONE = re.compile(
    rf"\b(?:{'|'.join(_ZONES)}|utc|gmt)\b(?:\s*{_OFFSET})?".replace("Z|", "", 1)
)


class UnreadableError(InputError):
    """`text` is the cell; the caller knows where it stands."""

    def __init__(self, text: str, cause: str) -> None:
        super().__init__(f"{text!r} {cause}")
        self.text = text


@lru_cache(maxsize=1024)
def _zone(after_clock: str) -> tuple[float, str]:
    """Seconds ahead of UTC (NaN for no zone, infinite for an unknown one), and the rest."""
    found = _ZONE.match(after_clock)
    assert found
    name, sign, hours, minutes = found.groups()
    offset = np.nan if name is None else 3600 * _ZONES.get(name.upper(), np.inf)
    if sign:  # UTC+1 is ahead of UTC, whatever POSIX makes of it.
        offset = (1 if sign == "+" else -1) * (3600 * int(hours) + 60 * int(minutes or 0))
    return offset, after_clock[found.end() :].strip()


def zone_offset(text: str) -> float:
    """Seconds ahead of UTC of a zone such as `PDT` or `UTC+01:00`; NaN for a blank."""
    offset, rest = (np.nan, "") if is_blank(text) else _zone(text)
    if rest or np.isinf(offset):
        raise UnreadableError(text, "is no known time zone. Write it as UTC+01:00.")
    return offset


def zone_in(text: str) -> str | None:
    """The time zone that a heading or a line mentions."""
    return found[0] if (found := _NAMED_ZONE.search(text.replace("_", " "))) else None


def _split(text: str) -> tuple[str, float, float, float]:
    """The date's text, the seconds into that day, the zone's offset, and the resolution in s."""
    if is_blank(text):
        return "", np.nan, np.nan, np.nan
    if (found := CLOCK.search(text)) is None or text[found.start() - 1 : found.start()] == "+":
        if not (bare := _BARE_CLOCK.match(text)):
            return text, 0.0, np.nan, DAY
        day, end, (hours, minutes, seconds), half = bare[1], bare.end(), bare.groups()[1:], None
    else:
        day, end, (hours, minutes, seconds, half) = (
            text[: found.start()],
            found.end(),
            found.groups(),
        )
    if not half and day[-2:-1] in "Mm" and (before := _HALF_FIRST.search(day)):
        day, half = day[: before.start()], before[1]
    offset, rest = _zone(text[end:])
    if offset == np.inf:
        raise UnreadableError(text, "has an unknown time zone. Write the zone as UTC+01:00.")
    hour, minute = int(hours), int(minutes)
    second = float(seconds.replace(",", ".")) if seconds else 0.0
    clock = 3600 * (hour % 12 + 12 * (half in "pP") if half else hour) + 60 * minute + second
    if minute > 59 or second >= 61 or clock > DAY or (half and hour > 12):
        raise UnreadableError(text, "has no valid time of day. Write it as 14:30:00.")
    return day + rest, clock, offset, 1 if seconds else 60


def _day_comes_first(texts: list[str]) -> bool:
    dates = [match for text in texts if (match := _YEAR_LAST.match(text))]
    by_day = any(int(date[1]) > 12 or date[2] == "." for date in dates)
    by_month = any(int(date[3]) > 12 for date in dates)
    doubtful = [date[0] for date in dates if int(date[1]) != int(date[3])]
    if doubtful and by_day == by_month:
        raise InputError(
            f"{doubtful[0]!r} could have the day or the month first. Write dates as "
            "2024-03-21, or set table.day_first to true or false."
        )
    return by_day


def _days(text: str, day_first: bool) -> float:
    """Since the year 1; NaN if the text is no whole date."""
    plain = re.sub(r"(?<=\d)T$|\bat$", "", text.strip(" ,_@-").replace("_", "-")).strip()
    if match := _YEAR_LAST.match(plain):
        day, month = (match[1], match[3]) if day_first else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.strptime(match[4], "%y").year
        plain = f"{year}-{month:0>2}-{day:0>2}{plain[match.end() :]}"
    try:
        # Whatever the text leaves out would come from the default.
        readings = {parser.parse(plain, default=datetime(2000 + k, k, k)) for k in (1, 3)}
    except (ValueError, OverflowError):
        return np.nan
    date = readings.pop()
    if readings or date.tzinfo or re.fullmatch(r"[\d.,]{1,7}", plain):
        return np.nan
    return date.toordinal() + (date.hour * 3600 + date.minute * 60) / DAY


@dataclass(frozen=True)
class Moments:
    """Arrays of one length, NaN for blanks.

    Attributes:
        days, seconds: the date, and the local time on that day.
        offset: seconds ahead of UTC; NaN without a zone.
        resolution: in s; a whole day without a time.
    """

    days: np.ndarray
    seconds: np.ndarray
    offset: np.ndarray
    resolution: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Moments":
        return Moments(*(values[rows] for values in vars(self).values()))


def moments(texts: list[str], day_first: bool | None) -> Moments:
    """All the texts together settle whether the day comes first."""
    places: dict[str, int] = {}
    parts = ((places.setdefault(day, len(places)), *rest) for day, *rest in map(_split, texts))
    codes, seconds, offset, resolution = np.fromiter(parts, (float, 4), len(texts)).T
    day_first = _day_comes_first(list(places)) if day_first is None else day_first
    days = np.array([_days(day, day_first) for day in places])[codes.astype(int)]
    if (bad := np.isnan(days) & ~np.isnan(seconds)).any():
        raise UnreadableError(
            texts[bad.argmax()], "is not a date. Write it as 2024-03-21 14:30:00."
        )
    return Moments(days, seconds, offset, resolution)
