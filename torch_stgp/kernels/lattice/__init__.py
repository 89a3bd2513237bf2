"""Spatial kernels on a grid, whose eigenvectors are known without their matrix."""

from torch_stgp.kernels.lattice.kernel import Lattice
from torch_stgp.kernels.lattice.moving import MovingLattice, WrapAroundWarning

__all__ = ["Lattice", "MovingLattice", "WrapAroundWarning"]
