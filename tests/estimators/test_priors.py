"""The defaults do not believe whatever a small sample's likelihood says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import approx_fprime, minimize
from scipy.spatial.distance import pdist
from scipy.special import expit
from sklearn.gaussian_process.kernels import RBF, WhiteKernel

from benchmarks import collapse
from skcovprec import (
    AutoKriging,
    Cokriging,
    DifferenceFilterGP,
    LatentGPClassifier,
    LatentGPRegressor,
    simulate,
)
from skcovprec.estimators.base._access import fitted_model
from skcovprec.estimators.report._last_check import CollapseWarning
from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._priors import default_prior
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern, TwoScaleMatern

pytestmark = pytest.mark.filterwarnings("ignore:Only .* values estimate")


def field(n, kernel, seed=0):
    X = np.random.default_rng(seed).random((n, 2))
    return X, simulate(kernel, X, random_state=seed)[:, 0]


def test_the_priors_gradient_is_that_of_its_density():
    kernel = 2.0 * TwoScaleMatern([3.0, 0.2], angle_bounds="free") + WhiteKernel(0.1)
    prior = default_prior(kernel, Sites.from_coordinates(np.eye(3, 2), "euclidean"), 1.0)
    slopes = approx_fprime(kernel.theta, lambda theta: prior.terms(theta)[0], 1e-7)
    assert_allclose(prior.terms(kernel.theta)[1], slopes, atol=1e-4)


def test_the_winner_is_at_the_mode_of_its_posterior_and_the_summary_names_the_priors():
    X, y = field(40, Matern(0.3, nu=0.5) + WhiteKernel(0.05))
    gp = AutoKriging(random_state=0).fit(X, y)
    prior = default_prior(gp.kernel_, fitted_model(gp).data.sites, y.var())
    top = minimize(lambda x: -gp.log_marginal_likelihood(x) - prior.terms(x)[0], gp.kernel_.theta)
    assert_allclose(gp.kernel_.theta, top.x, atol=0.01)
    assert "weak priors: length scale" in " ".join(gp.summary().split())
    assert "Priors" not in DifferenceFilterGP().fit(X, y).summary()


def test_far_from_a_slope_the_map_returns_to_the_range_of_the_data():
    X, noise = field(60, WhiteKernel(0.01))
    y = 3 * X[:, 0] + noise
    mean, std = AutoKriging(random_state=0).fit(X, y).predict([[40.0, 0.5]], return_std=True)
    assert y.min() < mean[0] < y.max() and std[0] > y.std()


@pytest.mark.slow
@pytest.mark.parametrize("metal", ["zinc", "lead", "copper", "cadmium"])
def test_the_first_map_of_meuse_is_one_to_sign(meuse_file, metal):
    data = pd.read_csv(meuse_file)
    X, y = data[["x", "y"]].to_numpy(float), data[metal].to_numpy(float)
    axes = np.meshgrid(*(np.arange(x.min(), x.max(), 40) for x in X.T))
    cells = np.stack(axes, axis=-1).reshape(-1, 2)
    gp = AutoKriging(warp="auto", random_state=0).fit(X, y, X_target=cells)
    assert gp.predict(cells).max() < 1.1 * y.max()
    K, bins = gp.kernel_(X), (pdist(X) // 200).astype(int)
    model = np.bincount(bins, (K[0, 0] - K)[np.triu_indices(len(X), 1)])
    seen = np.bincount(bins, pdist(fitted_model(gp).warp.forward(y)[:, None]) ** 2 / 2)
    assert np.all(np.abs(np.log(model / seen)[:8]) < np.log(1.5))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_error_bars_that_count_the_kernels_error_cover_on_few_sites():
    true, covered = 1.0 * Matern(0.2, nu=1.5) + WhiteKernel(0.05), []
    for seed in range(60):
        X, y = field(220, true, seed)
        for kind in "model", "local":
            gp = DifferenceFilterGP(true, reml=True, error_bars=kind).fit(X[:20], y[:20])
            mean, std = gp.predict(X[20:], return_std=True)
            covered.append(np.mean(np.abs(y[20:] - mean) < 1.96 * std))
    plain, counted = np.mean(np.reshape(covered, (-1, 2)), axis=0)
    assert plain < 0.92 and 0.935 < counted < 0.985


def test_quantiles_follow_heavy_tails():
    X, y = field(2500, Matern(0.3, nu=1.5))
    y += 0.2 * np.random.default_rng(1).standard_t(3, 2500)
    kernel = Matern(0.3, nu=1.5) + WhiteKernel(0.12)
    gp = DifferenceFilterGP(kernel, optimizer=None, error_bars="local").fit(X[:800], y[:800])
    ends = gp.predict_quantiles(X[800:], [0.005, 0.25, 0.75, 0.995])
    below = np.mean(y[800:, None] < ends, axis=0)
    assert 0.46 < below[2] - below[1] < 0.56 and below[3] - below[0] > 0.982
    assert_allclose(gp.predict_exceedance(X[800:], ends[:, 3]), 0.005)


def test_negative_quantiles_of_skewed_amounts_are_a_warning_unless_a_warp_prevents_them():
    X, z = field(100, 1.5 * Matern(0.15, nu=0.5))
    with pytest.warns(UserWarning, match="positive and skewed.*5% quantiles are negative"):
        DifferenceFilterGP().fit(X, np.exp(z))
    gp = AutoKriging(warp="auto", random_state=0).fit(X, np.exp(z))
    assert gp.predict_quantiles(X + 0.1, [0.001]).min() >= 0


def test_a_stated_kernel_that_is_worse_than_a_constant_gets_a_warning():
    X, y = field(80, WhiteKernel())
    with pytest.warns(CollapseWarning, match="worse than a constant"):
        DifferenceFilterGP(1.0 * RBF(0.08, "fixed")).fit(X, y)


@pytest.mark.slow
def test_a_default_that_fails_its_last_check_falls_back_and_says_so():
    X, z = field(150, Matern(0.25, nu=0.5) + WhiteKernel(0.3), seed=1)
    y = np.where(z > 0, 1 + z, 1e-9)  # Tiny numbers in place of zeros explode under a logarithm.
    with pytest.warns(CollapseWarning, match="fails its last check"):
        gp = AutoKriging(warp="log", outliers="keep", random_state=0).fit(X, y)
    assert "Fallback:" in gp.summary()


def test_a_rare_species_is_mapped_at_its_prevalence():
    X, z = field(700, Matern(0.2, nu=0.5))
    y = np.random.default_rng(1).random(300) < expit(z[:300] - 3.3)
    chances = LatentGPClassifier(random_state=0).fit(X[:300], y).predict_proba(X[300:])[:, 1]
    assert 0.8 < chances.mean() / y.mean() < 1.25


def test_clumped_counts_keep_their_level_far_away_and_in_a_model_file(tmp_path):
    X, z = field(200, Matern(0.06, nu=1.5))
    y = np.random.default_rng(1).poisson(12.0 * (z > 1) + 0.01)
    gp = LatentGPRegressor(family="poisson").fit(X, y)
    assert 0.75 < gp.predict([[9.0, 9.0]])[0] / y.mean() < 1.3
    assert "the data's mean" in " ".join(gp.summary().split())
    save_model(gp, tmp_path / "model.json")
    again = load_model(tmp_path / "model.json").fit(X, y)
    assert_allclose(again.predict(X + 0.05), gp.predict(X + 0.05), rtol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("last", ["depth", "day"])
def test_latent_models_and_cokriging_get_a_range_for_depth_and_one_for_time(last):
    rng = np.random.default_rng(0)
    X = np.c_[1000 * rng.random((35, 2)).repeat(10, axis=0), np.tile(np.arange(10) * 2.0, 35)]
    z = simulate(Matern([600, 600, 5], nu=0.5), X, random_state=0)[:, 0]
    old, new = (pd.DataFrame(x, columns=["x", "y", last]) for x in (X[:250], X[250:]))
    both = Cokriging().fit(old, z[:250, None] + rng.normal(0, [0.1, 0.5], (250, 2)))
    counts = LatentGPRegressor(family="poisson").fit(old, rng.poisson(10 * np.exp(z[:250])))
    for mapped in both.predict(new)[:, 0], counts.predict_latent(new):
        assert np.corrcoef(mapped, z[250:])[0, 1] > 0.7


@pytest.mark.slow
def test_variables_that_never_meet_earn_no_strong_correlation():
    X, first = field(240, Matern(0.15, nu=0.5) + WhiteKernel(0.01))
    second = simulate(Matern(0.15, nu=0.5) + WhiteKernel(0.01), X, random_state=1)[:, 0]
    Y = np.where((X[:, :1] > 0.5) == [True, False], np.nan, np.c_[first, second])
    total = Cokriging().fit(X, Y).coregionalization_.sum(axis=0)
    assert abs(total[0, 1]) < 0.5 * np.sqrt(total[0, 0] * total[1, 1])


@pytest.mark.study
@pytest.mark.parametrize("n", collapse.SIZES)
@pytest.mark.parametrize("regime", [x for x in collapse.REGIMES if x != "hemlock"])
def test_no_default_is_much_worse_than_its_rival(regime, n):
    assert collapse.ratio(regime, n, range(100, 103 if n > 100 else 110)) < 1.03
