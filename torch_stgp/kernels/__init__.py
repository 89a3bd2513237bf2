"""Temporal kernels with their state spaces, and some kernels for space."""

from torch_stgp.kernels.base import Constant, Product, Sum, TemporalKernel
from torch_stgp.kernels.by_scale import ByScale
from torch_stgp.kernels.coregional import Coregional
from torch_stgp.kernels.diagonal_correlated import DiagonalCorrelated
from torch_stgp.kernels.empirical import Empirical
from torch_stgp.kernels.graph import Graph
from torch_stgp.kernels.lattice import Lattice, MovingLattice, WrapAroundWarning
from torch_stgp.kernels.matern import Exponential, Matern, White
from torch_stgp.kernels.parameters import Hyperparameter
from torch_stgp.kernels.periodic import Cosine, Seasonal, TaylorPeriodic
from torch_stgp.kernels.rational import Rational
from torch_stgp.kernels.spatial import Deep, Nugget
from torch_stgp.kernels.state_space import Component

__all__ = [
    "ByScale",
    "Component",
    "Constant",
    "Coregional",
    "Cosine",
    "Deep",
    "DiagonalCorrelated",
    "Empirical",
    "Exponential",
    "Graph",
    "Hyperparameter",
    "Lattice",
    "Matern",
    "MovingLattice",
    "Nugget",
    "Product",
    "Rational",
    "Seasonal",
    "Sum",
    "TaylorPeriodic",
    "TemporalKernel",
    "White",
    "WrapAroundWarning",
]
