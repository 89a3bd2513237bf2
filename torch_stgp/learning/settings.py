"""How much work a panel's gaps get, by its size."""

from collections.abc import Sequence

import numpy

from torch_stgp.solvers.gaps.settings import GapSettings


def work_of(shape: Sequence[int]) -> float:
    """Of one pass over a panel, in cells of a narrow one."""
    return shape[0] * shape[1] * (1 + shape[1] / 300)


def _settings(shape: Sequence[int], seed: int, exact_work: float) -> GapSettings:
    """Each exact gap costs a pass over the panel, so large panels go to iterations sooner."""
    work = work_of(shape)
    return GapSettings(
        exact_limit=int(min(2000, exact_work / work)),
        tolerance=1e-6,
        samples=int(numpy.clip(6500 / work**0.5, 8, 128)),
        seed=seed,
    )


def learning_settings(shape: Sequence[int], seed: int) -> GapSettings:
    return _settings(shape, seed, 1e7)


def backtest_settings(seed: int) -> GapSettings:
    """For a forecast from one of many origins. Gaps add little to its variance."""
    return GapSettings(exact_limit=50, tolerance=1e-4, samples=4, seed=seed)


def lattice_settings(cells: int, seed: int, pooled: bool) -> GapSettings:
    """Variances that are `pooled` over similar cells need fewer samples."""
    samples = int(numpy.clip(1e6 / cells, *((3, 8) if pooled else (8, 32))))
    return GapSettings(
        exact_limit=int(min(2000, 2e7 / cells)), tolerance=1e-5, samples=samples, seed=seed
    )


def estimating_settings(shape: Sequence[int], seed: int) -> GapSettings:
    return _settings(shape, seed, 1e8)
