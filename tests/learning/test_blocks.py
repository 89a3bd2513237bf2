import numpy
import torch

from tests.oracle import assert_same
from tests.problems import learnable, problem
from torch_stgp.learning.stations.blocks import Snapshots
from torch_stgp.learning.stations.spatial_kernel import Shape, Sites


def test_the_loss_and_its_gradient_are_those_of_each_block_by_itself():
    locations, _, values = problem(30, 6, 0.2)
    snapshots = Snapshots.draw(locations, ~values.isnan().numpy(), numpy.random.default_rng(0))
    kernel = Sites(locations, False, False).kernel(Shape(1.5, stretched=True))
    volume = energy = cells = 0
    for stations, rows in zip(snapshots.stations, snapshots.rows, strict=True):
        stations, rows = stations[stations >= 0], rows[rows >= 0]
        matrix, block = kernel(locations[stations]).to_dense(), values[rows][:, stations].mT
        volume, cells = volume + len(rows) * matrix.logdet(), cells + block.numel()
        energy = energy + (block * torch.linalg.solve(matrix, block)).sum()
    expected = (volume / cells + (energy / cells).log()) / 2
    loss = snapshots.loss(kernel, locations, snapshots.blocks(values))
    assert_same(loss, expected, learnable(kernel))
