from dataclasses import dataclass, replace

import pytest
import torch
import xarray as xr
from matplotlib.figure import Figure
from support import linear_problem

import geoinv
from geoinv.roles.method import Method
from geoinv.roles.problem import Ensemble, Outcome
from geoinv.roles.states import restored, stored

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
PROBLEM = linear_problem(2, 2)[0]


@dataclass(frozen=True)
class Part:
    size: float


@dataclass(frozen=True)
class Whole:
    parts: list[Part]
    spare: Part | None = None


def test_states_are_stored_as_plain_dictionaries_and_get_their_types_back():
    plain = {"parts": [{"size": 1.0}]}
    assert stored(Whole([Part(1.0)])) == plain
    assert restored(Part | Whole, plain) == Whole([Part(1.0)])
    assert restored(Whole, plain | {"spare": {"size": 2.0}}).spare == Part(2.0)


@pytest.mark.parametrize("plain", [{}, {"parts": [], "later": 1}, {"parts": [3]}])
def test_a_state_of_another_layout_is_refused(plain):
    with pytest.raises(geoinv.InputError, match="damaged, or from a later geoinv"):
        restored(Whole, plain)


@dataclass(frozen=True)
class Plain:
    """No base class, and a dictionary as its state."""

    batches: int = 3

    def start(self, evaluator, seed):
        state, figures = self.step(evaluator, {"fields": [], "predicted": []})
        return state | {"prior_predicted": state["predicted"][0]}, figures

    def step(self, evaluator, state):
        fields = evaluator.problem.prior.sample(geoinv.member_keys(len(state["fields"]), 16))
        predicted = evaluator.predict(fields)
        new = {"fields": [*state["fields"], fields], "predicted": [*state["predicted"], predicted]}
        return state | new, {"misfit": float(evaluator.errors.misfit(predicted).median())}

    def progress(self, state):
        return len(state["fields"]) / self.batches

    def result(self, evaluator, state):
        drawn = Ensemble(torch.cat(state["fields"]), torch.cat(state["predicted"]))
        return Outcome(drawn, drawn, scores={"own": 1.0})


def test_a_duck_typed_method_with_a_dictionary_resumes(tmp_path):
    early = geoinv.invert(PROBLEM, Plain(), output=tmp_path, max_forward_runs=1)
    assert (early.summary["method"], early.summary["finished"]) == ("Plain", False)
    with pytest.raises(geoinv.InputError, match="different batches"):
        geoinv.invert(PROBLEM, Plain(4), output=tmp_path, resume=True)
    resumed = geoinv.invert(PROBLEM, Plain(), output=tmp_path, resume=True)
    xr.testing.assert_identical(resumed.dataset, geoinv.invert(PROBLEM, Plain()).dataset)


def test_a_method_brings_its_own_problem_figures_and_meanings(tmp_path):
    class Drawing(Plain):
        @property
        def score_meanings(self):
            return {"own": "What only this method scores"}

        def recast(self, problem):
            return replace(problem, observations=geoinv.Observations([0.25, 0.5], 1.0))

        def figures(self, posterior, maps):
            yield "Its own section", f"Of {posterior.sizes['member']} draws.", Figure()

    posterior = geoinv.invert(PROBLEM, Drawing(), output=tmp_path)
    page = (tmp_path / "report.html").read_text()
    assert "Of 48 draws." in page and "What only this method scores" in page
    assert posterior.dataset["observed"].to_numpy().tolist() == [0.25, 0.5]


def test_a_state_that_could_not_be_resumed_is_refused_at_once():
    class Forgetful(Method):
        def start(self, evaluator, seed):
            return Part(1.0), {}

    with pytest.raises(geoinv.InputError, match="state_type = Part"):
        geoinv.invert(PROBLEM, Forgetful())
