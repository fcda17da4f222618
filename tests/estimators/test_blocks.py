"""`predict_block` against dense kriging of a fine quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.gaussian_process.kernels import RBF, DotProduct, WhiteKernel

from skcovprec import CirculantEmbeddingGP, DifferenceFilterGP, TaperedMLE, TaylorMaternGMRF
from skcovprec.kernels import Matern, PowerLaw

NOISY, ROUGH = Matern(0.3) + WhiteKernel(0.01), Matern(0.3, nu=0.5)
rng = np.random.default_rng(0)
X = rng.random((3200, 3))
Y = np.sin(6 * X[:, :2]) + X[:, 2:] + rng.normal(0, 0.1, (len(X), 2))
CENTRES = np.array([[0.5, 0.5, 0.3], [0.1, 0.93, 0.8], [1.1, 0.4, 0.5]])


def by_quadrature(gp, centres, size, count, sphere=False):
    """The midpoint rule on the joint distribution of points. Further columns stay as they are."""
    lines = [side * ((np.arange(count) + 0.5) / count - 0.5) if side else [0] for side in size]
    lines += [[0]] * (centres.shape[1] - len(size))
    results = []
    for centre in centres:
        nodes = centre + np.stack(np.meshgrid(*lines), -1).reshape(-1, len(lines))
        weights = np.cos(np.radians(nodes[:, 1])) if sphere else np.ones(len(nodes))
        weights /= weights.sum()
        mean, cov = gp.predict(nodes, return_cov=True, include_noise=False)
        results.append([weights @ mean, np.sqrt(np.einsum("i,ij...,j", weights, cov, weights))])
    return np.swapaxes(results, 0, 1)


def assert_close(found, expected, share=0.02):
    assert np.max(np.abs(np.array(found) - expected) / expected[1]) < share


@pytest.mark.parametrize(
    ("estimator", "kernel"),
    [
        (DifferenceFilterGP(), ROUGH),
        (DifferenceFilterGP(), Matern([0.6, 0.1], angle=30) + WhiteKernel(0.01)),
        (DifferenceFilterGP(), DotProduct() + NOISY),
        (DifferenceFilterGP(), PowerLaw()),
        (DifferenceFilterGP(solver="pcg"), RBF(1.0) + WhiteKernel(0.01)),
        (TaperedMLE(kriging="tapered", taper_range=0.4, solver="cholesky"), NOISY),
        (CirculantEmbeddingGP(tau=3), NOISY),
        (TaylorMaternGMRF(spacing=0.04, solver="dense"), NOISY),
        (TaylorMaternGMRF(spacing=0.04, solver="cholesky"), NOISY),
    ],
    ids=lambda value: str(value)[:40],
)
@pytest.mark.filterwarnings("ignore:Predictions suffer")
def test_blocks_with_covariates_and_replicates(estimator, kernel):
    gp = clone(estimator).set_params(
        kernel=kernel, optimizer=None, trend="quadratic", coords=[0, 1]
    )
    gp.fit(X[:150], Y[:150])
    found = gp.predict_block(CENTRES, [0.2, 0.1], return_std=True)
    assert_close(found, by_quadrature(gp, CENTRES, [0.2, 0.1], 24))
    assert_allclose(gp.predict_block(CENTRES[1:2], [0.2, 0.1]), found[0][1:2], atol=1e-10)


@pytest.mark.parametrize("size", [[0.2], [0.2, 0.3, 0.1], [0.2, 0.0, 0.3]], ids=str)
def test_lines_volumes_and_slices(size):
    d = len(size)
    gp = DifferenceFilterGP(NOISY, optimizer=None).fit(X[:100, :d], Y[:100, 0])
    count = {1: 200, 2: 24, 3: 10}[np.count_nonzero(size)]
    expected = by_quadrature(gp, CENTRES[:, :d], size, count)
    assert_close(gp.predict_block(CENTRES[:, :d], size, return_std=True), expected)


@pytest.mark.parametrize("size", [[30, 20], [30, 20, 0.2]], ids=str)
def test_blocks_on_the_sphere_are_averages_by_area(size):
    d = len(size)
    points = (X[:200] * [360, 180, 1] - [0, 90, 0])[:, :d]
    centres = np.array([[179, 10, 0.5], [20, 80, 0.2]])[:, :d]
    kernel = Matern(5000 if d == 2 else [5000, 1.0]) + WhiteKernel(0.01)
    gp = DifferenceFilterGP(kernel, metric="lonlat", trend="linear", optimizer=None)
    gp.fit(points, Y[:200, 0])
    expected = by_quadrature(gp, centres, size, 24 if d == 2 else 11, sphere=True)
    assert_close(gp.predict_block(centres, size, return_std=True), expected)


def test_a_block_much_larger_than_the_range():
    gp = DifferenceFilterGP(Matern(0.01, nu=0.5), trend=None, optimizer=None).fit([[0.0]], [1.0])
    std = gp.predict_block([[10.0]], 1.0, return_std=True)[1]
    assert_allclose(std**2, 2 * 0.01 * (1 - 0.01), rtol=0.01)


@pytest.mark.slow_except("rough")
@pytest.mark.parametrize("kernel", [NOISY, ROUGH], ids=["noisy", "rough"])
def test_the_iterative_path_is_close_to_dense(kernel):
    kept = np.linalg.norm(X[:, :2] - 0.7, axis=1) > 0.15
    points, y = X[kept, :2], np.sin(6 * X[kept, 0]) * X[kept, 1]
    fast, dense = (
        DifferenceFilterGP(kernel, solver=solver, optimizer=None).fit(points, y)
        for solver in ("pcg", "dense")
    )
    centres = np.vstack([[0.5, 0.5], [0.7, 0.7], [0.65, 0.78], 1.2 * X[:9, 1:] - 0.1])
    for size, rows in ((0.02, 12), (0.1, 12), (0.3, 3), (0.9, 1)):
        expected = np.array(dense.predict_block(centres[:rows], size, return_std=True))
        assert_close(fast.predict_block(centres[:rows], size, return_std=True), expected, 0.03)
    found = fast.predict_block(centres[:2], 0.04, return_std=True)
    assert_close(found, by_quadrature(dense, centres[:2], [0.04, 0.04], 20), 0.03)


@pytest.mark.parametrize("estimator", [DifferenceFilterGP, TaylorMaternGMRF])
def test_a_vanishing_block_is_a_point_without_the_nugget(estimator):
    gp = estimator(NOISY, optimizer=None).fit(X[:150, :2], Y[:150, 0])
    expected = gp.predict(CENTRES[:, :2], return_std=True, include_noise=False)
    for size in (0, 1e-7):
        assert_allclose(gp.predict_block(CENTRES[:, :2], size, True), expected, rtol=1e-5)


def test_bad_sizes_are_explained():
    gp = DifferenceFilterGP(NOISY, optimizer=None, metric="lonlat").fit(X[:50, :2], Y[:50, 0])
    for size, message in (([1, 2, 3], "one for each"), (-1, "not negative"), (5000, "degrees")):
        with pytest.raises(ValueError, match=message):
            gp.predict_block(X[:2, :2], size)
