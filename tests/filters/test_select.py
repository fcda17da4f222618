import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from benchmarks.layouts import olive, square
from skcovprec import DifferenceFilterGP
from skcovprec.filters._select import automatic_tau, spectral_decay
from skcovprec.kernels import Matern, PowerLaw, RationalSpectrum, Spherical
from skcovprec.kernels._anisotropy import Axes
from skcovprec.kernels._translate import translate
from skcovprec.solvers import PCGSolver

RNG = np.random.default_rng(0)
LINE, GRID = RNG.random((400, 1)), square(26)[RNG.random(676) < 0.95] * [1, 3]


@pytest.mark.parametrize(
    ("kernel", "X", "name", "decay", "tau"),
    [
        (Matern(nu=0.5), LINE, "difference", 2, 1),
        (Spherical(), LINE, "difference", 2, 1),
        (Matern(0.1, nu=1.5), LINE, "difference", 4, 2),
        (Matern(0.02, nu=2.5), LINE, "difference", 6, 3),
        (RationalSpectrum(0.1, poles=(1j, -1j)), LINE, "difference", 4, 2),
        (Matern(nu=0.5), GRID, "laplacian", 3, 1),
        (Matern([1, 3], nu=1.0), GRID, "laplacian", 4, 1),
        (Matern(nu=2.0), GRID, "mesh", 6, 1),
        (Matern(nu=3.0), GRID, "laplacian", 8, 2),
        (Matern(nu=3.0) + WhiteKernel(0.01), GRID, "laplacian", 2, 1),
        (PowerLaw(alpha=3), GRID, "laplacian", 5, 1),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_tau_follows_the_spectral_decay(kernel, X, name, decay, tau):
    covariance = translate(kernel, Axes.euclidean(X.shape[1]))
    found = spectral_decay(covariance, X, np.zeros(len(X)))
    assert found == pytest.approx(decay, abs=0.2)
    assert automatic_tau(name, found) == tau


@pytest.mark.parametrize(
    ("X", "settings"),
    [
        (LINE, {"filter": "difference"}),
        (LINE, {"filter": "mesh"}),
        (GRID, {"filter": "laplacian"}),
        (GRID, {"filter": "circulant"}),
        (GRID, {"filter": "circulant", "tau": 0}),
        (GRID, {"filter": None}),
        (GRID, {"solver": PCGSolver(block=True)}),
        (olive(22)[0], {"filter": "mesh", "solver": PCGSolver(block=False)}),
    ],
    ids=lambda value: "" if isinstance(value, np.ndarray) else str(value),
)
def test_every_filter_fits_and_kriges_the_users_model(X, settings):
    kernel = ConstantKernel() * Matern(0.2, nu=0.5 * X.shape[1])
    rng = np.random.default_rng(1)
    y = np.linalg.cholesky(kernel(X)) @ rng.standard_normal(len(X))
    gp = DifferenceFilterGP(kernel, **{"solver": "pcg", **settings}, random_state=0).fit(X, y)
    dense = DifferenceFilterGP(kernel).fit(X, y)
    assert np.all(
        np.abs(gp.kernel_.theta - dense.kernel_.theta) < np.diag(dense.theta_cov_) ** 0.5 / 4
    )
    targets = X[:30] + 0.013
    mean, std = DifferenceFilterGP(gp.kernel_, optimizer=None).fit(X, y).predict(targets, True)
    assert_allclose(pickle.loads(pickle.dumps(gp)).predict(targets) / std, mean / std, atol=1e-3)


def test_the_chosen_filter_is_the_one_that_runs():
    def iterations(**settings):
        gp = DifferenceFilterGP(Matern(nu=1.0), optimizer=None, **{"solver": "pcg", **settings})
        return gp.fit(X, np.sin(40 * X.prod(axis=1)))._fitted.posterior.factorization.n_iter

    X = square(24)
    plain, once = iterations(filter=None), iterations(filter="laplacian")
    assert iterations() < once < iterations(filter="laplacian", tau=2)
    assert once < plain / 4
    assert iterations(solver=PCGSolver(filter=None)) == plain


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"filter": "difference"}, "needs one coordinate"),
        ({"filter": "laplacian"}, "regular grid"),
        ({"filter": "circulant", "metric": "lonlat"}, "On the sphere"),
        ({"filter": "mesh", "metric": "lonlat"}, "On the sphere"),
        ({"filter": "mesh", "tau": 0}, "from 1 up"),
        ({"solver": PCGSolver(filter="jacobi")}, "filter must be one of"),
    ],
)
def test_a_filter_that_cannot_serve_the_sites_says_which_can(settings, message):
    X = np.random.default_rng(0).random((50, 2))
    gp = DifferenceFilterGP(Matern(nu=0.5), optimizer=None, **{"solver": "pcg", **settings})
    with pytest.raises(ValueError, match=message):
        gp.fit(X, X[:, 0])
