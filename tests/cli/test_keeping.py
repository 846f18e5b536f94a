"""Commands keep a user's files, and find a run's inputs and settings again."""

import json
import shutil
from contextlib import nullcontext
from pathlib import Path, PureWindowsPath

import pytest
import xarray as xr
from modflow_models import dis, listing, sto, write

import geoinv
from geoinv.case.config import load_config
from geoinv.cli.main import main
from geoinv.cli.records import read_record
from geoinv.run.manifest import MANIFEST_FILE

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
CASE = """\
observations: heads.csv
forward: flow
prior: {name: gaussian, mean: -4, covariance: {sill: 0.1, length: 30}}
method: {name: esmda, members: 6, assimilations: 2}
experiment: {modflow6: model, continuous: {scale: log10}}
"""


@pytest.fixture(autouse=True)
def project(workspace, monkeypatch):
    """A pumped cell beside a fixed head, whose storage is 1e-3. Reports take long to draw."""
    monkeypatch.setattr("geoinv.report.page.render_report", lambda *_: "<title>geoinv: </title>")
    Path("site").mkdir()
    packages = {"dis": dis(1, 1, 2, [0]), "sto": sto(), "wel": listing("1 1 2 -0.006")}
    write(Path("site/model"), periods="1000 1 1", **packages)
    Path("site/heads.csv").write_text("name,x,y,time (s),head,std\nP,15,5,1000,19,0.05\n")
    Path("site/case.yaml").write_text(CASE)


def run_line(line):
    return main(line.split())


def names_in(folder):
    return {path.name for path in Path(folder).iterdir() if not path.name.startswith(".")}


def export(arguments, after_a_release):
    if after_a_release:
        Path("out", MANIFEST_FILE).unlink(missing_ok=True)
    return run_line(f"export run=run output=out {arguments}")


def test_an_export_replaces_its_own_files_and_no_others(capsys):
    assert run_line("invert case=site output=run") == 0
    Path("site/predictions.csv").write_text("mine")
    assert run_line("export run=run format=csv output=site overwrite=true") == 2
    assert "holds predictions.csv, which" in capsys.readouterr().err
    assert names_in("site") == {"case.yaml", "heads.csv", "model", "predictions.csv"}
    assert Path("site/predictions.csv").read_text() == "mine"

    for by_a_release in (False, True):
        assert export("format=csv", by_a_release) == 0
        assert f"Table: {Path('out/weights.csv').absolute()}" in capsys.readouterr().out
        assert export("format=csv", by_a_release) == 2
        assert "already holds a result" in capsys.readouterr().err
        Path("out", "forecasts.csv").write_text("mine")
        assert export("overwrite=true", by_a_release) == 0
        assert names_in("out") == {"forecasts.csv", "member_0", "run.json"}
        Path("out", "member_0/mfsim.lst").write_text("mine")
        assert export("overwrite=true", by_a_release) == 0
        assert Path("out", "member_0/mfsim.lst").read_text() == "mine"
        shutil.rmtree("out")


def test_overwriting_a_multirun_leaves_only_a_users_files():
    assert run_line("forward -m case=site members=1 seed=1,2 output=out") == 0
    Path("out/runs/2/summary.json").write_text("mine")
    assert run_line("forward case=site members=1 output=out overwrite=true") == 0
    assert (names_in("out/runs/1"), names_in("out/runs/2")) == (set(), {"summary.json"})


def test_a_renamed_project_resumes_to_the_same_result(capsys):
    assert run_line("invert case=site output=whole") == 0
    assert run_line("invert case=site max_forward_runs=1 output=site/runs/a") == 0
    Path("site").rename("new")
    assert run_line("resume new/runs/a max_forward_runs=null") == 0
    resumed, whole = (xr.load_dataset(f"{name}/posterior.nc") for name in ("new/runs/a", "whole"))
    xr.testing.assert_identical(resumed, whole)
    assert run_line("export run=whole output=exported") == 0

    Path("new/heads.csv").write_text("name,x,y,time (s),head,std\nP,15,5,1000,18,0.05\n")
    assert run_line("resume new/runs/a") == 2
    assert f"{Path('new/heads.csv')} has changed" in capsys.readouterr().err


def test_a_project_from_windows_is_found_and_a_backup_hides_no_change():
    assert run_line("forward case=site observations=site/heads.csv members=1 output=run") == 0
    shutil.copytree("site", "backup")
    Path("site/case.yaml").write_text(CASE + "seed: 1\n")
    assert run_line("resume run") == 2
    Path("site").rename("edited")
    observations = read_record(Path("run"))["config"]["observations"]
    assert observations == str(Path("backup/heads.csv").absolute())

    record = json.loads(Path("run/run.json").read_text())
    inputs = record["inputs"]
    on_windows = {
        name: PureWindowsPath("D:/", Path(name).relative_to(Path.cwd())) for name in inputs
    }
    record["inputs"] = {str(on_windows[name]): digest for name, digest in inputs.items()}
    Path("run/run.json").write_text(json.dumps(record | {"directory": "D:\\site"}))
    assert read_record(Path("run"))["directory"] == str(Path("backup").absolute())


def test_a_program_that_resumes_the_first_releases_modflow_run_is_warned(monkeypatch):
    case = geoinv.load_case("site")
    with monkeypatch.context() as patch:
        patch.setattr("geoinv.run.inversion.with_original_priors", nullcontext)
        geoinv.invert(case.problem(), case.method(), output="run")
    with pytest.warns(geoinv.GeoinvWarning, match="State specific_storage=1e-5"):
        geoinv.invert(case.problem(), case.method(), output="run", resume=True)


@pytest.mark.parametrize(
    ("line", "has_demo"),
    [
        ("invert forward=modflow6 method=esmda", True),
        ("forward prior=gan", True),
        ("forward", False),
        ("invert +experiment.unknowns.k={input:conductivity,factor:2}", False),
    ],
)
def test_a_command_with_nothing_else_to_find_gets_the_demos_facies(recwarn, line, has_demo):
    command, *arguments = line.split()
    config = load_config(command, ["experiment.modflow6=model", *arguments])
    assert list(config["experiment"]["facies"] or {}) == ["matrix", "channel"] * has_demo
    assert (config["prior"]["name"] != "none") == has_demo
    assert any("demo's facies" in str(warning.message) for warning in recwarn) == has_demo
