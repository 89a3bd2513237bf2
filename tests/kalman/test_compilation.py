import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "scripts" / "compile_triton.py"


@pytest.mark.parametrize("capability", ["80", "90"])
def test_every_triton_kernel_compiles_for_the_gpu(capability, record_property):
    pytest.importorskip("triton")
    run = subprocess.run(
        [sys.executable, SCRIPT, "--capabilities", capability], capture_output=True, text=True
    )
    assert run.returncode == 0, run.stderr
    record_property("report", run.stdout)
    (filter_row,) = [
        row.split()
        for row in run.stdout.splitlines()
        if row.split()[:2] != ["gains", "record"] and row.startswith("gains")
    ]
    assert filter_row[3::3] == ["0", "0", "0"], "the likelihood's filter spills registers"
