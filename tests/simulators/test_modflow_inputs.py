"""What a member changes in a MODFLOW model. FloPy reads the files back."""

import flopy
import numpy as np
import pandas as pd
import pytest
import torch
from modflow_models import dis, listing, npf, sto, write
from pytest import approx

import geoinv
from geoinv import ContinuousProperties, FaciesProperties, GeologyGrid, InputError, Rock, Unknown
from geoinv.roles.parameters import parameter_values, score_counts
from geoinv.simulators.modflow.inputs import ModelInputs
from geoinv.simulators.modflow.writing import export_member

DAY, FOOT = 86400, 0.3048
THREE = dis(3, 1, 5, [20, 15, 0])


def member(tmp_path, model, properties=None, field=0.0, unknowns=None, **parameters):
    """FloPy's view of it, and the files that differ."""
    folder, field = tmp_path / "member", np.broadcast_to(field, model.grid.shape).astype(float)
    export_member(ModelInputs(model, properties, unknowns), folder, {"field": field, **parameters})
    changed = {
        file.name
        for file in model.folder.files()
        if file.read_bytes() != (folder / file.name).read_bytes()
    }
    return flopy.mf6.MFSimulation.load(sim_ws=folder, verbosity_level=0).get_model("m"), changed


def test_nothing_changes_unless_it_is_stated(tmp_path):
    model = write(tmp_path / "m", sto=sto())
    assert member(tmp_path, model)[1] == set()
    flow, changed = member(tmp_path, model, ContinuousProperties(), -3)
    assert changed == {"m.npf"} and flow.npf.k.array == approx(1e-3)
    assert not flow.npf.k22.has_data() and not flow.npf.k33.has_data()
    rocks = FaciesProperties({0: Rock(1e-4), 1: Rock(1e-4, 1e-5)})
    flow, changed = member(tmp_path, model, rocks, [0, 1, 0, 0, 1])
    assert changed == {"m.sto"} and flow.sto.ss.array.ravel() == approx(
        [1e-3, 1e-5, 1e-3, 1e-3, 1e-5]
    )


def test_channels_fill_an_aquifer_while_the_aquitard_keeps_its_own(tmp_path):
    own = npf(
        "constant 1e-4; constant 1e-9; constant 1e-4", more="k33; constant 0.1", options="k33overk"
    )
    whole, rocks = (
        write(tmp_path / "m", dis=THREE, npf=own),
        FaciesProperties({0: Rock(1e-5), 1: Rock(1e-3)}),
    )
    with pytest.warns(geoinv.GeoinvWarning, match=r"1e\+04 times in layer 2\."):
        ModelInputs(whole, rocks).warn_of_large_changes(torch.zeros(1, 3, 1, 5))
    model = whole.with_geology(GeologyGrid(layers=3))
    assert model.grid.shape == (1, 1, 5)
    factor = 2.0 ** np.arange(5).reshape(1, 1, 5)
    unknowns = {"clay": Unknown("conductivity", 10, layers=2, length=20)}
    flow, _ = member(tmp_path, model, rocks, [0, 1, 1, 0, 0], unknowns, clay_factor=factor)
    expected = [[1e-4] * 5, 1e-9 * factor.ravel(), [1e-5, 1e-3, 1e-3, 1e-5, 1e-5]]
    np.testing.assert_allclose(flow.npf.k.array[:, 0], expected)
    assert flow.npf.k33overk.get_data() and flow.npf.k33.array == approx(0.1)


def test_options_keep_the_meaning_of_arrays(tmp_path):
    grid = dis(3, 1, 5, [20, 15, 0], options="length_units feet")
    model = write(
        tmp_path / "m", dis=grid, unit="days", sto=sto(options="storagecoefficient", convertible=1),
        npf=npf("constant 4", more="k33; constant 0.1", options="k33overk"),
    )  # fmt: skip
    unknowns = {
        "k": Unknown("conductivity", 2),
        "kv": Unknown("vertical_conductivity", 2, value=FOOT / DAY, layers=2),
        "ss": Unknown("specific_storage", 2, value=1e-5 / FOOT),
        "sy": Unknown("specific_yield", 2, per="layer", limits=(0, 0.35)),
    }
    yields = {f"sy_factor[layer {k}]": 2.0 * k for k in (1, 2)}
    flow, _ = member(tmp_path, model, None, 0, unknowns, k_factor=5.0, **yields)
    found = [own.array[:, 0, 0] for own in (flow.npf.k, flow.npf.k33, flow.sto.ss, flow.sto.sy)]
    expected = [[20] * 3, [0.1, 1 / 20, 0.1], [1e-4, 5e-5, 1.5e-4], [0.2, 0.35, 0.1]]
    np.testing.assert_allclose(found, expected)


def test_a_vertical_conductivity_of_its_own_stays(tmp_path):
    model = write(tmp_path / "m", npf=npf(more="k22; constant 2e-4; k33; constant 1e-6"))
    flow, _ = member(tmp_path, model, unknowns={"k": Unknown("conductivity", 2)}, k_factor=3.0)
    assert [own.array[0, 0, 0] for own in (flow.npf.k, flow.npf.k22, flow.npf.k33)] == approx(
        [3e-4, 6e-4, 1e-6]
    )


def test_later_conductivities_keep_their_ratio(tmp_path):
    model = write(
        tmp_path / "m", npf=npf(options="tvk6 filein m.tvk"), periods="1 1 1; 1 1 1",
        files={"m.tvk": {2: "1 1 2 K 5e-5"}},
    )  # fmt: skip
    flow, _ = member(tmp_path, model, ContinuousProperties(), -3)
    assert float(flow.npf.tvk.perioddata.get_data(1)[0][2]) == approx(5e-4)


def test_stresses_change_by_package_boundary_and_period(tmp_path):
    series = {"attributes": "names pump; methods stepwise; sfacs 2", "timeseries": "0 -1; 9 -4"}
    wells = listing(
        "1 1 2 -1 'town well'; 1 1 3 pump farm", None, "", options="boundnames; ts6 filein m.ts"
    )
    model = write(
        tmp_path / "m", dis=dis(1, 1, 5, [0], options="length_units feet"), wel=wells,
        riv=listing("1 1 5 11 2 9"), drn=listing("1 1 4 12 7"), periods="1 1 1; 1 1 1; 1 1 1",
        rch={"options": "readasarrays", 1: "recharge; internal factor 0.5; 2*2 3*4"},
        files={"m.ts": series},
    )  # fmt: skip
    unknowns = {
        "q": Unknown("pumping", 2, per=["boundary", "period"]),
        "bed": Unknown("conductance", 2, package="riv"),
        "level": Unknown("stage", shift=1, package=["RIV-1", "drn"], periods=2),
        "rain": Unknown("recharge", 2, periods=3),
    }
    sizes = {
        "q_factor[boundary town well, period 2]": 3.0,
        "q_factor[boundary farm, period 1]": 5.0,
    }
    flow, changed = member(
        tmp_path,
        model,
        None,
        0,
        unknowns,
        bed_factor=10.0,
        level_shift=FOOT,
        rain_factor=2.0,
        **sizes,
    )
    assert changed == {"m.wel", "m.riv", "m.drn", "m.rch"}
    rates, rivers = (own.stress_period_data.get_data() for own in (flow.wel, flow.riv))
    assert [rates[k]["q"].tolist() for k in (0, 1)] == [["-1", "geoinv_0"], ["-3", "pump"]]
    assert "BEGIN PERIOD 3\nEND" in (tmp_path / "member" / "m.wel").read_text()
    assert flow.wel.ts[1].timeseries.get_data().tolist() == [(0, -10), (9, -40)]
    assert [rivers[k].tolist()[0][1:] for k in range(3)] == [(11, 20, 9), (12, 20, 9), (11, 20, 9)]
    assert flow.drn.stress_period_data.get_data(1).tolist()[0][1:] == (13, 7)
    rain = flow.rch.recharge.get_data()
    assert [rain[k].ravel().tolist() for k in (1, 2)] == [[1, 1, 2, 2, 2], [2, 2, 4, 4, 4]]


def test_a_streams_bed_and_inflow_change(tmp_path):
    reaches = (
        "1 1 1 2 10 2 1e-3 19 1 1e-5 0.03 1 1 0 upper; 2 none 10 2 1e-3 18 1 1e-5 0.03 1 1 0 lower"
    )
    stream = {
        "options": "boundnames", "dimensions": "nreaches 2", "packagedata": reaches,
        "connectiondata": "1 -2; 2 1", 1: "1 inflow 4; 2 rainfall 1e-9",
    }  # fmt: skip
    model = write(tmp_path / "m", sfr=stream, periods="1 1 1; 1 1 1")
    unknowns = {
        "bed": Unknown("conductance", 2, boundary="upper"),
        "in": Unknown("inflow", 2, periods=2),
    }
    flow, _ = member(tmp_path, model, None, 0, unknowns, bed_factor=3.0, in_factor=0.5)
    assert flow.sfr.packagedata.get_data()["rhk"] == approx([3e-5, 1e-5])
    settings = flow.sfr.perioddata.get_data()
    assert sorted((row[1], float(row[2])) for row in settings[0]) == [
        ("inflow", 4),
        ("rainfall", 1e-9),
    ]
    assert [(row[1], float(row[2])) for row in settings[1]] == [("inflow", 2)]


def test_priors_have_their_spread_and_correlation(tmp_path):
    model = write(
        tmp_path / "m", dis=dis(2, 1, 5, [10, 0], delr="internal; 10 10 20 40 80"),
        wel=listing("1 1 2 -1; 1 1 3 -1"), periods="10 1 1; 10 1 1; 30 1 1",
    )  # fmt: skip
    unknowns = {
        "k": Unknown("conductivity", 10, length=40),
        "q": Unknown("pumping", 3, per="boundary", correlation_time=20),
    }
    inputs, count = ModelInputs(model, None, unknowns), 4000
    priors = inputs.uncertain("cpu")
    scores = geoinv.normal(geoinv.member_keys(0, count), sum(score_counts(priors)))
    drawn = parameter_values(priors, scores)
    k = inputs.cells(torch.zeros(count, *model.grid.shape), drawn)["conductivity"].log10().numpy()
    q = np.log(
        [
            drawn[f"q_factor[boundary at 1 1 {c}, period {p}]"]
            for c, p in ((2, 1), (2, 2), (2, 3), (3, 1))
        ]
    )
    error = 4 / np.sqrt(count)
    assert [k[:, 0].std(), q[0].std()] == approx(np.array([1, np.log(3)]) / 1.96, rel=error)
    assert np.corrcoef(q)[0, 1:] == approx([np.exp(-0.5), np.exp(-1.5), 0], abs=error)
    assert np.corrcoef(k.T)[0, [1, 5]] == approx([np.exp(-10 / 40), 0], abs=error)


@pytest.mark.parametrize("angle", [0, 90])
def test_stripes_average_in_series_and_in_parallel(tmp_path, angle):
    """Each cell holds one stripe of 1e-2 and three of 1e-4, which run from west to east."""
    model = write(tmp_path / "m", dis=dis(1, 2, 2, [0], options=f"angrot {angle}"))
    model, stripes = (
        model.with_geology(GeologyGrid(cell=2.5)),
        np.tile([-2.0, -4, -4, -4], 2)[:, None],
    )
    flow, _ = member(tmp_path, model, ContinuousProperties(), stripes)
    along, across = np.mean(10**stripes), 1 / np.mean(10**-stripes)
    vertical = flow.npf.k33 if flow.npf.k33.has_data() else flow.npf.k
    found = [own.array[0, 0, 0] for own in (flow.npf.k, flow.npf.k22, vertical)]
    assert found == approx([across, along, along] if angle else [along, across, along])


def test_level_layers_average_by_their_thickness_in_a_cell(tmp_path):
    model = write(tmp_path / "m", dis=dis(2, 1, 5, [15, 0])).with_geology(GeologyGrid(dz=10))
    flow, _ = member(
        tmp_path, model, ContinuousProperties("linear"), np.reshape([1, 4, 7], (3, 1, 1))
    )
    assert flow.npf.k.array[:, 0, 0] == approx([6, 2])
    assert flow.npf.k33.array[:, 0, 0] == approx([3 / (2 / 7 + 1 / 4), 3 / (2 + 1 / 4)])


def test_geology_and_boreholes_lie_by_real_position(tmp_path):
    grid = dis(2, 2, 3, [10, 0], delr="internal; 10 20 40", options="angrot 30; xorigin 700")
    model = write(tmp_path / "m", dis=grid).with_geology(GeologyGrid(cell=0.5, layers=2))
    x, y = np.meshgrid(*(model.grid.coordinates()[axis] for axis in "xy"))
    flow, _ = member(
        tmp_path, model, ContinuousProperties(specific_storage=1), (x - 700 + 2 * y) / 1e4
    )
    cells = flow.modelgrid
    expected = (cells.xcellcenters - 700 + 2 * cells.ycellcenters) / 1e4
    np.testing.assert_allclose(np.log10(flow.npf.k.array[1]), expected, atol=2e-5)
    with pytest.warns(geoinv.GeoinvWarning, match="Skipped: 1 point"):
        points = model.located(pd.DataFrame({"x": 705.0, "y": 10.0, "z": [20.0, 2.0]}))
    assert points.to_numpy().tolist() == [[705, 10, 5]]


@pytest.mark.parametrize(
    "content",
    [
        "1,1,2\r\n2 0 # east\r\n",
        "begin griddata\nizone\ninternal\n2*1 2*2 0\nend griddata",
        "1,0;1,0;2,0;2,0;-9999,0\n",
    ],
)
def test_zones_come_from_an_array_or_zonebudgets_file(tmp_path, content):
    (tmp_path / "zones").write_text(content)
    unknowns = {"k": Unknown("conductivity", 2, zone_file=tmp_path / "zones", per="zone")}
    flow, _ = member(
        tmp_path, write(tmp_path / "m"), None, 0, unknowns, **{"k_factor[zone 2]": 3.0}
    )
    assert flow.npf.k.array.ravel() == approx([1e-4, 1e-4, 3e-4, 3e-4, 1e-4])


def test_arrays_read_the_same_however_they_are_written(tmp_path):
    values = np.random.default_rng(0).uniform(1, 9, (2, 3, 4)).round(3)
    rows = ["\n".join(" ".join(map(str, row)) + " 99 extra" for row in layer) for layer in values]
    forms = [
        f"k; internal factor 1d1 iprn 3; {', '.join(f'{v}D-1' for v in values.ravel())}",
        f"K LAYERED; # first; INTERNAL FACTOR 0; {rows[0]}; OPEN/CLOSE 'k 2.txt'",
        "k; open/close k.bin (binary)",
    ]
    for number, form in enumerate(forms):
        folder = tmp_path / str(number)
        folder.mkdir()
        (folder / "k.bin").write_bytes(bytes(52) + values.tobytes())
        own = {"griddata": f"icelltype; constant 0; {form}"}
        model = write(folder, dis=dis(2, 3, 4, [10, 0]), npf=own, files={"k 2.txt": rows[1]})
        assert ModelInputs(model, None).arrays.untouched("conductivity") == approx(values.ravel())


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"input": "specific_storage"}, "CSUB"),
        ({"input": "specific_yield"}, "No cell there is convertible"),
        ({"input": "porosity"}, "transport model"),
        ({"input": "recharge"}, "no recharge"),
        ({"input": "stage", "package": "riv"}, "There are: chd, chd-1"),
        ({"input": "stage", "periods": 2}, "only 1"),
        ({"input": "conductivity", "layers": 2}, "No active cell is in layer 2"),
        ({"input": "conductivity", "bounds": (1e-6, 1e-3)}, "give limits"),
        ({"input": "conductivity", "periods": 1}, "does not apply"),
    ],
)
def test_an_unknown_that_cannot_act_is_refused(tmp_path, keys, cause):
    model = write(tmp_path / "m", sto=sto(), csub={"options": ""})
    with pytest.raises(InputError, match=cause):
        ModelInputs(model, None, {"u": Unknown(factor=2, **keys)})


def test_a_new_period_repeats_the_auxiliary_arrays_that_held(tmp_path):
    options = "readasarrays; auxiliary share; auxmultname share"
    recharge = {"options": options, 1: "recharge; constant 2; share; constant 0.5"}
    model = write(tmp_path / "m", rch=recharge, periods="1 1 1; 1 1 1")
    unknowns = {"r": Unknown("recharge", 2, periods=2)}
    assert ModelInputs(model, None, unknowns).uncertain("cpu")["r_factor"].onset == [1]
    flow, _ = member(tmp_path, model, None, 0, unknowns, r_factor=3.0)
    assert flow.rch.recharge.get_data(1) == approx(6) and flow.rch.aux.get_data(1) == approx(0.5)


def test_a_lake_without_a_bed_and_a_named_soil_column_are_understood(tmp_path):
    links = "1 1 1 1 4 vertical 0.1 0 0 0 0; 1 2 1 1 5 vertical none 0 0 0 0"
    lake = {"dimensions": "nlakes 1; noutlets 0", "packagedata": "1 31 2", "connectiondata": links}
    columns = "1 1 1 2 1 0 0.1 1 0.05 0.3 0.1 4 crop; 2 1 1 3 1 0 0.1 1 0.05 0.3 0.1 4 wood"
    soil = {
        "options": "boundnames", "dimensions": "nuzfcells 2; ntrailwaves 7; nwavesets 40",
        "packagedata": columns, 1: "1 1 0 0 0 0 0 0; 2 1 0 0 0 0 0 0",
    }  # fmt: skip
    unknowns = {"l": Unknown("conductance", 2), "u": Unknown("infiltration", 2, boundary="wood")}
    model = write(tmp_path / "m", lak=lake, uzf=soil)
    flow, _ = member(tmp_path, model, None, 0, unknowns, l_factor=2.0, u_factor=3.0)
    assert list(map(str, flow.lak.connectiondata.get_data()["bedleak"])) == ["0.2", "none"]
    assert flow.uzf.perioddata.get_data(0)["finf"].astype(float) == approx([1, 3])


def test_a_shared_file_a_transposed_map_and_steady_storage_are_refused(tmp_path):
    write(
        folder := tmp_path / "m",
        others={"b": {}},
        dis=dis(1, 2, 3, [0]),
        sto=sto() | {1: "steady-state"},
    )
    (folder / "b.nam").write_text((folder / "b.nam").read_text().replace("b.npf", "m.npf"))
    (tmp_path / "zones").write_text("1 1\n2 2\n2 2\n")
    for keys, cause in (
        ({"input": "conductivity"}, "Several packages read m.npf"),
        ({"input": "stage", "zone_file": tmp_path / "zones"}, "Transpose it"),
        ({"input": "specific_storage"}, "Every stress period is steady"),
    ):
        with pytest.raises(InputError, match=cause):
            unknowns = {"u": Unknown(factor=2, model="m", **keys)}
            ModelInputs(geoinv.Modflow6Simulation(folder), None, unknowns)
