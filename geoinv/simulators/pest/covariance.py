"""Read the variances from the covariance matrix that PEST takes for a group of observations.

The file holds either the bare matrix, in the order of the group's observations, or a "matrix file"
as appendix B of the PEST++ manual defines it. That begins with its numbers of rows and columns and
a code, which is -1 if only the diagonal follows. It ends with names, under a line with a `*`.
"""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from geoinv.core.exceptions import InputError
from geoinv.io.text import existing_file, read_text
from geoinv.simulators.pest.text import fortran_number


def read_variances(path: Path, names: Sequence[str]) -> np.ndarray:
    """Return the variances `(observation,)` of a group, given its names in lower case."""
    matrix_text, *name_lists = re.split(r"(?m)^[ \t]*\*.*", read_text(existing_file(path)))
    # A word that is no number gives None, which becomes NaN.
    words = matrix_text.replace(",", " ").split()
    numbers = np.array([fortran_number(word) for word in words], dtype=float)
    row_names = name_lists[0].lower().split() if name_lists else list(names)
    column_names = name_lists[-1].lower().split() if name_lists else row_names
    if missing := set(names) - (set(row_names) & set(column_names)):
        raise InputError(f"{path} has no row and column for {min(missing)}.")
    is_diagonal = bool(name_lists) and numbers[2:3].tolist() == [-1]
    entries = numbers[3:] if name_lists else numbers
    needed_count = len(row_names) * (1 if is_diagonal else len(column_names))
    if len(entries) != needed_count or not np.isfinite(entries).all():
        raise InputError(f"{path} must hold a matrix of {needed_count:,} numbers.")
    row_by_name = {name: row for row, name in enumerate(row_names)}
    column_by_name = {name: column for column, name in enumerate(column_names)}
    rows = [row_by_name[name] for name in names]
    columns = [column_by_name[name] for name in names]
    variances = entries[rows] if is_diagonal else entries.reshape(len(row_names), -1)[rows, columns]
    if (variances <= 0).any():
        name = names[int(variances.argmin())]
        raise InputError(f"{path}: the variance of {name} must be positive.")
    return variances
