"""Read the pumping tests of one site from three tables, and check the tables against each other.

The table of *wells* gives each well's place, and perhaps its radius, its depth and the aquifer's
thickness. The table of *tests* has a row for each step of a pumping rate. The *observations* are
drawdowns over time. Names are matched across the tables regardless of letter case, by the columns
`key` (for a well) and `test_key`. The column `where` holds a row's file and line, for messages.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.analysis.well_functions import AT_THE_WELL, Pump
from geoinv.core.exceptions import GeoinvWarning, InputError, recorded_warnings
from geoinv.data.observations import Observations
from geoinv.io.tables.columns import ACCOUNT, quoted, warn
from geoinv.io.tables.observations import read_observations
from geoinv.io.tables.pumping import read_tests, read_wells
from geoinv.io.text import match_key

# The radius, in m, of a pumped well that has readings of its own but no stated radius.
_ASSUMED_RADIUS = 0.1
_ONE_SITE_ADVICE = "Give test=NAME, or keep only one site's rows in the tables."
# Two thicknesses that are stated for one well may differ by this ratio.
_MAX_THICKNESS_RATIO = 1.1
# A step's end and the next one's start are the same time within this fraction of its duration.
_TIME_TOLERANCE = 1e-3
# Readings that go on for this many times the pumping period suggest a mistake in the units.
_MAX_READING_TO_PUMPING_TIME = 20
# A well counts as partially penetrating if its depth is less than this fraction of the thickness.
_MIN_PENETRATION = 0.8


@dataclass(frozen=True)
class Campaign:
    """The pumping tests of one site: what was pumped, and the drawdowns that were read.

    Attributes:
        pumps: the pumped wells, with their rates in each test.
        data: the drawdowns. Their std is 1 if the table has none.
        locations: a table with the `name`, `x` and `y` of every well.
        thickness: the mean of the aquifer's stated thicknesses, in m, or None if none is stated.
        reading_notes: sentences that say how the tables were read.
        observation_warnings: those from reading the observations, which every command reads again.
    """

    pumps: list[Pump]
    data: Observations
    locations: pd.DataFrame
    thickness: float | None
    reading_notes: list[str]
    observation_warnings: list[GeoinvWarning]


def _with_match_keys(table: pd.DataFrame) -> pd.DataFrame:
    """Add the columns `key` and `test_key`, which are the names in a form that can be compared."""
    return table.assign(key=table["well"].map(match_key), test_key=table["test"].map(match_key))


def _select_test(tests: pd.DataFrame, name: str | None) -> pd.DataFrame:
    """Return the rows of the test called `name`, or all the rows if it is None."""
    if name is None:
        return tests
    selected = tests[tests["test_key"] == match_key(name)]
    if selected.empty:
        raise InputError(
            f"There is no test {name!r}. Choose from {quoted(tests['test'].unique())}."
        )
    return selected


def _check_well_is_consistent(rows: pd.DataFrame) -> None:
    """Refuse rows that give one well different places, radii or thicknesses."""
    for column in ("x", "y", "radius", "thickness"):
        low, high = rows[column].min(), rows[column].max()
        limit = low * _MAX_THICKNESS_RATIO if column == "thickness" else low + AT_THE_WELL
        if high > limit:
            low_row = rows[rows[column] == low].iloc[0]
            high_row = rows[rows[column] == high].iloc[0]
            raise InputError(
                f"These tests cannot be of one site: at the well {low_row['well']!r}, the "
                f"{column} is {low:.10g} m ({low_row['where']}) and {high:.10g} m "
                f"({high_row['where']}). {_ONE_SITE_ADVICE}"
            )


def _site_wells(wells: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each well that belongs to these tests, indexed by its `key`.

    The table of wells may list a well once for each test. Those rows must agree, and every pumped
    well must be listed.
    """
    tests_are_unnamed = (tests["test"] == "").all()
    wells = wells[wells["test_key"].isin(["", *tests["test_key"]]) | tests_are_unnamed]
    for _, rows in pd.concat([wells, tests]).groupby("key", sort=False):
        _check_well_is_consistent(rows)
    unlisted = tests[~tests["key"].isin(wells["key"])]
    if len(unlisted):
        row = unlisted.iloc[0]
        raise InputError(f"{row['where']}: the well {row['well']!r} is not in the table of wells.")
    return wells.groupby("key", sort=False).first()


def _rate_schedule(rows: pd.DataFrame) -> list[tuple[float, float]]:
    """Return one well's rates in one test, as pairs of a start in s and an extraction in m³/s.

    A step without an end lasts until the next, or for good. After a step that ends earlier, the
    rate is 0.
    """
    if rows["start"].isna().sum() > 1:
        raise InputError(
            f"{rows['where'].iloc[1]}: {rows['well'].iloc[0]!r} has several rates in one test. "
            "Give each its time in a column `start`, or a test of its own."
        )
    rows = rows.fillna({"start": 0}).sort_values("start")
    next_starts = [*rows["start"][1:], np.inf]
    schedule: list[tuple[float, float]] = []
    for (_, row), next_start in zip(rows.iterrows(), next_starts, strict=True):
        # A missing end is NaN, which makes both comparisons with it false.
        tolerance = _TIME_TOLERANCE * (row["end"] - row["start"])
        if next_start == row["start"] or row["end"] > next_start + tolerance:
            raise InputError(
                f"{row['where']}: this step lasts beyond the start of the next, at {next_start:g} "
                "s. Give each step its own start and duration."
            )
        schedule.append((float(row["start"]), float(row["rate"])))
        if row["end"] < next_start - tolerance:
            schedule.append((float(row["end"]), 0.0))
    return schedule


def _check_test_names(table: pd.DataFrame, tests: pd.DataFrame) -> None:
    """Refuse observations whose tests cannot be matched with those in the table of tests.

    A table without names has one test, called "". It matches the other table's only test.
    """
    known_keys = tests["test_key"].unique()
    observed_names = table.get("test", pd.Series([""])).unique()
    if not any(observed_names) and len(known_keys) > 1:
        raise InputError(
            f"There are {len(known_keys)} tests, and the observations do not say which they are "
            "of. Add a column `test`, or give test=NAME."
        )
    if len({match_key(name) for name in observed_names}) < len(observed_names):
        raise InputError(
            f"The observations spell a test in two ways: {quoted(observed_names, 12)}."
        )
    unknown_names = [name for name in observed_names if match_key(name) not in known_keys]
    if unknown_names and any(observed_names) and (any(known_keys) or len(observed_names) > 1):
        raise InputError(
            f"The observations have the test {unknown_names[0]!r}, and the table of tests has not. "
            "Add it there, or choose one test with test=NAME."
        )


def _drawdown_observations(table: pd.DataFrame, tests: pd.DataFrame) -> Observations:
    """Return the table as observations, if it holds drawdowns over time in one layer."""
    if other_quantities := set(table.get("quantity", ["head"])) - {"drawdown"}:
        raise InputError(
            f"The observations hold {min(other_quantities)}, and a pumping test needs drawdown, "
            "positive down. Name the column so, or give table.quantity=drawdown; and no "
            "table.initial_head."
        )
    if table["time"].isna().any():
        raise InputError("The observations need a time column, counted from their test's start.")
    if "z" in table:
        raise InputError("The case has one layer. Remove the observations' column of elevations.")
    _check_test_names(table, tests)
    return Observations.from_table(table.fillna({"std": 1.0}))


def _check_pump_location(pump: Pump, key: str, wells: pd.DataFrame, data: Observations) -> None:
    """Refuse a pumped well whose readings lie elsewhere, or that has another well inside it."""
    is_inside = pump.contains(data)
    if (np.equal(data.name, pump.name) & ~is_inside).any():
        raise InputError(
            f"The observations and {wells.loc[key]['where']} put {pump.name!r} in two places."
        )
    keys_inside = {match_key(name) for name in np.array(data.name)[is_inside]} - {key}
    wells_inside = wells["well"][wells.index.isin(keys_inside)].tolist()
    if wells_inside:
        raise InputError(
            f"{wells_inside[0]!r} lies inside the pumped well {pump.name!r}. Give x and y in "
            "metres or feet, not degrees, and check the radius. If they are one well, use one name."
        )


def _build_pumps(wells: pd.DataFrame, tests: pd.DataFrame, data: Observations) -> list[Pump]:
    """Return the pumped wells, with wells and tests named as the observations spell them.

    A test that has no readings is left out, with a warning.
    """
    well_names = {match_key(name): name for name in data.name}
    test_names = {match_key(test): test for test in data.test}
    if "" in test_names or not any(tests["test"]):
        # One of the tables does not name its test, so there is only one.
        test_names = {tests["test_key"].iloc[0]: data.test[0]}
    has_readings = tests["test_key"].isin(test_names)
    if not has_readings.all():
        unread_tests = tests["test"][~has_readings].unique()
        warn(f"Left out the test(s) {quoted(unread_tests)}, without readings.", doubt=False)

    pumps = []
    for key, rows in tests[has_readings].groupby("key", sort=False):
        well = wells.loc[key]
        rates = {
            test_names[test_key]: _rate_schedule(steps)
            for test_key, steps in rows.groupby("test_key", sort=False)
        }
        radius = None if np.isnan(well["radius"]) else float(well["radius"])
        name = well_names.get(key, well["well"])
        pump = Pump(name, float(well["x"]), float(well["y"]), radius, rates)
        _check_pump_location(pump, key, wells, data)
        is_read_while_pumped = pump.readings_while_pumped(data).any()
        if radius is None and is_read_while_pumped:
            warn(
                f"{pump.name!r} has readings of its own but no radius, so {_ASSUMED_RADIUS} m is "
                "assumed. Its skin makes up for the difference.",
                doubt=False,
            )
            pump = replace(pump, radius=_ASSUMED_RADIUS)
        pumps.append(pump)
    return pumps


def _check_times(pumps: Sequence[Pump], data: Observations) -> None:
    """Check that the times of each test's readings make sense beside its pumping schedule."""
    for test in dict.fromkeys(data.test):
        times = data.time[np.equal(data.test, test)]
        schedules = [pump.rates[test] for pump in pumps if test in pump.rates]
        pumping_starts = [start for schedule in schedules for start, rate in schedule if rate]
        label = f" {test!r}" if test else ""
        if times.min() < 0:
            raise InputError(
                f"The test{label} has readings before time 0. Skip them with "
                "table.time_range=[0,null]."
            )
        if times.max() <= min(pumping_starts, default=np.inf):
            raise InputError(
                f"The test{label} has no reading after pumping began. Check its rates and times."
            )
        # A well whose last rate is not 0 is never switched off.
        last_steps = [schedule[-1] for schedule in schedules]
        pumping_end = max(np.inf if rate else start for start, rate in last_steps)
        if times.max() > _MAX_READING_TO_PUMPING_TIME * pumping_end:
            warn(
                f"The test{label} is pumped for {pumping_end:g} s, and read until {times.max():g} "
                "s. If that is wrong, put the units in the headings."
            )


def _mean_thickness(wells: pd.DataFrame, tests: pd.DataFrame) -> float | None:
    """Return the mean thickness in the table of wells, or else in that of tests, or else None."""
    stated = wells["thickness"].dropna() if wells["thickness"].notna().any() else tests["thickness"]
    return float(stated.mean()) if stated.notna().any() else None


def _warn_of_partial_penetration(pumped_wells: pd.DataFrame, thickness: float | None) -> None:
    """Warn of pumped wells that are much less deep than the aquifer is thick."""
    min_depths = _MIN_PENETRATION * pumped_wells["thickness"].fillna(thickness or 0)
    shallow_wells = pumped_wells["well"][pumped_wells["depth"] < min_depths].tolist()
    if shallow_wells:
        warn(
            f"{quoted(shallow_wells, 5)} may not reach through the aquifer. The case has one "
            "layer, which misjudges drawdown within about 1.5 thicknesses of such a well."
        )


def read_campaign(
    wells_file: Path, tests_file: Path, reading_files: Sequence[Path], options: Mapping[str, Any]
) -> Campaign:
    """Read the tables of wells, tests and drawdowns, and check that they describe one site.

    Args:
        options: keyword arguments of `read_observations`. `test` among them selects one test in
            all three tables.
    """
    wells = read_wells(wells_file)
    tests = read_tests(tests_file)
    reading_notes = [*wells.attrs[ACCOUNT], *tests.attrs[ACCOUNT]]
    tests = _select_test(_with_match_keys(tests), options.get("test"))
    wells = _site_wells(_with_match_keys(wells), tests)

    locations = wells[["well", "x", "y"]].rename(columns={"well": "name"})
    location_by_name = {name: [x, y] for name, x, y in locations.itertuples(index=False)}
    with recorded_warnings() as observation_warnings:
        table = read_observations(reading_files, **{**options, "locations": location_by_name})
    data = _drawdown_observations(table, tests)

    pumps = _build_pumps(wells, tests, data)
    _check_times(pumps, data)
    thickness = _mean_thickness(wells, tests)
    _warn_of_partial_penetration(wells.loc[tests["key"].unique()], thickness)
    reading_notes += table.attrs[ACCOUNT]
    return Campaign(pumps, data, locations, thickness, reading_notes, observation_warnings)
