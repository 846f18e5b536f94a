"""geoinv reads a model as MODFLOW 6 does, however it is written."""

import struct
import subprocess

import numpy as np
import pytest
import torch
from flopy.utils import HeadFile
from modflow_models import dis, listing, npf, sto, untouched, write
from modflow_syntax import COLUMNS, INACTIVE, LAYERS, PERIODS, ROWS, RandomModel
from pytest import approx

import geoinv
from geoinv import InputError, Unknown
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.stresses import value_of
from geoinv.simulators.modflow.translation.model import ImportedFlow
from geoinv.simulators.modflow.writing import export_member, export_rewritten

DAY = 86400
# With 20 m in the first cell, this well lowers the head by 1 m from each cell to the next.
WELL = "1 1 5 -0.003"
# A model that runs quickly in the built-in solver.
PLAIN = {"backend": "torch", "device": "cpu", "tolerance": 1e-7}


def modflow_heads(folder):
    """The heads `(period, cell)` that plain MODFLOW saves, as FloPy reads them."""
    run = subprocess.run(["mf6"], cwd=folder, capture_output=True, text=True, errors="replace")
    assert "Normal termination" in run.stdout, run.stdout[-600:]
    with HeadFile(folder / "m.hds") as file:
        return file.get_alldata().reshape(PERIODS, -1)


def predict(model, **parameters):
    sizes = {name: torch.tensor([size], dtype=torch.float64) for name, size in parameters.items()}
    result = model(torch.zeros(1, *model.grid.shape), sizes)
    assert not result.failures, result.failures
    return result.values[0].numpy()


def at_last_cell(count=1, **rows):
    return geoinv.Observations([0] * count, 1, x=45, y=5, **rows)


@pytest.mark.modflow
@pytest.mark.parametrize(
    "seed", [*range(10), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(10, 70))]
)
def test_a_model_in_any_syntax_gives_modflows_heads(tmp_path, seed):
    RandomModel(tmp_path / "original", seed)
    expected = modflow_heads(tmp_path / "original")
    simulation = geoinv.Modflow6Simulation(tmp_path / "original").with_geology()

    names = ("conductivity", "specific_storage", "recharge", "pumping", "stage", "conductance")
    unknowns = {
        name: Unknown(name, 2, per="period" if seed % 2 and name in names[2:] else None)
        for name in names
        if name != "specific_storage" or not all(simulation.steady)
    }
    assert len(export_rewritten(ModelInputs(simulation, None, unknowns), tmp_path / "copy")) >= 7
    assert modflow_heads(tmp_path / "copy") == approx(expected, abs=1e-6)

    period, layer, row, column = np.indices((PERIODS, LAYERS, ROWS, COLUMNS)).reshape(4, -1)
    is_active = np.arange(expected.size) % expected.shape[1] != INACTIVE
    places = {"x": 100 * column + 50, "y": 100 * (ROWS - row) - 50, "layer": layer + 1}
    places["time"] = 10 * DAY * (period + 1)
    data = geoinv.Observations(
        np.zeros(is_active.sum()), 1, **{key: values[is_active] for key, values in places.items()}
    )
    heads = predict(ImportedFlow(simulation, None, data, **PLAIN))
    assert heads == approx(expected.ravel()[is_active], abs=1e-4)


def test_a_word_is_a_number_where_modflow_takes_it_for_one():
    """MODFLOW 6.8.1 gave these rates for a well, with a time series of each name at hand."""
    numbers = {"1e5": 1e5, "3*2": 2, "1/2": 1, "1-2": 0.01, "1q2": 100, "-1+2": -100}
    assert {word: value_of(word) for word in numbers} == numbers
    assert np.isnan([value_of(word) for word in ("101_2", "1d", "e5", "1.2.3", "nan1")]).all()


def test_inputs_that_modflow_refuses_or_reads_by_version_are_refused(tmp_path):
    layer = struct.pack("<2i2d16s3i5d", 1, 1, 1, 1, b"HEAD", 5, 1, 1, *[20] * 5)
    wells = {"dimensions": "maxbound 1", 2: WELL, 1: WELL}
    recharge = {"options": "readasarrays; auxiliary share; auxmultname share"}
    recharge |= {1: "recharge; constant 1e-8; share; constant 2", 2: "recharge; constant 1e-8"}
    grid_wells = {"options": "readarraygrid", 1: "q; constant -1e-5"}
    with_gap = dis(1, 1, 5, [0], more="idomain; internal; 1 1 1 0 1")
    for index, (packages, cause) in enumerate(
        [
            ({"npf": npf(more="k; constant 1")}, "K is given twice"),
            ({"npf": npf("internal; 1,,1 1 1 1")}, "second comma"),
            ({"ic": {"griddata": "strt; open/close old.hds (binary)"}}, "old.hds has 184 bytes"),
            ({"wel": wells}, "PERIOD 1 follows PERIOD 2"),
            ({"rch": recharge}, "PERIOD 2 of RCH .* multiplier SHARE"),
            ({"wel": grid_wells, "dis": with_gap}, "a value in an inactive cell in period 1"),
        ]
    ):
        folder = tmp_path / str(index)
        folder.mkdir()
        (folder / "old.hds").write_bytes(2 * layer)
        with pytest.raises(InputError, match=cause):
            simulation = write(folder, periods="1 1 1; 1 1 1; 1 1 1", **packages)
            ImportedFlow(simulation, None, geoinv.Observations([0], 1, x=5, y=5, time=1))


def test_an_empty_period_switches_off_a_rate_and_a_multiplier_from_series(tmp_path):
    """With recharge the last head is 2 m above the fixed one, and without it they are level."""
    options = "readasarrays; auxiliary share; auxmultname share; tas6 filein a; tas6 filein b"
    named = "recharge timearrayseries rain; share timearrayseries share"
    files = {
        file: {"attributes": f"name {name}; method stepwise"}
        | {f"time {time}": f"constant {value}" for time in (0, 9)}
        for file, name, value in (("a", "rain", 3e-6), ("b", "share", 2))
    }
    recharge = {"options": options, 1: named, 2: "", 3: named}
    simulation = write(tmp_path, periods="1 1 1; 1 1 1; 1 1 1", rch=recharge, files=files)
    data = geoinv.Observations([0, 0, 0], 1, x=45, y=5, time=[1, 2, 3])
    assert predict(ImportedFlow(simulation, None, data, **PLAIN)) == approx([22, 20, 22])


def test_a_time_array_series_may_keep_its_arrays_in_files(tmp_path):
    """A fifth of the well's rate falls on each cell, so the heads rise by 0.8, 0.6, 0.4 and 0.2."""
    recharge = {"options": "readasarrays; tas6 filein m.tas", 1: "recharge timearrayseries rain"}
    series = {"attributes": "name rain; method stepwise"}
    series |= {f"time {time}": "open/close rain.txt factor 2" for time in (0, 9)}
    files = {"m.tas": series, "rain.txt": "3e-6 " * 5}
    simulation = write(tmp_path, rch=recharge, files=files)
    assert predict(ImportedFlow(simulation, None, at_last_cell(), **PLAIN)) == approx([22])


@pytest.mark.modflow
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_model_made_on_windows_runs_and_its_accented_names_are_found(tmp_path, encoding):
    folder = tmp_path / "m"
    write(folder, wel=listing("open/close list", options="boundnames"), npf=npf("open/close k"))
    (folder / "Daten").mkdir()
    (folder / "Daten/K.TXT").write_text("1e-4 " * 5)
    (folder / "Daten/Förderung.txt").write_bytes(f"{WELL} SÜD-à\r\n".encode(encoding))
    for name, old, new in (
        ("m.wel", "close list", r"close daten\förderung.txt"),
        ("m.npf", "close k", r"close .\DATEN\k.txt"),
        ("m.nam", "m.dis", r".\M.Dis"),
    ):
        (folder / name).write_text((folder / name).read_text().replace(old, new), encoding)
    for name in ("m.npf", "mfsim.nam"):
        (folder / name).rename(folder / name.upper())
    simulation = geoinv.Modflow6Simulation(folder).with_geology()
    rows = {"name": ["", "Süd-à"], "quantity": ["head", "flow"], "x": [45, np.nan]}
    data = geoinv.Observations([0, 0], 1, y=[5, np.nan], **rows)
    assert predict(geoinv.Modflow6(simulation, None, data)) == approx([16, -0.003])
    unknowns = {"q": Unknown("pumping", 2, boundary="Süd-à")}
    for model in (
        geoinv.Modflow6(simulation, None, data, unknowns=unknowns),
        ImportedFlow(simulation, None, data, unknowns=unknowns, **PLAIN),
    ):
        assert predict(model, q_factor=2) == approx([12, -0.006])


@pytest.mark.modflow
def test_a_model_that_is_not_read_needs_no_output_control(tmp_path):
    east = {"dis": dis(1, 1, 5, [0], options="xorigin 50"), "chd": listing("1 1 5 11")}
    link = {"m.exg": {"dimensions": "nexg 1", "exchangedata": "1 1 5 1 1 1 1 5 5 10"}}
    model = write(tmp_path, others={"east": east}, exchanges="gwf6-gwf6 m.exg m east", files=link)
    assert untouched(model, "mf6", x=45, y=5) == approx([16])


@pytest.mark.modflow
@pytest.mark.parametrize(
    ("packages", "heads"),
    [
        ({"riv": listing("1 1 5 17 1e6 16.9")}, [16.9, 16.9]),
        ({"riv": listing("1 1 5 level 1e6 16.9", options="ts6 filein m.ts")}, [16.9, 18]),
        ({"riv": listing("1 1 5 19.5 1e6 level", options="ts6 filein m.ts")}, [18.5, 19]),
        ({"ghb": listing("1 1 5 17 1e6"), "npf": npf(convertible=1)}, [16.5, 16.5]),
    ],
)
def test_both_forward_models_hold_a_stage_at_its_floor(tmp_path, packages, heads):
    """The boundary conducts so well that its cell takes its level, which is lowered by 1 m."""
    series = {"attributes": "name level; method stepwise", "timeseries": "0 17; 1 19; 9 19"}
    simulation = write(
        tmp_path, dis=dis(1, 1, 5, [16.5]), periods="2 2 1", files={"m.ts": series},
        options="newton", **packages,
    )  # fmt: skip
    data, unknowns = (
        at_last_cell(2, time=[1, 2]),
        {"level": Unknown("stage", shift=1, package=next(iter(packages)))},
    )
    for model in (
        geoinv.Modflow6(simulation, None, data, unknowns=unknowns),
        ImportedFlow(simulation, None, data, unknowns=unknowns, **PLAIN),
    ):
        assert predict(model, level_shift=-1) == approx(heads, abs=1e-3)


@pytest.mark.modflow
def test_many_scaled_series_share_one_file(tmp_path):
    count = 1100
    series = {"attributes": "name q; method stepwise", "timeseries": "0 -0.003; 9999 -0.003"}
    simulation = write(
        tmp_path / "m", wel=listing("1 1 5 q", options="ts6 filein m.ts"), sto=sto(ss=1e-12),
        periods=";".join(["1 1 1"] * count), files={"m.ts": series},
    )  # fmt: skip
    unknowns = {"q": Unknown("pumping", 2, per="period")}
    data = at_last_cell(2, time=[1, count])
    model = geoinv.Modflow6(simulation, None, data, unknowns=unknowns)
    factors = dict(zip(model.inputs.effects[0].names, np.linspace(2, 3, count), strict=True))
    assert predict(model, **factors) == approx([12, 8], abs=1e-3)
    export_member(model.inputs, tmp_path / "member", {"field": np.zeros((1, 1, 5)), **factors})
    assert len(list((tmp_path / "member").glob("*.ts"))) == 2


def test_a_model_for_an_earlier_modflow_gets_the_advice_to_convert_it(tmp_path):
    (tmp_path / "old.NAM").write_text("LIST 2 old.lst\nBAS6 13 old.bas\nUPW 31 old.upw\n")
    for path in (tmp_path, tmp_path / "old.NAM"):
        with pytest.raises(InputError, match="`mf5to6 old.NAM converted`"):
            geoinv.Modflow6Simulation(path)
