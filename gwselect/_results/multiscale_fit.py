"""The result of `multiscale_gwr`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices
from gwselect._engine import Layout, Runner, Status, Targets
from gwselect._inference.multiscale import bootstrap, robust_bounds
from gwselect._models.goodness import Errors
from gwselect._models.multiscale import Multiscale, Surfaces
from gwselect._plots import Picture, on_figure
from gwselect._results.kernel_fit import KernelFit
from gwselect._results.tested import STATUS_NAMES, Tested


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleModels(Tested):
    """The coefficients of a multiscale fit, at the places given to `MultiscaleFit.at`.

    Examples
    --------
    >>> from gwselect import datasets, multiscale_gwr
    >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
    >>> fit.at([(35, 35), (40, 30)]).conf_int().shape
    (2, 6)
    """

    _model: Multiscale
    _surfaces: Surfaces

    def __repr__(self) -> str:
        return f"<MultiscaleModels at {len(self._layout.places.index):,} places>"

    @property
    def params(self) -> pd.DataFrame:
        """The coefficients: 0 where a term is not selected, NaN where it cannot be estimated."""
        return self._table(self._surfaces.coef)

    @property
    def selected(self) -> pd.DataFrame:
        """Whether each term is in the model at each location."""
        return self._table(self._surfaces.selected, False)

    @property
    def local(self) -> pd.DataFrame:
        """Each location's number of terms, and its status."""
        layout, surfaces = self._layout, self._surfaces
        columns = {
            "df": layout.by_place(surfaces.selected.sum(axis=1, dtype=float)),
            "status": STATUS_NAMES[layout.by_place(surfaces.status, Status.TOO_FEW_NEIGHBORS)],
        }
        return pd.DataFrame(columns, layout.places.index.copy())

    @property
    def _tested(self) -> Floats:
        return self._surfaces.coef

    @cached_property
    def _errors(self) -> Errors:
        return self._model.errors(self._surfaces)

    def _robust(self, alpha: float, runner: Runner) -> Floats:
        return robust_bounds(self._model, self._surfaces.targets, alpha, runner)

    def _replicated(self, keys: Indices, alpha: float) -> Floats:
        with self._model.workers.runner("Bootstrap") as runner:
            return bootstrap(self._model, self._surfaces.targets, keys, alpha, runner)

    def _exported(self) -> dict[str, pd.DataFrame]:
        shared = super()._exported()
        rest = pd.concat(
            [shared.pop("", pd.DataFrame()), self.local.reset_index(drop=True)], axis=1
        )
        return shared | {
            "t_": self.tvalues,
            "p_": self.pvalues,
            "selected_": self.selected,
            "": rest,
        }

    def _maps(self) -> tuple[str, ...]:
        return (*super()._maps(), "tvalues", "df")

    def _mapped(self, what: str) -> pd.DataFrame | pd.Series:
        return self.local[what] if what == "df" else super()._mapped(what)


@dataclass(frozen=True, eq=False, repr=False)
class MultiscaleFit(MultiscaleModels, KernelFit):
    """A regression with a scale for each term. It cannot be changed; each table is a fresh copy.

    Standard errors and the cross-validation are worked out when they are first needed.

    Examples
    --------
    >>> from gwselect import multiscale_gwr, simulate
    >>> fit = multiscale_gwr("y ~ x1 + x2", simulate("step", seed=1), ("u", "v"), tuning="bic")
    >>> fit.scales["verdict"].tolist()
    ['constant', 'zero in some regions', 'absent']
    """

    __repr__ = KernelFit.__repr__
    _lacks: ClassVar = {
        "variation_test": "Its scales say which terms vary.",
        **dict.fromkeys(
            ("plot_path", "params_shrunk", "params_unshrunk", "std_resid", "cooks_distance"),
            "Only a fit by gwr has that.",
        ),
    }

    @classmethod
    def _of(cls, model: Multiscale) -> Self:
        return cls(model.design.layout, model, model.own)

    @property
    def bw(self) -> pd.Series:
        """Each term's bandwidth. A constant term has the whole map's, and an aliased one NaN."""
        values = self._layout.by_term(self._model.bandwidths)
        whole = self._model.stage.smoothing.terrain.like.kind == "neighbors"
        dtype = int if whole and self._layout.estimable.all() else float
        return pd.Series(values.astype(dtype), self._layout.terms, name="bw")

    @property
    def bw_time(self) -> pd.Series | None:
        """Each term's bandwidth in time: infinite if it does not change. For dates, in days.

        None for a fit without `time`.
        """
        if self._layout.places.clock is None:
            return None
        spans = self._layout.by_term(self._model.stage.smoothing.span.copy())
        return pd.Series(spans, self._layout.terms, name="bw_time")

    @property
    def scales(self) -> pd.DataFrame:
        """Each term's ``bandwidth``, median ``radius``, ``enp``, share ``selected``, ``verdict``.

        The radius is in the units of the coordinates, or in kilometres on the sphere. The verdict
        is "absent", "constant", "varying", "zero in some regions" or "aliased". A fit with `time`
        has ``bw_time`` too, and a term is "varying" if it varies in space or in time.
        """
        model, layout = self._model, self._layout
        columns = {
            "bandwidth": self.bw,
            "radius": layout.by_term(model.radii.copy()),
            **({} if self.bw_time is None else {"bw_time": self.bw_time}),
            "enp": layout.by_term(model.precision.traces.copy(), 0),
            "selected": layout.by_term(model.own.selected.mean(axis=0), 0),
            "verdict": layout.by_term(np.array(model.verdicts, object), "aliased"),  # type: ignore[arg-type]
        }
        return pd.DataFrame(columns, layout.terms)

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
        MultiscaleModels
            A place has the selection of the nearest observation. For a raster, RasterModels.

        Examples
        --------
        >>> from gwselect import datasets, multiscale_gwr
        >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> fit.at([(35, 35)]).params.shape
        (1, 3)
        """
        return self._anywhere(coords, time)

    def _at(self, layout: Layout, targets: Targets) -> MultiscaleModels:
        return MultiscaleModels(layout, self._model, self._model.elsewhere(targets))

    def plot_scales(self, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Draw each term's reach in map units, with its verdict.

        Examples
        --------
        >>> from gwselect import datasets, multiscale_gwr
        >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> figure = fit.plot_scales()
        """
        from gwselect._plots.scales import draw_scales

        unit = "km" if self._layout.places.longlat else "coordinate units"
        return draw_scales(
            self.scales, self._model.design.sample.space.diameter, unit, on_figure(ax, figsize)
        )

    def plot_search(self, *, ax: Any = None, figsize: Any = None) -> Picture:
        """Plot each term's bandwidth at every step of the search.

        Examples
        --------
        >>> from gwselect import datasets, multiscale_gwr
        >>> fit = multiscale_gwr("CRIME ~ INC + HOVAL", datasets.load_columbus(), ("X", "Y"))
        >>> figure = fit.plot_search()
        """
        from gwselect._plots.scales import draw_steps

        smoothing = self._model.stage.smoothing
        if not smoothing.path:
            raise ValueError("The bandwidths were given, so there is no search to plot.")
        steps = np.minimum([*smoothing.path, smoothing.bw], smoothing.terrain.whole)
        unit = smoothing.terrain.like.unit(self._model.design.sample.space)
        return draw_steps(
            pd.DataFrame(steps, columns=self._layout.estimable_terms), unit, on_figure(ax, figsize)
        )
