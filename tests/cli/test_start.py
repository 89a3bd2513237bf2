"""What a command loads and compiles, in processes of their own."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests import rain
from torch_stgp.data import Panel

SLOW_TO_LOAD = {"torch._dynamo", "sympy", "pytorch_lightning", "lightning", "matplotlib", "numba"}


@pytest.mark.slow
def test_a_fill_says_when_it_compiles_and_loads_nothing_needless(tmp_path):
    rain.write(tmp_path)
    command = [sys.executable, "-X", "importtime", "-m", "torch_stgp", "fill", "rain.csv"]
    settings = {
        "NUMBA_CACHE_DIR": str(tmp_path / "cache"),
        "PYTHONPATH": str(Path(__file__).parents[2]),
    }
    first, second = (
        subprocess.run(
            [*command, "--out", name],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=True,
        ).stderr
        for name in ("first.csv", "second.csv")
    )
    assert (first.count("Compiling"), second.count("Compiling")) == (1, 0)
    assert (tmp_path / "first.csv").read_text() == (tmp_path / "second.csv").read_text()
    stages = "Fitting by maximum likelihood", "Estimating the values", "Writing"
    assert all(f"{stage} ...\n" in second for stage in stages)
    loaded = {line.split()[-1] for line in second.splitlines() if "import time:" in line}
    assert "torch" in loaded
    assert not loaded & SLOW_TO_LOAD


def test_describe_loads_no_torch(tmp_path):
    rain.write(tmp_path)
    Panel.from_pandas(rain.long()).to_xarray().to_netcdf(tmp_path / "rain.nc")
    command = [sys.executable, "-X", "importtime", "-m", "torch_stgp", "describe"]
    inputs = [tmp_path / "rain.csv", tmp_path / "rain.nc"]
    run = subprocess.run([*command, *inputs], capture_output=True, text=True, check=True)
    for words in ("Values from:    rain", "30, 2001-01-01 to", "4: 007", "3 of 120", "merged"):
        assert words in run.stdout
    assert not {line.split()[-1] for line in run.stderr.splitlines()} & {"torch", "numba"}
