"""Whole jobs on torch's threads, and those threads on a busy machine."""

import itertools
import os
import subprocess
import sys
import threading
from contextlib import contextmanager

import pytest
import torch

from torch_stgp.cli import sharing
from torch_stgp.support import threads

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


def test_jobs_run_at_once_in_order_and_without_gradients(two_threads):
    together, leaf = threading.Barrier(2, timeout=30), torch.ones(()).requires_grad_()

    def job(number):
        together.wait()
        return number * leaf

    results = threads.side_by_side(job, range(6))
    assert [each.item() for each in results] == list(range(6))
    assert not any(each.requires_grad for each in results)


def test_an_error_in_a_job_is_raised(two_threads):
    with pytest.raises(ZeroDivisionError):
        threads.side_by_side(lambda number: 1 / number, [3, 2, 0, 1])


@on_linux
@pytest.mark.parametrize(("wait", "setting", "sleeps"), [(9, "", 1), (0, "", 0), (9, "ACTIVE", 0)])
def test_threads_sleep_only_if_they_wait_for_a_core(wait, setting, sleeps, monkeypatch):
    slept, looked, waits = threading.Event(), threading.Event(), itertools.count()

    def seconds_waited():
        if (look := next(waits)) == 4:
            looked.set()
        return [wait * look]

    @contextmanager
    def without_spinning():
        slept.set()
        yield

    monkeypatch.setattr(sharing, "seconds_waited", seconds_waited)
    monkeypatch.setattr(sharing, "_LOOKS_ASLEEP", 1)
    monkeypatch.setattr(threads, "without_spinning", without_spinning)
    monkeypatch.setattr(os, "environ", {"OMP_WAIT_POLICY": setting} if setting else {})
    with sharing.sharing_cores():
        assert looked.wait(0.5 if setting else 30) == (not setting)
    assert slept.is_set() == sleeps


@on_linux
def test_the_idle_team_outnumbers_the_cores():
    before, tasks = set(os.listdir("/proc/self/task")), torch.get_num_threads()
    with threads.without_spinning():
        assert len(set(os.listdir("/proc/self/task")) - before) > len(os.sched_getaffinity(0))
        assert torch.get_num_threads() == tasks


def test_the_library_leaves_the_threads_and_the_environment_alone():
    program = """
import gc, os, threading, torch
def state():
    return dict(os.environ), torch.get_num_threads(), threading.active_count(), gc.get_threshold()
before = state()
from torch_stgp import pipeline
pipeline.fill("dataset:rain", progress=False)
assert state() == before
"""
    subprocess.run([sys.executable, "-c", program], check=True)
