"""Slow, plain versions of the method, written from the mathematics and sharing no code with it."""

import os
from pathlib import Path
from typing import NamedTuple

import libpysal
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.linear_model import lars_path

XY = ("u", "v")

KERNELS = {
    "bisquare": lambda u: np.where(u < 1, (1 - u**2) ** 2, 0),
    "tricube": lambda u: np.where(u < 1, (1 - u**3) ** 3, 0),
    "epanechnikov": lambda u: np.where(u < 1, 1 - u**2, 0),
    "boxcar": lambda u: np.where(u < 1, 1.0, 0),
    "gaussian": lambda u: np.exp(-(u**2) / 2),
    "exponential": lambda u: np.exp(-u),
}


def gwr4(name):
    """Return one of the tables of GWR4's results that libpysal ships."""
    folder = Path(libpysal.__file__).parent / "examples" / name.split("_")[0]
    return pd.read_csv(folder / f"{name}_listwise.csv", skipinitialspace=True)


def outside_file(name):
    """Return the path of a public data file that does not ship with the project, or skip."""
    path = Path(os.environ.get("GWSELECT_DATA", "/nowhere"), name)
    if not path.is_file():
        pytest.skip(f"{name} is not in the folder named by GWSELECT_DATA")
    return path


def scattered(n=120, p=4, seed=0, rho=0.3, noise=0.5):
    """Return a table, its formula and its design: x1 matters in half the map, x2 everywhere."""
    rng = np.random.default_rng(seed)
    u, v = rng.random((2, n))
    x = np.sqrt(1 - rho) * rng.normal(size=(n, p)) + np.sqrt(rho) * rng.normal(size=(n, 1))
    data = pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(p)])
    formula = "y ~ " + " + ".join(data)
    data["eta"] = 0.3 + np.clip(3 * u - 1, 0, 1) * x[:, 0] + 0.4 * x[:, 1]
    data = data.assign(u=u, v=v, y=data["eta"] + noise * rng.normal(size=n))
    data["a"] = rng.uniform(0.3, 3, n)
    return data, formula, np.column_stack([np.ones(n), x])


def kernel_weights(data, bw, kernel="bisquare", kind="neighbors", at=None, coords=XY, time_bw=None):
    points = data[list(coords)].to_numpy()
    distances = cdist(points if at is None else at, points)
    radius = np.sort(distances, axis=1)[:, [bw - 1]] if kind == "neighbors" else bw
    if time_bw is None:
        return KERNELS[kernel](distances / radius)
    times = data["t"].to_numpy(float)
    return KERNELS[kernel](distances / radius) * KERNELS[kernel](
        abs(times[:, None] - times) / time_bw
    )


def wls(x, y, w):
    return np.linalg.lstsq(x * np.sqrt(w)[:, None], y * np.sqrt(w), rcond=None)[0]


def projector(x, w):
    """Return the matrix that takes y to the weighted least-squares coefficients."""
    return np.linalg.solve(x.T @ (x * w[:, None]), x.T * w)


def hat_matrix(x, weights):
    return np.array([row @ projector(x, w) for row, w in zip(x, weights, strict=True)])


def charge(df, m, tuning):
    if tuning == "aicc":
        return 2 * df * m / (m - df - 1) if m > df + 1 else np.inf
    return df * (2 if tuning == "aic" else np.log(m))


class Lasso(NamedTuple):
    shrunk: np.ndarray
    unshrunk: np.ndarray
    selected: np.ndarray
    strength: float
    sigma2: float
    dropped: bool


def lasso_knots(x, y, w, scale, free=(0,)):
    """Return λ and the coefficients at each knot, for the penalty λ Σ |b / scale|."""
    is_free = np.isin(np.arange(x.shape[1]), free)
    x, y, scale = x[w > 0] * np.sqrt(w[w > 0])[:, None], (y * np.sqrt(w))[w > 0], np.abs(scale)
    inverse = np.linalg.pinv(x[:, is_free])
    rest = x[:, ~is_free] - x[:, is_free] @ inverse @ x[:, ~is_free]
    # scikit-learn stops below a fixed absolute penalty, so the problem is blown up.
    target = 1e6 * (y - x[:, is_free] @ inverse @ y)
    alphas, _, path = lars_path(rest * scale[~is_free], target, method="lasso")
    knots = np.zeros((len(alphas), x.shape[1]))
    knots[:, ~is_free] = np.where(np.abs(path.T) < 1e-8, 0, path.T) * scale[~is_free] / 1e6
    knots[:, is_free] = (y - knots @ x.T) @ inverse.T
    return 2 * len(y) * alphas / 1e6, knots


def adaptive_lasso(x, y, k, a=1.0, tuning="aic", free=(0,), inflation=1.0):
    w, m = k * a, k.sum()
    pilot = wls(x, y, w)
    sigma2 = w @ (y - x @ pilot) ** 2 / (m - x.shape[1]) / inflation
    lambdas, knots = lasso_knots(x, y, w, pilot, free)
    chosen = (knots != 0) | np.isin(np.arange(x.shape[1]), free)
    scores = [
        w @ (y - x @ knot) ** 2 / sigma2 + charge(terms.sum(), m, tuning)
        for knot, terms in zip(knots, chosen, strict=True)
    ]
    best = int(np.argmin(scores))
    refit = np.zeros(x.shape[1])
    refit[chosen[best]] = wls(x[:, chosen[best]], y, w)
    dropped = bool((chosen[:-1] & ~chosen[1:]).any())
    return Lasso(knots[best], refit, chosen[best], lambdas[best], sigma2, dropped)


def kkt_violation(gradient, coef, pilot, strength, l1_ratio):
    """Return how far slopes are from optimal, given the loss's gradient, in units of λ/|pilot|."""
    pull = -gradient * np.abs(pilot) - 2 * strength * (1 - l1_ratio) * coef / np.abs(pilot)
    bound = strength * l1_ratio
    excess = np.where(coef != 0, np.abs(pull - bound * np.sign(coef)), np.abs(pull) - bound)
    return excess.max() / max(strength, 1e-2)


def words(fit):
    """Return the summary on one line, so that a phrase is found wherever the text wraps."""
    return " ".join(str(fit.summary()).split())


def held_out_errors(fit):
    """Return the summary's cross-validated RMSE, unrounded: the local and the global model's."""
    return fit.summary().tables["Fit"].loc["Cross-validated RMSE"].tolist()
