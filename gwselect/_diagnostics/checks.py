"""All the checks of one fit. Each is made when it is first needed, and then kept."""

from dataclasses import dataclass, replace
from functools import cached_property

from gwselect._arrays import Floats
from gwselect._diagnostics import predictors
from gwselect._diagnostics.autocorrelation import (
    autocorrelation,
    common_shocks,
    neighbouring_residuals,
)
from gwselect._diagnostics.missing_terms import MissingTerm, false_variation
from gwselect._diagnostics.outliers import outlier_findings, outlyingness
from gwselect._diagnostics.response import response_findings
from gwselect._findings import Finding, checked
from gwselect._inference.collinearity import diagnose
from gwselect._models.kernel import KernelModel


@dataclass(frozen=True, eq=False)
class Checks:
    model: KernelModel

    @cached_property
    def missing_terms(self) -> list[MissingTerm]:
        with self.model.workers.runner("Checking"):  # It holds BLAS to one thread.
            return MissingTerm.all_of(self.model)

    @cached_property
    def outlyingness(self) -> Floats:
        return outlyingness(self.model)

    @cached_property
    def findings(self) -> list[Finding]:
        """Those that passed are among them."""
        model = self.model
        with model.workers.runner("Checking") as runner:
            local = diagnose(model, 1, runner)
        outliers = outlier_findings(model, self.outlyingness)
        # A skewed response's outliers are its long tail, so what they explain counts for it.
        share = max((each.share for each in outliers), default=0.0)
        response = [
            replace(f, share=share) if f.kind == "skew" else f for f in response_findings(model)
        ]
        return [
            *(each.finding(model) for each in self.missing_terms),
            *self._no_repeats(),
            *outliers,
            *autocorrelation(model, *neighbouring_residuals(model)),
            *common_shocks(model.design.sample, model.eta),
            *response,
            *predictors.collinearity(model.design, local),
            *predictors.confounding(model),
        ]

    def _no_repeats(self) -> list[Finding]:
        """Repeated sites are looked for before the fit, and are then a finding about the data."""
        design = self.model.design
        found = any(each.kind == "repeated_sites" for each in design.observations.findings)
        if found or design.sample.space.groups is not None:
            return []
        text = "There is no sign of correlated residuals among rows that share a site."
        return [checked("repeated_sites", False, text, "")]

    def false_variation(self, columns: list[str]) -> list[Finding]:
        """Find whether a curve explains the variation of any of these columns' slopes."""
        sample, names = self.model.design.sample, self.model.design.layout.estimable_names
        alone = {name: own[0] for name, own in sample.terms.items() if len(own) == 1}
        called = {
            name for name, j in alone.items() if names[j] in columns and j >= sample.intercept
        }
        called -= set(self.model.further_term_names)
        return false_variation(self.model, self.missing_terms, called) if called else []
