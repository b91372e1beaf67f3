"""The result of `gwr`, `gw_ridge` and `gw_lasso`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._engine import Layout, Targets
from gwselect._engine.criteria import total_aic
from gwselect._errors import random_stream
from gwselect._findings import report
from gwselect._inference.variation import checked_simulations, variation_table
from gwselect._plots import Picture, on_figure
from gwselect._results.gwr_models import GWRModels
from gwselect._results.kernel_fit import KernelFit


@dataclass(frozen=True, eq=False, repr=False)
class GWRFit(GWRModels, KernelFit):
    """A geographically weighted regression. It cannot be changed; each table is a fresh copy.

    Tables carry the index labels of the rows used, and have a column for each coefficient.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> list(fit.params)
    ['Intercept', 'INC', 'HOVAL']
    >>> list(fit.local)
    ['bandwidth', 'weight_sum', 'lambda', 'df', 'sigma2', 'r2', 'influence', 'status']
    """

    @property
    def bw(self) -> float:
        """The bandwidth: a whole number of neighbours, a distance, or a share."""
        bandwidth = self._model.bandwidth
        return int(bandwidth.value) if bandwidth.kind == "neighbors" else bandwidth.value

    @property
    def bw_time(self) -> Any:
        """The bandwidth in time: a Timedelta for dates, and infinity if time does not matter.

        None for a fit without `time`.
        """
        clock = self._layout.places.clock
        return None if clock is None else clock.length(self._model.bandwidth.time_bw)

    @property
    def bw_search(self) -> pd.DataFrame:
        """Every bandwidth tried, and its score. Empty if `bw` was given.

        The score is infinite if the bandwidth is infeasible. Above 1,000 places the scores are
        approximate, unless `search_sample` was None. A search in time adds the column ``bw_time``,
        which for dates is a number of days.
        """
        search, pairs = self._model.search, self._model.time_search
        if pairs is not None:
            columns = {"bw": pairs.values.astype(type(self.bw)), "bw_time": pairs.time_bws}
            return pd.DataFrame(columns | {"score": pairs.scores}, copy=True)
        tried, scores = (search.candidates, search.scores) if search else (np.empty(0), np.empty(0))
        return pd.DataFrame({"bw": tried.astype(type(self.bw)), "score": scores.copy()})

    @property
    def aic_total(self) -> float:
        """The total AIC of Brooks (2013), which ``criterion="aic"`` minimises.

        For a Gaussian response it is the sum over locations of log σ² + r²/σ² + 2 df/m. Here r is
        the residual, and σ², df and m are ``sigma2``, ``df`` and ``weight_sum`` in `local`.
        """
        known = ~np.isnan(self._estimates.sigma2)
        if not known.any():
            return np.nan
        targets, estimates = self._model.targets.take(known), self._estimates.take(known)
        family = self._model.design.sample.family
        return total_aic(family, targets, estimates, self._model.eta[known])

    @property
    def l1_ratio(self) -> float | None:
        """The elastic net's mixing parameter: 1 for a lasso, and None without selection."""
        return self._model.estimator.l1_ratio

    @property
    def optimistic_rmse(self) -> float:
        """The "prediction error" of Wheeler's local lasso; NaN for every other model.

        It is optimistic, because the shrinkage at each place is chosen by using the same response
        that is then predicted.
        """
        return self._model.optimistic_rmse

    def _by_location(self) -> dict[str, Floats]:
        own = {"r2": self._local_r2, "influence": self._estimates.influence}
        return super()._by_location() | own | self._row_weights()

    @property
    def cooks_distance(self) -> pd.Series:
        """Cook's distance: how much each observation influences the fit."""
        influence = self._estimates.influence
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self._standardised() ** 2 * influence / ((1 - influence) * self.trace_s)
        return self._series(distance, "cooks_distance")

    def _exported(self) -> dict[str, pd.DataFrame]:
        tables = super()._exported()
        tables[""].insert(4, "cooks_distance", self.cooks_distance.array)
        return tables

    def _maps(self) -> tuple[str, ...]:
        return (*super()._maps(), "cooks_distance", "influence")

    def at(self, coords: Any = None, *, time: Any = None, distances: Any = None) -> Any:
        """Fit the local models at any places; no data is needed there.

        Parameters
        ----------
        coords : array of shape (n, 2), table, GeoSeries, or xarray Dataset
            In the fit's coordinates; a geometry or a raster may be in any CRS.
        time, distances
            As in `predict`.

        Returns
        -------
        GWRModels
            For a raster, RasterModels, whose tables are Datasets on its grid.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> fit.at([(35, 35)]).params.shape
        (1, 3)
        """
        return self._anywhere(coords, time, distances)

    def _at(self, layout: Layout, targets: Targets) -> GWRModels:
        return GWRModels(layout, self._model, self._model.at(targets))

    def variation_test(
        self, n: int = 199, seed: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Test whether each term is constant over the map, while the others are free to vary.

        Parameters
        ----------
        n : int
            The number of data sets simulated under each null hypothesis.
        seed : int or Generator, optional
            Seeds the simulation, so that the result can be reproduced.
        alpha : float
            The significance level of the tests behind the verdicts.

        Returns
        -------
        DataFrame
            A row per coefficient. ``statistic`` is the variance of the local estimates, divided by
            its mean under the null hypothesis, and ``pvalue`` is its p-value. The ``verdict`` is
            "no effect", "constant", "varying" or "zero in some regions"; or "inconclusive" if only
            the global model (one coefficient per column) shows an effect. The verdict also uses
            ``estimate``, the coefficient when it is held constant; ``pvalue_zero``, which tests
            that this constant is 0; and ``share_zero``, the share of locations that drop it.

        Examples
        --------
        >>> from gwselect import gwr, simulate
        >>> fit = gwr("y ~ x1 + x2", simulate("step", seed=1), ("u", "v"))
        >>> fit.variation_test(seed=1).loc["x1", "verdict"]
        'zero in some regions'
        """
        n = checked_simulations(n, alpha)
        with self._model.workers.runner("Testing") as runner:
            table = variation_table(self._model, n, random_stream(seed), alpha, runner)
        called = table.index[table["pvalue"] <= alpha]
        report(self._checks.false_variation(list(called)))
        return table.reindex(self._layout.column_names)

    def plot_search(self, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Plot the score of every bandwidth tried.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> figure = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y")).plot_search()
        """
        from gwselect._plots.curves import draw_pairs, draw_search

        model, clock = self._model, self._layout.places.clock
        unit = model.bandwidth.unit(model.design.sample.space)
        if model.time_search is not None and clock is not None:
            labels = (unit, clock.unit), model.judged_by.axis
            return draw_pairs(model.time_search, model.bandwidth, *labels, on_figure(ax, figsize))
        if model.search is None:
            raise ValueError("The bandwidth was given, so there is no search to plot.")
        return draw_search(model.search, unit, model.judged_by.axis, on_figure(ax, figsize))

    def plot_path(self, location: Hashable, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Plot the coefficients and the tuning criterion against the penalty λ, at one location.

        `location` is the index label of a row.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> figure = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y")).plot_path(0)
        """
        from gwselect._plots.curves import draw_path

        target = self._layout.target_of(location)
        if not self._estimates.fitted[target]:
            raise ValueError(f"Row {location!r} has no local model; see local['status'].")
        terms = np.array(self._layout.estimable_names)[self._model.varying].tolist()
        chosen = float(self._estimates.penalty[target])
        path, title = self._model.path(target), f"Row {location}"
        return draw_path(path, terms, chosen, title, on_figure(ax, figsize))
