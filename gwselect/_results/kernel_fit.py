"""What every fit with bandwidths has: scores, significance and collinearity."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._data.coordinates import Places
from gwselect._diagnostics.checks import Checks
from gwselect._engine import Layout, Targets
from gwselect._errors import GWSelectWarning, check_alpha, check_choice
from gwselect._findings import Finding, report
from gwselect._inference.collinearity import diagnose
from gwselect._inference.local_r2 import local_explained
from gwselect._inference.significance import Correction, reject
from gwselect._models.goodness import charged_aicc, stretch_parameters
from gwselect._models.kernel import KernelModel
from gwselect._results.check import Check
from gwselect._results.collinearity import Collinearity
from gwselect._results.local_models import LocalModels
from gwselect._results.regression import Regression
from gwselect._space.stretch import Anisotropy

VIFWeights = Literal["w", "sqrt"]

# The maps that exist only at the observations' own places and times.
_OF_ROWS: tuple[str, ...] = ("fittedvalues", "resid", "cv_resid", "std_resid", "cooks_distance")
_OF_ROWS += ("r2", "influence", "weight")


@dataclass(frozen=True, eq=False, repr=False)
class KernelFit(LocalModels, Regression):
    __repr__ = Regression.__repr__

    @classmethod
    def _of(cls, model: KernelModel) -> Self:
        return cls(model.design.layout, model, model.own)

    def _maps(self) -> tuple[str, ...]:
        return (
            *super()._maps(),
            "significant",
            "cv_resid",
            "std_resid",
            "r2",
            *self._row_weights(),
        )

    def _by_location(self) -> dict[str, Floats]:
        return super()._by_location() | {"r2": self._local_r2} | self._row_weights()

    def _row_weights(self) -> dict[str, Floats]:
        robustness = self._model.robustness
        return {} if robustness is None else {"weight": robustness}

    def _signs(self, **tests: Any) -> pd.DataFrame:
        return self.significant(**tests) * np.sign(self.params)

    def _at(self, layout: Layout, targets: Targets) -> LocalModels:
        return LocalModels(layout, self._model, self._model.at(targets))

    def _at_times(self, what: str, places: Places) -> LocalModels | None:
        if what in _OF_ROWS or what == "significant":
            return None
        design = self._model.design
        layout, targets = design.elsewhere(places, places.complete)
        with warnings.catch_warnings():  # The picture itself shows where there is no estimate.
            warnings.simplefilter("ignore", GWSelectWarning)
            return self._at(layout, targets)

    @cached_property
    def _checks(self) -> Checks:
        return Checks(self._model)

    def _findings(self) -> list[Finding]:
        return self._checks.findings

    def check(self) -> Check:
        """Look for what else could explain the maps, and say what to try next.

        It looks for curved effects, interactions, outliers, residual spatial correlation, repeated
        sites, over-dispersion, excess zeros, skew, local collinearity, and spatial confounding: a
        predictor so smooth over the map that its effect cannot be separated from that of an
        unmeasured spatial variable.

        Returns
        -------
        Check
            It prints as a short report, and has `to_frame` and `plot`.

        Examples
        --------
        >>> from gwselect import gwr, simulate
        >>> data = simulate("gradient", size=20, seed=1).eval("y = y + x2 * x3")
        >>> found = gwr("y ~ x1 + x2 + x3", data, ("u", "v")).check().to_frame()
        >>> found.loc[found["flagged"], "kind"].iloc[0]
        'interaction'
        """
        _ = self._checks.findings  # So that any progress bar runs now, and not when it is printed.
        return Check(self._checks)

    @property
    def cv_resid(self) -> pd.Series:
        """The response minus its cross-validated prediction, made without the rows at its place."""
        sample = self._model.design.sample
        errors = sample.y - sample.family.mean(self._model.held_out)
        return self._series(np.where(np.isnan(self.cv_rmse), np.nan, errors), "cv_resid")

    def _standardised(self) -> Floats:
        residuals = self._model.design.sample.deviance_residuals(self._model.eta)
        with np.errstate(divide="ignore", invalid="ignore"):
            return residuals / np.sqrt(self.dispersion * (1 - self._model.influence))

    @property
    def std_resid(self) -> pd.Series:
        """The standardised residuals: each divided by √(dispersion × (1 − leverage)).

        For a GLM the deviance residuals are used.
        """
        return self._series(self._standardised(), "std_resid")

    @cached_property
    def _local_r2(self) -> Floats:
        with self._model.workers.runner("Local R²") as runner:
            return local_explained(*self._model.local_means(), self._model.eta, runner)

    def _exported(self) -> dict[str, pd.DataFrame]:
        tables = super()._exported()
        tables[""].insert(3, "std_resid", self.std_resid.array)
        return tables

    @property
    def aicc(self) -> float:
        """The corrected AIC. It is optimistic after selection: compare such fits by `cv_rmse`."""
        return charged_aicc(self._model.goodness, self._model.design.sample, self._model.eta)

    @property
    def llf(self) -> float:
        """The log-likelihood of the fitted means, maximised over any dispersion.

        It is NaN for a fit with ``quasi=True``.
        """
        sample, known = self._model.design.sample, ~np.isnan(self._model.eta)
        if sample.family.quasi:
            text = "A fit with quasi=True has no likelihood, so llf, aic and bic are NaN."
            report([Finding("quasi_likelihood", text, "Choose between models with compare().")])
            return np.nan
        rows, trials = sample.targets().take(known), self._model.design.observations.trials
        trials = rows.weights if trials is None else trials[self._layout.rows[known]]
        return sample.family.log_likelihood(rows.y, rows.weights, self._model.eta[known], trials)

    @property
    def _parameters(self) -> float:
        sample = self._model.design.sample
        return self.trace_s + sample.family.estimates_shape + stretch_parameters(sample)

    @property
    def aic(self) -> float:
        """The AIC: −2 `llf` + 2 k.

        k is `trace_s`, plus the number of estimated parameters of the anisotropy and of the
        family's shape (such as `theta`).
        """
        return -2 * self.llf + 2 * self._parameters

    @property
    def bic(self) -> float:
        """The BIC: −2 `llf` + k log n, with the k of `aic`. Both are optimistic after selection."""
        return -2 * self.llf + float(np.log(np.sum(~np.isnan(self._model.eta)))) * self._parameters

    @property
    def trace_s(self) -> float:
        """The trace of the hat matrix S."""
        return self._model.goodness.trace_s

    @property
    def enp(self) -> float:
        """The effective number of parameters of the whole fit, like mgcv's total edf.

        With S the hat matrix, it is 2 tr S − tr S'S; for `multiscale_gwr`, it is tr S.
        """
        return self._model.goodness.enp

    @property
    def deviance(self) -> float:
        """The weighted residual sum of squares, or deviance."""
        return self._model.goodness.deviance

    @property
    def dispersion(self) -> float:
        """Pearson's estimate of the dispersion, as used in `bse`; 1 if the family fixes it.

        For a Gaussian response it is the residual variance.
        """
        return self._model.goodness.dispersion.value

    @property
    def theta(self) -> float | None:
        """The negative binomial's theta, or the beta family's precision."""
        return self._model.design.sample.family.shape.get("theta")

    @property
    def power(self) -> float | None:
        """The Tweedie family's power: the variance is `dispersion` × mean^power."""
        return self._model.design.sample.family.shape.get("power")

    @property
    def df(self) -> float | None:
        """The t family's degrees of freedom. For those of the fit, see `enp`."""
        return self._model.design.sample.family.shape.get("df")

    @property
    def anisotropy(self) -> Anisotropy | None:
        """The shape of the neighbourhoods, as a named tuple (angle, ratio); None if not asked for.

        The angle is the direction of the ellipse's long axis, in degrees clockwise from north. The
        ratio is that of the long axis to the short one, so 1 is a circle.
        """
        stretch = self._model.design.sample.space.stretch
        return None if stretch is None else stretch.anisotropy

    @property
    def cv_rmse(self) -> float:
        """The root mean squared error of predicting each place from a model fitted without it.

        NaN for ``gw_lasso(shrinkage="local")``, which has only an `optimistic_rmse`.
        """
        return self._model.cv_rmse

    def significant(
        self, alpha: float = 0.05, method: Correction = "fdr_bh", *, all_terms: bool = False
    ) -> pd.DataFrame:
        """Mark the local coefficients that differ significantly from zero.

        The correction for multiple testing is over the locations, separately for each coefficient.

        Parameters
        ----------
        alpha : float
            The false discovery rate, or the family-wise error rate.
        method : {"fdr_bh", "fdr_by", "bonferroni", "da_silva", "none"}
            Benjamini–Hochberg; Benjamini–Yekutieli; Bonferroni; da Silva and Fotheringham's
            significance level, alpha × (number of coefficients) / `enp`; or no correction.
        all_terms : bool
            Whether to test an unpenalised fit of all the terms instead, at the same bandwidth. This
            avoids p-values that are optimistic because they ignore the selection. Those of
            `multiscale_gwr` with ``pooling=True`` (the default) allow for it already.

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
        check_choice("method", method, Correction)
        fit = self._of(self._model.unpenalised()) if all_terms else self
        pvalues, tested = fit._pvalues, ~np.isnan(fit._surfaces.tested)
        rejected = reject(pvalues, tested, alpha, method, fit.enp)
        constant = ~self._model.tested_by_place  # One test each, however many locations.
        rejected[:, constant] = pvalues[:, constant] <= alpha
        return self._table(rejected, False)

    def collinearity(self, *, vif_weights: VIFWeights = "w") -> Collinearity:
        """Diagnose collinearity at every location.

        Parameters
        ----------
        vif_weights : {"w", "sqrt"}
            Whether the variance inflation factors use the kernel weights or, as Wheeler's tables
            do, their square roots.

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
        check_choice("vif_weights", vif_weights, VIFWeights)
        with self._model.workers.runner("Collinearity") as runner:
            diagnostics = diagnose(self._model, 1 if vif_weights == "w" else 0.5, runner)
        return Collinearity(self, diagnostics)
