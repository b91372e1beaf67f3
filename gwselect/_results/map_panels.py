"""What each map of a result shows: its values, their average and margin, and where they differ."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from warnings import catch_warnings

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from gwselect._arrays import Floats, required
from gwselect._data.labels import aligned
from gwselect._data.tables import as_numbers, column_of, match_name
from gwselect._errors import check_choice
from gwselect._inference.intercept import reference_row
from gwselect._inference.significance import reject
from gwselect._inference.whitening import spread
from gwselect._models.moments import column_means
from gwselect._plots.panels import IntervalsPanel, Panel, panels_of
from gwselect._results.tables import Tables, Terms

ESTIMATES = ("params", "params_standardized")  # The maps whose uncertainty can be shown.
_ALPHA, _PROBED = 0.05, 32  # The second is a number of places.


class View(NamedTuple):
    """The arguments of `plot` that say what to show of each term."""

    what: str = "params"
    ratio: str = ""  # What the coefficients' exponentials are called, if those are shown.
    mark: bool = False
    tests: dict[str, Any] | None = None  # For "significant".
    margins: bool = True  # Whether a colour bar shows the average, and its usual interval.


@dataclass(frozen=True, eq=False, repr=False)
class MapPanels(Tables):
    def _panels(self, terms: Terms, view: View) -> list[Panel]:
        what = view.what
        check_choice("what", what, self._maps())
        values = self._signs(**view.tests or {}) if what == "significant" else self._mapped(what)
        if isinstance(values, pd.Series):
            if terms is not None:
                raise ValueError(f"what={what!r} is one map for all terms, so leave terms out.")
            return panels_of(what, values.to_frame())
        terms = self._terms(terms)
        missing = self.params[terms].isna()
        dropped = ~(self.selected[terms] | missing)
        shown = values[terms].astype(float).mask(missing)
        for name, columns in self._model.whole_terms.items() if what == "selected" else ():
            if {*columns} <= {*terms}:  # Their maps would be the same, but for aliased columns.
                shown[columns[0]] = shown[columns].max(axis=1)
                dropped[columns[0]] = shown[columns[0]] == 0
                shown, dropped = (
                    table.drop(columns=columns[1:]).rename(columns={columns[0]: name})
                    for table in (shown, dropped)
                )
        panels = panels_of(what, shown, dropped)
        if not what.startswith("params"):
            return panels
        return [self._of_estimates(panel, values, view) for panel in panels]

    def _signs(self, **tests: Any) -> pd.DataFrame:
        """Return ±1 where a coefficient is significant, if `_maps` offers that."""
        raise NotImplementedError

    def _of_estimates(self, panel: Panel, table: pd.DataFrame, view: View) -> Panel:
        observations, name = self._model.design.observations, panel.title
        j, standardised = self._layout.column_names.index(name), view.what == "params_standardized"
        intercept, coef = observations.intercept and j == 0, self.params if standardised else table
        if intercept and (level := self._level_at_means(coef, standardised)) is not None:
            panel = replace(panel, title=f"{name}, at the means", label="", scale="amount")
            panel = replace(panel, values=level, ratio=bool(view.ratio))
            if view.what not in ESTIMATES or not view.margins:
                return panel
            fitted = pd.DataFrame(self._layout.by_column(self._model.coef))
            levels = required(self._level_at_means(fitted, standardised))
            average = column_means(levels[:, None])[0]
            return replace(panel, average=average, margin=self._level_margin(standardised))
        panel = replace(panel, ratio=bool(view.ratio), common=standardised)
        if name in self._model.curved_terms:
            panel = replace(panel, title=f"{name}, linear part")
        if view.ratio and not intercept:
            panel = replace(panel, label=f"{view.ratio} {panel.label}".strip())
        if view.what not in ESTIMATES or not view.margins or not np.isfinite(panel.values).any():
            return panel
        unit = observations.x[:, j].std(ddof=1) if standardised else 1.0
        average, error = (unit * self._layout.by_column(each)[j] for each in self._typical())
        panel = replace(panel, average=average, margin=-ndtri(_ALPHA / 2) * error)
        if not view.mark:
            return panel
        with np.errstate(divide="ignore", invalid="ignore"):
            z = (table[name] - average).to_numpy() / (unit * self.bse[name].to_numpy())
        pvalues = 2 * ndtr(-np.abs(z))[:, None]
        return replace(panel, marked=reject(pvalues, ~np.isnan(pvalues), _ALPHA, "fdr_bh", 1)[:, 0])

    def _typical(self) -> tuple[Floats, Floats]:
        """Return each column's average over the fitted rows, and its median standard error."""
        errors = self.bse.loc[:, self._layout.estimable].median().to_numpy()
        return self._model.coef.mean(axis=0), errors

    def _row_of_means(self, standardised: bool) -> Floats | None:
        """Return the row of the design at which the intercept is mapped, unless that is all 0."""
        x = self._model.design.observations.x
        return x.mean(axis=0) if standardised else reference_row(x, self._layout.estimable)

    def _level_at_means(self, coef: pd.DataFrame, standardised: bool) -> Floats | None:
        means = self._row_of_means(standardised)
        return None if means is None else self._intercept_at(coef, means)

    def _level_margin(self, standardised: bool) -> float:
        """Return the usual half-width of the mean's confidence interval there; NaN if none."""
        model, sample = self._model, self._model.design.sample
        some = sample.targets().take(spread(min(sample.n, _PROBED), sample.n))
        x = np.tile(
            required(self._row_of_means(standardised))[self._layout.estimable], (len(some), 1)
        )
        some = replace(some, x=x, rows=None, groups=None)
        with suppress(ValueError), catch_warnings(action="ignore"):  # These rows are made up.
            if (bounds := model.predict_with_bounds(some, _ALPHA)) is not None:
                return float(np.nanmedian(bounds[2] - bounds[1]) / 2)
            return float(
                -ndtri(_ALPHA / 2) * np.nanmedian(model.predict_with_errors(some)[1].values)
            )
        return np.nan

    def _flat_columns(self) -> list[str]:
        """Return the columns that the model gives one value, for all places and times."""
        model, layout = self._model, self._model.design.layout
        if model.whole_map_effects is None:
            return []
        coef = layout.by_column(model.coef)
        if model.design.sample.intercept:
            level = self._level_at_means(pd.DataFrame(coef), False)
            coef = coef if level is None else np.column_stack([level, coef[:, 1:]])
        coef = np.ma.masked_invalid(coef)
        flat = np.ma.filled(
            coef.max(axis=0) - coef.min(axis=0) <= 1e-9 * abs(coef).max(axis=0), False
        )
        return np.array(layout.column_names)[flat].tolist()

    def _constants(self, names: list[str], view: View) -> IntervalsPanel | None:
        model, layout = self._model, self._model.design.layout
        if not names or (found := model.whole_map_effects) is None:
            return None
        (estimates, errors), x = found, model.design.observations.x
        numbers = layout.by_column(np.array([estimates, *errors.bounds(estimates, _ALPHA)]))
        standardised = view.what == "params_standardized"
        scales = np.where(
            np.isin(x, (0, 1)).all(axis=0) & (not standardised), 1, x.std(axis=0, ddof=1)
        )
        own = [layout.column_names.index(name) for name in names]
        numbers[:, layout.by_column(np.array(~np.nan_to_num(model.coef).any(axis=0)), False)] = [
            [0],
            [np.nan],
            [np.nan],
        ]
        if model.design.sample.intercept and own[0] == 0:
            scales[0] = np.nan
            level = self._level_at_means(pd.DataFrame(layout.by_column(model.coef)), standardised)
            if level is not None:
                margin = self._level_margin(standardised)
                numbers[:, 0] = np.nanmean(level) + np.array([0, -margin, margin])
                names = [f"{names[0]}, at the means", *names[1:]]
        label = view.ratio.capitalize() or "Effect"
        return IntervalsPanel(
            names, numbers[:, own], scales[own], label, bool(view.ratio), standardised
        )

    def _of_values(self, values: Any) -> list[Panel]:
        """Return a panel for each of the user's columns."""
        observations, index = self._model.design.observations, self._layout.places.index
        own = self._layout is self._model.design.layout
        frame = observations.used_table if own else pd.DataFrame(index=index)
        if isinstance(values, pd.DataFrame):
            values = [column for _, column in values.items()]
        elif not (isinstance(values, list | tuple) and all(isinstance(v, str) for v in values)):
            values = [values]
        panels = []
        for given in values:
            name = given if isinstance(given, str) else getattr(given, "name", None)
            if isinstance(given, str) and (not own or observations.table is None):
                if match_name(given, frame.columns) is None:
                    has = "A loaded fit has only its formula's" if own else "New places have no"
                    raise ValueError(
                        f"values: {has} columns, so pass {given!r} as a Series or an array."
                    )
            elif not isinstance(given, str):
                given = aligned(given, index, "values", observations.used if own else None)
                given = given.array if isinstance(given, pd.Series) else given
                if own and np.ndim(given) == 1 and len(given) == len(observations.used):
                    given = pd.Series(given).array[observations.used]
            column = column_of(given, frame, "values")[0]
            if (
                column.dtype.kind not in "biuf"
                and pd.to_numeric(column.astype(object), errors="coerce").isna().all()
            ):
                raise ValueError("values must be numbers. For categories, use GeoPandas' plot.")
            numbers = as_numbers(column, "values")
            numbers = np.where(np.isfinite(numbers), numbers, np.nan)
            scale = "signed" if (numbers < 0).any() and (numbers > 0).any() else "amount"
            title, nowhere = "" if name is None else str(name), np.zeros(len(index), bool)
            panels.append(Panel(title, "", scale, numbers, nowhere))
        return panels
