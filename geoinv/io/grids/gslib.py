"""Grids in GSLIB, SGeMS and geone text: a header, then one row of values for each cell."""

import io
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.core.grid import Grid
from geoinv.io.text import parse_number

_NO_DATA = (-9966699, -997799, -9999999)
_GridValues = tuple[Grid, dict[str, np.ndarray]]


def blank_no_data(values: np.ndarray) -> np.ndarray:
    """The usual no-data markers, and MODFLOW's ±1e30, as NaN."""
    return np.where(np.isin(values, _NO_DATA) | (np.abs(values) >= 0.999e21), np.nan, values)


def _leading_numbers(line: str) -> list[float]:
    numbers = []
    for word in re.split(r"[\s;]+", line.strip()):
        number = parse_number(word.replace(",", "."))
        if number is None:
            break
        numbers.append(number)
    return numbers


def _grid(path: Path, numbers: Sequence[float]) -> Grid:
    """From sizes, then perhaps cell sizes, then perhaps the corner."""
    if not all(float(size).is_integer() for size in numbers[:3]):
        raise InputError(f"{path}: the header's sizes {numbers[:3]} are not whole numbers.")
    nx, ny, nz = (int(size) for size in numbers[:3])
    try:
        return Grid(nx, ny, nz, *numbers[3 : min(len(numbers), 9) // 3 * 3])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def text_values(path: Path, body: str, first_line: int, cells: int, variables: int) -> np.ndarray:
    """`(cell, variable)`. With several variables, a comma between digits may separate them."""
    words_in_row = len(re.split(r"[\s;]+", body.lstrip().partition("\n")[0].strip()))
    body = body.replace(",", " " if words_in_row < variables else ".").replace(";", " ")
    try:
        values = np.loadtxt(io.StringIO(body), ndmin=1).ravel() if body.strip() else np.empty(0)
    except ValueError:
        slowly = []
        for line, text in enumerate(body.split("\n"), start=first_line):
            for word in text.partition("#")[0].split():
                slowly.append(np.nan if word.lower() == "nan" else parse_number(word.strip('"')))
                if slowly[-1] is None:
                    raise InputError(f"{path}, line {line}: {word!r} is not a number.") from None
        values = np.array(slowly)
    if len(values) != cells * variables:
        raise InputError(
            f"{path} holds {len(values):,} values, but {cells:,} cells of {variables} variable(s) "
            f"need {cells * variables:,}. It may be cut short, or be a point set, not a grid."
        )
    return blank_no_data(values).reshape(cells, variables)


def _named(path: Path, names: list[str], blocks: np.ndarray) -> dict[str, np.ndarray]:
    if len(set(names)) < len(names):
        raise InputError(f"{path} has two variables of the same name. Rename one.")
    return dict(zip(names, np.moveaxis(blocks, -1, 0), strict=True))


def _read_geone(path: Path, text: str) -> _GridValues:
    header = re.match(r"(?:[ \t]*(?:#.*)?\n)*", text)
    assert header is not None
    keys = dict(re.findall(r"^\s*#\s*([A-Z]+)[ \t]+(\S+)", header[0].upper(), re.MULTILINE))
    numbers = [
        _leading_numbers(keys.get(prefix + axis, default))
        for prefix, default in (("N", "1"), ("S", "1"), ("O", "0"))
        for axis in "XYZ"
    ]
    sorting = re.findall(r"([+-])([XYZ])", keys.get("SORTING", "+X+Y+Z"))
    sorting += [("+", axis) for axis in "XYZ" if axis not in {name for _, name in sorting}]
    if not all(numbers) or len(sorting) != 3:
        raise InputError(f"{path}: a size, origin or SORTING in the header cannot be read.")
    grid = _grid(path, [number[0] for number in numbers])
    names, _, body = text[header.end() :].partition("\n")
    values = text_values(path, body, header[0].count("\n") + 2, grid.size, len(names.split()))
    slowest_first = [axis for _, axis in reversed(sorting)]
    blocks = values.reshape(*(getattr(grid, f"n{a.lower()}") for a in slowest_first), -1)
    blocks = np.flip(
        blocks, tuple(slowest_first.index(axis) for sign, axis in sorting if sign == "-")
    )
    return grid, _named(path, names.split(), blocks.transpose(*map(slowest_first.index, "ZYX"), 3))


def read_text_grid(path: Path, text: str, shape: Sequence[int] | None) -> _GridValues:
    """`shape` is `(nz, ny, nx)`, for a file that does not state its own."""
    if re.search(r"^\s*#\s*NX\s", text[:5000], re.MULTILINE | re.IGNORECASE):
        return _read_geone(path, text)
    at = line = 0

    def next_line() -> str:
        nonlocal at, line
        while at < len(text):
            end = text.find("\n", at) % (len(text) + 1)
            content, at, line = text[at:end].strip(), end + 1, line + 1
            if content:
                return content
        raise InputError(f"{path} ends inside its header. It is not a GSLIB or SGeMS grid.")

    first = next_line()
    # The title may be blank, and then the first line with text is already the count.
    title, second = ("", first) if line > 1 and first.isdecimal() else (first, next_line())
    counts = _leading_numbers(second)
    if not counts or not counts[0].is_integer() or not 1 <= counts[0] <= 1000:
        raise InputError(
            f"{path}, line {line}: expected the number of variables, found {second[:40]!r}. "
            "Grids may be GSLIB, SGeMS, geone text, ESRI ASCII, PNG, TIFF, NumPy or NetCDF."
        )
    names = [next_line() for _ in range(int(counts[0]))]
    if len(counts) >= 10:
        centre, step = np.array(counts[4:7]), np.array(counts[7:10])
        sizes = [*counts[1:4], *step.tolist(), *(centre - step / 2).tolist()]
    elif len(counts) >= 4:
        sizes = counts[1:4]
    elif len(_leading_numbers(title)) >= 3:
        sizes = _leading_numbers(title)
    elif match := re.search(r"\((\d+)\s*x\s*(\d+)\s*x\s*(\d+)\)", title, re.IGNORECASE):
        sizes = [int(size) for size in match.groups()]
    elif shape is not None:
        sizes = list(reversed(shape))
    else:
        raise InputError(
            f"{path} does not state its size. Put 'nx ny nz' on its first line. If it is a point "
            "set, it is not a grid."
        )
    grid = _grid(path, sizes)
    values = text_values(path, text[at:], line + 1, grid.size, len(names))
    return grid, _named(path, names, values.reshape(*grid.shape, -1))
