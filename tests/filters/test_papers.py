"""The results of Stein, Chen and Anitescu (2012) and of Chen, by dense eigenvalues."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.gaussian_process.kernels import ConstantKernel

from benchmarks.layouts import olive, square
from skcovprec.filters import (
    augmented_filter,
    circulant_preconditioner,
    condition_number,
    difference_filter,
    laplacian_filter,
    mesh_filter,
)
from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Matern, PowerLaw, RationalSpectrum, Separable, Spherical
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix

BOUND = 3 + 2 * np.sqrt(2)


def cond(A):
    values = np.abs(np.linalg.eigvalsh(A))
    return values.max() / values.min()


def uneven(seed, n=60):
    """Sites in random order whose gaps span up to three decades."""
    rng = np.random.default_rng(seed)
    return rng.permutation(np.cumsum(10 ** (-(seed % 4) * rng.random(n))))


@pytest.mark.parametrize("seed", range(8))
def test_first_differences_whiten_brownian_motion(seed):
    x = uneven(seed)
    F = difference_filter(x)
    assert_allclose(F.covariance(np.minimum.outer(x, x)), np.eye(len(x) - 1), atol=1e-9)
    assert cond(F.covariance(PowerLaw(alpha=1)(x[:, None]))) == pytest.approx(1, abs=1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_second_differences_of_the_cubic_have_the_papers_matrix_and_bound(seed):
    x = uneven(seed, 30)
    filtered = difference_filter(x, 2).covariance(np.abs(x[:, None] - x) ** 3)
    d = np.diff(np.sort(x))
    # The paper prints this entry with a minus sign; Chen's eq. 6.10 has the plus.
    beside = d[1:-1] / (2 * np.sqrt((d[:-2] + d[1:-1]) * (d[1:-1] + d[2:])))
    assert_allclose(filtered, np.eye(28) + np.diag(beside, 1) + np.diag(beside, -1), atol=1e-5)
    assert cond(filtered) <= BOUND


@pytest.mark.parametrize("seed", range(4))
def test_the_mesh_filter_on_a_line_meets_chens_theorem_6_6(seed):
    x = uneven(seed, 30)
    spans = np.sort(x)[2:] - np.sort(x)[:-2]
    K, F = np.abs(x[:, None] - x) ** 3, mesh_filter(x)
    assert cond(F.covariance(K)) <= BOUND * spans.max() / spans.min()
    assert cond(F.rescaled(PowerLaw(alpha=3)).covariance(K)) <= BOUND


@pytest.mark.parametrize(
    ("kernel", "tau"),
    [
        (Matern(7, nu=0.5), 1),
        (Matern(7, nu=1.5), 2),
        (Spherical(30), 1),
        (RationalSpectrum(7, poles=(1j, -1j)), 2),
    ],
    ids=repr,
)
def test_differences_bound_the_condition_number_at_random_sites(kernel, tau):
    """Figures 4.1(a, b) and 5.1(a), with the theorems' other examples."""
    rows = []
    for n in (200, 800):
        X = 100 * np.random.default_rng(n).random((n, 1))
        K, full = kernel(X), difference_filter(X, tau, augment=True)
        filters = (difference_filter(X, tau), full, full.rescaled(kernel), full.completed(kernel))
        rows.append([cond(K), *(cond(F.covariance(K)) for F in filters)])
    growth = np.divide(*rows[::-1])
    assert growth[0] > 8
    assert np.all(growth[1:] < 1.5)
    if tau == 2:
        assert rows[1][3] < rows[1][2] / 5


@pytest.mark.parametrize("nu", [1.0, 2.0])
def test_differences_help_between_the_even_decays(nu):
    """Figure 5.1(b, c)."""
    X = 100 * np.random.default_rng(0).random((300, 1))
    kernel = Matern(7, nu=nu)
    K = kernel(X)
    for tau in (1, 2):
        assert cond(difference_filter(X, tau).rescaled(kernel).covariance(K)) < cond(K) / 100


def test_the_laplacian_bounds_the_condition_number_of_whittles_field():
    """Theorem 3.1 and figure 4.1(c)."""
    kernel, rows = Matern(7, nu=1.0), []
    for side in (20, 30, 40):
        X = square(side, 100)
        K, F = kernel(X), laplacian_filter(X)
        full = F.completed(kernel)
        rows.append([cond(K), cond(F.covariance(K)), cond(full.covariance(K))])
    plain, filtered, completed = np.transpose(rows)
    assert plain[-1] / plain[0] > 12
    assert filtered[-1] / filtered[0] < 1.15
    assert completed[-1] / completed[0] < 1.25


def test_the_bound_holds_on_grids_too_large_for_dense_eigenvalues():
    """The filtered spectrum is about ω⁴ / (κ² + ω²)², least at the domain's longest wave."""
    limit = (1 + (2 / 7**2) / (2 * (np.pi / 100) ** 2)) ** 2
    for side in (64, 192):
        sites = Sites.from_coordinates(square(side, 100)).gridded()
        K = CovarianceMatrix(sites, translate(Matern(7, nu=1.0), sites.axes), np.zeros(side**2))
        assert limit / 3 < condition_number(laplacian_filter(sites.points).covariance(K)) < limit


def test_the_laplacian_applied_twice_bounds_a_smoother_field():
    """Chen, figure 7.2(a), at a range long enough for small grids to reach the limit."""
    kernel, rows = Matern(0.5, nu=3.0), []
    for side in (24, 36):
        X = square(side)
        K = kernel(X)
        rows.append([cond(K), *(cond(laplacian_filter(X, tau).covariance(K)) for tau in (1, 2))])
    # Each Laplacian takes 4 off the power of the side with which the condition number grows.
    powers = np.log(np.divide(*rows[::-1])) / np.log(35 / 23)
    assert powers == pytest.approx([8, 4, 0], abs=0.6)


def test_a_circulant_after_the_laplacian_is_the_best_of_figure_4_2():
    X, kernel = square(32, 100), Matern(30, nu=1.0)
    K = kernel(X)
    filtered = condition_number(K, laplacian_filter(X).completed(kernel).preconditioner())
    alone, both = (condition_number(K, circulant_preconditioner(X, kernel, tau)) for tau in (0, 1))
    assert both < filtered < alone < cond(K)


def test_the_augmented_filter_has_the_papers_rows():
    second = sparse.diags_array([1.0, -2, 1], offsets=[-1, 0, 1], shape=(6, 6))
    F = augmented_filter(square(6), interior="product")
    assert sorted(set(range(36)) - set(F.centers)) == [0, 5, 30, 35]
    assert_allclose(F.matrix.toarray(), -sparse.kron(second, second).toarray()[F.centers])


def test_the_printed_augmented_stencil_suits_a_separable_field_and_not_whittles():
    """Its symbol 16 sin²(ω₁/2) sin²(ω₂/2) vanishes on both axes, against figure 5.1(d)."""
    whittle, rows = Matern(7, nu=1.0), []
    separable = ConstantKernel() * Separable(Matern(50.0), Matern(50.0))
    for side in (17, 33):
        X = square(side, 100)
        printed, mixed = augmented_filter(X, interior="product"), augmented_filter(X)
        inside = np.all((X > 0) & (X < 99.9), axis=1)[printed.centers]
        rows.append(
            [
                cond(printed.covariance(whittle(X))),
                cond(mixed.covariance(whittle(X))),
                cond(printed.covariance(separable(X))[np.ix_(inside, inside)]),
            ]
        )
    powers = np.log2(np.divide(*rows[::-1]))
    assert powers == pytest.approx([4, 1, 0], abs=0.5)


@pytest.mark.parametrize(
    ("kernel", "tau", "decay"),
    [
        (Matern(0.1, nu=1.5), 1, 5),
        (Matern(0.1, nu=2.0), 1, 6),
        (Matern(0.1, nu=3.0), 1, 8),
        (Matern(0.5, nu=3.0), 2, 8),
        (PowerLaw(alpha=2), 1, 4),
        (PowerLaw(alpha=3), 1, 5),
    ],
    ids=repr,
)
def test_the_mesh_filter_tames_chens_deformed_grid(kernel, tau, decay):
    """Figures 7.2(b), 7.3 and 7.5(c, d), by the power of the side from 24 to 36."""
    rows = []
    for side in (24, 36):
        X, simplices = olive(side)
        K = kernel(X)
        rows.append([cond(K), cond(mesh_filter(X, tau, simplices=simplices).covariance(K))])
    plain, filtered = np.log(np.divide(*rows[::-1])) / np.log(35 / 23)
    assert plain == pytest.approx(decay, abs=0.6)
    assert filtered < plain - 3 * tau + 0.5
    assert rows[1][1] < rows[1][0] / 100


@pytest.mark.parametrize("alpha", [2, 3])
def test_a_power_law_has_three_negative_eigenvalues_until_it_is_filtered(alpha):
    """Chen, figure 7.4."""
    X = square(16)
    K = PowerLaw(alpha=alpha)(X)
    assert np.sum(np.linalg.eigvalsh(K) < 0) == 3
    assert np.linalg.eigvalsh(laplacian_filter(X).covariance(K))[0] > 0
