import numpy as np
import pytest
import torch
from support import MarkovChain, WhiteNoise, ring

import geoinv
from geoinv import DREAM, ESMDA, SMC, PoPEx, Rock

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")


class LogOfParameter:
    """The logarithm has a standard normal prior."""

    def __init__(self):
        self.uncertain = {"a": (1.0, np.exp(1.959964))}

    def __call__(self, fields, parameters):
        return parameters["a"].log()[:, None]


@pytest.mark.parametrize(
    ("method", "independent"),
    [
        (ESMDA(800, 4, localisation="none", guard=False), 400),
        (DREAM(64, 300, burn_in=0.4, families=64), 256),
        (SMC(runs=10**6, particles=512, repeats=2), 256),
        (PoPEx(runs=4000, batch=1000, points=1, members=2000), 800),
    ],
)
def test_every_method_finds_a_parameter(method, independent):
    prior = MarkovChain(3) if isinstance(method, SMC | PoPEx) else WhiteNoise(3)
    prior.grid = geoinv.Grid(3, 1)
    problem = geoinv.Problem(prior, LogOfParameter(), geoinv.Observations([1.0], 0.5))
    result = geoinv.invert(problem, method).dataset
    assert result["field"].shape[1:] == (1, 1, 3)
    logs, weights = np.log(result["parameters"].sel(parameter="a").values), result["weight"].values
    np.testing.assert_allclose(logs, result["predicted"][:, 0], atol=1e-9)
    assert weights @ logs == pytest.approx(0.8, abs=4 * (0.2 / independent) ** 0.5)
    assert weights @ (logs - 0.8) ** 2 == pytest.approx(0.2, rel=4 * (2 / independent) ** 0.5)


def test_each_member_gets_its_own_rocks():
    def heads(channel):
        rocks = geoinv.FaciesProperties({0: Rock(1e-4), 5: channel})
        aquifer = geoinv.Aquifer(
            geoinv.Grid(9, 7), fixed_head=ring((7, 9)), wells=[geoinv.Well(4, 3, -1e-4)]
        )
        return geoinv.Heads(aquifer, rocks, geoinv.Observations([0.0], 1, x=3, y=3, time=0.01))

    fields = torch.tensor(np.random.default_rng(0).choice([0.0, 5.0], (2, 1, 7, 9)))
    uncertain = heads(
        Rock([1e-3, 5e-4, 1e-4], uncertainty={"conductivity": 3, "specific_storage": 2})
    )
    values = {"facies5_conductivity": [1e-3, 4e-3], "facies5_specific_storage": [1e-5, 3e-5]}
    both = geoinv.predict(uncertain, fields, parameters=values)["predicted"]
    np.testing.assert_allclose(both[0], uncertain(fields).values[0])
    np.testing.assert_allclose(both[1], heads(Rock([4e-3, 2e-3, 4e-4], 3e-5))(fields).values[1])
