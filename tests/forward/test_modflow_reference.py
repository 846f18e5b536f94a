"""Both implementations against solutions from MODFLOW 6."""

import numpy as np
import pytest
import torch
from support import ROCKS, ring

import geoinv
from geoinv import Aquifer, FlowSolver, Grid, Well, time_steps

GRID = Grid(128, 128, dx=5, dy=5, dz=10)
TOLERANCE = 2e-4


@pytest.fixture(scope="module")
def pumping(reference):
    cases = [np.load(reference / "modflow6" / f"pumping_{n}.npz") for n in ("channel", "matrix")]
    return {key: np.stack([case[key] for case in cases]) for key in cases[0]}


def test_pumping_tests(reference, pumping, backend, device):
    table = geoinv.read_observations(reference / "modflow6" / "pumping_channel_observations.csv")
    aquifer = Aquifer(GRID, fixed_head=ring((128, 128)), wells=[Well(442.5, 317.5, -0.08)])
    model = geoinv.Heads(
        aquifer, ROCKS, geoinv.Observations.from_table(table), steps=time_steps(7200, 72),
        backend=backend, device=device,
    )  # fmt: skip
    heads = model(pumping["facies"][:, None]).values.cpu().numpy().reshape(2, 10, 72)
    assert np.abs(heads - pumping["heads"].transpose(0, 2, 1)).max() < TOLERANCE


def test_steady_heads_and_capture_zones(pumping, backend, device):
    boundary = ring((128, 128), 1 - np.arange(128) / 127)
    aquifer = Aquifer(GRID, fixed_head=boundary, wells=[Well(442.5, 317.5, -0.04)])
    fields, options = (
        torch.tensor(pumping["facies"][:, None]),
        {"backend": backend, "device": device},
    )
    heads = FlowSolver(aquifer, **options).steady(ROCKS(fields).conductivity)
    assert np.abs(heads[:, 0].cpu().numpy() - pumping["steady_head"]).max() < TOLERANCE

    times = geoinv.CaptureZone(aquifer, ROCKS, 864000, **options).travel_times(fields)
    times = times[:, 0].cpu().numpy()
    ours, theirs = np.isfinite(times), pumping["travel_time"] <= 864000
    assert ((ours & theirs).sum((1, 2)) / (ours | theirs).sum((1, 2)) >= 0.98).all()
    np.testing.assert_allclose(times[ours & theirs], pumping["travel_time"][ours & theirs], 1e-4)


def test_closed_aquifer(reference, backend, device):
    case = np.load(reference / "modflow6" / "closed_aquifer.npz")
    cells = zip(case["well_cell"], case["well_rate"], strict=True)
    wells = [Well(x + 0.5, y + 0.5, rate) for (_, y, x), rate in cells]
    aquifer = Aquifer(Grid(50, 50, dz=5), initial_head=8, wells=wells)
    heads = FlowSolver(aquifer, backend=backend, device=device).transient(
        case["conductivity"][None], 0.03, case["time"], steps=time_steps(500, 100, 1.02)
    )
    assert np.abs(heads[0].cpu().numpy() - case["head"]).max() < TOLERANCE


def test_layered_3d(reference, backend, device):
    case = np.load(reference / "modflow6" / "layered_3d.npz")
    fixed = np.full((20, 30), np.nan)
    fixed[:, 0], fixed[:, -1] = 10, 9
    well = Well(21.5 * 8, 4.5 * 5, -2e-3, z=3)
    aquifer = Aquifer(Grid(30, 20, 6, 8, 5, 2), fixed_head=fixed, initial_head=9.5, wells=[well])
    heads = FlowSolver(aquifer, backend=backend, device=device).transient(
        case["conductivity"][None], case["specific_storage"], case["time"],
        steps=time_steps(3600, 20, 1.2),
    )  # fmt: skip
    assert np.abs(heads[0].cpu().numpy() - case["head"]).max() < TOLERANCE
