"""Coefficients that have standard errors: their tests, intervals and bootstrap."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices
from gwselect._engine import Runner, Status
from gwselect._errors import (
    MOST_DRAWS,
    AliasedTermWarning,
    check_alpha,
    check_choice,
    check_count,
    listing,
    random_stream,
    warn,
)
from gwselect._habits import explains_habits
from gwselect._inference.bootstrap import FREQUENCY, SHRUNK, UNSHRUNK
from gwselect._memory import check_memory
from gwselect._models.goodness import Errors
from gwselect._models.kernel import KernelModel
from gwselect._plots import Picture, Style
from gwselect._plots.panels import panels_of
from gwselect._results.coefficients import Coefficients, Labelled, Terms

IntervalMethod = Literal["wls", "bootstrap", "bootstrap_shrunk", "robust"]

STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
_USUAL_ALPHA = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Tested(Coefficients):
    """Arrays have a row per target, and a column per estimable term."""

    _model: KernelModel

    @property
    @abstractmethod
    def _tested(self) -> Floats:
        """The estimates that the standard errors belong to."""

    @property
    @abstractmethod
    def _errors(self) -> Errors: ...

    @abstractmethod
    def _robust(self, alpha: float, runner: Runner) -> Floats:
        """Return the robust lower and upper bounds."""

    @abstractmethod
    def _replicated(self, keys: Indices, alpha: float) -> Floats:
        """Return (targets, 5, terms): both kinds of percentile bounds, and the frequencies."""

    @property
    def _tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._tested / self._errors.values

    @property
    def _pvalues(self) -> Floats:
        return self._errors.noise.pvalues(self._tvalues)

    def _usual_bounds(self, alpha: float) -> Floats:
        margin = self._errors.noise.critical(alpha) * self._errors.values
        return np.stack([self._tested - margin, self._tested + margin])

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors of the refit; NaN where a term is not selected.

        With `groups` they are clustered. They ignore selection and smoothing bias.
        See ``conf_int(method="robust")``.
        """
        return self._table(self._errors.values.copy())

    @property
    def tvalues(self) -> pd.DataFrame:
        """The refit's coefficients over their standard errors."""
        return self._table(self._tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values, uncorrected. After selection they are optimistic."""
        return self._table(self._pvalues)

    @explains_habits
    def conf_int(
        self, alpha: float = 0.05, method: IntervalMethod = "wls", n: int = 101, seed: Any = None
    ) -> pd.DataFrame:
        """Return an interval for each coefficient at each place.

        Parameters
        ----------
        alpha : float
            One minus the nominal coverage.
        method : {"wls", "bootstrap", "bootstrap_shrunk", "robust"}
            The first three are the paper's: the refit ± its standard error, which is NaN where
            the term is not selected; and bootstrap percentiles of the unshrunk and of the shrunk
            estimates. They ignore smoothing bias, and cover less often than they promise.
            "robust" is wider, and keeps its promise on average over the map.
        n : int
            Bootstrap replicates.
        seed : int or Generator, optional
            Seeds the bootstrap.

        Returns
        -------
        DataFrame
            With columns ``(term, "lower")`` and ``(term, "upper")``.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> list(fit.conf_int(method="robust")["INC"])
        ['lower', 'upper']
        """
        check_alpha(alpha)
        check_choice("method", method, IntervalMethod)
        if method.startswith("bootstrap"):
            replicates = self._bootstrap(n, seed, alpha)
            return replicates.conf_int(alpha, shrunk=method == "bootstrap_shrunk")
        if method == "wls" or not len(self._layout.rows):
            return self._intervals(*self._usual_bounds(alpha))
        with self._model.workers.runner("Robust intervals") as runner:
            bounds = self._robust(alpha, runner)
        bounds[:, np.isnan(self._tested)] = np.nan
        if (lacking := np.isnan(bounds[0]) & ~np.isnan(self._tested)).any():
            warn(
                f"At {lacking.any(axis=1).sum():,} of {len(lacking):,} locations a term is "
                "constant or aliased within the robust interval's narrower window, and gets "
                f"NaN: {listing(np.array(self._layout.estimable_terms)[lacking.any(axis=0)])}.",
                AliasedTermWarning,
            )
        return self._intervals(*bounds)

    def bootstrap(self, n: int = 101, seed: Any = None) -> "Bootstrap":
        """Redo the selection and the estimates on resampled data, at the same bandwidths.

        `gwr` resamples each neighbourhood; `multiscale_gwr` gives the residuals random signs.
        With `groups`, both take each group whole.

        Parameters
        ----------
        n : int
            Replicates; at most ten million.
        seed : int or Generator, optional
            The same seed gives the same result on any number of threads.

        Returns
        -------
        Bootstrap

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> float(fit.bootstrap(seed=1).selection_frequency["Intercept"].min())
        1.0
        """
        return self._bootstrap(n, seed, _USUAL_ALPHA)

    def _bootstrap(self, n: int, seed: Any, alpha: float) -> "Bootstrap":
        n = check_count("n", n, 2, MOST_DRAWS)
        check_memory(n, f"A bootstrap of {n:,} replicates", "Ask for fewer with n=.")  # The keys.
        keys = random_stream(seed).integers(2**64, size=n, dtype=np.uint64)
        return Bootstrap(self._layout, self._model, self, keys, alpha, self._drawn(keys, alpha))

    def _drawn(self, keys: Indices, alpha: float) -> Floats:
        """A term without an estimate has no replicates either."""
        return np.where(np.isnan(self._tested)[:, None], np.nan, self._replicated(keys, alpha))


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(Labelled):
    """Percentile intervals and selection frequencies; the replicates themselves are not kept.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> replicates = fit.bootstrap(seed=1)
    >>> replicates.conf_int(shrunk=True).shape
    (49, 6)
    >>> figure = replicates.plot()
    """

    _source: Tested
    _keys: Indices
    _alpha: float
    _reduced: Floats

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self._keys):,} replicates at {len(self._reduced):,} places>"

    @property
    def selection_frequency(self) -> pd.DataFrame:
        """The share of replicates that select each term at each place."""
        return self._table(self._reduced[:, FREQUENCY])

    def conf_int(self, alpha: float = 0.05, *, shrunk: bool = False) -> pd.DataFrame:
        """Return percentile intervals; an `alpha` other than 0.05 redraws the same replicates."""
        check_alpha(alpha)
        at_hand = alpha == self._alpha
        reduced = self._reduced if at_hand else self._source._drawn(self._keys, alpha)
        return self._intervals(*reduced[:, SHRUNK if shrunk else UNSHRUNK].transpose(1, 0, 2))

    def plot(
        self,
        terms: Terms = None,
        *,
        ax: Any = None,
        ncols: int | None = None,
        figsize: Any = None,
        outline: Any = None,
    ) -> Picture:
        """Map the selection frequencies; the arguments are those of `GWRFit.plot`."""
        names = self._terms(terms)
        if terms is None:
            names = [name for name in names if name != "Intercept"] or names
        panels = panels_of("selection_frequency", self.selection_frequency[names])
        return self._draw(panels, Style(ax, ncols, figsize=figsize, outline=outline))
