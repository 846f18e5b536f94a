"""Every prior with every method does what the manual's table says."""

from contextlib import nullcontext
from dataclasses import astuple, replace
from pathlib import Path

import numpy as np
import pytest
import torch
from pairings import BOREHOLES, CODES, GRID, LOGS, METHODS, PRIORS, problem
from strict_device import strict_cuda

import geoinv
from geoinv.case.builders import methods
from geoinv.core.exceptions import PairingError
from geoinv.core.shipped import shipped_folder
from geoinv.roles.problem import Ensemble

LINES = (Path(__file__).parents[1] / "docs" / "methods.md").read_text().splitlines()
TABLE = {
    cells[0]: cells[1:]
    for cells in ([cell.strip() for cell in line.strip("|").split("|")] for line in LINES)
    if cells[0] in (*PRIORS, "Pairing")
}
REASONS = {
    "no latent": "latent",
    "no independent latent": "independent standard normal latent",
    "no facies": "needs a prior of facies",
    "takes no points": "conditions on points",
}
ON_THE_STAND_IN = {
    "esmda": ["`ds`, continuous"],
    "smc": ["`gaussian`", "`filtersim`"],
    "popex": ["`filtersim`"],
    "dream": ["`gan`"],
    "rml": ["`gaussian`, sequential", "`filtersim`"],
    "proksi": ["`filtersim`"],
}


def entry_of(prior, method):
    column = next(k for k, heading in enumerate(TABLE["Pairing"]) if f"`{method}`" in heading)
    return TABLE[prior][column]


def priors_for_a_gpu(method):
    """A real one takes every pairing. The stand-in is slow, so it takes one or two a method."""
    return PRIORS if torch.cuda.is_available() else ON_THE_STAND_IN.get(method, ["`gaussian`"])


def test_every_method_has_a_pairing_on_the_gpu():
    for method in METHODS:
        assert any(entry_of(prior, method) == "yes" for prior in priors_for_a_gpu(method))


def moved_between_devices(prior, method, folder):
    """The first step is on the GPU, the second on the CPU, and the rest on the GPU again."""
    for device, runs in (("cuda", 1), ("cpu", 1), ("cuda", None)):
        with strict_cuda() if device == "cuda" else nullcontext():
            case = problem(prior, with_hard_data=True, device=device)
            options = {"output": folder, "resume": True, "max_forward_runs": runs}
            posterior = geoinv.invert(case, method, **options)
    return posterior


def rocks_of(result, case):
    return geoinv.ContinuousProperties() if "scale" in result.attrs else case.forward.properties


def has_moved(posterior):
    """It has models that the prior's ensemble lacks, or else favours the better of those."""
    fields, drawn = (posterior.dataset[n].to_numpy().astype("f4") for n in ("field", "prior_field"))
    new = {field.tobytes() for field in fields} - {field.tobytes() for field in drawn}
    return bool(new) or posterior.scores["misfit"] < posterior.scores["prior_misfit"]


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
def test_a_method_that_hands_back_its_prior_is_noticed():
    class Idle(geoinv.ESMDA):
        def result(self, evaluator, state):
            outcome = super().result(evaluator, state)
            twice = (each.repeat_interleave(2, 0) for each in astuple(outcome.prior))
            return replace(outcome, posterior=Ensemble(*twice))

    assert not has_moved(geoinv.invert(problem("`gaussian`"), Idle(members=8, assimilations=1)))


def test_the_table_has_every_shipped_prior_and_method():
    assert set(METHODS) == set(methods.METHODS["invert"])
    priors = {path.stem for path in (shipped_folder("conf") / "prior").iterdir()}
    assert {name for name in priors if f"`{name}`" not in TABLE} == {"none"}  # It has no geology.


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("prior", PRIORS)
def test_a_pairing_runs_or_is_refused_with_its_reason(prior, method, tmp_path):
    case, entry = problem(prior, with_hard_data=True), entry_of(prior, method)
    if entry != "yes":
        with pytest.raises(PairingError, match=rf"{REASONS[entry]}.* Use (prior|method)="):
            geoinv.invert(case, METHODS[method])
        return
    # ProKSI's prior ensemble is its first runs, and as many of its best could rightly be the same.
    settings = replace(METHODS[method], keep=2) if method == "proksi" else METHODS[method]
    if prior in priors_for_a_gpu(method):
        posterior = moved_between_devices(prior, settings, tmp_path)
    else:
        posterior = geoinv.invert(case, settings)
    result = posterior.dataset
    fields = result["field"].to_numpy()
    assert fields.shape[1:] == GRID.shape and np.isfinite(fields).all()
    assert float(result["weight"].sum()) == pytest.approx(1)
    logs = np.log10(rocks_of(result, case)(torch.tensor(fields)).conductivity.cpu().numpy())
    at_boreholes = logs.reshape(len(logs), -1)[:, GRID.cells(*BOREHOLES.values(), None, "abc")]
    if case.prior.facies or "filled" in prior:
        assert ((at_boreholes > -3) == CODES).all()
    else:
        assert abs(at_boreholes - LOGS).max() < 1e-4
    assert has_moved(posterior)
    # The stored predictions are those of the stored fields.
    again = geoinv.Heads(case.forward.aquifer, rocks_of(result, case), case.observations)(
        fields
    ).values
    np.testing.assert_allclose(again.cpu(), result["predicted"], atol=1e-5)


@pytest.mark.parametrize("name", methods.METHODS["calibrate"])
def test_a_search_of_parameters_is_sent_to_calibrate(name):
    with pytest.raises(PairingError, match="Use calibrate"):
        geoinv.invert(problem("`gaussian`"), methods.method_class(name)())
