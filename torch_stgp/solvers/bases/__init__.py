"""Bases in which space falls apart into independent modes."""

from torch_stgp.solvers.bases.interface import Basis, BasisGradient, Loadings, SpatialKernel

__all__ = ["Basis", "BasisGradient", "Loadings", "SpatialKernel"]
