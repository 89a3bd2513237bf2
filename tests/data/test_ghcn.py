import gzip

import numpy
import pandas
import pytest
from numpy.testing import assert_array_equal

from tests import rain
from tests.problems import public_data
from torch_stgp.data import Panel, read, select_stations

STATIONS = (
    "XX000000001  17.1167  -61.7833   10.1    ONE\nXX000000002 -33.4500  135.7500 -350.0    TWO\n"
)
READINGS = [
    (1, "TMAX", -12, " "),
    (2, "TMAX", 999, "X"),
    (4, "TMAX", 305, " "),
    (1, "SNOW", 25, " "),
]


def dly():
    lines = []
    for element in ("TMAX", "SNOW"):
        days = {day: f"{value:5} {flag}S" for day, name, value, flag in READINGS if name == element}
        lines.append(
            f"XX000000002200002{element}" + "".join(days.get(d, "-9999   ") for d in range(1, 32))
        )
    return "\n".join(lines) + "\n"


def by_station():
    return "".join(
        f"XX000000002,2000020{d},{name},{v},,{flag.strip()},S,\n" for d, name, v, flag in READINGS
    )


FORMS = {
    "dly": dly().encode(),
    "dly, trimmed, CRLF": dly().replace("   \n", "\r\n").encode(),
    "csv": by_station().encode(),
    "csv.gz": gzip.compress(by_station().encode()),
    "csv with a header": (
        "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" + by_station()
    ).encode(),
    "csv, retyped": (
        "Daily data\n\n" + by_station().replace("TMAX", "tmax", 1).replace(",", " , ")
    ).encode(),
    "csv, UTF-16": by_station().encode("utf-16"),
}


@pytest.mark.parametrize("form", FORMS)
def test_units_flags_and_absent_days(form, tmp_path):
    (path := tmp_path / "data").write_bytes(FORMS[form])
    (stations := tmp_path / "stations.txt").write_text(STATIONS)
    panel = read(path, value="tmax", stations=stations)
    assert_array_equal(panel.values[:, 0], [-1.2, numpy.nan, numpy.nan, 30.5])
    assert (panel.units, panel.coordinates.tolist()) == ("°C", [[135.75, -33.45]])
    assert panel.times[0] == pandas.Timestamp("2000-02-01")
    assert "1 values that failed a quality check" in panel.notes[0]
    assert read(path, value="SNOW", stations=stations).values.tolist() == [[25.0]]
    with pytest.raises(ValueError, match=r"SNOW, TMAX\. Choose one with `value"):
        read(path, stations=stations)
    with pytest.raises(ValueError, match="`stations"):
        read(path, value="TMAX")


@pytest.mark.parametrize(
    "content", [dly()[:-40], by_station() + "XX000000002,2000\n"], ids=["dly", "csv"]
)
def test_a_file_that_was_cut_short(content, tmp_path):
    (tmp_path / "data").write_text(content)
    with pytest.raises(ValueError, match="not a valid GHCN-Daily file"):
        read(tmp_path / "data", value="TMAX")


@pytest.mark.parametrize(("old", "new"), [(",2000020", ",2000-02-0"), (",2000020", ",,2000020")])
def test_a_file_that_a_spreadsheet_has_altered(old, new, tmp_path):
    (tmp_path / "data").write_text(by_station().replace(old, new))
    with pytest.raises(ValueError, match="the date as YYYYMMDD"):
        read(tmp_path / "data", value="TMAX")


def test_no_break_spaces_in_the_station_list(tmp_path):
    (tmp_path / "data").write_text(by_station())
    (stations := tmp_path / "stations.txt").write_bytes(STATIONS.replace(" ", "\xa0").encode())
    panel = read(tmp_path / "data", value="TMAX", stations=stations)
    assert panel.coordinates.tolist() == [[135.75, -33.45]]


@pytest.mark.parametrize(
    ("old", "new"), [("20000201", "soon"), ("20000201", "inf"), ("TMAX", "TMAX.")]
)
def test_a_damaged_first_reading_is_not_passed_over(old, new, tmp_path):
    (tmp_path / "data").write_text(by_station().replace(old, new, 1))
    with pytest.raises(ValueError, match="not a valid GHCN-Daily file"):
        read(tmp_path / "data", value="TMAX")


def test_climate_data_online_flags(tmp_path):
    rows = [
        f'XX000000001,2000-01-0{d},1,2,{v},",{flag},W"'
        for d, v, flag in [(1, 5.5, ""), (2, 90, "I"), (3, -9999, "")]
    ]
    (tmp_path / "order.csv").write_text(
        "\n".join(["STATION,DATE,LATITUDE,LONGITUDE,TMAX,TMAX_ATTRIBUTES", *rows])
    )
    assert_array_equal(read(tmp_path / "order.csv").values[:, 0], [5.5, numpy.nan, numpy.nan])


def test_real_files():
    folder = public_data("ghcn_daily")
    listed = folder / "ghcnd-stations.excerpt.txt"
    for name, element, station, day, expected in [
        ("dly", "TMAX", "AG000060611", "1958-10-02", 38.3),
        ("dly", "TAVG", "JA000047778", "1952-12-31", 13.3),
        ("by_station/ACW00011604.csv.gz", "TMAX", "ACW00011604", "1949-01-01", 28.9),
        ("cdo/1039330.csv", "TAVG", "GHCND:AEM00041194", "1984-01-02", 18.2),
    ]:
        panel = read(folder / name, value=element, stations=listed)
        assert (
            panel.values[panel.times.get_loc(day), list(panel.stations).index(station)] == expected
        )
    raw = pandas.read_csv(folder / "by_year/1872.csv.gz", header=None)
    places = pandas.DataFrame({"id": raw[0].unique(), "lon": 0.0, "lat": 0.0})
    panel = read(folder / "by_year/1872.csv.gz", value="PRCP", stations=places)
    assert numpy.nansum(panel.values) == pytest.approx(
        raw[(raw[2] == "PRCP") & raw[5].isna()][3].sum() / 10
    )


def test_the_papers_selection():
    panel = Panel.from_pandas(rain.long())
    panel.values[0, 0] = 81.0
    assert list(select_stations(panel, count=3).stations) == ["0815", "1200"]
