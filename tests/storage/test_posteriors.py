"""A posterior that is saved, pickled or copied goes on as the unbroken one does."""

import copy
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.inference.test_questions import CASES
from tests.oracle import Dense, assert_close
from tests.problems import model, problem, random
from torch_stgp import Posterior, load, save


def by_file(posterior, folder):
    save(posterior, folder / "posterior.pt")
    assert torch.load(folder / "posterior.pt", weights_only=True)["format"] == "torch_stgp"
    return load(folder / "posterior.pt")


WAYS = [
    by_file,
    lambda each, _: pickle.loads(pickle.dumps(each)),
    lambda each, _: copy.deepcopy(each),
]


@pytest.mark.parametrize("keep", [None, True, False])
@pytest.mark.parametrize("name", ["gaps", "extra, by scale", "lattice, all"])
def test_restored(name, keep, tmp_path):
    given = CASES[name]()
    locations, times, values = given.data
    batch = torch.stack([values, values.masked_fill(values > 1.5, torch.nan)]).float()
    posterior = given.gp(locations, times, batch.requires_grad_(), extra_noise=given.extra)
    if keep is not None:
        posterior = posterior.update([31, 30], batch[:, :2], keep_history=keep)
    term = given.gp.temporal_kernel.kernels[0]

    def answers(each):
        later = each.update([32], batch[:, 3:4].detach()).predict(given.places, [32, 35], term=term)
        past = [] if keep is False else [each.log_prob(), each.predict().mean]
        return [later.mean, later.variance, each.predict(times=[40]).mean, *past]

    for way in WAYS:
        twin = way(posterior, tmp_path)
        assert isinstance(twin, Posterior)
        for ours, theirs in zip(answers(twin), answers(posterior), strict=True):
            assert (ours.dtype, ours.requires_grad) == (torch.float32, False)
            assert_close(ours, theirs, 1e-6)


def test_a_dropped_history_takes_no_room(tmp_path):
    gp, sizes = model(), []
    for steps in (20, 2000):
        times, values = torch.arange(2 * steps), random(2 * steps, 5)
        posterior = gp(random(5, 2), times[:steps], values[:steps])
        posterior = posterior.update(times[steps:], values[steps:], keep_history=False)
        save(posterior, tmp_path / "posterior.pt")
        sizes.append(((tmp_path / "posterior.pt").stat().st_size, len(pickle.dumps(posterior))))
    assert sizes[1] == pytest.approx(sizes[0], abs=200)


def test_a_long_history_does_not_recurse():
    posterior = model("exponential")(random(1, 2), [0], random(1, 1))
    for step in range(1, sys.getrecursionlimit() // 2):
        posterior = posterior.update([step], random(1, 1, seed=step))
    assert copy.deepcopy(posterior).log_prob() == posterior.log_prob()


def test_modules_of_ones_own(tmp_path):
    gp, other = model("user"), model("user", noise=0.7)
    posterior = gp(*problem()).update([30], random(1, 5), keep_history=False)
    save(posterior, tmp_path / "posterior.pt")
    with pytest.raises(ValueError, match="into=gp"):
        load(tmp_path / "posterior.pt")
    with pytest.raises(ValueError, match="another structure"):
        load(tmp_path / "posterior.pt", into=model())
    twin = load(tmp_path / "posterior.pt", into=other)
    assert_close(*(each.predict(times=[31], noisy=True).variance for each in (twin, posterior)))
    assert other.noise.item() == pytest.approx(0.7)


def test_a_damaged_state(tmp_path):
    save(model()(*problem()), path := tmp_path / "posterior.pt")
    del (record := torch.load(path))["extra"]["posterior"]["recent"]
    torch.save(record, path)
    with pytest.raises(ValueError, match="damaged"):
        load(path)


SERVICE = """
import os, sys, torch, torch_stgp
from tests.problems import problem
posterior, (_, times, values) = torch_stgp.load(sys.argv[1]), problem(12, missing=0.2)
for row in range(4, 8):
    posterior = posterior.update(times[row : row + 1], values[row : row + 1], keep_history=False)
    if row == 7:  # killed in the middle of a save
        torch.save = lambda _, file: (file.write(b"PK"), file.flush(), os.kill(os.getpid(), 9))
    torch_stgp.save(posterior, sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_stream_that_is_killed(tmp_path):
    gp, (locations, times, values) = model("by-scale"), problem(12, missing=0.2)
    save(unbroken := gp(locations, times[:4], values[:4]), path := tmp_path / "stream.pt")
    run = subprocess.run([sys.executable, "-c", SERVICE, path], cwd=Path(__file__).parents[2])
    assert run.returncode == -signal.SIGKILL
    unbroken = unbroken.update(times[4:], values[4:], keep_history=False)
    ours, theirs = (
        each.predict(times=[30]) for each in (load(path).update(times[7:], values[7:]), unbroken)
    )
    assert_close(ours.mean, theirs.mean, 1e-12)
    assert_close(ours.variance, theirs.variance, 1e-12)


def test_a_file_of_version_2():
    """It holds the first seven rows of this panel, as a stream without history."""
    locations, times, values = problem(missing=0.1)
    order = times.argsort()
    stream = load(Path(__file__).with_name("stream2.pt"))
    ahead = stream.update(times[order[7:]], values[order[7:]]).predict(times=[40])
    wanted = Dense(model(), locations, times, values).predict(times=torch.tensor([40.0]))
    for pair in zip((ahead.mean, ahead.variance), wanted, strict=True):
        assert_close(*pair)
