"""One suite for every solver, against NumPy on scikit-learn's own evaluation of the kernel."""

import pickle
from importlib.util import find_spec

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec.geometry._sites import Sites
from skcovprec.kernels import Matern, Wendland
from skcovprec.kernels._translate import translate
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers import (
    CholeskySolver,
    CholmodSolver,
    DenseSolver,
    FFTSolver,
    PCGSolver,
    SingularCovariance,
)


def gappy_grid(*shape):
    nodes = np.indices(shape).reshape(len(shape), -1).T / max(shape)
    return nodes[np.random.default_rng(0).random(len(nodes)) < 0.8]


CASES = {
    "line": (gappy_grid(300), ConstantKernel(2.0) * Matern(0.1, nu=0.5)),
    "image": (
        gappy_grid(22, 17),
        ConstantKernel(3.0) * Matern([0.3, 0.1], angle=25, angle_bounds="free") + WhiteKernel(0.05),
    ),
    "volume": (gappy_grid(8, 7, 6), Matern(0.3, nu=0.8, nu_bounds=(0.1, 5)) + WhiteKernel(0.1)),
    "scattered": (
        np.random.default_rng(1).random((300, 2)),
        ConstantKernel(0.5) * Wendland(0.3) + WhiteKernel(0.02),
    ),
}
SMOOTH = {
    "smooth": (
        np.random.default_rng(4).random((700, 2)),
        ConstantKernel(2.0) * Matern(0.8, nu=9, nu_bounds=(1, 20)) + WhiteKernel(0.05),
    )
}

# Each solver, with the cases that it serves.
SOLVERS = [
    (PCGSolver(), SMOOTH),
    (DenseSolver(), CASES),
    (CholeskySolver(), CASES),
    (CholmodSolver(), CASES if find_spec("sksparse") else {}),
    (PCGSolver(tol=1e-10, n_probes=64, random_state=0), CASES),
    (PCGSolver(tol=1e-10, n_probes=64, random_state=0, filter="mesh"), ["image", "scattered"]),
    (FFTSolver(1e-10, n_probes=64, random_state=0), ["line", "image", "volume"]),
    (FFTSolver(1e-10, n_probes=64, random_state=0, preconditioner="precision"), ["line", "image"]),
]


def matrix_of(points, kernel, noise):
    sites = Sites.from_coordinates(points).gridded()
    return CovarianceMatrix(sites, translate(kernel, sites.axes), noise)


class Problem:
    def __init__(self, solver, points, kernel):
        self.solver, self.kernel = solver, kernel
        noise = 0.01 * np.random.default_rng(2).random(len(points))
        self.matrix = matrix_of(points, kernel, noise)
        self.factorization = solver.factor(self.matrix)
        K, gradient = kernel(points, eval_gradient=True)
        self.K, self.gradient = K + np.diag(noise), np.moveaxis(gradient, -1, 0)
        self.rhs = np.random.default_rng(3).standard_normal((len(points), 11))


@pytest.fixture(
    scope="module",
    params=[
        pytest.param((solver, *(CASES | SMOOTH)[case]), id=f"{solver.name}-{case}")
        for solver, cases in SOLVERS
        for case in cases
    ],
)
def problem(request):
    return Problem(*request.param)


def test_solves_many_right_hand_sides(problem):
    rhs = problem.rhs * np.r_[0.0, np.geomspace(1e-9, 1e9, 10)]
    expected = np.linalg.solve(problem.K, rhs)
    size = np.abs(expected).max(axis=0) + 1e-300
    for guess in (None, 1.1 * expected, problem.rhs):
        assert_allclose(problem.factorization.solve(rhs, guess) / size, expected / size, atol=1e-7)


def test_quadratic_forms(problem):
    expected = np.diag(problem.rhs.T @ np.linalg.solve(problem.K, problem.rhs))
    assert_allclose(problem.factorization.quadratic_forms(problem.rhs), expected, rtol=1e-8)


def test_logdet_is_right_within_its_stated_error(problem):
    value, error = problem.factorization.logdet()
    assert error < 0.1
    assert value == pytest.approx(np.linalg.slogdet(problem.K)[1], abs=4 * error + 1e-6)


def test_traces_are_right_within_their_stated_error(problem):
    traces = problem.factorization.traces()
    ratios = np.linalg.solve(problem.K, problem.gradient)
    information = np.einsum("jab,kba->jk", ratios, ratios) / 2
    error = 0 if traces.covariance is None else np.sqrt(traces.covariance.diagonal())
    assert np.all(error <= 0.05 * np.sqrt(information.diagonal()))
    assert np.all(np.abs(traces.values - np.trace(ratios, axis1=1, axis2=2)) <= 4 * error + 1e-4)
    stated = np.linalg.inv(problem.factorization.information()).diagonal()
    tolerance = 1e-6 if traces.covariance is None else 0.1
    assert_allclose(stated, np.linalg.inv(information).diagonal(), rtol=tolerance)


def test_draws_have_the_covariance(problem):
    root = problem.factorization.draw(np.eye(len(problem.K)))
    white = np.linalg.solve(np.linalg.cholesky(problem.K), root)
    assert_allclose(white @ white.T, np.eye(len(white)), atol=1e-3)


def test_a_previous_factorization_does_not_change_the_answer(problem):
    moved = problem.kernel.clone_with_theta(problem.kernel.theta - 0.1)
    matrix = problem.matrix.updated(translate(moved, problem.matrix.sites.axes))
    factorization = problem.solver.factor(matrix, problem.factorization)
    rough, _ = factorization.solve_with_traces(problem.rhs, None)
    solution = factorization.solve(problem.rhs, rough)
    assert np.linalg.norm(rough - solution) < 1e-5 * np.linalg.norm(solution)
    K = moved(matrix.sites.points) + np.diag(matrix.noise)
    assert_allclose(K @ solution, problem.rhs, atol=1e-6)


def test_survives_pickling(problem):
    copy = pickle.loads(pickle.dumps(problem.factorization))
    assert_allclose(problem.K @ copy.solve(problem.rhs), problem.rhs, atol=1e-6)


def test_a_singular_matrix_is_reported(problem):
    points = problem.matrix.sites.points
    twice = matrix_of(np.vstack([points, points[:3]]), Wendland(0.2), np.zeros(len(points) + 3))
    with pytest.raises(SingularCovariance, match="WhiteKernel"):
        problem.solver.factor(twice).solve(np.ones((len(points) + 3, 1)))
