"""Score tests of variation, which say what terms to admit to a search among very many.

With r the residuals of a fit that holds a term constant, and K the prior covariance that its fields
would give the rows, the statistic is Q = r'WKWr (Lin 1997). Its null distribution is taken to be a
multiple of χ², with the mean and the variance that it has in data simulated from that fit.
"""

import numpy as np
from scipy.special import chdtrc

from gwselect._arrays import Floats
from gwselect._engine import Runner
from gwselect._multiscale import control
from gwselect._multiscale.additive.fields import Field
from gwselect._multiscale.additive.model import Pooled
from gwselect._multiscale.additive.simulation import simulated, wild_scales
from gwselect._multiscale.working_model import WorkingModel


def variation_pvalues(null: Pooled, added: Pooled, working: WorkingModel, runner: Runner) -> Floats:
    """Return a p-value for each of the domain's terms, of the variation that `added` gives it."""
    system, weights = null.system(working, runner), working.weights
    rest = working.global_fit(working.y[:, None])[1]
    rest /= (scale := np.sqrt(float(weights @ rest[:, 0] ** 2) / working.n) or 1.0)
    observed = rest - system.whitened_fit(rest, control.ROUGH / 10)[1]
    y = simulated(system, wild_scales(system, observed[:, 0]), 2 * control.SIMULATIONS, 0)[1]
    drawn = y - system.whitened_fit(y, control.ROUGH)[1]
    variance = working.dispersion / scale**2
    if np.isnan(variance):
        variance = float(weights @ observed[:, 0] ** 2 / np.mean(weights @ drawn**2))
    residuals = np.hstack([observed / np.sqrt(variance + 1e-300), drawn])

    by_column = np.zeros((working.x.shape[1], residuals.shape[1]))
    for field in added.components():
        if isinstance(field, Field):
            u = np.zeros((*field.sd.shape, residuals.shape[1]))
            field.basis(working).add_transposed(weights, residuals, u)
            field.unwhiten_transposed(u)
            by_column[field.columns] += np.einsum("kjc,kjc->jc", u, u)
    terms = [term.columns for term in working.domain.terms]
    means = by_column[:, 1:].mean(axis=1) + 1e-300
    # So few draws give a poor variance, so the columns share their degrees of freedom.
    dof = 2 / np.mean(
        np.var(by_column[added.varying, 1:] / means[added.varying, None], axis=1) + 1e-9
    )
    ratios = np.array([by_column[own, 0].sum() / means[own].sum() for own in terms])
    dofs = dof * np.array([len(own) for own in terms])
    return chdtrc(dofs, ratios * dofs)  # It is 1 for a term to which nothing is added.
