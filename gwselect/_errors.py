"""The package's warnings, and helpers that word its errors."""

import difflib
import importlib
import math
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from pathlib import Path
from types import FrameType, ModuleType
from typing import Any, get_args

import numpy as np

MOST_DRAWS = 10**7  # Replicates, simulations, or iterations of a chain.

_PACKAGE = str(Path(__file__).parent)


class GWSelectWarning(UserWarning):
    """Base class of every warning that gwselect gives."""

    _finding: Any = None  # The record that it was worded from, if there is one.


class MissingDataWarning(GWSelectWarning):
    """Rows were dropped, or could not be predicted, because of missing values."""


class AliasedTermWarning(GWSelectWarning):
    """A coefficient cannot be estimated, everywhere or at some locations, and is NaN there.

    Its column of the model matrix is constant, or a linear combination of earlier columns.
    """


class SparseNeighborhoodWarning(GWSelectWarning):
    """Some locations have too few neighbours for a local model, or lie outside the data."""


class ConvergenceWarning(GWSelectWarning):
    """An iteration or a sampler did not converge, or a fit had to be stabilised.

    A fit is stabilised if its estimates are not finite, as with separation in a binary response.
    Its responses are then shrunk towards the mean.
    """


def outside_frame() -> tuple[FrameType, int]:
    """Return the nearest calling frame outside the package, and its depth."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def warn(
    message: str, category: type[GWSelectWarning] = GWSelectWarning, finding: object = None
) -> None:
    """Warn, pointing at the user's own line."""
    warning = category(message)
    warning._finding = finding
    warnings.warn(warning, stacklevel=outside_frame()[1])


def suggestion(name: object, known: Iterable[object]) -> str:
    """Return a sentence that offers the known name nearest to a misspelt one."""
    names = [str(item) for item in known]
    by_lower = {item.lower(): item for item in names}
    close = difflib.get_close_matches(str(name).lower(), by_lower, n=1, cutoff=0.5)
    if close:
        return f"Did you mean {by_lower[close[0]]!r}?"
    return f"Choose from: {', '.join(names[:12])}{', ...' if len(names) > 12 else '.'}"


def check_choice(argument: str, value: object, choices: Any) -> None:
    """Raise unless the value is among an argument's choices: a `Literal`, or a collection."""
    choices = get_args(choices) or choices
    value = value.item() if isinstance(value, np.generic) else value
    if not any(isinstance(value, type(choice)) and value == choice for choice in choices):
        listed = ", ".join(repr(choice) for choice in choices)
        raise ValueError(f"{argument} must be one of {listed}; got {value!r}.")


def check_count(argument: str, value: object, least: int, most: int | None = None) -> int:
    """Return a whole number from `least` to `most` as Python's own, which cannot overflow."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{argument} must be a whole number, at least {least}; got {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{argument} can be at most {most:,}; got {_shown(value)}.")
    return int(value)


def _shown(value: object) -> str:
    """Return a value's repr, unless it is a huge integer, whose repr can raise an error."""
    huge = isinstance(value, int) and abs(value) >= 10**40
    return "a number of more than 40 digits" if huge else repr(value)


def check_number(argument: str, value: Any, zero: bool = False) -> float:
    """Return a finite, positive number as a float."""
    real = isinstance(value, Real) and not isinstance(value, bool)
    if not (real and is_finite(value) and (value > 0 or (zero and value == 0))):
        least = "0 or more" if zero else "above 0"
        raise ValueError(f"{argument} must be a finite number, {least}; got {_shown(value)}.")
    return float(value)


def is_finite(value: Any) -> bool:
    """Whether a real number can be a finite float."""
    try:
        return math.isfinite(value)
    except OverflowError:
        return False


def check_alpha(alpha: object) -> None:
    """Raise unless a significance level lies in (0, 1)."""
    if not (isinstance(alpha, Real) and is_finite(alpha) and 0 < float(alpha) < 1):
        raise ValueError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}.")


def random_stream(seed: Any) -> np.random.Generator:
    """Return the generator that a `seed` argument stands for."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise ValueError(f"seed must be a whole number, 0 or more; got {seed!r}.") from None


def seed_number(seed: Any) -> int:
    """Return a whole number for a `seed` argument, from which several streams can be keyed."""
    stream = random_stream(seed)
    return int(seed) if isinstance(seed, Integral) else int(stream.integers(2**63))


def listing(names: Iterable[object], most: int = 8) -> str:
    """Return the first few names, joined by commas."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0].replace("sklearn", "scikit-learn")
        raise ImportError(
            f"This needs {package}, from gwselect's {extra!r} extra: pip install {package}"
        ) from error
