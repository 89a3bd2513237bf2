"""The kernel of several quantities."""

import copy
import pickle

import pytest
import torch
from gpytorch.kernels import MaternKernel, RBFKernel

import torch_stgp
from tests.lightning.runs import trainer
from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random
from torch_stgp import kernels
from torch_stgp.lightning import GPModule, PanelDataModule


def covariance(count=3, seed=0):
    root = random(count, count + 1, seed=seed)
    return root @ root.mT


def coregional(matrix):
    return kernels.Coregional(MaternKernel(1.5).double(), len(matrix), covariance=matrix)


class ByPairs(kernels.Nugget):
    """The same kernel from its definition, entry by entry. It shares the parameters of `other`."""

    def __init__(self, other):
        super().__init__(fixed=("variance",))
        self.other = other

    def forward(self, x1, x2, **_):
        (a, b, c), one = self.other.mixing, torch.ones(()).double()
        rows = [torch.stack(row) for row in [(one, 0 * a, 0 * a), (a, one, 0 * a), (b, c, one)]]
        rows = [
            row * (v / (row @ row)).sqrt()
            for row, v in zip(rows, self.other.variances, strict=True)
        ]
        between = [[rows[int(p[-1])] @ rows[int(q[-1])] for q in x2] for p in x1]
        in_space = self.other.base_kernel(x1[:, :-1], x2[:, :-1]).to_dense()
        return torch.stack([torch.stack(row) for row in between]) * in_space


@pytest.mark.parametrize("seed", range(5))
def test_it_is_a_kronecker_product(seed):
    kernel, places = coregional(matrix := covariance(2 + seed, seed)), random(4, 2, seed=seed)
    expected = torch.kron(matrix, kernel.base_kernel(places).to_dense())
    assert_close(kernel(kernel.columns(places)).to_dense(), expected)
    assert_close(kernel(kernel.columns(places), diag=True), expected.diagonal())
    kernel.covariance = 2 * matrix
    assert_close(kernel.covariance, 2 * matrix)


@pytest.mark.parametrize(
    ("temporal", "matrix"),
    [("paper", covariance()), ("by-scale", covariance()), ("paper", torch.eye(3))],
)
def test_a_model_on_it_equals_dense(temporal, matrix):
    kernel, (_, times, values) = coregional(matrix), problem(8, 7, missing=0.2)
    gp, wanted = model(temporal, kernel), kernel.columns(random(3, 2))
    given = wanted[[0, 1, 2, 3, 5, 6, 8]]  # not every place has every quantity
    twin = copy.copy(gp)
    twin._modules = gp._modules | {"spatial_kernel": ByPairs(kernel)}
    inputs, dense = learnable(gp, values), Dense(twin, given, times, values)
    assert_same(gp.log_prob(given, times, values), dense.log_prob(), inputs)
    found, (mean, variance) = gp(given, times, values).predict(wanted), dense.predict(wanted)
    assert_same(found.mean, mean, inputs)
    assert_same(found.variance, variance, inputs)


@torch.no_grad()
def test_it_is_saved_copied_and_narrowed(tmp_path):
    kernel = coregional(covariance())
    rough = kernels.Coregional(kernels.Nugget(), 3, fixed="mixing")
    gp, data = model("paper", kernel + rough), (kernel.columns(random(2, 2)), *problem(8, 6)[1:])
    torch_stgp.save(gp, tmp_path / "gp.pt")
    for twin in (torch_stgp.load(tmp_path / "gp.pt"), pickle.loads(pickle.dumps(gp))):
        assert twin.log_prob(*data) == gp.log_prob(*data)
    assert_close(copy.deepcopy(gp).float().log_prob(*data), gp.log_prob(*data), 1e-5)


def opposed():
    """Two quantities in unlike units, with a correlation of -0.8, at places far apart."""
    true = kernels.Coregional(RBFKernel().double(), 2, covariance=[[1, -8], [-8, 100]])
    true.base_kernel.lengthscale = 500.0
    locations, times = true.columns(1000 * random(8, 2)), torch.arange(150)
    generator = torch.Generator().manual_seed(0)
    values = model("exponential", true, noise=0.05).sample(1, locations, times, generator, True)[0]
    return locations, times, values.detach()


def test_fit_finds_the_covariance():
    gp = model("exponential", kernels.Coregional(RBFKernel().double(), 2))
    torch_stgp.fit(gp, *opposed(), progress=False)
    kernel = gp.spatial_kernel
    assert kernel.correlation[0, 1].item() == pytest.approx(-0.8, abs=0.05)
    assert (kernel.variances[1] / kernel.variances[0]).item() == pytest.approx(100, rel=0.2)
    assert kernel.base_kernel.lengthscale.item() == pytest.approx(500, rel=0.1)


@pytest.mark.filterwarnings("ignore::UserWarning:pytorch_lightning")
def test_lightning_learns_it_and_its_checkpoint_holds_it(tmp_path):
    kernel = kernels.Coregional(RBFKernel().double(), 2, covariance=[[1, 0], [0, 50]])
    kernel.base_kernel.lengthscale = 400.0
    run, module = trainer(max_epochs=8), GPModule(model("exponential", kernel), optimizer="lbfgs")
    run.fit(module, PanelDataModule(*opposed(), validation=0.0, test=0.0))
    run.save_checkpoint(tmp_path / "last.ckpt")
    loaded = GPModule.load_from_checkpoint(tmp_path / "last.ckpt").gp.spatial_kernel
    assert loaded.correlation[0, 1].item() == pytest.approx(-0.8, abs=0.05)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Coregional(RBFKernel(), 1), "from 2 up"),
        (lambda: kernels.Coregional(RBFKernel(), 2, covariance=covariance()), r"be \(2, 2\)"),
        (lambda: coregional(torch.ones(2, 2)), "positive definite"),
        (lambda: coregional(covariance().tril()), "symmetric"),
        (lambda: coregional(covariance())(torch.ones(2, 2) / 2).to_dense(), "0 to 2, got 0.5"),
        (lambda: coregional(covariance())(torch.ones(2, 1)).to_dense(), "no other column"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
