"""Water tables, rivers and uneven layers that a case states without MODFLOW."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from water_tables import DAY, array, blocks, listed, write

import geoinv
from geoinv.case.builders.experiment import Experiment
from geoinv.case.inputs import Inputs
from geoinv.case.schema.experiment import ExperimentKeys
from geoinv.case.schema.sections import Section

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
GRID = {"nx": 6, "ny": 4, "dx": 50, "dy": 40, "dz": 20}
RIVER = {"path": [[25, 0], [25, 160]], "conductance_per_metre": 1e-5, "stage": 12, "bottom": 10}
ROW = {"name": ["A"], "x": 120.0, "y": 60.0, "quantity": "head"}


def problem(folder, rows, flow, grid=GRID, **more):
    pd.DataFrame({"value": 0.0, "std": 1.0} | rows).to_csv(folder / "rows.csv", index=False)
    experiment = {"grid": grid, "continuous": {"specific_storage": 1e-4}, "flow": flow, **more}
    prior = {"name": "gaussian", "mean": -4, "covariance": {"sill": 0.1, "length": 100}}
    case = {"observations": "rows.csv", "prior": prior, "experiment": experiment}
    (folder / "case.yaml").write_text(yaml.safe_dump(case))
    return geoinv.load_case(folder).problem()


def test_dupuits_mound_drains_to_a_river(tmp_path):
    x, grid = np.array([102.5, 497.5]), {"nx": 100, "ny": 1, "dx": 5, "dy": 10, "dz": 20}
    rows = {
        "name": ["A", "B", "Ems"],
        "x": [*x, None],
        "y": [5, 5, None],
        "quantity": ["head", "head", "flow"],
    }
    river = {"path": [[1, -7], [1, 30]], "conductance_per_metre": 1e-5, "stage": 8, "bottom": 6}
    flow = {"water_table": {}, "recharge": 2e-8, "rivers": {"Ems": river}}
    found = problem(tmp_path, rows, flow, grid).forward(torch.full((1, 1, 1, 100), -4.0)).values[0]
    bank = 8 + 2e-8 * 500 / 1e-5
    heads = np.sqrt(bank**2 + 2e-8 / 1e-4 * (497.5**2 - (500 - x) ** 2))
    np.testing.assert_allclose(found[:2].cpu(), heads, atol=4e-3)
    assert found[2].item() == pytest.approx(-2e-8 * 500 * 10, rel=1e-4)


def test_a_case_gives_what_the_same_modflow_model_does(tmp_path):
    middle = np.tile(6 + 0.5 * np.arange(6), (4, 1))
    np.save(tmp_path / "middle.npy", middle)
    flow = {
        "water_table": {"specific_yield": 0.1, "uncertainty": 2},
        "layers": {"top": 20, "bottoms": ["middle.npy", -5]},
        "initial_head": "steady",
        "fixed_head": {"east": 14},
        "recharge": 1e-3 / DAY,
        "wells": {"P": {"x": 175, "y": 100, "z": 7, "rate": [[0, -100 / DAY], [15 * DAY, 0]]}},
        "rivers": {"R": RIVER | {"stage": [12, 12.8], "uncertainty": 3}},
        "drains": {
            "D": {"path": [[100, 20], [150, 20]], "conductance_per_metre": 1e-5, "elevation": 12.5}
        },
        "evapotranspiration": {"rate": 2e-3 / DAY, "depth": 7},
        "barriers": {"F": {"path": [[200, 70], [200, 200]], "leakance": 1e-3 / DAY, "layers": [2]}},
        "schedules": {"R": [[10 * DAY, 0.5]], "recharge": [[0, 1], [10 * DAY, 3]]},
    }
    names = ["A", "B", "C", "R", "D", "fixed_head", "P"]
    rows = {
        "name": names, "x": [190, 60, 140] + [None] * 4, "y": [130, 30, 90] + [None] * 4,
        "layer": [2, 1, 2] + [None] * 4, "time": DAY * np.array([12, 0, 20, 20, 10, 3, 20]),
        "quantity": ["head", "head", "drawdown", *["flow"] * 4],
    }  # fmt: skip
    stated = problem(
        tmp_path, rows, flow, GRID | {"nz": 2}, time_steps={"duration": 20 * DAY, "count": 2}
    )

    def river(rise):
        return ";".join(f"1 {4 - k} 1 {12.1 + 0.2 * k + rise} {4e-4 * DAY} 10" for k in range(4))

    levels = array("BOTM", [middle, 0 * middle - 5])
    east = ";".join(f"{k} {row} 6 14" for k in (1, 2) for row in (1, 2, 3, 4))
    packages = {
        "dis": blocks(
            dimensions="NLAY 2; NROW 4; NCOL 6",
            griddata=f"DELR; CONSTANT 50; DELC; CONSTANT 40; TOP; CONSTANT 20; {levels}",
        ),
        "ic": blocks(griddata="STRT; CONSTANT 15"),
        "npf": blocks(griddata="ICELLTYPE; CONSTANT 1; K; CONSTANT 1"),
        "sto": blocks(
            griddata="ICONVERT; CONSTANT 1; SS; CONSTANT 1e-4; SY; CONSTANT 0.2",
            period_1="STEADY-STATE", period_2="TRANSIENT",
        ),
        "chd": listed(period_1=east),
        "wel": listed(period_2="2 2 4 -100", period_3="2 2 4 -50"),
        "riv": listed(period_1=river(0), period_3=river(0.5)),
        "drn": listed(period_1=f"1 4 3 12.5 {5e-4 * DAY}"),
        "rch": blocks(
            options="READASARRAYS", period_1="RECHARGE; CONSTANT 1e-3",
            period_3="RECHARGE; CONSTANT 3e-3",
        ),
        "evt": blocks(
            options="READASARRAYS",
            period_1="SURFACE; CONSTANT 20; RATE; CONSTANT 2e-3; DEPTH; CONSTANT 7",
        ),
        "hfb": blocks(dimensions="MAXHFB 2", period_1="2 1 4 2 1 5 1e-3; 2 2 4 2 2 5 1e-3"),
    }  # fmt: skip
    simulation = write(tmp_path / "model", "0 1 1; 10 1 1; 10 1 1", {"a": ("NEWTON", packages)})
    table = pd.DataFrame(rows | {"name": [*names[:3], "a_riv", "a_drn", "a_chd", "a_wel"]})
    data = geoinv.Observations.from_table(table.assign(value=0.0, std=1.0))
    imported = geoinv.ImportedFlow(simulation, geoinv.ContinuousProperties(), data)
    fields = stated.prior.sample(geoinv.member_keys(0, 2))
    found = stated.forward(fields, {"specific_yield": torch.tensor([0.2, 0.2])}).values
    assert (found.abs() > 1e-6).all()
    expected = imported(fields).values
    torch.testing.assert_close(found[:, :3], expected[:, :3], rtol=0, atol=2e-4)
    torch.testing.assert_close(found[:, 3:], expected[:, 3:], rtol=1e-4, atol=0)
    assert stated.forward.uncertain == {"specific_yield": (0.1, 2), "R_conductance": (1, 3)}


def test_rml_fits_heads_and_a_rivers_flow(tmp_path):
    flow = {
        "water_table": {}, "recharge": 1e-8, "recharge_uncertainty": 2,
        "rivers": {"R": RIVER | {"uncertainty": 3}},
    }  # fmt: skip
    rows = {
        "name": ["A", "B", "R"], "x": [75, 275, None], "y": [60, 100, None],
        "quantity": ["head", "head", "flow"], "value": [12.6, 13.1, -6e-4],
        "std": [0.01, 0.01, 5e-6],
    }  # fmt: skip
    posterior = geoinv.invert(problem(tmp_path, rows, flow), geoinv.RML(8))
    assert posterior.scores["prior_misfit"] > 10 and posterior.scores["misfit"] < 2


@pytest.mark.parametrize(
    ("flow", "rows", "cause"),
    [
        ({"rivers": {"R": RIVER | {"stage": 9}}}, {}, "stage of the river R is below its bottom"),
        ({"rivers": {"R": RIVER | {"path": [[900, 0], [900, 9]]}}}, {}, "reaches no active cell"),
        ({"rivers": {"R": RIVER | {"conductance": 1}}}, {}, "either a path"),
        ({"rivers": {"R": RIVER | {"stage": [1, 2, 3]}}}, {}, "one for each point"),
        ({"layers": {"top": 3, "bottoms": [8]}}, {}, "layer 1 has no thickness"),
        ({"schedules": {"Q": [[0, 1]]}}, {}, "names Q, but only these can have one: R"),
        ({"schedules": {"R": [[9, 1]]}}, {}, "no observation has a time"),
        ({"water_table": {}, "fixed_head": {"east": 0}}, {}, "heads are elevations"),
        ({"barriers": {"F": {"path": [[1, 1], [2, 2]], "leakance": 0}}}, {}, "no two active"),
        ({}, {"time": 5}, "Give experiment.time_steps"),
        ({}, {"quantity": "flow"}, "must be that of a boundary: R"),
    ],
)
def test_refusals_name_their_cause(tmp_path, flow, rows, cause):
    keys = {"grid": GRID, "continuous": {}, "flow": {"rivers": {"R": RIVER}} | flow}
    experiment = Experiment(ExperimentKeys(**keys), Inputs(tmp_path), torch.device("cpu"))
    with pytest.raises(geoinv.InputError, match=cause):
        experiment.heads(geoinv.Observations([0], 1, **ROW | rows), Section())


def test_what_needs_a_linear_aquifer_is_refused(tmp_path):
    zone = {
        "duration": 1e6,
        "fixed_head": {"west": 1},
        "wells": {"P": {"x": 99, "y": 9, "rate": -1}},
    }
    with pytest.raises(geoinv.InputError, match="flow.rivers, only heads and flows"):
        problem(tmp_path, ROW, {"rivers": {"R": RIVER}}, capture_zone=zone)
