import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.filters._spare import SpareFilter
from skcovprec.geometry._sites import Sites
from skcovprec.geometry._stencils import Maximin
from skcovprec.kernels import Matern
from skcovprec.kernels._translate import translate

KERNEL = 2 * Matern([0.4, 0.2], nu=1.2, nu_bounds=(0.1, 5), angle=20, angle_bounds="free")
KERNEL += WhiteKernel(0.05)


def filter_of(kernel, points):
    sites = Sites.from_coordinates(points)
    stencils = Maximin(points, np.eye(points.shape[1])).stencils()
    sites = Sites(points, sites.axes, stencils=stencils)
    return adaptive_filter(translate(kernel, sites.axes), sites, np.zeros(len(points)))


def test_with_every_earlier_site_it_is_the_inverse_cholesky_factor():
    points = np.random.default_rng(0).random((29, 2))
    F = filter_of(KERNEL, points)
    K, gradient = KERNEL(points, eval_gradient=True)
    assert_allclose(F.precondition(K), np.eye(29), atol=1e-10)
    ratios = np.linalg.solve(K, gradient.T)
    assert_allclose(F.information, np.einsum("jab,kba->jk", ratios, ratios) / 2, atol=1e-7)


def test_products_and_derivatives_agree_with_the_dense_filter():
    points, eye = np.random.default_rng(1).random((203, 2)), np.eye(203)
    F = filter_of(KERNEL, points)
    dense, slopes = F.apply(eye), F.apply_derivatives(eye)
    filtered = dense @ KERNEL(points) @ dense.T
    assert_allclose(filtered.diagonal(), 1)
    assert np.linalg.cond(filtered) < 2
    assert_allclose(F.transpose(eye), dense.T)
    assert_allclose(F.solve(dense), eye, atol=1e-10)
    assert_allclose(F.solve_transpose(dense.T), eye, atol=1e-10)
    assert_allclose(F.transpose_derivatives(eye), slopes.transpose(0, 2, 1))
    for slope, step in zip(slopes, 1e-4 * np.eye(KERNEL.n_dims), strict=True):
        up, down = (
            filter_of(KERNEL.clone_with_theta(KERNEL.theta + move), points).apply(eye)
            for move in (step, -step)
        )
        assert_allclose(slope, (up - down) / 2e-4, atol=1e-6)


def test_it_whitens_a_markov_process():
    points, kernel = np.random.default_rng(2).random((500, 1)), Matern(0.1, nu=0.5)
    F = filter_of(kernel, points)
    assert np.linalg.cond(F.apply(F.apply(kernel(points)).T)) == pytest.approx(1, abs=1e-6)


@pytest.mark.slow
def test_far_neighbours_precondition_a_noisy_field_better():
    points = np.random.default_rng(3).random((2500, 2))
    kernel = Matern(0.5) + WhiteKernel(0.05)
    sites = Sites.from_coordinates(points)
    chosen = adaptive_filter(translate(kernel, sites.axes), sites, np.zeros(len(points)))
    rank = np.argsort(chosen.order)
    assert np.all(rank[chosen.index] <= rank[:, None])
    far, near = (
        np.divide(*np.linalg.eigvalsh(F.apply(F.apply(kernel(points)).T))[[-1, 0]])
        for F in (chosen, filter_of(kernel, points))
    )
    assert far < 0.8 * near


@pytest.mark.parametrize("kernel", [KERNEL, Matern(3.0, nu=2.5) + WhiteKernel(1e-9)], ids=repr)
def test_rows_among_many_sites_are_those_of_dense_algebra(kernel):
    """The second kernel is too smooth for the quick tables."""
    points = np.random.default_rng(5).random((900, 2))
    F, K = filter_of(kernel, points), kernel(points)
    for row in F.order[40::20]:
        weights, block = F.weights[0, row], K[np.ix_(F.index[row], F.index[row])]
        assert_allclose(block @ weights * weights[-1], np.eye(len(block))[-1], atol=1e-4)


@pytest.mark.parametrize(("change", "probes", "solves"), [(0.005, 1, 1), (0.06, 0, 1), (0.5, 0, 0)])
def test_a_filter_is_kept_for_a_nearby_covariance_only(change, probes, solves):
    sites, noise = Sites.from_coordinates(np.random.default_rng(6).random((700, 2))), np.zeros(700)
    kernels = (x * Matern(0.2, nu=0.5) + WhiteKernel(0.01 * x) for x in (1, 1 + change))
    old, new = (translate(kernel, sites.axes) for kernel in kernels)
    spare = SpareFilter(adaptive_filter(old, sites, noise), old, noise)
    assert bool(spare.serving(new, sites.points, noise)) == probes
    assert bool(spare.serving(new.fixed(), sites.points, noise)) == solves
    assert not spare.serving(old, sites.points, noise + 1)
