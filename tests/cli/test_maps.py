import json
from pathlib import Path

import flopy
import numpy as np
import pytest
import rasterio
import xarray as xr

from geoinv import InputError
from geoinv.case.builders.experiment import Experiment
from geoinv.case.inputs import Inputs
from geoinv.case.schema.experiment import ExperimentKeys
from geoinv.cli.main import main

CASE = """
experiment:
  grid: {nx: 16, ny: 12, dx: 10, dy: 10, dz: 10, x0: 500000, y0: 5000000}
  active: active.tif
  continuous: {specific_storage: 1.0e-4, porosity: 0.25}
  flow: {fixed_head: fixed.tif, initial_head: steady}
  monitoring: {points: {A: [500045, 5000045], B: [500105, 5000035]}, std: 0.05}
  capture_zone:
    duration: 1.0e+7
    fixed_head: fixed.tif
    wells: {PW: {x: 500115, y: 5000045, rate: -0.001}}
prior: {name: gaussian, mean: -3.5, covariance: {kind: exponential, sill: 0.2, length: 40}}
method: {name: esmda, members: 12, assimilations: 1}
"""


@pytest.fixture(autouse=True)
def site(workspace):
    """Rasters that reach one cell beyond the grid on every side."""
    Path("case.yaml").write_text(CASE)
    active, fixed = np.ones((14, 18)), np.full((14, 18), -9999.0)
    active[:4], fixed[:, 1], fixed[:, -2] = -9999, 101, 100
    for name, values in {"active.tif": active, "fixed.tif": fixed}.items():
        with rasterio.open(
            name, "w", "GTiff", 18, 14, 1, "EPSG:32632",
            rasterio.Affine(10, 0, 499_990, 0, -10, 5_000_130), "float64", -9999,
        ) as file:  # fmt: skip
            file.write(values, 1)


def test_a_case_of_rasters_exports_maps_in_their_system():
    assert main(["invert", "case=.", "output=run"]) == 0
    posterior = xr.load_dataset("run/posterior.nc")
    assert main(["export", "run=run", "format=geotiff", "member=2", "output=maps"]) == 0
    with rasterio.open("maps/member_2.tif") as file:
        assert file.crs == "EPSG:32632"
        assert file.bounds == (500_000, 5_000_000, 500_160, 5_000_120)
        assert (file.read_masks(1) == 0).sum(1).tolist() == [16] * 3 + [0] * 9
        np.testing.assert_array_equal(file.read(1), posterior["field"][2, 0, ::-1])
    with rasterio.open("maps/summary.tif") as file:
        band = file.descriptions.index("probability_of_capture_zone") + 1
        assert next(file.sample([(500_115, 5_000_045)], band)) == pytest.approx(1)
    assert main(["export", "run=run", "format=geojson", "output=maps"]) == 2
    assert main(["export", "run=run", "format=geojson", "output=zone"]) == 0
    feature = json.loads(Path("zone/capture_zone.geojson").read_text())["features"][0]
    assert feature["geometry"]["coordinates"][0][0][0] == pytest.approx([9, 45.154], abs=0.003)
    assert main(["export", "case=.", "format=geotiff", "output=drawn"]) == 0
    arguments = ["case=.", "fields=maps/member_2.tif"]
    assert main(["forward", *arguments, "output=heads"]) == 0
    assert main(["export", *arguments, "format=geojson", "output=none"]) == 2


@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("crs=EPSG:4326", "not a projected"),
        ("crs=utm", "not a known"),
        ("crs=25832", "EPSG:25832"),
        ("grid.x0=500004", "not aligned"),
    ],
)
def test_a_wrong_place_is_refused(capsys, setting, cause):
    assert main(["simulate", "case=.", f"experiment.{setting}", "members=1", "output=out"]) == 2
    assert cause in " ".join(capsys.readouterr().err.split())


def test_values_in_feet_are_named(capsys):
    with rasterio.open("fixed.tif", "r+") as file:
        file.units = ["ft"]
    assert main(["forward", "case=.", "members=1", "output=out"]) == 0
    assert "fixed.tif is in ft" in " ".join(capsys.readouterr().err.split())


@pytest.mark.parametrize(("angle", "widths"), [(0, 10), (30, 10), (0, [5, 15] * 8)])
def test_a_raster_lies_on_any_modflow_grid_by_position(angle, widths):
    simulation = flopy.mf6.MFSimulation(sim_ws="model")
    flopy.mf6.ModflowTdis(simulation)
    flopy.mf6.ModflowIms(simulation)
    model = flopy.mf6.ModflowGwf(simulation)
    flopy.mf6.ModflowGwfdis(
        model, nrow=12, ncol=16, delr=widths, delc=10, top=10 + np.arange(192.0).reshape(12, 16),
        xorigin=500_000, yorigin=5_000_000, angrot=angle,
    )  # fmt: skip
    flopy.mf6.ModflowGwfic(model)
    flopy.mf6.ModflowGwfnpf(model)
    simulation.write_simulation(silent=True)
    experiment = Experiment(ExperimentKeys(modflow6="model"), Inputs(Path.cwd()), "cpu")
    if not angle:
        assert experiment.array("fixed.tif")[0, 0, [0, -1]].tolist() == [101, 100]
    if (angle, widths) != (0, 10):
        by_cells = Experiment(experiment.section, Inputs(Path.cwd()), "cpu", by_cells=True)
        with pytest.raises(InputError, match="rotated or uneven"):
            by_cells.array("fixed.tif")
