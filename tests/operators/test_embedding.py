"""Periodic covariances against the paper's formulas, summed directly."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, ConstantKernel, WhiteKernel

from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Cauchy, Matern, PoweredExponential, QuasiMatern, Spherical
from skcovprec.kernels._translate import translate
from skcovprec.operators.periodic._embedding import Embedding
from skcovprec.operators.periodic._matrix import PeriodicMatrix
from skcovprec.solvers import SingularCovariance

STEPS = np.array([1.0, 0.7, 1.3])
ROTATED = 2 * Matern([3, 1.5], nu=0.8, nu_bounds=(0.1, 9), angle=30, angle_bounds="free")


def lattice(*shape):
    return np.argwhere(np.ones(shape)) * STEPS[: len(shape)]


def periodic(kernel, points, tau, kind):
    sites = Sites.from_coordinates(points).gridded()
    embedding = Embedding.expanding(sites.grid, np.asarray(tau), kind)
    return PeriodicMatrix(sites, translate(kernel, sites.axes), np.zeros(len(sites)), embedding)


@pytest.mark.parametrize(
    ("kernel", "shape", "tau", "reach"),
    [
        (Matern(20.0, nu=0.5), (30,), 1, 25),
        (ROTATED, (9, 8), (1.25, 2), 8),
        (Spherical(4.0) * RBF(3.0), (9, 8), 1, 2),
        (PoweredExponential(1.5, power=1.5), (4, 5, 3), 1.5, 3),
        (QuasiMatern([2, 1], nu=0.7, spacing=STEPS[:2]), (7, 6), 1.25, 4),
    ],
    ids=str,
)
def test_wrapping_sums_the_covariance_over_periods(kernel, shape, tau, reach):
    points = lattice(*shape)
    matrix = periodic(kernel, points, tau, "wrapped")
    period = STEPS[: len(shape)] * matrix.torus.embedding.period
    shifts = period * list(product(range(-reach, reach + 1), repeat=len(shape)))
    images = kernel(points[[0, -2]], (points + shifts[:, None]).reshape(-1, len(shape)))
    expected = images.reshape(2, len(shifts), -1).sum(axis=1)
    assert_allclose(matrix.toarray()[[0, -2]], expected, atol=2e-6)


@pytest.mark.parametrize(
    ("kernel", "shape"),
    [
        (Matern(5.0, nu=0.5), (30,)),
        (ROTATED + RBF(2.0), (12, 9)),
        (Matern(2.0, nu=0.5), (12, 1, 9)),
        (Matern([2, 1, 3], nu=0.5), (8, 9, 10)),
    ],
    ids=str,
)
def test_aliasing_the_spectrum_gives_the_wrapped_model(kernel, shape):
    """Lemma C.1."""
    wrapped, aliased = (periodic(kernel, lattice(*shape), 1.25, k) for k in ("wrapped", "aliased"))
    assert_allclose(*(m.spectra / wrapped.spectra[0] for m in (aliased, wrapped)), atol=2e-3)


def test_aliasing_needs_a_closed_form():
    with pytest.raises(ValueError, match="closed form.*'wrapped'"):
        periodic(Cauchy(), lattice(5, 5), 1.25, "aliased").toarray()


@pytest.mark.parametrize("kind", ["standard", "cutoff"])
@pytest.mark.parametrize("shape", [(7, 5), (1, 6), (6, 1)])
def test_the_exact_embeddings_contain_the_matrix_itself(kind, shape):
    K, gradient = ROTATED(lattice(*shape), eval_gradient=True)
    arrays = periodic(ROTATED, lattice(*shape), 1, kind).arrays()
    assert_allclose(arrays, [K, *np.moveaxis(gradient, -1, 0)], atol=1e-9)


@pytest.mark.parametrize("kind", ["wrapped", "aliased", "cutoff"])
@pytest.mark.parametrize(
    "kernel",
    [ROTATED + ConstantKernel(), 2 * QuasiMatern(2.0, nu_bounds=(0.1, 9), spacing=STEPS[:2])],
    ids=str,
)
def test_derivatives_and_products_with_gaps_and_shared_cells(kernel, kind):
    kernel, rng = kernel + WhiteKernel(0.1), np.random.default_rng(0)
    points = lattice(9, 8)[rng.integers(72, size=90)]
    matrix, columns = periodic(kernel, points, 1.25, kind), rng.standard_normal((90, 3))
    products = [matrix @ columns, *matrix.derivative_products(columns)]
    assert_allclose(products, matrix.arrays() @ columns, atol=1e-10)
    for step, derivative in zip(1e-4 * np.eye(kernel.n_dims), matrix.arrays()[1:], strict=True):
        up, down = (
            periodic(kernel.clone_with_theta(kernel.theta + move), points, 1.25, kind).toarray()
            for move in (step, -step)
        )
        assert_allclose(derivative, (up - down) / 2e-4, atol=2e-5)


@pytest.mark.parametrize("shape", [(40,), (16, 12), (6, 7, 8)])
@pytest.mark.parametrize("length", [3.0, 30.0, 3000.0])
def test_wrapping_is_positive_definite_at_any_range(shape, length):
    assert periodic(Matern(length, nu=0.5), lattice(*shape), 1, "wrapped").spectra[0].min() > 0


def test_sizes_are_those_of_the_paper():
    grid = Sites.from_coordinates(np.argwhere(np.ones((32, 32))) / 45).gridded().grid
    sizes = [Embedding.expanding(grid, 1.25, k).period for k in ("wrapped", "standard", "cutoff")]
    assert sizes == [(40, 40), (64, 64), (96, 96)]


def test_an_embedding_that_is_not_definite_names_one_that_is():
    kernel, points = Matern(12.0, nu=0.5), np.argwhere(np.ones((12, 12))).astype(float)
    matrix = periodic(kernel, points, 1, "standard")
    with pytest.raises(SingularCovariance, match="'wrapped'.*'cutoff' with tau=3"):
        matrix.torus.embedding.require_definite(matrix.covariance, 0.0)
    assert periodic(kernel, points, 3, "cutoff").spectra[0].min() > 0
