from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space
from scipy.spatial.distance import cdist
from scipy.special import gamma
from sklearn.gaussian_process import kernels as sk

from skcovprec.kernels import Matern, PowerLaw, Separable
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._power_law import intrinsic_order

X = np.random.default_rng(0).random((30, 2)) * [3, 1]


def bounded(kernel, points):
    axes = replace(Axes.euclidean(points.shape[1]), extent=tuple(np.ptp(points, axis=0)))
    return kernel._covariance(axes)


def contrasts(degree):
    powers = [(i, j) for i, j in product(range(3), repeat=2) if i + j <= degree]
    return null_space(np.array([X[:, 0] ** i * X[:, 1] ** j for i, j in powers]))


def test_values_are_chens():
    r = cdist(X, X) / 2
    log = np.log(r + (r == 0))
    for alpha in (0.4, 1, 3, 5.5):
        assert_allclose(PowerLaw(2.0, alpha=alpha)(X), gamma(-alpha / 2) * r**alpha)
    assert_allclose(PowerLaw(2.0, alpha=2)(X), 2 * r**2 * log)
    assert_allclose(PowerLaw(2.0, alpha=4)(X), -(r**4) * log)


@pytest.mark.parametrize("alpha", [0.3, 1, 1.9, 2, 2 + 1e-9, 2.5, 3, 4 - 1e-7, 4, 5])
def test_the_bounded_form_gives_contrasts_the_same_covariance(alpha):
    kernel = PowerLaw([2.0, 0.7], alpha=alpha, alpha_bounds=(0.1, alpha + 0.05), angle=25)
    N = contrasts(intrinsic_order(kernel))
    nearest = kernel.clone_with_theta(kernel.theta).set_params(alpha=round(alpha, 5))
    expected = N.T @ nearest(X) @ N
    assert np.linalg.eigvalsh(expected)[0] > 0
    assert_allclose(N.T @ bounded(kernel, X).between(X, X) @ N, expected, atol=2e-6)


@pytest.mark.parametrize("d", [1, 2, 3, 6])
def test_the_bounded_form_is_positive_definite_well_beyond_the_data(d):
    rng = np.random.default_rng(d)
    ball = rng.standard_normal((16 if d == 1 else 120, d))
    ball *= np.sqrt(d) / np.linalg.norm(ball, axis=1, keepdims=True)
    ball[1::2] *= rng.random((len(ball) // 2, 1))
    ball = np.unique(ball.round(9), axis=0)
    box = np.array([[0.0] * d, [1.0] * d])
    for top in (1.99, 3.99, 5.8):
        for alpha in np.linspace(0.05, top, 12):
            kernel = PowerLaw(alpha=alpha, alpha_bounds=(0.01, top))
            values = np.linalg.eigvalsh(bounded(kernel, box).between(ball, ball))
            assert values[0] > -1e-15 * values[-1]


@pytest.mark.parametrize("alpha", [0.6, 2.0, 3.1])
def test_gradients_match_finite_differences(alpha):
    free = {"length_scale_bounds": (0.1, 9), "angle": 25, "angle_bounds": "free"}
    for kernel, matrices in [
        (
            PowerLaw([2.0, 0.7], alpha=alpha, alpha_bounds=(0.1, 3.9), **free),
            lambda k: bounded(k, X).matrices(X),
        ),
        (
            PowerLaw([2.0, 0.7], alpha=alpha, **free),
            lambda k: k._covariance(Axes.euclidean(2)).matrices(X),
        ),
    ]:
        K, *gradient = matrices(kernel)
        for slope, step in zip(gradient, 1e-5 * np.eye(kernel.n_dims), strict=True):
            up, down = (
                matrices(kernel.clone_with_theta(kernel.theta + s))[0] for s in (step, -step)
            )
            assert_allclose(slope, (up - down) / 2e-5, rtol=2e-6, atol=1e-8 * np.abs(K).max())


def test_only_sums_and_multiples_are_generalised_covariances():
    assert intrinsic_order(2 * PowerLaw(alpha=3) + PowerLaw() + sk.WhiteKernel()) == 1
    assert intrinsic_order(Matern() * Matern() ** 2) == -1
    for kernel in (PowerLaw() * Matern(), PowerLaw() ** 2, Separable(PowerLaw(), Matern())):
        with pytest.raises(ValueError, match="not a generalised covariance"):
            intrinsic_order(kernel)
    with pytest.raises(ValueError, match="0 < alpha < 6"):
        PowerLaw(alpha=6)(X)
