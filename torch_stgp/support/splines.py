"""Smooth interpolation that is linear in the values at its knots."""

import torch
from torch import Tensor


def hermite_basis(knots: Tensor, points: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices (P, K) that take values at K rising `knots` to a spline and its slope at `points`.

    The spline is cubic between knots, and constant beyond the ends. At an inner knot its slope is
    that of the chord between the neighbours, and at the ends zero, so the slope is continuous.
    """
    identity = torch.diag(torch.ones_like(knots))
    chords = (identity[2:] - identity[:-2]) / (knots[2:] - knots[:-2])[:, None]
    tangents = torch.nn.functional.pad(chords, (0, 0, 1, 1))
    left = (torch.searchsorted(knots, points.detach().contiguous()) - 1).clamp(0, len(knots) - 2)
    width = knots.diff()[left, None]
    s = ((points - knots[left])[:, None] / width).clamp(0, 1)
    start, end = width * tangents[left], width * tangents[left + 1]
    rise = identity[left + 1] - identity[left]
    square, cube = 3 * rise - 2 * start - end, start + end - 2 * rise
    values = identity[left] + s * (start + s * (square + s * cube))
    return values, (start + s * (2 * square + 3 * s * cube)) / width
