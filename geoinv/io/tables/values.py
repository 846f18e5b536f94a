"""Reading a table's measured values and their standard deviations, and converting their units.

Results are in metres, m³/s or °C. Concentrations are converted to the first unit that is met for
their quantity. The quantity and the unit may each be stated in several places: the user's settings,
a column that gives them row by row, the heading, or the text above the table. Contradictions raise
InputError, because a wrong guess would silently spoil the inversion.
"""

import re
from dataclasses import dataclass, replace

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.headings import heading_matches, name_of, split_unit
from geoinv.io.tables.quantities import (
    DEPTH_TO_WATER,
    FLOW_WORDS,
    HEIGHT_ABOVE_SENSOR,
    quantity_by_unit,
    quantity_of,
    standard_quantity,
)
from geoinv.io.tables.table import TextCells, is_blank
from geoinv.io.units import Dimension, Unit, unit_of
from geoinv.roles.forecasts import HEAD_OR_DRAWDOWN

_LENGTH_QUANTITIES = ("head", "drawdown", "depth", DEPTH_TO_WATER, HEIGHT_ABOVE_SENSOR)
# The dimensions that a quantity's unit may have. A pressure is converted to metres of water.
_ALLOWED_DIMENSIONS: dict[str, tuple[Dimension, ...]] = {
    **dict.fromkeys(_LENGTH_QUANTITIES, ("length", "pressure")),
    "pressure": ("length", "pressure"),
    "temperature": ("temperature",),
    "concentration": ("concentration", "molarity"),
    "flow": ("rate",),
}
# Those that are looked for above the table when the quantity is not among the above.
_DEFAULT_DIMENSIONS: tuple[Dimension, ...] = ("length", "temperature", "concentration", "molarity")
# Words in or around a table that make it unsafe to assume that its values are heads.
_NOT_HEAD = re.compile(
    r"draw[ _-]?down|absenk|rabatte|abatim|depth|(?<![a-z])(dtw|m?bgl|bgs|btoc)\b|"
    r"below (ground|land|surface|top|datum)|tiefe|profond|profund|diepte|"
    r"(from|unter|u\.)[ _]?(toc|[gpr]ok|casing)",
    re.I,
)
# Words in a heading's name that tie a level to the ground or the casing, and so not to a datum.
_FROM_THE_WELL = re.compile(
    r"(?<![a-z])(?:(?:above|over|ue?ber|boven|to|from)_(?:the_)?"
    r"(?:ground(?!_water)|land|surface|gl|top|toc|casing|[gpr]ok|mp|mv|maaiveld)|m?agl)(?![a-z])"
)
# Words around a table that suggest that its "levels" are depths to water.
_LEVELS_ARE_DEPTHS = re.compile(
    r"depths? to (ground ?)?water|levels?\b[^.;\d]*\b(below|m?bgl|bgs|btoc)\b(?![^\n]*\d)|"
    r"(levels?|wasserst\w+)\b[^.;\d\n]*\b(from|unter) (the )?(toc|top of|[gpr]ok)\b(?![^\n]*\d)",
    re.I,
)
# A laboratory's "not detected", without the limit that would make it usable.
_NOT_DETECTED = re.compile(r"n\.?d\.?|bdl|<\s*(lod|loq|dl|mdl|rl)|not detected|n\.n\.", re.I)
# The units that the US Geological Survey's column names imply.
_USGS_UNITS = {"lev_va": "ft bgs", "sl_lev_va": "ft amsl"}
_COLDEST = -60  # °C. A converted temperature below this shows that the unit is wrong.
# The headings of a column of laboratory qualifiers.
_QUALIFIERS = r"(?:.*_)?(?:qualifiers?|qual|flags?|remarks?|sign|operator|censor\w*)(?:_.*)?"


@dataclass(frozen=True)
class MeasuredValues:
    """The values of a table after unit conversion, with one entry for each row.

    Attributes:
        value, std: the reading and its standard deviation, or NaN where a row has none.
        quantity: what each row measures, such as head or drawdown.
        below_limit: true where the value is a detection limit, and the reading lies below it.
        had_marker: true where the cell held a no-data marker, such as -9999.
        unit_text: the heading and the units as they were written, which may name a datum.
        unit_offset: what was added to each value, for a scale with another zero, such as °F.
    """

    value: np.ndarray
    std: np.ndarray
    quantity: TextCells
    below_limit: np.ndarray
    had_marker: np.ndarray
    unit_text: str = ""
    unit_offset: np.ndarray | float = 0.0


def _numbers_and_limits(columns: Columns, column: int) -> tuple[np.ndarray, np.ndarray]:
    """Return a column's numbers, and a mask of those that are detection limits.

    A limit is written as `<0.01`, or is flagged by `<` or a code such as `ND` in another column.
    """
    table = columns.table
    cells = table.columns[column]
    for text in cells.texts:
        if text and not text[0].isdigit() and (_NOT_DETECTED.fullmatch(text) or text[0] in ">≥"):
            raise InputError(
                f"{table.where_text(cells, text)}: {text!r} is neither a number nor a detection "
                "limit. Write a limit as <0.01, or leave the cell empty."
            )
    below_limit = cells.map_rows(lambda text: text[:1] in ("<", "≤") and len(text) > 1, bool)
    if below_limit.any():
        table = table.with_column(column, cells.map_texts(lambda text: text.lstrip("<≤= ")))
    for flag_column in columns.unused:
        if flag_column == column:
            continue
        flags = table.columns[flag_column]
        if ">" in flags.texts:
            raise InputError(
                f"{table.where_text(flags, '>')}: a value above a limit cannot be used. Remove it."
            )
        limit_flags = {"<", "≤", "<="}
        if heading_matches(table.headings[flag_column], _QUALIFIERS):
            limit_flags |= {"U", "UJ", "ND", "BDL"}
        flags_present = limit_flags & set(flags.texts)
        if not flags_present:
            continue
        columns.mark_used(flag_column, f"{quoted(sorted(flags_present))} marks a detection limit")
        ignored = set(flags.nonblank_texts()) - limit_flags - {"="}
        if ignored:
            columns.notes.append(f"Its other entries are left out: {quoted(sorted(ignored), 5)}.")
        below_limit = below_limit | flags.map_rows(limit_flags.__contains__, bool)
    return table.numbers(column), below_limit


def _same_unit(first: Unit, second: Unit) -> bool:
    """Return whether two units convert alike, ignoring datums. Unknown ones must be spelt alike."""
    return replace(first, text="", datum=None) == replace(second, text="", datum=None) and (
        first.known or first.text.casefold() == second.text.casefold()
    )


def _row_quantities(columns: Columns) -> TextCells:
    """Return the quantity that each row states, which is "" without a column for it."""
    if "quantity" not in columns.roles:
        return TextCells.repeated("", len(columns.table))
    columns.mark_used(columns.roles["quantity"], "each row's quantity")
    return columns.table.text(columns.roles["quantity"])


def _subjects_and_dimensions(quantity: str | None) -> tuple[set[str], tuple[Dimension, ...]]:
    """Return what a unit outside the heading must be said to be of, and be, to suit a quantity."""
    subjects = {"value", "length", "rate", ""}
    if quantity in ("depth", DEPTH_TO_WATER):
        subjects.add("depth")
    return subjects, _ALLOWED_DIMENSIONS.get(quantity or "", _DEFAULT_DIMENSIONS)


def _row_units(columns: Columns, column: int, quantity: str | None) -> TextCells:
    """Return the unit that each row states for a column of values, or "" if none does."""
    if found := columns.unit_column(column, *_subjects_and_dimensions(quantity)):
        if "unit" in columns.roles:
            raise InputError(
                f"{columns.table.path}: both {columns.heading('unit')!r} and "
                f"{columns.table.headings[found.column]!r} could be the unit column. Remove one."
            )
        return columns.table.text(found.column).map_texts(
            lambda text: "" if is_blank(text) else text
        )
    if "unit" in columns.roles:
        cells = columns.table.text(columns.roles["unit"])
        # A column called "unit" may as well name geological units, and is then left out.
        if any(unit_of(text).known or "/" in text for text in cells.texts):
            columns.mark_used(columns.roles["unit"], "each row's unit")
            return cells.map_texts(lambda text: "" if is_blank(text) else text)
    return TextCells.repeated("", len(columns.table))


def _check_may_be_heads(
    columns: Columns, heading: str, quantity: str | None, unit: Unit, *, is_stated: bool
) -> None:
    """Refuse values that would only be assumed to be heads, if the file hints that they are not.

    `is_stated` says whether the rows or the user gave the quantity explicitly.
    """
    table = columns.table
    context = "\n".join([*table.preamble, table.sheet or "", table.path.stem])
    if quantity is None:
        hint = _NOT_HEAD.search(f"{heading} {context}")
    else:
        is_certain = is_stated or unit.datum or table.export or name_of(heading) == "head"
        hint = _LEVELS_ARE_DEPTHS.search(context) if quantity == "head" and not is_certain else None
    if quantity in (None, "head") and not (hint or is_stated or unit.datum):
        hint = _FROM_THE_WELL.search(name_of(heading))
    if hint:
        raise InputError(
            f"{table.path} mentions {hint[0]!r}, so its values may not be heads. Say what they "
            "are, as table.quantity=head, drawdown or depth_to_water."
        )


def _std_unit(
    columns: Columns, value_heading: str, quantity: str | None, value_unit: Unit, where: str
) -> Unit:
    """Return the unit of the std column, which may be `%`. By default it is the values' unit."""
    unit = columns.unit(columns.roles["std"], {"std"}, [value_unit.dimension])
    # Beside "head (cm)", a bare "std" could be in cm or in m.
    is_in_heading = split_unit(value_heading)[1].known
    is_other_length = value_unit.dimension == "length" and value_unit.factor != 1
    if not unit.text and is_in_heading and is_other_length:
        raise InputError(
            f"{where}: the values are in {value_unit.text}, so give the std a unit too."
        )
    dimensions = {unit.dimension, value_unit.dimension}
    both_lengths = quantity != "flow" and dimensions <= {"length", "pressure", ""}
    same_kind = len(dimensions) == 1 and (unit.known or _same_unit(unit, value_unit))
    both_flows = unit.dimension == "rate" and not value_unit.text and quantity == "flow"
    if unit.text not in ("", "%") and not (both_lengths or same_kind or both_flows):
        raise InputError(
            f"{where}: {columns.heading('std')!r} cannot be converted to the values' unit, "
            f"{value_unit.text or 'which is not given'}. Give both a unit of the same kind."
        )
    return unit if unit.text else value_unit


class ValueReader:
    """Reads the values of tables, and converts them to standard units.

    One reader serves all the files of a data set, so that they end in the same unit of
    concentration.

    Attributes:
        declared_quantity: the quantity that the user set, by its standard name, if any.
        forecasting: whether the values are thresholds of forecasts. No quantity is assumed for
            those, whereas observations are heads by default.
    """

    def __init__(
        self, quantity: str | None, unit: str | None, *, forecasting: bool = False
    ) -> None:
        self.forecasting = forecasting
        self.declared_quantity = quantity and standard_quantity(quantity)
        self._declared_unit = unit_of(unit or "")
        self._default_quantity = "" if forecasting else "head"
        self._first_unit_by_quantity: dict[str, Unit] = {}

    def _quantity(self, columns: Columns, column: int, row_quantity: str, unit: Unit) -> str | None:
        """Return what rows with this stated quantity and unit measure, or None if nothing says."""
        table = columns.table
        heading = table.headings[column]
        declared = self.declared_quantity
        from_heading = quantity_of(heading)
        if from_heading == "value":
            from_heading = None
        # "Depth", "pressure" and "level" are vague enough for the user to say what they mean.
        if (
            declared
            and from_heading not in (None, declared, "depth", "pressure")
            and not (from_heading == "head" and declared in (DEPTH_TO_WATER, HEIGHT_ABOVE_SENSOR))
        ):
            raise InputError(f"{table.path} has a column {heading!r}, but quantity is {declared}.")
        stated = standard_quantity(row_quantity) if row_quantity else declared
        if declared and stated == declared:
            columns.settings_used.add("quantity")
        quantity = stated or from_heading or quantity_by_unit(unit)
        if unit.datum == "ground" and quantity in (None, "head", "depth"):
            return DEPTH_TO_WATER
        # A logger's level may have been put on a datum since, and only the user knows.
        from_sensor = unit.datum == "sensor" and not (table.export and stated == "head")
        is_pressure = from_sensor or unit.dimension == "pressure"
        if (quantity == "pressure" and not stated) or (
            is_pressure and quantity in ("head", "depth")
        ):
            return HEIGHT_ABOVE_SENSOR
        if not self.forecasting:
            _check_may_be_heads(columns, heading, quantity, unit, is_stated=bool(stated))
        return quantity

    def _source_unit(
        self, columns: Columns, column: int, row_quantity: str, row_unit: Unit, where: str
    ) -> Unit:
        """Return the unit in which rows with this stated quantity and unit are written.

        The rows, the heading or a line above it, and the user's setting must not disagree.
        """
        heading = columns.table.headings[column]
        if row_quantity:
            quantity: str | None = standard_quantity(row_quantity)
        else:
            quantity = self.declared_quantity or quantity_of(heading)
        if row_unit.text:
            _, column_unit = split_unit(heading)
        else:
            column_unit = columns.unit(column, *_subjects_and_dimensions(quantity))
        if not column_unit.text:
            column_unit = unit_of(_USGS_UNITS.get(name_of(heading), ""))
        known = [unit for unit in (row_unit, column_unit, self._declared_unit) if unit.known]
        if any(not _same_unit(known[0], unit) for unit in known):
            raise InputError(
                f"{where}: the unit of {heading!r} is given as "
                f"{' and as '.join(unit.text for unit in known)}. Remove the wrong one."
            )
        if known:
            return max(known, key=lambda unit: bool(unit.datum))  # One with a datum says more.
        unknown = (unit for unit in (self._declared_unit, row_unit, column_unit) if unit.text)
        return next(unknown, row_unit)

    def _target_unit(self, quantity: str | None, unit: Unit, heading: str, where: str) -> Unit:
        """Return the unit to convert to, after checking that `unit` suits the quantity."""
        if quantity in _LENGTH_QUANTITIES or (quantity is None and quantity_of(heading) != "value"):
            if unit.dimension not in ("", "length", "pressure" if quantity else "length"):
                raise InputError(
                    f"{where}: the unit of {heading!r}, {unit.text}, is no known length. Correct "
                    "it, or say which it is, as table.unit=m."
                )
            return unit_of("m")
        allowed = _ALLOWED_DIMENSIONS.get(quantity or "")
        if unit.known and allowed and unit.dimension not in allowed:
            raise InputError(f"{where}: {unit.text} is no unit of {quantity}. Correct one of them.")
        if quantity == "flow":
            # Words after the heading's "flow" may be a unit, and m³/s would then be a bad guess.
            has_extra_words = re.search(
                rf"(?:{FLOW_WORDS})_(?!(?:rate|obs\w*|measured|value)$)", name_of(heading)
            )
            if not unit.known and (unit.text or has_extra_words):
                raise InputError(
                    f"{where}: {unit.text or heading!r} holds no known unit of flow. Write one "
                    "such as m3/s, m3/d, L/s, ML/d, cfs or gpm, in brackets or in a unit column."
                )
            return unit_of("m³/s")
        if unit.dimension in ("length", "temperature") or quantity == "temperature":
            return unit_of("m" if unit.dimension == "length" else "°C")
        if not quantity:
            return unit
        first = self._first_unit_by_quantity.setdefault(quantity, unit)
        if first.dimension != unit.dimension or not (first.known or _same_unit(first, unit)):
            raise InputError(
                f"{where}: {quantity} is in {unit.text or 'no stated unit'} here, but was in "
                f"{first.text or 'no stated unit'} before. Give both a unit of the same kind."
            )
        return first

    def _describe(self, quantity: str | None, unit: Unit, target: Unit) -> str:
        """Return words for the user on how values were read, as "head, in ft, converted to m"."""
        if unit.text:
            unit_words = unit.text
        elif self.forecasting and not quantity:
            unit_words = "m or m³/s (assumed)"
        else:
            unit_words = f"{target.text} (assumed)" if target.text else "its own unit"
        if unit.factor != target.factor or unit.offset:
            unit_words += f", converted to {target.text}"
        assumed = "the quantity observed" if self.forecasting else "head (assumed)"
        return f"{quantity or assumed}, in {unit_words}"

    def _without_values(self, columns: Columns) -> MeasuredValues:
        """Return each row's quantity, with NaN for its value, for a table that has no values."""
        default = self.declared_quantity or self._default_quantity
        quantities = _row_quantities(columns).map_texts(
            lambda text: standard_quantity(text) if text else default
        )
        row_count = len(columns.table)
        missing = np.full(row_count, np.nan)
        return MeasuredValues(
            value=missing,
            std=missing,
            quantity=quantities,
            below_limit=np.zeros(row_count, bool),
            had_marker=np.zeros(row_count, bool),
        )

    def read(self, columns: Columns, column: int | None, *, every_row: bool) -> MeasuredValues:
        """Read the values in a column, and any standard deviations, in standard units.

        Args:
            column: the index of the column of values, or None if the table has none.
            every_row: whether rows without a value need their quantity too.
        """
        if column is None:
            return self._without_values(columns)
        table = columns.table
        heading = table.headings[column]
        row_quantities = _row_quantities(columns)
        row_units = _row_units(columns, column, self.declared_quantity or quantity_of(heading))
        values, below_limit = _numbers_and_limits(columns, column)
        values, had_marker = columns.blank_markers(values)
        std_column = columns.roles.get("std")
        std = np.full(len(table), np.nan) if std_column is None else table.numbers(std_column)
        std = np.where(std <= -999, np.nan, std)  # Such a number is a no-data marker.

        # Rows that state the same quantity and unit are converted together. Group -1 is skipped.
        groups = row_quantities.codes * len(row_units.texts) + row_units.codes
        if not every_row:
            groups = np.where(np.isnan(values), -1, groups)
        quantity_names = ["head"]  # Code 0, which the skipped rows keep.
        quantity_codes = np.zeros(len(table), np.int32)
        unit_offsets = np.zeros(len(table))
        units_by_quantity: dict[str | None, list[Unit]] = {}
        descriptions: list[str] = []
        std_unit_texts: list[str] = []
        for group in dict.fromkeys(groups.tolist()):
            if group < 0:
                continue
            rows = groups == group
            quantity_code, unit_code = divmod(group, len(row_units.texts))
            row_quantity = row_quantities.texts[quantity_code]
            row_unit = unit_of(row_units.texts[unit_code])
            where = table.where(rows) if len(row_units.texts) > 1 else str(table.path)
            unit = self._source_unit(columns, column, row_quantity, row_unit, where)
            quantity = self._quantity(columns, column, row_quantity, unit)
            target = self._target_unit(quantity, unit, heading, where)

            units_met = units_by_quantity.setdefault(quantity, [])
            units_met.append(unit)
            if any(not met.text for met in units_met) and any(met.factor != 1 for met in units_met):
                raise InputError(
                    f"{where}: only some rows of {heading!r} have a unit. Fill in all."
                )
            if std_column is not None:
                std_unit = _std_unit(columns, heading, quantity, unit, where)
                is_relative = std_unit.text == "%" and unit.text != "%"
                scale = abs(values[rows]) / 100 * unit.factor if is_relative else std_unit.factor
                std[rows] *= columns.row_factors(std_column)[rows] * scale / target.factor
                std_unit_texts.append(std_unit.text or "the same unit")
                columns.mark_used(
                    std_column, f"std, in {' or '.join(dict.fromkeys(std_unit_texts))}"
                )
            values[rows] = values[rows] * (unit.factor / target.factor) + unit.offset
            unit_offsets[rows] = unit.offset
            if unit.offset and (too_cold := rows & (values < _COLDEST)).any():
                raise InputError(
                    f"{table.where(too_cold)}: in {unit.text}, this is {values[too_cold][0]:.0f} "
                    "°C. Check the unit."
                )

            descriptions.append(self._describe(quantity, unit, target))
            # A threshold of unknown quantity at least records that it is a length.
            open_quantity = HEAD_OR_DRAWDOWN if unit.dimension == "length" else ""
            quantity_codes[rows] = len(quantity_names)
            quantity_names.append(quantity or self._default_quantity or open_quantity)

        invalid_std = (std <= 0) & ~np.isnan(values)
        if invalid_std.any():
            raise InputError(f"{table.where(invalid_std)}: std must be positive.")
        columns.mark_used(column, "; ".join(dict.fromkeys(descriptions)))
        unit_texts = [unit.text for units in units_by_quantity.values() for unit in units]
        return MeasuredValues(
            value=values,
            std=std,
            quantity=TextCells(quantity_names, quantity_codes).map_texts(str),  # Merges repeats.
            below_limit=below_limit & ~np.isnan(values),
            had_marker=had_marker,
            unit_text=" ".join([heading, *unit_texts]),
            unit_offset=unit_offsets,
        )
