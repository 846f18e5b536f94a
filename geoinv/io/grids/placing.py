"""Laying a grid file on a case's grid by its coordinates."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from geoinv.core.exceptions import GeoinvWarning, InputError, naming
from geoinv.core.grid import AXES, Grid
from geoinv.io.grids.crs import crs_name, map_unit, same_crs

_SLACK = 0.01  # Of a cell: headers round their numbers.


@dataclass
class Frame:
    """Where a grid lies on the map.

    Attributes:
        crs: until it is given, the first file that has one sets it. `source` says who did.
        model_unit: metres in a MODFLOW model's unit of length.
        upright: the grid's x and y are the map's, unlike those of a rotated or uneven model.
        level: likewise its z.
    """

    grid: Grid
    crs: str | None = None
    source: str = "experiment.crs"
    model_unit: float = 1.0
    upright: bool = True
    level: bool = True

    @property
    def unit(self) -> float:
        """Metres in a unit of the map. A model in feet does not say which of the two feet."""
        own = map_unit(self.crs) if self.crs else self.model_unit
        return self.model_unit if math.isclose(own, self.model_unit, rel_tol=1e-5) else own

    def adopt(self, path: Path, crs: str | None) -> None:
        if crs is None:
            return
        with naming(str(path)):
            map_unit(crs)
        if self.crs is None:
            self.crs, self.source = crs, path.name
        elif not same_crs(crs, self.crs):
            raise InputError(
                f"{path} is in the coordinate system {crs_name(crs)}, but {self.source} has "
                f"{crs_name(self.crs)}. Reproject it."
            )


@dataclass(frozen=True)
class _Axis:
    name: str
    start: float
    step: float
    count: int
    rounding: float = 0.0

    def __str__(self) -> str:
        end = self.start + self.count * self.step
        return f"{self.name} = {self.start:.10g} to {end:.10g} in cells of {self.step:.10g}"

    def matches(self, other: "_Axis") -> bool:
        drift = abs(self.start - other.start) + self.count * abs(self.step - other.step)
        return self.count == other.count and drift <= _SLACK * other.step + self.rounding

    @property
    def is_local(self) -> bool:
        """It starts from zero or counts cells, as programs do that know no place."""
        firsts = (0, -self.step / 2, self.step / 2)
        return any(abs(self.start - first) < _SLACK * self.step for first in firsts)

    @property
    def is_default(self) -> bool:
        return self.is_local and (self.step == 1 or self.count == 1)


def _file_axis(dataset: xr.Dataset, wanted: _Axis, scale: float) -> tuple[_Axis, bool]:
    """And whether its cells are of one size."""
    stored = dataset[wanted.name].to_numpy()
    centres = stored.astype(float) * scale
    stated = np.broadcast_to(dataset.attrs.get("cell_size", np.nan), 3)[AXES.index(wanted.name)]
    step = np.ptp(centres) / (len(centres) - 1) if len(centres) > 1 else stated * scale
    step = float(step) if step > 0 else wanted.step
    rounding = 2 * float(np.spacing(np.abs(stored).max())) * scale
    even = np.abs(centres - centres[0] - step * np.arange(len(centres))).max()
    axis = _Axis(wanted.name, centres[0] - step / 2, step, len(centres), rounding)
    return axis, bool(even <= _SLACK * step + rounding)


def _cells(own: _Axis, wanted: _Axis) -> np.ndarray | str:
    """The file's cell that holds each whole cell of the grid, or what stands in the way."""
    edges = (wanted.start + wanted.step * np.arange(wanted.count + 1) - own.start) / own.step
    slack = (_SLACK * min(wanted.step, own.step) + own.rounding) / own.step
    if edges[0] < -0.5 - slack or edges[-1] > own.count + 0.5 + slack:
        return "its extent does not cover the grid"
    index = np.floor((edges[:-1] + edges[1:]) / 2).astype(int)
    if (edges[:-1] < index - slack).any() or (edges[1:] > index + 1 + slack).any():
        same = math.isclose(own.step, wanted.step, rel_tol=1e-4)
        return "its cells are not aligned with the grid's" if same else "its cell size differs"
    return (
        index if index[0] >= 0 and index[-1] < own.count else "its extent does not cover the grid"
    )


def _require_own_cells(path: Path, dataset: xr.Dataset, grid: Grid, scale: float) -> None:
    """On an uneven grid, nothing is cropped or resampled in plan."""
    for name, sizes in zip("yx", grid.sizes()[1:], strict=True):
        stored, centres = dataset[name].to_numpy(), grid.coordinates()[name]
        slack = _SLACK * sizes + 2 * np.spacing(np.abs(stored).max()) * scale
        if len(stored) != len(centres) or (np.abs(stored * scale - centres) > slack).any():
            raise InputError(
                f"{path} has coordinates, and along {name} its cells are not those of the grid, "
                f"which are uneven. Give the values of the grid's own {grid.ny} × {grid.nx} cells "
                "as a .npy file, or as NetCDF with their centres."
            )


def placed(path: Path, dataset: xr.Dataset, frame: Frame) -> xr.Dataset:
    """The part that lies on the grid. A file that knows no place is returned as it is."""
    kind, crs, grid = dataset.attrs.get("georeferenced"), dataset.attrs.get("crs"), frame.grid
    if kind is None or any(dataset[axis].dtype.kind not in "iuf" for axis in "yx"):
        return dataset
    frame.adopt(path, crs)
    unit = dataset.attrs.get("map_unit")
    if unit is None:  # A raster is then in the map's unit, and any other file in metres.
        scale = frame.unit if kind == "raster" else 1.0
    else:
        scale = frame.unit / unit if math.isclose(unit, frame.unit, rel_tol=1e-5) else 1.0
    z, y, x = map(_Axis, AXES, grid.origin, (sizes[0] for sizes in grid.sizes()), grid.shape)
    raw = [_file_axis(dataset, axis, 1.0)[0] for axis in (x, y)]
    if not crs and all(axis.is_default for axis in raw):
        return dataset
    if not grid.is_even:
        _require_own_cells(path, dataset, grid, scale)
    pairs = [(*_file_axis(dataset, axis, scale), axis) for axis in (x, y) if grid.is_even]
    layered = frame.level and "z" in dataset.coords and dataset.sizes["z"] > 1
    if layered and dataset["z"].dtype.kind in "iuf" and "datum" not in dataset["z"].attrs:
        layers, even = _file_axis(dataset, z, 1.0)
        counted = layers.is_default or (layers.is_local and layers.count == z.count)
        pairs += [] if counted else [(layers, even, z)]
    exact = all(even and own.matches(axis) for own, even, axis in pairs)
    if exact and (frame.upright or kind != "raster"):
        return dataset
    both = "It has {}, and the grid has {} (in m{}).".format(
        *(", ".join(str(pair[k]) for pair in pairs) for k in (0, 2)),
        "" if (unit or scale) == 1 else f"; the file's unit is {unit or scale:.7g} m",
    )
    same_shape = all(own.count == axis.count for own, _, axis in pairs)
    local = not crs and all(axis.is_local for axis in raw)
    if kind != "raster" and same_shape and (local or not frame.upright):
        message = f"{path} is taken cell by cell, although its coordinates differ. {both}"
        warnings.warn(message, GeoinvWarning, stacklevel=2)
        return dataset
    if not frame.upright:
        raise InputError(
            f"{path} is georeferenced, but the MODFLOW grid is rotated or uneven, so their cells "
            f"differ. Give the values of its own {grid.ny} × {grid.nx} cells as a .npy file."
        )
    index = {}
    for own, even, axis in pairs:
        cells = _cells(own, axis) if even else f"its cells differ in size along {own.name}"
        if isinstance(cells, str):
            raise InputError(
                f"{path} does not fit the grid: {cells}. {both} Correct experiment.grid (x0 and y0 "
                "are its lowest corner), or resample the file to it."
            )
        index[axis.name] = cells
    if any(own.step > 1.5 * axis.step for own, _, axis in pairs):
        message = f"{path} is coarser than the grid; each cell takes the value it lies in. {both}"
        warnings.warn(message, GeoinvWarning, stacklevel=2)
    return dataset.isel(index)
