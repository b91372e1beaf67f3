"""Local models at any places, with their intervals."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices
from gwselect._engine import Estimates, Status, Targets
from gwselect._errors import check_alpha, check_choice, check_count, random_stream
from gwselect._inference.bootstrap import FREQUENCY, SHRUNK, UNSHRUNK, bootstrap
from gwselect._inference.robust import robust_bounds
from gwselect._models.gwr import GWR
from gwselect._plots import Picture
from gwselect._plots.panels import panels_of
from gwselect._results.coefficients import Coefficients, Labelled, Terms

IntervalMethod = Literal["wls", "bootstrap", "bootstrap_shrunk", "robust"]

_USUAL_ALPHA = 0.05
_LOCAL_MAPS = ("bandwidth", "weight_sum", "lambda", "df", "sigma2")
_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)


@dataclass(frozen=True, eq=False, repr=False)
class LocalModels(Coefficients):
    """The local models of a fit, at the places given to `GWRFit.at`.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> fit.at([(35, 35), (40, 30)]).conf_int().shape
    (2, 6)
    """

    _model: GWR
    _targets: Targets
    _estimates: Estimates

    def __repr__(self) -> str:
        return f"<LocalModels at {len(self._layout.places.index):,} places>"

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients: 0 where a term is not selected, NaN where it cannot be estimated."""
        return self._table(self._estimates.params(self._model.estimator.refit))

    @property
    def params_shrunk(self) -> pd.DataFrame:
        """The penalised coefficients."""
        return self._table(self._estimates.shrunk)

    @property
    def params_unshrunk(self) -> pd.DataFrame:
        """The coefficients of the unpenalised refit of the selected terms."""
        return self._table(self._estimates.unshrunk)

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each term is in each location's model."""
        return self._table(self._estimates.selected, False)

    @property
    def _tested(self) -> Floats:
        """The estimates that the standard errors belong to."""
        return self._estimates.params(self._model.estimator.errors_of_refit)

    @property
    def _errors(self) -> Floats:
        return np.sqrt(self._estimates.variance * self._model.goodness.noise.dispersion)

    @property
    def _tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._tested / self._errors

    @property
    def bse(self) -> pd.DataFrame:
        """Standard errors of the refit; NaN where a term is not selected.

        They ignore selection and smoothing bias. See ``conf_int(method="robust")``.
        """
        return self._table(self._errors)

    @property
    def tvalues(self) -> pd.DataFrame:
        """The refit's coefficients over their standard errors."""
        return self._table(self._tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values, uncorrected. After selection they are optimistic."""
        return self._table(self._model.goodness.noise.pvalues(self._tvalues))

    @property
    def local(self) -> pd.DataFrame:
        """Each location's kernel radius, sum of kernel weights, λ, terms, variance and status."""
        estimates, layout = self._estimates, self._layout
        numbers = {
            "bandwidth": estimates.radius,
            "weight_sum": estimates.mass,
            "lambda": estimates.penalty,
            "df": estimates.df,
            "sigma2": estimates.sigma2,
            **self._at_observations(),
        }
        columns = {name: layout.by_place(values) for name, values in numbers.items()}
        statuses = _STATUS_NAMES[layout.by_place(estimates.status, Status.TOO_FEW_NEIGHBORS)]
        return pd.DataFrame(columns | {"status": statuses}, layout.places.index.copy())

    def _at_observations(self) -> dict[str, Floats]:
        return {}

    def _exported(self) -> dict[str, pd.DataFrame]:
        shared = super()._exported()
        rest = shared.pop("", pd.DataFrame())
        shared |= {"t_": self.tvalues, "p_": self.pvalues}
        if self._model.estimator.shrinks:
            other = "shrunk" if self._model.estimator.refit else "unshrunk"
            shared[f"{other}_"] = self._mapped(f"params_{other}")
        shared["selected_"] = self.selected
        return shared | {"": pd.concat([rest, self.local.reset_index(drop=True)], axis=1)}

    def _maps(self) -> tuple[str, ...]:
        own = ("params_shrunk", "params_unshrunk", "tvalues")
        return (*super()._maps(), *own, *_LOCAL_MAPS)

    def _mapped(self, what: str) -> pd.DataFrame | pd.Series:
        return self.local[what] if what in _LOCAL_MAPS else super()._mapped(what)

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
        margin = self._model.goodness.noise.critical(alpha) * self._errors
        bounds = np.stack([self._tested - margin, self._tested + margin])
        if method == "robust" and len(self._targets):
            varying = self._model.varying
            with self._model.workers.runner("Robust intervals") as runner:
                bounds[:, :, varying] = robust_bounds(self._model, self._targets, alpha, runner)
            bounds[:, np.isnan(self._tested)] = np.nan
        return self._intervals(*bounds)

    def bootstrap(self, n: int = 101, seed: Any = None) -> "Bootstrap":
        """Resample each neighbourhood, and redo its pilot, path, tuning and refit.

        Parameters
        ----------
        n : int
            Replicates.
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
        check_count("n", n, 2)
        keys = random_stream(seed).integers(2**64, size=n, dtype=np.uint64)
        reduced = self._replicated(keys, alpha)
        return Bootstrap(self._layout, self._model, self, keys, alpha, reduced)

    def _replicated(self, keys: Indices, alpha: float) -> Floats:
        # Constant terms are held fixed in the replicates, and keep their own intervals.
        margin = self._model.goodness.noise.critical(alpha) * self._errors
        ends = [self._tested - margin, self._tested + margin]
        out = np.stack([*ends, *ends, np.ones_like(margin)], axis=1)
        if len(self._targets):
            with self._model.workers.runner("Bootstrap") as runner:
                drawn = bootstrap(self._model, self._targets, keys, alpha, runner)
            out[:, :, self._model.varying] = drawn
        return np.where(np.isnan(self._tested)[:, None], np.nan, out)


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

    _source: LocalModels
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
        reduced = self._reduced if at_hand else self._source._replicated(self._keys, alpha)
        return self._intervals(*reduced[:, SHRUNK if shrunk else UNSHRUNK].transpose(1, 0, 2))

    def plot(self, terms: Terms = None, *, ax: Any = None, ncols: int | None = None) -> Picture:
        """Map the selection frequencies; the arguments are those of `GWRFit.plot`."""
        names = self._terms(terms)
        if terms is None:
            names = [name for name in names if name != "Intercept"] or names
        panels = panels_of("selection_frequency", self.selection_frequency[names])
        return self._draw(panels, ax, ncols=ncols)
