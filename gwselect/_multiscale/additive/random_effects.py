"""The random effects, independent between groups and between terms.

Those of one term have the variance exp(`log_random`) per unit of dispersion, for a predictor with a
mean square of 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._engine import Targets
from gwselect._multiscale import control
from gwselect._multiscale.additive.component import (
    Basis,
    Structure,
    Values,
    VarianceComponents,
)
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.draws import Key, random_normal
from gwselect._multiscale.random_design import RandomDesign
from gwselect._multiscale.working_model import WorkingModel


@dataclass(frozen=True, eq=False)
class RandomBasis(Basis):
    designs: Sequence[RandomDesign]
    variances: Floats  # Of each term.
    rows: Targets

    columns = None
    shape = property(lambda self: (sum(d.size for d in self.designs), 1))

    def terms(self, u: Floats) -> dict[str, Floats]:
        parts = np.split(u[:, 0], np.cumsum([each.size for each in self.designs])[:-1])
        return {
            d.term.name: d.at(self.rows) @ own for d, own in zip(self.designs, parts, strict=True)
        }

    @property
    def unseen_variances(self) -> Floats:
        entries = (each.entries(self.rows) for each in self.designs)
        return self.variances @ np.array([values**2 * (columns < 0) for columns, values in entries])

    def unseen_draws(self, count: int, key: Key) -> Floats | None:
        """The rows of one new group share its effect, whichever block they come in."""
        if self.rows.z is None or not self.unseen_variances.any():
            return None
        out = np.zeros((len(self.rows), count))
        for number, design in enumerate(self.designs):
            columns, values = design.entries(self.rows)
            codes = -self.rows.z[columns < 0, design.term.level_column].astype(np.int64)
            groups, group_of = np.unique(codes, return_inverse=True)
            effects = [random_normal((count,), *key, number, code) for code in groups.tolist()]
            scales = np.sqrt(self.variances[number]) * values[columns < 0, None]
            out[columns < 0] += scales * np.reshape(effects, (-1, count))[group_of]
        return out


class RandomEffects(VarianceComponents):
    name, format_version = "random", 4
    log_variance, prior = "log_random", control.LOG_RANDOM

    @classmethod
    def sizes(cls, domain: Domain) -> list[int]:
        return [each.size for each in domain.random]

    def variances(self) -> Floats:
        return np.exp(self.values["log_random"])[self.elements]

    def structure(self) -> Structure:
        return {"variances": np.exp(self.values["log_random"])}

    @classmethod
    def basis_at(cls, domain: Domain, structure: Structure, targets: Targets, x: Floats) -> Basis:
        return RandomBasis(domain.random, structure["variances"], targets)


def rescaled(
    working: WorkingModel, values: Values, y: Floats, power: float, level: int | None = None
) -> Floats:
    """Multiply each column of y by a power of the rows' correlation, one random effect at a time.

    Within a group that has the information N = Σ w z², the correlation stretches the direction z by
    1 + σ² N, and leaves all others alone. The power −½ is thus the quasi-demeaning of Fuller and
    Battese (1973).

    A `level` of knots serves the preconditioner. A group takes information from a knot only if its
    rows lie together in that knot's cell, so the shrinkage is scaled by the share of N that does.
    """
    domain, weights = working.domain, working.weights
    for design, log_variance in zip(domain.random, values.get("log_random", ()), strict=True):
        group, z, own, information = _information(working, design)
        inflation = 1 + np.exp(log_variance) * information[group]
        if level is not None:
            within = _in_own_cell(domain, design, group, own, level) / information[group]
            inflation = 1 / (1 - within.clip(0, 1) + within / inflation)
        sums = [np.bincount(group, weights * z * column, design.size) for column in y.T]
        y = y + ((inflation**power - 1) * z)[:, None] * (np.array(sums) / information).T[group]
    return y


def _information(
    working: WorkingModel, design: RandomDesign
) -> tuple[Indices, Floats, Floats, Floats]:
    """Return each row's group, its z and its information w z²; and each group's total N."""
    group, z = design.entries(working.domain.sample)
    own = working.weights * z**2
    return group, z, own, np.bincount(group, own, design.size).astype(float) + 1e-150


def _in_own_cell(
    domain: Domain, design: RandomDesign, group: Indices, own: Floats, level: int
) -> Floats:
    """Return, for each row, the information of those in its group that share its cell."""
    part = domain.multiresolution.cells_within(design.term.name, group, level)
    return np.bincount(part, own)[part].astype(float)


def shares_in_cells(working: WorkingModel, level: int) -> Floats:
    """Return, for each group, the mean over its rows of the share of N in the row's own cell.

    It is 1 for a group that lies in one cell. `rescaled` uses the same shares, row by row.
    """
    shares = [np.empty(0)]
    for design in working.domain.random:
        group, _, own, information = _information(working, design)
        within = _in_own_cell(working.domain, design, group, own, level)
        shares.append(np.bincount(group, own * within, design.size) / information**2)
    return np.concatenate(shares)
