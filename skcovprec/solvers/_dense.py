"""The reference solver: LAPACK's Cholesky factorisation."""

import numpy as np
from scipy.linalg import lapack, solve_triangular

from skcovprec._typing import Floats
from skcovprec.kernels._covariance import SMALLEST_PIVOT, SingularCovariance
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.solvers._contract import Factorization, Solver, Traces


class DenseSolver(Solver):
    """Exact for any kernel, in O(n³) time and O(n²) memory."""

    name = "dense"

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        return _Cholesky(matrix)


class _Cholesky(Factorization):
    def __init__(self, matrix: CovarianceMatrix) -> None:
        self._matrix = matrix
        array = matrix.arrays()[0]
        self._lower, failed = lapack.dpotrf(array.T, lower=True)
        if failed or not np.all(self._lower.diagonal() ** 2 > SMALLEST_PIVOT * array.diagonal()):
            raise SingularCovariance

    def solve(self, rhs: Floats, guess: Floats | None = None) -> Floats:
        return lapack.dpotrs(self._lower, rhs, lower=True)[0]

    def logdet(self) -> tuple[float, float]:
        return 2 * float(np.log(self._lower.diagonal()).sum()), 0.0

    def traces(self) -> Traces:
        # With Bⱼ = L⁻¹ Kⱼ L⁻ᵀ the information is a Gram matrix, so rounding cannot make it
        # indefinite. LAPACK fills the lower triangle of each Bⱼ.
        n, derivatives = len(self._lower), self._matrix.arrays()[1:]
        whitened = np.empty_like(derivatives)
        for out, derivative in zip(whitened, derivatives, strict=True):
            out[:] = np.triu(lapack.dsygst(derivative.T, self._lower, lower=True)[0].T)
        flat = whitened.reshape(len(whitened), n * n)
        diagonals = flat[:, :: n + 1]
        return Traces(diagonals.sum(axis=1), flat @ flat.T - diagonals @ diagonals.T / 2)

    def draw(self, normals: Floats) -> Floats:
        return self._lower @ normals

    def quadratic_forms(self, rhs: Floats) -> Floats:
        whitened = solve_triangular(self._lower, rhs, lower=True, check_finite=False)
        return np.einsum("ij,ij->j", whitened, whitened)
