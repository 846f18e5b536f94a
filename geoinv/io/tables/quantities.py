"""Which column holds the readings, and what they measure."""

from geoinv.core.exceptions import InputError
from geoinv.io.tables.columns import Columns, quoted
from geoinv.io.tables.headings import name_of, role_of, without_unit
from geoinv.io.text import match_key
from geoinv.io.units import Unit


def _among(words: str) -> str:
    return rf"(?:.*_)?(?:{words})(?:_.*)?"


DEPTH, COLUMN = "depth to water", "height above the sensor"
FLOW = r"(?:stream|base|in|out|spring|river)?flows?(?:_?rate)?|discharge|abfluss|debit|caudal"
# A heading takes the first that it matches. A plain `depth` may be of the water over a logger.
QUANTITIES = {
    "other": _among(
        r"baro\w*|air|atm\w*|battery|initial|static|(?<!flow_)rate|pump|screen|well_depth|"
        r"total_depth|sample_depth|sensor_depth|std|sd|error|accuracy|acy|quality|flag|code|cd|status"
    ),
    "drawdown": "dd s " + _among("draw_?downs?|absenkung|rabattement|abatimiento|verlaging"),
    COLUMN: _among(
        "above_(?:the_)?(?:sensor|logger|transducer)|water_column|submergence|pressure_head"
    ),
    DEPTH: "lev_va swl "
    + _among(
        r"depth_to_?(?:ground)?_?(?:water|wl|gw)\w*|dtw|dips?|abstich|flurabstand|below|m?bgl|bgs|"
        "btoc"
    ),
    "temperature": _among(r"\w*temp|\w*temperatu\w*"),
    "concentration": _among(r"conc|[ck]on[cz]entra\w*"),
    "pressure": _among(r"pressure|press|druck"),
    "depth": "depth water_depth",
    "head": "h "
    + _among(
        r"heads?|\w*levels?|g?wl|stage|waterhead|niveau|nivel|pegel|\w*wasserstand|stijghoogte|"
        r"\w*waterstand|(?:(?:ground)?water|gw|piezometric|water_surface|water_table)_elev\w*|sl_lev_va"
    ),
    "flow": "q " + _among(FLOW),
    "value": "values? observed readings? results? result_va facies code wert messwert",
}
# Where a table has several, the readings are those of the first rank.
_RANKS = (("value", "head", "concentration"), ("drawdown",), (DEPTH,), (COLUMN,))
_OF_A_LOGGER, _DOWN_A_HOLE = (("depth",), ("pressure",), ("temperature",)), (("temperature",),)
_BY_DIMENSION = {
    "temperature": "temperature",
    "concentration": "concentration",
    "molarity": "concentration",
    "rate": "flow",
}


def quantity_by_unit(unit: Unit) -> str | None:
    return _BY_DIMENSION.get(unit.dimension)


def quantity_of(heading: str) -> str | None:
    """What a heading says that its column measures; `value` if it holds readings of anything."""
    if name_of(heading) == "code":
        return "value"
    named = role_of(heading, QUANTITIES)
    return None if named == "other" else quantity_by_unit(without_unit(heading)[1]) or named


def canonical(text: str) -> str:
    """A user's word for a quantity."""
    known = quantity_of(text)
    return text.lower() if known in (None, "value") else str(known)


def _named_column(columns: Columns, name: str) -> int:
    headings = columns.table.headings
    for form in (match_key, name_of):
        if len(found := [k for k, own in enumerate(headings) if form(own) == form(name)]) == 1:
            return found[0]
    raise InputError(
        f"{columns.table.path} has no single column {name!r}. Its columns are {quoted(headings)}."
    )


def value_column(
    columns: Columns, name: str | None, declared: str | None, *, timed: bool
) -> int | None:
    """None if the table has no column that could hold readings."""
    if name is not None:
        return _named_column(columns, name)
    headings, filled = columns.table.headings, set(columns.spare) & set(columns.unused)
    kinds = {k: quantity_of(headings[k]) for k in sorted(filled) or columns.spare}
    ranks = ((declared or "",), *_RANKS, *(_OF_A_LOGGER if timed else _DOWN_A_HOLE), ("flow",))
    found = next(
        (own for rank in ranks if (own := [k for k in kinds if kinds[k] in rank])), [*kinds]
    )
    if export := columns.table.export:
        own = [k for k in kinds if declared and kinds[k] == declared]
        levels = [k for k, heading in enumerate(headings) if heading in export.levels]
        found = [k for k in own if k in levels] or own or levels
        if not found:
            raise InputError(
                f"{columns.table.path} holds no water level. To read another of its columns, "
                f"{quoted([headings[k] for k in kinds])}, give table.column=NAME."
            )
    elif found and kinds[found[0]] == "temperature" and not declared:
        # A length under a name that is unknown may be the level.
        found += [
            k for k in kinds if not kinds[k] and without_unit(headings[k])[1].dimension == "length"
        ]
    elif found and kinds[found[0]] == "flow" and not declared:
        # A pumping rate often stands beside levels, whose heading may be unknown.
        texts = {k: next(columns.table.columns[k].filled(), "") for k in kinds if not kinds[k]}
        found += [k for k, text in texts.items() if text.lstrip("+-.")[:1].isdigit()]
    if len(found) > 1:
        raise InputError(
            f"{columns.table.path}: both {headings[found[0]]!r} and {headings[found[1]]!r} could "
            "hold the readings. Say which, as table.column=NAME."
        )
    return found[0] if found else None
