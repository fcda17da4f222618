"""What the tapered, circulant and Markov estimators say, and do, about their approximations."""

import re
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.exceptions import ConvergenceWarning
from sklearn.gaussian_process.kernels import WhiteKernel

from benchmarks import approximations
from skcovprec import (
    CirculantEmbeddingGP,
    DifferenceFilterGP,
    TaperedMLE,
    TaylorMaternGMRF,
    simulate,
)
from skcovprec.inference.periodic import _effort
from skcovprec.inference.prediction._crps import crps
from skcovprec.inference.prediction._loss import ExactPredictions, expected_crps
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern
from skcovprec.metrics import crps_score

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SMOOTH = 1.0 * Matern(0.4, nu=1.5) + WhiteKernel(1e-4)
ROUGH = 1.0 * Matern(0.1, nu=0.5) + WhiteKernel(0.1)


def field(kernel, n, n_test=0, seed=0):
    X = np.random.default_rng(seed).random((n + n_test, 2))
    y = np.linalg.cholesky(kernel(X)) @ np.random.default_rng(seed + 1).normal(size=len(X))
    return (X[:n], y[:n], X[n:], y[n:]) if n_test else (X, y)


def text(gp):
    return " ".join(gp.summary().split())


def test_the_expected_crps_is_that_of_quadrature():
    values = stats.norm(0.3, 2.0).ppf((np.arange(20_000) + 0.5) / 20_000)
    found = expected_crps(
        (np.array([[0.3]]), np.array([4.0])), (np.array([[1.0]]), np.array([0.25]))
    )
    assert found[0, 0] == pytest.approx(crps(np.abs(values - 1), 0.5).mean(), rel=1e-4)


@pytest.mark.parametrize("n", [400, 900], ids=["dense", "subsets"])
def test_the_loss_of_a_wrong_kernel_is_what_new_data_show(n):
    X, y, X_test, y_test = field(ROUGH, n, 700)
    wrong = 1.0 * Matern(0.1, nu=2.5) + WhiteKernel(0.05)
    right, other = (DifferenceFilterGP(k, optimizer=None).fit(X, y) for k in (ROUGH, wrong))
    scores = [crps_score(y_test, *gp.predict(X_test, return_std=True)) for gp in (right, other)]
    exact = ExactPredictions(right._fitted.posterior.data, ROUGH)
    loss = exact.loss_of_kernel(wrong)
    assert_allclose([loss.at_sites, loss.between], scores[1] / scores[0] - 1, atol=0.04)
    assert loss.worst > 0.05
    assert exact.loss_of_kernel(ROUGH).worst == pytest.approx(0, abs=1e-12)
    assert abs(exact.loss_of_posterior(right._fitted.posterior).worst) < 0.003


@pytest.mark.parametrize(
    "gp",
    [
        TaylorMaternGMRF(SMOOTH, spacing=0.2),
        CirculantEmbeddingGP(SMOOTH, spacing=0.1),
        CirculantEmbeddingGP(SMOOTH, spacing=0.1, embedding="wrapped"),
        TaperedMLE(SMOOTH, taper_range=0.1, likelihood="one-taper", kriging="tapered"),
    ],
    ids=["markov", "circulant", "wrapped", "tapered"],
)
def test_a_harmful_approximation_warns_and_its_advice_mends_it(gp):
    X, y, X_test, y_test = field(SMOOTH, 150, 300)

    def loss():
        ours, exact = (x.predict(X_test, True) for x in (gp, DifferenceFilterGP(SMOOTH).fit(X, y)))
        return crps_score(y_test, *ours) / crps_score(y_test, *exact) - 1

    with pytest.warns(UserWarning, match="Predictions suffer") as caught:
        gp.fit(X, y)
    assert len(caught) == 1 and min(loss(), gp.prediction_loss_) > 0.05
    assert "Predictions suffer" in text(gp)
    gp.set_params(**approximations.advice(str(caught[0].message))).fit(X, y)
    assert loss() < 0.05 and gp.prediction_loss_ <= 0.02


@pytest.mark.parametrize(
    "gp",
    [TaperedMLE(ROUGH), CirculantEmbeddingGP(ROUGH), TaylorMaternGMRF(ROUGH, approximation="auto")],
    ids=["tapered", "circulant", "markov"],
)
def test_a_harmless_approximation_is_kept_and_stated(gp):
    gp.fit(*field(ROUGH, 200))
    stated = re.search(r"CRPS of predictions is (\S+)% at 200 sites .* (\S+)% at 384 pl", text(gp))
    assert max(map(float, stated.groups())) == pytest.approx(100 * gp.prediction_loss_, abs=0.051)
    assert gp.prediction_loss_ < 0.02


@pytest.mark.slow
def test_a_taper_that_cannot_see_the_range_gives_way_unless_it_is_asked_for():
    X = np.random.default_rng(0).random((200, 2))
    y = np.sin(6 * X[:, 0]) + X[:, 1] + np.random.default_rng(1).normal(0, 0.01, 200)
    gp, exact = TaperedMLE().fit(X, y), DifferenceFilterGP().fit(X, y)
    assert "from the untapered likelihood" in text(gp)
    assert_allclose(gp.kernel_.theta, exact.kernel_.theta, atol=0.05)
    assert_allclose(gp.theta_cov_.diagonal(), exact.theta_cov_.diagonal(), rtol=0.1)
    with pytest.warns(UserWarning, match="Predictions suffer.*Use taper_range='auto'"):
        gp.set_params(taper_range=gp.taper_range_).fit(X, y)


def test_without_a_lattice_the_markov_estimator_is_the_exact_one():
    X, y = field(SMOOTH, 150)
    X[75:] += 1e6  # No lattice can hold these two clusters.
    gp = TaylorMaternGMRF(SMOOTH, approximation="auto", optimizer=None).fit(X, y)
    exact = DifferenceFilterGP(SMOOTH, optimizer=None).fit(X, y)
    assert (gp.approximation_, gp.lattice_) == ("none", None) and not hasattr(gp, "precision_")
    assert_allclose(gp.predict(X + 0.01, True), exact.predict(X + 0.01, True), atol=1e-9)
    assert gp.log_marginal_likelihood(SMOOTH.theta) == pytest.approx(
        exact.log_marginal_likelihood()
    )


@pytest.mark.filterwarnings("ignore:Predictions suffer")
@pytest.mark.parametrize("approximation", ["taylor", "rational", "fitted", "none"])
def test_a_saved_markov_model_gives_its_map(tmp_path, approximation):
    X = np.argwhere(np.random.default_rng(0).random((12, 12)) < 0.8) / 12
    y = simulate(ROUGH, X, random_state=0)[:, 0]
    gp = TaylorMaternGMRF(ROUGH, approximation=approximation).fit(X, y)
    save_model(gp, tmp_path / "model.json")
    again, places = load_model(tmp_path / "model.json").fit(X, y), 1.4 * X - 0.2
    assert_allclose(again.predict(places, True), gp.predict(places, True), atol=1e-9)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.3])
def test_the_fitted_field_is_closer_than_partial_fractions_of_its_size(nu):
    X, y = field(ROUGH, 9)
    gp = TaylorMaternGMRF(Matern(12.0, nu=nu), optimizer=None, spacing=1, padding=50)
    with warnings.catch_warnings(action="ignore"):
        fractions = (
            gp.set_params(approximation="rational", order=1).fit(40 * X, y).covariance_error_
        )
        size = sum(gp._markov_covariance.field.degrees)
        fitted = gp.set_params(approximation="fitted", order=size).fit(40 * X, y).covariance_error_
    assert fitted < min(fractions, 0.04)


def test_dense_sites_of_a_long_range_get_cells_that_part_them():
    X = np.random.default_rng(0).random((600, 2)) ** 2
    kernel = 1.0 * Matern(2.0, nu=1.16) + WhiteKernel(1e-6)
    y = simulate(kernel, X, random_state=0)[:, 0]
    gp = TaylorMaternGMRF(kernel, optimizer=None)
    with warnings.catch_warnings(action="ignore"):
        gp.fit(X, y)
    assert gp.order_ == 2 and gp.spacing_.max() < 0.015


def on_a_grid(kernel, side):
    X = np.argwhere(np.random.default_rng(0).random((side, side)) < 0.8) * 1.0
    return X, simulate(kernel, X, random_state=0)[:, 0]


def test_the_automatic_tau_follows_the_range_on_each_axis():
    kernel = Matern([2.0, 10.0], nu=0.5)
    gp = CirculantEmbeddingGP(kernel, tau="auto", optimizer=None).fit(*on_a_grid(kernel, 16))
    assert gp.tau_.tolist() == [1.25, 2] and gp.embedding_shape_ == (20, 32)


def test_a_range_beyond_the_lattice_is_estimated_exactly():
    kernel = Matern(60.0, nu=1.5) + WhiteKernel(1e-5, "fixed")
    X, y = on_a_grid(kernel, 14)
    gp, exact = CirculantEmbeddingGP(kernel).fit(X, y), DifferenceFilterGP(kernel).fit(X, y)
    assert gp.embedding_ == "none" and "range exceeds the lattice" in text(gp)
    assert_allclose(gp.kernel_.theta, exact.kernel_.theta, atol=1e-3)
    assert gp.log_marginal_likelihood() == pytest.approx(exact.log_marginal_likelihood())


@pytest.mark.parametrize("n_draws", ["auto", 16])
def test_em_stops_when_its_solves_are_used_up(monkeypatch, n_draws):
    monkeypatch.setattr(_effort, "_MOST_IN_A_FIT", 30)
    kernel = 1.0 * Matern(3.0, nu=0.5) + WhiteKernel(0.1)
    X, y = on_a_grid(kernel, 20)
    gp = CirculantEmbeddingGP(kernel, solver="fft", n_draws=n_draws, tau=2, random_state=0)
    exact = DifferenceFilterGP(kernel).fit(X, y)
    assert gp.fit(X, y).converged_ and gp.embedding_ == "none"
    with pytest.warns(ConvergenceWarning, match="EM was given up.*embedding='auto'"):
        assert not gp.set_params(embedding="wrapped").fit(X, y).converged_
    assert np.all(
        np.abs(gp.kernel_.theta - exact.kernel_.theta) < exact.theta_cov_.diagonal() ** 0.5
    )


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("reader", ["xarray", pytest.param("arviz", marks=pytest.mark.slow)])
def test_chains_come_as_a_dataset(reader):
    library, kernel = pytest.importorskip(reader), 1.0 * Matern(2.0, nu=0.5)
    gp = CirculantEmbeddingGP(kernel, method="mcmc", n_draws=40, n_chains=2, random_state=0)
    X, y = on_a_grid(kernel, 9)
    with pytest.warns(ConvergenceWarning, match="not mixed"):
        posterior = gp.fit(X, y).to_xarray()
    assert dict(posterior.sizes) == {"chain": 2, "draw": 40}
    for name, draws in gp.chain_.items():
        assert_allclose(posterior[name], draws)
        if reader == "arviz":
            assert library.summary(posterior, round_to=9)["mean"][name] == pytest.approx(
                draws.mean()
            )
    with pytest.raises(ValueError, match="no chains"):
        gp.set_params(method="em").fit(X, y).to_xarray()


@pytest.mark.parametrize("reml", [False, True])
def test_the_trends_bias_is_that_of_dense_algebra(reml):
    X, y = field(ROUGH, 80)
    gp = TaperedMLE(ROUGH, trend="linear", taper_range=0.3, reml=reml, optimizer=None).fit(X, y)
    K, slopes = ROUGH(X, eval_gradient=True)
    t = np.minimum(np.linalg.norm(X[:, None] - X, axis=2) / 0.3, 1)
    T, H = (1 - t) ** 4 * (1 + 4 * t), np.c_[np.ones(80), X]
    inverse, slopes = np.linalg.inv(K * T), np.moveaxis(slopes, 2, 0) * T
    coef_cov = np.linalg.inv(H.T @ (inverse * T) @ H)
    residual = np.eye(80) - H @ coef_cov @ H.T @ (inverse * T)
    excess = residual @ K @ residual.T + reml * H @ coef_cov @ H.T - K
    forms = inverse @ slopes @ inverse
    expected = np.linalg.solve(
        np.einsum("aij,bij->ab", forms, slopes), np.einsum("aij,ij->a", forms * T, excess)
    )
    assert_allclose(gp._fitted_objective().trend_bias(ROUGH.theta), expected, rtol=1e-6)


def test_a_tapered_ranges_interval_reaches_farther_up():
    gp = TaperedMLE(ROUGH, taper_range=0.3).fit(*field(ROUGH, 150))
    estimate, low, high = map(
        float, re.search(r"length_scale (\S+) (\S+) (\S+)", text(gp)).groups()
    )
    plain = 1.96 * gp.theta_cov_[1, 1] ** 0.5
    assert np.log(estimate / low) == pytest.approx(plain, rel=1e-3)
    assert np.log(high / estimate) > 1.1 * plain


@pytest.mark.study
@pytest.mark.parametrize("name", approximations.SETS)
def test_real_data_are_within_five_percent_or_warned_of(shared_data, name):
    problem = approximations.SETS[name](1)
    exact = approximations.run(DifferenceFilterGP(), problem).crps
    for label, gp in approximations.ESTIMATORS.items():
        result = approximations.run(gp, problem)
        assert result.crps < 1.05 * exact or (result.warning and "auto" not in label), label
        assert result.crps > 1.02 * exact or not result.warning, label
