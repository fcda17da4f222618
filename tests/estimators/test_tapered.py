import re

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, WhiteKernel
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcovprec import DifferenceFilterGP, TaperedMLE
from skcovprec.kernels import Matern, Spherical, Wendland
from skcovprec.solvers import CholeskySolver, PCGSolver, _footprint

TRUTH = ConstantKernel(2.0) * Matern(0.15, nu=0.5) + WhiteKernel(0.1)
START = ConstantKernel() * Matern(nu=0.5) + WhiteKernel()
MILE = 6371.0088 / 3963.34  # The paper's mile, as an angle, in km on our sphere.


def simulate(n, kernel=TRUTH):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    return X, np.linalg.cholesky(kernel(X)) @ rng.normal(size=n)


def waves(n):
    """A rough field that costs O(n)."""
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    frequencies = 20 * rng.normal(size=(2, 200)) / np.abs(rng.normal(size=200))
    field = np.cos(X @ frequencies + rng.uniform(0, 2 * np.pi, 200)).sum(axis=1) / 10
    return X, field + rng.normal(0, 0.3, n)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("likelihood", ["one-taper", "two-taper"])
def test_a_very_wide_taper_gives_full_maximum_likelihood(likelihood, reml):
    X, y = simulate(150)
    full = DifferenceFilterGP(START, reml=reml).fit(X, y)
    wide = TaperedMLE(START, reml=reml, taper_range=1e6, likelihood=likelihood, solver="cholesky")
    wide.fit(X, y)
    assert_allclose(wide.kernel_.theta, full.kernel_.theta, atol=1e-4)
    assert_allclose(wide.log_marginal_likelihood(), full.log_marginal_likelihood(), atol=1e-6)
    if not reml:
        assert_allclose(wide.theta_cov_, full.theta_cov_, rtol=1e-3)


@pytest.mark.parametrize("solver", ["dense", "cholesky"])
@pytest.mark.parametrize(
    ("kriging", "taper", "factor"),
    [
        ("exact", "auto", ConstantKernel(1.0)),
        ("tapered", "wendland1", Wendland(0.2, order=1)),
        ("tapered", "wendland2", Wendland(0.2, order=2)),
    ],
)
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_predictions_and_draws_follow_the_chosen_model(kriging, taper, factor, solver):
    X, y = simulate(200)
    new = np.random.default_rng(1).uniform(-0.3, 1.3, (40, 2))
    gp = TaperedMLE(
        TRUTH, trend=None, optimizer=None, taper_range=0.2, taper=taper, kriging=kriging
    )
    gp.set_params(solver=solver).fit(X, y)
    reference = GaussianProcessRegressor(TRUTH * factor, alpha=0, optimizer=None).fit(X, y)
    mean, cov = reference.predict(new, return_cov=True)
    assert_allclose(gp.predict(new, return_std=True), [mean, cov.diagonal() ** 0.5], atol=1e-9)
    assert_allclose(gp.predict(new, return_cov=True)[1], cov, atol=1e-9)
    assert_allclose(np.cov(gp.sample_y(new, 20_000)), cov, atol=0.1)


def test_the_sphere_is_tapered_by_chords():
    rng = np.random.default_rng(0)
    lon, lat, day = rng.uniform(0, 360, 150), rng.uniform(50, 90, 150), rng.uniform(0, 1e4, 150)
    y, (a, b) = rng.normal(size=150), np.radians([lon, lat])
    xyz = 6371.0088 * np.c_[np.cos(b) * np.cos(a), np.cos(b) * np.sin(a), np.sin(b)]
    t, scaled = np.minimum(cdist(xyz, xyz) / 2000, 1), np.c_[xyz / 1500, day / 5000]
    T = (1 - t) ** 4 * (1 + 4 * t)
    A = np.exp(-cdist(scaled, scaled)) * T
    expected = -(np.linalg.slogdet(2 * np.pi * A)[1] + y @ (np.linalg.inv(A) * T) @ y) / 2
    gp = TaperedMLE(Matern([1500, 5000], nu=0.5), trend=None, metric="lonlat", optimizer=None)
    gp.set_params(taper_range=2000, solver="cholesky").fit(np.c_[lon, lat, day], y)
    assert_allclose(gp.log_marginal_likelihood(), expected, rtol=1e-9)


@pytest.mark.parametrize(
    ("nu", "name"), [(0.5, "wendland1"), (1.5, "wendland2"), (2.5, "wendland3")]
)
def test_the_automatic_taper_is_smooth_enough_and_a_rougher_one_warns(nu, name):
    X, y = simulate(50)
    gp = TaperedMLE(Matern(0.1, nu=nu) + WhiteKernel(), optimizer=None)
    assert gp.fit(X, y).taper_ == name
    for rougher in (f"wendland{int(name[-1]) - 1}", "spherical"):
        with pytest.warns(UserWarning, match="too rough"):
            gp.set_params(taper=rougher).fit(X, y)
        assert "too rough" in gp.summary()


def test_the_automatic_taper_follows_an_estimated_smoothness():
    X, y = simulate(200, Matern(0.2, nu=2.5) + WhiteKernel(1e-4))
    gp = TaperedMLE().fit(X, y)
    assert int(gp.taper_.removeprefix("wendland")) > gp.kernel_.k1.k2.nu > 2


@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_the_automatic_range_aims_at_a_hundred_neighbours_even_among_clusters():
    X, y = simulate(1500)
    X = X**3 + 1e6 * (np.arange(1500) % 2)[:, None]
    gp = TaperedMLE(TRUTH, optimizer=None, kriging="tapered").fit(X, y)
    assert (cdist(X, X) < gp.taper_range_).sum(axis=1).mean() - 1 == pytest.approx(100, rel=0.05)


def test_summary_gives_the_microergodic_parameter():
    X, y = simulate(200, Matern(0.2, nu=1.5))
    gp = TaperedMLE(ConstantKernel() * Matern(nu=1.5)).fit(X, y)
    variance, length = np.exp(gp.kernel_.theta)
    error = np.sqrt(np.array([1, -3]) @ gp.theta_cov_ @ [1, -3])
    expected = variance / (length / np.sqrt(3)) ** 3 * np.exp(1.959964 * error * np.r_[0, -1, 1])
    shown = re.search(r"microergodic.*: (\S+) \(95% from (\S+) to (\S+)\)", gp.summary()).groups()
    assert_allclose(np.array(shown, float), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_a_large_fit_recovers_the_kernel_at_any_thread_count_with_one_analysis(monkeypatch):
    X, y = waves(13_000)
    sizes, analyse = [], _footprint.analyse
    monkeypatch.setattr(_footprint, "analyse", lambda p: sizes.append(p.shape[0]) or analyse(p))
    gp = TaperedMLE(START, taper_range=0.025, kriging="tapered", n_jobs=1).fit(X, y)
    theta, errors = gp.kernel_.theta, np.sqrt(gp.theta_cov_.diagonal())
    assert sizes.count(len(X)) == 1
    assert np.all(np.abs(theta - np.log([1, 0.05, 0.09])) < 4 * errors)
    assert errors.max() < 0.2
    assert_array_equal(gp.set_params(n_jobs=2).fit(X, y).kernel_.theta, theta)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_a_factor_too_large_is_refused_with_a_range_that_fits(monkeypatch):
    for module in ("skcovprec._runtime._memory", "skcovprec.solvers._footprint"):
        monkeypatch.setattr(f"{module}.memory_available", lambda: 3.2e8)
    X, y = waves(20_000)
    gp = TaperedMLE(TRUTH, optimizer=None, kriging="tapered")
    for too_long in (5.0, 0.06):
        with pytest.raises(MemoryError, match=r"would need [\d,.]+ GB") as refusal:
            gp.set_params(taper_range=too_long).fit(X, y)
    shorter = float(re.search(r"taper_range=(\S+) \(about.*would fit", str(refusal.value))[1])
    assert gp.set_params(taper_range=shorter).fit(X, y).taper_range_ > 0.01


def test_a_kernel_that_is_not_stationary_needs_the_dense_solver():
    X, y = simulate(60)
    kernel, T = DotProduct(1.0, "fixed") + WhiteKernel(), Wendland(0.5, order=2)(X)
    gp = TaperedMLE(kernel, trend=None, taper_range=0.5).fit(X, y)
    A = gp.kernel_(X) * T
    expected = -(np.linalg.slogdet(2 * np.pi * A)[1] + y @ (np.linalg.inv(A) * T) @ y) / 2
    assert_allclose(gp.log_marginal_likelihood(), expected)
    assert np.all(gp.theta_cov_.diagonal() > 0)
    with pytest.raises(ValueError, match="DotProduct.*solver='dense'"):
        gp.set_params(solver="cholesky").fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"solver": "fft"}, "These can.*'cholesky'"),
        ({"solver": PCGSolver()}, "direct solver.*'cholesky'"),
        ({"taper_range": 1e-6}, "No two sites are within.*would serve"),
        ({"taper_range": 0}, "taper_range"),
        ({"taper": "spherical"}, "not positive definite in 4 dimensions"),
    ],
)
def test_what_cannot_work_is_refused_with_a_remedy(settings, message):
    X = np.random.default_rng(0).random((30, 4))
    with pytest.raises(ValueError, match=message):
        TaperedMLE(**settings).fit(X, X[:, 0])


def test_the_sparse_solver_serves_an_untapered_compact_kernel():
    X, y = simulate(300)
    gp = DifferenceFilterGP(ConstantKernel() * Spherical(0.3) + WhiteKernel(0.1))
    dense = gp.fit(X, y).predict(X[:9] / 2, return_std=True)
    sparse = gp.set_params(solver=CholeskySolver()).fit(X, y).predict(X[:9] / 2, return_std=True)
    assert_allclose(sparse, dense, atol=1e-4)


@pytest.mark.slow_except("cloneable", "default_constructible", "overwrite", "predict1d")
@pytest.mark.filterwarnings("ignore:Only .* values estimate")
@parametrize_with_checks([TaperedMLE()])
def test_scikit_learn_checks(estimator, check, remembered_fits):
    check(remembered_fits(estimator, check))


@pytest.mark.slow
def test_grid_search_over_the_range_in_two_processes():
    X, y = simulate(150)
    gp = TaperedMLE(TRUTH, optimizer=None, kriging="tapered")
    search = GridSearchCV(gp, {"taper_range": [0.03, 0.8]}, cv=3, n_jobs=2).fit(X, y)
    assert search.best_params_ == {"taper_range": 0.8}


@pytest.mark.slow_except("one-taper")
@pytest.mark.parametrize(
    ("likelihood", "variance", "miles", "value"),
    [("two-taper", 0.786, 37.60, -8112.23), ("one-taper", 0.648, 56.41, -7058.04)],
)
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_the_papers_precipitation_anomalies(shared_data, likelihood, variance, miles, value):
    data = np.load(shared_data / "anom1962.npz")
    gp = TaperedMLE(ConstantKernel() * Matern(nu=0.5), trend=None, metric="lonlat")
    gp.set_params(taper_range=50 * MILE, likelihood=likelihood, kriging="tapered")
    gp.fit(np.c_[data["lon"], data["lat"]], data["z"])
    estimates, digit = np.exp(gp.kernel_.theta) / [1, MILE], np.array([0.001, 0.01])
    assert gp.taper_ == "wendland1"
    assert np.all(np.abs(estimates - [variance, miles]) < digit / 2)
    assert gp.log_marginal_likelihood() == pytest.approx(value, abs=0.005)
    if likelihood == "two-taper":
        # The paper's intervals are two standard errors to each side, in its own units.
        ends = estimates * (1 + np.outer([-2, 2], np.sqrt(gp.theta_cov_.diagonal())))
        assert np.all(np.abs(ends - [[0.721, 33.91], [0.851, 41.30]]) < digit / 2)
