"""Write one ensemble member's values into an external program's input files.

An input file is either a plain array, or is made from a PEST template. A template is the file's
text with named "spaces", such as `~ k_12   ~`, into which values are written. A space's name is
that of a parameter, or that of an array followed by a cell's number from 1.
"""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.simulators.pest.template import Template, format_numbers, narrowest_spaces
from geoinv.simulators.running.model_folder import path_to_write
from geoinv.simulators.running.simulator import Values

# The values from a table of parameters count as one more array, under a name that no other has.
_TABLE_ARRAY = "the table"


class _FormatGroup(NamedTuple):
    """Values of one array, or single parameters, that are formatted together in the same width.

    Attributes:
        keys: the values' flat indices in their array, or the parameters' names.
        spaces: by input file, `(2, space)`: which of the `keys` each space holds, and the position
            in the file just after the space.
    """

    keys: Any
    spaces: dict[str, Any]


def _value_sources(
    space_names: Collection[str],
    cell_count: int,
    array_names: Collection[str],
    parameter_names: Collection[str],
    table_names: Collection[str],
) -> dict[str, tuple[str, int]]:
    """Return where each space's value comes from: an array and an index, or a parameter and 0."""
    sources = {name.lower(): (name, 0) for name in parameter_names}
    sources |= {name.lower(): (_TABLE_ARRAY, row) for row, name in enumerate(table_names)}
    for name in set(space_names) - sources.keys():
        match = re.fullmatch(rf"({'|'.join(array_names)})_?(\d+)", name)
        if not match or not 1 <= int(match[2]) <= cell_count:
            examples = [*parameter_names, *table_names][:12]
            alternatives = "".join(f", or {example}" for example in examples)
            raise InputError(
                f"The templates' parameter {name!r} is unknown. Use one of "
                f"{', '.join(array_names)} with a cell's number from 1 to {cell_count}"
                f"{alternatives}."
            )
        sources[name] = match[1], int(match[2]) - 1
    return sources


class InputFiles:
    """The input files that are written anew for each member.

    Args:
        templates: by the input file's name, the path of its template.
        arrays: by the input file's name, the name of the array that it holds.
        array_names: the arrays `(z, y, x)` that a member has, such as `field` and `k`.
        parameter_names: the single numbers that a member has.
        table_names: the parameters of a table, whose values come as one array.
        top_down: cells run from the top layer and the largest y, as in MODFLOW.

    Attributes:
        names: the names in the templates' spaces, in lower case.
    """

    def __init__(
        self,
        templates: Mapping[str, Path],
        arrays: Mapping[str, str],
        grid: Grid,
        array_names: Collection[str],
        parameter_names: Collection[str],
        table_names: Collection[str] = (),
        *,
        top_down: bool,
    ) -> None:
        self._templates = {file: Template(path) for file, path in templates.items()}
        self._array_by_file = {
            file: one_of(f"The array in {file}", name, array_names) for file, name in arrays.items()
        }
        self._top_down = top_down
        widths = narrowest_spaces(list(self._templates.values()))
        sources = _value_sources(widths, grid.size, array_names, parameter_names, table_names)
        self.names = set(widths)
        self._groups = self._format_groups(widths, sources, array_names)

    def _format_groups(
        self,
        widths: Mapping[str, int],
        sources: Mapping[str, tuple[str, int]],
        array_names: Collection[str],
    ) -> dict[tuple[str | None, int], _FormatGroup]:
        """Group the templates' spaces by array (None for single parameters) and by width."""
        groups: dict[tuple[str | None, int], _FormatGroup] = {}
        group_and_row = {}
        for name, width in widths.items():
            source, index = sources[name]
            array_name = source if source in (*array_names, _TABLE_ARRAY) else None
            group = groups.setdefault((array_name, width), _FormatGroup([], {}))
            group_and_row[name] = group, len(group.keys)
            group.keys.append(index if array_name else source)
        for file, template in self._templates.items():
            for (name, _), end in zip(template.spaces, template.ends.tolist(), strict=True):
                group, row = group_and_row[name]
                group.spaces.setdefault(file, []).append((row, end))
        # The lists become arrays, so that `write` fills all of a group's spaces at once.
        return {
            (array_name, width): _FormatGroup(
                keys=np.array(group.keys) if array_name else group.keys,
                spaces={file: np.array(pairs).T for file, pairs in group.spaces.items()},
            )
            for (array_name, width), group in groups.items()
        }

    def write(self, folder: Path, values: Values, table_values: np.ndarray) -> None:
        """Write every file into a run's folder. Masked cells, which are NaN, are written as 0.

        Args:
            values: the member's arrays and single parameters, by name.
            table_values: the values of `table_names`, in their order.
        """
        arrays = {_TABLE_ARRAY: table_values}
        in_templates = {name for name, _ in self._groups if name} - {_TABLE_ARRAY}
        for name in {"field", *self._array_by_file.values(), *in_templates}:
            array = np.where(np.isnan(values[name]), 0, values[name])
            arrays[name] = array[::-1, ::-1] if self._top_down else array
        # A field of whole numbers, such as facies codes, is written as integers.
        integer_arrays = {"field"} if (arrays["field"] % 1 == 0).all() else set()

        contents = {
            file: np.frombuffer(template.blank, np.uint8).copy()
            for file, template in self._templates.items()
        }
        for (array_name, width), (keys, spaces) in self._groups.items():
            numbers = arrays[array_name].flat[keys] if array_name else [values[key] for key in keys]
            characters = format_numbers(
                np.array(numbers, float), width, whole=array_name in integer_arrays
            )
            length = characters.shape[1]
            for file, (rows, ends) in spaces.items():
                # Window `i` is the `length` bytes from position `i`. Numbers are right-aligned.
                windows = sliding_window_view(contents[file], length, writeable=True)
                windows[ends - length] = characters[rows]
        for file, content in contents.items():
            path_to_write(folder, file).write_bytes(content.data)

        for file, name in self._array_by_file.items():
            path = path_to_write(folder, file)
            array = arrays[name]
            if path.suffix == ".npy":
                np.save(path, array)
            else:
                number_format = "%d" if name in integer_arrays else "%.10e"
                np.savetxt(path, array.reshape(-1, array.shape[-1]), number_format)
