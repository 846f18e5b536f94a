"""Conversion of drawdowns, depths to water and heights above a sensor into hydraulic heads.

Each of these is measured from a datum, whose elevation must be known:

    head = initial head - drawdown
    head = reference elevation (the top of the casing, or the ground) - depth to water
    head = sensor elevation + height of water above the sensor

All are in metres.
"""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from geoinv.core.exceptions import InputError, number
from geoinv.io.tables.columns import Columns
from geoinv.io.tables.quantities import DEPTH_TO_WATER, HEIGHT_ABOVE_SENSOR, quantity_of
from geoinv.io.tables.table import TextCells
from geoinv.io.tables.values import MeasuredValues
from geoinv.io.tables.wells import WellLocations
from geoinv.io.text import match_key

_CONVERTIBLE_TO_HEAD = ("drawdown", "depth", DEPTH_TO_WATER, HEIGHT_ABOVE_SENSOR)
# Words in a heading or a unit that say what a depth is measured from.
_FROM_THE_GROUND = re.compile(
    r"b\.?g\.?[ls]|bls|(below|from).(the.)?(ground|land|surface|gl)|gok|\bmv\b|maaiveld", re.I
)
_FROM_THE_CASING = re.compile(
    r"toc|btc|bmp|(below|from).(the.)?(top|casing|measuring)|[pr]ok|\bmp\b", re.I
)


class DatumSettings(NamedTuple):
    """The datums that the user set, in m. Each is one number, `{well: number}`, or None."""

    initial_head: Any
    reference_elevation: Any
    sensor_elevation: Any


class Datums:
    """Finds the datum of each row of a table, and converts its readings to heads.

    A datum comes from the user's setting, or else from a column of the table, or else from the
    table of well locations. `names` holds the well of each row.
    """

    def __init__(
        self, columns: Columns, wells: WellLocations, names: TextCells, settings: DatumSettings
    ) -> None:
        self._columns = columns
        self._wells = wells
        self._names = names
        self._settings = settings

    def _from_setting(self, key: str) -> np.ndarray:
        """Return the value of the setting `key` for each row, with NaN where it gives none."""
        setting = self._settings._asdict()[key]
        if not isinstance(setting, Mapping):
            elevation = np.nan if setting is None else number(key, setting)
            return np.full(len(self._names.codes), elevation)
        by_well = {
            match_key(name): number(f"{key} of {name}", value)
            for name, value in setting.items()
            if value is not None
        }
        return self._names.map_rows(lambda name: by_well.get(match_key(name), np.nan), float)

    def _elevations(self, key: str, *roles: str) -> np.ndarray:
        """Return each row's datum from the setting `key`, or NaN where there is none.

        Gaps in the setting are filled from the first of the columns `roles` that has any value.
        """
        from_setting = self._from_setting(key)
        self._columns.settings_used.add(key)
        if not np.isnan(from_setting).any():
            return from_setting
        for role in roles:
            from_wells = self._wells.column(self._names, role)
            from_rows = self._columns.lengths(role)
            from_tables = np.where(np.isnan(from_rows), from_wells, from_rows)
            if not np.isnan(from_tables).all():
                self._columns.notes.append(f"The {role} elevation serves as table.{key}.")
                return np.where(np.isnan(from_setting), from_tables, from_setting)
        return from_setting

    def _required_elevations(
        self, rows: np.ndarray, explanation: str, key: str, *roles: str
    ) -> np.ndarray:
        """Return the datums of the masked rows, or raise InputError with this explanation."""
        elevations = self._elevations(key, *roles)
        missing = rows & np.isnan(elevations)
        if missing.any():
            well = self._names.texts[self._names.codes[missing.argmax()]]
            raise InputError(
                f"{self._columns.table.path} holds {explanation}, as table.{key}=NUMBER or "
                f"{{WELL:NUMBER,...}}. {well!r} has none."
            )
        return elevations[rows]

    def converted_quantity(self, quantity: str) -> str:
        """Return what `to_heads` turns a quantity into. Without an initial head, drawdown stays."""
        if quantity == "drawdown" and self._settings.initial_head is None:
            return quantity
        return "head" if quantity in _CONVERTIBLE_TO_HEAD else quantity

    def to_heads(self, measured: MeasuredValues) -> np.ndarray:
        """Return each row's value, converted to a head if its quantity allows that."""
        columns = self._columns
        settings = self._settings
        values = measured.value.copy()
        # A plain "depth" is the depth to water, unless the user gave only a sensor's elevation.
        only_sensor = settings.sensor_elevation is not None and settings.reference_elevation is None
        depth_means = HEIGHT_ABOVE_SENSOR if only_sensor else DEPTH_TO_WATER
        quantities = measured.quantity.map_texts(
            lambda quantity: depth_means if quantity == "depth" else quantity
        )
        is_drawdown, is_depth, is_height, is_head = (
            quantities.map_rows(quantity.__eq__, bool) & ~np.isnan(values)
            for quantity in ("drawdown", DEPTH_TO_WATER, HEIGHT_ABOVE_SENSOR, "head")
        )
        # Subtracting it from a datum would turn an upper limit into a lower one.
        is_limit = measured.below_limit & (is_drawdown | is_depth)
        if is_limit.any():
            where = columns.table.where(is_limit)
            raise InputError(f"{where}: a drawdown or a depth cannot be a limit. Remove the row.")
        if is_drawdown.any() and settings.initial_head is not None:
            explanation = "drawdown, not head. Give the head before pumping"
            initial_heads = self._required_elevations(is_drawdown, explanation, "initial_head")
            values[is_drawdown] = initial_heads - values[is_drawdown]
        if is_depth.any():
            references = self._reference_elevations(is_depth, measured.unit_text)
            values[is_depth] = references - values[is_depth]
            columns.notes.append("Each head is the reference elevation less the depth.")
        if settings.sensor_elevation is not None and not (is_height | is_drawdown | is_depth).any():
            is_height = is_head  # A logger may call its height above the sensor a level.
        if is_height.any():
            self._add_sensor_elevations(values, is_height)
        return values

    def _reference_elevations(self, rows: np.ndarray, unit_text: str) -> np.ndarray:
        """Return what the masked rows' depths to water count from, as their unit specifies."""
        roles = []
        if not _FROM_THE_GROUND.search(unit_text):
            roles.append("reference")
        if not _FROM_THE_CASING.search(unit_text):
            roles.append("ground")
        explanation = "depths to water, not heads. Give the elevation that they count from"
        return self._required_elevations(rows, explanation, "reference_elevation", *roles)

    def _add_sensor_elevations(self, values: np.ndarray, rows: np.ndarray) -> None:
        """Add the sensor's elevation to the masked values in place, or warn if none is known."""
        if (
            self._settings.sensor_elevation is None
            and np.isnan(self._elevations("sensor_elevation", "sensor")).all()
        ):
            self._columns.warn_and_note(
                "its readings are heights of water above the sensor, and are used as heads. To put "
                "them on the model's datum, give table.sensor_elevation."
            )
            return
        explanation = "heights above a sensor. Give the sensor's elevation"
        values[rows] += self._required_elevations(rows, explanation, "sensor_elevation", "sensor")
        self._columns.notes.append("Each head is the sensor's elevation plus the reading.")

    def sample_elevations(self, default: np.ndarray) -> np.ndarray:
        """Return the elevations of readings taken down a hole, from a column of depths.

        `default` is returned if there is no such column, or nothing that the depths count from.
        """
        columns = self._columns
        depth_columns = [
            column
            for column in columns.unassigned
            if quantity_of(columns.table.headings[column]) == "depth"
        ]
        if not depth_columns:
            return default
        tops = self._elevations("reference_elevation", "ground", "reference")
        if np.isnan(tops).all():
            return default
        columns.roles["depth"] = depth_columns[0]
        return tops - columns.lengths("depth", downward=True)
