"""A fit's joint draws, regional aggregates and exceedance probabilities."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from gwselect._choices import Aggregation, Quantity
from gwselect._errors import MOST_DRAWS, check_alpha, check_choice, check_count, seed_number
from gwselect._inference.aggregation import LEAST_ALPHA
from gwselect._keyword_hints import with_keyword_hints
from gwselect._results.effects import Effects
from gwselect._results.posterior_queries import Query


@dataclass(frozen=True, eq=False, repr=False)
class Uncertainty(Effects):
    @with_keyword_hints
    def sample(
        self,
        newdata: Any = None,
        *,
        n: int = 1000,
        what: Quantity = "mean",
        term: str | None = None,
        seed: Any = None,
        coords: Any = None,
        offset: Any = None,
        time: Any = None,
    ) -> Any:
        """Draw whole maps from the posterior, for any summary that `aggregate` lacks.

        It needs a fit by `multiscale_gwr` with ``pooling=True`` (the default), or by `svcp`.

        Parameters
        ----------
        newdata : table, path or xarray Dataset, optional
            As in `predict`; by default the fit's own rows. For a `term`, places are enough.
        n : int
            The number of draws.
        what : {"mean", "link", "outcome"}
            What to draw for each row: its mean response, its linear predictor, or ("outcome") a new
            response, which adds the random variation about the mean. The prior weights or trials of
            a new response are read from `newdata` as they were for the fit.
        term : str, optional
            Draw this coefficient instead.
        seed : int or Generator, optional
            Calls with the same seed and `n` use the same draws of the coefficients' maps, whatever
            rows or `term` they ask for. The extra variation of an "outcome" depends on the position
            of its row.
        coords, offset, time
            As in `predict`.

        Returns
        -------
        DataFrame
            With a column for each draw. A raster gives a DataArray with the dimension ``draw``.

        Examples
        --------
        >>> from gwselect import multiscale_gwr, simulate
        >>> fit = multiscale_gwr("y ~ x1", simulate("step", size=15, seed=1), ("u", "v"))
        >>> fit.sample(n=200, term="x1", seed=1).shape
        (225, 200)
        """
        query = Query(self._model, newdata, what, term, coords, offset, time)
        return query.sample(check_count("n", n, 1, MOST_DRAWS), seed_number(seed))

    @with_keyword_hints
    def aggregate(
        self,
        by: Any = None,
        newdata: Any = None,
        *,
        how: Aggregation = "mean",
        weights: Any = None,
        what: Quantity = "mean",
        term: str | None = None,
        alpha: float = 0.05,
        seed: Any = 0,
        coords: Any = None,
        offset: Any = None,
        time: Any = None,
    ) -> pd.DataFrame:
        """Average or add up over regions, with intervals that allow for correlation between rows.

        Parameters
        ----------
        by : column name or a list of them, labels, or a layer of polygons or its path, optional
            The regions; by default the whole map is one. A row or a cell belongs to every polygon
            that contains its place. One that is in no polygon, or has no label, is left out.
        newdata : table, path or xarray Dataset, optional
            As in `predict`; by default the fit's own rows.
        how : {"mean", "sum"}
        weights : column name, array, or one for all, optional
            Multiplies each row: its area, its population, or for a proportion its trials.
        what : {"mean", "link", "outcome"}
            As in `sample`. Use "outcome" for the total that would be observed in these rows.
        term : str, optional
            Aggregate this coefficient instead.
        alpha : float
            One minus the confidence level: 0.05 gives 95% intervals.
        seed : int or Generator
            Seeds the posterior draws. The default gives the draws that `bse` is computed from.
        coords, offset, time
            As in `predict`.

        Returns
        -------
        DataFrame
            A row for each region, with ``estimate``, ``se``, ``lower`` and ``upper``.

        Examples
        --------
        >>> from gwselect import multiscale_gwr, simulate
        >>> data = simulate("step", size=15, seed=1)
        >>> fit = multiscale_gwr("y ~ x1", data.assign(east=data["u"] > 0.5), ("u", "v"))
        >>> (fit.aggregate("east", term="x1")["lower"] > 0.5).tolist()
        [False, True]
        """
        check_choice("how", how, Aggregation)
        check_alpha(alpha)
        if what == "outcome" and alpha < LEAST_ALPHA:
            raise ValueError(
                f"An outcome's interval is simulated, and needs an alpha of {LEAST_ALPHA} or more. "
                "For farther tails, add up the draws of sample()."
            )
        query = Query(self._model, newdata, what, term, coords, offset, time)
        return query.aggregate(by, weights, how == "mean", alpha, seed_number(seed))

    @with_keyword_hints
    def probability(
        self,
        newdata: Any = None,
        *,
        above: float | None = None,
        below: float | None = None,
        what: Quantity = "mean",
        term: str | None = None,
        coords: Any = None,
        offset: Any = None,
        time: Any = None,
    ) -> Any:
        """Return the posterior probability of exceeding a threshold, at each row or cell.

        Parameters
        ----------
        newdata : table, path or xarray Dataset, optional
            As in `predict`; by default the fit's own rows.
        above, below : float
            The thresholds; give at least one. With both, the result is the probability of lying
            between them.
        what : {"mean", "link", "outcome"}
            As in `sample`. The mean of a binomial response is its prevalence.
        term : str, optional
            Compare this coefficient with the thresholds instead.
        coords, offset, time
            As in `predict`.

        Returns
        -------
        Series
            A raster gives a DataArray.

        Examples
        --------
        >>> from gwselect import multiscale_gwr, simulate
        >>> data = simulate("step", size=15, seed=1)
        >>> fit = multiscale_gwr("y ~ x1", data, ("u", "v"))
        >>> bool(fit.probability(above=0, term="x1")[data["u"] > 0.7].min() > 0.95)
        True
        """
        query = Query(self._model, newdata, what, term, coords, offset, time)
        low, high = checked_limits(above, below)
        work = partial(query.estimand.probability, above=low, below=high)
        return query.by_row(work, ["probability"], "Probabilities")["probability"]


def checked_limits(above: Any, below: Any) -> tuple[float, float]:
    if above is None and below is None:
        raise ValueError("Give a threshold, as above= or below=.")
    for name, value in {"above": above, "below": below}.items():
        if value is not None and not (
            isinstance(value, int | float | np.number) and value == value
        ):
            raise ValueError(f"{name} must be one number; got {value!r}.")
    limits = -np.inf if above is None else float(above), np.inf if below is None else float(below)
    if limits[0] >= limits[1]:
        raise ValueError(f"Nothing lies above {limits[0]:g} and below {limits[1]:g}.")
    return limits
