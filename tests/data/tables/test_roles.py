"""What a column holds, and the list of stations, outrank its name."""

import pandas
import pytest

from torch_stgp.data import Panel, names

RESERVED = sorted({*names.KNOWN, *names.DESCRIPTIVE, *names.ELEMENT, *names.VALUE, "HR", "DOY"})


def listing(*ids):
    return pandas.DataFrame({"station": ids, "lon": range(len(ids)), "lat": 40})


def test_a_station_may_have_any_name():
    usual = [n for n in RESERVED if n not in names.LONGITUDE[6:] + names.LATITUDE[4:] + ["date"]]
    for name in usual[::2]:
        frame = pandas.DataFrame(
            {"date": ["2020-01-01", "2020-01-02"], name.upper(): [2, 6], "KS": [1, 5]}
        )
        panel = Panel.from_pandas(frame, stations=listing("KS", name.upper()))
        assert dict(zip(panel.stations, panel.values[1], strict=True)) == {"KS": 5, name.upper(): 6}


def test_stations_that_look_like_coordinates(read_text):
    text = "date,North,East,Centre\n2020-01-01,1,2,3\n2020-01-02,5,6,7\n2020-01-03,4,7,8\n"
    panel = read_text(text, stations=listing("North", "East", "Centre"))
    assert panel.values[0].tolist() == [3, 2, 1]
    with pytest.raises(ValueError, match="`stations=FILE`"):
        read_text(text)
    assert len(read_text(text, x="East", y="North").stations) == 3


def test_a_month_that_is_also_a_station(read_text):
    listed = listing("KS", "MO")
    panel = read_text("year,MO,KS\n2020,1,7\n2020,2,8\n", stations=listed)
    assert (list(panel.stations), panel.calendar.unit) == (["KS"], "month")
    assert "'MO' is read as a time" in panel.notes[0]
    assert list(read_text("year,MO,KS\n2020,1,7\n2021,2,8\n", stations=listed).stations) == [
        "KS",
        "MO",
    ]


def test_no_column_of_readings_vanishes_without_a_word(read_text):
    wide = read_text("date,KS,Source\n2020-01-01,1,2\n2020-01-02,5,6\n", stations=listing("KS"))
    assert "not read: Source" in wide.notes[0]
    long = read_text("date,lon,lat,wind,DD\n2020-01-01,1,2,3.5,270\n2020-01-02,1,2,4.5,90\n")
    assert (long.name, "not read: DD" in long.notes[0]) == ("wind", True)
    assert read_text("date,lon,lat,mm\n2020-01-01,1,2,3.5\n2020-01-02,1,2,40\n").name == "mm"


@pytest.mark.parametrize(
    ("header", "first", "second", "times"),
    [
        ("YEAR,DOY", "2019,365", "2020,1", ["2019-12-31", "2020-01-01"]),
        ("YEAR,MO,DY,HR", "2020,6,1,0", "2020,6,1,1", ["2020-06-01", "2020-06-01 01:00"]),
        (
            "#YY,MM,DD,hh,mm",
            "2020,6,1,5,10",
            "2020,6,1,5,20",
            ["2020-06-01 05:10", "2020-06-01 05:20"],
        ),
        ("Year,Day,HrMn", "2020,60,930", "2020,60,1000", ["2020-02-29 09:30", "2020-02-29 10:00"]),
        (
            "year,month,day,time",
            "2020,6,1,9:00",
            "2020,6,1,10:00",
            ["2020-06-01 09:00", "2020-06-01 10:00"],
        ),
        ("Day,Time", "2020-06-01,23:00", "2020-06-01,24:00", ["2020-06-01 23:00", "2020-06-02"]),
        ("Datum,when", "NAD83,2020-06-01", "NAD83,2020-06-02", ["2020-06-01", "2020-06-02"]),
        ("index,when", "0,2020-06-01", "1,2020-06-02", ["2020-06-01", "2020-06-02"]),
        ("year,week", "2020,53", "2021,1", ["2020-12-28", "2021-01-04"]),
        ("day", "20200229", "20200301", ["2020-02-29", "2020-03-01"]),
        ("MESS_DATUM", "2020060109:00", "2020060110:00", ["2020-06-01 09:00", "2020-06-01 10:00"]),
    ],
)
def test_parts_of_a_time(header, first, second, times, read_text):
    panel = read_text(
        f"{header},Site Latitude,Site Longitude,v\n{first},1,2,3.5\n{second},1,2,4.5\n"
    )
    assert list(panel.times) == list(map(pandas.Timestamp, times))
    assert (panel.values.tolist(), panel.coordinates.tolist()) == ([[3.5], [4.5]], [[2, 1]])


def test_readings_named_like_a_time_or_a_station(read_text):
    rows = [
        f"2020-01-0{d},1,2,{t},{code}" for d, t, code in [(1, 3, "A"), (2, 9, "B"), (3, 4, "A")]
    ]
    panel = read_text("\n".join(["when,lon,lat,T,code", *rows, rows[0].replace("1,2,3", "5,2,7")]))
    assert (panel.name, panel.values[0].tolist(), panel.calendar.unit) == ("T", [3, 7], "day")
    humid = read_text("date,lon,lat,HR\n2020-01-01,1,2,80\n2020-01-02,1,2,12\n")
    assert humid.values.tolist() == [[80], [12]]


def test_columns_that_repeat_the_time_are_no_readings(read_text):
    rows = "".join(f"2020-01-0{d},2020,{d},1,2,{10 * d}\n" for d in (1, 2))
    panel = read_text("LOCAL_DATE,LOCAL_YEAR,LOCAL_DAY,lon,lat,DD\n" + rows)
    assert (panel.name, panel.notes) == ("DD", ())


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,KS,MO\n2020-01-01,1,T\n2020-01-02,2,T", "'T' in column 'MO'.*is no gap"),
        ("year,month,KS\n2020,1,3\n2020,13,4", "'2020-13'.*not a valid date"),
        ("year,doy,KS\n2019,365,3\n2019,366,4", "not a valid date"),
    ],
)
def test_a_mistake_does_not_change_a_role(text, message, read_text):
    with pytest.raises(ValueError, match=message):
        read_text(text, stations=listing("KS", "MO"))


def test_a_column_for_each_date(read_text):
    panel = read_text("station,lon,lat,2020-01-01,2020-01-02\nA,1,2,3,4\nB,2,2,5,\n")
    assert (panel.values[0].tolist(), len(panel.times)) == ([3, 5], 2)
