"""A new model, and a new source of neighbours, fit in without a change to the package."""

import ast
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from reference import plain
from reference.plain import XY, kernel_weights, scattered, wls

import gwselect
from gwselect._api import registry
from gwselect._api.options import shared_fields
from gwselect._description import Description
from gwselect._engine import Bandwidth, Detail, Estimator, Neighborhoods, Smoother, Workers
from gwselect._estimators.penalised import Penalised
from gwselect._estimators.unpenalised import Unpenalised
from gwselect._findings import Finding
from gwselect._models.base import Model
from gwselect._results.regression import Regression
from gwselect._space.kernels import KERNELS
from gwselect._space.records import Rows

DATA, FORMULA, X = scattered(300)


@dataclass(frozen=True, eq=False, kw_only=True)
class Flat(Model):
    """One regression for the whole map."""

    slopes: np.ndarray = None

    kind = "flat"

    def fit(self):
        return replace(self, slopes=self.global_model[0])

    @property
    def coef(self):
        return np.tile(self.slopes, (self.design.sample.n, 1))

    @property
    def eta(self):
        return self.predict(self.design.sample.targets())

    def predict(self, targets):
        return targets.x @ self.slopes + targets.offset

    def describe(self):
        notes = [Finding("flat", "Nothing varies."), *[]]
        return Description("A flat model", self.data_facts(), [], notes)

    def state(self):
        return {}, {"slopes": self.slopes}

    @classmethod
    def fields_from(cls, archive, design):
        return {"slopes": archive.finite("slopes", (design.sample.p,))}


class FlatFit(Regression):
    params = property(lambda self: self._table(self._model.coef))
    selected = bse = at = None

    @classmethod
    def _of(cls, model):
        return cls(model.design.layout, model)


def test_a_new_model_is_one_class_and_one_function(tmp_path, monkeypatch):
    for name in "FUNCTIONS", "RESULTS":
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))

    @registry.registered(FlatFit, Flat)
    def flat(formula, data, coords=None, *, longlat=None, weights=None):
        return FlatFit._of(Flat(**shared_fields(flat, locals())).fit())

    fit, expected = flat(FORMULA, DATA, XY, weights="a"), sm.WLS(DATA["y"], X, DATA["a"]).fit()
    assert_allclose(fit.params.iloc[7], expected.params)
    assert_allclose(fit.predict(DATA[::-1]), expected.fittedvalues[::-1])
    assert fit.rsquared == pytest.approx(expected.rsquared)
    assert 'flat("y ~ x1' in str(fit.summary()) and "- Nothing varies." in str(fit.summary())
    fit.save(tmp_path / "flat.gws")
    assert_frame_equal(gwselect.load(tmp_path / "flat.gws").params, fit.params, check_exact=True)
    monkeypatch.undo()
    with pytest.raises(ValueError, match="no model is of the kind 'flat'"):
        gwselect.load(tmp_path / "flat.gws")


def family_of(base):
    return {base.__name__}.union(*map(family_of, base.__subclasses__()))


def test_nothing_asks_which_model_it_holds():
    kinds, questions = family_of(Model) | family_of(Estimator), []
    for path in Path(gwselect.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_bytes())):
            if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.args:
                subject = ast.unparse(node.args[0]).lower()
                named = {part.id for part in ast.walk(node) if isinstance(part, ast.Name)}
                probes = node.func.id in ("isinstance", "issubclass", "hasattr", "getattr", "type")
                if probes and (named & kinds or "model" in subject or "estimator" in subject):
                    questions.append(f"{path.name}: {ast.unparse(node)}")
    assert {"Mixed", "SVCP", "RidgeEstimator"} < kinds and questions == []


@dataclass(frozen=True)
class Weighted(Neighborhoods):
    matrix: np.ndarray

    def batches(self):
        weights = self.matrix[self.targets.rows]
        owners, neighbours = np.nonzero(weights)
        starts = np.searchsorted(owners, np.arange(len(weights) + 1))
        kernel = weights[owners, neighbours]
        yield slice(None), Rows(starts, neighbours.astype(np.uint32), kernel, np.ones(len(kernel)))


@dataclass(frozen=True)
class GivenWeights:
    """A source of neighbours that knows nothing of points."""

    matrix: np.ndarray

    def around(self, sample, targets, leave_out):
        matrix = self.matrix * (1 - np.eye(sample.n)) if leave_out else self.matrix
        return Weighted(sample, targets, np.ones(len(targets)), matrix)

    def workload(self, sample):
        return sample.n, sample.n


def estimates(sample, neighbors, estimator, **options):
    with Workers().runner() as runner:
        smoother = Smoother(sample, neighbors)
        return smoother.fit(estimator, sample.targets(), runner, Detail.VARIANCES, **options)


def design_of(data, family="gaussian"):
    return gwselect.gwr(FORMULA, data, XY, bw=100, family=family)._model.design


@pytest.mark.parametrize("leave_out", [False, True])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize(
    "estimator", [Unpenalised(degree=1), Penalised(free=(0,))], ids=["plain", "lasso"]
)
def test_listed_rows_serve_every_estimator_as_the_fast_sums_do(estimator, family, leave_out):
    design = design_of(DATA.assign(y=np.exp(DATA["y"] / 2).round()), family)
    given = GivenWeights(kernel_weights(DATA.iloc[design.layout.rows], 150))
    listed, summed = (
        estimates(design.sample, source, estimator, leave_out=leave_out)
        for source in (given, Bandwidth(150))
    )
    for name in "shrunk", "unshrunk", "influence", "variance":
        assert_allclose(getattr(listed, name), getattr(summed, name), 1e-6, 1e-8, err_msg=name)


def test_weights_need_not_come_from_distances():
    design, rng = design_of(DATA), np.random.default_rng(0)
    sample, matrix = design.sample, rng.random((300, 300)) * (rng.random((300, 300)) < 0.2)
    found = estimates(sample, GivenWeights(matrix), Unpenalised()).unshrunk
    assert_allclose(found, [wls(sample.x, sample.y, row) for row in matrix], atol=1e-10)


@pytest.mark.parametrize("name", KERNELS)
def test_the_table_of_kernels_is_true(name):
    kernel, u, sample = KERNELS[name], np.linspace(0, 0.99, 50), design_of(DATA).sample
    degrees = [e for e in range(4) if np.allclose(plain.KERNELS[name](u), (1 - u**2) ** e)]
    assert [kernel.degree] == (degrees or [-1])
    assert (
        plain.KERNELS[name](np.array(kernel.reach))
        < 1e-16
        < plain.KERNELS[name](0.99 * kernel.reach)
    )
    # The rule for the size of a block must know which kernels are summed by moments or cells.
    large = replace(sample, y=np.zeros(10**6))
    count, visits = Bandwidth(10**5, kernel=name).workload(large)
    assert (visits < count) == (bool(degrees) or name == "gaussian")
