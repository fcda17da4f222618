import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel

from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Gneiting, Matern, Separable, Wendland
from skcovprec.kernels._translate import translate
from skcovprec.operators.products import _factors, _table, _time_tree
from skcovprec.operators.products._kronecker import KroneckerProduct
from skcovprec.operators.products._table import field_product, multiply_across
from skcovprec.operators.products._time_tree import TimeTreeProduct

RNG = np.random.default_rng(0)
SPACE = Matern([0.5, 0.3], nu=1.0, angle=30, angle_bounds="free")
EXPONENTIAL = ConstantKernel(2.0) * Separable(SPACE, Matern(0.01, nu=0.5))
SMOOTH = Separable(Matern(0.4), Matern(0.3, nu=0.8, nu_bounds=(0.1, 5)))
PRODUCT_SUM = EXPONENTIAL + Separable(Matern(2.0), ConstantKernel()) + 0.5
GNEITING = ConstantKernel(2.0) * Gneiting(0.3, time_scale=0.05, interaction_bounds=(0.01, 1))


def stations(n_places, times, share=0.9):
    places = RNG.random((n_places, 2))
    X = np.column_stack([np.tile(places, (len(times), 1)), np.repeat(times, n_places)])
    return RNG.permutation(X)[: int(share * len(X))]


def own_times(n_places, n):
    return np.column_stack(
        [RNG.random((n_places, 2))[RNG.integers(n_places, size=n)], RNG.random(n)]
    )


def own_places(n_times, n):
    dates = np.minimum(RNG.integers(2 * n_times, size=n), n_times) / n_times
    return np.column_stack([RNG.random((n, 2)), dates])


@pytest.fixture(autouse=True)
def small_data_take_the_fast_ways(monkeypatch):
    monkeypatch.setattr(_factors, "_MOST_DENSE_LEVELS", (100, 520))
    monkeypatch.setattr(_time_tree, "_PLACE_COST", 3)
    monkeypatch.setattr(_table, "_DIRECT_PAIRS_PER_POINT", 10)


CASES = {
    "even dates": (stations(4, np.linspace(0, 1, 300)), SMOOTH, KroneckerProduct),
    "uneven dates": (stations(2, RNG.random(600)), SMOOTH, KroneckerProduct),
    "exponential": (stations(4, RNG.random(300)), EXPONENTIAL, KroneckerProduct),
    "many stations": (stations(600, RNG.random(2)), EXPONENTIAL, KroneckerProduct),
    "gneiting": (stations(30, np.linspace(0, 1, 40)), GNEITING, KroneckerProduct),
    "scattered": (RNG.random((1200, 3)), SMOOTH, TimeTreeProduct),
    "own times": (own_times(40, 1200), PRODUCT_SUM, TimeTreeProduct),
    "own places": (own_places(30, 1200), EXPONENTIAL, TimeTreeProduct),
    "compact": (own_times(40, 1200), Separable(Matern(), Wendland(0.2)), TimeTreeProduct),
    "time first": (RNG.random((1200, 3)), Separable(Matern(0.2), SPACE, 1), TimeTreeProduct),
}


@pytest.mark.parametrize(("X", "kernel", "kind"), CASES.values(), ids=CASES)
def test_products_match_the_dense_matrix(X, kernel, kind):
    sites, columns = Sites.from_coordinates(X), np.random.default_rng(1).normal(size=(len(X), 2))
    covariance, rows = translate(kernel, sites.axes), np.arange(0, len(X), 11)
    product, parts = (
        field_product(sites, covariance, 1e-3, None),
        [covariance, *covariance.derivatives],
    )
    assert isinstance(product, kind)
    expected = np.array([part.between(X[rows], X) @ columns for part in parts])
    found = product.multiply(parts, columns)[:, rows]
    assert_allclose(found[0], expected[0], atol=3e-7, rtol=0)
    assert_allclose(found[1:], expected[1:], atol=3e-6, rtol=0)


@pytest.mark.parametrize("name", ["even dates", "gneiting", "own times"])
@pytest.mark.parametrize("targets", [stations(300, [0.33, 1.2], 1), RNG.random((300, 3))])
def test_predictions_match_the_dense_matrix(name, targets):
    X, kernel, _ = CASES[name]
    sites, columns = Sites.from_coordinates(X), np.random.default_rng(1).normal(size=(len(X), 2))
    found = multiply_across(sites, translate(kernel, sites.axes).fixed(), 0.0, targets, columns)
    assert_allclose(found[::5], kernel(targets[::5], X) @ columns, atol=1e-9, rtol=0)


def test_longitude_and_latitude_with_any_times():
    sites = Sites.from_coordinates(RNG.random((1200, 3)) * [60, 40, 100], "lonlat")
    covariance = translate(Separable(Matern(900.0), Matern(30.0)), sites.axes)
    column = np.ones((len(sites), 1))
    found = field_product(sites, covariance, 1e-3, None).multiply([covariance], column)[0]
    assert_allclose(found[::9], covariance.between(sites.points[::9], sites.points) @ column, 1e-6)
