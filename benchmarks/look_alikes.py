"""Simulated data for the checks: sound models, and models with one fault each."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist
from scipy.special import expit

FORMULA = "y ~ a + b + c"


class Draw:
    """Places with three predictors: a and c are partly smooth over the map, and b is noise."""

    def __init__(self, seed, n=500, sites=None):
        self.rng = rng = np.random.default_rng(seed)
        self.site = np.arange(n) % (sites or n)
        self.places = rng.random((sites or n, 2))
        self.n, (self.u, self.v) = n, self.places[self.site].T
        self.a, self.c = (self.field() + 0.5 * self.noise() for _ in range(2))
        self.a, self.b, self.c = self.a - self.a.mean(), self.noise(), self.c - self.c.mean()
        self.wave = np.sin(7 * self.u) * np.cos(7 * self.v)
        self.step = np.clip(5 * (self.u - 0.4), 0, 1)

    def noise(self):
        return self.rng.normal(size=self.n)

    def field(self, scale=0.25):
        root = np.linalg.cholesky(np.exp(-cdist(self.places, self.places) / scale))
        return (root @ self.rng.normal(size=len(root)))[self.site]

    def constant(self):
        return self.a + 0.5 * self.b

    def varying(self):
        return np.sin(3 * self.v) + (0.5 + self.u) * self.a + 0.5 * self.b

    def gaussian(self, mean):
        return self.table(mean + 0.5 * self.noise()), {}

    def binomial(self, eta):
        return self.table(self.rng.binomial(1, expit(eta))), {"family": "binomial"}

    def poisson(self, eta):
        return self.table(self.rng.poisson(np.exp(eta))), {"family": "poisson"}

    def negbin(self, eta, family="negbin"):
        return self.table(self.rng.negative_binomial(3, 3 / (3 + np.exp(eta)))), {"family": family}

    def table(self, y):
        return pd.DataFrame({name: vars(self)[name] for name in "uvabc"} | {"y": y})


def correlated(d):
    d.b = 0.7 * d.a + 0.7 * d.b
    return d.gaussian(d.varying())


def skewed_predictor(d):
    d.a = np.exp(0.6 * d.a)
    return d.gaussian(d.varying())


def smooth_predictors(d):
    d.a, d.c = d.field(), d.field()
    return d.gaussian(d.varying() + d.wave * d.c)


def shared_trend(d):
    d.a, d.c = 3 * d.u - 1.5 + 0.4 * d.noise(), 2 * d.u + 0.4 * d.noise()
    return d.gaussian(2 * d.u * (d.a + d.b))


def gamma(d):
    return d.table(d.rng.gamma(3, np.exp(0.4 * d.varying()) / 3)), {"family": "gamma"}


SOUND = {
    "constant slopes": lambda d: d.gaussian(d.constant()),
    "a gradient": lambda d: d.gaussian(d.varying()),
    "a step and a wave": lambda d: d.gaussian(np.sin(3 * d.v) + d.step * d.a + d.wave * d.b),
    "a rough slope": lambda d: d.gaussian((1 + 0.5 * d.field()) * d.a + 0.5 * d.b),
    "a hidden spatial effect": lambda d: d.gaussian(d.varying() + 0.5 * d.field()),
    "unequal noise": lambda d: (d.table(d.varying() + (0.35 + 0.3 * d.u) * d.noise()), {}),
    "correlated predictors": correlated,
    "a skewed predictor": skewed_predictor,
    "predictors without noise": smooth_predictors,
    "binomial": lambda d: d.binomial(d.varying() - 0.6),
    "Poisson": lambda d: d.poisson(0.8 + 0.4 * d.varying()),
    "negative binomial": lambda d: d.negbin(0.8 + 0.4 * d.varying()),
    "gamma": gamma,
    "slopes and predictors with one trend": shared_trend,
}


def hidden_interaction(d):
    return d.gaussian(d.constant() + 0.3 * d.a * d.c + 0.5 * d.field())


def smooth_moderator(d):
    d.c = d.field()
    return d.gaussian(d.constant() + 0.3 * d.b * d.c)


def outliers(d, count=5, size=4.0):
    shifts = np.zeros(d.n)
    shifts[:count] = size * d.rng.choice([-1, 1], count)
    return d.gaussian(d.varying() + shifts)


def clustered_outliers(d):
    nearest = np.argsort(np.hypot(d.u - 0.3, d.v - 0.6))[:12]
    return d.gaussian(d.varying() + 5.0 * np.isin(range(d.n), d.rng.choice(nearest, 5, False)))


def wild_counts(d):
    data, options = d.poisson(0.8 + 0.4 * d.varying())
    return data.assign(y=np.where(data.index < 5, 6 * data["y"] + 20, data["y"])), options


def fine_correlation(d):
    data, _ = d.gaussian(d.varying() + 0.6 * d.field(0.05))
    return data, {"constant": "Intercept"}


def repeats(d):
    d = Draw(d.rng, d.n, sites=d.n // 5)
    return d.gaussian(d.varying() + 0.6 * d.noise()[d.site])


def zeros(d, family):
    data, options = getattr(d, family)(1.8 + 0.3 * d.varying())
    return data.assign(y=data["y"] * (d.rng.random(d.n) > 0.2)), options


def collinear(d):
    d.b = np.where(d.u < 0.5, d.a + 0.1 * d.b, d.b)
    return d.gaussian(d.varying() + d.step * d.b)


def confounded(d):
    d.c = 4 * np.hypot(d.u - d.rng.random(), d.v - d.rng.random()) + 0.03 * d.noise()
    return d.gaussian(d.constant() + np.sin(3 * d.u) + d.v)


# Each is the kind that must be found, any term that it must name, and the data.
FAULTY = {
    "2 tanh a": ("curve", "a", lambda d: d.gaussian(2 * np.tanh(d.a) + 0.5 * d.field())),
    "a mild square, beside a gradient": (
        "curve",
        "a",
        lambda d: d.gaussian(d.varying() + 0.15 * d.a**2),
    ),
    "a curve, Poisson": ("curve", "a", lambda d: d.poisson(1.5 + 0.4 * d.a - 0.25 * d.a**2)),
    "a curve, binomial": ("curve", "a", lambda d: d.binomial(1 + d.constant() - 0.8 * d.a**2)),
    "a:c": ("interaction", "a c", hidden_interaction),
    "b:c, with a smooth c": ("interaction", "b c", smooth_moderator),
    "a:c, Poisson": (
        "interaction",
        "a c",
        lambda d: d.poisson(1 + 0.3 * d.constant() + 0.25 * d.a * d.c),
    ),
    "five outliers of 8 sd": ("outliers", "", outliers),
    "five neighbouring outliers": ("outliers", "", clustered_outliers),
    "five wild counts": ("outliers", "", wild_counts),
    "a hidden effect, constant intercept": ("autocorrelation", "", fine_correlation),
    "five visits to a site": ("repeated_sites", "", repeats),
    "negative binomial as Poisson": (
        "dispersion",
        "",
        lambda d: d.negbin(1.2 + 0.4 * d.varying(), "poisson"),
    ),
    "log-normal response": (
        "skew",
        "",
        lambda d: (d.table(np.exp(0.3 * d.varying() + 0.5 * d.noise())), {}),
    ),
    "exponential errors": (
        "skew",
        "",
        lambda d: (d.table(d.varying() + d.rng.exponential(0.7, d.n)), {}),
    ),
    "a fifth of Poisson counts lost": ("zeros", "", lambda d: zeros(d, "poisson")),
    "a fifth of negative binomial counts lost": ("zeros", "", lambda d: zeros(d, "negbin")),
    "a and b alike in the west": ("collinearity", "", collinear),
    "distance to a centre": ("confounding", "c", confounded),
}
