"""Regional files are read only where the grid is, and results lie where a GIS should show them."""

import tracemalloc

import h5netcdf
import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.warp import transform

from geoinv import Grid, read_grid
from geoinv.io.grids.placing import Frame
from geoinv.io.grids.reading import read_crs, read_fields
from geoinv.io.results.netcdf import read_result, result_dataset, write_result

GRID = Grid(3, 2, dx=10, dy=10, x0=500_000, y0=5_400_000)
VALUES = np.arange(6.0).reshape(2, 3) + 0.5
SIDE = 30_000  # Cells, which makes more than a whole file may have.


def write_regional_tiff(path, values=VALUES, **options):
    corner = rasterio.Affine(10, 0, 499_000, 0, -10, 5_402_020)
    options |= {"width": SIDE, "height": SIDE, "count": 1, "dtype": values.dtype, "tiled": True}
    with rasterio.open(path, "w", "GTiff", transform=corner, sparse_ok=True, **options) as file:
        file.write(values[::-1], 1, window=((200, 202), (100, 103)))
        file.write(np.full((1, 1), 7, values.dtype), 1, window=((0, 1), (0, 1)))


def write_regional_netcdf(path):
    with h5netcdf.File(path, "w") as file:
        file.dimensions = {"y": SIDE, "x": SIDE}
        file.create_variable("x", ("x",), data=499_005 + 10.0 * np.arange(SIDE))
        file.create_variable("y", ("y",), data=5_402_015 - 10.0 * np.arange(SIDE))
        file.create_variable("k", ("y", "x"), float, chunks=(64, 64))[200:202, 100:103] = VALUES[
            ::-1
        ]


@pytest.mark.parametrize("write", [write_regional_tiff, write_regional_netcdf])
def test_only_the_window_of_the_grid_is_read(tmp_path, write):
    write(tmp_path / "region")
    tracemalloc.start()
    try:
        fields = read_fields(tmp_path / "region", Frame(GRID))
        assert read_crs(tmp_path / "region") is None
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(fields[0, 0], VALUES)
    assert peak_bytes < SIDE**2 / 10


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
def test_a_window_of_greys_is_not_taken_for_black_and_white(tmp_path):
    greys = np.array([[0, 255, 0], [255, 0, 0]], np.uint8)
    write_regional_tiff(tmp_path / "region", greys)
    np.testing.assert_array_equal(read_fields(tmp_path / "region", Frame(GRID))[0, 0], greys)


@pytest.mark.parametrize(
    ("stored", "attributes", "expected"),
    [
        (np.int16([-32767, 20]), {"scale_factor": 0.1}, [np.nan, 2]),
        (
            np.int16([-32767, 20]),
            {"scale_factor": 0.1, "_FillValue": np.int16(20)},
            [-3276.7, np.nan],
        ),
        (np.float64([-1, 0]), {"valid_min": 0.0}, [np.nan, 0]),
        (np.float32([0.1, 0.2]), {"valid_max": 0.1}, [0.1, np.nan]),
        (
            np.int16([100, 101]),
            {"scale_factor": -0.5, "valid_range": np.int16([0, 100])},
            [-50, np.nan],
        ),
        (np.int16([10, 30]), {"add_offset": 100.0, "valid_max": 120.0}, [110, np.nan]),
    ],
)
def test_gaps_follow_the_netcdf_conventions(tmp_path, stored, attributes, expected):
    dataset = xr.Dataset({"k": (("y", "x"), stored[None], attributes)})
    dataset.to_netcdf(tmp_path / "k.nc", engine="h5netcdf")
    np.testing.assert_allclose(read_grid(tmp_path / "k.nc")["k"].values.ravel(), expected)


@pytest.mark.parametrize(
    ("crs", "metres"), [(None, 1), ("EPSG:32632", 1), ("EPSG:2263", 1200 / 3937)]
)
def test_gdal_finds_a_result_in_its_place(tmp_path, crs, metres):
    result = result_dataset({"field": (("member", *"zyx"), VALUES[None, None])}, GRID, crs=crs)
    write_result(tmp_path / "result.nc", result)
    with rasterio.open(f"netcdf:{tmp_path / 'result.nc'}:field") as raster:
        assert raster.transform[:6] == (10, 0, 500_000, 0, -10, 5_400_020)
        np.testing.assert_array_equal(raster.read(1), VALUES[::-1])
        if crs:
            corner = transform(raster.crs, crs, [500_000], [5_400_020])
            np.testing.assert_allclose(
                np.ravel(corner) * metres, [500_000, 5_400_020], atol=0.01, rtol=0
            )
    xr.testing.assert_identical(read_result(tmp_path / "result.nc"), result)
    assert read_crs(tmp_path / "result.nc") == crs
