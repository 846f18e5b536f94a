"""Both implementations against solutions from MODFLOW 6."""

import numpy as np
import pytest
import torch
from support import ROCKS, reference_flow, ring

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


@pytest.mark.parametrize("name", ["closed_aquifer", "layered_3d"])
def test_whole_fields_of_heads(reference, name, backend, device):
    case = np.load(reference / "modflow6" / f"{name}.npz")
    aquifer, conductivity, storage, steps = reference_flow(name, case)
    heads = FlowSolver(aquifer, backend=backend, device=device).transient(
        conductivity[None], storage, case["time"], steps=steps
    )
    assert np.abs(heads[0].cpu().numpy() - case["head"]).max() < TOLERANCE
