"""No function replaces or deletes a file that it did not write."""

import json
import shutil

import pytest
from stored_samples import FOLDER
from support import WhiteNoise, linear_problem

import geoinv
from geoinv import InputError
from geoinv.run.folder import claim_folder
from geoinv.run.manifest import MANIFEST_FILE, Manifest
from geoinv.run.outputs import OUTPUTS

PROBLEM = linear_problem(4, 5)[0]


def contents(folder):
    files = [path for path in folder.rglob("*") if path.is_file()]
    return {
        path.relative_to(folder).as_posix(): path.read_bytes()
        for path in files
        if path.name not in (".lock", MANIFEST_FILE)
    }


def put(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("mine")
    return dict.fromkeys(names, b"mine")


def overwrite(folder, command="invert"):
    with claim_folder(folder, OUTPUTS[command], overwrite=True, resume=False):
        pass


@pytest.mark.parametrize("option", ["overwrite", "resume"])
@pytest.mark.parametrize(
    "name", ["report.html", "summary.json", "posterior.nc", "simulations/1/ledger", "simulations"]
)
def test_a_clash_is_refused_by_name_before_any_run(tmp_path, name, option):
    def forward(fields):
        pytest.fail("The model ran.")

    mine = put(tmp_path, name)
    problem = geoinv.Problem(PROBLEM.prior, forward, PROBLEM.observations)
    with pytest.raises(InputError, match=f"holds {name}, which"):
        geoinv.invert(problem, geoinv.ESMDA(8, 1), output=tmp_path, **{option: True})
    assert contents(tmp_path) == mine


@pytest.mark.parametrize(
    ("command", "name"),
    [
        ("train", "history.json"),
        ("train", "samples/step_0000100.png"),
        ("check", "layout.png"),
        ("validate", "runs/2/report.html"),
        ("rank", "runs"),
        ("simulate", ".lock"),
    ],
)
def test_each_command_knows_its_names(tmp_path, command, name):
    put(tmp_path, name)
    with pytest.raises(InputError, match=f"holds {name}, which"):
        overwrite(tmp_path, command)
    assert (tmp_path / name).read_text() == "mine"


def test_overwriting_clears_exactly_what_was_written_and_is_unchanged(tmp_path):
    failed_run = "simulations/1/failed/0123456789ab-x"
    mine = put(tmp_path, "layout.png", "member_1.vtk", "runs/1/summary.json")
    with claim_folder(tmp_path, OUTPUTS["invert"], overwrite=False, resume=False):
        put(tmp_path, "posterior.nc", "report.html", "simulations/1/ledger", f"{failed_run}/log")
    mine |= put(tmp_path, f"{failed_run}/notes.txt")
    with claim_folder(tmp_path, OUTPUTS["invert"], overwrite=False, resume=True):
        pass
    (tmp_path / "report.html").write_text("edited")
    with pytest.raises(InputError, match=r"holds report\.html, which"):
        overwrite(tmp_path)
    assert (tmp_path / "posterior.nc").exists()
    overwrite(tmp_path, "forward")
    assert contents(tmp_path) == mine | {"report.html": b"edited"}


def test_a_killed_run_leaves_its_files_known_and_claims_no_others(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Manifest, "end", lambda manifest: None)
        geoinv.simulate(WhiteNoise(3), 2, output=tmp_path)
    mine = put(tmp_path, "report.html")
    overwrite(tmp_path, "forward")
    assert contents(tmp_path) == mine


@pytest.mark.parametrize("sample", ["results_1_1/smc", "command_1_1", "training_1_1"])
def test_a_released_result_is_overwritten_and_other_files_stay(tmp_path, sample):
    shutil.copytree(FOLDER / sample, tmp_path, dirs_exist_ok=True)
    mine = put(tmp_path, "report.html", "history.json", "layout.png", "predictions.nc")
    overwrite(tmp_path, "export")
    assert contents(tmp_path) == mine


def test_a_copy_of_a_result_among_a_users_files_stays(tmp_path):
    shutil.copy(FOLDER / "results_1_1/smc/posterior.nc", tmp_path)
    shutil.copy(FOLDER / "training_1_1/generator.safetensors", tmp_path)
    overwrite(tmp_path, "simulate")
    assert set(contents(tmp_path)) == {"posterior.nc", "generator.safetensors"}


def test_a_manifest_reaches_no_file_outside_its_folder(tmp_path):
    mine = put(tmp_path, "1/ledger")
    overwrite(tmp_path / "out")
    path = tmp_path / "out" / MANIFEST_FILE
    files = {"../1/ledger": None, str(tmp_path / "1/ledger"): None}
    path.write_text(json.dumps(json.loads(path.read_text()) | {"files": files}))
    overwrite(tmp_path / "out")
    assert contents(tmp_path) == mine
