"""Grids as GSLIB and VTK files, for other programs."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np

from geoinv.core.errors import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.io.atomic import replacing

_NO_DATA = -9966699


def _three(values: tuple[float, ...]) -> str:
    return " ".join(f"{value:.15g}" for value in reversed(values))


def _write_gslib(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    title = " ".join(map(_three, (grid.shape, grid.spacing, grid.origin)))
    header = "\n".join([title, str(len(arrays)), *(" ".join(name.split()) for name in arrays)])
    rows = np.column_stack([np.nan_to_num(a.ravel(), nan=_NO_DATA) for a in arrays.values()])
    np.savetxt(path, rows, "%.17g", header=header, comments="", encoding="utf-8")


def _write_vtk(path: Path, grid: Grid, arrays: dict[str, np.ndarray]) -> None:
    """The binary form, because VTK's text form cannot hold NaN."""
    header = (
        "# vtk DataFile Version 3.0\ngeoinv\nBINARY\nDATASET STRUCTURED_POINTS\n"
        f"DIMENSIONS {_three(tuple(n + 1 for n in grid.shape))}\nORIGIN {_three(grid.origin)}\n"
        f"SPACING {_three(grid.spacing)}\nCELL_DATA {grid.size}\nFIELD FieldData {len(arrays)}\n"
    )
    with path.open("wb") as file:
        file.write(header.encode())
        for name, values in arrays.items():
            file.write(f"{quote(name)} 1 {grid.size} double\n".encode())
            file.write(values.astype(">f8").tobytes() + b"\n")


def write_grid(path: str | Path, grid: Grid, variables: Mapping[str, Any]) -> None:
    """Arrays `(z, y, x)` by name, as GSLIB (`.gslib`) or legacy VTK (`.vtk`)."""
    path, writers = Path(path).expanduser(), {".gslib": _write_gslib, ".vtk": _write_vtk}
    write = writers[one_of("The file's suffix", path.suffix.lower(), writers)]
    if not variables:
        raise InputError("There are no variables to write.")
    arrays = {str(name): grid.array(str(name), values) for name, values in variables.items()}
    with replacing(path) as scratch:
        write(scratch, grid, arrays)
