"""Steadies a local negative binomial whose means have run away from its counts.

Its likelihood charges only θ log μ for a mean that is far too high. With a small θ, and a mean
that is not quite log-linear, it buys a closer fit to many zeros with a few means in the thousands.
Poisson weights estimate the same coefficients less efficiently, but keep the total of the counts.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine import Detail, Estimates, Neighborhoods, Status

Solver = Callable[[Neighborhoods, Detail], tuple[Estimates, Mask]]


def with_stabilised_refit(solve: Solver, around: Neighborhoods, detail: Detail) -> Estimates:
    """Solve, and then again with Poisson weights wherever `solve` says that means ran away."""
    estimates, runaway = solve(around, detail)
    if not runaway.any():
        return estimates
    sample = replace(around.sample, family=around.sample.family.fallback)
    again = solve(replace(around.take(runaway), sample=sample), detail)[0]
    np.maximum(again.status, Status.STABILIZED, out=again.status, casting="unsafe")
    estimates.put(runaway, replace(again, sigma2=estimates.sigma2[runaway]).blanked())
    return estimates
