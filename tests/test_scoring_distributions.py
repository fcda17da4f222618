"""Scores and the calibration plot judge an estimator's own predictive distribution."""

import pickle

import numpy as np
import pytest
import sklearn
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.stats import norm, poisson
from sklearn.gaussian_process.kernels import WhiteKernel
from sklearn.metrics import r2_score
from sklearn.model_selection import cross_val_score, cross_validate

from skcovprec import DifferenceFilterGP, LatentGPRegressor
from skcovprec.kernels import Matern
from skcovprec.model_selection import neg_crps_scorer, neg_log_scorer
from skcovprec.plot import CalibrationDisplay

RNG = np.random.default_rng(0)
X = RNG.random((700, 2))
SIGNAL, HOURS = np.sin(6 * X[:, 0]), RNG.uniform(0.1, 5, 700)
COUNTS = RNG.poisson(HOURS * np.exp(SIGNAL - 1))
TRAIN, TEST = slice(200), slice(200, None)


def of_counts():
    return LatentGPRegressor(1.0 * Matern(0.5, nu=1.5), family="poisson", optimizer=None)


def worst_coverage(estimator, y, **options):
    ax = Figure().subplots()
    shown = CalibrationDisplay.from_estimator(estimator, X[TEST], y[TEST], ax=ax, **options)
    return np.abs(shown.coverage - shown.levels).max()


def test_counts_are_scored_by_their_own_chances():
    gp, rows = of_counts().fit(X[TRAIN], COUNTS[TRAIN], HOURS[TRAIN]), slice(200, 230)
    mean, std = gp.predict_latent(X[rows], return_std=True, centre="mean")
    rates = np.exp(mean[:, None] + std[:, None] * norm.ppf((np.arange(400) + 0.5) / 400))
    counts, y = np.arange(40)[:, None], COUNTS[rows]
    chances = poisson.pmf(counts[..., None], HOURS[rows, None] * rates).mean(axis=-1)
    crps = np.sum((chances.cumsum(axis=0) - (counts >= y)) ** 2, axis=0).mean()
    assert_allclose(-neg_crps_scorer(gp, X[rows], y, HOURS[rows]), crps, rtol=0.01)
    log = np.log(chances[y, np.arange(30)]).mean()
    assert_allclose(neg_log_scorer(gp, X[rows], y, HOURS[rows]), log, rtol=0.01)
    assert worst_coverage(gp, COUNTS, exposure=HOURS[TEST]) < 0.06


def test_exposure_is_routed_to_score_and_to_the_scorers():
    folds, rows = [(np.arange(80), np.arange(80, 100))], slice(80, 100)
    gp, given = of_counts().fit(X[:80], COUNTS[:80], HOURS[:80]), {"exposure": HOURS}
    scorers = pickle.loads(pickle.dumps({"crps": neg_crps_scorer, "log": neg_log_scorer}))
    with sklearn.config_context(enable_metadata_routing=True):
        routed = of_counts().set_fit_request(exposure=True)
        r2 = cross_val_score(routed, X, COUNTS, cv=folds, params=given)
        found = cross_validate(routed, X, COUNTS, cv=folds, params=given, scoring=scorers)
    assert_allclose(r2, r2_score(COUNTS[rows], HOURS[rows] * gp.predict(X[rows])))
    for name, scorer in scorers.items():
        assert_allclose(found[f"test_{name}"], scorer(gp, X[rows], COUNTS[rows], HOURS[rows]))


def test_values_on_a_bound_count_by_their_chance():
    rain = (SIGNAL + np.random.default_rng(1).normal(0, 0.5, 700)).clip(min=0)
    kernel = 1.0 * Matern(0.5, nu=1.5) + WhiteKernel(0.25)
    gp = DifferenceFilterGP(kernel, optimizer=None, bounds=(0, None)).fit(X[TRAIN], rain[TRAIN])
    assert worst_coverage(gp, rain) < 0.06
    rows, steps = slice(200, 220), (np.arange(100) + 0.5) * 0.04
    below = 1 - np.array([gp.predict_exceedance(X[rows], x) for x in steps])
    crps = 0.04 * np.sum((below - (steps[:, None] >= rain[rows])) ** 2, axis=0).mean()
    assert_allclose(-neg_crps_scorer(gp, X[rows], rain[rows]), crps, rtol=0.03)
    with pytest.raises(ValueError, match="bounds"):
        neg_log_scorer(gp, X[rows], rain[rows])
    with pytest.raises(ValueError, match="exposure is for"):
        neg_crps_scorer(gp, X[rows], rain[rows], exposure=2.0)


def test_the_log_score_has_the_tails_of_the_quantiles():
    y = SIGNAL + 0.2 * np.random.default_rng(2).standard_t(3, 700)
    kernel = 1.0 * Matern(0.5, nu=1.5) + WhiteKernel(0.1)
    gp = DifferenceFilterGP(kernel, optimizer=None, error_bars="local").fit(X[:600], y[:600])
    rows, values = X[600:], y[600:]
    slope = gp.predict_exceedance(rows, values - 5e-5) - gp.predict_exceedance(rows, values + 5e-5)
    found = neg_log_scorer(gp, rows, values)
    assert_allclose(found, np.log(slope / 1e-4).mean(), atol=1e-5)
    assert abs(found - norm.logpdf(values, *gp.predict(rows, return_std=True)).mean()) > 0.01
