"""How gaps are solved, and the record of what ran."""

from dataclasses import dataclass
from numbers import Integral
from typing import Literal


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it reached its tolerance."""


class MonteCarloWarning(UserWarning):
    """A result is a Monte Carlo estimate, and no `GapSettings` asked for one."""


@dataclass(frozen=True, kw_only=True)
class GapSettings:
    """How to solve scattered gaps. Equal settings give equal results on one kind of device.

    A few gaps are solved exactly, at the cost of a pass over the panel for each. More are solved by
    conjugate gradients: means then hold to a tolerance, and variances and the likelihood are Monte
    Carlo estimates, whose errors are in `Posterior.report`.

    Attributes:
        exact_limit: The most gaps to solve exactly. The other settings apply beyond it.
        tolerance: The relative residual at which conjugate gradients stop.
        probes: How many random vectors estimate the likelihood and its gradient.
        samples: How many random vectors estimate the variances.
        seed: The seed of the probes and samples. A GPU draws other numbers from it than the CPU.
        max_iterations: The most iterations of one solve. Reaching it gives a `ConvergenceWarning`.
        memory: The bytes that the preconditioner's blocks may take. If they need more, only their
            diagonal is used, and solves take more iterations.

    Raises:
        ValueError: If a count is too small or not whole, or `tolerance` is not between 0 and 1.
    """

    exact_limit: int = 2000
    tolerance: float = 1e-8
    probes: int = 16
    samples: int = 16
    seed: int = 0
    max_iterations: int = 2000
    memory: float = 2e9

    def __post_init__(self) -> None:
        least = {"exact_limit": 0, "probes": 1, "samples": 1, "seed": 0, "max_iterations": 1}
        for name, bound in least.items():
            value = getattr(self, name)
            if not isinstance(value, Integral) or int(value) < bound:
                raise ValueError(f"{name} must be a whole number from {bound} up, got {value!r}.")
            object.__setattr__(self, name, int(value))  # torch takes no seed of NumPy's
        if not 0 < self.tolerance < 1:
            raise ValueError(f"tolerance must lie between 0 and 1, got {self.tolerance!r}.")


@dataclass(frozen=True, kw_only=True)
class InDeviations(GapSettings):
    """With the data's `tolerance` next to a draw of the missing values, and one for the samples.

    A loose tolerance is safe only so: next to the data, it means ever less as the noise shrinks.
    Where only a small share of the variances is left to sampling, as few as `fewest_samples` serve.
    """

    tolerance_of_samples: float
    fewest_samples: int | None = None


@dataclass(frozen=True)
class Report:
    """How gaps were solved. Work is done on demand, so read this after the results you need.

    For a batch of panels, each field holds the worst panel's figure.

    Attributes:
        route: "complete" (no scattered gaps), "exact" or "iterative".
        gaps: The number of missing cells outside empty rows and columns, plus the cells with extra
            noise.
        iterations: The most iterations that any solve took.
        residual: The largest relative residual of a solve for a mean.
        converged: Whether every solve reached its tolerance.
        log_prob_error: The standard error of the log likelihood, in nats. It is 0 if that is
            exact, and None if it has not been computed.
        variance_error: The relative standard error of the variances last read, in and near the
            gaps. It is a root mean square over cells, each weighted by the squared share of its
            variance that is due to gaps. It is 0 or None as above.
        largest_variance_error: The same error, in the cell where it is largest.
    """

    route: Literal["complete", "exact", "iterative"] = "complete"
    gaps: int = 0
    iterations: int = 0
    residual: float = 0.0
    converged: bool = True
    log_prob_error: float | None = 0.0
    variance_error: float | None = 0.0
    largest_variance_error: float | None = 0.0


def worst(reports: list[Report]) -> Report:
    """One report for the members of a batch."""

    def largest(errors: list[float | None]) -> float | None:
        known = [error for error in errors if error is not None]
        return max(known) if len(known) == len(errors) else None

    return Report(
        max((report.route for report in reports), key=["complete", "exact", "iterative"].index),
        max(report.gaps for report in reports),
        max(report.iterations for report in reports),
        max(report.residual for report in reports),
        all(report.converged for report in reports),
        largest([report.log_prob_error for report in reports]),
        largest([report.variance_error for report in reports]),
        largest([report.largest_variance_error for report in reports]),
    )
