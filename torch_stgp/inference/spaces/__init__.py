"""The kinds of space, and the one place that chooses among them."""

from torch import Tensor

from torch_stgp.inference.parts import Part
from torch_stgp.inference.spaces.anchored import AnchoredSpace
from torch_stgp.inference.spaces.dense import DenseSpace
from torch_stgp.inference.spaces.interface import Space
from torch_stgp.inference.spaces.lattice import LatticeSpace
from torch_stgp.kernels.lattice import Lattice
from torch_stgp.kernels.stations import Anchored

__all__ = ["Space", "space_of"]


def space_of(kernel: Part, by_scale: bool, noise: Tensor) -> Space:
    """Only `ByScale` needs a kernel's own stations, and only one `noise` for all can serve them."""
    if isinstance(kernel.module, Lattice):
        return LatticeSpace(kernel)
    anchored = isinstance(kernel.module, Anchored) and kernel.module.anchored
    return AnchoredSpace(kernel) if anchored and by_scale and not noise.ndim else DenseSpace(kernel)
