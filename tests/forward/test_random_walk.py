import numpy as np
import pytest
import torch
from scipy import stats
from support import ROCKS, smooth

import geoinv
from geoinv import Aquifer, Dispersion, Grid, Well, member_keys
from geoinv.forward.particles.random_walk import build_medium
from geoinv.forward.particles.walk_cpu import walk_cpu

NO_PLANES = torch.zeros(0, 2, dtype=torch.float64)


def final_positions(grid, flows, porosity, dispersion, start, duration):
    sinks, ends = (
        torch.zeros(1, grid.size, dtype=torch.bool),
        torch.tensor([float(duration)]).double(),
    )
    flows, porosity = torch.tensor(flows).view(1, 1, 3, -1), torch.tensor(porosity).view(1, -1)
    ground = build_medium(grid, flows, porosity, dispersion, sinks, ends)
    keys = member_keys(0, len(start))
    return walk_cpu(ground, torch.tensor(start), keys, NO_PLANES, to_the_end=True)[0][0].numpy()


def test_a_plume_in_oblique_flow_is_the_analytic_gaussian():
    grid, velocity, count = Grid(60, 30, dx=1, dy=2), np.array([0.6, 0.8]), 20_000
    flows = np.zeros((3, *grid.shape))
    flows[1, :, :-1], flows[2, :, :, :-1] = 0.25 * 0.8, 0.25 * 0.6 * 2
    start, dispersion = np.tile([0.5, 6.0, 15.0], (count, 1)), Dispersion(0.4, 0.1, 0.02)
    last = final_positions(grid, flows, np.full(grid.size, 0.25), dispersion, start, 25)
    moved = ((last - start) * grid.spacing)[:, :0:-1] - 25 * velocity
    for axis, coefficient in ((velocity, 0.42), ([0.8, -0.6], 0.12)):
        assert stats.kstest(moved @ axis / np.sqrt(2 * coefficient * 25), "norm").pvalue > 1e-3


def test_a_uniform_concentration_stays_uniform_across_facies():
    grid, count, rng = Grid(8, 8), 60_000, np.random.default_rng(0)
    sand = np.add.outer(np.arange(8), np.arange(8)) < 7
    # A closed eddy from a stream function, thirty times faster in the sand.
    stream = np.outer(*[np.sin(np.linspace(0, np.pi, 9))] * 2)
    stream *= np.where(np.add.outer(np.arange(9), np.arange(9)) < 7, 1, 1 / 30)
    flows = np.zeros((3, 8, 8))
    flows[1, :-1], flows[2, :, :-1] = (
        -np.diff(stream, axis=1)[1:-1],
        np.diff(stream, axis=0)[:, 1:-1],
    )
    porosity = np.where(sand, 0.3, 0.1).ravel()
    cells = rng.choice(64, count, p=porosity / porosity.sum())
    start = np.column_stack(np.unravel_index(cells, grid.shape)) + rng.random((count, 3))
    last = final_positions(grid, flows, porosity, Dispersion(0.5, 0.05, 1e-3), start, 15)
    after = np.ravel_multi_index(tuple(last.astype(int).T), grid.shape)
    assert (sand.flat[after] != sand.flat[cells]).mean() > 0.03
    expected = count * porosity / porosity.sum()
    assert stats.chisquare(np.bincount(after, minlength=64), expected).pvalue > 1e-3


def test_breakthrough_is_the_inverse_gaussian():
    fixed = np.array([[1, *[np.nan] * 199, 0]])
    model = geoinv.RandomWalk(
        Aquifer(Grid(201, 1, dx=0.5), fixed_head=fixed),
        geoinv.FaciesProperties({0: geoinv.Rock(30, 1, 0.3)}),
        [[20, 0.5], [20, 0.5]],
        {"far": {"x": 60}},
        100,
        dispersion=Dispersion(1),
        particles=3000,
        steady=True,
    )
    expected = stats.invgauss.cdf(model.axes["time"], 40 / 800, scale=800)
    assert (
        np.abs(model(torch.zeros(1, 1, 1, 201)).values[0, 0].numpy() - expected).max()
        < 1.95 / 3000**0.5
    )


def test_the_kernel_and_pytorch_walk_alike_in_transient_3d_flow(gpu):
    grid = Grid(9, 7, 3, dx=4, dy=4, dz=3)
    active = np.ones(grid.shape)
    active[:, 3, 4] = 0
    wells = [Well(2, 14, 1e-2, z=4), Well(34, 14, [[0, -1e-2], [9e3, 0]], z=4)]
    fields = torch.tensor(np.stack([smooth(grid.shape, k) > -0.01 for k in (0, 1)])).double()
    fields[1, 0, 0, 0] = torch.nan
    parts = (
        Aquifer(grid, wells=wells, active=active),
        ROCKS,
        [[6, 4, 1], [6, 24, 8]],
        {"a": {"x": 12}, "b": {"y": 9}},
        3e4,
    )
    options = {"dispersion": Dispersion(1, 0.2, 1e-5), "particles": 200}
    expected = geoinv.RandomWalk(*parts, **options, device="cpu")(fields)
    result = geoinv.RandomWalk(*parts, **options, device=gpu, backend="torch")(fields)
    assert list(result.failures) == list(expected.failures) == [1]
    assert 0.2 < expected.values[0, 0, -1] < 1
    np.testing.assert_allclose(result.values[0].cpu(), expected.values[0], atol=0.011)


@pytest.mark.parametrize(
    ("release", "planes", "cause"),
    [([1, 2], {"a": {"x": 1}}, "two points"), ([[1, 1], [2, 2]], {"a": {"x": 99}}, "plane a")],
)
def test_bad_geometry_is_named(release, planes, cause):
    with pytest.raises(geoinv.InputError, match=cause):
        geoinv.RandomWalk(Aquifer(Grid(4, 4)), ROCKS, release, planes, 10)
