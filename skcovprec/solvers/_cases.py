"""The one place that decides which kind of algebra suits a covariance matrix."""

from enum import Enum

from skcovprec._runtime._sizes import DENSE_LIMIT, MOST_DENSE_SITES
from skcovprec.operators._covariance_matrix import CovarianceMatrix
from skcovprec.operators.products._line import decay_rate
from skcovprec.solvers._low_rank import looks_low_rank


class Case(Enum):
    """How the exact model is solved."""

    DENSE = "a Cholesky factor, for few sites or a kernel that is not stationary"
    LINE = "recurrences, for an exponential covariance along one axis"
    LOW_RANK = "Woodbury's identity, for a field that is very smooth next to its noise"
    ITERATIVE = "conjugate gradients, preconditioned by a filter"
    OTHER = "a solver of the user's"


def is_dense(solver: str, n_sites: int, stationary: bool) -> bool:
    """Whether the case is `DENSE`, which is known before the matrix is."""
    most = DENSE_LIMIT if stationary else MOST_DENSE_SITES
    return solver == "dense" or (solver == "auto" and n_sites <= most)


def choose_case(solver: str, matrix: CovarianceMatrix, shortcuts: bool) -> Case:
    """The case for the solver of this name, or for "auto".

    `shortcuts` allows `LINE` and `LOW_RANK`. The rank depends on the parameters, so a fit may
    pass in and out of that case.
    """
    covariance = matrix.covariance.stationary
    if is_dense(solver, len(matrix.sites), covariance is not None):
        return Case.DENSE
    if solver not in ("auto", "pcg"):
        return Case.OTHER
    if shortcuts and covariance and matrix.own_noise.moves_as_one:
        if decay_rate(matrix.sites, covariance):
            return Case.LINE
        if looks_low_rank(covariance, matrix.sites.points, matrix.total_noise.variances):
            return Case.LOW_RANK
    return Case.ITERATIVE
