"""`error_bars="local"` on fields whose variance is known at every place."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter
from sklearn.base import clone
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import (
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec.estimators.base._access import fitted_model
from skcovprec.inference.calibration._local_scale import residuals_of
from skcovprec.inference.calibration._roughness import Roughness
from skcovprec.kernels import Matern
from skcovprec.metrics import crps_score

KERNEL = Matern(0.05, nu=0.5) + WhiteKernel(0.02)
LOCAL = DifferenceFilterGP(KERNEL, optimizer=None, error_bars="local")
POINTS = np.random.default_rng(0).random((2000, 2))
FIELD = simulate(KERNEL, POINTS, random_state=0)[:, 0]


def amplitude(points):
    return np.exp(3 * (points[:, 0] - 0.7))


X, NEW = POINTS[:600], POINTS[600:]
Y, TRUTH = np.split(amplitude(POINTS) * FIELD, [600])


def coverage_by_third(points, errors, std):
    inside = np.abs(errors) <= 1.96 * std
    return np.array([part.mean() for part in np.array_split(inside[np.argsort(points[:, 0])], 3)])


@pytest.mark.parametrize(
    "estimator",
    [DifferenceFilterGP(), TaperedMLE(), CirculantEmbeddingGP(), TaylorMaternGMRF(spacing=0.03)],
    ids=lambda gp: type(gp).__name__,
)
def test_intervals_hold_where_it_is_calm_and_where_it_is_rough(estimator):
    gp = clone(estimator).set_params(kernel=KERNEL, optimizer=None)
    mean, std = gp.fit(X, Y).predict(NEW, return_std=True)
    same, local = gp.set_params(error_bars="local").fit(X, Y).predict(NEW, return_std=True)
    assert np.array_equal(mean, same)
    before, after = (coverage_by_third(NEW, TRUTH - mean, s) for s in (std, local))
    assert np.ptp(before) > 0.1 and np.all((after > 0.9) & (after < 0.99))
    assert crps_score(TRUTH, mean, local) < 0.92 * crps_score(TRUTH, mean, std)


def test_intervals_hold_deep_in_the_gaps_of_a_grid():
    cells = np.argwhere(np.ones((90, 90))) / 90
    values = amplitude(cells) * simulate(KERNEL, cells, random_state=1)[:, 0]
    cloud = gaussian_filter(np.random.default_rng(1).normal(size=(90, 90)), 3).ravel()
    hidden = cloud > np.quantile(cloud, 0.7)
    mean, std = clone(LOCAL).fit(cells[~hidden], values[~hidden]).predict(cells[hidden], True)
    found = coverage_by_third(cells[hidden], values[hidden] - mean, std)
    assert np.all((found > 0.9) & (found < 0.99))


@pytest.mark.parametrize(("n", "factor"), [(30, 1.0), (600, 1.0), (600, 3.0)])
def test_few_or_stationary_data_get_one_factor_or_none(n, factor):
    data = POINTS[:n], factor * FIELD[:n]
    std = clone(LOCAL).set_params(error_bars="model").fit(*data).predict(NEW[:200], True)[1]
    assert_allclose(
        clone(LOCAL).fit(*data).predict(NEW[:200], True)[1], factor * std, rtol=0.12 * (factor > 1)
    )


@pytest.fixture(scope="module")
def fitted():
    return clone(LOCAL).fit(X, Y)


def test_every_kind_of_prediction_follows_it(fitted):
    places = np.array([[0.1, 0.5], [0.12, 0.5], [0.9, 0.5]])
    (mean, std), cov = fitted.predict(places, True), fitted.predict(places, return_cov=True)[1]
    assert std[2] > 3 * std[0]
    assert_allclose(cov.diagonal(), std**2)
    assert_allclose(
        fitted.predict_quantiles(places, [0.975])[:, 0], mean + 1.959964 * std, rtol=1e-6
    )
    assert_allclose(
        np.cov(fitted.sample_y(places, 40_000)) / np.outer(std, std),
        cov / np.outer(std, std),
        atol=0.03,
    )
    field = fitted.predict(places, True, include_noise=False)[1]
    assert_allclose(fitted.predict_block(places, 1e-7, True)[1], field, rtol=1e-4)
    blocks = fitted.predict_block(places, 0.15, True)[1]
    assert blocks[2] > 3 * blocks[0]
    left_out, std = fitted.loo_predict()
    found = coverage_by_third(X, Y - left_out, std)
    assert np.all((found >= 0.89) & (found <= 0.99))
    assert "between 0." in " ".join(fitted.summary().split())


def test_a_row_left_out_does_not_widen_its_own_interval(fitted):
    raised = Y + 30 * amplitude(X) * (np.arange(600) == 7)
    changed = clone(LOCAL).fit(X, raised)
    assert_allclose(changed.loo_predict()[1][7], fitted.loo_predict()[1][7], rtol=0.2)
    assert changed.predict(X[[7]], True)[1] > 1.3 * fitted.predict(X[[7]], True)[1]


def test_it_depends_on_no_units_order_or_other_targets(fitted):
    order, std = np.random.default_rng(1).permutation(600), fitted.predict(NEW[:50], True)[1]
    moved = clone(LOCAL).set_params(kernel=1e6 * (Matern(250.0, nu=0.5) + WhiteKernel(0.02)))
    moved.fit(5000 * X[order] + 5e5, 1e3 * Y[order])
    assert_allclose(moved.predict(5000 * NEW[:50] + 5e5, True)[1], 1e3 * std, rtol=1e-5)
    assert_allclose(fitted.predict(NEW[3:4], True)[1], std[3])


def test_far_from_the_data_the_error_bars_are_the_models(fitted):
    plain = clone(LOCAL).set_params(error_bars="model").fit(X, Y)
    assert_allclose(fitted.predict([[50.0, 0.0]], True), plain.predict([[50.0, 0.0]], True))


def test_with_a_warp_the_mean_does_not_change_either():
    gp, y = clone(LOCAL).set_params(warp="log"), np.exp(Y / 2)
    mean, std = gp.fit(X, y).predict(NEW[:5], True)
    draws = gp.sample_y(NEW[:5], 100_000)
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], rtol=0.04)
    assert_allclose(gp.predict_exceedance(NEW[:5], gp.predict_quantiles(NEW[:5], [0.9])[:, 0]), 0.1)
    assert_allclose(gp.set_params(error_bars="model").fit(X, y).predict(NEW[:5]), mean)


def test_the_edge_of_a_gap_is_lopsided_and_a_lone_gap_is_not():
    cells = np.argwhere(np.ones((20, 20))).astype(float)
    values = np.random.default_rng(0).normal(size=len(cells))
    model = fitted_model(DifferenceFilterGP(Matern(3.0, nu=0.5), optimizer=None).fit(cells, values))
    residuals = residuals_of(model.posterior, model.kernel)
    places = residuals.whitened(model.data.sites.embed(np.array([[9.5, 9.5], [20, 9], [900, 9]])))
    around = Roughness(residuals, 1).pyramid(np.ones(len(cells), bool)).around(places)
    inside, edge, far = around.lopsided
    assert inside < 1e-6 and 0.6 < edge < 0.9 and far > 0.999
