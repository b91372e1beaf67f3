"""`compare`: which model predicts best, on the same folds."""

import warnings
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from gwselect._api.refitting import fitted_to_rows
from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.groups import Groups
from gwselect._data.labels import aligned
from gwselect._data.observations import Observations
from gwselect._data.tables import match_name
from gwselect._engine import folds as splitting
from gwselect._errors import GWSelectWarning, MissingDataWarning, check_count, random_stream
from gwselect._families import GAUSSIAN, Family
from gwselect._findings import Finding, counted, report
from gwselect._inference.comparison import HeldOutRows
from gwselect._inference.transforms import Inverse, smeared, unwrapped_responses
from gwselect._keyword_hints import to_builtin
from gwselect._memory import check_memory
from gwselect._models.base import Model
from gwselect._progress import overall_progress
from gwselect._results.regression import Regression
from gwselect._space.geometry import place_numbers

_FEWEST_ROWS, _FEWEST_UNITS = 10, 5
_MOST_FOLDS = 10**6


def compare(
    fits: Mapping[Any, Regression], folds: Any = 5, blocks: Any = None, seed: Any = 0
) -> pd.DataFrame:
    """Cross-validate several fits of one response on the same folds, beside the global model.

    The global model is the ordinary regression, with one coefficient per column. For each fold,
    every model is refitted to the other rows, which repeats its bandwidth search and any estimate
    of `anisotropy`. Rows at the same place, or in the same group, are held out together.

    If any fit has `past_only`, the folds cover the later half of the times, and each is forecast
    from the earlier rows. If that fit also has `groups`, the forecast uses only the earlier rows of
    other groups.

    The fits may differ in their family, and in a transform of the response. ``y``, ``log(y)`` and
    ``sqrt(y)`` are then all scored on the scale of y, by their predicted means.

    Parameters
    ----------
    fits : dict
        A name for each fit. The global model has the formula and the family of the first.
    folds : int, or a label for each row
        The number of folds, or the fold of each row.
    blocks : True, int, or a label for each row, optional
        Holds out whole regions, to judge predictions for areas without data. True cuts the map into
        one region per fold, and a number into that many regions. Labels, such as ``data["state"]``,
        give the region of each row.
    seed : int or Generator
        Seeds the random assignment to folds.

    Returns
    -------
    DataFrame
        A row per fit, then one for ``"global"``. ``cv_rmse`` is the root mean squared prediction
        error, and ``cv_rmse_se`` its standard error. The mean ``cv_deviance`` is added, and ranks
        the fits instead, if they all have the same non-Gaussian family, or if the first has a count
        or binomial response. ``difference`` is a fit's score minus the best score, and
        ``difference_se`` the standard error of that difference, which is smaller because the fits
        are scored on the same rows. ``enp`` is the effective number of parameters, and the
        ``verdict`` is "best", "not clearly worse" or "worse".

    Examples
    --------
    >>> from gwselect import compare, gwr, multiscale_gwr, simulate
    >>> data = simulate("step", size=15, seed=1)
    >>> fits = {f.__name__: f("y ~ x1 + x2", data, ("u", "v")) for f in (gwr, multiscale_gwr)}
    >>> compare(fits).loc["global", "verdict"]
    'worse'
    """
    if not (isinstance(fits, Mapping) and fits):
        raise ValueError('fits must be a dict of names and fits, such as {"GWR": fit, ...}.')
    for name, fit in fits.items():
        if not isinstance(fit, Regression):
            raise ValueError(
                f"{name!r} is a {type(fit).__name__}, and not a fit of gwselect's. The global "
                "model is always included, so you need not fit it yourself."
            )
    candidates = _on_shared_rows({name: fit._model for name, fit in fits.items()})
    y, candidates = _on_one_scale(candidates)
    first, global_name = candidates[0], "global" if "global" not in fits else "global, unpenalised"
    candidates[0] = replace(first, global_name=global_name)
    splits, units = _splits(candidates, folds, blocks, random_stream(seed))

    names, numbers = [*fits, global_name], iter(range(len(splits)))
    with overall_progress(first.model.workers.progress, "Comparing") as progress:

        def predict(training: Mask, test: Mask) -> Floats:
            fold = next(numbers)
            found: dict[Hashable, Floats] = {}
            for count, candidate in enumerate(candidates, 1):
                found |= candidate.predictions(training, test, fold)
                progress.show(fold * len(candidates) + count, len(splits) * len(candidates))
            return np.column_stack([found[name] for name in names])

        predicted = splitting.out_of_fold(splits, predict, len(units), len(names))
    means = dict(zip(names, predicted.T, strict=True))
    for name, each in zip(names, [*candidates, first], strict=True):
        means[name] = each.on_shared_scale(means[name], splits)
    scored = _predicted_by_all(means, np.any([held_out for _, held_out in splits], axis=0))
    weights = [each.observations.weights[each.rows][scored] for each in candidates]
    alike = all(np.allclose(each / each.mean(), weights[0] / weights[0].mean()) for each in weights)
    scoring = HeldOutRows(
        y[scored],
        weights[0] if alike else np.ones(scored.sum()),
        np.unique(units[scored], return_inverse=True)[1],
        _scoring_family(candidates),
    )
    if (count := scoring.units.max() + 1) < _FEWEST_UNITS:
        text = f"The standard errors and the verdicts rest on only {count} blocks, groups or places"
        advice = "Use more, such as blocks=20."
        report([Finding("few_units", f"{text}, and are unreliable.", advice)])
    table = scoring.table({name: values[scored] for name, values in means.items()})
    sizes = [getattr(fit, "enp", np.nan) for fit in fits.values()]
    table.insert(table.shape[1] - 1, "enp", [*sizes, float(first.model.design.sample.p)])
    return table


@dataclass(frozen=True, eq=False)
class _Candidate:
    name: Hashable
    model: Model
    rows: Indices  # Where each of the shared rows stands among its observations.
    global_name: str | None = None  # The name of its global model, if that is judged too.
    inverse: Inverse | None = None  # Takes its response to the one that is scored, if they differ.

    @property
    def observations(self) -> Observations:
        return self.model.design.observations

    def on_shared_scale(self, means: Floats, splits: list[splitting.Split]) -> Floats:
        """Smear each fold's predictions with the held-out errors of the other folds.

        A flexible fit's own residuals would be too small, and its means with them.
        """
        if self.inverse is None:
            return means
        errors, found = self.observations.y[self.rows] - means, means.copy()
        for _, test in splits:
            others = np.isfinite(errors) & ~test
            own = errors[others if others.any() else np.isfinite(errors)]
            found[test] = smeared(self.inverse, means[test], own)
        return found

    def _marked(self, shared: Mask) -> Mask:
        marks = np.zeros(len(self.observations.y), bool)
        marks[self.rows[shared]] = True
        return marks

    def predictions(self, fitted: Mask, held_out: Mask, fold: int) -> dict[Hashable, Floats]:
        """Return the held-out rows' means, by the name of the model."""
        observations, kept, rows = self.observations, self._marked(fitted), self.rows[held_out]
        places = observations.places.take(rows)
        if places.distances is not None:
            places = replace(places, distances=places.distances.restricted_to(kept))
        try:
            with warnings.catch_warnings():  # The fit itself has given them already.
                warnings.simplefilter("ignore", GWSelectWarning)
                model = fitted_to_rows(self.model, kept)
                given = places.complete, observations.x[rows], observations.offset[rows]
                layout, targets = model.design.elsewhere(places, *given, observations.z[rows])
                etas = {self.name: model.predict(targets)}
        except ValueError as error:
            raise ValueError(
                f"{self.name!r} cannot be judged on fold {fold + 1}: {error}"
            ) from error
        if self.global_name is not None:
            coef = np.nan_to_num(model.global_model.coef)
            etas[self.global_name] = targets.x @ coef + targets.offset
        mean = model.design.sample.family.mean
        return {name: layout.by_place(mean(eta)) for name, eta in etas.items()}

    def labels(self, argument: str, given: Any) -> Indices:
        """Number the shared rows by labels, given for the whole table or for the rows used."""
        observations, index = self.observations, self.observations.places.index
        if isinstance(given, str) and given in index.names:
            given = index.get_level_values(given)
        elif isinstance(given, str) and (name := match_name(given, observations.variables)):
            given = observations.variables[name].array
        elif isinstance(given, str):
            raise ValueError(
                f"A fit keeps only its formula's columns, so pass {argument}=data[{given!r}]."
            )
        grid, dims = observations.grid, getattr(given, "dims", ())
        if grid is not None and {*dims} == {*grid.axes}:
            given = given.transpose(*grid.axes).to_series()
        given = aligned(given, index, argument, observations.used)
        if np.shape(given) not in (index.shape, observations.used.shape):
            raise ValueError(
                f"{argument} must be a whole number, or a label for each of the "
                f"{len(observations.used):,} rows; got {np.shape(given) or given!r}."
            )
        column = pd.Series(np.asarray(given))
        column = column if len(column) == len(index) else column[observations.used]
        codes = Groups.of(column.iloc[self.rows], None).codes
        if codes.min() < 0 or not np.ptp(codes):
            raise ValueError(
                f"{argument} must give every row a label, and have at least two different labels."
            )
        return codes


def _on_shared_rows(models: dict[Hashable, Model]) -> list[_Candidate]:
    """Match the fits' rows by label; by position in their table, if labels repeat."""
    tables = [model.design.observations for model in models.values()]
    labelled = all(each.places.index.is_unique for each in tables)
    keys = [
        each.places.index if labelled else pd.Index(np.flatnonzero(each.used)) for each in tables
    ]
    positions = np.array([own.get_indexer(keys[0]) for own in keys])
    positions = positions[:, (positions >= 0).all(axis=0)]
    candidates = list(map(_Candidate, models, models.values(), positions))
    shared, most = positions.shape[1], max(map(len, keys))
    if shared < min(_FEWEST_ROWS, most):
        raise ValueError(f"The fits share only {shared} rows. Fit them to the same table.")
    if shared < max(most, *(len(keys[0].union(own, sort=False)) for own in keys)):
        text = f"The fits do not have the same rows, so all are fitted and judged on the {shared:,}"
        report([Finding("shared_rows", f"{text} that they share.", "", MissingDataWarning)])
    return candidates


def _on_one_scale(candidates: list[_Candidate]) -> tuple[Floats, list[_Candidate]]:
    """Find the response that all the fits' are, or are transforms of; the outermost, if several."""

    def layers(each: _Candidate) -> Iterator[tuple[Floats, Inverse | None]]:
        own = each.observations
        yield own.y[each.rows], None
        for values, inverse in unwrapped_responses(ParsedFormula.again(own.recipe), own.variables):
            yield values[each.rows], inverse

    def matched(each: _Candidate, y: Floats) -> _Candidate | None:
        same = partial(np.allclose, b=y, rtol=1e-9, atol=1e-9 * y.std())
        return next((replace(each, inverse=g) for values, g in layers(each) if same(values)), None)

    for y, _ in layers(candidates[0]):
        found = [matched(each, y) for each in candidates]
        if all(found):
            return y, [each for each in found if each]
    raise ValueError(
        f"{candidates[0].name!r} and {candidates[found.index(None)].name!r} differ in their "
        "response, so their errors cannot be compared. Fit them to the same rows, and write any "
        "transform in the formula, as log(y), log(y + 1), sqrt(y) or I(y^0.25)."
    )


def _scoring_family(candidates: list[_Candidate]) -> Family:
    """One family's deviance would favour it among others, and may not admit their predictions.

    That of counts and binomials has no dispersion, and is the usual score for such a response.
    """
    families = [each.model.design.sample.family for each in candidates]
    alike = len(set(map(type, families))) == 1 and not any(each.inverse for each in candidates)
    discrete = (families[0].is_count or families[0].has_trials) and not candidates[0].inverse
    return candidates[0].model.global_model.sample.family if alike or discrete else GAUSSIAN


def _splits(
    candidates: list[_Candidate], folds: Any, blocks: Any, rng: np.random.Generator
) -> tuple[list[splitting.Split], Indices]:
    """Return the folds, and the number of each row's place, group or block."""
    first = candidates[0]
    points = first.model.design.map_points[first.rows]
    groups = [e.observations.groups.codes[e.rows] for e in candidates if e.observations.groups]
    units = splitting.connected_units([place_numbers(points), *groups])
    if groups and units.max() + 1 < _FEWEST_UNITS <= splitting.connected_units(groups).max() + 1:
        units = splitting.connected_units(groups)
        text = "The groups cut across places, so a held-out row can have others at its own place."
        text += " The scores of narrow bandwidths are therefore optimistic."
        report([Finding("crossed_groups", text)])
    blocks = to_builtin(blocks)
    spatial = blocks is not None and blocks is not False
    if np.ndim(folds) or isinstance(folds, str):
        if spatial:
            raise ValueError("folds gives each row its fold already, so leave blocks out.")
        fold_of = first.labels("folds", folds)
        _check_room(len(np.unique(fold_of)), len(units))
        return list(splitting.k_fold(fold_of)), units
    folds = check_count("folds", folds, 2, _MOST_FOLDS)
    if isinstance(blocks, Integral) and spatial:
        count = folds if blocks is True else int(blocks)
        check_count("blocks", count, 2, _MOST_FOLDS)
        centres = splitting.centres(units, points)
        units = splitting.regions(centres, min(count, units.max() + 1))[units]
    elif spatial:
        units = splitting.connected_units([first.labels("blocks", blocks), *groups])
    if not units.any():
        raise ValueError(
            "No rows can be held out: rows that share a place, a group or a block must be held "
            "out together, and that links all of them. Use other blocks or groups."
        )
    folds = min(folds, units.max() + 1)
    fold_of = splitting.random_folds(units, points, folds, rng)
    forecasters = [each for each in candidates if each.model.design.sample.space.past_only]
    if not forecasters:
        _check_room(folds, len(units))
        return list(splitting.k_fold(fold_of)), units
    # Only a forecaster's own groups ask for forecasts at units that were never seen.
    apart = spatial or any(each.observations.groups for each in forecasters)
    _check_room(folds**2 if apart else folds, len(units))
    times = required(forecasters[0].observations.places.times)[forecasters[0].rows]
    splits = splitting.rolling_origin(times, folds, fold_of if apart else None)
    return [split for split in splits if split[1].any()], units


def _check_room(folds: int, rows: int) -> None:
    """Each fold has three masks, of a byte per row."""
    check_memory(3 / 8 * folds * rows, f"Making {folds:,} folds", "Ask for fewer folds.")


def _predicted_by_all(means: dict[Hashable, Floats], wanted: Mask) -> Mask:
    known = np.isfinite(list(means.values()))
    scored = np.asarray(known.all(axis=0))
    worst = list(means)[known.sum(axis=1).argmin()]
    text = f"{{count}} held-out rows have no prediction, mostly by {worst!r}."
    advice = "They are left out for every model, so the score of that one is optimistic."
    found = counted("not_predicted", ~scored[wanted], text, advice, MissingDataWarning)
    if found and scored.sum() < _FEWEST_ROWS:
        raise ValueError(str(replace(found[0], advice="Use a wider bandwidth, or smaller blocks.")))
    report(found)
    return scored
