import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from scipy.sparse.linalg import aslinearoperator, cg
from scipy.spatial import Delaunay
from sklearn.gaussian_process.kernels import WhiteKernel

from benchmarks.layouts import olive, square
from skcovprec.filters import (
    augmented_filter,
    circulant_preconditioner,
    difference_filter,
    laplacian_filter,
    mesh_filter,
)
from skcovprec.kernels import Matern, PowerLaw


def gappy(shape, spacing, seed=0, missing=0.03):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) > missing
    mask[(slice(2, 4),) * len(shape)] = False
    cells = rng.permutation(np.argwhere(mask))
    return mask, cells, 1000 + cells * np.array(spacing)


@pytest.mark.parametrize(
    ("shape", "tau"), [((40,), 3), ((15, 19), 1), ((15, 19), 2), ((9, 8, 10), 2), ((5, 6, 5, 7), 1)]
)
def test_grid_laplacian_matches_image_filtering_away_from_gaps(shape, tau):
    spacing = [0.5, -2.0, 1.3, 0.7][: len(shape)]
    mask, cells, X = gappy(shape, spacing)
    image = np.where(mask, np.random.default_rng(1).random(shape), np.nan)
    values, F = image[tuple(cells.T)], laplacian_filter(X, tau)
    for _ in range(tau):
        image = sum(
            ndimage.correlate1d(image, [1, -2, 1], axis, mode="constant", cval=np.nan) / step**2
            for axis, step in enumerate(spacing)
        )
    assert len(F.centers) == np.isfinite(image).sum() > 0
    assert_allclose(F.matrix @ values, image[tuple(cells[F.centers].T)], atol=1e-7)


@pytest.mark.parametrize("tau", [1, 2, 3])
def test_grid_laplacian_kills_polynomials_below_twice_tau(tau):
    X = square(12) * [1, 3]
    F = laplacian_filter(X, tau, length_scale=[0.1, 0.2]).matrix
    for i in range(2 * tau):
        assert_allclose(F @ (X[:, 0] ** i * X[:, 1] ** (2 * tau - 1 - i)), 0, atol=1e-8)
    assert np.abs(F @ X[:, 0] ** (2 * tau)).min() > 1e-4


@pytest.mark.parametrize("tau", [1, 2, 3, 4])
def test_differences_kill_polynomials_below_their_order(tau):
    x = np.random.default_rng(0).random(20)
    filtered = difference_filter(x, tau).matrix @ np.vander(x, tau + 1)
    assert_allclose(filtered[:, 1:], 0, atol=1e-8)
    assert_allclose(filtered[:, 0], np.sqrt(np.sort(x)[tau:] - np.sort(x)[:-tau]) / tau, atol=1e-8)


@pytest.mark.parametrize("tau", [1, 2])
@pytest.mark.parametrize("d", [1, 2, 3])
def test_mesh_filter_kills_affine_functions(d, tau):
    rng = np.random.default_rng(d)
    X = rng.random((600, d))
    F = mesh_filter(X, tau).matrix
    assert F.shape[0] > 50
    assert np.all(1e-11 * abs(F).sum(axis=1) > np.abs(F @ np.c_[np.ones(600), X]).T)


@pytest.mark.parametrize("shape", [(7, 9), (6, 5, 7)])
def test_mesh_filter_of_a_lattice_is_the_grid_laplacian(shape):
    X = np.argwhere(np.ones(shape)) * [0.5, 0.7, 0.6][: len(shape)]
    mesh, grid = mesh_filter(X), laplacian_filter(X)
    assert_allclose(mesh.matrix.toarray(), grid.matrix.toarray(), atol=1e-10)


def test_a_users_mesh_may_have_holes():
    X, simplices = olive(15)
    hole = np.linalg.norm(X[simplices].mean(axis=1), axis=1) < 0.15
    F, whole = (mesh_filter(X, simplices=kept) for kept in (simplices[~hole], simplices))
    assert set(F.centers) == set(whole.centers) - set(simplices[hole].ravel())
    assert_allclose(F.matrix @ np.c_[np.ones(225), X], 0, atol=1e-10)


def test_a_users_tetrahedra_give_the_default_filter():
    X = np.random.default_rng(0).random((80, 3))
    given = mesh_filter(X, simplices=Delaunay(X).simplices[::-1, ::-1])
    assert_allclose(given.matrix.toarray(), mesh_filter(X).matrix.toarray(), atol=1e-8)


def cases():
    rng = np.random.default_rng(0)
    line, grid, cloud = rng.random((150, 1)), gappy((18, 16), [0.06, 0.05])[2], rng.random((250, 2))
    repeated = np.vstack([grid, grid[:9]])
    return {
        "difference": (difference_filter(line), Matern(0.5, nu=0.5)),
        "augmented difference": (difference_filter(line, 2, augment=True), Matern(0.5)),
        "repeats on a line": (difference_filter(line.round(2)), Matern(nu=0.5) + WhiteKernel(0.01)),
        "laplacian": (laplacian_filter(grid), Matern(0.5, nu=1.0)),
        "laplacian twice": (laplacian_filter(grid, 2), Matern(0.3, nu=3.0)),
        "repeats on a grid": (laplacian_filter(repeated), Matern(nu=1.0) + WhiteKernel(0.001)),
        "no interior": (laplacian_filter(np.argwhere(np.ones((2, 40)))), Matern(9.0)),
        "augmented": (augmented_filter(grid), Matern(0.5, nu=1.0)),
        "mesh": (mesh_filter(cloud), Matern(0.5, nu=1.0)),
        "mesh in 3-D": (mesh_filter(rng.random((250, 3))), Matern(2.0, nu=0.5)),
    }


@pytest.mark.parametrize("name", cases())
def test_a_completed_filter_preconditions_scipys_cg(name):
    F, kernel = cases()[name]
    noise = 1e-9 * np.random.default_rng(1).random(len(F.sites))
    K, full = kernel(F.sites) + np.diag(noise), F.completed(kernel, noise)
    assert sorted(full.centers) == list(range(len(K)))
    assert_allclose(full.covariance(K).diagonal(), 1, rtol=1e-4)
    assert np.linalg.cond(full.covariance(K)) < np.linalg.cond(K) / 10
    b = np.random.default_rng(2).standard_normal(len(K))
    solution, info = cg(K, b, M=full.preconditioner(), rtol=1e-9, maxiter=len(K))
    expected = np.linalg.solve(K, b)
    assert info == 0
    assert_allclose(solution, expected, atol=1e-6 * np.abs(expected).max())
    assert_allclose(full.covariance(aslinearoperator(K)) @ b, full.covariance(K) @ b, atol=1e-5)


@pytest.mark.parametrize("tau", [0, 1])
def test_the_circulant_is_the_one_nearest_in_frobenius_norm(tau):
    X = np.argwhere(np.ones((6 + 2 * tau, 5 + 2 * tau))) * [1.0, 1.0]
    kernel = Matern([3.0, 3.0], nu=1.0) * Matern([4, 2.0], angle=45) + WhiteKernel(0.1)
    K = kernel(X)
    M = circulant_preconditioner(X, kernel, tau) @ np.eye(len(X))
    fourier = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in (6, 5)))
    F, boundary = np.eye(30), 0.0
    if tau:
        F = laplacian_filter(X).matrix.toarray()
        rows = laplacian_filter(X).completed(kernel).matrix.toarray()[30:]
        boundary = rows.T @ rows
    values = np.diagonal(fourier @ F @ K @ F.T @ fourier.conj().T).real
    assert_allclose(M, F.T @ (fourier.conj().T / values @ fourier).real @ F + boundary, atol=1e-9)


@pytest.mark.parametrize("tau", [0, 1, 2])
@pytest.mark.parametrize("shape", [(90,), (17, 13), (7, 8, 6), (1, 30), (2, 30)])
def test_the_circulant_is_positive_definite_with_gaps_and_repeats(shape, tau):
    X = gappy(shape, [1.0, 0.7, 1.2][: len(shape)])[2]
    X, kernel = np.vstack([X, X[:3]]), Matern(4.0) + WhiteKernel(0.01)
    M = circulant_preconditioner(X, kernel, tau)
    dense = M @ np.eye(len(X))
    assert_allclose(dense, dense.T, atol=1e-9)
    assert np.linalg.eigvalsh(dense)[0] > 0
    assert cg(kernel(X), X[:, -1], M=M, rtol=1e-8)[1] == 0


SCATTERED = np.random.default_rng(0).random((30, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: difference_filter(SCATTERED), "sites on a line"),
        (lambda: difference_filter([0, 1, 1], 2), "at least 3 distinct"),
        (lambda: difference_filter(range(9), 3, augment=True), "completed"),
        (lambda: difference_filter([0, np.nan]), "NaN"),
        (lambda: laplacian_filter(SCATTERED), "coordinate 0 is not evenly spaced"),
        (lambda: laplacian_filter(square(4), 1.5), "whole number"),
        (lambda: laplacian_filter(square(4), length_scale=[1, 2, 3]), "each of the 2"),
        (lambda: laplacian_filter(square(4)).preconditioner(), "4 rows for 16 sites"),
        (lambda: laplacian_filter(square(4)).covariance(np.eye(3)), "16 sites"),
        (lambda: laplacian_filter(square(4)).completed(Matern(), -1), "not negative"),
        (lambda: laplacian_filter(square(4)).completed(PowerLaw()), "on the filtered data"),
        (lambda: difference_filter([0, 1, 3]).rescaled(PowerLaw(alpha=3)), "raise tau"),
        (lambda: augmented_filter(np.arange(9)), "two-dimensional"),
        (lambda: augmented_filter(square(4), interior="cross"), "'laplacian' or 'product'"),
        (lambda: mesh_filter(SCATTERED[:, [0, 0]]), "do not span 2 dimensions"),
        (lambda: mesh_filter(np.c_[SCATTERED, SCATTERED]), "1 to 3 dimensions"),
        (lambda: mesh_filter(SCATTERED, simplices=[[0, 1, 30]]), "from 0 to 29"),
        (lambda: mesh_filter(SCATTERED, simplices=[[0, 1, 2]] * 3), "three simplices"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
