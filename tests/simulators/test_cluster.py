"""The built-in models and RML on a Dask cluster, which is started here on loopback."""

import json
import os
import shutil
import signal
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
import xarray as xr
from first_release_runs import PRIORS, begin_in_first_release
from pairings import problem
from support import COARSE

import geoinv
from geoinv.case.config import choices_of
from geoinv.cli.main import main
from geoinv.runtime.cluster import current_cluster

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")


def grid(text):
    return [f"experiment.grid.{word}" for word in text.split()]


MODELS = {
    "flow": [*COARSE, "prior=gan"],
    "transport": ["experiment=tracer_test", *grid("nx=20 nz=16"), "forward.steps=5"],
    "geothermal": ["experiment=geothermal_layers_3", *grid("nx=5 ny=4 nz=8 dx=2e3 dy=2e3 dz=500")],
}


@pytest.fixture
def sharing(cluster):
    return geoinv.Executor(address=cluster.scheduler_address).sharing


@pytest.fixture(autouse=True)
def one_thread():
    """As a worker has, since sums depend on the count."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def test_no_built_in_model_is_missed():
    assert {*MODELS, "external", "modflow6"} == set(choices_of("forward"))


@pytest.mark.parametrize("name", MODELS)
def test_a_built_in_model_predicts_the_same_there(cluster, batches_done, tmp_path, name):
    words, before = ["forward", *MODELS[name], "members=3", "device=cpu"], batches_done()
    address = f"forward.executor.address={cluster.scheduler_address}"
    assert main([*words, f"output={tmp_path}/a"]) == 0
    assert main([*words, address, f"output={tmp_path}/b"]) == 0
    assert batches_done() > before
    here, there = (xr.load_dataset(tmp_path / own / "predictions.nc") for own in "ab")
    xr.testing.assert_allclose(here, there, rtol=1e-12, atol=1e-14)


def test_failures_keep_their_members_and_derivatives_stay_here(cluster, batches_done, sharing):
    case = problem("`gaussian`")
    fields = case.prior.sample(geoinv.member_keys(0, 5))
    fields[4, 0, 5, 5] = torch.inf
    expected, before = case.forward(fields), batches_done()
    with sharing():
        found = case.forward(fields)
        leaf = fields[:2].clone().requires_grad_()
        assert torch.autograd.grad(case.forward(leaf).values.sum(), leaf)[0].abs().sum() > 0
    assert batches_done() == before + 2 and list(found.failures) == [4]
    torch.testing.assert_close(found.values, expected.values, rtol=0, atol=0, equal_nan=True)


@pytest.mark.parametrize("prior", ["`ds`", "`gaussian`"])
def test_rml_gives_the_same_members_and_counts_the_workers_runs(
    cluster, batches_done, sharing, prior
):
    method = geoinv.RML(members=18, steps=1, stages=1, moves=1)
    here, before = geoinv.invert(problem(prior), method), batches_done()
    with sharing():
        there = geoinv.invert(problem(prior), method)
    assert batches_done() >= before + 4
    assert there.summary["forward_runs"] == here.summary["forward_runs"]
    xr.testing.assert_identical(there.dataset, here.dataset)


def test_a_run_resumes_on_a_cluster_that_it_did_not_begin_with(cluster, batches_done, tmp_path):
    method = ["method=esmda", "method.members=4", "method.assimilations=1", "max_forward_runs=1"]
    words = [*MODELS["flow"], *method, "experiment.capture_zone=null", f"output={tmp_path}"]
    assert main(["invert", *words]) == 0
    before, address = batches_done(), f"forward.executor.address={cluster.scheduler_address}"
    assert main(["resume", str(tmp_path), address, "max_forward_runs=null"]) == 0
    assert batches_done() > before
    assert json.loads((tmp_path / "summary.json").read_text())["finished"]


@pytest.mark.parametrize("name", ["`gaussian`", "`ds`"])
def test_the_workers_use_the_priors_that_a_run_began_with(batches_done, sharing, tmp_path, name):
    case = problem(name)
    if name == "`ds`":  # Of facies, as RML needs. The first release had no coherence.
        image = case.prior.reference().image
        prior = geoinv.DirectSampling(image, case.prior.grid, coherence=7, device="cpu")
    else:
        prior = PRIORS["modes"]()
    case = replace(case, prior=prior)
    method = geoinv.RML(members=4, steps=2, stages=1, moves=1)
    begin_in_first_release(case, method, tmp_path / "here")
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    here = geoinv.invert(case, method, output=tmp_path / "here", resume=True)
    new_here, before = geoinv.invert(case, method), batches_done()
    with sharing():
        there = geoinv.invert(case, method, output=tmp_path / "there", resume=True)
        assert batches_done() > before
        new_there = geoinv.invert(case, method)
    np.testing.assert_allclose(there.dataset["field"], here.dataset["field"], rtol=1e-9)
    np.testing.assert_allclose(new_there.dataset["field"], new_here.dataset["field"], rtol=1e-9)
    assert not np.allclose(new_here.dataset["field"], here.dataset["field"])


def test_what_goes_wrong_on_a_worker_is_named(sharing, monkeypatch):
    def doubtful(part):
        warnings.warn("Odd.", geoinv.GeoinvWarning, stacklevel=1)
        return part + 1

    case = problem("`gaussian`")
    with sharing():
        with pytest.warns(geoinv.GeoinvWarning, match="Odd"):
            assert current_cluster().map(doubtful, [1, 2, 3], keep=False) == [2, 3, 4]
        with pytest.raises(geoinv.InputError, match="the grid needs"):
            case.forward(torch.zeros(2, 1, 3, 3))
        unsent = replace(case, forecasts={"a": lambda f, own=(k for k in "a"): f})
        with pytest.raises(geoinv.InputError, match="cannot be sent to the cluster"):
            geoinv.invert(unsent, geoinv.RML(members=2))
        monkeypatch.setattr(
            "geoinv.simulators.running.dask_cluster.source_digest", lambda: b"other"
        )
        with pytest.raises(geoinv.RunError, match="another version of geoinv"):
            case.forward(torch.zeros(2, 1, 12, 16))


def test_a_parcel_keeps_views_strides_and_the_device(gpu):
    from geoinv.simulators.running.parcels import packed, unpacked

    whole = torch.arange(40_000.0, device=gpu).view(200, 200)
    given = [whole, whole.T, whole[7], whole[:1, :3].expand(5, 3), whole[0, 1] > 0, whole[:0]]
    parcel = packed(given)
    assert len(parcel.blocks) == 1 and len(packed(whole[7]).rest) < 2000
    for ours, theirs in zip(given, unpacked(parcel), strict=True):
        assert theirs.is_cuda and torch.equal(ours, theirs)
    assert unpacked(parcel)[1].stride() == (1, 200)


def test_the_batch_of_a_worker_that_dies_goes_to_another(sharing, tmp_path):
    weights = np.arange(20_000.0)

    def work(part):
        if part == 1 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return weights[part]

    with sharing():
        assert current_cluster().map(work, [0, 1], keep=True) == [0, 1]
    assert (tmp_path / "died").exists()
