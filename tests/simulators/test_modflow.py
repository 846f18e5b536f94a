import shutil
import subprocess
import sys
from pathlib import Path

import flopy
import numpy as np
import pandas as pd
import pytest
import torch
from support import ROCKS, reference_flow, ring

import geoinv
from geoinv import Aquifer, Grid, InputError, Modflow6, Modflow6Simulation, Observations, Rock, Well
from geoinv.simulators.external.model import find_program
from geoinv.simulators.modflow.geometry import ascending

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
MF6 = find_program("mf6", Path.cwd())
DAY, FOOT = 86400, 0.3048


def solved(folder):
    """Times, and heads `(time, z, y, x)`."""
    subprocess.run([MF6], cwd=folder, check=True, capture_output=True)
    with flopy.utils.HeadFile(folder / "flow.hds") as file:
        return np.array(file.get_times()), ascending(file.get_alldata())


def valley(folder, *, river=True, transport=False, length_units="meters", k=8.0, ss=1e-4, **dis):
    """In days: a steady period, then two of pumping. With a river, layer 1 is unconfined."""
    mf6, shape = flopy.mf6, (2, 12, 16)
    simulation = mf6.MFSimulation(sim_ws=folder, continue_=True, verbosity_level=0)
    periods = [(1.0, 1, 1.0), (2.0, 4, 1.3), (3.0, 3, 1.0)]
    mf6.ModflowTdis(simulation, time_units="days", nper=3, perioddata=periods)
    closure = {
        "outer_dvclose": 1e-7,
        "inner_dvclose": 1e-8,
        "outer_maximum": 100,
        "linear_acceleration": "bicgstab",
    }
    mf6.ModflowIms(simulation, **closure)
    flow = mf6.ModflowGwf(simulation, modelname="flow")
    geometry = {
        "nlay": 2,
        "nrow": 12,
        "ncol": 16,
        "delr": 20.0,
        "delc": 20.0,
        "top": 20.0,
        "botm": [10.0, 0.0],
    }
    geometry |= {"length_units": length_units, "xorigin": 1000.0, "yorigin": 500.0} | dis
    mf6.ModflowGwfdis(flow, **geometry)
    mf6.ModflowGwfic(flow, strt=18.0)
    conductivity = {"filename": "k.dat", "data": np.broadcast_to(k, shape).copy()}
    mf6.ModflowGwfnpf(flow, icelltype=[int(river), 0], k=conductivity, k33=0.1, k33overk=True)
    mf6.ModflowGwfsto(
        flow, iconvert=[int(river), 0], ss=ss, sy=0.02, steady_state={0: True}, transient={1: True}
    )
    mf6.ModflowGwfchd(flow, stress_period_data=[((0, row, 0), 18.0) for row in range(12)])
    mf6.ModflowGwfrcha(flow, recharge=np.linspace(1e-4, 3e-4, 12)[:, None].repeat(16, 1))
    mf6.ModflowGwfwel(flow, stress_period_data={1: [((1, 4, 8), -300.0)], 2: [((1, 4, 8), -100.0)]})
    if river:
        mf6.ModflowGwfriv(
            flow, stress_period_data=[((0, r, 15), 17.0, 50.0, 15.0) for r in range(12)]
        )
    mf6.ModflowGwfoc(flow, head_filerecord="flow.hds", saverecord=[("HEAD", "ALL")])
    if transport:
        solute = mf6.ModflowGwt(simulation, modelname="solute")
        simulation.register_ims_package(
            mf6.ModflowIms(simulation, filename="solute.ims", **closure), ["solute"]
        )
        mf6.ModflowGwtdis(solute, **geometry)
        mf6.ModflowGwtic(solute, strt=0.0)
        mf6.ModflowGwtmst(solute, porosity=0.01)
        mf6.ModflowGwtadv(solute)
        mf6.ModflowGwtssm(solute)
        mf6.ModflowGwtcnc(solute, stress_period_data=[((1, 4, 6), 100.0)])
        mf6.ModflowGwtoc(
            solute, concentration_filerecord="solute.ucn", saverecord=[("CONCENTRATION", "ALL")]
        )
        mf6.ModflowGwfgwt(simulation, exgmnamea="flow", exgmnameb="solute")
    simulation.write_simulation(silent=True)
    return simulation


def stripes():
    return torch.tensor(np.random.default_rng(0).random((1, 2, 12, 16)) < 0.4).float()


def rich_case():
    rng, grid = np.random.default_rng(1), Grid(9, 7, 3, 8, 5, 2, x0=-40, y0=1e5, z0=-3)
    fixed, active = np.full(grid.shape, np.nan), np.ones(grid.shape, bool)
    fixed[:, :, 0], active[2, 4:, 5:] = np.linspace(9, 10, 7), False
    wells = [
        Well(4, 1e5 + 12, [[0, -1e-3], [300, 0], [700, 5e-4]], z=-2),
        Well(20, 1e5 + 28, -2e-4, z=0),
    ]
    aquifer = Aquifer(
        grid,
        fixed_head=fixed,
        active=active,
        recharge=1e-7 * rng.random((7, 9)),
        wells=wells,
        initial_head="steady",
    )
    return (
        aquifer,
        10 ** rng.uniform(-5, -3, (3, *grid.shape)),
        10 ** rng.uniform(-4, -3, grid.shape),
    )


STEPS = [50, 100, 200, 70, 70, 70, 400, 30]


def test_an_exported_case_imports_as_it_was(tmp_path):
    aquifer, conductivity, storage = rich_case()
    geoinv.export_modflow6(tmp_path, aquifer, conductivity, storage, steps=STEPS)
    simulation = Modflow6Simulation(tmp_path / "mfsim.nam")
    imported, steps = geoinv.import_modflow6(simulation)
    assert imported.grid == aquifer.grid
    np.testing.assert_allclose(steps, STEPS)
    written = simulation.flow.npf.k22.array
    np.testing.assert_allclose(ascending(written)[aquifer.active], conductivity[1][aquifer.active])
    ours, theirs = (
        geoinv.FlowSolver(each, tolerance=1e-7).transient(
            conductivity[None], storage, np.cumsum(STEPS), steps=STEPS
        )
        for each in (aquifer, imported)
    )
    np.testing.assert_allclose(theirs, ours, atol=1e-6)


@pytest.mark.modflow
def test_modflow_solves_an_exported_case_as_we_do(tmp_path):
    aquifer, conductivity, storage = rich_case()
    geoinv.export_modflow6(tmp_path, aquifer, conductivity, storage, steps=STEPS)
    times, heads = solved(tmp_path)
    np.testing.assert_allclose(times, [0, *np.cumsum(STEPS)], atol=1e-9)
    ours = geoinv.FlowSolver(aquifer).transient(conductivity[None], storage, times, steps=STEPS)[0]
    np.testing.assert_allclose(heads[:, aquifer.active], ours[:, aquifer.active], atol=2e-4)


@pytest.mark.modflow
@pytest.mark.parametrize(
    "name", ["closed_aquifer", "layered_3d", "pumping_channel", "pumping_matrix"]
)
def test_exports_reproduce_the_reference(reference, tmp_path, name):
    case = np.load(reference / "modflow6" / f"{name}.npz")
    aquifer, conductivity, storage, steps = reference_flow(name, case)
    geoinv.export_modflow6(tmp_path / "a", aquifer, conductivity, storage, steps=steps)
    heads = solved(tmp_path / "a")[1]
    if "head" in case:
        np.testing.assert_allclose(
            heads[case["step"] - 1],
            case["head"].reshape(-1, *aquifer.grid.shape),
            atol=2e-5,
            rtol=0,
        )
        return
    rows, columns = (
        [78, 78, 78, 63, 63, 63, 63, 48, 48, 48],
        [48, 78, 98, 33, 71, 88, 105, 48, 78, 98],
    )
    np.testing.assert_allclose(heads[:, 0, rows, columns], case["heads"], atol=2e-5, rtol=0)
    slope = ring((128, 128), 1 - np.arange(128) / 127)
    steady = Aquifer(aquifer.grid, fixed_head=slope, wells=[Well(442.5, 317.5, -0.04)])
    geoinv.export_modflow6(tmp_path / "b", steady, conductivity)
    np.testing.assert_allclose(
        solved(tmp_path / "b")[1][0, 0], case["steady_head"].squeeze(), atol=2e-5, rtol=0
    )


@pytest.mark.modflow
def test_the_adapter_equals_the_users_model_with_those_arrays(tmp_path):
    field, options = stripes(), {"transport": True, "length_units": "feet", "angrot": 30.0}
    options["delr"] = np.linspace(10, 30, 16)
    valley(tmp_path / "user", **options)
    k, ss = (ascending(v[0].numpy()) for v in ROCKS(field)[:2])
    direct = valley(tmp_path / "direct", k=k * DAY / FOOT, ss=ss * FOOT, **options)
    times, heads = solved(tmp_path / "direct")
    with flopy.utils.HeadFile(tmp_path / "direct" / "solute.ucn", "concentration") as file:
        solute = file.get_alldata()
    grid = direct.get_model("flow").modelgrid
    table = pd.DataFrame(
        {
            "x": grid.xcellcenters[[4, 9, 4, 2], [8, 3, 7, 12]] * FOOT,
            "y": grid.ycellcenters[[4, 9, 4, 2], [8, 3, 7, 12]] * FOOT,
            "z": np.array([1, 12, 9, 19]) * FOOT,
            "time": np.array([times[2], (times[5] + times[6]) / 2, times[-1], 0.5]) * DAY,
            "quantity": ["head", "head", "concentration", "head"],
        }
    )
    simulation = Modflow6Simulation(tmp_path / "user")
    data = Observations.from_table(simulation.located(table.assign(value=0.0, std=1.0)))
    native = ascending(heads) * FOOT
    expected = [
        native[2, 1, 4, 8],
        native[5:7, 0, 9, 3].mean(),
        solute[-1, 1, 4, 7],
        native[0, 0, 2, 12],
    ]
    assert expected[2] > 1
    np.testing.assert_allclose(
        Modflow6(simulation, ROCKS, data)(field).values[0], expected, atol=1e-5
    )


@pytest.mark.modflow
def test_an_imported_model_gives_modflows_heads(tmp_path):
    domain = np.ones((2, 12, 16), int)
    domain[0, :3, 10:] = 0
    valley(tmp_path, river=False, length_units="feet", idomain=domain)
    simulation = Modflow6Simulation(tmp_path)
    places = {"x": np.array([1170, 1043]), "y": np.array([650, 577]), "z": np.array([5, 15])}
    data = Observations(
        [0, 0], 1, time=[2.2 * DAY, 5 * DAY], **{a: v * FOOT for a, v in places.items()}
    )
    rocks = geoinv.FaciesProperties({0: Rock(1e-5, 5e-3), 1: Rock(3e-4, 1e-3)})
    aquifer, steps = geoinv.import_modflow6(simulation)
    ours = geoinv.Heads(aquifer, simulation.keeping_anisotropy(rocks), data, steps=steps)(
        stripes()
    ).values
    assert (abs(ours - 18 * FOOT) > 0.02).all()
    np.testing.assert_allclose(Modflow6(simulation, rocks, data)(stripes()).values, ours, atol=2e-4)


@pytest.mark.modflow
def test_esmda_runs_through_an_unconfined_model_with_a_river(tmp_path):
    valley(tmp_path)
    simulation, rocks = (
        Modflow6Simulation(tmp_path),
        geoinv.FaciesProperties({0: Rock(5e-5), 1: Rock(1e-3)}),
    )
    image = geoinv.training_image(shape=(6, 160, 160), width=3, thickness=2)
    prior = geoinv.DirectSampling(image, simulation.grid, pyramid_levels=1, latent_fraction=0.5)
    places = {
        "x": [1170, 1110, 1250, 1170, 1170],
        "y": [650, 650, 650, 710, 570],
        "z": 5,
        "time": 3 * DAY,
    }
    truth = prior.sample(geoinv.member_keys(7, 1))
    heads = Modflow6(simulation, rocks, Observations(np.zeros(5), 1, **places))(truth).values[0]
    data = Observations(heads, 0.01, **places)
    posterior = geoinv.invert(
        geoinv.Problem(prior, Modflow6(simulation, rocks, data), data), geoinv.ESMDA(24, 3)
    )
    assert posterior.summary["failed_runs"] == 0
    assert posterior.scores["misfit"] < 0.6 * posterior.scores["prior_misfit"]


@pytest.mark.modflow
def test_a_run_that_does_not_converge_fails_despite_continue(tmp_path):
    simulation = valley(tmp_path / "model")
    simulation.ims.outer_maximum = 1
    simulation.ims.write()
    data = Observations([0.0], 1, x=1100, y=600, z=5, time=2 * DAY)
    forward = Modflow6(Modflow6Simulation(tmp_path / "model"), ROCKS, data)
    assert "onvergence" in str(
        geoinv.predict(forward, stripes(), output=tmp_path / "out")["failure"].values[0]
    )


# In place of MODFLOW: its heads are the time, plus a tenth of the K that it was given.
STAND_IN = f"""#!{sys.executable} -S
import struct
k = [float(v) / 10 for v in open("flow.npf").read().split("INTERNAL")[-1].split()[:384]]
with open("geoinv_1.head", "wb") as file:
    for step, time in enumerate((1.0, 3.0, 6.0), 1):
        for layer in (0, 1):
            header = step, 1, time, time, b"HEAD".rjust(16), 16, 12, layer + 1
            file.write(struct.pack("<2i2d16s3i", *header))
            heads = [-1e30 if v > 50 and not layer else time + v for v in k[192 * layer :][:192]]
            file.write(struct.pack("<192d", *heads))
"""


def test_the_adapter_without_modflow(tmp_path):
    valley(tmp_path / "model")
    (tmp_path / "stand-in").write_text(STAND_IN)
    (tmp_path / "stand-in").chmod(0o755)
    fields = torch.zeros(2, 2, 12, 16)
    fields[0, 0, 2, 5], fields[1, 1, 0, 0] = 1, 1
    data = Observations([0, 0], 1, x=[1110, 1010], y=[550, 510], z=[5, 15], time=[4 * DAY, 3 * DAY])
    forward = Modflow6(
        Modflow6Simulation(tmp_path / "model"), ROCKS, data, program=tmp_path / "stand-in"
    )
    result = geoinv.predict(forward, fields, output=tmp_path / "out")
    np.testing.assert_allclose(result["predicted"][0], [4 + 1e-3 * DAY, 3 + 1e-5 * DAY])
    assert "Observation 2 fell dry" in str(result["failure"].values[1])

    kept = next((tmp_path / "out").glob("simulations/1/failed/*"))
    changed = {
        p.name
        for p in (tmp_path / "model").iterdir()
        if p.read_bytes() != (kept / p.name).read_bytes()
    }
    assert changed == {"mfsim.nam", "flow.nam", "flow.npf", "flow.sto"}
    again = Modflow6Simulation(kept).flow
    assert again.npf.k.array[0, 11, 0] == pytest.approx(1e-2 * DAY)
    assert again.npf.k33overk.get_data() and (again.npf.k33.array == 0.1).all()
    assert again.sto.ss.array[0, 11, 0] == 5e-5 and again.sto.sy.array.max() == 0.02
    assert again.npf.icelltype.array[:, 0, 0].tolist() == [1, 0]


def test_refusals_name_their_cause(tmp_path):
    flopy_simulation = valley(tmp_path / "river")
    simulation = Modflow6Simulation(tmp_path / "river")
    with pytest.raises(InputError, match=r"package\(s\) RIV"):
        geoinv.import_modflow6(simulation)
    for time, cause in (
        (7 * DAY, "runs from 0 to 518400"),
        (5, "model is in days"),
        (np.nan, "no time"),
    ):
        with pytest.raises(InputError, match=cause):
            Modflow6(
                simulation,
                ROCKS,
                Observations([0], 1, x=1100, y=600, z=5, time=time),
                program="true",
            )
    with pytest.raises(InputError, match="get-modflow"):
        Modflow6(simulation, ROCKS, Observations([0], 1), program="no-such-mf6")
    flopy_simulation.get_model("flow").remove_package("riv")
    flopy_simulation.write_simulation(silent=True)
    with pytest.raises(InputError, match="NPF's ICELLTYPE"):
        geoinv.import_modflow6(Modflow6Simulation(tmp_path / "river"))
    npf = tmp_path / "river" / "flow.npf"
    shutil.copy(tmp_path / "river" / "k.dat", tmp_path)
    npf.write_text(npf.read_text().replace("k.dat", "../k.dat"))
    with pytest.raises(InputError, match="outside the simulation's folder"):
        Modflow6Simulation(tmp_path / "river")
