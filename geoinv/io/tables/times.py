"""Conversion of a table's time columns into seconds since the start of the simulation.

A table may give elapsed times, or dates with perhaps a time of day, or both. Dates are counted
from the `start` that the user gives. Beside dates, a column of plain numbers is ambiguous: 1435 may
be an elapsed time or the time of day 14:35. It is then checked against the dates.

`elapsed_seconds` is the entry point.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.clocks import TimeKind, find_time_columns, says_elapsed, time_unit_in
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.dates import (
    CLOCK,
    SECONDS_PER_DAY,
    Timestamps,
    UnreadableError,
    moments,
    zone_in,
    zone_offset,
)
from geoinv.io.tables.headings import heading_matches
from geoinv.io.tables.table import TextCells, is_blank

# A time of day without colons, in three forms: 14.35 or 14h35, then 1435 or 900, then 143500.
_COLONLESS_CLOCK = re.compile(r"(\d\d?)[.,h](\d\d?)|(\d{0,2}?)(\d\d?)|(\d\d?)(\d\d)(\d\d)")
_DATE_PARTS: tuple[TimeKind, ...] = ("year", "month", "day", "hour", "minute", "second")


class Times(NamedTuple):
    """The times of a table's rows.

    Attributes:
        seconds: the time since the start, or NaN where a row has none.
        zone: the seconds ahead of UTC, if the start had no zone and was given the file's.
    """

    seconds: np.ndarray
    zone: float | None = None


def _join_columns(columns: list[TextCells], join: Callable[..., str]) -> TextCells:
    """Combine columns row by row into one, which is blank where any of them is."""
    # Each distinct combination of texts gets a code, so that `join` runs only once for it.
    codes = np.zeros(len(columns[0].codes), np.int64)
    for cells in columns:
        _, first_rows, codes = np.unique(
            codes * len(cells.texts) + cells.codes, return_index=True, return_inverse=True
        )
    combinations = zip(*(cells.map_rows(str)[first_rows] for cells in columns), strict=True)
    joined = ["" if any(map(is_blank, texts)) else join(*texts) for texts in combinations]
    return TextCells(joined, codes)


def _join_date(year: str, month: str, day: str, *clock_parts: str) -> str:
    """Return a timestamp from a date's parts, and any hour, minute and second."""
    date = f"{year}-{month}-{day}"
    if not clock_parts:
        return date
    if len(clock_parts) == 1:
        clock_parts = (*clock_parts, "0")
    return f"{date} " + ":".join(part.zfill(2) for part in clock_parts)


def _with_colons(text: str) -> str | None:
    """Return 1435, 900 or 14.35 as a time of day with colons, or None if it cannot be one."""
    match = _COLONLESS_CLOCK.fullmatch(text)
    if not match:
        return None
    hours, minutes, *seconds = (part or "0" for part in match.groups() if part is not None)
    # After a point, one digit means tens of minutes: a spreadsheet has made 14.3 of 14.30.
    minutes = minutes.ljust(2, "0") if match[2] else minutes.zfill(2)
    is_valid = (int(hours), int(minutes)) <= (24, 0) and max(map(int, [minutes, *seconds])) < 60
    return ":".join([hours, minutes, *seconds]) if is_valid else None


def _duration_seconds(text: str) -> float:
    """Return an elapsed time h:mm:ss in seconds. One of two parts could be h:mm or mm:ss."""
    if is_blank(text):
        return np.nan
    if match := CLOCK.fullmatch(text):
        hours, minutes, seconds, am_pm = match.groups()
        if seconds and not am_pm:
            return 3600 * int(hours) + 60 * int(minutes) + float(seconds.replace(",", "."))
    raise UnreadableError(text, "is ambiguous. Write it as hours:minutes:seconds.")


class _TimeReader:
    """Reads the time columns of one table.

    Attributes:
        time_columns: the index of the column for each kind of time, such as `date` or `elapsed`.
        start: the date and time at which the simulation starts, as text.
        day_first: whether 01/02/2024 is in February, or None if that is not known.
        assumed_zone: the seconds ahead of UTC, once the start has been given the file's zone.
    """

    def __init__(self, columns: Columns, start: Any, day_first: bool | None) -> None:
        self.columns = columns
        self.table = columns.table
        self.time_columns = find_time_columns(columns)
        self.start = None if start is None else str(start)
        self.day_first = self._stated_day_first() if day_first is None else day_first
        self.assumed_zone: float | None = None

    def _heading(self, kind: TimeKind) -> str:
        return self.table.headings[self.time_columns[kind]] if kind in self.time_columns else ""

    def _cells(self, kind: TimeKind) -> TextCells:
        return self.table.columns[self.time_columns[kind]]

    def clock_cells(self) -> TextCells | None:
        """Return the column of times of day such as 14:35, if the table has one."""
        return self._cells("clock") if "clock" in self.time_columns else None

    def mark_used(self, meaning: str, *kinds: TimeKind) -> None:
        """Record for the user how the columns of these kinds, where they exist, were read."""
        for kind in kinds:
            if kind in self.time_columns:
                self.columns.mark_used(self.time_columns[kind], meaning)

    def _stated_day_first(self) -> bool | None:
        """Return the order that a heading such as `dd/mm/yyyy` or the logger's format gives."""
        if order := re.search(r"\b(dd?\W+mm?|mm?\W+dd?)\W+yy", self._heading("date"), re.I):
            return order[1][0] in "dD"
        return self.table.export.day_first if self.table.export else None

    @contextmanager
    def _locating_errors(self, cells: TextCells) -> Iterator[None]:
        """Add the file, and if possible the line, to an error from parsing these cells."""
        try:
            yield
        except UnreadableError as error:
            is_in_table = error.text in cells.texts
            where = self.table.where_text(cells, error.text) if is_in_table else "table.start"
            raise InputError(f"{where}: {error}") from None
        except InputError as error:
            raise InputError(f"{self.table.path}: {error}") from None

    def read_elapsed(self) -> tuple[np.ndarray, float, str]:
        """Return the elapsed times in s, the size of their last digit in s, and their unit."""
        column = self.time_columns["elapsed"]
        cells = self._cells("elapsed")
        if ":" in next(cells.nonblank_texts()):
            with self._locating_errors(cells):
                return cells.map_rows(_duration_seconds, float), 1.0, "h:mm:ss"
        in_heading = time_unit_in(self._heading("elapsed"))
        unit = self.columns.unit(column, {"time", ""}, ["time"], in_heading)
        if unit.dimension not in ("", "time"):
            raise InputError(
                f"{self.table.path}: the unit of {self._heading('elapsed')!r} is not one of s, "
                "min, h or days. Correct the heading."
            )
        decimals = max(len(re.sub(r"^[^.,]*[.,]?", "", text)) for text in cells.texts[:100])
        seconds = self.table.numbers(column) * self.columns.row_factors(column) * unit.factor
        return seconds, unit.factor / 10**decimals, unit.text or "s (assumed)"

    def _date_cells(self) -> TextCells:
        """Return the dates, joining them if they are spread over several columns."""
        if "date" in self.time_columns:
            return self._cells("date")
        part_cells = [self._cells(part) for part in _DATE_PARTS if part in self.time_columns]
        return _join_columns(part_cells, _join_date)

    def _separate_zone_offsets(self) -> Any:
        """Return the seconds ahead of UTC of a zone stated apart from the dates, or else NaN.

        A column of zones gives an array. Otherwise one number comes from the logger's settings, a
        heading, or the text above the table.
        """
        if "zone" in self.time_columns:
            cells = self._cells("zone")
            with self._locating_errors(cells):
                return cells.map_rows(zone_offset, float)
        export = self.table.export
        if export and export.zone:
            return zone_offset(export.zone)
        for kind in self.time_columns:
            if zone := zone_in(self._heading(kind)):
                return zone_offset(zone)
        if not export:
            for index, line in enumerate(self.table.preamble):
                zone = zone_in(line)
                # A line with a time in it, such as that of the download, speaks only for itself.
                if zone and not CLOCK.search(line.replace(zone, "")):
                    self.columns.mark_lines_used([index], f"the time zone {zone}")
                    return zone_offset(zone)
        return np.nan

    def _parse_timestamps(
        self, clocks: TextCells | None, day_first: bool | None
    ) -> tuple[Timestamps, Timestamps]:
        """Return the rows' timestamps, and the start's.

        `clocks` are the times of day, which are used if the dates themselves have none.
        """
        dates = self._date_cells()
        with self._locating_errors(dates):
            parsed = moments([*dates.texts, self.start or ""], day_first)
        rows = parsed.take(dates.codes)
        start = parsed.take(slice(-1, None))
        if clocks and not np.nansum(rows.seconds):
            # The parser needs a date, and any will do.
            texts = ["" if is_blank(clock) else f"2000-01-01 {clock}" for clock in clocks.texts]
            with self._locating_errors(TextCells(texts, clocks.codes)):
                times_of_day = moments(texts, day_first=False).take(clocks.codes)
            offset = np.where(np.isnan(times_of_day.offset), rows.offset, times_of_day.offset)
            rows = replace(times_of_day, days=rows.days, offset=offset)
        if "ms" in self.time_columns:
            milliseconds = np.nan_to_num(self.table.numbers(self.time_columns["ms"]))
            rows = replace(rows, seconds=rows.seconds + milliseconds / 1000)
        return rows, start

    def _seconds_since(self, rows: Timestamps, start: Timestamps) -> np.ndarray:
        """Return the seconds from the start to each row, allowing for their time zones."""
        local_seconds = (rows.days - start.days) * SECONDS_PER_DAY + (rows.seconds - start.seconds)
        has_date = ~np.isnan(local_seconds)
        has_inline_zone = ~np.isnan(rows.offset)
        offsets = np.where(has_inline_zone, rows.offset, self._separate_zone_offsets())
        zones = np.unique(offsets[has_date])
        start_offset = start.offset[0]
        if np.isnan(start_offset) and len(zones) == 1 and not has_inline_zone.any():
            if not np.isnan(zones[0]):
                self.assumed_zone = zones[0]
                self.columns.notes.append(
                    f"The start is taken to be in UTC{zones[0] / 3600:+g} too."
                )
            return local_seconds
        only_one_has_zone = has_date & (np.isnan(offsets) != np.isnan(start_offset))
        if only_one_has_zone.any():
            raise InputError(
                f"{self.table.where(only_one_has_zone)}: give this date and the start a time zone, "
                "or neither. Write it as '2024-03-21 14:30+01:00'."
            )
        return local_seconds - np.nan_to_num(offsets - start_offset)

    def from_dates(self, clocks: TextCells | None) -> np.ndarray:
        """Return the seconds since the start from the dates, and these times of day if any."""
        rows, start = self._parse_timestamps(clocks, self.day_first)
        if self.start is None:
            first_date = next(self._date_cells().nonblank_texts(), "")
            raise InputError(
                f"{self.table.path} has dates, from {first_date} on. Say "
                "when the simulation starts, as table.start='2024-03-21 14:30'."
            )
        self.mark_used(
            f"time, counted from {self.start}", "date", "clock", "ms", "zone", *_DATE_PARTS
        )
        return self._seconds_since(rows, start)

    def _numbers_as_clocks(self) -> TextCells | None:
        """Return the column of numbers as times of day, or None if it cannot hold those."""
        heading = self._heading("elapsed")
        cells = self._cells("elapsed")
        holds_whole_hours = heading_matches(heading, "hour hr hh stunde") and all(
            text.isdecimal() for text in cells.nonblank_texts()
        )
        if holds_whole_hours:
            clocks = [_with_colons(f"{text}00") or "" for text in cells.texts]
        elif (
            says_elapsed(heading)
            or time_unit_in(heading).known
            or self.columns.unit_column(self.time_columns["elapsed"], {"time", ""}, ["time"])
        ):
            return None
        else:
            clocks = [_with_colons(text) or "" for text in cells.texts]
        all_valid = all(
            clock or is_blank(text) for clock, text in zip(clocks, cells.texts, strict=True)
        )
        return TextCells(clocks, cells.codes) if all_valid else None

    def _compare_with_dates(
        self, elapsed: np.ndarray, precision: float
    ) -> tuple[bool | None, bool]:
        """Return whether the elapsed times agree with the dates, and whether those have a clock.

        The first is None if the dates cannot be read. If the order of day and month is not known,
        agreement under either counts. `precision` is that of the elapsed times, in s.
        """
        agreements = []
        has_clock = False
        for day_first in (True, False) if self.day_first is None else (self.day_first,):
            with suppress(InputError):
                rows, start = self._parse_timestamps(self.clock_cells(), day_first)
                has_clock = bool((rows.resolution < SECONDS_PER_DAY).any())
                tolerance = precision + np.nanmax(rows.resolution)
                if self.start is None:
                    # Without a start, the two need only differ by a constant.
                    gap = elapsed - (rows.days * SECONDS_PER_DAY + rows.seconds)
                    spread = np.nanmax(gap) - np.nanmin(gap)
                    agreements.append(spread <= tolerance * (2 if has_clock else 1))
                else:
                    gap = elapsed - self._seconds_since(rows, start)
                    # A date alone stands for midnight, so its reading may be later but not earlier.
                    lowest_gap = -(tolerance if has_clock else precision)
                    agreements.append(not ((gap > tolerance) | (gap < lowest_gap)).any())
        return (any(agreements) if agreements else None), has_clock

    def from_dates_and_numbers(self) -> np.ndarray:
        """Return the seconds since the start, for a table with dates and a column of numbers.

        The numbers are either elapsed times, or times of day such as 1435.
        """
        heading = self._heading("elapsed")
        texts = list(self._cells("elapsed").nonblank_texts())
        clocks = None if "clock" in self.time_columns else self._numbers_as_clocks()
        # The heading may say that they are times of day, as does a leading zero such as in 0900.
        marked_as_clock = re.search(r"hh\W?mm|clock|uhr", heading, re.I) or any(
            re.fullmatch(r"0\d+(?:[.,]\d\d)?", text) for text in texts
        )
        if not (clocks and marked_as_clock):
            elapsed, precision, unit_text = self.read_elapsed()
            agrees, has_clock = self._compare_with_dates(elapsed, precision)
            may_be_clock = (
                clocks
                and not has_clock
                and (min(map(len, texts)) > 2 or time_unit_in(heading).known)
            )
            if (
                may_be_clock
                and agrees
                and (self.start is None or np.nanmin(self.from_dates(clocks)) >= 0)
            ):
                raise InputError(
                    f"{self.table.path}: {texts[0]!r} under {heading!r} could be a time of day or "
                    "an elapsed time. Name the column 'clock time', or 'elapsed (s)'."
                )
            if agrees or (self.start is None and not may_be_clock):
                self.mark_used(f"elapsed time, in {unit_text}", "elapsed")
                if agrees:
                    self.mark_used("agrees with the elapsed time", "date", "clock", "ms")
                elif agrees is False:
                    self.columns.warn_and_note(
                        f"{heading!r}, in {unit_text}, does not suit the dates."
                    )
                return elapsed
            if has_clock or agrees is None:
                seconds = self.from_dates(self.clock_cells())
                self.columns.warn_and_note(
                    f"{heading!r} does not count from the start, so the dates do."
                )
                return seconds
            if not clocks:
                raise InputError(
                    f"{self.table.path}: {heading!r}, in {unit_text}, contradicts the dates and "
                    "the start. Give its unit in brackets, or write times of day as 14:35."
                )
        self.mark_used("time of day", "elapsed")
        return self.from_dates(clocks)


def elapsed_seconds(columns: Columns, start: Any, day_first: bool | None) -> Times:
    """Return each row's time in seconds since the start, which is negative for earlier readings.

    A table without times gives NaN throughout.

    Args:
        start: the date and time at which the simulation starts, or None if it was not given.
        day_first: whether 01/02/2024 is in February, or None to infer that from the file.
    """
    reader = _TimeReader(columns, start, day_first)
    kinds = reader.time_columns.keys()
    has_dates = "date" in kinds or "year" in kinds
    if has_dates:
        columns.settings_used |= {"start", "day_first"}
    if has_dates and "elapsed" in kinds:
        seconds = reader.from_dates_and_numbers()
    elif has_dates:
        seconds = reader.from_dates(reader.clock_cells())
    elif "elapsed" in kinds:
        seconds, _, unit_text = reader.read_elapsed()
        reader.mark_used(f"elapsed time, in {unit_text}", "elapsed")
    elif clocks := reader.clock_cells():
        raise InputError(
            f"{columns.table.path}: {next(clocks.nonblank_texts())!r} could be a time of "
            "day or an elapsed time. Add a date column, or name the column 'elapsed'."
        )
    else:
        seconds = np.full(len(columns.table), np.nan)
    return Times(seconds, reader.assumed_zone)
