import numpy
import torch

from tests.oracle import assert_close, assert_same
from tests.problems import learnable, problem
from torch_stgp.learning.stations.blocks import Blocks
from torch_stgp.learning.stations.network import Network, Shape


def test_the_likelihood_and_the_kriging_are_those_of_each_block_by_itself():
    locations, _, values = problem(30, 6, 0.2)
    blocks = Blocks.draw(locations, ~values.isnan().numpy(), numpy.random.default_rng(0))
    kernel = Network(locations, False, False).kernel(Shape(1.5, stretched=True))
    volume, energy, errors, truth = 0, 0, [], []
    for stations, rows in zip(blocks.stations, blocks.rows, strict=True):
        stations, rows = stations[stations >= 0], rows[rows >= 0]
        matrix, block = kernel(locations[stations]).to_dense(), values[rows][:, stations].mT
        volume = volume + len(rows) * matrix.logdet()
        energy = energy + (block * torch.linalg.solve(matrix, block)).sum()
        for k, rest in enumerate(~torch.eye(len(stations), dtype=bool)):
            weights = torch.linalg.solve(matrix[rest][:, rest], matrix[rest, k])
            errors.append(block[k] - weights @ block[rest])
            truth.append(block[k])
    assert_close(blocks.kriged(kernel, locations, values).errors, errors := torch.cat(errors))
    assert torch.equal(values.take(blocks.cells(6)), torch.cat(truth))
    expected = (volume / len(errors) + (energy / len(errors)).log()) / 2
    loss = blocks.composite_nll(kernel, locations, blocks.of(values))
    assert_same(loss, expected, learnable(kernel))
