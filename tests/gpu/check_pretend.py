"""The public interface on a pretend second device."""

import copy
import warnings
from itertools import product
from types import SimpleNamespace

import numpy
import pandas
import pytest
import torch

import torch_stgp
from tests.gpu import pretend
from tests.gpu.pretend import DEVICE, Remote, card, from_host, work
from tests.gpu.questions import QUESTIONS, ROUTES, answers, assert_same_answers, posed
from tests.oracle import assert_close
from tests.pictures import drifting
from tests.problems import model, problem, random, tensor
from torch_stgp import GapSettings, adapter, fit, kalman, kernels, pipeline, sysid
from torch_stgp.cli import main
from torch_stgp.data import Panel
from torch_stgp.inference import prior
from torch_stgp.kalman.interface import Backend, Filters
from torch_stgp.kalman.triton_backend import kernels as sources
from torch_stgp.lightning import GPModule
from torch_stgp.nn import GPLoss
from torch_stgp.pipeline import fitting, panel_model, preparing, station_fill


@pytest.fixture(autouse=True)
def _plugged_in():
    with pretend.plugged_in():
        yield


@pytest.fixture
def interpreted(monkeypatch):
    """The Triton back end, whose kernels must be given tensors on the device."""
    real = sources.kernel

    class Kernel:
        def __init__(self, form):
            self.form = form

        def __getitem__(self, grid):
            def run(*arguments, **options):
                assert all(isinstance(each, Remote | int) for each in arguments)
                from_host(real(self.form)[grid])(*arguments, **options)

            return run

    monkeypatch.setattr(sources, "kernel", Kernel)


@pytest.fixture
def quick(monkeypatch):
    """Numba stands in for Triton. `test_launches.py` shows that each call is a few launches."""

    def get_backend(requested, device, weighted=False):
        plain = kalman.get_backend("numba", torch.device("cpu"), weighted)
        if device.type == "cpu":
            return plain

        def solver(*arguments):
            found = from_host(plain.solver)(*arguments)
            return SimpleNamespace(solve=from_host(found.solve), spread=from_host(found.spread))

        own = {name: from_host(getattr(plain, name)) for name in vars(Backend) if name[0] != "_"}
        return SimpleNamespace(**own | {"solver": solver})

    for module in (prior, station_fill):
        monkeypatch.setattr(module, "get_backend", get_backend)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda there: there + torch.ones(3), "same device"),
        (lambda there: torch.ones(3)[there.long()], "same device"),
        (lambda there: torch.randn(3, device=DEVICE, generator=torch.Generator()), "generator"),
        (lambda there: there.numpy(), "numpy"),
    ],
)
def test_the_device_refuses_what_cuda_refuses(mistake, message):
    with pytest.raises((RuntimeError, TypeError), match=message):
        mistake(torch.ones(3, device=DEVICE))


def test_the_device_counts_operators_and_waits():
    there = torch.ones(3, device=DEVICE)
    work.clear()
    assert [(there + 1).sum().item(), there[there > 0].tolist()] == [6, [1, 1, 1]]
    assert +work == {"operators": 6, "waits": 3}


@pytest.mark.parametrize(
    ("kernel", "route"), [("paper", "exact"), *product(["by-scale", "lattice", "moving"], ROUTES)]
)
def test_answers_equal_those_on_the_cpu(kernel, route, quick):
    assert_same_answers(answers(DEVICE, kernel, route), answers("cpu", kernel, route))


@pytest.mark.parametrize("backend", ["triton", "torch"])
def test_the_back_ends_keep_to_the_device(backend, interpreted):
    case = "exponential", "exact"
    assert_same_answers(answers(DEVICE, *case, backend, steps=4), answers("cpu", *case, steps=4))


def cost(question, kernel, route, steps):
    gp, data = posed(DEVICE, kernel, route, steps=steps)
    if gp.gaps.exact_limit == 0:  # the same iterations, however many a long series would need
        gp.gaps = GapSettings(exact_limit=0, max_iterations=2, samples=2, probes=2)
    work.clear()
    with warnings.catch_warnings(action="ignore", category=torch_stgp.ConvergenceWarning):
        QUESTIONS[question](gp, *data)
    return work.copy()


@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("route", ROUTES)
def test_budgets_do_not_grow_with_the_rows(question, route, quick):
    short, long = (cost(question, "by-scale", route, steps) for steps in (240, 9600))
    assert long["operators"] <= short["operators"] <= 3000
    assert long["waits"] <= short["waits"] <= 160
    assert long["sent"] <= short["sent"]  # nor are random numbers drawn on the host


def windows(device, count, times, route):
    """Each has gaps of its own, up to the same number, and the second has no value."""
    gaps = GapSettings(exact_limit=0, max_iterations=2, samples=2, probes=2)
    gp = model("by-scale", gaps=gaps if route == "iterative" else None).to(device)
    values = random(count, 8, 5)
    ranks = random(count, 40, seed=1).argsort().view_as(values)
    seen = ranks >= (12 - torch.arange(count) % 7)[:, None, None]
    seen[1] = False
    moments = {
        "shared": torch.arange(8),
        "own starts": torch.arange(8) + 3 * torch.arange(count)[:, None],
        "uneven": random(count, 8, seed=2).abs().cumsum(1),
    }
    return gp, [each.to(device) for each in (random(5, 2), moments[times], values, seen)]


def train_and_fill(gp, locations, times, values, seen):
    loss, mean = GPLoss(gp, locations), (0 * values).requires_grad_()
    stacked = {"locations": locations.expand(len(values), -1, -1), "values": values, "mask": seen}
    both = loss(mean, values, times=times, mask=seen) + GPModule(gp).loss(
        stacked | {"times": times.expand(len(values), -1)}
    )
    filled = loss.fill(mean, values, times=times, mask=seen)
    return [both, *torch.autograd.grad(both, [mean, gp.raw_noise]), filled.mean, filled.variance]


@pytest.mark.parametrize("times", ["shared", "own starts", "uneven"])
@pytest.mark.parametrize("route", ["exact", "iterative"])
@pytest.mark.filterwarnings("ignore::torch_stgp.ConvergenceWarning")
def test_budgets_do_not_grow_with_the_batch(times, route, quick):
    costs = []
    for count in (16, 128):
        gp, data = windows(DEVICE, count, times, route)
        work.clear()
        results = train_and_fill(gp, *data)
        costs.append(work.copy())
    assert costs[1]["operators"] <= costs[0]["operators"]
    assert costs[1]["waits"] <= costs[0]["waits"]
    gp, data = windows("cpu", 128, times, route)
    for there, here in zip(results, train_and_fill(gp, *data), strict=True):
        assert_close(there.cpu(), here, 1e-6)


def test_lists_and_grids_reach_the_device(quick):
    kernel = kernels.Matern(nu=1.5)
    expected = kernel([0.0, 1.0, 2.0], numpy.arange(2))
    assert_close(kernel.to(DEVICE)([0.0, 1.0, 2.0], numpy.arange(2)).cpu(), expected)
    grid = {"spatial_kernel.lengthscale": [[1.0, 2.0], tensor([3.0, 1.0])], "noise": [0.1]}
    losses = []
    for device in ("cpu", DEVICE):
        data = (each.to(device) for each in problem(missing=0.2))
        with warnings.catch_warnings(action="ignore", category=torch_stgp.ConvergenceWarning):
            losses += [fit(model().to(device), *data, grid=grid, max_steps=1, progress=False).loss]
    assert losses[1] == pytest.approx(losses[0])


def tools(device, folder):
    gp, data = posed(device, "matern32", "exact")
    locations, times, values = data
    assert adapter.compare(gp, *data).gradient < 1e-6
    yield GPModule(gp, optimizer="adam").training_step(data, 0)
    torch_stgp.save(gp, folder / "model.pt")
    yield torch_stgp.load(folder / "model.pt").to(device).log_prob(*data)
    yield pipeline.fill_by_station(gp.temporal_kernel, times, values, 0.1, max_steps=2).loss
    options = {"spatial_kernel": gp.spatial_kernel, "response_kernel": kernels.DiagonalCorrelated()}
    for signal in (values[:, 0], sysid.DampedSine(0.1, 0.5)):
        found = sysid.identify(
            locations, signal, values.nan_to_num(), 4, noise=0.1, starts=0, **options
        )
        yield from found.impulse_responses([[0.1, 0.2]])


@pytest.mark.filterwarnings("ignore::torch_stgp.ConvergenceWarning", "ignore:You are trying to")
def test_what_takes_a_model(quick, tmp_path):
    for there, here in zip(tools(DEVICE, tmp_path), tools("cpu", tmp_path), strict=True):
        assert there.device == DEVICE
        assert_close(there.cpu(), here, 1e-6)


@pytest.fixture
def as_cuda(monkeypatch, quick):
    for module in (fitting, panel_model, preparing):
        monkeypatch.setattr(
            module, "checked_device", lambda name: DEVICE if name == "cuda" else torch.device(name)
        )


def stations(count=4, rows=20):
    values = random(rows, 1).cumsum(0) + random(rows, count, seed=1)
    frame = pandas.DataFrame(values.where(random(rows, count, seed=2) > -1, torch.nan).numpy())
    places = pandas.DataFrame(random(count, 2, seed=3).numpy(), columns=["x", "y"])
    long = frame.rename_axis(index="time", columns="station").stack().rename("value").reset_index()
    return long.join(places, on="station")


def images():
    rows, columns = (
        each.flatten().tolist() for each in torch.meshgrid(*[torch.arange(9)] * 2, indexing="ij")
    )
    frame = stations(81, 4)
    return frame.assign(x=[columns[k] for k in frame.station], y=[rows[k] for k in frame.station])


@pytest.mark.parametrize(("data", "basis"), [(stations, "dense"), (images, "lattice")])
def test_whole_jobs(data, basis, as_cuda, tmp_path):
    panel = Panel.from_pandas(data())
    learnt = pipeline.fit(panel, basis=basis, device="cuda", progress=False)
    assert learnt.gp.raw_noise.device == DEVICE
    learnt.save(tmp_path / "model.pt")
    on_cpu = pipeline.PanelModel.load(tmp_path / "model.pt")
    for job in (pipeline.fill, lambda data, **options: pipeline.forecast(data, 2, **options)):
        here, there = (job(panel, model=on_cpu, device=d, progress=False) for d in ("cpu", "cuda"))
        assert there.model.gp.raw_noise.device == DEVICE
        assert on_cpu.gp.raw_noise.is_cpu
        numpy.testing.assert_allclose(there.fields["mean"], here.fields["mean"], atol=1e-5)


def test_a_field_that_moves_over_ground(as_cuda):
    weather = drifting(count=6, shape=(16, 18)) + 3 * random(16, 18).numpy()
    options = {"basis": "lattice", "progress": False}
    learnt = pipeline.fit(weather, device="cuda", **options)
    assert "stands still" in "".join(learnt.describe())
    here, there = (
        pipeline.forecast(weather[3:], 30, model=learnt, device=d, **options)
        for d in ("cpu", "cuda")
    )
    numpy.testing.assert_allclose(there["mean"], here["mean"], atol=1e-2)


def long_record():
    return stations(8, 240)


def series():
    return long_record().drop(columns=["x", "y"])


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (long_record, {}),
        (series, {"graph": torch.eye(8).roll(1, 0).numpy()}),
        (images, {"basis": "lattice"}),
    ],
)
def test_quantities_and_covariates(data, options, as_cuda):
    table = data()
    table["other"], table["known"] = 2 * table.value.ffill(), random(len(table), seed=4).numpy()
    table["value"] += 3 * table.known
    names = {"quantities": ["value", "other"], "covariates": "known", "progress": False}
    learnt = pipeline.fit(table, device="cuda", **names, **options)
    assert learnt.members["value"].covariates == ["known"]
    assert data is images or learnt.members["value"].help
    here, there = (pipeline.fill(table, model=learnt, device=d, **names) for d in ("cpu", "cuda"))
    numpy.testing.assert_allclose(there["mean"], here["mean"], atol=1e-2)


def test_blocks_of_modes_follow_the_free_memory(monkeypatch):
    system = kernels.Matern(nu=1.5).state_space(torch.arange(3))
    filters = Filters(system, torch.ones(16, device=DEVICE), torch.ones(3, 1))
    for free, blocks in [(40e9, 1), (2e9, 4), (1e6, 16)]:
        monkeypatch.setattr(card, "free", free)
        assert len(list(filters.in_blocks(30 * 10**6))) == blocks


def test_a_job_too_large_for_the_device_is_refused(as_cuda, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr(card, "free", 1e6)
    with pytest.raises(torch.OutOfMemoryError, match="3 times by 2,000 locations needs about"):
        model().to(DEVICE)(*(each.to(DEVICE) for each in problem(3, 2000)))
    stations(500, 3).to_csv(tmp_path / "in.csv", index=False)
    arguments = "fill", tmp_path / "in.csv", "--out", tmp_path / "out.csv", "--device", "cuda"
    assert main(list(map(str, arguments))) == 1
    assert capsys.readouterr().err.splitlines()[-1].startswith("stgp: CUDA out of memory: a model")


@pytest.mark.parametrize("stage", ["forward", "variance", "backward", "fit"])
def test_running_out_of_memory_is_one_message(stage, quick, monkeypatch):
    gp, data = posed(DEVICE, "paper", "complete", steps=500)
    loss, prediction = gp.log_prob(*data), gp(*data).predict()
    before = copy.deepcopy(gp.state_dict())
    monkeypatch.setattr(card, "largest", 8000)
    with pytest.raises(
        torch.OutOfMemoryError, match=r"^CUDA out of memory\..*Take fewer"
    ) as caught:
        {
            "forward": lambda: gp(*data),
            "variance": lambda: prediction.variance,
            "backward": loss.backward,
            "fit": lambda: fit(gp, *data, progress=False),
        }[stage]()
    assert "total capacity" not in str(caught.value)
    assert all(map(torch.equal, before.values(), gp.state_dict().values()))
