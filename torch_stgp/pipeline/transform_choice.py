"""Choose the transform, by how well each lets a value be estimated from its neighbours."""

import numpy
import torch
from scipy.special import ndtri
from torch import Tensor

from torch_stgp.learning import climate
from torch_stgp.learning.stations.blocks import Snapshots
from torch_stgp.learning.stations.spatial_kernel import Shape, Sites, learn_kernel
from torch_stgp.pipeline.bounds import Bounds
from torch_stgp.pipeline.transforms import Transform, usual_amount
from torch_stgp.support import progress

# Ever stronger, with offsets in usual amounts. The first acts much as the power 2/3 would.
_LADDER = (("sqrt", 0.5), ("sqrt", 0.0), ("log", 0.1))
_LEVELS = (numpy.arange(16) + 0.5) / 16


def candidates(values: numpy.ndarray, name: str, bounds: Bounds | None) -> list[Transform]:
    """Those that `name` allows. One can matter only to values that come near their lower bound."""
    if name != "auto":
        return [Transform.of(values, name, bounds)]
    plain = Transform.of(values, "none", bounds)
    low = plain.bounds.low
    if not numpy.nanmean(values) - low < 5 * numpy.nanstd(values):
        return [plain]
    amount = usual_amount(values, plain.bounds)
    others = [Transform.of(values, kind, bounds, low - share * amount) for kind, share in _LADDER]
    return [plain, *others]


def choose_transform(
    options: list[Transform],
    sites: Sites,
    snapshots: tuple[Snapshots, Snapshots],
    design: Tensor,
    values: numpy.ndarray,
) -> Transform:
    """By the product of the mean's RMSE and the CRPS, in the data's units."""
    if len(options) == 1:
        return options[0]
    learning, hidden = snapshots
    middle = torch.from_numpy(options[1].forward(values))
    kernel = learn_kernel(sites, Shape(), learning, middle - middle.nanmean())
    truth, scores = hidden.cells(torch.tensor(values)).numpy(), []
    for option in progress.each(options):
        z = torch.from_numpy(option.forward(values))
        anomalies = z - design @ climate.coefficients(design, z)
        # Each station gets a scale of its own, as it would in a learnt covariance.
        power = anomalies.square().nanmean(0)
        scales = (power + 0.1 * power.mean()).sqrt().clamp(min=1e-150).expand_as(z)
        errors, variances, _ = hidden.kriged(kernel, sites.locations, anomalies / scales)
        errors, variances = errors * hidden.cells(scales), variances * hidden.cells(scales) ** 2
        mean = (hidden.cells(z) - errors).numpy()
        variance = (variances * (errors**2 / variances).mean()).numpy()
        score = _score(option, truth, mean, variance)
        scores.append(score * (hidden.clear_gain if option.name == "none" else 1))
    return options[int(numpy.nanargmin(scores))]


def choose_on_images(options: list[Transform], images: numpy.ndarray) -> Transform | None:
    """Likewise for images (N, R, C), from the four cells two steps away. None if too few are."""

    def crosses(table: numpy.ndarray) -> tuple[numpy.ndarray, numpy.ndarray]:
        arms = table[:, 4:, 2:-2] + table[:, :-4, 2:-2] + table[:, 2:-2, 4:] + table[:, 2:-2, :-4]
        return table[:, 2:-2, 2:-2].ravel(), arms.ravel() / 4

    truth, guess = crosses(images)
    cells = numpy.flatnonzero(~numpy.isnan(truth + guess))
    if len(options) == 1 or len(cells) < 200:
        return None
    cells, scores = cells[:: 1 + len(cells) // 20_000], []
    for option in progress.each(options):
        z, mean = (each[cells] for each in crosses(option.forward(images)))
        score = _score(option, truth[cells], mean, numpy.full(len(z), ((z - mean) ** 2).mean()))
        scores.append(score * (0.99 if option.name == "none" else 1))
    return options[int(numpy.nanargmin(scores))]


def _score(
    option: Transform, truth: numpy.ndarray, mean: numpy.ndarray, variance: numpy.ndarray
) -> float:
    rmse = numpy.sqrt(((option.summarise(mean, variance).mean - truth) ** 2).mean())
    misses = truth - numpy.stack([option.quantile(mean, variance, k) for k in ndtri(_LEVELS)])
    return rmse * (misses * (_LEVELS[:, None] - (misses < 0))).mean()
