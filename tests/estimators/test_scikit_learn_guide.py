"""Each row of the guide for scikit-learn's users, against `GaussianProcessRegressor`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, Matern, WhiteKernel

from skcovprec import DifferenceFilterGP, simulate
from skcovprec.io import load_model, save_model

rng = np.random.default_rng(0)
X, PLACES = rng.random((80, 2)), rng.random((9, 2))
y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))
KERNEL = ConstantKernel() * Matern(0.5) + WhiteKernel(0.1)


def lbfgs(obj_func, initial_theta, bounds):
    found = minimize(obj_func, initial_theta, method="L-BFGS-B", jac=True, bounds=bounds)
    assert obj_func(found.x, eval_gradient=False) == pytest.approx(found.fun)
    return found.x, found.fun


def test_the_likelihood_and_its_gradient():
    theirs = GaussianProcessRegressor(KERNEL, alpha=0, optimizer=None).fit(X, y)
    ours = DifferenceFilterGP(KERNEL, trend=None, optimizer=None).fit(X, y)
    both = (
        gp.log_marginal_likelihood(KERNEL.theta + 0.3, eval_gradient=True) for gp in (ours, theirs)
    )
    assert_allclose(*(np.r_[pair] for pair in both))


def test_a_callable_optimizer(tmp_path):
    theirs = GaussianProcessRegressor(KERNEL, alpha=0, optimizer=lbfgs).fit(X, y)
    ours = DifferenceFilterGP(KERNEL, trend=None, optimizer=lbfgs).fit(X, y)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-4)
    save_model(ours, tmp_path / "m.json")
    assert_allclose(load_model(tmp_path / "m.json").fit(X, y).predict(PLACES), ours.predict(PLACES))
    with pytest.raises(ValueError, match="3 finite values"):
        ours.set_params(optimizer=lambda *_, bounds: ([0.0], 0.0)).fit(X, y)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"solver": "pcg"}, {"likelihood": "filter"}], ids=str)
def test_a_callable_optimizer_on_the_fast_paths(settings):
    def plain(obj_func, initial_theta, bounds):
        return minimize(obj_func, initial_theta, jac=True, bounds=bounds).x, None

    dense = DifferenceFilterGP(KERNEL).fit(X, y)
    fast = DifferenceFilterGP(KERNEL, optimizer=plain, random_state=0, **settings).fit(X, y)
    assert dense.log_marginal_likelihood(fast.kernel_.theta) > dense.log_marginal_likelihood() - 0.1


def test_normalize_y_is_a_constant_factor():
    values, kernel = 50 * y + 1000, RBF(0.3) + WhiteKernel(0.1)
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None, normalize_y=True)
    ours = DifferenceFilterGP(ConstantKernel(values.var()) * kernel, trend=None, optimizer=None)
    mean, std = ours.fit(X, values - values.mean()).predict(PLACES, return_std=True)
    assert_allclose([mean + values.mean(), std], theirs.fit(X, values).predict(PLACES, True))


def test_a_fit_without_noise_needs_the_jitter_that_is_scikit_learns_default():
    smooth, ours = np.sin(3 * X[:, 0]), DifferenceFilterGP(RBF(1.0), trend=None, optimizer=None)
    with pytest.raises(ValueError, match="singular"):
        ours.fit(X, smooth)
    theirs = GaussianProcessRegressor(RBF(1.0), optimizer=None).fit(X, smooth)
    ours.fit(X, smooth, noise_var=1e-10)
    assert_allclose(ours.predict(PLACES), theirs.predict(PLACES), atol=1e-5)


def test_simulate_draws_from_the_prior():
    draws = simulate(KERNEL, PLACES, 4000, random_state=0)
    assert_allclose(
        np.cov(draws),
        GaussianProcessRegressor(KERNEL).predict(PLACES, return_cov=True)[1],
        atol=0.1,
    )
