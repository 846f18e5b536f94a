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
from geoinv.analysis.failures import Members, missing_note, zone_chance
from geoinv.analysis.stored import forecast_names
from geoinv.case.builders.experiment import Experiment
from geoinv.core.exceptions import InputError
from geoinv.core.grid import AXES
from geoinv.io.grids.contours import write_contours
from geoinv.io.grids.exports import check_format_holds, write_geotiff, write_grid
from geoinv.io.grids.placing import Frame
from geoinv.io.grids.reading import read_crs
from geoinv.io.results.netcdf import read_result
from geoinv.io.tables.columns import warn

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


def _zone_maps(result: xr.Dataset, name: str, *, in_plan: bool = False) -> dict[str, np.ndarray]:
    """Return the probability of lying in a zone, by the ending of each map's name.

    If members failed, it is the middle of its range, whose two ends are given too.
    """
    members = Members.of(result, "", name)
    least, most = zone_chance(members, in_plan=in_plan)
    ends = {"_at_least": least, "_at_most": most} if members.missing else {}
    return {"": (least + most) / 2, **ends}


def _summary_maps(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Return weighted statistics `(z, y, x)` over the members, for each gridded variable.

    Facies and yes-or-no variables give probabilities. Others give a mean and a standard deviation.
    """
    maps: dict[str, np.ndarray] = {}
    for name, variable in result.items():
        if variable.dims != ("member", *AXES):
            continue
        values, weights = variable.to_numpy(), _member_weights(result)
        if name in forecast_names(result):
            if Members.of(result, "", str(name)).missing:
                warn(f"{name}: {missing_note(result, str(name))}")
            if is_indicator(variable):
                zone_maps = _zone_maps(result, str(name))
                maps |= {f"probability_of_{name}{end}": zone_maps[end] for end in zone_maps}
                continue
            ran = ~np.isnan(values).all((1, 2, 3))
            if weights[ran].sum() > 0:
                values, weights = values[ran], weights[ran] / weights[ran].sum()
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


def result_crs(experiment: Experiment) -> str | None:
    """Return the coordinate system of a case's results: its own, or that of the rasters it read.

    A case without a grid has none, and nor has one whose grid is turned against the map.
    """
    try:
        frame = experiment.frame
    except InputError:  # Whatever needs the grid says what is wrong with it.
        return None
    return frame.crs if frame.upright else None


def _write_capture_zone(folder: Path, frame: Frame, result: xr.Dataset) -> list[str]:
    """Write contours of the probability of capture as GeoJSON, and return the lines to print."""
    maps = _zone_maps(result, "capture_zone", in_plan=True)
    if len(maps) > 1:
        warn(f"capture_zone: {missing_note(result, 'capture_zone')}")
    paths = [folder / f"capture_zone{ending}.geojson" for ending in maps]
    for path, probability in zip(paths, maps.values(), strict=True):
        write_contours(path, frame, probability)
    return [f"Contours: {path}" for path in paths]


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
