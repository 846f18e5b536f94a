from dataclasses import replace

import pytest
import xarray as xr
from filelock import FileLock
from support import WhiteNoise, chain_problem, linear_problem

import geoinv
from geoinv import DREAM, ESMDA, InputError, invert

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
PROBLEM = linear_problem(4, 5)[0]


def interrupting(function, at_call):
    calls = []

    def wrapped(values):
        calls.append(None)
        if len(calls) == at_call:
            raise KeyboardInterrupt
        return function(values)

    return wrapped, calls


@pytest.mark.parametrize(("method", "at_call"), [(ESMDA(20, 5), 4), (DREAM(4, 60), 37)])
def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, method, at_call):
    unbroken, (forward, calls) = invert(PROBLEM, method), interrupting(PROBLEM.forward, at_call)
    with pytest.raises(KeyboardInterrupt):
        invert(replace(PROBLEM, forward=forward), method, output=tmp_path)
    resumed = invert(replace(PROBLEM, forward=forward), method, output=tmp_path, resume=True)
    xr.testing.assert_identical(resumed.dataset, unbroken.dataset)
    xr.testing.assert_equal(geoinv.read_posterior(tmp_path).dataset, unbroken.dataset)
    assert resumed.summary["forward_runs"] == unbroken.summary["forward_runs"]
    assert len(calls) == {"ESMDA": 6 + 1, "DREAM": 63 + 5}[type(method).__name__]


@pytest.mark.parametrize("method", [geoinv.SMC(particles=32, repeats=2), geoinv.PoPEx(runs=500)])
@pytest.mark.parametrize("at_call", [2, 6])
def test_samplers_of_facies_resume_to_the_same_result(tmp_path, method, at_call):
    problem = chain_problem()[0]
    broken = replace(problem, forward=interrupting(problem.forward, at_call)[0])
    with pytest.raises(KeyboardInterrupt):
        invert(broken, method, output=tmp_path)
    resumed, unbroken = (
        invert(problem, method, output=tmp_path, resume=True),
        invert(problem, method),
    )
    xr.testing.assert_identical(resumed.dataset, unbroken.dataset)
    assert resumed.summary["forward_runs"] == unbroken.summary["forward_runs"]


def test_simulation_resumes(tmp_path):
    prior = WhiteNoise(3)
    unbroken = geoinv.simulate(prior, 150)
    prior.sample, calls = interrupting(prior.sample, 3)
    with pytest.raises(KeyboardInterrupt):
        geoinv.simulate(prior, 150, output=tmp_path)
    xr.testing.assert_identical(geoinv.simulate(prior, 150, output=tmp_path, resume=True), unbroken)
    assert len(calls) == 4


def test_a_budget_ends_early_and_says_so(tmp_path):
    early = invert(PROBLEM, ESMDA(20, 5), output=tmp_path, max_forward_runs=50)
    assert (early.summary["finished"], early.summary["forward_runs"]) == (False, 60)
    assert "budget ended at 50%" in early.summary["warnings"][0]
    with pytest.raises(InputError, match="different seed, members"):
        invert(PROBLEM, ESMDA(30, 5), seed=1, output=tmp_path, resume=True)
    assert invert(PROBLEM, ESMDA(20, 5), output=tmp_path, resume=True).summary["finished"]


def test_a_result_is_replaced_only_on_request_and_other_files_stay(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    geoinv.simulate(WhiteNoise(3), 2, output=tmp_path)
    with pytest.raises(InputError, match="already holds a result"):
        geoinv.simulate(WhiteNoise(3), 5, output=tmp_path)
    geoinv.simulate(WhiteNoise(3), 5, output=tmp_path, overwrite=True)
    assert xr.load_dataset(tmp_path / "realizations.nc").sizes["member"] == 5
    assert (tmp_path / "notes.txt").read_text() == "mine"


def test_two_runs_cannot_share_a_folder(tmp_path):
    with FileLock(tmp_path / ".lock"), pytest.raises(InputError, match="Another run"):
        geoinv.simulate(WhiteNoise(3), 2, output=tmp_path)


def test_a_full_disk_leaves_a_checkpoint_to_resume_from(tmp_path):
    resource, method = pytest.importorskip("resource"), ESMDA(200, 5)
    invert(PROBLEM, method, output=tmp_path, max_forward_runs=400)
    before, limits = (
        (tmp_path / "checkpoint.safetensors").read_bytes(),
        resource.getrlimit(resource.RLIMIT_FSIZE),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            invert(PROBLEM, method, output=tmp_path, resume=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (tmp_path / "checkpoint.safetensors").read_bytes() == before
    resumed = invert(PROBLEM, method, output=tmp_path, resume=True)
    xr.testing.assert_identical(resumed.dataset, invert(PROBLEM, method).dataset)
