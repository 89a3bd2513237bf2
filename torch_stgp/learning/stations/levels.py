"""Split fields as the stations' own means split the values: into levels and anomalies."""

import numpy
import pandas
import torch
from torch import Tensor

from torch_stgp.kernels.spatial import matrix_of
from torch_stgp.learning.geometry import Split
from torch_stgp.means.linear import Linear
from torch_stgp.means.stations import StationMeans


@torch.no_grad()
def split_levels(
    mean: StationMeans, locations: Tensor, times: numpy.ndarray, fields: numpy.ndarray
) -> Split:
    """Of `fields` (K, N, M) with the same gaps, which leave each column a value."""
    kind, slot = mean.cells(torch.tensor(times))
    cells = numpy.broadcast_to(numpy.asarray(kind * mean.table.shape[1] + slot), len(times))
    usual = [pandas.DataFrame(each).groupby(cells).transform("mean").to_numpy() for each in fields]
    anomalies = fields - numpy.stack(usual)
    if mean.kernel is None:
        return Split(anomalies, fields[:, 0, :0])

    # Generalised least squares, with the mean's own constant and slope projected out.
    trend = torch.ones_like(locations[:, :1])
    if isinstance(mean.trend, Linear):
        trend = torch.cat([trend, locations[:, mean.trend.columns]], 1)
    factor = torch.linalg.cholesky(matrix_of(mean.kernel, locations))
    levels = torch.from_numpy(numpy.nanmean(fields, 1)).mT
    levels, trend = (
        torch.linalg.solve_triangular(factor, each, upper=False) for each in (levels, trend)
    )
    basis = torch.linalg.qr(trend).Q
    return Split(anomalies, (levels - basis @ (basis.mT @ levels)).mT.numpy())
