"""Responses of the gamma, Tweedie, beta and t families, and of the further links."""

import numpy as np
from scipy.special import expit
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from reference.plain import scattered

GLMS = {
    "gamma": families.Gamma(links.Log()),
    "tweedie": families.Tweedie(var_power=1.4),
    "log": families.Gaussian(links.Log()),
    "probit": families.Binomial(links.Probit()),
    "cloglog": families.Binomial(links.CLogLog()),
}


def response(kind, eta, rng):
    mean = np.exp(eta)
    if kind == "gamma":
        return rng.gamma(4, mean / 4)
    if kind == "tweedie":  # The power is 1.4, and the dispersion 1.
        return rng.gamma(1.5 * rng.poisson(mean**0.6 / 0.6), 0.4 * mean**0.4)
    if kind == "beta":
        return rng.beta(12 * expit(eta - 1), 12 * expit(1 - eta))
    if kind == "t":
        return eta + 0.3 * rng.standard_t(3, len(eta))
    if kind == "log":
        return mean + 0.5 * rng.normal(size=len(eta))
    return rng.binomial(1, GLMS[kind].link.inverse(eta - 0.3))


def table(kind, n=200, p=3, seed=0):
    """Return `scattered` data with such a response, and an offset o."""
    data, formula, x = scattered(n, p, seed)
    rng = np.random.default_rng([seed, 1])
    data["o"] = rng.normal(0, 0.2, n)
    data["y"] = response(kind, (data["eta"] + data["o"]).to_numpy(), rng)
    return data, formula, x
