import numpy as np
import pytest
import tifffile
import xarray as xr
from PIL import Image

from geoinv import InputError, read_grid

BLOCK = np.arange(24).reshape(2, 3, 4)
ROWS = "\n".join(map(str, range(24)))
MAP = np.array([[1, 0, 0], [1, 1, 0]], np.uint8)


def only(dataset):
    (values,) = dataset.values()
    assert values.dims == ("z", "y", "x")
    return values.to_numpy()


@pytest.mark.parametrize(
    ("name", "shape", "distinct"),
    [
        ("zahner_channels.png", (1, 2500, 2500), 2),
        ("strebelle.sgems", (1, 250, 250), 2),
        ("strebelle.tiff", (1, 250, 250), 2),
        ("dunes_3facies.SGEMS", (1, 114, 114), 3),
        ("stones.SGEMS", (1, 200, 200), 256),
        ("two_variables.SGEMS", (2, 100, 100), 2),
        ("jha_3d.SGEMS", (30, 60, 50), 2),
        ("zinn_3d.SGEMS", (5, 50, 40), None),
        ("walker_lake_training.sgems", (1, 400, 400), 3),
        ("walker_lake_truth.sgems", (1, 300, 260), 3),
        ("herten.txt", (140, 1, 320), 9),
    ],
)
def test_reference_images(reference, name, shape, distinct):
    for values in read_grid(reference / "images" / name).values():
        assert values.shape == shape
        assert distinct in (None, len(np.unique(values)))


def test_the_modflow_case_is_a_window_of_the_picture_as_read(reference):
    from geoinv.analysis.geology import best_agreement

    image = only(read_grid(reference / "images" / "zahner_channels.png"))
    window = np.load(reference / "modflow6" / "pumping_channel.npz")["facies"][None]
    assert best_agreement(window, image) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("header", "first_x"),
    [
        ("4 3 2\n1\nv", 0.5),
        ("4 3 2 2.0 1 1 10 0 0\n1\nv", 11),
        ("grid (4x3x2)\n1\nv", 0.5),
        ("a title\n1 4 3 2 10 0 0 2 1 1\nv", 10),
        ("# NX 4\n# NY 3\n# NZ 2\n# SX 2\n# OX 10\nv", 11),
    ],
)
@pytest.mark.parametrize(("encoding", "end"), [("utf-8", "\n"), ("utf-16", "\r\n")])
def test_text_headers(tmp_path, header, first_x, encoding, end):
    (tmp_path / "g").write_text(f"{header}\n{ROWS}\n\n", encoding, newline=end)
    grid = read_grid(tmp_path / "g")
    np.testing.assert_array_equal(only(grid), BLOCK)
    assert grid["x"][0] == first_x


def test_geone_sorting_and_no_data(tmp_path):
    rows = "\n".join(map(str, BLOCK[:, ::-1].transpose(2, 0, 1).ravel()))
    (tmp_path / "g").write_text(f"# NX 4\n# NY 3\n# NZ 2\n# SORTING -Y+Z+X\nv\n{rows}")
    np.testing.assert_array_equal(only(read_grid(tmp_path / "g")), BLOCK)
    (tmp_path / "g").write_text("t\n1\nv\n0,5\n-9966699\n1e21\n-997799")
    values = only(read_grid(tmp_path / "g", shape=(1, 2, 2)))
    np.testing.assert_array_equal(values.ravel(), [0.5, np.nan, np.nan, np.nan])


@pytest.mark.parametrize("mode", ["1", "L", "P", "RGB", "RGBA", "LA"])
@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_pictures_read_alike_with_the_top_row_last(tmp_path, mode, suffix):
    Image.fromarray(255 * MAP[::-1]).convert(mode).save(tmp_path / f"p.{suffix}")
    np.testing.assert_array_equal(only(read_grid(tmp_path / f"p.{suffix}"))[0], MAP)


def test_colours_stacks_arrays_and_netcdf(tmp_path):
    Image.fromarray(np.uint8([[0, 0, 200], [250, 250, 0]])[MAP[::-1]]).save(tmp_path / "c.png")
    np.testing.assert_array_equal(only(read_grid(tmp_path / "c.png"))[0], MAP)
    tifffile.imwrite(tmp_path / "s.tif", np.float32(BLOCK[:, ::-1]), photometric="minisblack")
    np.save(tmp_path / "a.npy", BLOCK.astype(">f8"))
    north_up = xr.DataArray(BLOCK[:, ::-1].T, {"y": [3, 2, 1]}, ("X", "y", "z"), "v")
    north_up.to_netcdf(tmp_path / "n.nc")
    for name in ("s.tif", "a.npy", "n.nc"):
        np.testing.assert_array_equal(only(read_grid(tmp_path / name)), BLOCK)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("g", b"", "is empty"),
        ("g", b"4 3 2\n1\nv\n1\n2", "holds 2 values"),
        ("g", b"2 1 1\n1\nv\n1\nsand", "line 5: 'sand' is not a number"),
        ("g", b"title\n1\nv\n1", "does not state its size"),
        ("g", b"99999 99999 99999\n1\nv\n1", "limit"),
        ("g.png", b"\x89PNG broken", "not a readable picture"),
        ("g.tif", b"II*\0broken", "not a readable TIFF"),
        ("g.nc", b"\x89HDF broken", "not a readable NetCDF"),
        ("g.npy", b"text", "damaged"),
    ],
)
def test_unreadable_files_are_named(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_grid(tmp_path / name)


def test_an_object_array_is_not_unpickled(tmp_path):
    np.save(tmp_path / "o.npy", np.array([{}], dtype=object))
    with pytest.raises(InputError, match="array of numbers"):
        read_grid(tmp_path / "o.npy")
