"""Forecast rows, differences and groups, against exact linear-Gaussian answers."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats
from support import WhiteNoise

import geoinv
from geoinv import Errors, InputError, Observations, Problem, differences, with_forecasts
from geoinv.data.hold_out import fitted_rows

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
CPU = torch.device("cpu")
EXACT = geoinv.ESMDA(members=4000, assimilations=1, localisation="none")


def slopes(x, time):
    return np.column_stack(np.broadcast_arrays(1.0, x, time))


def plane(rows):
    weights = torch.tensor(slopes(rows.x, rows.time).T)
    return lambda fields: fields.flatten(1).double() @ weights.to(fields.device)


def exact(matrix, values, covariance):
    spread = np.linalg.inv(np.eye(3) + matrix.T @ np.linalg.solve(covariance, matrix))
    return spread @ matrix.T @ np.linalg.solve(covariance, values), spread


def covariance_of(data):
    root = data.error_model(CPU).colour(torch.eye(len(data), dtype=torch.float64))
    return (root.T @ root).numpy()


def test_bands_and_chances_are_those_of_the_exact_posterior(tmp_path):
    data = Observations(
        [1.0, 0.2, 0.9], 0.5, name=list("ABA"), x=[1, -1, 1], y=0, time=[0, 0, 1],
        minus={"name": ["", "", "B"], "time": [np.nan, np.nan, 0.5]},
    )  # fmt: skip
    table = {"name": ["A", "A"], "time": [3, 2], "threshold": [2.0, np.nan]}
    forward, forecasts = with_forecasts(plane, data, table)
    truth = np.array([0.5, 0.25, 1.0]).reshape(
        WhiteNoise(3).sample(geoinv.member_keys(0, 1))[0].shape
    )
    result = geoinv.invert(Problem(WhiteNoise(3), forward, data, forecasts, truth), EXACT)
    assert fitted_rows(data, "B").tolist() == [True, False, False]
    matrix = np.array([[1, 1, 0], [1, -1, 0], [0, 2, 0.5]])
    mean, spread = exact(matrix, data.value, 0.25 * np.eye(3))
    (found,) = json.loads(json.dumps(result.summary["forecasts"], allow_nan=False))
    assert (found["time"], found["unit"], found["truth"]) == ([2, 3], "m", [2.75, 3.75])
    later = slopes(1, np.array([2, 3]))
    for stage, centre, own in (("prior", 0 * mean, np.eye(3)), ("posterior", mean, spread)):
        law = stats.norm(later @ centre, np.sqrt(np.diag(later @ own @ later.T)))
        for end, level in (("low", 0.05), ("high", 0.95)):
            np.testing.assert_allclose(found[stage][end], law.ppf(level), atol=0.12 * law.std()[1])
        assert found[stage]["chance_above"] == [None, pytest.approx(law.sf(2)[1], abs=0.03)]
    assert result.dataset["forecast_time"].values.tolist() == [3, 2]
    assert "lies above 2 m at 3 s" in result.summary["verdict"][-1]


@pytest.mark.parametrize("between", ["times", "layers"])
@pytest.mark.parametrize("offset", [None, 0.7])
def test_differences_say_what_the_readings_say_with_an_unknown_offset(between, offset):
    rng = np.random.default_rng(0)
    x, layer, time = rng.permutation(np.indices((2, 2, 3)).reshape(3, -1), axis=1) + 1.0
    data = Observations(
        rng.normal(size=12), rng.uniform(0.2, 1, 12), x=x, y=0, layer=layer, time=time,
        correlation_time=2,
    )  # fmt: skip

    def matrix(rows):
        return np.column_stack([rows.x * rows.layer, rows.layer * rows.time, rows.time**2])

    def build(rows):
        return lambda fields: fields @ torch.tensor(matrix(rows).T)

    derived = differences(data, between, offset=offset)
    mixed = with_forecasts(build, derived)[0](torch.eye(3, dtype=torch.float64)).values.numpy().T
    other = layer if between == "times" else time
    shared = (x[:, None] == x) & (other[:, None] == other)
    wanted = exact(matrix(data), data.value, covariance_of(data) + (offset or 1e4) ** 2 * shared)
    for ours, theirs in zip(
        exact(mixed, derived.value, covariance_of(derived)), wanted, strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


def test_the_built_in_model_keeps_its_jacobian_through_differences():
    grid = geoinv.Grid(6, 5, 2, dx=10, dy=10, dz=5)
    fixed = np.full(grid.shape, np.nan)
    fixed[..., 0] = 0
    aquifer = geoinv.Aquifer(grid, fixed_head=fixed, wells=[geoinv.Well(45, 25, -0.01, z=2)])
    rocks = geoinv.ContinuousProperties()
    data = Observations(
        [0, 0, 0], 1, name=list("ABB"), x=[25, 55, 55], y=15, layer=1, time=[50, 50, 200],
        minus={"layer": [2, np.nan, np.nan], "time": [np.nan, np.nan, 50]},
    )  # fmt: skip
    with pytest.raises(InputError, match="is a difference"):
        geoinv.Heads(aquifer, rocks, data)

    def build(rows):
        return geoinv.Heads(aquifer, rocks, rows, tolerance=1e-8, device="cpu")

    forward, _ = with_forecasts(build, data, {"name": ["B"], "time": [900]})
    fields = torch.tensor(np.random.default_rng(0).normal(-4, 0.3, (1, *grid.shape)))
    points = Observations(
        [0] * 4, 1, x=[25, 25, 55, 55], y=15, z=[7.5, 2.5, 7.5, 7.5], time=[50, 50, 50, 200]
    )
    mixing = torch.tensor([[1, -1, 0, 0], [0, 0, 1, 0], [0, 0, -1, 1]]).double()
    wanted = torch.autograd.functional.jacobian(lambda f: build(points)(f).values[0], fields)
    assert forward.has_jacobian(fields)
    found = forward.jacobian(fields, accuracy=1e-7)
    torch.testing.assert_close(
        found.dense()[0].double(), mixing @ wanted.flatten(1), atol=1e-5, rtol=0
    )
    torch.testing.assert_close(forward(fields).values, build(points)(fields).values @ mixing.T)
    plain = with_forecasts(build, points, {"x": [5], "y": [5], "layer": [1], "time": [900]})[0]
    assert type(plain) is geoinv.Heads


def grouped():
    """Nine heads that agree, and a flow that the prior can hardly give."""
    data = Observations(
        [1.0] * 9 + [9.0], 0.5, x=0, y=0, time=0, name=list("abcdefghij"),
        quantity=["head"] * 9 + ["flow"],
    )  # fmt: skip
    return Problem(WhiteNoise(3), plane(data), data)


def test_groups_are_scored_balanced_and_held_out():
    problem = grouped()
    plain = geoinv.invert(problem, EXACT).summary
    assert [own["name"] for own in plain["groups"]] == ["head", "flow"]
    assert plain["groups"][1]["misfit"] == pytest.approx((9 - 72 / 41) / 0.5, rel=0.01)
    held = geoinv.invert(replace(problem, hold_out="flow"), EXACT)
    assert held.dataset["fitted"].values.tolist() == [True] * 9 + [False]
    assert float(held.dataset["predicted"].mean()) == pytest.approx(36 / 37, abs=0.02)
    even = geoinv.invert(replace(problem, errors=Errors(balance="equal")), EXACT)
    assert float(even.dataset["predicted"].mean()) == pytest.approx(40 / 9, abs=0.1)
    # Against the stated errors, which the widened ones must not hide.
    assert even.summary["groups"][0]["misfit"] == pytest.approx((40 / 9 - 1) / 0.5, rel=0.03)
    said = " ".join(even.summary["verdict"])
    assert "of head by 3, of flow by 1" in said and "flow, head are badly fitted" in said
    with pytest.raises(InputError, match="'flow' has no share"):
        replace(problem, errors=Errors(balance={"head": 1}))
