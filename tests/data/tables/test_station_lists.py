import pytest

from torch_stgp.data import read
from torch_stgp.data.tables.station_lists import read_places

DATA = {"data.csv": "STAID,DATE,v\n1,20200101,11\n1,20200102,12\n1,20200103,12\n"}
MOVED = "STAID;lat;lon;from;to\n1;50.1;4.2;19500101;{}\n1;50.2;4.2;{};\n2;;;19500101;\n"


@pytest.mark.parametrize(
    "listed",
    [
        "id,lat,lon\n1,+50:30:00,-000:15:00",
        "id,lat,lon\n1,50°30′00″N,0°15'W",
        "id,lat,lon\n1,N 50 30,W 0 15 00",
        "id;lat;lon\n1;50°30,0';-0,25",
        "id,lat_deg,lat_min,lon_deg,lon_min,lon_dir\n1,50,30,0,15,W",
        "id,Latitude (°N),Longitude (°W)\n1,50.5,0.25",
        "Station ID,Climate ID,Latitude (Decimal Degrees),Longitude (Decimal Degrees),Latitude,"
        "Longitude\n77,1,50.5,-0.25,503000000,-1500000",
    ],
)
def test_degrees_and_minutes(listed, put):
    put(DATA | {"list.txt": listed})
    assert read("data.csv", stations="list.txt").coordinates.tolist() == [[-0.25, 50.5]]


@pytest.mark.parametrize(
    ("move", "options", "latitude", "noted"),
    [
        (20000102, {}, 50.2, False),
        (20210102, {}, 50.1, False),
        (20200103, {}, 50.1, True),
        (20200103, {"start": "2020-01-03"}, 50.2, False),
    ],
)
def test_a_station_that_moved(move, options, latitude, noted, put):
    put(DATA | {"list.txt": MOVED.format(move - 1, move)})
    panel = read("data.csv", stations="list.txt", **options)
    assert (panel.coordinates[0, 1], "moved" in "".join(panel.notes)) == (latitude, noted)


def test_a_place_to_estimate_at_is_where_it_was_last(put):
    put({"list.txt": MOVED.format(19991231, 20000101).rsplit("2;;;", 1)[0]})
    assert read_places("list.txt").coordinates.tolist() == [[4.2, 50.2]]


def test_a_short_stay_elsewhere(put):
    put(DATA | {"list.txt": "id,lat,lon,start,end\n1,50,4,1950,2025\n1,51,4,1990,1995\n"})
    assert read("data.csv", stations="list.txt").coordinates.tolist() == [[4, 50]]


def test_two_positions_without_dates(put):
    put(DATA | {"list.txt": "id,lat,lon\n1,50.1,4\n1,50.2,4\n"})
    with pytest.raises(ValueError, match=r"list\.txt, line 2: station 1 has two positions"):
        read("data.csv", stations="list.txt")
    put({"list.txt": "id,lat,lon\n1,50.1,4\n1,50.1,4\n1,50.104,4\n"})
    panel = read("data.csv", stations="list.txt")
    assert (panel.coordinates[0, 1], "median" in panel.notes[0]) == (50.1, True)
