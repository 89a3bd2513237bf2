"""Text and small tables above the header."""

import io

import openpyxl
import pandas
import pytest

from torch_stgp.data import read

HOURS = pandas.date_range("2021-03-01", periods=12, freq="h")


def lines(form):
    """`form` is for `strftime`, with {} for the value."""
    return "".join(time.strftime(form).format(k) + "\n" for k, time in enumerate(HOURS))


FILES = {
    "names and values": "REGIAO:;CO\nESTACAO:;LUGAR\nLATITUDE:;-15,5\nLONGITUDE:;-47,9\n"
    "DATA DE FUNDACAO:;07/05/00\nData;Hora UTC;TEMPERATURA;\n" + lines("%Y/%m/%d;%H00 UTC;{},0;"),
    "as wide as the data": "Station,Nowhere\nLat,-15.5\nLon,-47.9\nWhen,Temp\n" + lines("%F %R,{}"),
    "three small tables": "Stationsnamn;Stationsnummer\nIngenstans;9001\n\nParameternamn;Enhet\n"
    "Lufttemperatur;celsius\n\nFrån;Till;Latitud (grader);Longitud (grader)\n"
    "2001-01-01 00:00:00;2021-04-30 23:59:59;-15.5;-47.9\n\n"
    "Datum;Tid (UTC);Lufttemperatur;Kvalitet;;Tidsutsnitt:\n" + lines("%F;%T;{};G"),
    "one position": "latitude,longitude,timezone\n-15.5,-47.9,GMT\n\ntime,temp\n"
    + lines("%FT%R,{}"),
    "no blank line": "Source,Latitude,Longitude,Time Zone\nModel,-15.5,-47.9,0\n"
    "Year,Month,Day,Hour,Minute,GHI\n" + lines("%Y,%m,%d,%H,0,{}"),
    "a date of export": "Date:,2022-01-05\nLatitude (deg):,-15.5\nLongitude (deg):,-47.9\n\n"
    "date,level\n" + lines("%d.%m.%Y %R,{}"),
    "other names": "Geogr. Breite:;15:30 S\nGeogr. Länge:;-47,9\n\nDatum;Uhrzeit;Temperatur\n"
    + lines("%d.%m.%Y;%R;{}"),
    "text below too": "Latitude: -15.5\nLongitude: -47.9\ntime,T2m\n"
    + lines("%F %R,{}")
    + "\nT2m: air\nBy us, 2001-2023\n",
    "prose": "Station name, number and place\nIt lies at latitude -15.5 and longitude -47.9.\n\n"
    "time,temp\n" + lines("%F %R,{}"),
}


@pytest.mark.parametrize("name", FILES)
def test_one_place(name, read_text):
    book = openpyxl.Workbook()
    for line in FILES[name].splitlines():
        book.active.append(
            [cell or None for cell in line.split(";" if ";" in FILES[name] else ",")]
        )
    book.save(workbook := io.BytesIO())
    for content in (FILES[name], workbook.getvalue()):
        panel = read_text(content)
        assert list(panel.times) == list(HOURS)
        assert panel.values[:, 0].tolist() == list(range(12))
        assert panel.coordinates.tolist() == [[-47.9, -15.5]]


PLACES = "location_id,latitude,longitude,elevation\n1,50.6,10.9,238\n0,50.1,10.2,138\n\n"


def test_several_places(read_text):
    data = "location_id,time,temp\n" + lines("0,%FT%R,{}") + lines("1,%FT%R,{}")
    panel = read_text(PLACES + data)
    assert panel.coordinates.tolist() == [[10.2, 50.1], [10.9, 50.6]]
    assert panel.elevations.tolist() == [138, 238]
    with pytest.raises(ValueError, match="Station 2 has no position"):
        read_text(PLACES + data + lines("2,%FT%R,{}"))


@pytest.mark.parametrize("latitude", ["-15 ,5", "-15, 5"])
def test_a_position_is_never_cut_short(latitude, read_text):
    with pytest.raises(ValueError, match="is not a number"):
        read_text(FILES["names and values"].replace("-15,5", latitude))


def test_hundreds_of_places(read_text):
    places = "id,latitude,longitude\n" + "".join(f"{k},{k / 10},3\n" for k in range(300))
    data = "\nid,time,temp\n" + "".join(lines(f"{k},%FT%R,{{}}") for k in range(300))
    assert read_text(places + data).values.shape == (12, 300)


def test_a_second_table_below_is_refused(read_text):
    with pytest.raises(ValueError, match="line 18 starts a second table"):
        read_text(FILES["one position"] + "\ntime,rain\n2021-03-02,4.0\n")


def test_a_wide_table_below_its_stations(put):
    put({"a.csv": PLACES + "time,0,1\n" + lines("%FT%R,{0},{0}")})
    places = pandas.DataFrame({"id": [0, 1], "x": [1, 2], "y": 0})
    assert read("a.csv", stations=places).values.shape == (12, 2)


@pytest.mark.parametrize(
    "remark", ["sensor replaced,see the log,by us,today", "", "station,moved,a,bit"]
)
def test_a_remark_among_the_first_readings_is_no_header(remark, read_text):
    rows = lines("%F %R,1,2,{}").splitlines()
    panel = read_text("\n".join(["when,x,y,temp", *rows[:2], remark, *rows[2:]]))
    assert (panel.name, len(panel.times)) == ("temp", 12)


def test_a_station_may_be_named_like_a_column(put):
    put({"list.csv": "station,lon,lat\n007,1,2\n\nDay,3,4\nID,5,6\nA,7,8\n"})
    put({"a.csv": "date,007,ID\n2021-01-01,1,2\n"})
    assert read("a.csv", stations="list.csv").coordinates.tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize(("column", "code"), [("DD", 990), ("SQ", -1)])
def test_a_code_that_the_text_explains(column, code, read_text):
    text = (
        "DD : direction (360=north, 90=east, 990=variable)\nSQ = sunshine (-1 for <0.05 h)\n\n"
        "t,x,y,DD,SQ\n1,0,0,360,0\n2,0,0,990,3\n3,0,0,90,-1\n4,0,0,350,9\n5,0,0,200,5\n"
    )
    with pytest.raises(ValueError, match=rf"the file says '{column} .*`missing={code}`"):
        read_text(text, value=column)
    assert code in read_text(text, value=column, keep=code).values
