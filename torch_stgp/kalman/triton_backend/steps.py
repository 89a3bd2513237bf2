"""One step of each recursion, for a block of modes. `torch_backend` states the mathematics.

Matrices are (modes, R, R) and vectors (modes, R), padded with zeros to a power of two. A name with
`d_` before it is the derivative along a direction, and is computed only if DUAL.
"""

import triton
import triton.language as tl


@triton.jit
def times(matrix: tl.tensor, vector: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * vector[:, None, :], 2)


@triton.jit
def transposed_times(matrix: tl.tensor, vector: tl.tensor) -> tl.tensor:
    return tl.sum(matrix * vector[:, :, None], 1)


@triton.jit
def dot(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.sum(left * right, 1)


@triton.jit
def outer(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return left[:, :, None] * right[:, None, :]


@triton.jit
def product(left: tl.tensor, right: tl.tensor) -> tl.tensor:
    return tl.sum(left[:, :, :, None] * right[:, None, :, :], 2)


@triton.jit
def sandwich(transition: tl.tensor, matrix: tl.tensor) -> tl.tensor:
    """A P Aᵀ, kept symmetric."""
    whole = tl.sum(product(transition, matrix)[:, :, None, :] * transition[:, None, :, :], 3)
    return 0.5 * (whole + tl.permute(whole, (0, 2, 1)))


@triton.jit
def filter_covariance(
    covariance: tl.tensor,
    d_covariance: tl.tensor,
    transition: tl.tensor,
    noise: tl.tensor,
    h: tl.tensor,
    p: tl.tensor,
    d_p: tl.tensor,
    DUAL: tl.constexpr,
) -> tuple:
    """Predict and condition P. Returns P, P h / s and 1 / s, each followed by its derivative."""
    covariance = sandwich(transition, covariance) + noise
    cross = times(covariance, h)
    inverse = 1.0 / (1.0 + p * dot(cross, h))
    gain = cross * inverse[:, None]
    covariance -= outer(p[:, None] * gain, cross)
    d_gain, d_inverse = gain, inverse
    if DUAL:
        d_covariance = sandwich(transition, d_covariance)
        d_cross = times(d_covariance, h)
        d_inverse = -inverse * inverse * (d_p * dot(cross, h) + p * dot(d_cross, h))
        d_gain = d_cross * inverse[:, None] + cross * d_inverse[:, None]
        d_covariance -= outer(d_p[:, None] * gain + p[:, None] * d_gain, cross)
        d_covariance -= outer(p[:, None] * gain, d_cross)
    return covariance, d_covariance, gain, d_gain, inverse, d_inverse


@triton.jit
def filter_mean(
    mean: tl.tensor,
    transition: tl.tensor,
    h: tl.tensor,
    gain: tl.tensor,
    p: tl.tensor,
    z: tl.tensor,
) -> tuple:
    """Predict and condition m. Returns m and the innovation."""
    mean = times(transition, mean)
    innovation = z - p * dot(mean, h)
    return mean + gain * innovation[:, None], innovation


@triton.jit
def absorb(
    information: tl.tensor,
    d_information: tl.tensor,
    h: tl.tensor,
    gain: tl.tensor,
    d_gain: tl.tensor,
    p: tl.tensor,
    d_p: tl.tensor,
    weight: tl.tensor,
    d_weight: tl.tensor,
    DUAL: tl.constexpr,
) -> tuple:
    """L <- (I - k hᵀ)ᵀ L (I - k hᵀ) + weight h hᵀ. Returns L and the old gainᵀ L gain, as pairs."""
    pulled = times(information, gain)
    later = dot(pulled, gain)
    d_later = later
    if DUAL:
        d_pulled = times(d_information, gain) + times(information, d_gain)
        d_later = dot(d_pulled, gain) + dot(pulled, d_gain)
        d_corner = d_weight + p * (2.0 * d_p * later + p * d_later)
        d_edge = d_p[:, None] * pulled + p[:, None] * d_pulled - 0.5 * d_corner[:, None] * h
        d_information -= outer(d_edge, h) + outer(h, d_edge)
    edge = p[:, None] * pulled - 0.5 * (weight + p * p * later)[:, None] * h
    return information - outer(edge, h) - outer(h, edge), d_information, later, d_later
