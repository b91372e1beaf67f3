"""Local generalised linear models by iteratively reweighted least squares (IRLS).

At each target, b minimises Σ w d(y, g⁻¹(x'b + offset)), where w is the kernel weight times the
prior weight, d the unit deviance and g the link: the local likelihood of Tibshirani and Hastie
(1987). Each Newton step is the Gaussian solver on the cross-products of the working response
(McCullagh and Nelder 1989). A step that raises the objective is halved.
"""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._compile import compiled, vectorised, vectorised_no_refcount
from gwselect._elementary import exp
from gwselect._families.base import GLMForm
from gwselect._families.links import CLOGLOG, LOG, LOGIT, PROBIT
from gwselect._solvers.elastic_net import solve_elastic_net
from gwselect._solvers.least_squares import quadratic_change
from gwselect._solvers.working import working_response
from gwselect._space.records import Data, Rows
from gwselect._space.rows import cross_products, local_design, longest

# Newton's error after a step of this size on the link scale is about its square.
_TOLERANCE = 1e-4
# Least squares under a log link takes steps that are not quite Newton's, and so many times as many.
_INEXACT_TOLERANCE, _INEXACT_STEPS = 1e-7, 8
_ROUGH = 500.0  # The factor on either, for a fit that only scores a bandwidth.
_SAFE_STEP = 1.5  # A step that moves no linear predictor further is sure to lower the deviance.
_MAX_STEP = 20.0
# A linear predictor with this standard deviation has all but separated the outcomes.
_SEPARATED_SD = 12.0
_LOGITS_PER_PROBIT = 1.7
# With more neighbours, the previous target's fit is closer than any given start.
_WARM_START_ROWS = 1000
# With more neighbours, a warm start seldom overshoots, so the deviance is computed only when
# needed.
_UNSCORED_ROWS = 300
_DIVERGED_RATIO = 2.0  # A fit has diverged if its means total this many times its counts.


class GLMs(NamedTuple):
    """Unpenalised fits, a row per target; the last three are skipped if they are empty."""

    used: Mask
    coef: Floats
    centre: Floats
    stabilised: Mask
    converged: Mask
    diverged: Mask
    pearson: Floats
    information: Floats
    score_variance: Floats


class Local(NamedTuple):
    """One neighbourhood's data, and the work space to solve it."""

    design: Floats  # (columns + 1, n); the last row takes the working response.
    y: Floats
    weights: Floats
    offset: Floats
    working: Floats  # The working weights.
    score: Floats
    gram: Floats
    work: Floats  # The solver's rows; then each column's largest magnitude; then the last iterate.
    order: Indices


@compiled
def allocate(q: int, most: int) -> Local:
    """Allocate for neighbourhoods of up to `most` rows and q - 1 columns."""
    y, weights, offset = np.empty(most), np.empty(most), np.empty(most)
    design, working, score = np.empty((q, most)), np.empty(most), np.empty(most)
    gram, work, order = np.empty((q, q)), np.empty((q + 4, q)), np.empty(q, np.int64)
    return Local(design, y, weights, offset, working, score, gram, work, order)


@vectorised
def load(data: Data, rows: Rows, t: int, frame: Floats, centre: Floats, buffer: Local) -> Local:
    """Fill `buffer` with target t's neighbours, and return it cut to their number."""
    first, q = rows.starts[t], len(buffer.gram)
    n = rows.starts[t + 1] - first
    index = rows.neighbours[first : first + n]
    kernel, copies = rows.kernel[first : first + n], rows.copies[first : first + n]
    design = buffer.design.reshape(buffer.design.size)[: q * n].reshape(q, n)
    y, weights, offset = buffer.y[:n], buffer.weights[:n], buffer.offset[:n]
    for i in range(n):
        weights[i] = kernel[i] * copies[i] * data.weights[index[i]]
        y[i], offset[i] = data.columns[index[i], -1], data.offset[index[i]]
    local_design(data, index, weights, frame, centre, design)
    centre[q - 1] = 0.0
    for j in range(q - 1):
        largest = np.int64(0)  # Magnitudes compare as integers, and an integer maximum vectorises.
        for i in range(n):
            largest = max(largest, np.float64(abs(design[j, i])).view(np.int64))
        buffer.work[-2, j] = np.int64(largest).view(np.float64)
    working, score = buffer.working[:n], buffer.score[:n]
    return Local(design, y, weights, offset, working, score, buffer.gram, buffer.work, buffer.order)


@compiled
def stabilise(data: Data, rows: Rows, t: int, local: Local) -> None:
    """Shrink the responses towards the global mean, by the weight of one pseudo-observation.

    No response is then on a boundary such as 0 or 1, so every coefficient is finite even under
    separation, whatever its units.
    """
    index = rows.neighbours[rows.starts[t] :]
    information = 1.0
    for i in range(len(local.y)):
        if data.family.free_dispersion:  # Each row counts as one observation, whatever its units.
            information += rows.kernel[rows.starts[t] + i] * rows.copies[rows.starts[t] + i]
        else:
            information += local.weights[i] * max(1.0, data.baseline[index[i]])
    for i in range(len(local.y)):
        local.y[i] = max(local.y[i], 0.0)  # A Gaussian response can lie beyond its link's reach.
        local.y[i] += (data.baseline[index[i]] - local.y[i]) / information


@vectorised_no_refcount
def linearise(local: Local, family: GLMForm, coef: Floats, expected: bool, scored: bool) -> float:
    """Write the working weights and response at `coef`, and their cross-products.

    Returns the deviance, up to a constant, if `scored`. The weights are the expected information
    if `expected`, else the observed, which converges faster.
    """
    design, y, weights, offset, working, score = local[:6]
    n, linear = len(y), design[len(design) - 1]
    for i in range(n):
        linear[i] = 0.0
    for j in range(len(coef)):
        column, value = design[j], coef[j]
        for i in range(n if value else 0):
            linear[i] += value * column[i]
    loss = working_response(family, expected, scored, y, weights, offset, linear, working, score)
    cross_products(design, working, local.gram)
    return loss


@compiled
def newton(
    data: Data,
    local: Local,
    penalty: Floats,
    l1: float,
    l2: float,
    steps: int,
    coef: Floats,
    scored: bool,
    slack: float,
) -> float:
    """Minimise the penalised deviance from `coef`; return the deviance, or NaN on failure.

    Unless `scored`, the deviance is not computed until a step is long enough to overshoot, and only
    the result's being finite has a meaning. `slack` multiplies the tolerance.
    """
    p = len(penalty)
    extent, old = local.work[-2], local.work[-1]
    previous, tolerance = np.inf, _TOLERANCE if data.family.power else _INEXACT_TOLERANCE
    for _ in range(steps if data.family.power else steps * _INEXACT_STEPS):
        objective = loss = linearise(local, data.family, coef, np.bool_(False), scored)
        for j in range(p):
            if coef[j]:
                objective += l1 * penalty[j] * abs(coef[j]) + l2 * (penalty[j] * coef[j]) ** 2
        if not objective <= previous + 1e-12 * abs(previous):
            if previous == np.inf:
                break
            for j in range(p):
                coef[j] = (coef[j] + old[j]) / 2
            continue
        previous = objective if scored else np.inf
        for j in range(p):
            old[j] = coef[j]
        if not solve_elastic_net(local.gram, penalty, l1, l2, coef, local.work, local.order):
            break
        moved = 0.0
        for j in range(p):
            moved += abs(coef[j] - old[j]) * extent[j]
        if moved < slack * tolerance:
            return loss + quadratic_change(local.gram, old, coef)
        if not (scored or moved < _SAFE_STEP):
            scored = True
            for j in range(p):
                coef[j] = old[j]
            continue
        if moved > _MAX_STEP:
            moved = _largest_change(local, old, coef)
            for j in range(p if moved > _MAX_STEP else 0):
                coef[j] = old[j] + (coef[j] - old[j]) * _MAX_STEP / moved
    return np.nan


@compiled
def _largest_change(local: Local, old: Floats, new: Floats) -> float:
    """Return the largest change in a neighbour's linear predictor from `old` to `new`."""
    largest = 0.0
    for i in range(len(local.y)):
        change = 0.0
        for j in range(len(new)):
            change += (new[j] - old[j]) * local.design[j, i]
        largest = max(largest, abs(change))
    return largest


@vectorised_no_refcount
def cold_start(data: Data, local: Local, coef: Floats) -> bool:
    """Start from the local mean; return False if all outcomes are on one boundary."""
    events = trials = exposure = shift = 0.0
    for i in range(len(local.y)):
        events += local.weights[i] * local.y[i]
        trials += local.weights[i]
        exposure += local.weights[i] * exp(local.offset[i])
        shift += local.weights[i] * local.offset[i]
    for j in range(len(coef)):
        coef[j] = 0.0
    if not data.intercept:
        return True
    link = data.family.link
    if events <= 0 or (link != LOG and events >= trials):
        return False
    if link == LOG:
        coef[0] = np.log(events / exposure)
    elif link == CLOGLOG:
        coef[0] = np.log(np.log(trials / (trials - events)) * trials / exposure)
    else:
        logit = np.log(events / (trials - events))
        coef[0] = (logit if link == LOGIT else logit / _LOGITS_PER_PROBIT) - shift / trials
    return True


@vectorised
def _separated(local: Local, coef: Floats, intercept: bool, limit: float) -> bool:
    """Whether the linear predictor varies so much that the outcomes are in effect separated."""
    extent = 0.0
    for j in range(int(intercept), len(coef)):
        extent += abs(coef[j]) * local.work[-2, j]
    if extent < limit:
        return False
    linear = local.design[len(local.design) - 1]
    total = first = second = 0.0
    for i in range(len(linear)):
        eta = linear[i] - local.score[i] if abs(local.score[i]) < 1e6 else limit
        total += local.weights[i]
        first += local.weights[i] * eta
        second += local.weights[i] * eta * eta
    return second / total - (first / total) ** 2 > limit**2


@vectorised
def _means_diverged(local: Local, coef: Floats) -> bool:
    """Whether the fitted means, under a log link, add up to far more than the counts.

    The same must hold of the rates (both divided by the exposure), since a few large exposures can
    decide the first total by themselves.
    """
    of_counts = of_rates = 0.0
    for i in range(len(local.y)):
        eta = local.offset[i]
        for j in range(len(coef)):
            eta += coef[j] * local.design[j, i]
        surplus = local.weights[i] * (exp(eta) - _DIVERGED_RATIO * local.y[i])
        of_counts += surplus
        of_rates += surplus * exp(-local.offset[i])
    return of_counts > 0 and of_rates > 0


@compiled
def fit_glms(
    data: Data, rows: Rows, frames: Floats, given_start: bool, rough: bool, out: GLMs
) -> None:
    """Fit each target without a penalty on its `used` columns, if it has any.

    A fit starts from the previous target's, or from `coef` if `given_start`. Targets already
    marked `stabilised` stay so.
    """
    used, coef, centre, stabilised, converged, diverged, pearson, information, score_variance = out
    p = used.shape[1]
    buffer, penalty = allocate(p + 1, longest(rows)), np.empty(p)
    # Under a canonical link the observed information is the expected one.
    link, power, theta, sandwich_theta, _ = data.family
    limit = _SEPARATED_SD / (_LOGITS_PER_PROBIT if link in (PROBIT, CLOGLOG) else 1.0)
    canonical = link == LOGIT or (power == 1 and theta == np.inf)
    # The fitted means can diverge if the variance has a term in μ²/θ. A refit with Poisson weights
    # cures that only if there is an intercept, so only then is it checked.
    previous, checked = -1, 0 < theta < np.inf and data.intercept
    slack = _ROUGH if rough else 1.0
    for t in range(len(used)):
        n_used, alike = 0, previous >= 0
        for j in range(p):
            penalty[j] = 0.0 if used[t, j] else np.inf
            n_used += used[t, j]
            alike &= used[t, j] == used[previous, j]
        if not n_used:
            continue
        local, beta = load(data, rows, t, frames[t], centre[t], buffer), coef[t]
        if (alike and len(local.y) > _WARM_START_ROWS) or (previous >= 0 and not given_start):
            for j in range(p):
                beta[j] = coef[previous, j]
                beta[0] += coef[previous, j] * (centre[t, j] - centre[previous, j])
        for j in range(p):
            beta[j] = beta[j] if used[t, j] else 0.0
        if stabilised[t]:
            stabilise(data, rows, t, local)
        converged[t] = False
        # A warm start, then a cold one, then a cold one on stabilised responses.
        for attempt in range(0 if given_start or previous >= 0 else 1, 3):
            if attempt == 2 and not stabilised[t]:
                stabilised[t] = True
                stabilise(data, rows, t, local)
            if attempt and not cold_start(data, local, beta):
                continue
            steps, scored = (8, 30, 100)[attempt], attempt > 0 or len(local.y) < _UNSCORED_ROWS
            if np.isfinite(newton(data, local, penalty, 0.0, 0.0, steps, beta, scored, slack)) and (
                stabilised[t] or not _separated(local, beta, data.intercept, limit)
            ):
                converged[t] = True
                break
        previous = t if converged[t] and not stabilised[t] else -1
        diverged[t] = checked and converged[t] and _means_diverged(local, beta)
        if not len(information):
            continue
        # For a search's influence values, the information before the last tiny step will do.
        if len(pearson) or len(score_variance) or not canonical:
            linearise(local, data.family, beta, np.bool_(True), np.bool_(False))
        for i in range(len(local.y) if len(pearson) else 0):
            pearson[t] += local.working[i] * local.score[i] ** 2
        for j in range(p + 1):
            for m in range(p + 1):
                information[t, j, m] = local.gram[j, m]
        if len(score_variance):
            for i in range(len(local.y)):
                if sandwich_theta < np.inf:  # A Poisson working weight is the weight times μ.
                    local.working[i] *= 1 + local.working[i] / local.weights[i] / sandwich_theta
                local.working[i] *= rows.kernel[rows.starts[t] + i]
            cross_products(local.design, local.working, score_variance[t])
