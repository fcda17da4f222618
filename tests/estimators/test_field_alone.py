"""`include_noise=False` on every method that describes a new measurement."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

import skcovprec
from skcovprec.kernels import Matern

KERNEL = 0.3 * Matern(0.4, nu=1.5) + WhiteKernel(0.3)
KEPT = {"kernel": KERNEL, "optimizer": None, "random_state": 0}
ESTIMATORS = {
    "dense": skcovprec.DifferenceFilterGP(**KEPT),
    "log": skcovprec.DifferenceFilterGP(**KEPT, warp="log", error_bars="local"),
    "pcg": skcovprec.DifferenceFilterGP(**KEPT, solver="pcg"),
    "nearest": skcovprec.DifferenceFilterGP(**KEPT, kriging="nearest"),
    "markov": skcovprec.TaylorMaternGMRF(**KEPT, approximation="fitted"),
    "cokriging": skcovprec.Cokriging(**KEPT, solver="pcg"),
}


@pytest.mark.slow_except("dense", "log")
@pytest.mark.parametrize("name", ESTIMATORS)
def test_draws_quantiles_and_chances_of_the_field_agree_with_its_std(name):
    X = np.random.default_rng(0).random((400, 2))
    y = np.exp(skcovprec.simulate(KERNEL, X[:100], random_state=0)[:, 0])
    gp, places = ESTIMATORS[name].fit(X[:100], y), X[100:]
    std = gp.predict(places, return_std=True, include_noise=False)[1]
    assert np.all(std < 0.75 * gp.predict(places, return_std=True)[1])
    draws = gp.sample_y(places, 250, include_noise=False)
    assert_allclose(np.mean(draws.std(axis=1) / std), 1, atol=0.06)
    upper = gp.predict_quantiles(places, [0.8], include_noise=False)
    assert_allclose(np.mean(draws > upper), 0.2, atol=0.035)
    assert_allclose(gp.predict_exceedance(places, upper[:, 0], include_noise=False), 0.2, atol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "binomial", "gaussian"])
def test_blocks_of_a_latent_model_are_the_averages_of_its_draws(family):
    rng = np.random.default_rng(0)
    X, kernel = rng.random((80, 2)), 1.0 * Matern(0.3, nu=1.5)
    y = rng.binomial(1, 0.5 + 0.4 * np.sin(6 * X[:, 0]))
    gp = skcovprec.LatentGPRegressor(kernel, family=family, optimizer=None).fit(X, y)
    points = 0.3 + 0.4 * (np.argwhere(np.ones((10, 10))) + 0.5) / 10
    averages = gp.sample_y(points, 4000, include_noise=False).mean(axis=0)
    mean, std = gp.predict_block([[0.5, 0.5]], 0.4, return_std=True)
    assert_allclose(mean, averages.mean(), rtol=0.02)
    assert_allclose(std, averages.std(), rtol=0.12)
    if family == "binomial":
        classes = skcovprec.LatentGPClassifier(kernel, optimizer=None).fit(X, y)
        assert_allclose(classes.predict_block_proba([[0.5, 0.5]], 0.4)[:, 1], mean, rtol=1e-3)
