"""Predictions and their intervals: at a fit's own rows, at new rows, and on a raster."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, get_args
from warnings import catch_warnings

import numpy as np
import pandas as pd

from gwselect._arrays import Floats
from gwselect._choices import Interval, Scale
from gwselect._data.new_weights import new_weights
from gwselect._data.raster_grid import Grid
from gwselect._data.tables import as_frame
from gwselect._engine import Layout, Targets
from gwselect._errors import GWSelectWarning, check_alpha, check_choice
from gwselect._findings import Finding, report
from gwselect._inference.confidence import confidence_bounds
from gwselect._inference.outcomes import Predicted
from gwselect._inference.prediction import Calibration, TooFewErrors
from gwselect._models.base import Model
from gwselect._results.raster_blocks import Blocks, Work, warning_once
from gwselect._results.terms import Decomposition

_FINER = 1.4  # A ratio of widths at which a cell has half the area.


@dataclass(frozen=True)
class Request:
    """The arguments of `predict`, but for the rows and their places."""

    type: Scale = "response"
    interval: Interval | None = None
    alpha: float = 0.05
    offset: Any = None
    time: Any = None
    distances: Any = None
    weights: Any = None

    def __post_init__(self) -> None:
        check_choice("type", self.type, Scale)
        check_choice("interval", self.interval, (None, *get_args(Interval)))
        check_alpha(self.alpha)
        if self.type == "terms" and self.interval is not None:
            raise ValueError(
                'type="terms" has no intervals. For a band around one predictor\'s effect, use '
                'effect(); for their sum, type="link".'
            )
        if self.weights is not None and self.interval != "prediction":
            raise ValueError('The weights of new rows matter only to interval="prediction".')

    @property
    def inputs(self) -> dict[str, Any]:
        return {name: vars(self)[name] for name in ("offset", "time", "distances", "weights")}


@dataclass(frozen=True, eq=False)
class Predictor:
    model: Model

    @cached_property
    def _calibration(self) -> Calibration:
        return Calibration.of(self.model)

    def _terms(self, request: Request) -> Decomposition:
        return Decomposition(self.model, request.offset is not None)

    def columns(self, request: Request) -> list[str]:
        if request.type == "terms":
            return self._terms(request).names
        return ["predicted"] if request.interval is None else ["predicted", "lower", "upper"]

    def check(self, request: Request) -> None:
        """Raise for what the model cannot give, before the rows are read."""
        if self._needs_posterior(request):
            self.model.required_posterior()
        if request.interval != "prediction":
            return
        if request.type == "link" and not self.model.design.sample.family.link.is_identity:
            raise ValueError(
                "A prediction interval bounds the outcome itself, which has no value on the link "
                'scale. Leave type out, or ask for interval="confidence".'
            )
        _ = self._calibration

    def _needs_posterior(self, request: Request) -> bool:
        return request.type == "mean" and not self.model.design.sample.family.link.is_identity

    def _posterior_mean(self, targets: Targets | None) -> Floats:
        posterior = self.model.required_posterior()
        return posterior.expected_response(
            self.model.design.sample, posterior.moments(targets, None)
        )

    def at_own_rows(self, request: Request) -> pd.DataFrame:
        design = self.model.design
        if request.type == "terms":
            return self._labelled(design.layout, self._terms(request).parts(None), request)
        if request.interval is None:
            own = self._needs_posterior(request)
            found = self._posterior_mean(None) if own else self._on_scale(self.model.eta, request)
            return self._labelled(design.layout, [found], request)
        values = self._values(design.sample.targets(), design.sample.weights, request)
        return self._labelled(design.layout, values, request)

    def at_new_rows(self, request: Request, newdata: Any, coords: Any) -> pd.DataFrame:
        design, frame = self.model.design, as_frame(newdata)
        given = request.offset, request.time, request.distances
        layout, targets = design.elsewhere(*design.observations.new_rows(frame, coords, *given))
        if not len(targets):
            return pd.DataFrame(np.nan, layout.places.index, self.columns(request))
        weights = targets.weights
        if request.interval == "prediction":
            weights = new_weights(design.observations, frame, request.weights)[layout.rows]
        return self._labelled(layout, self._values(targets, weights, request), request)

    def on_own_grid(self, request: Request, grid: Grid) -> Any:
        table = self.at_own_rows(request)
        return grid.filled(table.set_axis(self._layers(request, grid), axis=1))

    def on_raster(self, request: Request, raster: Any, coords: Any) -> Any:
        blocks, predict = self.over_raster(request, raster, coords)
        names = self._layers(request, blocks.grid)
        return blocks.gathered(
            lambda *cells: predict(*cells).set_axis(names, axis=1), "Predicting", names
        )

    def _layers(self, request: Request, grid: Grid) -> list[str]:
        """A Dataset cannot name a variable after one of its coordinates, as a trend's term is."""
        taken = {*grid.axes, *grid.coordinates, grid.x, grid.y}
        clash = taken if request.type == "terms" else ()
        return [f"term_{name}" if name in clash else name for name in self.columns(request)]

    def over_raster(self, request: Request, raster: Any, coords: Any) -> tuple[Blocks, Work]:
        blocks = Blocks.to_predict(self.model, raster, coords, request.inputs)
        fitted = self.model.design.observations.grid
        if request.interval == "prediction" and fitted is not None:
            _warn_if_finer(blocks.grid, fitted)
        return blocks, partial(self.at_new_rows, request)

    def _values(self, targets: Targets, weights: Floats, request: Request) -> list[Floats]:
        """Return the predictions, and any bounds."""
        model = self.model
        if request.type == "terms":
            return self._terms(request).parts(targets)
        if self._needs_posterior(request):
            if request.interval is None:
                return [self._posterior_mean(targets)]
            # Both steps predict the rows, and so would warn of the same ones.
            with warning_once(lambda: len(targets), summed=False):
                _, *bounds = self._values(targets, weights, replace(request, type="response"))
                return [self._posterior_mean(targets), *bounds]
        if request.interval is None:
            return [self._on_scale(model.predict(targets), request)]
        if request.interval == "prediction":
            rows = Predicted.at(targets, *model.predict_with_leverage(targets), weights)
            return [
                self._on_scale(rows.eta, request),
                *self._outcome_bounds(targets, rows, request.alpha),
            ]
        if (own := model.predict_with_bounds(targets, request.alpha)) is not None:
            return [
                self._on_scale(each, request) for each in self._limited(targets, own, request.alpha)
            ]
        (eta, leverage), errors = model.predict_with_errors(targets)
        outcomes, family = None, model.design.sample.family
        if family.symmetric and family.link.is_identity:
            typical = np.full(len(targets), np.median(model.design.sample.weights))
            rows = Predicted.at(targets, eta, leverage, typical)
            with suppress(TooFewErrors):
                outcomes = self._outcome_bounds(targets, rows, request.alpha)
        ends = confidence_bounds(model, targets, eta, errors, request.alpha, outcomes)
        return [self._on_scale(each, request) for each in (eta, *ends)]

    def _limited(self, targets: Targets, values: list[Floats], alpha: float) -> list[Floats]:
        """A mean is no less certain than a new outcome, whose bounds cross-validation has checked.

        That costs refits, and can only matter where the mean's variance nears that of the noise.
        """
        model, (eta, lower, upper) = self.model, values
        sample, posterior = model.design.sample, model.required_posterior()
        if not (sample.family.symmetric and sample.family.link.is_identity):
            return values
        typical = np.full(len(targets), np.median(sample.weights))
        quietest = np.nanmin(posterior.noise_factors(None, model.eta))
        noise = posterior.dispersion.value * quietest / typical
        if (
            wide := upper - lower > posterior.dispersion.critical(alpha) * np.sqrt(2 * noise)
        ).any():
            some = targets.take(wide)
            with suppress(TooFewErrors), catch_warnings(action="ignore", category=GWSelectWarning):
                rows = Predicted.at(some, *model.predict_with_leverage(some), typical[wide])
                low, high = self._outcome_bounds(some, rows, alpha)
                least = np.sqrt(posterior.dispersion.value * model.global_model.leverage(some.x))
                least *= posterior.dispersion.critical(alpha)  # As in `confidence_bounds`.
                lower[wide] = np.fmax(lower[wide], np.minimum(low, eta[wide] - least))
                upper[wide] = np.fmin(upper[wide], np.maximum(high, eta[wide] + least))
        return values

    @cached_property
    def _calibration_within_groups(self) -> Calibration:
        return Calibration.of(self.model, within_groups=True)

    def _outcome_bounds(self, targets: Targets, rows: Predicted, alpha: float) -> Floats:
        known, bounds = self.model.in_known_groups(targets), np.empty((2, len(targets)))
        for own in filter(np.any, (~known, known)):
            calibration = self._calibration_within_groups if own is known else self._calibration
            with self.model.workers.runner("Prediction intervals") as runner:
                bounds[:, own] = calibration.bounds(
                    targets.take(own), rows.take(own), alpha, runner
                )
        return bounds

    def _on_scale(self, eta: Floats, request: Request) -> Floats:
        return eta if request.type == "link" else self.model.design.sample.family.mean(eta)

    def _labelled(self, layout: Layout, values: list[Floats], request: Request) -> pd.DataFrame:
        table = layout.by_place(np.column_stack(values))
        return pd.DataFrame(table, layout.places.index.copy(), self.columns(request))


def _warn_if_finer(new: Grid, fitted: Grid) -> None:
    if fitted.cell_width(None) > _FINER * new.cell_width(fitted.crs):
        text = (
            "The new cells are smaller than those that were fitted. The intervals are for a cell "
            "of the fitted size, and leave out all that varies within one, so they are too narrow."
        )
        advice = "For intervals at the new size, fit to point measurements."
        report([Finding("change_of_support", text, advice)])
