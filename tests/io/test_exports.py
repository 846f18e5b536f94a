import json

import numpy as np
import pytest
import xarray as xr

from geoinv import GeoinvWarning, Grid, InputError, read_grid, write_grid
from geoinv.io.grids.contours import write_contours
from geoinv.io.grids.placing import Frame
from geoinv.io.grids.reading import read_fields

GRID = Grid(3, 2, 4, dx=10, dy=10, dz=2, x0=100, y0=50, z0=90)


@pytest.mark.parametrize("name", ["herten.txt", "stones.SGEMS", "two_variables.SGEMS"])
def test_reference_images_survive_export(reference, tmp_path, name):
    image = read_grid(reference / "images" / name)
    write_grid(tmp_path / "a.gslib", Grid(*(image.sizes[axis] for axis in "xyz")), image)
    for variable, values in read_grid(tmp_path / "a.gslib").items():
        np.testing.assert_array_equal(values, image[variable])


def test_exported_grids_keep_values_and_geometry(tmp_path):
    values = np.random.default_rng(0).normal(size=GRID.shape)
    values[1, 0, 2] = np.nan
    for suffix in ("gslib", "vtk"):
        write_grid(tmp_path / f"grid.{suffix}", GRID, {"log k": values, "one": 1})
    again = read_grid(tmp_path / "grid.gslib")
    np.testing.assert_array_equal(again["log k"], values)
    assert [again[axis].values[0] for axis in "xyz"] == [105, 55, 91]
    header, _, rest = (tmp_path / "grid.vtk").read_bytes().partition(b"log%20k 1 24 double\n")
    assert b"DIMENSIONS 4 3 5\nORIGIN 100 50 90\nSPACING 10 10 2\nCELL_DATA 24\n" in header
    np.testing.assert_array_equal(np.frombuffer(rest, ">f8", 24), values.ravel())


UNEVEN = Grid(3, 2, dx=[8, 2, 4], dy=[1, 5], dz=2, x0=100, y0=50, z0=90)


def test_uneven_cells_keep_their_edges_in_vtk(tmp_path):
    write_grid(tmp_path / "a.vtk", UNEVEN, {"k": [[1, 2, 3], [4, 5, 6]]})
    content = (tmp_path / "a.vtk").read_bytes()
    assert b"DATASET RECTILINEAR_GRID\nDIMENSIONS 4 3 2\n" in content
    for label, values in {
        "X_COORDINATES 4": [100, 108, 110, 114],
        "Y_COORDINATES 3": [50, 51, 56],
        "Z_COORDINATES 2": [90, 92],
        "CELL_DATA 6\nFIELD FieldData 1\nk 1 6": [1, 2, 3, 4, 5, 6],
    }.items():
        rest = content.partition(f"\n{label} double\n".encode())[2]
        assert np.frombuffer(rest, ">f8", len(values)).tolist() == values


@pytest.mark.parametrize(("suffix", "name"), [("gslib", "GSLIB"), ("tif", "GeoTIFF")])
def test_formats_of_one_cell_size_refuse_uneven_cells(tmp_path, suffix, name):
    with pytest.raises(InputError, match=f"A {name} file has cells of one size"):
        write_grid(tmp_path / f"a.{suffix}", UNEVEN, {"k": 1})
    assert not list(tmp_path.glob("*a.*"))


def test_contours_reach_the_edges_of_an_uneven_grid(tmp_path):
    with pytest.warns(GeoinvWarning, match="own coordinates"):
        write_contours(tmp_path / "a.json", Frame(UNEVEN), np.ones((2, 3)))
    ring = json.loads((tmp_path / "a.json").read_text())["features"][0]["geometry"]["coordinates"]
    assert [f(ring[0][0], axis=0).tolist() for f in (np.min, np.max)] == [[100, 50], [114, 56]]


def test_a_file_lies_on_an_uneven_grid_only_if_it_has_its_centres(tmp_path):
    values = np.arange(6.0).reshape(2, 3)
    for name, x in (("own", [104, 109, 112]), ("even", [102.33, 107, 111.67])):
        north_first = xr.Dataset({"k": (("y", "x"), values[::-1])}, {"y": [53.5, 50.5], "x": x})
        north_first.to_netcdf(tmp_path / f"{name}.nc")
    write_grid(tmp_path / "even.tif", Grid(3, 2, dx=14 / 3, dy=3, x0=100, y0=50), {"k": values})
    np.testing.assert_array_equal(read_fields(tmp_path / "own.nc", Frame(UNEVEN))[0, 0], values)
    for name in ("even.nc", "even.tif"):
        with pytest.raises(InputError, match="not those of the grid, which are uneven"):
            read_fields(tmp_path / name, Frame(UNEVEN))
