"""Agencies' exports, as published and as a spreadsheet or Windows saves them again."""

import csv
import io
import re

import pandas
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from tests.data import exports
from torch_stgp.data import read

ECAD, DWD = exports.ECAD["TG_STAID000001.txt"], next(iter(exports.DWD.values()))
PLACES = pandas.DataFrame({"id": [1, 44], "lon": 8.0, "lat": 52.0})
CASES = {
    "AirData": (exports.AIRDATA, {}, "2021-05-01 15:00", [0.02, 0.03, 0.04], "Parts per million"),
    "AirData, GMT": (
        exports.AIRDATA,
        {"time": "Date GMT"},
        "2021-05-01 23:00",
        [0.02, 0.03, 0.04],
        "Parts per million",
    ),
    "ISD": (exports.ISD, {"value": "TMP"}, "2021-05-01", [7.2, nan, -1.3, nan, 2.1], "°C"),
    "ISD, wind": (exports.ISD, {"value": "WND"}, "2021-05-01", [0.5, 1.5, 2.5, 3.5, 4.5], "m/s"),
    "GSOD": (exports.GSOD, {"value": "TEMP"}, "2021-05-01", [42.1, nan, 44], "°F"),
    "GSOD, pressure": (exports.GSOD, {"value": "STP"}, "2021-05-01", [1007.5, nan, 995.5], "hPa"),
    "GSOD, rain": (exports.GSOD, {"value": "PRCP"}, "2021-05-01", [0.25, nan, nan], "inches"),
    "older orders": (exports.OLDER, {"value": "TMAX"}, "2010-01-01", [21.1, nan], "°C"),
    "monthly": (exports.MONTHLY, {"value": "TAVG"}, "2021-01", [-4.5, -2.5, 3.5], ""),
    "monthly snow": (exports.MONTHLY, {"value": "SNOW"}, "2021-01", [210, 0, nan], ""),
    "monthly extremes": (exports.MONTHLY, {"value": "EMXT"}, "2021-01", [6.1, 7.2, 15.5], ""),
    "ECA&D": (ECAD, {"stations": PLACES}, "2021-01-01", [2.1, nan, nan, -0.7], "°C"),
    "ECA&D, flagged": (
        ECAD,
        {"stations": PLACES, "keep": "flagged"},
        "2021-01-01",
        [2.1, nan, 31, -0.7],
        "°C",
    ),
    "DWD": (DWD, {"stations": PLACES}, "2021-05-01", [7.5, nan, 6], ""),
    "Canada": (exports.CANADA, {}, "2021-05-01", [0, nan, nan, 2.5], "mm"),
    "OpenAQ": (exports.OPENAQ, {"element": "PM25"}, "2021-05-01 00:00+05:30", [10, 11], "µg/m³"),
    "POWER": (exports.POWER, {}, "2021-01", range(1, 13), ""),
}


def by_a_spreadsheet(text, separator):
    """Numbers lose their padding and leading zeros, and take the decimal mark of the locale."""

    def cell(entry):
        if not re.fullmatch(r"\s*-?\d+(\.\d+)?", entry):
            return entry
        return f"{float(entry):.15g}".replace(".", "," if separator == ";" else ".")

    rows = list(csv.reader(io.StringIO(text), delimiter=";" if "eor" in text else ","))
    width, saved = max(map(len, rows)), io.StringIO()
    csv.writer(saved, delimiter=separator).writerows(
        [*map(cell, row), *[""] * (width - len(row))] for row in rows
    )
    return saved.getvalue()


SAVED = {
    "as published": lambda text: text,
    "Windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "spreadsheet": lambda text: by_a_spreadsheet(text, ",").encode("cp1252"),
    "semicolons": lambda text: by_a_spreadsheet(text, ";"),
    "Unicode text": lambda text: by_a_spreadsheet(text, "\t").encode("utf-16"),
}


@pytest.mark.parametrize("name", CASES)
def test_exports(name, read_text):
    text, options, start, values, units = CASES[name]
    for save in SAVED.values():
        panel = read_text(save(text), **options)
        assert_array_equal(panel.values[:, 0], values)
        assert (panel.times[0], panel.units) == (pandas.Timestamp(start), units)


def test_ids_in_several_columns(read_text):
    for save in SAVED.values():
        assert list(read_text(save(exports.AIRDATA)).stations) == ["06-037-0002", "06-037-0005"]


def test_tenths_need_evidence(read_text):
    panel = read_text(exports.ARCHIVE)
    assert (panel.values[:2, 0].tolist(), panel.units) == ([6.1, -1.7], "°C")
    unpadded = by_a_spreadsheet(exports.ARCHIVE, ",")
    assert read_text(unpadded).values[0, 0] == 61
    assert "may be tenths" in read_text(unpadded).notes[0]
    assert read_text(unpadded.replace("61", "261")).values[0, 0] == 26.1


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (r"STATION,", "SITE,", "a quality code may follow"),
        (r'"[+]?(-?)0*(\d+),(\d)"\n', r"\1\2\3\n", "lost the comma"),
        (r'"[+]?(-?)0*(\d+),(\d)"\n', r'"\1\2,\3"\n', "not a value with a quality code"),
        ('"06447099999"', "6.4471E+09", "a quality code may follow|lost digits"),
    ],
)
def test_a_value_with_a_flag_is_never_a_decimal(old, new, message, read_text):
    with pytest.raises(ValueError, match=message):
        read_text(re.sub(old, new, exports.ISD.replace("+0450,3", "+0050,1")), value="TMP")


def test_folders_as_downloaded(put):
    put({f"ecad/{name}": text for name, text in exports.ECAD.items()})
    panel = read("ecad")
    assert panel.coordinates.tolist() == [[14.125, 56.75], [-0.25, 51.5]]
    assert (panel.values[0].tolist(), panel.elevations.tolist()) == ([2.1, 2.2], [166, 25])
    assert all(name in " ".join(panel.notes) for name in ("stations.txt", "sources.txt"))

    put({f"dwd/{name}": text for name, text in exports.DWD.items()})
    put({"list.txt": exports.DWD_LIST.encode("cp1252")})
    for options in ({}, {"stations": "list.txt"}):
        panel = read("dwd", **options)
        assert (panel.coordinates.tolist(), panel.elevations.tolist()) == ([[8.25, 52.75]], [44])


GSOD = "STATION,DATE,LATITUDE,LONGITUDE,STP,STP_ATTRIBUTES,PRCP,PRCP_ATTRIBUTES,FRSHTT\n" + "".join(
    f"44,2021-03-0{day},50,10,{rest},0\n"
    for day, rest in enumerate(["998.7,24,0.31,G", "999.9,24,0.00,H", "999.9,0,0.00,G"], 1)
)
KNMI = "# STN,YYYYMMDD,HH,DD,RH\n44,20210301,1,350,-1\n44,20210301,2,990,4\n"
CEILING = "STATION,DATE,LATITUDE,LONGITUDE,CIG\n" + "".join(
    f'72000100001,2021-03-0{day},40,-90,"{height},1,M,N"\n'
    for day, height in [(1, "00900"), (2, 22000)]
)
CLOUD = "STATIONS_ID;MESS_DATUM;QN_8;V_N;eor\n44;2021030100;3;8;eor\n44;2021030101;3;-1;eor\n"
MONTHS = "lon,lat,Climate ID,Date/Time,Rain (mm),Rain Flag\n1,2,6,2001-01,71,E\n1,2,6,2001-02,5,^\n"


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        (GSOD, {"value": "STP"}, [998.7, 999.9, nan]),
        (GSOD, {"value": "PRCP"}, [0.31, nan, 0]),
        (KNMI, {"value": "DD", "stations": PLACES}, [350, nan]),
        (KNMI, {"value": "RH", "stations": PLACES}, [0, 4]),
        (CEILING, {}, [900, nan]),
        (CEILING, {"keep": 22000}, [900, 22000]),
        (CLOUD, {"stations": PLACES}, [8, nan]),
        (MONTHS, {}, [71, nan]),
    ],
)
def test_codes_with_a_meaning(text, options, values, read_text):
    assert_array_equal(read_text(text, **options).values[:, 0], values)


def test_minutes_that_never_change(read_text):
    rows = "#YY MM DD hh mm WSPD x y\n2021 03 01 00 50 5.1 0 0\n2021 03 01 01 50 6.1 0 0\n"
    assert list(read_text(rows).times.minute) == [50, 50]
