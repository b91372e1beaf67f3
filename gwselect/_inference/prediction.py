"""Prediction intervals, calibrated on the errors that a model makes when it holds rows out.

The log scale of the predictive distribution is modelled as

    log s = a + b'(η, log weight, time) + m(place) + e(distance to the data),

where m is a local-likelihood estimate. Each slope, and m, is kept only if it raises the held-out
log likelihood by 2. The held-out outcomes' probability integral transforms then say which quantiles
give the coverage that is wanted, so the distribution's shape need not be right. That step is
closest to distributional conformal prediction (Chernozhukov, Wüthrich and Zhu 2021).
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Bandwidth, Runner, Sample, Smoother, Targets
from gwselect._engine.neighborhoods.kernel import KernelNeighborhoods
from gwselect._engine.search import scoring_targets
from gwselect._inference.extrapolation import Extrapolation
from gwselect._inference.outcomes import Predicted, Predictive, predictive_of
from gwselect._models.base import Model

_FEWEST_ROWS = 8
_SCORED = 8192  # Rows on which the trends and the window are chosen.
_LEAST_GAIN = 2.0  # A gain in log likelihood.
# The prediction errors' scale near a place may differ from the map's. This is the grid of log
# ratios on which the likelihood of that difference is evaluated.
_STEPS = np.arange(-3, 3.01, 0.5)
_STEP_SD = 0.5  # Their prior standard deviation.
_NARROWEST = 16  # Neighbours; each further window has twice as many.
_TRUSTED_ROWS = 3  # So many held-out rows in a tail count as much as its assumed shape.
_BOUND = 12  # On the slopes, and on the intercept's distance from its first guess.


class TooFewErrors(ValueError):
    """Cross-validation has too little to calibrate on."""


@dataclass(frozen=True, eq=False)
class Calibration:
    outcomes: Predictive
    intercept: float
    ranges: Floats  # Of each trend's variable, (2, trends); beyond them it is held constant.
    slopes: Floats  # Over those ranges.
    smoother: Smoother | None = None  # Of each row's log likelihood at each of the steps.
    extrapolation: Extrapolation | None = None
    tails: Floats | None = None  # Of the held-out outcomes, each sorted: (2, rows).

    @classmethod
    def of(cls, model: Model, within_groups: bool = False) -> "Calibration":
        sample = model.design.sample
        targets = sample.targets()
        outcomes = predictive_of(sample.family, targets)
        errors = model.held_out_within_groups if within_groups else model.held_out_with_leverage
        held_out = Predicted.at(targets, *errors(), sample.weights)
        usable = np.isfinite(held_out.eta + held_out.leverage)
        if usable.sum() < _FEWEST_ROWS:
            raise TooFewErrors(
                f"Only {usable.sum()} rows can be predicted when they are left out of the fit. "
                "Prediction intervals are calibrated on the errors of such predictions, and need "
                f"at least {_FEWEST_ROWS}. Use a wider bandwidth, or fewer terms."
            )
        known = targets.take(usable)
        rows, scored = held_out.take(usable), scoring_targets(known, _SCORED)
        ranges = np.quantile(_trend_variables(rows), [0.01, 0.99], axis=0)
        found = cls(outcomes, outcomes.first_guess(known, rows), ranges, np.zeros(ranges.shape[1]))
        found = found._with_trends(scored.y, held_out.take(scored.rows))
        with model.workers.runner("Calibrating") as runner:
            found = found._with_map(sample, held_out, known, scored, runner)
            if sample.space.distances is None and not within_groups:
                found = found._with_extrapolation(model, held_out, known, runner)
            log_sd = found._log_sd(known, rows, runner, leave_out=True)
        return replace(found, tails=np.sort(outcomes.tails(known.y, rows, log_sd), axis=1))

    def bounds(self, targets: Targets, rows: Predicted, alpha: float, runner: Runner) -> Floats:
        """Return the lower and upper bounds, (2, targets)."""
        out, usable = np.full((2, len(targets)), np.nan), np.isfinite(np.sum(rows, axis=0))
        if usable.any():
            rows = rows.take(usable)
            log_sd = self._log_sd(targets.take(usable), rows, runner)
            out[:, usable] = self.outcomes.bounds(
                rows, log_sd, *self._tail_probabilities(alpha / 2)
            )
        return out

    def _tail_probabilities(self, wanted: float) -> list[float]:
        """Return each tail's nominal probability, beyond which that share of rows fell."""
        count = (tails := required(self.tails)).shape[1]
        # A new row is equally likely to take any rank. Below the first, the assumed tail decides.
        ranks = np.arange(count + 1) / (count + 1)
        found = np.array([np.interp(wanted, ranks, np.append(0, tail)) for tail in tails])
        trust = wanted * count / (wanted * count + _TRUSTED_ROWS)
        found = found.clip(1e-15, 1 - 1e-15) ** trust * wanted ** (1 - trust)
        # Small counts are covered too often, which must not be made up for among the large.
        return (np.minimum(found, wanted) if self.outcomes.discrete else found).tolist()

    def _trend(self, rows: Predicted) -> Floats:
        low, high = self.ranges
        centred = _trend_variables(rows).clip(low, high) - (low + high) / 2
        positions = centred / (high - low + 1e-300)
        return self.intercept + positions @ self.slopes

    def _log_sd(
        self, targets: Targets, rows: Predicted, runner: Runner, leave_out: bool = False
    ) -> Floats:
        log_sd = self._trend(rows)
        if self.extrapolation is not None:
            log_sd += self.extrapolation.at(targets.points, leave_out)
        if self.smoother is not None:
            job = partial(_best_step, self.smoother.sample.rows_per_group)
            log_sd += self.smoother.stack(job, targets, runner, leave_out=leave_out)
        return log_sd

    def _with_trends(self, y: Floats, rows: Predicted) -> "Calibration":
        from scipy.optimize import minimize  # Slow to import, and few fits need it.

        def maximised(start: "Calibration", trends: list[int]) -> tuple["Calibration", float]:
            def trial(values: Floats) -> "Calibration":
                slopes = np.zeros(len(self.slopes))
                slopes[trends] = values[1:]
                return replace(self, intercept=self.intercept + values[0], slopes=slopes)

            def loss(values: Floats) -> float:
                return -self.outcomes.log_density(y, rows, trial(values)._trend(rows)).mean()

            first = np.append(start.intercept - self.intercept, start.slopes[trends])
            limits = [(-_BOUND, _BOUND)] * len(first)
            found = minimize(loss, first, bounds=limits, options={"eps": 1e-5})
            return trial(found.x), -len(y) * found.fun

        kept: list[int] = []
        best, likelihood = maximised(self, kept)
        for trend in np.flatnonzero(np.ptp(self.ranges, axis=0)).tolist():
            candidate, higher = maximised(best, [*kept, trend])
            if higher > likelihood + _LEAST_GAIN:
                best, likelihood, kept = candidate, higher, [*kept, trend]
        return best

    def _with_map(
        self, sample: Sample, held_out: Predicted, known: Targets, scored: Targets, runner: Runner
    ) -> "Calibration":
        """Choose the window in which the scale is estimated, if any beats the whole map."""
        rows, columns = held_out.take(known.rows), np.zeros((sample.n, 1 + len(_STEPS)))
        trend, columns[:, 0] = self._trend(rows), 1
        for column, step in enumerate(_STEPS, 1):
            columns[known.rows, column] = self.outcomes.log_density(known.y, rows, trend + step)
        # The engine sums a sample's x and y side by side, each times the first column.
        summands = sample.linear(columns[:, :-1], columns[:, -1], np.ones(sample.n))
        summands = replace(summands, intercept=False, paired=False)
        judged = held_out.take(scored.rows)

        def likelihood(candidate: "Calibration") -> float:
            log_sd = candidate._log_sd(scored, judged, runner, leave_out=True)
            return float(self.outcomes.log_density(scored.y, judged, log_sd).sum())

        best, highest = self, likelihood(self) + _LEAST_GAIN
        count = round(_NARROWEST * sample.rows_per_group)
        while count < sample.n:
            candidate = replace(self, smoother=Smoother(summands, Bandwidth(count)))
            if (found := likelihood(candidate)) > highest:
                best, highest = candidate, found
            count *= 2
        return best

    def _with_extrapolation(
        self, model: Model, held_out: Predicted, known: Targets, runner: Runner
    ) -> "Calibration":
        sample, usable = model.design.sample, np.asarray(known.rows)
        log_sds = np.zeros(sample.n)
        log_sds[usable] = self._log_sd(known, held_out.take(usable), runner, leave_out=True)

        further = sum(model.further_terms(None).values(), np.zeros(sample.n))

        def likelihood(own: Indices, eta: Floats, step: float) -> float:
            rows = held_out.take(own)._replace(eta=eta + further[own])
            return float(self.outcomes.log_density(sample.y[own], rows, log_sds[own] + step).sum())

        return replace(self, extrapolation=Extrapolation.of(sample, model.coef, usable, likelihood))


def _trend_variables(rows: Predicted) -> Floats:
    """Errors often grow with the prediction, or drift in time; weights need not be precisions."""
    return np.column_stack([rows.eta, np.log(rows.weights), rows.times])


def _best_step(rows_per_group: float, around: KernelNeighborhoods) -> Floats:
    """Find the top of the parabola through the best step and its two neighbours."""
    logs = around.totals()[:, 1:] / np.sqrt(rows_per_group) - (_STEPS / _STEP_SD) ** 2 / 2
    top = logs.argmax(axis=1).clip(1, len(_STEPS) - 2)
    left, middle, right = (logs[np.arange(len(top)), top + shift] for shift in (-1, 0, 1))
    beyond = (right - left) / np.maximum(2 * (2 * middle - left - right), 1e-300)
    return _STEPS[top] + beyond.clip(-1, 1) * (_STEPS[1] - _STEPS[0])
