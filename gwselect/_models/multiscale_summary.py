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
_VERDICTS = {
    "varying": "the coefficient changes over the map",
    "varying in time": "the coefficient changes over time only",
    "constant": "one coefficient serves the whole map",
    "zero in some regions": "the term is dropped in part of the map",
    "absent": "the term is dropped, and so shown as 0 (to estimate it, name it in keep=)",
}


def convergence(state: FitState, status: Indices) -> list[Finding]:
    found = []
    if (status == Status.NOT_CONVERGED).any():
        text = "The fit did not converge, so its coefficients are unreliable."
        found.append(("not_converged", text, "Give wider bandwidths, or drop a collinear term."))
    elif state.shrinkage:
        text = (
            "The estimates were not finite, as when a binary response is separated or a region "
            "has only zeros, so the fit was stabilised: the responses were shrunk slightly "
            "towards their mean. Very large coefficients show a direction only, and not a size."
        )
        found.append(("stabilized", text, ""))
    if not state.smoothing.converged:
        text = "The search did not converge; the bandwidths are those of its last step."
        found.append(("search_not_converged", text, ""))
    return [Finding(*each, ConvergenceWarning) for each in found]


def unreached(layout: Layout, far: Mask) -> list[Finding]:
    lacking, advice = "no neighbour", 'Use bw_type="neighbors", or a wider bandwidth.'
    if layout.places.clock is not None and layout.places.clock.past_only:
        lacking, advice = "too few earlier rows, or no neighbour", ""
    text = f"{{count}} locations have {lacking} within the bandwidth, and get NaN."
    return counted("too_few_neighbors", far, text, advice, SparseNeighborhoodWarning)


def unestimated(layout: Layout, surfaces: Surfaces) -> list[Finding]:
    """Find the places without any coefficient, and the columns that are locally aliased."""
    far = surfaces.status == Status.TOO_FEW_NEIGHBORS
    within, advice = "its bandwidth", "With pooling=True (the default) it would have an estimate."
    if layout.places.clock is not None and layout.places.clock.past_only:
        within, advice = "its bandwidth, or in the rows so far", ""
    text = (
        f"At {{count}} locations a column of the model matrix is constant within {within}, so its "
        "coefficient is NaN there: {columns}."
    )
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
    penalty = f"weak terms are dropped, by {str(settings.tuning).upper()} (a hard threshold)"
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

    redone = "Any search for bandwidths, and any selection, is redone in each fold."
    if sample.n > SEARCHED_ROWS:
        redone = (
            "Each fold estimates the coefficients again, but keeps the bandwidths and the "
            "selection."
        )
    folds = f"{FOLDS} folds of {'groups' if grouped else 'places'}"
    validation = (
        "This fit (Local) and the global model (Global, one coefficient per column) are "
        f"cross-validated on {folds}. {redone}"
    )
    if smoothing.domain.splines or smoothing.domain.random:
        validation += " The global one has no curves or random effects."
    if updates:
        validation = (
            f"The coefficients are updated at {updates} times, each from the rows up to that "
            "time, so even a constant term's estimate changes. The Scales table describes the "
            "fit to all rows. Standard errors at earlier times take the bandwidths as given."
        )
    notes = [
        *_scale_findings(layout, settings, state, global_wins),
        *_faint_columns(model, state, errors),
        *model.status_findings(),
        *time_summary.forecast_findings(model.design),
        _scales_key(first[0]),
        Finding("cross_validation", validation),
        _uncertainty(settings, state, pooled),
        *[summary.GROUPED] * grouped,
        *_group_findings(model, grouped),
    ]
    title = "Multiscale geographically weighted regression"
    return Description(title, facts, [*tables, fit_table], notes)


def _scales_key(scales: Table) -> Finding:
    """Explain the table of scales, and those of its words that this fit has."""
    verdicts = {row[1 + scales.header.index("Verdict")] for row in scales.rows}
    meanings = "; ".join(
        f'"{word}", {text}' for word, text in _VERDICTS.items() if word in verdicts
    )
    text = (
        "In Scales, a smaller bandwidth means more local variation, and Radius is the median "
        f"distance that it spans. The verdicts mean: {meanings}."
    )
    if "Evidence" in scales.header:
        low, high = BORDERLINE
        text += (
            " A verdict is the choice that is expected to predict best, and not the result of a "
            "test. The p-values, from variation_test(), test whether a coefficient is constant. "
            f'Evidence is "clear" for a varying term if p is at most {low:g}, and for any other '
            f"if p is above {high:g}."
        )
    return Finding("verdicts", text)


def _uncertainty(settings: Settings, state: FitState, pooled: bool) -> Finding:
    """Say what the standard errors allow for."""
    free = np.isnan(settings.given)
    if not pooled:
        text = (
            "The p-values, standard errors and AICc take the bandwidths and the selection as "
            "given, and so are optimistic."
        )
        advice = (
            'For a coefficient at one location use conf_int(method="robust"), which allows for '
            "smoothing bias and selection."
        )
        if (state.constant & free[SPACE]).any():
            advice += (
                " That interval allows that a term called constant may vary after all, and so is "
                "wider than the standard error here suggests."
            )
        return Finding("optimism", text, advice)
    if not free.any():
        return Finding("optimism", "The standard errors and the AICc take the bandwidths as given.")
    text = (
        "The standard errors allow for the uncertainty of the bandwidths and the verdicts; the "
        "AICc does not."
    )
    advice = (
        "A coefficient at one location is less certain than its average over the map: see "
        "conf_int()."
    )
    return Finding("uncertainty", text, advice)


def _group_findings(model: KernelModel, grouped: bool) -> list[Finding]:
    """Say which question the fitted values and their intervals answer."""
    if model.design.observations.penalised.random:
        text = (
            "Fitted values and predictions include each known group's random effect. A new group "
            "gets a random effect of 0, and wider intervals."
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
    text = (
        "These coefficients are called varying, but are nowhere clearly different from 0 (p < "
        f"{_FAINT:g}), so their maps say little: {{columns}}."
    )
    return listed("faint", faint, model.design.layout.estimable_names, text)


def _scale_findings(
    layout: Layout, settings: Settings, state: FitState, global_wins: bool
) -> list[Finding]:
    smoothing, sample, (low, high), found = state.smoothing, state.sample, settings.bounds, []
    (in_space, in_time), free = smoothing.varies, np.isnan(settings.given.bw)
    widest = smoothing.bw >= smoothing.domain.widest
    if np.isnan(settings.given.time_bw).any() and not in_time.any():
        text = (
            "Time does not matter: no coefficient changes over time by more than expected by "
            "chance."
        )
        found.append(Finding("constant_in_time", text))
    if free.any() and widest.all() and not in_time.any():
        text = (
            f"Every bandwidth is at its upper bound, the whole map: {diagnostics.GLOBAL_IS_ENOUGH}."
        )
        found.append(Finding("global_model", text))
    elif global_wins and smoothing.varying.any():
        text = diagnostics.global_is_no_worse(sample)
        found.append(Finding("global_model", f"{text}, so do not trust the variation shown here."))

    def note(kind: str, marked: Mask, text: str) -> None:
        found.extend(listed(kind, marked, layout.estimable_names, text + ": {columns}."))

    text = (
        "The coefficients, ratios and maps of {columns} are only the linear part of a curved "
        "effect, and do not hold over the whole range of the predictor. Report the whole effect, "
        "from effect() or plot_effect()."
    )
    found += listed("linear_part", smoothing.curved, layout.estimable_names, text)
    binary = sample.is_binary
    text = "A binary response carries little information, so a term called constant may still vary"
    text += "" if smoothing.constant_at_widest else ", and its standard error is then too small"
    note("binary_constant", binary & free & ~smoothing.varying & state.selected.any(axis=0), text)
    follows = state.scaling.following(smoothing.varying) & ~smoothing.varying
    text = (
        "These terms are called constant, which refers to their effect averaged over the other "
        "variable of an interaction. That interaction varies, and so do their own coefficients, "
        "which are the effects where that variable is 0 or at its reference level"
    )
    note("follows_interaction", follows, text)
    text = "The bandwidth is as wide as the map, so the coefficient is nearly constant, for"
    note("widest", in_space & ~in_time & widest, text)
    note(
        "time_only",
        in_time & widest,
        "These coefficients change over time, but are alike over the map",
    )
    if high < smoothing.domain.widest:
        text = "The bandwidth is at the upper bound of bw_range for"
        note("upper_bound", free & (smoothing.bw >= high), text)
    text = "The bandwidth is at the lower bound of the search for"
    note("lower_bound", free & (smoothing.bw <= low), text)
    if (smoothing.varying & (state.scaling.centre != 0)).any():
        text = (
            "The intercept is judged and mapped for average values of the predictors. In the "
            "tables of coefficients it is for predictors equal to 0, as in lm(), and so varies "
            "wherever the slopes do."
        )
        found.append(Finding("centred_intercept", text))
    return found
