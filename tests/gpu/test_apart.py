"""Run the checks that change Triton or torch for good, each in a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("file", ["check_compiled.py", "check_pretend.py"])
def test_apart(file):
    pytest.importorskip("triton")
    command = [sys.executable, "-m", "pytest", "-q", Path(__file__).with_name(file)]
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    run = subprocess.run(command, capture_output=True, text=True, env=hidden)
    assert run.returncode == 0, run.stdout[-20_000:] + run.stderr[-2000:]
