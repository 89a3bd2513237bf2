"""What was released keeps working: names, arguments, flags, results and saved files."""

import json
from pathlib import Path

import pytest

from tests.released import program

FOLDER = Path(__file__).with_name("version1")
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")


def recorded(title):
    return json.loads((FOLDER / f"{title}.json").read_text())


def test_every_released_call_still_binds():
    current = program.signatures()
    for path, released in recorded("signatures").items():
        now = current[path]
        if path == "torch_stgp:pipeline.PanelModel.fit":  # the default model chooses its transform
            released[released.index(["transform", "KEYWORD_ONLY", "'none'"])][2] = "'auto'"
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, path
        assert all(each in now for each in released), path
        added = [each for each in now if each not in released]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), path


def test_every_released_flag_is_still_taken():
    current = program.flags()
    for command, released in recorded("flags").items():
        assert set(released) <= set(current[command])


@pytest.mark.parametrize(
    "run",
    [
        program.tensor_results,
        lambda: program.table_results(FOLDER),
        lambda: program.file_results(FOLDER),
    ],
    ids=["tensors", "tables", "files"],
)
def test_a_released_program_gets_its_results(run):
    expected = recorded("numbers")
    for name, numbers in program.as_numbers(run()).items():
        assert numbers == pytest.approx(expected[name], rel=1e-6, abs=1e-9), name
