"""Seconds since the start, from a table's elapsed times, dates and times of day."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.clocks import Kind, find_clocks, has_word, says_elapsed, unit_in
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.dates import (
    CLOCK,
    DAY,
    Moments,
    UnreadableError,
    moments,
    zone_in,
    zone_offset,
)
from geoinv.io.tables.table import TextCells, is_blank

_HHMM = re.compile(r"(\d\d?)[.,h](\d\d?)|(\d{0,2}?)(\d\d?)|(\d\d?)(\d\d)(\d\d)")
_DATE_PARTS: tuple[Kind, ...] = ("year", "month", "day", "hour", "minute", "second")


class Times(NamedTuple):
    """`seconds` is NaN where a row has none. `zone` is the start's, if the file gave it that."""

    seconds: np.ndarray
    zone: float | None = None


def _joined(parts: list[TextCells], join: Callable[..., str]) -> TextCells:
    """Blank where any part is."""
    codes = np.zeros(len(parts[0].codes), np.int64)
    for part in parts:
        _, first, codes = np.unique(codes * len(part.texts) + part.codes, True, True)
    texts = zip(*(part.each(str)[first] for part in parts), strict=True)
    return TextCells(["" if any(map(is_blank, own)) else join(*own) for own in texts], codes)


def _as_clock(text: str) -> str | None:
    """1435, 900 or 14.35 with colons. A spreadsheet has made 14.3 of 14.30."""
    if not (found := _HHMM.fullmatch(text)):
        return None
    hours, minutes, *seconds = (part or "0" for part in found.groups() if part is not None)
    minutes = minutes.ljust(2, "0") if found[2] else minutes.zfill(2)
    valid = (int(hours), int(minutes)) <= (24, 0) and max(map(int, [minutes, *seconds])) < 60
    return ":".join([hours, minutes, *seconds]) if valid else None


def _duration(text: str) -> float:
    if is_blank(text):
        return np.nan
    match = CLOCK.fullmatch(text)
    if not match or not match[3] or match[4]:
        raise UnreadableError(text, "is ambiguous. Write it as hours:minutes:seconds.")
    return 3600 * int(match[1]) + 60 * int(match[2]) + float(match[3].replace(",", "."))


class _Reader:
    def __init__(self, columns: Columns, start: Any, day_first: bool | None) -> None:
        self.columns, self.table, self.found = columns, columns.table, find_clocks(columns)
        self.start, self.zone = None if start is None else str(start), None
        self.day_first = self._stated_order() if day_first is None else day_first

    def _heading(self, kind: Kind) -> str:
        return self.table.headings[self.found[kind]] if kind in self.found else ""

    def _cells(self, kind: Kind) -> TextCells:
        return self.table.columns[self.found[kind]]

    def _stated_order(self) -> bool | None:
        if order := re.search(r"\b(dd?\W+mm?|mm?\W+dd?)\W+yy", self._heading("date"), re.I):
            return order[1][0] in "dD"
        return self.table.export.day_first if self.table.export else None

    @contextmanager
    def _located(self, cells: TextCells) -> Iterator[None]:
        try:
            yield
        except UnreadableError as error:
            own = error.text in cells.texts
            where = self.table.where_is(cells, error.text) if own else "table.start"
            raise InputError(f"{where}: {error}") from None
        except InputError as error:
            raise InputError(f"{self.table.path}: {error}") from None

    def elapsed(self) -> tuple[np.ndarray, float, str]:
        """The seconds, the size of their last digit, and how they were written."""
        column, cells = self.found["elapsed"], self._cells("elapsed")
        if ":" in next(cells.filled()):
            with self._located(cells):
                return cells.each(_duration, float), 1.0, "h:mm:ss"
        unit = unit_in(self._heading("elapsed"))
        unit = unit if unit.text else self.columns.unit(column, {"time", ""}, ["time"])
        if unit.dimension not in ("", "time"):
            raise InputError(
                f"{self.table.path}: the unit of {self._heading('elapsed')!r} is not one of s, "
                "min, h or days. Correct the heading."
            )
        digits = max(len(re.sub(r"^[^.,]*[.,]?", "", text)) for text in cells.texts[:100])
        seconds = self.table.numbers(column) * unit.factor
        return seconds, unit.factor / 10**digits, unit.text or "s (assumed)"

    def _dates(self) -> TextCells:
        if "date" in self.found:
            return self._cells("date")
        parts = [self._cells(part) for part in _DATE_PARTS if part in self.found]

        def join(year: str, month: str, day: str, *clock: str) -> str:
            time = ":".join(part.zfill(2) for part in (*clock, "0")[: max(2, len(clock))])
            return f"{year}-{month}-{day}" + f" {time}" * bool(clock)

        return _joined(parts, join)

    def _offsets(self) -> Any:
        """Of a zone that is stated apart from the dates, for each row or for all."""
        if "zone" in self.found:
            with self._located(cells := self._cells("zone")):
                return cells.each(zone_offset, float)
        export = self.table.export
        for zone in (export and export.zone, *(zone_in(self._heading(k)) for k in self.found)):
            if zone:
                return zone_offset(zone)
        for line, text in enumerate(() if export else self.table.preamble):
            # A line with a time in it, such as that of the download, speaks only for itself.
            if (zone := zone_in(text)) and not CLOCK.search(text.replace(zone, "")):
                self.columns.use_lines([line], f"the time zone {zone}")
                return zone_offset(zone)
        return np.nan

    def moments(self, clocks: TextCells | None, day_first: bool | None) -> tuple[Moments, Moments]:
        """The rows', and the start's. `clocks` are the times of day, if the dates lack them."""
        dates = self._dates()
        with self._located(dates):
            own = moments([*dates.texts, self.start or ""], day_first)
        rows, start = own.take(dates.codes), own.take(slice(-1, None))
        if clocks and not np.nansum(rows.seconds):
            stamps = TextCells(
                ["" if is_blank(t) else f"2000-01-01 {t}" for t in clocks.texts], clocks.codes
            )
            with self._located(stamps):
                of_day = moments(stamps.texts, False).take(stamps.codes)
            offset = np.where(np.isnan(of_day.offset), rows.offset, of_day.offset)
            rows = replace(of_day, days=rows.days, offset=offset)
        if "ms" in self.found:
            milliseconds = np.nan_to_num(self.table.numbers(self.found["ms"]))
            rows = replace(rows, seconds=rows.seconds + milliseconds / 1000)
        return rows, start

    def since_start(self, rows: Moments, start: Moments) -> np.ndarray:
        local = (rows.days - start.days) * DAY + (rows.seconds - start.seconds)
        dated, inline = ~np.isnan(local), ~np.isnan(rows.offset)
        offset = np.where(inline, rows.offset, self._offsets())
        zones, began = np.unique(offset[dated]), start.offset[0]
        if np.isnan(began) and len(zones) == 1 and not inline.any():
            if not np.isnan(zones[0]):
                self.zone = zones[0]
                self.columns.notes.append(
                    f"The start is taken to be in UTC{zones[0] / 3600:+g} too."
                )
            return local
        if (unlike := dated & (np.isnan(offset) != np.isnan(began))).any():
            raise InputError(
                f"{self.table.where(unlike)}: give this date and the start a time zone, or "
                "neither. Write it as '2024-03-21 14:30+01:00'."
            )
        return local - np.nan_to_num(offset - began)

    def used(self, meaning: str, *kinds: Kind) -> None:
        for kind in (kind for kind in kinds if kind in self.found):
            self.columns.understand(self.found[kind], meaning)

    def by_dates(self, clocks: TextCells | None) -> np.ndarray:
        rows, start = self.moments(clocks, self.day_first)
        if self.start is None:
            raise InputError(
                f"{self.table.path} has dates, from {next(self._dates().filled(), '')} on. Say "
                "when the simulation starts, as table.start='2024-03-21 14:30'."
            )
        self.used(f"time, counted from {self.start}", "date", "clock", "ms", "zone", *_DATE_PARTS)
        return self.since_start(rows, start)

    def _times_of_day(self) -> TextCells | None:
        """What the column of numbers would be as times of day, if it can be that."""
        heading, cells = self._heading("elapsed"), self._cells("elapsed")
        if has_word(heading, "hour hr hh stunde") and all(t.isdecimal() for t in cells.filled()):
            clocks = [_as_clock(f"{text}00") or "" for text in cells.texts]
        elif says_elapsed(heading) or unit_in(heading).known:
            return None
        else:
            clocks = [_as_clock(text) or "" for text in cells.texts]
        whole = all(
            clock or is_blank(text) for clock, text in zip(clocks, cells.texts, strict=True)
        )
        return TextCells(clocks, cells.codes) if whole else None

    def _agreement(self, elapsed: np.ndarray, digit: float) -> tuple[bool | None, bool]:
        """Whether the elapsed times suit the dates, None if unknown; whether those have clocks."""
        verdicts, timed = [], False
        for day_first in (True, False) if self.day_first is None else (self.day_first,):
            with suppress(InputError):
                rows, start = self.moments(
                    self._cells("clock") if "clock" in self.found else None, day_first
                )
                timed = bool((rows.resolution < DAY).any())
                slack = digit + np.nanmax(rows.resolution)
                if self.start is None:
                    gap = elapsed - (rows.days * DAY + rows.seconds)
                    verdicts.append(np.nanmax(gap) - np.nanmin(gap) <= slack * (1 + timed))
                else:
                    gap = elapsed - self.since_start(rows, start)
                    verdicts.append(
                        not ((gap > slack) | (gap < -(slack if timed else digit))).any()
                    )
        return any(verdicts) if verdicts else None, timed

    def by_both(self) -> np.ndarray:
        """From dates, and a column of numbers: an elapsed time, or a time of day such as 1435."""
        heading, texts = self._heading("elapsed"), list(self._cells("elapsed").filled())
        clocks = None if "clock" in self.found else self._times_of_day()
        says_clock = re.search(r"hh\W?mm|clock|uhr", heading, re.I) or any(
            re.fullmatch(r"0\d+(?:[.,]\d\d)?", text) for text in texts
        )
        if not (clocks and says_clock):
            elapsed, digit, written = self.elapsed()
            agrees, timed = self._agreement(elapsed, digit)
            clock_like = (
                clocks and not timed and (min(map(len, texts)) > 2 or unit_in(heading).known)
            )
            if (
                clock_like
                and agrees
                and (self.start is None or np.nanmin(self.by_dates(clocks)) >= 0)
            ):
                raise InputError(
                    f"{self.table.path}: {texts[0]!r} under {heading!r} could be a time of day or "
                    "an elapsed time. Name the column 'clock time', or 'elapsed (s)'."
                )
            if agrees or (self.start is None and not clock_like):
                if agrees is False:
                    self.columns.doubt(f"{heading!r}, in {written}, does not suit the dates.")
                self.used(f"elapsed time, in {written}", "elapsed")
                self.used(
                    "agrees with the elapsed time", *(("date", "clock", "ms") if agrees else ())
                )
                return elapsed
            if timed or agrees is None:
                seconds = self.by_dates(self._cells("clock") if "clock" in self.found else None)
                self.columns.doubt(f"{heading!r} does not count from the start, so the dates do.")
                return seconds
            if not clocks:
                raise InputError(
                    f"{self.table.path}: {heading!r}, in {written}, contradicts the dates and the "
                    "start. Give its unit in brackets, or write times of day as 14:35."
                )
        self.used("time of day", "elapsed")
        return self.by_dates(clocks)


def elapsed_seconds(columns: Columns, start: Any, day_first: bool | None) -> Times:
    """NaN throughout for a table without times. Readings before the start are negative."""
    reader, table = _Reader(columns, start, day_first), columns.table
    found, dated = reader.found, bool(reader.found.keys() & {"date", "year"})
    if dated and "elapsed" in found:
        seconds = reader.by_both()
    elif dated:
        seconds = reader.by_dates(table.columns[found["clock"]] if "clock" in found else None)
    elif "elapsed" in found:
        seconds, _, written = reader.elapsed()
        reader.used(f"elapsed time, in {written}", "elapsed")
    elif "clock" in found:
        raise InputError(
            f"{table.path}: {next(table.columns[found['clock']].filled())!r} could be a time of "
            "day or an elapsed time. Add a date column, or name the column 'elapsed'."
        )
    else:
        seconds = np.full(len(table), np.nan)
    return Times(seconds, reader.zone)
