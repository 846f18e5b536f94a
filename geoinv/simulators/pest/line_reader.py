"""Follow PEST's instructions along one line of a model's output.

A cursor moves from left to right. Columns are counted in bytes, as in PEST and PEST++, so a letter
such as `ü` takes two of them in UTF-8. Blanks, tabs, commas and any further delimiters end a
number. In PEST++, `w` stops at all of those but the comma.
"""

import codecs
import re
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

from geoinv.simulators.pest.text import fortran_number
from geoinv.simulators.pest.windows import whole_number_if_cut
from geoinv.simulators.running.process import RunFailedError

_KINDS_WITH_COLUMNS = ("tab", "fixed", "semi-fixed")
_NUMBER_CHARACTERS = "0123456789.+-eEdD"
# Numbers that `float` reads as Fortran would, each followed by one space.
_PLAIN_NUMBERS = re.compile(r"(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+ )*+", re.ASCII)


class Instruction(NamedTuple):
    """One instruction of an instruction file.

    Attributes:
        kind: `marker`, `line`, `blank`, `tab`, `fixed`, `semi-fixed` or `free`.
        text: a marker's text, or an observation's name in lower case; otherwise empty.
        first, last: its columns, counted from 1. For a line advance, the number of lines.
    """

    kind: str
    text: str
    first: int = 0
    last: int = 0

    @property
    def reads_observation(self) -> bool:
        return self.kind != "marker" and self.text not in ("", "dum")


class _LinePattern(NamedTuple):
    """A regular expression for a whole output line, with one group for each of `names`."""

    regex: re.Pattern[str]
    names: list[str]

    def read(self, line: str) -> dict[str, float] | None:
        """Return the observations by name, or None unless the line fits and has plain numbers."""
        match = self.regex.match(line)
        if not match or not _PLAIN_NUMBERS.fullmatch(" ".join([*match.groups(), ""])):
            return None
        return dict(zip(self.names, map(float, match.groups()), strict=True))


class Doubt(NamedTuple):
    """A reading that may not be what the user meant: what was read, and how to settle it."""

    finding: str
    cure: str


def decoded(raw_line: bytes) -> str:
    """Return a line of output as text, from UTF-8 or else from the Windows code page."""
    try:
        line = raw_line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        line = raw_line.decode("cp1252", errors="replace")
    return line.rstrip("\r\n")


def _with_character_columns(instructions: list[Instruction], raw_line: bytes) -> list[Instruction]:
    """Return the instructions with their columns counted in the characters of `decoded`."""
    if raw_line.isascii():
        return instructions
    try:
        raw_line.decode()
    except UnicodeDecodeError:
        return instructions  # In a code page, each byte is a character.
    if any(step.kind in _KINDS_WITH_COLUMNS and step.first <= 3 for step in instructions):
        # No number lies inside a byte order mark, so these columns were counted without it.
        raw_line = raw_line.removeprefix(codecs.BOM_UTF8)

    def characters_in(byte_count: int) -> int:
        return len(raw_line.ljust(byte_count)[:byte_count].decode("utf-8-sig", errors="ignore"))

    return [
        step._replace(first=characters_in(step.first - 1) + 1, last=characters_in(step.last))
        if step.kind in _KINDS_WITH_COLUMNS
        else step
        for step in instructions
    ]


def _with_next_marker(instructions: list[Instruction]) -> Iterator[tuple[Instruction, str]]:
    """Return each instruction with the text of the marker that follows it, or with ""."""
    markers = [step.text if step.kind == "marker" else "" for step in instructions[1:]]
    return zip(instructions, [*markers, ""], strict=False)


def has_markers(markers: list[Instruction], line: str) -> bool:
    """Return whether the line holds all the markers, in their order."""
    cursor = 0
    for marker in markers:
        start = line.find(marker.text, cursor)
        if start < 0:
            return False
        cursor = start + len(marker.text)
    return True


def letter_case_hint(markers: list[Instruction], line: str) -> str:
    """Return a hint for an error message if markers miss the line only by letter case, or ""."""
    lower_case_markers = [marker._replace(text=marker.text.lower()) for marker in markers]
    if not has_markers(lower_case_markers, line.lower()):
        return ""
    return f"; markers must match in letter case, and {line.strip()[:80]!r} differs only in that"


class LineReader:
    """Reads the observations on an output line, by one line of instructions.

    Args:
        delimiters: the characters that count as blanks, besides the space and the tab.
        where: the instructions' line and file, for messages.
    """

    def __init__(self, instructions: list[Instruction], delimiters: str, where: str) -> None:
        self._instructions = [step for step in instructions if step.kind != "line"]
        self._where = where
        self._blanks = " \t" + delimiters
        self._separators = self._blanks + ","
        blanks = re.escape(self._blanks)
        self._blanks_before_word = re.compile(f"[{blanks}]+(?=[^{blanks}])")
        self._word = re.compile(f"[^{re.escape(self._separators)}]+")

    @cached_property
    def _pattern(self) -> _LinePattern | None:
        """One regular expression that does what `_span` does for a whole line, but faster.

        It is None if an instruction refers to columns, or a marker could be taken for a
        part of the number before it.
        """
        blanks, separators = re.escape(self._blanks), re.escape(self._separators)
        fragments, names = [], []
        for instruction, marker in _with_next_marker(self._instructions):
            if instruction.kind == "marker":
                fragments.append(f"(?>.*?{re.escape(instruction.text)})")
            elif instruction.kind == "blank":
                fragments.append(f"[^{blanks}]*+[{blanks}]++(?=.)")
            elif instruction.kind == "free":
                not_at_marker = f"(?!{re.escape(marker)})" if marker else ""
                word = f"[^{separators}](?:{not_at_marker}[^{separators}])*+"
                if instruction.text == "dum":
                    # A word that a marker cuts short needs a closer look.
                    fragments.append(f"[{separators}]*+{word}(?![^{separators}])")
                elif marker and marker[0] in _NUMBER_CHARACTERS:
                    return None
                else:
                    fragments.append(f"[{separators}]*+({word})")
                    names.append(instruction.text)
            else:
                return None
        return _LinePattern(re.compile("".join(fragments), re.S), names)

    def _span(
        self, instruction: Instruction, marker: str, line: str, cursor: int
    ) -> tuple[int, int] | None:
        """Return the start and end of the characters that an instruction passes over or reads.

        The caller moves the cursor to that end. The result is None if the instruction does not fit
        the line. `marker` is that of the next instruction, since it may end a free-format number.
        """
        kind = instruction.kind
        if kind == "marker":
            start = line.find(instruction.text, cursor)
            return (start, start + len(instruction.text)) if start >= 0 else None
        if kind == "tab":
            return (cursor, instruction.last) if cursor <= instruction.last <= len(line) else None
        if kind == "fixed":
            return (instruction.first - 1, instruction.last) if instruction.first > cursor else None
        pattern = self._blanks_before_word if kind == "blank" else self._word
        match = pattern.search(line, max(cursor, instruction.first - 1))
        if not match:
            return None
        start, end = match.span()
        if kind == "semi-fixed":
            if start >= instruction.last:
                return None
            # The number may begin to the left of its columns.
            while start > cursor and line[start - 1] not in self._separators:
                start -= 1
        elif kind == "free" and marker:
            marker_start = line.find(marker, start + 1)
            # A marker such as `-` may be a part of the number, and come again after it.
            is_whole_number = fortran_number(match[0]) is not None and line.find(marker, end) >= 0
            if marker_start >= 0 and not is_whole_number:
                end = min(end, marker_start)
        return start, end

    def _marker_comes_again(self, marker: str, line: str, cursor: int) -> bool:
        """Return whether the cursor is in a word, and the marker also stands beyond that word."""
        rest_of_word = self._word.match(line, cursor) if marker else None
        return rest_of_word is not None and line.find(marker, rest_of_word.end()) >= 0

    def _read_step_by_step(
        self, instructions: list[Instruction], line: str, output_name: str
    ) -> tuple[dict[str, float], list[Doubt]]:
        """Do what `read` does, with instructions whose columns count the line's characters."""
        where = self._where
        windows = [(fixed.first - 1, fixed.last) for fixed in instructions if fixed.kind == "fixed"]
        values: dict[str, float] = {}
        doubts = []
        cursor = 0
        unmarked_line = line  # What a marker has matched is no part of a number.
        for instruction, marker in _with_next_marker(instructions):
            span = self._span(instruction, marker, line, cursor)
            if span is None:
                is_marker = instruction.kind == "marker"
                hint = letter_case_hint([instruction], line[cursor:]) if is_marker else ""
                raise RunFailedError(f"{where} does not fit {line[:80]!r} in {output_name}{hint}")
            start, end = span
            cursor = end
            if instruction.kind == "marker":
                unmarked_line = " " * cursor + line[cursor:]
            elif instruction.reads_observation:
                name = instruction.text
                text = line[start:end]
                value = fortran_number(text)
                if value is None:
                    raise RunFailedError(f"{name} in {output_name} is {text[:40]!r}")
                values[name] = value
                if instruction.kind == "free":
                    continue
                if whole_number := whole_number_if_cut(unmarked_line, start, end, windows):
                    finding = (
                        f"A window cuts through a number: {where} reads {name} as {text.strip()}, "
                        f"but {output_name} has {whole_number}."
                    )
                    cure = "Widen the window or, if these are two fields, read the other as [dum]."
                    doubts.append(Doubt(finding, cure))
            elif instruction.kind == "free" and self._marker_comes_again(marker, line, cursor):
                finding = (
                    f"In {where}, !dum! ends at the first {marker!r}, as PEST++'s manual says. "
                    f"PEST++ itself goes on to a later one in {line[:80]!r}."
                )
                doubts.append(Doubt(finding, "Write markers in place of the !dum!."))
        return values, doubts

    def read(self, raw_line: bytes, output_name: str) -> tuple[dict[str, float], list[Doubt]]:
        """Return the observations by name, and any doubts about them.

        Raises `RunFailedError` if the instructions do not fit the line.
        """
        line = decoded(raw_line)
        values = self._pattern.read(line) if self._pattern else None
        if values is not None:
            return values, []
        instructions = _with_character_columns(self._instructions, raw_line)
        return self._read_step_by_step(instructions, line, output_name)
