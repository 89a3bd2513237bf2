"""Every example of the manual runs in an empty folder, and prints what its page shows."""

import re

import matplotlib.pyplot as plt
import pytest

from scripts.manual import examples

SLOW = {"deep.md", "tiles.md", "command_line.md", "table.md", "tensors.md"}  # they learn much
NUMBER = re.compile(r"(?<![\w.-])-?\d[\d,]*(?:\.\d+)?(?:e-\d+)?(?![\w-])")


def reading_of(text):
    """Its words, and its numbers. Durations are left out, and so is the padding of tables."""
    text = re.sub(r"[\d.]+ seconds", "some seconds", text)
    return NUMBER.sub("#", text).split(), [each.replace(",", "") for each in NUMBER.findall(text)]


def assert_shows(shown, printed):
    """Learning drifts a little between machines, and round-off differs wholly."""
    (words, numbers), (printed_words, printed_numbers) = reading_of(shown), reading_of(printed)
    assert words == printed_words
    for number, found in zip(numbers, printed_numbers, strict=True):
        decimals = len(number.partition(".")[2])
        rounding = 1.01 * 0.1**decimals if decimals else 1e-8
        assert float(found) == pytest.approx(float(number), rel=0.05, abs=rounding)


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))
        for page in examples.PAGES
        if re.search(r"(?m)^```(python|sh)$", page.read_text(encoding="utf-8"))
    ],
)
def test_page(page):
    text = page.read_text(encoding="utf-8")
    assert_shows(text, examples.rerun(text))
    for picture in examples.pictures_of(page):
        shown, drawn = plt.imread(picture), plt.imread(picture.name)
        assert shown.shape == drawn.shape
        assert abs(shown - drawn).mean() < 0.02


@pytest.mark.parametrize("shown", ["RMSE 8.1, in 2 seconds", "MAE 7.5, in 2 seconds", ""])
def test_wrong_output_is_noticed(shown):
    page = "```python\nprint('RMSE 7.5, in 1 seconds')\n```\n\n```text\n{}\n```\n"
    printed = examples.rerun(page.format(shown))
    assert_shows(page.format("RMSE 7.6, in 2 seconds"), printed)
    with pytest.raises(AssertionError):
        assert_shows(page.format(shown), printed)


def test_an_example_finds_no_file_that_its_page_did_not_write():
    with pytest.raises(RuntimeError, match="status"):
        examples.rerun("```sh\nstgp describe rain.csv\n```\n")
