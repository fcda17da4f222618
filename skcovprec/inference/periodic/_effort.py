"""A limit on the conjugate-gradient iterations that estimating a kernel may take."""

import numpy as np

from skcovprec.filters._adaptive import adaptive_filter
from skcovprec.kernels._contract import require_stationary
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.periodic._matrix import PeriodicMatrix
from skcovprec.solvers._cg import conjugate_gradients
from skcovprec.solvers._contract import Factorization, Solver

# Products of the matrix with one column. A usual solve takes about 10, and a usual fit 3,000.
_MOST_IN_A_SOLVE, _MOST_IN_A_FIT = 150, 20_000


class TooSlow(Exception):
    """The solves of a fit have used up their products."""


def solves_quickly(matrix: CovarianceMatrix) -> bool:
    """Whether a trial solve converges soon, as a smooth field with a long range may not."""
    whitener = adaptive_filter(
        require_stationary(matrix.covariance).fixed(), matrix.sites, matrix.noise
    )
    rhs, tol = whitener.solve(np.random.default_rng(0).normal(size=(matrix.shape[0], 1))), 1e-3
    last = conjugate_gradients(
        matrix.matmat, whitener.precondition, rhs, None, tol, _MOST_IN_A_SOLVE
    )
    return bool(last.residuals.max() <= tol)


class Rationed(Solver):
    """`solver` for periodic matrices, until it raises `TooSlow`. `share` scales the ration."""

    def __init__(self, solver: Solver, share: float) -> None:
        self.solver, self.share = solver, share
        self._spent = 0

    def _spend(self, count: int) -> None:
        self._spent += count
        if self._spent > self.share * _MOST_IN_A_FIT:
            raise TooSlow

    def factor(
        self, matrix: CovarianceMatrix, previous: Factorization | None = None
    ) -> Factorization:
        assert isinstance(matrix, PeriodicMatrix)
        if previous is None and not solves_quickly(matrix):
            raise TooSlow
        matrix.on_product = self._spend
        return self.solver.factor(matrix, previous)
