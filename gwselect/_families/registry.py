"""Turns the user's `family`, `theta` and `quasi`, or a saved fit's record, into a family."""

from typing import Any

from gwselect._errors import check_choice, check_number
from gwselect._families.base import Family
from gwselect._families.binomial import Binomial
from gwselect._families.counts import NegativeBinomial, Poisson
from gwselect._families.gaussian import Gaussian

FAMILIES = {kind.name: kind for kind in (Gaussian, Binomial, Poisson, NegativeBinomial)}


def family_of(family: Any, theta: Any = None, quasi: bool = False) -> Family:
    """Take a name, a statsmodels family, or a fit's own family, whose estimate is then reset."""
    if isinstance(family, Family) and theta is None and not quasi:
        family.check_solvable()
        return family.restarted()
    if hasattr(family, "variance") or isinstance(family, type):
        given = family() if isinstance(family, type) else family
        known = {(kind.statsmodels_name, kind.link.name): name for name, kind in FAMILIES.items()}
        key = type(given).__name__, type(getattr(given, "link", None)).__name__.lower()
        if key not in known:
            listed = ", ".join(f"{name} ({link})" for name, link in known if name)
            raise ValueError(f"family {key[0]} with a {key[1]} link is not one of {listed}.")
        if (family := known[key]) == "negbin" and theta is None:
            theta = 1 / check_number("The family's alpha", given.alpha)
    if family in ("quasibinomial", "quasipoisson"):
        family, quasi = family.removeprefix("quasi"), True
    check_choice("family", family, FAMILIES)
    found = FAMILIES[family](bool(quasi) and not FAMILIES[family].free_dispersion)
    found.check_solvable()
    if theta is not None and "theta" not in found.shape:
        raise ValueError('theta applies only to family="negbin".')
    return found if theta is None else found.with_shape(check_number("theta", theta), False)


def family_record(family: Family) -> dict[str, Any]:
    """Return what a saved fit holds. The format has a theta for every family."""
    flags = {"quasi": family.quasi, "estimated": family.estimates_shape}
    return {"name": family.name, "theta": 1.0, **family.shape, **flags}


def restored_family(record: dict[str, Any]) -> Family:
    family = family_of(record["name"], quasi=record["quasi"])
    for name in family.shape:
        family = family.with_shape(check_number(name, record[name]), bool(record["estimated"]))
    return family
