"""Small runs that leave samples of the stored files."""

import json
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np
from pairings import METHODS, problem
from support import smooth

import geoinv
from geoinv.calibration import search
from geoinv.cli import records
from geoinv.cli.main import main
from geoinv.io.results import generators
from geoinv.io.results import netcdf as results
from geoinv.run import driver
from geoinv.simulators.running import ledger
from geoinv.training import fit
from geoinv.training.wgan import WassersteinGAN

FOLDER = Path(__file__).parent / "released"
SPACE = geoinv.Space({"x": (-2, 2), "count": {"low": 0, "high": 9, "integer": True}})
OBJECTIVE = geoinv.Objective(lambda v: (v[:, 0] - 0.5) ** 2 + (v[:, 1] - 3) ** 2, SPACE)
RUNS = {
    **{name: (geoinv.invert, method) for name, method in METHODS.items()},
    "dycors": (geoinv.calibrate, geoinv.DYCORS(runs=30)),
    "ego": (geoinv.calibrate, geoinv.EGO(runs=12, initial=10)),
}
COMMAND = [
    "invert", "prior=gan", "method.members=6", "method.assimilations=2",
    "experiment.monitoring.count=2",
    *(f"experiment.grid.{key}" for key in ("nx=10", "ny=10", "dx=64", "dy=64")),
]  # fmt: skip
IMAGE = smooth((1, 40, 40)) > 0
TRAINING = geoinv.TrainingSettings(steps=4, check_every=2, width=2, batch=2, crop=16)


def run(name, folder, **options):
    command, method = RUNS[name]
    case = (
        problem("`gan`" if name in ("dream", "hmc") else "`ds`") if name in METHODS else OBJECTIVE
    )
    return command(case, method, output=folder, **options)


def first_step(name, folder):
    return run(name, folder, max_forward_runs=4 if name == "proksi" else 1)


def new_search():
    return geoinv.Search(SPACE, geoinv.DYCORS(runs=20))


def searched(own, runs):
    while len(own.state["units"]) < runs:
        values = own.ask()
        own.tell(values, OBJECTIVE.model(values))
    return own


def _keep(folder, *patterns):
    for path in sorted(folder.rglob("*"), reverse=True):
        if not any(map(path.match, patterns)):
            path.rmdir() if path.is_dir() else path.unlink()


def _command(folder):
    assert main([*COMMAND, "max_forward_runs=1", f"output={folder}"]) == 0
    _keep(folder, "run.json", "*.safetensors")
    record = json.loads((folder / "run.json").read_text())
    record["directory"] = record["config"]["output"] = "."
    (folder / "run.json").write_text(json.dumps(record, indent=1) + "\n")


def _training(folder):
    step = WassersteinGAN.training_step

    def interrupted(module, batch):
        if module.steps_done == TRAINING.check_every:
            raise MemoryError
        step(module, batch)

    with mock.patch.object(WassersteinGAN, "training_step", interrupted), suppress(MemoryError):
        geoinv.train(IMAGE, folder, TRAINING, device="cpu")
    _keep(folder, "*.safetensors")


def _ensembles(folder):
    case = problem("`ds`")
    fields = geoinv.simulate(case.prior, 3, output=folder / "simulate")["field"].to_numpy()
    fields[2, 0, 5, 5] = 9  # A facies without properties, so that this member fails.
    geoinv.predict(lambda f: case.forward(f), fields, case.observations, output=folder / "forward")
    _keep(folder, "*.nc", "simulate", "forward")


def _ledger(folder):
    book = ledger.Ledger(folder / "ledger")
    book.add("ran", np.array([0.1, -2.5]))
    book.add("failed", "it timed out")


def _search(folder):
    searched(new_search(), 10).save(folder / "search.safetensors")


def add_missing_samples():
    for name in RUNS:
        folder = FOLDER / f"results_{results.FORMAT_VERSION}_{driver.FORMAT_VERSION}" / name
        if not folder.exists():
            first_step(name, folder)
            _keep(folder, "*.safetensors", *["*.nc", "*.json"] * (name in ("smc", "dycors")))
    writers = {
        f"command_{records.FORMAT_VERSION}_{driver.FORMAT_VERSION}": _command,
        f"training_{fit.FORMAT_VERSION}_{generators.FORMAT_VERSION}": _training,
        f"ensembles_{results.FORMAT_VERSION}": _ensembles,
        f"ledger_{ledger.FORMAT_VERSION}": _ledger,
        f"search_{search.FORMAT_VERSION}": _search,
    }
    for name, write in writers.items():
        if not (FOLDER / name).exists():
            (FOLDER / name).mkdir()
            write(FOLDER / name)
