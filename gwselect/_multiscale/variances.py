"""Variances and effective degrees of freedom in linear memory, by Hutchinson's estimator.

The coefficients are linear in the response: β = B y. For noise z with independent entries of ±1
standard deviation, E (Bz)² is their sampling variance, and E z'W Hz the trace of the hat matrix H.
Of m probes z, each is non-zero in every m-th row along the k-d partition. Only rows that share a
probe, and so lie far apart, add error, as in probing by graph colouring; with a probe for each row
the result is exact. The global model's part is known in closed form, and is not estimated.

The smoothing bias is the error in fitting noiseless draws from the prior. With the sampling
variance it makes up the posterior variance.
"""

import operator
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._engine import Runner, Targets
from gwselect._estimators.clustered import absorption, group_signs, small_sample_factor
from gwselect._multiscale.control import CLOSE, EXACT_ROWS, ROUGH
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.smoothing import Evaluator, Solution, System
from gwselect._multiscale.working_model import random_signs

_BLOCK = 2**13  # Places at a time.
_FEWEST, _MOST, _WORK = 64, 128, 2**20  # Probes; and rows times probes, between those.


class Variances(NamedTuple):
    """In the data's units, at dispersion 1."""

    edf: Floats  # Each column's effective degrees of freedom,
    other_edf: float  # and those of the components that belong to no column.
    sampling: Floats  # (places, columns)
    bias: Floats  # The expected squared smoothing bias; 0 for a smoother without a prior.
    covariance: Floats  # Of the standardised coefficients at the first place, from both causes.

    @property
    def total_edf(self) -> float:
        return float(self.edf.sum() + self.other_edf)


@dataclass(frozen=True, eq=False)
class Hutchinson:
    system: System
    evaluator: Evaluator
    varying: Mask
    selected: Mask  # At the evaluator's places.
    stabilised: bool
    noise_scales: Floats | None = None  # Each row's noise, relative to what its weight says.
    grouped: bool = False  # Whether the rows of a group share their random signs.
    x: Floats | None = None  # Standardised. With it, the variances are the linear predictor's.

    @classmethod
    def of(cls, state: FitState, runner: Runner, targets: Targets | None = None) -> Self:
        """Prepare to estimate variances at the targets, or else at the observations."""
        system = state.system(runner, exact=False)
        evaluator = system.own if targets is None else state.evaluator(targets, runner, exact=False)
        selected = state.selected if targets is None else state.selected_at(targets)
        return cls(system, evaluator, state.varying, selected, bool(state.shrinkage))

    @property
    def units(self) -> int:
        working = self.system.working
        return int(required(working.domain.groups).max()) + 1 if self.grouped else len(working.y)

    def estimate(self, runner: Runner, probes: int = 0, bias: bool = True) -> Variances:
        """Return the variances under the model, or else under the `noise_scales`.

        Unless `probes` is given, their number follows from that of the rows.
        """
        working, batch, n = self.system.working, self.system.batch, self.units
        if not probes:
            probes = n if n <= EXACT_ROWS else int(np.clip(_WORK // len(working.y), _FEWEST, _MOST))
        probes = min(probes, n)
        firsts, batches = range(0, probes, batch), max(min(probes, _MOST) // batch, 1)
        tasks = [partial(Hutchinson._sampling, first=first, probes=probes) for first in firsts]
        if bias and (self.varying.any() or self.evaluator.has_remainder):
            tasks += [partial(Hutchinson._bias, key=key, batches=batches) for key in range(batches)]
        total = self._global()
        for found in runner.share(self, tasks):
            total = Variances._make(map(operator.add, total, found))
        # A constant coefficient is one parameter exactly.
        return total._replace(edf=np.where(self.varying, total.edf, working.active))

    def with_groups(self, modelled: Variances, runner: Runner, probes: int = 0) -> Variances:
        """If there are groups, replace the modelled sampling variance by the cluster-robust one."""
        if self.system.working.domain.groups is None:
            return modelled
        found = self.clustered(modelled.total_edf).estimate(runner, probes, bias=False)
        # Separated outcomes leave next to no residuals.
        sampling = np.maximum(found.sampling, modelled.sampling * self.stabilised)
        return modelled._replace(sampling=sampling, covariance=found.covariance)

    def clustered(self, edf: float) -> Self:
        """Make the probes a wild cluster bootstrap: each row's residual, and a sign per group."""
        system, working = self.system, self.system.working
        fitted, groups = system.fit(CLOSE / 100).fitted[:, 0], required(working.domain.groups)
        # Enlarge the residuals by as much as the fit absorbs of pure group effects.
        signs = np.ascontiguousarray(group_signs(groups)[:, : system.batch])
        left = working.global_fit(signs)[1], signs - system.solve(signs, ROUGH / 100).fitted
        factor = absorption(working.weights, *left)
        factor *= small_sample_factor(groups[working.weights > 0], working.active.sum())
        factor /= working.variance(fitted, edf)
        scales = (working.y - fitted) * np.sqrt(factor * working.weights)
        return replace(self, noise_scales=scales, grouped=True)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self.selected.shape if self.x is None else (len(self.x), 1)

    def _global(self) -> Variances:
        working, zeros = self.system.working, np.zeros(self._shape)
        if self.noise_scales is not None:  # The closed form holds only for the model's own noise.
            return Variances(np.zeros(len(self.varying)), 0, zeros, zeros, 0 * working.inverse)
        values, vectors = np.linalg.eigh(working.inverse)
        root = (vectors * np.sqrt(np.maximum(values, 0)))[None]
        starts = range(0, len(zeros), _BLOCK)
        sampling, covariance = self._squares((slice(i, i + _BLOCK), root) for i in starts)
        return Variances(working.active.astype(float), 0, sampling, zeros, covariance)

    def _squares(
        self, blocks: Iterable[tuple[slice, Floats]], remainder: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Sum the squares over the responses; also return the first place's cross-products."""
        squares, products, scaling = np.empty(self._shape), None, self.system.working.scaling
        for part, coef in blocks:
            products = coef[0] @ coef[0].T if products is None else products
            if self.x is None:
                coef = scaling.in_data_units(coef * self.selected[part, :, None])
            else:
                coef = (self.x[part] * self.selected[part])[:, None] @ coef
                coef += 0 if remainder is None else remainder[part, None]
            squares[part] = np.einsum("ijc,ijc->ij", coef, coef)
        return squares, required(products)

    def _squares_of(self, solution: Solution) -> tuple[Floats, Floats]:
        remainder = self.evaluator.remainder(solution) if self.evaluator.has_remainder else None
        return self._squares(self.evaluator.blocks(solution), remainder)

    def _sampling(self, first: int, probes: int) -> Variances:
        system, working = self.system, self.system.working
        n, own = self.units, np.arange(first, min(first + system.batch, probes))
        signs = random_signs((n, 1), 3) * (np.arange(n)[:, None] % probes == own)
        noise, scales = working.noise(signs, self.grouped), self.noise_scales
        y = working.global_fit(noise)[1] if scales is None else noise * scales[:, None]
        solution = system.solve(y, CLOSE if probes == n else ROUGH)
        edf, other_edf = np.zeros(working.x.shape[1]), 0.0
        for part, coef in system.own.blocks(solution):
            own_effect = np.einsum("ijc,ic->ij", coef, noise[part])
            edf += working.weights[part] @ (working.x[part] * own_effect)
        if system.own.has_remainder:
            other_edf = float(np.sum(working.weights @ (system.own.remainder(solution) * noise)))
        squares, products = self._squares_of(solution)
        return Variances(edf, other_edf, squares, np.zeros(1), products)

    def _bias(self, key: int, batches: int) -> Variances:
        errors, zero = self.system.smoothing_errors(self.system.batch, key), np.zeros(1)
        squares, products = (zero, zero) if errors is None else self._squares_of(errors)
        draws = batches * self.system.batch
        return Variances(zero, 0, zero, squares / draws, products / draws)


def variances_of(estimator: Hutchinson, runner: Runner, probes: int = 0) -> Variances:
    """Estimate them, allowing for any groups."""
    return estimator.with_groups(estimator.estimate(runner, probes), runner, probes)
