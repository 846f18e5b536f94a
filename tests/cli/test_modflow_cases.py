"""Cases on a user's MODFLOW model. The built-in solver stands in where MODFLOW is not needed."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from modflow_models import dis, listing, npf, sto, write
from pytest import approx

import geoinv
from geoinv.case.config import load_config
from geoinv.cli.main import main
from geoinv.simulators.modflow import stresses

GAUSSIAN = "prior: {name: gaussian, mean: -4, covariance: {sill: 0.1, length: 30}}\n"
LINE = {"geoinv_1.head": [[1, [20, 19, 18, 17, 16]]]}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("heads.csv").write_text("name,x,y,time (s),head,std\nP,15,5,1000,19,0.05\n")


def case(experiment="", more="forward: flow\n"):
    Path("case.yaml").write_text(
        f"observations: heads.csv\n{more}experiment: {{modflow6: model, {experiment}}}\n"
    )


def pumped(**more):
    """Backward Euler gives 19 m in the second cell."""
    packages = {"dis": dis(1, 1, 2, [0]), "sto": sto(), "wel": listing("1 1 2 -0.006")}
    return write(Path("model"), periods="1000 1 1", **(packages | more))


def predicted(*settings):
    assert main(["forward", *settings, "output=out", "overwrite=true"]) == 0
    return xr.load_dataset("out/predictions.nc")["predicted"].values


def test_a_model_alone_runs_untouched(program):
    pumped()
    case(more="forward: modflow6\n")
    own = program({"geoinv_1.head": [[1000, [20, 19]]]})
    assert predicted("case=.", "members=1", f"forward.program={own}") == approx(19)
    assert predicted("experiment.modflow6=model", "observations=heads.csv", "members=1") == approx(
        19, abs=1e-4
    )


def test_the_built_in_solver_keeps_the_models_storage_too():
    pumped()
    case("continuous: {scale: log10}", GAUSSIAN.replace("0.1", "1.0e-12"))
    assert predicted("case=.", "members=1") == approx(19, abs=1e-4)


def test_the_demos_facies_come_only_with_a_setting_that_names_them():
    config = load_config("invert", ["experiment.modflow6=m", "+experiment.facies.sand={code:0}"])
    assert list(config["experiment"]["facies"]) == ["sand"] and config["prior"]["name"] == "ds"
    assert config["experiment"]["parameters"] is None
    with pytest.warns(geoinv.GeoinvWarning, match="demo's facies"):
        config = load_config("invert", ["experiment.modflow6=m", "experiment.facies.matrix.code=0"])
    assert list(config["experiment"]["facies"]) == ["matrix", "channel"]


@pytest.mark.parametrize(
    ("experiment", "more", "cause"),
    [
        ("", GAUSSIAN, "would change nothing"),
        ("time_unit: days", "", "declares seconds"),
        ("unknowns: {k: {input: conductivity}}", "", "experiment.unknowns.k: Say how uncertain"),
        ("unknowns: {q: {input: pumping, factor: 2}}, breakthrough: {}", "", "the unknown q in"),
        ("modflow6: null, unknowns: {k: {factor: 2}}", "", "needs experiment.modflow6"),
    ],
)
def test_a_case_that_would_mislead_is_refused(experiment, more, cause):
    pumped()
    case(experiment, more)
    Path("case.yaml").write_text(
        Path("case.yaml").read_text().replace("modflow6: model, modflow6", "modflow6")
    )
    with pytest.raises(geoinv.InputError, match=cause):
        geoinv.load_case(".").problem()


@pytest.mark.draws
def test_check_names_the_units_the_changes_and_the_untouched_fit(program, capsys):
    write(Path("model"), unit=None, npf=npf("constant 8.64"), chd=listing("1 1 1 20; 1 1 5 16"))
    Path("heads.csv").write_text("name,x,y,head,std\nP,25,5,4,0.1\n")
    case("continuous: {}", f"{GAUSSIAN}forward: {{name: modflow6, program: {program(LINE)}}}\n")
    with pytest.warns(geoinv.GeoinvWarning, match="set experiment.time_unit"):
        problem = geoinv.load_case(".").problem()
        problem.forward(problem.prior.sample(geoinv.member_keys(0, 1)))
    assert main(["check", "case=.", "output=out"]) == 0
    printed = " ".join(capsys.readouterr().out.split())
    assert "seconds (assumed" in printed and "P head 1 4 18 140" in printed
    assert "misses P by 140 times" in printed and "5 cells: 8.64 becomes" in printed
    assert main(["check", "case=.", "+experiment.time_unit=days", "output=days"]) == 0
    assert "5 cells: 0.0001 becomes" in capsys.readouterr().out


@pytest.mark.modflow
@pytest.mark.draws
@pytest.mark.parametrize("forward", ["modflow6", "flow"])
def test_check_shows_a_misreading_by_running_modflow_on_the_original(forward, monkeypatch, capsys):
    pumped(wel=listing("1 1 2 -0.002; 1 1 2 -0.004"))
    case("unknowns: {q: {input: pumping, factor: 2}}", f"forward: {forward}\n")
    if forward == "modflow6":
        assert main(["check", "case=.", "output=sound"]) == 0
        assert "m.wel rewritten at a factor of one, MODFLOW agrees" in capsys.readouterr().out
    read_rows = stresses._list_words
    monkeypatch.setattr(stresses, "_list_words", lambda *arguments: read_rows(*arguments)[:1])
    assert main(["check", "case=.", "output=misread"]) != 0
    message = " ".join(capsys.readouterr().err.split())
    assert "MODFLOW gives 19 for" in message and "but 19.6667 from geoinv's copy" in message


def test_dates_count_from_the_models_start_unless_the_case_has_another():
    pumped()
    tdis = Path("model/m.tdis")
    tdis.write_text(tdis.read_text().replace("time_u", "start_date_time 2020-01-01T06:00\ntime_u"))
    Path("heads.csv").write_text("name,x,y,date,head,std\nP,15,5,2020-01-01 06:10,19,0.05\n")
    for start in ("", "table: {start: '2020-01-01 06:00'}\n"):
        case(more=f"forward: flow\n{start}")
        assert geoinv.load_case(".").problem().observations.time.tolist() == [600]
    case(more="forward: flow\ntable: {start: '2020-01-01 06:05'}\n")
    with pytest.warns(geoinv.GeoinvWarning, match="START_DATE_TIME is 2020-01-01T06:00"):
        assert geoinv.load_case(".").problem().observations.time.tolist() == [300]


@pytest.mark.draws
def test_an_exported_member_gives_its_predictions(capsys):
    pumped(dis=dis(1, 1, 4, [0], delr="internal; 10 10 20 40"))
    field = "{input: conductivity, factor: 3, length: 20}"
    unknowns = f"{{ss: {{input: specific_storage, factor: 5}}, k: {field}}}"
    case(
        f"continuous: {{}}, unknowns: {unknowns}", GAUSSIAN + "method: {name: esmda, members: 12}\n"
    )
    assert main(["invert", "case=.", "output=run"]) == 0
    posterior = xr.load_dataset("run/posterior.nc")
    assert posterior.sizes["x"] == 8 and posterior["outline_x"].max() == 80
    storage = np.log10(1e-3 * posterior["parameters"].sel(parameter="ss_factor"))
    assert posterior["cell_mean"].sel(property="specific_storage").values == approx(
        float(storage.mean())
    )
    assert "on MODFLOW" in Path("run/report.html").read_text()
    assert main(["export", "run=run", "member=3", "output=exported"]) == 0
    for forward in ["flow", "modflow6"] if shutil.which("mf6") else ["flow"]:
        again = predicted(
            "experiment.modflow6=exported/member_3",
            "observations=heads.csv",
            f"forward={forward}",
            "members=1",
        )
        assert again[0] == approx(posterior["predicted"].values[3], abs=2e-4)
    wells = next(Path().glob("*/m.wel"))
    wells.write_text(wells.read_text() + "# edited\n")
    assert main(["export", "run=run", "member=3", "output=later"]) == 0
    assert "m.wel has changed since the run" in capsys.readouterr().err


def test_a_run_from_the_first_release_keeps_the_models_cells_and_that_releases_storage():
    pumped(dis=dis(1, 1, 4, [0], delr="internal; 10 10 20 40"))
    defaults_then = "continuous: {specific_storage: 1.0e-5}, geology: {cell: model}"
    case(defaults_then, GAUSSIAN + "method: {name: esmda, members: 8}\n")
    assert main(["invert", "case=.", "output=whole"]) == 0
    assert main(["invert", "case=.", "max_forward_runs=20", "output=run"]) == 0
    record = json.loads(Path("run/run.json").read_text())
    del record["config"]["experiment"]["geology"]
    del record["config"]["experiment"]["continuous"]["specific_storage"]
    Path("run/run.json").write_text(json.dumps(record))
    assert main(["resume", "run", "max_forward_runs=null"]) == 0
    xr.testing.assert_equal(
        *(xr.load_dataset(f"{run}/posterior.nc")["field"] for run in ("run", "whole"))
    )
    assert main(["export", "run=run", "output=out"]) == 0
    assert geoinv.Modflow6Simulation("out/member_0").flow.sto.ss.array == approx(1e-5)


def test_a_facies_has_a_specific_yield_of_its_own():
    pumped(sto=sto(convertible=1))
    facies = "{a: {code: 0, conductivity: 1}, b: {code: 1, conductivity: 1, specific_yield: 0.25}}"
    case(f"facies: {facies}", "")
    np.save("field.npy", [[[[0, 1]]]])
    assert main(["export", "case=.", "fields=field.npy", "output=out"]) == 0
    assert geoinv.Modflow6Simulation("out/member_0").flow.sto.sy.array.ravel() == approx(
        [0.1, 0.25]
    )
