from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import LatentGPRegressor
from skcovprec.inference.laplace._likelihood import LaplaceLikelihood
from skcovprec.inference.laplace._separation import separates
from skcovprec.inference.laplace.families._table import FAMILIES
from skcovprec.inference.optimize._objective import invert_information
from skcovprec.kernels import Matern
from skcovprec.solvers import DenseSolver, PCGSolver

KERNEL = ConstantKernel(0.6) * Matern(0.3, nu=1.5)


def fixed_fit(reference, data, kernel=KERNEL, **settings):
    own = {"family": reference.family, "family_params": reference.own, "coords": [0, 1]}
    return LatentGPRegressor(kernel, optimizer=None, **own | settings).fit(*data)


def all_free(gp):
    fit = gp._fields[0].fit
    return replace(fit.model, free_kernel=True, free=tuple(gp.family_params_)), fit.modal.field


@pytest.mark.slow_except("plain")
@pytest.mark.parametrize("case", ["plain", "censored", "shared sites", "nugget"])
def test_value_and_gradient_are_those_of_a_plain_computation(reference, case):
    if case == "censored" and reference.family == "tweedie":
        with pytest.raises(ValueError, match="takes no censored values, but row"):
            fixed_fit(reference, reference.simulate(40, 0, censor=True))
        return
    X, *values = reference.simulate(40, 0, censor=case == "censored")
    if case in ("shared sites", "nugget"):
        X[25:, :2] = X[:15, :2]
    kernel = KERNEL + WhiteKernel(0.1) if case == "nugget" else KERNEL
    model, mode = all_free(fixed_fit(reference, (X, *values), kernel))

    def plain(vector):
        at = model.at(vector)
        trend = model.data.in_user_order(at.trend(at.coef))
        return replace(reference, own=at.family.values).laplace(at.kernel(X[:, :2]), trend, *values)

    vector = model.vector + 0.1
    found = LaplaceLikelihood(model, DenseSolver(), mode)(vector)
    assert found.value == pytest.approx(plain(vector)[0], abs=1e-4)
    direction = np.random.default_rng(1).normal(size=len(vector))
    steps = 0.002 * (np.eye(len(vector)) if case != "plain" else direction[None])
    differences = [(plain(vector + h)[0] - plain(vector - h)[0]) / 2 for h in steps]
    assert_allclose(steps @ found.score, differences, rtol=2e-3, atol=2e-6)


def test_the_field_is_that_of_a_plain_computation(reference):
    X, *values = reference.simulate(40, 2)
    gp = fixed_fit(reference, (X, *values))
    new = np.random.default_rng(3).random((9, 3))
    H, H_new = (np.c_[np.ones(len(x)), x[:, 2]] for x in (X, new))
    K, cross = KERNEL(X[:, :2]), KERNEL(new[:, :2], X[:, :2])
    value, mode, W = reference.laplace(K, H @ gp.trend_coef_, *values)
    mean = H_new @ gp.trend_coef_ + cross @ np.linalg.solve(K, mode - H @ gp.trend_coef_)
    inverse = np.linalg.inv(K + np.diag(1 / W))
    left = H_new - cross @ inverse @ H
    variance = 0.6 - np.sum(cross @ inverse * cross, axis=1)
    variance += np.sum(left @ np.linalg.inv(H.T @ inverse @ H) * left, axis=1)
    assert_allclose(gp.predict_latent(new, True), [mean, np.sqrt(variance)], atol=1e-4)
    assert gp.log_marginal_likelihood() == pytest.approx(value, abs=1e-4)


@pytest.mark.slow_except("poisson")
def test_the_iterative_score_is_the_dense_one_within_its_stated_error(reference):
    data = reference.simulate(600, 4, censor=reference.family == "gaussian")
    model, mode = all_free(fixed_fit(reference, data))
    exact = LaplaceLikelihood(model, DenseSolver(), mode)(model.vector + 0.05)
    probed = LaplaceLikelihood(model, PCGSolver(n_probes=64, random_state=0), mode)
    found, cov = probed(exact.theta), invert_information(exact.information)
    errors, stated = (
        np.sqrt(cov.diagonal()),
        np.sqrt(probed.probe_cov().diagonal()),
    )
    assert np.all(stated < 0.15 * errors)
    assert np.all(np.abs(cov @ (found.score - exact.score)) < 4 * stated + 0.02 * errors)
    value, error = probed.value()
    assert abs(value - exact.value) < 4 * error + 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("reference", "layout"),
    [*((name, "scattered") for name in FAMILIES), ("poisson", "grid"), ("binomial", "sphere")],
    indirect=["reference"],
)
def test_the_iterative_fit_is_the_dense_one(reference, layout):
    X, *values = reference.simulate(700, 5)
    if layout == "grid":
        X[:, :2] = np.round(X[:, :2] * 30) / 30
    metric, scale = ("lonlat", [200, 80, 1]) if layout == "sphere" else ("euclidean", 1)
    kernel = ConstantKernel() * Matern(1000.0 if layout == "sphere" else 0.3, nu=1.5)
    settings = {"family": reference.family, "coords": [0, 1], "metric": metric, "random_state": 0}
    dense, fast = (
        LatentGPRegressor(kernel, solver=solver, **settings).fit(X * scale, *values)
        for solver in ("dense", "pcg")
    )
    errors = np.sqrt(dense.theta_cov_.diagonal())
    assert np.all(np.abs(fast.kernel_.theta - dense.kernel_.theta) < 0.3 * errors)
    assert_allclose(np.sqrt(fast.theta_cov_.diagonal()), errors, rtol=0.2)
    for name, error in dense.family_params_std_.items():
        assert abs(fast.family_params_[name] - dense.family_params_[name]) < 0.3 * error
    new = np.random.default_rng(6).random((50, 3)) * scale
    (mean, std), found = dense.predict_latent(new, True), fast.predict_latent(new, True)
    assert np.abs((found[0] - mean) / std).max() < 0.1
    assert_allclose(found[1], std, rtol=0.05)
    assert_allclose(fast.loo_predict(), dense.loo_predict(), rtol=0.05, atol=0.02)
    assert ("grid" in fast.summary()) == (layout == "grid")


def test_standard_errors_are_the_curvature_of_the_profile_likelihood():
    rng = np.random.default_rng(7)
    X = rng.random((120, 2))
    y = rng.negative_binomial(3, 3 / (3 + np.exp(2 + np.sin(6 * X[:, 0]))))
    gp = LatentGPRegressor(KERNEL, family="negative-binomial").fit(X, y)
    top, gradient = gp.log_marginal_likelihood(eval_gradient=True)
    assert np.abs(gradient).max() < 0.01
    slopes = [gp.log_marginal_likelihood(gp.kernel_.theta - h, True)[1] for h in 0.02 * np.eye(2)]
    assert_allclose((slopes - gradient) / 0.02, np.linalg.inv(gp.theta_cov_), rtol=0.05)
    shape, error = gp.family_params_["shape"], gp.family_params_std_["shape"]
    falls = [
        top - gp.set_params(family_params={"shape": x}).fit(X, y).log_marginal_likelihood()
        for x in shape * np.exp(np.array([-0.5, 0.5]) * error / shape)
    ]
    assert np.mean(falls) == pytest.approx(0.5**2 / 2, rel=0.05)


def test_separation_is_found_just_where_a_linear_programme_finds_it():
    rng, outcomes = np.random.default_rng(8), set()
    for k in range(60):
        basis = np.c_[np.ones(12), rng.normal(size=12), np.arange(12) < 3]
        pulls = np.where(rng.logistic(size=12) < 2 * basis[:, 1], k % 2, -1.0)
        signed = basis * pulls[:, None]
        held = basis * (pulls == 0)[:, None]
        best = linprog(-signed.sum(axis=0), -signed, np.zeros(12), held, np.zeros(12), (-1, 1))
        assert separates(np.linalg.qr(basis)[0], pulls) == (best.fun < -1e-7)
        outcomes.add(best.fun < -1e-7)
    assert len(outcomes) == 2


@pytest.mark.slow
@pytest.mark.parametrize("nugget", [False, True])
def test_dense_noisy_sites_are_grouped_without_changing_the_answer(nugget):
    rng = np.random.default_rng(9)
    X, new = rng.random((1500, 2)), rng.random((300, 2))
    y = rng.logistic(size=1500) < np.sin(5 * X[:, 0]) - 1
    kernel = ConstantKernel(0.7) * Matern(1.0, nu=0.5)
    kernel = kernel + WhiteKernel(0.2) if nugget else kernel
    dense, fast = (
        LatentGPRegressor(kernel, family="binomial", optimizer=None, solver=solver).fit(X, y)
        for solver in ("dense", PCGSolver(random_state=0))
    )
    (mean, std), found = (gp.predict_latent(new, True, "mean") for gp in (dense, fast))
    assert len(fast._fields[0].fit.posterior._subsets.sites) < 600
    assert np.abs((found[0] - mean) / std).max() < 0.03
    assert_allclose(found[1], std, rtol=0.025)
    model, mode = all_free(dense)
    exact = LaplaceLikelihood(model, DenseSolver(), mode)(model.vector)
    probed = LaplaceLikelihood(model, PCGSolver(n_probes=64, random_state=0), mode)
    miss = invert_information(exact.information) @ (probed(model.vector).score - exact.score)
    assert len(probed.probes.groups.centres) < 200
    assert np.all(np.abs(miss) < 4 * np.sqrt(probed.probe_cov().diagonal()) + 0.005)


@pytest.mark.slow
@pytest.mark.parametrize("reference", ["poisson"], indirect=True)
def test_iterative_standard_errors_hold_along_the_ridge_for_any_probes(reference):
    data, kernel = reference.simulate(700, 5), ConstantKernel() * Matern(0.3, nu=1.5)
    dense, *fast = (
        LatentGPRegressor(kernel, family="poisson", coords=[0, 1], solver=x, random_state=seed)
        .fit(*data)
        .theta_cov_.diagonal()
        for x, seed in [("dense", 0), ("pcg", 5), ("pcg", 8), ("pcg", 9)]
    )
    assert_allclose(np.sqrt(fast / dense), 1, atol=0.1)
