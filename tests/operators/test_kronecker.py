import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec import DifferenceFilterGP
from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Matern, Separable, Wendland
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._kronecker import KroneckerProduct
from skcovprec.operators.products._table import field_product

RNG = np.random.default_rng(0)
SPACE = Matern([0.5, 0.2], nu=1.0, angle=30, angle_bounds="free")
SPACE_TIME = ConstantKernel(2.0) * Separable(SPACE, Matern(0.3, nu=0.5)) + WhiteKernel(0.1)


def product(*sets):
    """Most of the combinations, shuffled, and some of them twice."""
    index = np.argwhere(np.ones([len(values) for values in sets]))
    index = RNG.permutation(index)[: int(0.8 * len(index))]
    X = np.column_stack([values[i] for values, i in zip(sets, index.T, strict=True)])
    return np.vstack([X, X[:5]])


def line(n):
    return np.linspace(0, 1, n)


STATIONS = product(RNG.random((25, 2)), RNG.random(14))


@pytest.mark.parametrize(
    ("X", "kernel"),
    [
        (product(line(17), line(12)), Separable(Matern(0.3), Wendland(0.5))),
        (product(line(6), line(7), line(5)), SPACE_TIME),
        (STATIONS, SPACE_TIME + Separable(Matern(2.0), ConstantKernel()) + 0.5),
        (
            product(RNG.random(6), line(7), RNG.random(5)),
            Separable(Matern(0.4), Separable(Matern(0.2), Matern(1.0) + Wendland(0.3)), split=1),
        ),
    ],
    ids=["image", "movie", "stations", "three factors"],
)
def test_products_match_the_dense_matrix(X, kernel):
    sites = Sites.from_coordinates(X).gridded()
    matrix = CovarianceMatrix(sites, translate(kernel, sites.axes), np.zeros(len(X)))
    columns = np.random.default_rng(1).standard_normal((len(X), 3))
    for theta in (kernel.theta, kernel.theta + 0.3):
        moved = kernel.clone_with_theta(theta)
        matrix = matrix.updated(translate(moved, sites.axes))
        K, gradient = moved(X, eval_gradient=True)
        assert_allclose(matrix @ columns, K @ columns, atol=1e-11)
        expected = np.moveaxis(gradient, -1, 0) @ columns
        assert_allclose(matrix.derivative_products(columns), expected, atol=1e-10)
        assert isinstance(matrix._product, KroneckerProduct)


@pytest.mark.parametrize(
    ("X", "kernel"), [(RNG.random((200, 3)), SPACE_TIME), (STATIONS, SPACE_TIME + Matern())]
)
def test_it_is_not_used_unless_sites_and_kernel_both_split(X, kernel):
    sites = Sites.from_coordinates(X)
    product = field_product(sites, translate(kernel, sites.axes), 0.0, None)
    assert not isinstance(product, KroneckerProduct)


def test_a_space_time_fit_agrees_with_dense():
    X = product(np.random.default_rng(2).random((40, 2)), line(20))
    y = np.linalg.cholesky(SPACE_TIME(X)) @ np.random.default_rng(3).standard_normal(len(X))
    dense, fast = (
        DifferenceFilterGP(SPACE_TIME, solver=solver, random_state=0).fit(X, y)
        for solver in ("dense", "pcg")
    )
    errors = np.sqrt(dense.theta_cov_.diagonal())
    assert np.all(np.abs(fast.kernel_.theta - dense.kernel_.theta) < errors / 4)
    assert np.all(np.abs(dense.kernel_.theta - SPACE_TIME.theta) < 3 * errors)
