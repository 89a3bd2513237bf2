"""Real schedulers and workers, on loopback. Workers are killed, and so are whole jobs."""

import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from unittest.mock import Mock

import pandas
import psutil
import pytest
import rasterio
import torch
import xarray
from distributed import Client, LocalCluster
from filelock import FileLock

from tests import weather
from tests.pictures import images
from torch_stgp import cli, pipeline
from torch_stgp.pipeline.tiles import storing, workers

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
JOB = ["fill", "images.nc", "--tile", "900"]  # in 8 tiles


@pytest.fixture(scope="module")
def seen():
    truth, hidden = images(4, (60, 120))
    return truth.where(~hidden)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch, seen):
    monkeypatch.chdir(tmp_path)
    seen.to_netcdf("images.nc")
    return tmp_path


@pytest.fixture(scope="module")
def client():
    """Its one worker is a thread of this process."""
    loopback = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster,
        Client(cluster, set_as_default=False) as own,
    ):
        yield own


@pytest.fixture
def stgp(client, capsys):
    def run(*arguments, code=0):
        returned = cli.main([*arguments, "--scheduler", client.scheduler.address])
        printed = capsys.readouterr()
        assert returned == code, printed.err
        return printed.out + printed.err

    return run


def start(*arguments, cwd="."):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # In the background, as under CI, a shell would have its programs ignore Ctrl-C.
    program = "import signal as s; s.signal(s.SIGINT, s.default_int_handler); "
    program += "from torch_stgp.cli import program; raise SystemExit(program())"
    command = [sys.executable, "-c", program, *arguments]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1"}
    return psutil.Popen(command, cwd=cwd, env=one_thread, start_new_session=True, **pipes)


def finish(process, code=0):
    try:
        said = process.communicate(timeout=600)[0]
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert process.returncode == code, said
    return said


def wait_for_tiles(process, folder, count):
    """Gives when each of those that are done was written."""
    while len(done := list(folder.glob("out.zarr.unfinished/tiles/[!.]*"))) < count:
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    return {path: path.stat().st_mtime_ns for path in done}


@pytest.fixture(scope="module")
def unbroken(seen, tmp_path_factory):
    seen.to_netcdf((folder := tmp_path_factory.mktemp("unbroken")) / "images.nc")
    said = finish(start(*JOB, "--out", "out.zarr", "--workers", "1", cwd=folder))
    assert re.search(r"8 overlapping tiles.* differed by 0\.\d+ standard deviations", said)
    assert sorted(os.listdir(folder)) == ["images.nc", "out.zarr"]
    return xarray.load_dataset(folder / "out.zarr")


@pytest.mark.slow
def test_a_lost_worker_costs_only_its_tiles(unbroken, folder):
    process = start(*JOB, "--out", "out.zarr", "--workers", "2")
    done = wait_for_tiles(process, folder, 3)
    family = [process, *process.children()]
    listening = [c for each in family for c in each.net_connections() if c.status == "LISTEN"]
    assert {each.laddr.ip for each in listening} == {"127.0.0.1"}
    victims = [each for each in family if "spawn_main" in " ".join(each.cmdline())]
    assert len(victims) == 2
    victims[0].kill()
    redone = done.items() - wait_for_tiles(process, folder, 7).items()
    assert len(redone) <= 1  # its last, if it was killed before it could report that
    assert "Traceback" not in finish(process)
    xarray.testing.assert_identical(xarray.load_dataset("out.zarr"), unbroken)


@pytest.mark.slow
def test_a_job_goes_on_after_ctrl_c_and_after_a_kill(unbroken, folder):
    process = start(*JOB, "--out", "out.zarr", "--workers", "1")
    done, family = wait_for_tiles(process, folder, 2), process.children()
    os.killpg(process.pid, signal.SIGINT)
    said = finish(process, 130)
    assert said.endswith("stgp: interrupted.\n")
    assert "Traceback" not in said

    process = start(*JOB, "--out", "out.zarr", "--workers", "1")
    later = wait_for_tiles(process, folder, len(list(folder.glob("*/tiles/[!.]*"))) + 2)
    family += process.children()
    process.kill()  # its workers must notice by themselves
    deadline = time.monotonic() + 60
    while any(each.is_running() and each.status() != "zombie" for each in family):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    finish(process, -signal.SIGKILL)
    assert done.items() <= later.items()
    assert not (folder / "out.zarr").exists()
    for path in (folder / "out.zarr.unfinished", folder / "out.zarr.unfinished/store"):
        with pytest.raises(FileNotFoundError):
            xarray.open_zarr(path)

    assert "Going on with the job" in finish(start(*JOB, "--out", "out.zarr", "--workers", "2"))
    xarray.testing.assert_identical(xarray.load_dataset("out.zarr"), unbroken)
    assert sorted(os.listdir()) == ["images.nc", "out.zarr"]


@pytest.mark.slow
def test_lazy_data_under_the_users_own_client(unbroken):
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(n_workers=2, threads_per_worker=1, **loopback) as client:
        data = xarray.open_dataset("images.nc", chunks={"lon": 50}).persist()
        lazy = pipeline.fill(data, client=client, tile=900, progress=False)
        assert lazy["mean"].chunks
        lazy.to_zarr("out.zarr", zarr_format=2)
    xarray.testing.assert_allclose(xarray.load_dataset("out.zarr"), unbroken, rtol=1e-8)


def test_a_worker_uses_its_own_threads(client, monkeypatch):
    before = torch.get_num_threads()
    monkeypatch.setenv("OMP_NUM_THREADS", "3")
    (threads,) = workers.results_of(client, [workers.Call(lambda _: torch.get_num_threads())])
    assert threads == 3
    assert torch.get_num_threads() == before


def test_changes_are_refused_and_nothing_is_lost(stgp, folder, monkeypatch):
    weather.with_gaps(weather.panel(8, 60))[0].to_pandas().to_csv("table.csv", index=False)
    job = ["forecast", "table.csv", "--steps", "2", "--tile", "30", "--out", "out.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(storing, "estimates_in", Mock(side_effect=OSError("The disk is full.")))
        stgp(*job, code=1)
    before = sorted(folder.rglob("*.json"))
    assert "have changed: --seed. Put them back" in stgp(*job, "--seed", "1", code=1)
    assert "have changed: --memory." in stgp(*job, "--memory", "3GB", code=1)
    with FileLock("out.csv.unfinished/lock"):
        assert "Another run is at work" in stgp(*job, code=1)
    written = os.stat("table.csv").st_mtime_ns
    os.utime("table.csv", ns=(written, written + 10**9))
    assert "have changed: the input." in stgp(*job, code=1)
    assert sorted(folder.rglob("*.json")) == before
    os.utime("table.csv", ns=(written, written))
    assert "which has 2 tiles done" in stgp(*job, "--plot", "out.png")
    table = pandas.read_csv("out.csv")
    assert len(table) == 120
    assert table["mean"].notna().all()
    assert table.mismatch.notna().any()
    assert sorted(os.listdir()) == ["images.nc", "out.csv", "out.png", "table.csv"]


@pytest.mark.slow
def test_a_saved_model_and_images_as_output(stgp, seen):
    pipeline.fit(seen[:, :, :60], progress=False).save("model.pt")
    said = stgp("fill", "images.nc", "--tile", "3600", "--model", "model.pt", "--out", "out.tif")
    with rasterio.open("out.tif") as file:
        assert file.read().shape == seen.shape
        assert "2 overlapping tiles" in str(file.tags())
    assert "Loaded a model" in said
    assert "On " in said


@pytest.mark.parametrize("name", ["out.zarr", "out.zarr.unfinished"])
def test_the_folders_of_others_stay(stgp, folder, name):
    (folder / name).mkdir()
    (folder / name / "job.json").write_text("{}")
    assert "by torch_stgp" in stgp(*JOB, "--out", "out.zarr", code=1)
    assert os.listdir(name) == ["job.json"]
    assert len(os.listdir()) == 2


def test_bad_input_leaves_nothing_behind(stgp, seen):
    seen.fillna(-9999).to_netcdf("images.nc")
    assert "--missing=-9999" in stgp(*JOB, "--out", "out.zarr", code=1)
    assert "Leave one out" in stgp(*JOB, "--out", "out.zarr", "--workers", "2", code=1)
    assert os.listdir() == ["images.nc"]


def test_workers_must_see_the_files(client):
    with pytest.raises(ValueError, match=r"cannot see elsewhere\.nc.*file system that all"):
        workers.require_ready(client, ["images.nc", "elsewhere.nc"])
