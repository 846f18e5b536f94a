"""Autograd and the Jacobian against central differences of the forward model."""

from types import MappingProxyType

import numpy as np
import pytest
import torch
from support import ring, smooth

import geoinv
from geoinv import Aquifer, FlowSolver, GeneralHead, Grid, Heads, Leakage, Observations, Rock, Well
from geoinv.forward.properties import DeclaredProperties, Hydraulics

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
    monkeypatch.setattr("geoinv.forward.groundwater.linear.solver._LARGEST_FACTOR", 0)
    return "auto"


def factored(*parts, **options):
    """Exact, and never by multigrid."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("geoinv.forward.groundwater.linear.solver._LARGEST_FACTOR", np.inf)
        return Heads(*parts, **options, tolerance=1e-11, backend="torch", device="cpu")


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
    exact = factored(aquifer, ROCKS, data, steps=steps)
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


class StorageField(DeclaredProperties):
    nominal = MappingProxyType({"specific_storage": 1e-4, "ratio": 2.0})

    def __call__(self, fields, parameters=None):
        own = {**self.nominal, **(parameters or {})}
        values, ratio = (
            1e-4 * fields.double().exp(),
            torch.as_tensor(own["ratio"]).view(-1, 1, 1, 1),
        )
        along_axes = torch.stack([values / 5, values * ratio, values], dim=1)
        return Hydraulics(along_axes, own["specific_storage"] + 0 * values, values)


def campaign(kind, multigrid):
    """Uneven cells, boreholes, leakage, general heads, and tests that are read at other places."""
    layers, rng = 1 if kind == "unconfined" else 3, np.random.default_rng(0)
    grid = Grid(5, 4, layers, dx=10, dy=8, dz=12 / layers).padded(2, 1.6)
    bore = {"z": 5} if multigrid else {"radius": 0.2, "skin": 1, "screen": [1, 10]}
    stopping = -2e-3 if kind == "steady" else [(0, -2e-3), (1500, 0)]
    wells = [
        Well(15, 12, {"a": stopping, "b": -1e-3}, name="P", **bore),
        Well(35, 20, {"b": -2e-3, "c": 1e-3}, name="R", **bore),
        Well(45, 4, -2e-4, z=1, name="S"),
    ]
    sides = {"west": GeneralHead(20.2, distance=30), "north": GeneralHead(20, conductance=1e-4)}
    aquifer = Aquifer(
        grid, wells=wells, leakage=Leakage(1e-7, 20.1), general_head=sides,
        initial_head="steady" if kind == "from steady" else 20, unconfined=kind == "unconfined",
    )  # fmt: skip
    places = rng.uniform(0, [50, 32, 12], (4 if multigrid else 19, 3))
    places[:2] = [15, 12, 5], [35, 20, 5]
    x, y, z = places[rng.integers(len(places), size=90)].T
    return aquifer, Observations(
        np.full(90, 0.5), 1, x=x, y=y, z=z, test=rng.choice(["a", "b", "c"], 90),
        time=np.nan if kind == "steady" else rng.uniform(30, 3000, 90).round(-1),
        quantity=rng.choice(["head", "drawdown"], 90),
    )  # fmt: skip


@pytest.mark.parametrize("kind", ["steady", "from steady", "unbalanced", "unconfined"])
def test_every_parameter_of_a_campaign_of_tests(kind, backend, request):
    aquifer, data = campaign(kind, "multigrid" in request.node.name)
    exact = factored(aquifer, StorageField(), data)
    model = Heads(aquifer, StorageField(), data, backend=backend, device="cpu")
    generator, shape = torch.Generator().manual_seed(0), (2, *aquifer.grid.shape)

    def noise(*size):
        return torch.randn(size, generator=generator, dtype=torch.float64)

    names = [name for name in model.nominal if name != "R_c_rate"][::-1]
    names.insert(2, names.pop())
    given = {"fields": noise(*shape)} | {
        name: model.nominal[name] * (noise(*shape[: 4 if "storage" in name else 1]) / 4).exp()
        for name in names
    }

    def run(model, inputs):
        return model(inputs["fields"], {name: inputs[name] for name in names}).values

    found = model.jacobian(given["fields"], {name: given[name] for name in names})
    np.testing.assert_allclose(found.predictions.values, run(exact, given), atol=4e-4)
    stack = geoinv.Stack([(model, slice(None))], data)
    stacked = stack.jacobian(given["fields"], {name: given[name] for name in names})
    close(stacked.dense(), found.dense(), 1e-6)
    leaves, loads = {name: v.clone().requires_grad_() for name, v in given.items()}, noise(2, 90)
    gradients = torch.autograd.grad(
        run(model, leaves), [*leaves.values()], loads, materialize_grads=True
    )
    columns = found.dense().double().split([v[0].numel() for v in given.values()], dim=2)
    for (name, values), own, gradient in zip(given.items(), columns, gradients, strict=True):
        direction = noise(*values.shape) * values
        after, before = (run(exact, given | {name: values + h * direction}) for h in (1e-4, -1e-4))
        differences = (after - before) / 2e-4
        assert differences.any() or (kind, name) == ("steady", "specific_storage")
        close((own @ direction.view(2, -1, 1))[..., 0], differences)
        errors = (gradient * direction).view(2, -1).sum(1) - (loads * differences).sum(1)
        assert (errors.abs() <= 2e-3 * differences.norm(dim=1)).all(), name


@pytest.mark.parametrize("room", [0, 2**28])
def test_more_places_than_lanes_and_a_choice_of_cells(room, monkeypatch):
    monkeypatch.setattr("geoinv.forward.groundwater.linear.adjoint_cpu._ADJOINT_BYTES", room)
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
