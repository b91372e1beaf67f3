"""Each family against statsmodels; and other code asks what a family does, never which it is."""

import ast
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference.responses import GLMS
from statsmodels.api import families as theirs

import gwselect
from gwselect._families import family_of
from gwselect._families.registry import FAMILIES
from gwselect._solvers.working import working_response

PAIRS = [theirs.Gaussian(), theirs.Binomial(), theirs.Poisson(), theirs.NegativeBinomial(alpha=0.4)]
PAIRS += GLMS.values()
ETA = np.linspace(-3, 2.5, 25)
pairs = pytest.mark.parametrize(
    "other", PAIRS, ids=lambda f: type(f).__name__ + type(f.link).__name__
)


def responses(family):
    least, most = family.power == 2, 2 if family.has_trials else 9
    return np.random.default_rng(0).integers(least, most, len(ETA)) * 1.0


@pairs
def test_link_variance_and_deviance(other):
    family, mean = family_of(other), other.link.inverse(ETA)
    y, (_, power, theta, *_) = responses(family), family.form
    assert_allclose(family.mean(ETA), mean)
    assert_allclose(family.link(mean), ETA, atol=1e-12)
    assert_allclose(family.link.derivative(ETA), other.link.inverse_deriv(ETA))
    assert_allclose(mean**power * (1 + mean / theta), other.variance(mean))
    assert_allclose(family.information(ETA), other.weights(mean))
    assert_allclose(family.deviance(y, ETA), other.resid_dev(y, mean) ** 2, atol=1e-12)


@pytest.mark.parametrize("other", PAIRS[1:], ids=lambda f: type(f).__name__ + type(f.link).__name__)
def test_the_compiled_working_model_follows_from_the_link_and_the_variance(other):
    form, y = family_of(other).form, responses(family_of(other))

    def linearised(eta):
        response, (weights, scores) = eta.copy(), np.empty((2, len(y)))
        loss = working_response(
            form, True, True, y, np.ones(len(y)), 0 * y, response, weights, scores
        )
        return loss, response, weights

    (loss, response, weights), mean = linearised(ETA), other.link.inverse(ETA)
    assert_allclose(weights, other.weights(mean))
    assert_allclose(response, ETA + (y - mean) * other.link.deriv(mean))
    change = other.deviance(y, mean) - other.deviance(y, other.link.inverse(ETA / 2))
    assert loss - linearised(ETA / 2)[0] == pytest.approx(change)


def test_nothing_outside_their_folder_asks_which_family_it_has():
    classes, questions = {kind.__name__ for kind in FAMILIES.values()}, []
    for path in Path(gwselect.__file__).parent.rglob("*.py"):
        for node in (
            ast.walk(ast.parse(path.read_bytes())) if path.parent.name != "_families" else ()
        ):
            text = ast.unparse(node) if isinstance(node, ast.Compare) else ""
            by_name = "family.name" in text or (
                "family" in text and any(repr(n) in text for n in FAMILIES)
            )
            if by_name or (isinstance(node, ast.Name) and node.id in classes):
                questions.append(f"{path.name}: {ast.unparse(node)}")
    assert len(classes) == 8 and questions == []
