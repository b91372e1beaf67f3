"""The steps of a multiscale fit.

1. Fit any curves and random effects, then search for the bandwidths with all terms free to vary.
2. Hold constant those whose variation does not lower the AIC enough, and search again.
3. Round the bandwidths, and start afresh from them, so that passing them gives the same fit.
4. Take out faint curves, set coefficients to 0, everywhere or in regions, and refit.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from gwselect._arrays import Mask
from gwselect._engine import Runner, Sample
from gwselect._estimators.unpenalised import global_fit, global_fit_with_shape
from gwselect._multiscale import control
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.additive.screening import variation_pvalues
from gwselect._multiscale.domain import Domain, to_three_digits
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.performance_iteration import DivergedError, searched
from gwselect._multiscale.pirls import Fitted, pirls
from gwselect._multiscale.selection import (
    VariationTest,
    term_penalty,
    thresholds,
    without_faint_curves,
    without_weak_variation,
)
from gwselect._multiscale.smoothing import SPACE, TIME, Bandwidths, Bounds, Smoothing
from gwselect._multiscale.subsample_start import started_from_subsample

_WIDENING = 2  # Of the narrowest bandwidth, after a fit that could not be solved.


@dataclass(frozen=True, eq=False)
class Settings:
    """What the user asked for, by column."""

    method: type[Smoothing]
    given: Bandwidths
    bounds: Bounds
    tuning: str | None  # None selects nothing.
    kept: Mask  # The columns that are never set to zero.

    def fit(self, sample: Sample, domain: Domain, runner: Runner, accuracy: float) -> Fitted:
        """The classic model searches again among wider bandwidths, until it can be solved.

        Every column can fit a row that far outweighs its neighbours, so with very unequal weights
        narrow bandwidths leave the equations nearly singular. The AICc does not see that, and an
        exact solution would have huge coefficients that cancel.
        """
        fitted, high = self._fit_or_stabilise(sample, domain, runner, accuracy), self.bounds[1]
        searched = fitted.state.smoothing.bw[np.isnan(self.given.bw)]
        low = searched.min(initial=np.inf)
        if fitted.solution.converged or self.method is Pooled or low >= high:
            return fitted
        wider = replace(self, bounds=(min(_WIDENING * low, high), high))
        return wider.fit(sample, domain, runner, accuracy)

    def _fit_or_stabilise(
        self, sample: Sample, domain: Domain, runner: Runner, accuracy: float
    ) -> Fitted:
        if sample.family.free_dispersion or not sample.family.has_local_solver:
            coef, eta, sample = global_fit_with_shape(sample, runner)
        else:  # A negative binomial starts from its default theta, as released fits did.
            coef, eta = global_fit(sample, runner)
        weight = (sample.weights * sample.family.information(eta))[sample.weights > 0].mean()
        # Holding rows out can leave a column aliased, such as a level with one row.
        known = domain.by_term(~np.isnan(coef)) | np.isnan(coef).all()
        given = Bandwidths(*np.where(known, self.given, np.inf))
        smoothing = self.method.starting(domain, given, self.bounds)
        selected = np.tile(known, (sample.n, 1))
        start = _guarded(FitState(sample, smoothing, selected, eta, weight))
        with suppress(DivergedError):
            fitted = self._fit(start, runner, accuracy)
            if fitted.converged or sample.family.link.is_identity:
                return fitted
        # Outcomes are separated somewhere. A pseudo-observation per column keeps all finite.
        trials = 0 if sample.family.free_dispersion else sample.weights.sum()
        shrinkage = sample.p / (sample.p + max(trials, sample.n))
        return self._fit(replace(start, shrinkage=shrinkage), runner, accuracy)

    def searched_again(self, state: FitState, runner: Runner) -> FitState:
        """Estimate the hyperparameters of a changed model, starting from those that it has."""
        with suppress(DivergedError):
            return self._searched(_guarded(state), np.isnan(self.given), runner)
        return _guarded(state)

    def pooled_like(self, state: FitState, runner: Runner) -> tuple["Settings", Fitted]:
        """Fit the pooled model to a classic fit's rows, with the same terms held constant."""
        domain = state.smoothing.domain
        given = Bandwidths(*np.where(np.isinf(self.given), np.inf, np.nan))
        settings = Settings(Pooled, given, Pooled.default_bounds(domain), None, self.kept)
        start = Pooled.starting(domain, given, settings.bounds)
        best = start.searched(state.unselected().working, np.isnan(given), settings.bounds, runner)
        return settings, pirls(state.unselected().using(best), runner)

    def _fit(self, start: FitState, runner: Runner, accuracy: float) -> Fitted:
        domain, free = start.smoothing.domain, np.isnan(self.given)
        runner.progress.label = "Searching"
        initial = start.smoothing.initial_values(start.working, runner)
        state = start.using(replace(start.smoothing, others={**start.smoothing.others, **initial}))
        if free.any():
            state = started_from_subsample(state, free, self.bounds, runner)
            state = self._screened(state, free, runner)
        found = state.smoothing
        if self.tuning or found.constant_at_widest:
            runner.progress.label = "Testing for variation"
            found = self._simplified(state, free, runner)
        if not found.constant_at_widest:
            # Even without selection, the longest time bandwidth stands for all time.
            longest = free[TIME] & (found.time_bw > 2 * domain.period)
            found = found.held_constant(TIME, longest)

        runner.progress.label = "Fitting"
        bw = np.clip(domain.rounded(found.bw), *self.bounds)
        rounded = bw, to_three_digits(found.time_bw, domain.period or 1)
        chosen = Bandwidths(*np.where(found.varies, np.where(free, rounded, self.given), np.inf))
        state = start.using(found.restarted(chosen, self.bounds, initial))
        state = started_from_subsample(state, np.zeros_like(free), self.bounds, runner)
        state = self._searched(state, np.zeros_like(free), runner)
        converged = found.converged and state.smoothing.converged
        final = replace(state.smoothing, path=found.path)
        state = state.using(replace(final, converged=converged))

        if self.tuning and not self.kept.all():
            if not state.sample.family.is_linear:
                # Converge first: a coefficient on its way to infinity has a t value near 0.
                if not (unselected := pirls(state, runner, control.CLOSE)).converged:
                    return unselected._replace(state=_unguarded(unselected.state))
                state = unselected.state
            state = state.using(without_faint_curves(state, ~self.kept, self.tuning, runner))
            selected = thresholds(state, ~self.kept, self.tuning, runner).selected
            if not selected.all():
                state = replace(state, selected=state.selected & selected)
        return pirls(_unguarded(state), runner, accuracy)

    def _screened(self, state: FitState, free: Mask, runner: Runner) -> FitState:
        """Search; but if very many columns may vary, admit them by turns, on a score test."""
        start, domain = state.smoothing, state.smoothing.domain
        waiting = free & start.varies
        waiting[:, 0] &= not state.sample.intercept
        waiting[SPACE] &= self.bounds[1] >= domain.widest  # A shorter range rules a constant out.
        many = waiting.any(axis=0).sum() > control.MOST_ENTERING
        if not (many and domain.canonical and isinstance(start, Pooled)):
            return self._searched(state, free, runner)

        def with_bandwidths(smoothing: Smoothing, marked: Mask, others: Any) -> Pooled:
            bw, time_bw = np.where(marked, [start.bw, start.time_bw], others)
            return replace(
                start, bw=bw, time_bw=time_bw, others=smoothing.others, path=smoothing.path
            )

        state = self._searched(state.using(with_bandwidths(start, ~waiting, np.inf)), free, runner)
        while waiting.any():
            null, added = cast(Pooled, state.smoothing), with_bandwidths(start, waiting, np.inf)
            pvalues = variation_pvalues(null, added, state.working, runner)
            # A term of many columns needs more evidence, as it does in the AIC.
            pvalues *= [len(term.columns) for term in domain.terms]
            called = np.argsort(pvalues, kind="stable")[: np.sum(pvalues < control.ENTERING_PVALUE)]
            entering, terms = np.zeros_like(waiting), [domain.terms[j].columns for j in called]
            while terms and entering.any(axis=0).sum() < control.MOST_ENTERING:
                columns = terms.pop(0)
                entering[:, columns], waiting[:, columns] = waiting[:, columns], False
            if entering.any():
                wider = with_bandwidths(null, entering, [null.bw, null.time_bw])
                state = self._searched(state.using(wider), free, runner)
            if not terms:
                break
        return state

    def variation_penalty(self, state: FitState) -> float:
        if not self.tuning:
            return 0.0
        least = control.BINOMIAL_VARIATION * state.sample.family.has_trials
        return max(term_penalty(self.tuning, state.working), least)

    def tested_variation(
        self, state: FitState, runner: Runner
    ) -> tuple[FitState, list[VariationTest]]:
        """Drop weak variation, in time and then in space. Also return the tests that were made."""
        free, widest, tests = np.isnan(self.given), state.smoothing.domain.widest, []
        # A bw_range that stops short of the whole map rules a constant out.
        in_space = (free[SPACE] & (self.bounds[1] >= widest)) | (self.given.bw >= widest)
        for axis, tested in (TIME, free[TIME]), (SPACE, in_space):
            penalty = self.variation_penalty(state)
            simpler, made = without_weak_variation(state, axis, tested, penalty, runner)
            state = state.using(simpler)
            tests += made
        return state, tests

    def _simplified(self, state: FitState, free: Mask, runner: Runner) -> Smoothing:
        """If any variation goes, search again."""
        simpler = self.tested_variation(state, runner)[0]
        if (simpler.smoothing.varies == state.smoothing.varies).all():
            return simpler.smoothing
        return self._searched(simpler, free, runner).smoothing

    def _searched(self, state: FitState, free: Mask, runner: Runner) -> FitState:
        return searched(state, free, self.bounds, runner)


def _guarded(state: FitState) -> FitState:
    family = state.sample.family
    return replace(state, guarded=family.has_dispersion and not family.link.is_identity)


def _unguarded(state: FitState) -> FitState:
    """The variances are those of the family's own working model, as in other programs."""
    return replace(state, guarded=False, noise=None) if state.guarded else state
