"""The two sums behind GCV and SURE, on a complete grid with one noise variance."""

import torch
from torch import Tensor

from torch_stgp.solvers.autograd import Gradients, with_gradient
from torch_stgp.solvers.grid import Gradient, Grid


def residual_and_slack(grid: Grid, values: Tensor) -> Tensor:
    """S = |Y - smoothed Y|² for values (B, N, M), and the residual degrees of freedom.

    The residual is noise * Σ⁻¹ Y. The degrees of freedom, cells minus δ, are the sum of tr C⁻¹.
    """
    with torch.no_grad():
        solution, diagonal = grid.backend.smooth(grid.filters, grid.rotate(values), "precision")
        energy = solution.flatten() @ solution.flatten()
        value = torch.stack([grid.noise * energy, len(values) * diagonal.sum()])

    def rule(upstream: Tensor) -> Gradients:
        gradient, d = Gradient(grid), grid.eigenvalues
        adjoint = grid.solve_rotated(solution).mul_(-2 * upstream[0] * grid.noise)
        gradient.add_form(adjoint, solution)
        gradient.noise += 2 * upstream[0] * energy

        # tr C⁻¹ = N - d T, where T = tr(C⁻¹ Kt) is the derivative of log det C in d.
        weight = -len(values) * upstream[1]
        along_d = torch.ones_like(d)[None]
        traces = grid.backend.log_determinant_gradient(grid.filters, d)[1]
        tables, slopes = grid.backend.log_determinant_gradient(grid.filters, weight * d, along_d)
        gradient.add_tables(tables)
        gradient.add_mode_slopes(weight * (traces + d * slopes))
        return -adjoint @ grid.basis.mT if values.requires_grad else None, *gradient.finish()

    return with_gradient(value, [values, *grid.inputs], rule)
