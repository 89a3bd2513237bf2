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
    """How to treat scattered gaps. Equal settings give equal results.

    Attributes:
        exact_limit: Up to this many gaps, everything is exact. Beyond it, the rest applies.
        tolerance: The relative residual at which conjugate gradients stop.
        probes: Random vectors for the likelihood and its gradient.
        samples: Random vectors for the variances.
        seed: Of the probes and samples. A GPU draws other numbers from it than the CPU.
        max_iterations: Of one solve. Reaching it gives a `ConvergenceWarning`.
        memory: Bytes for the preconditioner's blocks. If they need more, its diagonal is used.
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


@dataclass(frozen=True)
class Report:
    """What has run so far. Work is done on demand, so read this after the results you need.

    Attributes:
        route: "complete" (no scattered gaps), "exact" or "iterative".
        gaps: Missing cells, not counting empty rows and columns, and cells with extra noise.
        iterations: The most that any solve took.
        residual: The largest relative residual of a solve for a mean.
        converged: Whether every solve reached its tolerance.
        log_prob_error: The standard error of the log likelihood: 0 if it is exact, None if it has
            not been computed. For a batch, the largest.
        variance_error: The standard error of the variances last read, relative to them, in and
            near the gaps: a root mean square over cells, each weighted by the squared share of its
            variance that is due to gaps. 0 and None as above.
        largest_variance_error: The same, in the cell where it is largest.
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
