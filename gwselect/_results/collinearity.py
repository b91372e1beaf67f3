"""Local collinearity diagnostics, labelled."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any, Literal, get_args

import pandas as pd

from gwselect._arrays import Floats
from gwselect._errors import check_choice
from gwselect._inference.collinearity import (
    CONDITION_LIMIT,
    VIF_LIMIT,
    Diagnostics,
    coefficient_correlations,
)
from gwselect._keyword_hints import explain_missing
from gwselect._memory import check_memory
from gwselect._plots import Picture, Style
from gwselect._plots.panels import panels_of
from gwselect._results.local_models import LocalModels
from gwselect._results.tables import Terms

Diagnostic = Literal["condition_number", "vif", "vdp"]


@dataclass(frozen=True, eq=False, repr=False)
class Collinearity:
    """Collinearity diagnostics of each location's weighted model matrix, before any selection.

    Examples
    --------
    >>> from gwselect import datasets, gwr
    >>> data = datasets.load_columbus()
    >>> fit = gwr("CRIME ~ INC + HOVAL", data, ("X", "Y"), penalty="none", bw=11)
    >>> fit.collinearity()
    <Collinearity: condition number above 30 at 3 of 49 locations, a VIF above 10 at 3>
    """

    _fit: LocalModels
    _diagnostics: Diagnostics

    __getattr__ = explain_missing

    def __repr__(self) -> str:
        conditioned, inflated = self._flags()
        return (
            f"<Collinearity: condition number above {CONDITION_LIMIT} at {conditioned:,} of "
            f"{len(self._fit._layout.rows):,} locations, a VIF above {VIF_LIMIT} at {inflated:,}>"
        )

    def _flags(self) -> tuple[int, int]:
        inflated = (self.vif > VIF_LIMIT).any(axis=1)
        return int((self.condition_number > CONDITION_LIMIT).sum()), int(inflated.sum())

    @property
    def _skipped(self) -> int:
        return int(self._fit._model.design.sample.intercept)

    @property
    def vif(self) -> pd.DataFrame:
        """Each predictor's local variance inflation factor."""
        return self._fit._table(self._diagnostics.vif).iloc[:, self._skipped :]

    @property
    def condition_indexes(self) -> pd.DataFrame:
        """The condition indexes at each location, in increasing order.

        Each is the largest singular value of the scaled, weighted model matrix, divided by one of
        its singular values.
        """
        values = self._diagnostics.condition_indexes
        return self._fit._frame(values, range(1, values.shape[1] + 1))

    @property
    def condition_number(self) -> pd.Series:
        """The largest condition index."""
        return self._fit._series(self._diagnostics.condition_indexes[:, -1], "condition_number")

    @property
    def vdp(self) -> pd.DataFrame:
        """The variance-decomposition proportions at each location.

        Each is the share of a coefficient's variance that is associated with the largest condition
        index.
        """
        return self._fit._table(self._diagnostics.vdp)

    @cached_property
    def _correlations(self) -> Floats:
        sample = self._fit._model.design.sample
        check_memory(sample.n * sample.p**2, "The table of local correlations", "Use fewer terms.")
        with self._fit._model.workers.runner("Collinearity") as runner:
            return coefficient_correlations(self._fit._model, runner)

    @property
    def local_corr(self) -> pd.DataFrame:
        """The correlation of two slopes' estimates at each location; columns are pairs of terms."""
        pairs = list(combinations(self._fit._layout.estimable_names[self._skipped :], 2))
        columns = pd.MultiIndex.from_tuples(pairs, names=[None, None])
        return self._fit._frame(self._correlations, columns)

    @property
    def overall_corr(self) -> pd.DataFrame:
        """The correlation, across locations, between each pair of local coefficients."""
        return self._fit._table(self._fit._model.coef.copy()).corr()

    def plot(
        self,
        terms: Terms = None,
        *,
        what: Diagnostic | None = None,
        ax: Any = None,
        ncols: int | None = None,
        figsize: Any = None,
        outline: Any = None,
    ) -> Picture:
        """Map the condition number and VIFs, or only `what`: "condition_number", "vif" or "vdp"."""
        check_choice("what", what, (None, *get_args(Diagnostic)))
        panels = []
        if what == "condition_number" or (what is None and terms is None):
            panels += panels_of("condition_number", self.condition_number.to_frame())
        if what != "condition_number":
            table = getattr(self, what or "vif")
            shown = [name for name in self._fit._terms(terms) if name in table]
            panels += panels_of(what or "vif", table[shown])
        return self._fit._draw(panels, Style(ax, ncols, figsize=figsize, outline=outline))
