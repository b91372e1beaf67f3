"""Weighted sums over regions, with their intervals, accumulated a block of rows at a time.

A region holds one number for each draw, so memory does not grow with the rows. The intervals are:

    a linear quantity    the estimate ± t times its standard error
    a mean               likewise, for the link of the weighted average; for the log, this is the
                         Fenton–Wilkinson approximation to a sum of log-normals
    an outcome           percentiles of the simulated sums
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.sparse import csr_array

from gwselect._arrays import Floats
from gwselect._inference.draws import Estimand, Rows
from gwselect._memory import check_memory
from gwselect._models.posterior import Ensemble, Moments

_ESTIMATE, _WEIGHT, _ABSOLUTE_WEIGHT, _DRAWS = range(4)  # The columns of a region's sums.
_OUTCOMES = 1024  # Simulated sums, at least.
LEAST_ALPHA = 0.005  # That many simulated sums cannot estimate more extreme percentiles.


@dataclass(frozen=True, eq=False)
class Totals:
    estimand: Estimand
    ensemble: Ensemble
    seed: int
    sums: dict[Hashable, Floats] = field(default_factory=dict)

    def add(self, rows: Rows, labels: Sequence[Hashable], weights: csr_array) -> int:
        """Add these rows, whose `weights` have a row per label. Return how many had no estimate."""
        own, (centre, batches) = self.estimand, self.ensemble(rows.targets, self.estimand.column)
        check_memory(
            3000 * (len(self.sums) + len(labels)),
            f"{len(labels):,} regions",
            "Ask for fewer regions with by=.",
        )
        known = ~np.isnan(centre + rows.weights)
        unknown = len(np.unique(weights.indices[~known[weights.indices]]))
        kept = slice(None) if known.all() else known
        weights = weights if known.all() else weights[:, known]
        if own.what == "outcome":  # A row's noise is drawn all at once.
            batches = iter([np.hstack(list(batches))])
        parts, squares, count = [], np.zeros(len(centre)), 0
        for deviations in batches:
            if own.is_linear:
                parts.append(weights @ deviations[kept])
                continue
            squares += np.einsum("ic,ic->i", deviations, deviations)
            count += deviations.shape[1]
            copies = -(-_OUTCOMES // (2 * count)) if own.what == "outcome" else 1
            antithetic = np.hstack([deviations, -deviations] * copies)
            parts.append(weights @ own.values(rows, centre, antithetic, self.seed)[kept])
        mean = centre
        if not own.is_linear:
            mean = own.posterior.expected_response(own.sample, Moments(centre, squares / count))
        sums = np.column_stack(
            [weights @ mean[kept], weights.sum(axis=1), abs(weights).sum(axis=1), *parts]
        )
        for label, values, rows_in in zip(labels, sums, np.diff(weights.indptr), strict=True):
            if rows_in:
                self.sums[label] = self.sums.get(label, 0) + values
        return unknown

    def table(self, averaged: bool, alpha: float) -> Floats:
        """Return each region's estimate, standard error and bounds, in the order of `sums`."""
        own, sums = self.estimand, np.array(list(self.sums.values()))
        if averaged:
            sums = sums / np.where(sums[:, [_WEIGHT]] > 0, sums[:, [_WEIGHT]], np.nan)
        estimate, weight, drawn = sums[:, _ESTIMATE], sums[:, _WEIGHT], sums[:, _DRAWS:]
        se = np.sqrt(np.mean(drawn**2, axis=1)) if own.is_linear else drawn.std(axis=1)
        steps = own.posterior.dispersion.critical(alpha) * np.array([[-1], [1]])
        bounds = estimate + steps * se
        if own.what == "outcome":
            bounds = np.quantile(drawn, [alpha / 2, 1 - alpha / 2], axis=1, method="inverted_cdf")
        elif not own.is_linear:
            # With weights of both signs the sum is a contrast, which the link need not reach.
            plain = (weight > 0) & np.isclose(weight, sums[:, _ABSOLUTE_WEIGHT], 1e-12, 0)
            link = own.family.link
            for region in np.flatnonzero(plain):
                eta = link(drawn[region] / weight[region])
                # The delta method, since one far draw can be most of a skewed sum's variance.
                se[region] = weight[region] * link.derivative(eta.mean()) * eta.std()
                bounds[:, region] = weight[region] * link.inverse(
                    eta.mean() + steps[:, 0] * eta.std()
                )
        return np.column_stack([estimate, se, *bounds])
