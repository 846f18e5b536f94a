"""Every kind of built-in flow model, on one small grid and with one kind of table."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from water_tables import DAY, blocks, listed, write

import geoinv

GRID = geoinv.Grid(6, 5, 2, dx=20, dy=20, dz=10)
STEPS = geoinv.time_steps(4 * DAY, 4, 1.3)
ROCK = geoinv.ContinuousProperties("log10", specific_storage=1e-3, anisotropy=[1, 0.7, 0.2])
EAST = np.where(np.arange(6) == 5, 17.0, np.nan) * np.ones(GRID.shape)
RIVER = geoinv.River(
    17.5, 16.0, path=[[10, 0], [10, 100]], conductance_per_metre=2e-5, uncertainty=3
)
WATER_TABLE = geoinv.WaterTable(0.05, uncertainty=2)


class Setup(NamedTuple):
    """`build` takes the observations and the solver's options."""

    build: Callable
    table: pd.DataFrame
    is_linear: bool

    def observations(self, rows=slice(None)):
        return geoinv.Observations.from_table(self.table.iloc[rows].assign(value=0.0))


def table(flows, tests=("",), more=(), days=(0.5, 2, 4)):
    """A point, a screen through both layers, a drawdown and the named flows, at some times."""
    sites = [
        {"name": "A", "quantity": "head", "x": 38, "y": 64, "z": 5},
        {"name": "S", "quantity": "head", "x": 85, "y": 33, "screen_bottom": 2, "screen_top": 15},
        *([{"name": "D", "quantity": "drawdown", "x": 72, "y": 74, "z": 15}] if days[0] else []),
        *({"name": name, "quantity": "flow"} for name in flows),
        *more,
    ]
    rows = [
        site | {"test": test, "time": day * DAY or np.nan}
        for test in tests
        for site in sites
        for day in days
    ]
    rows = pd.DataFrame(rows)
    return rows.assign(std=np.where(rows["quantity"] == "flow", 2e-5, 0.02))


def stated(flows, *, is_linear, tests=("",), more=(), days=(0.5, 2, 4), **keys):
    rate = {test: -4e-4 * (k + 1) for k, test in enumerate(tests)} if tests[0] else -5e-4
    keys = {
        "fixed_head": EAST,
        "initial_head": 17,
        "recharge": 2e-8,
        "recharge_uncertainty": 2,
        "wells": [geoinv.Well(50, 50, rate, 5, name="P", uncertainty={"rate": 1.2})],
    } | keys

    def build(rows, **options):
        return geoinv.Heads(geoinv.Aquifer(GRID, **keys), ROCK, rows, steps=STEPS, **options)

    return Setup(build, table(["fixed_head", "P", *flows], tests, more, days), is_linear)


def borehole(rate):
    uncertainty = {"rate": 1.2, "skin": 1}
    return geoinv.Well(50, 50, rate, name="P", radius=0.1, screen=(1, 19), uncertainty=uncertainty)


def imported(folder, *, water_table, wells):
    """The same grid in MODFLOW's files, with a geology of finer cells on it."""
    east = ";".join(f"{layer} {row} 6 17" for layer in (1, 2) for row in range(1, 6))
    packages = {
        "dis": blocks(
            options="LENGTH_UNITS meters",
            dimensions="NLAY 2; NROW 5; NCOL 6",
            griddata="DELR; CONSTANT 20; DELC; CONSTANT 20; TOP; CONSTANT 20; BOTM LAYERED;"
            "CONSTANT 10; CONSTANT 0",
        ),
        "ic": blocks(griddata="STRT; CONSTANT 17"),
        "npf": blocks(griddata=f"ICELLTYPE; CONSTANT {int(water_table)}; K; CONSTANT 8"),
        "sto": blocks(
            griddata=f"ICONVERT; CONSTANT {int(water_table)}; SS; CONSTANT 1e-3; SY; CONSTANT 0.05",
            period_1="STEADY-STATE",
            period_2="TRANSIENT",
        ),
        "chd": listed(period_1=east),
        "ghb": listed(period_1="1 1 1 17.5 20; 2 4 1 17.2 10"),
        "rch": blocks(options="READASARRAYS", period_1="RECHARGE; CONSTANT 2e-3"),
    }
    unknowns = {
        "bed": geoinv.Unknown("conductance", 3),
        "ss": geoinv.Unknown("specific_storage", 2),
    }
    more = []
    if wells == "maw":
        packages["maw"] = blocks(
            options="OBS6 FILEIN seen",
            dimensions="NMAWWELLS 1",
            packagedata="1 0.1 0 17 CUMULATIVE 2",
            connectiondata="1 1 1 3 3 20 10 2 0.3; 1 2 2 3 3 10 0 2 0.3",
            period_2="1 RATE -40",
        )
        more = [{"name": "level", "quantity": "head"}, {"name": "deep", "quantity": "flow"}]
    else:
        packages["wel"] = listed(period_2="2 3 3 -40")
    if water_table:
        unknowns |= {"pump": geoinv.Unknown("pumping", 1.2), "rain": geoinv.Unknown("recharge", 2)}
    simulation = write(
        folder,
        "0 1 1; 4 4 1.3",
        {"a": ("NEWTON" if water_table else "", packages)},
        seen=blocks(continuous_fileout_o="level HEAD 1; deep MAW 1 2"),
    )
    if wells == "finer":
        simulation = simulation.with_geology(geoinv.GeologyGrid(cell=[10, 20]))

    def build(rows, **options):
        return geoinv.ImportedFlow(simulation, ROCK, rows, unknowns=unknowns, **options)

    return Setup(build, table(["a_chd", "a_ghb"], more=more, days=(1, 2, 4)), not water_table)


IN_WELL = [{"name": "P", "quantity": "head", "x": 50, "y": 50, "z": 5}]
BY_TEST = {"one": -4e-4, "two": [[0, -8e-4], [1.5 * DAY, 0]]}
OUTSIDE = {
    "leakage": geoinv.Leakage(2e-8, 17.3, uncertainty=3),
    "general_head": {"west": geoinv.GeneralHead(17.2, distance=40)},
}
SETUPS = {
    "linear": lambda _: stated(["leakage", "general_head"], is_linear=True, **OUTSIDE),
    "linear, steady": lambda _: stated(["leakage"], is_linear=True, days=(0,), **OUTSIDE),
    "linear, borehole": lambda _: stated([], is_linear=True, more=IN_WELL, wells=[borehole(-5e-4)]),
    "linear, two tests": lambda _: stated(
        ["recharge"], is_linear=True, tests=("one", "two"), initial_head="steady"
    ),
    "water table": lambda _: stated(
        ["Ems"], is_linear=False, water_table=WATER_TABLE, rivers={"Ems": RIVER}
    ),
    "river, water table, borehole, two tests": lambda _: stated(
        ["Ems"],
        is_linear=False,
        tests=("one", "two"),
        more=IN_WELL,
        initial_head="steady",
        water_table=WATER_TABLE,
        rivers={"Ems": RIVER},
        wells=[borehole(BY_TEST)],
    ),
    "imported, linear": lambda folder: imported(folder, water_table=False, wells="wel"),
    "imported, linear, finer geology": lambda f: imported(f, water_table=False, wells="finer"),
    "imported, linear, MAW": lambda folder: imported(folder, water_table=False, wells="maw"),
    "imported, water table, MAW": lambda folder: imported(folder, water_table=True, wells="maw"),
}
