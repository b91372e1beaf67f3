"""The bases of the penalised curves: cubic regression splines, as mgcv's "cr" and "cc" (Wood 2017).

A curve f has knots at quantiles of the predictor's distinct values, and the penalty ∫ f″². Its
second derivative is linear between the knots. Either it is 0 at both ends, beyond which f goes on
as a straight line, or f is periodic. The basis makes the penalty the sum of the squared
coefficients, so that they are independent random effects with one variance. It is orthogonal over
the rows to what the penalty leaves free: to 1, and unless the curve is cyclic to the predictor.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline, make_interp_spline
from scipy.linalg import null_space

from gwselect._arrays import Floats, Indices, required
from gwselect._engine import Sample, Targets
from gwselect._multiscale import control
from gwselect._multiscale.draws import random_uniform
from gwselect._multiscale.scaling import orientation


@dataclass(frozen=True, eq=False)
class Spline:
    name: str  # The predictor's.
    column: int  # Of x; or for a cyclic curve, of z.
    cyclic: bool
    knots: Floats
    values: Floats  # (knots, basis functions)

    @classmethod
    def of(
        cls,
        name: str,
        sample: Sample,
        column: int,
        knots: int | None,
        cyclic: bool,
        period: float | None,
    ) -> "Spline":
        """The basis functions' mean squares over the rows add up to 1."""
        x = (required(sample.z) if cyclic else sample.x)[:, column]
        usual = np.clip(
            sample.n // control.ROWS_PER_CURVE_KNOT, control.LEAST_KNOTS, control.MOST_KNOTS
        )
        distinct, knots = np.unique(x), knots or int(usual)
        if period is not None:
            distinct = distinct[0] + np.append(np.unique((distinct - distinct[0]) % period), period)
        at = np.quantile(distinct, np.linspace(0, 1, min(knots, len(distinct))))
        unit = (at - at[0]) / np.ptp(at)
        raw = cls(name, column, cyclic, at, _with_unit_penalty(unit, cyclic))

        roots = np.sqrt(sample.weights / sample.weights.sum())[:, None]
        powers, basis = np.arange(1 if cyclic else 2), roots * raw.at(sample)
        free = roots * ((x - at[0]) / np.ptp(at))[:, None] ** powers
        along = np.linalg.lstsq(free, basis)[0]
        values = raw.values - unit[:, None] ** powers @ along
        return cls(
            name, column, cyclic, at, values / (np.linalg.norm(basis - free @ along) + 1e-150)
        )

    def oriented(self, sample: Sample, order: Indices) -> "Spline":
        """Settle the basis's rotation as `scaling.py` does, so that x and −x give the same fit."""
        turn = orientation(self.at(sample)[order], random_uniform((self.size, sample.n), 4).T)[0]
        return replace(self, values=self.values @ turn)

    def smoothest_first(self, sample: Sample) -> "Spline":
        """Turn the basis to its principal components over the rows (Demmler and Reinsch 1975)."""
        basis = self.at(sample)
        turn = np.linalg.eigh(basis.T @ (basis * sample.weights[:, None]))[1]
        return replace(self, values=self.values @ turn[:, ::-1])

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @cached_property
    def _interpolant(self) -> CubicSpline:
        unit = (self.knots - self.knots[0]) / np.ptp(self.knots)
        return CubicSpline(unit, self.values, bc_type="periodic" if self.cyclic else "natural")

    def at(self, rows: Sample | Targets) -> Floats:
        """Return the basis, (rows, functions). Places without data get a cyclic curve of 0."""
        if (source := rows.z if self.cyclic else rows.x) is None:
            return np.zeros((len(rows.x), self.size))
        unit = (source[:, self.column] - self.knots[0]) / np.ptp(self.knots)
        if self.cyclic:
            return self._interpolant(unit % 1)
        inside = unit.clip(0, 1)
        basis, beyond = self._interpolant(inside), np.flatnonzero(unit != inside)
        basis[beyond] += self._interpolant(inside[beyond], 1) * (unit - inside)[beyond, None]
        return basis


def _with_unit_penalty(knots: Floats, cyclic: bool) -> Floats:
    """Return, at knots from 0 to 1, functions whose second derivatives are orthonormal.

    Working from the second derivatives keeps every digit, however unevenly the knots are spaced.
    """
    steps, hats = np.diff(knots), np.eye(len(knots))
    # The integrals of the products of the piecewise linear functions that are 1 at one knot.
    mass = (
        np.diag(np.r_[steps, 0] + np.r_[0, steps]) * 2 + np.diag(steps, 1) + np.diag(steps, -1)
    ) / 6
    second = np.column_stack([hats[0] + hats[-1], hats[:, 1:-1]]) if cyclic else hats[:, 1:-1]
    second = np.linalg.solve(np.linalg.cholesky(second.T @ mass @ second), second.T).T
    if cyclic:  # The slope must come back to what it was.
        second = second @ null_space(mass.sum(axis=0, keepdims=True) @ second)
    values = make_interp_spline(knots, second, k=1).antiderivative(2)(knots)
    values -= values[0] + np.outer(knots, values[-1] - values[0])
    values[[0, -1]] = 0
    return values
