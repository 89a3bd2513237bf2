"""Draw the errors of a stream's forecast: that of the present state, run forward with new noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_stgp.kalman.interface import Backend
from torch_stgp.kernels.state_space import Weighting, kronecker
from torch_stgp.solvers import stream
from torch_stgp.solvers.bases import Basis, Loadings
from torch_stgp.solvers.bases.lattice import LatticeLoadings
from torch_stgp.solvers.by_scale import term_matrices
from torch_stgp.solvers.spectral import covariance_root, square_root
from torch_stgp.solvers.temporal import Timeline, noise_roots, normal, propagate


@dataclass(frozen=True, eq=False)
class StreamErrors:
    """Each way gives (N*, count, M*). The `timeline` starts at the time of the `belief`."""

    backend: Backend
    basis: Basis
    weighting: Weighting | None
    belief: stream.Belief
    timeline: Timeline
    generator: torch.Generator | None

    def _run(self, shocks: Tensor) -> Tensor:
        """The process (N*, count, P) that `shocks` (steps, count, r, P) drive."""
        system, count = self.timeline.system, shocks.shape[1]
        states = propagate(self.backend, system, shocks.movedim(2, 1).flatten(2))
        return (system.observation @ states)[self.timeline.query].unflatten(1, (count, -1))

    def by_location(self, count: int, loadings: Loadings) -> Tensor:
        """From the joint covariance of the states at the M* locations."""
        system, spatial = self.timeline.system, term_matrices(self.basis, self.weighting, loadings)
        size, places = len(system.observation), len(spatial[0])
        white = normal((len(system.uses), count, size, places), spatial[0], self.generator)
        coloured = (noise_roots(system)[:, None] @ white).split(system.terms or size, 2)
        terms = list(zip(system.by_term(), coloured, spatial, strict=True))
        shocks = torch.cat([own @ covariance_root(matrix) for _, own, matrix in terms], 2)
        blocks = [kronecker(term.process_noise[0], matrix) for term, _, matrix in terms]
        initial = torch.block_diag(*blocks)
        present = stream.state_covariance(self.belief, initial, loadings)
        root = square_root(present, initial.abs().max())
        shocks[0] = (white[0].flatten(1) @ root).view_as(white[0])
        return self._run(shocks)

    def by_mode(self, count: int, loadings: LatticeLoadings) -> Tensor:
        """Where the modes span the whole field. They are independent but for the low-rank term."""
        system, present = self.timeline.system, self.belief.state.covariance
        white = normal((len(system.uses), count, *present.shape[1::-1]), present, self.generator)
        shocks = noise_roots(system)[:, None] @ white
        if self.weighting is not None:
            shocks *= (self.weighting.values @ system.members()).sqrt().mT
        roots = square_root(present, present.abs().amax((1, 2))[:, None])
        shocks[0] = torch.einsum("mab,kbm->kam", roots, white[0])
        amplitudes = self._run(shocks).movedim(0, 1) * loadings.spectrum.sqrt()
        errors = loadings.field(amplitudes).movedim(1, 0)
        rows = stream.lookouts(self.backend, system, self.timeline.query)
        effects = stream.forecast(self.belief, rows, loadings, directions=True).movedim(0, 1)
        return errors + normal((count, effects.shape[1]), rows, self.generator) @ effects
