"""Kinds of input that users of kriging packages have reported trouble with."""

import copy
import pickle
import re
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, DotProduct, WhiteKernel

from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, TaperedMLE, TaylorMaternGMRF
from skcovprec.kernels import Matern

pytestmark = pytest.mark.filterwarnings("ignore:The range is too long", "ignore:The Markov field")

rng = np.random.default_rng(0)
X, X_new = rng.random((200, 2)), rng.random((30, 2))
y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))
FREE = ConstantKernel() * Matern() + WhiteKernel()
NOISY, EXACT = 1.5 * Matern(0.5) + WhiteKernel(0.01), 1.5 * Matern(0.5, nu=0.5)

# These need any kernel or metric, exactly. test_taylor_matern.py has their Markov versions.
NOT_MARKOV = ("repeated_sites_have", "near_singular", "trend_coefficients", "far_from", "longitude")


@pytest.fixture(params=["dense", "pcg", "cholesky", "circulant", "markov"])
def GP(request):
    if request.param == "markov":
        if request.node.name.removeprefix("test_").startswith(NOT_MARKOV):
            pytest.skip("a Markov field approximates one flat Matérn")
        return TaylorMaternGMRF
    if request.param == "circulant":
        return partial(CirculantEmbeddingGP, random_state=0)
    estimator = TaperedMLE if request.param == "cholesky" else DifferenceFilterGP
    return partial(estimator, solver=request.param, random_state=0)


def kriged(gp, points=X_new):
    return np.array(gp.predict(points, return_std=True))


@pytest.mark.parametrize("kernel", [None, FREE], ids=["default", "given"])
def test_units_and_origin_of_the_coordinates(GP, kernel):
    def in_metres(points):
        return points * 5000 + [500_000, 5_600_000]

    base, moved = GP(kernel).fit(X, y), GP(kernel).fit(in_metres(X), y)
    assert_allclose(kriged(moved, in_metres(X_new)), kriged(base), atol=1e-5)
    lengths = [gp.kernel_.k1.k2.length_scale for gp in (base, moved)]
    assert lengths[1] == pytest.approx(5000 * lengths[0], rel=1e-3)


@pytest.mark.parametrize(("scale", "shift"), [(1e6, 1e9), (1e-9, 0)])
def test_units_of_the_values(GP, scale, shift):
    scaled = kriged(GP().fit(X, y * scale + shift))
    assert_allclose((scaled - [[shift], [0]]) / scale, kriged(GP().fit(X, y)), atol=1e-5)


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_other_number_types(GP, dtype):
    points = (X * 5000 + [500_000, 5_600_000]).astype(dtype)
    fits = (GP(FREE).fit(values, y) for values in (points, points.astype(float)))
    assert_array_equal(*(kriged(gp, points[:9] + dtype(7)) for gp in fits))


def test_a_float32_grid_with_descending_latitude_in_any_row_order():
    lon, lat = np.meshgrid(-95.9115 + 0.00927 * np.arange(60), 37.068 - 0.02 * np.arange(40))
    points = np.column_stack([lon.ravel(), lat.ravel()]).astype(np.float32)
    values = np.sin(20 * points[:, 0]) + np.random.default_rng(1).normal(0, 0.1, len(points))
    order = np.random.default_rng(2).permutation(len(points))
    gp = DifferenceFilterGP(FREE, random_state=0)
    first, second = clone(gp).fit(points, values), gp.fit(points[order], values[order])
    assert "60 x 40 grid" in gp.summary()
    assert "moved onto their grid" in gp.summary()
    assert_array_equal(kriged(first, points[:9]), kriged(second, points[:9]))


def test_repeated_sites_have_independent_nuggets(GP):
    points, values = np.vstack([X, X[:20]]), np.r_[y, y[:20] + 0.1]
    ours = GP(NOISY, trend=None, optimizer=None).fit(points, values)
    dense = GaussianProcessRegressor(NOISY, alpha=0, optimizer=None).fit(points, values)
    assert_allclose(kriged(ours), kriged(dense), rtol=2e-3, atol=1e-4)


def test_repeated_sites_without_noise(GP):
    points = np.vstack([X, X[17:18]])
    with pytest.raises(ValueError, match="rows 17 and 200 .* WhiteKernel.* noise_var"):
        GP(EXACT).fit(points, np.r_[y, 9.0])
    twice, once = GP(EXACT).fit(points, np.r_[y, y[17]]), GP(EXACT).fit(X, y)
    assert_array_equal(kriged(twice), kriged(once))


@pytest.mark.parametrize(
    ("kernel", "points"),
    [
        (1.5 * Matern(0.5), np.vstack([X[:-1], X[0] + 1e-12])),
        (RBF(0.5), X),
        (Matern(100, nu=2.5), X),
        (Matern(100, nu=0.5), X),
    ],
    ids=str,
)
@pytest.mark.parametrize("optimizer", [None, "auto"])
def test_near_singular_problems_are_solved_or_explained(GP, kernel, points, optimizer):
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            gp = GP(kernel, optimizer=optimizer).fit(points, y)
    except ValueError as error:
        assert re.search("singular.*WhiteKernel", str(error))
    else:
        assert_allclose(gp.predict(points), y, atol=1e-2)
        assert np.all(kriged(gp)[1] >= 0)


@pytest.mark.parametrize("level", [0.0, 3.7e5])
def test_constant_values(GP, level):
    mean, std = kriged(GP().fit(X, np.full(len(X), level)))
    assert_allclose(mean, level, rtol=1e-12, atol=1e-12)
    assert np.all(std < 1e-9 * (1 + level))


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
    with pytest.raises(ValueError, match="term x2 .* collinear .* Drop that covariate"):
        GP(trend="linear", coords=[0, 1]).fit(np.column_stack([X, X @ [3, -1] + 2]), y)


def test_trend_coefficients_are_in_the_users_units(GP):
    a, b = (X * [40, 3] + [100, -7]).T
    height = np.cos(40 * X[:, 0])
    terms = np.column_stack([a**0, a, b, a * a, a * b, b * b, height])
    gp = GP(NOISY, trend="quadratic", coords=[1, 2], optimizer=None)
    gp.fit(np.column_stack([height, a, b]), y)
    lower = np.linalg.cholesky(NOISY(np.column_stack([a, b])))
    expected = np.linalg.lstsq(np.linalg.solve(lower, terms), np.linalg.solve(lower, y))[0]
    assert_allclose(gp.trend_coef_, expected, rtol=1e-4)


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
    assert_allclose(std**2, 1.51 + 1 / np.linalg.inv(NOISY(X)).sum(), rtol=1e-5)


def test_masks_and_missing_values_are_refused():
    with pytest.raises(ValueError, match="y has 1 masked value"):
        DifferenceFilterGP().fit(X, np.ma.masked_equal(y, y[3]))
    with pytest.raises(ValueError, match="NaN"):
        DifferenceFilterGP().fit(X, np.where(y == y[3], np.nan, y))
    with pytest.raises(ValueError, match="row 199 has -1"):
        DifferenceFilterGP().fit(X, y, noise_var=np.r_[np.ones(199), -1])


@pytest.mark.parametrize("GP", ["dense", "pcg", "cholesky"], indirect=True)
def test_longitude_conventions_and_poles(GP):
    lonlat = np.vstack([X[:-2] * [120, 150] + [120, -60], [[10, 90], [200, 90]]])
    west = np.column_stack([(lonlat[:, 0] + 180) % 360 - 180, lonlat[:, 1]])
    results = [
        kriged(GP(FREE, metric="lonlat", trend="linear").fit(points, y), points[::10] - 0.5)
        for points in (lonlat, west, lonlat + [360, 0])
    ]
    assert_allclose(results[1:], [results[0]] * 2, atol=1e-6)
    with pytest.raises(ValueError, match="beyond ±90.*swapped"):
        GP(metric="lonlat").fit(lonlat[:, ::-1], y)
    with pytest.raises(ValueError, match="needs 2 value.*own unit"):
        GP(FREE, metric="lonlat").fit(np.column_stack([lonlat, y]), y)


def test_data_frames():
    table = pd.DataFrame({"soil": X[:, 0] ** 2, "north": X[:, 1], "east": X[:, 0]})
    gp = DifferenceFilterGP(NOISY, coords=["east", "north"], optimizer=None).fit(table, y)
    plain = DifferenceFilterGP(NOISY, coords=[2, 1], optimizer=None).fit(table.to_numpy(), y)
    assert_array_equal(gp.predict(table), plain.predict(table.to_numpy()))
    assert "soil" in gp.summary()
    with pytest.raises(ValueError, match="feature names should match"):
        gp.predict(table[["east", "north", "soil"]])
    with pytest.raises(ValueError, match="'lon', which X lacks"):
        DifferenceFilterGP(coords=["lon"]).fit(table, y)


def test_a_kernel_that_is_not_stationary():
    kernel = DotProduct() + WhiteKernel()
    ours = DifferenceFilterGP(kernel, trend=None).fit(X, y)
    theirs = GaussianProcessRegressor(kernel, alpha=0).fit(X, y)
    assert_allclose(kriged(ours), kriged(theirs), atol=1e-4)
    many = np.random.default_rng(4).random((50_000, 2))
    with pytest.raises(ValueError, match="DotProduct.*trend='linear'"):
        DifferenceFilterGP(kernel).fit(many, many[:, 0] ** 2)


def test_copies_maps_and_threads_predict_the_same(GP, tmp_path):
    points, values, kernel = X.copy(), y.copy(), clone(FREE)
    points.flags.writeable = values.flags.writeable = False
    gp = GP(kernel).fit(points, values)
    joblib.dump(gp, tmp_path / "gp")
    mapped = joblib.load(tmp_path / "gp", mmap_mode="r")
    with ThreadPoolExecutor(2) as pool:
        copies = [gp, gp, mapped, pickle.loads(pickle.dumps(gp)), copy.deepcopy(gp)]
        first, *others = pool.map(kriged, copies)
    assert_allclose(others, [first] * 4, atol=1e-12)
    assert_allclose(mapped.sample_y(X_new, 2), gp.sample_y(X_new, 2), atol=1e-5)
    assert kernel == FREE


def test_clusters_a_million_ranges_apart():
    cloud = np.random.default_rng(5).random((1500, 2))
    values = np.sin(6 * cloud[:, 0])
    gp = DifferenceFilterGP(NOISY, trend=None, optimizer=None)
    alone = kriged(gp.fit(cloud, values))
    both = gp.fit(np.vstack([cloud, cloud + 5e5]), np.r_[values, -values])
    assert both.solver_ == "pcg"
    assert_allclose(kriged(both), alone, rtol=2e-3, atol=1e-4)


def test_work_beyond_memory_is_refused():
    many = np.random.default_rng(6).random((500_000, 2))
    with pytest.raises(MemoryError, match="GB.*solver='auto'"):
        DifferenceFilterGP(solver="dense").fit(many, many[:, 0])
    with pytest.raises(MemoryError, match="GB.*return_std"):
        DifferenceFilterGP(NOISY, optimizer=None).fit(X, y).predict(many, return_cov=True)


def test_an_interrupted_fit_leaves_the_estimator_as_it_was():
    class Interrupting(RBF):
        def __call__(self, X, Y=None, eval_gradient=False):
            raise KeyboardInterrupt

    gp = DifferenceFilterGP(NOISY, optimizer=None).fit(X, y)
    before = kriged(gp)
    with pytest.raises(KeyboardInterrupt):
        gp.set_params(kernel=Interrupting()).fit(X[:, :1], y)
    assert_array_equal(kriged(gp), before)


def test_a_solver_that_cannot_serve_says_which_can():
    with pytest.raises(ValueError, match="These can: 'auto', 'dense', 'pcg'"):
        DifferenceFilterGP(solver="cholesky").fit(X, y)


def test_verbose_shows_progress(capsys):
    DifferenceFilterGP(FREE, verbose=True).fit(X, y)
    assert "scoring" in capsys.readouterr().err
