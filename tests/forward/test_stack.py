from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from support import WhiteNoise, linear_problem, ring

import geoinv
from geoinv import ESMDA, HMC, RML, Heads, InputError, Observations, Problem, Rock, Stack, invert
from geoinv.core.exceptions import PairingError
from geoinv.roles.problem import workers_of

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
GRID = geoinv.Grid(16, 12, dx=10, dy=10, dz=10)
AQUIFER = geoinv.Aquifer(GRID, fixed_head=ring((12, 16)), wells=[geoinv.Well(85, 65, -0.01)])
X, Y = np.array([85, 45, 115, 45, 85, 115]), np.array([65, 75, 35, 75, 65, 35])
TIME = np.array([600, 600, 600, 3000, 3000, 3000])
FIRST, SECOND = [4, 0, 2], [1, 5, 3]


def rocks(factor=None):
    uncertainty = factor and {"conductivity": factor}
    return geoinv.FaciesProperties({0: Rock(1e-4, 5e-4), 1: Rock(1e-2, 5e-5, 0.3, uncertainty)})


def data(rows=slice(None)):
    return Observations(0.0 * X[rows], 0.02, x=X[rows], y=Y[rows], time=TIME[rows])


def heads(properties, rows=slice(None), kind=Heads):
    return kind(AQUIFER, properties, data(rows), tolerance=1e-9, device="cpu")


def stacked(properties):
    return Stack([(heads(properties, rows), rows) for rows in (FIRST, SECOND)], data())


def fields(count=2):
    return torch.tensor(np.random.default_rng(0).uniform(0.1, 0.9, (count, *GRID.shape)))


class Gauge:
    """Three readings, with a parameter of its own."""

    def __init__(self):
        self.uncertain = {"gain": (2.0, 3.0)}

    def __call__(self, fields, parameters):
        assert set(parameters) == {"gain"}
        return parameters["gain"][:, None] * fields.flatten(1)[:, 70:73].square()


class Doubled(Heads):
    def __call__(self, fields, parameters=None):
        return 2 * super().__call__(fields, parameters).values


def test_interleaved_rows_give_what_the_whole_model_gives():
    given = {"facies1_conductivity": torch.tensor([3e-3, 2e-2]).double()}
    whole, stack = heads(rocks(3)), stacked(rocks(3))
    assert (stack.uncertain, stack.nominal) == (whole.uncertain, whole.nominal)
    expected = whole(fields(), given).values
    torch.testing.assert_close(stack(fields(), given).values, expected, atol=1e-7, rtol=0)
    found, own = (model.jacobian(fields(), given).dense() for model in (stack, whole))
    torch.testing.assert_close(found, own, atol=1e-5, rtol=1e-3)
    mask = np.isin(range(6), FIRST)
    inner = Stack([(heads(rocks(3), rows), rows) for rows in (mask, ~mask)], data())
    outer = Stack([(inner, slice(None, None, -1))], data())
    assert outer.has_jacobian(fields())
    torch.testing.assert_close(outer(fields(), given).values, expected.flip(1), atol=1e-7, rtol=0)


@pytest.mark.parametrize("second", ["gauge", "subclass"])
def test_derivatives_agree_with_finite_differences(second):
    other = Gauge() if second == "gauge" else heads(rocks(3), SECOND, Doubled)
    stack = Stack([(other, SECOND), (heads(rocks(3), FIRST), FIRST)], data())
    medians = torch.tensor([median for median, _ in stack.uncertain.values()]).double()
    start = torch.cat([fields().flatten(1), medians * torch.tensor([[1.0], [1.5]])], dim=1)

    def arguments(inputs):
        cells, rest = inputs.tensor_split([GRID.size], dim=1)
        return cells.view(-1, *GRID.shape), dict(zip(stack.uncertain, rest.T, strict=True))

    assert stack.has_jacobian(fields())
    found = stack.jacobian(*arguments(start), accuracy=1e-8)
    assert found.rows.shape[2] == stack.jacobian_rows(1e-8)
    by_autograd = torch.autograd.functional.jacobian(
        lambda inputs: stack(*arguments(inputs)).values.sum(0), start
    ).transpose(0, 1)
    for column in (71, 104, *range(GRID.size, start.shape[1])):
        step = torch.zeros_like(start)
        step[:, column] = 1e-3 * start[:, column]
        up, down = (stack(*arguments(start + sign * step)).values for sign in (1, -1))
        expected = (up - down) / (2 * step[:, column, None])
        for slopes in (found.dense(), by_autograd):
            limit = 1e-3 * float(expected.abs().max())
            torch.testing.assert_close(slopes[..., column].double(), expected, atol=limit, rtol=0)


def test_a_subclass_does_not_get_its_parents_jacobian():
    class Scaled(Stack):
        def __call__(self, fields, parameters=None):
            return 2 * super().__call__(fields, parameters).values

    assert not heads(rocks(), kind=Doubled).has_jacobian(fields())
    assert not Scaled([(heads(rocks()), range(6))], data()).has_jacobian(fields())


def test_a_member_fails_whole_and_keeps_every_reason():
    def careless(fields):
        values = fields.flatten(1)[:, :3].clone()
        fields.zero_()
        return geoinv.Predictions(values, {1: "the pump broke", 2: "it rained"})

    given = fields(4)
    given[2:, 0, 5, 5] = 7
    result = Stack([(careless, SECOND), (heads(rocks(), FIRST), FIRST)], data())(given)
    assert result.values[1:].isnan().all()
    torch.testing.assert_close(result.values[0, FIRST], heads(rocks(), FIRST)(given).values[0])
    assert result.failures[1] == "in model 1 (function), the pump broke"
    assert "it rained; and in model 2 (Heads), its properties" in result.failures[2]
    assert result.failures[3].startswith("in model 2 (Heads)")


def three(fields):
    return fields.flatten(1)[:, :3]


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        (lambda: [(three, FIRST)], "row 1, belongs to no model"),
        (lambda: [(three, FIRST), (three, [1, 3, 4, 5])], "row 4, is listed 2 times"),
        (lambda: [(three, FIRST), (three, [1, 3, -1])], "rows of model 2"),
        (lambda: [(three, [True] * 3)], "mask of length 6"),
        (lambda: [three, three], "list of pairs"),
        (lambda: [(FIRST, three)], "callable"),
        (lambda: [(three, range(6))], "it has 6 rows"),
        (
            lambda: [(heads(rocks(2), FIRST), FIRST), (heads(rocks(3), SECOND), SECOND)],
            "prior of facies1_conductivity",
        ),
        (
            lambda: [
                (heads(rocks(), FIRST), FIRST),
                (heads(geoinv.FaciesProperties({0: Rock(1.0)}), SECOND), SECOND),
            ],
            "value of facies0_conductivity",
        ),
    ],
)
def test_bad_stacks_are_refused(parts, cause):
    with pytest.raises(InputError, match=cause):
        Stack(parts(), data())(fields())


def test_each_models_checks_hold():
    stack = Stack([(three, SECOND), (heads(rocks(), FIRST), FIRST)], data())
    with pytest.raises(InputError, match="Facies 2 has no properties"):
        geoinv.predict(stack, np.full((1, *GRID.shape), 2.0))
    prior = WhiteNoise(3)
    prior.grid = geoinv.Grid(3, 1)
    with pytest.raises(InputError, match="different grids"):
        invert(Problem(prior, stack, data()), ESMDA(8, 1, localisation="none"))


def split(problem, second=lambda values: values):
    """The same model, as its odd rows and its even ones."""
    odd, even = slice(1, None, 2), slice(0, None, 2)
    parts = [
        (lambda fields: problem.forward(fields)[:, odd], odd),
        (lambda fields: second(problem.forward(fields)[:, even]), even),
    ]
    return replace(problem, forward=Stack(parts, problem.observations))


@pytest.mark.parametrize(
    "method", [ESMDA(16, 2, localisation="none"), HMC(runs=100, chains=4), RML(8, steps=3)]
)
def test_methods_give_what_they_give_on_the_whole_model(method):
    problem = linear_problem(4, 5)[0]
    whole, parts = (invert(each, method).dataset for each in (problem, split(problem)))
    xr.testing.assert_allclose(whole["field"], parts["field"], atol=1e-4)


def test_one_model_without_derivatives_leaves_the_stack_none():
    with pytest.raises(PairingError, match="autograd cannot pass"):
        invert(split(linear_problem(4, 5)[0], torch.Tensor.detach), RML(8))


def test_rml_bends_facies_on_a_stack():
    image = geoinv.training_image(shape=(1, 100, 100), width=4)
    prior = geoinv.DirectSampling(image, GRID, pyramid_levels=0, proportions="free", device="cpu")
    observed, properties = data(), rocks(3)
    observed.value = heads(properties)(prior.sample(geoinv.member_keys(7, 1))).values[0].numpy()
    method = RML(members=8, stages=3, moves=1, steps=4)
    parts = invert(Problem(prior, stacked(properties), observed), method).dataset

    def misfit(predicted):
        return np.median(np.abs(predicted.values - observed.value).mean(1))

    assert misfit(parts["predicted"]) < 0.2 * misfit(parts["prior_predicted"])


def test_programs_keep_their_own_ledgers_workers_and_identity(tmp_path):
    def problem():
        parts = []
        for row, name in enumerate("ab"):
            model = geoinv.External(
                geoinv.Grid(3, 1), None, Observations([0.0], 1), folder=tmp_path / name,
                function="model.py:run", executor=geoinv.Executor(workers=row + 1),
                parameters={"gain": [2, 3]},
            )  # fmt: skip
            parts.append((model, [1 - row]))
        prior, observed = WhiteNoise(3), Observations([1.0, 0.0], 1)
        prior.grid = geoinv.Grid(3, 1)
        return Problem(prior, Stack(parts, observed), observed)

    for name, sign in (("a", "+"), ("b", "-")):
        (tmp_path / name).mkdir()
        (tmp_path / name / "model.py").write_text(f"def run(v):\n    return [{sign}v['gain']]\n")
    output, method = tmp_path / "out", ESMDA(4, 1, localisation="none")
    result = invert(problem(), method, output=output).dataset
    np.testing.assert_allclose(result["predicted"], result["parameters"].values * [-1, 1])
    assert workers_of(problem().forward) == 2
    assert len(list(output.glob("simulations/1/[12]/ledger"))) == 2
    (tmp_path / "b" / "model.py").write_text("def run(v):\n    return [0.0]\n")
    with pytest.raises(InputError, match="forward model"):
        invert(problem(), method, output=output, resume=True)
    geoinv.simulate(WhiteNoise(3), members=1, output=output, overwrite=True)
    assert not list(output.rglob("ledger*"))
