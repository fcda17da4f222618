import numpy as np
import pytest
from numpy.testing import assert_allclose

from skcovprec.kernels import Matern
from skcovprec.solvers import SingularCovariance
from skcovprec.solvers._block_cg import block_conjugate_gradients
from skcovprec.solvers._cg import conjugate_gradients


def solve(K, rhs, guess=None, tol=1e-10, method=block_conjugate_gradients):
    return method(lambda x: K @ x, lambda x: x / K.diagonal()[:, None], rhs, guess, tol, 2000)


@pytest.mark.slow_except("0", "1")
@pytest.mark.parametrize("seed", range(6))
def test_dependent_zero_and_badly_scaled_columns_do_not_break_it_down(seed):
    rng = np.random.default_rng(seed)
    K = Matern(0.3, nu=1.0)(rng.random((120, 2))) + np.diag(1e-4 * 10 ** rng.uniform(0, 3, 120))
    a, b, c = rng.standard_normal((3, 120))
    near, easy = a + 10.0 ** -(2 * seed + 3) * c, K.diagonal() * np.linalg.eigh(K)[1][:, -1]
    rhs = np.column_stack([a, a, 0 * a, 1e12 * b, 1e-12 * (a - b), near, easy])
    expected = np.linalg.solve(K, rhs)
    scale = np.abs(expected).max(axis=0) + 1e-300
    for guess in (None, 3 * expected * (1 + 0.01 * rng.standard_normal(rhs.shape))):
        result = solve(K, rhs, guess)
        assert result.residuals.max() <= 1e-10
        assert_allclose(result.solution / scale, expected / scale, atol=1e-7)


def test_more_columns_than_rows_take_one_step():
    rng = np.random.default_rng(0)
    K, rhs = Matern(0.2)(rng.random((10, 2))), rng.standard_normal((10, 25))
    result = solve(K, rhs)
    assert len(result.steps) == 1
    assert_allclose(K @ result.solution, rhs, atol=1e-9)


def test_the_rate_ignores_as_many_small_eigenvalues_as_there_are_further_columns():
    """O'Leary's bound has λₙ / λₖ, which is 4 here, in place of the condition number 4e6."""
    rng = np.random.default_rng(0)
    Q = np.linalg.qr(rng.standard_normal((600, 600)))[0]
    K = Q * np.r_[np.geomspace(1e-6, 0.1, 15), np.linspace(1, 4, 585)] @ Q.T
    rhs = rng.standard_normal((600, 16))
    block, single = solve(K, rhs), solve(K, rhs, method=conjugate_gradients)
    assert len(block.steps) < 50 < len(single.steps) / 3


def test_an_indefinite_matrix_is_reported():
    with pytest.raises(SingularCovariance):
        solve(np.array([[1.0, 2], [2, 1]]), np.array([[1.0], [-1]]))
