"""What a multiscale fit says of itself: its warnings, and its summary."""

from collections.abc import Sequence

import numpy as np

from gwselect._arrays import Floats, Indices, Mask
from gwselect._description import Cell, Description, Table, fixed, number
from gwselect._engine import Layout, Status
from gwselect._errors import (
    AliasedTermWarning,
    ConvergenceWarning,
    SparseNeighborhoodWarning,
    listing,
    warn,
)
from gwselect._models import lines, time_lines, troubles
from gwselect._models.goodness import Errors
from gwselect._models.kernel import KernelModel
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.folds import FOLDS, SEARCHED_ROWS
from gwselect._multiscale.stage import Stage

_ALL = Cell.of(np.inf, "all")
_FAINT = 0.05  # A p-value that some place must reach.


def _fit_troubles(stage: Stage, status: Indices) -> list[str]:
    said = []
    if (status == Status.NOT_CONVERGED).any():
        said.append(
            "The fit did not converge, so its coefficients are unreliable. Give wider bandwidths, "
            "or drop a collinear term."
        )
    elif stage.pull:
        said.append(
            "Outcomes are separated or one-sided somewhere, so the fit was stabilised; very large "
            "coefficients show a direction only."
        )
    if not stage.smoothing.settled:
        said.append("The search did not converge; the bandwidths are those of its last step.")
    return said


def warn_of_fit(stage: Stage, status: Indices) -> None:
    if said := _fit_troubles(stage, status):
        warn(" ".join(said), ConvergenceWarning)


def _unreached(layout: Layout, far: Mask) -> str:
    if not far.any():
        return ""
    count, clock = f"{far.sum():,} of {len(far):,} locations have", layout.places.clock
    if clock is not None and clock.past_only:
        return f"{count} too little past, or no neighbour within the bandwidth, and get NaN."
    remedy = 'Use bw_type="neighbors", or a wider bandwidth.'
    return f"{count} no neighbour within the bandwidth, and get NaN. {remedy}"


def warn_of_reach(layout: Layout, far: Mask) -> None:
    if said := _unreached(layout, far):
        warn(said, SparseNeighborhoodWarning)


def _lost_terms(layout: Layout, coef: Floats, status: Indices) -> str:
    lost = np.isnan(coef) & (status != Status.TOO_FEW_NEIGHBORS)[:, None]
    if not lost.any():
        return ""
    return (
        f"At {lost.any(axis=1).sum():,} of {len(lost):,} locations a term is constant within its "
        f"bandwidth, and is NaN there: {troubles.counted_terms(layout, lost)}. "
        "Pooling would give it a value."
    )


def warn_of_places(layout: Layout, coef: Floats, status: Indices) -> None:
    warn_of_reach(layout, status == Status.TOO_FEW_NEIGHBORS)
    if lost := _lost_terms(layout, coef, status):
        warn(lost, AliasedTermWarning)


def scales_table(
    layout: Layout, stage: Stage, radii: Floats, traces: Floats, verdicts: list[str]
) -> Table:
    like, longlat = stage.smoothing.terrain.like, layout.places.longlat
    rows: list[tuple[str, ...]] = []
    timed = layout.places.clock is not None
    for j, term in enumerate(layout.estimable_terms):
        value = stage.smoothing.bw[j]
        bandwidth = fixed(value, ",.0f") if like.kind == "neighbors" else number(value, 3)
        reach = (
            (bandwidth, number(radii[j], 3)) if np.isfinite(value) else (_ALL, Cell.of(np.nan, ""))
        )
        span = number(stage.smoothing.span[j], 3) if stage.smoothing.in_time[j] else _ALL
        rows.append((term, *reach, *[span] * timed, fixed(traces[j], ".1f"), verdicts[j]))
    header = "Bandwidth", "Radius (km)" if longlat else "Radius", *["In time"] * timed
    return Table("Scales", (*header, "Parameters", "Verdict"), rows)


def description(
    model: KernelModel,
    settings: Settings,
    stage: Stage,
    status: Indices,
    scales: Table,
    errors: Errors,
    findings: Sequence[str],
) -> Description:
    layout, sample, smoothing = model.design.layout, model.design.sample, stage.smoothing
    like, clock, grouped = smoothing.terrain.like, layout.places.clock, stage.errors is not None
    chosen = f"chosen by {smoothing.criterion}" + " with the groups' held-out errors" * grouped
    how, how_in_time = (
        chosen if free.all() else f"given, or {chosen}" if free.any() else "given"
        for free in np.isnan(settings.given)
    )
    penalty = (
        f"adaptive lasso, tuned by {settings.tuning.upper()}; unshrunk refit"
        if settings.tuning
        else "none"
    )
    facts = [
        *model.data_facts(),
        ("Family", lines.family_line(sample.family, model.goodness.noise)),
        ("Method", smoothing.method),
        ("Penalty", penalty),
        ("Kernel", lines.kernel_line(like, sample.space)),
        ("Bandwidths", f"{like.unit(sample.space)}, {how}"),
        *([] if clock is None else [("In time", f"{clock.unit}, {how_in_time}")]),
    ]
    fit_table, global_wins = lines.comparison(model)
    tables = [scales, lines.local_table(model, stage.selected, np.ones(sample.p, bool))]
    if (constant := _constant_terms(stage)).any():
        row = np.isfinite(model.coef[:, constant]).all(axis=1).argmax()
        own = errors._replace(values=errors.values[row, constant])
        tables.append(lines.constants_table(model, constant, model.coef[row, constant], own))
    redone = "search and selection" if sample.n <= SEARCHED_ROWS else "the estimates"
    folds = f"{FOLDS} folds of {'groups' if grouped else 'places'}"
    held_out = [f"Both models are cross-validated on {folds}, redoing {redone}."]
    if stage.past_only:
        held_out = time_lines.forecast_notes(model.design)
        held_out.append(
            f"The coefficients are updated at {len(stage.forward.cuts)} times, each from the rows "
            "up to it, so even a constant term's estimate moves. The bandwidths and the selection "
            "were chosen on all rows."
        )
    notes = [
        *_fit_troubles(stage, status),
        *_scale_notes(layout, settings, stage, global_wins),
        *_faint_notes(model, stage, errors),
        *troubles.aliasing_notes(layout),
        _lost_terms(layout, model.coef, status),
        _unreached(layout, status == Status.TOO_FEW_NEIGHBORS),
        *troubles.dominance_notes(model.design, model.held_out),
        *findings,
        *troubles.family_notes(sample, model.eta, model.eta, model.goodness.enp),
        *held_out,
        "The p-values, standard errors and AICc take the bandwidths and the selection as given. "
        'For a claim about a place, use conf_int(method="robust").'
        + " That interval allows that a term called constant may vary after all, and so is wider "
        "than its standard error here." * bool((constant & np.isnan(settings.given.bw)).any()),
        lines.GROUPED * grouped,
    ]
    title = "Multiscale geographically weighted regression"
    return Description(title, facts, [*tables, fit_table], [note for note in notes if note])


def _constant_terms(stage: Stage) -> Mask:
    """Mark the terms with one coefficient. In the data's units the intercept follows the slopes."""
    constant = ~stage.varying & stage.selected.all(axis=0)
    if stage.sample.intercept:
        constant[0] &= not (stage.varying & (stage.scaling.centre != 0)).any()
    return constant


def _faint_notes(model: KernelModel, stage: Stage, errors: Errors) -> list[str]:
    with np.errstate(divide="ignore", invalid="ignore"):
        shown = (errors.noise.pvalues(model.coef / errors.values) < _FAINT).any(axis=0)
    faint = stage.smoothing.varying & stage.selected.any(axis=0) & ~shown
    faint[0] &= not stage.sample.intercept
    terms = np.array(model.design.layout.estimable_terms)[faint]
    note = "Varying, but nowhere clearly different from 0, so that their maps say little"
    return [f"{note}: {listing(terms)}."] if faint.any() else []


def _scale_notes(layout: Layout, settings: Settings, stage: Stage, global_wins: bool) -> list[str]:
    smoothing, terms, notes = stage.smoothing, np.array(layout.estimable_terms), []
    whole, (low, high), free = smoothing.terrain.whole, settings.bounds, np.isnan(settings.given.bw)
    if np.isnan(settings.given.span).any() and not smoothing.in_time.any():
        notes.append("Time does not matter: no term changes over it by more than chance.")
    if free.any() and (smoothing.bw >= whole).all() and not smoothing.in_time.any():
        notes.append(
            "Every bandwidth is at its upper bound, the whole map: a global model is enough."
        )
    elif global_wins and smoothing.varying.any():
        notes.append(
            f"The global model's cross-validated {troubles.loss_name(stage.sample)} is no higher, "
            "so do not trust the variation shown here."
        )
    binary = stage.sample.family.name == "binomial" and np.isin(stage.sample.y, (0, 1)).all()
    if binary and (flat := free & ~smoothing.varying & stage.selected.any(axis=0)).any():
        notes.append(
            "Yes-or-no outcomes say little, so a term called constant may still vary, and its "
            f"standard error is then too small: {listing(terms[flat])}."
        )
    if (top := smoothing.in_space & ~smoothing.in_time & (smoothing.bw >= whole)).any():
        notes.append(f"As wide as the map, and so nearly constant: {listing(terms[top])}.")
    if (only := smoothing.in_time & (smoothing.bw >= whole)).any():
        notes.append(f"Changing over time, but alike over the map: {listing(terms[only])}.")
    if high < whole and (held := free & (smoothing.bw >= high)).any():
        notes.append(f"At the upper bound of bw_range: {listing(terms[held])}.")
    if (held := free & (smoothing.bw <= low)).any():
        notes.append(f"At the lower bound of the search: {listing(terms[held])}.")
    if (smoothing.varying & (stage.scaling.centre != 0)).any():
        notes.append(
            "The intercept's scale and verdict are those of the level at the predictors' means. "
            "Its coefficients are the level where they are 0, and so follow the slopes too."
        )
    return notes
