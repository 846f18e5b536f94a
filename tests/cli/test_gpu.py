"""Every command, forward model and search on a GPU. The pairings have the priors and methods."""

import json
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr
from strict_device import BrokenRule, strict_cuda

from geoinv.case.builders.methods import METHODS
from geoinv.case.config import choices_of
from geoinv.cli.main import COMMANDS, main
from geoinv.training.wgan import WassersteinGAN

CASE = """
experiment:
  grid: {nx: 6, ny: 5, dx: 10, dy: 10, dz: 10}
  facies:
    clay: {code: 0, conductivity: 1.0e-4, specific_storage: 5.0e-4}
    sand: {code: 1, conductivity: 1.0e-3, specific_storage: 5.0e-5}
  flow:
    fixed_head: {west: 0.1, east: 0}
    wells: {W: {x: 25, y: 25, rate: -1.0e-3}}
  parameters: {facies0_conductivity: {factor: 3}, facies1_conductivity: {factor: 3}}
prior: {name: gaussian, mean: -3.5, covariance: {kind: exponential, sill: 0.2, length: 20}}
observations: readings.csv
"""
TABLES = {
    "readings.csv": "name,x,y,head,std\nA,15,25,-0.02,0.05\nB,35,15,-0.05,0.05\nC,25,35,0,0.05\n",
    "tracer.csv": "name,x,y,time,concentration,std\nA,15,25,1e6,0.5,0.1\n",
    "logs.csv": "x,y,facies\n5,5,0\n25,25,1\n45,35,0\n55,15,1\n",
    "w.csv": "well,x,y,radius\nP,0,0,0.1\nO,0,6,0.1\n",
    "t.csv": "test,pumped_well,rate\na,P,0.004\nb,O,0.002\n",
    "d.csv": "test,well,time,drawdown\na,O,100,0.2\na,O,400,0.4\na,O,1600,0.6\nb,P,900,0.26\n",
}
ESMDA = "case=. method=esmda method.members=4 method.assimilations=1"
FILTERSIM = "case=. prior=filtersim prior.classes=4 prior.grids=1"
TRAINING = "steps=4 check_every=2 width=2 batch=2 crop=16"
RESERVOIR = "nx=5 ny=4 nz=8 dx=2000 dy=2000 dz=500"
FIELDS = "case=. prior=ds fields=fields.npy"


def keys(prefix, text):
    return " ".join(f"{prefix}.{word}" for word in text.split())


LINES = {
    "simulate": "case=. members=2",
    "invert": f"{ESMDA} hold_out=C errors.estimate=true",
    "validate": f"{ESMDA} folds=2",
    "rank": f"{FILTERSIM} training_image=a.npy,b.npy hard_data=logs.csv folds=2 members=2 "
    + keys("method", "particles=4 repeats=2 runs=12 moves=1"),
    "check": "case=.",
    "export": "case=. steady=true",
    "emulate": f"{FIELDS} emulation.runs=8",
}
MODELS = {
    "flow": "case=. members=2",
    "transport": "case=. members=2 forward=transport forward.steps=4 observations=tracer.csv",
    "geothermal": f"experiment=geothermal_layers_3 {keys('experiment.grid', RESERVOIR)}",
}
PROGRAMS = {"external", "modflow6"}


@pytest.fixture(autouse=True)
def small_case(workspace, channels):
    for name, text in {"case.yaml": CASE, **TABLES}.items():
        Path(name).write_text(text)
    image = channels[0, :160:4, :160:4]
    for name, values in (("a", image), ("b", image.T), ("fields", np.eye(5, 6)[None, None])):
        np.save(f"{name}.npy", values)


def on_gpu(line):
    with strict_cuda():
        assert main([*shlex.split(line), "device=cuda"]) == 0


def on_cpu(line):
    assert main([*shlex.split(line), "device=cpu"]) == 0


@pytest.mark.skipif(torch.cuda.is_available(), reason="a real GPU needs no stand-in")
@pytest.mark.parametrize(
    "mistake",
    [
        lambda x: x + torch.ones(2),
        lambda x: np.asarray(2 * x),
        lambda x: torch.ones(2)[x.long()],
        lambda x: x.long() @ x.long(),
        lambda x: torch.zeros(()).add_(x[0]),
    ],
)
def test_the_stand_in_refuses_what_cuda_does(gpu, mistake):
    values = torch.ones(2, device=gpu)
    assert (values * torch.tensor(2.0)).is_cuda and values.cpu().numpy().sum() == 2
    with pytest.raises(BrokenRule):
        mistake(values)


def test_no_command_or_forward_model_is_missed():
    assert {*LINES, "forward", "calibrate", "train"} == set(COMMANDS)
    assert {*MODELS, *PROGRAMS} == set(choices_of("forward"))


@pytest.mark.parametrize("command", LINES)
def test_a_command_runs(command):
    on_gpu(f"{command} {LINES[command]} output=out")
    assert len(list(Path("out").glob("[!.]*"))) > 1


@pytest.mark.parametrize("model", MODELS)
def test_a_forward_model_predicts_as_on_the_cpu(model):
    on_gpu(f"forward {MODELS[model]} output=gpu")
    on_cpu(f"forward {MODELS[model]} output=cpu")
    ours, usual = (xr.load_dataset(f"{name}/predictions.nc").predicted for name in ("gpu", "cpu"))
    np.testing.assert_allclose(ours, usual, atol=2e-4, equal_nan=False)


def test_a_program_takes_fields_from_the_gpu():
    Path("model").mkdir()
    Path("model/run.sh").write_text("echo 0 0.1 0.2 > out.txt")
    arrays = "+forward.arrays={k.txt:k}"
    program = keys("forward", "folder=model command=[sh,run.sh] predictions=out.txt")
    on_gpu(f"forward case=. members=2 forward=external {program} {arrays} output=out")
    assert xr.load_dataset("out/predictions.nc").predicted[1, 2] == 0.2


def test_pumping_tests_are_fitted_on_uneven_cells():
    assert main(["init", "site", "wells=w.csv", "tests=t.csv", "observations=d.csv"]) == 0
    coarse = "experiment.grid.padding=2 prior.resolution=30 experiment.storage_field.resolution=30"
    on_gpu(f"invert case=site {coarse} method.members=2 method.steps=1 output=out")
    assert np.isfinite(xr.load_dataset("out/posterior.nc").predicted).all()


@pytest.mark.parametrize("search", METHODS["calibrate"])
def test_a_search_moves_between_devices(search):
    on_gpu(f"calibrate {FIELDS} method={search} method.runs=12 max_forward_runs=1 output=out")
    on_cpu("resume out")
    on_gpu("resume out max_forward_runs=null")
    assert json.loads(Path("out/summary.json").read_text())["finished"]


@pytest.mark.parametrize("first, then", [(on_gpu, on_cpu), (on_cpu, on_gpu)])
def test_a_training_moves_between_devices(monkeypatch, first, then):
    step, seen = WassersteinGAN.training_step, []

    def interrupted(module, batch):
        seen.append((module.steps_done, module.image.is_cuda))
        if len(seen) == 3:
            raise LookupError
        step(module, batch)

    monkeypatch.setattr(WassersteinGAN, "training_step", interrupted)
    with pytest.raises(LookupError):
        first(f"train training_image=a.npy {keys('trainer', TRAINING)} output=out")
    then("resume out")
    assert seen[2:] == [(2, first is on_gpu), (2, then is on_gpu), (3, then is on_gpu)]
