"""Laying a georeferenced grid file on a model's grid, by their coordinates.

A file may cover more than the grid, or have coarser cells, as long as each cell of the grid lies
within one cell of the file. Nothing is interpolated: any other mismatch is refused.

The readers leave these attributes on a dataset: `georeferenced` ("raster" for a GIS format, and
"coordinates" for GSLIB or NetCDF), `crs` (the coordinate system), `cell_size`, and `map_unit` (the
metres in the file's unit, if it states one, in which case its coordinates are already in metres).
A raster of which only the grid's cells were read has `placed_in_plan`, and only its z is compared.
"""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from geoinv.core.exceptions import GeoinvWarning, InputError, Notice, naming
from geoinv.core.grid import AXES, Grid
from geoinv.io.grids.crs import crs_name, map_unit, same_crs

_TOLERANCE = 0.01  # As a fraction of a cell, because headers round their numbers.


@dataclass
class Frame:
    """A model's grid, with what is known of where it lies on the map.

    Attributes:
        crs: the coordinate system. If the user gives none, the first file that has one sets it.
        source: the setting or the file that gave `crs`, for messages.
        model_unit: the metres in a MODFLOW model's unit of length.
        upright: whether the grid's x and y are the map's. They are not for a rotated or uneven
            MODFLOW model.
        level: whether the grid's z is a true elevation, in the same way.
    """

    grid: Grid
    crs: str | None = None
    source: str = "experiment.crs"
    model_unit: float = 1.0
    upright: bool = True
    level: bool = True

    @property
    def unit(self) -> float:
        """The metres in one unit of the map's coordinates.

        A model in feet does not say whether they are international or US survey feet, so where the
        two units nearly agree, the model's is used.
        """
        crs_unit = map_unit(self.crs) if self.crs else self.model_unit
        nearly_agree = math.isclose(crs_unit, self.model_unit, rel_tol=1e-5)
        return self.model_unit if nearly_agree else crs_unit

    def adopt(self, path: Path, crs: str | None) -> None:
        """Take on a file's coordinate system if there is none yet, or check that the two agree."""
        if crs is None:
            return
        with naming(str(path)):
            map_unit(crs)  # Refuses a system in degrees.
        if self.crs is None:
            self.crs = crs
            self.source = path.name
        elif not same_crs(crs, self.crs):
            raise InputError(
                f"{path} is in the coordinate system {crs_name(crs)}, but {self.source} has "
                f"{crs_name(self.crs)}. Reproject it."
            )


@dataclass(frozen=True)
class _Axis:
    """Equal cells along x, y or z.

    Attributes:
        start: the lower edge of the first cell.
        step: the size of a cell.
        rounding: the error that the coordinates may have from the precision they were stored in.
    """

    name: str
    start: float
    step: float
    count: int
    rounding: float = 0.0

    def __str__(self) -> str:
        end = self.start + self.count * self.step
        return f"{self.name} = {self.start:.10g} to {end:.10g} in cells of {self.step:.10g}"

    def matches(self, other: "_Axis") -> bool:
        """Return whether the two axes have the same cells, within the tolerance."""
        drift = abs(self.start - other.start) + self.count * abs(self.step - other.step)
        return self.count == other.count and drift <= _TOLERANCE * other.step + self.rounding

    @property
    def is_local(self) -> bool:
        """Whether it starts at zero or numbers its cells from 0 or 1, and so gives no position."""
        local_starts = (0, -self.step / 2, self.step / 2)
        return any(abs(self.start - start) < _TOLERANCE * self.step for start in local_starts)

    @property
    def is_default(self) -> bool:
        """Whether it gives neither a position nor a cell size, as a program's default would."""
        return self.is_local and (self.step == 1 or self.count == 1)


class _AxisPair(NamedTuple):
    """A file's axis beside the grid's. `is_even` says whether the file's cells are of one size."""

    file: _Axis
    grid: _Axis
    is_even: bool


def _pair_with_file(dataset: xr.Dataset, grid_axis: _Axis, scale: float) -> _AxisPair:
    """Return a grid's axis with the file's of that name, whose coordinates `scale` multiplies."""
    stored = dataset[grid_axis.name].to_numpy()
    centres = stored.astype(float) * scale
    stated_sizes = np.broadcast_to(dataset.attrs.get("cell_size", np.nan), 3)
    if len(centres) > 1:
        step = np.ptp(centres) / (len(centres) - 1)
    else:
        step = stated_sizes[AXES.index(grid_axis.name)] * scale
    step = float(step) if step > 0 else grid_axis.step
    rounding = 2 * float(np.spacing(np.abs(stored).max())) * scale
    unevenness = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
    file_axis = _Axis(grid_axis.name, centres[0] - step / 2, step, len(centres), rounding)
    return _AxisPair(file_axis, grid_axis, bool(unevenness <= _TOLERANCE * step + rounding))


def _containing_cells(pair: _AxisPair) -> np.ndarray | str:
    """Return the index of the file's cell that holds each cell of the grid, or why none does."""
    file, grid, is_even = pair
    if not is_even:
        return f"its cells differ in size along {file.name}"
    # The edges of the grid's cells, measured in cells of the file.
    edges = (grid.start + grid.step * np.arange(grid.count + 1) - file.start) / file.step
    tolerance = (_TOLERANCE * min(grid.step, file.step) + file.rounding) / file.step
    # A shift of up to half a cell is reported below, as a misalignment.
    if edges[0] < -0.5 - tolerance or edges[-1] > file.count + 0.5 + tolerance:
        return "its extent does not cover the grid"
    index = np.floor((edges[:-1] + edges[1:]) / 2).astype(int)
    if (edges[:-1] < index - tolerance).any() or (edges[1:] > index + 1 + tolerance).any():
        same_size = math.isclose(file.step, grid.step, rel_tol=1e-4)
        return "its cells are not aligned with the grid's" if same_size else "its cell size differs"
    if index[0] < 0 or index[-1] >= file.count:
        return "its extent does not cover the grid"
    return index


def _require_same_centres(path: Path, dataset: xr.Dataset, grid: Grid, scale: float) -> None:
    """Raise InputError unless a file has exactly an uneven grid's cells in plan."""
    for name, cell_sizes in zip("yx", grid.sizes()[1:], strict=True):
        stored = dataset[name].to_numpy()
        centres = grid.coordinates()[name]
        tolerance = _TOLERANCE * cell_sizes + 2 * np.spacing(np.abs(stored).max()) * scale
        if len(stored) != len(centres) or (np.abs(stored * scale - centres) > tolerance).any():
            raise InputError(
                f"{path} has coordinates, and along {name} its cells are not those of the grid, "
                f"which are uneven. Give the values of the grid's own {grid.ny} × {grid.nx} cells "
                "as a .npy file, or as NetCDF with their centres."
            )


def _coordinate_scale(file_unit: float | None, frame: Frame, *, is_raster: bool) -> float:
    """Return the factor from a dataset's horizontal coordinates to the grid's metres."""
    if file_unit is None:  # A raster is then in the map's unit, and any other file in metres.
        return frame.unit if is_raster else 1.0
    # The coordinates are in metres already, but may have been converted by the other kind of foot.
    return frame.unit / file_unit if math.isclose(file_unit, frame.unit, rel_tol=1e-5) else 1.0


def _vertical_pair(dataset: xr.Dataset, frame: Frame, grid_z: _Axis) -> _AxisPair | None:
    """Return the z axes to compare, or None unless both the file and the grid have elevations."""
    if not (frame.level and "z" in dataset.coords and dataset.sizes.get("z", 1) > 1):
        return None
    # A z with a datum was converted from depths.
    if dataset["z"].dtype.kind not in "iuf" or "datum" in dataset["z"].attrs:
        return None
    pair = _pair_with_file(dataset, grid_z, scale=1.0)
    counts_layers = pair.file.is_default or (pair.file.is_local and pair.file.count == grid_z.count)
    return None if counts_layers else pair


def _describe_axes(pairs: list[_AxisPair], file_unit: float) -> str:
    """Return a sentence for messages that sets the file's extent beside the grid's."""
    file_axes = ", ".join(str(pair.file) for pair in pairs)
    grid_axes = ", ".join(str(pair.grid) for pair in pairs)
    unit_note = "" if file_unit == 1 else f"; the file's unit is {file_unit:.7g} m"
    return f"It has {file_axes}, and the grid has {grid_axes} (in m{unit_note})."


def cells_on_grid(path: Path, dataset: xr.Dataset, frame: Frame) -> dict[str, np.ndarray]:
    """Return, by axis, the index of the file's cell for each cell of the grid, or raise InputError.

    Only the dataset's coordinates and attributes are read. An axis that is taken as it is has no
    entry. If `frame` has no coordinate system yet, it takes the file's.
    """
    grid = frame.grid
    georeferenced = dataset.attrs.get("georeferenced")
    has_plan = all(axis in dataset.dims and dataset[axis].dtype.kind in "iuf" for axis in "yx")
    if georeferenced is None or not has_plan:
        return {}
    is_raster = georeferenced == "raster"
    crs = dataset.attrs.get("crs")
    frame.adopt(path, crs)
    file_unit = dataset.attrs.get("map_unit")
    scale = _coordinate_scale(file_unit, frame, is_raster=is_raster)
    first_cell_sizes = (sizes[0] for sizes in grid.sizes())
    grid_z, grid_y, grid_x = map(_Axis, AXES, grid.origin, first_cell_sizes, grid.shape)
    unscaled_axes = [_pair_with_file(dataset, axis, scale=1.0).file for axis in (grid_x, grid_y)]
    if not crs and all(axis.is_default for axis in unscaled_axes):
        return {}

    if dataset.attrs.get("placed_in_plan"):
        pairs = []
    elif grid.is_even:
        pairs = [_pair_with_file(dataset, axis, scale) for axis in (grid_x, grid_y)]
    else:
        # On an uneven grid, nothing is cropped or resampled in plan.
        _require_same_centres(path, dataset, grid, scale)
        pairs = []
    if vertical := _vertical_pair(dataset, frame, grid_z):
        pairs.append(vertical)
    same_cells = all(pair.is_even and pair.file.matches(pair.grid) for pair in pairs)
    if same_cells and (frame.upright or not is_raster):
        return {}

    comparison = _describe_axes(pairs, file_unit or scale)
    same_shape = all(pair.file.count == pair.grid.count for pair in pairs)
    is_local = not crs and all(axis.is_local for axis in unscaled_axes)
    if not is_raster and same_shape and (is_local or not frame.upright):
        message = f"{path} is taken cell by cell, although its coordinates differ. {comparison}"
        warnings.warn(message, GeoinvWarning, stacklevel=2)
        return {}
    if not frame.upright:
        raise InputError(
            f"{path} is georeferenced, but the MODFLOW grid is rotated or uneven, so their cells "
            f"differ. Give the values of its own {grid.ny} × {grid.nx} cells as a .npy file."
        )
    indices = {}
    for pair in pairs:
        cells = _containing_cells(pair)
        if isinstance(cells, str):
            raise InputError(
                f"{path} does not fit the grid: {cells}. {comparison} Correct experiment.grid (x0 "
                "and y0 are its lowest corner), or resample the file to it."
            )
        indices[pair.grid.name] = cells
    if any(pair.file.step > 1.5 * pair.grid.step for pair in pairs):
        message = (
            f"{path} is coarser than the grid; each cell takes the value it lies in. {comparison}"
        )
        warnings.warn(message, Notice, stacklevel=2)
    return indices


def placed(path: Path, dataset: xr.Dataset, frame: Frame) -> xr.Dataset:
    """Return the cells of a file's dataset that lie on the grid, as `cells_on_grid` finds them."""
    return dataset.isel(cells_on_grid(path, dataset, frame))
