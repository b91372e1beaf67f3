"""Takes predictions of a transformed response, such as log(y), back to the mean of y.

If g(y) = η + e, then the mean of y is not g⁻¹(η), which for the log is too low. The smearing
estimate of Duan (1983) averages g⁻¹(η + e) over the errors e, and assumes no distribution for them.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from gwselect._arrays import Floats
from gwselect._data.formula import tree
from gwselect._data.formula.parsed import ParsedFormula
from gwselect._data.formula.spelling import label

Inverse = Callable[[Floats], Floats]

_NODES = 256  # The smeared mean is worked out at so many predictions, and interpolated between.
_INVERSES: dict[str, Inverse] = {
    "I": lambda z: z,
    "log": np.exp,
    "log2": np.exp2,
    "log10": partial(np.power, 10.0),
    "log1p": np.expm1,
    "sqrt": lambda z: np.maximum(z, 0) ** 2,
    "cbrt": lambda z: z**3,
    "asinh": np.sinh,
    "arcsinh": np.sinh,
    "qlogis": expit,
    "logit": expit,
    "qnorm": ndtr,
}


def unwrapped_responses(
    parsed: ParsedFormula, variables: pd.DataFrame
) -> list[tuple[Floats, Inverse]]:
    """Peel the response from the outside in: log(y + 1), then y + 1, then y.

    Returns each layer's values, and the function that takes the response to it.
    """
    steps: list[Inverse] = []
    layers: list[tuple[Floats, Inverse]] = []
    node = parsed.response
    while peeled := _peeled(node, partial(parsed.evaluate, variables=variables, states={})):
        node, steps = peeled[0], [*steps, peeled[1]]
        values = np.asarray(parsed.evaluate(node, variables, {}))
        if values.dtype.kind not in "fiu":
            break
        layers.append((values.astype(float), partial(_composed, steps)))
    return layers


def _composed(steps: list[Inverse], values: Floats) -> Floats:
    for step in steps:
        values = step(values)
    return values


def _peeled(node: tree.Node, value_of: Callable[..., float]) -> tuple[tree.Node, Inverse] | None:
    """Return the operand of the outermost operation and its inverse, if it has just one."""
    if isinstance(node, tree.Group | tree.Braces):
        return node.inner, _INVERSES["I"]
    if isinstance(node, tree.Unary) and node.symbol == "-":
        return node.operand, np.negative
    operands = node.arguments if isinstance(node, tree.Call) else getattr(node, "operands", ())
    varying = [bool(tree.columns_in(each)) for each in operands]
    if isinstance(node, tree.Call):
        name = label(node.function).rpartition(".")[2]  # np.log is log.
        if name == "log" and varying == [True, False]:
            return operands[0], partial(np.power, float(value_of(operands[1])))
        return (operands[0], _INVERSES[name]) if varying == [True] and name in _INVERSES else None
    if not isinstance(node, tree.Chain):
        return None
    left = tree.Chain(node.symbols[:-1], operands[:-1]) if len(operands) > 2 else operands[0]
    if any(varying[:-1]) == varying[-1]:
        return None
    inner, constant = (operands[-1], left) if varying[-1] else (left, operands[-1])
    c = float(value_of(constant))
    inverses: dict[str, Inverse] = {"+": lambda z: z - c, "*": lambda z: z / c}
    if varying[-1]:  # A reciprocal is left out, since the mean of its inverse need not exist.
        inverses["-"] = lambda z: c - z
    else:
        inverses |= {"-": lambda z: z + c, "/": lambda z: z * c}
        inverses |= {"**": lambda z: np.maximum(z, 0) ** (1 / c)} if c > 0 else {}
    return (inner, inverses[node.symbols[-1]]) if node.symbols[-1] in inverses else None


def smeared(inverse: Inverse, predicted: Floats, errors: Floats) -> Floats:
    """Return the mean of `inverse` over each prediction plus all the errors."""
    from scipy.interpolate import PchipInterpolator  # Slow to import.

    known = np.isfinite(predicted)
    nodes = np.unique(predicted[known])
    if len(nodes) > _NODES:  # Evenly spaced ones too, since the extreme predictions lie far apart.
        quantiles = np.quantile(nodes, np.linspace(0, 1, _NODES // 2), method="nearest")
        nodes = np.union1d(quantiles, np.linspace(nodes[0], nodes[-1], _NODES // 2)[1:-1])
    with np.errstate(over="ignore"):
        means = np.array([inverse(node + errors).mean() for node in nodes])
    if len(nodes) < 2:
        return np.where(known, means.sum(), np.nan)
    return PchipInterpolator(nodes, means.clip(-1e150, 1e150))(predicted)
