import re
import shutil

import numpy as np
import pytest
import stored_samples
from pairings import problem
from promises import interface, recorded
from stored_samples import FOLDER, first_step, new_search, run, searched

import geoinv
from geoinv.cli.main import main
from geoinv.io.grids.reading import read_fields
from geoinv.io.results.netcdf import read_result
from geoinv.simulators.running.ledger import Ledger

CHECKPOINTS = sorted(FOLDER.glob("results_*/*/checkpoint.safetensors"))


def test_the_interface_is_the_recorded_one():
    promised, current = recorded(), interface()
    assert not promised - current, "Released programs rely on these."
    assert not current - promised, "If these are meant to be public, run tests/promises.py."


def test_the_manual_lists_every_public_name():
    page = (FOLDER.parents[1] / "docs" / "api.md").read_text()
    assert set(geoinv.__all__) <= set(re.findall(r"`(\w+)", page))


@pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
@pytest.mark.parametrize("path", CHECKPOINTS, ids=lambda path: "/".join(path.parts[-3:-1]))
def test_released_checkpoints_resume_and_do_not_start_again(path, tmp_path):
    shutil.copy(path, tmp_path)
    rest = run(path.parent.name, tmp_path, resume=True, max_forward_runs=1).summary
    first = first_step(path.parent.name, None)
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


def copies(kind, folder):
    samples = sorted(FOLDER.glob(f"{kind}_*"))
    assert samples
    return [shutil.copytree(sample, folder / sample.name) for sample in samples]


def test_released_realisations_and_predictions_open_whole(tmp_path):
    for folder in copies("ensembles", tmp_path):
        fields = read_fields(folder / "simulate" / "realizations.nc")
        stored, case = read_result(folder / "forward" / "predictions.nc"), problem("`ds`")
        assert fields.shape == (3, 1, 12, 16) and set(np.unique(fields)) == {0, 1}
        again = case.forward(fields[:2]).values
        np.testing.assert_allclose(stored["predicted"][:2], again, atol=1e-6)
        assert stored["predicted"][2].isnull().all()
        assert [bool(reason) for reason in stored["failure"].to_numpy()] == [False, False, True]


def test_released_commands_resume(tmp_path):
    for folder in copies("command", tmp_path):
        assert main(["resume", str(folder)]) == 0
        assert geoinv.read_posterior(folder).summary["forward_runs"] == 12


def test_released_generators_draw_and_their_trainings_go_on(tmp_path, monkeypatch):
    from geoinv.training.wgan import WassersteinGAN

    steps, step = [], WassersteinGAN.training_step

    def counted(module, batch):
        steps.append(module.steps_done)
        step(module, batch)

    monkeypatch.setattr(WassersteinGAN, "training_step", counted)
    for folder in copies("training", tmp_path):
        prior = geoinv.GAN(geoinv.read_generator(folder), geoinv.Grid(20, 12))
        assert set(prior.sample(geoinv.member_keys(0, 2)).unique().tolist()) <= {0, 1}
        steps.clear()
        geoinv.train(stored_samples.IMAGE, folder, stored_samples.TRAINING, resume=True)
        assert steps == [2, 3]


def test_released_searches_go_on(tmp_path):
    for folder in copies("search", tmp_path):
        search = new_search()
        search.load(folder / "search.safetensors")
        assert len(search.trials.costs) == 10
        assert searched(search, 20).done


def test_released_ledgers_give_their_runs(tmp_path):
    for folder in copies("ledger", tmp_path):
        found = Ledger(folder / "ledger").find(["ran", "failed"])
        assert found["ran"].tolist() == [0.1, -2.5] and found["failed"] == "it timed out"


def test_released_evaluations_open_whole():
    paths = sorted(FOLDER.glob("results_*/*/evaluations.nc"))
    assert paths
    for path in paths:
        data = read_result(path)
        x, count = data["parameters"].to_numpy().T
        assert data["cost"].to_numpy() == pytest.approx((x - 0.5) ** 2 + (count - 3) ** 2)
