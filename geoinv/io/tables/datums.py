"""From drawdowns, depths to water and heights above a sensor to heads."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError, number
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.quantities import COLUMN, DEPTH, quantity_of
from geoinv.io.tables.table import TextCells
from geoinv.io.tables.values import Values
from geoinv.io.tables.wells import Places
from geoinv.io.text import match_key

GIVE_HEADS = ("drawdown", "depth", DEPTH, COLUMN)
_FROM_THE_GROUND = re.compile(r"b\.?g\.?[ls]|bls|below.(the.)?(ground|land|surface)|gok|-mv", re.I)
_FROM_THE_CASING = re.compile(r"toc|btc|bmp|below.(the.)?(top|casing|measuring)|pok", re.I)


class Elevations(NamedTuple):
    """The settings of these names, in m. Each is one number, one for each well, or None."""

    initial_head: Any
    reference_elevation: Any
    sensor_elevation: Any


class Datums:
    """What each row counts from: a setting, or else a column, or else the table of places."""

    def __init__(
        self, columns: Columns, places: Places, names: TextCells, given: Elevations
    ) -> None:
        self._columns, self._places, self._names, self._given = columns, places, names, given

    def _set(self, key: str) -> np.ndarray:
        given = self._given._asdict()[key]
        if not isinstance(given, Mapping):
            return np.full(len(self._names.codes), np.nan if given is None else number(key, given))
        known = {
            match_key(n): number(f"{key} of {n}", v) for n, v in given.items() if v is not None
        }
        return self._names.each(lambda name: known.get(match_key(name), np.nan), float)

    def _elevations(self, key: str, *roles: str) -> np.ndarray:
        """NaN where there is none. A role counts only if no row has the one before it."""
        given = self._set(key)
        for role in roles if np.isnan(given).any() else ():
            listed, own = self._places.column(self._names, role), self._columns.lengths(role)
            if not np.isnan(own := np.where(np.isnan(own), listed, own)).all():
                self._columns.notes.append(f"The {role} elevation serves as table.{key}.")
                return np.where(np.isnan(given), own, given)
        return given

    def _needed(self, rows: np.ndarray, held: str, key: str, *roles: str) -> np.ndarray:
        elevations = self._elevations(key, *roles)
        if (lacking := rows & np.isnan(elevations)).any():
            well = self._names.texts[self._names.codes[lacking.argmax()]]
            raise InputError(
                f"{self._columns.table.path} holds {held}, as table.{key}=NUMBER or "
                f"{{WELL:NUMBER,...}}. {well!r} has none."
            )
        return elevations[rows]

    def resulting(self, kind: str) -> str:
        """The quantity of what `heads` gives for this one."""
        stays = kind == "drawdown" and self._given.initial_head is None
        return "head" if kind in GIVE_HEADS and not stays else kind

    def heads(self, read: Values) -> np.ndarray:
        """The values, with those that give a head turned into one."""
        columns, value, given = self._columns, read.value.copy(), self._given
        by_sensor = given.sensor_elevation is not None and given.reference_elevation is None
        kinds = read.quantity.changed(
            lambda k: (COLUMN if by_sensor else DEPTH) if k == "depth" else k
        )
        drawdown, depth, height, level = (
            kinds.each(kind.__eq__, bool) & ~np.isnan(value)
            for kind in ("drawdown", DEPTH, COLUMN, "head")
        )
        if (limited := read.below_limit & (drawdown | depth)).any():
            where = columns.table.where(limited)
            raise InputError(f"{where}: a drawdown or a depth cannot be a limit. Remove the row.")
        if drawdown.any() and given.initial_head is not None:
            held = "drawdown, not head. Give the head before pumping"
            value[drawdown] = self._needed(drawdown, held, "initial_head") - value[drawdown]
        if depth.any():
            roles = ["reference"] * (not _FROM_THE_GROUND.search(read.unit))
            roles += ["ground"] * (not _FROM_THE_CASING.search(read.unit))
            held = "depths to water, not heads. Give the elevation that they count from"
            value[depth] = self._needed(depth, held, "reference_elevation", *roles) - value[depth]
            columns.notes.append("Each head is the reference elevation less the depth.")
        if given.sensor_elevation is not None and not (height | drawdown | depth).any():
            height = level  # A logger may call its height above the sensor a level.
        if not height.any():
            return value
        if (
            given.sensor_elevation is None
            and np.isnan(self._elevations("sensor_elevation", "sensor")).all()
        ):
            columns.doubt(
                "its readings are heights of water above the sensor, and are used as heads. To put "
                "them on the model's datum, give table.sensor_elevation."
            )
        else:
            held = "heights above a sensor. Give the sensor's elevation"
            value[height] += self._needed(height, held, "sensor_elevation", "sensor")
            columns.notes.append("Each head is the sensor's elevation plus the reading.")
        return value

    def sampled_elevations(self, otherwise: np.ndarray) -> np.ndarray:
        """Of readings down a hole, from a column of depths, if it is known what they count from."""
        columns = self._columns
        depths = [k for k in columns.spare if quantity_of(columns.table.headings[k]) == "depth"]
        if (
            not depths
            or np.isnan(
                tops := self._elevations("reference_elevation", "ground", "reference")
            ).all()
        ):
            return otherwise
        columns.roles["depth"] = depths[0]
        return tops - columns.lengths("depth", downward=True)
