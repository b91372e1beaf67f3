"""The result of `svcp`."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._bayes.surfaces import Marginals
from gwselect._engine import Layout, Targets
from gwselect._errors import check_alpha, require
from gwselect._models.svcp import SVCP
from gwselect._results.coefficients import Coefficients
from gwselect._results.regression import Regression


@dataclass(frozen=True, eq=False, repr=False)
class Posteriors(Coefficients):
    """The posterior of the coefficients at the places given to `SVCPFit.at`."""

    _model: SVCP
    _points: Floats

    _attribute_hints: ClassVar = dict.fromkeys(
        ("llf", "aic", "bic", "aicc", "cv_rmse"),
        "A Bayesian fit has no single likelihood or number of parameters. Use compare().",
    ) | dict.fromkeys(
        ("tvalues", "pvalues", "significant"),
        "A Bayesian fit has no tests; see where conf_int() excludes 0.",
    )

    def __repr__(self) -> str:
        return f"<Posteriors at {len(self._layout.places.index):,} places>"

    @cached_property
    def _means(self) -> Floats:
        return self._model.krige(self._points, with_sd=False).mean

    @cached_property
    def _marginals(self) -> Marginals:
        return self._model.krige(self._points)

    @property
    def params(self) -> pd.DataFrame:
        """The posterior means."""
        return self._table(self._means)

    @property
    def selected(self) -> pd.DataFrame:
        """True for every estimable term: this model drops none."""
        return self.params.notna()

    @property
    def bse(self) -> pd.DataFrame:
        """The posterior standard deviations."""
        return self._table(self._marginals.sd)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return equal-tailed credible intervals, as ``(term, "lower")`` and ``(term, "upper")``.

        Examples
        --------
        >>> from gwselect import datasets, svcp
        >>> fit = svcp("CRIME ~ 1", datasets.load_columbus(), ("X", "Y"), seed=1)
        >>> fit.at([(35, 35)]).conf_int(0.1).shape
        (1, 2)
        """
        check_alpha(alpha)
        return self._intervals(
            *self._model.krige(self._points, (alpha / 2, 1 - alpha / 2)).quantiles
        )


@dataclass(frozen=True, eq=False, repr=False)
class SVCPFit(Posteriors, Regression):
    """A Bayesian spatially varying coefficient model. It is used much like a `GWRFit`.

    Examples
    --------
    >>> from gwselect import datasets, svcp
    >>> fit = svcp("CRIME ~ 1", datasets.load_columbus(), ("X", "Y"), seed=1)
    >>> fit.hyperparameters.index.tolist()
    ['mean Intercept', 'sd Intercept', 'phi', 'tau2']
    """

    __repr__ = Regression.__repr__

    @classmethod
    def _of(cls, model: SVCP) -> Self:
        return cls(model.design.layout, model, model.design.sample.space.points)

    @property
    def _means(self) -> Floats:
        return self._model.coef

    @property
    def hyperparameters(self) -> pd.DataFrame:
        """The posterior of the hyperparameters, with R-hat and the effective sample size.

        They are the mean and the standard deviation of each coefficient's Gaussian process, the
        range φ of the spatial correlation, and the residual variance τ².
        """
        return self._model.hyperparameters.copy()

    def at(self, coords: Any) -> Any:
        """Krige the coefficients to any places, given as in `GWRFit.at`."""
        return self._anywhere(coords)

    def _at(self, layout: Layout, targets: Targets) -> Posteriors:
        return Posteriors(layout, self._model, targets.points)

    def to_arviz(self) -> Any:
        """Return the draws of ``beta``, ``mean``, ``T``, ``phi`` and ``tau2`` for ArviZ.

        Returns
        -------
        xarray.DataTree, or InferenceData before ArviZ 1
            Either has them as its ``posterior``.

        Examples
        --------
        >>> from gwselect import datasets, svcp
        >>> fit = svcp("CRIME ~ 1", datasets.load_columbus(), ("X", "Y"), seed=1)
        >>> fit.to_arviz().posterior["beta"].dims
        ('chain', 'draw', 'location', 'term')
        """
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FutureWarning)  # ArviZ announces its next version.
            arviz = require("arviz", "bayes")
        layout, draws = self._layout, self._model.draws
        posterior = {
            "beta": self._model.surfaces[:, :, np.argsort(layout.rows)],
            "mean": draws.mean.copy(),
            "T": draws.T,
            "phi": draws.phi.copy(),
            "tau2": draws.tau2.copy(),
        }
        terms = layout.estimable_names
        by_group = not arviz.__version__.startswith("0.")
        # The user's settings for ArviZ 1 may name other dimensions.
        options = {"sample_dims": ["chain", "draw"]} if by_group else {}
        return arviz.from_dict(
            {"posterior": posterior} if by_group else posterior,
            **options,
            coords={"location": layout.places.index.to_numpy(), "term": terms, "other_term": terms},
            dims={"beta": ["location", "term"], "mean": ["term"], "T": ["term", "other_term"]},
        )
