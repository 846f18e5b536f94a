"""Units that are stated in a table's preamble, the free text above its headings.

A line such as `All levels in feet` gives the unit of columns whose headings have none. Its
subject, here the levels, tells which columns it applies to.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from geoinv.io.units import Unit, fold_text, unit_of

# Each subject, and a pattern for the words that name it.
_SUBJECTS = {
    # Lengths and times that describe the site or the logger, and no column.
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
# A word counts as a unit only if one of these follows it.
_AFTER_A_UNIT = re.compile(r"[^\w]|and|unless|since|after|from|relative|of|with|throughout|for|$")
_MAX_WORDS_IN_UNIT = 6


@dataclass(frozen=True)
class StatedUnit:
    """A unit that the preamble states.

    Attributes:
        lines: the indices of the preamble's lines that state it.
        subjects: what it is said to be the unit of, such as `time`. Empty for `Units: ft`.
    """

    lines: range
    subjects: frozenset[str]
    unit: Unit


def _subject_of(word: str) -> str | None:
    """Return the subject that a word names, if any."""
    return next((name for name, pattern in _SUBJECTS.items() if re.fullmatch(pattern, word)), None)


def _unit_at(line: str, words: list[re.Match[str]], first: int) -> tuple[Unit, int] | None:
    """Return the longest unit that starts at word `first`, and the index of the word after it."""
    for stop in range(min(first + _MAX_WORDS_IN_UNIT, len(words)), first, -1):
        if not all(re.search(r"\w", word[0]) for word in words[first:stop]):
            continue
        last_word = words[stop - 1]
        unit = unit_of(line[words[first].start() : last_word.end()].rstrip("."))
        next_word = fold_text(words[stop][0]) if stop < len(words) else ""
        ends_phrase = _AFTER_A_UNIT.fullmatch(next_word) or unit.datum or last_word[0][-1] == "."
        # A unit before a number belongs to that number, as in "Offset (m): 0.5".
        if unit.known and ends_phrase and not re.match(r"\W*\d", line[last_word.end() :]):
            return unit, stop
    return None


def _units_in_line(line: str, title_subjects: set[str]) -> Iterator[tuple[frozenset[str], Unit]]:
    """Yield each unit in a line, with the subjects that were named since the unit before it.

    A unit is only looked for after a cue: "in", an opening bracket, a subject, or the word "unit"
    anywhere earlier in the line. `title_subjects` are from the line above, for the first unit.
    """
    words = list(re.finditer(r"[^\s,;:=()\[\]\"|]+|[,;:=()\[\]|]", line))
    subjects = set(title_subjects)
    seen_unit_word = False
    expects_unit = False
    index = 0
    while index < len(words):
        word = fold_text(words[index][0])
        if expects_unit and word != "in" and (match := _unit_at(line, words, index)):
            unit, index = match
            yield frozenset(subjects), unit
            subjects = set()
            expects_unit = seen_unit_word
            continue
        index += 1
        subject = _subject_of(word)
        if subject:
            subjects.add(subject)
        if _UNIT_WORD.fullmatch(word):
            seen_unit_word = True
        if word not in ",;:=":
            is_cue = word in ("in", "en", "(", "[") or bool(subject) or seen_unit_word
            expects_unit = is_cue and not re.search(r"\d$", word)


def _title_subjects(line_above: str, line: str) -> set[str]:
    """Return the subjects of a title of one or two words above a line that starts with "unit"."""
    words = re.findall(r"\w+", fold_text(line))
    if not words or not _UNIT_WORD.fullmatch(words[0]):
        return set()
    title = re.findall(r"\w+", fold_text(line_above))
    return set(filter(None, map(_subject_of, title))) if len(title) < 3 else set()


def stated_units(lines: Sequence[str]) -> list[StatedUnit]:
    """Return the units in lines such as `All levels in feet`, or `UNIT: cm` under `LEVEL`."""
    stated = []
    line_above = ""
    for index, line in enumerate(lines):
        title_subjects = _title_subjects(line_above, line)
        first_line = index - 1 if title_subjects else index
        for subjects, unit in _units_in_line(line, title_subjects):
            if "other" not in subjects or unit.datum == "ground":
                stated.append(StatedUnit(range(first_line, index + 1), subjects, unit))
        line_above = line
    return stated
