"""The pooled model's one account of uncertainty.

Let b be a draw from the posterior that averages over the hyperparameters and the verdicts, and β̂
the reported estimate, which is conditional on one choice of them. The draws are

    β̂ ± (b − β̂),    with either sign equally likely.

Their mean is thus the estimate, and their covariance its posterior mean squared error. This is the
unconditional standard error of Buckland, Burnham and Augustin (1997); mgcv's `unconditional=TRUE`
also widens an interval without moving it. A GLM's linear predictor is moved from its mode to its
mean as well.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._engine import Runner, Targets
from gwselect._models.conditional_errors import ConditionalErrors
from gwselect._models.goodness import Dispersion
from gwselect._models.kernel import KernelModel, Surfaces
from gwselect._models.posterior import Drawn, Ensemble, Moments, Posterior
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import Basis
from gwselect._multiscale.additive.hyperposterior import hyperposterior
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.contrasts import JointCoefficients
from gwselect._multiscale.draws import random_signs
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.noise import Noise, VarianceFunction
from gwselect._multiscale.sampling import Batch, Sampler
from gwselect._multiscale.smoothing import Evaluator

_MOST_KEPT = 2**26  # Numbers. Draws that would take more are solved again whenever they are needed.
_SIGNS, _UNSEEN = 2, 3  # Parts of a key; those before are the sampler's.


@dataclass(frozen=True, eq=False)
class _Solutions:
    """One set of draws, kept after their first use if there is room."""

    sampler: Sampler
    seed: int
    count: int | None
    kept: list[Batch] = field(default_factory=list)

    @property
    def size(self) -> int:
        usual = control.halved_if_many(control.POSTERIOR_DRAWS, self.sampler.state.sample.n)
        return self.count or usual

    def batches(self, runner: Runner) -> Iterator[Batch]:
        if self.kept:
            yield from self.kept
            return
        held, numbers = list[Batch](), 0
        for batch in self.sampler.batches(self.size, self.seed, self.count is None, runner):
            numbers += batch.numbers
            held = [*held, batch] if numbers <= _MOST_KEPT else []
            yield batch
        self.kept[:] = held


@dataclass(frozen=True, eq=False)
class PooledPosterior(Posterior):
    model: KernelModel
    settings: Settings
    state: FitState
    smoothing: Pooled
    dispersion: Dispersion

    @property
    def _scale(self) -> float:
        """The working model's dispersion."""
        return self.dispersion.value / self.state.mean_weight

    @cached_property
    def hyperparameters(self) -> list[Pooled]:
        free, working = np.isnan(self.settings.given), self.state.unselected().working
        with self.model.workers.runner("Standard errors") as runner:
            return hyperposterior(self.smoothing, free, self.settings.bounds, working, runner)

    @property
    def varying(self) -> Mask:
        """The standardised columns that vary in some of the draws."""
        return np.any([self.state.varying, *(h.varying for h in self.hyperparameters)], 0)

    @cached_property
    def _variance_function(self) -> VarianceFunction:
        return VarianceFunction.of(self.state, self.model.eta)

    def noise_factors(self, targets: Targets | None, eta: Floats) -> Floats:
        return self._variance_function.sd(targets, eta) ** 2

    @property
    def _unequal(self) -> bool:
        """Whether the noise differs between rows. A global model keeps its usual errors."""
        return bool(self.varying.any()) and not self._variance_function.is_constant

    @cached_property
    def _sampler(self) -> Sampler:
        state = self.state.unselected()
        if state.sample.space.groups is None:
            noise = Noise(
                self._variance_function.sd(None, self.model.eta) if self._unequal else 1.0
            )
        else:
            with self.model.workers.runner("Standard errors") as runner:
                noise = Noise.in_groups(state, self.model.goodness.enp, runner)
        return Sampler(state, self.hyperparameters, float(np.sqrt(self._scale)), noise)

    @cached_property
    def _usual(self) -> _Solutions:
        """The draws behind the standard errors."""
        return _Solutions(self._sampler, 0, None)

    @cached_property
    def _conditional(self) -> ConditionalErrors | None:
        """If the posterior is one normal around the estimate, its variances need no draws."""
        plain = self.state.selected.all() and not self._unequal
        if plain and len(self.hyperparameters) == 1:
            return ConditionalErrors(self.state, self.model.workers)
        return None

    def _evaluated(
        self, solutions: _Solutions, targets: Targets | None
    ) -> Iterator[tuple[Batch, Evaluator]]:
        at, earlier, done = self._rows(targets), list[Basis](), 0
        with self.model.workers.runner("Drawing from the posterior") as runner:
            for batch in solutions.batches(runner):
                yield batch, batch.evaluator(self._sampler.state, at, earlier, runner)
                done += batch.count
                runner.progress.show(done, solutions.size)

    def _rows(self, targets: Targets | None) -> Targets:
        return self.state.sample.targets() if targets is None else targets

    # One quantity at a time

    def _estimate(self, targets: Targets | None, column: int | None) -> Floats:
        if column is None:
            return self.model.eta if targets is None else self.model.predict(targets)
        return (self.model.own if targets is None else self.model.at(targets)).coef[:, column]

    def _loadings(
        self, targets: Targets | None, column: int | None
    ) -> tuple[Floats, Floats | float]:
        """Return what multiplies each standardised coefficient, by row; and any offset."""
        rows, scaling = self._rows(targets), self.state.scaling
        if column is None:
            return scaling.standard(rows.x), rows.offset
        return np.broadcast_to(scaling.matrix[column], rows.x.shape), 0.0

    def _errors(
        self, solutions: _Solutions, targets: Targets | None, column: int | None, estimate: Floats
    ) -> Iterator[tuple[Batch, Evaluator, Floats, Floats]]:
        """Yield b − β̂ without the unseen detail, and the loadings of the evaluator's columns."""
        x, offset = self._loadings(targets, column)
        for batch, evaluator in self._evaluated(solutions, targets):
            errors = evaluator.predict(batch.solution, x, remainder=column is None)
            errors -= (estimate - offset)[:, None]
            yield batch, evaluator, x[:, evaluator.columns], errors

    def _variance(self, targets: Targets | None, column: int | None, estimate: Floats) -> Floats:
        if (conditional := self._conditional) is not None and column is None:
            return self._scale * conditional.of_predictor(targets)[1]
        if conditional is not None:
            return self._scale * conditional.of_coefficients(targets)[:, column]
        total = np.zeros(len(estimate))
        for batch, evaluator, x, errors in self._errors(self._usual, targets, column, estimate):
            detail, new_groups = evaluator.unseen_variances()
            unseen = np.sum(detail * x**2, axis=1) + new_groups * (column is None)
            total += np.einsum("ic,ic->i", errors, errors) + batch.count * self._scale * unseen
        return total / self._usual.size

    @cached_property
    def _own_variance(self) -> Floats:
        return self._variance(None, None, self.model.eta)

    @cached_property
    def _mean_shift(self) -> Batch:
        with self.model.workers.runner() as runner:
            return self._sampler.mean_shift(self._own_variance, runner)

    def _shifted(self, targets: Targets | None, estimate: Floats) -> Floats:
        shift, x = self._mean_shift, self._loadings(targets, None)[0]
        with self.model.workers.runner() as runner:
            evaluator = shift.evaluator(self._sampler.state, self._rows(targets), [], runner)
            return estimate + evaluator.predict(shift.solution, x)[:, 0]

    @cached_property
    def _overshoot(self) -> float:
        """The log ratio by which the means would exceed both the fitted and the observed total.

        A few huge responses raise the dispersion, and so every variance and every log-normal mean.
        This is the ratio correction of Snowdon (1991). A global model needs none.
        """
        sample, eta, link = self.state.sample, self.model.eta, self.state.sample.family.link
        if not (link.exponential and self.varying.any()):
            return 0.0
        means = link.expected_inverse(self._shifted(None, eta), self._own_variance)
        known = ~np.isnan(eta)
        total, *limits = sample.weights[known] @ np.c_[means, link.inverse(eta), sample.y][known]
        return max(float(np.log(total / max(limits))), 0.0)

    def _mean(self, targets: Targets | None, column: int | None, estimate: Floats) -> Floats:
        if column is not None or self.state.sample.family.link.is_identity:
            return estimate
        return self._shifted(targets, estimate) - self._overshoot

    def moments(self, targets: Targets | None, column: int | None) -> Moments:
        return self.moments_around(self._estimate(targets, column), targets, column)

    def moments_around(
        self, estimate: Floats, targets: Targets | None, column: int | None
    ) -> Moments:
        at_hand = targets is None and column is None
        variance = self._own_variance if at_hand else self._variance(targets, column, estimate)
        return Moments(self._mean(targets, column, estimate), variance)

    def ensemble(self, seed: int, count: int | None = None) -> Ensemble:
        usual = (seed, count) == (0, None)
        return partial(
            self._drawn, self._usual if usual else _Solutions(self._sampler, seed, count)
        )

    def _drawn(self, solutions: _Solutions, targets: Targets | None, column: int | None) -> Drawn:
        estimate = self._estimate(targets, column)

        def deviations() -> Iterator[Floats]:
            for batch, evaluator, x, errors in self._errors(solutions, targets, column, estimate):
                detail, new_groups = evaluator.unseen_draws(batch.count, (*batch.key, _UNSEEN))
                if detail is not None:
                    errors += self._sampler.sd * np.einsum("ijc,ij->ic", detail, x)
                if new_groups is not None and column is None:
                    errors += self._sampler.sd * new_groups
                errors *= random_signs((batch.count,), *batch.key, _SIGNS)
                yield errors

        return Drawn(self._mean(targets, column, estimate), deviations())

    # All the coefficients together

    def coefficient_variances(self, surfaces: Surfaces) -> Floats:
        if self._conditional is not None:
            return self._scale * self._conditional.of_coefficients(surfaces.targets)
        matrix, total = self.state.scaling.matrix, np.zeros(surfaces.coef.shape)
        for batch, evaluator in self._evaluated(self._usual, surfaces.targets):
            local, constants = (
                matrix[:, evaluator.columns],
                matrix @ evaluator.constants(batch.solution),
            )
            touched, detail = local.any(axis=1), evaluator.unseen_variances()[0]
            # The other columns are the same at all places, and may be very many.
            means, estimates = constants[~touched].mean(axis=1), surfaces.coef[:, ~touched]
            total[:, ~touched] += batch.count * (
                constants[~touched].var(axis=1) + (means - estimates) ** 2
            )
            for rows, coef in evaluator.blocks(batch.solution):
                errors = local[touched] @ coef + constants[touched]
                errors -= surfaces.coef[rows][:, touched, None]
                total[rows, touched] += np.einsum("ijc,ijc->ij", errors, errors)
            total += batch.count * self._scale * (detail @ local.T**2)
        return total / self._usual.size

    def joint_covariance(
        self, places: Targets | None, averaged: Mask | None, estimate: Floats
    ) -> Floats:
        """Return that of the `JointCoefficients`, whose `estimate` has a row for each place."""
        if self._conditional is not None:
            return self._scale * self._conditional.joint(places, averaged, self.model.goodness.enp)
        total = np.zeros((*estimate.shape, estimate.shape[1]))
        selected = np.ones(self._rows(places).x.shape, bool)
        for batch, evaluator in self._evaluated(self._usual, places):
            errors = JointCoefficients(evaluator, selected, averaged)(batch.solution)
            errors -= estimate[:, :, None]
            total += errors @ errors.mT
            if averaged is None:
                own, detail = evaluator.columns, evaluator.unseen_variances()[0]
                total[:, own, own] += batch.count * self._scale * detail
        return total / self._usual.size
