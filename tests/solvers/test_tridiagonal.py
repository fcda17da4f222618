import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as sk

from skcovprec import DifferenceFilterGP
from skcovprec.geometry._sites import Sites
from skcovprec.inference.gaussian import _line
from skcovprec.kernels import Matern
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers import DenseSolver, PCGSolver

KERNELS = [
    2.0 * Matern(0.3, nu=0.5) + sk.WhiteKernel(0.1),
    sk.WhiteKernel(0.1) + sk.Matern(0.01, nu=0.5) * 3.0,
    sk.ConstantKernel(2.0, "fixed") * Matern(50.0, nu=0.5),
]


def series(n=300):
    rng = np.random.default_rng(0)
    x = rng.random(n)
    x[:5] = x[5:10]
    y = np.cumsum(rng.normal(0, 0.1, n))[np.argsort(np.argsort(x))] + rng.normal(0, 0.2, n)
    return x[:, None], y, rng.uniform(0.001, 0.01, n)


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_factor_and_products_match_dense(kernel):
    X, y, noise = series()
    sites, rhs = Sites.from_coordinates(np.sort(X, axis=0)), np.c_[y, noise]
    fast, dense = (CovarianceMatrix(sites, translate(kernel, sites.axes), noise) for _ in "ab")
    ours, theirs = PCGSolver().factor(fast), DenseSolver().factor(dense)
    assert_allclose(fast @ rhs, dense @ rhs, atol=1e-10)
    assert_allclose(fast.derivative_products(rhs), dense.derivative_products(rhs), atol=1e-10)
    assert_allclose(ours.solve(rhs), theirs.solve(rhs), atol=1e-7)
    assert_allclose(ours.draw(rhs), theirs.draw(rhs), atol=1e-9)
    assert_allclose(ours.logdet(), theirs.logdet())
    assert_allclose(ours.traces().values, theirs.traces().values)
    assert_allclose(ours.information(), theirs.information(), rtol=1e-6)


@pytest.mark.slow_except("100-True")
@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("sample", [100, 30_000])
def test_fit_and_kriging_match_dense(reml, sample, monkeypatch):
    monkeypatch.setattr(_line, "_SAMPLE", sample)
    X, y, noise = series()
    ours, dense = (
        DifferenceFilterGP(KERNELS[0], trend="linear", reml=reml, solver=name).fit(X, y, noise)
        for name in ("pcg", "dense")
    )
    assert ours.n_probes_ == 0 and ours.summary().endswith("- None.")
    assert_allclose(ours.kernel_.theta, dense.kernel_.theta, atol=2e-3)
    assert_allclose(ours.theta_cov_, dense.theta_cov_, rtol=1e-2)
    assert_allclose(ours.log_marginal_likelihood(), dense.log_marginal_likelihood(), atol=1e-6)
    dense.set_params(kernel=ours.kernel_, optimizer=None).fit(X, y, noise)
    targets = np.r_[X, np.linspace(-0.5, 1.5, 70_000)[:, None]]
    assert_allclose(ours.predict(targets, True), dense.predict(targets, True), atol=1e-9)
    assert_allclose(ours.loo_predict(), dense.loo_predict(), atol=1e-9)
