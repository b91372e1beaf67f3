"""Words the tests of curves and interactions as findings."""

from dataclasses import dataclass, replace
from typing import Self

from gwselect._description import p_text, share
from gwselect._diagnostics import control
from gwselect._diagnostics.added_terms import AddedTerm, added_terms
from gwselect._diagnostics.advice import as_typed, for_a_curve
from gwselect._diagnostics.explained import Explained, of_the_map
from gwselect._findings import Finding, checked, worst_first
from gwselect._models.kernel import KernelModel

_MENTIONED = 0.05  # The least share of a map that is worth a sentence.


@dataclass(frozen=True, eq=False)
class MissingTerm:
    test: AddedTerm
    explained: Explained | None  # None if it is not flagged.

    @classmethod
    def all_of(cls, model: KernelModel) -> list[Self]:
        """Return every curve, and the interactions that are flagged, or else the strongest."""
        tests = added_terms(model)
        pairs = [each for each in tests if len(each.candidate.terms) == 2]
        tests = tests[: len(tests) - len(pairs)] + ([t for t in pairs if t.flagged] or pairs[:1])
        parts = [each.effect(model.design.sample) for each in tests if each.flagged]
        explained = iter(Explained.by_each(model, parts))
        return [cls(each, next(explained) if each.flagged else None) for each in tests]

    @property
    def kind(self) -> str:
        return "curve" if len(self.test.candidate.terms) == 1 else "interaction"

    @property
    def terms(self) -> list[str]:
        """A slope comes before a factor; of two, the one whose map it explains more."""
        candidate = self.test.candidate
        return sorted(candidate.terms, key=lambda t: (candidate.is_factor(t), -self.share(t)))

    def share(self, term: str) -> float:
        return 0.0 if self.explained is None else self.explained.shares.get(term, 0.0)

    def finding(self, model: KernelModel) -> Finding:
        test, (term, *other), name = self.test, self.terms, ":".join(self.terms)
        gain = f"{share(test.gain)} of the residual variance ({p_text(test.pvalue)})"
        if self.explained is None:
            what = f"The strongest interaction, {name}," if other else f"A curve in {term}"
            text = f"{what} would explain {gain}."
            return checked(self.kind, False, text, "", test.pvalue, name)
        if other:
            how = "differs by" if self.test.candidate.is_factor(other[0]) else "changes with"
            text = f"The slope of {term} {how} {other[0]}: their interaction explains {gain}"
            advice = (
                f"Try adding {':'.join(as_typed(model, t) for t in self.terms)} to the formula."
            )
        else:
            text = f"The effect of {term} is curved: a curve explains {gain}"
            advice = for_a_curve(model, term)
        if self.share(term) >= _MENTIONED:
            text += f", and {of_the_map(term, self.share(term))}"
        of_map = self.share(term) * (self.share(term) >= control.EXPLAINED)
        much = max(of_map, test.gain * (test.gain >= control.LARGE_GAIN))
        return Finding(self.kind, f"{text}.", advice, term=name, pvalue=test.pvalue, share=much)


def false_variation(
    model: KernelModel, tests: list[MissingTerm], called: set[str]
) -> list[Finding]:
    """Find the terms that are `called` varying, and much of whose variation a curve explains."""
    curves = [each for each in tests if each.kind == "curve" and each.terms[0] in called]
    found = [t.finding(model) for t in curves if t.share(t.terms[0]) >= control.EXPLAINED]
    found = worst_first(found)
    if len(found) < 2:
        return [replace(each, advice=f"{each.advice} See check().") for each in found]
    text = (
        "These slopes are called varying, but much of their variation over the map can be "
        "explained by a curved (non-linear) effect of the predictor: {columns}."
    )
    advice = f"{found[0].advice[:-1]}, and likewise for the others. See check()."
    return [Finding("curve", text, advice, columns={each.term: 0 for each in found})]
