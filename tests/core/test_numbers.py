import numpy as np
import pytest
import torch

import geoinv
from geoinv.io.grids.reading import read_fields, read_parameters
from geoinv.roles.parameters import WithParameters, medians, parameter_values
from geoinv.simulators.running.simulator import Member

NAMES = ["pumping[well 1, period 1]", "pumping[well 1, period 2]", "stage"]
CORRELATION = np.array([[1, 0.6, 0], [0.6, 1, 0], [0, 0, 1]])
SPREAD, DESIGN = np.array([2.0, 2.0, 0.5]), np.array([[1.0, 0, 1], [0, 1, -2]])
CELL = geoinv.Grid(1, 1)


class Linear:
    def __init__(self):
        block = geoinv.Numbers(NAMES, [0, 0, 3], SPREAD, log=False, correlation=CORRELATION)
        self.uncertain = {"block": block}

    def __call__(self, fields, parameters):
        return torch.stack([parameters[name] for name in NAMES], 1) @ torch.tensor(DESIGN.T)


def test_a_block_has_its_stated_law_and_bounds():
    block = geoinv.Numbers(
        NAMES, [10, 10, -1], [0.5, 0.2, 2], [True, True, False], high=[np.inf, np.inf, 1],
        correlation=CORRELATION,
    )  # fmt: skip
    uncertain = {"k": (1e-4, 10), "block": block}
    values = parameter_values(uncertain, geoinv.normal(geoinv.member_keys(0, 20_000), 4))
    logs = np.log10([values[name].numpy() for name in NAMES[:2]])
    np.testing.assert_allclose(logs.mean(1), 1, atol=0.01)
    np.testing.assert_allclose(np.cov(logs), [[0.25, 0.06], [0.06, 0.04]], rtol=0.04)
    assert float((values["stage"] == 1).double().mean()) == pytest.approx(0.1587, abs=0.01)
    assert medians(uncertain) == {"k": 1e-4, NAMES[0]: 10, NAMES[1]: 10, "stage": -1}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((["a", "a"], 1, 1), "Two parameters"),
        ((["a", "b"], [1, 0], 1), "b needs a positive centre"),
        ((["a", "b"], 1, [1, 1, 1]), "one value or 2"),
        ((["a"], 1, 1, True, 2, 3), "within its bounds"),
        ((["a", "b"], 1, 1, True, 0, 9, [[1, 2], [2, 1]]), "semidefinite"),
    ],
)
def test_a_wrong_block_is_refused(arguments, message):
    with pytest.raises(geoinv.InputError, match=message):
        geoinv.Numbers(*arguments)


@pytest.mark.parametrize(
    "method",
    [
        geoinv.ESMDA(600, 2, "none"),
        geoinv.IES(600),
        geoinv.RML(members=400),
        geoinv.SMC(particles=480, runs=40_000),
        geoinv.HMC(runs=4000),
        geoinv.DREAM(iterations=500),
    ],
    ids=lambda method: method.class_name,
)
def test_parameters_alone_reach_the_exact_posterior(method):
    data = geoinv.Observations([4.0, -3.0], 1.0)
    prior, mean = np.outer(SPREAD, SPREAD) * CORRELATION, np.array([0, 0, 3.0])
    gain = prior @ DESIGN.T @ np.linalg.inv(DESIGN @ prior @ DESIGN.T + np.eye(2))
    std = np.sqrt((prior - gain @ DESIGN @ prior).diagonal())
    result = geoinv.invert(geoinv.Problem(geoinv.NoGeology(CELL), Linear(), data), method)
    values = result.dataset["parameters"].weighted(result.dataset["weight"])
    exact = mean + gain @ (data.value - DESIGN @ mean)
    assert np.abs((values.mean("member").to_numpy() - exact) / std).max() < 0.3
    np.testing.assert_allclose(values.std("member"), std, rtol=0.2)
    assert result.dataset.attrs["geology"] == "none"
    assert result.scores["spread_kept"] == pytest.approx(np.mean((std / SPREAD) ** 2) ** 0.5, 0.2)


def test_nothing_unknown_is_refused():
    problem = geoinv.Problem(geoinv.NoGeology(CELL), torch.flatten, geoinv.Observations([1.0], 1))
    with pytest.raises(geoinv.InputError, match="Nothing is unknown"):
        geoinv.invert(problem, geoinv.ESMDA())


def test_a_further_field_keeps_its_own_grid(tmp_path):
    grid = geoinv.Grid(5, 3, dx=10, dy=20, x0=100)
    field = geoinv.Gaussian(grid, geoinv.Covariance("exponential", sill=0.1, length=20))

    def model(fields, parameters):
        return parameters["k factor"][:, 0, 0, :2] + parameters["p13"][:, None]

    model.uncertain = {
        "k factor": field,
        "p": geoinv.Numbers([f"p{k}" for k in range(20)], 1, 0.3),
    }
    data = geoinv.Observations([2.0, 2.5], 0.1, x=[105, 115], y=10)
    problem = geoinv.Problem(geoinv.NoGeology(geoinv.Grid(2, 2)), model, data)
    positions = WithParameters(problem.prior, model.uncertain).latent_positions
    assert torch.equal(positions[:-20], field.latent_positions)
    result = geoinv.invert(problem, geoinv.ESMDA(20, 2), output=tmp_path).dataset
    assert result["k factor_x"].to_numpy().tolist() == [105, 115, 125, 135, 145]
    path = tmp_path / "posterior.nc"
    again = geoinv.predict(model, read_fields(path), parameters=read_parameters(path))
    np.testing.assert_allclose(again["predicted"], result["predicted"])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "K factor" in page
    assert "Of 20, these are the ones that the data narrow most" in page
    assert "Sample realisations" not in page


def test_members_differ_by_any_cell_of_a_further_field():
    first, second = np.ones((2, 1, 60, 60))
    second[0, 30, 30] += 1e-12
    digests = {Member(np.zeros((1, 1, 1)), {"f": own}).digest() for own in (first, second)}
    assert len(digests) == 2
