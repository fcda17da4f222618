"""PowerLaw in the estimator, against the bordered system and the density of contrasts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.interpolate import RBFInterpolator
from scipy.linalg import null_space
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel
from sklearn.preprocessing import PolynomialFeatures

from benchmarks.layouts import square
from skcovprec import DifferenceFilterGP, TaperedMLE
from skcovprec.kernels import PowerLaw


def polynomials(X, alpha):
    return PolynomialFeatures(int(alpha // 2)).fit_transform(X)


def draw(kernel, X, alpha, seed=0):
    """Its polynomial part is arbitrary."""
    rng, P = np.random.default_rng(seed), polynomials(X, alpha)
    N = null_space(P.T)
    contrasts = np.linalg.cholesky(N.T @ kernel(X) @ N) @ rng.standard_normal(N.shape[1])
    return N @ contrasts + P @ rng.normal(0, 5, P.shape[1])


def restricted_likelihood(kernel, X, y, alpha):
    N = null_space(polynomials(X, alpha).T)
    return stats.multivariate_normal(cov=N.T @ kernel(X) @ N).logpdf(N.T @ y)


def intrinsic_kriging(kernel, X, y, targets, alpha):
    P = polynomials(X, alpha)
    system = np.block([[kernel(X), P], [P.T, np.zeros((P.shape[1],) * 2)]])
    right = np.hstack([kernel(targets, X), polynomials(targets, alpha)]).T
    weights = np.linalg.solve(system, right)
    return y @ weights[: len(X)], kernel(targets) - right.T @ weights


RNG = np.random.default_rng(0)
X = RNG.random((150, 2))
TARGETS = np.vstack([RNG.random((20, 2)), [[1.2, 0.5], [-0.3, 1.3], [6.0, -9.0]]])


@pytest.mark.parametrize("alpha", [0.5, 1, 1.8, 2, 3, 4])
def test_kriging_and_likelihood_are_the_intrinsic_ones(alpha):
    kernel = 2 * PowerLaw([1.0, 0.5], alpha=alpha, angle=20) + WhiteKernel(1e-3)
    y = draw(kernel, X, alpha)
    gp = DifferenceFilterGP(kernel, trend=None, optimizer=None).fit(X, y)
    mean, cov = intrinsic_kriging(kernel, X, y, TARGETS, alpha)
    std = np.sqrt(cov.diagonal())
    ours, our_std = gp.predict(TARGETS, return_std=True)
    assert_allclose(ours / std, mean / std, atol=1e-3)
    assert_allclose(our_std, std, rtol=1e-3)
    unit = np.outer(std, std)
    assert_allclose(gp.predict(TARGETS, return_cov=True)[1] / unit, cov / unit, atol=1e-3)
    expected = restricted_likelihood(kernel, X, y, alpha)
    assert gp.log_marginal_likelihood() == pytest.approx(expected, abs=1e-3)
    assert "restricted" in gp.summary()


def test_alpha_two_is_the_thin_plate_spline():
    y = np.sin(5 * X[:, 0]) * X[:, 1]
    gp = DifferenceFilterGP(ConstantKernel() * PowerLaw(alpha=2)).fit(X, y)
    assert_allclose(gp.predict(TARGETS), RBFInterpolator(X, y)(TARGETS), atol=1e-6)


@pytest.mark.parametrize(("alpha", "top"), [(0.8, 1.9), (1.5, 3.5), (2.6, 3.5)])
def test_estimates_maximise_the_density_of_contrasts(alpha, top):
    y = draw(3 * PowerLaw(alpha=alpha), X, top)
    kernel = ConstantKernel() * PowerLaw(alpha=1.1, alpha_bounds=(0.1, top))
    gp = DifferenceFilterGP(kernel).fit(X, y)
    best = optimize.minimize(
        lambda theta: -restricted_likelihood(kernel.clone_with_theta(theta), X, y, top),
        np.log([3, alpha]),
        method="Nelder-Mead",
    )
    assert_allclose(gp.kernel_.theta, best.x, atol=2e-3)


@pytest.mark.parametrize("alpha", [1, 2, 3])
def test_the_fit_does_not_depend_on_units(alpha):
    y = draw(PowerLaw(alpha=alpha) + WhiteKernel(0.05), X, alpha)
    kernel = ConstantKernel(1, (1e-20, 1e5)) * PowerLaw(alpha=alpha) + WhiteKernel()
    base, metres = (
        DifferenceFilterGP(kernel)
        .fit(X * unit + 1e3 * unit, y)
        .predict(TARGETS * unit + 1e3 * unit, True)
        for unit in (1, 5000)
    )
    assert_allclose(metres, base, rtol=1e-3, atol=1e-3)


@pytest.mark.slow_except("1-auto")
@pytest.mark.parametrize(("alpha", "filter"), [(1, "auto"), (2, "laplacian"), (3, "auto")])
def test_the_iterative_solver_agrees_with_dense(alpha, filter):
    grid = square(36)
    gap = np.linalg.norm(grid - 0.4, axis=1) < 0.15
    y = draw(PowerLaw([1.0, 0.5], alpha=alpha), grid[~gap], alpha)
    kernel = PowerLaw([1.0, 1.0], (1e-3, 1e3), alpha=alpha)
    dense = DifferenceFilterGP(kernel, solver="dense").fit(grid[~gap], y)
    fast = DifferenceFilterGP(kernel, solver="pcg", filter=filter, random_state=0)
    fast.fit(grid[~gap], y)
    errors = np.sqrt(dense.theta_cov_.diagonal())
    assert np.all(np.abs(fast.kernel_.theta - dense.kernel_.theta) < errors / 4)
    assert np.all(np.abs(dense.kernel_.theta - np.log([1, 0.5])) < 3 * errors)
    targets = np.vstack([grid[gap], TARGETS])
    mean, cov = intrinsic_kriging(fast.kernel_, grid[~gap], y, targets, alpha)
    ours, std = fast.predict(targets, return_std=True)
    assert_allclose(ours / std, mean / std, atol=1e-3)
    assert_allclose(std, np.sqrt(cov.diagonal()), rtol=0.02)
    draws = fast.sample_y(targets[:-1], 100)
    assert np.mean(((draws - mean[:-1, None]) / std[:-1, None]) ** 2) == pytest.approx(1, abs=0.25)


def test_draws_far_outside_the_data_have_the_kriging_variance():
    kernel = PowerLaw(alpha=1.5)
    y, far = draw(kernel, X, 1.5), 9 * np.random.default_rng(1).random((40, 2))
    gp = DifferenceFilterGP(kernel, solver="pcg", random_state=0).fit(X, y)
    mean, cov = intrinsic_kriging(kernel, X, y, far, 1.5)
    draws = np.hstack([gp.sample_y(far, 20, seed) for seed in range(3)]) - mean[:, None]
    assert np.mean(np.linalg.solve(np.linalg.cholesky(cov), draws) ** 2) == pytest.approx(
        1, abs=0.1
    )


def test_an_estimator_for_stationary_fields_refuses_it():
    with pytest.raises(ValueError, match="PowerLaw is intrinsic. Use DifferenceFilterGP"):
        TaperedMLE(PowerLaw()).fit(X, X[:, 0])
