"""What was released keeps working: names, arguments, flags, results and saved files."""

import json
from pathlib import Path

import pytest

from tests.released import program, program2

pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning"),
    pytest.mark.parametrize(
        ("written", "folder"),
        [
            (program, Path(__file__).with_name("version1")),
            (program2, Path(__file__).with_name("version2")),
        ],
        ids=["version 1", "version 2"],
    ),
]


def recorded(folder, title):
    return json.loads((folder / f"{title}.json").read_text())


def test_every_released_call_still_binds(written, folder):
    current = program.signatures(written.NAMES)
    for path, released in recorded(folder, "signatures").items():
        now = current[path]
        if written is program and path == "torch_stgp:pipeline.PanelModel.fit":
            # The default model now chooses its transform.
            released[released.index(["transform", "KEYWORD_ONLY", "'none'"])][2] = "'auto'"
        positional = [each for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
        assert now[: len(positional)] == positional, path
        assert all(each in now for each in released), path
        added = [each for each in now if each not in released]
        assert all(default or kind.startswith("VAR") for _, kind, default in added), path


def test_every_released_flag_is_still_taken(written, folder):
    current = program.flags(written.COMMANDS)
    for command, released in recorded(folder, "flags").items():
        assert set(released) <= set(current[command])


def test_a_released_program_gets_all_its_results(written, folder):
    found, expected = program.as_numbers(written.results(folder)), recorded(folder, "numbers")
    assert found.keys() == expected.keys()
    for name, numbers in expected.items():
        assert found[name] == pytest.approx(numbers, rel=1e-6, abs=1e-9, nan_ok=True), name
