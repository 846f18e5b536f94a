import numpy as np
import pytest

from geoinv import GeoinvWarning, Grid, InputError, read_boreholes

GRID = Grid(3, 2, 4, dx=10, dy=10, dz=2, x0=100, y0=50, z0=90)
FACIES = {"clay": 3, "Sand": 7}
DEPTHS = """hole,x,y,ground,from,to,lithology
A,105,55,99,0,2.2,CLAY
A,105,55,99,2.2,3.6,sand
A,105,55,99,3.6,6.5,3
"""


def read(tmp_path, text, **options):
    (tmp_path / "logs.csv").write_text(text)
    return read_boreholes(tmp_path / "logs.csv", GRID, facies=FACIES, **options)


@pytest.mark.parametrize(
    "text",
    [DEPTHS, "X;Y;Top;Base;Facies\n105;55;95,4;92,5;3\n105;55;99;96,8;3\n105;55;96,8;95,4;7"],
)
def test_a_layer_takes_its_thickest_facies_or_the_mean(tmp_path, text):
    assert read(tmp_path, text)[["z", "value"]].values.tolist() == [[93, 3], [95, 3], [97, 3]]
    means = read(tmp_path, text, categorical=False)["value"]
    np.testing.assert_allclose(means, [3, (0.6 * 7 + 1.4 * 3) / 2, (0.8 * 7 + 1.2 * 3) / 2])


def test_a_thick_bed_wins_and_what_misses_the_grid_is_counted(tmp_path):
    with pytest.warns(GeoinvWarning, match="1 interval"):
        logs = read(tmp_path, DEPTHS.replace("2.2", "1.5") + "B,115,55,99,20,30,sand")
    assert logs["value"].tolist() == [3, 3, 7]
    with pytest.warns(GeoinvWarning, match="from the grid's top"):
        assert read(tmp_path, "x,y,depth (cm),code\n105,55,150,7")["z"].tolist() == [96.5]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (DEPTHS.replace("sand", "snad"), "line 3: 'snad' is not one of the facies clay, Sand"),
        (DEPTHS.replace("2.2,3.6", "2,3.6"), "line 3 overlaps"),
        (DEPTHS.replace("2.2,3.6", "3.6,2.2"), "line 3: this interval runs the other way"),
        (DEPTHS.replace("2.2,3.6", "2.2,"), "line 3 has no bottom"),
        (DEPTHS.replace(",99,", ",9,"), "above or below the grid"),
    ],
)
def test_doubtful_logs_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)
