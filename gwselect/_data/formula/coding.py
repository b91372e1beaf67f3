"""Which effects a design spans, here and in R, so that a user can be told where the two differ.

An effect is a set of variables: {} is the intercept, {a} a main effect, {a, b} an interaction. In a
term, a factor is coded either by contrasts, or in full, with a dummy for every level. Coded in
full, it spans both the effect with it and the effect without it.

Here every factor of a term counts as coded in full, less any redundant columns, and booleans are
0/1 numbers. R treats booleans as factors, and codes a factor in full only if no earlier term
contains the term's other variables.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from math import prod
from typing import Literal

from gwselect._data.formula.limits import MAX_TERMS, check_terms

Effect = frozenset[str]

_MAX_FULL = MAX_TERMS.bit_length()  # More factors than this in a term give too many effects.


@dataclass(frozen=True)
class Shape:
    width: int  # Columns, beside an intercept.
    # A "whole basis" has columns that add up to 1, like the dummies of a factor.
    kind: Literal["numbers", "boolean", "factor", "whole basis"]


def _spanned(term: Sequence[str], full: Sequence[str]) -> set[Effect]:
    omitted = (out for size in range(len(full) + 1) for out in combinations(full, size))
    return {frozenset(term).difference(out) for out in omitted}


def effects(
    terms: Iterable[Sequence[str]], shapes: Mapping[str, Shape], intercept: bool
) -> set[Effect]:
    found: set[Effect] = {frozenset()} if intercept else set()
    for term in terms:
        full = [name for name in term if shapes[name].kind in ("factor", "whole basis")]
        check_terms(2 ** min(len(full), _MAX_FULL))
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
    larger: dict[str, str] = {}  # Terms to which R gives more columns, and the boolean in each.
    for term, full in zip(terms, _coded_in_full_by_r(terms, shapes, intercept), strict=True):
        theirs |= (spanned := _spanned(term, full[:_MAX_FULL]))
        if booleans := [name for name in full if shapes[name].kind == "boolean" and spanned - ours]:
            larger[":".join(term)] = booleans[0]
    for term_name, boolean in list(larger.items())[:1]:
        return [
            f"R would fit another model: in {term_name} it gives {boolean} a column for FALSE as "
            f"well as one for TRUE, where here it is a 0/1 number. For R's model, write "
            f"factor({boolean}); for this one without a warning, as.numeric({boolean})."
        ]
    for effect in sorted(map(sorted, ours - theirs), key=len)[:1]:
        return [
            f"R would fit a smaller model, without {':'.join(effect) or 'a constant'}, which is "
            "implied here by the columns of an interaction. Add it to the formula as a term, and "
            "both fit the same model."
        ]
    return []


def _coded_in_full_by_r(
    terms: Sequence[Sequence[str]], shapes: Mapping[str, Shape], intercept: bool
) -> Iterable[list[str]]:
    earlier: list[set[str]] = [set()]
    replaces_intercept = not intercept  # Without one, R codes the very first factor in full.
    order = {name: position for position, name in enumerate(shapes)}
    for term in terms:
        full = [name for name in term if shapes[name].kind == "whole basis"]
        coded = [name for name in term if shapes[name].kind in ("factor", "boolean")]
        for name in sorted(coded, key=order.__getitem__):
            rest = set(term) - {name}
            if replaces_intercept or not any(map(rest.issubset, earlier)):
                full.append(name)
            replaces_intercept = False
        earlier.append(set(term))
        yield full
