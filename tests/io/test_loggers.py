"""Exports in the layouts of the vendors' programs, with series of our own."""

import contextlib
import csv
import datetime as dt
import warnings

import numpy as np
import openpyxl
import pytest

from geoinv import GeoinvWarning, InputError, read_observations

pytestmark = pytest.mark.filterwarnings("ignore::geoinv.GeoinvWarning")
START, METRES = dt.datetime(2024, 3, 21, 11), {"m": 1, "cm": 0.01, "ft": 0.3048}
ROWS = [(START + dt.timedelta(hours=k), level) for k, level in enumerate([10.52, 10.41, 10.4])]
LEVELS, HOURS = np.array([10.52, 10.41, 10.4]), [0, 3600, 7200]


def solinst_csv(rows=ROWS, unit="m", offset=0):
    return (
        f"Serial_number:\n77\nProject ID:\n\nLocation:\nP1\nLEVEL\nUNIT: {unit}\n"
        f"Offset: {offset:.4f} {unit}\nTEMPERATURE\nUNIT: °C\nDate,Time,ms,LEVEL,TEMPERATURE\n"
    ) + "".join(f"{t:%m/%d/%Y,%I:%M:%S %p},0,{v:.4f},9.5\n" for t, v in rows)


def old_solinst_csv(rows=ROWS, unit="m", tenths=0):
    return (
        "Serial Number\n\t77\nLocation\n\tP1\nChannel 1\n\tIdentification\n\t\tLEVEL\n\tOffset\n"
        f"\t\t0.00   {unit}\n\tAltitude\n\t\t40   m\n,Date,Time,100 ms,LEVEL\n"
    ) + "".join(f"{k},{t:%F,%T},{tenths},{v:.4f}\n" for k, (t, v) in enumerate(rows, start=1))


def xle(rows=ROWS, unit="m", model="M10"):
    logs = "".join(
        f"<Log><Date>{t:%Y_%m_%d}</Date><Time>{t:%T}</Time><ms>0</ms><ch1>{v:.4f}</ch1>"
        "<ch2>9.5</ch2></Log>\n"
        for t, v in rows
    )
    return (
        f'<?xml version="1.0" encoding="UTF-8"?>\n<Body_xle><Instrument_info><Model_number>{model}'
        "</Model_number></Instrument_info><Instrument_info_data_header><Project_ID>A & B"
        "</Project_ID><Location>P1</Location></Instrument_info_data_header><Ch1_data_header>"
        f"<Identification>LEVEL</Identification><Unit>{unit}</Unit></Ch1_data_header>"
        "<Ch2_data_header><Identification>TEMPERATURE</Identification><Unit>°C</Unit>"
        f"</Ch2_data_header><Data>{logs}</Data></Body_xle>"
    )


def settings(section, channel, unit, status="Done"):
    return (
        f"Data file for DataLogger.\n=====\nCOMP.STATUS: {status}\n[{section}]\n"
        f"  Instrument number =   UTC+1\n Location =P1\n[Channel 1]\n Identification ={channel}\n"
        f"  Reference level =0.000  {unit}\n  Range =17.500  {unit}\n[Channel 2]\n"
        "  Identification =TEMPERATURE\n  Reference level =-20.000  °C\n"
    )


def mon(rows=ROWS, unit="m", channel="WATER HEAD (WC)", section="Logger settings", status="Done"):
    data = "".join(f"{t:%Y/%m/%d %T}.0 {v:12.4f}     9.500\n" for t, v in rows)
    return f"{settings(section, channel, unit, status)}[Data]\n{len(rows)}\n{data}END OF DATA\n"


def lev(rows=ROWS, unit="m"):
    return mon(rows, unit, "LEVEL", "Instrument info")


def diver_csv(rows=ROWS, unit="m"):
    data = "".join(f"{t:%Y/%m/%d %T};{v:.4f};9.5\n".replace(".", ",") for t, v in rows)
    return (
        f"{settings('Logger settings', 'WATER HEAD (WC)', unit)}\n"
        f"Date/time;Water head[{unit}];Temperature[°C]\n{data}END OF DATA FILE\n"
    )


def win_situ(rows=ROWS, unit="m", channel="Depth"):
    return (
        "Application:,WinSitu.exe\nSite,P1\nLog Notes:\nDate and Time,Note\n"
        "3/21/2024 9:00:00 AM,Used Battery (2%)\nLog Data:\nTime Zone: Central Daylight Time\n"
        f",Elapsed Time,SN#: 7,,\nDate and Time,Seconds  ,Oxygen (mg/L),{channel} ({unit}) ,\n"
    ) + "".join(
        f"{t:%m/%d/%Y %I:%M:%S %p}, {(t - rows[0][0]).total_seconds():.3f}, 4.1, {v:.4f},\n"
        for t, v in rows
    )


def win_situ_text(rows=ROWS, unit="m"):
    return (
        f"Application: WinSitu.exe\n     Site: P1\nLog Data:\n{'Date and Time':27}"
        f"{'Pressure (PSI)':17}Depth ({unit})\n{'-' * 22}     {'-' * 12}     {'-' * 12}\n"
    ) + "".join(f"{t:%Y/%m/%d %p %I:%M:%S}     {3.3:12}     {v:12.4f}\n" for t, v in rows)


def vusitu_csv(rows=ROWS, unit="m"):
    return (
        '"Location Properties"\n"Location Name = P1"\n"Time Offset = -06:00:00"\n""\n'
        f'"Date Time","Barometric Pressure (mbar) (8)","Depth ({unit}) (7)"\n'
    ) + "".join(f'"{t:%F %T}.000","1003.2","{v:.4f}"\n' for t, v in rows)


def vusitu_html(rows=ROWS, unit="m"):
    data = "".join(f"<tr isi-data-row><td>{t}</td><td>{v:.4f}</td></tr>\n" for t, v in rows)
    return (
        '<!DOCTYPE html><table id="isi-report"><tr><td><span>Location Name</span> = <span>P1</span>'
        "</td></tr><tr><td isi-data-column-header>Date Time</td><td isi-data-column-header>"
        f"Depth ({unit}) (7)</td></tr>{data}</table>"
    )


def rdb(rows=ROWS, unit="m", site="P1", series=5, code=None):
    name = f"{series}_{code or {'ft': 62611, 'm': 62613}[unit]}"
    return (
        f"# U.S. Geological Survey\nagency_cd\tsite_no\tdatetime\ttz_cd\t{name}\t{name}_cd\n"
        "5s\t15s\t20d\t6s\t14n\t10s\n"
    ) + "".join(f"USGS\t{site}\t{t:%F %T}\tEST\t{v:.4f}\tA\n" for t, v in rows)


DELIMITED = {
    solinst_csv: ",",
    old_solinst_csv: ",",
    diver_csv: ";",
    win_situ: ",",
    vusitu_csv: ",",
    rdb: "\t",
}
WRITERS = [*DELIMITED, xle, mon, lev, win_situ_text, vusitu_html]


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="cp1252", **options):
        if text is not None:
            (tmp_path / "export").write_text(text, encoding, newline="\r\n")
        given = {"start": str(START), "locations": {"P1": (5, 5), "P2": (9, 5)}}
        return read_observations(tmp_path / "export", **given | options)

    return read


@pytest.mark.parametrize("write", WRITERS)
def test_a_random_series_comes_back(read, write):
    random = np.random.default_rng(WRITERS.index(write))
    for encoding in ("cp1252", "utf-8-sig", "utf-16"):
        seconds = np.cumsum(random.integers(1, 90_000, random.integers(1, 60)))
        levels = random.uniform(-5, 900, len(seconds)).round(4)
        unit = str(random.choice(["m", "ft"] if write is rdb else list(METRES)))
        times = (START + dt.timedelta(seconds=int(own)) for own in seconds)
        sensor = None if write is rdb else 70
        text = write(list(zip(times, levels, strict=True)), unit)
        frame = read(text, encoding, sensor_elevation=sensor)
        assert set(frame["name"]) == {"P1"}
        np.testing.assert_allclose(frame["time"], seconds)
        np.testing.assert_allclose(frame["value"], (sensor or 0) + levels * METRES[unit])


@pytest.mark.parametrize("delimiter", [";", ",", None])
@pytest.mark.parametrize("write", DELIMITED)
def test_a_spreadsheet_changes_nothing(read, tmp_path, write, delimiter):
    rows = list(csv.reader(write(unit="ft").splitlines(), delimiter=DELIMITED[write]))
    if delimiter:
        with (tmp_path / "export").open("w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter=delimiter).writerows(r + [""] * (8 - len(r)) for r in rows)
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(tmp_path / "export")
    frame = read(None)
    np.testing.assert_allclose(frame[["time", "value"]].T, [HOURS, LEVELS * 0.3048])


@pytest.mark.parametrize(
    "text",
    [
        win_situ(channel="Level Depth To Water"),
        mon(channel="WATER LEVEL (TOC)"),
        mon([(t, -v) for t, v in ROWS], channel="WATER LEVEL (TOC)"),
        rdb(code=30210),
    ],
)
def test_a_depth_to_water_is_never_a_head(read, text):
    with pytest.raises(InputError, match="reference_elevation"):
        read(text)
    np.testing.assert_allclose(read(text, reference_elevation=50)["value"], 50 - LEVELS)


@pytest.mark.parametrize(
    "text", [win_situ(channel="Surface Elevation"), mon(channel="WATER LEVEL (NAP)"), rdb()]
)
def test_an_elevation_is_a_head(read, text):
    frame = read(text)
    np.testing.assert_allclose(frame["value"], LEVELS)
    assert "above the sensor" not in " ".join(frame.attrs["account"])


def test_the_user_says_what_a_solinst_level_has_become(read):
    frame = read(solinst_csv(), quantity="depth_to_water", reference_elevation=50)
    np.testing.assert_allclose(frame["value"], 50 - LEVELS)
    assert "give table.sensor" not in str(read(solinst_csv(), quantity="head").attrs)
    assert set(read(xle(), quantity="temperature")["value"]) == {9.5}
    assert set(read(lev(), column="temperature")["value"]) == {9.5}


@pytest.mark.parametrize(
    ("text", "hours"), [(mon(), 1), (diver_csv(), 1), (win_situ(), -5), (vusitu_csv(), -6)]
)
def test_the_zone_is_used(read, text, hours):
    frame = read(text, start="2024-03-21 00:00Z")
    assert frame["time"][0] == (11 - hours) * 3600


def test_tenths_of_a_second(read):
    assert read(old_solinst_csv(tenths=5))["time"][0] == 0.5


def test_elapsed_seconds_outlast_a_change_of_the_clock(read):
    assert list(read(win_situ().replace("01:00:00 PM", "02:00:00 PM"))["time"]) == HOURS


def test_a_gap_does_not_shift_the_temperature_into_the_level(read):
    assert list(read(mon().replace("10.4100", " " * 7))["value"]) == [10.52, 10.4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (mon(channel="PRESSURE", status="Not done"), "air's pressure"),
        (solinst_csv(), "air's pressure"),
        (solinst_csv(), "heights of water above the sensor"),
        (solinst_csv(offset=2), "offset of 2.0000 m"),
        (mon().replace("[Data]\n3", "[Data]\n9"), "announces 9 readings"),
        (rdb().replace("10.4100", "Eqp"), "1 value.s. that read 'Eqp'"),
        (rdb().replace("\tA", "\tP:e"), "3 value.s. have the qualifier 'e'"),
    ],
)
def test_doubts_are_named(read, text, message):
    with pytest.warns(GeoinvWarning, match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (xle(model="M1.5"), "barometer"),
        (xle(unit=""), "no known length"),
        (solinst_csv().replace("UNIT: m\nOffset: 0.0000 m\n", ""), "no known length"),
        (win_situ().replace("Date and Time,Seconds", "When,Seconds"), "header of an In-Situ"),
        (xle()[:-30], "damaged"),
        (xle().replace("<Body", '<!DOCTYPE a [<!ENTITY b "c">]><Body', 1), "DTD"),
        (vusitu_html().replace("html>", 'html [<!ENTITY b "c">]>', 1), "entities"),
        (mon([ROWS[0], (ROWS[1][0], -1)], channel="WATER LEVEL (TOC)"), "both sides"),
        (rdb(code="00060"), "no water level"),
        (rdb(site="4.344E+14"), "rounded the site number"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_each_usgs_site_has_its_own_header(read):
    frame = read(rdb() + rdb(ROWS[:1], site="P2", series=6))
    assert list(frame["name"]) == ["P1", "P1", "P1", "P2"]
    np.testing.assert_allclose(frame["value"], [*LEVELS, 10.52])


def test_usgs_field_measurements(read):
    text = (
        "# Referenced status codes (lev_status_cd) included in this output\n#  5  Pumping\n"
        "#  2  True value is below reported value\n"
        "agency_cd|site_no|lev_dt|lev_tm|lev_tz_cd|lev_va|sl_lev_va|sl_datum_cd|lev_status_cd\n"
        "5s|15s|10d|5d|5s|12s|12s|10s|1s\n"
        "USGS|P1|2024-03|||31|||1\n"
        "USGS|P1|2024-03-21|12:00|UTC||97|NGVD29|5\n"
        "USGS|P1|2024-03-21|12:00|UTC||100|NAVD88|5\n"
        "USGS|P1|2024-03-21|12:00|UTC|30|||5\n"
        "USGS|P1|2024-03-22||||110|NAVD88|1\n"
        "USGS|P1|2024-03-23|12:00|UTC||80|NAVD88|2\n"
    ).replace("|", "\t")
    with warnings.catch_warnings(record=True, action="always") as caught:
        frame = read(text)
    np.testing.assert_allclose(frame[["time", "value"]], [[3600, 30.48], [46800, 33.528]])
    for word in ("Pumping", "True value is below", "no day", "midnight", "NGVD29"):
        assert any(word in str(own.message) for own in caught)
    frame = read(text, quantity="depth_to_water", reference_elevation=10)
    np.testing.assert_allclose(frame["value"], [10 - 9.144])


def test_a_table_that_only_mentions_a_logger_is_no_export(read):
    text = "Serial number: 7, read with Win-Situ\nDate,Time,Level (cm)\n2024-03-21,12:00,1052\n"
    frame = read(text, locations={"P1": (5, 5)})
    np.testing.assert_allclose(frame[["time", "value"]], [[3600, 10.52]])
    assert "above the sensor" not in " ".join(frame.attrs["account"])


def test_a_row_may_end_after_its_time(read):
    assert list(read(solinst_csv().replace(",10.4100,9.5", ""))["value"]) == [10.52, 10.4]


@pytest.mark.parametrize("write", [solinst_csv, old_solinst_csv, win_situ_text, mon])
def test_a_lost_line_changes_no_level_or_is_refused(read, write):
    lines = write(unit="ft").splitlines(keepends=True)
    for lost in range(len(lines) - len(ROWS)):
        with contextlib.suppress(InputError):
            values = read("".join(lines[:lost] + lines[lost + 1 :]))["value"]
            np.testing.assert_allclose(values.iloc[-1], LEVELS[-1] * 0.3048, err_msg=lines[lost])


DINO = """Referentie:,NAP,,,,

Locatie,Filternummer,X-coordinaat,Y-coordinaat,Maaiveld (cm t.o.v. NAP),Meetpunt (cm t.o.v. NAP)
P1,001,227531,486117,1000,1020
P1,002,227531,486117,1000,1010

Locatie,Filternummer,Peildatum,Stand (cm t.o.v. MP),Stand (cm t.o.v. MV),Stand (cm t.o.v. NAP),,
P1,001,01-04-2024,159,139,861,,
P1,002,02-04-2024,162,152,848,,
"""


@pytest.mark.parametrize("text", [DINO, DINO.replace(",00", ",").replace(",", ";")])
def test_a_dino_export_gives_heads_above_nap_for_each_filter(read, text):
    frame = read(text, locations=None, start="2024-04-01")
    assert list(frame["name"]) == ["P1", "P1-002"]
    expected = [[227531, 486117, 0, 8.61], [227531, 486117, 86400, 8.48]]
    np.testing.assert_allclose(frame[["x", "y", "time", "value"]], expected)
    assert list(read(text, locations={"P1": (5, 5), "P1-002": (6, 5)})["x"]) == [5, 6]
