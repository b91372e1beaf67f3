"""The REML score and average information, against their definitions on a dense covariance."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from reference import dense_multiscale as dense
from reference.panels import panel
from reference.plain import XY
from scipy.linalg import hadamard

from gwselect import multiscale_gwr
from gwselect._engine import Workers
from gwselect._multiscale import control
from gwselect._multiscale.additive import reml, simulation, system
from gwselect._multiscale.working_model import WorkingModel

pytestmark = pytest.mark.filterwarnings("ignore:.*Pass groups=")

DRAWS = 1024
STATIC = panel(1, sites=90, visits=1, lasting=0.3)
PANEL = panel(2, sites=24, visits=5, lasting=0, change=1)
for each in STATIC, PANEL:
    each["a"] = np.random.default_rng(0).uniform(0.5, 2, len(each))
    each["count"] = np.random.default_rng(1).poisson(np.exp(each["eta"] / 2))
GROUPED = panel(3, sites=40, visits=3, lasting=0.5).eval("y = y + 0.3 * x1**2")
CASES = {
    "weights": ("y", STATIC, {"weights": "a", "bw": [30, 12, 90]}),
    "known dispersion": ("count", STATIC, {"family": "poisson", "bw": [40, 15, 60]}),
    "penalised": ("y", GROUPED, {"bw": [30, 12, 120]}, "s(x1) + x2 + (1|site)"),
    "time": ("y", PANEL, {"time": "t", "bw": [60, 30, 120], "bw_time": [np.inf, 2, 3]}),
}


class Problem:
    """A fit's working model at its own hyperparameters, and the same as a dense covariance."""

    def __init__(self, response, data, options, terms="x1 + x2"):
        fit = multiscale_gwr(f"{response} ~ {terms}", data, XY, penalty="none", **options)
        state, self.data = fit._model.fit_state, data.iloc[fit._layout.rows]
        self.smoothing, self.working = state.smoothing, state.working
        self.free = self.smoothing.estimable(np.ones((2, 3), bool))
        self.entries = [(name, j) for name, own in self.free.items() for (j,) in own]

    def estimated(self):
        with Workers().runner() as runner:
            model = self.smoothing.system(self.working, runner)
            *found, _ = reml.score_and_information(
                model, reml.derivative_matrix(model, self.free), runner
            )
        return found

    def covariance(self, name=None, j=0, step=0.0):
        """Return V by the formulas of docs/multiscale.md, with one hyperparameter moved."""
        values = {key: each.copy() for key, each in self.smoothing.values.items()}
        if name:
            values[name][j] += step
        (_, space, *others), n = self.smoothing.components(), len(self.data)
        below, basis, prior = self.data[list(XY)].to_numpy(), np.eye(n), 0
        for knots in dense.levels_of(np.unique(below, axis=0))[space.levels - 1 : 0 : -1]:
            basis, below, size = basis @ dense.links(below, knots), knots, n / len(knots)
            signal = 4 * (3 * size / np.exp(values["log_range"])) ** (1 + values["smoothness"])
            prior = prior + (signal / size)[:, None, None] * (basis @ basis.T)
        for field in (each for each in others if each.name == "time"):
            with np.errstate(divide="ignore"):
                time_bws = 0.78 * np.ptp(self.data["t"]) / np.exp(values["log_cutoff"])
            interaction = np.where(
                np.isinf(values["log_range"]), -np.inf, values["log_interaction"]
            )
            shape = values["smoothness"], field.functions, field.local, field.levels
            prior = prior + dense.change_over_time(self.data, time_bws, interaction, *shape)
        x, further = self.working.x, np.diag(1 / self.working.weights)
        if "log_curve" in values:
            curve = dense.curve_covariance(self.data["x1"], np.ones(n))
            site = self.data["site"].to_numpy()
            further += np.exp(values["log_curve"]) / n * curve
            further += np.exp(values["log_random"]) * (site[:, None] == site)
        return further + np.einsum("ij,jik,kj->ik", x, prior, x)

    def projection(self, covariance):
        """Return P, the dispersion, and the restricted log likelihood at that dispersion."""
        x, y, inverse = self.working.x, self.working.y, np.linalg.inv(covariance)
        p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
        dof, given = len(y) - x.shape[1], self.working.dispersion
        dispersion = y @ p @ y / dof if np.isnan(given) else given
        logs = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(x.T @ inverse @ x)[1]
        return p, dispersion, -(logs + dof * np.log(dispersion) + y @ p @ y / dispersion) / 2

    def differences(self, function, step=1e-5):
        ends = ([function(self.covariance(*e, s)) for s in (step, -step)] for e in self.entries)
        return np.array([(above - below) / (2 * step) for above, below in ends])

    def score(self):
        return self.differences(lambda covariance: self.projection(covariance)[2])

    def information(self):
        (p, dispersion, _), y = self.projection(self.covariance()), self.working.y
        variates = self.differences(np.array) @ p @ y
        information = variates @ p @ variates.T / (2 * dispersion)
        if np.isnan(self.working.dispersion):  # The Schur complement of the log dispersion's entry.
            shared = variates @ p @ y / (2 * dispersion)
            information -= np.outer(shared, shared) / (y @ p @ y / (2 * dispersion))
        return information


@pytest.fixture(params=CASES.values(), ids=CASES)
def problem(request):
    return Problem(*request.param)


def test_every_hyperparameter_that_matters_is_estimated_and_no_other():
    assert set(Problem(*CASES["time"]).entries) == {
        *((name, j) for name in ("log_range", "smoothness") for j in (0, 1)),
        ("log_cutoff", 1),
        ("log_cutoff", 2),
        ("log_interaction", 1),
    }


def test_with_orthogonal_draws_they_are_exact(problem, monkeypatch):
    """Rows of a Hadamard matrix are uncorrelated exactly, so the trace has no sampling error."""
    signs = hadamard(DRAWS, float)
    monkeypatch.setattr(system, "random_signs", lambda shape, *_: signs[: shape[0]].copy())
    monkeypatch.setattr(simulation, "random_signs", lambda shape, *_: signs[-shape[0] :])
    monkeypatch.setattr(system, "orthogonal_signs", lambda rows, _: signs[DRAWS // 2 :][:rows])
    monkeypatch.setattr(system, "_LARGEST_BATCH", DRAWS)
    monkeypatch.setattr(control, "SIMULATIONS", DRAWS)
    monkeypatch.setattr(control, "ROUGH", 1e-9)
    monkeypatch.setattr(reml, "_INFORMATION_ERROR", 1e-9)
    # The likelihood is that of equal variances, which the wild bootstrap departs from on purpose.
    monkeypatch.setattr(WorkingModel, "residual_scales", lambda self, r, _: np.ones(len(r)))
    score, information = problem.estimated()
    assert np.abs(score).max() > 0.5
    assert_allclose(score, problem.score(), atol=1e-6)
    assert_allclose(information, problem.information(), atol=1e-6)


def test_as_the_search_runs_them_they_are_close(problem):
    """With 16 draws and a wild bootstrap, the score is within about its own standard deviation."""
    (score, information), expected = problem.estimated(), problem.information()
    sd = np.sqrt(np.diag(expected))
    assert (np.abs(score - problem.score()) < 0.3 + sd).all()
    # The solves behind the information stop at an error of 0.3, since it only steers the steps.
    assert (np.abs(information - expected) < 0.3 * np.outer(sd, sd)).all()
