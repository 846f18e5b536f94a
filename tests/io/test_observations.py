import pandas as pd
import pytest

from geoinv import GeoinvWarning, InputError, read_observations

CLEAN = "name,x,y,time,head,std\nNA,1.5,2,60,-0.25,0.01\nBrü 07,1200.5,4,120,1.125,0.01\n"
EXPECTED = pd.DataFrame(
    {
        "name": ["NA", "Brü 07"],
        "x": [1.5, 1200.5],
        "y": [2.0, 4],
        "time": [60.0, 120],
        "value": [-0.25, 1.125],
        "std": 0.01,
    }
)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "o.csv").write_bytes(text.encode(encoding))
    return read_observations(tmp_path / "o.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CLEAN, "utf-8-sig"),
        (CLEAN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (CLEAN.replace(",", ";").replace(".", ","), "cp1252"),
        ("Site 4, spring\n\n" + CLEAN.replace("\n", ",,\n,,,,,,,\n"), "utf-8"),
        (CLEAN.replace("1200.5", '"1,200.5"').replace("-", "−"), "utf-8"),
        (
            "Well  Easting Y  Time (min) Head [cm] SD_mm\nNA 1.5 2 1 -25 10\n"
            '"Brü 07" 1200.5 4 2 112.5 10',
            "utf-8",
        ),
    ],
)
def test_ordinary_forms_read_alike(tmp_path, text, encoding):
    pd.testing.assert_frame_equal(read(tmp_path, text, encoding), EXPECTED)


def test_rows_without_a_value_are_skipped_and_counted(tmp_path):
    with pytest.warns(GeoinvWarning, match="skipped 1 row.*line 4"):
        pd.testing.assert_frame_equal(read(tmp_path, CLEAN + "C,1,1,5,,0.01\n"), EXPECTED)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (CLEAN.replace("head", "drawdown"), "drawdown, not head"),
        (CLEAN.replace("-0.25", "dry"), "line 2: 'dry' in column 'head'"),
        (CLEAN.replace("120,", ","), "line 3 has no time"),
        (CLEAN.replace("time", "date"), "'date' is not understood"),
        (CLEAN.replace("1.5", "1,5"), "line 2 has 7 cells"),
        (CLEAN.replace("std", "value"), "both 'head' and 'value'"),
        (CLEAN.replace("0.01", "0"), "line 2: std must be positive"),
        (CLEAN.replace("head", "head (ft)"), "give the std a unit"),
        (CLEAN.replace("head", "water level (m bgl)"), "the unit of"),
        (CLEAN + "Total,1202,6,180,0.875,0.02", "line 4 looks like a summary row"),
        ("x;y;head\n1;2;1,234", "decimal or a thousand"),
        ("a,b\n1,2", "columns x and y"),
    ],
)
def test_doubtful_files_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


def test_reference_tables(reference):
    heads = read_observations(reference / "modflow6" / "pumping_channel_observations.csv")
    assert list(heads) == ["name", "x", "y", "time", "value", "std"]
    assert (len(heads), *heads.iloc[0]) == (720, "A", 242.5, 392.5, 100, 0.0043, 0.005)
    logs = read_observations(reference / "points" / "boreholes.txt")
    assert logs["value"].tolist() == [2, 2, 1, 0, 1, 0, 0]
    samples = read_observations(reference / "points" / "walker_lake_samples.sgems")
    assert (len(samples), *samples[["x", "y", "z", "value"]].iloc[0]) == (100, 211, 48, 0, 2)
