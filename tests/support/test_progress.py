import io
import re
import sys
import time

import pytest

from torch_stgp.support import progress


@pytest.fixture
def terminal(capsys, monkeypatch):
    monkeypatch.setattr(progress, "can_redraw", lambda: True)


@pytest.fixture
def bars(terminal, monkeypatch):
    made, kind = [], progress.tqdm
    monkeypatch.setattr(
        progress, "tqdm", lambda **options: made.append(kind(**options)) or made[-1]
    )
    return made


def test_tasks_take_the_shares_of_their_stage_and_the_bar_never_goes_back(bars):
    seen = []
    with progress.job(True), progress.stage("Learning", shares=(0.5, 0.5)):
        for _ in progress.each(range(2)):
            with progress.task():
                progress.converging(1.0, 1e-2, 1e-4)
                seen.append(bars[0].n)
        progress.reached(0.1)
        seen.append(bars[0].n)
        with progress.task(), progress.stage("Within"):
            with progress.task():  # as a solve within a fit, it has no share
                progress.reached(0.9)
            progress.reached(0.5)
            seen.append(bars[0].n)
    assert [*seen, bars[0].n] == pytest.approx([0.125, 0.375, 0.5, 0.75, 1.0])
    assert len(bars) == 1


def test_one_long_computation_shows_its_stage_an_end_and_the_time_left(terminal, capsys):
    with progress.job(True), progress.stage("Variances"):
        progress.reached(0.25)
        time.sleep(1.5)
    assert re.search(r"Variances: +25%\|.*\| 00:\d\d, 00:\d\d left", capsys.readouterr().err)


def test_a_quiet_job_times_its_stages_apart_from_compiling(capsys, monkeypatch):
    clock = iter(range(100))
    monkeypatch.setattr(progress.time, "perf_counter", lambda: next(clock))
    with progress.job(False) as seconds:
        with progress.stage("Choosing this"), progress.compiling():
            pass
        with progress.stage("Choosing that"):
            pass
    assert (seconds, capsys.readouterr().err) == ({"choosing": 3, "compiling": 1}, "")


def test_without_a_terminal_each_stage_is_one_line(capsys):
    with progress.job(True):
        with progress.stage("Over at once", delay=30.0):
            pass
        with progress.stage("Reading", delay=0.01):
            time.sleep(0.5)
        with progress.stage("Learning"), progress.stage("Within"):
            for _ in progress.each(range(3)):
                progress.reached(0.5)
    assert capsys.readouterr().err == "Reading ...\nLearning ...\n"


@pytest.mark.parametrize(
    ("members", "redraws"),
    [({}, False), ({"isatty": lambda _: True}, True), ({"__module__": "ipykernel.iostream"}, True)],
    ids=["file", "terminal", "notebook"],
)
def test_where_bars_are_drawn(members, redraws, monkeypatch):
    monkeypatch.setattr(sys, "stderr", type("Stream", (io.StringIO,), members)())
    assert progress.can_redraw() == redraws
