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
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import chain, islice
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._engine import Runner, Targets
from gwselect._estimators.clustered import absorption, group_signs, small_sample_factor
from gwselect._multiscale.control import CLOSE, EXACT_ROWS, ROUGH
from gwselect._multiscale.draws import random_signs
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.smoothing import Evaluator, Solution, System, with_local_part

T = TypeVar("T")

_BLOCK = 2**13  # Places at a time.
_MOST_KEPT = 2**25  # Numbers, in the solutions that are kept.
_FEWEST, _MOST, _WORK = 64, 128, 2**20  # Probes; and rows times probes, between those.


class Variances(NamedTuple):
    """At dispersion 1."""

    edf: Floats  # Each column's effective degrees of freedom,
    other_edf: float  # and those of the components that belong to no column.
    sampling: Floats  # (places, columns), by default in the data's units.
    bias: Floats  # The expected squared smoothing bias; 0 for a smoother without a prior.
    covariance: Floats  # Of the standardised coefficients at the first place: (2, p, p), by cause.

    @property
    def total_edf(self) -> float:
        return float(self.edf.sum() + self.other_edf)


class _Sums(NamedTuple):
    """Over some responses."""

    local: Floats  # The squares of what differs between places, by place,
    constant: Floats  # and of what does not.
    products: Floats  # The cross-products at the first place.
    edf: Floats | float = 0.0
    other_edf: float = 0.0


def _added(sums: Iterable[_Sums]) -> _Sums:
    return reduce(lambda total, more: _Sums._make(map(operator.add, total, more)), sums)


@dataclass(frozen=True, eq=False)
class Hutchinson:
    system: System
    evaluator: Evaluator
    varying: Mask
    selected: Mask  # At the evaluator's places.
    stabilised: bool
    reported: Floats  # The matrix that turns standardised coefficients into those that are wanted.
    noise_scales: Floats | None = None  # Each row's noise, relative to what its weight says.
    grouped: bool = False  # Whether the rows of a group share their random signs.
    x: Floats | None = None  # Standardised. With it, the variances are the linear predictor's.
    shape_shift: Floats | None = None  # What the error in a shape does to the working response.
    # The solves do not depend on the places. Estimators of one fit may share them through this.
    kept: dict[Hashable, Any] | None = None

    @classmethod
    def of(cls, state: FitState, runner: Runner, targets: Targets | None = None) -> Self:
        """Prepare to estimate variances at the targets, or else at the observations."""
        system = state.system(runner, exact=False)
        evaluator = system.own if targets is None else state.evaluator(targets, runner, exact=False)
        selected = state.selected if targets is None else state.selected_at(targets)
        fit = state.varying, selected, bool(state.shrinkage), state.scaling.matrix
        return cls(system, evaluator, *fit, shape_shift=state.shape_shift)

    def of_standardised(self, columns: Indices | list[int]) -> Self:
        """Ask for the variances of these standardised coefficients alone, which may be none."""
        return replace(self, reported=np.eye(len(self.varying))[columns])

    def _once(self, key: Hashable, solve: Callable[[], T]) -> T:
        if self.kept is None:
            return solve()
        if (found := self.kept.get(key)) is None:
            found, (n, p) = solve(), self.system.working.x.shape
            # A solution has about p + 1 numbers for each row and response, in each of two forms.
            if 2 * n * (p + 1) * self.system.batch * (len(self.kept) + 1) <= _MOST_KEPT:
                self.kept[key] = found
        return found

    @property
    def units(self) -> int:
        working = self.system.working
        return int(required(working.domain.groups).max()) + 1 if self.grouped else len(working.y)

    def plan(self, probes: int) -> tuple[int, range, range]:
        """Return the number of probes, the first of each batch, and the keys of the prior draws."""
        rows, batch, n = len(self.system.working.y), self.system.batch, self.units
        if not probes:
            probes = n if n <= EXACT_ROWS else int(np.clip(_WORK // rows, _FEWEST, _MOST))
        probes, smooths = min(probes, n), self.varying.any() or self.evaluator.has_remainder
        return probes, range(0, probes, batch), range(max(min(probes, _MOST) // batch, 1) * smooths)

    def estimate(self, runner: Runner, probes: int = 0, bias: bool = True) -> Variances:
        """Return the variances under the model, or else under the `noise_scales`.

        Unless `probes` is given, their number follows from that of the rows.
        """
        probes, firsts, keys = self.plan(probes)
        tasks = [partial(Hutchinson._sampling, first=first, probes=probes) for first in firsts]
        tasks += [partial(Hutchinson._bias, key=key, batches=len(keys)) for key in keys if bias]
        found, start = runner.share(self, tasks), self._global()
        noise = _added(chain([start], islice(found, len(firsts))))
        errors = _added(chain([_Sums._make(0 * each for each in start)], found))
        # A constant coefficient is one parameter exactly.
        edf = np.where(self.varying, noise.edf, self.system.working.active)
        variances = self._by_place(noise), self._by_place(errors)
        return Variances(
            edf, noise.other_edf, *variances, np.array([noise.products, errors.products])
        )

    def with_groups(self, modelled: Variances, runner: Runner, probes: int = 0) -> Variances:
        """If there are groups, replace the modelled sampling variance by the cluster-robust one."""
        if self.system.working.domain.groups is None:
            return modelled
        found = self.clustered(modelled.total_edf).estimate(runner, probes, bias=False)
        random = bool(self.system.working.domain.random)
        # Separated outcomes leave next to no residuals, and random effects keep the model's noise.
        sampling = np.maximum(found.sampling, modelled.sampling * (self.stabilised or random))
        # The clustered noise takes in whatever a group's rows share, unless random effects have it.
        bias = modelled.covariance[1] * random
        return modelled._replace(
            sampling=sampling, covariance=np.array([found.covariance[0], bias])
        )

    def clustered(self, edf: float) -> Self:
        """Make the probes a wild cluster bootstrap: each row's residual, and a sign per group.

        What random effects explain is part of the bias, so the residuals are decorrelated of it.
        """
        scales = self._once(("clustered", edf), partial(self._clustered_scales, edf))
        return replace(self, noise_scales=scales, grouped=True)

    def _clustered_scales(self, edf: float) -> Floats:
        system, working = self.system, self.system.working
        fitted, groups = system.fit(CLOSE / 100).fitted, required(working.domain.groups)
        # Enlarge the residuals by as much as the fit absorbs of pure group effects.
        signs = np.ascontiguousarray(group_signs(groups)[:, : system.batch])
        globally = system.rescaled(working.global_fit(signs)[1], -0.5)
        locally = system.rescaled(signs - system.solve(signs, ROUGH / 100).fitted, 0.5)
        factor = absorption(working.weights, globally, locally)
        factor *= small_sample_factor(groups[working.weights > 0], working.active.sum())
        factor /= working.variance(fitted[:, 0], edf)
        residuals = system.rescaled(working.y[:, None] - fitted, 0.5)[:, 0]
        return residuals * np.sqrt(factor * working.weights)

    def unseen(self) -> tuple[Floats | float, Floats | float]:
        """Return the evaluator's `unseen_variances`, shaped like those of `estimate`."""
        (detail, groups), columns = self.evaluator.unseen_variances(), self.evaluator.columns
        kept = detail * self.selected[:, columns]
        if self.x is None:
            return kept @ self.reported[:, columns].T ** 2, 0.0
        return np.sum(kept * self.x[:, columns] ** 2, axis=1)[:, None], np.reshape(groups, (-1, 1))

    @cached_property
    def _touched(self) -> Mask:
        """Which of the reported coefficients differ between places."""
        return np.asarray(self.reported[:, self.evaluator.columns].any(axis=1))

    def _by_place(self, sums: _Sums) -> Floats:
        if self.x is not None:
            return sums.local
        variances = np.tile(sums.constant, (len(self.selected), 1))
        variances[:, self._touched] = sums.local
        return variances

    def _global(self) -> _Sums:
        working, columns = self.system.working, self.evaluator.columns
        known = self.noise_scales is None  # The closed form holds only for the model's own noise.
        root = working.inverse_root[:, : working.x.shape[1] * known]
        if known and self.shape_shift is not None:
            root = np.hstack([root, working.global_fit(self.shape_shift[:, None])[0]])
        constants, count = root.copy(), len(self.selected)
        constants[columns] = 0
        if self.x is None and (self.selected[:, columns] == self.selected[0, columns]).all():
            sums = self._squares([(slice(1), root[None, columns])], constants)
            sums = sums._replace(local=sums.local[:1])  # It is the same at every place.
        else:
            parts = (slice(start, start + _BLOCK) for start in range(0, count, _BLOCK))
            sums = self._squares(((part, root[None, columns]) for part in parts), constants)
        return sums._replace(edf=1.0 * working.active * known)

    def _squares(
        self, blocks: Iterable[tuple[slice, Floats]], constants: Floats, remainder: Any = None
    ) -> _Sums:
        columns, touched = self.evaluator.columns, self._touched
        squares = np.empty((len(self.selected), touched.sum() if self.x is None else 1))
        chosen, first = constants * self.selected[0, :, None], None
        shared, by_column = self.reported @ chosen, self.reported[touched][:, columns]
        for part, coef in blocks:
            if first is None:
                first = constants.copy()
                first[columns] = coef[0]
            if not squares.size:
                break
            selected = self.selected[part][:, columns]
            if self.x is None:
                values = by_column @ (coef * selected[:, :, None]) + shared[touched]
            else:
                values = self.x[part] @ chosen + (0 if remainder is None else remainder[part])
                values = with_local_part(values, self.x[part][:, columns] * selected, coef)[:, None]
            squares[part] = np.einsum("ijc,ijc->ij", values, values)
        return _Sums(squares, np.sum(shared**2, axis=1), required(first) @ required(first).T)

    def _squares_of(self, solution: Solution) -> _Sums:
        own = self.evaluator
        remainder = own.remainder(solution) if own.has_remainder and self.x is not None else None
        if remainder is not None and self.grouped:
            # A group's own effect rests on one cluster, which gives no variance; see `with_groups`.
            terms = own.further_terms(solution)
            remainder -= sum(
                terms.get(each.term.name, 0) for each in self.system.working.domain.random
            )
        return self._squares(own.blocks(solution), own.constants(solution), remainder)

    def probed(self, first: int, probes: int) -> Floats:
        """Return a batch of probes, as noise of dispersion 1."""
        n, own = self.units, np.arange(first, min(first + self.system.batch, probes))
        signs = random_signs((n, 1), 3) * (np.arange(n)[:, None] % probes == own)
        return self.system.working.noise(signs, self.grouped)

    def diagonal(self, runner: Runner) -> Floats:
        """Return the diagonal of the hat matrix, as in Bekas, Kokiopoulou and Saad (2007)."""
        probes, firsts, _ = self.plan(0)
        tasks = [partial(Hutchinson._diagonal, first=first, probes=probes) for first in firsts]
        return sum(runner.share(self, tasks), self.system.working.global_leverage).clip(0, 1)

    def _diagonal(self, first: int, probes: int) -> Floats:
        working, noise = self.system.working, self.probed(first, probes)
        accuracy = CLOSE if probes == self.units else ROUGH / 10
        fitted = self.system.solve(working.global_fit(noise)[1], accuracy).fitted
        return working.weights * np.sum(fitted * noise, axis=1)

    def _sampling(self, first: int, probes: int) -> _Sums:
        key = "probes", first, probes, self.grouped
        solution, edf, other_edf = self._once(key, partial(self._probes_solved, first, probes))
        return self._squares_of(solution)._replace(edf=edf, other_edf=other_edf)

    def _probes_solved(self, first: int, probes: int) -> tuple[Solution, Floats, float]:
        system, working, own = self.system, self.system.working, self.system.own
        noise, scales = self.probed(first, probes), self.noise_scales
        y = working.global_fit(noise)[1] if scales is None else noise * scales[:, None]
        solution = system.solve(y, CLOSE if probes == self.units else ROUGH)
        edf, other_edf, x = np.zeros(working.x.shape[1]), 0.0, working.columns(own.columns)
        for part, coef in own.blocks(solution):
            own_effect = np.einsum("ijc,ic->ij", coef, noise[part])
            edf[own.columns] += working.weights[part] @ (x[part] * own_effect)
        if own.has_remainder:
            other_edf = float(np.sum(working.weights @ (own.remainder(solution) * noise)))
        return solution, edf, other_edf

    def _bias(self, key: int, batches: int) -> _Sums:
        solve = partial(self.system.smoothing_errors, self.system.batch, key)
        if (errors := self._once(("bias", key), solve)) is None:
            return _Sums(*np.zeros((3, 1)))
        return _Sums._make(
            each / (batches * self.system.batch) for each in self._squares_of(errors)
        )


def variances_of(estimator: Hutchinson, runner: Runner, probes: int = 0) -> Variances:
    """Estimate them, allowing for any groups."""
    return estimator.with_groups(estimator.estimate(runner, probes), runner, probes)
