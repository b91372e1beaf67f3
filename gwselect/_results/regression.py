"""What every fitted model has, beyond its coefficients."""

import os
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
import pandas as pd

from gwselect._choices import Interval, Scale
from gwselect._data.adjacency import adjacency
from gwselect._data.grid import covering_grid
from gwselect._data.rasters import is_raster
from gwselect._description import QUARTILES, Table, quartiles
from gwselect._engine import Layout, Targets
from gwselect._errors import check_count, check_number
from gwselect._findings import Finding, worst_first
from gwselect._inference.significance import among_nearest, moran, residuals_on_map
from gwselect._keyword_hints import with_keyword_hints
from gwselect._models.goodness import explained
from gwselect._plots import Picture, on_figure
from gwselect._results.coefficients import Coefficients
from gwselect._results.predictor import Predictor, Request
from gwselect._results.raster_blocks import Blocks
from gwselect._results.raster_models import RasterModels
from gwselect._results.ratios import ratio_tables
from gwselect._results.summary import Summary
from gwselect._results.tables import Terms
from gwselect._results.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False, repr=False)
class Regression(Uncertainty):
    """Coefficients at the observations' own places."""

    @classmethod
    @abstractmethod
    def _of(cls, model: Any) -> Self: ...

    @abstractmethod
    def at(self, coords: Any) -> Any: ...

    def _at(self, layout: Layout, targets: Targets) -> Coefficients:
        raise NotImplementedError

    def _anywhere(self, coords: Any, time: Any = None, distances: Any = None) -> Any:
        """Do the work of `at`."""
        if not is_raster(coords):
            return self._at(*self._model.design.at(coords, time, distances))
        inputs = {"time": time, "distances": distances}
        blocks = Blocks.to_fit(self._model, coords, inputs)
        return RasterModels(blocks, time, partial(self._at_rows, time=time))

    def _at_rows(
        self, rows: pd.DataFrame, coords: Any, time: Any = None, distances: Any = None
    ) -> Coefficients:
        design = self._model.design
        places = design.observations.new_places(rows, coords, time, distances)
        return self._at(*design.elsewhere(places, places.complete))

    def __repr__(self) -> str:
        return f"<{type(self).__name__} of {self.formula!r} at {self.nobs:,} locations>"

    def _repr_html_(self) -> str:
        """A glance for a notebook, without the summary's cross-validation."""
        rows = [(term, *quartiles(column.to_numpy())) for term, column in self.params.items()]
        more = "summary(fit) adds the selection, the held-out error and the diagnostics."
        notes = [*self._model.design.observations.findings, Finding("preview", more)]
        table = Table("Local coefficients", QUARTILES, rows)
        return Summary(type(self).__name__, self._model.data_facts(), [table], notes).as_html()

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self._model.design.observations.recipe.formula

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._model.design.sample.n

    @property
    def fittedvalues(self) -> pd.Series:
        """The fitted mean of each row."""
        return self._series(self._model.design.sample.family.mean(self._model.eta), "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response minus its fitted mean."""
        sample = self._model.design.sample
        return self._series(sample.y - sample.family.mean(self._model.eta), "resid")

    @cached_property
    def rsquared(self) -> float:
        """R², or the share of the deviance explained."""
        with self._model.workers.runner() as runner:
            return explained(self._model.design.sample, self._model.eta, runner)

    @property
    def global_params(self) -> pd.Series:
        """The coefficients of the global model: an unpenalised regression in which none varies."""
        return self._by_name(self._model.global_model.coef, "global")

    @property
    def global_bse(self) -> pd.Series:
        """The standard errors of `global_params`; with `groups` they are clustered."""
        with self._model.workers.runner() as runner:
            return self._by_name(self._model.global_model.standard_errors(runner), "global_bse")

    def _exported(self) -> dict[str, pd.DataFrame]:
        observed = self._series(self._model.design.sample.y, "observed")
        columns = {each.name: each.array for each in (observed, self.fittedvalues, self.resid)}
        return super()._exported() | {"": pd.DataFrame(columns)}

    def _maps(self) -> tuple[str, ...]:
        return (*super()._maps(), "fittedvalues", "resid")

    def summary(self, *, exp: bool = False) -> Summary:
        """Return the summary, which prints as text and has HTML and LaTeX forms.

        Parameters
        ----------
        exp : bool
            Whether to add tables of rate or odds ratios.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> "Local coefficients" in fit.summary().as_text()
        True
        """
        if not self._ratio_name(exp):
            return self._summary
        *others, last = self._summary._tables
        return replace(self._summary, _tables=[*others, *ratio_tables(self._model), last])

    @cached_property
    def _summary(self) -> Summary:
        title, facts, tables, notes = self._model.describe()
        notes = [*self._model.design.observations.findings, *self._findings(), *notes]
        return Summary(title, facts, tables, worst_first(f for f in notes if not f.passed))

    def _findings(self) -> list[Finding]:
        """Return what the checks have to add to the summary's notes."""
        return []

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._model)

    @with_keyword_hints
    def predict(
        self,
        newdata: Any = None,
        coords: Any = None,
        *,
        type: Scale = "response",
        offset: Any = None,
        time: Any = None,
        distances: Any = None,
        interval: Interval | None = None,
        alpha: float = 0.05,
        weights: Any = None,
    ) -> Any:
        """Predict new rows from the local models at their places.

        Parameters
        ----------
        newdata : table, path or xarray Dataset, optional
            The predictors; one row may be a Series, or a dict of values. The response is not
            needed, so this also imputes a missing one. By default the fit's own rows.
        coords : two column names, or array of shape (n, 2), optional
            By default the fit's own coordinate columns, or else the geometry, in any CRS.
            Unnamed pairs follow the order in which the fit was given its coordinates.
        type : {"response", "mean", "link", "terms"}
            The scale of the result. "link" is the linear predictor, and "response" its inverse
            link. "mean" is the posterior mean of the response, which is the one to use for totals;
            under the identity link it equals "response". "terms" splits "link" into a column for
            each term of the formula, and any offset. No type undoes a transform in the formula: a
            fit of ``log(y)`` predicts log(y).
        offset : column name or array, optional
            Needed if the fit was given its offset as an array. An ``offset()`` in the formula
            is read from `newdata` instead.
        time : column name, array, or one time for all, optional
            For a fit with `time`; by default the column that the fit used. Before the first fitted
            time or after the last, the coefficients are based on the nearest times, with a warning.
        distances : array, labelled table or sparse matrix, optional
            For a fit with `distances`: a row per new place, and a column per row of its data.
        interval : {"confidence", "prediction"}, optional
            An interval for the mean, or for a new response. Prediction intervals are calibrated on
            the cross-validated prediction errors, and are wider where those are larger.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        weights : column name, array, or one for all, optional
            The new rows' prior weights or trials, for a prediction interval. By default they
            are read from `newdata` as they were for the fit.

        Returns
        -------
        Series or DataFrame
            With an `interval`, the columns ``predicted``, ``lower`` and ``upper``. A row with
            missing values or too few neighbours gets NaN, with a warning. A raster gives a
            DataArray or a Dataset on its own grid, with its mask and CRS.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> data = datasets.load_columbus()
        >>> fit = gwr("CRIME ~ INC + HOVAL", data.iloc[2:], ("X", "Y"))
        >>> fit.predict(data.iloc[:2]).index.tolist()
        [0, 1]
        >>> list(fit.predict(data.iloc[:2], interval="prediction", alpha=0.1))
        ['predicted', 'lower', 'upper']
        >>> list(fit.predict(data.iloc[:2], type="terms"))
        ['Intercept', 'INC', 'HOVAL']
        """
        request = Request(type, interval, alpha, offset, time, distances, weights)
        if newdata is None:
            for name, value in {"coords": coords, **request.inputs}.items():
                if value is not None:
                    raise ValueError(f"{name} describes new rows, so newdata is needed too.")
        self._predictor.check(request)
        if newdata is None and (grid := self._model.design.observations.grid) is not None:
            found = self._predictor.on_own_grid(request, grid)
        elif newdata is None:
            found = self._predictor.at_own_rows(request)
        elif is_raster(newdata):
            found = self._predictor.on_raster(request, newdata, coords)
        else:
            found = self._predictor.at_new_rows(request, newdata, coords)
        return found["predicted"] if interval is None and type != "terms" else found

    def to_xarray(self) -> Any:
        """Return the numbers of `to_frame` on the grid of the raster that was fitted.

        Returns
        -------
        xarray.Dataset
            With the raster's CRS, and NaN in the cells that were not used.

        Examples
        --------
        >>> from gwselect import gwr, simulate
        >>> table = simulate(size=12, seed=1).rename(columns={"y": "z", "u": "x", "v": "y"})
        >>> fit = gwr("z ~ x1", table.set_index(["y", "x"]).to_xarray())
        >>> fit.to_xarray()["coef_x1"].shape
        (12, 12)
        """
        if (grid := self._model.design.observations.grid) is None:
            raise ValueError(
                "The data was not a raster, so the fit has no grid of its own. For its "
                "coefficients on one, use fit.at(raster).to_xarray()."
            )
        return grid.filled(self._numbers())

    def grid(self, resolution: int = 80, *, reach: float | None = None) -> pd.DataFrame:
        """Return a regular grid over the data's polygons, or around its points, for `at`.

        Parameters
        ----------
        resolution : int
            Cells along the longer side.
        reach : float, optional
            How far from the nearest point a cell may lie, in the coordinates' units or kilometres.
            By default a few times the points' own spacing; infinity fills their hull.

        Returns
        -------
        DataFrame
            Two columns of coordinates, in the order in which the fit was given them.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y"), bw=25)
        >>> figure = fit.at(fit.grid(40)).plot("INC")
        """
        resolution = check_count("resolution", resolution, 5)
        self._layout.places.check_mapped("A grid")
        if reach is not None and reach != np.inf:
            check_number("reach", reach)
        return covering_grid(self._layout.places, resolution, reach)

    def moran(self, weights: Any = 8) -> pd.Series:
        """Test the residuals for spatial autocorrelation by Moran's I.

        Local fitting makes neighbouring residuals negatively correlated, so the test is
        conservative for positive autocorrelation. For a GLM the Pearson residuals are used.

        Parameters
        ----------
        weights : int, matrix, DataFrame, or libpysal W or Graph
            A number of nearest neighbours, or a square matrix of spatial weights between the rows.
            Ids and labels are matched to the table's index, and may cover rows that the fit did not
            use. With `groups` or `time`, the neighbours that are counted are groups or places, each
            with its mean residual.

        Returns
        -------
        Series
            ``statistic``, ``expected``, ``z`` and the two-sided ``pvalue``.

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> fit.moran().index.tolist()
        ['statistic', 'expected', 'z', 'pvalue']
        """
        design = self._model.design
        own, residuals = residuals_on_map(design, self._model.eta)
        if np.isscalar(weights):
            count = check_count("weights, as a number of neighbours,", weights, 1)
            residuals, matrix = among_nearest(own, residuals, count)
        else:
            index = self._layout.places.index
            matrix = adjacency(weights, index, design.observations.used, design.map_points)
            rows = self._layout.rows[own.rows]
            matrix = matrix[rows][:, rows]
        return pd.Series(moran(residuals, matrix), name="moran")

    def plot_scatter(self, terms: Terms = None, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Plot the local coefficients of each term against the others', as Wheeler does.

        A tight diagonal suggests that collinearity, not geography, drives both maps.

        Parameters
        ----------
        terms : two or more term names, optional
            By default every slope; if there are more than twelve, the twelve whose maps are most
            correlated. A single `ax` gets the most correlated pair.
        ax : Axes, array of Axes, or Figure, optional
        figsize : (width, height), optional

        Returns
        -------
        Figure or Axes

        Examples
        --------
        >>> from gwselect import datasets, gwr
        >>> fit = gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"), penalty="none")
        >>> fit.plot_scatter().axes[0].get_xlabel()
        'INC'
        """
        from gwselect._plots.scatter import draw_scatter, most_correlated

        params, names = self.params, self._terms(terms)
        if terms is None and len(names) > 2:
            names = most_correlated(params[names[int(self._model.design.sample.intercept) :]], ax)
        if len(names) < 2:
            raise ValueError(f"A scatter plot needs at least two terms; got {names}.")
        return draw_scatter(params[names], self.global_params[names], on_figure(ax, figsize))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with the columns that it used, to one file that `load` opens.

        Parameters
        ----------
        path : str or path
            By convention it ends in ``.gws``. An existing file is replaced only once the new one is
            completely written.

        Examples
        --------
        >>> import tempfile
        >>> from gwselect import datasets, gwr, load
        >>> fit = gwr("CRIME ~ INC", datasets.load_columbus(), ("X", "Y"))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/crime.gws")
        ...     load(f"{folder}/crime.gws").params.equals(fit.params)
        True
        """
        self._model.save(path)
