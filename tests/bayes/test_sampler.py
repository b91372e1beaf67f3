"""The array-level core of the Bayesian spatially varying coefficient model."""

import _thread
import dataclasses
import threading

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, stats
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_info

from gwselect._bayes.convergence import ess, rhat
from gwselect._bayes.posterior import Posterior
from gwselect._bayes.priors import resolve_priors
from gwselect._bayes.sampler import THREAD_ROWS, Draws, sample
from gwselect._bayes.surfaces import krige, surfaces

pytestmark = pytest.mark.slow


def problem(n=30, p=2, repeats=0, seed=0):
    rng = np.random.default_rng(seed)
    coords = rng.uniform(0, 10, (n, 2))
    coords[1 : 1 + repeats] = coords[n - repeats :]
    x = np.column_stack([np.ones(n), rng.normal(size=(n, p - 1))])
    beta = 1 + np.sin(coords @ rng.normal(0, 0.3, (2, p)))
    y = (x * beta).sum(axis=1) + rng.normal(0, 0.4, n)
    return x, y, cdist(coords, coords), coords


def fit(x, y, distances, priors=None, **options):
    options = {"draws": 40, "warmup": 40, "seed": 1} | options
    return sample(x, y, distances, resolve_priors(priors, x, y, distances), **options)


def fixed(mean, T, phi, tau2, count):
    ones = np.ones((1, count))
    root = np.tile(np.linalg.cholesky(T), (1, count, 1, 1))
    return Draws(ones[..., None] * mean, root, phi * ones, tau2 * ones, np.ones((1, 2)))


def closed_form(x, y, coords, new, mean, T, phi, tau2, mean_cov=0.0):
    """Mean and covariance of all coefficients, at the data and then at the new places."""
    places = np.vstack([coords, new])
    prior = np.kron(np.exp(-cdist(places, places) / phi), T)
    prior += np.kron(np.ones((len(places), len(places))), mean_cov + 0 * T)
    centre = np.tile(mean, len(places))
    design = np.hstack([linalg.block_diag(*x), np.zeros((len(x), len(new) * len(T)))])
    gain = prior @ design.T @ np.linalg.inv(design @ prior @ design.T + tau2 * np.eye(len(x)))
    return centre + gain @ (y - design @ centre), prior - gain @ design @ prior


def assert_draws_match(values, mean, cov):
    """Every mean and covariance is within five of its Monte Carlo standard errors."""
    values, variance = values.reshape(-1, len(mean)), np.diag(cov)
    assert (np.abs(values.mean(axis=0) - mean) < 5 * np.sqrt(variance / len(values))).all()
    error = np.sqrt((np.outer(variance, variance) + cov**2) / len(values))
    assert (np.abs(np.cov(values.T) - cov) < 5 * error).all()


MEAN, T, PHI, TAU2 = np.array([1.0, -0.5]), np.array([[0.8, -0.4], [-0.4, 0.5]]), 3.0, 0.3
NOWHERE = np.empty((0, 2))


@pytest.mark.parametrize("repeats", [0, 3])
def test_surfaces_match_the_closed_form(repeats):
    x, y, distances, coords = problem(12, repeats=repeats)
    values = surfaces(x, y, distances, fixed(MEAN, T, PHI, TAU2, 6000), seed=1)
    assert_draws_match(values, *closed_form(x, y, coords, NOWHERE, MEAN, T, PHI, TAU2))


def test_means_and_surfaces_together_match_the_closed_form():
    x, y, distances, coords = problem(12)
    given = {"mean": [2, -1], "mean_sd": [0.5, 2]}
    posterior = Posterior(x, y, distances, resolve_priors(given, x, y, distances))
    point = np.array([[0.3, -1.0, 0.5, -0.7, 0.2]])
    (phi,), (tau2,), (root,), _ = posterior.parameters(point)
    root = posterior.priors.T_scale_root @ root
    factors = posterior.evaluate(point)[1].repeat(6000, axis=0)
    means = posterior.draw_means(factors, np.random.default_rng(2))
    values = surfaces(x, y, distances, fixed(means, root @ root.T, phi, tau2, 6000), seed=1)
    expected = closed_form(
        x, y, coords, NOWHERE, [2, -1], root @ root.T, phi, tau2, np.diag([0.25, 4])
    )
    assert_draws_match(values, *expected)


@pytest.mark.parametrize("p", [1, 3])
def test_density_is_likelihood_times_priors_times_jacobian(p):
    x, y, distances, _ = problem(15, p, repeats=2)
    priors = resolve_priors({"phi_shape": 0.5, "T_df": 4.5, "mean_sd": 3}, x, y, distances)
    posterior = Posterior(x, y, distances, priors)

    def unpack(point):
        (phi,), (tau2,), (root,), _ = posterior.parameters(point[None])
        root = priors.T_scale_root @ root
        return phi, tau2, root @ root.T

    def flat(point):
        phi, tau2, T = unpack(point)
        return np.r_[phi, tau2, T[np.tril_indices(p)]]

    def plain(point):
        phi, tau2, T = unpack(point)
        design = linalg.block_diag(*x)
        psi = design @ np.kron(np.exp(-distances / phi), T) @ design.T + tau2 * np.eye(len(y))
        jacobian = [(flat(point + h) - flat(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))]
        return (
            stats.multivariate_normal.logpdf(
                y, x @ priors.mean, psi + x @ priors.mean_root @ priors.mean_root.T @ x.T
            )
            + stats.invwishart.logpdf(T, priors.T_df, priors.T_scale_root @ priors.T_scale_root.T)
            + stats.invgamma.logpdf(tau2, priors.tau2_shape, scale=priors.tau2_scale)
            + stats.gamma.logpdf(phi, priors.phi_shape, scale=1 / priors.phi_rate)
            + np.linalg.slogdet(jacobian)[1]
        )

    points = np.random.default_rng(3).normal(size=(20, posterior.size))
    assert np.ptp(posterior.evaluate(points)[0] - [plain(point) for point in points]) < 1e-6


@pytest.mark.parametrize("repeats", [0, 3])
def test_kriging_matches_the_closed_form_mixture(repeats, monkeypatch):
    monkeypatch.setattr("gwselect._bayes.surfaces._PLACES_PER_BLOCK", 3)
    x, y, distances, coords = problem(12, repeats=repeats)
    new = np.array([[2.0, 3.0], [7.0, 7.0], [900.0, 0.0], coords[1]])
    settings = [(MEAN, T, PHI, TAU2), (MEAN + 9, 0.1 * T, 1.0, 0.05), (-MEAN, 3 * T, 8.0, 1.0)]
    chains = [dataclasses.astuple(fixed(*setting, 1)) for setting in settings]
    draws = Draws(*map(np.concatenate, zip(*chains, strict=True)))
    levels = [0.025, 0.5, 0.9]
    found = krige(x, y, distances, draws, cdist(new, coords), levels)

    exact = [closed_form(x, y, coords, new, *setting) for setting in settings]
    means = np.array([mean[24:].reshape(4, 2) for mean, _ in exact])
    variances = np.array([np.diag(cov)[24:].reshape(4, 2) for _, cov in exact])
    assert_allclose(found.mean, means.mean(axis=0), rtol=1e-8)
    assert_allclose(found.sd**2, variances.mean(axis=0) + means.var(axis=0), rtol=1e-8)
    for level, quantile in zip(levels, found.quantiles, strict=True):
        assert_allclose(stats.norm.cdf(quantile, means, variances**0.5).mean(0), level, atol=1e-7)


def test_kriging_at_the_data_agrees_with_the_surfaces():
    x, y, distances, coords = problem(repeats=4)
    draws = fit(x, y, distances, draws=1000, warmup=200)
    values = surfaces(x, y, distances, draws, seed=1)
    assert_array_equal(values[:, :, 1:5], values[:, :, -4:])
    mean, sd = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    found = krige(x, y, distances, draws, distances, [0.1])
    assert (np.abs(found.mean - mean) < 0.15 * sd).all()
    assert_allclose(found.sd, sd, rtol=0.1)
    assert (np.abs(found.quantiles[0] - np.quantile(values, 0.1, (0, 1))) < 0.25 * sd).all()

    cross = cdist([coords[7], [5, 5], coords[2]], coords)
    pinned = krige(x, y, distances, draws, cross, [0.1], at_data=values)
    assert_allclose(pinned.mean[[0, 2]], mean[[7, 2]], rtol=1e-12)
    assert_allclose(pinned.mean[1], krige(x, y, distances, draws, cross).mean[1], rtol=1e-12)


def calibration_pvalues(replicates, phi_shape=2):
    """Test that true values, drawn from the prior, rank uniformly among posterior draws."""
    x, _, distances, _ = problem(8)
    given = {"mean": 0, "mean_sd": 1, "T_df": 4, "T_scale": 2, "phi_rate": 0.5}
    given |= {"phi_shape": phi_shape, "tau2_shape": 2, "tau2_scale": 0.5}
    rng = np.random.default_rng(4)
    ranks = []
    for _ in range(replicates):
        mean, T = rng.normal(size=2), stats.invwishart.rvs(4, 2 * np.eye(2), random_state=rng)
        phi, tau2 = rng.gamma(phi_shape, 2), 0.5 / rng.gamma(2)
        beta = rng.multivariate_normal(np.tile(mean, 8), np.kron(np.exp(-distances / phi), T))
        y = (x * beta.reshape(8, 2)).sum(axis=1) + rng.normal(0, tau2**0.5, 8)
        draws = fit(x, y, distances, given, draws=120, warmup=40, chains=1, seed=rng)
        draws = Draws(*(field[:, ::4] for field in dataclasses.astuple(draws)))
        local = surfaces(x, y, distances, draws, rng)[0, :, 0]
        entries = draws.T[0].reshape(-1, 4)[:, [0, 1, 3]]
        drawn = np.column_stack([draws.mean[0], entries, draws.phi[0], draws.tau2[0], local])
        truth = np.r_[mean, T.flat[[0, 1, 3]], phi, tau2, beta[:2]]
        ranks.append(((drawn < truth).sum(axis=0) + rng.random(9)) / (len(drawn) + 1))
    return stats.kstest(ranks, "uniform", axis=0).pvalue


@pytest.mark.parametrize("phi_shape", [2, 0.3])
def test_simulation_based_calibration(phi_shape):
    assert calibration_pvalues(150, phi_shape).min() > 0.01 / 9


def test_calibration_detects_a_missing_jacobian(monkeypatch):
    monkeypatch.setattr(Posterior, "_log_jacobian", lambda *_: 0.0)
    assert calibration_pvalues(50).min() < 0.01 / 9


def test_default_run_mixes_with_four_terms():
    x, y, distances, _ = problem(60, 4)
    draws = fit(x, y, distances, draws=1000, warmup=1000)
    scalars = np.dstack([draws.mean, draws.T.reshape(2, 1000, -1), draws.phi, draws.tau2])
    assert rhat(scalars).max() < 1.05
    assert ess(scalars).min() > 200


@pytest.mark.parametrize(
    ("x_times", "x_plus", "y_times", "y_plus", "metres"),
    [(1e9, 0, 1, 0, 1), (1, 1e8, 1, 0, 1), (1, 0, 1, 1e9, 1), (1e-9, 0, 1e6, 0, 1e5)],
)
def test_units_only_rescale_the_results(x_times, x_plus, y_times, y_plus, metres):
    x, y, distances, _ = problem()
    # On a binary grid the shifts are exact, so that both fits see the same data.
    x, y = np.round(x * 1024) / 1024, np.round(y * 1024) / 1024
    other = x * [1, x_times] + [0, x_plus], y * y_times + y_plus, distances * metres
    draws, moved = fit(x, y, distances), fit(*other)
    assert_allclose(moved.phi / metres, draws.phi, rtol=0.01)
    assert_allclose(moved.tau2 / y_times**2, draws.tau2, rtol=0.01)
    expected, found = surfaces(x, y, distances, draws, 1), surfaces(*other, moved, 1)
    found[..., 0] += x_plus * found[..., 1] - y_plus
    assert_allclose(found * [1, x_times] / y_times, expected, atol=0.01)


def test_one_term_without_an_intercept():
    x, y, distances, _ = problem(60)
    x = x[:, 1:]
    draws = fit(x, 3 * x[:, 0] + 0.1 * (y - y.mean()), distances)
    assert draws.T.shape == (2, 40, 1, 1)
    assert draws.mean.mean() == pytest.approx(3, abs=0.1)


def test_results_depend_on_the_seed_and_not_on_the_threads():
    x, y, distances, _ = problem(THREAD_ROWS)
    runs, threads = [], []
    for n_jobs, seed in (1, 5), (3, 5), (3, 6):
        threads.append([])
        options = {"n_jobs": n_jobs, "tick": lambda: threads[-1].append(threading.get_ident())}
        draws = fit(x, y, distances, chains=3, seed=seed, **options)
        runs.append(surfaces(x, y, distances, draws, seed, **options))
    assert_array_equal(runs[0], runs[1])
    assert not np.allclose(runs[1], runs[2])
    assert not np.allclose(runs[0][0], runs[0][1])
    assert [len(ticks) for ticks in threads] == [3 * (40 + 40) + 3 * 40] * 3
    assert len(set(threads[1][:240])) > 1


def test_ctrl_c_stops_every_chain_and_restores_blas(interruptible):
    x, y, distances, _ = problem(THREAD_ROWS)
    before, ticks = (threading.active_count(), threadpool_info()), []

    def tick():
        ticks.append(None)
        if len(ticks) == 10:
            _thread.interrupt_main()

    with pytest.raises(KeyboardInterrupt):
        fit(x, y, distances, warmup=200_000, n_jobs=2, tick=tick)
    assert len(ticks) < 5000
    assert (threading.active_count(), threadpool_info()) == before


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"phi_rat": 1}, "Did you mean 'phi_rate'"),
        ([1, 2], "must be a dict"),
        ({"mean": [1, 2, 3]}, "each of the 2 coefficients"),
        ({"mean": "wide"}, "numeric"),
        ({"mean_sd": [1, 0]}, "positive"),
        ({"T_df": 1}, "above 1"),
        ({"T_scale": np.eye(3)}, "2 × 2"),
        ({"T_scale": [[1, 2], [2, 1]]}, "positive definite"),
        ({"T_scale": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"tau2_scale": np.inf}, "finite"),
        ({"phi_shape": [1, 2]}, "one number"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    with pytest.raises(ValueError, match=message):
        resolve_priors(priors, *problem()[:3])


def test_unusable_data_and_settings_are_refused():
    x, y, distances, _ = problem()
    with pytest.raises(ValueError, match="same coordinates"):
        fit(x, y, 0 * distances)
    with pytest.raises(ValueError, match="exact linear function"):
        fit(x, x @ [1, 2], distances)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("shape", [(2, 500), (4, 101), (1, 200), (3, 12)])
def test_diagnostics_match_arviz(shape):
    arviz = pytest.importorskip("arviz")
    values = np.random.default_rng(6).standard_t(3, (*shape, 6))
    for draw in range(1, shape[1]):
        values[:, draw] += [-0.6, 0, 0.5, 0.9, 0.995, 0.3] * values[:, draw - 1]
    values[0, :, 1] *= 3
    values[..., 5] = values[..., 5].round()
    values = values.reshape(*shape, 2, 3)
    dataset = arviz.convert_to_dataset(values)
    assert_allclose(ess(values), arviz.ess(dataset, method="bulk").x, rtol=1e-9)
    if shape[0] > 1:
        assert_allclose(rhat(values), arviz.rhat(dataset, method="rank").x, rtol=1e-9)


def test_diagnostics_are_nan_without_information():
    for values in np.ones((2, 50)), np.arange(6.0).reshape(2, 3):
        assert np.isnan(rhat(values)) and np.isnan(ess(values))
