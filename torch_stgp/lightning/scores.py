"""The scores of validation and test steps, pooled over batches and ranks."""

import torch
from torch import Tensor
from torchmetrics import Metric

from torch_stgp.support import gaussian

_BY_CELL = {
    "rmse": lambda error, variance: error**2,
    "log_density": gaussian.log_density,
    "coverage": gaussian.covered,
}
NAMES = tuple(_BY_CELL)


class Score(Metric):
    """One of `NAMES`."""

    sums: Tensor  # of the scores, and of the cells

    def __init__(self, name: str) -> None:
        super().__init__()
        self.name = name
        self.add_state("sums", torch.zeros(2, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, error: Tensor, variance: Tensor) -> None:
        self.sums[0] += _BY_CELL[self.name](error, variance).double().sum()
        self.sums[1] += error.numel()

    def compute(self) -> Tensor:
        mean = self.sums[0] / self.sums[1]
        return mean.sqrt() if self.name == "rmse" else mean
