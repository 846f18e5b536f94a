"""What the lines above a header say about the units of its columns."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from geoinv.io.units import Unit, folded, unit_of

_SUBJECTS = {
    # Lengths and times that are no column's.
    "other": r"interval|screens?|casing|radius|diameter|altitude|thickness|rate|range|offset|"
    r"density|ground|duration|cable|distances?|baro\w*|accuracy|resolution",
    "time": "times?|elapsed|zeit",
    "place": r"coordinates?|x|y|eastings?|northings?|locations?|positions?",
    "std": "std|errors?|uncertaint(?:y|ies)",
    "depth": "depths?|intervals",
    "value": r"levels?|heads?|values?|readings?|drawdowns?|pressures?|conc\w*|temp\w*|results?|"
    r"measurements?|data|wasserstand",
    "length": "lengths?|dimensions",
}
_UNIT_WORD = re.compile(r"units?|einheit(?:en)?|unites?|eenheid|unidad(?:es)?")
_AFTER_A_UNIT = re.compile(r"[^\w]|and|unless|since|after|from|relative|of|with|throughout|for|$")
_LONGEST_UNIT = 6


@dataclass(frozen=True)
class StatedUnit:
    """`subjects` are what the unit is said to be of; none for `Units: ft`. `lines` are indices."""

    lines: range
    subjects: frozenset[str]
    unit: Unit


def _subject(word: str) -> str | None:
    return next((name for name, words in _SUBJECTS.items() if re.fullmatch(words, word)), None)


def _unit_at(line: str, words: list[re.Match[str]], first: int) -> tuple[Unit, int] | None:
    """And the place of the next word. A unit before a number belongs to that number."""
    for last in range(min(first + _LONGEST_UNIT, len(words)), first, -1):
        if not all(re.search(r"\w", word[0]) for word in words[first:last]):
            continue
        unit = unit_of(line[words[first].start() : words[last - 1].end()].rstrip("."))
        following = folded(words[last][0]) if last < len(words) else ""
        ends = _AFTER_A_UNIT.fullmatch(following) or unit.datum or words[last - 1][0][-1] == "."
        if unit.known and ends and not re.match(r"\W*\d", line[words[last - 1].end() :]):
            return unit, last
    return None


def _in_line(line: str, subjects: set[str]) -> Iterator[tuple[frozenset[str], Unit]]:
    words, at = list(re.finditer(r"[^\s,;:=()\[\]\"|]+|[,;:=()\[\]|]", line)), 0
    announced = cued = False
    while at < len(words):
        word = folded(words[at][0])
        if cued and word != "in" and (found := _unit_at(line, words, at)):
            yield frozenset(subjects), found[0]
            subjects, at, cued = set(), found[1], announced
            continue
        subject, at = _subject(word), at + 1
        subjects |= {subject} if subject else set()
        announced |= bool(_UNIT_WORD.fullmatch(word))
        if word not in ",;:=":
            cued = word in ("in", "en", "(", "[") or bool(subject) or announced
            cued &= not re.search(r"\d$", word)


def stated_units(lines: Sequence[str]) -> list[StatedUnit]:
    """From lines such as `All levels in feet`, or `UNIT: cm` under a line `LEVEL`."""
    stated, above = [], ""
    for number, line in enumerate(lines):
        first, *_ = re.findall(r"\w+", folded(line)) or [""]
        title = re.findall(r"\w+", folded(above)) if _UNIT_WORD.fullmatch(first) else []
        subjects = {subject for word in title if len(title) < 3 and (subject := _subject(word))}
        titled = bool(subjects)
        stated += [
            StatedUnit(range(number - titled, number + 1), own, unit)
            for own, unit in _in_line(line, subjects)
            if "other" not in own or unit.datum == "ground"
        ]
        above = line
    return stated
