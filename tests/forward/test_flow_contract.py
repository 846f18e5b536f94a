"""What every built-in flow model can do, whatever its equations and wherever it came from."""

import numpy as np
import pytest
import torch
from flow_setups import SETUPS, STEPS
from pairings import METHODS
from strict_device import strict_cuda

import geoinv
from geoinv.forward.groundwater.linear.solver import LinearSolver

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
# The prior here has no facies, and the comparison model method needs a plain map of steady heads.
REFUSALS = {
    "popex": "needs a prior of facies",
    "cmm": "CMM needs|cannot take",
    "cmm_ds": "CMM needs|cannot take",
}
TIGHT = {"tolerance": 1e-9, "device": "cpu"}


@pytest.fixture(scope="module", params=SETUPS)
def setup(request, tmp_path_factory):
    return SETUPS[request.param](tmp_path_factory.mktemp("model"))


def members(model, count):
    """Rough fields, and parameters that are all off their medians."""
    scores = geoinv.normal(geoinv.member_keys(1, count), model.grid.size + 20).double()
    fields = -4 + 0.3 * scores[:, 20:].reshape(count, *model.grid.shape)
    names = [name for name in model.nominal if not name.startswith("facies")]
    return fields, {n: model.nominal[n] * 1.1 ** scores[:, k] for k, n in enumerate(names)}


def in_errors(values, setup, rows=slice(None)):
    return values.detach().cpu().numpy() / setup.table["std"].to_numpy()[rows]


def test_the_equations_choose_the_solver(setup):
    for rows in (slice(None), slice(1), np.flatnonzero(setup.table["quantity"] == "flow")):
        model = setup.build(setup.observations(rows), device="cpu")
        assert isinstance(model.solver, LinearSolver) == setup.is_linear


def test_the_jacobian_and_autograd_match_finite_differences(setup, backend):
    model = setup.build(setup.observations(), backend=backend, **TIGHT)
    fields, parameters = members(model, 2)
    along = torch.linspace(0, 40, fields[0].numel()).double().sin().view(model.grid.shape)

    def moved(steps):
        """By a step along one pattern of the field, and by a share of each parameter."""
        pairs = zip(parameters.items(), steps[:, 1:].T, strict=True)
        copies = len(steps) // 2
        changed = {name: values.repeat(copies) * (1 + step) for (name, values), step in pairs}
        return model(fields.repeat(copies, 1, 1, 1) + steps[:, :1, None, None] * along, changed)

    steps = 1e-4 * torch.eye(len(parameters) + 1).double().repeat_interleave(2, 0)
    change = (moved(steps).values - moved(-steps).values) / 2e-4
    expected = in_errors(change, setup).reshape(-1, 2, len(setup.table)).transpose(1, 2, 0)
    assert (np.abs(expected).max((0, 1)) > 1e-3).all(), "Every input must matter."
    jacobian = model.jacobian(fields, parameters)
    by_cells, by_parameters = jacobian.dense().tensor_split([along.numel()], dim=2)
    scales = torch.stack([*parameters.values()], 1)[:, None]
    found = torch.cat([by_cells @ along.view(-1, 1), by_parameters * scales], dim=2)
    np.testing.assert_allclose(in_errors(found.mT, setup).transpose(0, 2, 1), expected, 1e-3, 1e-3)
    torch.testing.assert_close(jacobian.predictions.values, model(fields, parameters).values)

    leaf = torch.zeros(2, len(parameters) + 1).double().requires_grad_()
    weights = np.linspace(-1, 2, len(setup.table))
    total = moved(leaf).values @ torch.tensor(weights / setup.table["std"].to_numpy())
    gradient = torch.autograd.grad(total.sum(), leaf)[0]
    np.testing.assert_allclose(gradient, weights @ expected, 1e-3, 1e-2)


def test_only_the_wanted_cells_have_derivatives_and_a_failure_stays_alone(setup):
    model = setup.build(setup.observations(), device="cpu")
    fields, parameters = members(model, 5)
    whole = model.jacobian(fields, parameters).dense()
    wanted = fields > -4
    fields[1] = torch.nan
    part = model.jacobian(fields, parameters, cells=wanted)
    assert list(part.predictions.failures) == [1]
    whole[..., : wanted[0].numel()] *= wanted.flatten(1)[:, None]
    sound = [0, 2, 3, 4]
    np.testing.assert_allclose(
        in_errors(part.dense()[sound].mT, setup), in_errors(whole[sound].mT, setup), 2e-3, 2e-3
    )


def test_held_out_rows_and_forecasts_are_the_same_readings(setup):
    model = setup.build(setup.observations(), **TIGHT)
    given = members(model, 2)
    whole, rows = in_errors(model(*given).values, setup), np.arange(1, len(setup.table), 3)
    fewer = model.for_rows(rows)
    np.testing.assert_allclose(
        in_errors(fewer(*given).values, setup, rows), whole[:, rows], 0, 1e-4
    )
    assert fewer.has_jacobian(given[0]) and fewer.nominal == model.nominal

    forward, forecasts = geoinv.with_forecasts(
        lambda rows: setup.build(rows, **TIGHT),
        setup.observations(slice(2)),
        setup.table.iloc[2:].drop(columns="std"),
    )
    both = torch.cat([forward(*given).values, forecasts["forecast"](*given).values], dim=1)
    np.testing.assert_allclose(in_errors(both, setup), whole, 0, 1e-4)
    assert forward.has_jacobian(given[0])


def test_the_flow_field_balances_and_has_the_observed_flows(setup):
    model = setup.build(setup.observations(), **TIGHT)
    fields, parameters = members(model, 2)
    table, leaf = setup.table, fields.clone().requires_grad_()
    steady, test = table["time"].isna().all(), table["test"].iloc[-1]
    times = None if steady else STEPS.cumsum()[-2:]
    field = model.flow_field(leaf, parameters, times=times, test=test)
    first, second = torch.tensor(field.face_cells).T
    inflow = sum(field.boundary_flows.values())[:, -1]
    inflow = inflow.index_add(1, second, field.face_flows[:, -1])
    inflow = inflow.index_add(1, first, -field.face_flows[:, -1])
    stored = 0 * inflow if steady else field.storage.diff(dim=1)[:, 0] / STEPS[-1]
    torch.testing.assert_close(inflow, stored, rtol=0, atol=1e-9)
    assert field.face_flows.abs().max() > 1e-5 and (field.saturation < 1).any() != setup.is_linear

    row = table.index[table["name"].isin(["fixed_head", "a_chd"])][-1]
    total = field.boundary_flows[table["name"][row]][:, -1].sum(1)
    observed = model(leaf, parameters).values[:, row]
    torch.testing.assert_close(total, observed, rtol=1e-5, atol=0)
    gradients = [torch.autograd.grad(flow.sum(), leaf)[0] for flow in (total, observed)]
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-4 * float(gradients[1].abs().max()))


def test_a_gpu_gives_the_kernels_values_and_derivatives(setup):
    def results(device):
        model = setup.build(setup.observations(), tolerance=1e-7, device=device)
        fields, parameters = members(model, 2)
        fields, parameters = fields.to(device), {n: v.to(device) for n, v in parameters.items()}
        jacobian = model.jacobian(fields, parameters).dense()[..., : model.grid.size]
        return in_errors(model(fields, parameters).values, setup), in_errors(jacobian.mT, setup)

    with strict_cuda() as gpu:
        on_gpu = results(gpu)
    for found, expected in zip(on_gpu, results("cpu"), strict=True):
        np.testing.assert_allclose(found, expected, 1e-4, 1e-3)


def test_a_cluster_does_the_runs(setup, cluster, batches_done):
    model = setup.build(setup.observations(), device="cpu")
    given, before = members(model, 2), batches_done()
    with geoinv.Executor(address=cluster.scheduler_address).sharing():
        shared = model(*given).values
    assert batches_done() == before + 2
    np.testing.assert_allclose(
        in_errors(shared, setup), in_errors(model(*given).values, setup), 0, 1e-2
    )


def problem_of(setup):
    """A Gaussian prior, and the readings of a field that conducts twice as well as its median."""
    blank = setup.build(setup.observations(), device="cpu")
    covariance = geoinv.Covariance("exponential", 0.1, 50)
    prior = geoinv.Gaussian(blank.grid, covariance, mean=-4, device="cpu")
    truth = blank(prior.sample(geoinv.member_keys(7, 1)) + 0.3).values[0].numpy()
    data = geoinv.Observations.from_table(setup.table.assign(value=truth))
    return geoinv.Problem(prior, setup.build(data, device="cpu"), data, hold_out=["A"])


@pytest.mark.parametrize(
    "method",
    [geoinv.RML(members=4, steps=3), geoinv.ESMDA(members=16, assimilations=2)],
    ids=["RML", "ESMDA"],
)
def test_the_fit_improves_with_rows_held_out(setup, method):
    scores = geoinv.invert(problem_of(setup), method).scores
    assert scores["misfit"] < scores["prior_misfit"]


@pytest.mark.slow
@pytest.mark.parametrize("name", METHODS)
def test_every_method_runs_or_refuses_by_name(setup, name):
    problem = problem_of(setup)
    if name in REFUSALS:
        with pytest.raises(geoinv.InputError, match=REFUSALS[name]):
            geoinv.invert(problem, METHODS[name])
    else:
        predicted = geoinv.invert(problem, METHODS[name]).dataset["predicted"]
        assert predicted.notnull().all() and predicted.sizes["observation"] == len(setup.table)
