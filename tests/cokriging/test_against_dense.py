"""`Cokriging` against the textbook formulas, written with scikit-learn's kernels alone."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag
from scipy.optimize import minimize
from sklearn.gaussian_process.kernels import Matern

from skcovprec import Cokriging
from skcovprec.geometry._samples import SampleOrder
from skcovprec.inference.cokriging._likelihoods import CoregionalVecchia, DenseLikelihood
from skcovprec.inference.cokriging._parameters import ModelSpace
from skcovprec.solvers import PCGSolver

KERNELS = [Matern(0.08, nu=0.5), Matern(0.3, nu=1.5)]
UNITS = np.array([1.0, 300.0, 0.01])
SILLS = np.outer(UNITS, UNITS) * [
    [[0.5, 0.3, 0.0], [0.3, 0.4, -0.1], [0.0, -0.1, 0.3]],
    [[1.0, -0.5, 0.6], [-0.5, 0.8, -0.2], [0.6, -0.2, 0.9]],
    [[0.1, 0.06, 0.0], [0.06, 0.08, 0.02], [0.0, 0.02, 0.05]],
]
NEW = np.random.default_rng(1).random((25, 2))
solvers = pytest.mark.parametrize("solver", ["dense", "pcg"])
layouts = pytest.mark.parametrize("layout", ["same", "gaps", "apart", "rare"])


def prior(X, kernels=KERNELS, sills=SILLS, nugget=True):
    """Among all the variables in all the rows, row by row."""
    parts = [*(kernel(X) for kernel in kernels), nugget * np.eye(len(X))]
    return sum(np.kron(part, sill) for part, sill in zip(parts, sills, strict=True))


@cache
def data(layout, n=150):
    rng = np.random.default_rng(0)
    X = rng.random((n, 2))
    Y = (np.linalg.cholesky(prior(X)) @ rng.standard_normal(3 * n)).reshape(n, 3) + 5 * UNITS
    hidden = {
        "same": np.zeros((n, 3), bool),
        "gaps": rng.random((n, 3)) < 0.2,
        "apart": np.arange(n)[:, None] % 3 != np.arange(3),
        "rare": (np.arange(n)[:, None] % 8 > 0) & (np.arange(3) == 0),
    }
    return X, np.where(hidden[layout], np.nan, Y)


@dataclass
class Textbook:
    """Universal cokriging with a linear trend, of the entries of `Y` from those that are known."""

    X: np.ndarray
    Y: np.ndarray
    K: np.ndarray
    noise: float | np.ndarray = 0.0

    def __post_init__(self):
        p, self.known = self.Y.shape[1], ~np.isnan(self.Y.ravel())
        self.H = np.kron(np.column_stack([np.ones(len(self.X)), self.X]), np.eye(p))
        errors = np.broadcast_to(self.noise, self.Y.shape).ravel()
        self.C = (self.K + np.diag(errors))[self.known][:, self.known]
        H, self.y = self.H[self.known], self.Y.ravel()[self.known]
        self.inverse = np.linalg.inv(self.C)
        self.coef_cov = np.linalg.inv(H.T @ self.inverse @ H)
        self.coef = self.coef_cov @ H.T @ self.inverse @ self.y
        self.residual = self.y - H @ self.coef

    def log_likelihood(self):
        quadratic = self.residual @ self.inverse @ self.residual
        return -(np.linalg.slogdet(2 * np.pi * self.C)[1] + quadratic) / 2

    def conditional(self, rows):
        wanted = np.arange(self.Y.size).reshape(self.Y.shape)[rows].ravel()
        cross = self.K[wanted][:, self.known]
        left = self.H[wanted] - cross @ self.inverse @ self.H[self.known]
        mean = self.H[wanted] @ self.coef + cross @ self.inverse @ self.residual
        cov = self.K[wanted][:, wanted] - cross @ self.inverse @ cross.T
        return mean.reshape(-1, self.Y.shape[1]), cov + left @ self.coef_cov @ left.T

    def moments(self, rows):
        mean, cov = self.conditional(rows)
        return mean, np.sqrt(cov.diagonal().clip(min=0.0)).reshape(mean.shape)


def with_targets(X, Y, targets, include_noise=True, noise=0.0):
    both, blank = np.vstack([X, targets]), np.full((len(targets), 3), np.nan)
    nuggets = [SILLS[-1]] * len(X) + [include_noise * SILLS[-1]] * len(targets)
    K = prior(both, nugget=False) + block_diag(*nuggets)
    return Textbook(both, np.vstack([Y, blank]), K, noise), slice(len(X), None)


def kept(solver, **settings):
    model = {"coregionalization": SILLS, "trend": "linear", "optimizer": None, "random_state": 0}
    return Cokriging(KERNELS, solver=solver, **model | settings)


def assert_close(found, expected, solver, std_tol=0.02):
    assert_allclose(found[0] / UNITS, expected[0] / UNITS, atol=1e-9 if solver == "dense" else 1e-4)
    assert_allclose(found[1], expected[1], rtol=1e-7 if solver == "dense" else std_tol)


@solvers
@layouts
def test_means_errors_trends_and_the_likelihood(solver, layout):
    X, Y = data(layout)
    gp = kept(solver).fit(X, Y)
    for include_noise in (True, False):
        book, rows = with_targets(X, Y, NEW, include_noise)
        found = gp.predict(NEW, return_std=True, include_noise=include_noise)
        assert_close(found, book.moments(rows), solver)
    assert_allclose(
        gp.trend_coef_ / UNITS[:, None], book.coef.reshape(3, 3).T / UNITS[:, None], atol=1e-4
    )
    tol = 1e-7 if solver == "dense" else 0.5
    assert gp.log_marginal_likelihood() == pytest.approx(book.log_likelihood(), abs=tol)
    cov = gp.predict(NEW, return_cov=True, include_noise=False)[1]
    for j, unit in enumerate(UNITS):
        expected = book.conditional(rows)[1][j::3, j::3]
        assert_allclose(cov[..., j] / unit**2, expected / unit**2, atol=1e-5)


@solvers
def test_a_gap_in_a_sample_is_filled_with_the_help_of_its_nugget(solver):
    X, Y = data("gaps")
    gaps = np.isnan(Y) & ~np.isnan(Y).all(axis=1, keepdims=True)
    own = Textbook(X, Y, prior(X)).moments(slice(None))
    book, rows = with_targets(X, Y, X)
    expected = np.where(gaps, own, book.moments(rows))
    assert_close(kept(solver).fit(X, Y).predict(X, return_std=True), expected, solver)


def test_a_structure_of_rank_one_takes_fewer_columns_for_the_same_answer():
    (X, Y), sills = data("gaps"), SILLS.copy()
    sills[1] = np.outer(UNITS * [1, -1, 2], UNITS * [1, -1, 2])
    book = Textbook(X, Y, prior(X, sills=sills))
    gp = kept("pcg", coregionalization=sills).fit(X, Y)
    assert gp._fitted.posterior.matrix._factors[1].shape == (3, 1)
    assert_allclose(gp.trend_coef_.T / UNITS, book.coef.reshape(3, 3) / UNITS, atol=1e-4)


@solvers
def test_known_errors_and_repeated_sites(solver):
    X, Y = data("same")
    X, noise = np.vstack([X[:130], X[:20]]), 0.2 * UNITS**2
    book, rows = with_targets(X, Y, NEW, noise=noise)
    found = kept(solver).fit(X, Y, noise).predict(NEW, return_std=True)
    assert_close(found, book.moments(rows), solver)


@solvers
@pytest.mark.parametrize("leave", ["sample", "value"])
def test_leave_one_out_is_a_refit_without_it(solver, leave):
    X, Y = data("gaps")
    mean, std = kept(solver).fit(X, Y).loo_predict(leave)
    assert np.array_equal(np.isnan(mean), np.isnan(Y))
    for i, j in np.argwhere(~np.isnan(Y))[::60]:
        fewer = Y.copy()
        fewer[i, j if leave == "value" else slice(None)] = np.nan
        expected = np.array(Textbook(X, fewer, prior(X)).moments([i]))[:, 0, j]
        tol = (1e-8 if solver == "dense" else 0.02) * expected[1]
        assert_allclose([mean[i, j], std[i, j]], expected, atol=tol, rtol=0)


@solvers
def test_block_averages(solver):
    X, Y = data("gaps")
    side = (np.arange(14) + 0.5) / 14 - 0.5
    nodes = [0.4, 0.6] + 0.2 * np.array(np.meshgrid(side, side)).reshape(2, -1).T
    book, rows = with_targets(X, Y, nodes, include_noise=False)
    (mean, cov), average = book.conditional(rows), np.kron(np.full(196, 1 / 196), np.eye(3))
    found = kept(solver).fit(X, Y).predict_block([[0.4, 0.6]], 0.2, return_std=True)
    assert_allclose(found[0][0] / UNITS, mean.mean(axis=0) / UNITS, atol=3e-3)
    assert_allclose(found[1][0], np.sqrt((average @ cov @ average.T).diagonal()), rtol=0.02)


@pytest.mark.slow_except("dense")
@solvers
def test_draws_have_the_covariance_across_places_and_variables(solver):
    X, Y = data("gaps")
    # So many places are simulated, and not drawn from their dense covariance.
    filler = np.random.default_rng(2).random((700 * (solver == "pcg"), 2))
    count, (book, rows) = 1500, with_targets(X, Y, 0.5 + 0.1 * NEW[:4])
    draws = kept(solver).fit(X, Y).sample_y(np.vstack([book.X[rows], filler]), count)[:4]
    mean, cov = book.conditional(rows)
    white = np.linalg.solve(np.linalg.cholesky(cov), (draws - mean[..., None]).reshape(12, -1))
    assert np.abs(white.mean(axis=1)).max() < 4 / np.sqrt(count)
    assert np.abs(np.cov(white) - np.eye(12)).max() < 5 / np.sqrt(count)


@layouts
def test_scores_are_the_slopes_and_vecchia_with_every_neighbour_is_exact(layout):
    X, Y = data(layout, 33)
    variables = kept("dense").fit(X, Y)._fitted.posterior.variables
    space = ModelSpace(variables, KERNELS, True, np.ones(3))
    theta = space.theta(SILLS / np.outer(variables.units, variables.units))
    stencils = SampleOrder(variables.samples, np.eye(2)).stencils(33, False)
    dense, vecchia = (
        space.chained(likelihood(theta, space.covariance(theta)))
        for likelihood in (DenseLikelihood(variables), CoregionalVecchia(variables, stencils))
    )

    def matrix(theta):
        return prior(X, space.kernels_at(theta), space.sills(theta))

    def value(theta):
        return Textbook(X, Y / variables.units, matrix(theta)).log_likelihood()

    steps = 1e-5 * np.eye(len(theta))
    slopes = [(value(theta + h) - value(theta - h)) / 2e-5 for h in steps]
    for found in (dense, vecchia):
        assert found.value == pytest.approx(value(theta), abs=1e-7)
        assert_allclose(found.score, slopes, atol=1e-5)
    arrays = space.covariance(theta).matrices(variables.data.sites.points)
    solved = np.linalg.solve(arrays[0], arrays[1:])
    found = CoregionalVecchia(variables, stencils)(theta, space.covariance(theta)).information
    assert_allclose(found, np.einsum("jab,kba->jk", solved, solved) / 2, rtol=1e-6, atol=1e-6)


@pytest.mark.slow
@solvers
def test_no_optimiser_improves_on_the_estimate(solver):
    X, Y = data("gaps", 110)
    Y = (Y / UNITS)[:, :2]
    gp = Cokriging([Matern(0.2, nu=0.5)], trend="linear", solver=solver, random_state=0).fit(X, Y)

    def loss(x):
        factors = np.zeros((2, 2, 2))
        factors[:, *np.tril_indices(2)] = x[1:].reshape(2, 3)
        K = prior(X, [Matern(np.exp(x[0]), nu=0.5)], factors @ factors.mT)
        return -Textbook(X, Y, K).log_likelihood()

    best = minimize(loss, [np.log(0.2), 1, 0, 1, 0.3, 0, 0.3])
    found = Textbook(X, Y, prior(X, gp.kernel_, gp.coregionalization_)).log_likelihood()
    assert found > -best.fun - (1e-3 if solver == "dense" else 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("layout", ["gaps", "rare"])
def test_the_fast_products_give_the_dense_answer(layout):
    X, Y = data(layout, 900)
    book, rows = with_targets(X, Y, NEW)
    found = kept(PCGSolver(tol=1e-7)).fit(X, Y).predict(NEW, return_std=True)
    assert_close(found, book.moments(rows), "pcg")
    assert np.all(found[1] > book.moments(rows)[1] * (1 - 1e-4))


@pytest.mark.slow
def test_noisy_samples_are_pooled_with_little_change_in_the_errors():
    rng = np.random.default_rng(0)
    X, kernels = rng.random((1300, 2)), [Matern(2.0, nu=2.5)]
    Y = np.sin(2 * X) + rng.standard_normal((1300, 2))
    Y[600:, 0] = np.nan
    model = {"coregionalization": [[[1, 0.7], [0.7, 1]], [[1, 0.5], [0.5, 1]]], "optimizer": None}
    dense, fast = (Cokriging(kernels, solver=x, **model).fit(X, Y) for x in ("dense", "pcg"))
    for places, include_noise in (NEW, False), (X[590:610], True):
        expected, found = (gp.predict(places, True, False, include_noise) for gp in (dense, fast))
        assert_allclose(found, expected, rtol=0.02, atol=1e-4)
    assert len(fast._fitted.posterior._tiles._samples) < 700
    assert_allclose(fast.loo_predict(), dense.loo_predict(), atol=2e-3)
