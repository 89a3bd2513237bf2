import gc
import os

import pytest
import torch
from hypothesis import settings

from torch_stgp.cli import process

if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)

process.tune()  # else a tenth of the time goes to searching the libraries for cycles
pytest.register_assert_rewrite("tests.oracle", "tests.problems")
settings.register_profile("quick", max_examples=25, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the slow tests")


def pytest_configure(config):
    """Workers inherit this, and so start NumPy's BLAS with one thread too."""
    if config.getoption("numprocesses", None):
        os.environ["OMP_NUM_THREADS"] = "1"


def pytest_collection_modifyitems(items):
    """One worker compiles for the GPU while another fills Numba's cache, which all then share."""
    items.sort(key=lambda item: item.path.name != "test_apart.py")


def pytest_collection_finish():
    gc.freeze()


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("no GPU")
    interpreted = item.get_closest_marker("gpu") and not torch.cuda.is_available()
    if (interpreted or item.get_closest_marker("slow")) and not item.config.getoption("all"):
        pytest.skip("slow: `scripts/test --all` runs it")
