"""Reading grids in the text formats of the geostatistics programs GSLIB, SGeMS and geone.

A GSLIB or SGeMS file has a title line, the number of variables, a line with each one's name, and
then a row of values for each cell, with x varying fastest. Programs differ in where they put the
grid's size. A geone file instead starts with comments such as `# NX 100`, and a line of names.
"""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.io.text import parse_number

_NO_DATA_MARKERS = (-9966699, -997799, -9999999)
# A grid, and its `(z, y, x)` arrays by name.
_GridValues = tuple[Grid, dict[str, np.ndarray]]


def blank_no_data(values: np.ndarray) -> np.ndarray:
    """Return the values with NaN for the usual no-data markers and for MODFLOW's ±1e30.

    Any magnitude from about 1e21 counts as a marker.
    """
    is_marker = np.isin(values, _NO_DATA_MARKERS) | (np.abs(values) >= 0.999e21)
    return np.where(is_marker, np.nan, values)


def _leading_numbers(line: str) -> list[float]:
    """Return the numbers that start a line, up to the first word that is not one."""
    numbers = []
    for word in re.split(r"[\s;]+", line.strip()):
        number = parse_number(word.replace(",", "."))
        if number is None:
            break
        numbers.append(number)
    return numbers


def _grid_from_header(path: Path, numbers: Sequence[float]) -> Grid:
    """Build a grid from `nx ny nz`, then perhaps `dx dy dz`, then perhaps the corner `x0 y0 z0`."""
    if not all(float(size).is_integer() for size in numbers[:3]):
        raise InputError(f"{path}: the header's sizes {numbers[:3]} are not whole numbers.")
    nx, ny, nz = (int(size) for size in numbers[:3])
    complete_triples = min(len(numbers), 9) // 3
    try:
        return Grid(nx, ny, nz, *numbers[3 : complete_triples * 3])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parse_word_by_word(path: Path, body: str, first_line: int) -> np.ndarray:
    """Return all the numbers in a text. This is slow, but tolerant, and names a faulty line."""
    values = []
    for line, text in enumerate(body.split("\n"), start=first_line):
        for word in text.partition("#")[0].split():
            value = np.nan if word.lower() == "nan" else parse_number(word.strip('"'))
            if value is None:
                raise InputError(f"{path}, line {line}: {word!r} is not a number.") from None
            values.append(value)
    return np.array(values)


def parse_cell_values(
    path: Path, body: str, first_line: int, cells: int, variables: int
) -> np.ndarray:
    """Return the numbers below a file's header as `(cell, variable)`, with NaN for no-data.

    `first_line` is the number of the body's first line in the file, for error messages.
    """
    first_row = body.lstrip().partition("\n")[0].strip()
    # Commas separate values if the row has too few without them. Otherwise they are decimal marks.
    commas_separate = len(re.split(r"[\s;]+", first_row)) < variables
    body = body.replace(",", " " if commas_separate else ".").replace(";", " ")
    try:
        values = np.loadtxt(io.StringIO(body), ndmin=1).ravel() if body.strip() else np.empty(0)
    except ValueError:
        values = _parse_word_by_word(path, body, first_line)
    if len(values) != cells * variables:
        raise InputError(
            f"{path} holds {len(values):,} values, but {cells:,} cells of {variables} variable(s) "
            f"need {cells * variables:,}. It may be cut short, or be a point set, not a grid."
        )
    return blank_no_data(values).reshape(cells, variables)


def _split_variables(path: Path, names: list[str], values: np.ndarray) -> dict[str, np.ndarray]:
    """Return `(z, y, x, variable)` values as a `(z, y, x)` array for each name."""
    if len(set(names)) < len(names):
        raise InputError(f"{path} has two variables of the same name. Rename one.")
    return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))


def _read_geone(path: Path, text: str) -> _GridValues:
    """Read geone's text format, whose comments give the grid and the order of its cells."""
    header = re.match(r"(?:[ \t]*(?:#.*)?\n)*", text)
    assert header is not None
    settings = dict(re.findall(r"^\s*#\s*([A-Z]+)[ \t]+(\S+)", header[0].upper(), re.MULTILINE))
    # The cell counts NX to NZ, the cell sizes SX to SZ, and the origin OX to OZ.
    entries = [
        _leading_numbers(settings.get(prefix + axis, default))
        for prefix, default in (("N", "1"), ("S", "1"), ("O", "0"))
        for axis in "XYZ"
    ]
    # SORTING lists the axes from the fastest to the slowest, with a minus for one that descends.
    sorting = re.findall(r"([+-])([XYZ])", settings.get("SORTING", "+X+Y+Z"))
    listed_axes = {axis for _, axis in sorting}
    sorting += [("+", axis) for axis in "XYZ" if axis not in listed_axes]
    if not all(entries) or len(sorting) != 3:
        raise InputError(f"{path}: a size, origin or SORTING in the header cannot be read.")
    grid = _grid_from_header(path, [numbers[0] for numbers in entries])
    names_line, _, body = text[header.end() :].partition("\n")
    names = names_line.split()
    first_line = header[0].count("\n") + 2
    values = parse_cell_values(path, body, first_line, grid.size, len(names))
    file_axes = [axis for _, axis in reversed(sorting)]
    values = values.reshape(*(getattr(grid, f"n{axis.lower()}") for axis in file_axes), -1)
    values = np.flip(values, tuple(file_axes.index(axis) for sign, axis in sorting if sign == "-"))
    values = values.transpose(*map(file_axes.index, "ZYX"), 3)
    return grid, _split_variables(path, names, values)


def _grid_numbers(
    path: Path, title: str, after_count: list[float], shape: Sequence[int] | None
) -> list[float]:
    """Return `nx ny nz`, with any cell sizes and corner, from wherever the header states them.

    `after_count` holds the numbers that follow the number of variables on its line.
    """
    if len(after_count) >= 9:
        # Here GSLIB gives the first cell's centre, and then the cell sizes.
        centre, cell_size = np.array(after_count[3:6]), np.array(after_count[6:9])
        return [*after_count[:3], *cell_size.tolist(), *(centre - cell_size / 2).tolist()]
    if len(after_count) >= 3:
        return after_count[:3]
    if len(_leading_numbers(title)) >= 3:
        return _leading_numbers(title)
    # SGeMS writes a title such as "grid (100x100x1)".
    if match := re.search(r"\((\d+)\s*x\s*(\d+)\s*x\s*(\d+)\)", title, re.IGNORECASE):
        return [int(size) for size in match.groups()]
    if shape is not None:
        return list(reversed(shape))
    raise InputError(
        f"{path} does not state its size. Put 'nx ny nz' on its first line. If it is a point "
        "set, it is not a grid."
    )


def read_text_grid(path: Path, text: str, shape: Sequence[int] | None) -> _GridValues:
    """Return the grid of a GSLIB, SGeMS or geone file, and its `(z, y, x)` arrays by name.

    `shape` is `(nz, ny, nx)`, for a file that does not state its size.
    """
    if re.search(r"^\s*#\s*NX\s", text[:5000], re.MULTILINE | re.IGNORECASE):
        return _read_geone(path, text)
    position = 0
    lines_read = 0

    def next_line() -> str:
        """Return the next line that is not blank, without splitting the whole text."""
        nonlocal position, lines_read
        while position < len(text):
            end = text.find("\n", position)
            if end < 0:
                end = len(text)
            content = text[position:end].strip()
            position = end + 1
            lines_read += 1
            if content:
                return content
        raise InputError(f"{path} ends inside its header. It is not a GSLIB or SGeMS grid.")

    title = next_line()
    if lines_read > 1 and title.isdecimal():
        # The title is blank, so the first line with text is already the number of variables.
        count_line = title
        title = ""
    else:
        count_line = next_line()
    numbers = _leading_numbers(count_line)
    if not numbers or not numbers[0].is_integer() or not 1 <= numbers[0] <= 1000:
        raise InputError(
            f"{path}, line {lines_read}: expected the number of variables, found "
            f"{count_line[:40]!r}. "
            "Grids may be GSLIB, SGeMS, geone text, ESRI ASCII, PNG, TIFF, NumPy or NetCDF."
        )
    names = [next_line() for _ in range(int(numbers[0]))]
    grid = _grid_from_header(path, _grid_numbers(path, title, numbers[1:], shape))
    values = parse_cell_values(path, text[position:], lines_read + 1, grid.size, len(names))
    return grid, _split_variables(path, names, values.reshape(*grid.shape, -1))
