"""Which effects a design spans, here and in R.

An effect is a set of variables. A factor that is coded in full spans the effect with it, and the
one without it. Here the factors span all that a term asks for, and truth values are numbers. R
takes truth values for factors, and codes a factor in full only if no earlier term has the rest.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import Literal

from gwselect._data.formula.limits import MAX_TERMS, check_terms

Effect = frozenset[str]

_MOST_FULL = MAX_TERMS.bit_length()  # More factors than this in a term give too many effects.


@dataclass(frozen=True)
class Shape:
    width: int  # Columns, beside an intercept.
    kind: Literal["numbers", "truths", "factor", "whole basis"]


def _spanned(term: Sequence[str], full: Sequence[str]) -> set[Effect]:
    omitted = (out for size in range(len(full) + 1) for out in combinations(full, size))
    return {frozenset(term).difference(out) for out in omitted}


def effects(
    terms: Iterable[Sequence[str]], shapes: Mapping[str, Shape], intercept: bool
) -> set[Effect]:
    found: set[Effect] = {frozenset()} if intercept else set()
    for term in terms:
        full = [name for name in term if shapes[name].kind in ("factor", "whole basis")]
        check_terms(2 ** min(len(full), _MOST_FULL))
        found |= _spanned(term, full)
        check_terms(len(found))
    return found


def count_columns(spanned: Iterable[Effect], shapes: Mapping[str, Shape]) -> int:
    return sum(prod(shapes[name].width for name in effect) for effect in spanned)


def differences_from_r(
    ours: set[Effect], terms: Sequence[Sequence[str]], shapes: Mapping[str, Shape], intercept: bool
) -> list[str]:
    """Say where R would span other effects than `ours`. `shapes` is in the formula's order."""
    theirs: set[Effect] = {frozenset()} if intercept else set()
    larger: dict[str, str] = {}  # Terms to which R gives more columns, and the truth value in each.
    for term, full in zip(terms, _coded_in_full_by_r(terms, shapes, intercept), strict=True):
        theirs |= (spanned := _spanned(term, full[:_MOST_FULL]))
        if truths := [name for name in full if shapes[name].kind == "truths" and spanned - ours]:
            larger[":".join(term)] = truths[0]
    for term_name, truth in list(larger.items())[:1]:
        return [
            f"R would fit another model: in {term_name} it gives {truth} a column for FALSE as "
            f"well as one for TRUE, where here it is a 0/1 number. For R's model, write "
            f"factor({truth}); for this one without a warning, as.numeric({truth})."
        ]
    for effect in sorted(map(sorted, ours - theirs), key=len)[:1]:
        return [
            f"R would fit a smaller model, without {':'.join(effect) or 'a constant'}, which "
            "an interaction here spans. Add it as a term, and the two agree."
        ]
    return []


def _coded_in_full_by_r(
    terms: Sequence[Sequence[str]], shapes: Mapping[str, Shape], intercept: bool
) -> Iterable[list[str]]:
    earlier: list[set[str]] = [set()]
    stands_in = not intercept  # The first factor of all then takes the intercept's place.
    order = {name: position for position, name in enumerate(shapes)}
    for term in terms:
        full = [name for name in term if shapes[name].kind == "whole basis"]
        coded = [name for name in term if shapes[name].kind in ("factor", "truths")]
        for name in sorted(coded, key=order.__getitem__):
            rest = set(term) - {name}
            if stands_in or not any(map(rest.issubset, earlier)):
                full.append(name)
            stands_in = False
        earlier.append(set(term))
        yield full
