"""The reference solver: LAPACK's Cholesky factorisation."""

import numpy as np
from scipy.linalg import blas, lapack, solve_triangular

from skcovprec._runtime._typing import Floats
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

    def _shortcuts(self) -> dict[int, tuple[float, float]]:
        """(a, b) for each derivative that is a K + b D, where D is all the noise on the diagonal.

        Those of the sill and the nugget are. A subclass of the matrix has its own derivatives.
        """
        model, found = self._matrix.covariance.stationary, {}
        if type(self._matrix) is CovarianceMatrix and model and not self._matrix.own_noise.slopes:
            for j, part in enumerate(model.derivatives):
                if part.terms == model.terms and not part.nugget:
                    found[j] = 1.0, -1.0
                elif part.nugget and not part.terms and not self._matrix.noise.any():
                    found[j] = 0.0, part.nugget / model.nugget
        return found

    def _whitened_noise(self) -> Floats:
        """The upper triangle of L⁻¹ D L⁻ᵀ."""
        inverse = lapack.dtrtri(self._lower, lower=True)[0]
        inverse *= np.sqrt(self._matrix.total_noise.variances)
        return blas.dsyrk(1.0, inverse, lower=True).T

    def trace_values(self) -> Floats:
        half = lapack.dpotri(self._lower, lower=True)[0].T
        half.flat[:: len(half) + 1] /= 2
        return np.array([2 * np.vdot(half, slope) for slope in self._matrix.arrays()[1:]])

    def traces(self) -> Traces:
        # With Bⱼ = L⁻¹ Kⱼ L⁻ᵀ the information is a Gram matrix, so rounding cannot make it
        # indefinite. Only lower triangles are filled, and they are stored transposed.
        n, derivatives = len(self._lower), self._matrix.arrays()[1:]
        whitened, known = np.empty_like(derivatives), self._shortcuts()
        noise = self._whitened_noise() if known else 0.0
        for j, (out, derivative) in enumerate(zip(whitened, derivatives, strict=True)):
            if j in known:
                np.multiply(noise, known[j][1], out=out)
                out.flat[:: n + 1] += known[j][0]
            else:
                out[:] = np.triu(lapack.dsygst(derivative.T, self._lower, lower=True)[0].T)
        flat = whitened.reshape(len(whitened), n * n)
        diagonals = flat[:, :: n + 1]
        return Traces(diagonals.sum(axis=1), flat @ flat.T - diagonals @ diagonals.T / 2)

    def draw(self, normals: Floats) -> Floats:
        return self._lower @ normals

    def quadratic_forms(self, rhs: Floats) -> Floats:
        whitened = solve_triangular(self._lower, rhs, lower=True, check_finite=False)
        return np.einsum("ij,ij->j", whitened, whitened)
