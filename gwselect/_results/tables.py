"""What every result has: labelled coefficients at places, as tables."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Floats, required
from gwselect._data.column_names import pick_columns
from gwselect._engine import Layout
from gwselect._errors import check_choice, require
from gwselect._keyword_hints import explain_missing
from gwselect._models.base import Model
from gwselect._results.ratios import ratio_name

Terms = str | Sequence[str] | None


@dataclass(frozen=True, eq=False, repr=False)
class Tables(ABC):
    """Local coefficients at a set of places. Each table is a fresh copy of the model's arrays."""

    _layout: Layout
    _model: Model

    _attribute_hints: ClassVar[
        dict[str, str]
    ] = {}  # What other results have, and why this one does not.

    if not TYPE_CHECKING:  # A type checker would otherwise accept any misspelt name.
        __getattr__ = explain_missing

    def __setstate__(self, state: dict[str, Any]) -> None:
        # joblib can map arrays read-only, and the solvers would be compiled again for those.
        mapped = not state["_model"].design.sample.columns.flags.writeable
        vars(self).update(deepcopy(state) if mapped else state)

    def _table(self, values: Array, fill: Any = np.nan) -> pd.DataFrame:
        layout = self._layout
        values = layout.by_place(layout.by_column(values, fill), fill)
        return pd.DataFrame(values, layout.places.index.copy(), layout.column_names, copy=False)

    def _frame(self, values: Array, columns: Any) -> pd.DataFrame:
        """Label an array that has a row per target."""
        index = self._layout.places.index.copy()
        return pd.DataFrame(self._layout.by_place(values), index, columns, copy=False)

    def _by_name(self, values: Array, name: str) -> pd.Series:
        """Label an array that has a value per estimable column."""
        layout = self._layout
        return pd.Series(layout.by_column(values.copy()), layout.column_names, name=name)

    def _series(self, values: Floats, name: str) -> pd.Series:
        return pd.Series(self._layout.by_place(values), self._layout.places.index.copy(), name=name)

    def _intervals(self, lower: Floats, upper: Floats) -> pd.DataFrame:
        layout = self._layout
        bounds = np.stack([layout.by_column(lower), layout.by_column(upper)], axis=2)
        columns = pd.MultiIndex.from_product([layout.column_names, ["lower", "upper"]])
        return self._frame(bounds.reshape(len(bounds), len(columns)), columns)

    def _terms(self, terms: Terms) -> list[str]:
        known, observations = self._layout.column_names, self._model.design.observations
        if terms is None:
            return known
        named = [terms] if isinstance(terms, str) else terms
        masks = (pick_columns("terms", [name], observations) for name in named)
        picked = [known[j] for mask in masks for j in np.flatnonzero(mask)]
        if not picked:
            raise ValueError("terms is empty, so there is nothing to draw.")
        return list(dict.fromkeys(picked))

    @property
    @abstractmethod
    def params(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def selected(self) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def bse(self) -> pd.DataFrame: ...

    def conf_int(self) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def params_standardized(self) -> pd.DataFrame:
        """The coefficients per standard deviation of their predictors, over all the fitted rows.

        The response keeps its units. The intercept is the linear predictor at the predictors'
        means.
        """
        observations = self._model.design.observations
        table = self.params * observations.x.std(axis=0, ddof=1)
        if observations.intercept:
            table.iloc[:, 0] = self._intercept_at(self.params, observations.x.mean(axis=0))
        return table

    def _intercept_at(self, params: pd.DataFrame, x: Floats) -> Floats:
        """Return each place's linear predictor at one row of the design."""
        counted = self._layout.estimable & (x != 0)
        return params.to_numpy()[:, counted] @ x[counted]

    def _numbers(self) -> pd.DataFrame:
        """Return the columns of `to_frame` that a raster can hold."""
        table = pd.DataFrame(self._columns(), self._layout.places.index)
        return table.select_dtypes(["number", bool])

    def _columns(self, exp: bool = False) -> dict[str, Any]:
        tables = self._exported()
        if exp:
            bounds = self.conf_int()
            logs = {f"{end}_": bounds.xs(end, axis=1, level=1) for end in ("lower", "upper")}
            with np.errstate(over="ignore"):
                ratios = {k: np.exp(v) for k, v in {"ratio_": self.params, **logs}.items()}
            tables = ratios | {k: tables[k] for k in ("p_", "selected_", "") if k in tables}
        return {
            f"{prefix}{name}": column.array
            for prefix, table in tables.items()
            for name, column in table.items()
        }

    def _exported(self) -> dict[str, pd.DataFrame]:
        """Return the tables of `to_frame` by the prefix of their columns."""
        return {"coef_": self.params, "se_": self.bse}

    def _ratio_name(self, exp: bool) -> str:
        """Return what the exponential of a coefficient is, if it is asked for."""
        check_choice("exp", exp, (True, False))
        return ratio_name(self._model.design) if exp else ""

    def _maps(self) -> tuple[str, ...]:
        """Return what `plot` can show."""
        return ("params", "params_standardized", "selected", "bse")

    def _mapped(self, what: str) -> pd.DataFrame | pd.Series:
        return getattr(self, what)

    def to_frame(self, *, exp: bool = False) -> pd.DataFrame:
        """Return all local results, a row per place.

        Parameters
        ----------
        exp : bool
            Whether to give rate or odds ratios with 95% intervals, as ``ratio_<term>``,
            ``lower_<term>`` and ``upper_<term>``, in place of coefficients and standard errors.

        Returns
        -------
        DataFrame
            The coordinates and any time; ``coef_<term>``, ``se_<term>`` and so on; then the rest.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y"))
        >>> list(fit.to_frame())[:5]
        ['X', 'Y', 'coef_Intercept', 'coef_INC', 'se_Intercept']
        """
        self._ratio_name(exp)
        places, columns = self._layout.places, self._columns(exp)
        names = [f"{name}_coord" if name in columns else str(name) for name in places.axis_names]
        axes = places.in_named_units(places.coords).T.copy()
        where = dict(zip(names, axes, strict=True)) if places.mapped else {}
        if (clock := places.clock) is not None:
            name = clock.name or "time"
            stamps = clock.stamps(required(places.times)).array
            where[name + "_time" * (name in columns | where)] = stamps
        return pd.DataFrame(where | columns, places.index)

    def to_geodataframe(self, *, exp: bool = False) -> pd.DataFrame:
        """Return `to_frame` with the data's geometry and CRS, or else with points.

        Parameters
        ----------
        exp : bool
            As in `to_frame`.

        Returns
        -------
        GeoDataFrame

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("PctPov ~ PctBlack", datasets.load_georgia(geometry=True))
        >>> fit.to_geodataframe().crs.is_projected
        True
        """
        geopandas, places = require("geopandas", "geo"), self._layout.places
        places.check_mapped("A GeoDataFrame")
        if places.geometry is not None:
            return geopandas.GeoDataFrame(self.to_frame(exp=exp), geometry=places.geometry.copy())
        points = geopandas.points_from_xy(*places.coords.T, crs=places.known_crs)
        points[np.isnan(places.coords).any(axis=1)] = None
        return geopandas.GeoDataFrame(self.to_frame(exp=exp), geometry=points)
