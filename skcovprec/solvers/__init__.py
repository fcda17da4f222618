"""Solvers for covariance matrices, and the contract for writing another."""

from skcovprec.kernels._covariance import SingularCovariance
from skcovprec.solvers._cholesky import CholeskySolver, CholmodSolver
from skcovprec.solvers._contract import Factorization, Solver, Traces
from skcovprec.solvers._dense import DenseSolver
from skcovprec.solvers._fft import FFTSolver
from skcovprec.solvers._pcg import PCGSolver

__all__ = [
    "CholeskySolver",
    "CholmodSolver",
    "DenseSolver",
    "FFTSolver",
    "Factorization",
    "PCGSolver",
    "SingularCovariance",
    "Solver",
    "Traces",
]
