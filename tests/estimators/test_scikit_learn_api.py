import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as sk
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from skcovprec import DifferenceFilterGP
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
X, X_new = rng.random((120, 2)), rng.random((40, 2))
y = np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))


@pytest.mark.filterwarnings("ignore:Only .* values estimate")
@parametrize_with_checks([DifferenceFilterGP()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "kernel",
    [
        2 * sk.Matern([0.3, 0.6], nu=1.5) + sk.WhiteKernel(0.01),
        sk.RBF(0.2) * sk.RationalQuadratic(1, 0.5) + 0.3 + sk.WhiteKernel(0.1),
        sk.Matern(0.3, nu=0.8),
        sk.DotProduct() ** 2 + sk.WhiteKernel(0.3),
        Matern([0.5, 0.2], nu=2.5, angle=20) + sk.WhiteKernel(0.02),
    ],
    ids=repr,
)
@pytest.mark.parametrize("replicates", [False, True])
def test_a_fixed_kernel_gives_what_scikit_learn_gives(kernel, replicates):
    values = np.column_stack([y, y**2]) if replicates else y
    ours = DifferenceFilterGP(kernel, trend=None, optimizer=None).fit(X, values)
    theirs = GaussianProcessRegressor(kernel, alpha=0, optimizer=None).fit(X, values)
    for option in ("return_std", "return_cov"):
        results = (gp.predict(X_new, **{option: True}) for gp in (ours, theirs))
        for got, expected in zip(*results, strict=True):
            assert got.shape == expected.shape
            assert_allclose(got, expected, atol=1e-8, rtol=0)
    for theta in (None, kernel.theta - 0.2):
        assert ours.log_marginal_likelihood(theta) == pytest.approx(
            theirs.log_marginal_likelihood(theta), abs=1e-8
        )
    assert ours.sample_y(X_new, 3).shape == theirs.sample_y(X_new, 3).shape


def test_noise_var_is_scikit_learns_alpha():
    noise = np.linspace(0.001, 0.1, len(X))
    kernel = sk.ConstantKernel() * sk.Matern(0.3)
    ours = DifferenceFilterGP(kernel, trend=None).fit(X, y, noise_var=noise)
    theirs = GaussianProcessRegressor(kernel, alpha=noise).fit(X, y)
    assert_allclose(ours.kernel_.theta, theirs.kernel_.theta, atol=1e-3)
    assert ours.log_marginal_likelihood() >= theirs.log_marginal_likelihood() - 1e-8
    assert_allclose(*(gp.predict(X_new, return_std=True) for gp in (ours, theirs)), atol=1e-4)


def test_the_fitted_kernel_works_in_scikit_learn():
    ours = DifferenceFilterGP(trend=None).fit(X, y)
    theirs = GaussianProcessRegressor(ours.kernel_, alpha=0, optimizer=None).fit(X, y)
    assert_allclose(ours.predict(X_new), theirs.predict(X_new), atol=1e-8)


def test_grid_search_over_nested_parameters_in_a_pipeline():
    gp = DifferenceFilterGP(sk.ConstantKernel() * Matern() + sk.WhiteKernel())
    grid = {"differencefiltergp__kernel__k1__k2__nu": [0.1, 2.5]}
    search = GridSearchCV(make_pipeline(StandardScaler(), gp), grid, cv=3, n_jobs=2).fit(X, y)
    assert search.best_estimator_[-1].kernel_.k1.k2.nu == 2.5
    assert search.best_score_ > 0.95
    assert search.best_estimator_.predict(X_new, return_std=True)[1].shape == (40,)
