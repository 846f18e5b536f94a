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
This module parses the file and finds the output's lines; `line_reader` moves along each.
"""

import re
from contextlib import suppress
from itertools import islice, takewhile
from pathlib import Path
from typing import BinaryIO

from geoinv.core.exceptions import InputError
from geoinv.simulators.pest.line_reader import (
    Doubt,
    Instruction,
    LineReader,
    decoded,
    has_markers,
    letter_case_hint,
)
from geoinv.simulators.pest.text import read_pest_file
from geoinv.simulators.running.process import RunFailedError

# Every pattern has the same three groups, which may be empty: a name, a first and a last number.
_PATTERN_BY_KIND = {
    "line": r"l()(\d+)()",
    "blank": r"w()()()",
    "tab": r"t()(\d+)()",
    "fixed": r"\[(.+)\](\d+):(\d+)",
    "semi-fixed": r"\((.+)\)(\d+):(\d+)",
    "free": r"!([^!]+)!()()",
}


def _parse_word(word: str, where: str) -> Instruction:
    """Parse any instruction but a marker. `where` names its file and line, for messages."""
    for kind, pattern in _PATTERN_BY_KIND.items():
        if match := re.fullmatch(pattern, word):
            first = int(match[2] or 1)
            last = int(match[3] or match[2] or 1)
            if not 1 <= first <= last:
                raise InputError(f"{where}: the numbers in {word!r} must start at 1 and ascend.")
            return Instruction(kind, match[1], first, last)
    raise InputError(f"{where}: {word!r} is not an instruction.")


def _parse_line(line: str, delimiter: str, where: str) -> list[Instruction]:
    """Parse one line of an instruction file, in which `delimiter` encloses the markers."""
    segments = line.split(delimiter)
    if len(segments) % 2 == 0 or not all(segments[1::2]):
        raise InputError(f"{where} has an unpaired {delimiter} or an empty marker.")
    instructions = []
    for index, segment in enumerate(segments):
        if index % 2:
            instructions.append(Instruction("marker", segment))
        else:
            instructions += [_parse_word(word, where) for word in segment.lower().split()]
    return instructions


def _find_line(instructions: list[Instruction], file: BinaryIO, failure_message: str) -> bytes:
    """Read on to the output line that the first instruction selects, and return that line.

    A primary marker's line must also hold the markers that come straight after it.
    """
    if instructions[0].kind == "line":
        raw_line = next(islice(file, instructions[0].first - 1, None), None)
        if raw_line is None:
            raise RunFailedError(failure_message)
        return raw_line
    markers = list(takewhile(lambda instruction: instruction.kind == "marker", instructions))
    search_start = file.tell()
    # A search in the bytes spares the decoding of most lines.
    marker_bytes = markers[0].text.encode() if markers[0].text.isascii() else b""
    for raw_line in file:
        if marker_bytes in raw_line and has_markers(markers, decoded(raw_line)):
            return raw_line
    file.seek(search_start)
    hints = (letter_case_hint(markers, decoded(raw_line)) for raw_line in file)
    raise RunFailedError(failure_message + next(filter(None, hints), ""))


class _LineInstructions:
    """The instructions for one line of the output, with both meanings that `w` may have.

    PEST++'s manual and pyEMU let `w` stop at a comma, but PEST++ itself does not. Unless
    `delimiters` settles that, the manual is followed, and any difference is reported.
    """

    def __init__(self, instructions: list[Instruction], delimiters: str | None, where: str) -> None:
        self._instructions = instructions
        self._where = where
        self._is_settled = delimiters is not None
        self._reader = LineReader(instructions, "," if delimiters is None else delimiters, where)
        self._other_reader = None
        if "," not in (delimiters or "") and any(step.kind == "blank" for step in instructions):
            other_delimiters = "" if delimiters is None else delimiters + ","
            self._other_reader = LineReader(instructions, other_delimiters, where)

    def _other_values(self, raw_line: bytes) -> dict[str, float]:
        """Return the observations by the other meaning of `w`, or none if that does not fit."""
        if self._other_reader and b"," in raw_line:
            with suppress(RunFailedError):
                return self._other_reader.read(raw_line, "")[0]
        return {}

    def read(self, file: BinaryIO, output_name: str) -> tuple[dict[str, float], list[Doubt]]:
        """Read on to the line, and return its observations by name and any doubts about them."""
        failure_message = f"{output_name} ends before what {self._where} looks for"
        raw_line = _find_line(self._instructions, file, failure_message)
        try:
            values, doubts = self._reader.read(raw_line, output_name)
        except RunFailedError as error:
            if not self._other_values(raw_line):
                raise
            hint = (
                "if w is to stop at commas, add a comma to forward.delimiters"
                if self._is_settled
                else 'if w is to pass over commas, as in PEST++, set forward.delimiters to ""'
            )
            raise RunFailedError(f"{error}; {hint}") from None
        other_values = {} if self._is_settled else self._other_values(raw_line)
        for name, other_value in other_values.items():
            if other_value != values[name]:
                finding = (
                    f"A w stops at a comma: {self._where} reads {name} as {values[name]:.12g}, but "
                    f"PEST++ reads {other_value:.12g}."
                )
                cure = 'Set forward.delimiters to "" to read as PEST++ does, or to "," if not.'
                doubts.append(Doubt(finding, cure))
        return values, doubts


class Instructions:
    """A parsed instruction file, which reads observations from a model's output file.

    Names match in any letter case, and markers only as written.

    Args:
        delimiters: further characters that count as blanks, like PEST++'s
            `additional_ins_delimiters`. With None, that is the comma.

    Attributes:
        names: the observations that it reads, in order and in lower case.
    """

    def __init__(self, path: Path, delimiters: str | None = None) -> None:
        delimiter, body = read_pest_file(path, ("pif", "jif"), forbidden="![]():&")
        self._file_name = path.name
        # For each line of the output, its instructions and the line on which they begin.
        groups: list[tuple[int, list[Instruction]]] = []
        for line_number, line in enumerate(body.split("\n"), start=2):
            where = f"{path}, line {line_number}"
            is_continuation = line.split()[:1] == ["&"]
            if is_continuation:
                line = line.replace("&", "", 1)
            for index, instruction in enumerate(_parse_line(line, delimiter, where)):
                is_first = index == 0 and not is_continuation
                if instruction.kind == "line" or (is_first and instruction.kind == "marker"):
                    groups.append((line_number, []))
                elif is_first or not groups:
                    raise InputError(f"{where} must start with a marker or a line advance.")
                groups[-1][1].append(instruction)
        self.names = [
            instruction.text
            for _, instructions in groups
            for instruction in instructions
            if instruction.reads_observation
        ]
        self._lines = [
            _LineInstructions(instructions, delimiters, f"line {line_number} of {path.name}")
            for line_number, instructions in groups
        ]

    def read(self, path: Path, run_warnings: dict[str, str] | None = None) -> dict[str, float]:
        """Return the observations in an output file, by their names in lower case.

        If any reading is in doubt, a warning is added to `run_warnings`, under the instruction
        file's name. Raises `RunFailedError` if the instructions do not fit the output.
        """
        values: dict[str, float] = {}
        findings_by_cure: dict[str, list[str]] = {}
        with path.open("rb") as file:
            for line in self._lines:
                line_values, doubts = line.read(file, path.name)
                values.update(line_values)
                for finding, cure in doubts:
                    findings_by_cure.setdefault(cure, []).append(finding)
        if findings_by_cure and run_warnings is not None:
            sentences = []
            for cure, (first, *others) in findings_by_cure.items():
                sentences.append(first)
                if others:
                    sentences.append(f"The file has {len(others)} more like that.")
                sentences.append(cure)
            run_warnings[self._file_name] = " ".join(sentences)
        return values
