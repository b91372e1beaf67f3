"""Refits, by quasi-Poisson, a local negative binomial whose means far exceed its counts.

The negative binomial's log likelihood falls only as θ log μ for a mean that is far too high. With a
small θ, and a true mean that is not quite log-linear, its maximum can fit many zeros more closely
while putting a few means in the thousands. Poisson weights estimate the same coefficients less
efficiently, but make the weighted means add up to the counts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine import Detail, Estimates, Neighborhoods, Status

Solver = Callable[[Neighborhoods, Detail], tuple[Estimates, Mask]]


def with_stabilised_refit(solve: Solver, around: Neighborhoods, detail: Detail) -> Estimates:
    """Solve, and then again with Poisson weights at the targets that `solve` marks as diverged."""
    estimates, diverged = solve(around, detail)
    if not diverged.any():
        return estimates
    sample = replace(around.sample, family=around.sample.family.fallback)
    again = solve(replace(around.take(diverged), sample=sample), detail)[0]
    np.maximum(again.status, Status.STABILIZED, out=again.status, casting="unsafe")
    estimates.put(diverged, replace(again, sigma2=estimates.sigma2[diverged]).failures_as_nan())
    return estimates
