"""The moving neighbourhood, against kriging equations that are written out for each place."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import DotProduct, WhiteKernel
from sklearn.utils.estimator_checks import check_estimator

from skcovprec import DifferenceFilterGP
from skcovprec.io import load_model, save_model
from skcovprec.kernels import Matern, PowerLaw
from skcovprec.operators._covariance_matrix import CovarianceMatrix

rng = np.random.default_rng(0)
X, PLACES = rng.random((700, 2)), rng.uniform(-0.1, 1.1, (25, 2))
y = 50 + np.sin(6 * X[:, 0]) + X[:, 1] + rng.normal(0, 0.1, len(X))
SCALES, NUGGET = np.array([0.4, 0.1]), 0.02
FIELD = 1.5 * Matern(SCALES, nu=0.8)
KERNEL = FIELD + WhiteKernel(NUGGET)
BASES = {
    None: lambda x: np.empty((len(x), 0)),
    "constant": lambda x: np.ones((len(x), 1)),
    "linear": lambda x: np.c_[np.ones(len(x)), x],
}


def nearest(kernel=KERNEL, **settings):
    settings = {"n_neighbors": 12, "optimizer": None} | settings
    return DifferenceFilterGP(kernel, kriging="nearest", **settings)


def by_hand(place, trend="constant", noise=0.0, without=(), nodes=None):
    """The weights on all the rows, and the variance of the field's average over `nodes`."""
    nodes = place[None] if nodes is None else nodes
    order = np.argsort(np.linalg.norm((X - place) / SCALES, axis=1))
    rows = order[~np.isin(order, without)][:12]
    H, errors = BASES[trend](X[rows]), (NUGGET + noise * np.ones(len(X)))[rows]
    system = np.block([[FIELD(X[rows]) + np.diag(errors), H], [H.T, np.zeros((len(H.T),) * 2)]])
    rhs = np.r_[FIELD(X[rows], nodes).mean(axis=1), BASES[trend](nodes).mean(axis=0)]
    solution, weights = np.linalg.solve(system, rhs), np.zeros(len(X))
    weights[rows] = solution[:12]
    return weights, FIELD(nodes).mean() - solution @ rhs


@pytest.mark.parametrize("trend", BASES)
def test_each_place_solves_its_own_kriging_equations(trend):
    noise = np.linspace(0, 0.1, len(X))
    mean, std = nearest(trend=trend).fit(X, y, noise).predict(PLACES, return_std=True)
    weights, variance = map(np.array, zip(*(by_hand(x, trend, noise) for x in PLACES), strict=True))
    assert_allclose(mean, weights @ y, atol=1e-7)
    assert_allclose(std**2, variance + NUGGET, rtol=1e-7)


def test_with_every_site_as_a_neighbour_it_is_exact_kriging():
    gp = nearest(n_neighbors=100, trend="linear").fit(X[:60], np.c_[y, y**2][:60])
    exact = DifferenceFilterGP(gp.kernel, trend="linear", optimizer=None)
    exact.fit(X[:60], np.c_[y, y**2][:60])
    assert_allclose(gp.predict(PLACES, True), exact.predict(PLACES, True), rtol=1e-7)
    assert_allclose(gp.loo_predict(), exact.loo_predict(), rtol=1e-7)
    assert_allclose(gp.trend_coef_, exact.trend_coef_, rtol=1e-6)


def test_rows_left_out_and_blocks():
    gp = nearest().fit(X, y)
    mean, std = gp.loo_predict()
    weights, variance = by_hand(X[5], without=[5])
    assert_allclose([mean[5], std[5] ** 2], [weights @ y, variance + NUGGET])
    nodes = PLACES[0] + 0.06 * ((np.argwhere(np.ones((30, 30))) + 0.5) / 30 - 0.5)
    weights, variance = by_hand(PLACES[0], nodes=nodes)
    mean, std = gp.predict_block(PLACES[:1], 0.06, return_std=True)
    assert_allclose(mean, weights @ y, atol=0.02 * np.sqrt(variance))
    assert_allclose(std, np.sqrt(variance), rtol=0.02)


def test_the_joint_errors_are_those_of_these_weights():
    places = 0.5 + 0.03 * rng.random((4, 2))
    gp, weights = nearest().fit(X, y), np.array([by_hand(x)[0] for x in places])
    contrast, everywhere = np.hstack([-weights, np.eye(4)]), np.vstack([X, places])
    expected = contrast @ (FIELD(everywhere) + NUGGET * np.eye(len(everywhere))) @ contrast.T
    assert_allclose(gp.predict(places, return_cov=True)[1], expected, atol=1e-8)
    draws = gp.sample_y(places, 4000)
    assert_allclose(draws.mean(axis=1), weights @ y, atol=4 * np.sqrt(expected.max() / 4000))
    assert_allclose(np.cov(draws), expected, atol=0.1 * expected.max())


def test_a_covariate_that_is_constant_among_the_neighbours_keeps_its_overall_effect():
    marked = X[:, 0] < 0.2
    gp = nearest(coords=[0, 1]).fit(np.c_[X, marked], y + 30 * marked)
    mean, std = gp.predict([[0.8, 0.5, 0], [0.8, 0.5, 1]], return_std=True)
    assert_allclose(mean[0], by_hand(np.array([0.8, 0.5]))[0] @ y)
    assert_allclose(mean[1] - mean[0], 30, atol=1)
    assert std[0] < std[1] < 1


def test_without_noise_it_interpolates_even_repeated_sites_and_an_intrinsic_field():
    for kernel in FIELD, PowerLaw():
        gp = nearest(kernel).fit(np.r_[X, X[:9]], np.r_[y, y[:9]])
        mean, std = gp.predict(X[:20], return_std=True)
        assert_allclose(mean, y[:20], atol=1e-6)
        assert std.max() < 1e-4


@pytest.mark.slow_except("given")
@pytest.mark.parametrize(
    "settings", [{}, {"optimizer": "auto", "likelihood": "filter"}], ids=["given", "filter"]
)
def test_nothing_solves_with_all_the_data(monkeypatch, settings):
    def on_few_sites(method):
        return lambda K, *x: method(K, *x) if K.shape[0] <= 500 else pytest.fail("a global solve")

    for name in "_matmat", "arrays":
        monkeypatch.setattr(CovarianceMatrix, name, on_few_sites(getattr(CovarianceMatrix, name)))
    sites = np.random.default_rng(1).random((2500, 2))
    values = np.sin(6 * sites[:, 0]) + np.random.default_rng(2).normal(0, 0.1, len(sites))
    gp = nearest(1.0 * Matern(0.5) + WhiteKernel(0.01), **settings).fit(sites, values)
    assert_allclose(gp.predict(X[:9]), np.sin(6 * X[:9, 0]), atol=0.15)
    assert "12 nearest sites" in " ".join(gp.summary().partition("Approximations:")[2].split())


def test_a_stored_model_keeps_its_neighbourhood(tmp_path):
    gp = nearest().fit(X, y)
    save_model(gp, tmp_path / "model.json")
    for again in load_model(tmp_path / "model.json").fit(X, y), pickle.loads(pickle.dumps(gp)):
        assert_allclose(again.predict(PLACES), gp.predict(PLACES))


def test_a_kernel_without_a_notion_of_nearness_is_refused():
    with pytest.raises(ValueError, match="stationary"):
        nearest(DotProduct() + WhiteKernel()).fit(X, y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_scikit_learn_accepts_it():
    check_estimator(DifferenceFilterGP(kriging="nearest", random_state=0))


def test_a_slope_that_the_neighbours_barely_determine_is_the_overall_one():
    rng = np.random.default_rng(0)
    along, across = np.tile(np.linspace(0, 1, 60), 3), np.repeat([0.1, 0.5, 0.9], 60)
    values, places = np.sin(5 * along) + across + rng.normal(0, 0.1, 180), rng.random((200, 2))
    straight, *scattered = (
        nearest(trend="linear")
        .fit(np.c_[along, across + rng.normal(0, scatter, 180)], values)
        .predict(places, return_std=True)
        for scatter in (0, 1e-6, 1e-4)
    )
    for mean, std in scattered:
        assert np.median(np.abs(mean - straight[0])) < 0.01 and np.abs(mean).max() < 4
        assert std.max() < 2 * straight[1].max()
