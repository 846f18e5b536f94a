import os
import re
import signal
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import psutil
import pytest
import xarray as xr
from support import ROCKS, WhiteNoise

import geoinv
from geoinv import ESMDA, Executor, External, Grid, InputError, Observations, Problem, invert

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
GRID, DATA = Grid(3, 1), Observations([1.0, -0.5], 0.3, name=["A", "B b"], time=[np.nan, 60])

# It counts its runs beside the model's folder. What goes wrong depends on the member alone.
MODEL = """
import os, subprocess, sys, time, zlib
home, mode = sys.argv[1:]
text = open("in.txt").read()
a, b, c = map(float, text.split())
with open(home + "/runs", "a") as log:
    log.write(text.strip() + "\\n")
fate = zlib.crc32(text.encode()) % 15 if mode == "faulty" else None
if mode == "kill" and len(open(home + "/runs").readlines()) >= 12:
    try:
        os.rename(home + "/armed", home + "/fired")
        os.kill(os.getppid(), 9)
        mode = "hang"
    except FileNotFoundError:
        pass
if fate == 0:
    sys.exit("matrix <b>is</b> singular")
if fate == 1 or mode == "hang":
    child = subprocess.Popen(["sleep", "600"], start_new_session=mode != "hang")
    with open(home + "/pids", "a") as pids:
        pids.write(f"{os.getpid()} {child.pid} ")
    time.sleep(600)
if mode != "silent":
    open("out.txt", "w").write("heads: ***** NaN" if fate == 2 else f"heads: {a + b!r} {b - c!r}")
"""


def model(home, mode="sound", **executor):
    folder = Path(home, "model")
    folder.mkdir(exist_ok=True)
    (folder / "model.py").write_text(MODEL)
    (folder / "in.tpl").write_text("ptf ~\n" + "".join(f"~field{k:<20}~ " for k in (1, 2, 3)))
    (folder / "out.ins").write_text("pif ~\n~heads:~ !a! !b_b_60!")
    (folder / "out.txt").write_text("heads: 1 2")
    return External(
        GRID, None, DATA, folder=folder, command=["python", "-S", "model.py", str(home), mode],
        templates={"in.tpl": "in.txt"}, instructions={"out.ins": "out.txt"},
        executor=Executor(**executor),
    )  # fmt: skip


def run(forward, method=ESMDA(8, 2), **options):  # noqa: B008
    return invert(Problem(WhiteNoise(3), forward, DATA), method, **options)


def in_process(fields):
    return fields.flatten(1) @ fields.new_tensor([[1, 0], [1, 1], [0, -1]])


def assert_all_ended(home):
    def alive(pid):
        try:
            return psutil.Process(int(pid)).status() != psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return False

    pids, deadline = (home / "pids").read_text().split(), time.monotonic() + 30
    while any(map(alive, pids)):
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.slow
def test_a_fifth_of_runs_crash_hang_or_write_rubbish(tmp_path):
    forward = model(tmp_path, "faulty", workers=8, timeout=4, retries=0)
    posterior = run(forward, ESMDA(24, 3), output=tmp_path / "out")
    failures = [failure["reason"] for failure in posterior.summary["failures"]]
    assert posterior.summary["finished"] and len(failures) == posterior.summary["failed_runs"]
    for cause in ("status 1 .*its log ends: matrix", "past the time-out", r"a in out.txt is '\*"):
        assert any(re.search(cause, reason) for reason in failures)
    kept = list((tmp_path / "out").glob("simulations/1/failed/*/in.txt"))
    assert {path.parent.name for path in kept} == {
        re.search(r"failed/(\S+?)[;)]", r)[1] for r in failures
    }
    assert posterior.dataset.sizes["member"] >= min(posterior.dataset.sizes["prior_member"], 18)
    assert posterior.scores["crps"] < posterior.scores["prior_crps"]
    assert "&lt;b&gt;is" in (tmp_path / "out" / "report.html").read_text()
    assert_all_ended(tmp_path)


def test_stale_output_is_not_read_and_retries_are_bounded(tmp_path):
    with pytest.raises(geoinv.RunError, match="8 of 8 .* did not write out.txt"):
        run(model(tmp_path, "silent", retries=2), output=tmp_path / "out")
    assert len((tmp_path / "runs").read_text().splitlines()) == 8 * 3
    assert run(model(tmp_path), output=tmp_path / "out", resume=True).summary["failed_runs"] == 0


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_posterior_when_a_worker_is_killed(tmp_path):
    distributed = pytest.importorskip("distributed")
    local = run(model(tmp_path)).dataset
    xr.testing.assert_allclose(local, run(in_process).dataset, rtol=1e-12)
    (tmp_path / "runs").unlink()
    (tmp_path / "armed").touch()
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "worker_dashboard_address": "127.0.0.1:0",
    }
    with distributed.LocalCluster(
        n_workers=2, threads_per_worker=1, silence_logs=50, **loopback
    ) as cluster:
        remote = run(model(tmp_path, "kill", address=cluster.scheduler_address))
    assert (tmp_path / "fired").exists() and not remote.summary["failed_runs"]
    xr.testing.assert_identical(remote.dataset, local)


def test_after_sigkill_no_finished_run_is_repeated_and_none_is_left_running(tmp_path):
    (tmp_path / "armed").touch()
    code = f"from test_external import *; run(model('{tmp_path}', 'kill', workers=1), output='out')"
    paths = os.pathsep.join(map(str, Path(__file__).parents[:2]))
    killed = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | {"PYTHONPATH": paths}
    )
    assert killed.returncode == -signal.SIGKILL
    resumed = run(model(tmp_path, "kill"), output=tmp_path / "out", resume=True)
    xr.testing.assert_allclose(resumed.dataset, run(in_process).dataset, rtol=1e-12)
    runs = (tmp_path / "runs").read_text().splitlines()
    # The run that did the killing is made again, and so may be one that had only just ended.
    assert len(set(runs)) == 24 and len(runs) in (25, 26)
    if (tmp_path / "pids").exists():
        assert_all_ended(tmp_path)
    (tmp_path / "model" / "new.dat").write_text("1")
    with pytest.raises(InputError, match="different forward model"):
        run(model(tmp_path), output=tmp_path / "out", resume=True)


def test_ctrl_c_ends_every_process(tmp_path):
    def interrupt_once_running(*_):
        if (tmp_path / "pids").exists() and (tmp_path / "pids").read_text():
            signal.setitimer(signal.ITIMER_REAL, 0)
            raise KeyboardInterrupt

    with ExitStack() as stack, pytest.raises(KeyboardInterrupt):
        stack.callback(
            signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, interrupt_once_running)
        )
        signal.setitimer(signal.ITIMER_REAL, 0.1, 0.1)
        run(model(tmp_path, "hang", workers=2), output=tmp_path / "out")
    assert_all_ended(tmp_path)


def test_arrays_functions_and_parameters(tmp_path):
    grid, field = Grid(2, 2, 2), np.array([[[0, 1], [0, 0]], [[0, 0], [1, 1]]])
    data = Observations(np.zeros(8), 1)
    for order, expected in (("ascending", field), ("top_down", field[::-1, ::-1])):
        forward = External(
            grid, ROCKS, data, command=["cp", "sub/k.txt", "out"], arrays={"sub/k.txt": "k"},
            predictions="out", order=order,
        )  # fmt: skip
        np.testing.assert_allclose(
            forward(field[None]).values[0], np.where(expected, 1e-2, 1e-4).ravel()
        )
    (tmp_path / "mine.py").write_text("def f(m):\n    return (m['porosity'] * m['gain']).ravel()")
    forward = External(
        grid, ROCKS, data, function=f"{tmp_path}/mine.py:f", parameters={"gain": (2, 3)}
    )
    predicted = geoinv.predict(forward, field[None], parameters={"gain": [5.0]})["predicted"]
    np.testing.assert_allclose(predicted[0], np.where(field, 1.5, 2.0).ravel())


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"command": "cat in.txt"}, "list of arguments"),
        ({"command": ["cat", "in.txt", ">", "out.txt"]}, "No shell"),
        ({"command": ["no-such-simulator"]}, "not on the PATH"),
        ({"templates": {"in.tpl": "../in.txt"}}, "inside the model's folder"),
        ({"templates": {"bad.tpl": "in.txt"}}, "'field4' is unknown"),
        ({"templates": {"out.ins": "in.txt"}}, "line 1 must be 'ptf'"),
        ({"instructions": {"bad.ins": "out.txt"}}, r"Observation 2 \(B b\). Name it b_b_60"),
        ({"templates": None}, "the same model"),
        ({"predictions": "out.txt"}, "either instructions or predictions"),
    ],
)
def test_mistakes_are_refused_before_any_run(tmp_path, options, cause):
    model(tmp_path)
    (tmp_path / "model" / "bad.tpl").write_text("ptf ~\n~field4~")
    (tmp_path / "model" / "bad.ins").write_text("pif ~\nl1 !a!")
    sound = {
        "command": ["cat"],
        "templates": {"in.tpl": "in.txt"},
        "instructions": {"out.ins": "out.txt"},
    }
    with pytest.raises(InputError, match=cause):
        External(GRID, None, DATA, folder=tmp_path / "model", **sound | options)
