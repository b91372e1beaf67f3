"""Geographically weighted regression: one estimator at every target, under one bandwidth."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from gwselect._arrays import Mask
from gwselect._description import Description, Table
from gwselect._engine import Design
from gwselect._engine.estimator import Estimator
from gwselect._engine.widening import needed_widening
from gwselect._errors import check_choice
from gwselect._estimators.elastic_net import ElasticNet
from gwselect._estimators.group_lasso import GroupLasso
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._files.archive import Archive, State
from gwselect._findings import Finding
from gwselect._models import diagnostics, saved, summary, time_summary
from gwselect._models.local_errors import LocalErrors

_VERSION_WITH_PENALTY = 4  # Earlier releases would take a group lasso for a lasso.


@dataclass(frozen=True, eq=False, kw_only=True)
class GWR(LocalErrors):
    """Adds the summary and the saved state to the local fits, predictions and standard errors."""

    kind = "selection"

    # The summary

    @property
    def whole_terms(self) -> dict[str, list[str]]:
        names, found = np.array(self.design.layout.estimable_names), {}
        selected = self.estimates.selected | np.isnan(self.coef)
        dropped = ~self.estimates.selected | np.isnan(self.coef)
        for name, own in self.design.sample.terms.items() if self.estimator.selects_terms else ():
            # `keep` or `constant` may have split it.
            if len(own) > 1 and (selected[:, own].all(axis=1) | dropped[:, own].all(axis=1)).all():
                found[name] = names[own].tolist()
        return found

    def status_findings(self) -> list[Finding]:
        return diagnostics.status_findings(self.design, self.estimates, self.held_out)

    def describe(self) -> Description:
        design, goodness, radius = self.design, self.goodness, self.estimates.radius
        penalty, *phrases = self.estimator.describe()
        given = [] if self.oracle is None else ["the selection was given"]
        in_time, time_bw = self.time_search is not None, self.bandwidth.time_bw
        tried = len((self.time_search or self.search).scores) if self.search else 0
        facts = [
            *self.data_facts(),
            ("Family", summary.family_line(design.sample.family, goodness.dispersion)),
            ("Penalty", "; ".join([penalty, *given, *phrases])),
            *summary.kernel_facts(design, self.bandwidth, radius, tried, self.judged_by),
            *time_summary.time_bw_facts(design, time_bw, in_time, self.judged_by),
        ]
        fit_table, global_wins = summary.comparison(self, self._error_rows)
        with self.workers.runner() as runner:
            widened = needed_widening(self.smoother, self.targets, runner)
        notes = [
            *diagnostics.search_findings(design.sample, self.bandwidth, self.search, global_wins),
            *time_summary.time_findings(design, self.bandwidth, in_time, self.held_out),
            *diagnostics.widened_kernels(widened & self.estimates.fitted),
            *self.status_findings(),
            *self._caveats(),
        ]
        tables = [*self._coefficient_tables(), fit_table]
        return Description("Geographically weighted regression", facts, tables, notes)

    def _coefficient_tables(self) -> list[Table]:
        return [summary.local_table(self, self.estimates.selected, self.varying)]

    def _error_rows(self, local: float, global_: float) -> dict[str, list[float]]:
        return summary.cross_validated(local, global_)

    def _caveats(self) -> list[Finding]:
        text = (
            "The p-values, standard errors and AICc are optimistic, because they do not allow "
            "for the same data having been used to select the coefficients."
        )
        advice = (
            "Compare models by the cross-validated error. For intervals use "
            'conf_int(method="robust"), which allows for smoothing bias and selection.'
        )
        after_selection = Finding("optimism", text, advice)
        grouped = self.design.sample.space.groups is not None
        notes = [after_selection] * bool(self.estimator.l1_ratio) + [summary.GROUPED] * grouped
        if self.origins and self.design.sample.family.has_dispersion:
            text = (
                "Despite past_only, the standard errors use a dispersion that was estimated from "
                "all rows, including later ones."
            )
            notes.append(Finding("dispersion_of_all_rows", text))
        split = self.estimator.split_terms(self.local_smoother.sample)
        return diagnostics.split_terms(split) + notes

    # Refitting and saving

    def row_options(self, rows: Mask) -> dict[str, Any]:
        if self.oracle is None:
            return {}
        layout = self.design.layout
        return {"oracle": layout.by_place(layout.by_column(self.oracle, False), False)[rows]}

    def state(self) -> State:
        searches = self.search, self.time_search
        document, arrays = saved.pack_search(self.bandwidth, *searches, self.criterion)
        document["model"] = self.estimator.state()
        if "penalty" in document["model"]:
            document["version"] = _VERSION_WITH_PENALTY
        if self.oracle is not None:
            arrays["oracle"] = self.design.layout.by_place(self.oracle, 0)
        if (robust := self.design.sample.robust) is not None:
            arrays["local_robust"] = self.design.layout.by_place(np.column_stack(robust), 0)
        arrays |= saved.pack_estimates(self.estimates, self.design.layout)
        described, numbers = self._origins_state()
        return document | described, arrays | numbers

    @classmethod
    def fields_from(cls, archive: Archive, design: Design) -> dict[str, Any]:
        fields = saved.unpack_fit(archive, design)
        fields["estimator"] = cls._estimator_from(archive.document["model"])
        if archive.has("oracle"):
            fields["oracle"] = design.saved_rows(archive, "oracle", design.sample.p, dtype=bool)
        return fields

    @classmethod
    def restored(cls, archive: Archive, design: Design) -> Self:
        model = super().restored(archive, saved.with_robustness(archive, design))
        model = model._with_saved_origins(archive)
        if "penalty" not in (state := archive.document["model"]):
            return model
        # The groups follow from the design, which the estimator alone does not have.
        check_choice("penalty", state["penalty"], ("group",))
        estimator = Penalised.restored(state)
        penalty = GroupLasso.of(design.sample, model.varying, estimator.free)
        return replace(model, estimator=replace(estimator, penalty=penalty))

    @staticmethod
    def _estimator_from(state: dict[str, Any]) -> Estimator:
        if state["l1_ratio"] is None:
            return Unpenalised.restored(state)
        penalty = ElasticNet(float(state["l1_ratio"]), bool(state.get("automatic")))
        return replace(Penalised.restored(state), penalty=penalty)
