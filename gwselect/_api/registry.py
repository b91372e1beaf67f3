"""The register of model functions, and of the result that each model gives."""

from collections.abc import Callable
from typing import Any, TypeVar

from gwselect._keyword_hints import with_keyword_hints
from gwselect._models.base import Model
from gwselect._results.regression import Regression

Function = TypeVar("Function", bound=Callable[..., Regression])

FUNCTIONS: dict[str, Callable[..., Any]] = {}
RESULTS: dict[type[Model], type[Regression]] = {}


def registered(result: type[Regression], *models: type[Model]) -> Callable[[Function], Function]:
    """Announce a function, its result, and the models that it fits: the more specific first."""

    def register(function: Function) -> Function:
        FUNCTIONS[function.__name__] = function = with_keyword_hints(function)
        RESULTS.update(dict.fromkeys(models, result))
        return function

    return register
