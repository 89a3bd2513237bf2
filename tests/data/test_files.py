"""Many files as one panel, and the limits of folders and archives."""

import gzip
import io
import tarfile
import zipfile
from pathlib import Path

import pytest
import xarray

from tests.data.netcdf.grids import GRID, store
from torch_stgp import pipeline
from torch_stgp.data import read
from torch_stgp.data.files import limits


def table(station, day="2020-01-01", value=1, column="v"):
    return f"date,station,lon,lat,{column}\n{day},{station},{ord(station)},50,{value}\n"


def zipped(files):
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return file.getvalue()


def test_paths_patterns_folders_and_archives(put):
    put(
        {
            "d/2020/A.csv": table("A"),
            "d/2021/B.zip": zipped({"x/B.csv": table("B"), "__MACOSX/._B.csv": ""}),
        }
    )
    put({"d/README.md": "Any text.", "d/.hidden.csv": ""})
    for paths in ("d", "d/*/*", "d/**/[AB].*", ["d/2020", Path("d/2021/B.zip"), "d/2020/A.csv"]):
        assert list(read(paths).stations) == ["A", "B"]
    assert "not read: README.md" in read("d").notes[0]
    assert len(pipeline.inputs.as_panel(["d/2020", "d/2021"]).stations) == 2
    with pytest.raises(FileNotFoundError):
        read("d/*.nc")


def test_all_files_are_evidence_of_the_date_order(put):
    put({"a.csv": table("A", "01/02/2020"), "b.csv": table("A", "13/02/2020")})
    assert read("*.csv").times[0].month == 2


def test_files_outside_the_span_or_without_the_quantity(put):
    data = xarray.load_dataset(store("0.nc", GRID))
    put(
        {
            "d/a.nc": data.isel(time=[0, 1]),
            "d/b.nc": data.isel(time=[2, 3]),
            "d/c.nc": data.rename(v="w"),
        }
    )
    panel = read("d", value="v", start="2020-01-03")
    assert (len(panel.times), panel.notes) == (2, ("These lack what was asked for: c.nc.",))


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (table("B", value="oops"), "b.csv, line 2: 'oops'"),
        (table("B", column="w"), "differ in their quantity"),
        (table("B", column="v (F)"), "differ in their units"),
        (table("B", "2020-01-01T00:00Z", column="V"), "differ in their times"),
        (table("A", value=2, column="V"), "They are in a.csv and b.csv"),
        (table("A", column="V").replace(",50,", ",51,"), "two positions"),
        ("", r"^all\.zip.b\.csv is empty"),
    ],
)
def test_files_that_do_not_fit_together(other, message, put):
    put({"all.zip": zipped({"a.csv": table("A"), "b.csv": other})})
    with pytest.raises(ValueError, match=message):
        read("all.zip")


def test_grids_that_differ(put):
    store("a.nc", GRID), store("b.nc", GRID, lon=("lon", [30.0, 31.0], {}))
    with pytest.raises(ValueError, match="not on the same grid"):
        read("?.nc")


def test_nothing_is_unpacked_elsewhere(put, tmp_path):
    put({"d/all.zip": zipped({"../../A.csv": table("A"), f"{tmp_path}/B.csv": table("B")})})
    assert list(read("d/all.zip").stations) == ["A", "B"]
    assert not list(tmp_path.rglob("*.csv"))
    with tarfile.open("link.tar", "w") as archive:
        (link := tarfile.TarInfo("A.csv")).type, link.linkname = tarfile.SYMTYPE, "d/all.zip"
        archive.addfile(link)
    with pytest.raises(ValueError, match="holds the link"):
        read("link.tar")


LARGE = table("A") + "\n" * 2_000_000


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({f"d/{k}.csv": "" for k in range(4)}, "more than 3 files"),
        ({"d/a.zip": zipped({f"{k}.csv": "" for k in range(4)})}, "limit is 3 in all archives"),
        ({"d/a.zip": zipped({"a.csv": LARGE})}, "300 times its own size"),
        ({"d/a.csv.gz": gzip.compress(LARGE.encode())}, "300 times its own size"),
        ({"d/a.nc.gz": gzip.compress(b"CDF\x01" + LARGE.encode())}, "300 times its own size"),
        (
            {"d/a.zip": zipped({"b.zip": zipped({"c.zip": zipped({"d.csv": table("A")})})})},
            "within 2 other",
        ),
        (
            {"d/a.zip": zipped({"a.csv": table("A")}).replace(b"a.csv", b"b.csv", 1)},
            "cannot be unpacked",
        ),
        ({"d/a.pdf": "Any text."}, "no file of data"),
    ],
)
def test_limits(files, message, put, monkeypatch):
    for name, limit in {"FILES": 3, "MEMBERS": 3, "_HARMLESS": 1000}.items():
        monkeypatch.setattr(limits, name, limit)
    put(files)
    with pytest.raises(ValueError, match=message):
        read("d")
