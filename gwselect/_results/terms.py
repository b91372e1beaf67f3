"""Splits the linear predictor into a part for each term of the formula."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gwselect._arrays import Floats, Indices
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._engine import Targets
from gwselect._models.base import Model


@dataclass(frozen=True, eq=False)
class Decomposition:
    model: Model
    given_offset: bool  # Whether the new rows bring one.

    @cached_property
    def _term_columns(self) -> dict[str, Indices]:
        """The estimable columns of each term; a term may have none."""
        observations, kept = self.model.design.observations, self.model.design.layout.estimable
        position, terms = np.cumsum(kept) - 1, {"Intercept": [0]} if observations.intercept else {}
        for name, columns in observations.term_columns.items():
            if not (observations.intercept and list(columns) == [0]):
                terms[name] = columns
        terms |= {name: [] for name in self.model.further_term_names if name not in terms}
        return {name: position[[j for j in own if kept[j]]] for name, own in terms.items()}

    @cached_property
    def _has_offset(self) -> bool:
        observations = self.model.design.observations
        if self.given_offset or observations.offset_source is not None or observations.offset.any():
            return True
        # An offset() can be 0 in every fitted row, and not in new ones.
        recipe = observations.recipe
        return "offset" in recipe.formula and bool(ParsedFormula.again(recipe).offsets)

    @property
    def names(self) -> list[str]:
        names, offset = list(self._term_columns), "offset"
        while offset in names:  # A predictor has that name.
            offset += "_"
        return names + [offset] * self._has_offset

    def parts(self, targets: Targets | None) -> list[Floats]:
        """Return the values of each of `names`, at new rows or else at the observations."""
        model = self.model
        if targets is None:
            rows, eta, coef = model.design.sample.targets(), model.eta, model.coef
        else:
            rows, (eta, coef) = targets, model.predict_with_coefficients(targets)
        further = model.further_terms(targets)
        products = self._products(rows.x, coef, eta - rows.offset - sum(further.values()))
        parts = [
            products[:, columns].sum(axis=1) + further.get(name, 0)
            for name, columns in self._term_columns.items()
        ]
        parts += [rows.offset] * self._has_offset
        return [np.where(np.isnan(eta), np.nan, part) for part in parts]

    def _products(self, x: Floats, coef: Floats, total: Floats) -> Floats:
        """Return x times its coefficient, such that each row adds up to its `total`.

        Of locally aliased columns only the joint effect is known. Each takes the global model's
        coefficient, as a borrowed effect does. What is left goes to the intercept if that is
        among them, and otherwise in equal shares to those that are not 0 in the row.
        """
        aliased = np.isnan(coef) & ~np.isnan(total)[:, None]
        if not aliased.any():
            return x * coef
        products = x * np.where(aliased, np.nan_to_num(self.model.global_model.coef), coef)
        takers = aliased & (x != 0)
        takers |= aliased & ~takers.any(axis=1, keepdims=True)
        if self.model.design.sample.intercept:
            takers[aliased[:, 0], 1:] = False
        share = (total - products.sum(axis=1)) / np.maximum(takers.sum(axis=1), 1)
        return products + np.where(takers, share[:, None], 0)
