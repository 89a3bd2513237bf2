"""The public interface on a real GPU."""

import pytest
import torch

from tests.gpu.questions import ROUTES, answers, assert_same_answers, posed
from tests.oracle import Dense, assert_close
from tests.problems import problem
from torch_stgp.learning.dynamics import Dynamics

pytestmark = pytest.mark.cuda
DEVICE = "cuda"


@pytest.mark.parametrize("kernel", ["paper", "by-scale", "lattice", "moving"])
@pytest.mark.parametrize("route", ROUTES)
def test_answers(kernel, route):
    got = answers(DEVICE, kernel, route)
    assert_same_answers(got, answers(DEVICE, kernel, route, "torch"))
    certain = ["means", "risks"] if route == "iterative" else set(got) - {"draws"}
    assert_same_answers({name: got[name] for name in certain}, answers("cpu", kernel, route))


def test_the_largest_default_model():
    gp = posed(DEVICE, "by-scale", "exact")[0]
    dynamics = Dynamics.start(torch.arange(40.0).double(), [12.0, 6.0, 24.0, 8.0])
    gp.temporal_kernel = dynamics.kernel(1.0).to(DEVICE)
    data = problem(missing=0.2)
    got = gp(*(each.to(DEVICE) for each in data)).predict()
    results = [got.mean.cpu(), got.variance.cpu()]
    wanted = Dense(gp.cpu(), *data).predict(None, None)
    for one, other in zip(results, wanted, strict=True):
        assert_close(one, other)


def test_running_out_of_memory():
    gp, data = posed(DEVICE, "paper", "complete")
    places, times = torch.zeros(2000, 2, device=DEVICE), torch.arange(10**6, device=DEVICE)
    with pytest.raises(torch.OutOfMemoryError, match="Take fewer"):
        gp(*data).total(places.new_ones(()).expand(100, len(times), len(places)), places, times)
    assert gp.log_prob(*data).isfinite()
