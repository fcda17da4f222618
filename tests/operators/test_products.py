import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import RBF, RationalQuadratic, WhiteKernel

from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Cauchy, Matern, Spherical, Wendland
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._hierarchical import HierarchicalProduct
from skcovprec.operators.products._treecode import TreecodeProduct, within_reach


def matrix_of(points, kernel, metric="euclidean"):
    sites = Sites.from_coordinates(points, metric).gridded()
    return CovarianceMatrix(sites, translate(kernel, sites.axes), np.zeros(len(points)))


@pytest.mark.parametrize("shape", [(200,), (17, 12), (9, 1), (7, 6, 5)])
def test_grid_products_with_gaps_and_repeats(shape):
    rng = np.random.default_rng(0)
    nodes = np.indices(shape).reshape(len(shape), -1).T * [0.1, 0.25, 0.15][: len(shape)]
    points = nodes[rng.integers(len(nodes), size=len(nodes))]
    rotation = {} if len(shape) == 1 else {"angle": 30, "angle_bounds": "free"}
    kernel = 2 * Matern([1, 0.4, 2][: len(shape)], **rotation) + WhiteKernel(0.1)
    matrix, columns = matrix_of(points, kernel), rng.standard_normal((len(points), 3))
    K, gradient = kernel(points, eval_gradient=True)
    assert matrix.sites.grid is not None
    assert_allclose(matrix @ columns, K @ columns, atol=1e-11)
    assert_allclose(matrix.derivative_products(columns), gradient.T @ columns, atol=1e-11)


@pytest.mark.parametrize("scatter", [0, 1])
def test_cross_products_on_between_and_beyond_the_nodes(scatter):
    rng = np.random.default_rng(1)
    points = np.indices((120, 110)).reshape(2, -1).T + scatter * rng.random((13_200, 2))
    targets = np.vstack([rng.integers(-200, 300, (9000, 2)), rng.uniform(0, 120, (9000, 2))])
    targets[60] = 1e30  # A no-data value, which must not disturb the others.
    kernel, columns = Matern([30, 10], angle=20), rng.standard_normal((len(points), 2))
    matrix = matrix_of(points, kernel)
    matrix.resolve(np.array([0.01]))
    product = matrix.cross_product(targets, columns)
    assert_allclose(product[::60], kernel(targets[::60], points) @ columns, atol=1e-6)


def layout(name, rng, n=6000):
    if name == "tracks":
        starts, directions = rng.random((2, 20, 1, 2))
        return (starts + rng.random((20, n // 20, 1)) ** 3 * (directions - 0.5)).reshape(-1, 2)
    if name == "repeats":
        return rng.random((n // 200, 2)).repeat(200, axis=0)
    if name == "sphere":
        return rng.uniform([0, -90], [360, 90], (n, 2))
    return rng.random((n, int(name[0])))


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("1-D", Matern(0.1, nu=0.5)),
        ("2-D", Matern(0.01, nu=0.5)),
        ("2-D", Matern([0.5, 0.05], nu=0.3, nu_bounds=(0.1, 1), angle=30, angle_bounds="free")),
        ("2-D", 0.5 * RBF(0.05) + 0.5 * RationalQuadratic(0.2)),
        ("2-D", Spherical(0.8)),
        ("2-D", 0.5 * Wendland(0.15) + 0.5 * Cauchy(0.5)),
        ("3-D", Matern(0.3)),
        ("tracks", Matern(0.2, nu=0.5)),
        ("repeats", Matern(0.2)),
        ("sphere", Matern(3000, nu=0.5)),
    ],
    ids=str,
)
@pytest.mark.parametrize("tolerance", [1e-5, 1e-9])
def test_hierarchical_entries_are_within_the_tolerance(name, kernel, tolerance):
    rng = np.random.default_rng(2)
    sites = Sites.from_coordinates(layout(name, rng), "lonlat" if name == "sphere" else "euclidean")
    covariance = translate(kernel, sites.axes)
    product = HierarchicalProduct(sites.points, sites.axes.sphere, covariance, tolerance)
    picked, units = rng.choice(len(sites), 16, replace=False), np.zeros((len(sites), 16))
    units[picked, np.arange(16)] = 1
    parts = (covariance, *covariance.derivatives)
    for part, entries in zip(parts, product.multiply(parts, units), strict=True):
        errors = entries - part.between(sites.points, sites.points[picked])
        assert np.sqrt(np.mean(errors**2)) < tolerance
        assert np.abs(errors).max() < 30 * tolerance


def test_skeletons_of_minimal_rank_are_not_stretched_to_another_range():
    sites = Sites.from_coordinates(np.random.default_rng(5).random((5000, 1)))
    first, moved = (translate(2 * Matern(x, nu=0.5), sites.axes) for x in (0.02, 0.019))
    product = HierarchicalProduct(sites.points, False, first, 1e-8)
    assert product.serves(first, 1e-8)
    assert not product.serves(moved, 1e-8)


def test_skeletons_are_kept_for_a_nearby_covariance_only():
    rng = np.random.default_rng(3)
    sites = Sites.from_coordinates(rng.random((5000, 2)))
    first, near, far = (translate(2 * Matern(x, nu=0.5), sites.axes) for x in (0.2, 0.24, 0.6))
    product = HierarchicalProduct(sites.points, False, first, 1e-8)
    assert product.serves(near, 1e-8)
    assert not product.serves(far, 1e-8)
    assert not product.serves(near, 1e-9)
    entries = product.multiply([near], np.eye(5000, 8))[0]
    assert_allclose(entries, near.between(sites.points, sites.points[:8]), atol=3e-7, rtol=0)


@pytest.mark.parametrize(
    ("n_axes", "kernel"), [(6, Matern()), (2, Matern([1, 0.01]) + Matern([0.01, 1]))], ids=str
)
def test_what_cannot_be_compressed_is_multiplied_directly(n_axes, kernel):
    rng = np.random.default_rng(4)
    points, columns = rng.random((900, n_axes)), rng.standard_normal((900, 2))
    assert_allclose(matrix_of(points, kernel) @ columns, kernel(points) @ columns, atol=1e-11)


@pytest.mark.parametrize(
    ("name", "kernel"),
    [
        ("2-D", Matern([0.5, 0.05], nu=0.3, angle=30)),
        ("2-D", 0.5 * Wendland(0.15) + 0.5 * Cauchy(0.5)),
        ("tracks", Matern(0.2, nu=0.5)),
        ("sphere", Matern(3000, nu=0.5)),
    ],
    ids=str,
)
def test_other_points_are_reached_through_the_same_skeletons(name, kernel):
    rng, metric = np.random.default_rng(6), "lonlat" if name == "sphere" else "euclidean"
    sites = Sites.from_coordinates(layout(name, rng, 3000), metric)
    others = layout(name, rng, 501) if name == "sphere" else rng.uniform(-0.3, 1.3, (501, 2))
    covariance, targets = translate(kernel, sites.axes).fixed(), sites.embed(others)
    among = HierarchicalProduct(sites.points, sites.axes.sphere, covariance, 1e-8)
    targets, units = targets[within_reach(among, targets)], np.eye(3000)[:, ::300]
    errors = TreecodeProduct(among, targets).multiply([covariance], units)[0]
    errors -= covariance.between(targets, sites.points[::300])
    assert len(targets) > 400
    assert np.sqrt(np.mean(errors**2)) < 1e-8
    assert np.abs(errors).max() < 30e-8


@pytest.mark.parametrize("n_columns", [1, 2, 3, 8, 11])
def test_a_scattered_product_is_right_for_any_number_of_columns(n_columns):
    rng = np.random.default_rng(8)
    sites, kernel = Sites.from_coordinates(rng.random((1501, 2))), 2 * Matern(0.2, nu=0.5)
    covariance, columns = translate(kernel, sites.axes), rng.standard_normal((1501, n_columns))
    product = HierarchicalProduct(sites.points, False, covariance, 1e-9)
    found = product.multiply([covariance], columns)[0]
    assert_allclose(found, kernel(sites.points) @ columns, atol=3e-7, rtol=0)
