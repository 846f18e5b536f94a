"""Use each dependency once, as geoinv does. `make lowest` runs it on their lowest versions."""

import contextlib
import tempfile
from pathlib import Path

import numpy as np
import openpyxl
import rasterio
from PIL import Image

import geoinv
from geoinv.cli.main import main

COARSE = [f"experiment.grid.{key}" for key in ("nx=32", "ny=32", "dx=20", "dy=20")]


def command(*arguments: str) -> None:
    if main(list(arguments)):
        raise SystemExit(f"Failed: geoinv {' '.join(arguments)}")


def read_a_workbook() -> None:
    book = openpyxl.Workbook()
    book.active.append(["name", "x", "y", "time", "head (cm)"])
    for time, head in (("1 Mar 2024 10:00", 150), ("1 Mar 2024 10:05", 125)):
        book.active.append(["P1", 5, 5, time, head])
    book.save("heads.xlsx")
    table = geoinv.read_observations("heads.xlsx", start="2024-03-01 09:00")
    np.testing.assert_allclose(table[["time", "value"]], [[3600, 1.5], [3900, 1.25]])


def read_rasters(image: np.ndarray) -> None:
    rows, columns = image.shape
    with rasterio.open(
        "image.tif",
        "w",
        "GTiff",
        columns,
        rows,
        1,
        "EPSG:32631",
        rasterio.Affine(5, 0, 0, 0, -5, 5 * rows),
        "uint8",
        compress="deflate",
    ) as file:
        file.write(image[::-1], 1)
    Image.fromarray(255 * image[::-1]).save("image.png")
    for name in ("image.tif", "image.png"):
        (values,) = geoinv.read_grid(name).values()
        np.testing.assert_array_equal(np.asarray(values)[0] > 0, image > 0)


def invert_and_export() -> None:
    method = ["method=esmda", "method.members=16", "method.assimilations=1"]
    command("invert", "experiment=pumping_test", *COARSE, "prior=gaussian", *method, "output=run")
    assert geoinv.read_posterior("run").summary["finished"] and Path("run/report.html").is_file()
    command("export", "run=run", "member=0", "format=geotiff", "output=grids")
    steps = "time_steps={duration:7200,count:360}"
    command("export", "run=run", "member=0", steps, "output=modflow")


def select_models() -> None:
    along = np.array([0, 1, 2, 50, 51, 52.0])
    geoinv.select_models(abs(along[:, None] - along), 2, axes=2)


def train() -> None:
    settings = ["steps=4", "check_every=2", "width=4", "batch=4", "crop=16"]
    command("train", "training_image=image.png", *(f"trainer.{s}" for s in settings), "output=net")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        read_a_workbook()
        read_rasters(np.asarray(geoinv.training_image(shape=(1, 64, 64)))[0].astype("uint8"))
        invert_and_export()
        select_models()
        train()
    print("Every dependency did its part.")
