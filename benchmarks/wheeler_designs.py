"""Data sets of simulation studies 4 and 6 in Wheeler's dissertation (2006, chapter 6)."""

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

# Means and variances of the coefficient processes.
STUDIES = {
    4: ((1.0, 5.0), (0.5, 0.5)),
    6: ((1.0, 5.0, 5.0, 0.0), (0.1, 0.5, 0.5, 1e-7)),
}
RANGE = 10.0


def draw_study(study: int, weight: float, seed: int) -> pd.DataFrame:
    """Draw one data set on the 10 × 10 grid: u, v, x1.., y and the true beta1...

    The predictors are the leading principal components of ten standard normal columns; x2 is
    then replaced by weight · x1 + (1 − weight) · x2. The model has no intercept. One seed
    gives the same coefficients, components and errors at every weight.
    """
    if study not in STUDIES:
        raise ValueError(f"study must be 4 or 6; got {study!r}.")
    means, variances = STUDIES[study]
    p = len(means)
    rng = np.random.default_rng(seed)
    coords = np.mgrid[1:11, 1:11].reshape(2, -1).T.astype(float)
    n = len(coords)

    sample = rng.standard_normal((n, 10))
    sample -= sample.mean(axis=0)
    axes = np.linalg.svd(sample, full_matrices=False).Vh[:p]
    x = sample @ (axes.T * np.sign(axes[:, 0]))  # LAPACK builds differ in the signs they return.
    x[:, 1] = weight * x[:, 0] + (1 - weight) * x[:, 1]

    root = np.linalg.cholesky(np.exp(-cdist(coords, coords) / RANGE))
    beta = means + root @ rng.standard_normal((n, p)) * np.sqrt(variances)
    y = (x * beta).sum(axis=1) + rng.standard_normal(n)

    terms = range(1, p + 1)
    columns = ["u", "v", *(f"x{k}" for k in terms), "y", *(f"beta{k}" for k in terms)]
    return pd.DataFrame(np.column_stack([coords, x, y, beta]), columns=columns)


def wheeler_priors(study: int) -> dict[str, float]:
    """Return the priors that the dissertation uses in a study, as `svcp` takes them."""
    return {
        "mean": 0.0,
        "mean_sd": 100.0,
        "T_df": len(STUDIES[study][0]) + 1,
        "T_scale": 0.1,
        "tau2_shape": 1.0,
        "tau2_scale": 0.01,
        "phi_shape": 0.021,
        "phi_rate": 0.01,
    }
