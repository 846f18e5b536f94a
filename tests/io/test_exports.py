import numpy as np
import pytest

from geoinv import Grid, read_grid, write_grid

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
