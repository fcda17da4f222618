"""Awkward inputs, for the regressor and the classifier alike."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.gaussian_process.kernels import RBF, ConstantKernel

from skcovprec import LatentGPClassifier, LatentGPRegressor
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
X, X_new = rng.random((150, 2)), rng.random((20, 2))
FIELD = 1.5 * np.sin(6 * X[:, 0]) + X[:, 1]
VALUES = {"counts": rng.poisson(np.exp(FIELD)), "presence": rng.random(150) < expit(2 * FIELD)}
KERNEL = ConstantKernel(1.5) * Matern(0.3, nu=1.5)


@pytest.fixture(params=VALUES)
def fit(request):
    def fitted(points, kernel=KERNEL, optimizer=None, **settings):
        settings |= {"optimizer": optimizer, "random_state": 0}
        gp = LatentGPClassifier(kernel, **settings)
        if request.param == "counts":
            gp = LatentGPRegressor(kernel, family="poisson", **settings)
        return gp.fit(points, np.resize(VALUES[request.param], len(points)))

    return fitted


def field(gp, points=X_new):
    return np.array(gp.predict_latent(points, return_std=True))


@pytest.mark.parametrize("dtype", [np.int32, np.float32])
def test_other_number_types(fit, dtype):
    points = (X * 5000 + [500_000, 5_600_000]).astype(dtype)
    fits = (fit(x, Matern(1500.0)) for x in (points, points.astype(float)))
    assert_array_equal(*(field(gp, points[:9] + dtype(7)) for gp in fits))


def test_longitude_conventions_and_a_pole(fit):
    places = X * [60, 40] + [150, 50]
    places[0, 1] = 90
    turned = np.c_[(places[:, 0] + 180) % 360 - 180, places[:, 1]]
    east, west, beyond = (
        field(fit(x, Matern(900.0), metric="lonlat"), places[:9] - 0.5)
        for x in (places, turned, places + [360, 0])
    )
    assert_allclose([west, beyond], [east, east], atol=1e-5)


def test_columns_by_name(fit):
    table = pd.DataFrame({"height": X[:, 0] ** 2, "x": X[:, 0], "y": X[:, 1]})
    gp, plain = fit(table, coords=["x", "y"]), fit(table.to_numpy(), coords=[1, 2])
    assert_array_equal(field(gp, table[:9]), field(plain, table.to_numpy()[:9]))
    with pytest.raises(ValueError, match="feature names"):
        gp.predict(table[["x", "y", "height"]])


def test_a_covariate_that_repeats_the_trend_is_dropped(fit):
    table = np.c_[X, 2 * X[:, 0]]
    gp, plain = fit(table, coords=[0, 1], trend="linear"), fit(X, trend="linear")
    assert_allclose(field(gp, table[:9]), field(plain, X[:9]), atol=1e-6)
    assert "dropped" in gp.summary()


@pytest.mark.parametrize("solver", ["dense", pytest.param("pcg", marks=pytest.mark.slow)])
def test_far_outside_the_data_the_field_is_its_prior(fit, solver):
    gp = fit(X, solver=solver)
    mean, std = field(gp, [[50, 0.5], [-1e12, 1e12]])
    assert mean[0] == pytest.approx(mean[1]) and std[0] == pytest.approx(std[1])
    assert mean[0] == pytest.approx(np.ravel(gp.trend_coef_)[0], abs=1e-3)
    assert 1.5 <= std[0] ** 2 < 3


@pytest.mark.parametrize("solver", ["dense", pytest.param("pcg", marks=pytest.mark.slow)])
def test_a_point_is_the_same_in_any_company_and_thread(fit, solver):
    gp, many = fit(X, solver=solver), np.random.default_rng(1).random((5000, 2))
    with ThreadPoolExecutor(2) as pool:
        forwards, backwards = pool.map(lambda x: field(gp, x), (many, many[::-1]))
    assert_allclose(backwards[:, ::-1], forwards, atol=1e-5)
    assert_allclose(field(gp, many[7:8]), forwards[:, 7:8], atol=1e-5)


@pytest.mark.parametrize("kernel", [RBF(0.3), Matern(100.0, nu=2.5)], ids=["RBF", "long"])
def test_a_singular_prior_needs_no_nugget(fit, kernel):
    mean, std = field(fit(X, kernel), np.r_[X[:5], X_new])
    assert np.all((np.abs(mean) < 5) & (std > 0) & (std < 1))


@pytest.mark.slow
def test_two_clusters_a_million_ranges_apart(fit):
    points = X + 3e5 * (np.arange(len(X)) % 2)[:, None]
    dense, fast = (field(fit(points, solver=x), points[:9] + 0.01) for x in ("dense", "pcg"))
    assert np.all(np.abs(fast - dense) < 0.05 * dense[1])


def test_nothing_that_is_given_is_changed(fit):
    points, before = X.copy(), KERNEL.theta
    points.flags.writeable = False
    gp = fit(points, optimizer="auto")
    assert_array_equal(KERNEL.theta, before)
    assert not np.allclose(gp.kernel_.theta, before)
