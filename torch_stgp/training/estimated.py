"""One local optimisation where many gaps leave only an estimate of the gradient.

With fixed random draws the gradient is smooth, so its differences show the curvature. The loss
itself would cost far more, and would not match that gradient. So the line search reads slopes
alone, and gains are integrals of them.
"""

from dataclasses import replace

import numpy
import torch
from scipy.optimize import LbfgsInvHessProduct
from torch.nn.utils import parameters_to_vector

from torch_stgp.inference.batches import condition
from torch_stgp.inference.inputs import Data
from torch_stgp.model import SpatialTemporalGP, prior_of
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.support import progress
from torch_stgp.training.descent import Descent

Vector = numpy.ndarray  # of all that is learnt

_BOUND = 1.0  # the most that one step moves a parameter
_MEMORY = 30  # steps whose curvature is remembered
_TRIALS = 6  # of one line search
_PATIENCE = 4  # steps over which the gain is measured
_DRAWS = (2, 8, 32, 128)  # of each round
_NEGLIGIBLE = 0.5  # nats: one standard error of one parameter


def rough(settings: GapSettings | None) -> GapSettings:
    """For comparing starting points, and for the steps."""
    full = settings or GapSettings()
    return replace(full, tolerance=1e-3, probes=min(full.probes, 2))


def _settled(gains: list[float], slope: Vector, tolerance: float) -> bool:
    """Steps on a plateau gain little too. So while a slope remains, they must do so for longer."""
    steps = _PATIENCE if abs(slope).max() <= 2 * tolerance else 4 * _PATIENCE
    return len(gains) >= steps and sum(gains[-steps:]) <= tolerance


class EstimatedDescent(Descent):
    """L-BFGS to the optimum of one set of draws, which fresh draws must then confirm.

    If they promise a further gain, that optimum was one of sampling noise, and the descent goes on
    with more draws.
    """

    method = "bounded_lbfgs"

    def __init__(self, gp: SpatialTemporalGP, objective: str, data: Data) -> None:
        super().__init__(gp, objective, data)
        self._settings, self._warm_starts = rough(gp.gaps), dict[int, WarmStart]()
        self._pairs: list[tuple[Vector, Vector]] = []  # steps, and the slope's changes over them

    @progress.task()
    def run(self, tolerance: float, max_steps: int) -> None:
        point = parameters_to_vector(self.learnt).detach().cpu().numpy()
        slope = self._slope_from_fresh(_DRAWS[0], point)
        for draws in _DRAWS[1:]:
            gains: list[float] = []
            while not _settled(gains, slope, tolerance):
                if len(gains) == max_steps:
                    self.shortfall = f"was still improving after max_steps={max_steps}"
                    return
                point, slope, gain = self._step(point, slope)
                gains.append(gain)
                self.gained(sum(gains[-_PATIENCE:]), tolerance)
            slope = self._slope_from_fresh(draws, point)
            promised = -slope @ self._direction(slope) / 2 * self.cells
            if promised <= max(tolerance * self.cells, _NEGLIGIBLE):
                return
        self.shortfall = f"may be {promised:.1f} nats from the optimum, for the noise of its draws"

    def _direction(self, slope: Vector) -> Vector:
        if not self._pairs:
            return -slope
        steps, changes = map(numpy.stack, zip(*self._pairs[-_MEMORY:], strict=True))
        scale = steps[-1] @ changes[-1] / (changes[-1] @ changes[-1])
        return -scale * LbfgsInvHessProduct(steps, scale * changes).matvec(slope)

    def _step(self, point: Vector, slope: Vector) -> tuple[Vector, Vector, float]:
        """Go along the direction until its slope has flattened by a tenth, or the bound is met."""
        direction = self._direction(slope)
        if not (start := slope @ direction) < 0:
            return point, slope, 0.0
        longest = _BOUND / abs(direction).max()
        trial = min(1.0, longest)
        for _ in range(_TRIALS):
            step = trial * direction
            there = self._slope_at(point + step)
            if (steepness := there @ direction / start) < 1:
                self._pairs.append((step, there - slope))
            if steepness < -0.9:  # too far, so nothing longer is tried again
                trial = longest = trial * max(0.1, 1 / (1 - steepness))
            elif steepness > 0.9 and trial < longest:
                trial = min(longest, 10 * trial)
            else:
                break
        return point + step, there, abs((slope + there) @ step) / 2

    def _slope_from_fresh(self, draws: int, point: Vector) -> Vector:
        self._settings = replace(self._settings, samples=draws, seed=self._settings.seed + 1)
        for warm in self._warm_starts.values():
            warm.draws = None
        return self._slope_at(point)

    def _slope_at(self, point: Vector) -> Vector:
        parts = torch.from_numpy(point).split([each.numel() for each in self.learnt])
        with torch.no_grad():
            for parameter, part in zip(self.learnt, parts, strict=True):
                parameter.copy_(part.view_as(parameter))
        groups = condition(prior_of(self.gp, self._settings, self._warm_starts), self.data)
        loss = self.loss(-torch.cat([group.log_prob() for group in groups]).sum())
        slopes = torch.autograd.grad(loss, self.learnt, materialize_grads=True)
        slope = torch.cat([each.flatten() for each in slopes]).cpu().numpy()
        self.count(bool(numpy.isfinite(slope).all()))
        return slope
