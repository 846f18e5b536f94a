"""Forecast rows and differences in a case."""

import subprocess
import sys
from pathlib import Path

import flopy
import numpy as np
import pytest
import xarray as xr

import geoinv
from geoinv.cli.main import main
from geoinv.roles.parameters import parameter_values
from geoinv.simulators.external.model import find_program

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")

# Rows: A, B and C are observed, G and A are forecast, and A at the start is subtracted.
PROGRAM = """import sys
a, b, c, d = map(float, open("field.txt").read().split())
open(sys.argv[1], "a").write(f"{a} {b} {c} {d}\\n")
open("out.txt", "w").write(f"{a} {b} {c} {d / 1000} {a + c} {a / 2}")
"""
CASE = """
observations: obs.csv
forecasts: later.csv
prior: {name: gaussian, mean: 0, covariance: {kind: exponential, sill: 1, length: 1}}
method: {name: esmda, members: 5, assimilations: 2}
experiment: {grid: {nx: 2, ny: 1, nz: 2, dx: 1, dy: 1, dz: 1}}
forward:
  name: external
  folder: model
  command: [python, -S, run.py, LOG]
  arrays: {field.txt: field}
  predictions: out.txt
  executor: {workers: 1}
"""


@pytest.fixture
def runs():
    Path("model").mkdir()
    Path("model/run.py").write_text(PROGRAM)
    Path("case.yaml").write_text(CASE.replace("LOG", str(Path("log").absolute())))
    Path("obs.csv").write_text(
        "name,x,y,layer,time (d),minus_time,head,std\n"
        "A,0.5,0.5,2,2,1,0.3,0.5\nB,1.5,0.5,2,2,,0.1,0.5\nC,0.5,0.5,1,2,,0.2,0.5\n"
    )
    Path("later.csv").write_text(
        "name,time (d),quantity,threshold,unit\nG,9,flow,0.5,L/s\nA,9,,,\n"
    )
    return lambda: np.loadtxt("log", ndmin=2)


def test_a_program_runs_once_for_each_member(runs):
    np.save("truth.npy", np.array([0.5, 0.25, 1.0, 2.0]).reshape(2, 1, 2))
    arguments = ["case=.", "hold_out=B", "truth=truth.npy", "output=run", "max_forward_runs=5"]
    assert main(["invert", *arguments]) == 0
    assert main(["resume", "run", "max_forward_runs=null"]) == 0
    result = geoinv.read_posterior("run")
    data, (a, _, c, d) = result.dataset, result.dataset["field"].values.reshape(-1, 4).T
    assert len(runs()) == len(np.unique(runs(), axis=0))
    assert len(runs()) <= result.summary["forward_runs"] + 5 + 1  # The first result; the truth.
    np.testing.assert_allclose(data["forecast"].T, [d / 1000, a + c], atol=1e-6)
    np.testing.assert_allclose(data["predicted"][:, 0], a / 2, atol=1e-6)
    np.testing.assert_allclose(data["true_forecast"], [0.002, 1.5])
    np.testing.assert_allclose(data["true_predicted"], [0.25, 0.25, 1])
    np.testing.assert_allclose(data["observation_z"], [0.5, 0.5, 1.5])
    assert data["observation_minus_time"][0] == 86400
    assert data["forecast_unit"].values.tolist() == ["m³/s", "m"]
    assert data["forecast_layer"][1] == 2 and "forecast_rmse" not in result.scores
    chance = result.summary["forecasts"][0]["posterior"]["chance_above"]
    assert chance == [pytest.approx((d > 0.5).mean())]
    assert "<th>Threshold</th>" in Path("run/report.html").read_text()


def test_forward_predicts_the_forecasts_too(runs):
    assert main(["forward", "case=.", "members=2", "output=run"]) == 0
    np.testing.assert_allclose(
        np.sort(xr.load_dataset("run/predictions.nc")["forecast"][:, 0]),
        np.sort(runs()[:, 3] / 1000),
    )
    assert len(runs()) == 2


def test_each_turn_of_a_validation_runs_a_member_once(runs):
    case = geoinv.load_case(".", {"method.assimilations": 1})
    problem = case.problem()
    with problem.forward.working_in(None):
        geoinv.validate(problem, case.method(), folds=2)
    assert len(runs()) == len(np.unique(runs(), axis=0))


def test_a_members_parameters_do_not_depend_on_its_batch():
    scores, uncertain = geoinv.normal(geoinv.member_keys(0, 99), 1), {"p": (1.0, 7.0)}
    whole = parameter_values(uncertain, scores, singly=True)["p"]
    assert whole.tolist() == [float(parameter_values(uncertain, s[None])["p"]) for s in scores]


def test_a_built_in_model_forecasts_in_time_from_steady_heads():
    Path("obs.csv").write_text("name,x,y,layer,head,std\nA,25,5,1,0,1\nA,25,5,2,0,1\n")
    Path("later.csv").write_text("name,layer,time (yr)\nA,1,9\nA,2,9\n")
    Path("case.yaml").write_text(
        "observations: obs.csv\nforecasts: later.csv\ndifferences: layers\n"
        "prior: {name: gaussian, mean: -4, covariance: {kind: exponential, sill: 0.1, length: 9}}\n"
        "experiment:\n  grid: {nx: 4, ny: 3, nz: 2, dx: 10, dy: 10, dz: 5}\n"
        "  continuous: {scale: log10}\n"
        "  flow: {fixed_head: {west: 0}, wells: {P: {x: 35, y: 5, z: 2, rate: -0.01}}}\n"
    )
    assert main(["forward", "case=.", "members=2", "output=run"]) == 0
    result = xr.load_dataset("run/predictions.nc")
    assert (result["predicted"] < -0.01).all()  # The well draws on the lower layer.
    np.testing.assert_allclose(result["predicted"], np.diff(result["forecast"]), atol=1e-3)


def test_later_heads_of_an_unconfined_model_come_from_modflow():
    mf6, program = flopy.mf6, find_program("mf6", Path.cwd())
    simulation = mf6.MFSimulation(sim_ws="model", verbosity_level=0)
    mf6.ModflowTdis(simulation, time_units="days", perioddata=[(3.0, 3, 1.0)])
    mf6.ModflowIms(simulation)
    flow = mf6.ModflowGwf(simulation, modelname="flow")
    mf6.ModflowGwfdis(flow, nrow=1, ncol=3, delr=10, delc=10, top=10, length_units="meters")
    mf6.ModflowGwfic(flow, strt=9)
    mf6.ModflowGwfnpf(flow, icelltype=1, k=1)
    mf6.ModflowGwfsto(flow, iconvert=1, transient={0: True})
    mf6.ModflowGwfwel(flow, stress_period_data=[((0, 0, 2), -10)])
    mf6.ModflowGwfoc(flow, head_filerecord="h.hds", saverecord=[("HEAD", "ALL")])
    simulation.write_simulation(silent=True)
    Path("obs.csv").write_text("name,x,y,time (d),head,std\nP,15,5,1,9,0.1\n")
    Path("case.yaml").write_text(
        f"forward: {{name: modflow6, program: {program or sys.executable}}}\n"
        "observations: obs.csv\n"
        "experiment: {modflow6: model, head_forecast: true}\n"
    )
    problem = geoinv.load_case(".").problem()
    later = problem.forecasts["head_forecast"]
    assert later.whole is problem.forward.whole
    assert later.axes["time"].tolist() == [2 * 86400, 3 * 86400]
    if program:
        values = later(problem.prior.sample(geoinv.member_keys(0, 1))).values
        subprocess.run([program], cwd="model", check=True, capture_output=True)
        with flopy.utils.HeadFile("model/h.hds") as file:
            np.testing.assert_allclose(values[0, 0].cpu(), file.get_alldata()[1:, 0, 0, 1])
