"""The models as a scikit-learn estimator. It needs the `sklearn` extra."""

import sys
from functools import partial
from itertools import permutations
from numbers import Integral
from traceback import walk_stack
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd

from gwselect._api.gwr import gwr
from gwselect._api.multiscale import multiscale_gwr
from gwselect._api.refitting import within
from gwselect._arrays import Floats
from gwselect._data.coordinates import are_lon_lat
from gwselect._engine.search import NoBandwidthError
from gwselect._errors import check_choice, require, suggestion, warn

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, RegressorMixin  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["GWRegressor"]

_MODELS: dict[str, Any] = {"gwr": gwr, "multiscale_gwr": multiscale_gwr}
_SELECTORS = "sklearn.feature_selection"


class GWRegressor(RegressorMixin, BaseEstimator):
    """Geographically weighted regression on the columns of X, two of which say where a row is.

    Parameters
    ----------
    coords : two column names or positions
        The coordinates. Every other column is a predictor, and there is an intercept. In a
        Pipeline, pass these two through untransformed: scaling each separately distorts the map.
    model : {"gwr", "multiscale_gwr"}
        One bandwidth, or one for each term.
    penalty, tuning, bw, bw_type, longlat, family, n_jobs
        As in those functions. If `bw` is more neighbours than a fold has rows, all the rows are
        used.
    kernel : str, optional
        By default "bisquare"; but "gaussian" if there are too few rows for any bisquare bandwidth.
    options : dict, optional
        Any of their other keywords that hold no data, such as ``{"keep": "x2"}``.

    Attributes
    ----------
    result_ : GWRFit or MultiscaleFit
        The fit, with its summary, maps and intervals. Columns without names are called x0, x1 and
        so on.
    coef_ : array of shape (rows, predictors)
        The local slopes at the rows that were fitted.
    intercept_ : array of shape (rows,)
    feature_importances_ : array of shape (columns of X,)
        The root mean square of each predictor's standardised local slopes. The two coordinates get
        a value just above the largest, so that `RFE` and `SelectFromModel` keep them.
    bw_ : float, or Series by term
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Examples
    --------
    >>> from gwselect import datasets
    >>> from gwselect.sklearn import GWRegressor
    >>> data = datasets.load_georgia()
    >>> X, y = data[["X", "Y", "PctRural", "PctBlack"]], data["PctPov"]
    >>> GWRegressor(coords=("X", "Y")).fit(X, y).coef_.shape
    (159, 2)
    """

    def __init__(
        self,
        coords: Any = (0, 1),
        *,
        model: Literal["gwr", "multiscale_gwr"] = "gwr",
        penalty: str = "lasso",
        tuning: str = "aic",
        bw: Any = None,
        bw_type: str = "neighbors",
        kernel: str | None = None,
        longlat: bool | None = None,
        family: Any = "gaussian",
        n_jobs: int | None = None,
        options: dict[str, Any] | None = None,
    ) -> None:
        self.coords, self.model, self.options = coords, model, options
        self.penalty, self.tuning, self.family = penalty, tuning, family
        self.bw, self.bw_type, self.kernel, self.longlat = bw, bw_type, kernel, longlat
        self.n_jobs = n_jobs

    def set_params(self, **params: Any) -> Self:
        """Set parameters; each replaces any entry of its name in `options`."""
        super().set_params(**params)
        if "options" not in params and params.keys() & (self.options or {}).keys():
            self.options = {k: v for k, v in (self.options or {}).items() if k not in params}
        return self

    # Naming `sample_weight` in the signature would tell a meta-estimator, such as bagging, that a
    # weight of 2 is two rows. Here it is one row of twice the precision.
    __metadata_request__fit: ClassVar = {"sample_weight": None}

    def fit(self, X: Any, y: Any, **params: Any) -> Self:
        """Search for the bandwidth, unless it is given, and fit at every row.

        The one further parameter is ``sample_weight``, which is `gwr`'s `weights`.
        """
        check_choice("model", self.model, list(_MODELS))
        weights = params.pop("sample_weight", None)
        for name in params:
            raise TypeError(f"fit() got an unexpected keyword argument {name!r}")
        index = X.index if isinstance(X, pd.DataFrame) else None
        X, y = validate_data(
            self, X, y, y_numeric=True, ensure_min_samples=3, ensure_min_features=2
        )
        table = self._table(X, index)
        keywords = {"progress": False, **self._keywords()}
        keywords["coords"] = self._coordinates(keywords["coords"], list(table))
        response = "y"
        while response in table:
            response += "_"
        table[response] = y
        if weights is not None:
            keywords["weights"] = np.asarray(weights)
        keywords = within(
            keywords, len(table) if weights is None else int(np.count_nonzero(weights))
        )
        fit = partial(_MODELS[keywords.pop("model")], f"{response} ~ .", table, **keywords)
        try:
            self.result_ = fit(kernel=keywords["kernel"] or "bisquare")
        except NoBandwidthError:
            if keywords["kernel"] is not None:
                raise
            self.result_ = fit(kernel="gaussian")
        self.intercept_, self.bw_ = self.result_.params.to_numpy()[:, 0], self.result_.bw
        return self

    def _keywords(self) -> dict[str, Any]:
        """Return the parameters, with the `options` in place of those left at their defaults."""
        keywords, defaults = self.get_params(deep=False), GWRegressor().get_params()
        options = keywords.pop("options") or {}
        for name in keywords.keys() & options.keys():
            if repr(keywords[name]) not in (repr(defaults[name]), repr(options[name])):
                raise ValueError(
                    f"{name} is {keywords[name]!r}, but options has {options[name]!r} for it. "
                    "Take it out of options."
                )
        return keywords | options

    @property
    def coef_(self) -> Floats:
        check_is_fitted(self)
        # scikit-learn's selectors match `coef_` to the columns of X by position, without a check.
        # Where there is none, they take `feature_importances_`.
        if sys._getframe(1).f_globals.get("__name__", "").startswith(_SELECTORS):
            raise AttributeError("coef_ lacks the coordinates' columns; use feature_importances_.")
        return self.result_.params.to_numpy()[:, 1:]

    @property
    def feature_importances_(self) -> Floats:
        check_is_fitted(self)
        names = list(self._table(np.empty((0, self.n_features_in_)), None))
        positions = [names.index(name) for name in self.result_._layout.places.axis_names]
        callers = (frame.f_globals.get("__name__") for frame, _ in walk_stack(sys._getframe()))
        if f"{_SELECTORS}._rfe" in callers and {*self.coords} not in ({0, 1}, {-2, -1}):
            raise ValueError(
                f"RFE drops columns, which would move those that coords={self.coords!r} means. Put "
                "the coordinates first in X, and pass coords=(0, 1)."
            )
        slopes = self.result_.params_standardized.iloc[:, 1:]
        sizes = np.sqrt((slopes**2).mean().fillna(0).to_numpy())
        found = np.full(self.n_features_in_, 1.01 * sizes.max(initial=0) or 1.0)
        found[~np.isin(range(self.n_features_in_), positions)] = sizes
        return found

    def predict(self, X: Any) -> Floats:
        """Return the mean of the response at each row."""
        check_is_fitted(self)
        table = self._table(validate_data(self, X, reset=False), None)
        return self.result_.predict(table).to_numpy(copy=True)

    def _table(self, X: Floats, index: pd.Index | None) -> pd.DataFrame:
        names = getattr(self, "feature_names_in_", [f"x{j}" for j in range(self.n_features_in_)])
        return pd.DataFrame(X.astype(float), index, list(names))

    def _coordinates(self, coords: Any, names: list[str]) -> tuple[str, ...]:
        if np.shape(coords) != (2,):
            raise ValueError(f"coords must name or number two columns of X; got {coords!r}.")
        chosen = tuple(self._column(each, names) for each in coords)
        if tuple(coords) != (0, 1) or _look_like_coordinates(chosen):
            return chosen
        if likely := next(filter(_look_like_coordinates, permutations(names[2:], 2)), None):
            warn(
                f"The coordinates are the first two columns, {chosen}. If they should be {likely}, "
                "pass those as coords=."
            )
        return chosen

    def _column(self, given: Any, names: list[str]) -> str:
        if isinstance(given, Integral):
            if not -len(names) <= int(given) < len(names):
                raise ValueError(f"coords has {given}, but X has only {len(names)} columns.")
            return names[int(given)]
        if not hasattr(self, "feature_names_in_"):
            raise ValueError(
                f"coords names {given!r}, but the columns of X have no names. Give positions, or "
                'call set_output(transform="pandas") on the Pipeline.'
            )
        # A ColumnTransformer puts the name of its step in front.
        prefixed = [name for name in names if name.endswith(f"__{given}")]
        found = [name for name in names if name == given] or prefixed
        if len(found) != 1:
            raise ValueError(
                f"coords: {given!r} must match exactly one column of X. {suggestion(given, names)}"
            )
        return found[0]


def _look_like_coordinates(names: tuple[str, ...]) -> bool:
    planar = sorted(map(str.lower, names)) in (["x", "y"], ["easting", "northing"])
    return planar or are_lon_lat(*names) or are_lon_lat(*names[::-1])
