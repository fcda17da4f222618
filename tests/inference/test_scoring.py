"""Fisher scoring on objectives whose maxima are known in closed form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import lsq_linear

from skcovprec.inference.optimize._objective import Evaluation, invert_information
from skcovprec.inference.optimize._scoring import fisher_scoring
from skcovprec.kernels._parameters import Parameter
from skcovprec.solvers import SingularCovariance

TOP, CURVATURE = np.array([2.0, -3.0, 0.5]), np.array([[50, 20, 0], [20, 30, -9], [0, -9, 8.0]])


def shapes(count, bounds=(-20.0, 20.0)):
    return [Parameter(f"p{j}", "shape", bounds) for j in range(count)]


def quadratic(theta, stated=1.0, valued=True):
    offset = theta - TOP
    value = -offset @ CURVATURE @ offset / 2 if valued else None
    return Evaluation(theta, value, -CURVATURE @ offset, stated * CURVATURE)


@pytest.mark.parametrize("valued", [True, False], ids=["values", "scores alone"])
@pytest.mark.parametrize("stated", [0.4, 1.0, 3.0])
def test_the_top_is_found_even_if_the_information_is_off(stated, valued):
    found = fisher_scoring(lambda x: quadratic(x, stated, valued), shapes(3), np.zeros(3), 1e-4)
    assert found.converged and not found.on_bound.any()
    assert_allclose(found.theta, TOP, atol=1e-3)


@pytest.mark.parametrize("seed", range(5))
def test_the_top_within_bounds_is_that_of_bounded_least_squares(seed):
    low, high = np.sort(np.random.default_rng(seed).uniform(-4, 4, (2, 3)), axis=0)
    entries = [Parameter(f"p{j}", "shape", (low[j], high[j])) for j in range(3)]
    root = np.linalg.cholesky(CURVATURE).T
    expected = lsq_linear(root, root @ TOP, (low, high), "bvls")
    found = fisher_scoring(quadratic, entries, np.zeros(3), 1e-5)
    assert_allclose(found.theta, expected.x, atol=1e-6)
    assert np.array_equal(found.on_bound, expected.active_mask != 0)


def variance_likelihood(mean_square, known, n=100):
    """Of n values whose variance is `known` plus exp(theta)."""

    def objective(theta):
        total, own = known + np.exp(theta), np.exp(theta)
        value = -n * float(np.log(total[0]) + mean_square / total[0]) / 2
        score = n * own * (mean_square - total) / total**2 / 2
        return Evaluation(theta, value, score, np.atleast_2d(n * (own / total) ** 2 / 2))

    return objective


def test_a_nugget_comes_back_from_nothing_in_a_few_steps():
    nugget = [Parameter("noise", "nugget", (-25.0, 5.0))]
    found = fisher_scoring(variance_likelihood(3.0, 1.0), nugget, np.array([-24.0]), 1e-5)
    assert_allclose(np.exp(found.theta), 2.0, rtol=1e-4)
    assert found.n_iter <= 5


def test_a_vanished_nugget_is_not_held_back_by_its_bound():
    nugget = [Parameter("noise", "nugget", (-12.0, 5.0))]
    found = fisher_scoring(variance_likelihood(0.9, 1.0), nugget, np.zeros(1), 1e-5)
    assert found.converged and found.theta[0] == -12 and not found.on_bound[0]


def test_a_singular_region_shortens_the_step():
    def walled(theta):
        if theta[0] > 2.1:
            raise SingularCovariance
        return quadratic(theta, stated=0.3)

    assert_allclose(fisher_scoring(walled, shapes(3), np.ones(3), 1e-4).theta, TOP, atol=1e-3)


def test_too_few_steps_are_reported():
    found = fisher_scoring(quadratic, shapes(3), np.full(3, 15.0), 1e-4, max_iter=3)
    assert not found.converged and found.n_iter == 3


def test_a_climb_towards_a_known_top_stops_early():
    first, calls = fisher_scoring(quadratic, shapes(3), np.zeros(3), 1e-4), []
    objective = lambda theta: calls.append(theta) or quadratic(theta)  # noqa: E731
    assert fisher_scoring(objective, shapes(3), TOP + 0.5, 1e-4, beside=first) is first
    assert len(calls) == 1


def test_sharpening_happens_once_near_the_top():
    seen = []
    fisher_scoring(quadratic, shapes(3), np.zeros(3), 1e-4, sharpen=lambda x: seen.append(x) or x)
    assert len(seen) == 1 and seen[0].value > -0.25


def test_a_direction_without_information_has_a_huge_variance():
    assert_allclose(invert_information(CURVATURE), np.linalg.inv(CURVATURE))
    assert invert_information(np.ones((2, 2)))[0, 0] > 1e10
