import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import cdist

from skcovprec.geometry._grid import detect_grid
from skcovprec.geometry._sites import Sites, spatial_order
from skcovprec.geometry._stencils import Maximin


@pytest.mark.parametrize("seed", range(12))
def test_grids_are_found_with_any_gaps_spacing_and_row_order(seed):
    rng = np.random.default_rng(seed)
    shape = rng.integers(8, 25, 1 + seed % 3)
    spacing, origin = 10 ** rng.uniform(-3, 3, (2, len(shape)))
    nodes = np.indices(shape).reshape(len(shape), -1).T
    kept = (rng.random(len(nodes)) < 0.7) & (nodes[:, 0] != 3) | (nodes.max(axis=1) < 2)
    points = rng.permutation(origin + spacing * nodes[kept])
    grid = detect_grid(points)
    assert_allclose(grid.spacing, spacing, rtol=1e-8)
    assert_allclose(grid.indices(points), (points - grid.origin) / spacing, atol=1e-8, rtol=0)
    assert not grid.holds(points + spacing / 100).any()


def test_scattered_jittered_and_sparse_sites_are_no_grid():
    rng = np.random.default_rng(0)
    nodes = np.indices((20, 20)).reshape(2, -1).T.astype(float)
    assert detect_grid(rng.random((400, 2))) is None
    assert detect_grid(nodes + rng.normal(0, 0.01, nodes.shape)) is None
    assert detect_grid(rng.integers(5000, size=(400, 2)).astype(float)) is None
    assert detect_grid(nodes * (1 + nodes / 1000)) is None


@pytest.mark.parametrize(("n", "n_axes"), [(1, 2), (7, 1), (400, 1), (500, 2), (300, 5)])
def test_order_and_neighbours_match_brute_force(n, n_axes):
    points = np.random.default_rng(n).random((n, n_axes))
    whitening = np.diag(np.linspace(1, 0.3, n_axes))
    stencils = Maximin(points, whitening).stencils()
    distances, order = cdist(points @ whitening, points @ whitening), stencils.order
    assert sorted(order) == list(range(n))
    for k, site in enumerate(order[1:], 1):
        gaps = distances[order[:k]].min(axis=0)
        assert gaps[site] == pytest.approx(gaps.max(), abs=1e-8)
        nearest = np.sort(distances[site, order[:k]])[:30]
        assert_allclose(distances[site, stencils.index[site, : len(nearest)]], nearest, atol=1e-8)
        assert np.all(stencils.index[site, len(nearest) :] == site)


def test_spatial_order_ignores_row_order_origin_and_units():
    rng = np.random.default_rng(0)
    nodes = np.indices((33, 17)).reshape(2, -1).T.astype(float)
    shuffled = rng.permutation(nodes)
    moved = shuffled * [0.1, 30] + [-95.9, 5.6e6]
    assert_array_equal(shuffled[spatial_order(moved)], nodes[spatial_order(nodes)])


def test_distances_on_the_sphere_are_chords_in_km():
    points = Sites.from_coordinates(np.array([[0, 0], [90, 0], [-180, 0], [33, 90.0]]), "lonlat")
    expected = 6371.0088 * np.array([0, np.sqrt(2), 2, np.sqrt(2)])
    assert_allclose(cdist(points.points, points.points)[0], expected)
