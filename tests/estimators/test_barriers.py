"""Fields that do not cross lines."""

import json
import pickle

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import AutoKriging, TaylorMaternGMRF, simulate
from skcovprec.geometry._barriers import as_lines
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern

rng = np.random.default_rng(0)
X, NEW = rng.random((120, 2)), rng.uniform(0.05, 0.95, (200, 2))
KERNEL = 2.0 * Matern(0.25, nu=1) + WhiteKernel(0.01)
Y = simulate(KERNEL, X, random_state=0)[:, 0]
WALL, FAULT = [[0.51, 0], [0.51, 1]], [[0.47, -0.1], [0.53, 0.62]]


def given(barriers, kernel=KERNEL, **settings):
    settings = {"spacing": 0.05, "padding": 0.5, "approximation": "fitted"} | settings
    return TaylorMaternGMRF(kernel, optimizer=None, barriers=barriers, **settings)


def cut_covariance(axes, line, length):
    """(κ² + L)⁻² on the nodes, as a correlation, written out with shapely and dense algebra."""
    nodes = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 2)
    step = axes[0][1] - axes[0][0]
    a, b = np.nonzero(np.isclose(np.linalg.norm(nodes[:, None] - nodes, axis=2), step))
    graph = np.zeros((len(nodes),) * 2)
    graph[a, b] = ~shapely.intersects(shapely.linestrings(np.stack([nodes[a], nodes[b]], 1)), line)
    root = np.linalg.inv(
        2 / length**2 * np.eye(len(nodes)) + (np.diag(graph.sum(1)) - graph) / step**2
    )
    scaled = root / np.linalg.norm(root, axis=1, keepdims=True)
    return nodes, scaled @ scaled.T


def test_it_agrees_with_dense_algebra_on_the_cut_lattice():
    grid, line = np.argwhere(np.ones((11, 11))) / 10, [[0.23, 0.14], [0.67, 0.78]]
    seen = np.random.default_rng(1).random(121) < 0.4
    seen[[0, -1]] = True
    y = np.random.default_rng(2).normal(size=seen.sum())
    gp = given(line, approximation="taylor", order=2, spacing=0.1).fit(grid[seen], y)
    nodes, correlation = cut_covariance(gp.lattice_, shapely.LineString(line), 0.25)
    prior = np.linalg.inv(gp.precision_.toarray())
    assert_allclose(prior, prior[0, 0] * correlation, atol=1e-8)
    assert prior[0, 0] == pytest.approx(2.0)
    at = np.linalg.norm(nodes - grid[:, None], axis=2).argmin(axis=1)
    K, cross = (
        prior[np.ix_(at[seen], at[seen])] + 0.01 * np.eye(len(y)),
        prior[at[seen]][:, at[~seen]],
    )
    cross = np.vstack([cross, np.ones(cross.shape[1])])
    weights = np.linalg.solve(np.block([[K, np.ones((len(y), 1))], [np.ones(len(y)), 0]]), cross)
    mean, std = gp.predict(grid[~seen], return_std=True, include_noise=False)
    assert_allclose(mean, y @ weights[:-1], atol=1e-6)
    assert_allclose(std**2, prior[0, 0] - np.sum(weights * cross, axis=0), atol=1e-6)


def test_a_barrier_out_of_reach_changes_nothing():
    far, none = (given(x).fit(X, Y).predict(NEW, True) for x in ([[9, 0], [9, 1]], None))
    assert_array_equal(far, none)


def test_a_wall_from_edge_to_edge_makes_two_separate_fits():
    # Sites in the corners give both fits the same nodes.
    sites = np.vstack([X[np.abs(X[:, 0] - 0.53) > 0.02], [[0, 0], [0.55, 0], [1, 1]]])
    y = np.sin(5 * sites).sum(axis=1) + 50 * (sites[:, 0] < 0.51)
    east, places = sites[:, 0] > 0.51, NEW[NEW[:, 0] > 0.51]
    both, alone = (
        given([[0.51, -1], [0.51, 2]], order=2).fit(sites[k], y[k]) for k in (slice(None), east)
    )
    assert_allclose(both.predict(places, True), alone.predict(places, True), atol=1e-6)


def test_an_empty_enclosure_gets_the_prior():
    lake = shapely.Point(0.5, 0.5).buffer(0.15)
    dry = ~shapely.contains_xy(lake, *X.T)
    gp = given(lake).fit(X[dry], Y[dry])
    mean, std = gp.predict([[0.5, 0.5], [0.5, 0.62]], return_std=True)
    assert_allclose(mean, gp.trend_coef_[0], atol=1e-8)
    assert np.all((std > 1.35) & (std < 1.65))


@pytest.mark.slow
@pytest.mark.parametrize(
    "correlation",
    [Matern(0.3, nu=0.5), Matern(0.2, nu=1.7), Matern([0.4, 0.2], nu=1, angle=30)],
    ids=["rough", "smooth", "turned"],
)
def test_variances_draws_and_blocks_agree_and_the_variance_does_not_swell(correlation):
    gp = given(FAULT, 1.0 * correlation + WhiteKernel(0.01), spacing=None).fit(X, Y)
    std, cov = gp.predict(NEW[:40], True)[1], gp.predict(NEW[:40], return_cov=True)[1]
    assert_allclose(cov.diagonal(), std**2, rtol=1e-5)
    assert_allclose(gp.sample_y(NEW[:40], 600).std(axis=1), std, rtol=0.15)
    assert gp.predict_block(NEW[:1], 0.1, True)[1] < std[0]
    vague = gp.set_params(trend=None).fit(X, Y, noise_var=1e9)
    beside = np.array([[0.495, 0.3], [0.505, 0.3], [0.9, 0.5]])
    cov = vague.predict(beside, return_cov=True, include_noise=False)[1]
    assert_allclose(cov.diagonal(), 1.0, rtol=0.1)
    assert cov[0, 1] < 0.35


def stepped(X):
    """A fault whose throw dies out at its tip."""
    return np.arctan2(X[:, 0] - 0.5, X[:, 1] - 0.7) * np.hypot(*(X - [0.5, 0.7]).T) + X[:, 0]


@pytest.mark.slow
def test_beside_a_fault_the_error_is_halved_and_a_saved_model_keeps_it(tmp_path):
    rng, fault = np.random.default_rng(3), [[0.5, 0], [0.5, 0.7]]
    X, near = rng.random((200, 2)), rng.uniform([0.42, 0.02], [0.58, 0.7], (500, 2))
    y = stepped(X) + rng.normal(0, 0.03, 200)
    cut, plain = (AutoKriging(barriers=x).fit(X, y) for x in (fault, None))
    errors = [np.mean((gp.predict(near) - stepped(near)) ** 2) ** 0.5 for gp in (cut, plain)]
    assert errors[0] < errors[1] / 2
    assert "The barriers help" in cut.summary()
    save_model(cut, tmp_path / "m.json")
    for again in load_model(tmp_path / "m.json").fit(X, y), pickle.loads(pickle.dumps(cut)):
        assert_allclose(again.predict(near, True), cut.predict(near, True), atol=1e-6)


def test_a_channel_that_the_lattice_closes_is_named():
    wall = [[[0.5, -0.1], [0.5, 0.5031]], [[0.5, 0.5032], [0.5, 1.1]]]
    with pytest.warns(UserWarning, match="close a channel"):
        given(wall).fit(X, Y)


def test_every_form_gives_the_same_lines():
    ring = [[0, 0], [1, 0], [1, 1], [0, 0]]
    shapes = shapely.Polygon(ring), shapely.MultiPolygon([shapely.Polygon(ring)])
    for form in ring, [ring], np.array([ring]), *shapes, [shapely.LineString(ring)]:
        assert_array_equal(as_lines(form), [ring])


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"barriers": [[0, 0, 0], [1, 1, 1]]}, "shape"),
        ({"barriers": [[0, 0], [np.nan, 1]]}, "finite"),
        ({"barriers": shapely.Point(0, 0)}, "two or more"),
        ({"barriers": "coast.shp"}, "arrays of vertices"),
        ({"error_bars": "local"}, "reach across"),
        ({"solver": "dense"}, "solver"),
        ({"coords": [0]}, "two coordinates"),
    ],
)
def test_what_barriers_do_not_serve_is_named(settings, words):
    with pytest.raises(ValueError, match=words):
        given(WALL).set_params(**settings).fit(X, Y)


def outline(path):
    features = json.loads(path.read_text())["features"]
    return [shapely.geometry.shape(x["geometry"]) for x in features]


@pytest.mark.slow
def test_the_horseshoe_is_as_good_as_the_published_barrier_model(shared_data):
    data = np.load(shared_data / "horseshoe.npz")
    gp = AutoKriging(barriers=outline(shared_data / "horseshoe.geojson")).fit(data["X"], data["y"])
    assert np.mean((gp.predict(data["X_test"]) - data["y_test"]) ** 2) ** 0.5 <= 0.075


def test_degrees_are_projected_with_their_barriers():
    degrees, wall = [20, 60] + X, np.add([20, 60], WALL)
    y, kernel = 10.0 * (X[:, 0] > 0.51), 1.0 * Matern(20.0, nu=1) + WhiteKernel(0.01)
    gp = given(wall, kernel, metric="lonlat", spacing=4.0, padding=20.0).fit(degrees, y)
    assert_allclose(gp.predict([[20.505, 60.5], [20.515, 60.5]]), [0, 10], atol=1e-6)
