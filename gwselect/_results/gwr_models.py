"""What the local models of `gwr` have beyond their coefficients."""

from dataclasses import dataclass

import pandas as pd

from gwselect._arrays import Floats, required
from gwselect._engine import Estimates
from gwselect._models.gwr import GWR
from gwselect._results.local_models import LocalModels

_LOCAL_MAPS = ("bandwidth", "weight_sum", "lambda", "sigma2")


@dataclass(frozen=True, eq=False, repr=False)
class GWRModels(LocalModels):
    """The local models of a fit, at the places given to `GWRFit.at`.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> fit.at([(35, 35), (40, 30)]).conf_int().shape
    (2, 6)
    """

    _model: GWR

    @property
    def _estimates(self) -> Estimates:
        return required(self._surfaces.estimates)

    @property
    def params_shrunk(self) -> pd.DataFrame:
        """The penalised coefficients, which are shrunk towards 0."""
        return self._table(self._estimates.shrunk)

    @property
    def params_unshrunk(self) -> pd.DataFrame:
        """The coefficients of the unpenalised refit of the selected terms."""
        return self._table(self._estimates.unshrunk)

    def _by_location(self) -> dict[str, Floats]:
        found = self._estimates
        kernel = {"bandwidth": found.radius, "weight_sum": found.mass}
        return kernel | {"lambda": found.penalty, "df": found.df, "sigma2": found.sigma2}

    def _other_estimates(self) -> dict[str, pd.DataFrame]:
        estimator = self._model.estimator
        other = "shrunk" if estimator.refit else "unshrunk"
        return {f"{other}_": self._mapped(f"params_{other}")} if estimator.shrinks else {}

    def _maps(self) -> tuple[str, ...]:
        return (*super()._maps(), "params_shrunk", "params_unshrunk", *_LOCAL_MAPS)
