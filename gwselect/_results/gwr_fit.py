"""The result of `gwr`, `gw_ridge` and `gw_lasso`."""

import os
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array
from gwselect._engine.criteria import total_aic
from gwselect._engine.records import Sites
from gwselect._engine.runner import Workers
from gwselect._errors import check_alpha, check_choice, check_count, random_stream
from gwselect._fitting.calibration import Solved
from gwselect._fitting.design import Design, Layout
from gwselect._inference.collinearity import diagnose
from gwselect._inference.goodness import Goodness, local_explained, root_mean_square
from gwselect._inference.path import local_path
from gwselect._inference.significance import CORRECTIONS, reject
from gwselect._inference.variation import variation_table
from gwselect._output.gwr_summary import summarise
from gwselect._output.saved_fit import save_solved
from gwselect._output.summary import Summary
from gwselect._results.collinearity import Collinearity
from gwselect._results.local_models import LocalModels
from gwselect._results.regression import Regression

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class GWRFit(LocalModels, Regression):
    """A geographically weighted regression. It cannot be changed; each table is a fresh copy.

    Tables carry the index labels of the rows used, and a column per term.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> list(fit.params)
    ['Intercept', 'INC', 'HOVAL']
    >>> list(fit.local)
    ['bandwidth', 'weight_sum', 'lambda', 'df', 'sigma2', 'r2', 'influence', 'status']
    """

    _goodness: Goodness

    __repr__ = Regression.__repr__

    @classmethod
    def _of(cls, solved: Solved) -> "GWRFit":
        design, sites, estimates = solved.design, solved.sites, solved.estimates
        goodness = Goodness.of(
            design.sample.family, sites, estimates, solved.calibrated.model.refit
        )
        return cls(design.layout, solved, sites, estimates, goodness.noise, goodness)

    @property
    def _design(self) -> Design:
        return self._solved.design

    @property
    def _workers(self) -> Workers:
        return self._solved.workers

    @property
    def _eta(self) -> Array:
        return self._estimates.eta(self._solved.calibrated.model.refit)

    def _eta_at(self, layout: Layout, sites: Sites) -> Array:
        return self._solved.elsewhere(sites, predicting=True)[1].eta(
            self._solved.calibrated.model.refit
        )

    def _write(self, path: str | os.PathLike[str]) -> None:
        save_solved(self._solved, path)

    @property
    def bw(self) -> float:
        """The bandwidth: a whole number of neighbours, a distance, or a share."""
        bandwidth = self._solved.bandwidth
        return int(bandwidth.value) if bandwidth.kind == "neighbors" else bandwidth.value

    @property
    def bw_search(self) -> pd.DataFrame:
        """Every bandwidth tried, and its score: infinite if infeasible. Empty if `bw` was given."""
        search = self._solved.search
        tried, scores = (search.candidates, search.scores) if search else (np.empty(0), np.empty(0))
        return pd.DataFrame({"bw": tried.astype(type(self.bw)), "score": scores.copy()})

    @property
    def aicc(self) -> float:
        """The corrected AIC. It flatters a fit with selection: compare those by `cv_rmse`."""
        return self._goodness.aicc

    @property
    def aic_total(self) -> float:
        """The paper's total AIC."""
        known = ~np.isnan(self._estimates.sigma2)
        if not known.any():
            return np.nan
        sites, estimates = self._sites.take(known), self._estimates.take(known)
        return total_aic(self._design.sample.family, sites, estimates, self._eta[known])

    @property
    def trace_s(self) -> float:
        """The trace of the hat matrix S."""
        return self._goodness.trace_s

    @property
    def enp(self) -> float:
        """The effective number of parameters, 2 tr S − tr S'S."""
        return self._goodness.enp

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares, or deviance."""
        return self._goodness.deviance

    @property
    def dispersion(self) -> float:
        """The residual variance or quasi-likelihood dispersion behind `bse`; otherwise 1."""
        return self._noise.dispersion

    @property
    def theta(self) -> float | None:
        """The negative binomial's theta."""
        family = self._design.sample.family
        return family.theta if family.name == "negbin" else None

    @property
    def l1_ratio(self) -> float | None:
        """The elastic net's α: 1 for a lasso, and None without selection."""
        return getattr(self._solved.calibrated.model, "l1_ratio", None)

    @cached_property
    def _held_out(self) -> Array:
        calibrated = self._solved.calibrated
        with self._workers.runner("Cross-validating") as runner:
            return calibrated.estimate(self._sites, runner, leave_out=True).eta(
                calibrated.model.refit
            )

    @property
    def cv_rmse(self) -> float:
        """The root mean squared error of predicting each place from a model that never saw it.

        NaN for ``gw_lasso(shrinkage="local")``, which has only an `optimistic_rmse`.
        """
        if self._sites.fraction is not None:
            return np.nan
        return root_mean_square(self._design.sample.family, self._sites, self._held_out)

    @property
    def optimistic_rmse(self) -> float:
        """The "prediction error" of Wheeler's local lasso; NaN for every other model.

        Each place's shrinkage was picked by the very response that it then predicts.
        """
        if self._sites.fraction is None:
            return np.nan
        return root_mean_square(self._design.sample.family, self._sites, self._held_out)

    @cached_property
    def _local_r2(self) -> Array:
        with self._workers.runner("Local R²") as runner:
            return local_explained(self._solved.calibrated.smoother, self._sites, self._eta, runner)

    def _at_observations(self) -> dict[str, Array]:
        return {"r2": self._local_r2, "influence": self._estimates.influence}

    def _standardised(self) -> Array:
        family, sites = self._design.sample.family, self._sites
        size = sites.weights * family.deviance(sites.y, self._eta)
        with np.errstate(divide="ignore", invalid="ignore"):
            size /= self.dispersion * (1 - self._estimates.influence)
            return np.sign(sites.y - family.mean(self._eta)) * np.sqrt(size)

    @property
    def std_resid(self) -> pd.Series:
        """The residuals, or a GLM's deviance residuals, over √(dispersion × (1 − influence))."""
        return self._series(self._standardised(), "std_resid")

    @property
    def cooks_distance(self) -> pd.Series:
        """How far each observation moves the fit."""
        influence = self._estimates.influence
        with np.errstate(divide="ignore", invalid="ignore"):
            distance = self._standardised() ** 2 * influence / ((1 - influence) * self.trace_s)
        return self._series(distance, "cooks_distance")

    def _exported(self) -> dict[str, pd.DataFrame]:
        tables = super()._exported()
        for position, column in enumerate((self.std_resid, self.cooks_distance), 3):
            tables[""].insert(position, column.name, column.array)
        return tables

    def _maps(self) -> tuple[str, ...]:
        return (*super()._maps(), "significant", "std_resid", "cooks_distance", "r2", "influence")

    def _mapped(self, what: str) -> pd.DataFrame | pd.Series:
        return (
            self.significant() * np.sign(self.params)
            if what == "significant"
            else super()._mapped(what)
        )

    def summary(self) -> Summary:
        """Return the summary, which prints as text and has HTML and LaTeX forms.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> "Local coefficients" in fit.summary().as_text()
        True
        """
        return self._summary

    @cached_property
    def _summary(self) -> Summary:
        flags = self.collinearity()._flags()
        return summarise(self._solved, self._goodness, self._overall, self._held_out, flags)

    def at(self, coords: Any) -> LocalModels:
        """Fit the local models at any places; no data is needed there.

        Parameters
        ----------
        coords : array of shape (n, 2), table, or GeoSeries
            In the fit's coordinates; a geometry may be in any CRS.

        Returns
        -------
        LocalModels

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> fit.at([(35, 35)]).params.shape
        (1, 3)
        """
        layout, sites = self._design.at(coords)
        return LocalModels(layout, self._solved, *self._solved.elsewhere(sites), self._noise)

    def significant(
        self, alpha: float = 0.05, method: str = "fdr_bh", *, all_terms: bool = False
    ) -> pd.DataFrame:
        """Mark the coefficients that differ from zero, correcting each term's map of tests.

        Parameters
        ----------
        alpha : float
            The false discovery rate, or the family-wise error rate.
        method : {"fdr_bh", "fdr_by", "bonferroni", "da_silva", "none"}
            Benjamini–Hochberg; Benjamini–Yekutieli; Bonferroni; or da Silva and Fotheringham's
            level of alpha × terms / `enp`.
        all_terms : bool
            Whether to test an unpenalised fit of all terms, at the same bandwidth. P-values
            after selection are optimistic; these are not.

        Returns
        -------
        DataFrame of bool

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> bool(fit.significant(all_terms=True)["Intercept"].all())
        True
        """
        check_alpha(alpha)
        check_choice("method", method, CORRECTIONS)
        fit = GWRFit._of(self._solved.unpenalised()) if all_terms else self
        pvalues, tested = fit._noise.pvalues(fit._tvalues), ~np.isnan(fit._tested)
        rejected = reject(pvalues, tested, alpha, method, fit.enp)
        constant = ~self._solved.calibrated.varying  # One test each, however many locations.
        rejected[:, constant] = pvalues[:, constant] <= alpha
        return self._table(rejected, False)

    def collinearity(self, *, vif_weights: str = "w") -> Collinearity:
        """Diagnose collinearity at every location.

        Parameters
        ----------
        vif_weights : {"w", "sqrt"}
            Whether the VIFs weight by the kernel or, as Wheeler's tables do, by its square root.

        Returns
        -------
        Collinearity

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> data = datasets.load_columbus()
        >>> fit = gwr("CRIME ~ INC + HOVAL", data, ("X", "Y"), bw=11, penalty="none")
        >>> round(float(fit.collinearity().condition_number.max()), 2)
        46.47
        """
        check_choice("vif_weights", vif_weights, ("w", "sqrt"))
        with self._workers.runner("Collinearity") as runner:
            diagnostics = diagnose(self._solved, 1 if vif_weights == "w" else 0.5, runner)
        return Collinearity(self._layout, self._solved, diagnostics)

    def variation_test(
        self, n: int = 199, seed: Any = None, *, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Test whether each term is constant over the map, while the others are free to vary.

        Parameters
        ----------
        n : int
            Data sets simulated under each null.
        seed : int or Generator, optional
        alpha : float
            The level at which the verdicts are reached.

        Returns
        -------
        DataFrame
            A row per term: ``statistic`` (the local estimates' spread, over its mean under the
            null), its ``pvalue``, and a ``verdict``: "no effect", "constant", "varying" or "zero
            in some regions". Behind the verdict are the ``estimate`` as a constant, that one's
            ``pvalue_zero``, and ``share_zero``, of the locations that drop the term.

        Examples
        --------
        >>> from gwselect import gwr, simulate
        >>> fit = gwr("y ~ x1 + x2", simulate("step", seed=1), ("u", "v"))
        >>> fit.variation_test(seed=1).loc["x1", "verdict"]
        'zero in some regions'
        """
        check_alpha(alpha)
        check_count("n", n, int(np.ceil(1 / alpha)) - 1)
        with self._workers.runner("Testing") as runner:
            table = variation_table(self._solved, n, random_stream(seed), alpha, runner)
        return table.reindex(self._layout.terms)

    def plot_search(self, *, ax: Any = None) -> "Figure | Axes":
        """Plot the score of every bandwidth tried.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> figure = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y")).plot_search()
        """
        from gwselect._plots.curves import draw_search

        if self._solved.search is None:
            raise ValueError("The bandwidth was given, so there is no search to plot.")
        unit = self._solved.bandwidth.unit(self._layout.places.longlat)
        return draw_search(self._solved.search, unit, ax)

    def plot_path(self, location: Hashable, *, ax: Any = None) -> "Figure | Axes":
        """Plot the penalised path, and its criterion, at the row with this index label.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> figure = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y")).plot_path(0)
        """
        from gwselect._plots.curves import draw_path

        site = self._layout.site_of(location)
        if not self._estimates.fitted[site]:
            raise ValueError(f"Row {location!r} has no local model; see local['status'].")
        return draw_path(local_path(self._solved, site), f"Row {location}", ax)
