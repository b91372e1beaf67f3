"""What the summary of a geographically weighted regression says."""

import numpy as np

from gwselect._arrays import Array
from gwselect._engine.criteria import corrected_aic, mean_loss
from gwselect._engine.records import ALIASED, NOT_CONVERGED, STABILISED, TOO_FEW
from gwselect._errors import listing
from gwselect._fitting.calibration import Solved
from gwselect._inference.collinearity import CONDITION_LIMIT, VIF_LIMIT
from gwselect._inference.goodness import Goodness, explained, held_out_overall, root_mean_square
from gwselect._models.mixed import Mixed
from gwselect._models.ridge import Ridge
from gwselect._models.selection import Selection
from gwselect._models.wheeler_lasso import WheelerLasso
from gwselect._output.summary import QUARTILES, Summary, Table, data_facts, number, quartiles, share

_CRITERIA = {
    "cv": "cross-validation",
    "cv_abs": "cross-validation of absolute errors",
    "aic": "the total AIC",
    "aicc": "AICc",
    "gcv": "generalised cross-validation",
    "optimistic_cv": "the optimistic error",
}
_TROUBLES = {
    ALIASED: "lose a term that is constant or aliased among their neighbours",
    STABILISED: "have separated or one-sided outcomes; their fits were stabilised",
    NOT_CONVERGED: "did not converge, and are left out above",
    TOO_FEW: "have too few neighbours for a model, and are left out above",
}


def summarise(
    solved: Solved,
    goodness: Goodness,
    overall: tuple[Array, Array],
    held_out: Array,
    collinear: tuple[int, int],
) -> Summary:
    facts = [
        *data_facts(solved.call, solved.design.observations),
        ("Family", _family(solved, goodness)),
        ("Penalty", _penalty(solved)),
        ("Kernel", _kernel(solved)),
        ("Bandwidth", _bandwidth(solved)),
    ]
    comparison, global_wins = _comparison(solved, goodness, overall[1], held_out)
    tables = [
        _local_terms(solved, overall[0]),
        *_constant_terms(solved, goodness, overall[0]),
        comparison,
    ]
    notes = [
        *_search_notes(solved, global_wins),
        *_trouble_notes(solved, held_out, collinear),
        *_caveats(solved, goodness),
    ]
    return Summary("Geographically weighted regression", facts, tables, notes)


def _family(solved: Solved, goodness: Goodness) -> str:
    family = solved.design.sample.family
    if family.gaussian:
        return f"gaussian, residual standard error {number(np.sqrt(goodness.noise.dispersion))}"
    text = f"{family.name}, {'logit' if family.name == 'binomial' else 'log'} link"
    text += f", theta {number(family.theta)}" if family.name == "negbin" else ""
    return text + (
        f", quasi-likelihood dispersion {number(goodness.noise.dispersion)}" if family.quasi else ""
    )


def _penalty(solved: Solved) -> str:
    model = solved.calibrated.model
    if isinstance(model, Ridge):
        scaling, centring = (
            "global" if model.deviations else "local",
            "global" if model.means else "local",
        )
        return f"ridge, lambda {number(model.ridge)}, {scaling} scaling, {centring} centring"
    if isinstance(model, WheelerLasso):
        if model.deviations:
            return f"Wheeler's lasso, lambda {number(model.strength)} for the whole map"
        return "Wheeler's lasso, with a shrinkage for each location"
    assert isinstance(model, Selection)
    linear = "locally linear " if model.degree else ""
    if model.l1_ratio is None:
        given = "none" if solved.sites.terms is None else "none; the selection was given"
        return given + ("; locally linear coefficients" if linear else "")
    name = "lasso" if model.l1_ratio == 1 else f"elastic net (l1_ratio {model.l1_ratio:.3g})"
    reported = f"{linear}unshrunk refit" if model.refit else "shrunk estimates"
    return f"adaptive {name}, tuned by local {model.tuning.upper().replace('CC', 'Cc')}; {reported}"


def _kernel(solved: Solved) -> str:
    distance = "great-circle" if solved.design.layout.places.longlat else "planar"
    return f"{solved.bandwidth.kernel}, on {distance} distance"


def _bandwidth(solved: Solved) -> str:
    bandwidth, search = solved.bandwidth, solved.search
    longlat = solved.design.layout.places.longlat
    value = f"{bandwidth.value:,.0f}" if bandwidth.kind == "neighbors" else number(bandwidth.value)
    text = f"{value} {bandwidth.unit(longlat)}"
    if bandwidth.kind != "distance":
        text += f" (median radius {number(np.median(solved.estimates.radius), 3)}{' km' * longlat})"
    if search is None:
        return f"{text}, given"
    return f"{text}, chosen by {_CRITERIA[search.criterion]} among {len(search.candidates)} tried"


def _local_terms(solved: Solved, overall: Array) -> Table:
    layout, estimates, calibrated = solved.design.layout, solved.estimates, solved.calibrated
    params, overall = (
        layout.by_term(estimates.params(calibrated.model.refit)),
        layout.by_term(overall),
    )
    selected = layout.by_term(estimates.selected[estimates.fitted].mean(axis=0), 0)
    rows = [
        (term, *quartiles(params[:, j]), number(overall[j]), share(selected[j]))
        for j, term in enumerate(layout.terms)
        if layout.by_term(calibrated.varying, True)[j]
    ]
    return Table("Local coefficients", (*QUARTILES, "Global", "Selected"), rows)


def _constant_terms(solved: Solved, goodness: Goodness, overall: Array) -> list[Table]:
    mixed = solved.calibrated
    if not isinstance(mixed, Mixed):
        return []
    terms = np.array(solved.design.layout.estimable_terms)[mixed.constant]
    errors = np.sqrt(np.diag(mixed.covariance) * goodness.noise.dispersion)
    with np.errstate(divide="ignore", invalid="ignore"):
        tvalues = mixed.coef / errors
    columns = mixed.coef, errors, tvalues, goodness.noise.pvalues(tvalues), overall[mixed.constant]
    rows = [
        (str(term), *map(number, values)) for term, *values in zip(terms, *columns, strict=True)
    ]
    header = ("Estimate", "Std. Error", "t value", "Pr(>|t|)", "Global")
    return [Table("Constant coefficients", header, rows)]


def _comparison(
    solved: Solved, goodness: Goodness, overall: Array, held_out: Array
) -> tuple[Table, bool]:
    """Return the table of fit statistics, and whether the global model predicts as well."""
    sample, sites, fitted = solved.design.sample, solved.sites, solved.estimates.fitted
    family = sample.family
    both = solved.estimates.eta(solved.calibrated.model.refit), np.where(fitted, overall, np.nan)
    with solved.workers.runner("Summarising") as runner:
        shares = [explained(sample, eta, runner) for eta in both]
        global_held_out = held_out_overall(sample, overall, runner)
    known = np.isfinite(held_out + global_held_out)
    left_out, compared = (held_out[known], global_held_out[known]), sites.take(known)
    errors = [root_mean_square(family, compared, eta) for eta in left_out]
    losses = [mean_loss(family, compared, eta) if known.any() else np.nan for eta in left_out]
    rows = {
        "R-squared" if family.gaussian else "Deviance explained": shares,
        "RMSE": [root_mean_square(family, sites, eta) for eta in both],
        "Cross-validated RMSE": errors,
    }
    optimistic = sites.fraction is not None
    if optimistic:
        rows |= {
            "Cross-validated RMSE": [np.nan, errors[1]],
            "Optimistic RMSE": [errors[0], np.nan],
        }
    if not family.gaussian:
        rows["Cross-validated mean deviance"] = losses
    global_aicc = corrected_aic(
        family, sites.take(fitted), overall[fitted], sample.p, int(fitted.sum())
    )
    cells = [(name, *map(number, values)) for name, values in rows.items()]
    cells.append(("AICc", f"{goodness.aicc:.2f}", f"{global_aicc:.2f}"))
    cells.append(("Effective parameters", f"{goodness.enp:.1f}", str(sample.p)))
    return Table("Fit", ("Local", "Global"), cells), bool(losses[1] <= losses[0] * (1 + 1e-9))


def _search_notes(solved: Solved, global_wins: bool) -> list[str]:
    search, n, notes = solved.search, solved.design.sample.n, []
    widest = {"neighbors": n, "share": 0.99, "distance": solved.design.sample.space.diameter}
    at_top = search is not None and search.best >= search.high * (1 - 1e-9)
    if at_top and solved.bandwidth.value >= widest[solved.bandwidth.kind] * (1 - 1e-9):
        notes.append(
            "The bandwidth is at its upper bound, the whole map: a global model is enough."
        )
    elif at_top:
        notes.append(
            "The bandwidth is at the upper bound of bw_range; a wider one may score better."
        )
    elif global_wins:
        verdict = "a global model is enough" if search else "try another bandwidth"
        notes.append(f"The global model's cross-validated error is no higher: {verdict}.")
    if search is not None and search.held_up and not at_top:
        notes.append(
            "The bandwidth is at the lower bound of the search, or the smallest that is feasible."
        )
    if search is not None and search.sites < n:
        notes.append(
            f"The search scored a spread sample of {search.sites:,} locations, with all rows as "
            "neighbours; search_sample=None scores every location."
        )
    return notes


def _trouble_notes(solved: Solved, held_out: Array, collinear: tuple[int, int]) -> list[str]:
    layout, status, notes = solved.design.layout, solved.estimates.status, []
    if not layout.estimable.all():
        notes.append(
            f"Aliased over the whole map: {listing(np.array(layout.terms)[~layout.estimable])}."
        )
    for code, text in _TROUBLES.items():
        if count := np.sum(status == code):
            notes.append(f"{count:,} of {len(status):,} locations {text}.")
    if count := np.sum(np.isnan(held_out) & solved.estimates.fitted):
        notes.append(
            f"The cross-validated errors omit {count:,} locations that have no model without "
            "their own rows."
        )
    signs = f"a condition index above {CONDITION_LIMIT}", f"a VIF above {VIF_LIMIT}"
    found = [
        f"{sign} at {count:,} location{'s' * (count > 1)}"
        for sign, count in zip(signs, collinear, strict=True)
        if count
    ]
    if found:
        notes.append(f"Local collinearity: {', and '.join(found)}. See collinearity().")
    return notes


def _caveats(solved: Solved, goodness: Goodness) -> list[str]:
    sample, estimates, notes = solved.design.sample, solved.estimates, []
    family = sample.family
    if not family.has_dispersion:
        pearson = np.nansum(sample.weights * family.pearson(sample.y, estimates.eta_unshrunk))
        spread = pearson / max(estimates.fitted.sum() - goodness.enp, 1)
        binary = family.name == "binomial" and not (sample.y % 1).any()
        if spread > 1.5 and not binary:
            notes.append(
                f"The response is over-dispersed (Pearson dispersion {number(spread, 3)}), so too "
                "many terms look important. Pass quasi=True."
            )
    if family.name in ("poisson", "negbin"):
        wild = np.sum(estimates.eta(solved.calibrated.model.refit) > np.log(10 * sample.y.max()))
        if wild:
            notes.append(
                f"Fitted means exceed ten times the largest count at {wild:,} of {sample.n:,} "
                "locations, and inflate the RMSE. A wider bandwidth steadies them."
            )
    if solved.sites.fraction is not None:
        notes.append(
            "Each location's shrinkage was picked by the response that it then predicts, so "
            "the optimistic RMSE is not a prediction error, and this fit cannot predict."
        )
    elif getattr(solved.calibrated.model, "l1_ratio", None):
        notes.append(
            "After selection the p-values, standard errors and AICc are optimistic. Compare models "
            'by the cross-validated error, and use conf_int(method="robust") for intervals.'
        )
    return notes
