"""Uneven cells, general heads and leakage, against MODFLOW 6."""

import subprocess

import flopy
import numpy as np
import pytest
import torch

import geoinv
from geoinv import Aquifer, GeneralHead, Grid, Leakage, Well
from geoinv.cli.main import main

DELR, DELC = np.array([90, 40, 15, 6, 4, 4, 9, 30, 120.0]), np.array([70, 20, 5, 3, 8, 25, 45.0])
LOG_K = -4 + np.sin(np.arange(126.0) ** 2).reshape(2, 7, 9)
CELLS = [0, 1, 1, 0], [3, 3, 1, 6], [4, 4, 6, 0]
# Of `written`, by MODFLOW 6: the heads in those cells after steps 3, 8 and 12.
STORED = [
    [17.688192, 16.267568, 19.121872, 19.797459],
    [16.276426, 14.849613, 17.67213, 19.136604],
    [19.677628, 19.6731, 19.646064, 19.697621],
]


def written(folder):
    """Straight through FloPy, in its own order of layers and rows. Two GHBs share one cell."""
    mf6 = flopy.mf6
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, nper=2, perioddata=[(3600, 8, 1.5), (3600, 4, 2)])
    mf6.ModflowIms(simulation, outer_dvclose=1e-8, inner_dvclose=1e-9, rcloserecord=1e-10)
    flow = mf6.ModflowGwf(simulation, modelname="flow")
    mf6.ModflowGwfdis(flow, nlay=2, nrow=7, ncol=9, delr=DELR, delc=DELC, top=10, botm=[5, 0])
    mf6.ModflowGwfic(flow, strt=20)
    mf6.ModflowGwfnpf(flow, k=10**LOG_K)
    mf6.ModflowGwfsto(flow, ss=1e-5, transient={0: True})
    mf6.ModflowGwfrcha(flow, recharge=2e-8)
    mf6.ModflowGwfwel(flow, stress_period_data={0: [((1, 3, 4), -4e-3)], 1: [((1, 3, 4), 0)]})
    rows = [((0, row, 0), 20 + row / 10, 2e-4) for row in range(7)] + [((0, 6, 0), 19, 1e-3)]
    mf6.ModflowGwfghb(flow, stress_period_data=rows)
    mf6.ModflowGwfoc(flow, head_filerecord="flow.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)


def solved(folder):
    subprocess.run(["mf6"], cwd=folder, check=True, capture_output=True)
    with flopy.utils.HeadFile(folder / "flow.hds") as file:
        return file.get_alldata()


def imported_heads(folder, backend="auto"):
    """`(time, layer, row, column)`."""
    written(folder)
    aquifer, steps = geoinv.import_modflow6(geoinv.Modflow6Simulation(folder))
    conductivity = torch.tensor(10**LOG_K).flip(0, 1)[None]
    solver = geoinv.FlowSolver(aquifer, backend=backend)
    heads = solver.transient(conductivity, 1e-5, steps.cumsum(), steps=steps)
    return heads[0].flip(1, 2).cpu().numpy()


def test_an_import_gives_stored_heads_of_modflow(tmp_path, backend):
    found = imported_heads(tmp_path, backend)[[2, 7, 11]][:, *CELLS]
    np.testing.assert_allclose(found, STORED, atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    ("rows", "message"),
    [({"test": ["a", "b"]}, "one clock"), ({"quantity": "drawdown"}, "drawdown")],
)
def test_modflow_refuses_tests_and_drawdowns(tmp_path, rows, message):
    written(tmp_path)
    data = geoinv.Observations([0, 0], 1, x=99, y=140, z=7, time=900, **rows)
    simulation = geoinv.Modflow6Simulation(tmp_path)
    with pytest.raises(geoinv.InputError, match=message):
        geoinv.Modflow6(simulation, geoinv.ContinuousProperties(), data, program="true")


@pytest.mark.modflow
def test_an_import_gives_every_head_of_modflow(tmp_path):
    np.testing.assert_allclose(imported_heads(tmp_path), solved(tmp_path), atol=2e-4, rtol=0)


@pytest.mark.modflow
def test_a_case_reads_both_solvers_at_real_coordinates(tmp_path, monkeypatch):
    import xarray as xr

    monkeypatch.chdir(tmp_path)
    written(tmp_path / "model")
    np.save("fields.npy", LOG_K[None, ::-1, ::-1])
    (tmp_path / "at.csv").write_text("x,y,z,time,head,std\n153,79.5,2,3600,0,1\n99,140,7,900,0,1\n")
    (tmp_path / "case.yaml").write_text(
        "observations: at.csv\nexperiment: {modflow6: model, continuous: {scale: log10}}\n"
    )
    found = []
    for name in ("flow", "modflow6"):
        options = [f"forward={name}", "fields=fields.npy", f"output={name}"]
        assert main(["forward", "case=case.yaml", *options]) == 0
        found.append(xr.load_dataset(f"{name}/predictions.nc")["predicted"].values[0])
    np.testing.assert_allclose(*found, atol=2e-4, rtol=0)
    assert found[0][0] == pytest.approx(STORED[1][1], abs=2e-4)


@pytest.mark.modflow
@pytest.mark.parametrize("initial_head", [20, "steady"])
def test_an_export_has_the_general_heads_and_the_leakage(tmp_path, initial_head):
    aquifer = Aquifer(
        Grid(9, 7, 2, dx=DELR, dy=DELC, dz=5),
        wells=[Well(153, 96, -2e-3, z=1)],
        initial_head=initial_head,
        leakage=Leakage(np.linspace(0, 1e-8, 63).reshape(7, 9), 21),
        general_head={"south": GeneralHead(19, distance=50), "east": GeneralHead(20, 1e-4)},
    )
    conductivity, steps = 10**LOG_K * np.reshape([0.1, 2, 1], (3, 1, 1, 1)), [60, 600, 6000]
    geoinv.export_modflow6(tmp_path, aquifer, conductivity, steps=steps)
    ours = geoinv.FlowSolver(aquifer).transient(
        conductivity[None], 1e-5, np.cumsum(steps), steps=steps
    )
    np.testing.assert_allclose(ours[0].flip(1, 2).cpu(), solved(tmp_path)[-3:], atol=2e-4, rtol=0)
