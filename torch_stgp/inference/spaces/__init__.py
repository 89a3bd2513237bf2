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
    """Only `ByScale` needs a kernel's own stations, and the `noise` must be one that all have."""
    if isinstance(kernel.module, Lattice):
        return LatticeSpace(kernel)
    module = kernel.module
    anchored = isinstance(module, Anchored) and module.anchored and by_scale
    if anchored and noise.shape in [(), module.get_buffer("locations").shape[:1]]:
        return AnchoredSpace(kernel)
    return DenseSpace(kernel)
