import os
from pathlib import Path

import numpy as np
import pytest
import torch
from modflow_models import stand_in
from scipy.stats import norm
from strict_device import strict_cuda
from support import ROCKS, ring

import geoinv
from geoinv.simulators.external.model import find_program


@pytest.fixture(params=["cpu", "cuda"] if torch.cuda.is_available() else ["cpu"])
def device(request):
    return torch.device(request.param)


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GEOINV_CACHE_DIR", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def gpu():
    """A real one if there is any, or else a stand-in that keeps its rules."""
    with strict_cuda() as device:
        yield device


@pytest.fixture(params=["auto", "torch"])
def backend(request):
    return request.param


def pytest_runtest_setup(item):
    """A test that is marked `modflow` needs the program, which CI must not go without."""
    if item.get_closest_marker("modflow") and not find_program("mf6", Path.cwd()):
        missing = "MODFLOW 6 (mf6) is not on the PATH"
        if os.environ.get("GEOINV_REQUIRE_MODFLOW"):
            pytest.fail(missing, pytrace=False)
        pytest.skip(missing)


@pytest.fixture(scope="module")
def cluster():
    """Two Dask workers on loopback."""
    with pytest.importorskip("distributed").LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        silence_logs=50,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        worker_dashboard_address="127.0.0.1:0",
    ) as started:
        yield started


@pytest.fixture
def batches_done(cluster):
    """Counts the batches of members that the cluster has finished so far."""

    def count():
        log = list(cluster.scheduler.transition_log)
        return sum("work_on" in key and end == "memory" for key, _, end, *_ in log)

    return count


@pytest.fixture(params=["stored", pytest.param("modflow", marks=pytest.mark.modflow)])
def program(request, tmp_path):
    """Given what MODFLOW computed: the stand-in that repeats it, or MODFLOW itself."""
    return lambda outputs: "mf6" if request.param == "modflow" else stand_in(tmp_path, outputs)


@pytest.fixture(scope="session")
def reference():
    default = Path(__file__).parents[2] / "shared" / "data"
    folder = Path(os.environ.get("GEOINV_REFERENCE_DATA", default))
    if not folder.is_dir():
        pytest.skip("no reference data; set GEOINV_REFERENCE_DATA to its folder")
    return folder


@pytest.fixture(scope="session")
def channels():
    return geoinv.training_image(shape=(1, 400, 400))


@pytest.fixture
def other_thread_count():
    threads = torch.get_num_threads()
    torch.set_num_threads(2 if threads == 1 else 1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="session")
def rejection():
    """Steady heads in a small Direct Sampling field, and the posterior by rejection sampling."""
    image = geoinv.training_image(shape=(1, 240, 240), width=4)
    grid = geoinv.Grid(16, 12, dx=10, dy=10, dz=10)
    prior = geoinv.DirectSampling(image, grid, pyramid_levels=1, proportions="free", device="cpu")
    aquifer = geoinv.Aquifer(grid, fixed_head=ring((12, 16)), wells=[geoinv.Well(85, 65, -1e-3)])
    data = geoinv.Observations([-0.03, -0.01], [0.03, 0.01], x=[85, 45], y=[65, 45])
    problem = geoinv.Problem(prior, geoinv.Heads(aquifer, ROCKS, data, device="cpu"), data)
    fields = prior.sample(geoinv.member_keys(99, 6000))
    residuals = (problem.forward(fields).values.numpy() - data.value) / data.std
    accepted = np.random.default_rng(0).random(len(fields)) < np.exp(-(residuals**2).sum(1) / 2)
    evidence = np.log(accepted.mean()) + norm.logpdf(0, 0, data.std).sum()
    return problem, fields.flatten(1).numpy()[accepted], evidence


@pytest.fixture(autouse=True)
def undrawn_figures(request, monkeypatch):
    """Drawing takes seconds a report, so only the tests marked `draws` do it."""
    if not request.node.get_closest_marker("draws"):
        monkeypatch.setattr("geoinv.report.html._embedded", lambda figure: "")
