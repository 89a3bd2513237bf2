"""The command stops when it is told to, even inside compiled code, and says so."""

import signal
import subprocess
import sys

import pytest

from tests import rain

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="sends POSIX signals")
# In place of a fit: an output is half written, and then comes one call that takes many minutes.
BUSY = """
import hashlib, signal, sys, time
from torch_stgp import cli
from torch_stgp.support.atomic import replacing

def work(command, options):
    with replacing(options["out"]) as temporary:
        temporary.write_text("half")
        print("working", flush=True)
        time.sleep(600) if {python} else hashlib.pbkdf2_hmac("sha256", b"", b"", 2**31 - 1)

signal.signal(signal.SIGINT, signal.default_int_handler)
cli._run = work
sys.exit(cli.main(["fill", "rain.csv", "--out", "out.csv"]))
"""


def start(*arguments, folder):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen([sys.executable, *arguments], cwd=folder, text=True, **pipes)


def stop(process, number):
    try:
        process.send_signal(number)
        return process.communicate(timeout=60)[1].split("\n")[-2], process.returncode
    finally:
        process.kill()


@pytest.mark.parametrize("python", [True, False])
@pytest.mark.parametrize(
    ("number", "word"), [(signal.SIGTERM, "terminated"), (signal.SIGINT, "interrupted")]
)
def test_a_signal_ends_any_call_and_leaves_no_file(number, word, python, tmp_path):
    process = start("-c", BUSY.format(python=python), folder=tmp_path)
    assert process.stdout.readline() == "working\n"
    assert stop(process, number) == (f"stgp: {word}.", 128 + number)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_fit_that_is_terminated(tmp_path):
    rain.write(tmp_path)
    process = start("-m", "torch_stgp", "fill", "rain.csv", "--out", "out.csv", folder=tmp_path)
    said = ""
    while "Fitting" not in said and process.poll() is None:
        said += process.stderr.read(1)
    message, code = stop(process, signal.SIGTERM)
    assert (message.strip(), code) == ("stgp: terminated.", 143)
    assert not (tmp_path / "out.csv").exists()
