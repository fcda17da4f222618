import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from sklearn.exceptions import FitFailedWarning
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel
from sklearn.model_selection import KFold
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcovprec import AutoKriging, DifferenceFilterGP, TaperedMLE, simulate
from skcovprec.inference import _plan
from skcovprec.inference.selection import _race
from skcovprec.inference.selection._candidates import Shape, Structure
from skcovprec.kernels import Matern, TwoScaleMatern
from skcovprec.metrics import crps_score


def field(kernel, n=400, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.random((n, 2))
    return X, np.linalg.cholesky(kernel(X)) @ rng.normal(size=n)


@pytest.mark.slow_except("cloneable", "default_constructible", "predict1d")
@pytest.mark.filterwarnings("ignore:Only .* values estimate")
@parametrize_with_checks([AutoKriging()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_it_finds_anisotropy_and_smoothness():
    X, y = field(Matern([0.6, 0.1], nu=1.5, angle=30) + WhiteKernel(1e-4))
    auto = AutoKriging().fit(X, y)
    assert auto.cv_results_["name"][auto.best_index_] == "nu = 1.5, anisotropic"
    assert_allclose(auto.kernel_.k1.k2.angle % 90, 30, atol=4)
    assert auto.summary().count("chosen") == 2 and "DifferenceFilterGP: 400" in auto.summary()
    exact = DifferenceFilterGP(auto.kernel_, optimizer=None, error_bars="local").fit(X, y)
    assert_allclose(auto.predict(X[:9] / 2, True), exact.predict(X[:9] / 2, True))


@pytest.mark.slow
def test_the_simpler_model_wins_where_the_difference_is_noise():
    X, y = field(Matern(0.2, nu=0.5) + WhiteKernel(0.01))
    auto = AutoKriging().fit(X, y)
    assert auto.cv_results_["name"][auto.best_index_] == "nu = 0.5"
    assert auto.best_estimator_.trend == "constant"


@pytest.mark.parametrize(("side", "tolerance"), [(20, 1e-8), (44, 0.02)])
def test_race_scores_are_those_of_exact_kriging(side, tolerance):
    X = np.argwhere(np.ones((side, side))) / side
    kernels = [Matern(0.3, nu=nu) + WhiteKernel(0.003) for nu in (0.5, 1.5)]
    y = simulate(kernels[1], X, random_state=0).ravel() + 5 * X[:, 0]
    rng = np.random.default_rng(0)
    clouds = [ndimage.gaussian_filter(rng.normal(size=(side, side)), 3).ravel() for _ in "abc"]
    cv = [(c < np.quantile(c, 0.7), c >= np.quantile(c, 0.7)) for c in clouds]
    models = [DifferenceFilterGP(kernel, trend="linear", optimizer=None) for kernel in kernels]
    results = AutoKriging(models, cv=cv).fit(X, y).cv_results_
    for model, raced in zip(models, results["crps"], strict=True):
        exact = [crps_score(y[b], *model.fit(X[a], y[a]).predict(X[b], True)) for a, b in cv]
        assert_allclose(raced, np.mean(exact), rtol=tolerance)


def test_the_targets_decide_the_winner():
    X, y = field(Matern(0.05) + WhiteKernel(1e-3), 500)
    y += 3 * X[:, 0]
    right_nearby = DifferenceFilterGP(Matern(0.05) + WhiteKernel(1e-3), optimizer=None)
    right_afar = DifferenceFilterGP(WhiteKernel(1.0), trend="linear", optimizer=None)
    auto = AutoKriging([right_nearby, right_afar])
    assert auto.fit(X, y).best_index_ == 0
    assert auto.fit(X, y, X_target=[1.3, 0] + X * [0.1, 1]).best_index_ == 1


@pytest.mark.filterwarnings("ignore:Only .* values estimate")
def test_targets_may_be_named_coordinates_without_the_covariates():
    X, y = field(Matern(0.2) + WhiteKernel(0.01), 60)
    frame = pd.DataFrame({"depth": X[:, 0] ** 2, "x": X[:, 0], "y": X[:, 1]})
    auto = AutoKriging([1.0 * Matern() + WhiteKernel()], coords=["x", "y"])
    whole = auto.fit(frame, y, X_target=frame + 0.1).cv_results_["crps"]
    assert auto.fit(frame, y, X_target=frame[["y", "x"]] + 0.1).cv_results_["crps"] == whole
    assert auto.fit(frame, y, X_target=X + 0.1).cv_results_["crps"] == whole
    with pytest.raises(ValueError, match=r"X_target lacks the coordinate column\(s\) \['y'\]"):
        auto.fit(frame, y, X_target=frame[["x"]])


def test_a_failing_candidate_is_reported_and_another_estimator_may_win():
    X, y = field(Matern(0.2, nu=0.5) + WhiteKernel(0.01), 50)
    singular = DifferenceFilterGP(RBF(100.0), optimizer=None)
    tapered = TaperedMLE(ConstantKernel() * Matern(nu=0.5))
    with pytest.warns(FitFailedWarning, match="1 of the candidates.*singular"):
        auto = AutoKriging([singular, tapered], cv=KFold(3)).fit(X, y)
    assert isinstance(auto.best_estimator_, TaperedMLE) and "failed" in auto.summary()
    with pytest.raises(ValueError, match="singular"):
        AutoKriging([singular]).fit(X, y)
    with pytest.raises(TypeError, match=r"candidates\[0\] is 'matern'"):
        AutoKriging(["matern"]).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kernel", "raced"), [(Matern(0.2, nu=0.4), False), (Matern(0.1, nu=1.5), True)]
)
def test_on_many_sites_a_smooth_kernel_is_raced_only_if_the_field_may_be_smooth(
    kernel, raced, monkeypatch
):
    monkeypatch.setattr(_plan, "_MANY_SITES", 600)
    auto = AutoKriging(error_bars="model").fit(*field(kernel + WhiteKernel(1e-3), 900))
    assert ("nu = 1.5" in auto.cv_results_["name"]) == raced


@pytest.mark.slow
@pytest.mark.parametrize(("many", "held"), [(600, True), (10_000, False)])
def test_on_many_sites_two_scales_keep_the_ratio_of_the_race(many, held, monkeypatch):
    monkeypatch.setattr(_plan, "_MANY_SITES", many)
    X, y = field(TwoScaleMatern(0.03, ratio=15, weight=10) + WhiteKernel(1e-3), 900)
    monkeypatch.setattr(_race, "default_kernels", lambda data, ranges: {})
    two = {Shape(Structure.TWO_SCALES): 1.0 * TwoScaleMatern(0.05) + WhiteKernel(0.01)}
    monkeypatch.setattr(_race.Race, "_first_kernels", staticmethod(lambda data: two))
    winner = AutoKriging(error_bars="model").fit(X, y).best_estimator_
    assert winner.kernel_.n_dims == 5 - held
    assert (winner.kernel_.k1.k2.ratio == winner.kernel.k1.k2.ratio) == held


@pytest.mark.slow
def test_beyond_ten_thousand_sites_the_default_is_as_good_as_the_true_model():
    rng = np.random.default_rng(0)
    X, true = rng.random((10_900, 2)), Matern([0.12, 0.04], nu=0.5, angle=30) + WhiteKernel(0.02)
    y = 5 + simulate(true, X, random_state=0)[:, 0]
    auto = AutoKriging(random_state=0).fit(X[400:], y[400:])
    assert "maximises Vecchia's likelihood" in auto.summary()
    mean, std = auto.predict(X[:400], return_std=True)
    best = DifferenceFilterGP(true, optimizer=None).fit(X[400:], y[400:]).predict(X[:400], True)
    assert crps_score(y[:400], mean, std) < 1.01 * crps_score(y[:400], *best)
    assert 0.92 < np.mean(np.abs(y[:400] - mean) < 1.96 * std) < 0.98

    # Beyond the nearest 1,500 sites, no weight of this rough field is felt.
    near = 400 + np.argsort(np.linalg.norm(X[400:] - X[0], axis=1))[:1500]
    weights = np.linalg.solve(auto.kernel_(X[near]), auto.kernel_(X[near], X[:1]))[:, 0]
    level = auto.trend_coef_[0]
    assert abs(mean[0] - level - weights @ (y[near] - level)) < 0.01 * std[0]
