"""The threads of a command on a busy machine."""

import os
import subprocess
import sys
import time

import pytest
import torch

from torch_stgp.cli import sharing
from torch_stgp.support import threads

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


class Machine:
    """Of four cores, of which other programs keep `load` busy."""

    def __init__(self):
        self.load, self.looks, self.counts = 0.0, 0, [3]

    def free_cores(self, cores, _, usual=sharing.free_cores):
        self.looks += 1
        return usual(cores, self.load)

    def threads_beside(self, load):
        self.load, seen, deadline = load, self.looks, time.monotonic() + 30
        while self.looks < seen + 3:
            assert time.monotonic() < deadline
            time.sleep(0.005)
        return self.counts[-1]


@pytest.fixture
def machine(monkeypatch):
    machine = Machine()
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(4)))
    monkeypatch.setattr(sharing, "_LOOK", 0.01)
    monkeypatch.setattr(sharing, "free_cores", machine.free_cores)
    monkeypatch.setattr(torch, "get_num_threads", lambda: machine.counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", machine.counts.append)
    return machine


def test_threads_follow_the_free_cores_up_to_their_usual_number(machine):
    with sharing.sharing_cores():
        counts = [machine.threads_beside(load) for load in (0, 1.2, 1.5, 4, 2, -0.1)]
    assert counts == [3, 3, 2, 1, 2, 3]


def test_the_number_does_not_change_amid_shared_work(machine):
    with sharing.sharing_cores():
        machine.threads_beside(0)
        assert threads.parallel_map(machine.threads_beside, [4, 4, 4]) == [3, 3, 3]
        assert machine.threads_beside(4) == 1


@pytest.mark.parametrize("name", ["OMP_NUM_THREADS", "MKL_NUM_THREADS"])
def test_a_number_that_the_user_has_set_stays(machine, name, monkeypatch):
    monkeypatch.setenv(name, "3")
    machine.load = 4
    with sharing.sharing_cores():
        time.sleep(0.2)
    assert machine.counts == [3]


def test_the_load_is_that_of_other_programs_on_the_own_cores(tmp_path, monkeypatch):
    lines = ["cpu  9 9 9 9", "cpu0 300 70 100 5", "cpu1 900 0 0 5", "cpu10 200 0 0 5", "ctxt 7"]
    (file := tmp_path / "stat").write_text("\n".join(lines))
    monkeypatch.setattr(sharing, "_STATISTICS", file)
    monkeypatch.setattr(time, "process_time", lambda: 1.5)
    assert sharing.seconds_of_others({0, 10}) == 600 / os.sysconf("SC_CLK_TCK") - 1.5


def test_a_fill_whose_threads_come_and_go_gives_the_same_result():
    program = """
import itertools, numpy, torch
from torch_stgp import pipeline
from torch_stgp.cli import sharing
torch.set_num_threads(2)
steady = pipeline.fill("dataset:rain", progress=False)
free, counts, set_threads = itertools.cycle([1, 2]), [], torch.set_num_threads
sharing._LOOK, sharing.free_cores = 0.002, lambda *_: next(free)
torch.set_num_threads = lambda count: (counts.append(count), set_threads(count))
with sharing.sharing_cores():
    changing = pipeline.fill("dataset:rain", progress=False)
assert set(counts) == {1, 2}
for name in ("mean", "sd"):
    numpy.testing.assert_allclose(changing[name], steady[name], rtol=1e-3, atol=1e-6)
"""
    environment = {k: v for k, v in os.environ.items() if not k.endswith("_NUM_THREADS")}
    subprocess.run([sys.executable, "-c", program], check=True, env=environment)
