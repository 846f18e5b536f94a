"""Finding the column that holds a table's readings, and the quantity that they measure.

The quantity, such as head, drawdown or flow, is inferred from the words and the unit of a heading.
Patterns are separated by spaces, and match a heading's name in lower case with `_` between words.
"""

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.headings import heading_matches, name_of, role_of, split_unit
from geoinv.io.text import match_key
from geoinv.io.units import Unit


def _containing(words: str) -> str:
    """Return a pattern for any name that has one of these `|`-separated words in it."""
    return rf"(?:.*_)?(?:{words})(?:_.*)?"


DEPTH_TO_WATER = "depth to water"
HEIGHT_ABOVE_SENSOR = "height above the sensor"
FLOW_WORDS = r"(?:stream|base|in|out|spring|river)?flows?(?:_?rate)?|discharge|abfluss|debit|caudal"
# A heading gets the first quantity that it matches. `other` catches columns that are no readings,
# such as air pressure. A plain `depth` may be to the water, or of the water above a logger.
QUANTITIES = {
    "other": _containing(
        r"baro\w*|air|atm\w*|battery|initial|static|(?<!flow_)rate|pump|screen|well_depth|"
        r"total_depth|sample_depth|sensor_depth|std|sd|error|accuracy|acy|quality|flag|code|cd|status"
    ),
    "drawdown": "dd s " + _containing("draw_?downs?|absenkung|rabattement|abatimiento|verlaging"),
    HEIGHT_ABOVE_SENSOR: _containing(
        "above_(?:the_)?(?:sensor|logger|transducer)|water_column|submergence|pressure_head"
    ),
    DEPTH_TO_WATER: "lev_va swl "
    + _containing(
        r"depth_to_?(?:ground)?_?(?:water|wl|gw)\w*|dtw|dips?|abstich|flurabstand|below|m?bgl|bgs|"
        "btoc"
    ),
    "temperature": _containing(r"\w*temp|\w*temperatu\w*"),
    "concentration": _containing(r"conc|[ck]on[cz]entra\w*"),
    "pressure": _containing(r"pressure|press|druck"),
    "depth": "depth water_depth",
    "head": "h "
    + _containing(
        r"heads?|\w*levels?|g?wl|stage|waterhead|niveau|nivel|pegel|\w*wasserstand|stijghoogte|"
        r"\w*waterstand|(?:(?:ground)?water|gw|piezometric|water_surface|water_table)_elev\w*|sl_lev_va"
    ),
    "flow": "q " + _containing(FLOW_WORDS),
    "value": "values? observed readings? results? result_va facies code wert messwert",
}
# A water level is a depth to water if its heading also has a word for depth, or for the well's top.
_WATER_LEVEL = _containing(
    r"\w*levels?|g?wl|gw|ground_?water|water_?table|niveau|nappe|nivel|livello|pegel|\w*wasser\w*|"
    r"\w*waterstand|grondwater\w*"
)
_DOWNWARD = _containing(
    r"depths?|\w*tiefe|profond\w*|profund\w*|\w*diepte|down|under|beneath|unter|sous|bajo|onder|"
    r"beneden|toc|btc|bmp|bls|u?[gpr]ok|mv|from_(?:the_)?(?:top|casing|ground|surface|gl|mp|ref\w*)"
)
_UPWARD = _containing(r"elev\w*|above|over|ue?ber|boven")
# Where a table has several quantities, the readings are those of the earliest group here.
_PREFERENCE = (
    ("value", "head", "concentration"),
    ("drawdown",),
    (DEPTH_TO_WATER,),
    (HEIGHT_ABOVE_SENSOR,),
)
# These come next. Without times, a table is a profile down a hole, and its depths are positions.
_PREFERENCE_WITH_TIMES = (("depth",), ("pressure",), ("temperature",))
_PREFERENCE_WITHOUT_TIMES = (("temperature",),)
_QUANTITY_BY_DIMENSION = {
    "temperature": "temperature",
    "concentration": "concentration",
    "molarity": "concentration",
    "rate": "flow",
}


def quantity_by_unit(unit: Unit) -> str | None:
    """Return the quantity that a unit implies, if any. A length could be one of several."""
    return _QUANTITY_BY_DIMENSION.get(unit.dimension)


def quantity_of(heading: str) -> str | None:
    """Return the quantity that a heading names or its unit implies, or None if there is none.

    The result is `value` for a heading such as "result", which could hold readings of anything.
    """
    if name_of(heading) == "code":
        return "value"
    named = role_of(heading, QUANTITIES)
    if named == "other":
        return None
    unit = split_unit(heading)[1]
    if (
        named in (None, "head")
        and unit.datum not in ("sea", "sensor")
        and heading_matches(heading, f"(?={_WATER_LEVEL}$)(?!{_UPWARD}$){_DOWNWARD}")
    ):
        named = DEPTH_TO_WATER
    return quantity_by_unit(unit) or named


def standard_quantity(text: str) -> str:
    """Return the standard name for a user's word for a quantity, or that word in lower case."""
    quantity = quantity_of(text)
    return text.lower() if quantity in (None, "value") else str(quantity)


def _named_column(columns: Columns, name: str) -> int:
    """Return the one column of this heading, compared first with its unit and then without."""
    headings = columns.table.headings
    for key in (match_key, name_of):
        matches = [column for column, heading in enumerate(headings) if key(heading) == key(name)]
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{columns.table.path} has no single column {name!r}. Its columns are {quoted(headings)}."
    )


def _export_candidates(
    columns: Columns, quantities: dict[int, str | None], declared: str | None
) -> list[int]:
    """Return a logger export's columns of the declared quantity, or else its water levels."""
    table = columns.table
    assert table.export
    of_declared = [column for column in quantities if declared and quantities[column] == declared]
    levels = [
        column for column, heading in enumerate(table.headings) if heading in table.export.levels
    ]
    candidates = [column for column in of_declared if column in levels] or of_declared or levels
    if not candidates:
        headings = [table.headings[column] for column in quantities]
        raise InputError(
            f"{table.path} holds no water level. To read another of its columns, "
            f"{quoted(headings)}, give table.column=NAME."
        )
    return candidates


def _table_candidates(
    columns: Columns, quantities: dict[int, str | None], declared: str | None, *, timed: bool
) -> list[int]:
    """Return an ordinary table's columns of the most preferred quantity, or else all of them."""
    preference = (
        (declared or "",),
        *_PREFERENCE,
        *(_PREFERENCE_WITH_TIMES if timed else _PREFERENCE_WITHOUT_TIMES),
        ("flow",),
    )
    for group in preference:
        candidates = [column for column, quantity in quantities.items() if quantity in group]
        if candidates:
            break
    else:
        return list(quantities)
    if declared:
        return candidates
    table = columns.table
    unrecognised = [column for column, quantity in quantities.items() if not quantity]
    if quantities[candidates[0]] == "temperature":
        # A length under an unrecognised heading may be the water level.
        for column in unrecognised:
            if split_unit(table.headings[column])[1].dimension == "length":
                candidates.append(column)
    elif quantities[candidates[0]] == "flow":
        # A pumping rate often stands beside levels, so any other numbers may be the readings.
        for column in unrecognised:
            first_entry = next(table.columns[column].nonblank_texts(), "")
            if first_entry.lstrip("+-.")[:1].isdigit():
                candidates.append(column)
    return candidates


def value_column(
    columns: Columns, name: str | None, declared: str | None, *, timed: bool
) -> int | None:
    """Return the index of the column of readings, or None if no column could hold any.

    If several could, InputError asks the user to choose.

    Args:
        name: the column's heading, if the user gave it.
        declared: the quantity, if the user gave it.
        timed: whether the table has times.
    """
    if name is not None:
        return _named_column(columns, name)
    headings = columns.table.headings
    nonempty = sorted(set(columns.unassigned) & set(columns.unused))
    quantities = {
        column: quantity_of(headings[column]) for column in nonempty or columns.unassigned
    }
    if columns.table.export:
        candidates = _export_candidates(columns, quantities, declared)
    else:
        candidates = _table_candidates(columns, quantities, declared, timed=timed)
    if len(candidates) > 1:
        raise InputError(
            f"{columns.table.path}: both {headings[candidates[0]]!r} and "
            f"{headings[candidates[1]]!r} could hold the readings. Say which, as table.column=NAME."
        )
    return candidates[0] if candidates else None
