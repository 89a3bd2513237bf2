"""Filter stacked windows so that each keeps its own sums. One filter would add them all up."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torch_stgp.kalman.interface import Filters
from torch_stgp.kernels.state_space import StateSpace
from torch_stgp.solvers.autograd import gradients
from torch_stgp.solvers.complete import CompletePanel, Gradient, chunks


def _side_by_side(system: StateSpace, d: Tensor, uses: Tensor) -> Filters:
    """A filter with tables of its own for each of G windows with these `uses` (G, N), and mode."""
    transitions, noise = (table[uses][:, None] for table in system[:2])
    if system.weights is not None:
        noise = noise * (system.weights @ system.members())[:, None, :, None]
    shape = len(uses), len(d), *noise.shape[2:]
    steps = torch.arange(uses.shape[1], device=d.device)
    transitions, noise = (each.expand(shape).flatten(0, 1) for each in (transitions, noise))
    own = StateSpace(transitions, noise, steps, system.observation, system.blocks)
    return Filters(own, d.repeat(len(uses)), d.new_ones(len(steps), 1))


def _parts(panel: CompletePanel, windows: int) -> Iterator[tuple[slice, Tensor]]:
    """Runs of windows whose tables fit in memory, with their `uses`."""
    uses, states = panel.system.uses.view(windows, -1), len(panel.system.observation)
    for part in chunks(windows, uses.shape[1] * panel.shape[1] * states**2, uses.device):
        yield part, uses[part]


def filtered(panel: CompletePanel, z: Tensor) -> Tensor:
    """(B,): log det C + zᵀ C⁻¹ z over all modes, for the windows z (B, N, M)."""
    if panel.system.repeats == len(z):
        log_determinants, quadratics = panel.backend.filter(panel.first_window().filters, z)
        return (log_determinants + quadratics).sum(1)
    sums = []
    for part, uses in _parts(panel, len(z)):
        filters = _side_by_side(panel.system, panel.eigenvalues, uses)
        columns = z[part].transpose(0, 1).flatten(1)[None]
        log_determinants, quadratics = panel.backend.filter(filters, columns)
        sums.append((log_determinants + quadratics).view(len(uses), -1).sum(1))
    return torch.cat(sums)


def add_log_determinants(gradient: Gradient, weights: Tensor) -> None:
    """Add the gradient of each window's log det C, times its weight (B,)."""
    panel, system = gradient.panel, gradient.panel.system
    if system.repeats == len(weights):
        gradient.add_log_determinant(weights.mean())
        return
    for part, uses in _parts(panel, len(weights)):
        leaves = [each.detach().requires_grad_() for each in system.inputs]
        with torch.enable_grad():
            filters = _side_by_side(system.with_inputs(*leaves), panel.eigenvalues, uses)
        each_mode = weights[part].repeat_interleave(panel.shape[1])
        own, traces = panel.backend.log_determinant_gradient(filters, each_mode)
        with torch.enable_grad():
            pairs = zip(own, filters.system[:2], strict=True)
            linear = torch.stack([(slope * table).sum() for slope, table in pairs]).sum()
        tables = [each for each in gradients(linear, leaves) if each is not None]
        gradient.add_mode_sum(tables, weights[part] @ traces.view(len(uses), -1))
