"""A column of readings and their errors, in metres, m³/s, °C or one unit of concentration."""

import re
from dataclasses import dataclass, replace

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.headings import likeness, name_of, without_unit
from geoinv.io.tables.quantities import (
    COLUMN,
    DEPTH,
    FLOW,
    canonical,
    quantity_by_unit,
    quantity_of,
)
from geoinv.io.tables.table import TextCells, is_blank
from geoinv.io.units import Dimension, Unit, unit_of
from geoinv.roles.forecasts import A_LENGTH

_LENGTHS = ("head", "drawdown", "depth", DEPTH, COLUMN)
_DIMENSIONS: dict[str, tuple[Dimension, ...]] = dict.fromkeys(_LENGTHS, ("length", "pressure"))
_DIMENSIONS |= {"pressure": ("length", "pressure"), "temperature": ("temperature",)}
_DIMENSIONS |= {"concentration": ("concentration", "molarity"), "flow": ("rate",)}
_ANY: tuple[Dimension, ...] = ("length", "temperature", "concentration", "molarity")
_NOT_HEAD = re.compile(
    r"draw[ _-]?down|absenk|rabatte|abatim|depth|(?<![a-z])(dtw|m?bgl|bgs|btoc)\b|"
    r"below (ground|land|surface|top|datum)",
    re.I,
)
_LEVELS_ARE_DEPTHS = re.compile(
    r"depths? to (ground ?)?water|levels?\b[^.;\d]*\b(below|m?bgl|bgs|btoc)\b(?![^\n]*\d)", re.I
)
_NOT_DETECTED = re.compile(r"n\.?d\.?|bdl|<\s*(lod|loq|dl|mdl|rl)|not detected|n\.n\.", re.I)
_USGS_UNITS = {"lev_va": "ft bgs", "sl_lev_va": "ft amsl"}
_COLDEST = -60
_QUALIFIERS = r"(?:.*_)?(?:qualifiers?|qual|flags?|remarks?|sign|operator|censor\w*)(?:_.*)?"


@dataclass(frozen=True)
class Values:
    """
    Attributes:
        value, std: NaN where a row has none.
        quantity: of each row.
        below_limit: the value is a detection limit, and the reading lies below it.
        marked: the row had a no-data marker.
        unit: the heading and the units, as they were written.
        shift: what was added to each value, for a scale with another zero.
    """

    value: np.ndarray
    std: np.ndarray
    quantity: TextCells
    below_limit: np.ndarray
    marked: np.ndarray
    unit: str = ""
    shift: np.ndarray | float = 0.0


def _limits(columns: Columns, column: int) -> tuple[np.ndarray, np.ndarray]:
    """The numbers, and where they are detection limits: `<0.01`, or `<` in a column of its own."""
    table, cells = columns.table, columns.table.columns[column]
    for text in (text for text in cells.texts if text and not text[0].isdigit()):
        if _NOT_DETECTED.fullmatch(text) or text[0] in ">≥":
            raise InputError(
                f"{table.where_is(cells, text)}: {text!r} is neither a number nor a detection "
                "limit. Write a limit as <0.01, or leave the cell empty."
            )
    below = cells.each(lambda text: text[:1] in ("<", "≤") and len(text) > 1, bool)
    if below.any():
        table = table.with_column(column, cells.changed(lambda text: text.lstrip("<≤= ")))
    for other in (k for k in columns.unused if k != column):
        own, named = table.columns[other], likeness(table.headings[other], _QUALIFIERS) is not None
        marks = {"<", "≤", "<="} | ({"U", "UJ", "ND", "BDL"} if named else set())
        if ">" in own.texts:
            raise InputError(
                f"{table.where_is(own, '>')}: a value above a limit cannot be used. Remove it."
            )
        if marks & set(own.texts):
            columns.understand(
                other, f"{quoted(sorted(marks & set(own.texts)))} marks a detection limit"
            )
            if others := set(own.filled()) - marks - {"="}:
                columns.notes.append(
                    f"Its other entries are left out: {quoted(sorted(others), 5)}."
                )
            below = below | own.each(marks.__contains__, bool)
    return table.numbers(column), below


def _same(first: Unit, second: Unit) -> bool:
    return replace(first, text="", datum=None) == replace(second, text="", datum=None) and (
        first.known or first.text.casefold() == second.text.casefold()
    )


class ValueReader:
    """One for all the files of a set, so that they end in the same unit of concentration."""

    def __init__(
        self, quantity: str | None, unit: str | None, *, forecasting: bool = False
    ) -> None:
        """When `forecasting`, the values are thresholds, and no quantity is assumed."""
        self.forecasting, self._usual = forecasting, "" if forecasting else "head"
        self.declared, self._unit = quantity and canonical(quantity), unit_of(unit or "")
        self._shared: dict[str, Unit] = {}

    def _quantity(self, columns: Columns, column: int, stated: str, unit: Unit) -> str | None:
        """Of the rows that state this quantity and unit; None where nothing says."""
        table, heading = columns.table, columns.table.headings[column]
        named = None if (own := quantity_of(heading)) == "value" else own
        if (
            self.declared
            and named not in (None, self.declared, "depth", "pressure")
            and not (named == "head" and self.declared in (DEPTH, COLUMN))
        ):
            raise InputError(
                f"{table.path} has a column {heading!r}, but quantity is {self.declared}."
            )
        said = canonical(stated) if stated else self.declared
        kind = said or named or quantity_by_unit(unit)
        if unit.datum == "ground" and kind in (None, "head", "depth"):
            return DEPTH
        # A logger's level may have been put on a datum since, and only the user knows.
        by_sensor = unit.datum == "sensor" and not (table.export and said == "head")
        pressure = by_sensor or unit.dimension == "pressure"
        if (kind == "pressure" and not said) or (pressure and kind in ("head", "depth")):
            return COLUMN
        if self.forecasting:
            return kind
        around = "\n".join([*table.preamble, table.sheet or "", table.path.stem])
        if kind is None:
            hint = _NOT_HEAD.search(f"{heading} {around}")
        else:
            vague = kind == "head" and not (
                said or unit.datum or table.export or name_of(heading) == "head"
            )
            hint = _LEVELS_ARE_DEPTHS.search(around) if vague else None
        if hint:
            raise InputError(
                f"{table.path} mentions {hint[0]!r}, so its values may not be heads. Say what they "
                "are, as table.quantity=head, drawdown or depth_to_water."
            )
        return kind

    def _row_units(self, columns: Columns) -> TextCells:
        """A column called unit may as well name the geology."""
        if "unit" in columns.roles:
            cells = columns.table.text(columns.roles["unit"])
            if any(unit_of(text).known for text in cells.texts) or any(
                "/" in t for t in cells.texts
            ):
                columns.understand(columns.roles["unit"], "each row's unit")
                return cells.changed(lambda text: "" if is_blank(text) else text)
        return TextCells.same("", len(columns.table))

    def _unit_for(self, columns: Columns, column: int, stated: str, own: Unit, where: str) -> Unit:
        """`own` is the row's. The heading, a line above and the setting must agree with it."""
        heading = columns.table.headings[column]
        kind = canonical(stated) if stated else self.declared or quantity_of(heading)
        general = without_unit(heading)[1]
        if not own.text:
            subjects = {"value", "length", ""} | ({"depth"} if kind in ("depth", DEPTH) else set())
            general = columns.unit(column, subjects, _DIMENSIONS.get(kind or "", _ANY))
        general = general if general.text else unit_of(_USGS_UNITS.get(name_of(heading), ""))
        given = [unit for unit in (own, general, self._unit) if unit.known]
        if any(not _same(given[0], unit) for unit in given):
            raise InputError(
                f"{where}: the unit of {heading!r} is given as "
                f"{' and as '.join(u.text for u in given)}. Remove the wrong one."
            )
        unknown = (unit for unit in (self._unit, own, general) if unit.text)
        return max(given, key=lambda unit: bool(unit.datum)) if given else next(unknown, own)

    def _target(self, kind: str | None, unit: Unit, heading: str, where: str) -> Unit:
        """The unit of the result."""
        if kind in _LENGTHS or (kind is None and quantity_of(heading) != "value"):
            if unit.dimension not in ("", "length", "pressure" if kind else "length"):
                raise InputError(
                    f"{where}: the unit of {heading!r}, {unit.text}, is no known length. Correct "
                    "it, or say which it is, as table.unit=m."
                )
            return unit_of("m")
        if unit.known and unit.dimension not in _DIMENSIONS.get(kind or "", [unit.dimension]):
            raise InputError(f"{where}: {unit.text} is no unit of {kind}. Correct one of them.")
        if kind == "flow":
            # Words after the heading's "flow" may be a unit, and m³/s would then be a bad guess.
            more = re.search(rf"(?:{FLOW})_(?!(?:rate|obs\w*|measured|value)$)", name_of(heading))
            if not unit.known and (unit.text or more):
                raise InputError(
                    f"{where}: {unit.text or heading!r} holds no known unit of flow. Write one "
                    "such as m3/s, m3/d, L/s, ML/d, cfs or gpm, in brackets or in a unit column."
                )
            return unit_of("m³/s")
        if unit.dimension in ("length", "temperature") or kind == "temperature":
            return unit_of("m" if unit.dimension == "length" else "°C")
        first = self._shared.setdefault(kind or "", unit)
        if kind and (first.dimension != unit.dimension or not (first.known or _same(first, unit))):
            raise InputError(
                f"{where}: {kind} is in {unit.text or 'no stated unit'} here, but was in "
                f"{first.text or 'no stated unit'} before. Give both a unit of the same kind."
            )
        return first if kind else unit

    def _errors(
        self, columns: Columns, column: int, kind: str | None, unit: Unit, where: str
    ) -> Unit:
        """The unit of the std; a heading's unit does not reach into the next column."""
        heading = columns.heading("std")
        own = columns.unit(columns.roles["std"], {"std"}, [unit.dimension])
        in_heading = without_unit(columns.table.headings[column])[1].known
        if not own.text and in_heading and unit.dimension == "length" and unit.factor != 1:
            raise InputError(f"{where}: the values are in {unit.text}, so give the std a unit too.")
        lengths = {own.dimension, unit.dimension} <= {"length", "pressure", ""}
        alike = own.dimension == unit.dimension and (own.known or _same(own, unit))
        alike |= own.dimension == "rate" and not unit.text and kind == "flow"
        lengths &= kind != "flow"
        if own.text not in ("", "%") and not (lengths or alike):
            raise InputError(
                f"{where}: {heading!r} cannot be converted to the values' unit, "
                f"{unit.text or 'which is not given'}. Give both a unit of the same kind."
            )
        return own if own.text else unit

    def read(self, columns: Columns, column: int | None, *, every_row: bool) -> Values:
        """With `every_row`, one without a value has its quantity too, and no column is needed."""
        if column is None:
            rows, roles = len(columns.table), columns.roles
            stated = (
                columns.table.text(roles["quantity"])
                if "quantity" in roles
                else TextCells.same("", rows)
            )
            own = stated.changed(
                lambda text: canonical(text) if text else self.declared or self._usual
            )
            if "quantity" in roles:
                columns.understand(roles["quantity"], "each row's quantity")
            nothing = np.full(rows, np.nan)
            return Values(nothing, nothing, own, np.zeros(rows, bool), np.zeros(rows, bool))
        table, roles, heading = columns.table, columns.roles, columns.table.headings[column]
        stated = TextCells.same("", len(table))
        if "quantity" in roles:
            stated = table.text(roles["quantity"])
            columns.understand(roles["quantity"], "each row's quantity")
        units, (value, below) = self._row_units(columns), _limits(columns, column)
        value, marked = columns.without_markers(value)
        std = table.numbers(roles["std"]) if "std" in roles else np.full(len(table), np.nan)
        std = np.where(std <= -999, np.nan, std)
        pairs = np.where(
            np.isnan(value) & (not every_row), -1, stated.codes * len(units.texts) + units.codes
        )
        kinds, codes, meanings = ["head"], np.zeros(len(table), np.int32), dict[str, None]()
        shift, std_units = np.zeros(len(table)), dict[str, None]()
        seen: dict[str | None, list[Unit]] = {}
        for pair in (pair for pair in dict.fromkeys(pairs.tolist()) if pair >= 0):
            rows, (said, own) = pairs == pair, divmod(pair, len(units.texts))
            where = table.where(rows) if len(units.texts) > 1 else str(table.path)
            unit = self._unit_for(
                columns, column, stated.texts[said], unit_of(units.texts[own]), where
            )
            kind = self._quantity(columns, column, stated.texts[said], unit)
            target = self._target(kind, unit, heading, where)
            seen.setdefault(kind, []).append(unit)
            if any(not u.text for u in seen[kind]) and any(u.factor != 1 for u in seen[kind]):
                raise InputError(
                    f"{where}: only some rows of {heading!r} have a unit. Fill in all."
                )
            if "std" in roles:
                errors = self._errors(columns, column, kind, unit, where)
                relative = errors.text == "%" != unit.text
                scale = abs(value[rows]) / 100 * unit.factor if relative else errors.factor
                std[rows] *= scale / target.factor
                std_units[errors.text or "the same unit"] = None
                columns.understand(roles["std"], f"std, in {' or '.join(std_units)}")
            value[rows] = value[rows] * (unit.factor / target.factor) + unit.offset
            shift[rows] = unit.offset
            if unit.offset and (frozen := rows & (value < _COLDEST)).any():
                raise InputError(
                    f"{table.where(frozen)}: in {unit.text}, this is {value[frozen][0]:.0f} °C. "
                    "Check the unit."
                )
            written = unit.text or (target.text and f"{target.text} (assumed)") or "its own unit"
            converted = f", converted to {target.text}" * (
                unit.factor != target.factor or bool(unit.offset)
            )
            assumed = "the quantity observed" if self.forecasting else "head (assumed)"
            written = (
                written if kind or unit.text or not self.forecasting else "m or m³/s (assumed)"
            )
            meanings[f"{kind or assumed}, in {written}{converted}"] = None
            codes[rows] = len(kinds)
            kinds.append(kind or self._usual or A_LENGTH * (unit.dimension == "length"))
        if (bad := (std <= 0) & ~np.isnan(value)).any():
            raise InputError(f"{table.where(bad)}: std must be positive.")
        columns.understand(column, "; ".join(meanings))
        written = " ".join([heading, *(unit.text for own in seen.values() for unit in own)])
        quantity = TextCells(kinds, codes).changed(str)
        return Values(value, std, quantity, below & ~np.isnan(value), marked, written, shift)
