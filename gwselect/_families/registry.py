"""Turns the user's `family` and its keywords, or a saved fit's record, into a family."""

from dataclasses import replace
from typing import Any

from gwselect._arrays import Floats
from gwselect._errors import check_choice, check_number
from gwselect._families.base import Family
from gwselect._families.beta import Beta
from gwselect._families.binomial import Binomial
from gwselect._families.counts import NegativeBinomial, Poisson
from gwselect._families.gamma import Gamma
from gwselect._families.gaussian import Gaussian
from gwselect._families.student import StudentT
from gwselect._families.tweedie import Tweedie

_KINDS: list[type[Family]] = [Gaussian, Binomial, Poisson, NegativeBinomial]
_KINDS += [Gamma, Tweedie, Beta, StudentT]
FAMILIES = {kind.name: kind for kind in _KINDS}
FAMILY_KEYWORDS = "family", "link", "theta", "power", "df", "quasi"
_FORMAT_WITH_LINKS = 4  # Earlier releases would apply the default link to the saved coefficients.


def family_of(family: Any, link: Any = None, quasi: bool = False, **shapes: Any) -> Family:
    """Take a name, a statsmodels family, or a fit's own family, whose estimates are then reset.

    `shapes` are the keywords theta, power and df; None leaves one to be estimated.
    """
    shapes = {name: value for name, value in shapes.items() if value is not None}
    if isinstance(family, Family) and link is None and not (quasi or shapes):
        return family.restarted()
    if hasattr(family, "variance") or isinstance(family, type):
        family, link, own = _from_statsmodels(
            family() if isinstance(family, type) else family, link
        )
        shapes = own | shapes
    check_choice("family", family, [*FAMILIES, "quasibinomial", "quasipoisson"])
    if family.startswith("quasi"):
        family, quasi = family.removeprefix("quasi"), True
    kind = FAMILIES[family]
    found = kind(bool(quasi) and not kind.free_dispersion, link_number=_link_number(kind, link))
    for name, value in shapes.items():
        if name not in found.shape:
            having = " or ".join(f'"{each}"' for each in FAMILIES if name in FAMILIES[each]().shape)
            raise ValueError(f"{name} applies only to family={having}.")
        found = found.with_shape(check_number(name, value), False)
    return found


def _from_statsmodels(given: Any, link: Any) -> tuple[str, str, dict[str, Any]]:
    """Return the names of the family and of its link, and any shape that it fixes."""
    known = {
        kind.statsmodels_name: name for name, kind in FAMILIES.items() if kind.statsmodels_name
    }
    theirs, own = type(given).__name__, type(getattr(given, "link", None)).__name__.lower()
    if theirs not in known:
        raise ValueError(
            f"The family {theirs} with a {own} link is not one of the statsmodels families that "
            f"are supported: {', '.join(known)}."
        )
    if link not in (None, own):
        raise ValueError(f"The family {theirs} has its own link, {own}. Leave link={link!r} out.")
    shapes = {}
    if known[theirs] == "negbin":
        shapes["theta"] = 1 / check_number("The family's alpha", given.alpha)
    elif known[theirs] == "tweedie":
        shapes["power"] = given.var_power
    return known[theirs], own, shapes


def _link_number(kind: type[Family], link: Any) -> int:
    names = [each.name for each in kind.links]
    if link is None or (isinstance(link, str) and link in names):
        return names.index(link or names[0])
    listed = " or ".join(f'"{name}"' for name in names)
    raise ValueError(f'family="{kind.name}" cannot have the link {link!r}; it takes link={listed}.')


def suitable_families(y: Floats) -> str:
    """Name the families whose range holds this response."""
    if y.min() < 0:
        return 'family="gaussian" or "t"'
    if not (y % 1).any() and y.min() == 0:
        return 'family="binomial"' if y.max() == 1 else 'family="poisson", "negbin" or "tweedie"'
    if y.max() > 1:
        return 'family="gamma"' if y.min() > 0 else 'family="tweedie"'
    if y.min() == 0:
        return 'family="tweedie", or for a proportion "quasibinomial"'
    share = '"beta" in multiscale_gwr' if y.max() < 1 else '"quasibinomial"'
    return f'family="gamma", or for a proportion {share}'


def family_record(family: Family) -> dict[str, Any]:
    """Return what a saved fit holds. The format has a theta for every family."""
    flags = {"quasi": family.quasi, "estimated": family.estimates_shape}
    link = {"link": family.link.name} if family.link_number else {}
    return {"name": family.name, "theta": 1.0, **family.shape, **family.nuisance, **link, **flags}


def first_format(family: Family) -> int:
    """Return the earliest version of the saved format that can hold this family."""
    return max(family.first_format, _FORMAT_WITH_LINKS * bool(family.link_number))


def restored_family(record: dict[str, Any]) -> Family:
    family = family_of(record["name"], record.get("link"), record["quasi"])
    for name in family.shape:
        family = family.with_shape(check_number(name, record[name]), bool(record["estimated"]))
    nuisance: dict[str, Any] = {name: check_number(name, record[name]) for name in family.nuisance}
    return replace(family, **nuisance)
