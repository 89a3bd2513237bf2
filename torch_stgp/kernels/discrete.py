"""Helpers for kernels that exist only at whole steps."""

import torch
from torch import Tensor


def whole_steps(lag: Tensor, who: str) -> Tensor:
    """`lag` as int64, or an error if it is not whole."""
    whole = lag.round()
    off = (lag - whole).abs() > 1e-9 * whole.clamp(min=1)
    if off.any():
        raise ValueError(
            f"{who} is defined only for times a whole number of steps apart, "
            f"got a difference of {lag[off][0].item():g}."
        )
    return whole.long()


def matrix_powers(matrix: Tensor, exponents: Tensor) -> Tensor:
    """matrix ** k for each k in `exponents` (T,), by repeated squaring: (T, r, r)."""
    identity = torch.eye(len(matrix), dtype=matrix.dtype, device=matrix.device)
    powers = identity.expand(len(exponents), -1, -1)
    for bit in range(int(exponents.max()).bit_length() if len(exponents) else 0):
        powers = torch.where((exponents >> bit & 1).bool()[:, None, None], powers @ matrix, powers)
        matrix = matrix @ matrix
    return powers
