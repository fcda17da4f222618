"""Noise with its own parameters, loadings, and products to targets, against dense matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, Hyperparameter, WhiteKernel

from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.kernels import Matern, Separable
from skcovprec.kernels._covariance import Covariance
from skcovprec.kernels._noise import Noise
from skcovprec.kernels._parameters import parameters
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._kronecker import KroneckerProduct
from skcovprec.operators.products._table import _fastest, multiply_across
from skcovprec.solvers import DenseSolver, PCGSolver

rng = np.random.default_rng(0)
POINTS = rng.random((300, 2))
POINTS = POINTS[spatial_order(POINTS)]
SITES, COLUMNS = Sites.from_coordinates(POINTS), rng.standard_normal((300, 2))
KERNEL = 2.0 * Matern(0.2, nu=0.5) + WhiteKernel(0.05)


def with_one_more_parameter(kernel):
    covariance = translate(kernel, SITES.axes)
    return replace(covariance, derivatives=(*covariance.derivatives, Covariance()))


def noisier_in_the_east():
    """The matrix, and its dense form with derivatives. The last is in the eastern noise."""
    east = 0.3 * (POINTS[:, 0] > 0.5)
    noise = Noise(0.01 + east, (0.0, 0.0, 0.0, east))
    K, gradient = KERNEL(POINTS, eval_gradient=True)
    dense = np.array([K + np.diag(0.01 + east), *np.moveaxis(gradient, -1, 0), np.diag(east)])
    return CovarianceMatrix(SITES, with_one_more_parameter(KERNEL), noise), dense


def test_a_parameter_of_the_noise_has_its_products():
    matrix, dense = noisier_in_the_east()
    assert_allclose(matrix @ COLUMNS, dense[0] @ COLUMNS, atol=1e-9)
    assert_allclose(matrix.derivative_products(COLUMNS), dense[1:] @ COLUMNS, atol=1e-9)
    assert_allclose(matrix.arrays(), dense, atol=1e-12)


@pytest.mark.parametrize("solver", [DenseSolver(), PCGSolver(n_probes=32, random_state=0)], ids=str)
def test_a_parameter_of_the_noise_has_its_trace(solver):
    matrix, dense = noisier_in_the_east()
    moved = np.linalg.solve(dense[0], dense[1:])
    traces = solver.factor(matrix).traces()
    assert_allclose(traces.values, np.trace(moved, axis1=1, axis2=2), rtol=0.003)
    assert_allclose(traces.information, np.einsum("aij,bji->ab", moved, moved) / 2, rtol=0.03)


def test_the_noise_can_change_between_solves():
    matrix, solver = (
        CovarianceMatrix(SITES, translate(KERNEL, SITES.axes), np.zeros(300)),
        PCGSolver(),
    )
    first, variances = solver.factor(matrix), np.linspace(0, 2, 300)
    first.solve(COLUMNS)
    second = solver.factor(matrix.updated(matrix.covariance, Noise(variances)), first)
    expected = np.linalg.solve(KERNEL(POINTS) + np.diag(variances), COLUMNS)
    assert_allclose(second.solve(COLUMNS), expected, atol=1e-4)


def test_the_kronecker_product_serves_targets_too():
    def by_date(places, dates):
        return np.array([[*place, date] for place in places for date in dates])

    kernel = Separable(Matern(0.3), Matern(2.0, nu=0.5))
    points, targets = (
        by_date(POINTS[:40], range(9))[::-1][:300],
        by_date(POINTS[50:90], [0.5, 3, 11]),
    )
    sites = Sites.from_coordinates(points)
    covariance = translate(kernel, sites.axes).fixed()
    assert KroneckerProduct.if_fastest(sites, covariance, 1e-12, targets, _fastest)
    found = multiply_across(sites, covariance, 0.0, targets, COLUMNS)
    assert_allclose(found, kernel(targets, points) @ COLUMNS, atol=1e-11)


def test_a_role_is_declared_and_not_guessed_from_a_name():
    class Foreign(RBF):
        def __init__(self, length_scale=1.0, angle=2.0):
            self.length_scale, self.angle, self.length_scale_bounds = length_scale, angle, "fixed"

        hyperparameter_angle = Hyperparameter("angle", "numeric", (1.0, 3.0))

    kernel = Foreign() * Matern([1, 2], "fixed", angle=30, angle_bounds="free")
    entries = parameters(kernel)
    assert [p.role for p in entries] == ["shape", "angle"]
    assert_allclose([p.value(x) for p, x in zip(entries, kernel.theta, strict=True)], [2, 30])
