import json
import warnings

import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
from PIL import Image, ImageFilter
from rasterio import Affine
from rasterio.crs import CRS
from scipy.ndimage import gaussian_filter

from geoinv import GeoinvWarning, Grid, InputError, read_grid, write_grid
from geoinv.io.grids.contours import write_contours
from geoinv.io.grids.placing import Frame, placed

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
UTM = "EPSG:32632"
NORTH_UP = Affine(10, 0, 500_000, 0, -10, 5_000_060)
ROWS = np.arange(48.0).reshape(1, 6, 8)
SITE = Grid(4, 2, 1, 10, 10, 1, 500_020, 5_000_010)
same = np.testing.assert_array_equal


def write(path, bands, then=lambda file: None, **options):
    options = {"driver": "GTiff", "transform": NORTH_UP, "crs": UTM} | options
    count, height, width = bands.shape
    size = {"count": count, "height": height, "width": width, "dtype": bands.dtype}
    with rasterio.open(path, "w", **size, **options) as file:
        file.write(bands)
        then(file)
    return path


@pytest.mark.filterwarnings("ignore:.*read as layers")
@pytest.mark.parametrize("seed", range(60))
def test_random_rasters_read_back(tmp_path, seed):
    random = np.random.default_rng(seed)
    form = ("rasterio", "ascii", "tifffile", "netcdf", "own", "rasterio")[seed % 6]
    nz, ny, nx = 1 if form == "ascii" else random.integers(1, 6), *random.integers(2, 9, 2)
    dx, dy, x0, y0 = (*random.choice([0.5, 2, 25], 2), *random.integers(1e5, 9e5, 2) + 0.25)
    dtype = random.choice(["uint8", "int16", "uint16", "int32", "float32", "float64"])
    stored = random.integers(0, 20, (nz, ny, nx)).astype(dtype)
    gaps = np.broadcast_to(random.random((ny, nx)) < 0.2, stored.shape)
    expected, path = np.where(gaps, np.nan, stored), tmp_path / "r.tif"
    grid = Grid(int(nx), int(ny), int(nz), *map(float, (dx, dy, 2, x0, y0)))
    if form == "rasterio":
        south_up, masked, point, scaled = random.random(4) < 0.5
        order = np.s_[:, :] if south_up else np.s_[:, ::-1]
        transform = Affine(dx, 0, x0, 0, *((dy, y0) if south_up else (-dy, y0 + ny * dy)))
        expected = expected * 0.5 - 3 if scaled else expected

        def then(file):
            if masked:
                file.write_mask(~gaps[order][0])
            if scaled:
                file.scales, file.offsets = [0.5] * nz, [-3] * nz
            file.update_tags(AREA_OR_POINT="Point" if point else "Area")

        with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=bool(random.integers(2))):
            write(
                path, (stored if masked else np.where(gaps, 99, stored))[order], then,
                transform=transform, nodata=None if masked else 99, photometric="minisblack",
                compress=random.choice(["none", "lzw", "deflate", "zstd", "packbits"]),
                interleave=random.choice(["band", "pixel"]), tiled=bool(random.integers(2)),
            )  # fmt: skip
    elif form == "tifffile":
        tags = [
            (33550, "d", 3, (dx, dy, 0)),
            (33922, "d", 6, (0, 0, 0, x0, y0 + ny * dy, 0)),
            (42113, "s", 0, "99"),
        ]
        pages = np.where(gaps, 99, stored)[:, ::-1]
        order = random.choice(["<", ">"])
        tifffile.imwrite(path, pages, photometric="minisblack", extratags=tags, byteorder=order)
    elif form == "ascii":
        centre, comma, upper = random.random(3) < 0.5
        expected, word, path = expected / 8, "center" if centre else "corner", tmp_path / "r.asc"
        lines = [f"ncols {nx}", f"nrows {ny}", f"xll{word} {x0 + centre * dx / 2}"]
        lines += [f"yll{word}\t{y0 + centre * dy / 2}", f"dx {dx}", f"dy {dy}", "NODATA_value -1"]
        lines += [" ".join(map(str, row)) for row in np.nan_to_num(expected[0, ::-1], nan=-1)]
        text = "\n".join(lines).replace(".", "," if comma else ".")
        encoding = random.choice(["utf-8-sig", "utf-16"])
        path.write_text(text.upper() if upper else text, encoding, newline="\r\n")
    elif form == "netcdf":
        centres, path = grid.coordinates(), tmp_path / "r.nc"
        axes = {
            "depth": ("depth", np.arange(nz) + 1.0, {"positive": "down"}),
            "n": ("n", centres["y"] / 1000, {"axis": "Y", "units": "km"}),
            "e": ("e", centres["x"], {"standard_name": "projection_x_coordinate", "units": "m"}),
        }
        xr.DataArray(expected[::-1], axes, tuple(axes), "field").T.to_netcdf(path)
    else:
        write_grid(path, grid, {"field": expected, "other": 1}, crs=UTM)
    read = read_grid(path)
    same(read["field"], expected)
    for axis in "xy":
        np.testing.assert_allclose(read[axis], grid.coordinates()[axis], rtol=0, atol=1e-6)
    same(placed(path, read, Frame(grid, UTM))["field"], expected)


def test_bands_are_layers_variables_or_colours(tmp_path):
    path, codes = tmp_path / "b.tif", np.uint8(np.arange(4 * 48).reshape(4, 6, 8) % 5)
    for count in (3, 4):
        with pytest.warns(GeoinvWarning, match="band 1 at the bottom"):
            same(read_grid(write(path, codes[:count]))["field"], codes[:count, ::-1])
    write(path, codes[:2], lambda file: setattr(file, "descriptions", ("k", "porosity")))
    same(read_grid(path)["porosity"], codes[1:2, ::-1])
    colours = np.uint8([[250, 250, 0, 255], [0, 0, 200, 255], [9, 9, 9, 0]])[codes[0] % 3]
    expected = np.array([1, 0, np.nan])[codes[:1, ::-1] % 3]
    same(read_grid(write(path, colours.transpose(2, 0, 1)))["field"], expected)


def test_palette_codes_nan_and_plain_tiffs(tmp_path):
    path, codes = tmp_path / "p.tif", np.uint8(ROWS % 2 + 1)
    write(path, codes, lambda file: file.write_colormap(1, {1: (255,) * 3, 2: (0,) * 3}))
    same(read_grid(path)["field"], codes[:, ::-1])
    tifffile.imwrite(path, holed := np.float32(np.where(ROWS == 7, np.nan, ROWS)))
    same(read_grid(path)["field"], holed[:, ::-1])
    tifffile.imwrite(path, codes[0] == 1, photometric="miniswhite")
    same(read_grid(path)["field"], codes[:, ::-1] == 2)
    stack = np.float32(np.arange(240).reshape(5, 6, 8))
    tifffile.imwrite(path, stack, imagej=True, truncate=True)
    same(read_grid(path)["field"], stack[:, ::-1])


def test_an_undeclared_marker_is_named(tmp_path):
    write(tmp_path / "m.tif", np.where(ROWS < 3, -9999, ROWS))
    with pytest.warns(GeoinvWarning, match="-9999 in 3 cell"):
        assert read_grid(tmp_path / "m.tif")["field"].isnull().sum() == 3
    assert read_grid(write(tmp_path / "m.tif", ROWS - 1020))["field"].notnull().all()


def test_sidecars_place_a_file_and_no_others_are_opened(tmp_path):
    ascii_file = write(tmp_path / "a.asc", ROWS, driver="AAIGrid")
    Image.fromarray(np.uint8(ROWS[0])).save(tmp_path / "a.png")
    tifffile.imwrite(tmp_path / "a.tif", ROWS[0])
    for world in ("a.pgw", "a.TFW"):
        (tmp_path / world).write_text("10\n0\n0\n-10\n500005,0\n5000055\n")
    for path in (ascii_file, tmp_path / "a.png", tmp_path / "a.tif"):
        assert read_grid(path).attrs["crs"] == UTM
        same(placed(path, read_grid(path), Frame(SITE, UTM))["field"], ROWS[:, 4:2:-1, 2:6])
    (tmp_path / "a.tif.msk").write_text('<VRTDataset rasterXSize="8" rasterYSize="6"/>')
    with pytest.raises(InputError, match="msk is not a readable TIFF"):
        read_grid(tmp_path / "a.tif")


@pytest.mark.parametrize(
    ("body", "cause"), [("1 2\n3", "holds 3 values"), ("1 2\n3 x", "line 7: 'x' is not")]
)
def test_a_damaged_ascii_raster_is_named(tmp_path, body, cause):
    (tmp_path / "a").write_text(f"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 1\n{body}")
    with pytest.raises(InputError, match=cause):
        read_grid(tmp_path / "a")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"transform": Affine(10, 0, 500_050, 0, -10, 5_000_060)}, "extent.*500050.*500020"),
        ({"transform": Affine(10, 0, 500_005, 0, -10, 5_000_060)}, "not aligned"),
        ({"transform": Affine(15, 0, 500_000, 0, -10, 5_000_060)}, "cell size.*of 15.*of 10"),
        ({"transform": Affine(10, 2, 500_000, 2, -10, 5_000_060)}, "rotated"),
        ({"crs": "EPSG:32633"}, "32633.*32632"),
        ({"crs": "EPSG:4326"}, "degrees"),
    ],
)
def test_a_mismatch_is_named(tmp_path, options, cause):
    path = write(tmp_path / "r.tif", ROWS, **options)
    with pytest.raises(InputError, match=cause):
        placed(path, read_grid(path), Frame(SITE, UTM))


def test_coarse_rasters_feet_and_default_coordinates(tmp_path):
    path = write(tmp_path / "r.tif", ROWS, transform=Affine(20, 0, 500_000, 0, -20, 5_000_060))
    with pytest.warns(GeoinvWarning, match="coarser"):
        read = placed(path, read_grid(path), Frame(SITE))
    same(read["field"][0], [[17, 17, 18, 18], [9, 9, 10, 10]])
    write(path, ROWS, crs="EPSG:2263")
    model = Grid(4, 2, 1, 3.048, 3.048, 1, 500_020 * 0.3048, 5_000_010 * 0.3048)
    read = placed(path, read_grid(path), Frame(model, model_unit=0.3048))
    same(read["field"], ROWS[:, 4:2:-1, 2:6])
    with pytest.raises(InputError, match="rotated or uneven"):
        placed(path, read_grid(path), Frame(model, upright=False))
    write_grid(gslib := tmp_path / "g.gslib", Grid(4, 2), {"v": ROWS[:, :2, :4]})
    xr.DataArray(ROWS[0, :2, :4], {"y": [0, 1], "x": range(4)}, name="v").to_netcdf(tmp_path / "n")
    for plain in (gslib, tmp_path / "n"):
        with warnings.catch_warnings(action="error", category=GeoinvWarning):
            same(placed(plain, read_grid(plain), Frame(SITE))["v"], ROWS[:, :2, :4])


@pytest.mark.parametrize("greys", [(0, 255), (60, 180), (0, 128, 255)])
def test_blurred_facies_get_advice_and_continuous_greys_read(tmp_path, greys):
    smooth = gaussian_filter(np.random.default_rng(0).normal(size=(96, 96)), 5)
    bounds = np.quantile(smooth, np.linspace(0, 1, len(greys) + 1)[1:-1])
    sharp = Image.fromarray(np.uint8(greys)[np.digitize(smooth, bounds)])
    sharp.save(tmp_path / "sharp.png")
    assert len(np.unique(read_grid(tmp_path / "sharp.png")["field"])) == len(greys)
    blurred = sharp.filter(ImageFilter.GaussianBlur(0.7))
    resized = sharp.resize((60, 60), Image.LANCZOS)
    pictures = {"a.jpg": sharp, "b.png": blurred, "c.tif": blurred, "r.png": resized}
    for name, picture in pictures.items():
        picture.save(tmp_path / name)
        with pytest.raises(InputError, match=f"{len(greys)} facies.*smoothing or JPEG"):
            read_grid(tmp_path / name)
    for name in ("d.jpg", "e.png"):
        stretched = np.clip(128 + smooth / smooth.std() * greys[1] / 3, 0, 255)
        Image.fromarray(np.uint8(stretched)).save(tmp_path / name)
        assert len(np.unique(read_grid(tmp_path / name)["field"])) > 80


@pytest.mark.filterwarnings("ignore:.*own coordinates")
def test_contours_have_holes_and_lie_in_degrees(tmp_path):
    grid, path = Grid(41, 41, 1, 10, 10, 1, 500_000 - 205, -205), tmp_path / "c.geojson"
    radius = 10 * np.hypot(*np.mgrid[-20:21, -20:21])
    # This zone's central meridian, 9° east, meets the equator at (500000, 0).
    for crs, centre, metres in ((UTM, (9, 0), 111_000), (None, (500_000, 0), 1)):
        write_contours(path, Frame(grid, crs), np.clip(1 - np.abs(radius - 100) / 100, 0, 1))
        content = json.loads(path.read_text())
        (half,) = [f for f in content["features"] if f["properties"]["probability"] == 0.5]
        ((outer, hole),) = half["geometry"]["coordinates"]
        for ring, area in ((outer, np.pi * 150**2), (hole, -np.pi * 50**2)):
            x, y = ((np.array(ring) - centre) * metres).T
            assert (x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2 == pytest.approx(area, rel=0.02)
            assert abs(x.mean()) < 5
        assert ("crs" in content) == (crs is None)
    assert not CRS.from_wkt(content["crs"]["properties"]["name"]).is_geographic


def test_netcdf_is_cropped_by_its_coordinates_and_elevations(tmp_path):
    whole = Grid(8, 6, 3, 10, 10, 2, 500_000, 5_000_000, 40)
    values, path = np.arange(144).reshape(whole.shape), tmp_path / "n.nc"
    xr.DataArray(values, whole.coordinates(), name="v").to_netcdf(path)
    part = Grid(4, 2, 2, 10, 10, 2, 500_020, 5_000_010, 42)
    same(placed(path, read_grid(path), Frame(part))["v"], values[1:, 1:3, 2:6])
