import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import COARSE

from geoinv.cli.main import main

FAST = [*COARSE, "prior.proportions=free", "experiment.capture_zone=null"]
TINY_SMC = ["method.particles=16", "method.repeats=2", "method.runs=200"]
IMAGES = "training_image=image.npy,across.npy"


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.slow
def test_a_multirun_stops_at_its_budget_resumes_and_compares(capsys):
    folder, arguments = (
        "a study (${x}, 1)",
        ["method=smc", *TINY_SMC, *FAST, "observations=heads.csv"],
    )
    assert (
        main(["invert", "-m", *arguments, IMAGES, "max_forward_runs=40", f"output={folder}"]) == 0
    )
    assert [run["finished"] for run in summary(folder)["runs"]] == [False, False]
    assert main(["resume", folder, "max_forward_runs=null"]) == 0
    study = summary(folder)
    assert [run["variant"] for run in study["runs"]] == ["image.npy", "across.npy"]
    assert all(run["finished"] and run["snapshots"] for run in study["runs"])
    assert len(study["ranking"]) == 2
    assert 'href="./runs/2/report.html"' in Path(folder, "report.html").read_text()

    assert main(["invert", *arguments, "training_image=across.npy", "output=alone"]) == 0
    xr.testing.assert_identical(
        *(xr.load_dataset(f"{name}/posterior.nc") for name in (f"{folder}/runs/2", "alone"))
    )
    assert main(["compare", f"{folder}/runs/1", "alone", "output=pair"]) == 0
    assert summary("pair")["ranking"] == study["ranking"]
    assert main(["compare", f"{folder}/runs/1", f"output={folder}", "overwrite=true"]) == 2
    assert "would replace" in capsys.readouterr().err


def test_any_command_sweeps_and_overwriting_clears_every_job():
    arguments = ["simulate", "--multirun", *COARSE, "prior=gan", "members=2", "output=out"]
    assert main([*arguments, "seed=range(3)"]) == 0
    assert [xr.load_dataset(f"out/runs/{k + 1}/realizations.nc").seed for k in range(3)] == [
        0,
        1,
        2,
    ]
    assert main([*arguments, "seed=7,8"]) == 2
    assert main([*arguments, "seed=7,8", "overwrite=true"]) == 0
    assert xr.load_dataset("out/runs/2/realizations.nc").seed == 8
    assert not Path("out/runs/3/realizations.nc").exists()


def test_a_pairing_that_cannot_work_is_skipped_with_its_reason():
    arguments = ["-m", *COARSE, "prior=gan", "method=popex,esmda", "method.members=8"]
    assert main(["invert", *arguments, "observations=heads.csv", "snapshots=0", "output=out"]) == 0
    assert [run["method"] for run in summary("out")["runs"]] == ["ESMDA"]
    assert "Skipped method=popex: PoPEx needs" in summary("out")["warnings"][0]


@pytest.mark.slow
def test_rank_finds_the_image_that_the_boreholes_came_from():
    window = np.load("image.npy")[0, 60:92, 60:92]
    rows = [f"{20 * x + 10},{20 * y + 10},{window[y, x]}" for y, x in np.ndindex(32, 32)]
    Path("logs.csv").write_text(
        "\n".join(["x,y,facies", *np.random.default_rng(0).permutation(rows)[:90]])
    )
    arguments = ["rank", *FAST, "training_image=across.npy,image.npy", "hard_data=logs.csv"]
    assert main([*arguments, "output=logs"]) == 0
    best, other = summary("logs")["ranking"]
    assert best["name"] == "image.npy" and "log_evidence" not in best
    assert best["borehole_score"] < min(other["borehole_score"], best["borehole_baseline"])

    assert main([*arguments, *TINY_SMC, "observations=heads.csv", "output=both"]) == 0
    assert all({"log_evidence", "borehole_score"} <= set(row) for row in summary("both")["ranking"])
    weighted = xr.load_dataset("both/posterior.nc")
    assert float(weighted["weight"].sum()) == pytest.approx(1)
    assert main(["resume", "both"]) == 0
    xr.testing.assert_identical(xr.load_dataset("both/posterior.nc"), weighted)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("invert method=esmda,smc", "add --multirun"),
        ("invert -m prior=gan method.members=8,2", "method.members=2: method.members must"),
        ("invert -m seed=range(5000)", "1000 jobs"),
        ("invert -m seed=interval(0,1)", "cannot be swept"),
        ("invert -m seed=1,2 hydra/launcher=none_such", "launcher's settings"),
        ("simulate -m prior.proportions=free training_image=image.npy,absent.npy", "absent.npy"),
        ("rank training_image=image.npy", "at least two"),
        (f"rank {IMAGES} prior.proportions=free method=popex", "Use SMC to rank"),
        ("compare", "Name the folders"),
        ("compare .", "summary.json does not exist"),
    ],
)
def test_mistakes_exit_2_before_any_output(capsys, arguments, cause):
    assert main([*arguments.split(), "output=out"]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()
