"""The table of a pooled fit's `variation_test`; the tests are in `_multiscale/variation.py`."""

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from gwselect._arrays import Floats
from gwselect._inference.variation import ZERO_SHARE
from gwselect._models.multiscale import Multiscale
from gwselect._multiscale.smoothing import SPACE, TIME


def pooled_variation_table(model: Multiscale, count: int, seed: int, alpha: float) -> pd.DataFrame:
    state, layout, rows = model.fit_state, model.design.layout, {}
    outcomes = model.variation(count, seed)
    for number, term in enumerate(state.smoothing.domain.terms):
        own = [outcomes[axis, number] for axis in (SPACE, TIME) if (axis, number) in outcomes]
        best, (*_, estimates, errors) = min(own, key=lambda o: (o.pvalue, -o.statistic)), own[SPACE]
        row = {
            "statistic": best.statistic,
            "pvalue": min(len(own) * best.pvalue, 1.0),  # Bonferroni's, for space and time.
            "estimate": estimates[0] if len(estimates) == 1 else np.nan,
            "pvalue_zero": _wald_pvalue(estimates, errors, float(model.dispersion.dof)),
            "share_zero": 1 - state.selected[:, term.columns[0]].mean(),
        }
        if len(own) > 1:
            row |= {"pvalue_space": own[SPACE].pvalue, "pvalue_time": own[TIME].pvalue}
        # A curve is an effect, whatever the slope of its linear part.
        effect = row["pvalue_zero"] <= alpha or state.smoothing.curved[term.columns[0]]
        varying = "zero in some regions" if ZERO_SHARE <= row["share_zero"] < 1 else "varying"
        verdict = varying if row["pvalue"] <= alpha else "constant" if effect else "no effect"
        rows[term.name or layout.estimable_names[term.columns[0]]] = row | {"verdict": verdict}
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(2, "verdict", table.pop("verdict"))
    return table.reindex(_term_names(model))


def _term_names(model: Multiscale) -> list[str]:
    """Return them in the formula's order, with those that are aliased."""
    layout, own = model.design.layout, model.fit_state.smoothing.domain.terms
    positions = np.flatnonzero(layout.estimable)
    names = {positions[t.columns[0]]: t.name or layout.estimable_names[t.columns[0]] for t in own}
    for name, columns in model.design.observations.term_columns.items():
        if not layout.estimable[columns].any():
            names[columns[0]] = name
    return [names[position] for position in sorted(names)]


def _wald_pvalue(estimates: Floats, errors: Floats, dof: float) -> float:
    """The covariance is itself simulated, so the statistic is Hotelling's.

    For more columns than the simulations can tell apart, their correlations are left out.
    """
    (size, count), sd = errors.shape, np.sqrt(np.mean(errors**2, axis=1)) + 1e-300
    t, errors = estimates / sd, errors / sd[:, None]
    if 2 * size > count:
        return float((1 + np.sum(np.sum(errors**2, axis=0) >= t @ t)) / (1 + count))
    square, spare = (
        t @ np.linalg.pinv(errors @ errors.T / count, hermitian=True) @ t,
        count - size + 1,
    )
    return float(fdtrc(size, np.fmin(spare, dof), square * spare / (count * size)))
