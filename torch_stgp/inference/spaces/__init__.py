"""The kinds of space, and the one place that chooses among them."""

from torch_stgp.inference.parts import Part
from torch_stgp.inference.spaces.dense import DenseSpace
from torch_stgp.inference.spaces.interface import Space
from torch_stgp.inference.spaces.lattice import LatticeSpace
from torch_stgp.kernels.lattice import Lattice

__all__ = ["Space", "space_of"]


def space_of(kernel: Part) -> Space:
    return LatticeSpace(kernel) if isinstance(kernel.module, Lattice) else DenseSpace(kernel)
