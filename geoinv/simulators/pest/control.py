"""PEST control files of both versions, as chapters 4 and 5 of the PEST++ manual define them."""

import csv
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.text import existing_file, read_text
from geoinv.simulators.pest.text import fortran_number

_PARAMETER = {
    "parnme": "name",
    "partrans": "transform",
    "parchglim": "change_limit",
    "parval1": "value",
    "parlbnd": "lower_bound",
    "parubnd": "upper_bound",
    "pargp": "group",
    "scale": "scale",
    "offset": "offset",
}
_OBSERVATION = {"obsnme": "name", "obsval": "value", "weight": "weight", "obgnme": "group"}
_FILES = {"pest_file": "pest_file", "model_file": "model_file"}
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
# They say how derivatives and steps are taken, or list what the data repeat.
_WITHOUT_BEARING = ("parameter groups", "observation groups", "singular value decomposition")
Lines = list[tuple[str, str]]
"""Each with its file and line number."""


@dataclass(frozen=True)
class ControlEntry:
    """A row of a section, by the plain names of its columns."""

    where: str
    cells: dict[str, str]

    def text(self, column: str) -> str:
        return self.cells.get(column, "").lower()

    def number(self, column: str, *, needed: bool = True) -> float:
        if not needed and self.text(column) in ("", "nan"):
            return math.nan
        value = fortran_number(self.text(column))
        if value is None or not math.isfinite(value):
            raise InputError(f"{self.where}: the {column} {self.text(column)!r} is not a number.")
        return value


@dataclass
class Control:
    """
    Attributes:
        options: the `++` options or the keywords, and `pestmode` and `noptmax`, in lower case.
        equations: the labels of the prior information.
        unread: the sections that are none of these.
        tables: the external files that it names.
    """

    path: Path
    parameters: list[ControlEntry] = field(default_factory=list)
    observations: list[ControlEntry] = field(default_factory=list)
    templates: list[ControlEntry] = field(default_factory=list)
    instructions: list[ControlEntry] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    equations: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)


def _words(line: str) -> list[str]:
    return ["".join(parts) for parts in _WORD.findall(line)]


def in_any_case(folder: Path, name: str) -> str:
    """The name as the folder spells it, since a file from Windows may spell it otherwise."""
    parts: list[str] = []
    for part in name.replace("\\", "/").split("/"):
        here = folder.joinpath(*parts)
        if here.is_dir() and not (here / part).exists():
            alike = [own.name for own in here.iterdir() if own.name.lower() == part.lower()]
            parts.append(alike[0] if len(alike) == 1 else part)
        else:
            parts.append(part)
    return "/".join(parts)


def _sections(path: Path, options: dict[str, str]) -> dict[str, Lines]:
    """The `++` lines go into `options`."""
    numbered = enumerate(map(str.strip, read_text(path).split("\n")), start=1)
    lines = [(f"{path}, line {n}", own) for n, own in numbered if own and own[0] != "#"]
    if not lines or lines[0][1].split()[0].lower() != "pcf":
        raise InputError(f"{path} is not a PEST control file: its first line must be 'pcf'.")
    sections, current = dict[str, Lines](), None
    for where, line in lines[1:]:
        if line.startswith("++"):
            pair, text = r"(\w+)\s*\(([^)]*)\)", line.partition("#")[0]
            if re.sub(pair, "", text).strip("+ \t"):
                raise InputError(f"{where}: write an option as ++name(value).")
            options |= {key.lower(): value.strip() for key, value in re.findall(pair, text)}
        elif line[0] == "*":
            name = " ".join(line.partition("#")[0].lower().strip("*").split())
            if name in sections:
                raise InputError(f"{where}: the section '* {name}' comes twice.")
            current = sections[name] = []
        elif current is None:
            raise InputError(f"{where} is in no section. Start one, as with '* control data'.")
        else:
            current.append((where, line))
    return sections


def _listed(lines: Lines, columns: dict[str, str]) -> list[ControlEntry]:
    entries = []
    for where, line in lines:
        if len(words := _words(line)) < len(columns):
            raise InputError(f"{where} must give {' '.join(columns).upper()}.")
        entries.append(ControlEntry(where, dict(zip(columns.values(), words, strict=False))))
    return entries


def _external(
    control: Control, where: str, line: str, columns: dict[str, str]
) -> list[ControlEntry]:
    name, *rest = _words(line.partition("#")[0].replace("=", " "))
    options = dict(zip(map(str.lower, rest[::2]), rest[1::2], strict=False))
    separator = options.get("sep", ",")
    if len(rest) % 2 or options.keys() - {"sep", "missing_value"} or len(separator) != 1:
        raise InputError(f"{where} must name a file, and perhaps its sep and missing_value.")
    path = existing_file(control.path.parent / in_any_case(control.path.parent, name))
    control.tables.append(path)
    lines, missing = read_text(path).split("\n"), options.get("missing_value", "").lower()
    try:
        rows = [
            *(map(_words, lines) if separator in "wW" else csv.reader(lines, delimiter=separator))
        ]
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    filled = [(n, [cell.strip() for cell in row]) for n, row in enumerate(rows, 1) if any(row)]
    headings = [columns.get(own.lower(), own.lower()) for _, row in filled[:1] for own in row]
    if lacking := [formal for formal, plain in columns.items() if plain not in headings]:
        raise InputError(f"{path} has no column {lacking[0]}. Check its first line and separator.")
    entries = []
    for number, row in filled[1:]:
        if len(row) != len(headings):
            raise InputError(
                f"{path}, line {number} has {len(row)} cells, but the header has {len(headings)}."
            )
        cells = ("" if cell.lower() == missing else cell for cell in row)
        entries.append(
            ControlEntry(f"{path}, line {number}", dict(zip(headings, cells, strict=True)))
        )
    return entries


def _counts(lines: Lines, options: dict[str, str]) -> dict[str, int]:
    """What the first version's control data promise."""
    rows = [line.split() for _, line in lines]
    try:
        options |= {"pestmode": rows[0][1], "noptmax": rows[6][0]}
        words = *rows[1][:2], *rows[2][:2]
        names = "parameters", "observations", "templates", "instructions"
        return dict(zip(names, map(int, words), strict=True))
    except (IndexError, ValueError):
        where = lines[0][0] if lines else "The file"
        raise InputError(f"{where}: '* control data' lacks a line or a count.") from None


def _parameters(lines: Lines) -> list[ControlEntry]:
    """The lines that tie one to another come last, and have two names."""
    count = next(
        (k for k, (_, own) in enumerate(lines) if len(own.partition("#")[0].split()) == 2),
        len(lines),
    )
    entries = _listed(lines[:count], _PARAMETER)
    named = {entry.text("name"): entry for entry in entries}
    for where, line in lines[count:]:
        child, *parent = line.partition("#")[0].lower().split()
        if len(parent) != 1 or child not in named or named[child].text("transform") != "tied":
            raise InputError(f"{where} must name a tied parameter, and the one that it follows.")
        named[child].cells["partied"] = parent[0]
    return entries


def read_control(path: Path) -> Control:
    control, counts = Control(existing_file(path)), dict[str, int]()
    targets = {
        "parameter data": (control.parameters, _PARAMETER),
        "observation data": (control.observations, _OBSERVATION),
        "model input": (control.templates, _FILES),
        "model output": (control.instructions, _FILES),
    }
    for title, lines in _sections(control.path, control.options).items():
        name, external = title.removesuffix(" external"), title.endswith(" external")
        if name == "control data":
            counts = _counts(lines, control.options)
        elif name == "control data keyword":
            for _, line in lines:
                key, *value = line.partition("#")[0].split()
                control.options[key.lower()] = " ".join(value).strip("\"'")
        elif name in targets and external:
            entries, columns = targets[name]
            entries += [own for line in lines for own in _external(control, *line, columns)]
        elif name == "parameter data":
            control.parameters += _parameters(lines)
        elif name in targets:
            targets[name][0].extend(_listed(lines, targets[name][1]))
        elif name == "model input/output":
            pairs, count = _listed(lines, _FILES), counts.get("templates", 0)
            control.templates += pairs[:count]
            control.instructions += pairs[count:]
        elif name == "model command line":
            control.commands += [line for _, line in lines]
        elif name == "prior information" and external:
            rows = (own for line in lines for own in _external(control, *line, {"pilbl": "name"}))
            control.equations += [own.text("name") for own in rows]
        elif name == "prior information":
            control.equations += [line.split()[0].lower() for _, line in lines if line[0] != "&"]
        elif name not in _WITHOUT_BEARING and lines:
            control.unread.append(title)
    for name in ("parameters", "observations", "templates", "instructions", "commands"):
        if not (found := len(vars(control)[name])):
            raise InputError(f"{path} has no {name}. Check its sections' headings.")
        if counts.get(name, found) != found:
            raise InputError(f"{path} has {found} {name}, but its control data say {counts[name]}.")
    return control
