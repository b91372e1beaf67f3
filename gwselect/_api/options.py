"""Checks the arguments of the model functions."""

import datetime
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace
from inspect import unwrap
from typing import Any, Literal, get_origin

import numpy as np
import pandas as pd

from gwselect._api.anisotropy import checked_anisotropy, with_anisotropy
from gwselect._arrays import Mask
from gwselect._data.formula.penalised_terms import PenalisedTerms
from gwselect._data.observations import Observations
from gwselect._data.observe import observe
from gwselect._data.tables import aligned_table
from gwselect._engine import Design, Workers
from gwselect._errors import check_choice, listing, suggestion
from gwselect._estimators.unpenalised import global_fit_with_shape
from gwselect._families import FAMILY_KEYWORDS, GAUSSIAN, Family
from gwselect._findings import report
from gwselect._models.diagnostics import remote_places
from gwselect._models.offsets import unlogged_offsets
from gwselect._models.repeated_sites import repeated_sites
from gwselect._models.specification import Specification

WORKERS = ("n_jobs", "progress", "client")
PER_ROW = ("coords", "weights", "offset", "groups", "time", "distances")
# A fitted model holds these in other forms.
NOT_OPTIONS = {*WORKERS, *PER_ROW, *FAMILY_KEYWORDS, "oracle"}


def shared_fields(
    function: Any, arguments: dict[str, Any], family: Family = GAUSSIAN
) -> dict[str, Any]:
    """Check each `Literal` or boolean argument, read the data, and return what every model has."""

    def given(*names: str) -> dict[str, Any]:
        return {name: arguments[name] for name in names if name in arguments}

    for name, hint in function.__annotations__.items():
        if hint is bool or get_origin(hint) is Literal:
            check_choice(name, arguments[name], (True, False) if hint is bool else hint)
    workers = Workers(**given(*WORKERS))
    anisotropy = checked_anisotropy(arguments.get("anisotropy"), arguments.get("distances"))
    stretching = anisotropy, workers, arguments.get("curves")
    if isinstance(arguments["data"], Observations):  # `compare` refits rows that are checked.
        design = with_anisotropy(_design(arguments["data"], family, workers), *stretching)
        return {"design": design, "workers": workers}
    inputs = given("formula", "data", "longlat", "past_only", *PER_ROW)
    observations = observe(family=family, **inputs)
    if not arguments.get("pooling"):
        _check_unpenalised(observations.penalised, function.__name__)
    design = _design(observations, family, workers)
    remote = remote_places(design)
    # At a given bandwidth, a place that may well be real needs no more than a note.
    report([each for each in remote if each.kind == "no_data" or arguments.get("bw") is None])
    design = design.with_findings(remote)
    if arguments.get("bw_time") is not None and arguments["time"] is None:
        raise ValueError("bw_time needs time=, the column that says when each row is.")
    if observations.bare_offsets:
        with workers.runner("Checking") as runner:
            design = design.with_findings(report(unlogged_offsets(design, runner)))
    if "groups" in arguments and arguments["groups"] is None:
        with workers.runner("Checking") as runner:
            repeated = repeated_sites(design.sample, observations.penalised.random, runner)
        design = design.with_findings(report(repeated))
    design, function = with_anisotropy(design, *stretching), unwrap(function)
    options = {
        name: _as_literal(arguments[name]) for name in function.__kwdefaults__.keys() - NOT_OPTIONS
    }
    call = _call_text(function, arguments, options)
    specification = Specification(function.__name__, options, call)
    return {"specification": specification, "design": design, "workers": workers}


def _design(observations: Observations, family: Family, workers: Workers) -> Design:
    """A family that is fitted by scoring has no working model until its parameters have values."""
    design = Design.of(observations, family)
    if family.has_local_solver:
        return design
    with workers.runner() as runner:
        return replace(design, sample=global_fit_with_shape(design.sample, runner)[2])


def _check_unpenalised(terms: PenalisedTerms, function: str) -> None:
    """Raise at a curve or a random effect, which only the pooled model has."""
    if not terms.names:
        return
    if terms.curves:
        what, instead = "curve", f"write ns({terms.curves[0].name}, df=4) for an unpenalised one"
    else:
        what, instead = "random effect", "write the groups as a factor if they are few"
        instead += ", or else pass groups=" * (function in ("gwr", "multiscale_gwr"))
    model = "multiscale_gwr with pooling=False" if function == "multiscale_gwr" else function
    raise ValueError(
        f"{model} cannot fit the {what} {terms.names[0]}. Use multiscale_gwr, with "
        f"pooling=True (the default); or {instead}."
    )


def oracle_terms(oracle: Any, design: Design) -> Mask:
    """Return a given selection in the engine's order; the intercept is always in."""
    observations, layout = design.observations, design.layout
    terms, skipped = layout.column_names, int(observations.intercept)
    oracle = aligned_table(oracle, layout.places.index, "oracle", observations.used)
    if isinstance(oracle, pd.DataFrame) and oracle.columns.dtype.kind != "i":
        if unknown := [name for name in oracle.columns if name not in terms]:
            raise ValueError(
                f"oracle: there is no term {unknown[0]!r}. {suggestion(unknown[0], terms)}"
            )
        if absent := [term for term in terms[skipped:] if term not in oracle.columns]:
            raise ValueError(
                f"oracle needs a column for each coefficient; it lacks {listing(absent)}."
            )
        oracle = oracle[terms[skipped:]]
    table = np.asarray(oracle)
    n, p = observations.x.shape
    if table.ndim == 2 and len(table) == len(observations.used):
        table = table[observations.used]
    if table.shape not in ((n, p), (n, p - skipped)):
        raise ValueError(
            f"oracle must be shaped ({n:,}, {p}), with a row for each row of the data and a "
            f"column for each coefficient; got {table.shape}."
        )
    if pd.isna(table).any() or not ((table == 0) | (table == 1)).all():
        raise ValueError("oracle must hold only True and False.")
    chosen = np.ones((n, p), bool)
    chosen[:, skipped:] = table[:, table.shape[1] - p + skipped :]
    return chosen[layout.rows][:, layout.estimable]


def _as_literal(value: Any) -> Any:
    """Copy an option as Python's own types, which a saved fit can hold."""
    if isinstance(value, Mapping) or (
        isinstance(value, pd.Series) and value.index.dtype.kind != "i"
    ):
        return {_as_literal(name): _as_literal(item) for name, item in value.items()}
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(value))
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Collection) and not isinstance(value, str | pd.DataFrame):
        return (tuple if isinstance(value, tuple) else list)(map(_as_literal, value))
    return ... if isinstance(value, Iterator) else value  # An iterator can be read only once.


def _call_text(function: Any, arguments: dict[str, Any], options: dict[str, Any]) -> str:
    """Return the call as the user might have typed it, without the arguments left at default."""
    parts = ['"' + " ".join(arguments["formula"].split()) + '"', "data"]
    defaults = {"coords": None, **function.__kwdefaults__}
    for name, default in defaults.items():
        value = options.get(name, arguments[name])
        value = value.item() if isinstance(value, np.generic) else value
        listed = isinstance(value, tuple | list) or (isinstance(value, dict) and name in options)
        items = value.values() if isinstance(value, dict) else value
        short = listed and len(items) <= 20 and all(v is None or np.isscalar(v) for v in items)
        if name in WORKERS or value is default:
            continue
        if not (short or value is None or np.isscalar(value)):
            parts.append(f"{name}=<{type(arguments[name]).__name__}>")
        elif value != default:
            parts.append(f"{name}={value!r}".replace("'", '"'))
    return f"{function.__name__}({', '.join(parts)})"
