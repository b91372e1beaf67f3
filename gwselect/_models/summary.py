"""The facts and tables that the summaries of kernel models share."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gwselect._arrays import Floats, Mask
from gwselect._description import QUARTILES, Table, fixed, number, quartiles, share
from gwselect._engine import Bandwidth, Design, Targets
from gwselect._engine.criteria import Criterion, corrected_aic, deviance_constant, mean_loss
from gwselect._families import Family
from gwselect._findings import Finding
from gwselect._models.base import Model
from gwselect._models.goodness import (
    Dispersion,
    StandardErrors,
    charged_aicc,
    explained,
    root_mean_square,
)
from gwselect._models.kernel import KernelModel
from gwselect._space.geometry import Space
from gwselect._space.stretch import Stretch

_SHAPE_LABELS = {"df": "Degrees of freedom of t"}
GROUPED = Finding(
    "grouped_aicc",
    "The AICc treats the rows of a group as independent, and so is optimistic about a narrow "
    "bandwidth.",
)


def family_line(family: Family, dispersion: Dispersion) -> str:
    if family.is_linear:
        return f"{family.name}, residual standard error {number(np.sqrt(dispersion.value))}"
    parts = [family.name, f"{family.link.name} link"]
    parts += [f"{name} {number(value)}" for name, value in family.shape.items()]
    if "scale" in family.nuisance:  # Its dispersion is only a step towards the standard errors.
        return ", ".join([*parts, f"scale {number(family.nuisance['scale'])}"])
    estimated = f"{'quasi-likelihood ' * family.quasi}dispersion {number(dispersion.value)}"
    return ", ".join(parts + [estimated] * family.has_dispersion)


def kernel_line(bandwidth: Bandwidth, space: Space) -> str:
    on = f"{'great-circle' if space.longlat else 'planar'} distance"
    on = on if space.distances is None else "the given distances"
    line = f"{bandwidth.kernel}, on {on}{'' if space.times is None else ' and on time'}"
    return line if space.stretch is None else f"{line}; {_anisotropy_text(space.stretch)}"


def _anisotropy_text(stretch: Stretch) -> str:
    angle, ratio = stretch.anisotropy
    how = f"anisotropy {'estimated' if stretch.estimated else 'given'}"
    if ratio == 1:
        why = ", as it would not improve the fit enough for its two parameters"
        return f"{how}: none (ratio 1){why * stretch.estimated}"
    return (
        f"{how}: long axis {round(angle, 1) % 180:g} degrees clockwise from north, ratio "
        f"{round(ratio, 2):g}; radii are geometric means of the two axes"
    )


def kernel_facts(
    design: Design, bandwidth: Bandwidth, radius: Floats, tried: int, by: Criterion
) -> list[tuple[str, str]]:
    space = design.sample.space
    longlat = space.longlat and space.distances is None
    value = f"{bandwidth.value:,.0f}" if bandwidth.kind == "neighbors" else number(bandwidth.value)
    text = f"{value} {bandwidth.unit(space)}"
    if bandwidth.kind != "distance":
        text += f" (median radius {number(np.median(radius), 3)}{' km' * longlat})"
    how = f"chosen by {by.prose} among {tried} tried" if tried else "given"
    return [("Kernel", kernel_line(bandwidth, space)), ("Bandwidth", f"{text}, {how}")]


def local_table(model: Model, selected: Mask, varying: Mask) -> Table:
    """Each row describes the locations at which its column has an estimate."""
    layout, known = model.design.layout, ~np.isnan(model.coef)
    params, global_ = layout.by_column(model.coef), layout.by_column(model.global_model.coef)
    counts = known.sum(axis=0)
    shares = {"Selected": (selected & known).sum(axis=0) / np.maximum(counts, 1)}
    if (known.any(axis=1) & ~known.all(axis=1)).any():
        shares["Estimable"] = counts / len(known)
    ends = layout.by_column(np.array(list(shares.values())), 0)
    rows = [
        (term, *quartiles(params[:, j]), number(global_[j]), *map(share, ends[:, j]))
        for j, term in enumerate(layout.column_names)
        if layout.by_column(varying, True)[j]
    ]
    return Table("Local coefficients", (*QUARTILES, "Global", *shares), rows)


def constants_table(
    model: Model, constant: Mask, estimates: Floats, errors: StandardErrors
) -> Table:
    """`estimates` and `errors` have a value for each `constant` term."""
    with np.errstate(divide="ignore", invalid="ignore"):
        tvalues = estimates / errors.values
    named, global_ = np.array(model.design.layout.estimable_names), model.global_model.coef
    pvalues = errors.dispersion.pvalues(tvalues)
    columns = estimates, errors.values, tvalues, pvalues, global_[constant]
    lines = zip(named[constant], *columns, strict=True)
    rows = [(str(term), *map(number, values)) for term, *values in lines]
    header = ("Estimate", "Std. Error", "t value", "Pr(>|t|)", "Global")
    return Table("Constant coefficients", header, rows)


def cross_validated(local: float, global_: float) -> dict[str, list[float]]:
    return {"Cross-validated RMSE": [local, global_]}


def comparison(
    model: KernelModel,
    error_rows: Callable[[float, float], dict[str, list[float]]] = cross_validated,
) -> tuple[Table, bool]:
    """Return the table of fit statistics, and whether the global model predicts as well.

    `error_rows` labels the local and the global model's held-out errors.
    """
    global_, fitted = model.global_model, ~np.isnan(model.eta)
    goodness, held_out = model.goodness, model.held_out
    sample, targets = model.design.sample, model.design.sample.targets()
    family, samples = sample.family, (sample, global_.sample)
    both = model.eta, np.where(fitted, global_.eta, np.nan)
    with model.workers.runner("Summarising") as runner:
        shares = [explained(each, eta, runner) for each, eta in zip(samples, both, strict=True)]
        global_held_out = model.global_held_out(runner)
    known = np.isfinite(held_out + global_held_out)
    left_out, compared = (held_out[known], global_held_out[known]), targets.take(known)
    # With a free dispersion, deviances at two shapes are in different units, so one serves both.
    families = global_.sample.family if family.free_dispersion else family, global_.sample.family
    losses = list(map(_comparable_loss, families, [compared] * 2, left_out))
    rows = {
        "R-squared" if family.constant_variance else "Deviance explained": shares,
        "RMSE": [root_mean_square(family, targets, eta) for eta in both],
        **error_rows(*(root_mean_square(family, compared, eta) for eta in left_out)),
    }
    if not family.constant_variance:
        rows["Cross-validated mean deviance"] = losses
    for name in family.shape if family.estimates_shape else ():
        rows[_SHAPE_LABELS.get(name, name.capitalize())] = [
            each.family.shape[name] for each in samples
        ]
    scored = targets.take(fitted), global_.eta[fitted]
    global_aicc = corrected_aic(global_.sample.family, *scored, sample.p, fitted.sum())
    cells = [(name, *map(number, values)) for name, values in rows.items()]
    aicc = charged_aicc(goodness, sample, model.eta)
    cells.append(("AICc", fixed(aicc, ".2f"), fixed(global_aicc, ".2f")))
    cells.append(("Effective parameters", fixed(goodness.enp, ".1f"), fixed(sample.p, "d")))
    return Table("Fit", ("Local", "Global"), cells), bool(losses[1] <= losses[0] * (1 + 1e-9))


def _comparable_loss(family: Family, targets: Targets, eta: Floats) -> float:
    if not len(targets):
        return np.nan
    family = replace(family, quasi=False)  # No dispersion scales this loss.
    return mean_loss(family, targets, eta) + deviance_constant(family, targets)
