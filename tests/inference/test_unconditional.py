import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import RBF, DotProduct, WhiteKernel

from skcovprec import simulate
from skcovprec.kernels import Matern, PowerLaw, QuasiMatern

rng = np.random.default_rng(0)
IMAGE = rng.permutation(np.argwhere(np.ones((7, 6))))[:30] * [1, -0.5]


@pytest.mark.parametrize(
    ("kernel", "X"),
    [
        (Matern(3.0), np.arange(20.0)[:, None]),
        (2 * Matern([3, 1], nu=0.5, angle=30) + WhiteKernel(0.3), np.vstack([IMAGE, IMAGE[:3]])),
        (Matern(8.0, nu=0.5), IMAGE),
        (RBF(50.0) + WhiteKernel(0.1), IMAGE),
        (QuasiMatern(1.0), np.argwhere(np.ones((3, 4, 2)))),
        (Matern(0.3), rng.random((30, 2))),
        (DotProduct() + WhiteKernel(), IMAGE),
    ],
    ids=["line", "rotated", "enlarged", "no embedding", "volume", "scattered", "not stationary"],
)
def test_draws_have_the_kernels_covariance(kernel, X):
    count = 3000
    white = np.linalg.solve(np.linalg.cholesky(kernel(X)), simulate(kernel, X, count, 0))
    assert_allclose(white @ white.T / count, np.eye(len(X)), atol=5 / np.sqrt(count))


def test_a_large_grid_has_the_right_variogram():
    X = np.argwhere(np.ones((512, 512)))
    field = simulate(Matern([6.0, 3.0], nu=0.5), X, 4, 0).reshape(512, 512, 4)
    for lag in (1, 4, 12):
        pairs = field[lag:] - field[:-lag], field[:, lag:] - field[:, :-lag]
        halves = [np.mean(difference**2) / 2 for difference in pairs]
        assert_allclose(halves, 1 - np.exp(-lag / np.array([6, 3])), rtol=0.02)
    assert np.mean(field[0] * field[-1]) == pytest.approx(0, abs=0.15)


def test_a_seed_repeats_the_draws():
    assert_array_equal(*(simulate(Matern(), IMAGE, 3, 7) for _ in range(2)))
    assert not np.allclose(*(simulate(Matern(), IMAGE) for _ in range(2)))


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="PowerLaw.*sample_y"):
        simulate(PowerLaw(), IMAGE)
    with pytest.raises(TypeError, match="kernel must be"):
        simulate(IMAGE, Matern())
    with pytest.raises(MemoryError, match="fewer n_samples"):
        simulate(Matern(), IMAGE, 10**12)
