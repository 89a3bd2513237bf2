"""Matrix products that may be in float32, as in the iterations of a solve.

On the CPU, torch multiplies by MKL, which uses only half the width of an AMD processor's vectors.
Its convolutions, by oneDNN, use all of it, and one with a kernel of a single cell is a product.
"""

import torch
from torch import Tensor

_LEAST_WORK = 2**23  # multiplications, to repay setting up a convolution


def has_full_float32() -> bool:
    """Whether products in float32 keep all their digits. A program can ask torch to drop some."""
    library = torch.backends.mkldnn
    if not hasattr(library, "matmul"):  # an older torch has one setting for all
        return torch.get_float32_matmul_precision() == "highest"
    precisions = {getattr(library, name).fp32_precision for name in ("matmul", "conv")}
    return precisions <= {"none", "ieee"}


def _product(left: Tensor, right: Tensor) -> Tensor:
    """In their own dtype, even under `autocast`."""
    if left.dtype == torch.float64 or not torch.is_autocast_enabled(left.device.type):
        return left @ right
    with torch.autocast(left.device.type, enabled=False):
        return left @ right


def _by_convolution(table: Tensor, matrix: Tensor, outputs: int) -> bool:
    plain = table.is_cpu and not (table.requires_grad or matrix.requires_grad)
    large = table.dtype == torch.float32 and table.numel() * outputs >= _LEAST_WORK
    offered = torch.backends.mkldnn.is_available() and bool(torch.backends.mkldnn.enabled)
    return plain and large and offered and not torch.is_autocast_enabled("cpu")


def _convolved(images: Tensor, weights: Tensor) -> Tensor:
    """(B, outputs, H, W) from images (B, inputs, H, W) and weights (outputs, inputs)."""
    kernel = weights[:, :, None, None]
    return torch.ops.aten.mkldnn_convolution(images, kernel, None, [0, 0], [1, 1], [1, 1], 1)


def times_right(table: Tensor, matrix: Tensor) -> Tensor:
    """table (..., k) @ matrix (k, n)."""
    if not _by_convolution(table, matrix, matrix.shape[1]):
        return _product(table, matrix)
    pixels = table.reshape(1, 1, -1, len(matrix)).permute(0, 3, 1, 2)
    return _convolved(pixels, matrix.mT).permute(0, 2, 3, 1).reshape(*table.shape[:-1], -1)


def times_left(matrix: Tensor, table: Tensor) -> Tensor:
    """matrix (n, k) @ table (..., k, columns)."""
    if not _by_convolution(table, matrix, len(matrix)):
        return _product(matrix, table)
    images = table.reshape(-1, table.shape[-2], 1, table.shape[-1])
    return _convolved(images, matrix).reshape(*table.shape[:-2], len(matrix), -1)
