"""Whole jobs on torch's threads."""

import subprocess
import sys
import threading

import pytest
import torch

from torch_stgp.support import threads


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
