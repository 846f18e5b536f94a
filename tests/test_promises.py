import re
import shutil

import pytest
from promises import FOLDER, interface, run

import geoinv

CHECKPOINTS = sorted(FOLDER.glob("results_*/*/checkpoint.safetensors"))


def test_the_interface_is_the_recorded_one():
    recorded, current = set((FOLDER / "interface.txt").read_text().splitlines()), interface()
    assert not recorded - current, "Released programs rely on these."
    assert not current - recorded, "If these are meant to be public, run tests/promises.py."


def test_the_manual_lists_every_public_name():
    page = (FOLDER.parents[1] / "docs" / "api.md").read_text()
    assert set(geoinv.__all__) <= set(re.findall(r"`(\w+)", page))


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: "/".join(path.parts[-3:-1]))
def test_released_checkpoints_resume_and_do_not_start_again(path, tmp_path):
    shutil.copy(path, tmp_path)
    rest = run(path.parent.name, tmp_path, resume=True, max_forward_runs=1).summary
    first = run(path.parent.name, None, max_forward_runs=1 + 3 * (path.parent.name == "proksi"))
    assert rest["forward_runs"] > first.summary["forward_runs"]
    assert run(path.parent.name, tmp_path, resume=True).summary["finished"]


@pytest.mark.parametrize(
    "path", sorted(FOLDER.glob("results_*/*/posterior.nc")), ids=lambda p: p.parts[-3]
)
def test_released_posteriors_open_whole(path):
    posterior = geoinv.read_posterior(path.parent)
    data = posterior.dataset
    crps = geoinv.crps(data["predicted"], data["observed"], data["weight"])
    assert crps == pytest.approx(posterior.scores["crps"])
    assert data["field"].dims == ("member", "z", "y", "x") and "log_evidence" in data
