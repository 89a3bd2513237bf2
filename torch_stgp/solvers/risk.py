"""The two sums behind GCV and SURE, on a complete panel with one noise variance."""

import torch
from torch import Tensor

from torch_stgp.kalman.allocation import empty
from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.complete import CompletePanel, Gradient


def _solve_with_trace(panel: CompletePanel, values: Tensor) -> tuple[Tensor, Tensor]:
    """C⁻¹ z, and the sum of tr C⁻¹ over the modes."""
    if not panel.system.toeplitz:
        solution, diagonal = panel.backend.smooth(panel.filters, panel.rotate(values), "precision")
        return solution, diagonal.sum()
    # By Gohberg and Semencul, the first column x of C⁻¹ gives its trace: Σ (N - 2k) x[k]² / x[0].
    steps, z = panel.shape[0], empty((len(values) + 1, *panel.shape), values)
    panel.basis.rotate(values, out=z[:-1])
    z[-1].fill_(1e-100)[0] = 1.0  # with true zeros x would fade into denormals, which are slow
    solution, (x,) = panel.solve_rotated(z).split([len(values), 1])
    weights = torch.arange(steps, -steps, -2, dtype=x.dtype, device=x.device)
    return solution, (weights @ torch.square(x, out=z[-1]) / x[0]).sum()


def residual_and_slack(panel: CompletePanel, values: Tensor) -> Tensor:
    """S = |Y - smoothed Y|² for values (B, N, M), and the residual degrees of freedom.

    The residual is noise * Σ⁻¹ Y. The degrees of freedom, cells minus δ, are the sum of tr C⁻¹.
    """
    noise = panel.basis.noise
    with torch.no_grad():
        solution, trace = _solve_with_trace(panel, values)
        energy = solution.flatten() @ solution.flatten()
        value = torch.stack([noise * energy, len(values) * trace])

    def rule(upstream: Tensor) -> Gradients:
        gradient, d = Gradient(panel), panel.eigenvalues
        adjoint = panel.solve_rotated(solution).mul_(-2 * upstream[0] * noise)
        gradient.add_form(adjoint, solution)

        # tr C⁻¹ = N - d T, where T = tr(C⁻¹ Kt) is the derivative of log det C in d.
        weight = -len(values) * upstream[1]
        along_d = torch.ones_like(d)[None]
        traces = panel.backend.log_determinant_gradient(panel.filters, d)[1]
        tables, slopes = panel.backend.log_determinant_gradient(panel.filters, weight * d, along_d)
        gradient.add_mode_sum(tables, weight * (traces + d * slopes))
        in_values = panel.basis.rotate_back(-adjoint) if values.requires_grad else None
        return in_values, *gradient.finish(), 2 * upstream[0] * energy

    return with_gradient(value, [values, *panel.inputs, noise], rule)
