"""A member's values in a program's input files: templates and plain arrays."""

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from geoinv.core.exceptions import InputError, one_of
from geoinv.core.grid import Grid
from geoinv.simulators.pest.template import Template, narrowest_spaces, written
from geoinv.simulators.running.model_folder import make_room
from geoinv.simulators.running.simulator import Values

_LISTED = "the table"


class _Group(NamedTuple):
    """Values of one array, or parameters, that are written in the same width.

    Attributes:
        places: their cells, or the parameters' names.
        spaces: by file, which of them each space holds and where it ends, `(2, space)`.
    """

    places: Any
    spaces: dict[str, Any]


class InputFiles:
    """
    Args:
        templates, arrays: by the input file's name, its template, or the array that it holds.
        listed_names: of the parameters whose values come as one array.
        top_down: cells run from the top layer and the largest y, as in MODFLOW.
    """

    def __init__(
        self,
        templates: Mapping[str, Path],
        arrays: Mapping[str, str],
        grid: Grid,
        array_names: Collection[str],
        parameter_names: Collection[str],
        listed_names: Collection[str] = (),
        *,
        top_down: bool,
    ) -> None:
        self._templates = {name: Template(path) for name, path in templates.items()}
        self._arrays = {
            file: one_of(f"The array in {file}", v, array_names) for file, v in arrays.items()
        }
        self._widths, self._top_down = narrowest_spaces(list(self._templates.values())), top_down
        self._sources: dict[str, tuple[str, int]] = {n.lower(): (n, 0) for n in parameter_names}
        self._sources |= {name.lower(): (_LISTED, row) for row, name in enumerate(listed_names)}
        for name in self._widths.keys() - self._sources.keys():
            match = re.fullmatch(rf"({'|'.join(array_names)})_?(\d+)", name)
            if not match or not 1 <= int(match[2]) <= grid.size:
                raise InputError(
                    f"The templates' parameter {name!r} is unknown. Use one of "
                    f"{', '.join(array_names)} with a cell's number from 1 to {grid.size}"
                    f"{''.join(f', or {each}' for each in [*parameter_names, *listed_names][:12])}."
                )
            self._sources[name] = match[1], int(match[2]) - 1
        self.names = set(self._widths)
        self._groups: dict[tuple[str | None, int], _Group] = {}
        rows = {}
        for name, width in self._widths.items():
            source, cell = self._sources[name]
            array = source if source in (*array_names, _LISTED) else None
            group = self._groups.setdefault((array, width), _Group([], {}))
            rows[name] = group, len(group.places)
            group.places.append(cell if array else source)
        for file, template in self._templates.items():
            for (name, _), end in zip(template.spaces, template.ends.tolist(), strict=True):
                group, row = rows[name]
                group.spaces.setdefault(file, []).append((row, end))
        for (array, width), group in self._groups.items():
            if array:
                self._groups[array, width] = group._replace(places=np.array(group.places))
            group.spaces.update({file: np.array(own).T for file, own in group.spaces.items()})

    def write(self, folder: Path, values: Values, listed: np.ndarray) -> None:
        """Masked cells are written as 0."""
        ordered = {_LISTED: listed}
        sources = {own for own, _ in self._groups if own} - {_LISTED}
        for name in {"field", *self._arrays.values(), *sources}:
            array = np.where(np.isnan(values[name]), 0, values[name])
            ordered[name] = array[::-1, ::-1] if self._top_down else array
        whole = {"field"} if (ordered["field"] % 1 == 0).all() else set()
        files = {
            file: np.frombuffer(own.blank, np.uint8).copy() for file, own in self._templates.items()
        }
        for (source, width), (places, spaces) in self._groups.items():
            own = ordered[source].flat[places] if source else [*map(values.__getitem__, places)]
            text = written(np.array(own, float), width, whole=source in whole)
            for file, (rows, ends) in spaces.items():
                windows = sliding_window_view(files[file], text.shape[1], writeable=True)
                windows[ends - text.shape[1]] = text[rows]
        for file, content in files.items():
            make_room(folder, file).write_bytes(content.data)
        for file, name in self._arrays.items():
            path, array = make_room(folder, file), ordered[name]
            if path.suffix == ".npy":
                np.save(path, array)
            else:
                np.savetxt(
                    path, array.reshape(-1, array.shape[-1]), "%d" if name in whole else "%.10e"
                )
