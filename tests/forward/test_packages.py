"""Packages that combine, and those with unknowns of their own, against theory and MODFLOW 6."""

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from flow_setups import BY_TEST, EAST, GRID, ROCK, SETUPS, STEPS
from water_tables import DAY, blocks, listed, write

import geoinv
from geoinv import Aquifer, Heads, InputError, Observations, Package, Term, Well

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
LOG10 = geoinv.ContinuousProperties("log10", specific_storage=1e-4)
COMBINED = "river, water table, borehole, two tests"


def uniform(grid, value=-4.0):
    return torch.full((1, *grid.shape), value, dtype=torch.float64)


def rough(grid):
    return -4 + 0.3 * geoinv.normal(geoinv.member_keys(2, 1), grid.size).view(1, *grid.shape)


def test_a_case_gives_the_same_river_water_table_borehole_and_tests_as_python(tmp_path):
    setup = SETUPS[COMBINED](tmp_path)
    setup.table.assign(value=0.0).to_csv(tmp_path / "rows.csv", index=False)
    well = {"x": 50, "y": 50, "rate": BY_TEST, "radius": 0.1, "screen": [1, 19]}
    river = {"stage": 17.5, "bottom": 16, "path": [[10, 0], [10, 100]], "uncertainty": 3}
    experiment = {
        "grid": {"nx": 6, "ny": 5, "nz": 2, "dx": 20, "dy": 20, "dz": 10},
        "continuous": {"specific_storage": 1e-3, "anisotropy": [1, 0.7, 0.2]},
        "time_steps": {"lengths": STEPS.tolist()},
        "flow": {
            "fixed_head": {"east": 17},
            "initial_head": "steady",
            "recharge": 2e-8,
            "recharge_uncertainty": 2,
            "water_table": {"specific_yield": 0.05, "uncertainty": 2},
            "rivers": {"Ems": river | {"conductance_per_metre": 2e-5}},
            "wells": {"P": well | {"uncertainty": {"rate": 1.2, "skin": 1}}},
        },
    }
    prior = {"name": "gaussian", "mean": -4, "covariance": {"sill": 0.1, "length": 50}}
    case = {"observations": "rows.csv", "prior": prior, "experiment": experiment}
    (tmp_path / "case.yaml").write_text(yaml.safe_dump(case, sort_keys=False))
    stated, in_python = (
        geoinv.load_case(tmp_path).problem().forward,
        setup.build(setup.observations()),
    )
    torch.testing.assert_close(stated(rough(GRID)).values, in_python(rough(GRID)).values)
    assert list(stated.uncertain.items()) == list(in_python.uncertain.items())


@pytest.mark.modflow
@pytest.mark.parametrize(("test", "rates"), [("one", [-4e-4] * 4), ("two", None)])
def test_each_test_of_a_borehole_by_a_river_under_a_water_table_is_modflows(tmp_path, test, rates):
    """MAW is given Peaceman's conductance, as a gravel pack whose screen dries as ours does."""
    setup, ends = SETUPS[COMBINED](tmp_path), np.append(0, STEPS.cumsum())
    rates = rates or -8e-4 * np.diff(ends.clip(max=1.5 * DAY)) / STEPS
    ratio = 0.7**0.5
    distance = 0.28 * 20 * np.hypot(ratio, 1) / (1 + ratio)
    pack = 2 * 1e-4 * ratio / np.log(distance / 0.1) * (0.3 - 0.1) / (0.3 + 0.1) * DAY
    river = ";".join(f"1 {row} 1 17.5 {2e-5 * 20 * DAY} 16" for row in range(1, 6))
    packages = {
        "dis": blocks(
            dimensions="NLAY 2; NROW 5; NCOL 6",
            griddata="DELR; CONSTANT 20; DELC; CONSTANT 20; TOP; CONSTANT 20; BOTM LAYERED;"
            "CONSTANT 10; CONSTANT 0",
        ),
        "ic": blocks(griddata="STRT; CONSTANT 17"),
        "npf": blocks(griddata="ICELLTYPE; CONSTANT 1; K; CONSTANT 1"),
        "sto": blocks(
            griddata="ICONVERT; CONSTANT 1; SS; CONSTANT 1e-3; SY; CONSTANT 0.05",
            period_1="STEADY-STATE",
            period_2="TRANSIENT",
        ),
        "chd": listed(period_1=";".join(f"{k} {r} 6 17" for k in (1, 2) for r in range(1, 6))),
        "riv": listed(period_1=river),
        "rch": blocks(options="READASARRAYS", period_1=f"RECHARGE; CONSTANT {2e-8 * DAY}"),
        "maw": blocks(
            options="FLOW_CORRECTION; OBS6 FILEIN seen",
            dimensions="NMAWWELLS 1",
            packagedata="1 0.1 0 17 MEAN 2",
            connectiondata=f"1 1 1 3 3 19 10 {pack} 0.3; 1 2 2 3 3 10 1 {pack} 0.3",
            **{f"period_{k + 2}": f"1 RATE {rate * DAY}" for k, rate in enumerate(rates)},
        ),
    }
    periods = ";".join(f"{length / DAY} 1 1" for length in [0, *STEPS])
    seen = blocks(continuous_fileout_o="P HEAD 1")
    simulation = write(tmp_path / "model", periods, {"a": ("NEWTON", packages)}, seen=seen)
    table = setup.table.assign(value=0.0)
    table = table[(table["test"] == test) & (table["quantity"] != "drawdown")]
    table = table[(table["quantity"] != "flow") | (table["name"] == "Ems")]
    by_name = table.assign(name=table["name"].replace("Ems", "a_riv"), test="")
    by_name.loc[by_name["name"] == "P", ["x", "y", "z"]] = np.nan
    theirs = geoinv.Modflow6(simulation, ROCK, Observations.from_table(by_name))(uniform(GRID))
    ours = setup.build(Observations.from_table(table), device="cpu")(uniform(GRID))
    allowed = np.where(table["quantity"] == "flow", 1e-7, 1e-3)
    assert ((ours.values - theirs.values).abs().numpy() < allowed).all()


def wells_model(folder, newton, convertible, options, period_3):
    """In feet: three layers with five wells, one for each of MAW's equations."""
    wells = ["SPECIFIED 2", "THIEM 3", "SKIN 1", "CUMULATIVE 2", "MEAN 2"]
    connections = (
        "1 1 1 2 2 0 0 30 0; 1 2 3 2 2 0 0 55 0; 2 1 1 4 3 0 0 0 0; 2 2 2 4 3 0 0 0 0;"
        "2 3 3 4 3 0 0 0 0; 3 1 2 1 4 0 0 0.5 1.5; 4 1 1 3 5 0 0 2 1; 4 2 2 3 5 0 0 20 1;"
        "5 1 1 5 1 27 21 3 1; 5 2 3 5 1 8 2 3 1"
    )
    packages = {
        "dis": blocks(
            options="LENGTH_UNITS feet",
            dimensions="NLAY 3; NROW 5; NCOL 6",
            griddata="DELR; INTERNAL; 60 40 50 70 45 80; DELC; CONSTANT 55; TOP; CONSTANT 30;"
            "BOTM LAYERED; CONSTANT 20; CONSTANT 10; CONSTANT 0",
        ),
        "ic": blocks(griddata="STRT; CONSTANT 28"),
        "npf": blocks(
            griddata=f"ICELLTYPE LAYERED; CONSTANT {convertible}; CONSTANT 0; CONSTANT 0;"
            "K LAYERED; CONSTANT 9; CONSTANT 4; CONSTANT 14; K22; CONSTANT 6; K33; CONSTANT 0.05"
        ),
        "sto": blocks(
            griddata=f"ICONVERT; CONSTANT {convertible}; SS; CONSTANT 1e-4; SY; CONSTANT 0.1",
            period_1="STEADY-STATE",
            period_2="TRANSIENT",
        ),
        "chd": listed(period_1="1 1 1 29; 3 5 6 27"),
        "maw": blocks(
            options=f"BOUNDNAMES; TS6 FILEIN series; OBS6 FILEIN seen; {options}",
            dimensions="NMAWWELLS 5",
            packagedata=";".join(f"{k} 0.5 0 28 {w} well_{k}" for k, w in enumerate(wells, 1)),
            connectiondata=connections,
            period_2="1 RATE -150; 2 RATE pump; 3 RATE 40; 4 RATE -90; 5 RATE -110",
            period_3=period_3,
        ),
    }
    heads = ";".join(f"h{k} HEAD {k}" for k in range(1, 6))
    files = {
        "seen": blocks(
            continuous_fileout_o=f"{heads}; low MAW 2 3; all MAW well_5; taken RATE well_5"
        ),
        "series": blocks(attributes="NAME pump; METHOD linear", timeseries="0 0; 2 -200; 9 -50"),
    }
    periods = "1 1 1; 2 3 2; 3 2 1"
    return write(folder, periods, {"a": ("NEWTON" * newton, packages)}, **files)


def well_rows():
    names = ["h1", "h2", "h4", "h5", "h3", "low", "all", "taken"]
    rows = pd.DataFrame([{"name": n, "time": day * DAY} for n in names for day in (1, 2, 3, 6)])
    rows = rows[(rows["name"] != "h3") | (rows["time"] <= 3 * DAY)]
    kinds = np.where(rows["name"].str.match(r"h\d"), "head", "flow")
    return Observations.from_table(rows.assign(quantity=kinds, value=0.0, std=1.0))


@pytest.mark.modflow
@pytest.mark.parametrize(
    ("newton", "convertible", "options", "period_3"),
    [
        (False, 0, "", "1 RATE 0"),
        (False, 0, "NO_WELL_STORAGE", "3 STATUS inactive; 1 STATUS constant; 1 WELL_HEAD 24"),
        (False, 0, "", "1 STATUS constant; 2 STATUS constant; 4 WELL_HEAD 24"),
        (False, 1, "", "5 RATE_SCALING 22 6; 4 RATE 70; 4 RATE_SCALING 27 4"),
        (True, 1, "", "5 RATE -400; 3 STATUS inactive"),
        (True, 1, "FLOW_CORRECTION", "5 RATE -1500"),
    ],
)
def test_multi_aquifer_wells_are_modflows(tmp_path, newton, convertible, options, period_3):
    simulation, data = wells_model(tmp_path, newton, convertible, options, period_3), well_rows()
    unknowns = {"k": geoinv.Unknown("conductivity", 2), "pump": geoinv.Unknown("pumping", 2)}
    for chosen in (unknowns, {"k": unknowns["k"]}):
        ours, theirs = (
            make(simulation, None, data, unknowns=chosen, device="cpu")
            for make in (geoinv.ImportedFlow, geoinv.Modflow6)
        )
        given = torch.zeros(1, *ours.grid.shape), {n: torch.tensor([1.1]) for n in ours.nominal}
        found, expected = ours(*given).values[0].numpy(), theirs(*given).values[0].numpy()
        is_head = np.equal(data.quantity, "head")
        assert np.ptp(expected[is_head]) > 0.3
        np.testing.assert_allclose(found[is_head], expected[is_head], rtol=0, atol=1e-3)
        np.testing.assert_allclose(found[~is_head], expected[~is_head], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("period_3", "cause"),
    [
        ("1 HEAD_LIMIT 20", "setting HEAD_LIMIT in MAW"),
        ("1 FLOWING_WELL 29 10 1", "setting FLOWING_WELL in MAW"),
        ("1 STATUS inactive", r"\(h1\) is the head of .* one that is inactive"),
        ("9 RATE -1", "there is no well 9|a value is missing"),
    ],
)
def test_what_maw_cannot_honour_is_refused_by_name(tmp_path, period_3, cause):
    with pytest.raises(InputError, match=cause):
        geoinv.ImportedFlow(wells_model(tmp_path, False, 0, "", period_3), None, well_rows())


def test_both_solvers_give_the_same_boreholes_tests_and_flows(tmp_path):
    """A drain far above the heads does nothing, but takes the equations to Newton's method."""
    setup = SETUPS[COMBINED](tmp_path)
    data = setup.observations(np.flatnonzero(setup.table["name"] != "Ems"))
    well = Well(50, 50, BY_TEST, name="P", radius=0.1, skin=2, screen=(1, 19))
    keys = {"fixed_head": EAST, "recharge": 2e-8, "wells": [well], "initial_head": "steady"}
    keys["general_head"] = {"west": geoinv.GeneralHead(17.2, distance=40)}
    options = {"steps": STEPS, "tolerance": 1e-9, "device": "cpu"}
    dry = {"high": geoinv.Drain(90.0, conductance=1e-3)}
    linear, stepped = (
        Heads(Aquifer(GRID, **keys, drains=d), ROCK, data, **options) for d in ({}, dry)
    )
    assert type(linear.solver) is not type(stepped.solver)
    torch.testing.assert_close(
        linear(rough(GRID)).values, stepped(rough(GRID)).values, atol=1e-8, rtol=1e-6
    )

    maps = []
    for model in (linear, stepped):
        solver, conductivity = geoinv.FlowSolver(model.aquifer, tolerance=1e-9), 10 ** rough(GRID)
        heads = solver.transient(conductivity, 1e-3, [0, 1e5, 3e5], steps=STEPS, test="two")
        maps.append(
            [
                heads,
                solver.steady(conductivity, test="one"),
                1e4 * solver.steady_flows(conductivity, test="one"),
            ]
        )
    torch.testing.assert_close(*maps, atol=1e-6, rtol=0)


def test_a_flow_row_leaves_a_wells_radius_skin_and_screen():
    """Thiem's drawdown between the well and its cell, whose head stands for 0.198 of its width."""
    grid = geoinv.Grid(9, 9, dx=10, dy=10, dz=10)
    ring = np.pad(np.full((7, 7), np.nan), 1)
    aquifer = Aquifer(
        grid, fixed_head=ring, wells=[Well(45, 45, -1e-3, name="W", radius=0.1, skin=2)]
    )
    data = Observations(
        [0] * 4,
        1,
        name=["W", "", "W", "fixed_head"],
        x=[45, 47, np.nan, np.nan],
        y=[45, 45, np.nan, np.nan],
        quantity=["head", "head", "flow", "flow"],
    )
    well, cell, pumped, inflow = Heads(aquifer, LOG10, data)(uniform(grid)).values[0].tolist()
    assert cell - well == pytest.approx((np.log(0.14 * 200**0.5 / 0.1) + 2) / (2 * np.pi), 1e-6)
    assert (pumped, inflow) == pytest.approx((-1e-3, 1e-3))


def test_a_borehole_that_is_pumped_dry_fails_with_that_reason():
    well = Well(50, 50, -2e-3, name="P", radius=0.1, screen=(12, 19))
    aquifer = Aquifer(GRID, fixed_head=EAST, wells=[well], water_table=geoinv.WaterTable())
    model = Heads(aquifer, LOG10, Observations([0], 1, name="P"))
    result = model(torch.cat([uniform(GRID, -5.0), uniform(GRID, -2.5)]))
    assert list(result.failures) == [0] and "pumped well" in result.failures[0]
    assert 16 < result.values[1, 0] < 17


class Seepage(Term):
    def flow(self, coefficients, heads):
        return coefficients[0] * (heads[1] - heads[0])


def pond(cells, **keys):
    seepage = Seepage(cells, {"bed": 1e-3}, others=GRID.size, scales={"bed": ("pond_bed", 3)})
    return Package("pond", [seepage], **{"areas": [400], "initial_heads": 19} | keys)


def test_a_users_pond_drains_as_backward_euler_says(backend):
    """Into a cell whose head is fixed, so that the level falls by a known factor in each step."""
    aquifer = Aquifer(GRID, fixed_head=EAST, initial_head=17, packages=[pond([GRID.size - 1])])
    data = Observations([0, 0], 1, name="pond", quantity=["head", "flow"], time=STEPS.sum())
    model = Heads(aquifer, LOG10, data, steps=STEPS, tolerance=1e-9, backend=backend)
    bed = torch.tensor([2.0], dtype=torch.float64, requires_grad=True)
    level, inflow = model(uniform(GRID), {"pond_bed": bed}).values[0].cpu()
    height = 2 / (1 + bed * 1e-3 * torch.tensor(STEPS) / 400).prod()
    torch.testing.assert_close([level, inflow], [17 + height, 1e-3 * bed[0] * height])
    torch.testing.assert_close(*(torch.autograd.grad(each, bed) for each in (level, height)))
    assert model.uncertain == {"pond_bed": (1, 3)}


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: {"packages": [pond([3], areas=[])]}, "pond names a node that is not there"),
        (lambda: {"packages": [pond([3.5])]}, "nodes must be a list of whole numbers"),
        (lambda: {"packages": [pond([3]), pond([4])]}, "has the name of another boundary"),
        (lambda: {"packages": [Seepage([3], {})]}, "must be a geoinv.Package"),
        (lambda: {"rivers": [geoinv.River(1, 0, conductance=1)]}, r"\{name: geoinv.River"),
        (lambda: {"rivers": {"R": geoinv.River(1, 0)}}, "either a path"),
        (lambda: {"water_table": 0.2}, "must be a geoinv.WaterTable"),
        (lambda: {"water_table": geoinv.WaterTable()}, "specific_yield must be given"),
        (lambda: {"layers": geoinv.Layers(20, [0])}, "has 1 entries, but the grid has 2"),
        (lambda: {"schedules": {"fixed_head": [[5, 1], [2, 0]]}}, "whose starts rise"),
    ],
)
def test_a_wrong_aquifer_is_refused_with_the_cause(make, cause):
    data = Observations([0], 1, x=5, y=5, z=5, time=60)
    with pytest.raises(InputError, match=cause):
        Heads(Aquifer(GRID, fixed_head=EAST, initial_head=17, **make()), LOG10, data, steps=STEPS)
