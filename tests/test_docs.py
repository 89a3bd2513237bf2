"""Run the examples of the manual: `python` blocks, and the `stgp` lines of `sh` blocks."""

import ast
import re
import shlex
from pathlib import Path

import pytest

from tests import rain
from torch_stgp.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SLOW = dict.fromkeys(["deep.md", "command_line.md"], pytest.mark.slow)  # they learn many models


def check_scores(text, printed):
    """The table of docs/deep.md, to its digits and the drift of training on another machine."""
    rows = re.findall(r"(?m)^\| [\w ]+ \| ([\d.]+) \| \N{MINUS SIGN}([\d.]+) \| (\d+)% \|$", text)
    found = [ast.literal_eval(each) for each in re.findall(r"\{'test_.*\}", printed)]
    assert len(rows) == 3
    for (rmse, surprise, percent), scores in zip(rows, found, strict=True):
        stated = {
            "test_rmse": float(rmse),
            "test_log_density": -float(surprise),
            "test_coverage": int(percent) / 100,
        }
        assert scores == pytest.approx(stated, abs=0.015)


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=SLOW.get(page.name, ())) for page in PAGES]
)
def test_page(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rain.write(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists()
    for language, code in re.findall(r"(?ms)^```(python|sh)\n(.*?)^```", text):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in re.findall(r"(?m)^(?:stgp|scripts/run) (\w.*)", code):
            assert main(shlex.split(line, comments=True)) == 0
    if page.name == "deep.md":
        check_scores(text, capsys.readouterr().out)
