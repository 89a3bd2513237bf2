"""Small files that claim or hold far too much, read by a process whose memory is capped."""

import gzip
import io
import json
import subprocess
import sys
import tarfile
import zipfile
from pathlib import Path

import openpyxl
import pytest

from torch_stgp.data import read

TABLE = "date,station,lon,lat,rain\n2020-01-01,A,1,2,3\n2020-01-02,A,1,2,4\n"
# The limit of 200 MB is lowered, so that a file of 60 MB shows whether it holds.
READER = """
import json, pathlib, resource, tempfile
import openpyxl, psutil, pyarrow
from torch_stgp.data import read
from torch_stgp.data.files import limits

limits._HARMLESS, tempfile.tempdir = 4 * 10**6, "scratch"
limits._RATIO = 3
pyarrow.set_cpu_count(1)
read("plain.csv")
cap = psutil.Process().memory_info().data + 50 * 10**6
resource.setrlimit(resource.RLIMIT_DATA, (cap, cap))
results = {}
for path in pathlib.Path("files").iterdir():
    try:
        results[path.name] = str(read(path).values.shape)
    except Exception as error:
        results[path.name] = f"{type(error).__name__}: {error}"
print(json.dumps(results))
"""
LARGE = bytes(60 * 10**6)


def zipped(files, method=zipfile.ZIP_DEFLATED, claimed=None):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
        if claimed:
            archive.filelist[-1].file_size = claimed
    return file.getvalue()


def tarred(name, content, form=tarfile.GNU_FORMAT):
    with tarfile.open(
        fileobj=(file := io.BytesIO()), mode="w:gz", format=form, compresslevel=1
    ) as archive:
        (member := tarfile.TarInfo(name)).size = len(content)
        archive.addfile(member, io.BytesIO(content))
    return file.getvalue()


def workbook(cells=(), formatted=(), **changes):
    sheet = (book := openpyxl.Workbook()).active
    for line in TABLE.splitlines():
        sheet.append(line.split(","))
    for row, column in cells:
        sheet.cell(row, column, "note")
    for row, column in formatted:
        sheet.cell(row, column).number_format = "0.00"
    book.save(file := io.BytesIO())
    with zipfile.ZipFile(file) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    if not changes:
        return zipped(parts)
    parts["xl/styles.xml"] = parts.pop("xl/styles.xml") + LARGE  # which is now the last
    return zipped(parts, **changes)


def cases():
    """Each file, and what reading it must end in."""
    small, claim, limit = bytes(3 * 10**6), "larger than the archive says", "unpacks to more than"
    ghcn = b"USW00004956,20200101,TMAX,10,,,W,\n" * 200_000
    return {
        "deflate.zip": (zipped({"a.csv": LARGE}, claimed=100), claim),
        "bzip2.zip": (zipped({"a.csv": LARGE}, zipfile.ZIP_BZIP2, 100), claim),
        "lzma.zip": (zipped({"a.csv": LARGE}, zipfile.ZIP_LZMA, 100), claim),
        "nested.zip": (zipped({f"{k}.zip": zipped({"a.csv": small}) for k in range(9)}), limit),
        "gzips.zip": (zipped({f"{k}.csv.gz": gzip.compress(small) for k in range(9)}), limit),
        "name.tgz": (tarred("a" * len(LARGE), b""), "names that are too long"),
        "pax.tgz": (tarred("a" * len(LARGE), b"", tarfile.PAX_FORMAT), "names that are too long"),
        "large.tgz": (tarred("a.csv", LARGE), limit),
        "deep.zip": (zipped({"d/" * 1500 + "a.csv": TABLE}), "more than 40 deep"),
        "deep.tgz": (tarred("d/" * 1500 + "a.csv", TABLE.encode()), "more than 40 deep"),
        "long.zip": (zipped({"a" * 5000 + ".csv": TABLE}), "cannot be unpacked"),
        "ghcn.csv.gz": (gzip.compress(ghcn, 1), limit),
        "formatted.xlsx": (workbook(formatted=[(2**20, 2**14)]), "(2, 1)"),
        "noted.xlsx": (workbook([(2**20, 2**14)]), "(2, 1)"),
        "diagonal.xlsx": (
            workbook([(k, k) for k in range(6, 3300)]),
            "nearly all of that is empty",
        ),
        "large.xlsx": (workbook(method=zipfile.ZIP_DEFLATED), limit),
        "claimed.xlsx": (workbook(claimed=100), claim),
        "blank.csv": (
            f"date,{'a,' * 2000}b\n{'1,' * 2001}1" + "\n" * 10**6,
            "nearly all of that is empty",
        ),
        "ragged.csv": (
            TABLE + "2020-01-03,A,1,2,4\n" * 3000 + "," * 30_000,
            "nearly all of that is empty",
        ),
    }


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
def test_limits_hold_under_a_cap_on_memory(put):
    files = cases()
    put({f"files/{name}": content for name, (content, _) in files.items()} | {"plain.csv": TABLE})
    Path("scratch").mkdir()
    run = subprocess.run(
        [sys.executable, "-c", READER], capture_output=True, text=True, check=False
    )
    assert run.returncode == 0, run.stderr
    results = json.loads(run.stdout)
    assert not {name: results[name] for name, (_, end) in files.items() if end not in results[name]}
    assert not list(Path("scratch").iterdir())


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_honest_archives_are_read_and_damage_is_seen(method, read_text):
    packed = zipped({"a.csv": TABLE + "\n" * 1_200_000}, method)
    assert read_text(packed).values.tolist() == [[3], [4]]
    with pytest.raises(ValueError, match="cannot be unpacked"):
        read_text(packed[:60] + bytes([packed[60] ^ 1]) + packed[61:])


def test_deep_folders_on_disk(put):
    put({"d/" * 45 + "a.csv": TABLE})
    with pytest.raises(ValueError, match=r"^d has folders more than 40 deep"):
        read("d")


def test_a_table_may_spell_the_mark_of_tar(read_text):
    assert read_text(" " * 257 + "ustar\n" + TABLE).values.shape == (2, 1)
