"""Wild values, copied rows, and a race that neither can fool."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.base import clone
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.model_selection import KFold

from skcovprec import AutoKriging, DifferenceFilterGP, simulate
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(0.3) + WhiteKernel(0.2)
rng = np.random.default_rng(0)
X, NEW = rng.random((120, 2)), rng.random((200, 2))
Y = simulate(KERNEL, X, random_state=0)[:, 0]
AWAY = NEW[cdist(NEW, X[[7, 9]]).min(axis=1) > 0.05]  # From the rows that are made high.
SCREENED = DifferenceFilterGP(1.0 * Matern() + WhiteKernel(), outliers="downweight", copies="merge")


@pytest.mark.parametrize("wild", [{7: 30.0}, {7: 30.0, 50: -40.0}, {3: -9999.0, 9: 1e30}], ids=str)
def test_a_wild_value_is_named_and_as_good_as_left_out(wild):
    y, rows = Y.copy(), list(wild)
    y[rows] = list(wild.values())
    with pytest.warns(UserWarning, match=f"wild value.*row {rows[0]} .*outliers='keep'"):
        gp = clone(SCREENED).fit(X, y)
    without = clone(SCREENED).fit(np.delete(X, rows, 0), np.delete(Y, rows))
    assert gp.outliers_.tolist() == rows
    assert_allclose(gp.predict(AWAY, True), without.predict(AWAY, True), atol=2e-3)


def test_a_wild_value_steers_no_race_unless_it_is_kept():
    y = np.where(np.arange(120) == 7, 40.0, Y)
    with pytest.warns(UserWarning, match=r"row 7 \(40\)"):
        assert np.abs(AutoKriging().fit(X, y).predict(AWAY)).max() < np.abs(Y).max()
    exact = DifferenceFilterGP(Matern(0.3), optimizer=None)
    assert_allclose(AutoKriging([exact], outliers="keep").fit(X, y).predict(X[[7]]), 40.0)


@pytest.mark.parametrize("kind", ["lognormal", "student", "mostly zero", "hot spot"])
def test_long_tails_and_hot_spots_are_not_trimmed(kind):
    gp, trimmed = clone(SCREENED).set_params(optimizer=None, warp="normal-score"), 0
    for seed in range(25):
        own = np.random.default_rng(seed)
        z, spot = Y / 2 + own.normal(size=120), np.argsort(np.hypot(*(X - own.random(2)).T))[:4]
        y = {
            "lognormal": np.exp(1.5 * z),
            "student": own.standard_t(3, 120),
            "mostly zero": np.maximum(z - 1.5, 0) ** 2,
            "hot spot": z + 50 * np.isin(np.arange(120), spot),
        }[kind]
        with warnings.catch_warnings(action="ignore"):
            trimmed += bool(len(gp.fit(X, y).outliers_))
    assert trimmed <= 1


@pytest.mark.parametrize(("moved", "changed"), [(0, 0), (1e-5, 0), (1e-5, 0.01)])
def test_copies_count_once(moved, changed):
    rows, jitter = np.r_[:120, :15], np.r_[np.zeros(120), rng.normal(size=15)]
    gp = clone(SCREENED).fit(X[rows] + moved * jitter[:, None], Y[rows] + changed * jitter)
    assert_allclose(
        gp.kernel_.theta, clone(SCREENED).fit(X, Y).kernel_.theta, atol=1e-3 + 5 * changed
    )
    assert "15 row(s) are copies" in gp.summary()
    assert_allclose(*gp.loo_predict()[0][[3, 123]])


def test_true_repeats_all_count():
    points = X[np.r_[:120, :30]]
    y = simulate(KERNEL, points, random_state=1)[:, 0]
    plain = clone(SCREENED).set_params(copies="keep")
    assert_allclose(clone(SCREENED).fit(points, y).predict(NEW), plain.fit(points, y).predict(NEW))


@pytest.mark.parametrize("copies", ["merge", "keep"])
def test_twins_do_not_flatter_validation(copies):
    fixed = DifferenceFilterGP(Matern(0.3, nu=0.5) + WhiteKernel(1e-4), optimizer=None)
    auto = AutoKriging([fixed], cv=KFold(10, shuffle=True, random_state=0), copies=copies)
    alone = auto.fit(X, Y).cv_results_["rmse"]
    assert_allclose(auto.fit(np.r_[X, X + 1e-6], np.r_[Y, Y]).cv_results_["rmse"], alone, rtol=0.15)


@pytest.mark.parametrize("n", [50, 120])
def test_a_kernel_has_not_seen_the_values_that_test_it(n):
    test = np.arange(n) < n // 5
    auto = AutoKriging([KERNEL], cv=[(~test, test)], outliers="keep", error_bars="model")
    with warnings.catch_warnings(action="ignore"):
        first, second = (auto.fit(X[:n], Y[:n] + k * test).cv_results_["kernel"][0] for k in (0, 3))
    assert_allclose(first.theta, second.theta, atol=0.2)


@pytest.mark.parametrize("dimensions", [2, 3])
def test_a_few_boreholes_get_a_vertical_range(dimensions):
    holes = 1000 * rng.random((4, dimensions - 1))
    points = np.array([[*hole, -depth] for hole in holes for depth in range(10)])
    places = np.c_[1000 * rng.random((50, dimensions - 1)), -9 * rng.random(50)]
    with warnings.catch_warnings(action="ignore"):
        gp = AutoKriging().fit(points, np.sin(points[:, -1]) + rng.normal(0, 0.1, 40))
    assert gp.score(places, np.sin(places[:, -1])) > 0.9


@pytest.mark.filterwarnings("ignore:.*lone wild value", "error:The back-transform")
def test_a_high_wild_value_shows_at_its_own_place_in_every_kind_of_prediction():
    y = np.where(np.arange(120) == 7, 500.0, np.exp(Y / 2))
    gp = clone(SCREENED).set_params(warp="log").fit(X, y)
    places = X[7] + [[0, 0], [0.002, 0], [0.3, 0]]
    draws, (mean, std) = gp.sample_y(places, 40_000), gp.predict(places, return_std=True)
    assert_allclose(gp.predict_exceedance(places[[0, 2]], 100), [0.5, 0], atol=1e-6)
    assert_allclose([mean, std], [draws.mean(axis=1), draws.std(axis=1)], rtol=0.03)
    assert_allclose(gp.predict(places, return_cov=True)[1][:2, :2], np.cov(draws[:2]), rtol=0.03)
    levels = [0.1, 0.4, 0.9]
    assert_allclose(
        gp.predict_quantiles(places, levels), np.quantile(draws, levels, 1).T, rtol=0.03
    )


@pytest.mark.filterwarnings("ignore:.*lone wild value")
@pytest.mark.parametrize(
    ("count", "factor", "warp"),
    [(1, 1e-6, "log"), (2, 1e-4, "boxcox"), (7, 10, None), (14, 10, None)],
)
def test_slips_are_found_on_the_scale_of_the_field_however_many(count, factor, warp):
    y = np.exp(Y / 10) * np.where(np.arange(120) < count, factor, 1.0)
    gp = clone(SCREENED).set_params(optimizer=None, warp=warp).fit(X, y)
    assert gp.outliers_.tolist() == list(range(count))


def test_rounded_repeats_that_agree_by_chance_are_no_copies():
    y = np.round(np.r_[Y, Y] + np.random.default_rng(1).normal(0, 0.3, 240))
    kept = clone(SCREENED).set_params(copies="keep").fit(np.r_[X, X], y)
    assert_allclose(clone(SCREENED).fit(np.r_[X, X], y).kernel_.theta, kept.kernel_.theta)
