"""The result of `multiscale_gwr`."""

from dataclasses import dataclass
from itertools import compress
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from gwselect._errors import seed_number
from gwselect._findings import report
from gwselect._inference.pooled_variation import pooled_variation_table
from gwselect._inference.variation import checked_simulations
from gwselect._keyword_hints import with_keyword_hints
from gwselect._models.multiscale import Multiscale
from gwselect._multiscale.smoothing import SPACE
from gwselect._plots import Picture, on_figure
from gwselect._results.kernel_fit import KernelFit


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleFit(KernelFit):
    """A regression with a scale for each term. It cannot be changed; each table is a fresh copy.

    Standard errors and the cross-validation are worked out when they are first needed.

    Examples
    --------
    >>> from gwselect import multiscale_gwr, simulate
    >>> fit = multiscale_gwr("y ~ x1 + x2", simulate("step", seed=1), ("u", "v"), tuning="bic")
    >>> fit.scales["verdict"].tolist()
    ['constant', 'zero in some regions', 'absent']
    """

    _model: Multiscale

    _attribute_hints: ClassVar = dict.fromkeys(
        ("plot_path", "params_shrunk", "params_unshrunk", "cooks_distance"),
        "Only a fit by gwr has that.",
    )

    def _warn_of_curves(self) -> None:
        if self._model.fit_state.shrinkage:  # Separated outcomes have a warning of their own.
            return
        varying = self._model.fit_state.smoothing.varies[SPACE] & self._model.own.selected.any(
            axis=0
        )
        report(self._checks.false_variation(list(compress(self._layout.estimable_names, varying))))

    @property
    def bw(self) -> pd.Series:
        """The bandwidth of each coefficient; the smaller it is, the more local the variation.

        A constant coefficient has a bandwidth that covers the whole map, and an aliased one has
        NaN.
        """
        whole = self._model.fit_state.smoothing.domain.template.kind == "neighbors"
        dtype = int if whole and self._layout.estimable.all() else float
        return self._by_name(self._model.bandwidths, "bw").astype(dtype)

    @property
    def bw_time(self) -> pd.Series | None:
        """Each term's bandwidth in time: infinite if it does not change. For dates, in days.

        None for a fit without `time`.
        """
        if self._layout.places.clock is None:
            return None
        return self._by_name(self._model.fit_state.smoothing.time_bw, "bw_time")

    @property
    def scales(self) -> pd.DataFrame:
        """A table of how each coefficient varies over the map.

        ``bandwidth`` is `bw`, and ``radius`` its median size as a distance: in the units of the
        coordinates, or in kilometres for longitude and latitude. ``enp`` is the effective number of
        parameters of the coefficient's map, and ``selected`` the share of locations at which it is
        not set to 0.

        The ``verdict`` is "absent" (dropped, so 0 everywhere), "constant" (the same everywhere),
        "varying", "zero in some regions" or "aliased" (not estimable). A fit with `time` has
        ``bw_time`` too, and a coefficient is "varying" if it varies in space or in time.

        The columns of a factor or a spline basis share one bandwidth and one verdict. A fit with
        curves adds their effective numbers of parameters as ``curve_enp``; its verdicts describe
        only the linear parts.
        """
        model, layout = self._model, self._layout
        columns = {
            "bandwidth": self.bw,
            "radius": layout.by_column(model.radii.copy()),
            **({} if self.bw_time is None else {"bw_time": self.bw_time}),
            "enp": layout.by_column(model.variances.edf.copy(), 0),
            "selected": layout.by_column(model.own.selected.mean(axis=0), 0),
            "verdict": layout.by_column(np.array(model.verdicts, object), "aliased"),  # type: ignore[arg-type]
        }
        if model.curves:
            edf = np.zeros(model.design.sample.p)
            for spline, own in model.curves:
                if not spline.cyclic:
                    edf[spline.column] = own
            columns["curve_enp"] = layout.by_column(edf, 0)
        return pd.DataFrame(columns, layout.column_names)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """For each grouping, a table of its levels' ``estimate`` and standard error ``se``.

        A grouping with several terms, as in ``(x||g)``, is indexed by term and then by level. The
        standard errors allow for the uncertainty of the other terms, but not of the variances.

        Examples
        --------
        >>> from gwselect import multiscale_gwr, simulate
        >>> data = simulate("step", size=15, seed=1).assign(team=list("abcde") * 45)
        >>> fit = multiscale_gwr("y ~ x1 + (1|team)", data, ("u", "v"))
        >>> fit.random_effects["team"].shape
        (5, 2)
        """
        levels = self._model.design.observations.penalised.levels
        by_group: dict[str, dict[str, pd.DataFrame]] = {}
        for term, estimate, se, *_ in self._model.random_effects:
            table = pd.DataFrame(
                {"estimate": estimate, "se": se}, levels[term.group].copy(), copy=True
            )
            by_group.setdefault(term.group, {})[term.slope or "Intercept"] = table
        return {
            group: pd.concat(tables, names=["term"]) if len(tables) > 1 else tables.popitem()[1]
            for group, tables in by_group.items()
        }

    @with_keyword_hints
    def variation_test(self, n: int = 199, seed: Any = 0, *, alpha: float = 0.05) -> pd.DataFrame:
        """Test whether each term is constant over the map, by refitting with it held constant.

        A non-linear effect or a group effect can be mistaken for spatial variation, unless the
        formula includes it, as ``s(x)`` or ``(1|g)``.

        Parameters
        ----------
        n : int
            The number of data sets simulated under each null hypothesis. The smallest possible
            p-value is 1 / (n + 1).
        seed : int or Generator, optional
            Seeds the simulation, so that the result can be reproduced.
        alpha : float
            The significance level of the tests behind the verdicts.

        Returns
        -------
        DataFrame
            A row per term of the formula. ``statistic`` is the score statistic, divided by its mean
            under the null hypothesis, and ``pvalue`` is its p-value. The ``verdict`` is
            "no effect", "constant", "varying" or "zero in some regions". It also uses ``estimate``,
            the coefficient when it is held constant (NaN for a term of several columns);
            ``pvalue_zero``, which tests that this constant is 0; and ``share_zero``, the share of
            places where the fit drops the term. A fit with `time` adds ``pvalue_space`` and
            ``pvalue_time``, and its ``pvalue`` is twice the smaller of them.

        Examples
        --------
        >>> from gwselect import multiscale_gwr, simulate
        >>> fit = multiscale_gwr("y ~ x1 + x2", simulate("gradient", seed=1), ("u", "v"))
        >>> bool(fit.variation_test().loc["x1", "pvalue"] < 0.01)
        True
        """
        if self._model.posterior is None:
            raise ValueError(
                "Classic MGWR (pooling=False) has no test of variation. Fit multiscale_gwr with "
                "its default pooling=True, or gwr."
            )
        tests = 2 if self._model.fit_state.smoothing.domain.period else 1
        n = checked_simulations(n, alpha, tests)
        return pooled_variation_table(self._model, n, seed_number(seed), alpha)

    def at(self, coords: Any, *, time: Any = None) -> Any:
        """Return the coefficients at any places; no data is needed there.

        Parameters
        ----------
        coords : array of shape (n, 2), table, GeoSeries, or xarray Dataset
            In the fit's coordinates; a geometry or a raster may be in any CRS.
        time
            As in `predict`.

        Returns
        -------
        LocalModels
            At each place, the coefficients selected are those of the nearest observation. For a
            raster, RasterModels.

        Examples
        --------
        >>> from gwselect import datasets, multiscale_gwr
        >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> fit.at([(35, 35)]).params.shape
        (1, 3)
        """
        return self._anywhere(coords, time)

    def plot_scales(self, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Draw each term's radius in map units, with its verdict.

        Examples
        --------
        >>> from gwselect import datasets, multiscale_gwr
        >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> figure = fit.plot_scales()
        """
        from gwselect._plots.scales import draw_scales

        unit = "km" if self._layout.places.longlat else "coordinate units"
        diameter = self._model.design.sample.space.diameter
        return draw_scales(self.scales, diameter, unit, on_figure(ax, figsize))

    def plot_search(self, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Plot each term's bandwidth at every step of the search.

        Examples
        --------
        >>> from gwselect import datasets, multiscale_gwr
        >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> figure = fit.plot_search()
        """
        from gwselect._plots.scales import draw_steps

        smoothing = self._model.fit_state.smoothing
        if not smoothing.path:
            raise ValueError("The bandwidths were given, so there is no search to plot.")
        steps = np.minimum([*smoothing.path, smoothing.bw], smoothing.domain.widest)
        unit = smoothing.domain.template.unit(self._model.design.sample.space)
        table = pd.DataFrame(steps, columns=self._layout.estimable_names)
        return draw_steps(table, unit, on_figure(ax, figsize))
