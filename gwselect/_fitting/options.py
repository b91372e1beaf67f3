"""Checks the arguments of the model functions."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array
from gwselect._data.tables import aligned, as_frame, match_name
from gwselect._engine.bandwidth import BANDWIDTH_TYPES
from gwselect._errors import check_choice, check_count, listing, suggestion
from gwselect._families import FAMILIES, Family
from gwselect._fitting.design import Design
from gwselect._space.kernels import KERNELS

_STATSMODELS = {
    ("Gaussian", "identity"): "gaussian",
    ("Binomial", "logit"): "binomial",
    ("Poisson", "log"): "poisson",
    ("NegativeBinomial", "log"): "negbin",
}


def check_number(argument: str, value: Any, zero: bool = False) -> float:
    """Return a finite, positive number as a float."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and np.isfinite(value) and (value > 0 or (zero and value == 0))):
        least = "0 or more" if zero else "above 0"
        raise ValueError(f"{argument} must be a finite number, {least}; got {value!r}.")
    return float(value)


@dataclass(frozen=True)
class BandwidthOptions:
    value: float | None
    kind: str
    kernel: str
    bounds: tuple[float, float] | None = None
    search_sample: int | str | None = "auto"
    fine: bool = True

    @classmethod
    def checked(
        cls, n: int, bw: Any, kind: str, kernel: str, bounds: Any, search_sample: Any
    ) -> "BandwidthOptions":
        check_choice("bw_type", kind, BANDWIDTH_TYPES)
        check_choice("kernel", kernel, KERNELS)
        if search_sample is not None and search_sample != "auto":
            check_count('search_sample, unless "auto" or None,', search_sample, 30)
        if bw is not None:
            if bounds is not None:
                raise ValueError("Give bw, or bw_range to search within, but not both.")
            return cls(_bandwidth("bw", bw, kind, n), kind, kernel)
        if bounds is not None:
            if np.shape(bounds) != (2,):
                raise ValueError(f"bw_range must be (low, high); got {bounds!r}.")
            low, high = (check_number("Each end of bw_range", end) for end in bounds)
            if low > high:
                raise ValueError(f"bw_range must be (low, high), in that order; got {bounds!r}.")
            high = min(high, n) if kind == "neighbors" else high
            bounds = _bandwidth("bw_range", low, kind, n), _bandwidth("bw_range", high, kind, n)
        return cls(None, kind, kernel, bounds, search_sample)


def _bandwidth(argument: str, value: Any, kind: str, n: int) -> float:
    value = check_number(argument, value)
    if kind == "neighbors" and not (value % 1 == 0 and 2 <= value <= n):
        raise ValueError(
            f"{argument} counts neighbours, so it must be a whole number from 2 to the {n:,} rows "
            f'used; got {value:g}. For a distance or a share pass bw_type="distance" or "share".'
        )
    if kind == "share" and value >= 1:
        raise ValueError(
            f"{argument} is a share of the weight, so it must be below 1; got {value:g}."
        )
    return value


def family_of(family: Any, theta: Any, quasi: Any) -> tuple[Family, bool]:
    """Return the family, and whether its theta is still to be estimated."""
    check_choice("quasi", quasi, (False, True))
    if hasattr(family, "variance") or isinstance(family, type):
        family = family() if isinstance(family, type) else family
        kind = type(family).__name__, type(getattr(family, "link", None)).__name__.lower()
        if kind not in _STATSMODELS:
            known = ", ".join(f"{name} ({link})" for name, link in _STATSMODELS)
            raise ValueError(f"family {kind[0]} with a {kind[1]} link is not one of {known}.")
        if kind[0] == "NegativeBinomial" and theta is None:
            theta = 1 / check_number("The family's alpha", family.alpha)
        family = _STATSMODELS[kind]
    if family in ("quasibinomial", "quasipoisson"):
        family, quasi = family.removeprefix("quasi"), True
    check_choice("family", family, FAMILIES)
    if theta is not None and family != "negbin":
        raise ValueError('theta applies only to family="negbin".')
    shape = 1.0 if theta is None else check_number("theta", theta)
    return Family(
        family, shape, quasi and family != "gaussian"
    ), family == "negbin" and theta is None


def pick_terms(argument: str, names: Any, terms: list[str]) -> Array:
    """Mark the named terms; the name of a factor or a basis stands for all its columns."""
    names = [] if names is None else [names] if isinstance(names, str) else names
    if not isinstance(names, Iterable):
        raise ValueError(f"{argument} must be a term's name, or a list of names; got {names!r}.")
    tight = [term.replace(" ", "") for term in terms]
    stems = [re.sub(r"\[[^\]]*\]", "", term) for term in tight]
    variables = [re.sub(r"^(?:C|(?:as\.)?factor)\((.*)\)$", r"\1", stem) for stem in stems]
    picked = np.zeros(len(terms), bool)
    for name in names:
        plain = str(name).replace(" ", "").replace("^", "**").replace("(Intercept)", "Intercept")
        for spellings in (tight, stems, variables):
            if (found := match_name(plain, dict.fromkeys(spellings))) is not None:
                picked |= np.array(spellings) == found
                break
        else:
            raise ValueError(f"{argument}: there is no term {name!r}. {suggestion(name, terms)}")
    return picked


def oracle_terms(oracle: Any, design: Design) -> Array:
    """Return a given selection in the engine's order; the intercept is always in."""
    observations, layout = design.observations, design.layout
    terms, skipped = layout.terms, int(observations.intercept)
    if isinstance(oracle, dict) or hasattr(oracle, "to_pandas"):
        oracle = as_frame(oracle)
    oracle = aligned(oracle, layout.places.index)
    if isinstance(oracle, pd.DataFrame) and oracle.columns.dtype.kind != "i":
        if unknown := [name for name in oracle.columns if name not in terms]:
            raise ValueError(
                f"oracle: there is no term {unknown[0]!r}. {suggestion(unknown[0], terms)}"
            )
        if absent := [term for term in terms[skipped:] if term not in oracle.columns]:
            raise ValueError(f"oracle needs a column for each term; it lacks {listing(absent)}.")
        oracle = oracle[terms[skipped:]]
    table = np.asarray(oracle)
    n, p = observations.x.shape
    if table.ndim == 2 and len(table) == len(observations.used):
        table = table[observations.used]
    if table.shape not in ((n, p), (n, p - skipped)):
        raise ValueError(f"oracle must be shaped ({n:,}, {p}), rows by terms; got {table.shape}.")
    if pd.isna(table).any() or not ((table == 0) | (table == 1)).all():
        raise ValueError("oracle must hold only True and False.")
    chosen = np.ones((n, p), bool)
    chosen[:, skipped:] = table[:, table.shape[1] - p + skipped :]
    return chosen[layout.rows][:, layout.estimable]


def call_text(function: Any, formula: str, arguments: dict[str, Any]) -> str:
    """Return the call as the user might have typed it, without the arguments left at default."""
    parts = [f'"{" ".join(formula.split())}"', "data"]
    defaults = {"coords": None, **function.__kwdefaults__}
    for name, default in defaults.items():
        value = arguments[name]
        value = value.item() if isinstance(value, np.generic) else value
        short = (
            isinstance(value, tuple | list) and len(value) <= 20 and all(map(np.isscalar, value))
        )
        if name in ("n_jobs", "progress", "client") or value is default:
            continue
        if not (short or value is None or np.isscalar(value)):
            parts.append(f"{name}=<{type(value).__name__}>")
        elif value != default:
            parts.append(f"{name}={value!r}".replace("'", '"'))
    return f"{function.__name__}({', '.join(parts)})"
