import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from support import COARSE

import geoinv
from geoinv.case.config import load_config
from geoinv.cli.main import main

QUICK = ["method=esmda", "method.members=16", "method.assimilations=2", "prior.proportions=free"]


@pytest.fixture(scope="session")
def sample(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sample")
    assert main(["init", str(folder)]) == 0
    return folder


@pytest.fixture
def case(sample, tmp_path):
    return Path(shutil.copytree(sample, tmp_path / "my site (${a})"), "case.yaml")


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


@pytest.mark.draws
def test_the_sample_checks_inverts_and_exports_from_another_directory(case, capsys):
    assert main(["init", str(case.parent)]) == 2
    edit(case.with_name("heads.csv"), "P3", "<i>$P3$</i>")
    assert main(["check", f"case={case.parent}", "prior.proportions=free", "output=check"]) == 0
    printed = capsys.readouterr().out
    assert "64, in 8 series" in printed and "RML makes about" in printed
    assert "Warning" not in printed and Path("check/layout.png").stat().st_size > 10_000

    assert main(["invert", f"case={case}", *QUICK, "output=run"]) == 0
    posterior = xr.load_dataset("run/posterior.nc")
    assert posterior["parameter"].values.tolist() == ["facies1_conductivity"]
    assert (posterior["field"].sel(x=355, y=245) == 1).all()
    assert "<i>" not in Path("run/report.html").read_text()
    assert main(["forward", f"case={case}", "fields=run/posterior.nc", "output=again"]) == 0
    np.testing.assert_allclose(
        xr.load_dataset("again/predictions.nc")["predicted"], posterior["predicted"]
    )

    assert main(["export", "run=run", "member=3", "format=gslib", "output=grids"]) == 0
    np.testing.assert_array_equal(
        geoinv.read_grid("grids/member_3.gslib")["field"], posterior["field"][3]
    )
    maps = geoinv.read_grid("grids/summary.gslib")
    np.testing.assert_allclose(
        maps["probability_of_facies_1"], posterior["field"].mean("member"), atol=1e-6
    )
    assert main(["export", "run=run", "member=3", "output=mf"]) == 2
    assert (
        main(["export", "run=run", "member=3", "time_steps={duration:7200,count:360}", "output=mf"])
        == 0
    )
    assert geoinv.Modflow6Simulation("mf/member_3").flow.npf.k.array.max() == pytest.approx(
        float(posterior["parameters"][3, 0])
    )
    imported = ["experiment.modflow6=mf/member_3", "fields=run/posterior.nc", "output=imported"]
    assert main(["forward", f"case={case}", *imported]) == 0
    # Backward Euler in steps of 20 s, against exact integration.
    difference = xr.load_dataset("imported/predictions.nc")["predicted"] - posterior["predicted"]
    assert 0 < abs(difference).max() < 0.02

    edit(case, "rate: -0.03", "rate: -0.04")
    assert main(["resume", "run"]) == 2
    assert "case.yaml has changed" in capsys.readouterr().err


def test_the_command_line_wins_over_the_case(case):
    edit(case, "prior:", "seed: 4\nmembers: 3\noutput: here\nprior:")
    edit(case, "method: rml", "method: {name: smc, runs: 6000}")
    case.write_text(case.read_text().replace("\n", "\r\n"), encoding="utf-16")
    config = load_config("invert", [f"case={case}", "method.moves=2", "experiment.grid.nx=70"])
    assert (config["method"]["runs"], config["method"]["moves"], config["seed"]) == (6000, 2, 4)
    assert (config["experiment"]["grid"]["nx"], config["output"]) == (70, str(case.parent / "here"))
    assert list(config["experiment"]["flow"]["wells"]) == ["PW"]
    config = load_config("invert", [f"case={case}", "method=esmda", "observations=heads.csv"])
    assert "runs" not in config["method"] and config["observations"] == str(
        Path("heads.csv").absolute()
    )
    assert load_config("simulate", [f"case={case}"])["members"] == 3


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("observations:", "observatons:", "Did you mean observations"),
        ("rate: -0.02}", "rate: -0.02", "is not valid YAML"),
        ("prior:", "prior: gan\nprior:", "duplicate key"),
        ("name: ds", "name: magic", "no prior 'magic'"),
        (
            "porosity: 0.25",
            "porosty: 0.25",
            "line 21: experiment.facies.gravel: there is no key porosty. Did you mean porosity?",
        ),
        ("{conductivity: 2}", "{conductivity: 0.5}", "at least 1"),
        ("dx: 10, ", "", "grid.dx must be"),
        ("gravel:", "sand:", "'gravel' is not one of the facies"),
        ("prior:", "forward: modflow6\nprior:", "experiment.modflow6=DIR"),
    ],
)
def test_mistakes_in_a_case_exit_2(case, capsys, old, new, cause):
    edit(case, old, new)
    assert main(["check", f"case={case}", "output=out"]) == 2
    assert cause in capsys.readouterr().err
    assert not Path("out").exists()


def test_an_external_program_in_a_case_resumes_from_anywhere(tmp_path, monkeypatch, capsys):
    Path("site/model").mkdir(parents=True)
    Path("site/model/share.py").write_text(
        "print(open('f.txt').read().count('1') / 256, file=open('o', 'w'))"
    )
    Path("site/data.csv").write_text("x,y,value,std\n1,1,0.5,0.05")
    Path("site/case.yaml").write_text(
        "observations: data.csv\nprior: gan\nmethod: {name: esmda, members: 8, assimilations: 1}\n"
        "experiment: {grid: {nx: 16, ny: 16, dx: 1, dy: 1, dz: 1}}\n"
        "forward:\n  name: external\n  folder: model\n  command: [python, -S, share.py]\n"
        "  arrays: {f.txt: field}\n  predictions: o\n"
    )
    assert main(["invert", "case=site", "max_forward_runs=8", "output=site/model/run"]) == 0
    monkeypatch.chdir("site/model")
    assert main(["resume", "run"]) == 0
    posterior = geoinv.read_posterior("run")
    assert posterior.summary["finished"] and "capture_zone" not in posterior.dataset
    np.testing.assert_allclose(
        posterior.dataset["predicted"][:, 0], posterior.dataset["field"].mean(("x", "y", "z"))
    )
    Path("share.py").write_text("raise SystemExit('no licence')")
    assert main(["resume", "run"]) == 2
    assert main(["check", "case=..", f"output={tmp_path}/check"]) == 1
    assert "its log ends: no licence" in capsys.readouterr().err


@pytest.mark.slow
def test_a_sweep_runs_through_submitit():
    pytest.importorskip("submitit")
    launcher = ["hydra/launcher=submitit_local", "hydra.launcher.timeout_min=5"]
    assert (
        main(
            [
                "simulate",
                "-m",
                *COARSE,
                "prior=gan",
                "members=1",
                "seed=3,4",
                *launcher,
                "output=out",
            ]
        )
        == 0
    )
    assert [xr.load_dataset(f"out/runs/{k}/realizations.nc").seed for k in (1, 2)] == [3, 4]
    assert json.loads(Path("out/run.json").read_text())["config"]["launcher"] == launcher
    assert list(Path("out/.hydra").glob(".submitit/*/*result.pkl"))


def test_a_sweep_for_a_clusters_gpus_is_recorded_on_a_machine_without_one(monkeypatch, capsys):
    pytest.importorskip("submitit")
    monkeypatch.setattr("torch.cuda.device_count", lambda: 0)
    monkeypatch.setattr("geoinv.cli.sweep.continue_sweep", lambda *_: None)
    words = ["simulate", "-m", *COARSE, "prior=gan", "seed=3,4", "output=out"]
    assert main([*words, "device=cuda"]) == 2 and "no such GPU" in capsys.readouterr().err
    words.append("hydra/launcher=submitit_slurm")
    assert main([*words, "device=gpu"]) == 2 and "must be auto" in capsys.readouterr().err
    assert main([*words, "device=cuda"]) == 0
    assert json.loads(Path("out/runs/2/run.json").read_text())["config"]["device"] == "cuda"


def test_python_solves_the_same_case_as_the_command(case):
    assert main(["invert", f"case={case}", *QUICK, "seed=3", "output=run"]) == 0
    loaded = geoinv.load_case(case.parent, [*QUICK, "seed=3"])
    case.unlink()  # Its settings have been read.
    posterior = geoinv.invert(loaded.problem(), loaded.method(), seed=loaded.seed)
    stored = xr.load_dataset("run/posterior.nc")
    for name in ("field", "predicted", "parameters", "capture_zone"):
        np.testing.assert_array_equal(posterior.dataset[name], stored[name])


def test_python_loads_a_shipped_experiment_with_overrides_of_either_form():
    grid = {"nx": 32, "ny": np.int64(32), "dx": 20.0, "dy": 20}
    rates = [[0, -8e-2], (3600, 0)]
    overrides = {"method": "lm", "experiment.grid": grid, "experiment.flow.wells.W.rate": rates}
    words = ["method=lm", *COARSE, "experiment.flow.wells.W.rate=[[0,-0.08],[3600,0]]"]
    first, second = (geoinv.load_case("pumping_test", each) for each in (overrides, words))
    assert first.method() == second.method() == geoinv.LevenbergMarquardt()
    assert first._settings_for("calibrate") == second._settings_for("calibrate")
    assert "facies1_conductivity" in first.objective().space.names
    with pytest.raises(geoinv.InputError, match="belongs to `geoinv calibrate`"):
        first.method("invert")
    with pytest.raises(geoinv.InputError, match="Did you mean experiment.grid.nx"):
        geoinv.load_case("pumping_test", {"nx": 3})
    with pytest.raises(geoinv.InputError, match="one of the experiments .*pumping_test"):
        geoinv.load_case("pumping")


def test_ranking_a_case_sets_its_own_method_aside(case):
    assert load_config("rank", [f"case={case}"])["method"]["name"] == "smc"


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (
            "a0: &a0 [1, 1]\n"
            + "".join(f"a{k}: &a{k} [{f'*a{k - 1}, ' * 9}]\n" for k in range(1, 9)),
            "passes 50,000 values",
        ),
        ("a: &a [*a]", "passes 50,000 values"),
        (f"a: &a {'x' * 10**5}\nb: [{'*a, ' * 30}]", "2,000,000 characters"),
        (f"a: {'[' * 50}{']' * 50}", "nested more than 20"),
        ("a0: &a0 [1]\n" + "".join(f"a{k}: &a{k} [*a{k - 1}]\n" for k in range(1, 30)), "nested"),
    ],
    ids=["aliases", "itself", "long text", "brackets", "nested aliases"],
)
def test_a_case_file_beyond_the_limits_is_refused(text, cause, capsys):
    Path("case.yaml").write_text(text)
    assert main(["invert", "case=."]) == 2
    assert cause in capsys.readouterr().err


def test_ordinary_aliases_are_read(case):
    edit(case, "  flow:\n    fixed_head: {", "  flow:\n    fixed_head: &sides {")
    edit(case, "864000\n    fixed_head: {west: 101, east: 100}", "864000\n    fixed_head: *sides")
    zone = load_config("invert", [f"case={case}"])["experiment"]["capture_zone"]
    assert zone["fixed_head"] == {"west": 101, "east": 100}


@pytest.mark.parametrize("method", ["esmda", "rml"])
def test_an_ensemble_beyond_the_memory_is_refused_before_any_work(case, method, capsys):
    arguments = [f"method={method}", "method.members=100000000", "prior.proportions=free"]
    assert main(["invert", f"case={case}", *arguments, "output=run"]) == 2
    assert "GB" in capsys.readouterr().err and not Path("run").exists()
