"""Kinds of input that users of kriging packages have reported trouble with, for all estimators."""

import copy
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel
from sklearn.model_selection import GridSearchCV

import skcovprec
from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    LocalKriging,
    TaperedMLE,
    TaylorMaternGMRF,
)
from skcovprec.inference.prediction._kriging import Posterior
from skcovprec.kernels import Matern

pytestmark = pytest.mark.filterwarnings(
    "ignore:Predictions suffer", "ignore:Only .* values estimate"
)

rng = np.random.default_rng(0)
X, X_new = rng.random((200, 2)), rng.random((30, 2))
y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))
FREE = ConstantKernel() * Matern() + WhiteKernel()
NOISY, EXACT = 1.5 * Matern(0.5) + WhiteKernel(0.01), 1.5 * Matern(0.5, nu=0.5)


def automatic(kernel=None, coords=None, metric="euclidean", **model):
    """`AutoKriging` with its own candidates, or else with the one model that a test names."""
    candidates = [DifferenceFilterGP(kernel, **model)] if model else kernel and [kernel]
    # A named model is compared with dense algebra, which neither screens nor calibrates.
    as_given = {"error_bars": "model", "outliers": "keep"} if candidates else {}
    return AutoKriging(candidates, coords=coords, metric=metric, random_state=0, **as_given)


def local(kernel=None, trend="constant", **model):
    """`LocalKriging` on `DifferenceFilterGP`."""
    return LocalKriging(
        DifferenceFilterGP(),
        kernel=kernel,
        trend=trend,
        random_state=0,
        error_bars="model",
        **model,
    )


circulant, markov = partial(CirculantEmbeddingGP, random_state=0), TaylorMaternGMRF
ESTIMATORS = {
    "exact": partial(DifferenceFilterGP, random_state=0),
    "tapered": partial(TaperedMLE, random_state=0),
    "circulant": circulant,
    "markov": markov,
    "auto": automatic,
    "local": local,
}
LARGE_DATA_SOLVERS = {
    "pcg": partial(DifferenceFilterGP, solver="pcg", random_state=0),
    "cholesky": partial(TaperedMLE, solver="cholesky", random_state=0),
}
with_own_solver = pytest.mark.parametrize("GP", ESTIMATORS, indirect=True)


@pytest.fixture(params=["exact", "pcg", "cholesky", "circulant", "markov", "auto", "local"])
def GP(request):
    return (ESTIMATORS | LARGE_DATA_SOLVERS)[request.param]


@cache
def base_fit(GP, given):
    """The fit to the base data, with the kernel `FREE` or the default one."""
    return GP(FREE if given else None).fit(X, y)


def kriged(gp, points=X_new):
    return np.array(gp.predict(points, return_std=True))


def ranges(gp):
    return np.hstack([x for key, x in gp.kernel_.get_params().items() if key.endswith("_scale")])


@pytest.mark.slow_except("given")
@pytest.mark.parametrize("given", [False, True], ids=["default", "given"])
def test_units_and_origin_of_the_coordinates(GP, given):
    def in_metres(points):
        return points * 5000 + [500_000, 5_600_000]

    base, moved = base_fit(GP, given), GP(FREE if given else None).fit(in_metres(X), y)
    assert_allclose(kriged(moved, in_metres(X_new)), kriged(base), atol=1e-5)
    assert_allclose(ranges(moved), 5000 * ranges(base), rtol=1e-3)


@pytest.mark.slow_except("exact", "pcg")
@pytest.mark.parametrize(("scale", "shift"), [(1e6, 1e9), (1e-9, 0)])
def test_units_of_the_values(GP, scale, shift):
    scaled = kriged(GP().fit(X, y * scale + shift))
    assert_allclose((scaled - [[shift], [0]]) / scale, kriged(base_fit(GP, False)), atol=1e-5)


def test_shuffled_rows(GP):
    order = np.random.default_rng(2).permutation(len(X))
    assert_array_equal(kriged(GP(FREE).fit(X[order], y[order])), kriged(base_fit(GP, True)))


@pytest.mark.slow_except("exact", "pcg")
@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_other_number_types(GP, dtype):
    points = (X * 5000 + [500_000, 5_600_000]).astype(dtype)
    fits = (GP(FREE).fit(values, y) for values in (points, points.astype(float)))
    assert_array_equal(*(kriged(gp, points[:9] + dtype(7)) for gp in fits))


@with_own_solver
def test_a_float32_grid_with_descending_latitude_and_unequal_steps(GP):
    lon, lat = np.meshgrid(-95.9115 + 0.00927 * np.arange(60), 37.068 - 0.02 * np.arange(40))
    points = np.column_stack([lon.ravel(), lat.ravel()]).astype(np.float32)
    values = np.sin(20 * points[:, 0]) + np.random.default_rng(1).normal(0, 0.1, len(points))
    gp = GP(Matern(0.05) + WhiteKernel(0.01), optimizer=None)
    descending, ascending = clone(gp).fit(points, values), gp.fit(points[::-1], values[::-1])
    assert "60 x 40 grid" in gp.summary()
    assert_array_equal(kriged(descending, points[:9]), kriged(ascending, points[:9]))


def test_a_fit_on_a_float32_grid_says_that_sites_moved_and_ignores_their_order():
    points = (np.argwhere(np.ones((30, 20))) * [0.00927, -0.02] + [-95.9, 37.1]).astype(np.float32)
    values = np.sin(20 * points[:, 0]) + np.random.default_rng(1).normal(0, 0.1, len(points))
    order = np.random.default_rng(2).permutation(len(points))
    gp = DifferenceFilterGP(FREE, solver="pcg", random_state=0)
    first, second = clone(gp).fit(points, values), gp.fit(points[order], values[order])
    assert "moved onto their grid" in gp.summary()
    assert_array_equal(kriged(first, points[:9]), kriged(second, points[:9]))


def covariance_of(GP, kernel, points):
    """The covariance matrix of these rows in the estimator's own model."""
    if GP is not markov:
        return kernel(points)
    gp = markov(kernel, optimizer=None, solver="dense").fit(points, points[:, 0])
    back = gp._fitted.posterior.data.rows.argsort()
    return gp._fitted.posterior.matrix.toarray()[np.ix_(back, back)]


def test_repeated_sites_have_independent_nuggets(GP):
    points, values = np.vstack([X, X[:20]]), np.r_[y, y[:20] + 0.1]
    ours = GP(NOISY, trend=None, optimizer=None).fit(points, values)
    dense = GaussianProcessRegressor(NOISY, alpha=0, optimizer=None).fit(points, values)
    if GP is local:  # Its windows adjust the kernel, so only its global fit is the dense one.
        assert np.all(ours.predict(X[:20], return_std=True, include_noise=False)[1] > 0)
        ours = ours.estimator_
    if GP is not markov:  # A Markov field has a dense matrix of its own, which the rest checks.
        assert_allclose(kriged(ours), kriged(dense), rtol=2e-3, atol=1e-4)
    matrix = covariance_of(GP, NOISY, points)
    assert matrix[0, 0] - matrix[0, 200] == pytest.approx(0.01, rel=0.05)
    solved = np.linalg.solve(matrix, values) / np.linalg.inv(matrix).diagonal()
    assert_allclose(ours.loo_predict()[0], values - solved, atol=2e-3)


def test_repeated_sites_without_noise(GP):
    points = np.vstack([X, X[17:18]])
    with pytest.raises(ValueError, match="rows 17 and 200 .* WhiteKernel.* noise_var"):
        GP(EXACT).fit(points, np.r_[y, 9.0])
    twice, once = GP(EXACT).fit(points, np.r_[y, y[17]]), GP(EXACT).fit(X, y)
    assert_array_equal(kriged(twice), kriged(once))


@pytest.mark.slow_except("None", "exact")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kernel", "optimizer"),
    [
        (Matern(100, nu=0.5), None),  # The condition number is 8e6.
        (Matern(3, nu=1.5), None),  # 5e9.
        (Matern(100, nu=0.5), "auto"),
        (Matern(100, nu=2.5), "auto"),  # These two are singular only where the search starts.
        (RBF(0.5), "auto"),
    ],
    ids=str,
)
def test_ill_conditioned_problems_are_solved(GP, kernel, optimizer):
    gp = GP(kernel, optimizer=optimizer)
    if GP is markov and type(kernel) is RBF:
        with pytest.raises(ValueError, match="RBF.*DifferenceFilterGP"):
            gp.fit(X, y)
        return
    assert_allclose(gp.fit(X, y).predict(X), y, atol=1e-4)
    assert np.all(kriged(gp)[1] >= 0)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("kernel", "gap", "optimizer"),
    [
        (1.5 * Matern(0.5), 1e-12, None),
        (1.5 * Matern(0.5), 1e-12, "auto"),
        (RBF(0.5), 0.01, None),
        (Matern(100, nu=2.5), 0.01, None),
    ],
    ids=str,
)
def test_problems_that_are_singular_in_float64_are_explained(GP, kernel, gap, optimizer):
    gp, points = GP(kernel, optimizer=optimizer), np.vstack([X[:-1], X[0] + gap])
    is_gaussian = type(kernel) is RBF
    if GP is markov and not is_gaussian and optimizer is None:
        # What its lattice cannot resolve is independent at each site, as a nugget is.
        assert_allclose(gp.fit(points, y).predict(points), y, atol=1e-4)
        assert np.all(kriged(gp)[1] >= 0)
        return
    cause = "RBF.*DifferenceFilterGP" if GP is markov and is_gaussian else "singular.*WhiteKernel"
    with pytest.raises(ValueError, match=cause):
        gp.fit(points, y)


@pytest.mark.parametrize("level", [0.0, 3.7e5])
def test_constant_values(GP, level):
    mean, std = kriged(GP().fit(X, np.full(len(X), level)))
    assert_allclose(mean, level, rtol=1e-12, atol=1e-12)
    assert np.all(std < 1e-9 * (1 + level))


@pytest.mark.slow_except("exact", "auto")
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    "points",
    [X[:2], X[:3], X[:, [0, 0]], X * [1, 0], np.zeros((50, 2))],
    ids=["two", "three", "line", "constant coordinate", "one place"],
)
def test_few_or_degenerate_sites(GP, points):
    gp = GP().fit(points, y[: len(points)])
    mean, std = kriged(gp)
    assert np.all(np.abs(mean) < 5)
    assert np.all((std > 0) & (std < 50))
    assert "estimate" in gp.summary()


def test_one_row(GP):
    with pytest.raises(ValueError, match="1 sample"):
        GP().fit(X[:1], y[:1])
    assert_allclose(GP(NOISY, optimizer=None).fit(X[:1], y[:1]).predict(X_new), y[0])


def test_a_mean_that_the_data_cannot_determine(GP):
    with pytest.raises(ValueError, match="term x1 .* simpler trend"):
        GP(trend="linear").fit(X * [1, 0] + 5.6e6, y)


def test_a_collinear_covariate_is_dropped(GP):
    def table(points):
        return np.column_stack([points, points @ [3, -1] + 2])

    gp = GP(NOISY, trend="linear", coords=[0, 1], optimizer=None).fit(table(X), y)
    plain = GP(NOISY, trend="linear", optimizer=None).fit(X, y)
    assert_allclose(gp.trend_coef_, [*plain.trend_coef_, 0], rtol=1e-5)
    assert_allclose(gp.predict(table(X_new)), plain.predict(X_new), atol=1e-6)


def test_trend_coefficients_are_in_the_users_units(GP):
    a, b = (X * [40, 3] + [100, -7]).T
    height = np.cos(40 * X[:, 0])
    terms = np.column_stack([a**0, a, b, a * a, a * b, b * b, height])
    gp = GP(NOISY, trend="quadratic", coords=[1, 2], optimizer=None)
    gp.fit(np.column_stack([height, a, b]), y)
    lower = np.linalg.cholesky(covariance_of(GP, NOISY, np.column_stack([a, b])))
    expected = np.linalg.lstsq(np.linalg.solve(lower, terms), np.linalg.solve(lower, y))[0]
    assert_allclose(gp.trend_coef_, expected, rtol=1e-4)


@pytest.mark.slow_except("pcg")
def test_a_point_does_not_depend_on_the_others(GP):
    gp = GP(NOISY, optimizer=None).fit(X, y)
    many = np.random.default_rng(3).uniform(-0.2, 1.2, (100_000, 2))
    among = kriged(gp, many)
    assert_allclose(kriged(gp, many[7:8]), among[:, 7:8], atol=1e-10)
    assert_allclose(kriged(gp, many[500::-1]), among[:, 500::-1], atol=1e-10)


def test_data_are_interpolated_without_a_nugget(GP):
    mean, std = kriged(GP(EXACT, optimizer=None).fit(X, y), X)
    assert_allclose(mean, y, atol=1e-5)
    assert std.max() < 1e-6


def test_far_from_the_data_there_is_only_the_trend(GP):
    gp = GP(NOISY, optimizer=None).fit(X, y)
    mean, std = kriged(gp, [[50, 0.5], [-1e12, 1e12]])
    assert_allclose(mean, gp.trend_coef_[0])
    assert_allclose(std**2, 1.51 + 1 / np.linalg.inv(covariance_of(GP, NOISY, X)).sum(), rtol=1e-5)


@pytest.mark.slow_except("exact", "markov")
@with_own_solver
@pytest.mark.parametrize(
    "side", [60, pytest.param(448, marks=pytest.mark.study)], ids=["3,600", "200,000"]
)
def test_joint_draws_at_many_points(GP, side):
    gp = GP(0.5 * Matern(0.15, nu=1.0) + WhiteKernel(0.002), optimizer=None).fit(X, y)
    many, count = np.random.default_rng(7).random((side**2, 2)), 64 if side < 100 else 16
    tracemalloc.start()
    draws = gp.sample_y(many, count)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e8 + len(many) * (4000 + 64 * count)
    # Whitened by the covariance of some points, near and far, the draws are white noise.
    some = np.argsort(np.linalg.norm(many - 0.5, axis=1))[np.r_[:40, 100 : side**2 : side**2 // 60]]
    mean, cov = gp.predict(many[some], return_cov=True)
    white = np.linalg.solve(np.linalg.cholesky(cov), draws[some] - mean[:, None])
    assert abs(white.mean()) < 4 / np.sqrt(white.size)
    assert abs(np.mean(white**2) - 1) < 4 * np.sqrt(2 / white.size)


@with_own_solver
def test_masks_and_missing_values_are_refused(GP):
    with pytest.raises(ValueError, match="y has 1 masked value"):
        GP().fit(X, np.ma.masked_equal(y, y[3]))
    for bad, word in ((np.nan, "NaN"), (np.inf, "infinity")):
        with pytest.raises(ValueError, match=f"y contains {word}"):
            GP().fit(X, np.where(y == y[3], bad, y))
        with pytest.raises(ValueError, match=f"X contains {word}"):
            GP().fit(np.where(X[3, 0] == X, bad, X), y)
        with pytest.raises(ValueError, match=f"X contains {word}"):
            GP(NOISY, optimizer=None).fit(X, y).predict([[0.5, bad]])
    with pytest.raises(ValueError, match="row 199 has -1"):
        GP().fit(X, y, noise_var=np.r_[np.ones(199), -1])


def test_longitude_conventions_and_poles(GP):
    lonlat = np.vstack([X[:-2] * [120, 150] + [120, -60], [[10, 90], [200, 90]]])
    with pytest.raises(ValueError, match="beyond ±90.*swapped"):
        GP(metric="lonlat").fit(lonlat[:, ::-1], y)
    if GP in (circulant, markov):
        with pytest.raises(ValueError, match="lattice is flat.*Use DifferenceFilterGP"):
            GP(metric="lonlat").fit(lonlat, y)
        return
    west = np.column_stack([(lonlat[:, 0] + 180) % 360 - 180, lonlat[:, 1]])
    results = [
        kriged(GP(FREE, metric="lonlat", trend="linear").fit(points, y), points[::10] - 0.5)
        for points in (lonlat, west, lonlat + [360, 0])
    ]
    assert_allclose(results[1:], [results[0]] * 2, atol=1e-6)
    with pytest.raises(ValueError, match="needs 2 value.*own unit"):
        GP(FREE, metric="lonlat").fit(np.column_stack([lonlat, y]), y)


@with_own_solver
def test_data_frames(GP):
    table = pd.DataFrame({"soil": X[:, 0] ** 2, "north": X[:, 1], "east": X[:, 0]})
    gp = GP(NOISY, coords=["east", "north"], optimizer=None).fit(table, y)
    plain = GP(NOISY, coords=[2, 1], optimizer=None).fit(table.to_numpy(), y)
    assert_array_equal(gp.predict(table), plain.predict(table.to_numpy()))
    assert "soil" in gp.summary()
    with pytest.raises(ValueError, match="feature names should match"):
        gp.predict(table[["east", "north", "soil"]])
    with pytest.raises(ValueError, match="'lon', which X lacks"):
        GP(coords=["lon"]).fit(table, y)


@with_own_solver
@pytest.mark.filterwarnings("ignore:The estimate of k1__sigma_0 is at its bound")
def test_a_kernel_that_is_not_stationary(GP):
    kernel, many = DotProduct() + WhiteKernel(), np.random.default_rng(4).random((50_000, 2))
    with pytest.raises(ValueError, match="DotProduct.*(trend='linear'|DifferenceFilterGP)"):
        GP(kernel).fit(many, many[:, 0] ** 2)
    if GP in (circulant, markov, local):  # Their models need a spectrum or a range.
        with pytest.raises(ValueError, match="DotProduct.*DifferenceFilterGP"):
            GP(kernel, solver="dense").fit(X, y)
        return
    ours = GP(kernel, trend=None).fit(X, y)
    theirs = GaussianProcessRegressor(ours.kernel_, alpha=0, optimizer=None).fit(X, y)
    assert_allclose(kriged(ours), kriged(theirs), atol=1e-8)
    if not isinstance(ours, TaperedMLE):
        assert_allclose(
            kriged(ours), kriged(theirs.set_params(optimizer="fmin_l_bfgs_b").fit(X, y)), atol=1e-4
        )


@pytest.mark.slow_except("exact", "cholesky", "auto")
def test_copies_maps_and_threads_predict_the_same(GP, tmp_path):
    points, values, kernel = X.copy(), y.copy(), clone(FREE)
    joblib.dump((points, values), tmp_path / "data")
    gp = clone(GP(kernel)).fit(*joblib.load(tmp_path / "data", mmap_mode="r"))
    joblib.dump(gp, tmp_path / "gp")
    mapped = joblib.load(tmp_path / "gp", mmap_mode="r")
    with ThreadPoolExecutor(2) as pool:
        copies = [gp, gp, mapped, pickle.loads(pickle.dumps(gp)), copy.deepcopy(gp)]
        others = list(pool.map(kriged, copies))
    # Only one thread may limit OpenBLAS, so the others can round differently.
    first = kriged(gp)
    assert_allclose(others, [first] * 5, atol=1e-12)
    assert_allclose(mapped.sample_y(X_new, 2), gp.sample_y(X_new, 2), atol=1e-5)
    assert_allclose(mapped.loo_predict(), gp.loo_predict(), atol=1e-12)
    assert_array_equal(kriged(GP(kernel).fit(points, values)), first)
    assert_array_equal(np.c_[points, values], np.c_[X, y])
    assert kernel == FREE


@pytest.mark.slow
@with_own_solver
def test_grid_search_in_two_processes(GP):
    search = GridSearchCV(GP(NOISY, optimizer=None), {"coords": [[0], [0, 1]]}, cv=2, refit=False)
    here, there = (clone(search).set_params(n_jobs=n).fit(X, y).cv_results_ for n in (1, 2))
    assert_allclose(there["mean_test_score"], here["mean_test_score"], atol=1e-12)
    assert here["mean_test_score"].min() > 0.9


@with_own_solver
def test_clusters_a_million_ranges_apart(GP):
    cloud = np.random.default_rng(5).random((1100, 2))
    values, gp = np.sin(6 * cloud[:, 0]), GP(NOISY, trend=None, optimizer=None)
    both = np.vstack([cloud, cloud + 5e5]), np.r_[values, -values]
    if GP is markov:
        with pytest.raises(MemoryError, match="GB.*spacing"):
            gp.fit(*both)
        return
    if GP is local:  # Its windows adjust the kernel, so the truth is the test.
        assert_allclose(gp.fit(*both).predict(X_new), np.sin(6 * X_new[:, 0]), atol=0.01)
        return
    alone = GaussianProcessRegressor(NOISY, alpha=0, optimizer=None).fit(cloud, values)
    assert_allclose(kriged(gp.fit(*both)), kriged(alone), rtol=2e-3, atol=1e-4)


@pytest.mark.slow_except("exact", "circulant", "markov")
@pytest.mark.parametrize(
    ("estimator", "parameter"),
    [
        (DifferenceFilterGP(solver="dense"), "solver='auto'"),
        (TaperedMLE(taper_range=2.0), "taper_range"),
        (CirculantEmbeddingGP(spacing=1e-9), "spacing"),
        (TaylorMaternGMRF(spacing=1e-9), "spacing"),
        (AutoKriging([DifferenceFilterGP(NOISY, solver="dense")]), "solver='auto'"),
        (local(NOISY, solver="dense"), "solver='auto'"),
    ],
    ids=ESTIMATORS,
)
def test_work_beyond_memory_is_refused(estimator, parameter):
    many = np.random.default_rng(6).random((200_000, 2))
    with pytest.raises(MemoryError, match=f"would need .* GB.*{parameter}"):
        estimator.fit(many, many[:, 0])


@pytest.mark.slow_except("markov")
@with_own_solver
def test_results_beyond_memory_are_refused(GP):
    gp, many = GP(NOISY, optimizer=None).fit(X, y), np.random.default_rng(6).random((500_000, 2))
    with pytest.raises(MemoryError, match="GB.*return_std"):
        gp.predict(many, return_cov=True)
    with pytest.raises(MemoryError, match="GB.*n_samples"):
        gp.sample_y(many, 10**6)


@with_own_solver
@pytest.mark.usefixtures("ctrl_c")
def test_ctrl_c_leaves_the_estimator_as_it_was_and_able_to_fit(GP, monkeypatch):
    gp = GP(FREE).fit(X[:80], y[:80])
    before = kriged(gp)
    with monkeypatch.context() as patch:  # At the last step of a fit, when most has changed.
        patch.setattr(Posterior, "__init__", lambda *_: signal.raise_signal(signal.SIGINT))
        with pytest.raises(KeyboardInterrupt):
            gp.fit(X[:80, :1], y[:80])
    assert_array_equal(kriged(gp), before)
    assert_array_equal(kriged(gp.fit(X[:80], y[:80])), before)


READ_ONLY = """
import sys
import numpy as np
from sklearn.gaussian_process.kernels import WhiteKernel
import skcovprec as s
from skcovprec.kernels import Matern
from skcovprec.solvers._sparse._schedule import _levels

assert s.__file__.startswith(sys.argv[1])
assert _levels(np.array([-1]), np.ones(1), 2.0)[0] == 0 and _levels.stats.cache_path is None
X, kernel = np.random.default_rng(0).random((int(sys.argv[2]), 2)), Matern(0.3) + WhiteKernel(0.01)
four = s.DifferenceFilterGP, s.TaperedMLE, s.CirculantEmbeddingGP, s.TaylorMaternGMRF
for gp in [GP(kernel, optimizer=None) for GP in four]:
    for estimator in (gp, s.AutoKriging([gp], error_bars="model")):
        mean, std = estimator.fit(X, X[:, 0]).predict([[0.5, 0.5]], return_std=True)
        assert abs(mean[0] - 0.5) < 0.05 and 0.1 < std[0] < 0.5
"""


@pytest.mark.slow
@pytest.mark.parametrize("n", [60, pytest.param(2500, marks=pytest.mark.study)])
def test_a_read_only_install_and_home(tmp_path, n):
    # Files stand where the caches' folders would go, which stops an administrator too.
    copied, home = tmp_path / "skcovprec", tmp_path / "home"
    shutil.copytree(Path(skcovprec.__file__).parent, copied, ignore=lambda *_: ["__pycache__"])
    for blocker in [home, *(path.with_name("__pycache__") for path in copied.rglob("*.py"))]:
        blocker.touch()
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA", "XDG"))}
    before, command = set(tmp_path.rglob("*")), [sys.executable, "-c", READ_ONLY, tmp_path, str(n)]
    subprocess.run(command, cwd=tmp_path, env=environment | {"HOME": str(home)}, check=True)
    assert set(tmp_path.rglob("*")) == before


def test_a_solver_that_cannot_serve_says_which_can():
    with pytest.raises(ValueError, match="These can: 'auto', 'dense', 'pcg'"):
        DifferenceFilterGP(solver="cholesky").fit(X, y)


def test_verbose_shows_progress(capsys):
    DifferenceFilterGP(FREE, verbose=True).fit(X, y)
    assert "scoring" in capsys.readouterr().err


def test_many_points_are_kriged_in_parts(monkeypatch):
    gp = DifferenceFilterGP(NOISY, optimizer=None).fit(X[:7], np.c_[y, -y][:7])
    whole = kriged(gp)
    monkeypatch.setattr("skcovprec.inference.prediction._conditioned._TARGETS_AT_ONCE", 8)
    assert_allclose(kriged(gp), whole, atol=1e-12)
    assert_allclose(gp.predict(X_new), whole[0], atol=1e-12)
