"""The kinds of space, and the one place that chooses among them."""

from torch import Tensor

from torch_stgp.inference.parts import Part
from torch_stgp.inference.spaces.anchored import AnchoredSpace
from torch_stgp.inference.spaces.dense import DenseSpace
from torch_stgp.inference.spaces.interface import Space
from torch_stgp.inference.spaces.lattice import LatticeSpace
from torch_stgp.inference.spaces.moving import MovingSpace
from torch_stgp.kernels.lattice import Lattice, MovingLattice
from torch_stgp.kernels.stations import Anchored

__all__ = ["Space", "space_of"]


def space_of(kernel: Part, by_scale: bool, noise: Tensor) -> Space:
    """Only `ByScale` needs a kernel's own stations, and the `noise` must be one that all have."""
    module = kernel.module
    if isinstance(module, Lattice):
        return MovingSpace(kernel) if isinstance(module, MovingLattice) else LatticeSpace(kernel)
    if any(isinstance(each, MovingLattice) for each in module.modules()):
        raise ValueError(
            "A MovingLattice must be the whole spatial kernel: inside another it cannot move. Use "
            "`noise` for a nugget, and the temporal kernel's variance for a scale."
        )
    anchored = isinstance(module, Anchored) and module.anchored and by_scale
    if anchored and noise.shape in [(), module.get_buffer("locations").shape[:1]]:
        return AnchoredSpace(kernel)
    return DenseSpace(kernel)
