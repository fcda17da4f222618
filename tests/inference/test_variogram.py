"""The sample variogram, against all pairs written out and against GSTools."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist
from sklearn.metrics.pairwise import haversine_distances

from skcovprec import variogram

rng = np.random.default_rng(0)
X = rng.random((300, 3)) * [100, 80, 30]
Y = np.sin(X[:, 0] / 9) + X[:, 2] / 20 + rng.normal(0, 0.2, 300)
LATTICE = np.argwhere(np.ones((15, 20))).astype(float)
A, B = np.triu_indices(300, 1)
EDGES = np.arange(0, 41.0, 5)


def by_hand(distances, edges, kept=True):
    bins = [
        kept & (lo <= distances) & (distances < hi)
        for lo, hi in zip(edges, edges[1:], strict=False)
    ]
    halves = (Y[A] - Y[B]) ** 2 / 2
    return np.array([(distances[k].mean(), halves[k].mean(), k.sum()) for k in bins]).T


def columns(found):
    return np.array([found.lags, found.semivariance, found.counts])


@pytest.mark.parametrize("sites", [X[:, :1], X, 2.5 * LATTICE], ids=["line", "volume", "lattice"])
def test_it_is_that_of_all_pairs(sites):
    assert_allclose(columns(variogram(sites, Y, bins=EDGES)), by_hand(pdist(sites), EDGES))


def test_a_direction_is_a_cone():
    found = columns(variogram(X, Y, bins=EDGES[1:-2], directions=[30, "vertical"], tolerance=35))
    for k, axis in enumerate([[np.sqrt(3) / 2, 0.5, 0], [0, 0, 1]]):
        angles = np.degrees(np.arccos(np.abs((X[A] - X[B]) @ axis) / pdist(X)))
        assert_allclose(found[:, k], by_hand(pdist(X), EDGES[1:-2], angles < 35))
    assert variogram(X, Y, directions=["vertical"]).edges[-1] == np.ptp(X[:, 2]) / 3


def test_on_the_sphere_lags_are_great_circles_across_the_date_line():
    degrees = np.column_stack([(X[:, 0] + 310) % 360 - 180, X[:, 1]])
    km = 6371.0088 * haversine_distances(np.radians(degrees[:, ::-1]))[A, B]
    found = variogram(degrees, Y, bins=200 * EDGES, metric="lonlat")
    assert_allclose(columns(found), by_hand(km, 200 * EDGES))
    # At 60° north, a degree of longitude is half as long as one of latitude.
    corner = [[179.9, 60], [-179.9, 60.1]]
    settings = {"directions": [43, 45, 47], "tolerance": 1, "metric": "lonlat", "bins": [0, 50]}
    assert_array_equal(variogram(corner, [0, 1], **settings).counts[:, 0], [0, 1, 0])


@pytest.mark.parametrize("sites", [X[:, :2], 2.5 * LATTICE], ids=["scattered", "lattice"])
def test_it_agrees_with_gstools(sites):
    gstools = pytest.importorskip("gstools")
    for ours, theirs in ({}, {}), ({"directions": [60]}, {"angles": np.pi / 3}):
        _, means, counts = gstools.vario_estimate(sites.T, Y, EDGES, return_counts=True, **theirs)
        found = variogram(sites, Y, bins=EDGES, **ours)
        assert_array_equal(found.counts.ravel(), counts)
        assert_allclose(np.nan_to_num(found.semivariance).ravel(), means, rtol=1e-12)


@pytest.mark.parametrize("most", [20_000, 400_000])
def test_a_sample_of_pairs_has_the_size_asked_for_and_no_bias(most):
    sites = np.random.default_rng(1).random((3000, 2))
    values = np.sin(9 * sites[:, 0]) + sites[:, 1]
    whole, some = (variogram(sites, values, bins=4, max_pairs=n) for n in (10**7, most))
    assert 0.7 * most < some.counts.sum() < 1.15 * most
    assert_allclose(some.semivariance, whole.semivariance, rtol=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"bins": [3, 1]}, "edges that rise"),
        ({"bins": [0, 1], "max_lag": 2}, "no max_lag"),
        ({"max_lag": 0}, "max_lag must be positive"),
        ({"directions": ["vertical"]}, "for three"),
        ({"directions": ["north"]}, "takes angles"),
        ({"metric": "cosine"}, "metric must be"),
        ({"y": np.r_[np.nan, Y[1:]]}, "NaN"),
        ({"y": np.ma.masked_less(Y, 0)}, "masked"),
    ],
)
def test_bad_input_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        variogram(**{"X": X[:, :2], "y": Y} | settings)
