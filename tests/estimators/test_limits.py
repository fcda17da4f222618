"""Censored values and bounds, against simulation of the truncated normal and the true model."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import truncnorm
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import (
    AutoKriging,
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    LocalKriging,
    TaperedMLE,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec.inference import _plan
from skcovprec.inference.data._bounds import apparent_bounds
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern

pytestmark = pytest.mark.filterwarnings("ignore:Only .* values estimate")
TRUE = 1.0 * Matern(0.25, nu=0.5) + WhiteKernel(0.05)


def field(n, seed=0, kernel=TRUE):
    X = np.random.default_rng(seed).random((n, 2))
    return X, simulate(kernel, X, random_state=seed)[:, 0]


def by_gibbs_sampling(X, y, sides, noise, places, n_chains=1500):
    """Mean and std with a vague constant mean, from many chains of the censored values."""
    K, rng = TRUE(X) + np.diag(noise) + 1e4, np.random.default_rng(0)
    precision, values = np.linalg.inv(K), np.tile(y[:, None], n_chains)
    for i in np.tile(np.flatnonzero(sides), 25):
        std = precision[i, i] ** -0.5
        mean = values[i] - precision[i] @ values * std**2
        draws = truncnorm.ppf(rng.random(n_chains), sides[i] * (y[i] - mean) / std, np.inf)
        values[i] = mean + sides[i] * std * draws
    cross = TRUE(places, X) + 1e4
    means = cross @ precision @ values
    variance = TRUE.diag(places) + 1e4 - np.sum(cross @ precision * cross, axis=1)
    return means.mean(axis=1), np.sqrt(variance + means.var(axis=1))


def test_kriging_from_limits_on_both_sides_with_known_noise_is_that_of_the_truncated_normal():
    X, y = field(45)
    low, high = np.quantile(y, [0.45, 0.9])
    sides, noise = 1.0 * (y > high) - (y < low), np.linspace(0, 0.1, 30)
    X, places, y, sides = X[:30], X[30:], y[:30].clip(low, high), sides[:30]
    gp = DifferenceFilterGP(TRUE, optimizer=None).fit(X, y, noise, censored=sides)
    expected = by_gibbs_sampling(X, y, sides, noise, places)
    assert_allclose(gp.predict(places, return_std=True), expected, atol=0.04)
    assert f"{np.count_nonzero(sides)} value(s) are censored" in gp.summary()


@pytest.mark.slow
def test_neighbours_give_the_working_values_that_dense_algebra_does(monkeypatch):
    X, y = field(1100)
    limit, maps = np.quantile(y, 0.6), []
    for few in 500, 5000:
        monkeypatch.setattr(_plan, "FEW_SITES", few)
        gp = DifferenceFilterGP(TRUE).fit(
            X[:800], y[:800].clip(limit), censored=-1 * (y[:800] < limit)
        )
        maps.append(gp.predict(X[800:], return_std=True))
    assert np.sqrt(np.mean((np.subtract(*maps) / maps[1][1]) ** 2)) < 0.05


@pytest.mark.slow
@pytest.mark.parametrize("warp", ["log", "auto"])
def test_non_detects_go_through_the_race_the_warp_and_local_error_bars(warp):
    X, z = field(1500, seed=1)
    y, limit = np.exp(z), np.exp(np.median(z))
    sides = -1 * (y[:300] < limit)
    gp = AutoKriging(warp=warp, random_state=0).fit(X[:300], y[:300].clip(limit), censored=sides)
    assert np.isfinite(gp.cv_results_["crps"]).sum() > 3
    for threshold in limit, np.quantile(y, 0.85):
        chance = gp.predict_exceedance(X[300:], threshold)
        assert abs(chance.mean() - np.mean(y[300:] > threshold)) < 0.04
    low, high = gp.predict_quantiles(X[300:], [0.025, 0.975]).T
    assert 0.92 < np.mean((low < y[300:]) & (y[300:] < high)) < 0.985


@pytest.mark.slow_except("Difference")
@pytest.mark.parametrize(
    "kind", [DifferenceFilterGP, TaperedMLE, CirculantEmbeddingGP, TaylorMaternGMRF, LocalKriging]
)
def test_every_estimator_keeps_within_bounds_and_knows_the_chance_of_lying_on_them(kind):
    X = np.random.default_rng(0).permutation(np.argwhere(np.ones((18, 18))) / 18)
    y = np.clip(60 + 70 * simulate(TRUE, X, random_state=2)[:, 0], 0, 100)
    kernel = 3000 * Matern(0.3, nu=0.5) + WhiteKernel(100)
    gp = kind(kernel=kernel, bounds=(0, 100), random_state=0).fit(X[:160], y[:160])
    draws = gp.sample_y(X[160:], 400)
    for values in gp.predict(X[160:]), gp.predict_quantiles(X[160:], [0.001, 0.999]), draws:
        assert values.min() >= 0 and values.max() <= 100
    for bound, chance in (
        (0, 1 - gp.predict_exceedance(X[160:], 0)),
        (
            100,
            gp.predict_exceedance(X[160:], 100 - 1e-9),
        ),
    ):
        assert abs(chance.mean() - np.mean(y[160:] == bound)) < 0.06
        assert abs(chance.mean() - np.mean(draws == bound)) < 0.02
    assert not gp.predict_exceedance(X, 100).any() and gp.predict_exceedance(X, -1).min() == 1


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.04, 0.5])
def test_an_indicator_is_mapped_as_a_chance(share):
    X, z = field(1200, seed=3)
    y = 5 + 10.0 * (z > np.quantile(z, 1 - share))
    gp = AutoKriging(warp="auto", random_state=0).fit(X[:200], y[:200])
    (mean, std), chance = gp.predict(X[200:], return_std=True), gp.predict_exceedance(X[200:], 10)
    assert gp.bounds_ == (5, 15)
    assert_allclose([mean, std], [5 + 10 * chance, 10 * np.sqrt(chance * (1 - chance))], atol=1e-3)
    assert np.mean((mean - y[200:]) ** 2) < np.var(y[200:])


RAMP = np.linspace(3, 90, 50)


@pytest.mark.parametrize(
    ("values", "bounds"),
    [
        (np.r_[0, 0, RAMP], (0, None)),
        (np.r_[RAMP, 100, 100], (0, 100)),
        (np.r_[RAMP / 100, 0, 0, 1, 1], (0, 1)),
        (np.r_[[0] * 30, 1], (0, 1)),
        (RAMP.clip(max=70), (None, 70)),
        (np.r_[0, RAMP, 100], None),
        (np.r_[-RAMP, 0, 0], None),
        (np.random.default_rng(0).normal(20, 1, 200).round(), None),
    ],
)
def test_bounds_are_found_where_values_pile_up(values, bounds):
    assert apparent_bounds(values) == bounds


def test_a_model_file_keeps_the_bounds(tmp_path):
    X, y = field(60)
    gp = DifferenceFilterGP(TRUE, bounds=(0, None)).fit(X, y.clip(0))
    save_model(gp, tmp_path / "model.json")
    again = load_model(tmp_path / "model.json").fit(X, y.clip(0))
    assert_allclose(again.predict(X + 0.05, True), gp.predict(X + 0.05, True), atol=0.01)


@pytest.mark.parametrize(
    ("settings", "censored", "message"),
    [
        ({"bounds": (0, 100)}, None, r"row \d+ has -.*bounds=\(0.0, 100.0\) rules out"),
        ({"bounds": (3, 1)}, None, "bounds must be the least and the greatest"),
        ({"bounds": (1,)}, None, "bounds must be the least and the greatest"),
        ({}, -1, "Every value is censored on the same side"),
        ({}, np.arange(30), "censored must be -1, 0 or 1, but row 2 has 2"),
        ({}, np.arange(30) < 3, "censored must say the side"),
    ],
)
def test_bad_limits_are_refused_by_their_cause(settings, censored, message):
    with pytest.raises(ValueError, match=message):
        DifferenceFilterGP(**settings).fit(*field(30), censored=censored)
