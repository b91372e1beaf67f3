"""Words the tests of curves and interactions as findings."""

from dataclasses import dataclass, replace
from typing import Self

from gwselect._description import p_text, share
from gwselect._diagnostics import control
from gwselect._diagnostics.added_terms import AddedTerm, added_terms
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
        """The one whose map it explains most comes first."""
        return sorted(self.test.candidate.terms, key=lambda term: -self.share(term))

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
            text = f"The slope of {term} follows {other[0]}: their interaction explains {gain}"
            advice = f"Try adding {name} to the formula."
        else:
            text = f"The effect of {term} is curved: a curve explains {gain}"
            advice = f"Write s({term}) in place of {term}"
            if model.posterior is None:
                advice += f", in multiscale_gwr with its default pooling; or here ns({term}, 3)"
            advice += "."
        if self.share(term) >= _MENTIONED:
            text += f", and {of_the_map(term, self.share(term))}"
        much = self.share(term) * (self.share(term) >= control.EXPLAINED)
        return Finding(self.kind, f"{text}.", advice, term=name, pvalue=test.pvalue, share=much)


def false_variation(
    model: KernelModel, tests: list[MissingTerm], called: set[str]
) -> list[Finding]:
    """Find the terms that are `called` varying, and much of whose variation a curve explains."""
    curves = [each for each in tests if each.kind == "curve" and each.terms[0] in called]
    found = worst_first(f for f in (each.finding(model) for each in curves) if f.share)
    if len(found) < 2:
        return [replace(each, advice=f"{each.advice} See check().") for each in found]
    text = "These slopes are called varying, but curved effects explain much of that: {columns}."
    advice = f"{found[0].advice[:-1]}, and likewise for the others. See check()."
    return [Finding("curve", text, advice, columns={each.term: 0 for each in found})]
