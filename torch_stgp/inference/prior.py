"""The model's parts as one evaluation sees them: in float64, and frozen if need be."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import torch
from gpytorch.constraints import Interval
from torch import Tensor

from torch_stgp.inference.copies import Copier
from torch_stgp.inference.inputs import Data, check_data
from torch_stgp.inference.mean import Mean
from torch_stgp.inference.parts import Part, require_repeatable
from torch_stgp.inference.spaces import Space
from torch_stgp.inference.spaces.interface import between
from torch_stgp.inference.terms import Summands
from torch_stgp.kalman import get_backend
from torch_stgp.kalman.interface import Backend
from torch_stgp.kernels.base import TemporalKernel
from torch_stgp.kernels.by_scale import covariances_by_term, weighting_of
from torch_stgp.kernels.state_space import StateSpace, Weighting
from torch_stgp.kernels.summands import singled_out, summands_of
from torch_stgp.solvers.bases import Basis
from torch_stgp.solvers.by_scale import dense_root, term_matrices
from torch_stgp.solvers.complete import CompletePanel
from torch_stgp.solvers.gaps.iterative import WarmStart
from torch_stgp.solvers.gaps.settings import GapSettings
from torch_stgp.solvers.spectral import Spectrum
from torch_stgp.solvers.temporal import Root, Timeline, draw_prior, merge, merge_windows, realise
from torch_stgp.support.graphs import refuse_tangents


@dataclass(frozen=True, eq=False)
class Prior:
    """Each use of a part builds a new graph, so that one backward pass spoils no other."""

    space: Space
    time: Part
    by_scale: bool  # whether `time` differs from mode to mode
    mean: Mean | None
    raw_noise: Tensor  # () or (M,)
    noise_constraint: Interval
    backend_name: str  # as it was asked for
    settings: GapSettings
    decompose: Callable[[Tensor, Tensor], Spectrum]
    warm_starts: dict[int, WarmStart] | None  # during a fit, for each pattern of gaps
    originals: tuple[TemporalKernel, ...] = ()  # if frozen: the user's own `summands_of` in time

    @cached_property
    def backend(self) -> Backend:
        return get_backend(self.backend_name, self.raw_noise.device, weighted=self.by_scale)

    @property
    def noise(self) -> Tensor:
        return self.noise_constraint.transform(self.raw_noise)

    @property
    def keeps_empty_columns(self) -> bool:
        """Whether the model is defined by modes, which a location without values helps to shape."""
        return self.by_scale or self.space.fixed_modes

    def located(self, locations: Any) -> Any:
        """None stands for all the series of a model that was learnt without coordinates."""
        if locations is not None:
            return locations
        if not (count := getattr(self.space.part.module, "series", 0)):
            raise ValueError("locations can be None only for a model that was learnt without any.")
        return torch.arange(count, dtype=torch.float64)[:, None]

    def admit(
        self, locations: Any, times: Any, values: Any, extra_noise: Any = None, mask: Any = None
    ) -> Data:
        """Check data against this model."""
        device = self.raw_noise.device
        locations = self.located(locations)
        data = check_data(locations, times, values, device, extra_noise, mask, own_times=True)
        if not (data.complete or data.batch_shape) and mask is None and data.values.isnan().all():
            raise ValueError(
                "values has no observed cell: every one is NaN. If that is meant, pass a mask."
            )
        data = data._replace(locations=self.space.identified(data.locations))
        self.check_noise(data.locations)
        nodes = self.space.nodes(data.locations)
        return data._replace(complete=False) if nodes and nodes.absent else data

    def check_noise(self, locations: Tensor) -> None:
        if self.raw_noise.ndim:
            self.space.check_noise(self.raw_noise, locations)

    def rehearse(self, data: Data) -> None:
        """Let modules make the state that they make at their first call."""
        self.space.rehearse(data.locations)
        self.time.rehearse(_tables, data.times.flatten()[:1])
        if self.mean is not None:
            self.mean.rehearse(data.locations, data.times.flatten())

    def frozen(self, data: Data) -> "Prior":
        """With copies of the modules, in evaluation mode, as they are after seeing `data`."""
        prior = replace(
            self,
            space=self.space.frozen(data.locations),
            time=self.time.freeze(_tables, data.times.flatten()[:1]),
            mean=self.mean and self.mean.frozen(data.locations, data.times.flatten()),
            noise_constraint=Copier().module(self.noise_constraint),
            originals=tuple(summands_of(cast(TemporalKernel, self.time.module))),
        )
        noise = Part(prior.noise_constraint, frozen=True)
        require_repeatable("noise", noise, lambda bound, raw: bound.transform(raw), prior.raw_noise)
        require_repeatable("spatial_kernel", prior.space.part, between, data.locations[:2])
        require_repeatable(
            "temporal_kernel", prior.time, _tables, data.times.flatten()[:2].sort()[0]
        )
        return prior

    def tracked(self) -> list[Tensor]:
        """Of a frozen prior, the tensors through which gradients reach the model."""
        parts = [self.space.part, self.time, *([self.mean.part] if self.mean else [])]
        return [self.raw_noise, *(each for part in parts for each in part.tracked)]

    def mean_at(self, locations: Tensor, times: Tensor) -> Tensor | None:
        """(N, M), or (B, N, M) for times (B, N). None for a mean of zero."""
        if self.mean is None:
            return None
        return self.mean(locations, times.flatten()).unflatten(0, times.shape)

    def centre(self, locations: Tensor, times: Tensor, values: Tensor) -> Tensor:
        if (mean := self.mean_at(locations, times)) is not None:
            refuse_tangents(values := values - mean)
        return values

    def uncentre(self, locations: Tensor, times: Tensor, values: Tensor) -> Tensor:
        """`values` are (..., N, M), or (..., B, N, M) for times (B, N)."""
        return values if (mean := self.mean_at(locations, times)) is None else values + mean

    def state_space(self, times: Tensor) -> StateSpace:
        """Over sorted `times` (N,), or over the stacked windows of times (B, N)."""
        system = self.time(realise, times)
        refuse_tangents(*system[:2])
        if not torch.isfinite(system.transitions.sum() + system.process_noise.sum()):
            raise ValueError("temporal_kernel gave NaN or infinity at these times.")
        return system

    def temporal_variances(self, times: Tensor) -> Tensor:
        return self.time(lambda kernel, at: kernel.diagonal(at), times)

    def timeline(
        self, times: Tensor, query: Tensor, system: StateSpace | None = None, term: Summands = None
    ) -> Timeline:
        merger: Any = merge if times.ndim == 1 else merge_windows
        timeline = self.time(partial(merger, system=system), times, query)
        if term is None:
            return timeline
        chosen = partial(singled_out, chosen=term)
        return timeline.isolating(*self.time(chosen, query.flatten()))

    def common_noise(self, data: Data) -> Tensor:
        """(B, 1, 1): extra noise that all values have, and that can simply join the model's.

        It cannot where that would move the modes which `ByScale` weighs.
        """
        if data.extra is None or (self.by_scale and self.raw_noise.ndim):
            return data.values.new_zeros(len(data.values), 1, 1)
        return data.extra_variance().amin((1, 2), keepdim=True)

    def gap_counts(self, data: Data, streamed: bool = False, stacked: bool = False) -> Tensor:
        """(B,): the gaps of each member, less those that cost nothing.

        Which those are depends on whether it is smoothed alone, `streamed`, or `stacked` with the
        others. A stack can leave out only what all its members lack, or have in common.
        """
        nodes, variances = self.space.nodes(data.locations), data.extra_variance()
        if data.tracks_extra and not streamed:
            variances = variances + 1.0  # every cell is then a soft gap
        elif not streamed:
            common = self.common_noise(data).nan_to_num(posinf=torch.finfo(torch.float64).max)
            variances = variances - (common.min() if stacked else common)
        variances = nodes.spread(variances, torch.inf) if nodes else variances
        if stacked and data.times.ndim == 2:
            variances = variances.take_along_dim(data.times.argsort(stable=True)[:, :, None], 1)
        missing, among = variances.isinf(), (0,) * stacked
        gaps = (variances > 0) & ~missing.all((*among, 2), keepdim=True)
        if not (streamed or self.keeps_empty_columns):
            gaps &= ~missing.all((*among, 1), keepdim=True)
        return gaps.sum((1, 2)) * ~missing.all((1, 2))

    def count_gaps(self, data: Data, streamed: bool) -> int:
        """The most of any member."""
        if data.complete and not self.space.nodes(data.locations):
            return 0
        return int(self.gap_counts(data, streamed).max())

    def basis(self, locations: Tensor, times: Tensor, noise: Tensor) -> Basis:
        """Of the `locations`, or of all the space's own nodes."""

        def decompose(spatial: Tensor, noise: Tensor) -> Spectrum:
            eigenvalues, vectors = self.decompose(spatial, noise)
            if eigenvalues[0] < 0:
                # Round-off below zero is kept, as a dense solver would keep it, unless the noise is
                # so small that I + d Kt could fail to be positive definite.
                trace = self.temporal_variances(times).detach().sum()
                eigenvalues = torch.where(eigenvalues * trace < -0.1, 0.0, eigenvalues)
            return Spectrum(eigenvalues, vectors)

        return self.space.basis(locations, noise, decompose, times)

    def weighting(self, basis: Basis) -> Weighting | None:
        if not self.by_scale:
            return None
        weighting = self.time(weighting_of, basis.eigenvalues, basis.total)
        refuse_tangents(weighting.values)
        if not torch.isfinite(weighting.values.detach().sum()):
            raise ValueError("The weights of a ByScale kernel are NaN or infinite.")
        return weighting

    def check_span(self, basis: Basis, times: Tensor) -> None:
        """Warn if a moving field comes round within `times` (N,), or within a row of (B, N)."""

        def correlation(lag: float) -> float:
            """Of the patterns, for someone who travels with them. Mode 0 is their common level."""
            weighting, d = self.weighting(basis), basis.eigenvalues
            sizes = d[1:].sum()[None] if weighting is None else d[1:] @ weighting.values[1:]
            start = times.flatten()[:1].double()
            now, then = sizes @ self.time(
                covariances_by_term, start, start + d.new_tensor([0, lag])
            )
            return abs(then / now).item()

        self.space.check_span(times, correlation)

    def panel(self, locations: Tensor, times: Tensor, noise: Tensor) -> CompletePanel:
        """The complete panel over sorted `times`."""
        return self.panel_of(self.state_space(times), self.basis(locations, times, noise))

    def panel_of(self, system: StateSpace, basis: Basis) -> CompletePanel:
        weighting = self.weighting(basis)
        system = system.weighted(weighting and weighting.values)
        return CompletePanel(self.backend, basis, system, weighting)

    def term_matrices(
        self, stations: Tensor, times: Tensor, locations: Tensor | None = None
    ) -> list[Tensor]:
        """Each term's spatial covariance at `locations`, for the modes of `stations`."""
        if not self.by_scale:
            return [self.space.matrix(stations if locations is None else locations)]
        self.check_noise(stations)
        basis = self.basis(stations, times, self.noise)
        places = stations if locations is None else locations
        return term_matrices(basis, self.weighting(basis), basis.loadings(places))

    def _term_roots(self, locations: Tensor, times: Tensor) -> list[Root]:
        if not self.keeps_empty_columns:  # then no basis is needed
            return [dense_root(self.space.matrix(locations))]
        self.check_noise(locations)
        self.check_span(basis := self.basis(locations, times, self.noise), times)
        return basis.term_roots(self.weighting(basis), basis.loadings(locations))

    def sample(
        self, count: int, locations: Tensor, times: Tensor, generator: torch.Generator | None
    ) -> Tensor:
        """Draws (count, N, M) of mean + f."""
        distinct, position = times.unique(return_inverse=True)
        roots = self._term_roots(locations, distinct)
        draws = draw_prior(self.backend, self.state_space(distinct), roots, count, generator)
        return self.uncentre(locations, times, draws[:, position])


def _tables(kernel: TemporalKernel, times: Tensor) -> Tensor:
    """A result that calls on all of a kernel."""
    return torch.stack(kernel.state_space(times)[:2]) + kernel.diagonal(times).sum()
