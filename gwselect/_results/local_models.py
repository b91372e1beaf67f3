"""Local coefficients with their Wald inference, robust intervals and bootstrap."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices
from gwselect._engine import Status
from gwselect._errors import (
    MOST_DRAWS,
    AliasedTermWarning,
    check_alpha,
    check_choice,
    check_count,
    random_stream,
)
from gwselect._estimators.bootstrap import FREQUENCY, SHRUNK, UNSHRUNK
from gwselect._findings import counted, report
from gwselect._keyword_hints import explain_missing, with_keyword_hints
from gwselect._memory import check_memory
from gwselect._models.goodness import StandardErrors
from gwselect._models.kernel import KernelModel, Surfaces
from gwselect._models.moments import column_means
from gwselect._plots import Picture, Style
from gwselect._plots.panels import panels_of
from gwselect._results.coefficients import Coefficients
from gwselect._results.tables import Terms

IntervalMethod = Literal["wls", "bootstrap", "bootstrap_shrunk", "robust"]

_STATUS_NAMES = np.array([status.name.lower() for status in Status], object)
_USUAL_ALPHA = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class LocalModels(Coefficients):
    """The coefficients of a fit, at the places given to its `at`.

    Examples
    --------
    >>> from gwselect import datasets, multiscale_gwr
    >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> fit.at([(35, 35), (40, 30)]).conf_int().shape
    (2, 6)
    """

    _model: KernelModel
    _surfaces: Surfaces

    def __repr__(self) -> str:
        return f"<LocalModels at {len(self._layout.places.index):,} places>"

    @property
    def params(self) -> pd.DataFrame:
        """The local coefficients: 0 where one is not selected, NaN where it cannot be estimated."""
        return self._table(self._surfaces.coef)

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each coefficient is in each location's model."""
        return self._table(self._surfaces.selected, False)

    @property
    def local(self) -> pd.DataFrame:
        """A table that describes the model at each location.

        ``df`` is the number of coefficients in the model, and ``status`` says how the fit ended:
        "ok"; "aliased", if some coefficient cannot be estimated from the neighbours; "stabilized",
        if the estimates were not finite and so the responses were shrunk towards the mean, or if a
        negative binomial fit diverged and was redone with Poisson weights; "not_converged"; or
        "too_few_neighbors".

        `gwr` adds the kernel's radius ``bandwidth``, the sum of its weights ``weight_sum``, the
        penalty ``lambda`` and the local residual variance or dispersion ``sigma2``. At the fitted
        rows there are also the local R² ``r2``; for `gwr`, the leverage ``influence``; and for
        ``family="t"``, the ``weight`` that each row gets, which is low for an outlier.
        """
        layout = self._layout
        columns = {name: layout.by_place(values) for name, values in self._by_location().items()}
        statuses = _STATUS_NAMES[layout.by_place(self._surfaces.status, Status.TOO_FEW_NEIGHBORS)]
        return pd.DataFrame(columns | {"status": statuses}, layout.places.index.copy())

    def _by_location(self) -> dict[str, Floats]:
        return {"df": self._surfaces.selected.sum(axis=1, dtype=float)}

    def _other_estimates(self) -> dict[str, pd.DataFrame]:
        return {}

    def _exported(self) -> dict[str, pd.DataFrame]:
        shared = super()._exported()
        rest = [shared.pop("", pd.DataFrame()), self.local.reset_index(drop=True)]
        shared |= {"t_": self.tvalues, "p_": self.pvalues, **self._other_estimates()}
        return shared | {"selected_": self.selected, "": pd.concat(rest, axis=1)}

    def _maps(self) -> tuple[str, ...]:
        return (*super()._maps(), "tvalues", "df")

    def _mapped(self, what: str) -> pd.DataFrame | pd.Series:
        # The map of "df" is the number of terms, and not the t family's attribute of that name.
        return self.local[what] if what in self._by_location() else super()._mapped(what)

    @cached_property
    def _errors(self) -> StandardErrors:
        own = self._surfaces is self._model.own
        return self._model.own_errors if own else self._model.standard_errors(self._surfaces)

    def _typical(self) -> tuple[Floats, Floats]:
        return column_means(self._model.coef), self._model.median_errors

    @property
    def _tvalues(self) -> Floats:
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._surfaces.tested / self._errors.values

    @property
    def _pvalues(self) -> Floats:
        return self._errors.dispersion.pvalues(self._tvalues)

    def _wald_bounds(self, alpha: float) -> Floats:
        return self._errors.bounds(self._surfaces.tested, alpha)

    def _bounds_to_fill(self, alpha: float) -> Floats:
        """Return bounds in which only the columns that the model does not resample are set."""
        if self._model.resampled.all():
            return np.empty((2, *self._surfaces.coef.shape))
        return self._wald_bounds(alpha)

    @property
    def bse(self) -> pd.DataFrame:
        """The standard errors of the local coefficients; with `groups` they are clustered.

        Those of `multiscale_gwr` with ``pooling=True`` (the default) allow for smoothing bias, for
        the estimation of the bandwidths, and for the selection. Those of the other models ignore
        all three. For `gwr` they are the standard errors of the unpenalised refit, and NaN where a
        coefficient is not selected. For intervals that allow for smoothing bias and selection, use
        ``conf_int(method="robust")``.
        """
        return self._table(self._errors.values.copy())

    @property
    def tvalues(self) -> pd.DataFrame:
        """The coefficients divided by `bse`; for `gwr`, those of the unpenalised refit."""
        return self._table(self._tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        """Two-sided p-values, without a correction for multiple testing; see `significant`.

        They are too small wherever the standard errors, `bse`, are.
        """
        return self._table(self._pvalues)

    @with_keyword_hints
    def conf_int(
        self, alpha: float = 0.05, method: IntervalMethod = "wls", n: int = 101, seed: Any = None
    ) -> pd.DataFrame:
        """Return an interval for each coefficient at each place.

        Parameters
        ----------
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        method : {"wls", "bootstrap", "bootstrap_shrunk", "robust"}
            "wls" is the Wald interval of the unpenalised refit, and NaN where the coefficient is
            not selected. "bootstrap" and "bootstrap_shrunk" are percentile intervals of the
            refitted and of the penalised estimates. These three are from Brooks (2013). They ignore
            smoothing bias, so their coverage is below the nominal level. "robust" allows for
            smoothing bias and selection: it is wider, and has the nominal coverage on average over
            the map. For `multiscale_gwr` with ``pooling=True`` (the default), "wls" and "robust"
            both give the posterior interval.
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
            return self._intervals(*self._wald_bounds(alpha))
        model, bounds = self._model, self._bounds_to_fill(alpha)
        unknown = np.isnan(self._surfaces.tested)
        with model.workers.runner("Robust intervals") as runner:
            bounds[:, :, model.resampled] = model.robust_bounds(self._surfaces, alpha, runner)
        bounds[:, unknown] = np.nan
        text = 'conf_int(method="robust") uses smaller neighbourhoods than the fit. At {count} '
        text += "locations a predictor is constant or aliased within them, so its interval is NaN: "
        text += "{columns}."
        lacking, names = np.isnan(bounds[0]) & ~unknown, self._layout.estimable_names
        report(counted("robust_aliased", lacking, text, "", AliasedTermWarning, names=names))
        return self._intervals(*bounds)

    def bootstrap(self, n: int = 101, seed: Any = None) -> "Bootstrap":
        """Redo the selection and the estimates on resampled data, at the same bandwidths.

        `gwr` resamples the rows of each neighbourhood; `multiscale_gwr` gives the residuals random
        signs (a wild bootstrap). With `groups`, both treat each group as one unit.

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
        return Bootstrap(self, keys, alpha, self._drawn(keys, alpha))

    def _drawn(self, keys: Indices, alpha: float) -> Floats:
        model, bounds = self._model, self._bounds_to_fill(alpha)
        out = np.stack([*bounds, *bounds, np.ones_like(bounds[0])], axis=1)
        if len(out):
            with model.workers.runner("Bootstrap") as runner:
                out[:, :, model.resampled] = model.bootstrap(self._surfaces, keys, alpha, runner)
        # A coefficient without an estimate has no replicates either.
        return np.where(np.isnan(self._surfaces.tested)[:, None], np.nan, out)


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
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

    __getattr__ = explain_missing

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self._keys):,} replicates at {len(self._reduced):,} places>"

    @property
    def selection_frequency(self) -> pd.DataFrame:
        """The share of replicates that select each term at each place."""
        return self._source._table(self._reduced[:, FREQUENCY])

    def conf_int(self, alpha: float = 0.05, *, shrunk: bool = False) -> pd.DataFrame:
        """Return percentile intervals of the refitted estimates, or with `shrunk` the penalised.

        An `alpha` other than 0.05 runs the bootstrap again, with the same replicates.
        """
        check_alpha(alpha)
        at_hand = alpha == self._alpha
        reduced = self._reduced if at_hand else self._source._drawn(self._keys, alpha)
        return self._source._intervals(*reduced[:, SHRUNK if shrunk else UNSHRUNK].swapaxes(0, 1))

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
        names = self._source._terms(terms)
        if terms is None:
            names = [name for name in names if name != "Intercept"] or names
        panels = panels_of("selection_frequency", self.selection_frequency[names])
        return self._source._draw(panels, Style(ax, ncols, figsize=figsize, outline=outline))
