"""What further rows of a table cost: flows in a linear Jacobian, and long series in RML."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import flopy
import numpy as np
import pandas as pd
import torch
from cases import experiment
from timing import race

import geoinv
from geoinv.analysis.geology import windows
from hot_paths.table import Row

MEMBERS, PERIODS, WELLS = 32, 30, 50
CASE = """observations: heads.csv
forward: flow
device: cpu
experiment:
  modflow6: model
  unknowns:
    k: {input: conductivity, factor: 5, length: 400}
    rch: {input: recharge, factor: 2}
method: {name: rml, members: 8, steps: 2}
"""


def _flow_rows() -> list[Row]:
    """The pumping test's Jacobian, without and with the flow from its fixed heads."""
    case = experiment()
    heads = pd.DataFrame(case.monitoring().columns())
    times = np.unique(heads["time"])
    flows = pd.DataFrame({"name": "fixed_head", "quantity": "flow", "time": times})
    tables = {
        f"{len(heads)} heads": heads,
        "And one flow": pd.concat([heads, flows[-1:]]),
        f"And that flow at {len(times)} times": pd.concat([heads, flows]),
    }
    fields = torch.tensor(windows(geoinv.training_image(), (1, 128, 128), MEMBERS)).double()

    def jacobian_rows(model: geoinv.Heads) -> int:
        return model.jacobian(fields).rows.shape[2]

    rivals = {}
    for name, table in tables.items():
        rows = table[["name", "x", "y", "time", "quantity"]].assign(value=0.0, std=1.0)
        data = geoinv.Observations.from_table(rows)
        model = geoinv.Heads(case.aquifer, case.properties, data, steps=case.steps, device="cpu")
        rivals[name] = partial(jacobian_rows, model)
    return [
        Row("A linear Jacobian", name, seconds / MEMBERS, megabytes, result=f"{count} rows")
        for name, (seconds, megabytes, count) in race(rivals, 5).items()
    ]


def _write_basin(folder: Path, water_table: bool) -> None:
    """20 × 20 cells with recharge, and a well whose rate changes in each of 30 periods."""
    mf6 = flopy.mf6
    simulation = mf6.MFSimulation(sim_ws=folder, verbosity_level=0)
    mf6.ModflowTdis(simulation, time_units="days", nper=PERIODS, perioddata=[(10, 1, 1)] * PERIODS)
    mf6.ModflowIms(simulation)
    flow = mf6.ModflowGwf(simulation, newtonoptions="newton" if water_table else None)
    mf6.ModflowGwfdis(flow, nrow=20, ncol=20, delr=50, delc=50, top=35, length_units="meters")
    mf6.ModflowGwfic(flow, strt=30)
    mf6.ModflowGwfnpf(flow, icelltype=int(water_table), k=10)
    states = {"steady_state": {0: True}, "transient": {1: True}}
    mf6.ModflowGwfsto(flow, iconvert=int(water_table), ss=1e-3, sy=0.1, **states)
    sides = [((0, row, column), head) for row in range(20) for column, head in ((0, 30), (19, 28))]
    mf6.ModflowGwfchd(flow, stress_period_data=sides)
    mf6.ModflowGwfrcha(flow, recharge=5e-4)
    rates = {k: [((0, 9, 9), -300 - 150 * np.sin(k))] for k in range(1, PERIODS)}
    mf6.ModflowGwfwel(flow, stress_period_data=rates)
    simulation.write_simulation(silent=True)


def _write_case(folder: Path, water_table: bool) -> None:
    """The basin, with the heads of one draw of its prior in 50 wells at the end of each period."""
    _write_basin(folder / "model", water_table)
    (folder / "case.yaml").write_text(CASE)
    places = np.random.default_rng(0).uniform(60, 940, (WELLS, 2))
    table = pd.DataFrame(
        [
            {"name": f"W{k}", "x": x, "y": y, "time (d)": 10 * (period + 1), "head": 29, "std": 0.1}
            for k, (x, y) in enumerate(places)
            for period in range(PERIODS)
        ]
    )
    table.to_csv(folder / "heads.csv", index=False)
    problem = geoinv.load_case(folder).problem()
    fields = problem.prior.sample(geoinv.member_keys(0, 1))
    heads = problem.forward(fields, {"rch_factor": torch.tensor([1.4])}).values[0]
    table.assign(head=heads.numpy()).to_csv(folder / "heads.csv", index=False)


def readings_in_rml(job: str, case: Path, scratch: Path) -> list[Row]:
    """Time RML on a case's `heads.csv`, and on a tenth of its readings, thinned in two ways."""
    table = pd.read_csv(case / "heads.csv")
    wells = table["name"].unique()
    tables = {
        "Every tenth reading of each well": table[table.groupby("name").cumcount() % 10 == 9],
        "Every reading of a tenth of the wells": table[table["name"].isin(wells[::10])],
        "Every reading of every well": table,
    }

    def misfits(problem: geoinv.Problem, method: geoinv.RML) -> str:
        scores = geoinv.invert(problem, method).scores
        readings = len(problem.observations)
        return (
            f"{readings:,} readings; misfit {scores['prior_misfit']:.1f} to {scores['misfit']:.2f}"
        )

    rivals = {}
    for number, (name, rows) in enumerate(tables.items()):
        rows.to_csv(path := scratch / f"readings_{number}.csv", index=False)
        loaded = geoinv.load_case(case, {"observations": str(path)})
        rivals[name] = partial(misfits, loaded.problem(), loaded.method())
    return [
        Row(job, name, seconds, megabytes, result=result)
        for name, (seconds, megabytes, result) in race(rivals).items()
    ]


def measure(device: torch.device) -> list[Row]:
    rows = _flow_rows()
    for job, water_table in (("RML, confined", False), ("RML, water table", True)):
        with tempfile.TemporaryDirectory() as name, warnings.catch_warnings(action="ignore"):
            _write_case(folder := Path(name), water_table)
            rows += readings_in_rml(job, folder, folder)
    return rows
