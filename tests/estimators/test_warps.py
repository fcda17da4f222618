"""Warps, quantiles and exceedance, against closed forms and draws."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec.kernels import Matern
from skcovprec.metrics import crps_score, quantile_crps_score
from skcovprec.model_selection import neg_crps_scorer, neg_log_scorer

KERNEL = 0.6 * Matern(0.2) + WhiteKernel(0.05)
rng = np.random.default_rng(0)
X, NEW = rng.random((150, 2)), np.array([[0.3, 0.3], [0.33, 0.3], [0.9, 0.1], [1.05, 0.6]])
FIELD = simulate(KERNEL, X, random_state=1)[:, 0]
SKEWED, RAIN = np.exp(1 + FIELD), 8 * np.maximum(FIELD - np.median(FIELD), 0) ** 1.5
LEVELS = np.array([0.05, 0.5, 0.9])


@pytest.mark.parametrize(
    "estimator",
    [
        DifferenceFilterGP(),
        TaperedMLE(),
        CirculantEmbeddingGP(tau=3),
        TaylorMaternGMRF(spacing=0.05),
    ],
    ids=lambda gp: type(gp).__name__,
)
def test_log_kriging_is_lognormal(estimator):
    plain = clone(estimator).set_params(kernel=KERNEL, optimizer=None).fit(X, np.log(SKEWED))
    gp = clone(plain).set_params(warp="log").fit(X, SKEWED)
    mean, cov = plain.predict(NEW, return_cov=True)
    law = stats.lognorm(np.sqrt(cov.diagonal()), scale=np.exp(mean))
    assert_allclose(gp.predict(NEW, return_std=True), [law.mean(), law.std()], rtol=1e-7)
    assert_allclose(gp.predict_quantiles(NEW, LEVELS), law.ppf(LEVELS[:, None]).T, rtol=1e-7)
    assert_allclose(gp.predict_exceedance(NEW, 3.0), law.sf(3.0), atol=1e-8)
    expected = np.outer(law.mean(), law.mean()) * np.expm1(cov)
    assert_allclose(gp.predict(NEW, return_cov=True)[1], expected, rtol=1e-4, atol=1e-6)
    assert_allclose(gp.predict(NEW, include_noise=False), law.mean(), rtol=1e-7)
    left_out, std = plain.loo_predict()
    assert_allclose(gp.loo_predict()[0], np.exp(left_out + std**2 / 2), rtol=1e-7)


def test_gaussian_quantiles_and_chances_with_replicates():
    gp = DifferenceFilterGP(KERNEL, optimizer=None).fit(X, np.c_[FIELD, -FIELD])
    law, thresholds = stats.norm(*gp.predict(NEW, return_std=True)), np.arange(4) / 4
    assert_allclose(
        gp.predict_quantiles(NEW, LEVELS), np.moveaxis(law.ppf(LEVELS[:, None, None]), 0, 2)
    )
    assert_allclose(gp.predict_exceedance(NEW, thresholds), law.sf(thresholds[:, None]))


@pytest.mark.parametrize("values", [SKEWED, RAIN], ids=["skewed", "rain"])
@pytest.mark.parametrize("warp", ["boxcox", "normal-score"])
def test_every_prediction_describes_the_draws(warp, values):
    gp = DifferenceFilterGP(warp=warp).fit(X, values)
    draws, (mean, std) = gp.sample_y(NEW, 100_000), gp.predict(NEW, return_std=True)
    scale = values.std()
    assert draws.min() >= 0
    assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], atol=0.02 * scale)
    assert_allclose(
        np.quantile(draws, LEVELS, axis=1).T, gp.predict_quantiles(NEW, LEVELS), atol=0.04 * scale
    )
    assert_allclose(np.cov(draws), gp.predict(NEW, return_cov=True)[1], atol=0.04 * scale**2)
    for threshold in (-1.0, 0.0, 2.0):
        assert_allclose(
            np.mean(draws > threshold, axis=1), gp.predict_exceedance(NEW, threshold), atol=0.01
        )


@pytest.mark.parametrize("warp", ["log", 0.5])
def test_a_block_is_the_average_of_its_points(warp):
    gp = DifferenceFilterGP(warp=warp).fit(X, SKEWED)
    nodes = 0.5 + 0.1 * (np.argwhere(np.ones((12, 12))) - 5.5) / 12
    mean, cov = gp.predict(nodes, return_cov=True, include_noise=False)
    found = gp.predict_block([[0.5, 0.5]], 0.1, return_std=True)
    assert_allclose(found[0], mean.mean(), rtol=0.003)
    assert_allclose(found[1], np.sqrt(cov.mean()), rtol=0.05)


@pytest.mark.parametrize("power", [0.0, 0.5, 1.0])
def test_the_power_is_recovered_in_any_units(power):
    points = np.random.default_rng(2).random((1500, 2))
    z = (
        np.sin(7 * points[:, 0])
        + np.cos(5 * points[:, 1])
        + np.random.default_rng(3).normal(0, 0.2, 1500)
    )
    y, gp = (
        np.exp(z) if not power else (3 + z) ** (1 / power),
        DifferenceFilterGP(KERNEL, optimizer=None, warp="boxcox"),
    )
    found = [gp.fit(points, unit * y).warp_ for unit in (1.0, 1e-9)]
    assert found[0] == found[1] and abs((0 if found[0] == "log" else found[0]) - power) <= 0.11


def test_auto_keeps_rain_from_being_negative_and_is_suggested():
    places = rng.random((300, 2))
    with pytest.warns(UserWarning, match="50% of the values are zero.*warp='auto'"):
        assert DifferenceFilterGP().fit(X, RAIN).predict(places).min() < 0
    gp = AutoKriging(warp="auto").fit(X, RAIN)
    assert gp.predict(places).min() >= 0 and gp.predict_quantiles(places, [0.001]).min() >= 0
    assert gp.bounds_ == (0, None) and "no prediction lies outside" in " ".join(
        gp.summary().split()
    )


@pytest.mark.slow
def test_auto_warps_only_what_gains_by_it():
    assert AutoKriging(warp="auto").fit(X, 10 + FIELD).warp_ is None
    assert AutoKriging(warp="auto").fit(X, np.exp(2 * FIELD)).warp_ is not None


def test_an_exploding_mean_is_a_warning():
    gp = DifferenceFilterGP(warp="log").fit(X, RAIN.clip(1e-4))
    with pytest.warns(UserWarning, match="back-transform explodes"):
        gp.predict([[3.0, 3.0]])


def test_bad_values_and_levels_are_explained():
    with pytest.raises(ValueError, match=r"above zero, and row \d+ has 0.*bias the map"):
        DifferenceFilterGP(warp="log").fit(X, RAIN)
    with pytest.raises(ValueError, match="zero or more.*'normal-score'"):
        DifferenceFilterGP(warp="boxcox").fit(X, FIELD)
    gp = DifferenceFilterGP(KERNEL, optimizer=None).fit(X, FIELD)
    with pytest.raises(ValueError, match="strictly between 0 and 1"):
        gp.predict_quantiles(NEW, [5, 95])
    with pytest.raises(ValueError, match="one for each of the 4 rows"):
        gp.predict_exceedance(NEW, [1, 2])


def test_the_crps_of_quantiles_has_its_closed_forms():
    levels, y = (np.arange(100) + 0.5) / 100, FIELD[:50]
    quantiles = np.tile(stats.norm(0.2, 0.7).ppf(levels), (50, 1))
    assert_allclose(
        quantile_crps_score(y, quantiles, levels), crps_score(y, np.full(50, 0.2), 0.7), rtol=1e-3
    )
    gp = DifferenceFilterGP(KERNEL, optimizer=None, warp="log").fit(X[50:], SKEWED[50:])
    mu, sigma = clone(gp).set_params(warp=None).fit(X[50:], 1 + FIELD[50:]).predict(X[:50], True)
    z, cdf = (1 + y - mu) / sigma, stats.norm.cdf
    tail = cdf(z - sigma) + cdf(sigma / np.sqrt(2)) - 1
    lognormal = SKEWED[:50] * (2 * cdf(z) - 1) - 2 * np.exp(mu + sigma**2 / 2) * tail
    assert_allclose(-neg_crps_scorer(gp, X[:50], SKEWED[:50]), lognormal.mean(), rtol=2e-3)
    with pytest.raises(ValueError, match="use neg_crps_scorer"):
        neg_log_scorer(gp, X[:50], SKEWED[:50])
