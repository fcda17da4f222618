import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from scipy.special import kv
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Cauchy, Gneiting, Matern, Separable

X = np.random.default_rng(0).random((40, 3)) * [1, 1, 5]
X[20:30, 2], X[30:, :2] = X[:10, 2], X[:10, :2]
FREE = {
    "nu_bounds": (0.1, 5),
    "power_bounds": (0.1, 2),
    "interaction_bounds": (0.01, 1),
    "decay_bounds": (0.01, 5),
}


def test_it_is_the_covariance_of_the_kaust_competition():
    a, b, alpha = 0.08, 0.24, 0.6
    psi = b * cdist(X[:, 2:], X[:, 2:]) ** (2 * alpha) + 1
    r = (cdist(X[:, :2], X[:, :2]) / (a * psi**0.45)).clip(min=1e-12)
    shape = {"nu": 1.0, "power": 2 * alpha, "interaction": 0.9, "decay": 0.1}
    kernel = Gneiting(a * np.sqrt(2), time_scale=b ** (-0.5 / alpha), **shape)
    assert_allclose(kernel(X), r * kv(1, r) / psi, atol=1e-12)


def test_without_interaction_it_is_separable():
    separable = Separable(Matern(0.3, nu=0.5), Cauchy(2.0, alpha=1.0, beta=0.5))
    assert_allclose(Gneiting(0.3, time_scale=2.0, interaction=0)(X), separable(X), atol=1e-13)


@pytest.mark.parametrize(
    "kernel",
    [
        Gneiting([0.4, 0.2], nu=1.2, power=1.3, angle=30, angle_bounds="free", **FREE),
        Gneiting(0.4, interaction=0, power_bounds=(0.1, 2)),
        Gneiting(0.4, interaction=1, decay=0, power=2),
    ],
)
def test_it_is_positive_definite_and_its_gradient_matches_finite_differences(kernel):
    K, gradient = kernel(X, eval_gradient=True)
    assert np.linalg.eigvalsh(K)[0] > 0
    for j, step in enumerate(1e-5 * np.eye(kernel.n_dims)):
        up, down = (kernel.clone_with_theta(kernel.theta + s)(X) for s in (step, -step))
        assert_allclose(gradient[..., j], (up - down) / 2e-5, atol=1e-7)


def test_parameters_that_give_no_covariance_are_refused():
    with pytest.raises(ValueError, match="interaction <= 1"):
        Gneiting(interaction=1.5)(X)
    with pytest.raises(ValueError, match="space and then a time"):
        Gneiting()(X[:, :1])


@pytest.mark.slow
def test_a_fit_in_metres_and_days_agrees_with_dense():
    rng = np.random.default_rng(1)
    sites = np.column_stack([np.tile(1e5 * rng.random((30, 2)), (25, 1)), np.arange(750) // 30])
    truth = Gneiting(3e4, time_scale=3.0)(sites) + 0.05 * np.eye(750)
    y = np.linalg.cholesky(truth) @ rng.standard_normal(750)
    kernel = ConstantKernel() * Gneiting() + WhiteKernel()
    dense, fast = (
        DifferenceFilterGP(kernel, solver=solver, random_state=0).fit(sites, y)
        for solver in ("dense", "pcg")
    )
    errors = np.sqrt(dense.theta_cov_.diagonal())
    assert np.all(np.abs(dense.kernel_.theta - np.log([1, 3e4, 3, 0.05])) < 3 * errors)
    assert np.all(np.abs(fast.kernel_.theta - dense.kernel_.theta) < 0.3 * errors)
    new = sites[::7] + [2e3, 1e3, 0.5]
    assert_allclose(fast.predict(new, return_std=True), dense.predict(new, True), atol=0.02)
