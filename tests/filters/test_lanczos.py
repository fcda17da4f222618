import numpy as np
import pytest
from scipy import sparse
from sklearn.exceptions import ConvergenceWarning

from benchmarks.layouts import square
from skcovprec.filters import condition_number, laplacian_filter, spectrum
from skcovprec.kernels import Matern

X, KERNEL = square(20, 100), Matern(7, nu=1.0)


def test_condition_number_matches_dense_with_and_without_a_preconditioner():
    K, F = KERNEL(X), laplacian_filter(X).completed(KERNEL)
    assert condition_number(K) == pytest.approx(np.linalg.cond(K), rel=0.02)
    expected = np.linalg.cond(F.covariance(K))
    assert condition_number(K, F.preconditioner(), rtol=1e-6) == pytest.approx(expected, rel=1e-5)
    assert condition_number(sparse.eye_array(50)) == pytest.approx(1)


def test_spectrum_gives_traces_and_the_distribution():
    K = KERNEL(X)
    exact = np.linalg.eigvalsh(K)
    values, counts = spectrum(K, n_probes=40)
    assert counts.sum() == pytest.approx(400)
    assert counts @ np.log(values) == pytest.approx(np.log(exact).sum(), rel=0.04)
    assert values[[0, -1]] == pytest.approx(exact[[0, -1]], rel=0.01)
    for share in (0.25, 0.5, 0.9):
        assert counts[values < np.quantile(exact, share)].sum() == pytest.approx(
            400 * share, abs=20
        )


def test_an_unsettled_estimate_warns_and_is_a_lower_bound():
    with pytest.warns(ConvergenceWarning, match="lower bound"):
        assert 1 < condition_number(np.diag(np.geomspace(1, 1e6, 300)), max_iter=15) < 1e6


@pytest.mark.parametrize(
    ("A", "M", "message"),
    [
        (np.diag([1.0, -1, 2]), None, "not positive definite"),
        (np.eye(3), -np.eye(3), "M is not positive definite"),
        (np.eye(3), np.eye(4), "like A"),
        (np.ones((2, 3)), None, "square"),
        (np.diag([1.0, np.nan]), None, "NaN"),
    ],
)
def test_bad_matrices_name_the_cause(A, M, message):
    with pytest.raises(ValueError, match=message):
        condition_number(A, M)
