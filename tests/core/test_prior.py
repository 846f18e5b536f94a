from types import SimpleNamespace

import numpy as np
import pairings
import pytest
import torch

import geoinv
from geoinv import FilledFacies, Grid, InputError
from geoinv.core import protocols
from geoinv.roles.parameters import WithParameters
from geoinv.roles.prior import TRAITS, DeclaredPrior, PriorWrapper, declared_prior

GRID, KEYS = Grid(4, 3), geoinv.member_keys(0, 2)
ABILITIES = {
    "has_latent": (protocols.LatentPrior, "sample_latent", "decode"),
    "has_relaxed_decode": (protocols.RelaxedPrior, "decode_relaxed"),
    "conditions_on_points": (protocols.ConditionalPrior, "sample_given"),
    "resimulates_blocks": (protocols.BlockPrior, "sample_state", "resimulate"),
}


class Mine(SimpleNamespace):
    def sample(self, keys):
        return (geoinv.normal(keys, GRID.size) > 0).float().view(-1, *GRID.shape)


def fills(**options):
    return {c: geoinv.Gaussian(GRID, geoinv.Covariance(), mean=c, **options) for c in (0, 1)}


def with_parameter(prior):
    return WithParameters(prior, {"a": (1.0, 2.0)})


def filled(prior):
    return FilledFacies(prior, fills())


def fully_declared():
    """Each trait is its own object, and so a new one is too."""
    prior = DeclaredPrior()
    vars(prior).update({name: object() for name in TRAITS})
    prior.grid, prior.facies, prior.latent_size = GRID, (0, 1), 5
    prior.hard_cells, prior.latent_positions = np.eye(3, 4, dtype=bool)[None], torch.rand(5, 3)
    return prior


@pytest.mark.parametrize(
    ("wrap", "changed"),
    [
        (PriorWrapper, ""),
        (with_parameter, "latent_size latent_positions constant"),
        (
            filled,
            "latent_size latent_positions facies value_range fills hard_cells "
            "relaxed_for_gradients pyramid_levels",
        ),
    ],
)
def test_a_wrapper_keeps_every_trait_that_it_does_not_mean_to_change(wrap, changed):
    inner = fully_declared()
    outer = wrap(inner)
    lost = {name for name in TRAITS if getattr(outer, name) is not getattr(inner, name)}
    assert lost == set(changed.split())
    assert np.array_equal(outer.hard_cells, inner.hard_cells)
    assert torch.equal(outer.latent_positions[:5].float().cpu(), inner.latent_positions)
    assert len(outer.latent_positions) == outer.latent_size


def test_every_attribute_of_the_role_is_a_trait_or_an_ability():
    calls = {name for _, *names in ABILITIES.values() for name in names}
    assert set(DeclaredPrior.__annotations__) == {*TRAITS, *calls, "sample"}


@pytest.mark.parametrize("ability", [None, *ABILITIES])
@pytest.mark.parametrize("wrap", [declared_prior, with_parameter, filled])
def test_abilities_pass_through_and_agree_with_the_protocols(wrap, ability):
    calls = dict.fromkeys(ABILITIES[ability][1:], print) if ability else {}
    prior = wrap(Mine(grid=GRID, facies=[0, 1], independent_latent=True, **calls))
    for name, (protocol, *_) in ABILITIES.items():
        expected = name == ability and (wrap, name) != (filled, "conditions_on_points")
        assert getattr(prior, name) == isinstance(prior, protocol) == expected
    assert prior.has_independent_latent == (ability == "has_latent")


@pytest.mark.parametrize("name", pairings.PRIORS)
def test_built_in_priors_are_declared_with_the_cells_of_their_hard_data(name):
    prior = pairings.problem(name, with_hard_data=True).prior
    assert declared_prior(prior) is prior
    assert np.argwhere(prior.hard_cells).tolist() == [[0, 1, 7], [0, 8, 11], [0, 9, 3]]
    assert prior.hard_data["x"] == pairings.BOREHOLES["x"]


def test_a_prior_with_only_sample_is_simulated_and_refused_by_name_where_it_lacks_something():
    mine = Mine()
    assert np.array_equal(geoinv.simulate(mine, 2)["field"], mine.sample(KEYS))
    assert vars(mine) == {}
    with pytest.raises(InputError, match="conditions on points, and Mine does not"):
        geoinv.cross_validate(mine, {})
    with pytest.raises(InputError, match="need a prior that has a grid"):
        with_parameter(mine)
    with pytest.raises(InputError, match="Give Mine a grid"):
        filled(Mine(facies=(0, 1)))


@pytest.mark.parametrize(
    ("attributes", "cause"),
    [
        ({"sample": 3}, "needs a method sample"),
        ({"grid": (1, 3, 4)}, r"grid of the prior Mine must be a geoinv.Grid or None, not \(1, 3"),
        ({"device": "gpu"}, "device of the prior Mine must be"),
        ({"facies": 2}, "facies of the prior Mine must be its codes"),
        ({"facies": ["sand", "clay"]}, "facies of the prior Mine must be its codes"),
        ({"independent_latent": "no"}, "independent_latent of the prior Mine must be True or"),
    ],
)
def test_a_malformed_attribute_is_refused_on_entry(attributes, cause):
    with pytest.raises(InputError, match=cause):
        geoinv.simulate(Mine(**attributes), 2)


def test_latent_positions_are_checked_when_first_needed():
    prior = declared_prior(Mine(latent_positions=torch.zeros(5, 2)))
    with pytest.raises(InputError, match=r"latent_positions of the prior Mine must be .*, 3\)"):
        _ = prior.latent_positions


def test_a_users_own_meaning_of_an_undocumented_name_is_left_alone():
    mine = Mine(grid=GRID, scale=2.0, hard_data=torch.ones(3), fills=[1], value_range="wide")
    prior = declared_prior(mine)
    assert (prior.scale, prior.hard_data, prior.value_range, prior.fills) == (None, None, None, {})


def test_a_users_hard_cells_come_from_the_table():
    table = {"x": [0.5, 3.5, 1.5], "y": [2.5, 0.5, 1.5], "value": [1, 0, np.nan]}
    prior = declared_prior(Mine(grid=GRID, facies=np.arange(2), hard_data=table))
    assert prior.facies == (0, 1)
    assert np.argwhere(prior.hard_cells).tolist() == [[0, 0, 3], [0, 2, 0]]


def test_results_record_the_scale_of_a_gaussian_prior_and_of_fills():
    logs = fills(scale="log10")
    for prior in (logs[0], FilledFacies(Mine(grid=GRID, facies=(0, 1)), logs)):
        assert geoinv.simulate(prior, 1).attrs["scale"] == "log10"
    assert "scale" not in geoinv.simulate(fills()[0], 1).attrs


class Decoder:
    """A trained network, whose weights still require gradients. It doubles its one latent."""

    independent_latent = True
    weight = torch.tensor(2.0, requires_grad=True)

    def sample_latent(self, keys):
        return geoinv.normal(keys, 1)

    def decode(self, latent, keys):
        return (self.weight * latent).view(-1, 1, 1, 1)

    def sample(self, keys):
        return self.decode(self.sample_latent(keys), keys)


def test_networks_with_trainable_weights_serve_as_the_prior_and_the_model():
    data = geoinv.Observations([4.0], std=4.0)
    problem = geoinv.Problem(Decoder(), lambda fields: Decoder.weight * fields[:, 0, 0], data)
    method = geoinv.ESMDA(members=400, assimilations=2, localisation="none")
    predicted = geoinv.invert(problem, method).dataset["predicted"]
    # The prior N(0, 4²) and a reading of 4 ± 4 give N(2, 8).
    assert float(predicted.mean()) == pytest.approx(2, abs=4 * (8 / 400) ** 0.5)
    latent = torch.ones(2, 1, requires_grad=True)
    fields = declared_prior(Decoder()).decode(latent, KEYS)
    assert torch.autograd.grad(fields.sum(), latent)[0].tolist() == [[2], [2]]


@pytest.mark.parametrize(
    ("name", "result", "cause"),
    [
        # The fields of two members would unpack as a pair.
        ("decode_relaxed", torch.ones(2, 1, 3, 4), r"a pair \(fields, violations\)"),
        ("decode_relaxed", (torch.ones(2, 1, 3, 4),) * 2, r"a pair \(fields, violations\)"),
        ("sample_latent", torch.ones(2), r"a tensor \(member, latent\)"),
        ("sample", torch.ones(1, 3, 4), r"a tensor of fields.*shape \(1, 3, 4\)"),
        ("sample_state", torch.ones(2, 1, 3, 4), "a dictionary"),
    ],
)
def test_a_result_of_the_wrong_form_is_refused_by_name(name, result, cause):
    prior = declared_prior(Mine(**{name: lambda _: result}))
    with pytest.raises(InputError, match=f"{name} of the prior Mine must return {cause}"):
        getattr(prior, name)(KEYS)
