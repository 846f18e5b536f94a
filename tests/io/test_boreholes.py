import csv

import numpy as np
import openpyxl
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


# Ground at 98, clay down to 94, and sand down to 90.
SAND_UNDER_CLAY = [[105, 55, 91, 7], [105, 55, 93, 7], [105, 55, 95, 3], [105, 55, 97, 3]]
COLLARS = [
    ["Hole ID", "Easting", "Northing", "RL", "Depth"],
    ["B0", 1, 1, 5, 9],
    ["b1", 105, 55, 98, 8],
]
INTERVALS = [
    ["Hole ID", "From", "To", "Soil", "Note"],
    ["B1", 0, 4, "clay", "wet"],
    ["B1", 4, 8, "sand", ""],
]
AGS = [
    ["GROUP", "LOCA"],
    ["HEADING", "LOCA_ID", "LOCA_NATE", "LOCA_NATN", "LOCA_GL"],
    ["UNIT", "", "m", "m", "m"],
    ["TYPE", "ID", "2DP", "2DP", "2DP"],
    ["DATA", "B0", "", "", ""],
    ["DATA", "B1", "105.00", "55.00", "98.00"],
    [],
    ["GROUP", "GEOL"],
    ["HEADING", "LOCA_ID", "GEOL_TOP", "GEOL_BASE", "GEOL_DESC", "GEOL_GEOL", "GEOL_GEO2"],
    ["UNIT", "", "cm", "cm", "", "", ""],
    ["TYPE", "ID", "0DP", "0DP", "X", "PA", "PA"],
    ["DATA", "B1", "0", "400", 'Firm, "blue" CLAY', "LC", "CLAY"],
    ["DATA", "B1", "400", "800", "Dense SAND", "LMB", "SAND"],
]


def points(path):
    return read_boreholes(path, GRID, facies=FACIES).values.tolist()


def write_rows(path, rows, **options):
    with path.open("w", newline="") as file:
        csv.writer(file, **options).writerows(rows)
    return path


def write_sheets(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def two_beds(headings, clay, sand):
    return f"x,y,ground,{headings},rock\n105,55,98,{clay},clay\n105,55,98,{sand},sand"


@pytest.mark.parametrize(
    "text",
    [
        two_beds("depth_from,depth_to", "0,-4", "-4,-8"),
        two_beds("from (m bgl),to (m bgl)", "4,0", "8,4"),
        two_beds("from (mAOD),to (mAOD)", "94,98", "90,94"),
        two_beds("top elevation,base depth", "98,4", "94,8"),
        two_beds("from,to,depth_units", "0,400,cm", "4,8,m"),
    ],
)
def test_headings_say_how_an_interval_is_measured(tmp_path, text):
    assert read(tmp_path, text).values.tolist() == SAND_UNDER_CLAY


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (two_beds("from,to", "0,-4", "-4,-8"), "depths or elevations"),
        (two_beds("from,to", "94,98", "90,94"), "depths or elevations"),
        (two_beds("from,to,units", "0,4,ft", "4,8,ft"), "'ground' may be in m or in ft"),
    ],
)
def test_intervals_that_could_be_read_two_ways_are_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_collars_place_the_intervals(tmp_path):
    files = [write_rows(tmp_path / "a.csv", INTERVALS), write_rows(tmp_path / "b.csv", COLLARS)]
    assert points(files) == points(tmp_path) == SAND_UNDER_CLAY
    screens = [["Hole ID", "top", "bottom"], ["B1", 6, 8]]
    book = write_sheets(tmp_path / "c.xlsx", screens=screens, holes=COLLARS, strata=INTERVALS)
    assert points(book) == SAND_UNDER_CLAY
    with pytest.raises(InputError, match="need one table of collars"):
        points(files[0])
    write_rows(files[1], COLLARS[:2])
    with pytest.raises(InputError, match="line 2: the borehole 'B1' is not among the collars"):
        points(files)


def test_ags4_reads_the_same_however_it_was_saved(tmp_path):
    pytest.importorskip("python_ags4")
    padded = [[cell.replace(".", ",") for cell in row] + [""] * (9 - len(row)) for row in AGS]
    for path in (
        write_rows(tmp_path / "a.ags", AGS, quoting=csv.QUOTE_ALL),
        write_rows(tmp_path / "b.csv", padded, delimiter=";"),
        write_sheets(tmp_path / "c.xlsx", site=AGS),
        write_sheets(tmp_path / "d.xlsx", LOCA=AGS[1:6], GEOL=AGS[8:]),
    ):
        assert points(path) == SAND_UNDER_CLAY
    with pytest.raises(InputError, match="line 13 does not fit"):
        points(write_rows(tmp_path / "e.ags", [*AGS[:-1], ["DAT", *AGS[-1][1:]]]))
    with pytest.raises(InputError, match="line 13: 'PEAT' is not one of the facies"):
        points(write_rows(tmp_path / "e.ags", [*AGS[:-1], [*AGS[-1][:-1], "PEAT"]]))
