"""Zones, large blocks under a warp, and suggested sites."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm
from sklearn.gaussian_process.kernels import WhiteKernel

import skcovprec
from skcovprec import DifferenceFilterGP, simulate, suggest_sites
from skcovprec.inference.data._warps import Power
from skcovprec.kernels import Matern

CELLS = (np.argwhere(np.ones((16, 16))) + 0.5) / 16
ZONES = np.array(["west", "middle", "east"])[(3 * CELLS[:, 0]).astype(int)]
WEIGHTS = 1 + CELLS[:, 1]
AVERAGES = np.array([WEIGHTS * (name == ZONES) for name in np.unique(ZONES)])
AVERAGES /= AVERAGES.sum(axis=1, keepdims=True)


def survey(n=60, length=0.2, nu=0.5, sill=1.0, seed=0):
    kernel = sill * Matern(length, nu=nu) + WhiteKernel(0.1)
    X = np.random.default_rng(seed).random((n, 2))
    return kernel, X, simulate(kernel, X, random_state=seed)[:, 0]


def dense_field(kernel, X, y, targets):
    """Ordinary kriging of the field without its nugget."""
    bordered = np.block([[kernel(X), np.ones((len(X), 1))], [np.ones(len(X)), 0]])
    cross = np.vstack([kernel(X, targets), np.ones(len(targets))])
    weights = np.linalg.solve(bordered, cross)
    return y @ weights[:-1], kernel(targets, targets) - cross.T @ weights


def lognormal(mean, cov):
    expected = np.exp(mean + (cov.diagonal() + 0.1) / 2)
    return expected, np.outer(expected, expected) * np.expm1(cov)


@pytest.mark.parametrize("solver", ["dense", pytest.param("pcg", marks=pytest.mark.slow)])
def test_zones_agree_with_dense_algebra(solver):
    kernel, X, y = survey()
    gp = DifferenceFilterGP(kernel, optimizer=None, solver=solver).fit(X, y)
    found = gp.predict_zones(CELLS, ZONES, WEIGHTS, quantiles=[0.05], above=[0.5])
    at, cov = dense_field(kernel, X, y, CELLS)
    mean, std = AVERAGES @ at, np.sqrt(np.diag(AVERAGES @ cov @ AVERAGES.T))
    assert_array_equal(found["zone"], ["east", "middle", "west"])
    assert_allclose([found["mean"], found["std"]], [mean, std], atol=1e-5)
    assert_allclose(found["total_std"], found["weight"] * std, rtol=1e-4)
    assert_allclose(found["quantile_0.05"], norm.ppf(0.05, mean, std), atol=1e-4)
    assert_allclose(found["above_0.5"], norm.sf(0.5, mean, std), atol=1e-4)
    spread = np.sqrt(cov.diagonal() + 0.1)
    share, density = norm.sf(0.5, at, spread), norm.pdf(0.5, at, spread)
    assert_allclose(found["weight_above_0.5"] / found["weight"], AVERAGES @ share, atol=0.01)
    grade = AVERAGES @ (at * share + spread**2 * density) / (AVERAGES @ share)
    assert_allclose(found["mean_above_0.5"], grade, rtol=0.02)
    assert np.all(found["weight_above_0.5_low"] < found["weight_above_0.5_high"])


def test_zones_under_a_logarithm_agree_with_the_closed_form():
    kernel, X, y = survey()
    gp = DifferenceFilterGP(kernel, optimizer=None, warp="log").fit(X, np.exp(y))
    found, (at, cov) = (
        gp.predict_zones(CELLS, ZONES, WEIGHTS),
        lognormal(*dense_field(kernel, X, y, CELLS)),
    )
    assert_allclose(found["mean"], AVERAGES @ at)
    assert_allclose(found["std"], np.sqrt(np.diag(AVERAGES @ cov @ AVERAGES.T)), rtol=0.08)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("AutoKriging", {}),
        ("DifferenceFilterGP", {"kriging": "nearest"}),
        ("DifferenceFilterGP", {"error_bars": "local", "trend": "linear"}),
        ("TaperedMLE", {"taper_range": 0.4}),
        ("TaylorMaternGMRF", {"spacing": 0.05}),
        ("CirculantEmbeddingGP", {"spacing": 0.05}),
        ("LocalKriging", {}),
        ("Cokriging", {}),
        ("LatentGPRegressor", {"family": "poisson"}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_every_estimator_s_zones_match_its_draws(name, settings):
    _, X, y = survey(150)
    y = np.column_stack([y, y + survey(150, seed=1)[2]]) if name == "Cokriging" else y
    y = np.random.default_rng(0).poisson(np.exp(1 + y)) if "family" in settings else y
    gp = getattr(skcovprec, name)(random_state=0, **settings).fit(X, y)
    draws = np.tensordot(AVERAGES, gp.sample_y(CELLS, 1500, 1, include_noise=False), 1)
    found = gp.predict_zones(CELLS, ZONES, WEIGHTS, above=1.0)
    assert_allclose(found["mean"], AVERAGES @ gp.predict(CELLS), atol=1e-9)
    assert_allclose(found["std"], draws.std(axis=-1), rtol=0.12)
    assert len(set(suggest_sites(gp, CELLS, 5))) == 5


def test_many_draws_are_blurred_as_few_are():
    z, warp = np.random.default_rng(0).normal(1, 1, (200, 1, 1000)), Power(0.3)
    many, few = (warp.blurred_inverse(x, np.full((len(x), 1, 1), 0.2)) for x in (z, z[:2]))
    assert_allclose(many[:2], few, atol=1e-5)


def test_a_classifier_s_zones_hold_the_share_of_each_class():
    _, X, y = survey()
    gp = skcovprec.LatentGPClassifier(1.0 * Matern(0.2), optimizer=None).fit(X, y > np.median(y))
    found = gp.predict_zones(CELLS, ZONES, WEIGHTS)
    assert_allclose(found["mean"], AVERAGES @ gp.predict_proba(CELLS))
    assert_allclose(*found["std"].T)
    assert len(set(suggest_sites(gp, CELLS, 3))) == 3


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"zones": ZONES[1:]}, "a label for each"),
        ({"zones": np.r_[np.nan, np.ones(255)]}, "missing label"),
        ({"zones": [None, *ZONES[1:]]}, "missing label"),
        ({"weights": -WEIGHTS}, "zero or more"),
        ({"weights": WEIGHTS * (ZONES != "east")}, "'east' has no weight"),
        ({"above": [np.nan]}, "finite thresholds"),
        ({"quantiles": [5]}, "between 0 and 1"),
    ],
)
def test_bad_zones_are_named(arguments, words):
    kernel, X, y = survey()
    with pytest.raises(ValueError, match=words):
        gp = DifferenceFilterGP(kernel, optimizer=None).fit(X, y)
        gp.predict_zones(CELLS, **{"zones": ZONES} | arguments)


@pytest.mark.slow_except("60-0.2-0.5")
@pytest.mark.parametrize(
    ("n", "length", "nu"), [(60, 0.2, 0.5), (20, 0.05, 0.5), (150, 0.1, 1.5), (60, 0.15, 2.5)]
)
def test_a_block_s_std_under_a_logarithm_is_near_the_exact_one(n, length, nu):
    kernel, X, y = survey(n, length, nu, sill=1.5)
    gp = DifferenceFilterGP(kernel, optimizer=None, warp="log").fit(X, np.exp(y))
    nodes = (np.argwhere(np.ones((30, 30))) + 0.5) / 30 - 0.5
    for size in 0.05, 0.3, 1.0:
        exact = lognormal(*dense_field(kernel, X, y, 0.5 + size * nodes))[1].mean() ** 0.5
        assert gp.predict_block([[0.5, 0.5]], size, True)[1] == pytest.approx(exact, rel=0.2)


def test_suggested_sites_are_the_greedy_best_by_dense_algebra():
    kernel, X, y = survey(20)
    gp, cells = DifferenceFilterGP(kernel, optimizer=None).fit(X, y), CELLS[::7]
    for pick in suggest_sites(gp, cells, 3):
        more = (np.vstack([X, place]) for place in cells)
        left = [dense_field(kernel, x, np.zeros(len(x)), cells)[1].trace() for x in more]
        assert pick == np.argmin(left)
        X = np.vstack([X, cells[pick]])


def test_a_threshold_draws_suggestions_to_its_contour():
    X = np.random.default_rng(0).random((60, 2))
    gp = DifferenceFilterGP(1.0 * Matern(3.0) + WhiteKernel(1e-4), optimizer=None).fit(X, X[:, 0])
    assert np.abs(CELLS[suggest_sites(gp, CELLS, 4, above=0.7), 0] - 0.7).max() < 0.1
