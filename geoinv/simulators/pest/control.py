"""Read PEST control files of both versions, as chapters 4 and 5 of the PEST++ manual define them.

A control file (`.pst`) lists a calibration's parameters, observations, template and instruction
files and commands, in sections with headings such as `* parameter data`. Version 1 holds every
table in the file itself. Version 2 gives its settings by keyword, and may name CSV files in
"external" sections instead. `read_control` reads either into one `Control`.
"""

import csv
import math
import re
from dataclasses import dataclass, field
from pathlib import Path

from geoinv.core.exceptions import InputError
from geoinv.io.text import existing_file, read_text
from geoinv.simulators.pest.text import fortran_number

# The columns of each kind of table, in order: PEST's name, and the plain name that is used here.
_PARAMETER_COLUMNS = {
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
_OBSERVATION_COLUMNS = {
    "obsnme": "name",
    "obsval": "value",
    "weight": "weight",
    "obgnme": "group",
}
_FILE_COLUMNS = {"pest_file": "pest_file", "model_file": "model_file"}
_PRIOR_INFORMATION_COLUMNS = {"pilbl": "name"}
_GROUP_COLUMNS = {"obgnme": "group"}
# A word in double quotes, in single quotes, or bare.
_WORD = re.compile(r""""([^"]*)"|'([^']*)'|(\S+)""")
# An option of PEST++, written as name(value).
_OPTION = re.compile(r"(\w+)\s*\(([^)]*)\)")
# These sections say how PEST takes derivatives and steps.
_IGNORED_SECTIONS = ("parameter groups", "singular value decomposition")

Lines = list[tuple[str, str]]
"""Lines of a file, each as its location for messages ("FILE, line 3") and its text."""


@dataclass(frozen=True)
class ControlEntry:
    """One row of a table in a control file, such as a parameter or an observation.

    Attributes:
        where: its file and line, for messages.
        cells: its text as written, by the plain name of each column.
    """

    where: str
    cells: dict[str, str]

    def text(self, column: str) -> str:
        """Return a column's text in lower case, or "" if the row has no such column."""
        return self.cells.get(column, "").lower()

    def number(self, column: str, *, needed: bool = True) -> float:
        """Return a column's finite number, or NaN if it is missing and not `needed`."""
        if not needed and self.text(column) in ("", "nan"):
            return math.nan
        value = fortran_number(self.text(column))
        if value is None or not math.isfinite(value):
            raise InputError(f"{self.where}: the {column} {self.text(column)!r} is not a number.")
        return value


@dataclass
class Control:
    """The contents of a PEST control file.

    Attributes:
        templates, instructions: pairs of a `pest_file` and the `model_file` that it writes or
            reads.
        commands: the command lines that run the model.
        options: the `++` options or the keywords, and `pestmode` and `noptmax`, by their names in
            lower case.
        covariances: by observation group, the name of the file with its errors' covariance matrix.
        equations: the labels of the prior information equations.
        unread: the titles of the sections that were not understood.
        tables: the external files that the control file names.
    """

    path: Path
    parameters: list[ControlEntry] = field(default_factory=list)
    observations: list[ControlEntry] = field(default_factory=list)
    templates: list[ControlEntry] = field(default_factory=list)
    instructions: list[ControlEntry] = field(default_factory=list)
    commands: list[str] = field(default_factory=list)
    options: dict[str, str] = field(default_factory=dict)
    covariances: dict[str, str] = field(default_factory=dict)
    equations: list[str] = field(default_factory=list)
    unread: list[str] = field(default_factory=list)
    tables: list[Path] = field(default_factory=list)

    def file(self, name: str) -> Path:
        """Return the path of a file that the control file names, in any letter case."""
        return self.path.parent / in_any_case(self.path.parent, name)


def _words(line: str) -> list[str]:
    return ["".join(groups) for groups in _WORD.findall(line)]


def _without_comment(line: str) -> str:
    return line.partition("#")[0]


def _words_before_comment(line: str) -> list[str]:
    """Return the words of a table's line, in which a name may hold a `#` but not begin with one."""
    return _words(re.split(r"\s#", line)[0])


def _add_option(options: dict[str, str], name: str, value: str, where: str) -> None:
    """Record an option without its quotes, and refuse one that already has another value."""
    value = re.sub("[\"']", "", value).strip()
    if options.setdefault(name.lower(), value) != value:
        raise InputError(f"{where}: {name} is given twice, with different values. Remove one.")


def in_any_case(folder: Path, name: str) -> str:
    """Return a relative file name with the letter case that it has on disk, and forward slashes.

    A control file from Windows may spell a name in any case. A component of the name stays as
    written if it matches no entry of its folder, or several.
    """
    components: list[str] = []
    for component in name.replace("\\", "/").split("/"):
        parent = folder.joinpath(*components)
        if parent.is_dir() and not (parent / component).exists():
            matches = [
                child.name for child in parent.iterdir() if child.name.lower() == component.lower()
            ]
            components.append(matches[0] if len(matches) == 1 else component)
        else:
            components.append(component)
    return "/".join(components)


def _read_sections(path: Path, options: dict[str, str]) -> dict[str, Lines]:
    """Return the lines of each section by its title, and add the `++` lines to `options`."""
    stripped_lines = map(str.strip, read_text(path).split("\n"))
    lines = [
        (f"{path}, line {number}", line)
        for number, line in enumerate(stripped_lines, start=1)
        if line and line[0] != "#"
    ]
    if not lines or lines[0][1].split()[0].lower() != "pcf":
        raise InputError(f"{path} is not a PEST control file: its first line must be 'pcf'.")
    sections: dict[str, Lines] = {}
    section: Lines | None = None
    for where, line in lines[1:]:
        if line.startswith("++"):
            text = _without_comment(line)
            if _OPTION.sub("", text).strip("+ \t"):
                raise InputError(f"{where}: write an option as ++name(value).")
            for name, value in _OPTION.findall(text):
                _add_option(options, name, value, where)
        elif line[0] == "*":
            title = " ".join(_without_comment(line).lower().strip("*").split())
            if title in sections:
                raise InputError(f"{where}: the section '* {title}' comes twice.")
            section = sections[title] = []
        elif section is None:
            raise InputError(f"{where} is in no section. Start one, as with '* control data'.")
        else:
            section.append((where, line))
    return sections


def _inline_entries(lines: Lines, columns: dict[str, str]) -> list[ControlEntry]:
    """Return the rows of a table that stands in the control file. Further words are ignored."""
    entries = []
    for where, line in lines:
        words = _words(line)
        if len(words) < len(columns):
            raise InputError(f"{where} must give {' '.join(columns).upper()}.")
        entries.append(ControlEntry(where, dict(zip(columns.values(), words, strict=False))))
    return entries


def _external_entries(
    control: Control, lines: Lines, columns: dict[str, str]
) -> list[ControlEntry]:
    """Return the rows of the files that an external section names, and note those in `control`."""
    entries = []
    for where, line in lines:
        name, *option_words = _words(_without_comment(line).replace("=", " "))
        options = dict(zip(map(str.lower, option_words[::2]), option_words[1::2], strict=False))
        if "missing_values" in options:  # The manual's spelling.
            options["missing_value"] = options.pop("missing_values")
        separator = options.get("sep", ",")
        unknown_options = options.keys() - {"sep", "missing_value"}
        if len(option_words) % 2 or unknown_options or len(separator) != 1:
            raise InputError(f"{where} must name a file, and perhaps its sep and missing_value.")
        path = existing_file(control.file(name))
        control.tables.append(path)
        entries += _read_table(path, separator, options.get("missing_value", "").lower(), columns)
    return entries


def _plain_headings(path: Path, header: list[str], columns: dict[str, str]) -> list[str]:
    """Return a table's headings in lower case, with the plain name for each of the `columns`.

    If a column is there under both names, PEST's counts, as in PEST++. The other's becomes "".
    """
    headings = [heading.lower() for heading in header]
    for heading in filter(None, headings):
        if headings.count(heading) > 1:
            raise InputError(f"{path} has two columns called {heading}. Remove one.")
    for pest_name, plain_name in columns.items():
        if pest_name in headings:
            renamed = {plain_name: ""} | {pest_name: plain_name}
            headings = [renamed.get(heading, heading) for heading in headings]
        elif plain_name not in headings:
            raise InputError(
                f"{path} has no column {pest_name}. Check its first line and separator."
            )
    return headings


def _read_table(
    path: Path, separator: str, missing_value: str, columns: dict[str, str]
) -> list[ControlEntry]:
    """Return the rows of an external table, whose header must have all the `columns`.

    The separator `w` stands for white space. Cells that hold `missing_value` become empty.
    A line that begins with `#` is a comment, unless that is the heading of the first column.
    """
    lines = [line.strip(" ") for line in read_text(path).split("\n")]
    for index, line in enumerate(lines):
        if line.lstrip().startswith("#") and (index or not line.startswith(f"#{separator}")):
            lines[index] = ""
    try:
        if separator in "wW":
            rows = [_words(line) for line in lines]
        else:
            rows = list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}. Check for an unclosed quote.") from None
    stripped_rows = ([cell.strip() for cell in row] for row in rows)
    numbered_rows = [(number, row) for number, row in enumerate(stripped_rows, 1) if any(row)]
    headings = _plain_headings(path, numbered_rows[0][1] if numbered_rows else [], columns)
    entries = []
    for number, row in numbered_rows[1:]:
        where = f"{path}, line {number}"
        if len(row) != len(headings):
            raise InputError(f"{where} has {len(row)} cells, but the header has {len(headings)}.")
        cells = ("" if cell.lower() == missing_value else cell for cell in row)
        entries.append(ControlEntry(where, dict(zip(headings, cells, strict=True))))
    return entries


def _read_control_data(lines: Lines, options: dict[str, str]) -> dict[str, int]:
    """Return how many rows of each kind the `* control data` of version 1 declare.

    PESTMODE and NOPTMAX are added to `options`.
    """
    rows = [line.split() for _, line in lines]
    try:
        options |= {"pestmode": rows[0][1], "noptmax": rows[6][0]}
        counts = *rows[1][:2], *rows[2][:2]  # NPAR and NOBS, then NTPLFLE and NINSFLE.
        kinds = "parameters", "observations", "templates", "instructions"
        return dict(zip(kinds, map(int, counts), strict=True))
    except (IndexError, ValueError):
        where = lines[0][0] if lines else "The file"
        raise InputError(f"{where}: '* control data' lacks a line or a count.") from None


def _inline_parameters(lines: Lines) -> list[ControlEntry]:
    """Return the rows of `* parameter data`, with a tied parameter's parent under `partied`.

    The lines that tie one parameter to another come last in the section, and have two names.
    """
    first_tie = len(lines)
    for index, (_, line) in enumerate(lines):
        if len(_words_before_comment(line)) == 2:
            first_tie = index
            break
    entries = _inline_entries(lines[:first_tie], _PARAMETER_COLUMNS)
    by_name = {entry.text("name"): entry for entry in entries}
    for where, line in lines[first_tie:]:
        child, *parents = _words_before_comment(line.lower())
        if len(parents) != 1 or child not in by_name or by_name[child].text("transform") != "tied":
            raise InputError(f"{where} must name a tied parameter, and the one that it follows.")
        by_name[child].cells["partied"] = parents[0]
    return entries


def _group_covariances(control: Control, lines: Lines, *, is_external: bool) -> dict[str, str]:
    """Return the covariance file of each group in `* observation groups` that names one."""
    if is_external:
        groups = _external_entries(control, lines, _GROUP_COLUMNS)
        return {
            group.text("group"): group.cells["covfle"]
            for group in groups
            if group.text("covfle") not in ("", "nan")
        }
    files = {}
    for _, line in lines:
        name, *further_words = _words_before_comment(line)
        # A number after the name is the group's target for the objective function.
        if further_words and fortran_number(further_words[-1]) is None:
            files[name.lower()] = further_words[-1]
    return files


def read_control(path: Path) -> Control:
    """Read a control file, and check that it has all the rows that it needs and declares."""
    control = Control(existing_file(path))
    declared_counts: dict[str, int] = {}
    # For each section that is a table, the list that receives its rows, and its columns.
    table_sections = {
        "parameter data": (control.parameters, _PARAMETER_COLUMNS),
        "observation data": (control.observations, _OBSERVATION_COLUMNS),
        "model input": (control.templates, _FILE_COLUMNS),
        "model output": (control.instructions, _FILE_COLUMNS),
    }
    for title, lines in _read_sections(control.path, control.options).items():
        section = title.removesuffix(" external")
        is_external = title.endswith(" external")
        if section == "control data":
            declared_counts = _read_control_data(lines, control.options)
        elif section == "control data keyword":
            for where, line in lines:
                key, *value_words = _without_comment(line).split()
                _add_option(control.options, key, " ".join(value_words), where)
        elif section == "observation groups":
            control.covariances |= _group_covariances(control, lines, is_external=is_external)
        elif section in table_sections:
            entries, columns = table_sections[section]
            if is_external:
                entries.extend(_external_entries(control, lines, columns))
            elif section == "parameter data":
                entries.extend(_inline_parameters(lines))
            else:
                entries.extend(_inline_entries(lines, columns))
        elif section == "model input/output":
            # Version 1 lists the templates and then the instruction files in this one section.
            file_pairs = _inline_entries(lines, _FILE_COLUMNS)
            template_count = declared_counts.get("templates", 0)
            control.templates += file_pairs[:template_count]
            control.instructions += file_pairs[template_count:]
        elif section == "model command line":
            control.commands += [line for _, line in lines]
        elif section == "prior information" and is_external:
            equations = _external_entries(control, lines, _PRIOR_INFORMATION_COLUMNS)
            control.equations += [equation.text("name") for equation in equations]
        elif section == "prior information":
            # A line that begins with & continues the equation before it.
            control.equations += [line.split()[0].lower() for _, line in lines if line[0] != "&"]
        elif section not in _IGNORED_SECTIONS and lines:
            control.unread.append(title)
    for kind in ("parameters", "observations", "templates", "instructions", "commands"):
        count = len(getattr(control, kind))
        if not count:
            raise InputError(f"{path} has no {kind}. Check its sections' headings.")
        if declared_counts.get(kind, count) != count:
            raise InputError(
                f"{path} has {count} {kind}, but its control data say {declared_counts[kind]}."
            )
    return control
