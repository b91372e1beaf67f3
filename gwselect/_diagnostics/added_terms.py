"""Score tests of the curves and the interactions that a formula lacks.

The response and each candidate's columns Z are decorrelated, and freed of the formula's terms. With
r the residuals, the statistic is s'C⁻¹s, where s = Z'r and C = Σᵢ rᵢ² zᵢzᵢ' is its sandwich
variance (Wooldridge 1990), by groups if there are many. So neither unequal noise nor one outlier
can make a finding.

Candidates enter by forward selection. An interaction is tested beside all the curves, since the
product of two correlated predictors imitates their squares (Cortina 1993). It is also tested beside
a linear trend in every slope, which all the blocks would share. A curve is tested beside the
interactions that were found, but not the trends: where they fit alike, the curve is simpler.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from gwselect._arrays import Floats, Indices
from gwselect._data.formula.penalised_calls import FEWEST_KNOTS
from gwselect._diagnostics import control
from gwselect._diagnostics.decorrelation import Decorrelation
from gwselect._diagnostics.subsample import tested_rows, working_sample
from gwselect._engine import Sample, Targets
from gwselect._estimators.clustered import membership
from gwselect._inference.whitening import normalised, span
from gwselect._models.kernel import KernelModel
from gwselect._multiscale.splines import Spline

_ALIASED = 1e-4  # The share of a candidate's length that must be left, to be tested.
_TIME_FUNCTIONS = 24


class Candidate(NamedTuple):
    terms: tuple[str, ...]  # One for a curve, and two for an interaction.
    columns: Callable[[Sample | Targets], Floats]
    sizes: tuple[int, ...]  # How many of the first columns each of its tests takes.
    factors: tuple[str, ...] = ()  # The terms whose columns are dummies.

    def is_factor(self, term: str) -> bool:
        return term in self.factors


class AddedTerm(NamedTuple):
    candidate: Candidate
    pvalue: float  # Corrected for the number of tests of its kind.
    gain: float  # The share of the residual variance that it explains.
    coef: Floats  # Of its first columns, on the link scale.

    @property
    def flagged(self) -> bool:
        return self.pvalue < control.TERM_LEVEL and self.gain >= control.LEAST_GAIN

    def effect(self, rows: Sample | Targets) -> Floats:
        return self.candidate.columns(rows)[:, : len(self.coef)] @ self.coef


def added_terms(model: KernelModel) -> list[AddedTerm]:
    """Test every candidate. The curves come first, and in each kind the flagged ones, in turn."""
    rows = tested_rows(model)
    if len(rows) < 2 * model.design.sample.p + 10:
        return []
    sample, unit = working_sample(model, rows)
    curves = list(_curves(sample))
    pairs = _interactions(sample, np.nan_to_num(_map_sizes(model, rows)))
    if not (unit and (curves or pairs)):
        return []
    parts = [sample.y[:, None], _nuisance(sample), _gradients(sample)]
    parts += [each.columns(sample) for each in curves + pairs]
    decorrelation, ends = Decorrelation.of(sample), np.cumsum([part.shape[1] for part in parts])
    decorrelated = decorrelation.applied(np.hstack(parts))
    y, nuisance, gradients, *columns = np.split(decorrelated, ends[:-1], axis=1)
    units = decorrelation.units
    clustered = control.FEWEST_CLUSTERS <= units.max() + 1 < sample.n
    start = _Regression(unit * y[:, 0], span(normalised(nuisance)), units if clustered else None)

    of_curves, of_pairs = columns[: len(curves)], columns[len(curves) :]
    room = sample.n // control.ROWS_PER_COLUMN
    rivals = [each[:, : max(room // len(curves), 2)] for each in of_curves]
    rivals += [gradients] * (gradients.shape[1] <= room)
    interactions = start.beside(rivals).forward(list(zip(pairs, of_pairs, strict=True)))
    found = [of_pairs[pairs.index(each.candidate)] for each in interactions if each.flagged]
    # The formula's own curves have been taken off the response, but for their shrinkage.
    present, lacking = model.further_term_names, []
    for curve, own in zip(curves, of_curves, strict=True):
        if curve.terms[0] in present:
            found.append(own)
        else:
            lacking.append((curve, own))
    return start.beside(found).forward(lacking) + interactions


def _map_sizes(model: KernelModel, rows: Indices) -> Floats:
    """Return how much each column's variation over the map adds to the linear predictor."""
    coef = np.ma.masked_invalid(model.coef[rows])
    return np.ma.filled(coef.std(axis=0), 0) * model.design.sample.scales


def _main_terms(sample: Sample) -> dict[str, Indices]:
    return {
        name: columns
        for name, columns in sample.terms.items()
        if ":" not in name and np.ptp(sample.x[:, columns], axis=0).any()
    }


def _curves(sample: Sample) -> Iterator[Candidate]:
    few, most = control.CURVE_FUNCTIONS
    for name, columns in _main_terms(sample).items():
        if len(columns) > 1 or len(np.unique(sample.x[:, columns[0]])) < FEWEST_KNOTS:
            continue
        knots = 2 + int(np.clip(sample.n // control.ROWS_PER_FUNCTION, few, most))
        spline = Spline.of(name, sample, columns[0], knots, False, None).smoothest_first(sample)
        yield Candidate((name,), spline.at, tuple(sorted({min(few, spline.size), spline.size})))


def _interactions(sample: Sample, map_sizes: Floats) -> list[Candidate]:
    """If there are too many pairs, those whose slopes vary most are taken."""
    terms, centre = _main_terms(sample), sample.x.mean(axis=0)
    pairs = sorted(
        combinations(terms, 2), key=lambda pair: -sum(map_sizes[terms[t]].max() for t in pair)
    )
    two_valued = ((sample.x == sample.x.min(axis=0)) | (sample.x == sample.x.max(axis=0))).all(
        axis=0
    )
    factors = tuple(name for name, own in terms.items() if two_valued[own].all())
    found, room = [], control.INTERACTION_COLUMNS
    for first, second in pairs:
        size = len(terms[first]) * len(terms[second])
        if size <= min(control.WIDEST_INTERACTION, room):
            columns = partial(_products, terms[first], terms[second], centre, sample.scales)
            found.append(Candidate((first, second), columns, (size,), factors))
            room -= size
    return found


def _products(
    first: Indices, second: Indices, centre: Floats, scales: Floats, rows: Sample | Targets
) -> Floats:
    left, right = ((rows.x[:, own] - centre[own]) / scales[own] for own in (first, second))
    return (left[:, :, None] * right[:, None]).reshape(len(left), -1)


def _nuisance(sample: Sample) -> Floats:
    """Return the formula's columns, and steps in time, whose effects all the blocks share."""
    x = (sample.x - sample.x.mean(axis=0)) / sample.scales
    if (times := sample.space.times) is None:
        return np.column_stack([np.ones(sample.n), x])
    instants = sample.space.instants
    periods = min(len(instants), _TIME_FUNCTIONS, max(sample.n // control.ROWS_PER_FUNCTION, 1))
    period = np.searchsorted(instants, times) * periods // len(instants)
    return np.hstack([period[:, None] == np.arange(periods), x])


def _gradients(sample: Sample) -> Floats:
    """Return each column times the two main axes of the map."""
    points = sample.space.points - sample.space.points.mean(axis=0)
    axes, x = np.linalg.svd(points, full_matrices=False)[0][:, :2], sample.x - sample.x.mean(axis=0)
    return (x[:, :, None] * axes[:, None]).reshape(sample.n, -1)


@dataclass(frozen=True, eq=False)
class _Regression:
    """Least squares on decorrelated rows."""

    y: Floats
    basis: Floats  # An orthonormal one, of the terms that are in the model.
    clusters: Indices | None

    def _left(self, columns: Floats) -> Floats:
        return columns - self.basis @ (self.basis.T @ columns)

    def beside(self, parts: Sequence[Floats]) -> "_Regression":
        if not parts:
            return self
        left, sizes, _ = np.linalg.svd(self._left(normalised(np.hstack(parts))), False)
        return _Regression(
            self.y, np.hstack([self.basis, left[:, sizes > _ALIASED]]), self.clusters
        )

    def forward(self, candidates: list[tuple[Candidate, Floats]]) -> list[AddedTerm]:
        """Add the flagged candidate that explains most, and test the rest again."""
        count = sum(len(each.sizes) for each, _ in candidates)
        entered: list[AddedTerm] = []
        model, rest = self, list(candidates)
        while True:
            residuals = model._left(self.y)
            tests = [model._test(*each, residuals, count) for each in rest]
            gains = [each.gain * each.flagged for each in tests]
            if not any(gains) or len(entered) == control.MOST_FLAGGED:
                tests = [each for each in tests if not np.isnan(each.pvalue)]
                return entered + sorted(tests, key=lambda each: (each.pvalue, -each.gain))
            entered.append(tests[best := int(np.argmax(gains))])
            model = model.beside([rest.pop(best)[1]])

    def _test(self, candidate: Candidate, z: Floats, residuals: Floats, count: int) -> AddedTerm:
        """Return the best of a candidate's tests; its p-value is NaN if it is aliased."""
        lengths = np.linalg.norm(z, axis=0) + 1e-300
        z, found = self._left(z / lengths), []
        scores = z * residuals[:, None]
        if self.clusters is not None:
            scores = membership(self.clusters).T @ scores
        gram, sandwich, total = z.T @ z, scores.T @ scores, scores.sum(axis=0)
        for size in candidate.sizes:
            values, axes = np.linalg.eigh(gram[:size, :size])
            root = axes[:, values > _ALIASED**2] / np.sqrt(values[values > _ALIASED**2])
            if not root.size:
                continue
            own = root.T @ total[:size]
            variance = root.T @ sandwich[:size, :size] @ root
            statistic = own @ np.linalg.lstsq(variance, own)[0]
            pvalue = min(count * float(chdtrc(len(own), statistic)), 1.0)
            gain = float(own @ own / (residuals @ residuals + 1e-300))
            found.append(AddedTerm(candidate, pvalue, gain, root @ own / lengths[:size]))
        if not found:
            return AddedTerm(candidate, np.nan, 0.0, np.empty(0))
        # Where a curve is beyond doubt, its fuller form describes it better.
        best = min(found, key=lambda each: each.pvalue)
        return found[-1]._replace(pvalue=best.pvalue) if found[-1].flagged else best
