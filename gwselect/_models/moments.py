"""Contrasts d'β, with the variance d'Σd, for a model whose linear predictor is x'β."""

from typing import NamedTuple

import numpy as np

from gwselect._arrays import Floats
from gwselect._engine import Targets
from gwselect._models.base import Contrasts


def column_means(coef: Floats) -> Floats:
    """Average each coefficient over the places that have it; NaN if none has."""
    counts = np.sum(~np.isnan(coef), axis=0)
    return np.nansum(coef, axis=0) / np.where(counts, counts, np.nan)


class Moments(NamedTuple):
    """The coefficients at some places, or their average as if it were one place."""

    coef: Floats  # (places, columns); NaN where a column is locally aliased.
    covariance: Floats  # (places, columns, columns)
    dof: float | Floats = np.inf

    def about(self, coef: Floats) -> "Moments":
        """Return the mean squared error of other estimates, whose difference counts as bias."""
        bias = np.nan_to_num(coef - self.coef)
        covariance = self.covariance + bias[:, :, None] * bias[:, None]
        covariance[(np.isnan(self.coef) & ~np.isnan(coef)).any(axis=1)] = np.nan
        return Moments(coef, covariance, self.dof)

    def contrasts(self, rows: Targets, reference: Targets, average: Floats) -> Contrasts:
        """Contrast each of `rows` with the mean of `reference`.

        A row that needs a locally aliased coefficient gets NaN. The mean of the reference takes
        that coefficient's `average`, so that a level that no neighbour has does not blank the rest.
        """
        used = np.ptp(np.vstack([rows.x, reference.x]), axis=0) > 0
        x, coef = rows.x[:, used], self.coef[:, used]
        gaps, aliased = x - reference.x[:, used].mean(axis=0), np.isnan(coef)
        estimate = np.where(aliased, np.nan_to_num(average[used]), coef) @ gaps.T
        known = ~aliased[:, :, None] & ~aliased[:, None]
        covariance = np.where(known, self.covariance[:, used][:, :, used], 0)
        variance = np.einsum("rj,tjm,rm->tr", gaps, covariance, gaps, optimize=True)
        unknown = aliased @ (x != 0).T | (aliased.all(axis=1) & used.any())[:, None]
        estimate[unknown] = variance[unknown] = np.nan
        return Contrasts(estimate, np.sqrt(variance.clip(0)), self.dof)
