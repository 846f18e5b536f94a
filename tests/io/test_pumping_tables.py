import numpy as np
import pytest

from geoinv import GeoinvWarning, InputError, read_observations
from geoinv.io.tables.pumping import read_tests, read_wells

DRAWDOWNS = "test,name,x,y,time,drawdown (cm)\n" + "".join(
    f"{test},P,1,2,{time},{time}\n" for test in ("01", "B") for time in (10, 20, 30, 40)
)


def saved(tmp_path, text):
    (path := tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return path


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("rate", "0.01"),
        ("Q (m³/d)", "864"),
        ("rate_m3_h", "36"),
        ("Pumping rate [l/s]", "10"),
        ("discharge (L/min)", "600"),
        ("rate_gpm", "158.503"),
        ("rate (ft3/day)", "30511.9"),
        ("injection rate (l/s)", "-10"),
        ("rate,unit", "864,m3/day"),
    ],
)
def test_rates_are_converted(tmp_path, heading, cell):
    tests = read_tests(saved(tmp_path, f"pumped well,{heading},duration (h)\n01A,{cell},2\n"))
    assert tests.loc[0, ["well", "end"]].tolist() == ["01A", 7200]
    assert tests["rate"][0] == pytest.approx(0.01, rel=1e-5)


def test_wells_are_in_metres_and_what_is_left_out_is_named(tmp_path):
    text = "Well ID;Easting (ft);Northing (ft);Diameter (in);Owner\n007;10;20;12;town\n"
    with pytest.warns(GeoinvWarning, match="'Owner'"):
        wells = read_wells(saved(tmp_path, text))
    assert wells["well"][0] == "007" and np.isnan(wells["thickness"][0])
    assert wells.loc[0, ["x", "y", "radius"]].tolist() == pytest.approx([3.048, 6.096, 0.1524])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("well,rate (ml/d)\nP,1", "cannot be the unit"),
        ("well,rate (l/s),unit\nP,1,gpm", "cannot be the unit"),
        ("well,rate,unit\nP,1,gpm\nQ,1,", "only some rates have a unit"),
        ("well,rate,duration (m)\nP,0.1,5", "cannot be the unit"),
        ("well,rate,duration\nP,,5", "line 2 has no rate"),
        ("well,rate,duration\nP,0.1,0", "and then last"),
        ("well,rate,start,duration,end\nP,0.1,5,5,20", "disagree"),
        ("well,duration\nP,5", "pumped_well and rate"),
    ],
)
def test_mistakes_in_the_tests(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read_tests(saved(tmp_path, text))


@pytest.mark.filterwarnings("error")
def test_each_test_has_its_own_series_and_drawdown_stays_drawdown(tmp_path):
    path = saved(tmp_path, DRAWDOWNS)
    table = read_observations(path, thin=2)
    assert table["test"].tolist() == ["01", "01", "B", "B"]
    assert set(table["quantity"]) == {"drawdown"}
    assert table["value"].tolist() == pytest.approx([0.1, 0.4, 0.1, 0.4])
    heads = read_observations(path, initial_head=5, test="b")
    assert "quantity" not in heads and set(heads["test"]) == {"B"}
    assert heads["value"].tolist() == pytest.approx([4.9, 4.8, 4.7, 4.6])
    with pytest.raises(InputError, match="no test '1'. Choose from '01', 'B'"):
        read_observations(path, test=1)


def test_a_column_for_each_well_may_stand_beside_the_test(tmp_path):
    path = saved(tmp_path, "test,time,P,Q\nA,10,1,2\nB,10,3,4\n")
    table = read_observations(path, quantity="drawdown", locations={"P": [0, 0], "Q": [1, 1]})
    assert table[["test", "name", "value"]].to_numpy().tolist() == [
        ["A", "P", 1], ["B", "P", 3], ["A", "Q", 2], ["B", "Q", 4],
    ]  # fmt: skip
