"""Wild values, copied rows, and a race that neither can fool."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.model_selection import KFold

from skcovprec import AutoKriging, DifferenceFilterGP, simulate
from skcovprec.inference.selection._standings import standings
from skcovprec.inference.selection._trial import Trial
from skcovprec.kernels import Matern

KERNEL = 1.0 * Matern(0.3) + WhiteKernel(0.2)
rng = np.random.default_rng(0)
X, NEW = rng.random((120, 2)), rng.random((200, 2))
Y = simulate(KERNEL, X, random_state=0)[:, 0]
SCREENED = DifferenceFilterGP(1.0 * Matern() + WhiteKernel(), outliers="downweight", copies="merge")


@pytest.mark.parametrize("wild", [{7: 30.0}, {7: 30.0, 50: -40.0}, {3: -9999.0, 9: 1e30}], ids=str)
def test_a_wild_value_is_named_and_as_good_as_left_out(wild):
    y, rows = Y.copy(), list(wild)
    y[rows] = list(wild.values())
    with pytest.warns(UserWarning, match=f"wild value.*row {rows[0]} .*outliers='keep'"):
        gp = clone(SCREENED).fit(X, y)
    without = clone(SCREENED).fit(np.delete(X, rows, 0), np.delete(Y, rows))
    assert gp.outliers_.tolist() == rows
    assert_allclose(gp.predict(NEW, True), without.predict(NEW, True), atol=2e-3)


def test_a_wild_value_steers_no_race_unless_it_is_kept():
    y = np.where(np.arange(120) == 7, 40.0, Y)
    with pytest.warns(UserWarning, match=r"row 7 \(40\)"):
        assert np.abs(AutoKriging().fit(X, y).predict(NEW)).max() < np.abs(Y).max()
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


@pytest.mark.parametrize(
    ("misfits", "terms", "winner"),
    [((0.34, 0.05), 1, 1), ((0.15, 0.05), 1, 0), ((0.9, 0.5), 1, 0), ((0.34, 0.05), 3, 0)],
    ids=["only the second fits", "both fit", "neither fits", "another trend"],
)
def test_the_variogram_breaks_a_tie(misfits, terms, winner):
    scores = np.abs(Y[:, None])
    trials = [
        Trial(KERNEL, 3, scores, scores, scores, x, (q, None))
        for x, q in zip(misfits, (1, terms), strict=True)
    ]
    assert standings(trials, [4, 6], np.arange(120) % 12).winner == winner
