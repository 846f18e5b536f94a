"""A unit, a heading or a setting changes the numbers as it should, or the user hears of it."""

import warnings

import numpy as np
import pytest

from geoinv import InputError, read_forecasts, read_observations
from geoinv.io.tables.pumping import read_tests, read_wells

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
FOOT, PLACES = 0.3048, {"P1": (5, 5)}


@pytest.fixture
def saved(tmp_path):
    def saved(text):
        (tmp_path / "table.csv").write_text(text.replace("|", "\n"), encoding="utf-8")
        return tmp_path / "table.csv"

    return saved


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("well,time,time_unit,head|P1,2,min,7|P1,3,h,7", {"time": [120, 10800]}),
        ("well,Time Units,Elapsed,head|P1,days,2,7", {"time": [172800]}),
        ("well,Zeit,Zeiteinheit,head|P1,2,min,7", {"time": [120]}),
        ("well,time,unit,head|P1,2,min,7", {"time": [120], "value": [7]}),
        ("well,time,unit,head,unit|P1,2,min,7,ft", {"time": [120], "value": [7 * FOOT]}),
        ("well,time,,head,Einh.|P1,2,min,7,cm", {"time": [120], "value": [0.07]}),
        ("time,time_unit,P1|2,min,7", {"time": [120]}),
        ("well,drawdown,drawdown_unit|P1,7,ft", {"value": [7 * FOOT]}),
        ("well,Water level,WL UOM|P1,7,ft", {"value": [7 * FOOT]}),
        ("well,head (m),std,std_unit|P1,7,2,cm", {"std": [0.02]}),
        ("x,y,coord_units,head|10,20,ft,7", {"y": [20 * FOOT], "value": [7]}),
        ("well,head,temp,temp_unit,geol_unit|P1,7,50,F,ft", {"value": [7]}),
        ("well,time,time_unit,minus_time,head|P1,3,h,1,7", {"minus_time": [3600]}),
        ("Ground water levels in ft|well,head|P1,7", {"value": [7 * FOOT]}),
        ("Depth below ground in ft|well,ground,dtw|P1,9,7", {"value": [9 - 7 * FOOT]}),
        ("Depth below ground (ft)|well,ground,dtw|P1,9,7", {"value": [9 - 7 * FOOT]}),
        ("well,toc,level below top of casing in ft|P1,9,7", {"value": [9 - 7 * FOOT]}),
        ("Casing diameter in mm|well,toc,dtw|P1,9,7", {"value": [2]}),
        ("Elevations in ft|x,y,z,head|1,2,3,7", {"z": [3 * FOOT], "value": [7 * FOOT]}),
    ],
)
def test_a_stated_unit_is_used(saved, text, expected):
    frame = read_observations(saved(text), locations=PLACES)
    for key, values in expected.items():
        np.testing.assert_allclose(frame[key], values)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("well,time (s),time_unit,head|P1,2,min,7", "does not go with 's'"),
        ("well,time,time_unit,head|P1,2,min,7|P1,3,,7", "line 3: only some rows"),
        ("well,time,time_unit,head|P1,2,fortnights,7", "not one of s, min"),
        ("well,time,head,remark,scale|P1,2,7,dry,min", "'scale' holds units"),
    ],
)
def test_a_unit_that_cannot_be_used_is_refused(saved, text, cause):
    with pytest.raises(InputError, match=cause):
        read_observations(saved(text), locations=PLACES)


def test_units_of_a_pumping_schedule_and_its_wells(saved):
    for text in (
        "Rate in m3/d|Duration in h|well,rate,duration|PW,864,2",
        "Pumping rate: l/s, times in min|well,rate,duration|PW,10,120",
        "well,rate,unit,duration,duration_unit|PW,36,m3/h,2,h",
    ):
        np.testing.assert_allclose(read_tests(saved(text))[["rate", "end"]], [[0.01, 7200]])
    for text in (
        "Diameter in mm|well,x,y,diameter|PW,3,0,200",
        "well,x,y,rw,radius_unit|PW,3,0,10,cm",
    ):
        np.testing.assert_allclose(read_wells(saved(text))[["x", "radius"]], [[3, 0.1]])


@pytest.mark.parametrize(
    ("heading", "head"),
    [
        ("Water level depth (m)", 9),
        ("Wasserstand unter GOK (m)", 9),
        ("WL_Depth_ft", 12 - 3 * FOOT),
        ("Water level from TOC", 9),
        ("Water level (m from TOC)", 9),
        ("Depth of water level", 9),
        ("Profondeur niveau", 9),
        ("GW depth", 9),
        ("Ground water level", 3),
        ("Water level from TOC (m AOD)", 3),
    ],
)
def test_a_level_that_counts_downward_is_a_depth(saved, heading, head):
    frame = read_observations(saved(f"x,y,{heading}|5,5,3"), reference_elevation=12)
    np.testing.assert_allclose(frame["value"], head)


def test_a_level_above_the_ground_is_no_head(saved):
    with pytest.raises(InputError, match="may not be heads"):
        read_observations(saved("x,y,Water level above ground (m)|5,5,3"))


def unused_settings(path, **settings):
    with warnings.catch_warnings(record=True, action="always") as caught:
        read_observations(path, **settings)
    messages = [str(warning.message) for warning in caught]
    return sorted(text.split()[0].removeprefix("table.") for text in messages if "not used" in text)


def test_each_unused_setting_has_its_own_warning(saved):
    settings = {"reference_elevation": 12, "start": "2024-03-01", "day_first": True, "std": 0.1}
    settings |= {"locations": PLACES, "thin": 5, "time_range": (0, None)}
    assert unused_settings(saved("well,date,dtw|P1,2024-03-02,3"), **settings) == []
    settings |= {"initial_head": 3, "sheet": "a", "test": "b"}
    assert unused_settings(saved("well,x,y,head,std|P1,9,9,3,1"), **settings) == sorted(settings)


@pytest.mark.parametrize("header", [",P1", '"","P1"', "Unnamed: 0,P1", ",head"])
def test_dates_need_no_heading(saved, header):
    path = saved(f"{header}|2020-01-01,8.61|2020-01-02,8.58")
    frame = read_observations(path, start="2020-01-01", locations=PLACES)
    assert frame[["name", "time", "value"]].values.tolist() == [
        ["P1", 0, 8.61],
        ["P1", 86400, 8.58],
    ]


@pytest.mark.parametrize("time", ["#DIV/0!", "1.5 min", "about 1.5"])
def test_a_bad_first_time_is_named(saved, time):
    cause = f"line 2: '{time}' in column 'time .d.' is not a number"
    with pytest.raises(InputError, match=cause):
        read_forecasts(saved(f"name,time (d),quantity,threshold,unit|P1,{time},head,34.5,m"))
    with pytest.raises(InputError, match=cause):
        read_observations(saved(f"time (d),drawdown|{time},0.2|2,0.3"), locations=PLACES)
