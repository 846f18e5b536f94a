"""A heading's name and unit, and the role that the name gives its column."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache

from geoinv.io.units import Unit, folded, unit_of

Synonyms = Mapping[str, str]
"""For each role, patterns between spaces for the names that it goes by, the likeliest first."""

WELL = "well|piezometer|borehole|bh|hole|station|site|location|monitoring_location|obs|mw"
PLACE = {
    "name": rf"name well (?:obs_|observation_)?(?:{WELL})_?(?:name|id|no|nr|number|code) "
    r"(?:obs|observation|monitoring)_well piezometer borehole bh hole obsnme messstelle brunnen "
    "id label station location site",
    "x": r"x eastings? east x_?coord\w* coord_x utm_?[ex] rechtswert ostwert",
    "y": r"y northings? north y_?coord\w* coord_y utm_?[ny] hochwert nordwert",
    "z": r"z elevation z_?coord\w*",
}
TEST = r"(?:pump(?:ing)?_?|aquifer_)?test(?:_?(?:name|id|no|nr|number))? (?:pump)?versuch"
_BRACKETS = re.compile(r"[(\[]([^()\[\]]*)[)\]]")
_REMARKS = re.compile(r"(?:un)?(?:corrected|compensated)|observed|measured|raw|manual|logger|-|")
_LONGEST_UNIT = 5


def _name(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    return re.sub(r"[\s_.,:/()\[\]-]+", "_", folded(spaced)).strip("_")


def _unit_among_words(text: str) -> tuple[str, Unit]:
    """As in `head_ft_amsl`, `Level in cm` or `t / min`."""
    words = list(re.finditer(r"[^\s_,/]+", text))
    for first in range(1, len(words)):
        stem = re.sub(r"[\s_]in$", "", text[: words[first - 1].end()])
        for last in range(min(first + _LONGEST_UNIT, len(words)), first, -1):
            unit = unit_of(text[words[first].start() : words[last - 1].end()])
            rest = text[words[last - 1].end() :]
            # One letter may as well be part of a name: Well C.
            doubtful = len(unit.text) == 1 and (rest or re.fullmatch(WELL, _name(stem)))
            if unit.known and not doubtful and not (unit.text.lower() == "in" and rest):
                return stem + rest, unit
    return text, unit_of("")


@lru_cache(maxsize=4096)
def without_unit(heading: str) -> tuple[str, Unit]:
    """`Head [m]` as `Head` and metres. Anything else in brackets at the end is an unknown unit."""
    text = unicodedata.normalize("NFKC", heading.replace("º", "°")).strip().lstrip("#").strip()
    brackets = list(_BRACKETS.finditer(text))
    for found in brackets:
        if (unit := unit_of(found[1])).known:
            return (text[: found.start()] + text[found.end() :]).strip(), unit
    if not brackets or brackets[-1].end() < len(text):
        return _unit_among_words(text)
    stem, unit = _unit_among_words(text[: brackets[-1].start()].strip())
    remark = _REMARKS.fullmatch(brackets[-1][1].strip().lower())
    return stem, unit if unit.known or remark else unit_of(brackets[-1][1])


def name_of(heading: str) -> str:
    """In lower case, with `_` between its words."""
    return _name(without_unit(heading)[0])


@lru_cache(maxsize=256)
def _patterns(names: str) -> list[re.Pattern[str]]:
    return [re.compile(name) for name in names.split()]


def likeness(heading: str, names: str) -> int | None:
    """The place of the first pattern that the heading matches."""
    if not re.search(r"[^\W\d]", heading):
        return None
    name = name_of(heading)
    return next((k for k, pattern in enumerate(_patterns(names)) if pattern.fullmatch(name)), None)


def role_of(heading: str, synonyms: Synonyms) -> str | None:
    return next((r for r, names in synonyms.items() if likeness(heading, names) is not None), None)


def roles_in(headings: Iterable[str], synonyms: Synonyms) -> set[str | None]:
    return {role_of(heading, synonyms) for heading in headings}
