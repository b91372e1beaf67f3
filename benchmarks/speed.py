"""Search and fit, beside peers timed in the same run. Scores show a faster wrong answer."""

from functools import partial

import numpy as np
from common import CENSUS, FIVE, UV, ZILLOW, show, timed, zillow
from glmnet import ElasticNet
from mgwr.gwr import GWR
from mgwr.sel_bw import Sel_BW
from sklearn.metrics.pairwise import haversine_distances
from spglm.family import Binomial, Gaussian, Poisson

from gwselect import datasets, gw_lasso, gw_ridge, gwr, simulate

LONLAT = ("lon", "lat")


def columns(formula, data):
    response, _, *terms = formula.replace("+", " ").split()
    return data[[response]].to_numpy(float), data[terms].to_numpy(float)


def mgwr_fit(formula, data, coords, family):
    arrays = data[list(coords)].to_numpy(), *columns(formula, data)
    bw = Sel_BW(*arrays, family=family, n_jobs=-1).search()
    return bw, GWR(*arrays, bw, family=family, n_jobs=-1).fit().aicc


def against_mgwr(name, formula, data, coords, family):
    theirs = {"gaussian": Gaussian, "poisson": Poisson, "binomial": Binomial}[family]()
    runs = 3 if len(data) < 5000 else 1  # On large data one run takes minutes.
    peer, (bw, aicc) = timed(partial(mgwr_fit, formula, data, coords, theirs), runs, warm=False)
    rows = [{"model": "mgwr", "s": peer, "speed-up": 1.0, "bw": int(bw), "AICc": aicc}]
    for penalty in "none", "lasso":
        options = {"family": family, "penalty": penalty, "progress": False}
        seconds, fit = timed(partial(gwr, formula, data, coords, **options))
        rows.append(
            {"model": penalty, "s": seconds, "speed-up": peer / seconds, "bw": fit.bw}
            | {"AICc": fit.aicc, "cv_rmse": fit.cv_rmse}
        )
    same = gwr(formula, data, coords, family=family, penalty="none", bw=bw, progress=False)
    show(name, [*rows, {"model": "none, at mgwr's bw", "bw": same.bw, "AICc": same.aicc}])


def glmnet_loop(data, bandwidths, l1_ratio):
    """Cross-validate each bandwidth with one call of glmnet per location."""
    y, x = columns(CENSUS, data)
    y, design = y.ravel(), np.column_stack([np.ones(len(x)), x])
    distances = haversine_distances(np.radians(data[["lat", "lon"]]))
    radii = np.sort(distances, axis=1)
    model = ElasticNet(
        alpha=l1_ratio / (2 - l1_ratio), min_lambda_ratio=1e-4, standardize=False, n_splits=0
    )

    def predict(i, bw):
        near = (distances[i] < radii[i, bw - 1]) & (distances[i] > 0)
        w = (1 - (distances[i, near] / radii[i, bw - 1]) ** 2) ** 2
        rows, target = design[near] * np.sqrt(w)[:, None], y[near] * np.sqrt(w)
        pilot, _, rank, _ = np.linalg.lstsq(rows, target)
        variance = np.sum((target - rows @ pilot) ** 2) / (w.sum() - rank)
        spread, scale = np.sqrt(np.cov(y[near], aweights=w, ddof=0)), np.abs(pilot[1:])
        model.fit(x[near] * scale / spread, y[near] / spread, sample_weight=w)
        path = np.vstack([model.intercept_path_ * spread, model.coef_path_ * scale[:, None]])
        path = np.column_stack([path, pilot])
        aic = ((target[:, None] - rows @ path) ** 2).sum(axis=0) / variance + 2 * (path != 0).sum(0)
        terms = path[:, aic.argmin()] != 0
        return design[i, terms] @ np.linalg.lstsq(rows[:, terms], target)[0]

    return [np.mean([(y[i] - predict(i, bw)) ** 2 for i in range(len(y))]) for bw in bandwidths]


def census():
    data = datasets.load_poverty(1970)
    lasso, fit = timed(partial(gwr, CENSUS, data, LONLAT))
    resampling, _ = timed(partial(fit.bootstrap, 1000, seed=1), 3)
    net, fit = timed(partial(gwr, CENSUS, data, LONLAT, penalty="enet"))
    tried = fit.bw_search[np.isfinite(fit.bw_search["score"])]
    peer, scores = timed(partial(glmnet_loop, data, tried["bw"], fit.l1_ratio), 3, warm=False)
    rows = [
        ("glmnet loop", peer, 1.0, tried["bw"].iloc[np.argmin(scores)], np.min(scores)),
        ("elastic net", net, peer / net, fit.bw, tried["score"].min()),
        ("lasso", lasso, np.nan, "", np.nan),
        ("1,000 bootstrap replicates of the lasso", resampling, np.nan, "", np.nan),
    ]
    names = "work", "s", "speed-up", "bw", "CV score"
    show(
        f"1970 census, {len(tried)} bandwidths",
        [dict(zip(names, row, strict=True)) for row in rows],
        4,
    )


def other_models(name, formula, data, coords, constant):
    models = {
        "gwr": gwr,
        "mixed": partial(gwr, constant=constant),
        "gw_ridge": gw_ridge,
        "gw_lasso, local": gw_lasso,
        "gw_lasso, global": partial(gw_lasso, shrinkage="global"),
    }
    seconds = {
        label: timed(partial(model, formula, data, coords, progress=False))[0]
        for label, model in models.items()
    }
    show(name, [{"model": m, "s": s, "over gwr": s / seconds["gwr"]} for m, s in seconds.items()])


def main():
    census()
    other_models("Models on the census", CENSUS, datasets.load_poverty(1970), LONLAT, "pwh")
    if (houses := zillow("10k")) is not None:
        other_models("Models on Zillow", ZILLOW, houses, ("utmX", "utmY"), "age")
        against_mgwr("Zillow, 10,000 rows", ZILLOW, houses, ("utmX", "utmY"), "gaussian")
    for family in "poisson", "binomial":
        points = np.random.default_rng(0).random((2000, 2))
        data = simulate("step", points=points, family=family, seed=1)
        against_mgwr(f"{family}, 2,000 rows", FIVE, data, UV, family)
