"""The flags. Each stands for the keyword of the same name, and has no default of its own."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from gwselect._choices import (
    Aggregation,
    BandwidthType,
    CriterionName,
    FamilyName,
    Interval,
    KernelName,
    LinkName,
    Penalty,
    Quantity,
    RidgeSearch,
    Scale,
    Scope,
    Tuning,
)

FILE = click.Path(path_type=Path)


def _flags(*rows: tuple[str, Any, str]) -> Callable[[Any], Any]:
    """Turn (flag, type or choices or click settings, help) into one decorator."""

    def decorate(command: Any) -> Any:
        for flag, kind, text in reversed(rows):
            if isinstance(kind := get_args(kind) or kind, tuple):
                kind = click.Choice(kind)
            settings = kind if isinstance(kind, dict) else {"type": kind}
            command = click.option(flag, default=None, help=text, **settings)(command)
        return command

    return decorate


def _sample_size(value: str) -> int | str:
    return value if value in ("auto", "none") else int(value)


class _Bandwidth(click.types.FloatParamType):
    """A number, or JSON with a number for each term."""

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        if not str(value).lstrip().startswith(("{", "[")):
            number = super().convert(value, param, ctx)
            return int(number) if number % 1 == 0 else number
        try:
            return json.loads(value)
        except ValueError as error:
            self.fail(f"it is neither a number nor JSON: {error}.", param, ctx)


class _TimeBandwidth(_Bandwidth):
    """JSON with a bandwidth for each term, or else text such as 30D, which the model parses."""

    name = "length"

    def convert(self, value: Any, param: Any, ctx: Any) -> Any:
        listed = str(value).lstrip().startswith(("{", "["))
        return super().convert(value, param, ctx) if listed else value


def _anisotropy(ctx: Any, param: Any, value: str | None) -> Any:
    if value in (None, _BARE):
        return value and True
    try:
        angle, ratio = map(float, str(value).replace(",", " ").split())
    except ValueError:
        raise click.BadParameter(
            f"give ANGLE,RATIO, such as 40,2.5, or no value to estimate them; got {value!r}."
        ) from None
    return angle, ratio


def _curves(ctx: Any, param: Any, terms: tuple[str, ...] | None) -> Any:
    return _BARE in (terms or ()) or terms


_BARE = "(no value)"  # Stands for a flag's optional value, if that is left out.
_OPTIONAL = {"is_flag": False, "flag_value": _BARE}
_ANISOTROPY = {**_OPTIONAL, "metavar": "[ANGLE,RATIO]", "callback": _anisotropy}
_CURVES = {**_OPTIONAL, "metavar": "[TERM]", "multiple": True, "callback": _curves}
_ANISOTROPY_HELP = """Elliptical neighbourhoods: the direction of the long axis, in degrees
clockwise from north, and the ratio of the long axis to the short one, such as 40,2.5. Without a
value both are estimated."""
_CURVES_HELP = """multiscale_gwr: a term that gets a penalised curve; may be repeated. Without a
value, every numeric predictor."""
_BW_TIME_HELP = """The bandwidth in time, such as 5, 30D or inf; by default it is searched for. For
multiscale_gwr, it may also be JSON with a bandwidth for each term."""
_DISTANCES_HELP = """Distances between the rows: a .npy or sparse .npz matrix, or a table whose
first column and headings hold the rows' ids. Its first column must have the name of the data's id
column."""
_BANDWIDTH_HELP = """The bandwidth; by default it is searched for. For multiscale_gwr, JSON with a
bandwidth for each term, such as {"x1": 50}."""
_SWITCH = {"is_flag": True}
_COLUMN = {"metavar": "COLUMN"}
_TERMS = {"metavar": "TERM", "multiple": True}
_MARKERS = {"metavar": "TEXT", "multiple": True}
_COORDS = {"nargs": 2, "metavar": "X Y"}
_PROGRESS = ("--progress/--no-progress", _SWITCH, "A bar; by default for long work on a terminal.")

reading = _flags(
    ("--sep", str, "The character between cells; by default it is detected."),
    ("--decimal", (".", ","), "The decimal mark."),
    ("--thousands", str, "The mark between thousands."),
    ("--encoding", str, "The encoding of text, such as cp1250."),
    ("--header", int, "How many rows lie above the column names."),
    ("--sheet", str, "The name of a worksheet."),
    ("--layer", str, "A layer, a shapefile in a zip archive, or a table in .RData."),
    ("--na-values", _MARKERS, "A marker of a missing value, such as -9999; may be repeated."),
)

modelling = _flags(
    ("--coords", _COORDS, "The coordinate columns; not needed if the file has a geometry."),
    (
        "--longlat/--no-longlat",
        _SWITCH,
        "Treat the coordinates as longitude and latitude, and use great-circle distances. By "
        "default the column names or the file's CRS decide.",
    ),
    ("--anisotropy", _ANISOTROPY, _ANISOTROPY_HELP),
    (
        "--penalty",
        Penalty,
        "The penalty that selects variables at each location.  [default: lasso]",
    ),
    ("--l1-ratio", float, "The lasso's share of the elastic net penalty (glmnet's alpha)."),
    (
        "--tuning",
        Tuning,
        "The information criterion that sets the strength of the selection.  [default: aic]",
    ),
    (
        "--refit/--no-refit",
        _SWITCH,
        "Refit the selected terms without the penalty, and report those coefficients.  [default: "
        "refit]",
    ),
    ("--keep", _TERMS, "A term that is never penalised; may be repeated."),
    ("--constant", _TERMS, "A term with one coefficient for the whole map; may be repeated."),
    (
        "--oracle",
        FILE,
        "Use this selection instead of estimating one: a table of 0 and 1, with a row for each "
        "observation and a column for each coefficient.",
    ),
    ("--bw", _Bandwidth(), _BANDWIDTH_HELP),
    (
        "--bw-type",
        BandwidthType,
        "Whether the bandwidth is a number of neighbours, a distance, or a share of the total "
        "weight.  [default: neighbors]",
    ),
    (
        "--bw-range",
        {"type": float, "nargs": 2, "metavar": "LOW HIGH"},
        "The bounds of the bandwidth search.",
    ),
    ("--criterion", CriterionName, "What the bandwidth search minimises."),
    (
        "--search-sample",
        {"type": _sample_size, "metavar": "N|auto|none"},
        "At how many locations the bandwidth search evaluates its criterion; none means all.",
    ),
    ("--kernel", KernelName, "How weight falls with distance.  [default: bisquare]"),
    ("--degree", int, "0 for locally constant coefficients, 1 for locally linear."),
    ("--family", FamilyName, "The distribution of the response.  [default: gaussian]"),
    ("--link", LinkName, "The link function; by default the family's usual one."),
    (
        "--theta",
        float,
        "The negative binomial's theta, or the beta family's precision; by default it is "
        "estimated.",
    ),
    ("--power", float, "The Tweedie's power, between 1 and 2; by default it is estimated."),
    ("--df", float, "The t family's degrees of freedom; by default they are estimated."),
    ("--quasi", _SWITCH, "Estimate a quasi-likelihood dispersion."),
    ("--weights", _COLUMN, "Prior weights, or a proportion's trials."),
    ("--offset", _COLUMN, "An offset on the link scale."),
    ("--groups", _COLUMN, "Labels of rows that are not independent, such as visits to a site."),
    ("--time", _COLUMN, "The time of each row: numbers, or dates such as 2020-01-31."),
    ("--bw-time", _TimeBandwidth(), _BW_TIME_HELP),
    ("--past-only", _SWITCH, "With --time: use no later rows for the estimates at any time."),
    ("--distances", FILE, _DISTANCES_HELP),
    (
        "--pooling/--no-pooling",
        _SWITCH,
        "multiscale_gwr: let local estimates borrow from wider scales (the default). "
        "--no-pooling fits classic MGWR.",
    ),
    ("--curves", _CURVES, _CURVES_HELP),
    ("--ridge", float, "gw_ridge: lambda; by default it is cross-validated."),
    ("--scaling", Scope, "gw_ridge: how predictors are scaled."),
    ("--centering", Scope, "gw_ridge: how predictors are centred."),
    ("--search", RidgeSearch, "gw_ridge: how lambda and the bandwidth are chosen."),
    (
        "--shrinkage",
        Scope,
        "gw_lasso: choose the shrinkage at each location, or once for the whole map.",
    ),
    ("--draws", int, "svcp: draws kept per chain."),
    ("--warmup", int, "svcp: iterations of warm-up per chain."),
    ("--chains", int, "svcp: the number of chains."),
    ("--seed", int, "svcp: seeds the sampler."),
    ("--priors", {"metavar": "JSON"}, 'svcp: such as {"T_df": 3}.'),
    ("--n-jobs", int, "Threads; by default one per core."),
    ("--client", {"metavar": "ADDRESS"}, "The scheduler of a Dask cluster."),
    _PROGRESS,
)

_NEW_ROWS = (
    ("--coords", _COORDS, "The coordinate columns; by default the fit's own, or the geometry."),
    ("--offset", _COLUMN, "An offset on the link scale; by default the fit's own column."),
    (
        "--time",
        {"metavar": "COLUMN|TIME"},
        "A column of times, or one time for all rows; by default the fit's column.",
    ),
    _PROGRESS,
)

querying = _flags(
    (
        "--what",
        Quantity,
        "The quantity of interest: the mean response, the linear predictor or a new observation. "
        " [default: mean]",
    ),
    (
        "--term",
        {"metavar": "TERM"},
        "Use this local coefficient as the quantity, instead of --what.",
    ),
    *_NEW_ROWS,
)

aggregating = _flags(
    (
        "--by",
        {"metavar": "COLUMN|FILE"},
        "The regions: a column of labels, or a file of polygons; by default the whole map.",
    ),
    ("--how", Aggregation, "Whether to average or to add up.  [default: mean]"),
    (
        "--weights",
        {"metavar": "COLUMN|NUMBER"},
        "A weight for each row or cell, such as its area: a column, or one number for all.",
    ),
    ("--alpha", float, "One minus the intervals' coverage.  [default: 0.05]"),
    ("--seed", int, "Seeds the draws.  [default: 0]"),
)

predicting = _flags(
    (
        "--type",
        Scale,
        "The scale of the prediction, or a column for each term.  [default: response]",
    ),
    (
        "--distances",
        FILE,
        "Distances from each new row to the fitted rows, in the formats of fit --distances.",
    ),
    (
        "--interval",
        Interval,
        "Add a confidence interval for the mean, or a prediction interval for a new observation.",
    ),
    ("--alpha", float, "One minus the interval's coverage.  [default: 0.05]"),
    ("--weights", _COLUMN, "The new rows' weights or trials, for a prediction interval."),
    ("--coefficients", _SWITCH, "Add the local coefficients, as coef_<term>."),
    *_NEW_ROWS,
)

trusting = click.option(
    "--trusted",
    is_flag=True,
    help="Let the saved formula run any Python code. Use this only for files that you trust.",
)
