"""The thresholds of learning, each with its reason, and how much work gaps get."""

from collections.abc import Sequence
from dataclasses import asdict

import numpy

from torch_stgp.solvers.gaps.settings import GapSettings, InDeviations

# What the loop needs. With less, a panel gets the simple model.
LEAST_VALUES, LEAST_ROWS = 1500, 36  # to settle some sixty weights
MOST_STEPS = 200_000  # of the shortest length, from the first time to the last: bands hold them all
LEAST_NEIGHBOURS = 4  # stations at one time, to krige one from the others
LEAST_TO_CHOOSE = 200  # cells: with fewer, a choice is mostly chance
LEAST_TO_STRETCH = 15  # stations: with fewer, a direction only fits the quirks of a few pairs
LEAST_INDEPENDENT_ROWS = 20  # with fewer, stations drift together or apart by chance
LEAST_FOR_LEVEL = 10  # values of a station, to tell its level from chance

# EM starts far too rough for smooth series, and widths from an unsettled model misfit the last one.
# So it goes on while a round lowers the loss by this much for each cell: an error by a fifth.
UNSETTLED, EXTRA_ROUNDS = 0.2, 5
SETTLED = 0.025  # a smaller change of that loss ends the rounds early
FIRST_ROUND = 3.0  # times the tolerance of later solves, since its model is only a guess

# What is usual at a station.
LIKE_SCALES = 5.0  # times the median, either way. The stations' own covariance can bridge so much
DOMINANT_LEVELS = 3.0  # times the anomalies: from here on, even the simple model sets levels apart
MOVED_LEVEL = 10.0  # deviations from the learnt level, which no weather explains
NARROWEST_SLOT = (
    0.25  # of the anomalies' size. Scaling a quieter time of day up would amplify noise
)
IDLE_DAYS = 7  # on which a time of day must have had nothing but the least value, to count as idle
BUSY_SHARE = 0.9  # of the days, on which other times must have had more, so that it is no chance

# Hiding. More cells would cost the fit more than they tell about it.
HIDDEN_SHARE, MOST_HIDDEN = 0.08, 40_000  # of stations' values
HIDDEN_IN_CLOUDS = 0.15  # of images' values: more, since the cells under a cloud hang together
USUAL_RUN = 12  # rows, where a panel has hardly a gap to imitate
LONGEST_RUN = 288  # a day of readings every five minutes, since sensors often fail for whole days

# Choosing. The less usual candidate must gain this share of the loss, and one standard error.
LEAST_GAIN = 0.005
# With so many values for each of its entries, the stations' own covariance is the usual candidate.
AMPLE_EVIDENCE = 15
# Under clouds the solves of learning stop early, and a later candidate goes on from an earlier
# one's solution. That alone is worth some 6% of the squared error.
LEAST_GAIN_ON_IMAGES = 0.1
# A moving model is slower, and drags its cycles along. It gains more in forecasts than in gaps.
LEAST_GAIN_OF_CHALLENGERS = 0.04
# A profile is a table, where harmonics can follow the seasons. A slight gain is not worth that.
LEAST_GAIN_OF_PROFILES = 0.02
BATCHES = 20  # of neighbouring cells, whose scatter gives that standard error
LEAST_GAIN_OF_HELPERS = 0.01  # of the absolute error, since each costs a solve in every fill
LEAST_SCORE_OF_COVARIATES = 3.0  # standard errors, by which an effect must differ from none

# Motion. It is learnt from a few images in a row, since a margin must be as wide as they travel.
IMAGES_FOR_MOTION = 12
LEAST_SIDE_FOR_MOTION = 8  # cells: on a narrower grid, slopes have no room to be compared
LEAST_FOR_GROUND = 4  # images, to tell what stands still from what moves
LEAST_GAIN_OF_MATCH = 0.1  # in the log of the variance that is left. Less is not worth a trial

# Calibrating.
TRUSTED_ERRORS = 300  # from so many, a width counts by half. The rest of it is the model's own
# On each step of a curve of widths, in cells. The errors choose among them, or flat curves.
CURVE_PENALTIES = (3000.0, 300.0, 30.0)
# Small whole numbers are usually counts, so a continuous distribution must gain this share.
SMALL_COUNT, LEAST_GAIN_OVER_COUNTS = 10, 0.05
SCORING_TOLERANCE = 1e-2  # for errors under hidden clouds, which learning's solves overstate
SCORING_IN_MOTION = 3e-2  # where a solve settles the clouds long before the margin

# Solving. Next to a draw of the missing values, this leaves means within about a hundredth of their
# standard deviation, as a root mean square.
MEAN_TOLERANCE = 3e-4
SAMPLES_IN_CLOUDS = 1e-3  # their tolerance, since the longest waves under a cloud settle last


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


def in_deviations(usual: GapSettings, of_samples: float | None = None) -> GapSettings:
    """For readings in the model's own units. Samples keep a bias far below their scatter."""
    of_samples = of_samples or 1e-2 / usual.samples**0.5
    closer = {"tolerance": MEAN_TOLERANCE, "tolerance_of_samples": of_samples}
    return InDeviations(**asdict(usual) | closer, fewest_samples=max(3, usual.samples // 3))


def moving_settings(cells: int, seed: int, pooled: bool, enclosed: bool) -> GapSettings:
    """On a lattice whose field moves. Its solves are slowest to settle deep in the margin.

    At times that are `enclosed` by complete images, the margin matters only at the very edge, so
    those solves stop sooner.
    """
    usual = asdict(lattice_settings(cells, seed, pooled))
    if not (enclosed and pooled):
        return InDeviations(**usual | {"tolerance": 1e-3}, tolerance_of_samples=3e-3)
    fewer = {"tolerance": 1e-2, "samples": max(2, usual["samples"] // 2)}
    return InDeviations(**usual | fewer, tolerance_of_samples=4e-2)


def estimating_settings(shape: Sequence[int], seed: int) -> GapSettings:
    return _settings(shape, seed, 1e8)


def checking_settings(seed: int) -> GapSettings:
    """For a score on hidden cells, which needs fewer digits than the estimates themselves."""
    return GapSettings(exact_limit=200, tolerance=1e-4, samples=8, seed=seed)


def regression_settings(seed: int) -> GapSettings:
    """For fields that only serve to find a few coefficients."""
    return GapSettings(exact_limit=50, tolerance=1e-3, seed=seed)
