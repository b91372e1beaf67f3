"""Turns a formula's terms, and the `curves` keyword, into the domain of the pooled model."""

from collections.abc import Sized
from typing import Any

import numpy as np

from gwselect._arrays import Floats, Mask, required
from gwselect._data.column_names import pick_columns
from gwselect._data.formula.penalised_calls import FEWEST_KNOTS
from gwselect._data.formula.penalised_terms import CurveTerm
from gwselect._engine import Bandwidth, Design
from gwselect._errors import AliasedTermWarning
from gwselect._findings import Finding, report
from gwselect._multiscale import control
from gwselect._multiscale.domain import Domain
from gwselect._multiscale.scaling import Term
from gwselect._multiscale.smoothing import Bandwidths
from gwselect._multiscale.splines import Spline


def asks_for_curves(curves: Any) -> bool:
    return bool(len(curves) if isinstance(curves, Sized) else curves)


def pooled_domain(
    design: Design, template: Bandwidth, given: Bandwidths, kept: Mask, curves: Any, early: bool
) -> Domain:
    """The `early` rows of `past_only` go without any curve that they are too few for."""
    held = given.bw == np.inf
    terms = _terms(design, np.vstack([np.nan_to_num(given, nan=0), kept]), held)
    domain, splines = (
        Domain.of(design.sample, template, held, terms),
        splines_of(design, curves, early),
    )
    named = [each.name for each in design.observations.penalised.curves]
    if not early and (aliased := sorted(set(named) - {each.name for each in splines})):
        text = "These predictors are aliased (constant, or a linear combination of earlier "
        text += "terms), and so their curves are left out too: {columns}."
        advice, columns = "Drop the terms that they depend on.", dict.fromkeys(aliased, 0)
        report([Finding("aliased_curve", text, advice, AliasedTermWarning, columns=columns)])
    return domain.with_penalised(splines, design.observations.penalised)


def _terms(design: Design, options: Floats, held: Mask) -> list[Term]:
    """A term is taken column by column if the user gave its columns different options."""
    sample, names, terms = design.sample, design.layout.estimable_names, []
    for name, columns in sample.terms.items():
        if (options[:, columns] != options[:, columns[:1]]).any():
            terms += [Term(names[j], np.array([j])) for j in columns]
            continue
        inner = design.observations.margins.get(name, ())
        margins = np.array([j for each in inner for j in sample.terms.get(each, ())], int)
        label = name if len(columns) > 1 else names[columns[0]]
        # A margin that is held constant must not come to follow the interaction.
        terms.append(Term(label, columns, margins[~held[margins] & ~held[columns[0]]]))
    return terms


def splines_of(design: Design, curves: Any, early: bool = False) -> list[Spline]:
    sample, observations = design.sample, design.observations
    wanted = {each.name: each for each in observations.penalised.curves}
    automatic = isinstance(curves, bool | np.bool_) and curves
    picked = np.zeros(len(observations.column_names), bool)
    if not automatic and asks_for_curves(curves):
        picked = pick_columns("curves", curves, observations)
    for name, columns in observations.term_columns.items():
        if name in wanted or not (automatic or picked[columns].any()):
            continue
        alone = len(columns) == 1 and name not in observations.margins
        distinct = len(np.unique(observations.x[:, columns[0]])) * alone
        if distinct >= (control.LEAST_KNOTS if automatic else FEWEST_KNOTS):
            wanted[name] = CurveTerm(name)
        elif not (automatic or early):
            raise ValueError(
                f"curves: {name} cannot have a curve, which needs a single numeric predictor with "
                f"at least {FEWEST_KNOTS} distinct values."
            )
    splines = []
    for name, knots, z, period in wanted.values():
        if z is None and name not in sample.terms:  # It is aliased, and has no linear part either.
            continue
        column = sample.terms[name][0] if z is None else z
        values = (sample.x if z is None else required(sample.z))[:, column]
        if not early or len(np.unique(values)) >= FEWEST_KNOTS:
            splines.append(Spline.of(name, sample, column, knots, z is not None, period))
    return splines
