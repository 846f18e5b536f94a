"""PEST instruction files, as section 2.4 of the PEST++ manual defines them.

An instruction file says how to find numbers in a model's text output. Each of its lines first
moves down to a line of the output, and then moves a cursor from left to right along it:

    l3             advance three lines
    ~text~         a marker: search for this text, down the file if it is the first instruction
                   (a primary marker), and otherwise along the line
    w              move past the next run of blanks
    t12            move to column 12
    [name]5:12     read an observation from exactly these columns (a fixed "window")
    (name)5:12     read the number that lies at least partly in these columns (semi-fixed)
    !name!         read the next number, wherever it is (free)

An observation called `dum` is passed over. A line that begins with `&` continues the one before.
"""

import re
from itertools import islice, takewhile
from pathlib import Path
from typing import BinaryIO, NamedTuple

from geoinv.core.exceptions import InputError
from geoinv.simulators.pest.text import fortran_number, read_pest_file
from geoinv.simulators.pest.windows import whole_number_if_cut
from geoinv.simulators.running.process import RunFailedError

_BLANKS = " \t,"
# Every pattern has the same three groups, which may be empty: a name, a first and a last number.
_PATTERN_BY_KIND = {
    "line": r"l()(\d+)()",
    "blank": r"w()()()",
    "tab": r"t()(\d+)()",
    "fixed": r"\[(.+)\](\d+):(\d+)",
    "semi-fixed": r"\((.+)\)(\d+):(\d+)",
    "free": r"!([^!]+)!()()",
}
_WORD = re.compile(f"[^{_BLANKS}]+")
_BLANKS_BEFORE_WORD = re.compile(f"[{_BLANKS}]+(?=[^{_BLANKS}])")
# Numbers that `float` reads as Fortran would, each followed by one space.
_PLAIN_NUMBERS = re.compile(r"(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][+-]?\d++)?+ )*+", re.ASCII)


class _Instruction(NamedTuple):
    """One instruction of an instruction file.

    Attributes:
        kind: `marker`, or a key of `_PATTERN_BY_KIND`.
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


def _parse_word(word: str, where: str) -> _Instruction:
    """Parse any instruction but a marker. `where` names its file and line, for messages."""
    for kind, pattern in _PATTERN_BY_KIND.items():
        if match := re.fullmatch(pattern, word):
            first = int(match[2] or 1)
            last = int(match[3] or match[2] or 1)
            if not 1 <= first <= last:
                raise InputError(f"{where}: the numbers in {word!r} must start at 1 and ascend.")
            return _Instruction(kind, match[1], first, last)
    raise InputError(f"{where}: {word!r} is not an instruction.")


def _parse_line(line: str, delimiter: str, where: str) -> list[_Instruction]:
    """Parse one line of an instruction file, in which `delimiter` encloses the markers."""
    segments = line.split(delimiter)
    if len(segments) % 2 == 0 or not all(segments[1::2]):
        raise InputError(f"{where} has an unpaired {delimiter} or an empty marker.")
    instructions = []
    for index, segment in enumerate(segments):
        if index % 2:
            instructions.append(_Instruction("marker", segment))
        else:
            instructions += [_parse_word(word, where) for word in segment.lower().split()]
    return instructions


def _span(
    instruction: _Instruction, following: _Instruction | None, line: str, cursor: int
) -> tuple[int, int] | None:
    """Return the start and end of the characters that an instruction passes over or reads.

    The caller moves the cursor to that end. The result is None if the instruction does not fit the
    line. `following` is the next instruction, since a marker also ends a free-format number.
    """
    kind = instruction.kind
    if kind == "marker":
        start = line.find(instruction.text, cursor)
        return (start, start + len(instruction.text)) if start >= 0 else None
    if kind == "tab":
        return (cursor, instruction.first) if cursor <= instruction.first <= len(line) else None
    if kind == "fixed":
        return (instruction.first - 1, instruction.last) if instruction.first > cursor else None
    pattern = _BLANKS_BEFORE_WORD if kind == "blank" else _WORD
    match = pattern.search(line, max(cursor, instruction.first - 1))
    if not match:
        return None
    start, end = match.span()
    if kind == "semi-fixed":
        if start >= instruction.last:
            return None
        # The number may begin to the left of its columns.
        while start > cursor and line[start - 1] not in _BLANKS:
            start -= 1
    elif kind == "free" and following and following.kind == "marker":
        marker_start = line.find(following.text, start + 1)
        if marker_start >= 0:
            end = min(end, marker_start)
    return start, end


def _line_pattern(instructions: list[_Instruction]) -> _LinePattern | None:
    """Return one regular expression that does what `_span` does for a whole line, but faster.

    The result is None if any of the instructions refers to columns.
    """
    fragments, names = [], []
    for instruction, following in zip(instructions, [*instructions[1:], None], strict=False):
        if instruction.kind == "marker":
            fragments.append(f"(?>.*?{re.escape(instruction.text)})")
        elif instruction.kind == "blank":
            fragments.append(f"[^{_BLANKS}]*+[{_BLANKS}]++(?=.)")
        elif instruction.kind == "free":
            not_at_marker = ""
            if following and following.kind == "marker":
                not_at_marker = f"(?!{re.escape(following.text)})"
            word = f"[^{_BLANKS}](?:{not_at_marker}[^{_BLANKS}])*+"
            if instruction.text == "dum":
                fragments.append(f"[{_BLANKS}]*+(?:{word})")
            else:
                fragments.append(f"[{_BLANKS}]*+({word})")
                names.append(instruction.text)
        elif instruction.kind != "line":
            return None
    return _LinePattern(re.compile("".join(fragments), re.S), names)


def _has_markers(markers: list[_Instruction], line: str) -> bool:
    """Return whether the line holds all the markers, in their order."""
    cursor = 0
    for marker in markers:
        span = _span(marker, None, line, cursor)
        if span is None:
            return False
        cursor = span[1]
    return True


def _letter_case_hint(markers: list[_Instruction], line: str) -> str:
    """Return a hint for an error message if markers miss the line only by letter case, or ""."""
    lower_case_markers = [marker._replace(text=marker.text.lower()) for marker in markers]
    if not _has_markers(lower_case_markers, line.lower()):
        return ""
    return f"; markers must match in letter case, and {line.strip()[:80]!r} differs only in that"


def _decoded(raw_line: bytes) -> str:
    """Return a line of output as text, from UTF-8 or else from the Windows code page."""
    try:
        line = raw_line.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        line = raw_line.decode("cp1252", errors="replace")
    return line.rstrip("\r\n")


def _find_line(instructions: list[_Instruction], file: BinaryIO, failure_message: str) -> str:
    """Read on to the output line that the first instruction selects, and return that line.

    A primary marker's line must also hold the markers that come straight after it.
    """
    if instructions[0].kind == "line":
        raw_line = next(islice(file, instructions[0].first - 1, None), None)
        if raw_line is None:
            raise RunFailedError(failure_message)
        return _decoded(raw_line)
    markers = list(takewhile(lambda instruction: instruction.kind == "marker", instructions))
    search_start = file.tell()
    # A search in the bytes spares the decoding of most lines.
    marker_bytes = markers[0].text.encode() if markers[0].text.isascii() else b""
    for raw_line in file:
        if marker_bytes in raw_line:
            line = _decoded(raw_line)
            if _has_markers(markers, line):
                return line
    file.seek(search_start)
    hints = (_letter_case_hint(markers, _decoded(raw_line)) for raw_line in file)
    raise RunFailedError(failure_message + next(filter(None, hints), ""))


def _read_step_by_step(
    instructions: list[_Instruction], line: str, where: str, output_name: str
) -> tuple[dict[str, float], list[str]]:
    """Follow the instructions along one output line.

    Returns the observations by name, and a message for each window that cuts through a number.
    """
    if instructions[0].kind == "line":
        instructions = instructions[1:]
    windows = [(fixed.first - 1, fixed.last) for fixed in instructions if fixed.kind == "fixed"]
    values: dict[str, float] = {}
    cut_messages = []
    cursor = 0
    unmarked_line = line  # What a marker has matched is no part of a number.
    for instruction, following in zip(instructions, [*instructions[1:], None], strict=False):
        span = _span(instruction, following, line, cursor)
        if span is None:
            is_marker = instruction.kind == "marker"
            hint = _letter_case_hint([instruction], line[cursor:]) if is_marker else ""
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
                cut_messages.append(
                    f"Columns {start + 1} to {end} cut through a number: {where} "
                    f"reads {name} as {text.strip()}, but {output_name} has {whole_number}."
                )
    return values, cut_messages


class Instructions:
    """A parsed instruction file, which reads observations from a model's output file.

    Names match in any letter case, and markers only as written.

    Attributes:
        names: the observations that it reads, in order and in lower case.
    """

    def __init__(self, path: Path) -> None:
        delimiter, body = read_pest_file(path, ("pif", "jif"), forbidden="![]():&")
        self._file_name = path.name
        # The number and the instructions of each line, joined with those of its continuations.
        self._lines: list[tuple[int, list[_Instruction]]] = []
        for line_number, line in enumerate(body.split("\n"), start=2):
            where = f"{path}, line {line_number}"
            is_continuation = line.split()[:1] == ["&"]
            if is_continuation:
                line = line.replace("&", "", 1)
            instructions = _parse_line(line, delimiter, where)
            not_first = instructions if is_continuation else instructions[1:]
            if any(instruction.kind == "line" for instruction in not_first):
                raise InputError(f"{where}: a line advance must come first.")
            if is_continuation and self._lines:
                self._lines[-1][1].extend(instructions)
            elif instructions:
                if is_continuation or instructions[0].kind not in ("line", "marker"):
                    raise InputError(f"{where} must start with a marker or a line advance.")
                self._lines.append((line_number, instructions))
        self.names = [
            instruction.text
            for _, instructions in self._lines
            for instruction in instructions
            if instruction.reads_observation
        ]
        self._patterns = [_line_pattern(instructions) for _, instructions in self._lines]

    def read(self, path: Path, run_warnings: dict[str, str] | None = None) -> dict[str, float]:
        """Return the observations in an output file, by their names in lower case.

        If any window cuts through a number, a warning is added to `run_warnings`, under the
        instruction file's name. Raises `RunFailedError` if the instructions do not fit the output.
        """
        values: dict[str, float] = {}
        cut_messages: list[str] = []
        output_name = path.name
        with path.open("rb") as file:
            for (number, instructions), pattern in zip(self._lines, self._patterns, strict=True):
                where = f"line {number} of {self._file_name}"
                failure_message = f"{output_name} ends before what {where} looks for"
                line = _find_line(instructions, file, failure_message)
                line_values = pattern.read(line) if pattern else None
                if line_values is None:
                    line_values, cuts = _read_step_by_step(instructions, line, where, output_name)
                    cut_messages += cuts
                values.update(line_values)
        if cut_messages and run_warnings is not None:
            message = cut_messages[0]
            if len(cut_messages) > 1:
                message += f" {len(cut_messages) - 1} more of its windows cut one too."
            run_warnings[self._file_name] = (
                f"{message} Widen the window or, if these are two fields, read the other as [dum]."
            )
        return values
