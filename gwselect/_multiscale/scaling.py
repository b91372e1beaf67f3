"""The standardised design, on which the multiscale models are fitted.

Each column is centred, if the intercept is free, and scaled to a mean square of 1. The pooled model
goes further, so that nothing in a fit depends on how the formula was written:

- An interaction with a factor or a basis is made orthogonal to the terms that it contains.
- A term's columns are made orthonormal over its distinct rows. For a factor these are orthonormal
  contrasts, under which one prior for all the columns makes the levels exchangeable.
- That leaves each term's columns free to rotate, and the terms free to change places. The model
  does not notice, but the random draws behind REML would. So both are settled by the columns'
  products with fixed pseudo-random vectors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._engine import Sample
from gwselect._multiscale.draws import random_uniform
from gwselect._multiscale.split_matrix import sparse_columns

_DIGITS = 11  # To which two rows of a term must agree to be the same.


class Term(NamedTuple):
    """Columns that share their hyperparameters, and are selected together."""

    name: str
    columns: Indices
    margins: Indices = np.empty(0, int)  # The columns of other terms that it is orthogonal to.


@dataclass(frozen=True, eq=False)
class Scaling:
    centre: Floats
    scale: Floats
    # The `mixed` columns, once centred and scaled, are multiplied by the matrix `mixing`.
    mixed: Indices = field(default_factory=lambda: np.empty(0, int))
    mixing: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def of(cls, sample: Sample, centred: Mask | bool) -> "Scaling":
        shares = sample.weights / sample.weights.sum()
        centre = shares @ sample.x * centred
        centre[0] = 0
        x = sample.x - centre
        return cls(centre, np.sqrt(shares @ np.square(x, out=x)))

    def standard(self, x: Floats) -> Floats:
        out = np.subtract(x, self.centre, order="C")
        out /= self.scale
        out[:, self.mixed] = out[:, self.mixed] @ self.mixing
        return out

    def in_data_units(self, coef: Floats) -> Floats:
        """Convert (places, columns, responses); the intercept moves to where the columns are 0."""
        out = coef / self.scale[:, None]
        if len(self.mixed):
            out[:, self.mixed] = (
                self.matrix_of_slopes[np.ix_(self.mixed, self.mixed)] @ coef[:, self.mixed]
            )
        out[:, 0] -= self.centre @ out
        return out

    def following(self, standardised: Mask) -> Mask:
        """Mark the user's columns whose coefficients depend on these, but for the centring."""
        return np.asarray(self.matrix_of_slopes[:, standardised].any(axis=1))

    @cached_property
    def matrix_of_slopes(self) -> Floats:
        """Like `matrix`, but the intercept stays at the columns' means."""
        matrix = np.eye(len(self.scale))
        matrix[np.ix_(self.mixed, self.mixed)] = self.mixing
        return matrix / self.scale[:, None]

    @cached_property
    def matrix(self) -> Floats:
        """The matrix that `in_data_units` applies."""
        matrix = self.matrix_of_slopes.copy()
        matrix[0] -= self.centre @ matrix
        return matrix


def canonical(
    sample: Sample, terms: Sequence[Term], centred: bool, held: Mask, order: Indices
) -> tuple[Scaling, list[Term]]:
    """Return the pooled model's scaling, and the terms in its order; `order` is that of the rows.

    Columns that are `held` constant have no prior, so their coding does not matter. Among them the
    dummies of a large factor are not even centred, which keeps them sparse.
    """
    uncentred = held & sparse_columns(sample.x) if held.any() else held
    plain, shares = Scaling.of(sample, centred & ~uncentred), sample.weights / sample.weights.sum()
    mixing, keys = np.eye(sample.p), np.zeros(len(terms))
    widest = max((len(term.columns) for term in terms if not held[term.columns[0]]), default=1)
    probes = np.empty((sample.n, widest))
    probes[order] = random_uniform((widest, sample.n), 4).T

    def standard(columns: Indices) -> Floats:
        return (sample.x[:, columns] - plain.centre[columns]) / plain.scale[columns]

    for number, (_, columns, margins) in enumerate(terms):
        if held[columns[0]] or (sample.intercept and columns[0] == 0):
            continue
        x, around, roots = standard(columns), standard(margins), np.sqrt(shares)[:, None]
        along = np.linalg.lstsq(roots * around, roots * x)[0]
        x -= around @ along
        whitening = _orthonormalising(x, centred)
        whitening /= np.sqrt(np.mean(shares @ (x @ whitening) ** 2))
        rotation, keys[number] = orientation(x @ whitening, probes[:, : len(columns)])
        whitening = whitening @ rotation
        mixing[np.ix_(columns, columns)] = whitening
        mixing[np.ix_(margins, columns)] = -along @ whitening

    # A column on its own needs a change of sign at most, which its scale can take.
    apart = mixing - np.diag(np.diag(mixing))
    alone = ~(apart.any(axis=0) | apart.any(axis=1))
    mixed, signs = np.flatnonzero(~alone), np.where(alone, np.sign(np.diag(mixing)), 1)
    scaling = replace(
        plain, scale=plain.scale * signs, mixed=mixed, mixing=mixing[np.ix_(mixed, mixed)]
    )
    return scaling, [terms[number] for number in np.argsort(keys, kind="stable")]


def orientation(x: Floats, probes: Floats) -> tuple[Floats, float]:
    """Return the rotation of x's columns that makes x'probes triangular, and its first entry."""
    rotation, triangle = np.linalg.qr(x.T @ probes)
    return rotation * np.where(np.diag(triangle) < 0, -1, 1), float(abs(triangle[0, 0]))


def _orthonormalising(x: Floats, centred: bool) -> Floats:
    """Return the matrix that makes the columns orthonormal over their distinct rows."""
    if x.shape[1] == 1:
        return np.ones((1, 1))
    fingerprints = np.round(x @ random_uniform(x.shape[1:], 5), _DIGITS)
    rows = x[np.unique(fingerprints, return_index=True)[1]]
    _, lengths, axes = np.linalg.svd(rows - centred * rows.mean(axis=0), full_matrices=False)
    return axes.T / lengths
