"""The findings about a multiscale fit, and its summary."""

from itertools import compress

import numpy as np

from gwselect._arrays import Floats, Indices, Mask, required
from gwselect._description import Cell, Description, Table, fixed, number
from gwselect._engine import Layout, Status
from gwselect._errors import AliasedTermWarning, ConvergenceWarning, SparseNeighborhoodWarning
from gwselect._findings import Finding, counted, listed
from gwselect._models import diagnostics, summary, time_summary
from gwselect._models.goodness import StandardErrors
from gwselect._models.kernel import KernelModel, Surfaces
from gwselect._models.repeated_sites import SURFACE_ONLY
from gwselect._multiscale.control import BORDERLINE, FOLDS, SEARCHED_ROWS
from gwselect._multiscale.fit_state import FitState
from gwselect._multiscale.fitting import Settings
from gwselect._multiscale.smoothing import SPACE, TIME

_ALL = Cell.of(np.inf, "all")
_FAINT = 0.05  # A p-value that some place must reach.


def convergence(state: FitState, status: Indices) -> list[Finding]:
    found = []
    if (status == Status.NOT_CONVERGED).any():
        text = "The fit did not converge, so its coefficients are unreliable."
        found.append(("not_converged", text, "Give wider bandwidths, or drop a collinear term."))
    elif state.shrinkage:
        text = "Outcomes are separated or one-sided somewhere, so the fit was stabilised; "
        found.append(("stabilized", f"{text}very large coefficients show a direction only.", ""))
    if not state.smoothing.converged:
        text = "The search did not converge; the bandwidths are those of its last step."
        found.append(("search_not_converged", text, ""))
    return [Finding(*each, ConvergenceWarning) for each in found]


def unreached(layout: Layout, far: Mask) -> list[Finding]:
    lacking, advice = "no neighbour", 'Use bw_type="neighbors", or a wider bandwidth.'
    if layout.places.clock is not None and layout.places.clock.past_only:
        lacking, advice = "too little past, or no neighbour", ""
    text = f"{{count}} locations have {lacking} within the bandwidth, and get NaN."
    return counted("too_few_neighbors", far, text, advice, SparseNeighborhoodWarning)


def unestimated(layout: Layout, surfaces: Surfaces) -> list[Finding]:
    """Find the places without any coefficient, and the columns that are locally aliased."""
    far = surfaces.status == Status.TOO_FEW_NEIGHBORS
    text = "At {count} locations a term is constant within its bandwidth, and is NaN there"
    text, advice = text + ": {columns}.", "Pooling would give it a value."
    if layout.places.clock is not None and layout.places.clock.past_only:
        text, advice = text.replace("its bandwidth", "its bandwidth, or in the rows so far"), ""
    aliased, names = np.isnan(surfaces.coef) & ~far[:, None], layout.estimable_names
    found = counted("locally_aliased", aliased, text, advice, AliasedTermWarning, names=names)
    return unreached(layout, far) + found


def borderline(state: FitState, pvalues: Floats | None) -> Mask:
    """Mark the columns for which the test of variation does not plainly back the verdict."""
    if pvalues is None:
        return np.zeros(state.sample.p, bool)
    low, high = BORDERLINE
    return np.where(state.smoothing.varying, pvalues.min(axis=0) > low, pvalues.min(axis=0) <= high)


def scales_table(
    layout: Layout,
    state: FitState,
    radii: Floats,
    edf: Floats,
    verdicts: list[str],
    pvalues: Floats | None,
) -> Table:
    """`pvalues` are those of each column's variation, by axis, if it was tested."""
    smoothing, timed = state.smoothing, layout.places.clock is not None
    rows: list[tuple[str, ...]] = []
    close = borderline(state, pvalues)
    for term in sorted(smoothing.domain.terms, key=lambda term: term.columns[0]):
        j = term.columns[0]
        name, verdict = term.name or layout.estimable_names[j], verdicts[j]
        if verdict == "varying" and not smoothing.varies[SPACE, j]:
            verdict = "varying in time"
        bw, counts = smoothing.bw[j], smoothing.domain.template.kind == "neighbors"
        in_space = fixed(bw, ",.0f") if counts else number(bw, 3), number(radii[j], 3)
        in_space = in_space if np.isfinite(bw) else (_ALL, Cell.of(np.nan, ""))
        in_time = number(smoothing.time_bw[j], 3) if smoothing.varies[TIME, j] else _ALL
        evidence = [] if pvalues is None else [fixed(each, ".3f") for each in pvalues[:, j]]
        marks = [] if pvalues is None else ["borderline" if close[j] else "clear"]
        scales = *in_space, *[in_time] * timed, fixed(edf[term.columns].sum(), ".1f")
        rows.append((name, *scales, *evidence, verdict, *marks))
    header = "Bandwidth", "Radius (km)" if layout.places.longlat else "Radius", *["In time"] * timed
    tests = [] if pvalues is None else ["p-value"] if len(pvalues) == 1 else ["p, space", "p, time"]
    return Table(
        "Scales", (*header, "Parameters", *tests, "Verdict", *["Evidence"] * bool(tests)), rows
    )


def description(
    model: KernelModel,
    settings: Settings,
    state: FitState,
    first: list[Table],
    updates: int,
) -> Description:
    layout, sample, smoothing = model.design.layout, model.design.sample, state.smoothing
    template, clock = smoothing.domain.template, layout.places.clock
    grouped = state.held_out is not None
    chosen = f"chosen by {smoothing.criterion}" + " with the groups' held-out errors" * grouped
    how, how_in_time = (
        chosen if free.all() else f"given, or {chosen}" if free.any() else "given"
        for free in np.isnan(settings.given)
    )
    penalty = f"hard threshold on t values, set by {str(settings.tuning).upper()}; unshrunk refit"
    facts = [
        *model.data_facts(),
        ("Family", summary.family_line(sample.family, model.goodness.dispersion)),
        ("Method", smoothing.method),
        ("Penalty", penalty if settings.tuning else "none"),
        ("Kernel", summary.kernel_line(template, sample.space)),
        ("Bandwidths", f"{template.unit(sample.space)}, {how}"),
        *([] if clock is None else [("In time", f"{clock.unit}, {how_in_time}")]),
    ]
    (fit_table, global_wins), errors = summary.comparison(model), model.own_errors
    selected = model.own.selected if updates else state.selected
    tables = [*first, summary.local_table(model, selected, np.ones(sample.p, bool))]
    every = summary.constants_table(
        model, np.ones(sample.p, bool), *required(model.whole_map_effects)
    )
    constants = every._replace(rows=[*compress(every.rows, state.constant)])
    if pooled := model.posterior is not None:
        tables.append(every._replace(title="Average effects over the map"))
    if constants.rows:  # Beside the averages it is not printed, but programs read it by its title.
        tables.append(constants._replace(printed=not pooled))

    redone = "search and selection" if sample.n <= SEARCHED_ROWS else "the estimates"
    folds = f"{FOLDS} folds of {'groups' if grouped else 'places'}"
    validation = f"Both models are cross-validated on {folds}, redoing {redone}."
    if smoothing.domain.splines or smoothing.domain.random:
        validation += " The global one has no curves or random effects."
    if updates:
        validation = (
            f"The coefficients are updated at {updates} times, each from the rows up to it, so "
            "even a constant term's estimate moves. The scales and the verdicts here are those of "
            "the fit to all rows. Standard errors at earlier times take the bandwidths as given."
        )
    notes = [
        *_scale_findings(layout, settings, state, global_wins),
        *_faint_columns(model, state, errors),
        *model.status_findings(),
        *time_summary.forecast_findings(model.design),
        Finding("cross_validation", validation),
        _uncertainty(settings, state, pooled),
        *[summary.GROUPED] * grouped,
        *_group_findings(model, grouped),
    ]
    title = "Multiscale geographically weighted regression"
    return Description(title, facts, [*tables, fit_table], notes)


def _uncertainty(settings: Settings, state: FitState, pooled: bool) -> Finding:
    """Say what the standard errors allow for."""
    free = np.isnan(settings.given)
    if not pooled:
        text = (
            "The p-values, standard errors and AICc take the bandwidths and the selection as given."
        )
        advice = 'For a claim about a place, use conf_int(method="robust").'
        if (state.constant & free[SPACE]).any():
            advice += (
                " That interval allows that a term called constant may vary after all, and so is "
            )
            advice += "wider than its standard error here."
        return Finding("optimism", text, advice)
    if not free.any():
        return Finding("optimism", "The standard errors and the AICc take the bandwidths as given.")
    text = (
        "The scales' p-values are those of variation_test(). A verdict is the choice that predicts "
        "best; its evidence is borderline unless that test plainly backs it. The standard errors "
        "allow for the uncertainty of the scales and the verdicts, and the AICc does not."
    )
    advice = "An effect at one place is less certain than its average: see conf_int()."
    return Finding("uncertainty", text, advice)


def _group_findings(model: KernelModel, grouped: bool) -> list[Finding]:
    """Say which question the fitted values and their intervals answer."""
    if model.design.observations.penalised.random:
        text = (
            "Fitted values and predictions include each known group's random effect. A new group "
            "gets 0, and wider intervals."
        )
        if not model.design.sample.space.past_only:
            text += " Cross-validation holds out whole places or groups."
        return [Finding("random_effects", text)]
    return [SURFACE_ONLY] * grouped


def _faint_columns(model: KernelModel, state: FitState, errors: StandardErrors) -> list[Finding]:
    with np.errstate(divide="ignore", invalid="ignore"):
        shown = (errors.dispersion.pvalues(model.coef / errors.values) < _FAINT).any(axis=0)
    faint = state.smoothing.varying & state.selected.any(axis=0) & ~shown
    faint &= ~state.smoothing.domain.by_term(np.asarray(shown)) & ~state.smoothing.curved
    faint[0] &= not state.sample.intercept
    text = "Varying, but nowhere clearly different from 0, so that their maps say little"
    return listed("faint", faint, model.design.layout.estimable_names, text + ": {columns}.")


def _scale_findings(
    layout: Layout, settings: Settings, state: FitState, global_wins: bool
) -> list[Finding]:
    smoothing, sample, (low, high), found = state.smoothing, state.sample, settings.bounds, []
    (in_space, in_time), free = smoothing.varies, np.isnan(settings.given.bw)
    widest = smoothing.bw >= smoothing.domain.widest
    if np.isnan(settings.given.time_bw).any() and not in_time.any():
        text = "Time does not matter: no term changes over it by more than chance."
        found.append(Finding("constant_in_time", text))
    if free.any() and widest.all() and not in_time.any():
        text = "Every bandwidth is at its upper bound, the whole map: a global model is enough."
        found.append(Finding("global_model", text))
    elif global_wins and smoothing.varying.any():
        text = diagnostics.global_is_no_worse(sample)
        found.append(Finding("global_model", f"{text}, so do not trust the variation shown here."))

    def note(kind: str, marked: Mask, text: str) -> None:
        found.extend(listed(kind, marked, layout.estimable_names, text + ": {columns}."))

    binary = sample.is_binary
    text = "Yes-or-no outcomes say little, so a term called constant may still vary"
    text += "" if smoothing.constant_at_widest else ", and its standard error is then too small"
    note("binary_constant", binary & free & ~smoothing.varying & state.selected.any(axis=0), text)
    follows = state.scaling.following(smoothing.varying) & ~smoothing.varying
    text = "Constant on average over an interaction that varies, and so not at its reference level"
    note("follows_interaction", follows, text)
    note("widest", in_space & ~in_time & widest, "As wide as the map, and so nearly constant")
    note("time_only", in_time & widest, "Changing over time, but alike over the map")
    if high < smoothing.domain.widest:
        note("upper_bound", free & (smoothing.bw >= high), "At the upper bound of bw_range")
    note("lower_bound", free & (smoothing.bw <= low), "At the lower bound of the search")
    if (smoothing.varying & (state.scaling.centre != 0)).any():
        text = (
            "The intercept's scale and verdict are those of the level at the predictors' means. "
            "Its coefficients are the level where they are 0, and so follow the slopes too."
        )
        found.append(Finding("centred_intercept", text))
    return found
