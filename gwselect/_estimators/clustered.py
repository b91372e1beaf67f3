"""Cluster-robust variances, which allow for any correlation within a group.

A local fit's covariance is the sandwich (X'WX)⁻¹ Σ uu' (X'WX)⁻¹ of Liang and Zeger (1986), where u
is a group's score Σ w x e, and e is each row's residual from its own local model. Residuals
understate the errors, so callers multiply it by `small_sample_factor` and by `absorption_factor`.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Neighborhoods, Runner, Smoother, Targets
from gwselect._engine.linear import sandwich, solve, with_offsets
from gwselect._engine.search import scoring_targets
from gwselect._engine.smoother import global_smoother
from gwselect._estimators.operators import smooth

_PROBES, _PROBED_TARGETS = 8, 4096
# The least effective number of groups that gives a variance. A single group's score is 0, whatever
# its errors are.
_MIN_GROUPS = 1.5
_MAX_ABSORBED = 25.0  # Beyond this the residuals say nothing of the groups' effects.


class Clustered(NamedTuple):
    """A row per target."""

    variance: Floats  # Of each selected column.
    eta_variance: Floats
    dof: Floats  # Degrees of freedom: (targets, 1), or one for each coefficient.


def membership(groups: Indices, values: Floats | None = None) -> csr_array:
    """Return the rows-by-groups matrix with each row's value, or 1, in its group's column."""
    values = np.ones(len(groups)) if values is None else values
    return csr_array((values, groups, np.arange(len(groups) + 1)))


def small_sample_factor(groups: Indices, df: float) -> float:
    """Return the usual correction of a clustered variance, as in Stata and statsmodels."""
    count, n = len(np.unique(groups)), len(groups)
    return count / max(count - 1, 1) * (n - 1) / max(n - df, 1)


def group_signs(groups: Indices) -> Floats:
    """Return a few responses that are nothing but an effect of ±1 for each group."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (groups.max() + 1, _PROBES))[groups]


def absorption(weights: Floats, left_globally: Floats, left_locally: Floats) -> float:
    """Return the ratio of a global fit's residual sum of squares to a local fit's.

    Both are fits to `group_signs`. A local fit follows each group's own rows, so its residuals keep
    less of the groups' effects, and the sandwich is too small by about this ratio.
    """
    kept = [float(np.sum(weights @ left**2)) + 1e-300 for left in (left_globally, left_locally)]
    return float(np.clip(kept[0] / kept[1], 1, _MAX_ABSORBED))


def absorption_factor(linear: Smoother, targets: Targets, degree: int, runner: Runner) -> float:
    """Return how much more of the groups' effects these local fits absorb than a global one."""
    sample, targets = linear.sample, scoring_targets(targets, _PROBED_TARGETS)
    signs, flat = group_signs(required(sample.space.groups)), replace(targets, radius=None)
    left = [
        signs[targets.rows] - smooth(smoother, signs, own, runner, degree)[:, -1]
        for smoother, own in ((global_smoother(sample), flat), (linear, targets))
    ]
    return absorption(sample.weights[targets.rows], *left)


def clustered_variances(
    linear: Smoother, residuals: Floats, targets: Targets, degree: int, runner: Runner
) -> Clustered:
    smoother = linear.on(replace(linear.sample, payload=residuals))
    passes = 2 if degree or smoother.sample.lattice is None else 0
    job = partial(_block, degree)
    found = smoother.stack(job, targets, runner, degree=degree, listed_passes=passes)
    variances, effective = found[:, :-1], found[:, -1:]
    variances[~(effective[:, 0] >= _MIN_GROUPS)] = np.nan
    # Among a few groups each slope costs a degree of freedom. That cost fades as the neighbourhood
    # takes in all G groups, where the convention is G - 1.
    slopes = targets.wanted.sum(axis=1, keepdims=True) - 1
    df_used = 1 + slopes * (1 - effective / (required(linear.sample.space.groups).max() + 1))
    return Clustered(variances[:, :-1], variances[:, -1], np.fmax(effective - df_used, 1))


def _block(degree: int, around: Neighborhoods) -> Floats:
    sample, x = around.sample, around.targets.x
    firsts, runs = around.targets.repeats(around.radius, timed=True)
    around = around.take(firsts)
    products, targets = around.products(degree=degree), around.targets
    inverse = solve(products, with_offsets(targets.wanted, degree), targets.x, invert=True).inverse
    middle, effective = around.group_scores(required(sample.payload), products)
    variances = sandwich(inverse, middle, products.centre, targets.x)[0]
    # The targets of a run share their neighbours, but not their x.
    p, covariance = x.shape[1], inverse @ middle[:, :-1, :-1] @ inverse
    own = x - products.centre[runs, :p]
    of_fit = np.einsum("tj,tjm,tm->t", own, covariance[runs, :p, :p], own).clip(0)
    return np.column_stack([variances[runs], of_fit, effective[runs]])
