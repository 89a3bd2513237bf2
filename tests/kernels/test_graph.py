"""The Matérn kernel on a graph."""

import copy
import pickle

import pytest
import scipy.linalg
import scipy.sparse
import torch

import torch_stgp
from tests.oracle import Dense, assert_close, assert_same
from tests.problems import learnable, model, problem, random
from torch_stgp import kernels
from torch_stgp.kernels.anisotropic import Anisotropic
from torch_stgp.kernels.graph import GraphAndDistance

NODES = torch.arange(7.0).double()[:, None]


def adjacency(seed=0):
    """Of six nodes with some edges each, and one with none."""
    weights = random(7, 7, seed=seed).abs() * (random(7, 7, seed=seed + 1) > -0.3)
    weights[6] = weights[:, 6] = 0
    return weights.triu(1) + weights.triu(1).mT


class ByInverse(kernels.Nugget):
    """The same kernel for nu = 2, with no eigenvalue. It shares the lengthscale of `graph`."""

    def __init__(self, graph):
        super().__init__(fixed=("variance",))
        self.graph = graph

    def forward(self, x1, x2, **_):
        weights = self.graph.adjacency
        root = torch.linalg.inv(
            torch.diag(4 / self.graph.lengthscale**2 + weights.sum(1)) - weights
        )
        variances = (matrix := root @ root).diagonal()
        sizes = (variances if self.graph.unit_variance else variances.mean().expand(7)).sqrt()
        return (matrix / sizes / sizes[:, None])[x1[:, 0].long()][:, x2[:, 0].long()]


@pytest.mark.parametrize("seed", range(5))
def test_it_is_a_power_of_the_laplacian(seed):
    weights, nu = adjacency(seed), 0.3 + 0.7 * seed
    shifted = torch.diag(2 * nu / 1.7**2 + weights.sum(1)) - weights
    power = torch.from_numpy(scipy.linalg.fractional_matrix_power(shifted.numpy(), -nu).real)
    kernel = kernels.Graph(weights, nu, lengthscale=1.7)
    assert_close(kernel(NODES).to_dense(), power / power.diagonal().mean())
    assert_close(kernel(NODES, diag=True), power.diagonal() / power.diagonal().mean())


@pytest.mark.parametrize("unit_variance", [False, True])
@pytest.mark.parametrize("temporal", ["paper", "by-scale"])
def test_a_model_on_it_equals_dense(temporal, unit_variance):
    graph = kernels.Graph(adjacency(), nu=2, lengthscale=1.3, unit_variance=unit_variance)
    gp, (_, times, values) = model(temporal, graph), problem(8, 5, missing=0.2)
    twin, nodes = copy.copy(gp), NODES[[4, 0, 6, 2, 1]]
    twin._modules = gp._modules | {"spatial_kernel": ByInverse(graph)}
    inputs = learnable(gp, values)
    dense = Dense(twin, nodes, times, values)
    assert_same(gp.log_prob(nodes, times, values), dense.log_prob(), inputs)
    prediction, (mean, variance) = gp(nodes, times, values).predict(NODES), dense.predict(NODES)
    assert_same(prediction.mean, mean, inputs)
    assert_same(prediction.variance, variance, inputs)


def test_repeated_eigenvalues_have_a_gradient():
    ring = torch.eye(7).roll(1, 0)
    graph = kernels.Graph(ring, nu=2)
    assert_same(graph(NODES).to_dense(), ByInverse(graph)(NODES).to_dense(), learnable(graph))


def test_one_way_edges_loops_and_sparse_matrices_give_the_same_graph():
    weights = adjacency()
    expected = kernels.Graph(weights)(NODES).to_dense()
    for same in (
        weights.triu() + torch.eye(7),
        weights.to_sparse(),
        scipy.sparse.csr_array(weights),
    ):
        assert_close(kernels.Graph(same)(NODES).to_dense(), expected)
    assert expected[6, :6].abs().max() < 1e-12


@torch.no_grad()
def test_it_is_saved_copied_and_narrowed(tmp_path):
    gp = model("paper", kernels.Graph(adjacency(), 2.5, lengthscale=3.0, unit_variance=True))
    data = NODES[:5], *problem(8, 5)[1:]
    torch_stgp.save(gp, tmp_path / "graph.pt")
    for twin in (torch_stgp.load(tmp_path / "graph.pt"), pickle.loads(pickle.dumps(gp))):
        assert twin.log_prob(*data) == gp.log_prob(*data)
    assert_close(copy.deepcopy(gp).float().log_prob(*data), gp.log_prob(*data), 1e-5)
    other = model("paper", kernels.Graph(adjacency(3), 2.5, unit_variance=True))
    other.log_prob(*data)
    other.load_state_dict(gp.state_dict())
    assert_close(other.log_prob(*data), gp.log_prob(*data))


def test_fit_finds_its_lengthscale():
    chain, nodes = torch.eye(30).roll(1, 0).tril(), torch.arange(30)[:, None]
    true = model("white", kernels.Graph(chain, lengthscale=5.0), noise=0.01)
    values = true.sample(1, nodes, torch.arange(100), torch.Generator().manual_seed(0), True)[0]
    gp = model("white", kernels.Graph(chain))
    torch_stgp.fit(gp, nodes, torch.arange(100), values.detach(), progress=False)
    assert gp.spatial_kernel.lengthscale.item() == pytest.approx(5, rel=0.25)


def test_a_place_off_the_graph_is_tied_to_others_by_distance_alone():
    graph, smooth = kernels.Graph(adjacency(), unit_variance=True), Anisotropic(torch.eye(2))
    points, numbers = random(4, 2), torch.tensor([[0.0], [-1], [3], [-1]]).double()
    expected = torch.eye(4).double()
    expected[0, 2] = expected[2, 0] = graph(NODES).to_dense()[0, 3]
    expected = expected + smooth(points).to_dense()
    kernel, locations = GraphAndDistance(graph, smooth), torch.cat([points, numbers], 1)
    assert_close(kernel(locations).to_dense(), expected)
    assert_close(kernel(locations, diag=True), expected.diagonal())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kernels.Graph(torch.ones(2, 3)), "square"),
        (lambda: kernels.Graph(-adjacency()), "from 0 up"),
        (lambda: kernels.Graph(adjacency() * torch.nan), "finite"),
        (lambda: kernels.Graph(adjacency(), nu=0), "nu must be"),
        (lambda: kernels.Graph(adjacency())(NODES + 1).to_dense(), "from 0 to 6, got 7"),
        (lambda: kernels.Graph(adjacency())(NODES / 2).to_dense(), "got 0.5"),
        (lambda: kernels.Graph(adjacency())(NODES.repeat(1, 2)).to_dense(), "got 2 columns"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(ValueError, match=message):
        make()
