import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process import kernels as sk

from skcovprec.kernels import Matern, Separable
from skcovprec.kernels._anisotropy import Axes

X = np.random.default_rng(0).random((25, 4))


def test_values_and_gradients_are_those_of_the_factors_on_their_columns():
    space = 2 * Matern([0.5, 0.2], angle=30, angle_bounds="free")
    depth, time = sk.RBF(0.7), sk.Matern(0.3, nu=0.5) + 0.2
    kernel = Separable(space, Separable(depth, time), split=2)
    (A, dA), (B, dB), (C, dC) = (
        k(X[:, columns], eval_gradient=True)
        for k, columns in ((space, [0, 1]), (depth, [2]), (time, [3]))
    )
    K, gradient = kernel(X, eval_gradient=True)
    assert_allclose(K, A * B * C, atol=1e-13)
    expected = [dA * (B * C)[..., None], dB * (A * C)[..., None], dC * (A * B)[..., None]]
    assert_allclose(gradient, np.concatenate(expected, axis=2), atol=1e-12)
    assert_allclose(kernel.diag(X), K.diagonal())


def test_parameters_nest_as_in_scikit_learn():
    kernel = Separable(Matern(2.0), Matern(3.0), split=1)
    assert clone(kernel) == kernel != Separable(Matern(3.0), Matern(2.0), split=1)
    assert_allclose(kernel.theta, np.log([2, 3]))
    assert kernel.clone_with_theta(np.zeros(2)).k2.length_scale == 1
    assert (1 * kernel).set_params(k2__k1__nu=0.5).k2.k1.nu == 0.5


def test_a_split_that_leaves_a_factor_nothing_is_refused():
    with pytest.raises(ValueError, match="a coordinate for each factor"):
        Separable(Matern(), Matern(), split=4)(X)
    with pytest.raises(ValueError, match="longitude from latitude"):
        Separable(Matern(), Matern())._covariance(Axes.lonlat(2))
