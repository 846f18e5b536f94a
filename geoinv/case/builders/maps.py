"""A member and its ensemble's summary as files for other programs."""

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

_MAP_KEYS = {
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


def _weights(result: xr.Dataset) -> np.ndarray:
    count = result.sizes["member"]
    return result["weight"].to_numpy() if "weight" in result else np.full(count, 1 / count)


def _summary_maps(result: xr.Dataset) -> dict[str, np.ndarray]:
    """Probabilities, means and standard deviations over a result's members."""
    weights, maps = _weights(result), {}
    for name, variable in result.items():
        if variable.dims != ("member", *AXES):
            continue
        values = variable.to_numpy()
        mean = np.tensordot(weights, values, 1)
        if name == "field" and "facies" in result.attrs:
            for code in np.atleast_1d(result.attrs["facies"]):
                maps[f"probability_of_facies_{code}"] = (
                    np.tensordot(weights, values == code, 1) + 0 * mean
                )
        elif is_indicator(variable):
            maps[f"probability_of_{name}"] = mean
        else:
            maps[f"mean_{name}"] = mean
            maps[f"std_{name}"] = np.tensordot(weights, (values - mean) ** 2, 1) ** 0.5
    return maps


def _map_files(config: Any, is_map: bool = False) -> Iterator[str]:
    if isinstance(config, Mapping):
        for key, value in config.items():
            yield from _map_files(value, is_map or key in _MAP_KEYS)
    elif is_map and isinstance(config, str):
        yield config


def _map_frame(experiment: Experiment, config: Mapping[str, Any]) -> Frame:
    """With the system of any raster that the settings name, if the experiment states none."""
    frame = experiment.frame
    if not frame.upright:
        raise InputError(
            "The MODFLOW grid is rotated or uneven, so a north-up map would misplace its cells. "
            "Export it with format=modflow6."
        )
    for path in map(experiment.inputs.path, _map_files(config)):
        if path.is_file():
            frame.adopt(path, read_crs(path))
    return frame


def map_writer(
    kind: str,
    experiment: Experiment,
    config: Mapping[str, Any],
    member: tuple[int, np.ndarray],
    run: Path | None,
) -> Callable[[Path], list[str]]:
    """What writes into a folder. `member` is its number and field, and `run` a result's file."""
    check_format_holds(kind, experiment.grid)
    (number, field), result = member, read_result(run) if run else None
    frame = _map_frame(experiment, config) if kind in ("geotiff", "geojson") else None
    if kind == "geojson" and (result is None or "capture_zone" not in result):
        raise InputError(
            "format=geojson draws a capture zone. Give run=FOLDER, of an inversion that has "
            "experiment.capture_zone."
        )

    def write(folder: Path) -> list[str]:
        if kind == "geojson" and frame and result is not None:
            # In plan, a place is in a member's zone if any layer under it is.
            zones = (result["capture_zone"] > 0.5).any("z").to_numpy()
            path = folder / "capture_zone.geojson"
            write_contours(path, frame, np.tensordot(_weights(result), zones, 1))
            return [f"Contours: {path}"]
        grids, suffix = {f"member_{number}": {"field": field}}, "tif" if frame else kind
        if result is not None:
            grids["summary"] = _summary_maps(result)
        active = experiment.grid.mask("active", experiment.active)
        for name, variables in grids.items():
            if frame:
                inside = {n: np.where(active, values, np.nan) for n, values in variables.items()}
                write_geotiff(folder / f"{name}.tif", frame, inside)
            else:
                write_grid(folder / f"{name}.{kind}", experiment.grid, variables)
        return [f"Grid: {folder / name}.{suffix}" for name in grids]

    return write
