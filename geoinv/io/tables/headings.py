"""Parsing of column headings into a name and a unit, and matching of names to roles.

A role is what a column means to a reader, such as `x` or `name`. Each role has synonyms, so that
`Easting (ft)` and `x_coord` both get the role `x`.
"""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from geoinv.io.units import Unit, fold_text, unit_of

Synonyms = Mapping[str, str]
"""For each role, regular expressions for its names, separated by spaces, the likeliest first."""

_WELL_WORDS = "well|piezometer|borehole|bh|hole|station|site|location|monitoring_location|obs|mw"
# The synonyms of a well's name and coordinates.
LOCATION_SYNONYMS = {
    "name": rf"name well (?:obs_|observation_)?(?:{_WELL_WORDS})_?(?:name|id|no|nr|number|code) "
    r"(?:obs|observation|monitoring)_well piezometer borehole bh hole obsnme messstelle brunnen "
    "id label station location site",
    "x": r"x eastings? east x_?coord\w* coord_x utm_?[ex] rechtswert ostwert",
    "y": r"y northings? north y_?coord\w* coord_y utm_?[ny] hochwert nordwert",
    "z": r"z elevation z_?coord\w*",
}
# The names of a column that says which pumping test a row belongs to.
TEST_SYNONYMS = r"(?:pump(?:ing)?_?|aquifer_)?test(?:_?(?:name|id|no|nr|number))? (?:pump)?versuch"
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
# Text in brackets that describes a column, and is not meant as its unit.
_REMARKS = re.compile(r"(?:un)?(?:corrected|compensated)|observed|measured|raw|manual|logger|-|")
_MAX_WORDS_IN_UNIT = 7


def snake_case(text: str) -> str:
    """Return `WaterLevel` or `Water level` as `water_level`."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    return re.sub(r"[\s_.,:/()\[\]-]+", "_", fold_text(spaced)).strip("_")


def _split_unbracketed_unit(text: str) -> tuple[str, Unit]:
    """Split the unit from a heading such as `head_ft_amsl`, `Level in cm` or `t / min`."""
    words = list(re.finditer(r"[^\s_,/]+", text))
    for first in range(1, len(words)):
        stem = re.sub(r"[\s_]in$", "", text[: words[first - 1].end()])
        for stop in range(min(first + _MAX_WORDS_IN_UNIT, len(words)), first, -1):
            unit = unit_of(text[words[first].start() : words[stop - 1].end()])
            rest = text[words[stop - 1].end() :]
            # One letter may as well be part of a name: "Well C" is not in degrees Celsius.
            may_be_name = len(unit.text) == 1 and (
                rest or re.fullmatch(_WELL_WORDS, snake_case(stem))
            )
            is_preposition = unit.text in ("in", "In", "IN", "of", "Of", "OF") and rest
            if unit.known and not may_be_name and not is_preposition:
                return stem + rest, unit
    return text, unit_of("")


@lru_cache(maxsize=4096)
def split_unit(heading: str) -> tuple[str, Unit]:
    """Split a heading such as `Head [m]` into its text `Head` and its unit.

    Unrecognised text in brackets at the end is returned as an unknown unit, unless it is a remark
    such as "corrected".
    """
    text = unicodedata.normalize("NFKC", heading.replace("º", "°")).strip().lstrip("#").strip()
    brackets = list(_BRACKETS.finditer(text))
    for bracket in brackets:
        unit = unit_of(bracket[1])
        if unit.known:
            return (text[: bracket.start()] + text[bracket.end() :]).strip(), unit
    if not brackets or brackets[-1].end() < len(text):
        return _split_unbracketed_unit(text)
    last_bracket = brackets[-1]
    stem, unit = _split_unbracketed_unit(text[: last_bracket.start()].strip())
    is_remark = _REMARKS.fullmatch(last_bracket[1].strip().lower())
    return stem, unit if unit.known or is_remark else unit_of(last_bracket[1])


def name_of(heading: str) -> str:
    """Return a heading without its unit, in lower case and with `_` between its words."""
    return snake_case(split_unit(heading)[0])


@lru_cache(maxsize=256)
def _compile_patterns(patterns: str) -> list[re.Pattern[str]]:
    return [re.compile(pattern) for pattern in patterns.split()]


def match_rank(heading: str, patterns: str) -> int | None:
    """Return the index of the first space-separated pattern that a heading's name matches.

    A lower index is a likelier match. None means no match, as for any heading without letters.
    """
    if not re.search(r"[^\W\d]", heading):
        return None
    name = name_of(heading)
    for rank, pattern in enumerate(_compile_patterns(patterns)):
        if pattern.fullmatch(name):
            return rank
    return None


def heading_matches(heading: str, patterns: str) -> bool:
    """Return whether a heading's name matches any of the space-separated patterns."""
    return match_rank(heading, patterns) is not None


def role_of(heading: str, synonyms: Synonyms) -> str | None:
    """Return the first role that has a synonym for this heading, or None."""
    for role, patterns in synonyms.items():
        if heading_matches(heading, patterns):
            return role
    return None


def roles_in(headings: Iterable[str], synonyms: Synonyms) -> set[str | None]:
    """Return the roles of these headings, including None if any has no role."""
    return {role_of(heading, synonyms) for heading in headings}
