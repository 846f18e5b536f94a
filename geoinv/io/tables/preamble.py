"""Units that are stated in a table's preamble, the free text above its headings.

A line such as `All levels in feet` gives the unit of columns whose headings have none. Its
subject, here the levels, tells which columns it applies to.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from geoinv.io.units import Unit, fold_text, unit_of

# Each subject, and a pattern for the words that name it. Those of the first group describe a well,
# its pump or its logger, so that "screen depth in ft" says nothing of other depths.
_NARROW_SUBJECTS = {
    "rate": "rates?|f(?:o|oe)rderraten?",
    "duration": "durations?|dauer",
    "radius": "radius|radii",
    "diameter": "diameters?",
    "thickness": "thickness(?:es)?",
    "ground": "ground|collars?",
    "reference": "casing",
    "screen": "screens?",
    "other": r"interval|altitude|range|offset|density|cable|distances?|baro\w*|accuracy|resolution",
}
_SUBJECTS = _NARROW_SUBJECTS | {
    "time": "times?|elapsed|zeit|tijd|temps|tiempo",
    "place": r"coord(?:inate)?s?|x|y|xy|eastings?|northings?|locations?|positions?",
    "std": "std|errors?|uncertaint(?:y|ies)",
    "depth": "depths?|intervals|tiefen?",
    "elevation": "elev(?:ation)?s?",
    "value": r"levels?|heads?|values?|readings?|drawdowns?|pressures?|conc\w*|temp\w*|results?|"
    r"g?wl|measurements?|data|wasserstand",
    "length": "lengths?|dimensions",
}
UNIT_WORDS = r"units?|einheit(?:en)?|unites?|eenheid|unidad(?:es)?"
_UNIT_WORD = re.compile(UNIT_WORDS)
# A word counts as a unit only if one of these follows it.
_AFTER_A_UNIT = re.compile(r"[^\w]|and|unless|since|after|from|relative|of|with|throughout|for|$")
_BEFORE_A_DATUM = re.compile(r"\b(?:below|above|from) (?:the )?(?:top of (?:the )?)?$", re.I)
_MAX_WORDS_IN_UNIT = 8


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

    @property
    def is_general(self) -> bool:
        """Whether it may serve any column. Where elevations are in feet, so are depths."""
        return self.subjects <= {"elevation"}


def subject_of(word: str) -> str | None:
    """Return the subject that a word names, if any."""
    return next((name for name, pattern in _SUBJECTS.items() if re.fullmatch(pattern, word)), None)


def _narrow_subjects(subjects: set[str]) -> set[str]:
    """Return the narrow subjects of a phrase: `diameter` alone for "casing diameter"."""
    narrow = subjects & _NARROW_SUBJECTS.keys()
    parts_of_well = narrow & {"ground", "reference", "screen"}
    is_position = subjects & {"elevation", "value"} or {"screen", "depth"} <= subjects
    if parts_of_well and (narrow > parts_of_well or not is_position):
        return narrow - parts_of_well or {"other"}
    return narrow


def _unit_at(line: str, words: list[re.Match[str]], first: int) -> tuple[Unit, int] | None:
    """Return the longest unit that starts at word `first`, and the index of the word after it."""
    for stop in range(min(first + _MAX_WORDS_IN_UNIT, len(words)), first, -1):
        # A datum may come before its unit, as in "below ground (ft)".
        allowed = r"[\w(\[]" if words[first][0].lower() in ("below", "unter", "sous") else r"\w"
        if not all(re.search(allowed, word[0]) for word in words[first:stop]):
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
    listed: set[str] = set()  # The subjects before an "and", as in "depths and thickness".
    seen_unit_word = False
    expects_unit = False
    index = 0
    while index < len(words):
        word = fold_text(words[index][0])
        if expects_unit and word != "in" and (match := _unit_at(line, words, index)):
            unit, index = match
            narrow = _narrow_subjects(subjects)
            is_narrowed = narrow and unit.datum != "ground"  # "Ground" may belong to the datum.
            yield frozenset(narrow | listed if is_narrowed else subjects), unit
            subjects, listed = set(), set()
            expects_unit = seen_unit_word
            continue
        index += 1
        subject = subject_of(word)
        # In "depth below ground" and "ground water level", the ground is not what is measured.
        before, after = line[: words[index - 1].start()], line[words[index - 1].end() :]
        is_aside = subject in ("ground", "reference") and (
            _BEFORE_A_DATUM.search(before) or re.match(r"\s+water", after, re.I)
        )
        if subject and not is_aside:
            subjects.add(subject)
        if word == "and" and subjects.isdisjoint(_NARROW_SUBJECTS):
            listed = set(subjects)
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
    return set(filter(None, map(subject_of, title))) if len(title) < 3 else set()


def stated_units(lines: Sequence[str]) -> list[StatedUnit]:
    """Return the units in lines such as `All levels in feet`, or `UNIT: cm` under `LEVEL`."""
    stated = []
    line_above = ""
    for index, line in enumerate(lines):
        title_subjects = _title_subjects(line_above, line)
        first_line = index - 1 if title_subjects else index
        for subjects, unit in _units_in_line(line, title_subjects):
            stated.append(StatedUnit(range(first_line, index + 1), subjects, unit))
        line_above = line
    return stated
