"""Write one member of an ensemble, and the ensemble's summary, as maps for other programs.

This serves `geoinv export` with the formats `gslib`, `vtk`, `geotiff` and `geojson`. A *member* is
one geological field of a result. The summary holds cell-by-cell statistics over all its members.
"""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from geoinv.analysis.assessment import is_indicator
from geoinv.case.builders.experiment import Experiment
from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.io.grids.contours import write_contours
from geoinv.io.grids.exports import check_format_holds, write_geotiff, write_grid
from geoinv.io.grids.placing import Frame
from geoinv.io.grids.reading import read_crs
from geoinv.io.results.netcdf import read_result

# The settings that may name a raster, from which a coordinate system can be taken.
_RASTER_KEYS = {
    "active",
    "fixed_head",
    "recharge",
    "initial_head",
    "truth",
    "head_map",
    "mean",
    "auxiliary",
    "source",
    "fields",
    "background_flux",
}


def _member_weights(result: xr.Dataset) -> np.ndarray:
    """Return the weights `(member,)` of a result, which are equal if it stores none."""
    count = result.sizes["member"]
    return result["weight"].to_numpy() if "weight" in result else np.full(count, 1 / count)


def _summary_maps(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Return weighted statistics `(z, y, x)` over the members, for each gridded variable.

    Facies and yes-or-no variables give probabilities. Others give a mean and a standard deviation.
    """
    weights = _member_weights(result)
    maps = {}
    for name, variable in result.items():
        if variable.dims != ("member", *AXES):
            continue
        values = variable.to_numpy()
        mean = np.tensordot(weights, values, 1)
        if name == "field" and "facies" in result.attrs:
            for code in np.atleast_1d(result.attrs["facies"]):
                probability = np.tensordot(weights, values == code, 1)
                # Adding `0 * mean` carries over the NaN of inactive cells.
                maps[f"probability_of_facies_{code}"] = probability + 0 * mean
        elif is_indicator(variable):
            maps[f"probability_of_{name}"] = mean
        else:
            maps[f"mean_{name}"] = mean
            maps[f"std_{name}"] = np.tensordot(weights, (values - mean) ** 2, 1) ** 0.5
    return maps


def _raster_names(config: Any, under_raster_key: bool = False) -> Iterator[str]:
    """Yield every text value in the settings that lies under one of the `_RASTER_KEYS`."""
    if isinstance(config, Mapping):
        for key, value in config.items():
            yield from _raster_names(value, under_raster_key or key in _RASTER_KEYS)
    elif under_raster_key and isinstance(config, str):
        yield config


def _map_frame(experiment: Experiment, config: Mapping[str, Any]) -> Frame:
    """Return the grid's georeference: its place on the map and its coordinate system.

    If the experiment states no system, that of any raster that the settings name is used.
    """
    frame = experiment.frame
    if not frame.upright:
        raise InputError(
            "The MODFLOW grid is rotated or uneven, so a north-up map would misplace its cells. "
            "Export it with format=modflow6."
        )
    for name in _raster_names(config):
        path = experiment.inputs.path(name)
        if path.is_file():
            frame.adopt(path, read_crs(path))
    return frame


def _write_capture_zone(folder: Path, frame: Frame, result: xr.Dataset) -> list[str]:
    """Write contours of the probability of capture as GeoJSON, and return the line to print."""
    # In plan, a place is in a member's zone if any layer under it is.
    in_zone = (result["capture_zone"] > 0.5).any("z").to_numpy()
    path = folder / "capture_zone.geojson"
    write_contours(path, frame, np.tensordot(_member_weights(result), in_zone, 1))
    return [f"Contours: {path}"]


def map_writer(
    file_format: str,
    experiment: Experiment,
    config: Mapping[str, Any],
    member: tuple[int, np.ndarray],
    run: Path | None,
) -> Callable[[Path], list[str]]:
    """Check that an export is possible, and return the function that carries it out.

    That function takes the output folder, writes the files, and returns the lines to print.

    Args:
        file_format: `gslib`, `vtk`, `geotiff` or `geojson`.
        config: the settings as plain values, whose rasters may give the coordinate system.
        member: the number of the member to write, and its field `(z, y, x)`.
        run: the file of a result to summarise, if there is one.
    """
    check_format_holds(file_format, experiment.grid)
    member_number, field = member
    result = read_result(run) if run else None
    frame = _map_frame(experiment, config) if file_format in ("geotiff", "geojson") else None
    if file_format == "geojson" and (result is None or "capture_zone" not in result):
        raise InputError(
            "format=geojson draws a capture zone. Give run=FOLDER, of an inversion that has "
            "experiment.capture_zone."
        )

    def write(folder: Path) -> list[str]:
        if file_format == "geojson" and frame and result is not None:
            return _write_capture_zone(folder, frame, result)
        variables_by_file = {f"member_{member_number}": {"field": field}}
        if result is not None:
            variables_by_file["summary"] = _summary_maps(result)
        active = experiment.grid.mask("active", experiment.active)
        suffix = "tif" if frame else file_format
        for stem, variables in variables_by_file.items():
            path = folder / f"{stem}.{suffix}"
            if frame:
                masked = {
                    name: np.where(active, values, np.nan) for name, values in variables.items()
                }
                write_geotiff(path, frame, masked)
            else:
                write_grid(path, experiment.grid, variables)
        return [f"Grid: {folder / stem}.{suffix}" for stem in variables_by_file]

    return write
