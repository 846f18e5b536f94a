import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import COARSE

import geoinv
from geoinv.cli.main import main

CASE = """
experiment:
  grid: {nx: 1, ny: 1, dx: 1, dy: 1, dz: 1}
  parameters: {slope: [-3, 3], shift: {choices: [10, 20, 50]}}
method: smc
forward:
  name: external
  folder: model
  command: [sh, run.sh]
  predictions: out.txt
  templates: {run.tpl: run.sh}
observations: line.csv
"""


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


@pytest.mark.draws
@pytest.mark.slow
def test_calibrate_finds_the_properties_and_the_geology_among_several(channels):
    fields = np.stack([channels[:, k : k + 128 : 4, :128:4] for k in (0, 100, 200)])
    fields[..., 15, 22] = 1
    np.save("fields.npy", fields)
    np.save("truth.npy", fields[1])
    given = [*COARSE, "fields=fields.npy", "truth=truth.npy", "experiment.monitoring.count=6"]
    assert (
        main(
            [
                "calibrate",
                *given,
                "method=somi",
                "method.runs=120",
                "method.polish=40",
                "output=run",
            ]
        )
        == 0
    )
    result, runs = summary("run"), xr.load_dataset("run/evaluations.nc")
    assert result["best"]["geology"] == 1
    assert result["best"]["facies1_conductivity"] == pytest.approx(1e-2, rel=0.05)
    assert result["scores"]["cost"] < 1.5 * result["scores"]["truth_cost"]
    assert (runs.attrs["format_version"], runs["predicted"].dims) == (1, ("run", "observation"))


def test_a_program_is_calibrated_and_emulated_from_a_case(tmp_path, capsys):
    (tmp_path / "model").mkdir()
    program = (
        "awk 'BEGIN {for (x = 1; x < 4; x++) print (~slope       ~) * x + (~shift ~)}' > out.txt"
    )
    (tmp_path / "model" / "run.tpl").write_text(f"ptf ~\n{program}\n")
    (tmp_path / "line.csv").write_text("x,y,value,std\n0,0,19,0.1\n0,0.5,18,0.1\n0,1,17,0.1\n")
    (tmp_path / "case.yaml").write_text(CASE)
    assert main(["calibrate", "case=.", "method.runs=20", "max_forward_runs=8", "output=a"]) == 0
    assert main(["resume", "a", "max_forward_runs=null"]) == 0
    assert summary("a")["best"] == {"slope": pytest.approx(-1, abs=0.01), "shift": 20}
    assert (
        main(["emulate", "case=.", "emulation.runs=15", "emulation.target=predictions", "output=b"])
        == 0
    )
    variances = np.array([np.mean([1, 4, 9]) * 3, np.var([10, 20, 50])])
    assert summary("b")["scores"]["total_shift"] == pytest.approx(
        variances[1] / variances.sum(), abs=0.05
    )
    assert main(["calibrate", "case=.", "method=smc", "output=c"]) == 2
    assert "belongs to `geoinv invert`" in capsys.readouterr().err


@pytest.mark.slow
def test_the_tracer_test_gives_best_fitting_models():
    small = [
        "experiment.grid.nx=20",
        "experiment.grid.nz=16",
        "forward.steps=20",
        "proxy=advection",
    ]
    budget = ["method.candidates=40", "method.initial=6", "method.runs=6", "method.keep=3"]
    assert main(["invert", "experiment=tracer_test", *small, *budget, "output=run"]) == 0
    assert summary("run")["scores"]["misfit"] < summary("run")["scores"]["prior_misfit"]
    assert "Best-fitting models" in Path("run/report.html").read_text()


def test_a_reservoir_is_calibrated_on_a_users_well_logs(tmp_path, capsys):
    coarse = [
        "experiment=geothermal_layers_3",
        *(f"experiment.grid.{k}" for k in ("nx=5", "ny=4", "nz=8", "dx=2000", "dy=2000", "dz=500")),
    ]
    assert main(["calibrate", *coarse, "method=lm", "method.runs=1", "output=a"]) == 2
    assert main(["calibrate", *coarse, "method=lm", "method.runs=25", "output=a"]) == 0
    runs = xr.load_dataset("a/evaluations.nc")
    assert summary("a")["scores"]["cost"] < 1.5 * summary("a")["scores"]["truth_cost"]
    logs = (
        runs["observed"]
        .to_dataframe()
        .rename(columns=lambda name: name.removeprefix("observation_"))
    )
    for heading, status in (("Temp (K)", 2), ("Temp (°C)", 0)):
        table = logs[["name", "x", "y", "z", "observed"]].rename(columns={"observed": heading})
        table.to_csv("logs.csv", index=False)
        own = ["observations=logs.csv", "table.std=0.25", "method=lm", "method.runs=25"]
        assert main(["calibrate", *coarse, *own, "output=b"]) == status
    assert summary("b")["best"] == pytest.approx(summary("a")["best"], rel=1e-3)


def test_a_star_in_a_name_gives_every_match_the_range():
    coarse = [
        f"experiment.grid.{k}" for k in ("nx=5", "ny=4", "nz=8", "dx=2e3", "dy=2e3", "dz=500")
    ]
    ranges = {f"facies{code}_permeability": None for code in range(3)}
    overrides = dict(word.split("=") for word in coarse) | {"+experiment.parameters": ranges}
    overrides["+experiment.parameters"]["facies*_thermal_conductivity"] = [2, 3]
    names = geoinv.load_case("geothermal_layers_3", overrides).objective().space.names
    assert list(names) == [f"facies{code}_thermal_conductivity" for code in range(3)]


def test_geologies_are_simulated_in_the_wells_chosen_and_kept_for_resuming(monkeypatch):
    small = [f"experiment.grid.{k}" for k in ("nx=8", "ny=9", "nz=7", "dx=500", "dy=600", "dz=300")]
    few = ["experiment.geologies.members=6", "experiment.geologies.keep=3", "prior.classes=20"]
    given = ["experiment=geothermal_geology", *small, *few, "method.runs=6"]
    assert main(["calibrate", *given, "max_forward_runs=1", "output=a"]) == 0
    begun = xr.load_dataset("a/evaluations.nc")
    monkeypatch.delattr("geoinv.case.builders.objectives.choose_geologies")
    assert main(["resume", "a", "max_forward_runs=null"]) == 0
    runs = xr.load_dataset("a/evaluations.nc")
    assert runs["geologies"].equals(begun["geologies"]) and runs.sizes["run"] == 6
    assert (runs.sizes["realisation"], runs.sizes["geology"], runs.sizes["parameter"]) == (
        18,
        3,
        17,
    )
    logs = runs["geologies"].sel({a: runs[f"observation_{a}"] for a in "xyz"}, method="nearest")
    assert (logs.std("geology") == 0).all() and runs["geologies"].std("geology").max() > 0
