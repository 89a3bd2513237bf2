"""The stations' own covariance, from the coefficients of a complete panel."""

import torch
from torch import Tensor

from torch_stgp.kernels.empirical import blend
from torch_stgp.learning.bands import Bands
from torch_stgp.learning.whittle import Power
from torch_stgp.support.threads import side_by_side

# Each coefficient is divided by this power of its band's variance. At 1/2, a long memory would
# count for too little to shape the modes that carry it across gaps.
_WHITENING = 0.3
# The share of the covariance that goes to the differences between kinds of day. The anomalies
# hardly show them, yet a day that is out of the ordinary tends to follow them.
_SWINGS = 0.1
_MOST_AT_ONCE = 3000  # stations. With more, memory may not hold the work of two folds


class SampleCovariance:
    """`rotated` are the `coefficients` in any basis that suits them. The `formula` is (M, M).

    `swings` (R, M) are further ways in which the stations can vary together.
    """

    def __init__(
        self, bands: Bands, formula: Tensor, coefficients: Tensor, rotated: Tensor, swings: Tensor
    ) -> None:
        self._bands, self._formula, self._coefficients = bands, formula, coefficients
        squares = rotated.square()
        squares /= squares[bands.cyclic :].mean(0).clamp(min=1e-300)
        colour = bands.each(bands.sums(squares.mean(1)) / bands.sizes).clamp(min=1e-300)
        self._whitened = coefficients / colour[:, None] ** _WHITENING
        self._whitened[: bands.cyclic] = 0.0
        self._scatter = self._whitened.mT @ self._whitened
        if swings.any():
            share = _SWINGS * self._scatter.trace() / swings.square().sum()
            self._scatter += share * swings.mT @ swings

    def covariance(self, weight: float) -> Tensor:
        return blend(self._formula, self._scatter, weight)

    def powers(self, weight: float) -> list[Power]:
        """Of the modes of that covariance, as new data would have them.

        The data that gave a covariance lie too near its leading modes. So each part of the
        coefficients is measured in the basis that the other parts give.
        """
        folds = 4 if len(self._formula) <= 500 else 2

        def power(fold: int) -> Power:
            rows = slice(fold, None, folds)
            others = self._scatter - self._whitened[rows].mT @ self._whitened[rows]
            d, vectors = torch.linalg.eigh(blend(self._formula, others, weight))
            return Power.of(self._bands, d, self._coefficients[rows] @ vectors, rows)

        return side_by_side(power, range(folds), len(self._formula) <= _MOST_AT_ONCE)
