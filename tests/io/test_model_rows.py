"""Rows that a model knows by layer, screen or name."""

import numpy as np
import pytest

from geoinv import Grid, InputError, Observations, read_forecasts, read_observations, with_forecasts
from geoinv.io.results.netcdf import result_dataset

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read(text, places=None, **options):
        (tmp_path / "o.csv").write_text(text, encoding="utf-8")
        if places:
            options["locations"] = tmp_path / "places.csv"
            options["locations"].write_text(places)
        return read_observations(tmp_path / "o.csv", **options)

    return read


def test_heads_and_flows_share_a_file(read):
    table = read(
        "name,x,y,Layer,screen top (ft),screen bottom (ft),model,obgnme,quantity,unit,value,std\n"
        "A,1,2,2,,,gwf,deep,head,ft,10,1\n"
        "B,1,2,,100,50,,,head,m,3,0.1\n"
        "gauge,,,,,,,river,discharge,m3/d,-8640,864\n"
        "lake,,,,,,,,stage,cm,250,5\n"
    )
    data = Observations.from_table(table)
    np.testing.assert_allclose(data.value, [3.048, 3, -0.1, 2.5])
    np.testing.assert_allclose(data.std, [0.3048, 0.1, 0.01, 0.05])
    np.testing.assert_allclose(data.screen_top, [NAN, 30.48, NAN, NAN])
    assert data.quantity == ["head", "head", "flow", "head"]
    part = data.take(np.array([2, 0]))
    assert (part.group, part.model) == (["river", "deep"], ["", "gwf"])
    np.testing.assert_array_equal(result_dataset({}, None, part)["observation_layer"], [NAN, 2])


@pytest.mark.parametrize(
    ("heading", "number"),
    [
        ("flow", 1), ("Discharge (L/s)", 1000), ("streamflow_cfs", 35.31467), ("Q [ML/d]", 86.4),
        ("flow rate (gpm)", 15850.32), ("value (m³/h)", 3600), ("flow (MGD)", 22.82447),
        ("flow (acre-ft/d)", 70.04562), ("flow (mL/s)", 1e6),
    ],
)  # fmt: skip
def test_flows_end_in_cubic_metres_a_second(read, heading, number):
    table = read(f"name,time,{heading},std\nG,5,{-number},{number}")
    assert table["quantity"][0] == "flow"
    np.testing.assert_allclose([table["value"][0], table["std"][0]], [-1, 1], rtol=1e-6)


def test_gauges_may_have_a_column_each(read):
    table = read("time,G1 (L/s),G2 (L/s)\n5,1,2")
    assert table["name"].tolist() == ["G1", "G2"]
    np.testing.assert_allclose(table["value"], [0.001, 0.002])


def test_the_locations_give_layers_and_screens(read):
    places = "name,x,y,layer,ground,screen top (m bgl),screen bottom (m bgl),group\n"
    places += "A,1,2,3,,,,north\nB,1,2,,50,10,20,"
    table = read("name,quantity,value\nB,head,1\nA,head,2\nG,flow,3", places)
    np.testing.assert_array_equal(table["layer"], [NAN, 3, NAN])
    np.testing.assert_array_equal(table["screen_bottom"], [30, NAN, NAN])
    assert table["group"].tolist() == ["", "north", ""]


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("name,x,y,layer,head\nA,1,2,0,3", {}, "line 2: 'A' needs a whole number"),
        ("name,x,y,layer,head\nA,1,2,2.5,3", {}, "'A' needs a whole number"),
        ("name,x,y,screen_top,screen_bottom,head\nA,1,2,5,9,3", {}, "'A' has its screen_top below"),
        ("name,x,y,screen_top,head\nA,1,2,5,3", {}, "only one end"),
        ("name,x,y,screen_top_depth,screen_bottom_depth,head\nA,1,2,5,9,3", {}, "is a depth"),
        ("name,x,y,head\nA,1,,3", {}, "has no y"),
        ("name,x,y,head\n,,,3", {}, "has no x"),
        ("name,flow (ml/d)\nG,3", {}, "no known unit of flow"),
        ("name,flow_m3pd\nG,3", {}, "no known unit of flow"),
        ("name,quantity,value (m)\nG,flow,3", {}, "no unit of flow"),
        ("name,flow,std (m)\nG,3,1", {}, "cannot be converted"),
        ("name,quantity,value\nG,flow,3\nA,head,1", {"std": 0.1}, "both flows and other"),
        ("name,Stand,discharge\nA,3,1", {}, "table.column"),
    ],
)
def test_contradictions_are_named(read, text, options, cause):
    with pytest.raises(InputError, match=cause):
        read(text, **options)


def test_layers_and_screens_find_their_cells():
    grid = Grid(2, 2, 3, dz=10, z0=100)
    data = Observations(
        [0, 0, 0, 0], 1, x=1, y=1, layer=[1, 3, NAN, 2], z=[NAN, NAN, NAN, 112],
        screen_top=[NAN, NAN, 120, NAN], screen_bottom=[NAN, NAN, 117, NAN],
    )  # fmt: skip
    np.testing.assert_allclose(data.positions(grid)[:, 0], [2.5, 0.5, 1.5, 1.2])
    assert len(data.series()) == 4
    for given, cause in (
        ({"layer": 4}, "layer that the grid lacks"),
        ({"layer": 1, "z": 105}, "z outside its layer"),
        ({"screen_top": 125, "screen_bottom": 105}, "screen in several layers"),
        ({"screen_top": 25, "screen_bottom": 5}, "screen outside the grid"),
        ({"layer": 1, "x": NAN}, "no x and y"),
    ):
        with pytest.raises(InputError, match=rf"\(A\) .*{cause}"):
            Observations(0, 1, name="A", **{"x": 1, "y": 1} | given).positions(grid)


def test_a_row_may_subtract_another_reading(read):
    table = read(
        "name,date,minus,minus date,minus layer,head (ft),std (ft)\n"
        "A,2024-01-03,B,,,1,1\nA,2024-01-03,,2024-01-02,,2,1\nA,2024-01-03,,,3,3,1\n"
        "A,2024-01-03,,,,4,1",
        "name,x,y,layer\nA,1,2,1\nB,5,6,2",
        start="2024-01-01",
    )
    seen = []
    with_forecasts(lambda rows: seen.append(rows) or len, Observations.from_table(table))
    others = np.column_stack([seen[0].x, seen[0].layer, seen[0].time / 86400])[4:]
    np.testing.assert_array_equal(others, [[5, 2, 2], [1, 1, 1], [1, 3, 2]])
    warm = read("name,x,y,time,minus_time,temp (°F)\nA,1,2,9,0,9")
    assert warm["value"][0] == pytest.approx(5)
    with pytest.raises(InputError, match="is a difference"):
        read("name,x,y,time,minus_time,dtw\nA,1,2,9,0,1", reference_elevation=5)


@pytest.mark.parametrize(
    ("text", "quantity", "threshold"),
    [
        ("name,time\nG,5", "flow", NAN),
        ("name,threshold (cm)\nA,50", "drawdown", 0.5),
        ("name,time,threshold (m3/d)\nH,5,8640", "flow", 0.1),
        ("name,time,limit (ft bgl)\nA,5,10", "head", 100 - 3.048),
    ],
)
def test_a_forecast_is_of_what_its_name_is_observed_for(tmp_path, text, quantity, threshold):
    (tmp_path / "f.csv").write_text(text)
    data = Observations([0, 0], 1, name=["A", "G"], x=[1, NAN], quantity=["drawdown", "flow"])
    table = read_forecasts(tmp_path / "f.csv", reference_elevation=100)
    forecast = with_forecasts(lambda rows: len, data, table)[1]["forecast"]
    assert forecast.places.quantity == [quantity]
    np.testing.assert_allclose(forecast.threshold, [threshold])
