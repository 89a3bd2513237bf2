"""Tables as people save them give the clean file's panel, or a message that names the cause."""

import gzip
import re

import numpy
import pandas
import pytest
from numpy.testing import assert_array_equal

from tests import rain
from torch_stgp.data import Panel, read

CLEAN = rain.long().to_csv(index=False, lineterminator="\n")
HEADER, BODY = CLEAN.split("\n", 1)


def assert_is_rain(panel):
    assert_array_equal(panel.values, rain.values())
    assert_array_equal(panel.coordinates, rain.STATIONS[["longitude", "latitude"]])
    assert (list(panel.stations), list(panel.times)) == (
        list(rain.STATIONS.station),
        list(rain.TIMES),
    )


def dated(form):
    return rain.long().to_csv(index=False, date_format=form)


def missing_as(word):
    return rain.long().to_csv(index=False, na_rep=word)


SAVED = {
    "clean": CLEAN,
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "cp1252": CLEAN.replace("rain", "Höhe").encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": missing_as("NA").replace(",", "   "),
    "padded": CLEAN.replace(",", " , "),
    "semicolons": CLEAN.replace(",", ";").replace(".", ","),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "quoted decimal commas": rain.long().to_csv(index=False, quoting=1).replace(".", ","),
    "packed dates grouped as thousands": re.sub(r"(\d\d)(\d\d)-(\d)(\d)-", r"\1 \2\3 \4", CLEAN),
    "unicode minus": CLEAN.replace(",-", ",\u2212"),
    "negatives in brackets": re.sub(r",-([\d.]+)", r",(\1)", CLEAN),
    "trailing minus": re.sub(r",-([\d.]+)", r",\1-", CLEAN),
    "full-width digits": CLEAN.replace("39.5", "３９．５"),
    "hemispheres": re.sub(r",-([\d.]+),([\d.]+)", r",\1°W,\2 N", CLEAN),
    "upper case": CLEAN.upper(),
    "other names": "Time,Site ID,Lon (deg),Lat (deg),Rain (mm)\n" + BODY,
    "title": "Rain by station, 2001\nDate: today\n\n" + CLEAN,
    "blank rows": CLEAN.replace("\n2002", "\n\n,,,,\n2002") + "\n\n",
    "units row": f"{HEADER}\nUTC,,degrees,degrees,mm\n{BODY}",
    "totals and a footer": CLEAN + "Total,,,,3300\nSource: made up\n",
    "header repeated": CLEAN + CLEAN,
    "short rows": CLEAN.replace(",\n", "\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "index column": rain.long().to_csv(),
    "shuffled": rain.long().sample(frac=1, random_state=0).iloc[:, ::-1].to_csv(index=False),
    "ids kept as text": re.sub(r"(-01),(\d+)", r'\1,="\2"', CLEAN),
    "packed dates as floats": dated("%Y%m%d.0"),
    "year and month": "year,month" + re.sub(r"(?m)^(\d{4})-0?(\d+)-01", r"\1,\2", CLEAN[4:]),
    **{
        form: dated(form)
        for form in (
            "%Y%m%d",
            "%Y%m",
            "%Y-%m",
            "%Y/%m/%d",
            "%d.%m.%Y",
            "%m/%Y",
            "%b %Y",
            "%d %B %Y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%S",
        )
    },
    **{
        f"missing as {word}": missing_as(word)
        for word in ("NA", "n/a", "NaN", "NULL", "-", "#N/A", "M")
    },
}


@pytest.mark.parametrize("name", SAVED)
def test_as_people_save_it(name, read_text):
    assert_is_rain(read_text(SAVED[name]))


FIRST = BODY.split("\n")[0].rsplit(",", 1)[0]

DOUBTFUL = [
    (dated("%d/%m/%Y"), "01/02/2001.*`date_order", {"date_order": "dmy"}),
    (dated("%m/%d/%Y"), "`date_order", {"date_order": "mdy"}),
    (dated("%m/%d/%y"), "no century.*`date_format", {"date_format": "%m/%d/%y"}),
    (missing_as("-9999"), "-9999.*`missing", {"missing": -9999}),
    (missing_as("-99.9"), "-99.9.*`missing", {"missing": ["-99.9"]}),
    (missing_as("broken"), "line 15: 'broken'.*`missing", {"missing": "broken"}),
    (rain.long().assign(snow=1.5).to_csv(index=False), "rain, snow.*`value", {"value": "RAIN"}),
    (
        CLEAN.replace("-105.25", "-105.5", 1),
        "007 has two positions.*`stations",
        {"stations": rain.STATIONS},
    ),
    (
        CLEAN.replace("longitude,latitude", "latitude,longitude"),
        "beyond ±90.*`latitude",
        {"longitude": "latitude", "latitude": "longitude"},
    ),
    (CLEAN + "2901-01-01" + FIRST[10:] + ",5\n", "2901-01-01 lies far.*`end", {"end": "2010"}),
    (CLEAN.replace("date,station", "wann,wer"), "`value", {"station": "wer"}),
    (
        pandas.concat([rain.long().assign(parameter=p) for p in ("rain", "snow")]).to_csv(
            index=False
        ),
        "rain, snow.*`element",
        {"element": "rain"},
    ),
]


@pytest.mark.parametrize(("content", "message", "options"), DOUBTFUL, ids=[d[1] for d in DOUBTFUL])
def test_what_is_doubtful_names_the_flag_that_settles_it(content, message, options, read_text):
    with pytest.raises(ValueError, match=message):
        read_text(content)
    assert_is_rain(read_text(content, **options))


def test_two_values_for_one_cell(read_text):
    content = f"{CLEAN}{FIRST},10\n"
    with pytest.raises(ValueError, match=r"007 has two values at 2001-01-01.*`duplicates='mean'`"):
        read_text(content)
    assert read_text(content, duplicates="mean").values[0, 0] == (rain.values()[0, 0] + 10) / 2


def test_thousands_and_decimals(read_text):
    content = 'time,x,y,v\n1,0,0,"1,234"\n2,0,0,"2,500"\n'
    with pytest.raises(ValueError, match=r"ambiguous.*`decimal"):
        read_text(content)
    assert read_text(content, decimal=",").values[0, 0] == 1.234
    assert read_text(content + "3,0,0,7.5\n").values[0, 0] == 1234
    assert read_text("time;x;y;v\n1;0;0;1.234,5\n2;0;0;1 000\n").values[:, 0].tolist() == [
        1234.5,
        1000,
    ]


def test_a_real_value_that_looks_like_a_code(read_text):
    assert read_text(missing_as("999"), keep=999).values[3, 1] == 999


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "no rows of data"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "no text file"),
        (gzip.compress(CLEAN.encode())[:-30], "damaged"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (CLEAN.replace("2001-02-01", "2001-02-30", 1), "line 6: '2001-02-30'.*not a valid date"),
        (CLEAN.replace("2001-02-01", "2001-13-01", 1), "not a valid date"),
        (CLEAN.replace("2001-02-01", "", 1), "line 6.*is no time"),
        (CLEAN.replace(",007,", ",,", 1), "names no station"),
        (f"{CLEAN}{FIRST},10,5\n", "more fields than the header"),
        (missing_as("inf"), "infinite"),
        ("time,x,y,v\n" + "".join(f"{k},{k},{k % 7},1\n" for k in range(500)), "form no panel"),
    ],
    ids=lambda value: value if len(value) < 40 else "",
)
def test_broken_files(content, message, read_text):
    with pytest.raises(ValueError, match=message):
        read_text(content)


def test_workbooks_parquet_and_frames(tmp_path):
    for frame, options in [(rain.long(), {}), (rain.wide(), {"stations": rain.STATIONS})]:
        frame.to_excel(tmp_path / "rain.xlsx", index=False, startrow=2, startcol=1)
        frame.to_parquet(tmp_path / "rain.parquet")
        assert_is_rain(read(tmp_path / "rain.xlsx", **options))
        assert_is_rain(read(tmp_path / "rain.parquet", **options))
        assert_is_rain(Panel.from_pandas(frame.set_index("date"), **options))
    assert_is_rain(Panel.from_pandas(Panel.from_pandas(rain.long()).to_pandas()))


def test_ids_whose_zeros_a_spreadsheet_dropped():
    assert_is_rain(Panel.from_pandas(rain.wide(), stations=rain.STATIONS.astype({"station": int})))
    with pytest.raises(ValueError, match="no entry for '1200'"):
        Panel.from_pandas(rain.wide(), stations=rain.STATIONS[:3])


def test_a_table_of_stations_with_units_and_a_total(tmp_path):
    header, rows = rain.STATIONS.to_csv(index=False).split("\n", 1)
    (tmp_path / "stations.csv").write_text(f"{header}\n,deg,deg\n{rows}Total,-419.6,156\n")
    assert_is_rain(Panel.from_pandas(rain.wide(), stations=tmp_path / "stations.csv"))


@pytest.mark.parametrize("missing", ["", "N/A", " null "])
def test_columns_whose_entries_hardly_repeat(missing, read_text):
    values = numpy.random.default_rng(0).normal(size=1500)
    values[::7] = numpy.nan
    times = pandas.date_range("2001-01-01", periods=1500)
    frame = pandas.DataFrame({"date": times, "x": 0, "y": 0, "v": values})
    assert_array_equal(read_text(frame.to_csv(index=False, na_rep=missing)).values[:, 0], values)


def test_region_and_span():
    panel = Panel.from_pandas(rain.long(), region=[254, 256, 39, 41], start="2001-03", end=2001)
    assert_array_equal(panel.values, rain.values()[2:12, :2])


def test_planar_coordinates_and_plain_times(read_text):
    panel = read_text(
        "t,easting,northing,v\n0.5,500000,4e6,1\n1.0,500000,4e6,2\n2.0,500100,4e6,3\n"
    )
    assert (panel.geographic, panel.times.tolist()) == (False, [0.5, 1.0, 1.5, 2.0])
    assert numpy.isnan(panel.values).sum() == 5
