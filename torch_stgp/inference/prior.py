"""The model's parts as one evaluation sees them: in float64, and frozen if need be."""

import copy
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import gpytorch
import torch
from torch import Tensor, nn

from torch_stgp.inference.inputs import Data, check_data
from torch_stgp.inference.space import Space
from torch_stgp.kalman.interface import Backend
from torch_stgp.kernels.base import TemporalKernel
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.bases.dense import DenseBasis
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.solvers.spectral import Decomposer, covariance_root
from torch_stgp.solvers.temporal import draw_prior

Module = TypeVar("Module", bound=nn.Module)


def snapshot(module: Module, dtype: torch.dtype | None = None) -> Module:
    """A copy that later changes do not reach, but whose gradients reach the original."""
    memo: dict[int, Any] = {}
    for tensor in [*module.parameters(), *module.buffers()]:
        cast = dtype if dtype and tensor.is_floating_point() else tensor.dtype
        memo[id(tensor)] = tensor.to(cast, copy=True)
    return copy.deepcopy(module, memo)


def in_float64(module: Module) -> Module:
    single = any(each.dtype != torch.float64 for each in module.parameters())
    return snapshot(module, torch.float64) if single else module


@dataclass(frozen=True, eq=False)
class Prior:
    spatial_kernel: gpytorch.kernels.Kernel
    temporal_kernel: TemporalKernel
    mean_module: nn.Module | None
    noise: Tensor  # () or (M,)
    backend: Backend
    settings: GapSettings
    decompose: Decomposer
    warm_starts: dict[int, WarmStart] | None  # during a fit, for each pattern of gaps

    def frozen(self) -> "Prior":
        return replace(
            self,
            spatial_kernel=snapshot(self.spatial_kernel),
            temporal_kernel=snapshot(self.temporal_kernel),
            mean_module=None if self.mean_module is None else snapshot(self.mean_module),
        )

    def tensors(self) -> list[Tensor]:
        """Everything learnable."""
        modules = [self.spatial_kernel, self.temporal_kernel, self.mean_module]
        return [self.noise, *(p for each in modules if each is not None for p in each.parameters())]

    def check_noise(self, locations: Tensor) -> None:
        if self.noise.ndim and len(self.noise) != len(locations):
            raise ValueError(
                f"noise has {len(self.noise)} variances, but there are {len(locations)} locations."
            )

    def admit(self, locations: Any, times: Any, values: Any) -> Data:
        """Check data against this model."""
        data = check_data(locations, times, values, self.noise.device)
        self.check_noise(data.locations)
        return data

    @property
    def space(self) -> Space:
        return Space(self.spatial_kernel)

    def mean(self, locations: Tensor, times: Tensor) -> Tensor | None:
        """The mean, broadcast to (N, M). A module gets its inputs in its parameters' dtype."""
        module = self.mean_module
        if module is None:
            return None
        own = next((each.dtype for each in module.parameters()), torch.float64)
        dtype, shape = getattr(module, "input_dtype", own), (len(times), len(locations))
        mean = module(locations.to(dtype), times.to(dtype)).double()
        if not torch.isfinite(mean.detach().sum()):
            raise ValueError("mean gave NaN or infinity at these locations and times.")
        try:
            return mean.expand(shape)
        except RuntimeError:
            raise ValueError(
                f"mean gave shape {tuple(mean.shape)}, which does not broadcast to "
                f"(times, locations) = {shape}."
            ) from None

    def centre(self, locations: Tensor, times: Tensor, values: Tensor) -> Tensor:
        mean = self.mean(locations, times)
        return values if mean is None else values - mean

    def uncentre(self, locations: Tensor, times: Tensor, values: Tensor) -> Tensor:
        mean = self.mean(locations, times)
        return values if mean is None else values + mean

    def basis(self, locations: Tensor, times: Tensor, noise: Tensor) -> Basis:
        spatial = self.space.matrix(locations)
        eigenvalues, vectors = self.decompose(spatial, noise)
        if eigenvalues[0] < 0:
            # Round-off below zero is kept, as a dense solver would keep it, unless the noise is so
            # small that I + d Kt could fail to be positive definite.
            trace = self.temporal_kernel.diagonal(times).detach().sum()
            eigenvalues = torch.where(eigenvalues * trace < -0.1, 0.0, eigenvalues)
        return DenseBasis(self.space, locations, spatial, noise, eigenvalues, vectors)

    def panel(self, locations: Tensor, times: Tensor, noise: Tensor) -> CompletePanel:
        """The complete panel over sorted `times`."""
        system = self.temporal_kernel.state_space(times)
        if not torch.isfinite(system.transitions.sum() + system.process_noise.sum()):
            raise ValueError("temporal_kernel gave NaN or infinity at these times.")
        return CompletePanel(self.backend, self.basis(locations, times, noise), system)

    def sample(
        self, count: int, locations: Tensor, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Draws (count, N, M) of mean + f."""
        distinct, position = times.unique(return_inverse=True)
        system = self.temporal_kernel.state_space(distinct)
        root = covariance_root(self.space.matrix(locations))
        draws = draw_prior(self.backend, system, root, count, generator)
        return self.uncentre(locations, times, draws[:, position])
