from dataclasses import replace

import numpy as np
import pytest
import torch
from support import WhiteNoise

import geoinv
from geoinv import InputError, Observations, Problem, Rock
from geoinv.forward.log_scale import LogScale
from geoinv.forward.properties import declared_properties, hydraulics
from geoinv.forward.soft_edges import SoftEdges
from geoinv.roles.model import declared_model
from geoinv.roles.problem import Evaluator

ROCKS = geoinv.FaciesProperties({0: Rock(1e-4), 1: Rock(1e-2, uncertainty={"porosity": 2})})
DATA = Observations([0.0], 1)


class Own:
    identity, station = "first", "north"

    def __call__(self, fields):
        return fields.flatten(1)[:, :1]

    def has_jacobian(self, fields):
        return True


def test_a_problem_keeps_the_users_objects_and_methods_see_their_roles():
    prior, model = WhiteNoise(3), Own()
    problem = Problem(prior, model, DATA, forecasts={"same": model})
    assert problem.prior is prior
    assert problem.forward is problem.forecasts["same"] is model
    assert Evaluator(problem).problem.prior.has_independent_latent
    seen = Evaluator(problem).problem.forward
    declared = problem.declared
    assert seen.given is declared.forward.given and replace(declared).forward is declared.forward
    assert (seen.class_name, seen.identity, seen.station) == ("Own", "first", "north")
    assert (seen.executor, dict(seen.uncertain), seen.has_jacobian(None)) == (None, {}, False)
    assert declared_model(seen) is seen


def test_a_malformed_prior_of_a_parameter_is_refused_on_entry():
    model = Own()
    model.uncertain = {"gain": 3}
    with pytest.raises(InputError, match="In Own, uncertain must be"):
        Problem(WhiteNoise(3), model, DATA)
    with pytest.raises(InputError, match="In Own, uncertain must be"):
        geoinv.Objective(model, geoinv.Space({"a": (0, 1)}))


def test_derived_properties_keep_the_parameters():
    derived = SoftEdges(ROCKS, (0, 1))
    assert derived.nominal["facies0_conductivity"] == 1e-4
    assert (derived.nominal, derived.uncertain) == (ROCKS.nominal, ROCKS.uncertain)
    given = {"facies0_conductivity": torch.tensor([7.0]).double()}
    found = hydraulics(derived, torch.zeros(1, 1, 1, 1), given).conductivity
    np.testing.assert_allclose(found, 7)


def test_the_log_scale_offers_no_parameter_that_it_would_ignore():
    assert not LogScale(geoinv.FaciesProperties({0: Rock(1e-4)})).nominal
    with pytest.raises(InputError, match="cannot be uncertain"):
        LogScale(ROCKS)


def test_a_plain_function_as_properties_gets_no_parameters():
    plain = declared_properties(lambda fields: ROCKS(fields))
    given = {"facies0_conductivity": torch.tensor([7.0])}
    assert hydraulics(plain, torch.zeros(1, 1, 1, 1), given).conductivity.item() == 1e-4
    with pytest.raises(InputError, match="must be callable"):
        declared_properties({0: Rock(1e-4)})
