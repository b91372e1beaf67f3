"""The table of `compare`: each model's mean held-out loss, and how sure its lead is.

A standard error is √(Σ u² G/(G − 1)), where u is the summed influence of each of the G independent
units on the mean; the RMSE's follows by the delta method. A model is worse if a paired t test of
its losses against the best model's rejects, as in the test of Diebold and Mariano (1995).
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from gwselect._arrays import Floats, Indices
from gwselect._families import Family

_ALPHA = 0.05
_TIE = 1e-9  # A relative difference that is only rounding.


@dataclass(frozen=True, eq=False)
class HeldOutRows:
    y: Floats
    weights: Floats
    units: Indices  # From 0: rows whose errors go together.
    family: Family  # Its deviance decides, unless that is the sum of squares.

    def table(self, means: dict[Hashable, Floats]) -> pd.DataFrame:
        """Score each model's held-out means."""
        predicted = np.array(list(means.values()))
        squares, influences = self._averaged((self.y - predicted) ** 2, self.weights)
        rmse = np.sqrt(squares)
        scores = {"rmse": (rmse, influences / (2 * rmse[:, None] + 1e-300))}
        if not self.family.constant_variance:
            # The weights are trials or repeats, so they scale each deviance, not their mean.
            losses = self.family.weighted_deviance(
                self.y, self.weights, self.family.link(predicted)
            )
            scores["deviance"] = self._averaged(losses, np.ones(len(self.y)))
        decisive = "rmse" if self.family.constant_variance else "deviance"
        best, columns = int(scores[decisive][0].argmin()), {}
        for name, (values, influences) in scores.items():
            columns[f"cv_{name}"] = values
            columns[f"cv_{name}_se"] = self._standard_errors(influences)
            if name == decisive:
                excess = values - values[best]
                errors = self._standard_errors(influences - influences[best])
        critical = stdtrit(self.units.max(), 1 - _ALPHA / 2)
        margin = np.maximum(critical * errors, _TIE * scores[decisive][0])
        verdicts = np.where(excess > margin, "worse", "not clearly worse").astype(object)
        verdicts[best] = "best"
        columns |= {"difference": excess, "difference_se": errors, "verdict": verdicts}
        return pd.DataFrame(columns, pd.Index(list(means), tupleize_cols=False))

    def _averaged(self, losses: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return each model's mean loss, and each unit's influence on it."""
        shares = weights / weights.sum()
        means = losses @ shares
        by_row = (losses - means[:, None]) * shares
        return means, np.array([np.bincount(self.units, row) for row in by_row])

    def _standard_errors(self, influences: Floats) -> Floats:
        count = influences.shape[1]
        return np.sqrt((influences**2).sum(axis=1) * count / max(count - 1, 1))
