"""Three tables as one site's pumping tests, checked against each other."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoinv.analysis.well_functions import AT_THE_WELL, Pump
from geoinv.core.exceptions import InputError
from geoinv.data.observations import Observations
from geoinv.io.tables.columns import ACCOUNT, quoted, warn
from geoinv.io.tables.observations import read_observations
from geoinv.io.tables.pumping import read_tests, read_wells
from geoinv.io.text import match_key

_ASSUMED_RADIUS = 0.1
_ONE_SITE = "Give test=NAME, or keep only one site's rows in the tables."
_SAME_THICKNESS, _SAME_TIME = 1.1, 1e-3
_LONG_RECOVERY, _PARTIAL = 20, 0.8


@dataclass(frozen=True)
class Campaign:
    """
    Attributes:
        data: drawdowns. Their std is 1 if the table has none.
        places: `name, x, y` of every well.
        thickness: the mean of those given, in m.
        account: how the tables were read.
    """

    pumps: list[Pump]
    data: Observations
    places: pd.DataFrame
    thickness: float | None
    account: list[str]


def _keyed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(key=frame["well"].map(match_key), test_key=frame["test"].map(match_key))


def _chosen(tests: pd.DataFrame, name: str | None) -> pd.DataFrame:
    if name is None:
        return tests
    if (own := tests[tests["test_key"] == match_key(name)]).empty:
        raise InputError(
            f"There is no test {name!r}. Choose from {quoted(tests['test'].unique())}."
        )
    return own


def _one_site(wells: pd.DataFrame, tests: pd.DataFrame) -> pd.DataFrame:
    """One row for each well, by its key."""
    wells = wells[wells["test_key"].isin(["", *tests["test_key"]]) | (tests["test"] == "").all()]
    for _, rows in pd.concat([wells, tests]).groupby("key", sort=False):
        for column in ("x", "y", "radius", "thickness"):
            low, high = rows[column].min(), rows[column].max()
            if high > (low * _SAME_THICKNESS if column == "thickness" else low + AT_THE_WELL):
                first, last = (rows[rows[column] == value].iloc[0] for value in (low, high))
                raise InputError(
                    f"These tests cannot be of one site: at the well {first['well']!r}, the "
                    f"{column} is {low:.10g} m ({first['where']}) and {high:.10g} m "
                    f"({last['where']}). {_ONE_SITE}"
                )
    for _, row in tests[~tests["key"].isin(wells["key"])].iterrows():
        raise InputError(f"{row['where']}: the well {row['well']!r} is not in the table of wells.")
    return wells.groupby("key", sort=False).first()


def _schedule(rows: pd.DataFrame) -> list[tuple[float, float]]:
    """Of one well in one test. A step without an end lasts until the next, or for good."""
    if rows["start"].isna().sum() > 1:
        raise InputError(
            f"{rows['where'].iloc[1]}: {rows['well'].iloc[0]!r} has several rates in one test. "
            "Give each its time in a column `start`, or a test of its own."
        )
    rows, steps = rows.fillna({"start": 0}).sort_values("start"), list[tuple[float, float]]()
    for (_, row), following in zip(rows.iterrows(), [*rows["start"][1:], np.inf], strict=True):
        slack = _SAME_TIME * (row["end"] - row["start"])
        if following == row["start"] or row["end"] > following + slack:
            raise InputError(
                f"{row['where']}: this step lasts beyond the start of the next, at {following:g} "
                "s. Give each step its own start and duration."
            )
        steps.append((float(row["start"]), float(row["rate"])))
        if row["end"] < following - slack:
            steps.append((float(row["end"]), 0.0))
    return steps


def _drawdowns(table: pd.DataFrame, tests: pd.DataFrame) -> Observations:
    if others := set(table.get("quantity", ["head"])) - {"drawdown"}:
        raise InputError(
            f"The observations hold {min(others)}, and a pumping test needs drawdown, positive "
            "down. Name the column so, or give table.quantity=drawdown; and no table.initial_head."
        )
    if table["time"].isna().any():
        raise InputError("The observations need a time column, counted from their test's start.")
    if "z" in table:
        raise InputError("The case has one layer. Remove the observations' column of elevations.")
    known, read = tests["test_key"].unique(), table.get("test", pd.Series([""])).unique()
    if not any(read) and len(known) > 1:
        raise InputError(
            f"There are {len(known)} tests, and the observations do not say which they are of. "
            "Add a column `test`, or give test=NAME."
        )
    if len({match_key(name) for name in read}) < len(read):
        raise InputError(f"The observations spell a test in two ways: {quoted(read, 12)}.")
    strange = [name for name in read if match_key(name) not in known]
    if strange and any(read) and (any(known) or len(read) > 1):
        raise InputError(
            f"The observations have the test {strange[0]!r}, and the table of tests has not. Add "
            "it there, or choose one test with test=NAME."
        )
    return Observations.from_table(table.fillna({"std": 1.0}))


def _pumps(wells: pd.DataFrame, tests: pd.DataFrame, data: Observations) -> list[Pump]:
    """Under the names that the observations use."""
    spelling = {match_key(name): name for name in data.name}
    named = {match_key(test): test for test in data.test}
    if "" in named or not any(tests["test"]):
        named = {tests["test_key"].iloc[0]: data.test[0]}
    if not (read := tests["test_key"].isin(named)).all():
        warn(f"Left out the test(s) {quoted(tests['test'][~read].unique())}, without readings.")
    pumps = []
    for key, rows in tests[read].groupby("key", sort=False):
        well = wells.loc[key]
        rates = {named[test]: _schedule(own) for test, own in rows.groupby("test_key", sort=False)}
        radius = None if np.isnan(well["radius"]) else float(well["radius"])
        pump = Pump(
            spelling.get(key, well["well"]), float(well["x"]), float(well["y"]), radius, rates
        )
        if (np.equal(data.name, pump.name) & ~pump.holds(data)).any():
            raise InputError(
                f"The observations and {well['where']} put {pump.name!r} in two places."
            )
        inside = {match_key(name) for name in np.array(data.name)[pump.holds(data)]} - {key}
        for other in wells["well"][wells.index.isin(inside)]:
            raise InputError(
                f"{other!r} lies inside the pumped well {pump.name!r}. Give x and y in metres or "
                "feet, not degrees, and check the radius. If they are one well, use one name."
            )
        if radius is None and pump.own(data).any():
            warn(
                f"{pump.name!r} has readings of its own but no radius, so {_ASSUMED_RADIUS} m is "
                "assumed. Its skin makes up for the difference."
            )
            pump = replace(pump, radius=_ASSUMED_RADIUS)
        pumps.append(pump)
    return pumps


def _check_clocks(pumps: Sequence[Pump], data: Observations) -> None:
    for test in dict.fromkeys(data.test):
        times = data.time[np.equal(data.test, test)]
        steps = [pump.rates[test] for pump in pumps if test in pump.rates]
        flowing, label = (
            [start for own in steps for start, rate in own if rate],
            f" {test!r}" * bool(test),
        )
        if times.min() < 0:
            raise InputError(
                f"The test{label} has readings before time 0. Skip them with "
                "table.time_range=[0,null]."
            )
        if times.max() <= min(flowing, default=np.inf):
            raise InputError(
                f"The test{label} has no reading after pumping began. Check its rates and times."
            )
        end = max(np.inf if own[-1][1] else own[-1][0] for own in steps)
        if times.max() > _LONG_RECOVERY * end:
            warn(
                f"The test{label} is pumped for {end:g} s, and read until {times.max():g} s. If "
                "that is wrong, put the units in the headings."
            )


def read_campaign(
    wells: Path, tests: Path, files: Sequence[Path], options: Mapping[str, Any]
) -> Campaign:
    """`options` are those of `read_observations`, whose `test` chooses in all three tables."""
    listed, steps = read_wells(wells), read_tests(tests)
    account = [*listed.attrs[ACCOUNT], *steps.attrs[ACCOUNT]]
    steps = _chosen(_keyed(steps), options.get("test"))
    site = _one_site(_keyed(listed), steps)
    places = site[["well", "x", "y"]].rename(columns={"well": "name"})
    locations = {name: [x, y] for name, x, y in places.itertuples(index=False)}
    table = read_observations(files, **{**options, "locations": locations})
    data = _drawdowns(table, steps)
    pumps = _pumps(site, steps, data)
    _check_clocks(pumps, data)
    given = site["thickness"].dropna() if site["thickness"].notna().any() else steps["thickness"]
    thickness = float(given.mean()) if given.notna().any() else None
    pumped = site.loc[steps["key"].unique()]
    if len(
        short := pumped["well"][
            pumped["depth"] < _PARTIAL * pumped["thickness"].fillna(thickness or 0)
        ]
    ):
        warn(
            f"{quoted(short.tolist(), 5)} may not reach through the aquifer. The case has one "
            "layer, which misjudges drawdown within about 1.5 thicknesses of such a well."
        )
    return Campaign(pumps, data, places, thickness, [*account, *table.attrs[ACCOUNT]])
