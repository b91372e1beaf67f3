"""Local models at any places, with their intervals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices
from gwselect._engine import Estimates, Runner, Status, Targets
from gwselect._inference.bootstrap import bootstrap
from gwselect._inference.robust import robust_bounds
from gwselect._models.goodness import Errors
from gwselect._models.gwr import GWR
from gwselect._results.tested import STATUS_NAMES, Tested

_LOCAL_MAPS = ("bandwidth", "weight_sum", "lambda", "df", "sigma2")


@dataclass(frozen=True, eq=False, repr=False)
class LocalModels(Tested):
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
        return self._table(self._estimates.reported, False)

    @property
    def _tested(self) -> Floats:
        return self._estimates.params(self._model.estimator.errors_of_refit)

    @cached_property
    def _errors(self) -> Errors:
        return self._model.errors(self._targets, self._estimates)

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
        statuses = STATUS_NAMES[layout.by_place(estimates.status, Status.TOO_FEW_NEIGHBORS)]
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

    def _of_constants(self, alpha: float) -> Floats:
        """Return bounds in which the varying terms have yet to be filled in."""
        if self._model.varying.all():
            return np.empty((2, *self._tested.shape))
        return self._usual_bounds(alpha)

    def _robust(self, alpha: float, runner: Runner) -> Floats:
        bounds = self._of_constants(alpha)
        bounds[:, :, self._model.varying] = robust_bounds(self._model, self._targets, alpha, runner)
        return bounds

    def _replicated(self, keys: Indices, alpha: float) -> Floats:
        # Constant terms are held fixed in the replicates, and keep their own intervals.
        ends = self._of_constants(alpha)
        out = np.stack([*ends, *ends, np.ones_like(ends[0])], axis=1)
        if len(self._targets):
            with self._model.workers.runner("Bootstrap") as runner:
                drawn = bootstrap(self._model, self._targets, keys, alpha, runner)
            out[:, :, self._model.varying] = drawn
        return out
