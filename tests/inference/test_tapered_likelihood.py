"""Both tapered likelihoods and the sandwich, against the paper's formulas on dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist
from sklearn.gaussian_process.kernels import ConstantKernel, WhiteKernel

from skcovprec.geometry._sites import Sites
from skcovprec.inference.data._observations import observe
from skcovprec.inference.tapered._likelihood import OneTaper, TwoTapers
from skcovprec.inference.tapered._sandwich import probed, summed
from skcovprec.kernels import Matern
from skcovprec.kernels._taper import Taper
from skcovprec.kernels._translate import translate
from skcovprec.operators.tapered._pattern import TaperPattern
from skcovprec.solvers import CholeskySolver, CholmodSolver, DenseSolver

KERNEL = ConstantKernel(1.5) * Matern(
    [0.3, 0.1], nu=0.8, nu_bounds=(0.1, 5), angle=20, angle_bounds="free"
) + WhiteKernel(0.1)


@pytest.fixture(params=[DenseSolver(), CholeskySolver(), CholmodSolver()], ids=lambda s: s.name)
def solver(request):
    if request.param.name == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    return request.param


def problem(n, reach, noise=0.05):
    rng = np.random.default_rng(0)
    sites, y = Sites.from_coordinates(rng.random((n, 2))), rng.normal(size=(n, 2))
    data = observe(sites, np.empty((n, 0)), y, noise * rng.random(n), "linear", ["x", "y"], True)
    t = np.minimum(cdist(data.sites.points, data.sites.points) / reach, 1)
    pattern = TaperPattern(data.sites, Taper("wendland1", reach, sites.axes))
    return data, pattern, (1 - t) ** 4 * (1 + 4 * t)


def dense_likelihood(theta, data, T, two, reml):
    A = (KERNEL.clone_with_theta(theta)(data.sites.points) + np.diag(data.noise)) * T
    M, H = np.linalg.inv(A) * (T if two else 1), data.basis
    residuals = data.values - H @ np.linalg.solve(H.T @ M @ H, H.T @ M @ data.values)
    each = (len(A) - 3 * reml) * np.log(2 * np.pi) + np.linalg.slogdet(A)[1]
    each += reml * np.linalg.slogdet(H.T @ M @ H)[1]
    return -each - np.vdot(residuals, M @ residuals) / 2


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("kind", [OneTaper, TwoTapers])
def test_value_and_gradient(kind, reml, solver):
    data, pattern, T = problem(120, 0.3)
    likelihood, theta = kind(data, KERNEL, pattern, solver, reml), KERNEL.theta

    def dense(at):
        return dense_likelihood(at, data, T, kind is TwoTapers, reml)

    at = likelihood(theta)
    assert_allclose([at.value, likelihood.value(theta)[0]], dense(theta), rtol=1e-11)
    slopes = [(dense(theta + h) - dense(theta - h)) / 2e-5 for h in 1e-5 * np.eye(len(theta))]
    assert_allclose(at.score, slopes, rtol=1e-6)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("kind", [OneTaper, TwoTapers])
def test_profiling_moves_to_the_best_variance(kind, reml):
    data, pattern, _ = problem(120, 0.3, noise=0.0)
    likelihood = kind(data, KERNEL, pattern, CholeskySolver(), reml)
    profiled = likelihood.profiled(KERNEL.theta)
    there = likelihood(profiled.theta)
    assert_allclose(profiled.value, there.value, rtol=1e-12)
    assert_allclose(profiled.score, there.score, atol=1e-8)
    assert abs(there.score[0] + there.score[-1]) < 1e-8


def dense_sandwich(data, T):
    """Eq. 9 and 10, and the matrices of the score's quadratic forms."""
    K, gradient = KERNEL(data.sites.points, eval_gradient=True)
    K, slopes = K + np.diag(data.noise), np.moveaxis(gradient, -1, 0) * T
    inverse = np.linalg.inv(K * T)
    middle = inverse @ slopes @ inverse
    moved = (middle * T) @ K
    sensitivity = np.tensordot(slopes, middle, ([1, 2], [1, 2])) / 2
    return sensitivity, np.tensordot(moved, moved, ([1, 2], [2, 1])) / 2, middle * T


@pytest.fixture(scope="module", params=[0.08, 0.5])
def sandwich(request):
    data, pattern, T = problem(500, request.param)
    return data, pattern, *dense_sandwich(data, T)


def test_parameter_covariances(sandwich, solver):
    data, pattern, sensitivity, variability, _ = sandwich
    bread = np.linalg.inv(sensitivity)
    for kind, expected in [(OneTaper, bread), (TwoTapers, bread @ variability @ bread)]:
        found = kind(data, KERNEL, pattern, solver, False).theta_cov(KERNEL.theta)
        assert_allclose(found, expected / 2, rtol=1e-6)  # There are two replicates.


def test_probes_estimate_the_exact_sum(sandwich):
    data, pattern, _, variability, forms = sandwich
    arguments = (
        pattern,
        forms[:, pattern.rows, pattern.lower.indices],
        translate(KERNEL, data.sites.axes).fixed(),
        data.noise,
    )
    assert_allclose(summed(*arguments), variability, rtol=1e-8)
    scale = np.sqrt(np.outer(variability.diagonal(), variability.diagonal()))
    assert_allclose(probed(*arguments) / scale, variability / scale, atol=0.05)
