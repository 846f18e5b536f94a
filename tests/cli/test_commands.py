import json
import subprocess
import sys
import time

import numpy as np
import pytest
import xarray as xr
from support import COARSE, HEADS_TABLE

import geoinv
from geoinv.cli.main import main

SMALL = [*COARSE, "training_image=image.npy", "prior.proportions=free"]
QUICK = [*SMALL, "method.members=16", "method.assimilations=6"]


def test_simulate_then_forward_in_awkward_folders(tmp_path):
    (tmp_path / "logs.txt").write_text("X Y facies\n30 50 1\n")
    folder = "Brünn (a=1, ${b})"
    assert main(["simulate", *SMALL, "members=3", "hard_data=logs.txt", f"output={folder}"]) == 0
    fields = xr.load_dataset(f"{folder}/realizations.nc")["field"]
    assert (fields.dims, fields.shape) == (("member", "z", "y", "x"), (3, 1, 32, 32))
    assert (fields.sel(x=30, y=50) == 1).all()
    np.save("fields.npy", fields.to_numpy().astype(np.uint8))
    for name, source in (("a", f"{folder}/realizations.nc"), ("b", "fields.npy")):
        arguments = [f"fields={source}", "observations=heads.csv", f"output={name}"]
        assert main(["forward", *COARSE, *arguments]) == 0
    first, second = (xr.load_dataset(f"{name}/predictions.nc")["predicted"] for name in "ab")
    xr.testing.assert_identical(first, second)
    assert first["observation_name"].values.tolist() == ["W", "E"]
    assert (first[:, 0] < first[:, 1]).all()


def test_forward_reproduces_modflow(reference):
    case = np.load(reference / "modflow6" / "pumping_matrix.npz")
    np.save("fields.npy", case["facies"][None, None])
    assert main(["forward", "experiment=pumping_test", "fields=fields.npy", "output=out"]) == 0
    predicted = xr.load_dataset("out/predictions.nc")["predicted"]
    np.testing.assert_allclose(predicted[0], case["heads"].T.ravel(), atol=2e-4, rtol=0)


@pytest.mark.parametrize(
    "arguments",
    [
        QUICK,
        [*COARSE, "prior=gan", "method.members=16", "method.assimilations=3"],
        [*COARSE, "method=dream", "method.chains=4", "method.iterations=60"],
        [*SMALL, "method=popex", "method.runs=200", "method.prior_runs=64", "method.members=32"],
        [*SMALL, "method=smc", "method.particles=16", "method.repeats=2", "method.runs=400"],
    ],
)
def test_invert_writes_the_fixed_interface(tmp_path, capsys, arguments):
    assert main(["invert", *arguments, "observations=heads.csv", "output=run"]) == 0
    assert str(tmp_path / "run" / "report.html") in capsys.readouterr().out
    posterior = xr.load_dataset("run/posterior.nc")
    assert posterior.attrs["format_version"] == 1
    assert posterior["field"].dims == posterior["capture_zone"].dims == ("member", "z", "y", "x")
    assert np.isin(posterior["field"], [0, 1]).all()
    assert float(posterior["weight"].sum()) == pytest.approx(1)
    summary = json.loads((tmp_path / "run" / "summary.json").read_text())
    assert summary["forward_runs"] > 16
    assert summary["scores"]["misfit"] < summary["scores"]["prior_misfit"]
    main(["forward", *COARSE, "fields=run/posterior.nc", "observations=heads.csv", "output=again"])
    again = xr.load_dataset("again/predictions.nc")
    np.testing.assert_allclose(again["predicted"], posterior["predicted"], atol=1e-9)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("fly", "no command 'fly'"),
        ("invert methd.members=3", "Did you mean method.members"),
        ("invert members=3", "Did you mean method.members"),
        ("invert +colour=red", "no key colour"),
        ("invert +method.colour=red", "method: there is no key colour"),
        ("invert method=magic", "Choose from cmm, cmm_ds, dream"),
        ("simulate method=esmda", "no key method"),
        ("simulate prior.generator=x", "no key prior.generator"),
        ("invert method.members=many", "members must be a whole number"),
        ("invert method.members=[1", "cannot be read"),
        ("invert hydra.run.dir=x", "use output=DIR"),
        ("invert experiment.time_steps.lengths=[50,50]", "ends at 100"),
        ("invert seed", "KEY=VALUE"),
        ("invert device=tpu", "device must be"),
        ("invert experiment.facies.channel.conductivity=0", "channel.conductivity must be a p"),
        ("invert experiment.flow.wells.W.x=-5", "Well 1 (W) is off the grid"),
        ("invert observations=far.csv", "Observation 2 (E) is off the grid"),
        ("invert observations=absent.csv", "absent.csv does not exist"),
        ("invert training_image=tiny.npy", "too small"),
        ("invert training_image=junk.png", "junk.png is damaged"),
        (
            "invert training_image=image.npy prior=ds prior.proportions=free method=dream",
            "prior=gan",
        ),
        ("invert prior=gan prior.generator=heads.csv", "not a geoinv generator"),
        ("simulate prior=gan training_image=tiny.npy", "geoinv train training_image=tiny.npy"),
        ("forward fields=three.npy", "the grid needs"),
        (f"forward fields=three.npy {' '.join(COARSE)}", "Facies 2 has no properties"),
        ("train training_image=tiny.npy", "fewer than the crop"),
    ],
)
def test_mistakes_exit_2_before_any_output(tmp_path, capsys, arguments, cause):
    assert main([*arguments.split(), "output=out"]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_overwriting_needs_asking_valid_input_and_spares_inputs(tmp_path, capsys):
    assert main(["simulate", *SMALL, "members=2", "output=out"]) == 0
    before = (tmp_path / "out" / "realizations.nc").read_bytes()
    for arguments, cause in (
        (["simulate", *SMALL], "already holds a result"),
        (["simulate", *SMALL, "overwrite=true", "members=0"], "members must be"),
        (["forward", *COARSE, "overwrite=true", "fields=out/realizations.nc"], "would delete"),
    ):
        assert main([*arguments, "output=out"]) == 2
        assert cause in capsys.readouterr().err
    assert (tmp_path / "out" / "realizations.nc").read_bytes() == before


def kill_after_checkpoint(arguments, folder):
    with subprocess.Popen([sys.executable, "-m", "geoinv", *arguments, f"output={folder}"]) as run:
        while not (folder / "checkpoint.safetensors").exists():
            assert run.poll() is None
            time.sleep(0.005)
        run.kill()


@pytest.mark.slow
def test_a_killed_inversion_resumes_from_another_directory(tmp_path, monkeypatch, capsys):
    arguments = ["invert", *QUICK, "observations=heads.csv"]
    assert main([*arguments, "output=whole"]) == 0
    kill_after_checkpoint(arguments, tmp_path / "killed")
    assert not (tmp_path / "killed" / "summary.json").exists()
    monkeypatch.chdir("killed")
    (tmp_path / "heads.csv").write_text(HEADS_TABLE.replace("442.5", "441"))
    assert main(["resume", "."]) == 2
    assert "heads.csv has changed" in capsys.readouterr().err
    (tmp_path / "heads.csv").write_text(HEADS_TABLE)
    assert main(["resume", "."]) == 0
    xr.testing.assert_identical(*(xr.load_dataset(f"{f}/posterior.nc") for f in (".", "../whole")))


@pytest.mark.slow
def test_killed_training_resumes_and_its_generator_simulates(tmp_path):
    settings = ["steps=60", "check_every=30", "width=4", "batch=4", "crop=16"]
    arguments = ["train", "training_image=image.npy", *(f"trainer.{s}" for s in settings)]
    kill_after_checkpoint(arguments, tmp_path / "net")
    assert main(["resume", "net"]) == 0
    checks = json.loads((tmp_path / "net" / "history.json").read_text())["checks"]
    assert [check["step"] for check in checks] == [30, 60]
    assert main(["simulate", "prior=gan", "prior.generator=net", "members=2", "output=out"]) == 0


def test_a_shipped_generator_stands_in_only_for_an_image_like_its_own(reference, capsys):
    zahner, strebelle = (
        reference / "images" / n for n in ("zahner_channels.png", "strebelle.sgems")
    )
    assert main(["simulate", "prior=gan", f"training_image={zahner}", "output=a"]) == 0
    assert "shipped generator branching_channels" in capsys.readouterr().err
    assert main(["simulate", "prior=gan", f"training_image={strebelle}", "output=b"]) == 2


def test_help_gives_values_units_and_meanings_without_loading_pytorch():
    code = (
        "import sys; from geoinv.cli.main import main; main(['invert', 'method=dream', '--help']);"
        "assert 'torch' not in sys.modules"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert "method.chains: 32\n" in printed and "experiment.grid.dx: 5 (m)\n    " in printed


def test_a_script_that_has_loaded_xarray_can_hand_over_to_the_command_line():
    pytest.importorskip("dask")
    code = (
        "import xarray as xr; from geoinv.cli.main import main; main();"
        "xr.Dataset(coords={'x': [0]})"
    )
    subprocess.run([sys.executable, "-c", code, "--help"], check=True, capture_output=True)


def test_every_public_name_loads():
    assert [getattr(geoinv, name).__name__ for name in geoinv.__all__] == geoinv.__all__


def test_synthetic_data_are_kept_for_a_solver_that_rounds_otherwise(monkeypatch):
    given = ["invert", *COARSE, "prior=gan", "method.members=8", "method.assimilations=2"]
    assert main([*given, "max_forward_runs=1", "output=run"]) == 0
    begun, read = geoinv.read_posterior("run").dataset, geoinv.Heads.read
    monkeypatch.setattr(geoinv.Heads, "read", lambda model, heads: read(model, heads) + 1e-7)
    assert main(["resume", "run", "max_forward_runs=null"]) == 0
    assert geoinv.read_posterior("run").dataset["observed"].equals(begun["observed"])

    other = ["experiment.synthetic.seed=2", "max_forward_runs=1", "overwrite=true", "output=run"]
    assert main([*given, *other]) == main(["resume", "run"]) == 0
    assert not geoinv.read_posterior("run").dataset["observed"].equals(begun["observed"])
