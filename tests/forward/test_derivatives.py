"""Autograd and the Jacobian against central differences of the forward model."""

import numpy as np
import pytest
import torch
from support import ring, smooth

import geoinv
from geoinv import Aquifer, FlowSolver, Grid, Heads, Observations, Rock, Well

ROCKS = geoinv.FaciesProperties(
    {
        0: Rock((1e-4, 2e-4, 3e-5), 5e-4, uncertainty={"conductivity": 3, "specific_storage": 2}),
        1: Rock(1e-2, 5e-5, uncertainty={"conductivity": 2, "porosity": 1.2}),
    }
)


@pytest.fixture(params=["auto", "torch", "multigrid"])
def backend(request, monkeypatch):
    if request.param != "multigrid":
        return request.param
    monkeypatch.setattr("geoinv.forward.flow.solver._LARGEST_FACTOR", 0)
    return "torch"


def case(shape, kind, places=4):
    """Inactive cells, sloping boundaries, recharge, two schedules, and readings off the centres."""
    nz, ny, nx = shape
    rng, active = np.random.default_rng(nz), np.ones(shape, bool)
    active[:, 4:6, 3] = False
    rates = [-2e-3, 1e-3] if kind == "steady" else [[(0, -2e-3), (1500, 0)], [(300, 1e-3)]]
    aquifer = Aquifer(
        Grid(nx, ny, nz, dx=10, dy=8, dz=4),
        fixed_head=ring((ny, nx), np.linspace(101, 100, nx)),
        active=active,
        recharge=1e-7,
        wells=[Well(55, 20, rates[0], z=1), Well(65, 52, rates[1], z=4 * nz - 1)],
        initial_head="steady" if kind == "from steady" else 100.3,
    )
    x, y, z = rng.uniform([45, 2, 0], [10 * nx, 8 * ny, 4 * nz], (places, 3)).T
    x[0], y[0], z[0] = 55, 20, 1
    times = [np.nan] if kind == "steady" else [60, 400, 1500, 1700, 3000]
    at = {name: np.repeat(v, len(times)) for name, v in zip("xyz", (x, y, z), strict=True)}
    data = Observations(0 * at["x"], 1, time=np.tile(times, places), **at)
    fields = torch.tensor(np.stack([smooth(shape, seed) for seed in range(2)]))
    fields = (fields / fields.std()).sigmoid().pow(3).masked_fill(~torch.tensor(active), torch.nan)
    steps = geoinv.time_steps(3000, 12, 1.3) if kind == "stepped" else None
    return aquifer, data, fields, steps


def close(found, expected, tolerance=1e-3):
    errors = (found.cpu() - expected.cpu()).flatten(1).norm(dim=1)
    assert (errors <= tolerance * expected.cpu().flatten(1).norm(dim=1)).all(), errors


@pytest.mark.parametrize("kind", ["steady", "from steady", "unbalanced", "stepped"])
@pytest.mark.parametrize("shape", [(1, 9, 11), (3, 8, 9)])
def test_gradients_and_jacobians_match_finite_differences(shape, kind, backend, device):
    aquifer, data, fields, steps = case(shape, kind)
    exact = Heads(aquifer, ROCKS, data, steps=steps, tolerance=1e-11, backend="torch", device="cpu")
    model = Heads(aquifer, ROCKS, data, steps=steps, backend=backend, device=device)
    given = {n: torch.tensor([m, 1.3 * m]).double() for n, (m, _) in ROCKS.uncertain.items()}
    generator = torch.Generator().manual_seed(0)
    jacobian = model.jacobian(fields, given).dense().double().cpu()
    inputs = [each.clone().requires_grad_() for each in (fields, *given.values())]
    values = model(inputs[0], dict(zip(given, inputs[1:], strict=True))).values
    assert torch.equal(values, model(fields, given).values)
    loads = torch.randn(values.shape, generator=generator).double()
    gradients = torch.autograd.grad(values, inputs, loads.to(device), materialize_grads=True)
    gradient = torch.cat([each.view(2, -1) for each in gradients], dim=1)
    scales = torch.cat([fields.flatten(1).nan_to_num(), torch.stack(list(given.values()), 1)], 1)
    cells = fields[0].numel()

    def run(change):
        moved = {name: v + change[:, cells + k] for k, (name, v) in enumerate(given.items())}
        return exact(fields + change[:, :cells].view_as(fields), moved).values

    for part in (slice(cells), slice(cells, None)):
        direction = torch.zeros_like(scales)
        direction[:, part] = (torch.randn(scales.shape, generator=generator) * scales)[:, part]
        differences = (run(1e-4 * direction) - run(-1e-4 * direction)) / 2e-4
        close((jacobian @ direction[..., None])[..., 0], differences)
        close((gradient * scales)[:, part], ((loads[:, None] @ jacobian)[:, 0] * scales)[:, part])


def test_more_places_than_lanes_and_a_choice_of_cells():
    aquifer, data, fields, _ = case((1, 9, 11), "from steady", places=19)
    cells = fields > fields.nanmedian()
    tuned, plain = (Heads(aquifer, ROCKS, data, backend=b, device="cpu") for b in ("auto", "torch"))
    expected = plain.jacobian(fields).dense() * cells.flatten(1)[:, None]
    close(tuned.jacobian(fields, cells=cells).dense(), expected)


def test_the_solver_itself_is_differentiable_in_every_cell(backend):
    aquifer = case((1, 9, 11), "unbalanced")[0]
    solver = FlowSolver(aquifer, tolerance=1e-10, backend=backend)
    active = torch.tensor(aquifer.active)

    def heads(log_conductivity, log_storage):
        result = solver.transient(log_conductivity.exp(), log_storage.exp(), [200, 2000])
        return result[..., active].cpu()

    logs = torch.tensor(10 * smooth((1, 1, 9, 11)) - 8), torch.tensor(-8.0).double()
    inputs = [each.requires_grad_() for each in logs]
    assert torch.autograd.gradcheck(heads, inputs, eps=1e-4, atol=1e-5, fast_mode=True)


def test_a_member_s_gradient_is_its_own(backend, other_thread_count):
    aquifer, data, fields, _ = case((1, 9, 11), "from steady")
    model = Heads(aquifer, ROCKS, data, backend=backend)

    def gradient(members):
        members = members.clone().requires_grad_()
        model(members).values.nansum().backward()
        return members.grad

    crowd = torch.cat([fields[1:].repeat(17, 1, 1, 1), 5 + fields[:1], fields[:1]])
    together = gradient(crowd)
    close(together[-1:], gradient(fields[:1]), 1e-5)
    assert not together[-2].any()


def test_nothing_is_recorded_without_grad(other_thread_count):
    aquifer, data, fields, _ = case((1, 9, 11), "steady")
    with torch.no_grad():
        values = Heads(aquifer, ROCKS, data)(fields.repeat(20, 1, 1, 1).requires_grad_()).values
    assert not values.requires_grad
