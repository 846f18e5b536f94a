import numpy as np
import pytest
import torch
from scipy.special import exp1
from support import ROCKS, ring, smooth

import geoinv
from geoinv import Aquifer, FlowSolver, Grid, Heads, InputError, Observations, Well

UNIFORM = geoinv.ContinuousProperties("linear", specific_storage=1e-4)


@pytest.fixture(params=["auto", "torch", "multigrid auto", "multigrid torch"])
def backend(request, monkeypatch):
    """With multigrid too, made to take these small grids and to coarsen them."""
    if "multigrid" in request.param:
        monkeypatch.setattr("geoinv.forward.groundwater.linear.solver._LARGEST_FACTOR", 0)
        monkeypatch.setattr("geoinv.linalg.multigrid._DENSE_CELLS", 8)
    return request.param.split()[-1]


@pytest.mark.parametrize(("kx", "ky"), [(1, 1), (2, 0.5)])
def test_theis_with_recovery(backend, kx, ky):
    grid = Grid(161, 161, dx=5, dy=5, dz=10, x0=-402.5, y0=-402.5)
    aquifer = Aquifer(grid, wells=[Well(0, 0, [(0, -0.01), (3000, 0)])])
    x, y, time = np.array([[62, 0, 1000], [0, 61, 2900], [-50, 48, 3000], [70, 11, 4500.0]]).T
    rock = geoinv.FaciesProperties({0: geoinv.Rock((kx * 1e-4, ky * 1e-4, 1), 1e-4)})
    model = Heads(aquifer, rock, Observations(x, 1, x=x, y=y, time=time), backend=backend)

    def drawdown(elapsed):
        u = (x**2 / kx + y**2 / ky) * 1e-3 / (4e-3 * np.maximum(elapsed, 1e-9))
        return 0.01 / (4 * np.pi * 1e-3) * exp1(u)

    heads = model(np.zeros((1, *grid.shape))).values[0].cpu()
    # Second-order discretisation error, (5 m / 60 m)².
    np.testing.assert_allclose(heads, drawdown(time - 3000) - drawdown(time), rtol=0.01)


def test_recharge_between_two_rivers_is_a_parabola(backend):
    fixed = np.full((1, 21), np.nan)
    fixed[0, [0, -1]] = 3
    aquifer = Aquifer(Grid(21, 1, dx=10, dz=4), fixed_head=fixed, recharge=1e-7)
    x = np.arange(21) * 10.0
    heads = FlowSolver(aquifer, backend=backend).steady(np.full((1, 1, 1, 21), 1e-4))
    np.testing.assert_allclose(heads.flatten().cpu(), 3 + 1e-7 / 8e-4 * x * (200 - x))


def dense_backward_euler(aquifer, conductivity, storage, steps, rates):
    """The textbook scheme, cell by cell."""
    grid, free = aquifer.grid, aquifer.free.ravel()
    volume, matrix = np.prod(grid.spacing), np.zeros((grid.size, grid.size))
    for cell in np.argwhere(aquifer.active):
        for axis, other in enumerate(cell + np.eye(3, dtype=int)):
            if other[axis] < grid.shape[axis] and aquifer.active[*other]:
                pair = [np.ravel_multi_index(tuple(c), grid.shape) for c in (cell, other)]
                mean = 2 / (1 / conductivity[axis, *cell] + 1 / conductivity[axis, *other])
                link = mean * volume / grid.spacing[axis] ** 2
                matrix[np.ix_(pair, pair)] += link * np.array([[1, -1], [-1, 1]])
    heads, history = aquifer.initial_head.ravel().copy(), []
    for step, rate in zip(steps, rates, strict=True):
        mass = storage.ravel() * volume / step
        right = mass * heads + aquifer.recharge.ravel() * grid.dx * grid.dy
        right += np.bincount(aquifer.well_cells, rate, grid.size) - matrix[:, ~free] @ heads[~free]
        heads[free] = np.linalg.solve((matrix + np.diag(mass))[free][:, free], right[free])
        history.append(np.where(aquifer.active, heads.reshape(grid.shape), np.nan))
    return np.array(history)


@pytest.mark.parametrize("shape", [(1, 11, 13), (4, 7, 6), (6, 1, 9), (1, 1, 5)])
@pytest.mark.parametrize("tolerance", [2e-4, 1e-8])
def test_random_aquifers_match_a_dense_solver(shape, tolerance, backend, device):
    rng, (nz, ny, nx) = np.random.default_rng(sum(shape)), shape
    active = rng.random(shape) < 0.85
    fixed = np.where(rng.random(shape) < 0.1, rng.normal(size=shape), np.nan)
    active[0, 0, :2], fixed[0, 0, :2] = True, np.nan
    wells = [Well(1, 1, [(0, -2e-3), (45, 1e-3)], z=1), Well(5, 1, [(10, -1e-3)], z=1)]
    aquifer = Aquifer(
        Grid(nx, ny, nz, 4, 3, 2), active=active, fixed_head=fixed, wells=wells,
        recharge=rng.random(shape[1:]) * 1e-5, initial_head=rng.normal(size=shape),
    )  # fmt: skip
    conductivity, storage = 10 ** rng.uniform(-5, -2, (3, *shape)), 10 ** rng.uniform(-4, -2, shape)
    steps, rates = [10, 20, 30, 200], [[-2e-3, 0], [-2e-3, -1e-3], [-5e-4, -1e-3], [1e-3, -1e-3]]
    solver = FlowSolver(aquifer, tolerance=tolerance, backend=backend, device=device)
    heads = solver.transient(conductivity[None], storage, [10, 30, 60, 260, 110], steps=steps)
    expected = dense_backward_euler(aquifer, conductivity, storage, steps, rates)
    expected = [*expected, 0.75 * expected[2] + 0.25 * expected[3]]
    np.testing.assert_allclose(heads[0].cpu(), expected, atol=tolerance, rtol=0)


def test_a_steady_start_stays_put_until_pumping_and_ends_steady(backend):
    options = {"fixed_head": ring((12, 12), np.arange(12.0)), "recharge": 1e-6}
    grid, wells = Grid(12, 12), [Well(5, 5, [(100, -1e-3)])]
    conductivity = 10 ** np.random.default_rng(0).uniform(-4, -3, (2, *grid.shape))
    solver = FlowSolver(
        Aquifer(grid, wells=wells, initial_head="steady", **options), backend=backend
    )
    heads = solver.transient(conductivity, 1e-4, [0, 100, 1e4])
    before = FlowSolver(Aquifer(grid, **options)).steady(conductivity)
    after = solver.steady(conductivity)
    torch.testing.assert_close(heads, torch.stack([before, before, after], 1), atol=2e-4, rtol=0)


@pytest.mark.parametrize("contrast", [1e2, 1e6])
def test_multigrid_matches_the_factor_across_sharp_contrasts(contrast, monkeypatch):
    grid, well = Grid(37, 30, 6, dx=5, dy=5), Well(92, 77, -0.02, z=2.5)
    aquifer = Aquifer(grid, fixed_head=ring((30, 37), np.linspace(0, 1, 37)), wells=[well])
    sand = np.stack([smooth(grid.shape, seed) > 0 for seed in range(2)])
    sand[:, 2, 15] = True
    conductivity = np.where(sand, 1e-2, 1e-2 / contrast)
    direct = FlowSolver(aquifer, tolerance=1e-7)
    monkeypatch.setattr("geoinv.forward.groundwater.linear.solver._LARGEST_FACTOR", 0)
    iterative = FlowSolver(aquifer)
    for solve, error in (
        (lambda solver: solver.steady(conductivity), 1e-6),
        (lambda solver: solver.transient(conductivity, 1e-4, [60, 600, 7200]), 2e-4),
    ):
        torch.testing.assert_close(solve(iterative), solve(direct), atol=error, rtol=0)


@pytest.mark.parametrize("shape", [(35, 9, 6), (3, 21, 50), (1, 33, 17)])
def test_the_multigrid_kernel_and_pytorch_agree(shape, monkeypatch):
    """With tall columns, odd sides, holes, and members that need unlike numbers of iterations."""
    (nz, ny, nx), rng = shape, np.random.default_rng(0)
    active = rng.random(shape) < 0.9
    active[0, 4, 3] = True
    aquifer = Aquifer(
        Grid(nx, ny, nz, dx=5, dy=8, dz=0.5), active=active, fixed_head=ring((ny, nx)),
        wells=[Well(17, 36, [(0, -1e-4), (900, 0)], z=0.2)],
    )  # fmt: skip
    conductivity = 10 ** (-3 - rng.random((2, 3, *shape)) * np.reshape([0.1, 3], (2, 1, 1, 1, 1)))
    monkeypatch.setattr("geoinv.forward.groundwater.linear.solver._LARGEST_FACTOR", 0)
    found = []
    for name in ("auto", "torch"):
        leaf = torch.tensor(conductivity, requires_grad=True)
        heads = FlowSolver(aquifer, device="cpu", backend=name).transient(leaf, 1e-4, [600, 1000])
        heads[:, 1, 0, 4, 3].sum().backward()
        found.append((heads.detach(), leaf.grad * leaf.detach()))
    for kernel, defined, share in zip(*found, (1e-5, 1e-4), strict=True):
        allowed = share * float(defined.nan_to_num().abs().max())
        torch.testing.assert_close(kernel, defined, atol=allowed, rtol=0, equal_nan=True)


def test_single_precision_keeps_a_faint_leak_among_sealed_lenses(backend):
    """Sand a million times as conductive as its clay, which hardly stores."""
    aquifer = Aquifer(Grid(60, 60, dx=5, dy=5, dz=10), wells=[Well(152, 152, -1e-5)])
    sand = np.stack([smooth((1, 60, 60), seed) > 0.3 for seed in range(2)])
    sand[:, 0, 30] = True
    arguments = np.where(sand, 1e-2, 1e-8), 1e-6, [60, 600, 7200]
    exact = FlowSolver(aquifer, tolerance=1e-9).transient(*arguments)
    heads = FlowSolver(aquifer, backend=backend).transient(*arguments)
    torch.testing.assert_close(heads, exact, atol=2e-4 * float(exact.abs().max()), rtol=0)


@pytest.mark.parametrize("steps", [None, geoinv.time_steps(1e5, 40, 1.2)])
def test_the_kernel_s_modes_are_pytorch_s(steps):
    """At many times in no order, for members that settle early, late and at once."""
    rng, wells = np.random.default_rng(0), [Well(9, 9, [(0, -1e-3), (500, 2e-4)])]
    aquifer, times = Aquifer(Grid(20, 16), wells=wells), 10 ** rng.uniform(0, 5, 150)
    conductivity = 10 ** rng.uniform(-6, -2, (3, 1, 16, 20))
    conductivity[1], conductivity[2] = 1e-3, 1e-12
    kernel, defined = (
        FlowSolver(aquifer, tolerance=1e-7, device="cpu", backend=name).transient(
            conductivity, 1e-2, times, steps=steps
        )
        for name in ("auto", "torch")
    )
    torch.testing.assert_close(kernel, defined, atol=1e-7, rtol=1e-9)


def small_model(**options):
    aquifer = Aquifer(Grid(20, 16), fixed_head=ring((16, 20)), wells=[Well(9, 9, -1e-3)])
    places = Observations([0, 0], 1, x=[9.2, 4], y=[9.1, 5], time=[3, 50])
    return Heads(aquifer, UNIFORM, places, **options)


def test_a_member_depends_on_neither_batch_nor_threads(request):
    fields = 10 ** np.random.default_rng(0).uniform(-6, -2, (37, 1, 16, 20))
    together = small_model(device="cpu")(fields).values
    request.getfixturevalue("other_thread_count")
    alone = small_model(device="cpu")(fields[20:23]).values
    torch.testing.assert_close(alone, together[20:23], rtol=1e-12, atol=0)


@pytest.mark.parametrize("bad", [0, -1, np.nan, np.inf])
def test_a_bad_member_fails_alone(backend, bad):
    fields = np.full((3, 1, 16, 20), 1e-3)
    fields[1, 0, 4, 4] = bad
    result = small_model(backend=backend)(fields)
    assert result.values.isnan().all(1).tolist() == [False, True, False]
    assert list(result.failures) == [1]


def test_values_between_codes_mix_linearly():
    conductivity = ROCKS(torch.tensor([0, 0.25, 1, 2]).view(1, 1, 1, 4)).conductivity
    np.testing.assert_allclose(conductivity.flatten(), [1e-4, 2.575e-3, 1e-2, np.nan])


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: geoinv.Rock(0.0), "conductivity must be a positive"),
        (lambda: Aquifer(Grid(4, 4), wells=[Well(9, 1, 1)]), "Well 1 is off the grid"),
        (lambda: Aquifer(Grid(4, 4), fixed_head=ring((4, 4)), wells=[Well(0, 0, 1)]), "fixed-head"),
        (lambda: Well(1, 1, [(5, 1), (2, 0)]), "must rise"),
        (lambda: FlowSolver(Aquifer(Grid(4, 4))).steady(np.ones((1, 1, 4, 4))), "needs a fixed"),
        (lambda: small_model(steps=[1, 1]), "after the last time step"),
        (lambda: small_model()(np.ones((1, 1, 20, 16))), "the grid needs"),
    ],
)
def test_bad_input_is_named(make, cause):
    with pytest.raises(InputError, match=cause):
        make()
